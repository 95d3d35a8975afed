"""The density of one return in each cell of a grid, its normal score, and their derivatives.

A return's error is z = residual / scale, which is standard normal or Student t. Only the scale
differs between cells. The densities leave out their constant, which depends on ν alone.

A *law* is a row of K scales and a row of *shapes*: none for a normal error, and otherwise ν, which
the coefficients of the normal score may follow.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.numerics.lane_functions import Vector, lanes_exp, lanes_log1p
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, address, keep_rolled, shifted
from pmhmm.kernels.runtime.simd import (
    EIGHT,
    add_to,
    filled,
    if_below,
    lane_max,
    lane_sum,
    load,
    padded,
    square_root,
    store,
)

#: A t's normal score is w = sign √(ν log(1 + z² / ν)) times a smooth ratio. That is a polynomial
#: of TERMS coefficients, the highest first, in STRETCH w² / (w² + KNEE) - 1. Past LAST_SQUARE,
#: where the score is over 12, the ratio is held.
KNEE, LAST_SQUARE, TERMS = 24.0, 200.0, 16
STRETCH = 2 * (LAST_SQUARE + KNEE) / LAST_SQUARE
#: This is added to z² / ν, so that the score has no 0 / 0.
LEAST_EXCESS = 1e-100

# A prepared law is four rows of cells, these numbers, and the ratio's and its slope's terms.
_INVERSE, _HEIGHT, _SLOPE, _CURVATURE, _NUMBERS = range(5)
_LOG_HEIGHT, _LEAST_INVERSE, _NU, _OVER_NU, _POWERS = range(5)


class Return(NamedTuple):
    """One row of the data. Each row of cells has `width` places, a multiple of eight."""

    width: int
    is_student: bool
    is_observed: bool
    residual: float
    law: Pointer  # as `prepared_laws` gives it
    by_law: Pointer  # the gradient for each log scale, and then eight parts of that for each shape
    tails: Pointer  # log(1 + z² / ν), which `write_densities` leaves for the other functions


@jit
def prepared_laws(scales: Floats, shapes: Floats, regimes: int) -> Floats:
    """Arrange the laws for the functions here, and add a last one that stands for a gap.

    Each of the `regimes` has the grid's points as adjacent cells.
    """
    (count, cells), width = scales.shape, padded(scales.shape[1])
    laws = aligned(count + 1, _NUMBERS * width + padded(_POWERS + 2 * TERMS))
    fill(address(laws), 0.0, laws.size)
    for n in range(count):
        law, least, most = address(laws[n]), np.inf, 0.0
        for m in range(cells):
            law[m] = 1.0 / scales[n, m]
            least, most = min(least, law[m]), max(most, law[m])
        for m in range(cells):
            law[_HEIGHT * width + m] = law[m] / most
        for m in range(cells):
            if not 0 < m % (cells // regimes) < cells // regimes - 1:
                continue
            below, above = law[m - 1] * scales[n, m], law[m + 1] * scales[n, m]
            law[_SLOPE * width + m] = (above - 1.0) * (1.0 - below)  # of the log scale, squared
            law[_CURVATURE * width + m] = 1.0 - below * above
        numbers = shifted(law, _NUMBERS * width)
        numbers[_LOG_HEIGHT], numbers[_LEAST_INVERSE] = math.log(most), least
        if shapes.shape[1]:
            numbers[_NU], numbers[_OVER_NU] = shapes[n, 0], 1.0 / shapes[n, 0]
        for place in range(1, shapes.shape[1]):
            numbers[_POWERS + place - 1] = shapes[n, place]
            if place < TERMS:
                numbers[_POWERS + TERMS + place] = (TERMS - place) * shapes[n, place]
    fill(shifted(address(laws[count]), _HEIGHT * width), 1.0, cells)
    return laws


@jit
def are_concave(laws: Floats, width: int) -> bool:
    """Whether every log scale is linear along the grid, which makes the densities log-concave."""
    is_linear = True
    for n in range(len(laws)):
        for m in range(width):
            is_linear &= abs(laws[n, _CURVATURE * width + m]) < 1e-9
    return is_linear


@inlined
def _cells(row: Return, part: int, first: int) -> Vector:
    return load(shifted(row.law, part * row.width + first), EIGHT)


@inlined
def _numbers(row: Return) -> Pointer:
    return shifted(row.law, _NUMBERS * row.width)


@inlined
def write_densities(row: Return, out: Pointer) -> float:
    """Write the densities over a bound on them all, and return that bound's logarithm."""
    numbers, square = _numbers(row), row.residual * row.residual
    least = square * numbers[_LEAST_INVERSE] * numbers[_LEAST_INVERSE]
    power, over_nu = -0.5 * (numbers[_NU] + 1.0), numbers[_OVER_NU]
    peak = 0.0
    if least > 25.0:  # even the widest scale makes an outlier of it
        peak = power * math.log1p(least * over_nu) if row.is_student else -0.5 * least
    # Two loops, as the processor overlaps the turns of a short one better.
    for first in range(0, row.width if row.is_student else 0, 8):
        keep_rolled()
        z = _cells(row, _INVERSE, first) * row.residual
        store(shifted(row.tails, first), lanes_log1p(z * z * over_nu + LEAST_EXCESS))
    for first in range(0, row.width, 8):
        keep_rolled()
        if row.is_student:
            logs = load(shifted(row.tails, first), EIGHT) * power
        else:
            inverse = _cells(row, _INVERSE, first)
            logs = inverse * inverse * (-0.5 * square)
        heights = _cells(row, _HEIGHT, first)
        densities = if_below(heights, 1e-308, 0.0, lanes_exp(logs - peak) * heights)
        store(shifted(out, first), densities)
    return numbers[_LOG_HEIGHT] + peak


