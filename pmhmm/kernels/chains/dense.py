"""The structure of a plain HMM: a cell is a state, and `theta` is the K by K matrix, row by row."""

from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, gather, lane_sum, load, scatter, store

MOST_LANES = 16


class Dense(NamedTuple):
    """Any number of states, by loops."""

    states: int
    in_logs: bool = False  # for moves so improbable that they have to be given as logarithms


class SmallDense(NamedTuple):
    """Few enough states to stay in registers. Compiled once for each K, the length of `lanes`."""

    lanes: tuple[int, ...]


def dense(states: int | None) -> Dense | SmallDense:
    """Return the fastest structure for that many states, or for any if None."""
    if states is not None and states <= MOST_LANES:
        return SmallDense((0,) * states)
    return Dense(states or 0)


@seam.sized.register(Dense)
def _sized(chain: Dense, states: int) -> Dense:
    return Dense(states, chain.in_logs)


@seam.general.register(SmallDense)
def _general(chain: SmallDense) -> Dense:
    return Dense(len(chain.lanes), False)


@seam.dimensions.register(Dense)
def _dimensions(chain: Dense) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states * chain.states


@seam.dimensions.register(SmallDense)
def _dimensions_in_lanes(chain: SmallDense) -> tuple[int, int, int]:
    return len(chain.lanes), len(chain.lanes), len(chain.lanes) * len(chain.lanes)


@seam.edges.register(Dense)
@seam.edges.register(SmallDense)
def _edges(chain: Dense | SmallDense) -> seam.Edges:
    states, _, width = seam.dimensions(chain)
    listed = seam.empty_edges(width, 1, states)
    for i in range(states):
        listed.state[i] = i
        for j in range(states):
            edge = i * states + j
            listed.source[edge], listed.target[edge], listed.factors[edge, 0] = i, j, edge
    return listed


@seam.mixes.register(Dense)
@seam.mixes.register(SmallDense)
def _mixes(chain: Dense | SmallDense, table: Floats) -> bool:
    return seam.all_safe(address(table), table.size)


@seam.in_registers.register(SmallDense)
def _in_registers(chain: SmallDense) -> bool:
    return True


@inlined
def weighted_sum(weights: Pointer, stride: int, rows: Pointer, length: int, count: int) -> Any:
    """Return the sum of `weights[i * stride]` times the eight values at `rows[i * length]`."""
    # Four sums run side by side; one would wait on itself.
    a = b = c = d = filled(0.0, EIGHT)
    for i in range(0, count - 3, 4):
        a = a + load(shifted(rows, i * length), EIGHT) * weights[i * stride]
        b = b + load(shifted(rows, (i + 1) * length), EIGHT) * weights[(i + 1) * stride]
        c = c + load(shifted(rows, (i + 2) * length), EIGHT) * weights[(i + 2) * stride]
        d = d + load(shifted(rows, (i + 3) * length), EIGHT) * weights[(i + 3) * stride]
    for i in range(count - count % 4, count):
        a = a + load(shifted(rows, i * length), EIGHT) * weights[i * stride]
    return (a + b) + (c + d)


@inlined
def _add_rows(
    weights: Pointer, stride: int, rows: Pointer, count: int, length: int, out: Pointer
) -> None:
    """Add `weights[i * stride]` times row i to `out`, for `count` rows of that length."""
    in_lanes = length - length % len(EIGHT)
    for j in range(0, in_lanes, len(EIGHT)):
        total = weighted_sum(weights, stride, shifted(rows, j), length, count)
        store(shifted(out, j), load(shifted(out, j), EIGHT) + total)
    for j in range(in_lanes, length):
        single = out[j]
        for i in range(count):
            single += rows[i * length + j] * weights[i * stride]
        out[j] = single


@seam.predict.register(Dense)
def _predict(chain: Dense, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    for j in range(chain.states):
        out[j] = 0.0
    _add_rows(filtered, 1, P, chain.states, chain.states, out)


@seam.predict.register(SmallDense)
def _predict_in_lanes(chain: SmallDense, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    total = load(P, chain.lanes) * filtered[0]
    for i in range(1, len(chain.lanes)):
        total = total + load(shifted(P, i * len(chain.lanes)), chain.lanes) * filtered[i]
    store(out, total)


@seam.reverse.register(Dense)
@seam.reverse.register(SmallDense)
def _transposed(chain: Dense | SmallDense, table: Floats) -> Floats:
    states, _, width = seam.dimensions(chain)
    transposed = np.empty(table.shape)
    P, out = address(table), address(transposed)
    for row in range(0, table.size, width):
        transpose(shifted(P, row), states, states, states, shifted(out, row), states)
    return transposed


@seam.pull_back.register(Dense)
@seam.pull_back.register(SmallDense)
def _pull_back(
    chain: Dense | SmallDense, transposed: Pointer, ahead: Pointer, out: Pointer
) -> None:
    seam.predict(chain, transposed, ahead, out)


@seam.add_gradient.register(Dense)
def _add_gradient(
    chain: Dense, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    states = chain.states
    for i in range(states):
        _add_rows(shifted(filtered, i), states, ahead, n, states, shifted(out, i * states))


@seam.add_gradient.register(SmallDense)
def _add_gradient_in_lanes(
    chain: SmallDense, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    lanes, states = chain.lanes, len(chain.lanes)
    # Two rows at a time, so that one sum does not wait for its own last step.
    for i in range(0, states, 2):
        j = min(i + 1, states - 1)
        first, second = load(shifted(out, i * states), lanes), load(shifted(out, j * states), lanes)
        for t in range(n):
            weights = load(shifted(ahead, t * states), lanes)
            first = first + weights * filtered[t * states + i]
            second = second + weights * filtered[t * states + j]
        store(shifted(out, i * states), first)
        store(shifted(out, j * states), second)


@seam.multiply.register(SmallDense)
def _multiply_in_lanes(chain: SmallDense, cells: Pointer, factor: float, out: Pointer) -> None:
    store(out, load(cells, chain.lanes) * factor)


@seam.weigh.register(Dense)
def _weigh(chain: Dense, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    total = 0.0
    for k in range(chain.states):
        out[k] = cells[k] * density[k * stride]
        total += out[k]
    return total


@seam.weigh.register(SmallDense)
def _weigh_in_lanes(
    chain: SmallDense, cells: Pointer, density: Pointer, stride: int, out: Pointer
) -> float:
    weighed = load(cells, chain.lanes) * gather(density, stride, chain.lanes)
    store(out, weighed)
    return lane_sum(weighed)


@seam.collect.register(Dense)
def _collect(chain: Dense, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    for k in range(chain.states):
        out[k * stride] = left[k] * right[k]


@seam.collect.register(SmallDense)
def _collect_in_lanes(
    chain: SmallDense, left: Pointer, right: Pointer, out: Pointer, stride: int
) -> None:
    scatter(out, stride, load(left, chain.lanes) * load(right, chain.lanes))


@seam.is_logarithmic.register(Dense)
def _is_logarithmic(chain: Dense) -> bool:
    return chain.in_logs
