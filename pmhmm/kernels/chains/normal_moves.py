"""The structure of a chain on a grid whose moves are normal and differ from step to step.

Γ[i, j] is proportional to exp(−k (j − m_i)²). `theta` holds the m_i, then k, then one unused place.
The rows are made as they are needed, so a step costs K numbers of memory and not K².
"""

import math
from typing import Any, NamedTuple

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains import truncation
from pmhmm.kernels.chains.banded import Band, Lattice, slack_of, sum_of
from pmhmm.kernels.chains.dense import Dense
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, shifted, stack_room
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, padded, store

#: A row is made on the stack, which has room for this many cells.
MOST_CELLS = 4096
_row_room, _shared_room = stack_room(MOST_CELLS), stack_room(32 + 5 * MOST_CELLS)


class Gaussian(NamedTuple):
    """With a floor it is the Γ⁺ of `floors`."""

    states: int = 0
    is_trial: bool = False  # as for a `Lattice`
    floor: float = 0.0
    differentiates: bool = True


seam.inherit(Gaussian, Dense, seam.weigh, seam.collect)
seam.inherit(Gaussian, Lattice, seam.is_logarithmic, seam.has_rows, seam.row_source, seam.edges)
seam.inherit(
    Gaussian, Lattice, truncation.has_floor, truncation.attempts, truncation.deserves_log_space
)
seam.inherit(Gaussian, Band, seam.holds_probabilities, seam.mixes)


@seam.sized.register(Gaussian)
def _sized(chain: Gaussian, states: int) -> Gaussian:
    if states > MOST_CELLS:
        raise ValueError("pmhmm: a grid whose moves vary in time has too many cells.")
    return Gaussian(states, chain.is_trial, chain.floor, chain.differentiates)


@seam.dimensions.register(Gaussian)
def _dimensions(chain: Gaussian) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states + 2


@truncation.floored.register(Gaussian)
def _floored(
    chain: Gaussian, table: Floats, attempt: int, differentiates: bool
) -> tuple[Gaussian, Floats]:
    differentiates = differentiates and not chain.is_trial
    return Gaussian(chain.states, chain.is_trial, truncation.FLOORS[attempt], differentiates), table


@truncation.unfloored_gradient.register(Gaussian)
def _without_slack(chain: Gaussian, table: Floats, gradient: Floats) -> Floats:
    for row in range(len(gradient)):
        gradient[row, -1] = 0.0
    return gradient


@inlined
def _peak(chain: Gaussian, theta: Pointer, source: int) -> tuple[int, float]:
    """Return the cell nearest to a row's mean, and the mean less that."""
    mean = theta[source]
    cell = int(min(mean + 0.5, chain.states - 1.0)) if mean > 0.0 else 0
    return cell, mean - cell


class _Rows(NamedTuple):
    """What the rows of one move share.

    With d = j − peak and δ = mean − peak, an entry is exp(−k d²) u^d over the row's sum, where
    u = exp(2 k δ). The first factor is the same for all rows, and the second needs only products.
    """

    width: int  # of each row's window, in whole blocks of eight
    reach: int  # from the peak to where entries fall below the floor
    bell: Pointer  # exp(−k d²), for d from −`width` on
    ratio: Pointer  # each row's u
    start: Pointer  # and u^d at the start of its window
    inside: Pointer  # 1 for each cell, and 0 beyond the last
    lane: Pointer  # 0 to 7, and then the lowest three bits of those


@inlined
def _window(chain: Gaussian, peak: int, reach: int, width: int) -> int:
    """Return the first cell of a row's window."""
    return min(max(peak - reach, 0) & -8, padded(chain.states) - width)


@inlined
def _shared(chain: Gaussian, theta: Pointer, room: Pointer) -> _Rows:
    k, length = theta[chain.states], padded(chain.states)
    distance = math.sqrt(-math.log(max(chain.floor, 1e-300)) / k) + 0.5
    reach = int(distance) if distance < length else length
    width = min(padded(2 * reach + 8), length)
    lane, inside, ratio = room, shifted(room, 32), shifted(room, 32 + length)
    start, bell = shifted(ratio, length), shifted(ratio, 2 * length)
    for j in range(8):
        lane[j], lane[8 + j], lane[16 + j], lane[24 + j] = j, j & 1, j >> 1 & 1, j >> 2
    for j in range(length):
        inside[j], ratio[j], start[j] = j < chain.states, 0.0, 0.0
    for i in range(chain.states):
        peak, offset = _peak(chain, theta, i)
        ratio[i] = 2 * k * offset
        start[i] = ratio[i] * (_window(chain, peak, reach, width) - peak)
    for d in range(2 * width):
        bell[d] = -k * (d - width) ** 2
    for place in range(2 * (length + width)):
        ratio[place] = fast_exp(ratio[place])
    return _Rows(width, reach, bell, ratio, start, inside, lane)


