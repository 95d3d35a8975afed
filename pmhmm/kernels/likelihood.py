"""Each series' log-likelihood and its gradient: rescaled where that is exact, else in log space.

The arguments are laid out as `panel` describes.
"""

import math

import numpy as np

from pmhmm.kernels import logspace, rescaled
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
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(chain, states, rows, table, which, init, starts)
    differentiate = len(weights) > 0
    if differentiate and len(weights) != len(starts):
        raise ValueError("pmhmm: the gradient needs one weight per series.")
    work = rescaled.workspace(chain, rows, longest, table, which, init, keep_all=False)
    reverse_table = seam.reverse(chain, work.table) if differentiate else work.table
    logp = np.empty(len(starts))
    table_gradient, init_gradient = np.zeros(table.shape), np.zeros(init.shape)

    finished = True
    mode = flush_denormals()
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        logp[number] = rescaled.forward(chain, log_emission, work, series)
        if not math.isfinite(logp[number]):
            finished = False
        elif differentiate:
            rescaled.backward(
                chain, work, reverse_table, series, weights[number], table_gradient, init_gradient
            )
    restore_denormals(mode)
    if seam.is_logarithmic(chain):
        _multiply_in_place(table_gradient, work.table)
        _multiply_in_place(init_gradient, work.init)
    if finished:
        return logp, work.density, table_gradient, init_gradient

    in_logs = logspace.log_chain(chain, table, which, init)
    filtered = np.empty((longest, init.shape[1]))
    for number in range(len(starts)):
        if math.isfinite(logp[number]):
            continue
        series = locate(number, which, starts, rows)
        for k in range(states):
            for t in range(series.steps):
                work.density[k, series.first + t] = 0.0
        logp[number] = logspace.forward(in_logs, log_emission, series, filtered, work.scale)
        if differentiate and math.isfinite(logp[number]):
            logspace.backward(
                in_logs,
                log_emission,
                series,
                filtered,
                work.scale,
                weights[number],
                work.density,
                table_gradient,
                init_gradient,
            )
    return logp, work.density, table_gradient, init_gradient
