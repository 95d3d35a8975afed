"""Each row's state probabilities given part of the data. Arguments are as `panel` describes."""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions import log_space, scaled
from pmhmm.kernels.recursions.log_space import LogChain, log_product, log_sum
from pmhmm.kernels.recursions.panel import Series, check_panel, locate, move_into
from pmhmm.kernels.recursions.scaled import Workspace
from pmhmm.kernels.runtime.arrays import Floats, Integers, fill, total_of
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import address, flush_denormals, restore_denormals, shifted

#: What is given: the earlier rows; those and the row itself; all rows but itself.
PREDICTED, FILTERED, OTHERS = 0, 1, 2


class StateWeights(NamedTuple):
    """A series' entries are of use only if its `logp` is finite."""

    logp: Floats  # (S,)
    weights: Floats  # (K, R) Pr(state | what is given)
    terms: Floats  # (R,) the log density of each row under those weights
    last: Floats  # (S, M) the filtered distribution at each series' end, in the form of `init`


@jit
def _scaled_weights(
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
    fill(future, 1.0, cells)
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
    filtered: Floats,
    log_scale: Floats,
    series: Series,
    given: int,
    found: StateWeights,
) -> None:
    edges, weights, terms = chain.edges, found.weights, found.terms
    cells = len(edges.state)
    now, future, ahead = np.empty(cells), np.zeros(cells), np.empty(cells)
    for t in range(series.steps - 1, -1, -1):
        row = series.first + t
        log_space.load_move(chain, series, t)
        if given != FILTERED and t > 0:
            log_space.spread(chain, filtered[t - 1], False, now)
        else:
            for m in range(cells):
                now[m] = (
                    filtered[t, m] if given == FILTERED else log_space.log_init(chain, series, m)
                )
        for m in range(cells):
            now[m] = log_product(now[m], future[m])
        total = log_sum(now)
        for m in range(cells):
            log_density = log_emission[edges.state[m], row]
            weights[edges.state[m], row] += math.exp(now[m] - total)
            now[m] = log_product(now[m] - total, log_density)
            ahead[m] = log_product(future[m], log_density - log_scale[t])
        terms[row] = log_sum(now)
        if given == OTHERS:
            log_space.spread(chain, ahead, True, future)


@compiled_apart
def _redo_in_log_space(
    chain: LogChain, log_emission: Floats, starts: Integers, given: int, found: StateWeights
) -> None:
    """Fill in each series whose log-likelihood is not finite so far."""
    rows, cells = log_emission.shape[1], chain.init.shape[1]
    for number in range(len(starts)):
        if math.isfinite(found.logp[number]):
            continue
        series = locate(number, chain.which, starts, rows)
        filtered, log_scale = np.empty((series.steps, cells)), np.empty(series.steps)
        found.logp[number] = log_space.forward(
            chain, log_emission, series, filtered, log_scale, np.empty((0, 0))
        )
        if math.isfinite(found.logp[number]):
            _log_weights(chain, log_emission, filtered, log_scale, series, given, found)
        for m in range(cells):
            end = filtered[series.steps - 1, m]
            found.last[number, m] = end if chain.init_in_logs else math.exp(end)


@compiled_apart
def _fall_back(
    chain: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    given: int,
    found: StateWeights,
) -> None:
    in_logs = log_space.log_chain(chain, table, which, init, False)
    _redo_in_log_space(in_logs, log_emission, starts, given, found)


def state_weights(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    given: int,
) -> StateWeights:
    """Return the state probabilities at each row, given `PREDICTED`, `FILTERED` or `OTHERS`."""
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    work = scaled.workspace(chain, log_emission, longest, table, which, init, keep_all=True)
    reverse_table, cells = seam.reverse(chain, work.table), init.shape[1]
    found = StateWeights(
        np.empty(len(starts)), np.zeros((states, rows)), np.empty(rows), np.empty(init.shape)
    )
    is_done = True
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        mode = flush_denormals()
        found.logp[number] = scaled.forward(chain, work, series, True)
        is_exact = math.isfinite(found.logp[number])
        if is_exact:
            _scaled_weights(chain, work, reverse_table, series, given, found.weights, found.terms)
        restore_denormals(mode)
        is_done &= is_exact
        end = shifted(address(work.filtered), (series.steps - 1) * cells)
        total = total_of(end, cells)
        for m in range(cells if is_exact else 0):
            share = end[m] / total
            found.last[number, m] = np.log(share) if seam.is_logarithmic(chain) else share
    if not is_done:
        _fall_back(seam.general(chain), log_emission, table, which, init, starts, given, found)
    return found
