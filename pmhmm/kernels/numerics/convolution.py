"""The log probability that independent counts add up to a total, and its gradient.

tables  (U, N)       logarithms that many cases share, such as −log k!
cases   (R, 5 C + 1) a, b, n, s and r for each of C counts, and then their total

A count is k, from 0 to n, with log weight tables[a, k] + tables[b, n − k] + s k + r (n − k). If b
is −1 there is no second table.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined, jit, reordered
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted

_NEGLIGIBLE = -50.0  # the log of a term's share of the largest
# With this share of all the weight that was kept, a sum has lost under 1e-11 of itself.
_LEAST_SHARE = 1e-10
_ALL_BUT_SIGN = 2**63 - 1
_STEEPEST, _IMPOSSIBLE = -1e250, -1e200  # a slope of −inf is the first, so that 0 times it is 0


class Room(NamedTuple):
    """Arrays for one case. Those of shape (C, N) are indexed by the count's own value."""

    logs: Floats  # each count's log weights
    own: Floats  # the same, tilted and perhaps exponentiated; then each count's posterior
    before: Floats  # the weights of the sum of counts 0 to c
    after: Floats  # (3, N) those of the other counts, by what the earlier ones add up to
    spans: Integers  # (C, 2) the first and last value of `own` in use
    sums: Integers  # (C, 2) the same for `before`


@reordered
def _largest(logs: Pointer, count: int) -> float:
    # Integers that are ordered as the floats are, because LLVM vectorises only their maximum.
    best = -_ALL_BUT_SIGN
    for k in range(count):
        bits = int(np.float64(logs[k]).view(np.int64))
        best = max(best, bits ^ ((bits >> 63) & _ALL_BUT_SIGN))
    return np.int64(best ^ ((best >> 63) & _ALL_BUT_SIGN)).view(np.float64)


@reordered
def _exponentiate(logs: Pointer, first: int, last: int) -> tuple[float, float, int, int]:
    """Replace the logs that matter by shares of the largest. Return it, their sum and span."""
    largest = _largest(shifted(logs, first), last - first + 1)
    low, high, least = last, first, largest + _NEGLIGIBLE
    for k in range(first, last + 1):
        low = min(low, k if logs[k] >= least else last)
        high = max(high, k if logs[k] >= least else first)
    total = 0.0
    for k in range(low, high + 1):
        logs[k] = fast_exp(logs[k] - largest)
        total += logs[k]
    return largest, total, low, high


@reordered
def _dot(left: Pointer, right: Pointer, count: int, in_logs: bool, spare: Pointer) -> float:
    total = 0.0
    if not in_logs:
        for k in range(count):
            total += left[k] * right[k]
        return total
    if count <= 0:
        return -np.inf
    for k in range(count):
        spare[k] = left[k] + right[k]
    largest, total, _, _ = _exponentiate(spare, 0, count - 1)
    return largest + math.log(total) if largest > -np.inf else largest


@jit
def _of_two(
    logs: Pointer, own: Pointer, size: int, total: int, first: int, last: int
) -> tuple[float, int, int]:
    """Return the log weight, and the span of the first count's posterior. Both go into `own`."""
    for k in range(first, last + 1):
        own[k] = logs[k] + logs[size + total - k]
    largest, weight, first, last = _exponentiate(own, first, last)
    share = 1 / weight
    for k in range(first, last + 1):
        own[size + total - k] = own[k] = own[k] * share
    return largest + math.log(weight) if largest > -np.inf else largest, first, last


