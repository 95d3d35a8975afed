"""Paths given the data: the most probable one, or a random one. Arguments are as in `panel`."""

import math

import numpy as np

from pmhmm.kernels import logspace, rescaled
from pmhmm.kernels import structure as seam
from pmhmm.kernels.compilation import jit
from pmhmm.kernels.logspace import LogChain, log_product
from pmhmm.kernels.machine import flush_denormals, restore_denormals
from pmhmm.kernels.panel import Series, check_panel, locate
from pmhmm.kernels.simulate import choose, group_starts
from pmhmm.kernels.structure import Floats, Integers, Structure


@jit
def _best_scores(chain: LogChain, log_emission: Floats, series: Series, scores: Floats) -> float:
    """Return the best path's log probability. `scores[t, m]` is the best into m, less a shift."""
    edges = chain.edges
    cells, total = len(edges.state), 0.0
    for t in range(series.steps):
        if t == 0:
            for m in range(cells):
                scores[t, m] = logspace.log_init(chain, series, m)
        else:
            logspace.load_move(chain, series, t)
            logspace.best_arrivals(chain, scores[t - 1], False, scores[t])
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
    best = 0
    for place in range(count):
        if logs[place] > logs[best]:
            best = place
    if len(uniforms) == 0:
        return best
    largest = logs[best]
    for place in range(count):
        logs[place] = math.exp(logs[place] - largest)
    return choose(logs, count, uniforms[row])


def decode(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    uniforms: Floats,
) -> tuple[Floats, Integers]:
    """Return a score for each series, finite if its data are possible, and the state at each row.

    With one of `uniforms` for each row the path is a posterior draw, and with none it is Viterbi's.
    """
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    longest = check_panel(chain, states, rows, table, which, init, starts)
    if len(uniforms) != 0 and len(uniforms) != rows:
        raise ValueError("pmhmm: a random path needs one uniform number per row.")
    wanted = log_emission if len(uniforms) else np.empty((states, 0))  # Viterbi keeps to logs
    work = rescaled.workspace(chain, wanted, longest, table, which, init, keep_all=True)
    in_logs = logspace.log_chain(chain, table, which, init)
    edges, scores, cells = in_logs.edges, work.filtered, init.shape[1]

    first_arrival = group_starts(edges.target, cells)
    arrivals, placed = np.empty(len(edges.target), np.int64), np.zeros(cells, np.int64)
    for edge in range(len(arrivals)):
        arrivals[first_arrival[edges.target[edge]] + placed[edges.target[edge]]] = edge
        placed[edges.target[edge]] += 1

    total, path = np.empty(len(starts)), np.zeros(rows, np.int64)
    options = np.empty(max(cells, len(arrivals)))
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        plain = False  # whether `scores` holds probabilities and not their logarithms
        if len(uniforms) == 0:
            total[number] = _best_scores(in_logs, log_emission, series, scores)
        else:
            mode = flush_denormals()
            total[number] = rescaled.forward(chain, work, series, True)
            restore_denormals(mode)
            plain = math.isfinite(total[number])
            if not plain:
                total[number] = logspace.forward(in_logs, log_emission, series, scores, work.scale)
        if not math.isfinite(total[number]):
            continue

        last = series.steps - 1
        for m in range(cells):
            options[m] = np.log(scores[last, m]) if plain else scores[last, m]
        cell = _pick(options, cells, uniforms, series.first + last)
        path[series.first + last] = edges.state[cell]
        for t in range(last - 1, -1, -1):
            logspace.load_move(in_logs, series, t + 1)
            first, count = first_arrival[cell], placed[cell]
            for place in range(count):
                edge = arrivals[first + place]
                score = scores[t, edges.source[edge]]
                options[place] = (np.log(score) if plain else score) + in_logs.log_move[edge]
            cell = edges.source[arrivals[first + _pick(options, count, uniforms, series.first + t)]]
            path[series.first + t] = edges.state[cell]
    return total, path