@inlined
def _row(chain: Gaussian, theta: Pointer, rows: _Rows, i: int, out: Pointer) -> tuple[int, float]:
    """Write a row's window, over its largest entry. Return the window's start, and 1 / its sum."""
    (peak, offset), k = _peak(chain, theta, i), theta[chain.states]
    first = _window(chain, peak, rows.reach, rows.width)
    if not abs(2 * k * offset) * rows.width < 600:  # u^d could overflow
        for j in range(rows.width):
            d = first + j - peak
            out[j] = fast_exp(-k * d * (d - 2 * offset)) if first + j < chain.states else 0.0
        return first, 1.0 / sum_of(out, rows.width)
    u, powers, total = rows.ratio[i], filled(rows.start[i], EIGHT), filled(0.0, EIGHT)
    for place in (8, 16, 24):
        bit = load(shifted(rows.lane, place), EIGHT)
        powers, u = powers * (bit * u + (bit * -1.0 + 1.0)), u * u
    for j in range(0, rows.width, 8):
        bell = load(shifted(rows.bell, rows.width + first + j - peak), EIGHT)
        entries = powers * bell * load(shifted(rows.inside, first + j), EIGHT)
        store(shifted(out, j), entries)
        powers, total = powers * u, total + entries
    return first, 1.0 / lane_sum(total)


@inlined
def _copied(chain: Gaussian, values: Pointer, out: Pointer) -> Pointer:
    """Copy to where whole blocks can be read."""
    store(shifted(out, padded(chain.states) - 8), filled(0.0, EIGHT))
    for j in range(chain.states):
        out[j] = values[j]
    return out


@inlined
def _dot(left: Pointer, right: Pointer, width: int) -> float:
    total = filled(0.0, EIGHT)
    for j in range(0, width, 8):
        total = total + load(shifted(left, j), EIGHT) * load(shifted(right, j), EIGHT)
    return lane_sum(total)


@seam.predict.register(Gaussian)
def _predict(chain: Gaussian, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    rows, row, sums = _shared(chain, theta, _shared_room()), _row_room(), _row_room()
    added = chain.floor * sum_of(filtered, chain.states)
    for j in range(padded(chain.states)):
        sums[j] = added
    for i in range(chain.states):
        first, share = _row(chain, theta, rows, i, row)
        for j in range(0, rows.width, 8):
            place = shifted(sums, first + j)
            store(place, load(place, EIGHT) + load(shifted(row, j), EIGHT) * (share * filtered[i]))
    for j in range(chain.states):
        out[j] = sums[j]


@seam.pull_back.register(Gaussian)
def _pull_back(chain: Gaussian, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    rows, row = _shared(chain, theta, _shared_room()), _row_room()
    added, after = chain.floor * sum_of(ahead, chain.states), _copied(chain, ahead, _row_room())
    for i in range(chain.states):
        first, share = _row(chain, theta, rows, i, row)
        out[i] = added + share * _dot(row, shifted(after, first), rows.width)


@inlined
def _add_moments(
    chain: Gaussian, theta: Pointer, source: int, shift: float, spread: float, out: Pointer
) -> None:
    """Add a row's gradient, from the sums of d and d² under its flows less those it expects."""
    out[source] += 2 * theta[chain.states] * shift
    out[chain.states] += 2 * _peak(chain, theta, source)[1] * shift - spread


@seam.add_gradient.register(Gaussian)
def _add_gradient(
    chain: Gaussian, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    states = chain.states
    out[states + 1] += slack_of(chain, filtered, ahead, n)
    if not chain.differentiates:
        return
    rows, row, room = _shared(chain, theta, _shared_room()), _row_room(), _row_room()
    for t in range(n):
        after = _copied(chain, shifted(ahead, t * states), room)
        for i in range(states):
            first, share = _row(chain, theta, rows, i, row)
            mean = share * _dot(row, shifted(after, first), rows.width)
            d = load(rows.lane, EIGHT) + float(first - _peak(chain, theta, i)[0])
            shift = spread = filled(0.0, EIGHT)
            for j in range(0, rows.width, 8):
                centred = load(shifted(after, first + j), EIGHT) + -mean
                excess = load(shifted(row, j), EIGHT) * centred * d
                shift, spread, d = shift + excess, spread + excess * d, d + 8.0
            weight = share * filtered[t * states + i]
            _add_moments(chain, theta, i, weight * lane_sum(shift), weight * lane_sum(spread), out)


@seam.log_row.register(Gaussian)
def _log_row(chain: Gaussian, theta: Pointer, source: int, out: Pointer) -> None:
    (peak, offset), k = _peak(chain, theta, source), theta[chain.states]
    total = 0.0
    for j in range(chain.states):
        out[j] = -k * (j - peak) * (j - peak - 2 * offset)
        total += fast_exp(out[j])
    log_total = math.log(total)
    for j in range(chain.states):
        out[j] -= log_total


@seam.add_row_gradient.register(Gaussian)
def _add_row_gradient(
    chain: Gaussian, theta: Pointer, source: int, logs: Pointer, flows: Pointer, out: Pointer
) -> None:
    peak, total = _peak(chain, theta, source)[0], sum_of(flows, chain.states)
    shift = spread = 0.0
    for j in range(chain.states):
        excess = (flows[j] - total * fast_exp(logs[j])) * (j - peak)
        shift, spread = shift + excess, spread + excess * (j - peak)
    _add_moments(chain, theta, source, shift, spread, out)


def log_moves(theta: Any) -> Any:
    """Return log Γ, (..., K²), for rows of `theta` in NumPy or JAX."""
    xp = theta.__array_namespace__()
    means, k = theta[..., :-2, None], theta[..., -2, None, None]
    logs = -k * (xp.arange(means.shape[-2]) - means) ** 2
    logs -= logs.max(axis=-1, keepdims=True)
    logs -= xp.log(xp.exp(logs).sum(axis=-1, keepdims=True))
    return logs.reshape(*theta.shape[:-1], -1)
