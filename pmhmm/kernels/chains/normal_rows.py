"""Products with a matrix Γ[i, j] ∝ exp(−k (j − m_i)²), whose rows are made as they are needed.

A *block* of eight neighbouring rows shares a *window* of columns. With d counted from the window's
centre and δ_i the mean's distance from that, an entry is proportional to exp(−k d²) v_i^d, where
v_i = exp(2 k δ_i). The bell is the same for all rows, so a row costs one exponential, and its
product with a vector is a polynomial in v_i (fast Gaussian gridding).

Rows of cells are padded to whole blocks. Those that are indexed by column also have a MARGIN on
each side. Windows begin half a block before a block does, which suits a state that moves little.
"""

import math
from typing import NamedTuple

from pmhmm.kernels.numerics.lane_functions import Vector, lanes_exp
from pmhmm.kernels.numerics.transposition import transposed
from pmhmm.kernels.runtime.arrays import fill
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, keep_rolled, shifted
from pmhmm.kernels.runtime.simd import (
    EIGHT,
    add_to,
    filled,
    if_below,
    lane_max,
    lane_sum,
    load,
    nearest,
    padded,
    store,
)

MARGIN = 8
#: A *plan* of one move is so many rows of cells: each block's window, each v, and 1 / each sum.
PLAN_ROWS = 3
# With larger logarithms of powers, a product could lose what the floor does not cover.
_MOST_LOG = 500.0
# A window has a first column, a count that is 0 if the block is dropped, and whether powers serve.
_FIRST, _COUNT, _HAS_POWERS = range(3)


class NormalRows(NamedTuple):
    """Room to make rows in."""

    cells: int
    log_floor: float  # entries below this may be dropped
    lane: Pointer  # 0 to 7, and then the k of the bell and its reach
    inside: Pointer  # 1 for each cell, and 0 in the margins
    bell: Pointer  # exp(−k (d + ½)²), for d of either sign
    masked: Pointer  # a window's bell, if it lies partly off the grid
    terms: Pointer  # a window's coefficients


@inlined
def size_of_room(cells: int) -> int:
    """Return how many values `normal_rows` needs."""
    return 16 + 4 * (padded(cells) + 2 * MARGIN)


