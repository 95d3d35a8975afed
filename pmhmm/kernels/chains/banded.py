"""The structure of a chain on a grid: a cell is a state, and `theta` is log Γ, row by row."""

import math
from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains import toeplitz, truncation
from pmhmm.kernels.chains.dense import Dense, weighted_sum
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.arrays import Floats, aligned
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, padded, store

_WIDE = len(EIGHT)
# Log space costs K² a step, which a trial grid for a sampler's wildest proposals does not deserve.
_MOST_TRIAL_CELLS = 512


class Lattice(NamedTuple):
    """Any number of cells."""

    states: int = 0
    is_trial: bool = False  # if so, the likelihood skips the table's gradient, and may give up


class Band(NamedTuple):
    """The Γ⁺ of `floors`. `theta` holds its band, its transpose's, and its `toeplitz` factors.

    A band is a strip of K by 8 values for each block of eight columns, and then each strip's first
    row in use and their number, and the order of the next product. The last block overlaps the one
    before if need be.
    """

    states: int
    floor: float
    differentiates: bool  # if not, its gradient is the slack alone


seam.inherit(Lattice, Dense, seam.dimensions, seam.mixes, seam.predict, seam.reverse)
seam.inherit(Lattice, Dense, seam.pull_back, seam.add_gradient, seam.weigh, seam.collect)


@seam.sized.register(Lattice)
def _sized(chain: Lattice, states: int) -> Lattice:
    return Lattice(states, chain.is_trial)


@seam.is_logarithmic.register(Lattice)
@seam.is_logarithmic.register(Band)
@seam.reads_by_step.register(Band)
@seam.has_rows.register(Lattice)
@truncation.has_floor.register(Lattice)
def _yes(chain: Structure) -> bool:
    return True


@seam.row_source.register(Lattice)
def _itself(chain: Lattice) -> Lattice:
    return chain


@truncation.attempts.register(Lattice)
def _attempts(chain: Lattice) -> int:
    return len(truncation.FLOORS) if chain.states >= _WIDE else 0


@truncation.deserves_log_space.register(Lattice)
def _deserves_log_space(chain: Lattice, rows: int) -> bool:
    return not chain.is_trial or chain.states**2 <= _MOST_TRIAL_CELLS**2 * max(1.0, 2000 / rows)


@seam.holds_probabilities.register(Band)
def _no(chain: Band) -> bool:
    return False


@seam.mixes.register(Band)
def _mixes(chain: Band, table: Floats) -> bool:
    return chain.floor >= seam.SAFE_PROBABILITY


