"""The structure of a chain of order r: a cell is the last r states, oldest first, as digits.

`theta` is P in C order, so that cell m moves to state j with probability `theta[m K + j]`. It then
drops its first digit and gains j. A step costs K^(r + 1), not K^(2 r).
"""

from typing import NamedTuple

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.runtime.pointers import Pointer, shifted


class Memory(NamedTuple):
    """Compiled once for each K, the length of `digits`, whatever the order."""

    digits: tuple[int, ...]
    cells: int


@seam.dimensions.register(Memory)
def _dimensions(chain: Memory) -> tuple[int, int, int]:
    return len(chain.digits), chain.cells, chain.cells * len(chain.digits)


@seam.edges.register(Memory)
def _edges(chain: Memory) -> seam.Edges:
    states, cells, width = seam.dimensions(chain)
    listed = seam.empty_edges(width, 1, cells)
    for edge in range(width):
        listed.source[edge], listed.target[edge] = edge // states, edge % cells
        listed.factors[edge, 0], listed.state[edge % cells] = edge, edge % states
    return listed


@seam.predict.register(Memory)
def _predict(chain: Memory, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    states = len(chain.digits)
    kept = chain.cells // states
    for rest in range(kept):
        for j in range(states):
            total = 0.0
            for oldest in range(states):
                cell = oldest * kept + rest
                total += filtered[cell] * P[cell * states + j]
            out[rest * states + j] = total


@seam.pull_back.register(Memory)
def _pull_back(chain: Memory, P: Pointer, ahead: Pointer, out: Pointer) -> None:
    states = len(chain.digits)
    kept = chain.cells // states
    for oldest in range(states):
        for rest in range(kept):
            cell, total = oldest * kept + rest, 0.0
            for j in range(states):
                total += P[cell * states + j] * ahead[rest * states + j]
            out[cell] = total


@seam.add_gradient.register(Memory)
def _add_gradient(
    chain: Memory, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    states, cells = len(chain.digits), chain.cells
    kept = cells // states
    for t in range(n):
        before, after = shifted(filtered, t * cells), shifted(ahead, t * cells)
        for oldest in range(states):
            for rest in range(kept):
                cell = oldest * kept + rest
                for j in range(states):
                    out[cell * states + j] += before[cell] * after[rest * states + j]


@seam.weigh.register(Memory)
def _weigh(chain: Memory, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    states, total = len(chain.digits), 0.0
    for first in range(0, chain.cells, states):
        for k in range(states):
            out[first + k] = cells[first + k] * density[k * stride]
            total += out[first + k]
    return total


@seam.collect.register(Memory)
def _collect(chain: Memory, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    states = len(chain.digits)
    for k in range(states):
        total = 0.0
        for cell in range(k, chain.cells, states):
            total += left[cell] * right[cell]
        out[k * stride] = total