@inlined
def log_density(row: Return, cell: int) -> float:
    """Return one cell's log density, which never underflows, and note its tail."""
    numbers, z = _numbers(row), row.residual * row.law[cell]
    log_height = math.log(row.law[cell]) if row.is_observed else 0.0
    if not row.is_student:
        return log_height - 0.5 * z * z
    row.tails[cell] = math.log1p(z * z * numbers[_OVER_NU] + LEAST_EXCESS)
    return log_height - 0.5 * (numbers[_NU] + 1.0) * row.tails[cell]


@inlined
def _pull(row: Return, z: Vector) -> Vector:
    """Return minus the log density's slope in z, over z."""
    numbers = _numbers(row)
    spread = z * z * numbers[_OVER_NU] + 1.0
    return filled(1.0 + numbers[_OVER_NU], EIGHT) / spread


@inlined
def add_density_gradient(row: Return, left: Pointer, right: Pointer) -> float:
    """Differentiate the log densities under weights `left * right`. Return the residual's part."""
    by_residual = by_tail = by_spread = filled(0.0, EIGHT)
    for first in range(0, row.width, 8):
        keep_rolled()
        weights = load(shifted(left, first), EIGHT) * load(shifted(right, first), EIGHT)
        inverse = _cells(row, _INVERSE, first)
        z = inverse * row.residual
        by_z = weights * z
        if row.is_student:
            by_z, tails = by_z * _pull(row, z), load(shifted(row.tails, first), EIGHT)
            by_tail = by_tail + weights * if_below(tails, 1e3, tails, 1e3)
            by_spread = by_spread + by_z * z
        by_residual = by_residual - by_z * inverse
        add_to(shifted(row.by_law, first), by_z * z - weights)
    if row.is_student:
        add_to(
            shifted(row.by_law, row.width), (by_spread * _numbers(row)[_OVER_NU] - by_tail) * 0.5
        )
    return lane_sum(by_residual)


