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
    dot_of_four,
    filled,
    if_below,
    lane_max,
    lane_sum,
    larger,
    load,
    nearest,
    padded,
    rounded_down,
    smaller,
    store,
)

MARGIN = 8
# With larger logarithms of powers, a product could lose what the floor does not cover.
_MOST_LOG = 500.0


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
def size_of_plan(cells: int) -> int:
    """Return the size of one move's *plan*: each v, 1 over each row's sum, and the windows."""
    return 2 * padded(cells) + 2 * padded(padded(cells) >> 3)


@inlined
def _shares(rows: NormalRows, plan: Pointer, block: int) -> Pointer:
    return shifted(plan, padded(rows.cells) + block)


@inlined
def _window_at(rows: NormalRows, plan: Pointer, block: int) -> Pointer:
    """Point at a window's first column. Its length is eight places on."""
    return shifted(plan, 2 * padded(rows.cells) + (block >> 3) + (block >> 6 << 3))


@inlined
def _window(rows: NormalRows, plan: Pointer, block: int) -> tuple[int, int]:
    """Return the first column, and a length: 0 if dropped, and negated if powers do not serve."""
    window = _window_at(rows, plan, block)
    return int(window[0]), int(window[8])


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
    peaks = nearest(larger(smaller(own, rows.cells - 1.0), 0.0))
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
def _extremes(values: Pointer, last: int) -> tuple[Vector, Vector]:
    """Return the least and the largest in each of eight blocks. The one at `last` is repeated."""
    a, b, c, d, e, f, g, h = transposed(
        (
            load(values, EIGHT),
            load(shifted(values, min(8, last)), EIGHT),
            load(shifted(values, min(16, last)), EIGHT),
            load(shifted(values, min(24, last)), EIGHT),
            load(shifted(values, min(32, last)), EIGHT),
            load(shifted(values, min(40, last)), EIGHT),
            load(shifted(values, min(48, last)), EIGHT),
            load(shifted(values, min(56, last)), EIGHT),
        )
    )
    low = smaller(smaller(smaller(a, b), smaller(c, d)), smaller(smaller(e, f), smaller(g, h)))
    return low, larger(larger(larger(a, b), larger(c, d)), larger(larger(e, f), larger(g, h)))


@inlined
def write_plan(
    rows: NormalRows, means: Pointer, k: float, cells: Pointer, least: float, plan: Pointer
) -> None:
    """Plan a move. A block whose `cells` are all below `least` is dropped."""
    if rows.lane[8] != k:
        _tune(rows, k)
    reach, last, centres = rows.lane[9], rows.cells - 1.0, rows.terms
    for group in range(0, rows.cells, 64):
        keep_rolled()
        last_block = padded(rows.cells) - 8 - group
        low, high = _extremes(shifted(means, group), last_block)
        lowest = larger(smaller(low, last) - reach, 0.0)
        highest = smaller(larger(larger(high, low), 0.0) + reach, last)
        first = rounded_down(lowest * 0.125 + 0.625) * 8.0 - 4.0
        count = larger(rounded_down(highest * 0.125 + 1.5) * 8.0 - 4.0 - first, 8.0)
        centre = first + count * 0.5 - 0.5
        farthest = larger(centre - low, high - centre)
        largest = larger(farthest * (farthest + count), count * count * 0.25) * k
        count = if_below(largest, _MOST_LOG, count, count * -1.0)
        window, most = (
            _window_at(rows, plan, group),
            _extremes(shifted(cells, group), last_block)[1],
        )
        store(window, first)
        store(shifted(window, 8), if_below(most, least, 0.0, count))
        store(shifted(centres, group >> 3), centre)
    # These are two loops because the processor overlaps the turns of a short one better.
    for block in range(0, rows.cells, 8):
        keep_rolled()
        distances = load(shifted(means, block), EIGHT) - centres[block >> 3]
        store(shifted(plan, block), lanes_exp(distances * (2 * k)))
    for block in range(0, rows.cells, 8):
        keep_rolled()
        (first, count), shares = _window(rows, plan, block), _shares(rows, plan, block)
        if count > 0:
            v = load(shifted(plan, block), EIGHT)
            sums = _polynomial(_bell_of(rows, first, count), count, v)
        elif count < 0:
            _direct_sums(rows, shifted(means, block), k, first, -count, rows.inside, shares)
            sums = load(shares, EIGHT)
        else:
            continue
        store(shares, load(shifted(rows.inside, block), EIGHT) / sums)


