"""State reduction for the hundreds of cells of a grid, which removes eight cells at a time.

It takes them in order, where `stationary` picks the quickest to leave. If that order meets a cell
that cannot be left, or weights that overflow, the matrix is handed to `stationary`.
"""

import numpy as np

from pmhmm.kernels.numerics import stationary as careful
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill, total_of
from pmhmm.kernels.runtime.compilation import inlined, jit, reordered
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import Pointer, address, keep_rolled, shifted
from pmhmm.kernels.runtime.simd import EIGHT, add_to, load, padded

_LEAST_LEAVING = 1e-100
# The gradient loses digits if the cell that is kept to the end has less than this share.
_LEAST_KEPT = 1e-5


@inlined
def _cell(place: int, kept: int, cells: int) -> int:
    """Return the cell at a place in the order of removal, in which `kept` and the last swap."""
    return kept if place == cells - 1 else cells - 1 if place == kept else place


@inlined
def _remove_block(row: Pointer, block: Pointer, count: int, width: int, length: int) -> None:
    """Pass a row's moves into `count` cells on through their own rows. Both begin at the block."""
    for r in range(count):
        keep_rolled()
        row[r] /= block[r * width + r]
        for j in range(r + 1, 8):
            keep_rolled()
            row[j] += row[r] * block[r * width + j]
    for first in range(8, length, 8):
        keep_rolled()
        total = load(shifted(block, first), EIGHT) * row[0]
        for r in range(1, 8):
            if r < count:
                total = total + load(shifted(block, r * width + first), EIGHT) * row[r]
        add_to(shifted(row, first), total)


@jit
def _reduce(P: Floats, kept: int, reduced: Floats, mass: Floats) -> bool:
    """Fill `mass` with the solution in order of removal, and return whether that succeeded.

    `reduced` gets the multipliers below its diagonal, and each cell's rate of leaving on it.
    """
    cells, width = reduced.shape
    fill(address(reduced), 0.0, reduced.size)
    for i in range(cells):
        for j in range(cells):
            reduced[i, j] = P[_cell(i, kept, cells), j]
        reduced[i, kept], reduced[i, cells - 1] = reduced[i, cells - 1], reduced[i, kept]
    for first in range(0, cells, 8):
        block = shifted(address(reduced), first * width + first)
        for i in range(first, cells):
            row = shifted(block, (i - first) * width)
            if i > first:
                _remove_block(row, block, min(i - first, 8), width, width - first)
            if i < min(first + 8, cells - 1):
                reduced[i, i] = total_of(shifted(row, i - first + 1), cells - i - 1)
                if not reduced[i, i] > _LEAST_LEAVING:
                    return False
    fill(address(mass), 0.0, cells - 1)
    mass[-1] = 1.0
    for i in range(cells - 1, 0, -1):
        for j in range(i):
            mass[j] += mass[i] * reduced[i, j]
    total = total_of(address(mass), cells)
    for i in range(cells):
        mass[i] /= total
    return bool(total < 1e200)


@jit
def _room(P: Floats) -> tuple[Floats, Floats]:
    if P.shape[1] != P.shape[2] or P.shape[1] == 0:
        raise ValueError("pmhmm: P must be square.")
    return aligned(P.shape[1], padded(P.shape[1])), np.empty(P.shape[1])


_careful, _careful_gradient = jit(careful.stationary), jit(careful.stationary_gradient)


@compiled_apart
def _redo(P: Floats, out: Floats) -> None:
    for place, value in enumerate(_careful(P)[0].ravel()):
        address(out)[place] = value


@compiled_apart
def _redo_gradient(P: Floats, weights: Floats, out: Floats) -> None:
    for place, value in enumerate(_careful_gradient(P, weights)[0].ravel()):
        address(out)[place] = value


def stationary(P: Floats) -> tuple[Floats]:
    """Return δ with δP = δ, or NaN where there are several. Shapes: (N, K, K), (N, K)."""
    (reduced, mass), result, cells = _room(P), np.empty(P.shape[:2]), P.shape[1]
    for n in range(len(P)):
        if not _reduce(P[n], cells // 2, reduced, mass):
            _redo(P[n : n + 1], result[n])
            continue
        for place in range(cells):
            result[n, _cell(place, cells // 2, cells)] = mass[place]
    return (result,)


@reordered
def _solve_for_gains(reduced: Floats, gains: Floats) -> None:
    """Turn each cell's reward into the total that is expected before the last cell is reached."""
    for i in range(len(gains)):
        total = gains[i]
        for j in range(i):
            total += reduced[i, j] * gains[j]
        gains[i] = total
    gains[-1] = 0.0
    for i in range(len(gains) - 2, -1, -1):
        total = gains[i]
        for j in range(i + 1, len(gains)):
            total += reduced[i, j] * gains[j]
        gains[i] = total / reduced[i, i]


def stationary_gradient(P: Floats, weights: Floats) -> tuple[Floats]:
    """Return d(δ · `weights`)/dP, which is 0 on the diagonal. Shapes: (N, K, K), (N, K)."""
    (reduced, mass), gradient, cells = _room(P), np.empty(P.shape), P.shape[1]
    if weights.shape != P.shape[:2]:
        raise ValueError("pmhmm: the gradient needs one weight per state.")
    gains = np.empty(cells)
    for n in range(len(P)):
        kept, mean, heaviest = cells // 2, 0.0, 0
        is_solved = _reduce(P[n], kept, reduced, mass)
        if is_solved and mass[-1] < _LEAST_KEPT:
            for place in range(cells):
                heaviest = place if mass[place] > mass[heaviest] else heaviest
            kept = _cell(heaviest, kept, cells)
            is_solved = _reduce(P[n], kept, reduced, mass)
        if not is_solved:
            _redo_gradient(P[n : n + 1], weights[n : n + 1], gradient[n])
            continue
        for place in range(cells):
            mean += mass[place] * weights[n, _cell(place, kept, cells)]
        for place in range(cells):
            gains[place] = weights[n, _cell(place, kept, cells)] - mean
        _solve_for_gains(reduced, gains)
        gains[kept], gains[-1], mass[kept], mass[-1] = gains[-1], gains[kept], mass[-1], mass[kept]
        for i in range(cells):
            for j in range(cells):
                gradient[n, i, j] = mass[i] * (gains[j] - gains[i])
    return (gradient,)