@jit
def normal_rows(cells: int, floor: float, room: Pointer) -> NormalRows:
    """Lay out that room."""
    length, inside = padded(cells) + 2 * MARGIN, shifted(room, 16 + MARGIN)
    for lane in range(8):
        room[lane] = lane
    room[8] = math.nan
    fill(shifted(room, 16), 0.0, length)
    fill(inside, 1.0, cells)
    bell, masked = shifted(room, 16 + length + length // 2), shifted(room, 16 + 2 * length)
    return NormalRows(cells, math.log(floor), room, inside, bell, masked, shifted(masked, length))


@jit
def _tune(rows: NormalRows, k: float) -> None:
    half = padded(rows.cells) // 2 + MARGIN
    reach = math.sqrt(0.25 - rows.log_floor / k)
    rows.lane[8], rows.lane[9] = k, reach if 0.5 <= reach < rows.cells else rows.cells
    for first in range(-half, half, 8):
        keep_rolled()
        d = load(rows.lane, EIGHT) + (first + 0.5)
        store(shifted(rows.bell, first), lanes_exp(d * d * -k))


@inlined
def _window(plan: Pointer, block: int) -> tuple[int, int, bool]:
    window = shifted(plan, block)
    return int(window[_FIRST]), int(window[_COUNT]), window[_HAS_POWERS] != 0.0


@inlined
def _ratios(rows: NormalRows, plan: Pointer, block: int) -> Pointer:
    return shifted(plan, padded(rows.cells) + block)


@inlined
def _shares(rows: NormalRows, plan: Pointer, block: int) -> Pointer:
    return shifted(plan, 2 * padded(rows.cells) + block)


@inlined
def _bell_of(rows: NormalRows, first: int, count: int) -> Pointer:
    """Return a window's bell, which is 0 off the grid."""
    bell = shifted(rows.bell, -(count >> 1))
    if first >= 0 and first + count <= rows.cells:
        return bell
    _write_products(bell, shifted(rows.inside, first), count, rows.masked)
    return rows.masked


@inlined
def _write_products(left: Pointer, right: Pointer, count: int, out: Pointer) -> None:
    for n in range(0, count, 8):
        keep_rolled()
        store(shifted(out, n), load(shifted(left, n), EIGHT) * load(shifted(right, n), EIGHT))


@inlined
def _polynomial(terms: Pointer, count: int, v: Vector) -> Vector:
    square = v * v
    fourth = square * square
    eighth, total = fourth * fourth, filled(0.0, EIGHT)
    for n in range(count - 8, -1, -8):
        keep_rolled()
        c = shifted(terms, n)
        low = (v * c[1] + c[0]) + square * (v * c[3] + c[2])
        high = (v * c[5] + c[4]) + square * (v * c[7] + c[6])
        total = total * eighth + (high * fourth + low)
    return total


@inlined
def _column(rows: NormalRows, means: Pointer, k: float, column: int) -> Vector:
    """Return a block's entries over each row's largest, by an exponential each."""
    own = load(means, EIGHT)
    peaks = nearest(if_below(own, 0.0, 0.0, if_below(own, rows.cells - 1.0, own, rows.cells - 1.0)))
    steps = peaks - float(column)
    return lanes_exp(steps * ((own - peaks) * 2.0 + steps) * -k)


@jit
def _direct_sums(
    rows: NormalRows,
    means: Pointer,
    k: float,
    first: int,
    count: int,
    values: Pointer,
    out: Pointer,
) -> None:
    """Write a block's sums of entry × value, for means that lie too far apart for powers."""
    store(out, filled(0.0, EIGHT))
    for j in range(max(first, 0), min(first + count, rows.cells)):
        keep_rolled()
        add_to(out, _column(rows, means, k, j) * values[j])


@inlined
def write_plan(
    rows: NormalRows, means: Pointer, k: float, cells: Pointer, least: float, plan: Pointer
) -> None:
    """Plan a move. A block none of whose `cells` is above `least` is dropped."""
    if rows.lane[8] != k:
        _tune(rows, k)
    reach, last = rows.lane[9], rows.cells - 1.0
    # These loops are short so that the processor can overlap their turns.
    for block in range(0, rows.cells, 8):
        keep_rolled()
        own, window = load(shifted(means, block), EIGHT), shifted(plan, block)
        own = if_below(own * own, 1e100, own, 1e100)
        low, high = -lane_max(own * -1.0), lane_max(own)
        first = (int(max(min(low, last) - reach, 0.0) + 5.0) & -8) - 4
        count = (int(min(max(high, 0.0) + reach, last) + 12.0) & -8) - 4 - first
        half = 0.5 * count
        farthest = max(first + half - low, high - first - half) + 1.0
        window[_FIRST], window[_COUNT] = first, count
        window[_HAS_POWERS] = k * max(farthest * (farthest + count), half * half) < _MOST_LOG
    for block in range(0, rows.cells, 8):
        keep_rolled()
        centre = plan[block + _FIRST] + 0.5 * plan[block + _COUNT] - 0.5
        distances = load(shifted(means, block), EIGHT) - centre
        store(_ratios(rows, plan, block), lanes_exp(distances * (2 * k)))
    for block in range(0, rows.cells, 8):
        keep_rolled()
        if lane_max(load(shifted(cells, block), EIGHT)) < least:
            plan[block + _COUNT] = 0.0
            continue
        (first, count, has_powers), shares = _window(plan, block), _shares(rows, plan, block)
        if has_powers:
            v = load(_ratios(rows, plan, block), EIGHT)
            sums = _polynomial(_bell_of(rows, first, count), count, v)
        else:
            _direct_sums(rows, shifted(means, block), k, first, count, rows.inside, shares)
            sums = load(shares, EIGHT)
        store(shares, load(shifted(rows.inside, block), EIGHT) / sums)


@jit
def _add_directly(
    rows: NormalRows, means: Pointer, k: float, first: int, count: int, out: Pointer
) -> None:
    for j in range(max(first, 0), min(first + count, rows.cells)):
        keep_rolled()
        out[j] += lane_sum(_column(rows, means, k, j) * load(rows.terms, EIGHT))


@inlined
def add_forwards(
    rows: NormalRows,
    means: Pointer,
    k: float,
    plan: Pointer,
    cells: Pointer,
    least: float,
    out: Pointer,
) -> None:
    """Add `cells` Γ to `out`, except for blocks that are below `least`."""
    if rows.lane[8] != k:
        _tune(rows, k)
    for block in range(0, rows.cells, 8):
        keep_rolled()
        (first, count, has_powers), own = _window(plan, block), load(shifted(cells, block), EIGHT)
        if count == 0 or (least > 0.0 and lane_max(own) < least):
            continue
        weights, terms = own * load(_shares(rows, plan, block), EIGHT), rows.terms
        if not has_powers:
            store(terms, weights)
            _add_directly(rows, shifted(means, block), k, first, count, out)
            continue
        v = load(_ratios(rows, plan, block), EIGHT)
        square = v * v
        cube, fourth = square * v, square * square
        eighth, bell = fourth * fourth, shifted(rows.bell, -(count >> 1))
        for n in range(0, count, 8):
            keep_rolled()
            store(shifted(terms, n), weights)
            weights = weights * eighth
        p = transposed(
            (filled(1.0, EIGHT), v, square, cube, fourth, fourth * v, cube * cube, fourth * cube)
        )
        for n in range(0, count, 8):
            keep_rolled()
            c = shifted(terms, n)
            low = p[0] * c[0] + p[1] * c[1] + p[2] * c[2] + p[3] * c[3]
            high = p[4] * c[4] + p[5] * c[5] + p[6] * c[6] + p[7] * c[7]
            add_to(shifted(out, first + n), (low + high) * load(shifted(bell, n), EIGHT))


@inlined
def _centred_moments(
    terms: Pointer, bell: Pointer, count: int, v: Vector, mean: Vector
) -> tuple[Vector, Vector]:
    """Return the sums of n x and n² x, for the n-th x = (term − `mean` bell) v^(n − 1)."""
    square = v * v
    cube, fourth = square * v, square * square
    total = once = twice = filled(0.0, EIGHT)
    # Sums of running sums give them, four columns at a time.
    for n in range(count - 4, -1, -4):
        keep_rolled()
        c, b = shifted(terms, n), shifted(bell, n)
        three = (mean * b[3] - c[3]) * cube
        two = (mean * b[2] - c[2]) * square + three
        one = (mean * b[1] - c[1]) * v + two
        zero = (mean * b[0] - c[0]) + one
        upper = two + three
        own_once = (zero + one) + upper
        own_twice = (own_once + one) + (upper * 2.0 + three)
        twice = (twice + once * 4.0 + total * 10.0) * fourth + own_twice
        once = (once + total * 4.0) * fourth + own_once
        total = total * fourth + zero
    return once * -1.0, once - twice * 2.0


@jit
def _direct_moments(
    rows: NormalRows, means: Pointer, k: float, first: int, count: int, ahead: Pointer
) -> None:
    """Replace the mean in `rows.terms` by the same two sums."""
    mean, once, twice = load(rows.terms, EIGHT), filled(0.0, EIGHT), filled(0.0, EIGHT)
    for j in range(max(first, 0), min(first + count, rows.cells)):
        keep_rolled()
        term = _column(rows, means, k, j) * (mean - ahead[j]) * (first - j - 1.0)
        once, twice = once + term, twice + term * (j + 1.0 - first)
    store(rows.terms, once)
    store(shifted(rows.terms, 8), twice)


@inlined
def write_backwards(
    rows: NormalRows,
    means: Pointer,
    k: float,
    plan: Pointer,
    ahead: Pointer,
    added: float,
    out: Pointer,
) -> None:
    """Write Γ `ahead` + `added` into `out`. The margins of `ahead` hold zeros."""
    if rows.lane[8] != k:
        _tune(rows, k)
    for block in range(0, rows.cells, 8):
        keep_rolled()
        (first, count, has_powers), place = _window(plan, block), shifted(out, block)
        if count == 0:
            store(place, filled(added, EIGHT))
            continue
        if has_powers:
            bell = shifted(rows.bell, -(count >> 1))
            _write_products(bell, shifted(ahead, first), count, rows.terms)
            sums = _polynomial(rows.terms, count, load(_ratios(rows, plan, block), EIGHT))
        else:
            _direct_sums(rows, shifted(means, block), k, first, count, ahead, place)
            sums = load(place, EIGHT)
        store(place, sums * load(_shares(rows, plan, block), EIGHT) + added)


@inlined
def write_gradient(
    rows: NormalRows,
    means: Pointer,
    k: float,
    plan: Pointer,
    cells: Pointer,
    ahead: Pointer,
    pulled: Pointer,
    added: float,
    least: float,
    by_means: Pointer,
) -> float:
    """Write the gradient of `cells` Γ `ahead` for the means, and return that for k.

    `write_backwards` has left `pulled`. A block is skipped if no row adds `least` to the product.
    """
    by_k = filled(0.0, EIGHT)
    for block in range(0, rows.cells, 8):
        keep_rolled()
        (first, count, has_powers), place = _window(plan, block), shifted(by_means, block)
        weights, mean = load(shifted(cells, block), EIGHT), load(shifted(pulled, block), EIGHT)
        mean, own = mean - added, shifted(means, block)
        parts = weights * mean
        if count == 0 or lane_max(parts * parts) < least * least:
            store(place, filled(0.0, EIGHT))
            continue
        if has_powers:
            bell, v = _bell_of(rows, first, count), load(_ratios(rows, plan, block), EIGHT)
            _write_products(bell, shifted(ahead, first), count, rows.terms)
            once, twice = _centred_moments(rows.terms, bell, count, v, mean)
        else:
            store(rows.terms, mean)
            _direct_moments(rows, own, k, first, count, ahead)
            once, twice = load(rows.terms, EIGHT), load(shifted(rows.terms, 8), EIGHT)
        weights = weights * load(_shares(rows, plan, block), EIGHT)
        store(place, once * weights * (2 * k))
        by_k = by_k + ((load(own, EIGHT) - (first - 1.0)) * once * 2.0 - twice) * weights
    return lane_sum(by_k)