@jit
def _add_directly(
    rows: NormalRows, means: Pointer, k: float, first: int, count: int, out: Pointer
) -> None:
    for j in range(max(first, 0), min(first + count, rows.cells)):
        keep_rolled()
        out[j] += lane_sum(_column(rows, means, k, j) * load(rows.terms, EIGHT))


@inlined
def fill_columns(out: Pointer, value: float, cells: int) -> None:
    """Write one value wherever `add_forwards` may add."""
    for first in range(-4, padded(cells), 8):
        keep_rolled()
        store(shifted(out, first), filled(value, EIGHT))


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
        (first, count), own = _window(rows, plan, block), load(shifted(cells, block), EIGHT)
        if count == 0 or (least > 0.0 and lane_max(own) < least):
            continue
        weights, terms = own * load(_shares(rows, plan, block), EIGHT), rows.terms
        if count < 0:
            store(terms, weights)
            _add_directly(rows, shifted(means, block), k, first, -count, out)
            continue
        v = load(shifted(plan, block), EIGHT)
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
            low = dot_of_four(p[0], p[1], p[2], p[3], c)
            high = dot_of_four(p[4], p[5], p[6], p[7], shifted(c, 4))
            add_to(shifted(out, first + n), (low + high) * load(shifted(bell, n), EIGHT))


@inlined
def _centred_moments(
    terms: Pointer, bell: Pointer, count: int, v: Vector, mean: Vector
) -> tuple[Vector, Vector]:
    """Return the sums of n x and n² x, for x = (`mean` bell[n] − terms[n]) v^n."""
    square = v * v
    cube, fourth = square * v, square * square
    plain = once = twice = linear = linear_once = curved = filled(0.0, EIGHT)
    # With n = 4 q + r, Horner's rule in v⁴ and its derivatives give the sums over q.
    for n in range(count - 4, -1, -4):
        keep_rolled()
        c, b = shifted(terms, n), shifted(bell, n)
        from_three = (mean * b[3] - c[3]) * cube
        from_two = (mean * b[2] - c[2]) * square + from_three
        from_one = (mean * b[1] - c[1]) * v + from_two
        upper = from_two + from_three
        twice, once = twice * fourth + once, once * fourth + plain
        plain = plain * fourth + (mean * b[0] - c[0] + from_one)
        linear_once, linear = linear_once * fourth + linear, linear * fourth + (from_one + upper)
        curved = curved * fourth + (upper + from_three)
    across = (twice * fourth * 32.0 + once * 16.0 + linear_once * 8.0) * fourth
    return once * fourth * 4.0 + linear, across + linear + curved * 2.0


@jit
def _direct_moments(
    rows: NormalRows, means: Pointer, k: float, first: int, count: int, ahead: Pointer
) -> None:
    """Replace the mean in `rows.terms` by the same two sums."""
    mean, once, twice = load(rows.terms, EIGHT), filled(0.0, EIGHT), filled(0.0, EIGHT)
    for j in range(max(first, 0), min(first + count, rows.cells)):
        keep_rolled()
        term = _column(rows, means, k, j) * (mean - ahead[j]) * float(j - first)
        once, twice = once + term, twice + term * float(j - first)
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
        (first, count), place = _window(rows, plan, block), shifted(out, block)
        if count == 0:
            store(place, filled(added, EIGHT))
            continue
        if count > 0:
            bell = shifted(rows.bell, -(count >> 1))
            _write_products(bell, shifted(ahead, first), count, rows.terms)
            sums = _polynomial(rows.terms, count, load(shifted(plan, block), EIGHT))
        else:
            _direct_sums(rows, shifted(means, block), k, first, -count, ahead, place)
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
        (first, count), place = _window(rows, plan, block), shifted(by_means, block)
        weights, mean = load(shifted(cells, block), EIGHT), load(shifted(pulled, block), EIGHT)
        mean, own = mean - added, shifted(means, block)
        parts = weights * mean
        if count == 0 or lane_max(parts * parts) < least * least:
            store(place, filled(0.0, EIGHT))
            continue
        if count > 0:
            bell, v = _bell_of(rows, first, count), load(shifted(plan, block), EIGHT)
            _write_products(bell, shifted(ahead, first), count, rows.terms)
            once, twice = _centred_moments(rows.terms, bell, count, v, mean)
        else:
            store(rows.terms, mean)
            _direct_moments(rows, own, k, first, -count, ahead)
            once, twice = load(rows.terms, EIGHT), load(shifted(rows.terms, 8), EIGHT)
        weights = weights * load(_shares(rows, plan, block), EIGHT)
        store(place, once * weights * (-2 * k))
        by_k = by_k + (twice - (load(own, EIGHT) - float(first)) * once * 2.0) * weights
    return lane_sum(by_k)