@jit
def _convolve(room: Room, total: int, in_logs: bool) -> float:
    """Fill `before`, and return the weight of the total."""
    counts, turned, spare = len(room.own), address(room.after[0]), address(room.after[2])
    room.sums[0, 0], room.sums[0, 1] = room.spans[0, 0], room.spans[0, 1]
    for k in range(room.spans[0, 0], room.spans[0, 1] + 1):
        room.before[0, k] = room.own[0, k]
    for c in range(1, counts):
        low, high, earlier = room.spans[c, 0], room.spans[c, 1], address(room.before[c - 1])
        least, most = room.sums[c - 1, 0], room.sums[c - 1, 1]
        for k in range(low, high + 1):
            turned[high - k] = room.own[c, k]
        needed = total
        for later in range(c + 1, counts):
            needed -= room.spans[later, 1]
        first = total if c == counts - 1 else max(least + low, needed)
        last = total if c == counts - 1 else min(most + high, total)
        room.sums[c, 0], room.sums[c, 1] = first, last
        for s in range(first, last + 1):
            start, end = max(least, s - high), min(most, s - low)
            left, right = shifted(earlier, start), shifted(turned, start - s + high)
            room.before[c, s] = _dot(left, right, end - start + 1, in_logs, spare)
    return room.before[counts - 1, total]


@jit
def _posteriors(room: Room, total: int, weight: float, in_logs: bool) -> None:
    """Turn `own` into each count's distribution given the total."""
    rest, further, spare = address(room.after[0]), address(room.after[1]), address(room.after[2])
    rest[total] = -weight if in_logs else 1 / weight
    for c in range(len(room.own) - 1, -1, -1):
        low, high, own = room.spans[c, 0], room.spans[c, 1], address(room.own[c])
        first, last = room.sums[c, 0], room.sums[c, 1]
        least, most = (room.sums[c - 1, 0], room.sums[c - 1, 1]) if c else (0, -1)
        for s in range(least, most + 1):
            start, count = max(low, first - s), min(high, last - s) - max(low, first - s) + 1
            further[s] = _dot(shifted(own, start), shifted(rest, s + start), count, in_logs, spare)
        for k in range(low, high + 1):
            others = rest[k]
            if c:
                start, end = max(least, first - k), min(most, last - k)
                left, right = shifted(address(room.before[c - 1]), start), shifted(rest, start + k)
                others = _dot(left, right, end - start + 1, in_logs, spare)
            own[k] = fast_exp(own[k] + others) if in_logs else own[k] * others
        rest, further = further, rest


@inlined
def _tilt(room: Room, c: int, top: int, tilt: float) -> Pointer:
    logs, own = address(room.logs[c]), address(room.own[c])
    for k in range(top + 1):
        own[k] = logs[k] + tilt * k
    return own


@jit
def _saddle(room: Room, tops: Integers, total: int) -> float:
    """Return the tilt under which the counts' modes add up to the total."""
    low, high = -8.0, 8.0
    for _ in range(16):
        middle, modes = (low + high) / 2, 0
        for c in range(len(tops)):
            own, mode = _tilt(room, c, tops[c], math.sinh(middle)), 0
            largest = _largest(own, tops[c] + 1)
            for k in range(tops[c] + 1):
                mode = max(mode, k if own[k] == largest else 0)
            modes += mode
        low, high = (middle, high) if modes < total else (low, middle)
    return math.sinh(high)


@jit
def _of_many(room: Room, tops: Integers, total: int, differentiate: bool) -> float:
    """Convolve the weights that matter: as they are, tilted to the total, or else all in logs."""
    for attempt in range(3):
        in_logs = attempt == 2
        tilt = _saddle(room, tops, total) if attempt == 1 else 0.0
        divided, kept = -tilt * total, 1.0
        for c in range(len(tops)):
            own, low, high = _tilt(room, c, tops[c], tilt), 0, tops[c]
            if not in_logs:
                largest, weight, low, high = _exponentiate(own, 0, tops[c])
                divided, kept = divided + largest, kept * weight
            room.spans[c, 0], room.spans[c, 1] = low, high
        if not divided > _IMPOSSIBLE:
            return divided
        weight = _convolve(room, total, in_logs)
        if in_logs or weight > _LEAST_SHARE * kept:
            if differentiate:
                _posteriors(room, total, weight, in_logs)
            return weight if in_logs else divided + math.log(weight)
    return np.nan


