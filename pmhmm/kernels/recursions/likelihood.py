"""Each series' log-likelihood and its gradient: rescaled where that is exact, else in log space.

The arguments are laid out as `panel` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains import truncation
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions import log_space, scaled
from pmhmm.kernels.recursions.log_space import LogChain
from pmhmm.kernels.recursions.panel import check_panel, locate
from pmhmm.kernels.runtime.arrays import Floats, Integers, fill, total_of
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import address, flush_denormals, restore_denormals


class LikelihoodResult(NamedTuple):
    """Each series' log-likelihood, and the gradient of their weighted sum."""

    logp: Floats  # (S,)
    smoothed: Floats  # (K, R) the gradient for `log_emission`: weight times Pr(state | y)
    table_gradient: Floats  # (N, W)
    init_gradient: Floats  # (S, M)


@jit
def _multiply_in_place(gradient: Floats, values: Floats) -> None:
    for row in range(gradient.shape[0]):
        for column in range(gradient.shape[1]):
            gradient[row, column] *= values[row, column]


@compiled_apart
def _redo_in_log_space(
    chain: LogChain,
    log_emission: Floats,
    starts: Integers,
    weights: Floats,
    found: LikelihoodResult,
) -> None:
    """Fill in each series whose log-likelihood is not finite so far."""
    (states, rows), cells = log_emission.shape, chain.init.shape[1]
    for number in range(len(starts)):
        if math.isfinite(found.logp[number]):
            continue
        series = locate(number, chain.which, starts, rows)
        filtered, log_scale = np.empty((series.steps, cells)), np.empty(series.steps)
        for k in range(states):
            for t in range(series.steps):
                found.smoothed[k, series.first + t] = 0.0
        found.logp[number] = log_space.forward(
            chain, log_emission, series, filtered, log_scale, np.empty((0, 0))
        )
        if len(weights) > 0 and math.isfinite(found.logp[number]):
            log_space.backward(
                chain,
                log_emission,
                series,
                filtered,
                log_scale,
                weights[number],
                found.smoothed,
                found.table_gradient,
                found.init_gradient,
            )


@compiled_apart
def fall_back(
    chain: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
    found: LikelihoodResult,
) -> None:
    """Solve in log space each series whose log-likelihood in `found` is not finite."""
    in_logs = log_space.log_chain(chain, table, which, init, False)
    _redo_in_log_space(in_logs, log_emission, starts, weights, found)


def log_likelihood(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
) -> LikelihoodResult:
    """Return log p(y) for each series, and the gradient of their sum under `weights`, (S,).

    A series whose log-likelihood is not finite adds nothing to the gradients. If `weights` is empty
    they are skipped, and hold nothing of use.
    """
    # This is one function because Numba optimises all that a function calls once more with it.
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    differentiate = len(weights) > 0
    if differentiate and len(weights) != len(starts):
        raise ValueError("pmhmm: the gradient needs one weight per series.")
    logp, emission_gradient = np.full(len(starts), np.nan), np.empty((0, 0))
    table_gradient, init_gradient = np.empty((0, 0)), np.empty((0, 0))

    # A backward pass that is due anyway can check the forward one for underflow.
    # If it fails, start again.
    is_hopeful = seam.backward_pass_bounds_underflow(chain) and differentiate
    for number in range(len(weights)):
        is_hopeful &= weights[number] == 1.0
    for attempt in range(-1 if is_hopeful else 0, truncation.attempts(chain)):
        fast, fast_table = truncation.floored(chain, table, attempt, differentiate)
        work = scaled.workspace(
            fast, log_emission, longest, fast_table, which, init, keep_all=False
        )
        goes_back = differentiate or truncation.has_floor(chain)
        reverse_table = seam.reverse(fast, work.table) if goes_back else work.table
        by_table, by_init = np.zeros(fast_table.shape), np.zeros(init.shape)
        least_weight, is_bounded = np.inf, True
        mode = flush_denormals()
        for number in range(len(starts)):
            series = locate(number, which, starts, rows)
            weight = weights[number] if differentiate else 1.0
            least_weight = min(least_weight, abs(weight))
            logp[number] = scaled.forward(fast, work, series, attempt >= 0)
            if goes_back and math.isfinite(logp[number]):
                is_bounded &= scaled.backward(
                    fast, work, reverse_table, series, weight, by_table, by_init
                )
        restore_denormals(mode)
        if attempt < 0 and not is_bounded:
            continue
        if truncation.has_floor(chain) and not truncation.is_harmless(logp, by_table, least_weight):
            fill(address(logp), np.nan, len(logp))
            continue
        if seam.is_logarithmic(fast):
            _multiply_in_place(by_init, work.init)
            if seam.holds_probabilities(fast):
                _multiply_in_place(by_table, work.table)
        emission_gradient, init_gradient = scaled.emission_gradient(fast, work), by_init
        table_gradient = truncation.unfloored_gradient(fast, fast_table, by_table)
        break
    if emission_gradient.size == 0:
        emission_gradient = np.zeros((states, rows))
        table_gradient, init_gradient = np.zeros(table.shape), np.zeros(init.shape)
    found = LikelihoodResult(logp, emission_gradient, table_gradient, init_gradient)
    if not math.isfinite(total_of(address(logp), len(logp))) and truncation.deserves_log_space(
        chain, rows
    ):
        fall_back(seam.general(chain), log_emission, table, which, init, starts, weights, found)
    return found
