"""Each row's state probabilities given part of the data. Arguments are as `panel` describes."""

import math

import numpy as np

from pmhmm.kernels import logspace, rescaled
from pmhmm.kernels import structure as seam
from pmhmm.kernels.compilation import jit
from pmhmm.kernels.logspace import LogChain, log_product, log_sum
from pmhmm.kernels.machine import address, flush_denormals, restore_denormals, shifted
from pmhmm.kernels.panel import Series, check_panel, locate, move_into
from pmhmm.kernels.rescaled import Workspace
from pmhmm.kernels.structure import Floats, Integers, Structure

#: What is given: the earlier rows; those and the row itself; all rows but itself.
PREDICTED, FILTERED, OTHERS = 0, 1, 2


@jit
def _rescaled_weights(
    chain: Structure,
    work: Workspace,
    reverse_table: Floats,
    series: Series,
    given: int,
    weights: Floats,
    terms: Floats,
) -> None:
    states, cells, width = seam.dimensions(chain)
    rows = weights.shape[1]
    now, future = address(work.spare), shifted(address(work.spare), cells)
    ahead = shifted(future, cells)
    rescaled.fill(future, 1.0, cells)
    for t in range(series.steps - 1, -1, -1):
        row, move = series.first + t, move_into(series, work.which, t) * width
        filtered = shifted(address(work.filtered), t * cells)
        if given == FILTERED:
            seam.multiply(chain, filtered, 1.0, now)
        elif t == 0:
            seam.multiply(chain, shifted(address(work.init), series.number * cells), 1.0, now)
        else:
            seam.predict(chain, shifted(address(work.table), move), shifted(filtered, -cells), now)
        seam.collect(chain, now, future, shifted(address(weights), row), rows)
        total, density = 0.0, 0.0
        for k in range(states):
            total += weights[k, row]
            density += weights[k, row] * work.density[k, row]
        for k in range(states):
            weights[k, row] /= total
        terms[row] = work.peak[row] + math.log(density / total)
        if given == OTHERS:
            seam.weigh(chain, future, shifted(address(work.density), row), rows, ahead)
            seam.multiply(chain, ahead, work.scale[t], ahead)
            seam.pull_back(chain, shifted(address(reverse_table), move), ahead, future)


@jit
def _log_weights(
    chain: LogChain,
    log_emission: Floats,
    work: Workspace,
    series: Series,
    given: int,
    weights: Floats,
    terms: Floats,
) -> None:
    edges = chain.edges
    cells = len(edges.state)
    now, future, ahead = np.empty(cells), np.zeros(cells), np.empty(cells)
    for t in range(series.steps - 1, -1, -1):
        row = series.first + t
        logspace.load_move(chain, series, t)
        if given != FILTERED and t > 0:
            logspace.spread(chain, work.filtered[t - 1], False, now)
        else:
            for m in range(cells):
                filtered = given == FILTERED
                now[m] = work.filtered[t, m] if filtered else logspace.log_init(chain, series, m)
        for m in range(cells):
            now[m] = log_product(now[m], future[m])
        total = log_sum(now)
        for m in range(cells):
            log_density = log_emission[edges.state[m], row]
            weights[edges.state[m], row] += math.exp(now[m] - total)
            now[m] = log_product(now[m] - total, log_density)
            ahead[m] = log_product(future[m], log_density - work.scale[t])
        terms[row] = log_sum(now)
        if given == OTHERS:
            logspace.spread(chain, ahead, True, future)


def state_weights(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    given: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return four arrays, which for a series are of use only if its first is finite.

    (S,)    log p(y)
    (K, R)  Pr(state | what is `given`)
    (R,)    the log density of each row under those weights
    (S, M)  the filtered distribution at each series' end, in the form that `init` takes
    """
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(chain, states, rows, table, which, init, starts)
    work = rescaled.workspace(chain, log_emission, longest, table, which, init, keep_all=True)
    reverse_table = seam.reverse(chain, work.table)
    in_logs = logspace.log_chain(chain, table, which, init)
    logp, last = np.empty(len(starts)), np.empty(init.shape)
    weights, terms = np.zeros((states, rows)), np.empty(rows)
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        end = work.filtered[series.steps - 1]
        mode = flush_denormals()
        logp[number] = rescaled.forward(chain, work, series, True)
        if math.isfinite(logp[number]):
            _rescaled_weights(chain, work, reverse_table, series, given, weights, terms)
        restore_denormals(mode)
        if math.isfinite(logp[number]):
            total = rescaled.total_of(address(end), len(end))
            for m in range(len(end)):
                end[m] = np.log(end[m] / total)
        else:
            logp[number] = logspace.forward(
                in_logs, log_emission, series, work.filtered, work.scale
            )
            if math.isfinite(logp[number]):
                _log_weights(in_logs, log_emission, work, series, given, weights, terms)
        for m in range(len(end)):
            last[number, m] = end[m] if seam.is_logarithmic(chain) else math.exp(end[m])
    return logp, weights, terms, last