@reordered
def _add_gradient(shares: Pointer, low: int, high: int, weight: float, rising: Pointer) -> float:
    """Add the weighted shares to a row of the tables' gradient, and return their mean."""
    mean = 0.0
    for k in range(low, high + 1):
        rising[k] += weight * shares[k]
        mean += shares[k] * k
    return mean


@jit
def _check(tables: Floats, cases: Floats, counts: int) -> None:
    fits = counts > 1 and cases.shape[1] == 5 * counts + 1
    for r in range(len(cases) if fits else 0):
        fits &= cases[r, 5 * counts] < tables.shape[1]
        for c in range(0, 5 * counts, 5):
            fits &= 0 <= cases[r, c] < len(tables) and cases[r, c + 1] < len(tables)
            fits &= cases[r, c + 1] < 0 or cases[r, c + 2] < tables.shape[1]
    if not fits:
        raise ValueError("pmhmm: the tables do not cover the counts.")


def log_convolution(
    tables: Floats, cases: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each total's log weight, (R,), and their sum's gradient under `weights`, (R,).

    The gradients are for `tables` and for the s and r in `cases`. Empty `weights` skip them.
    """
    counts, differentiate, size = cases.shape[1] // 5, len(weights) > 0, tables.shape[1]
    if differentiate and len(weights) != len(cases):
        raise ValueError("pmhmm: the gradient needs one weight per case.")
    _check(tables, cases, counts)
    logs, own, before = np.empty((counts, size)), np.empty((counts, size)), np.empty((counts, size))
    spans, sums = np.empty((counts, 2), np.int64), np.empty((counts, 2), np.int64)
    room, tops = (
        Room(logs, own, before, np.empty((3, size)), spans, sums),
        np.empty(counts, np.int64),
    )
    results = np.full(len(cases), -np.inf)
    by_table = np.zeros(tables.shape if differentiate else (0, 0))
    by_case = np.zeros(cases.shape if differentiate else (0, 0))
    for r in range(len(cases)):
        total, reach, least = int(cases[r, 5 * counts]), 0, 0
        for c in range(counts):
            tops[c] = min(int(cases[r, 5 * c + 2]), total)
            reach, least = reach + tops[c], min(least, tops[c])
        if least < 0 or reach < total:
            continue
        for c in range(counts):
            case, out = (
                shifted(address(cases), r * cases.shape[1] + 5 * c),
                shifted(address(logs), c * size),
            )
            n, rising = int(case[2]), shifted(address(tables), int(case[0]) * size)
            up, down = max(case[3], _STEEPEST), max(case[4], _STEEPEST)
            for k in range(tops[c] + 1):
                out[k] = rising[k] + (up * k + down * (n - k))
            falling = shifted(address(tables), int(case[1]) * size)
            for k in range(tops[c] + 1 if case[1] >= 0 else 0):
                out[k] += falling[n - k]
        if counts == 2:
            ends = (total - tops[1], tops[0])
            result, low, high = _of_two(address(logs), address(own), size, total, *ends)
            spans[0, 0], spans[0, 1], spans[1, 0], spans[1, 1] = (
                low,
                high,
                total - high,
                total - low,
            )
        else:
            result = _of_many(room, tops, total, differentiate)
        results[r] = -np.inf if result < _IMPOSSIBLE else result
        for c in range(counts if differentiate and result > _IMPOSSIBLE else 0):
            case, shares = (
                shifted(address(cases), r * cases.shape[1] + 5 * c),
                shifted(address(own), c * size),
            )
            n, low, high, weight = int(case[2]), spans[c, 0], spans[c, 1], weights[r]
            rising = shifted(address(by_table), int(case[0]) * size)
            mean = _add_gradient(shares, low, high, weight, rising)
            by_case[r, 5 * c + 3], by_case[r, 5 * c + 4] = weight * mean, weight * (n - mean)
            falling = shifted(address(by_table), int(case[1]) * size)
            for k in range(low, high + 1 if case[1] >= 0 else low):
                falling[n - k] += weight * shares[k]
    return results, by_table, by_case
