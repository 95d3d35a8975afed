"""The structure of a semi-Markov chain: each state is a run of cells that count its stay.

`theta` holds the logs of each cell's probability to stay (M), to leave (M), and of the jump matrix
(K by K, row by row). A stay moves one cell on, or rests in the last; leaving enters a first cell.
"""

from typing import Any, NamedTuple

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, local, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, store, windows

#: Each state's number of cells is a multiple of this, so that no loop has a remainder.
GRAIN = len(EIGHT)
_BATCH = (0,) * seam.BATCH


class Aggregates(NamedTuple):
    """Compiled once for each K, whatever the sizes."""

    ends: tuple[int, ...]  # one past each state's last cell


@inlined
def _first(chain: Aggregates, state: int) -> int:
    return chain.ends[state - 1] if state > 0 else 0


@inlined
def _dot(left: Pointer, right: Pointer, first: int, end: int) -> float:
    total = filled(0.0, EIGHT)
    for m in range(first, end, GRAIN):
        total = total + load(shifted(left, m), EIGHT) * load(shifted(right, m), EIGHT)
    return lane_sum(total)


@inlined
def _earlier(before: Any, block: Any) -> Any:
    """Give each cell of a block the value of the cell before it."""
    return windows(before, block)[GRAIN - 1]


@inlined
def _later(block: Any, after: Any) -> Any:
    """Give each cell of a block the value of the cell after it."""
    return windows(block, after)[1]


@inlined
def _after_leaving(chain: Aggregates, jump: Pointer, ahead: Pointer, state: int) -> float:
    total = 0.0
    for j in range(len(chain.ends)):
        total += jump[state * len(chain.ends) + j] * ahead[_first(chain, j)]
    return total


@seam.dimensions.register(Aggregates)
def _dimensions(chain: Aggregates) -> tuple[int, int, int]:
    states, cells = len(chain.ends), chain.ends[-1]
    return states, cells, 2 * cells + states * states


@seam.is_logarithmic.register(Aggregates)
@seam.backward_pass_bounds_underflow.register(Aggregates)
def _yes(chain: Aggregates) -> bool:
    return True


@seam.edges.register(Aggregates)
def _edges(chain: Aggregates) -> seam.Edges:
    states, cells, _ = seam.dimensions(chain)
    listed = seam.empty_edges(cells * states, 2, cells)
    for k in range(states):
        for m in range(chain.ends[k - 1] if k > 0 else 0, chain.ends[k]):
            listed.state[m] = k
            for j in range(states):
                edge = m * states + j
                listed.source[edge] = m
                if j == k:
                    listed.target[edge] = min(m + 1, chain.ends[k] - 1)
                    listed.factors[edge, 0], listed.factors[edge, 1] = m, -1
                else:
                    listed.target[edge] = chain.ends[j - 1] if j > 0 else 0
                    listed.factors[edge, 0] = cells + m
                    listed.factors[edge, 1] = 2 * cells + k * states + j
    return listed


@seam.predict.register(Aggregates)
def _predict(chain: Aggregates, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    states, cells, _ = seam.dimensions(chain)
    leaving, jump = local(chain.ends), shifted(theta, 2 * cells)
    for k in range(states):
        leaving[k] = _dot(filtered, shifted(theta, cells), _first(chain, k), chain.ends[k])
    only_last = _later(filled(0.0, EIGHT), filled(1.0, EIGHT))
    for j in range(states):
        entering = 0.0
        for k in range(states):
            entering += leaving[k] * jump[k * states + j]
        staying = moved = filled(entering, EIGHT)
        for m in range(_first(chain, j), chain.ends[j], GRAIN):
            before = staying
            staying = load(shifted(filtered, m), EIGHT) * load(shifted(theta, m), EIGHT)
            moved = _earlier(before, staying)
            store(shifted(out, m), moved)
        store(shifted(out, chain.ends[j] - GRAIN), moved + staying * only_last)


@seam.pull_back.register(Aggregates)
def _pull_back(chain: Aggregates, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    states, cells, _ = seam.dimensions(chain)
    for k in range(states):
        elsewhere = _after_leaving(chain, shifted(theta, 2 * cells), ahead, k)
        here = filled(ahead[chain.ends[k] - 1], EIGHT)
        for m in range(chain.ends[k] - GRAIN, _first(chain, k) - 1, -GRAIN):
            here, after = load(shifted(ahead, m), EIGHT), here
            staying = load(shifted(theta, m), EIGHT) * _later(here, after) + seam.BACKWARD_FLOOR
            store(shifted(out, m), staying + load(shifted(theta, cells + m), EIGHT) * elsewhere)


@seam.add_gradient.register(Aggregates)
def _add_gradient(
    chain: Aggregates, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    states, cells, _ = seam.dimensions(chain)
    elsewhere, by_jump = local(_BATCH), local(chain.ends)
    for k in range(states):
        first, end = _first(chain, k), chain.ends[k]
        for j in range(states):
            by_jump[j] = 0.0
        for t in range(n):
            after = shifted(ahead, t * cells)
            elsewhere[t] = _after_leaving(chain, shifted(theta, 2 * cells), after, k)
            leaving = _dot(shifted(filtered, t * cells), shifted(theta, cells), first, end)
            for j in range(states):
                by_jump[j] += leaving * after[_first(chain, j)]
        for j in range(states):
            out[2 * cells + k * states + j] += by_jump[j]
        for m in range(first, end, GRAIN):
            by_stay, by_leave = load(shifted(out, m), EIGHT), load(shifted(out, cells + m), EIGHT)
            beyond = min(m + GRAIN, end - 1)
            for t in range(n):
                now = load(shifted(filtered, t * cells + m), EIGHT)
                after = shifted(ahead, t * cells)
                next_cells = _later(load(shifted(after, m), EIGHT), filled(after[beyond], EIGHT))
                by_stay, by_leave = by_stay + now * next_cells, by_leave + now * elsewhere[t]
            store(shifted(out, m), by_stay)
            store(shifted(out, cells + m), by_leave)


@seam.multiply.register(Aggregates)
def _multiply(chain: Aggregates, cells: Pointer, factor: float, out: Pointer) -> None:
    for m in range(0, chain.ends[-1], GRAIN):
        store(shifted(out, m), load(shifted(cells, m), EIGHT) * factor)


@seam.weigh.register(Aggregates)
def _weigh(chain: Aggregates, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    total = filled(0.0, EIGHT)
    for k in range(len(chain.ends)):
        own = density[k * stride]
        for m in range(_first(chain, k), chain.ends[k], GRAIN):
            weighed = load(shifted(cells, m), EIGHT) * own
            store(shifted(out, m), weighed)
            total = total + weighed
    return lane_sum(total)


@seam.collect.register(Aggregates)
def _collect(chain: Aggregates, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    for k in range(len(chain.ends)):
        out[k * stride] = _dot(left, right, _first(chain, k), chain.ends[k])