@seam.edges.register(Lattice)
def _edges(chain: Lattice) -> seam.Edges:
    cells = np.arange(chain.states)
    pairs = np.arange(chain.states**2)
    no_factors = np.empty((len(pairs), 0), np.int64)
    return seam.Edges(pairs // chain.states, pairs % chain.states, no_factors, cells)


@seam.log_row.register(Lattice)
def _log_row(chain: Lattice, theta: Pointer, source: int, out: Pointer) -> None:
    for j in range(chain.states):
        out[j] = theta[source * chain.states + j]


@seam.add_row_gradient.register(Lattice)
def _add_row_gradient(
    chain: Lattice, theta: Pointer, source: int, logs: Pointer, flows: Pointer, out: Pointer
) -> None:
    for j in range(chain.states):
        out[source * chain.states + j] += flows[j]


@inlined
def _blocks(states: int) -> int:
    return padded(states) // _WIDE


@inlined
def _band_size(states: int) -> int:
    return padded(states) * (states + 1)


@inlined
def _strip(band: Pointer, states: int, block: int) -> tuple[int, int, int, int]:
    """Return a strip's first column, first row, number of rows, and that row's place."""
    extent = shifted(band, _WIDE * (_blocks(states) * states + block))
    first = int(extent[0])
    column = min(block * _WIDE, states - _WIDE)
    return column, first, int(extent[1]), _WIDE * (block * states + first)


@seam.dimensions.register(Band)
def _band_dimensions(chain: Band) -> tuple[int, int, int]:
    states = chain.states
    return states, states, 2 * _band_size(states) + toeplitz.size_of_factors(states)


@jit
def _pack(logs: Pointer, strides: tuple[int, int], states: int, floor: float, out: Pointer) -> None:
    (down, across), least = strides, math.log(floor)
    for block in range(_blocks(states)):
        columns = shifted(logs, min(block * _WIDE, states - _WIDE) * across)
        strip, first, end = shifted(out, block * _WIDE * states), states, 0
        for i in range(states):
            for lane in range(_WIDE):
                value = strip[i * _WIDE + lane] = columns[i * down + lane * across]
                if not value < least:
                    first, end = min(first, i), i + 1
        for place in range(first * _WIDE, end * _WIDE):
            strip[place] = 0.0 if strip[place] < least else fast_exp(strip[place])
        extent = shifted(out, _WIDE * (_blocks(states) * states + block))
        extent[0], extent[1], extent[2] = first, max(end - first, 0), 0.0


@truncation.floored.register(Lattice)
def _as_band(
    chain: Lattice, table: Floats, attempt: int, differentiates: bool
) -> tuple[Band, Floats]:
    floor = truncation.FLOORS[attempt]
    return as_band(chain.states, table, floor, differentiates and not chain.is_trial)


@jit
def as_band(states: int, table: Floats, floor: float, differentiates: bool) -> tuple[Band, Floats]:
    """Return the structure and table of Γ⁺, from a `Lattice`'s table."""
    band, size = Band(states, floor, differentiates), _band_size(states)
    bands = aligned(len(table), seam.dimensions(band)[2])
    for row in range(len(table)):
        logs, out = address(table[row]), address(bands[row])
        _pack(logs, (states, 1), states, floor, out)
        _pack(logs, (1, states), states, floor, shifted(out, size))
        rows_in_use = 0
        for block in range(_blocks(states)):
            rows_in_use += _strip(out, states, block)[2]
        # A step of the bell's reach costs about as much as a row of a strip.
        worthwhile = rows_in_use // _blocks(states)
        toeplitz.factorise(logs, states, math.log(floor), worthwhile, shifted(out, 2 * size))
    return band, bands


@truncation.unfloored_gradient.register(Band)
def _as_logs(chain: Band, table: Floats, gradient: Floats) -> Floats:
    states = chain.states
    result = np.zeros((len(table), states * states))
    for row in range(len(table) if chain.differentiates else 0):
        for block in range(_blocks(states)):
            column, first, count, at = _strip(address(table[row]), states, block)
            for i in range(count):
                for lane in range(_WIDE):
                    place = at + i * _WIDE + lane
                    by_log = gradient[row, place] * table[row, place]
                    result[row, (first + i) * states + column + lane] = by_log
    return result


@inlined
def sum_of(values: Pointer, count: int) -> float:
    """Add up adjacent values, without a call."""
    total = filled(0.0, EIGHT)
    for first in range(0, count - _WIDE + 1, _WIDE):
        total = total + load(shifted(values, first), EIGHT)
    result = lane_sum(total)
    for place in range(count - count % _WIDE, count):
        result += values[place]
    return result


@inlined
def _products(left: Pointer, right: Pointer, count: int, out: Pointer) -> float:
    total = filled(0.0, EIGHT)
    for first in range(0, count - _WIDE + 1, _WIDE):
        product = load(shifted(left, first), EIGHT) * load(shifted(right, first), EIGHT)
        store(shifted(out, first), product)
        total = total + product
    result = lane_sum(total)
    for place in range(count - count % _WIDE, count):
        out[place] = left[place] * right[place]
        result += out[place]
    return result


@seam.weigh.register(Band)
def _weigh(chain: Band, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    return _products(cells, density, chain.states, out)


@seam.collect.register(Band)
def _collect(chain: Band, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    _products(left, right, chain.states, out)


@inlined
def slack_of(chain: Any, filtered: Pointer, ahead: Pointer, n: int) -> float:
    """Return the weighted probability of using the floor, over `n` steps."""
    states, total = chain.states, 0.0
    for t in range(n):
        after = sum_of(shifted(ahead, t * states), states)
        total += sum_of(shifted(filtered, t * states), states) * abs(after)
    return chain.floor * total


@inlined
def band_product(
    chain: Band, theta: Pointer, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    """Write `cells` Γ, or if `backwards` Γ `cells`, into `out`, with `added` in each cell."""
    states, size = chain.states, _band_size(chain.states)
    factors = shifted(theta, 2 * size)
    if toeplitz.has_factors(factors):
        toeplitz.convolve(factors, states, backwards, cells, added, out)
        return
    band = shifted(theta, size * backwards)
    # Each product starts with the strips that the last one left in the cache.
    extent, last = shifted(band, _WIDE * _blocks(states) * states), _blocks(states) - 1
    is_reversed = extent[2] = 1.0 - extent[2]
    for block in range(last + 1):
        column, first, count, at = _strip(band, states, last - block if is_reversed else block)
        total = weighted_sum(shifted(cells, first), 1, shifted(band, at), _WIDE, count)
        store(shifted(out, column), total + added)


@seam.predict.register(Band)
def _predict(chain: Band, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    band_product(chain, theta, False, filtered, chain.floor * sum_of(filtered, chain.states), out)


@seam.pull_back.register(Band)
def _pull_back(chain: Band, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    band_product(chain, theta, True, ahead, chain.floor * sum_of(ahead, chain.states), out)


@seam.add_gradient.register(Band)
def _add_gradient(
    chain: Band, band: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    out[seam.dimensions(chain)[2] - 1] += slack_of(chain, filtered, ahead, n)
    add_flows(chain, band, filtered, ahead, chain.states, n, out)


@inlined
def add_flows(
    chain: Band, band: Pointer, filtered: Pointer, ahead: Pointer, stride: int, n: int, out: Pointer
) -> None:
    """Add the gradient for the band's entries to `out`, for `n` steps that lie `stride` apart."""
    states = chain.states
    for block in range(_blocks(states) if chain.differentiates else 0):
        column, first, count, at = _strip(band, states, block)
        after = shifted(ahead, column)
        # Four rows share each load of `ahead`.
        for i in range(0, count - 3, 4):
            before, place = shifted(filtered, first + i), shifted(out, at + i * _WIDE)
            a, b = load(place, EIGHT), load(shifted(place, _WIDE), EIGHT)
            c, d = load(shifted(place, 2 * _WIDE), EIGHT), load(shifted(place, 3 * _WIDE), EIGHT)
            for t in range(0, n * stride, stride):
                later = load(shifted(after, t), EIGHT)
                a, b = a + later * before[t], b + later * before[t + 1]
                c, d = c + later * before[t + 2], d + later * before[t + 3]
            store(place, a)
            store(shifted(place, _WIDE), b)
            store(shifted(place, 2 * _WIDE), c)
            store(shifted(place, 3 * _WIDE), d)
        for i in range(count - count % 4, count):
            place = shifted(out, at + i * _WIDE)
            total = weighted_sum(shifted(filtered, first + i), stride, after, stride, n)
            store(place, load(place, EIGHT) + total)
