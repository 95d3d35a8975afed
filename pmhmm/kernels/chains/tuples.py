"""The structure of a chain with `memory`: a cell is the last few states, oldest first, as digits.

Each cell has an emission of its own. `theta` is the K by K matrix P, since a move depends on the
last digit alone.
"""

from typing import NamedTuple

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.runtime.pointers import Pointer, shifted


class Tuples(NamedTuple):
    """Compiled once for all sizes. There are at least two digits."""

    base: int  # K
    cells: int


@seam.dimensions.register(Tuples)
def _dimensions(chain: Tuples) -> tuple[int, int, int]:
    return chain.cells, chain.cells, chain.base**2


@seam.edges.register(Tuples)
def _edges(chain: Tuples) -> seam.Edges:
    base, cells = chain
    listed = seam.empty_edges(cells * base, 1, cells)
    for edge in range(cells * base):
        listed.source[edge], listed.target[edge] = edge // base, edge % cells
        listed.factors[edge, 0], listed.state[edge % cells] = edge % base**2, edge % cells
    return listed


@seam.predict.register(Tuples)
def _predict(chain: Tuples, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    base, kept = chain.base, chain.cells // chain.base
    for middle in range(0, kept, base):
        for i in range(base):
            total = 0.0
            for oldest in range(base):
                total += filtered[oldest * kept + middle + i]
            for j in range(base):
                out[(middle + i) * base + j] = total * P[i * base + j]


@seam.pull_back.register(Tuples)
def _pull_back(chain: Tuples, P: Pointer, ahead: Pointer, out: Pointer) -> None:
    base, kept = chain.base, chain.cells // chain.base
    for middle in range(0, kept, base):
        for i in range(base):
            total = 0.0
            for j in range(base):
                total += P[i * base + j] * ahead[(middle + i) * base + j]
            for oldest in range(base):
                out[oldest * kept + middle + i] = total


@seam.add_gradient.register(Tuples)
def _add_gradient(
    chain: Tuples, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    base, kept = chain.base, chain.cells // chain.base
    for t in range(n):
        before, after = shifted(filtered, t * chain.cells), shifted(ahead, t * chain.cells)
        for middle in range(0, kept, base):
            for i in range(base):
                total = 0.0
                for oldest in range(base):
                    total += before[oldest * kept + middle + i]
                for j in range(base):
                    out[i * base + j] += total * after[(middle + i) * base + j]


@seam.weigh.register(Tuples)
def _weigh(chain: Tuples, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    total = 0.0
    for m in range(chain.cells):
        out[m] = cells[m] * density[m * stride]
        total += out[m]
    return total


@seam.collect.register(Tuples)
def _collect(chain: Tuples, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    for m in range(chain.cells):
        out[m * stride] = left[m] * right[m]
