"""Each series' log-likelihood and its gradient: rescaled where that is exact, else in log space.

The arguments are laid out as `panel` describes.
"""

import math

import numpy as np

from pmhmm.kernels import floors, logspace, rescaled
from pmhmm.kernels import structure as seam
from pmhmm.kernels.compilation import jit
from pmhmm.kernels.machine import flush_denormals, restore_denormals
from pmhmm.kernels.panel import check_panel, locate
from pmhmm.kernels.structure import Floats, Integers, Structure


@jit
def _multiply_in_place(gradient: Floats, values: Floats) -> None:
    for row in range(gradient.shape[0]):
        for column in range(gradient.shape[1]):
            gradient[row, column] *= values[row, column]


def log_likelihood(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return log p(y) for each series, (S,), and the gradient of their sum under `weights`, (S,).

    The gradients are for `log_emission`, `table` and `init`. A series whose log-likelihood is not
    finite adds nothing to them. If `weights` is empty they are skipped, and hold nothing of use.
    """
    # This is one function because Numba optimises all that a function calls once more with it.
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(chain, states, rows, table, which, init, starts)
    differentiate = len(weights) > 0
    if differentiate and len(weights) != len(starts):
        raise ValueError("pmhmm: the gradient needs one weight per series.")
    logp, emission_gradient = np.full(len(starts), np.nan), np.empty((0, 0))
    table_gradient, init_gradient = np.empty((0, 0)), np.empty((0, 0))

    # A backward pass that is due anyway can vouch for the forward one. If it fails, start again.
    is_hopeful = seam.vouches_backwards(chain) and differentiate and (weights == 1.0).all()
    for attempt in range(-1 if is_hopeful else 0, floors.attempts(chain)):
        fast, fast_table = floors.floored(chain, table, attempt, differentiate)
        work = rescaled.workspace(
            fast, log_emission, longest, fast_table, which, init, keep_all=False
        )
        goes_back = differentiate or floors.has_floor(chain)
        reverse_table = seam.reverse(fast, work.table) if goes_back else work.table
        by_table, by_init = np.zeros(fast_table.shape), np.zeros(init.shape)
        least_weight, is_bounded = np.inf, True
        mode = flush_denormals()
        for number in range(len(starts)):
            series = locate(number, which, starts, rows)
            weight = weights[number] if differentiate else 1.0
            least_weight = min(least_weight, abs(weight))
            logp[number] = rescaled.forward(fast, work, series, attempt >= 0)
            if goes_back and math.isfinite(logp[number]):
                is_bounded &= rescaled.backward(
                    fast, work, reverse_table, series, weight, by_table, by_init
                )
        restore_denormals(mode)
        if attempt < 0 and not is_bounded:
            continue
        if floors.has_floor(chain) and not floors.is_harmless(logp, by_table, least_weight):
            logp[:] = np.nan
            continue
        if seam.is_logarithmic(fast):
            _multiply_in_place(by_init, work.init)
            if seam.holds_probabilities(fast):
                _multiply_in_place(by_table, work.table)
        emission_gradient, init_gradient = rescaled.emission_gradient(fast, work), by_init
        table_gradient = floors.unfloored_gradient(fast, fast_table, by_table)
        break
    if emission_gradient.size == 0:
        emission_gradient = np.zeros((states, rows))
        table_gradient, init_gradient = np.zeros(table.shape), np.zeros(init.shape)
    if math.isfinite(logp.sum()) or not floors.deserves_log_space(chain, rows):
        return logp, emission_gradient, table_gradient, init_gradient

    in_logs = logspace.log_chain(chain, table, which, init)
    filtered, log_scale = np.empty((longest, init.shape[1])), np.empty(longest)
    for number in range(len(starts)):
        if math.isfinite(logp[number]):
            continue
        series = locate(number, which, starts, rows)
        for k in range(states):
            for t in range(series.steps):
                emission_gradient[k, series.first + t] = 0.0
        logp[number] = logspace.forward(in_logs, log_emission, series, filtered, log_scale)
        if differentiate and math.isfinite(logp[number]):
            logspace.backward(
                in_logs,
                log_emission,
                series,
                filtered,
                log_scale,
                weights[number],
                emission_gradient,
                table_gradient,
                init_gradient,
            )
    return logp, emission_gradient, table_gradient, init_gradient
