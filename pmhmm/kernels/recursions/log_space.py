"""The recursion in logarithms: exact on every input, and the same code for every structure."""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Edges, Structure
from pmhmm.kernels.recursions import log_matrix
from pmhmm.kernels.recursions.panel import Series, move_into
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.linking import compiled_apart

# The derivative for an entry of P that is zero can exceed any float. The chain rule multiplies it
# by zero, which must give zero, so it stops here instead of at infinity.
_LARGEST_DERIVATIVE = 1e290


class LogChain(NamedTuple):
    """A chain as a list of edges, with the logarithms of the move in use."""

    rows: Structure  # its `row_source`
    edges: Edges
    table: Floats  # (N, W)
    which: Integers
    init: Floats  # (S, M)
    logarithmic: bool  # whether `table` holds logarithms already
    init_in_logs: bool
    loaded: Integers  # (1,) the row of `table` that the next two describe
    log_theta: Floats  # (W + 1,) ends in 0, which the factor -1 reads
    log_move: Floats  # (E,)
    transposed: Floats  # (E,) `log_move` in order of target, if the structure has rows
    largest: Floats  # (M,) room for `spread`


@jit
def log_chain(
    chain: Structure, table: Floats, which: Integers, init: Floats, init_in_logs: bool
) -> LogChain:
    """Describe a structure by its edges. `init` may be in logarithms even if the table is not."""
    edges, logarithmic = seam.edges(chain), bool(seam.is_logarithmic(chain))
    return LogChain(
        seam.row_source(chain),
        edges,
        table,
        which,
        init,
        logarithmic,
        logarithmic or init_in_logs,
        np.full(1, -1),
        np.zeros(table.shape[1] + 1),
        np.empty(len(edges.source)),
        np.empty(len(edges.source) if seam.has_rows(chain) else 0),
        np.empty(len(edges.state)),
    )


@inlined
def log_product(left: float, right: float) -> float:
    """Add logarithms, with impossible times infinite being impossible."""
    return -np.inf if left == -np.inf or right == -np.inf else left + right


@inlined
def _exp(x: float) -> float:
    return 0.0 if x < -746.0 else math.exp(x)  # libm is slow to underflow


@inlined
def log_init(chain: LogChain, series: Series, cell: int) -> float:
    """Return log Pr(cell at the series' first step)."""
    value = chain.init[series.number, cell]
    return value if chain.init_in_logs else np.log(value)


@jit
def load_move(chain: LogChain, series: Series, step: int) -> None:
    """Make `chain.log_move` the move into a step."""
    row = move_into(series, chain.which, step)
    if row == chain.loaded[0]:
        return
    chain.loaded[0] = row
    if seam.has_rows(chain.rows):
        cells = len(chain.edges.state)
        log_matrix.fill_rows(chain.rows, cells, chain.table[row], chain.log_move, chain.transposed)
        return
    for place in range(chain.table.shape[1]):
        value = chain.table[row, place]
        chain.log_theta[place] = value if chain.logarithmic else np.log(value)
    factors = chain.edges.factors
    for edge in range(len(factors)):
        chain.log_move[edge] = 0.0
        for factor in range(factors.shape[1]):
            chain.log_move[edge] += chain.log_theta[factors[edge, factor]]


@jit
def best_arrivals(chain: LogChain, logs: Floats, backwards: bool, out: Floats) -> None:
    """Carry `logs` along each edge, or against it, and keep the largest that arrives."""
    if seam.has_rows(chain.rows):
        log_matrix.largest(logs, chain.transposed if backwards else chain.log_move, out)
        return
    source, target, _, _ = chain.edges
    origin, end = (target, source) if backwards else (source, target)
    for m in range(len(out)):
        out[m] = -np.inf
    for edge in range(len(origin)):
        out[end[edge]] = max(out[end[edge]], logs[origin[edge]] + chain.log_move[edge])


