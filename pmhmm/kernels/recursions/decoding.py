"""Paths given the data: the most probable one, or a random one. Arguments are as in `panel`."""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions import log_space, scaled
from pmhmm.kernels.recursions.log_space import LogChain, log_product
from pmhmm.kernels.recursions.panel import Series, check_panel, locate, move_into
from pmhmm.kernels.recursions.simulation import choose, group_starts
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import flush_denormals, restore_denormals

_NO_UNIFORMS = np.empty(0)
#: Paths whose log probabilities are this close are tied, so that rounding never picks between them.
TIE = 1e-11


class Decoded(NamedTuple):
    """A series' path is of use only if its `logp` is finite."""

    logp: Floats  # (S,)
    path: Integers  # (R,) the state at each row


class _Arrivals(NamedTuple):
    """A chain's edges, grouped by the cell that they enter."""

    first: Integers  # (M + 1,) where each cell's group begins
    edges: Integers  # (E,)
    options: Floats  # room for one group's scores


@jit
def _best_scores(chain: LogChain, log_emission: Floats, series: Series, scores: Floats) -> float:
    """Return the best path's log probability. `scores[t, m]` is the best into m, less a shift."""
    edges = chain.edges
    source, target, log_move = edges.source, edges.target, chain.log_move
    cells, total = len(edges.state), 0.0
    for t in range(series.steps):
        if t == 0:
            for m in range(cells):
                scores[t, m] = log_space.log_init(chain, series, m)
        else:
            # A call that passes the chain takes longer than a few states' step does.
            if move_into(series, chain.which, t) != chain.loaded[0]:
                log_space.load_move(chain, series, t)
            if seam.has_rows(chain.rows):
                log_space.best_arrivals(chain, scores[t - 1], False, scores[t])
            else:
                for m in range(cells):
                    scores[t, m] = -np.inf
                for edge in range(len(source)):
                    arriving = scores[t - 1, source[edge]] + log_move[edge]
                    scores[t, target[edge]] = max(scores[t, target[edge]], arriving)
        best = -np.inf
        for m in range(cells):
            scores[t, m] = log_product(scores[t, m], log_emission[edges.state[m], series.first + t])
            if math.isnan(scores[t, m]):
                return np.nan
            best = max(best, scores[t, m])
        total += best
        if not math.isfinite(total):
            break
        for m in range(cells):
            scores[t, m] -= best
    return total


@jit
def _pick(logs: Floats, count: int, uniforms: Floats, row: int) -> int:
    largest = -np.inf
    for place in range(count):
        largest = max(largest, logs[place])
    if len(uniforms) == 0:
        best = 0
        while best < count - 1 and logs[best] < largest - TIE * (1 + abs(largest)):
            best += 1
        return best
    for place in range(count):
        logs[place] = math.exp(logs[place] - largest)
    return choose(logs, count, uniforms[row])


@compiled_apart
def _arrivals(chain: LogChain) -> _Arrivals:
    target, cells = chain.edges.target, len(chain.edges.state)
    first, edges = group_starts(target, cells), np.empty(len(target), np.int64)
    placed = np.zeros(cells, np.int64)
    for edge in range(len(edges)):
        edges[first[target[edge]] + placed[target[edge]]] = edge
        placed[target[edge]] += 1
    return _Arrivals(first, edges, np.empty(max(cells, len(edges))))


@compiled_apart
def _trace_back(
    chain: LogChain,
    arrivals: _Arrivals,
    series: Series,
    scores: Floats,
    in_logs: bool,
    uniforms: Floats,
    path: Integers,
) -> None:
    """Choose each cell given the next: at random, or with no `uniforms` the best."""
    edges, options, last = chain.edges, arrivals.options, series.steps - 1
    for m in range(len(edges.state)):
        options[m] = scores[last, m] if in_logs else np.log(scores[last, m])
    cell = _pick(options, len(edges.state), uniforms, series.first + last)
    path[series.first + last] = edges.state[cell]
    for t in range(last - 1, -1, -1):
        if move_into(series, chain.which, t + 1) != chain.loaded[0]:
            log_space.load_move(chain, series, t + 1)
        first = arrivals.first[cell]
        count = arrivals.first[cell + 1] - first
        for place in range(count):
            edge = arrivals.edges[first + place]
            score = scores[t, edges.source[edge]]
            options[place] = (score if in_logs else np.log(score)) + chain.log_move[edge]
        chosen = _pick(options, count, uniforms, series.first + t)
        cell = edges.source[arrivals.edges[first + chosen]]
        path[series.first + t] = edges.state[cell]


@compiled_apart
def _best_paths(chain: LogChain, log_emission: Floats, starts: Integers, longest: int) -> Decoded:
    rows, arrivals = log_emission.shape[1], _arrivals(chain)
    found = Decoded(np.empty(len(starts)), np.zeros(rows, np.int64))
    scores = np.empty((longest, len(chain.edges.state)))
    for number in range(len(starts)):
        series = locate(number, chain.which, starts, rows)
        found.logp[number] = _best_scores(chain, log_emission, series, scores)
        if math.isfinite(found.logp[number]):
            _trace_back(chain, arrivals, series, scores, True, _NO_UNIFORMS, found.path)
    return found


def viterbi(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
) -> Decoded:
    """Return the most probable path of each series, and its joint log probability."""
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    in_logs = log_space.log_chain(chain, table, which, init, False)
    return _best_paths(in_logs, log_emission, starts, longest)


@compiled_apart
def _filter_in_log_space(
    chain: LogChain, log_emission: Floats, series: Series, filtered: Floats, logp: Floats
) -> None:
    logp[series.number] = log_space.forward(
        chain, log_emission, series, filtered, np.empty(series.steps), np.empty((0, 0))
    )


def sample_paths(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    uniforms: Floats,
) -> Decoded:
    """Draw each series' path by forward filtering and backward sampling, and give log p(y)."""
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    if len(uniforms) != rows:
        raise ValueError("pmhmm: a random path needs one uniform number per row.")
    work = scaled.workspace(chain, log_emission, longest, table, which, init, keep_all=True)
    in_logs = log_space.log_chain(chain, table, which, init, False)
    found, arrivals = Decoded(np.empty(len(starts)), np.zeros(rows, np.int64)), _arrivals(in_logs)
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        mode = flush_denormals()
        found.logp[number] = scaled.forward(chain, work, series, True)
        restore_denormals(mode)
        needs_logs = not math.isfinite(found.logp[number])
        if needs_logs:
            _filter_in_log_space(in_logs, log_emission, series, work.filtered, found.logp)
        if math.isfinite(found.logp[number]):
            _trace_back(in_logs, arrivals, series, work.filtered, needs_logs, uniforms, found.path)
    return found
