"""Squared Mahalanobis distances, by forward substitution for many rows at once.

That takes no more arithmetic than a product with the data's squares and cross products, and it
does not cancel far from zero.
"""

import numpy as np

from pmhmm.kernels.densities.blocks import read_block
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.registers import EIGHT_REGISTERS, REGISTER
from pmhmm.kernels.runtime.simd import filled, lane_sum, load, store

_ROWS, _WIDTH = len(EIGHT_REGISTERS), len(REGISTER)


@inlined
def _check(points: Floats, centres: Floats, roots: Floats) -> None:
    (_, groups, size), states = points.shape, len(roots)
    fits = roots.shape == (states, size, size) and centres.shape == (states, size)
    if not (fits and (groups == 1 or groups == states)):
        raise ValueError("pmhmm: the data, means and covariances disagree on their sizes.")


@jit
def _read_points(points: Floats, first: int, state: int, out: Pointer) -> None:
    """Write a block of one state's points as (D, _ROWS), unless it is there from the last state."""
    rows, groups, size = points.shape
    if state < groups:
        if rows - first < _ROWS:
            fill(out, 0.0, size * _ROWS)
        source = shifted(address(points), (first * groups + state) * size)
        transpose(source, min(_ROWS, rows - first), size, groups * size, out, _ROWS)


@inlined
def _whiten(block: Pointer, centre: Pointer, root: Pointer, size: int, scores: Pointer) -> None:
    for n in range(size):
        rest = load(shifted(block, n * _ROWS), EIGHT_REGISTERS) + -centre[n]
        for m in range(n):
            rest = rest + load(shifted(scores, m * _ROWS), EIGHT_REGISTERS) * -root[n * size + m]
        store(shifted(scores, n * _ROWS), rest * (1 / root[n * size + n]))


def squared_distances(points: Floats, centres: Floats, roots: Floats) -> tuple[Floats]:
    """Return |root⁻¹ (point − centre)|², (K, R), for lower triangular roots.

    Shapes: (R, 1, D) or (R, K, D); (K, D); (K, D, D).
    """
    _check(points, centres, roots)
    (rows, _, size), states = points.shape, len(roots)
    result, room = np.empty((states, rows)), aligned(2 * size + 1, _ROWS)
    for first in range(0, rows, _ROWS):
        block, scores = address(room), shifted(address(room), size * _ROWS)
        for k in range(states):
            _read_points(points, first, k, block)
            root = shifted(address(roots), k * size * size)
            _whiten(block, shifted(address(centres), k * size), root, size, scores)
            total, sums = filled(0.0, EIGHT_REGISTERS), shifted(scores, size * _ROWS)
            for n in range(size):
                score = load(shifted(scores, n * _ROWS), EIGHT_REGISTERS)
                total = total + score * score
            store(sums, total)
            out = shifted(address(result), k * rows + first)
            for t in range(min(_ROWS, rows - first)):
                out[t] = sums[t]
    return (result,)


@inlined
def _add_moments(scores: Pointer, weights: Pointer, size: int, out: Pointer) -> None:
    """Add each score's weighted products with those up to it, and with the row of ones before."""
    weighted = shifted(scores, size * _ROWS)
    for n in range(size):
        own = load(shifted(scores, n * _ROWS), EIGHT_REGISTERS)
        store(weighted, own * load(weights, EIGHT_REGISTERS))
        for m in range(-1, n + 1):
            place, other = shifted(out, (n * (size + 1) + m + 1) * _WIDTH), m * _ROWS
            total = load(place, REGISTER)
            for t in range(0, _ROWS, _WIDTH):
                left = load(shifted(weighted, t), REGISTER)
                total = total + left * load(shifted(scores, other + t), REGISTER)
            store(place, total)


def squared_distances_gradient(
    points: Floats, centres: Floats, roots: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Return d(`squared_distances` · `weights`) by `centres` and `roots`."""
    _check(points, centres, roots)
    (rows, _, size), states = points.shape, len(roots)
    if weights.shape != (states, rows):
        raise ValueError("pmhmm: the gradient needs one weight per state and row.")
    width = size * (size + 1) * _WIDTH
    sums, room, by = aligned(states, width), aligned(2 * size + 2, _ROWS), aligned(states, _ROWS)
    fill(address(sums), 0.0, sums.size)
    fill(address(room), 1.0, room.size)
    for first in range(0, rows, _ROWS):
        block, scores = address(room), shifted(address(room), (size + 1) * _ROWS)
        read_block(weights, first, _ROWS, address(by))
        for k in range(states):
            _read_points(points, first, k, block)
            root, own = shifted(address(roots), k * size * size), shifted(address(by), k * _ROWS)
            _whiten(block, shifted(address(centres), k * size), root, size, scores)
            _add_moments(scores, own, size, shifted(address(sums), k * width))

    # Both gradients are −2 root⁻ᵀ times those moments.
    by_centre, by_root = np.empty(centres.shape), np.zeros(roots.shape)
    column = np.empty(size)
    for k in range(states):
        for m in range(-1, size):
            for n in range(size - 1, max(m, 0) - 1, -1):
                place = shifted(address(sums), k * width + (n * (size + 1) + m + 1) * _WIDTH)
                rest = -2 * lane_sum(load(place, REGISTER))
                for later in range(n + 1, size):
                    rest -= roots[k, later, n] * column[later]
                column[n] = rest / roots[k, n, n]
                if m < 0:
                    by_centre[k, n] = column[n]
                else:
                    by_root[k, n, m] = column[n]
    return by_centre, by_root