@inlined
def expected_bend(row: Return, weights: Pointer) -> float:
    """Return the log density's downward second difference along the grid, under those weights."""
    total = filled(0.0, EIGHT)
    for first in range(0, row.width, 8):
        keep_rolled()
        z = _cells(row, _INVERSE, first) * row.residual
        slope = bend = z * z
        if row.is_student:
            pull = _pull(row, z)
            slope = slope * pull
            bend = slope * pull * (1.0 / (1.0 + _numbers(row)[_OVER_NU]))
        bend = bend * _cells(row, _SLOPE, first) * 2.0
        bend = bend - _cells(row, _CURVATURE, first) * (slope - 1.0)
        total = total + load(shifted(weights, first), EIGHT) * if_below(bend, 1e300, bend, 0.0)
    return lane_sum(total)


@inlined
def _score_parts(row: Return, first: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return z, w / z, w² as the polynomial takes it, and 1 / (that + KNEE)."""
    numbers, tails = _numbers(row), load(shifted(row.tails, first), EIGHT)
    z, square = _cells(row, _INVERSE, first) * row.residual, tails * numbers[_NU]
    square = if_below(square, LAST_SQUARE, square, LAST_SQUARE)
    shrinking = square_root(tails / (z * z * numbers[_OVER_NU] + LEAST_EXCESS))
    return z, shrinking, square, filled(1.0, EIGHT) / (square + KNEE)


@inlined
def _polynomial(c: Pointer, x: Vector) -> Vector:
    """Of TERMS coefficients, the highest first. Its parts do not wait on each other."""
    square = x * x
    fourth = square * square
    first = (x * c[0] + c[1]) * square + (x * c[2] + c[3])
    second = (x * c[4] + c[5]) * square + (x * c[6] + c[7])
    third = (x * c[8] + c[9]) * square + (x * c[10] + c[11])
    last = (x * c[12] + c[13]) * square + (x * c[14] + c[15])
    return (first * fourth + second) * (fourth * fourth) + (third * fourth + last)


@inlined
def write_scores(row: Return, out: Pointer) -> None:
    """Write each cell's error as a standard normal number."""
    powers = shifted(_numbers(row), _POWERS)
    for first in range(0, row.width, 8):
        keep_rolled()
        if not row.is_student:
            store(shifted(out, first), _cells(row, _INVERSE, first) * row.residual)
            continue
        z, shrinking, square, share = _score_parts(row, first)
        ratio = _polynomial(powers, square * share * STRETCH - 1.0)
        store(shifted(out, first), z * shrinking * ratio)


@inlined
def add_score_gradient(row: Return, weights: Pointer) -> float:
    """Differentiate the scores under those weights. Return the residual's part."""
    numbers, by_shapes = _numbers(row), shifted(row.by_law, row.width)
    powers, by_residual = shifted(numbers, _POWERS), filled(0.0, EIGHT)
    for first in range(0, row.width, 8):
        keep_rolled()
        inverse = _cells(row, _INVERSE, first)
        z, by_z = inverse * row.residual, load(shifted(weights, first), EIGHT)
        if row.is_student:
            if lane_max(by_z * by_z) == 0.0:
                continue
            _, shrinking, square, share = _score_parts(row, first)
            x, w = square * share * STRETCH - 1.0, z * shrinking
            ratio, slope = _polynomial(powers, x), _polynomial(shifted(powers, TERMS), x)
            term, second = by_z * w, x * x
            for n in range(TERMS, 0, -4):
                add_to(shifted(by_shapes, 8 * n), term)
                add_to(shifted(by_shapes, 8 * (n - 1)), term * x)
                add_to(shifted(by_shapes, 8 * (n - 2)), term * second)
                add_to(shifted(by_shapes, 8 * (n - 3)), term * (second * x))
                term = term * (second * second)
            slope = slope * square * share * share * (2 * STRETCH * KNEE)
            by_w = by_z * (ratio + if_below(square, LAST_SQUARE, slope, 0.0))
            by_z = by_w / ((z * z * numbers[_OVER_NU] + 1.0) * shrinking)
            add_to(by_shapes, (by_w * w - by_z * z) * (0.5 * numbers[_OVER_NU]))
        by_residual = by_residual + by_z * inverse
        add_to(shifted(row.by_law, first), by_z * z * -1.0)
    return lane_sum(by_residual)