@jit
def spread(chain: LogChain, logs: Floats, backwards: bool, out: Floats) -> None:
    """Carry `logs` along each edge, or against it, and log-sum-exp what arrives."""
    largest, log_move = chain.largest, chain.log_move
    best_arrivals(chain, logs, backwards, largest)
    if seam.has_rows(chain.rows):
        log_matrix.total(logs, chain.transposed if backwards else log_move, largest, out)
        return
    source, target, _, _ = chain.edges
    origin, end = (target, source) if backwards else (source, target)
    for m in range(len(out)):
        out[m] = 0.0
    for edge in range(len(origin)):
        arriving = logs[origin[edge]] + log_move[edge]
        if arriving == largest[end[edge]]:
            out[end[edge]] += 1.0
        elif not arriving < largest[end[edge]] - 50.0:
            out[end[edge]] += math.exp(arriving - largest[end[edge]])
    for m in range(len(out)):
        out[m] = largest[m] if out[m] == 1.0 else largest[m] + np.log(out[m])


@jit
def log_sum(logs: Floats) -> float:
    """Return log Σ exp."""
    largest, total = -np.inf, 0.0
    for value in logs:
        largest = max(largest, value)
    for value in logs:
        total += 1.0 if value == largest else _exp(value - largest)
    return largest + np.log(total)


@compiled_apart
def forward(
    chain: LogChain,
    log_emission: Floats,
    series: Series,
    filtered: Floats,
    log_scale: Floats,
    predicted: Floats,
) -> float:
    """Return one series' log-likelihood. Unless that is finite, the rest is left unfinished.

    `filtered[t]` becomes log Pr(cell at t | y_1..t); with two rows it keeps the last two steps.
    `log_scale[t]` becomes log p(y_t | y_1..t-1). If `predicted` has any rows, those of this series
    in the panel become log Pr(cell | earlier y).
    """
    edges = chain.edges
    cells = len(edges.state)
    total = 0.0
    for t in range(series.steps):
        now, row = filtered[t % len(filtered)], series.first + t
        if t == 0:
            for m in range(cells):
                now[m] = log_init(chain, series, m)
        else:
            load_move(chain, series, t)
            spread(chain, filtered[(t - 1) % len(filtered)], False, now)
        for m in range(cells if len(predicted) else 0):
            predicted[row, m] = now[m]
        for m in range(cells):
            now[m] = log_product(now[m], log_emission[edges.state[m], row])
        log_scale[t] = log_sum(now)
        total += log_scale[t]
        if not math.isfinite(total):
            break
        for m in range(cells):
            now[m] -= log_scale[t]
    return total


@jit
def _add_move_gradient(
    chain: LogChain, before: Floats, ahead: Floats, weight: float, out: Floats
) -> None:
    edges = chain.edges
    for edge in range(len(edges.source)):
        through = log_product(before[edges.source[edge]], ahead[edges.target[edge]])
        for factor in range(edges.factors.shape[1]):
            place = edges.factors[edge, factor]
            if place < 0:
                continue
            derivative = through
            for other in range(edges.factors.shape[1]):
                if chain.logarithmic or other != factor:
                    derivative += chain.log_theta[edges.factors[edge, other]]
            out[place] += weight * min(_exp(derivative), _LARGEST_DERIVATIVE)


@jit
def backward(
    chain: LogChain,
    log_emission: Floats,
    series: Series,
    filtered: Floats,
    log_scale: Floats,
    weight: float,
    emission_gradient: Floats,
    table_gradient: Floats,
    init_gradient: Floats,
) -> None:
    """Add the gradient of `weight` times a series' finite log-likelihood, after `forward`."""
    edges = chain.edges
    cells = len(edges.state)
    future, ahead = np.zeros(cells), np.empty(cells)
    for t in range(series.steps - 1, -1, -1):
        row = series.first + t
        for m in range(cells):
            smoothed = _exp(log_product(filtered[t, m], future[m]))
            emission_gradient[edges.state[m], row] += weight * smoothed
            ahead[m] = log_product(future[m], log_emission[edges.state[m], row] - log_scale[t])
        if t > 0:
            load_move(chain, series, t)
            out = table_gradient[chain.loaded[0]]
            spread(chain, ahead, True, future)
            if seam.has_rows(chain.rows):
                theta, ends = chain.table[chain.loaded[0]], (filtered[t - 1], future, ahead)
                log_matrix.add_gradient(chain.rows, theta, chain.log_move, ends, weight, out)
            else:
                _add_move_gradient(chain, filtered[t - 1], ahead, weight, out)
    for m in range(cells):
        derivative = ahead[m] + (log_init(chain, series, m) if chain.init_in_logs else 0.0)
        init_gradient[series.number, m] = weight * min(_exp(derivative), _LARGEST_DERIVATIVE)
