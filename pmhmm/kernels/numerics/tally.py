"""The distinct steps in series of counts, and how often each panel member takes each.

A step is a count together with the `order` counts before it. If gaps are bridged, the order is 1
and a step is a count, the last one seen, and the number of gaps in between.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import borrowing, jit

Flags: TypeAlias = NDArray[np.bool_]

#: What `Tally.past` holds before a series' first count, and after a gap.
BEFORE_START, AFTER_GAP = -1, -2
_UNSCORED, _NEGATIVE = -1, -2  # the keys of rows that have no term, and of impossible ones
_GAPS_SHIFT = 32
_SMALL = 4096  # a key below this is its own slot
_SCATTER = -0x61C8864680B583EB  # 2⁶⁴ over the golden ratio, by which a key finds its slot


class Stepping(NamedTuple):
    """What a model's next count depends on."""

    order: int
    bridges_gaps: bool  # if not, a count is scored only if all of the `order` before it are seen


class Tally(NamedTuple):
    """U distinct steps, whose pasts take L rows, and E pairs of a step and a panel member.

    A step's past is one row, and then one more for each gap that it bridges.
    """

    value: Integers  # (U,) -1 for any negative count
    past: Integers  # (L, order) newest first
    ends: Integers  # (U,) the last row of each step's past
    step: Integers  # (E,)
    member: Integers  # (E,)
    repeats: Floats  # (E,)


@jit
def _bits_of(number: int) -> int:
    bits = 1
    while number >> bits > 0:
        bits += 1
    return bits


@jit
def _largest_seen(counts: Integers, gaps: Flags) -> int:
    largest = 0
    for n in range(counts.shape[0]):
        for t in range(counts.shape[1]):
            largest = max(largest, counts[n, t] & (gaps[n, t] - 1))
    return largest


@borrowing
def _next_negative(keys: Integers, first: int, end: int) -> int:
    t = max(first, 0)
    while t + 3 < end and keys[t] | keys[t + 1] | keys[t + 2] | keys[t + 3] >= 0:
        t += 4
    while t < end and keys[t] >= 0:
        t += 1
    return t


@jit
def _keys(stepping: Stepping, counts: Integers, gaps: Flags, starts: Integers) -> Integers:
    """Give each row a number that only rows with the same step have, (N, T).

    From the top, its bits are the gaps that the step bridges, its counts, and whether it has a
    past. If the counts do not fit then few steps would repeat, and the row's number stands in.
    """
    (members, length), (order, bridges_gaps) = counts.shape, stepping
    keys, bits = np.empty(counts.shape, np.int64), _bits_of(_largest_seen(counts, gaps))
    fits = bits * (order + 1) < (_GAPS_SHIFT if bridges_gaps else 62)
    kept = -np.int64(fits)
    for n in range(members):
        x, is_gap, own = counts[n], gaps[n], keys[n]
        # These loops vectorise. They set every bit of a key where the row or its past is amiss.
        for t in range(length):
            identity = (x[t] & kept) | ((n * length + t) & ~kept)
            own[t] = (1 + 2 * identity) | -np.int64(is_gap[t]) | (x[t] >> 63)
        for lag in range(1, min(order, length) + 1):
            later, shift = own[lag:], (bits * lag + 1) & kept
            for t in range(length - lag):
                later[t] |= ((max(x[t], 0) & kept) << shift) | -np.int64(is_gap[t])
        for number in range(len(starts)):
            first, end = starts[number], starts[number + 1] if number + 1 < len(starts) else length
            for t in range(first, min(first + order, end)):
                own[t] = _UNSCORED
            t = _next_negative(own, first, end)
            while t < end:
                if x[t] < 0 and not is_gap[t]:
                    own[t] = _NEGATIVE
                elif bridges_gaps and not is_gap[t]:
                    last = t - 1
                    while last >= first and is_gap[last]:
                        last -= 1
                    before = max(x[last], 0) if last >= first else 0
                    identity = x[t] | (before << bits) if fits else n * length + t
                    own[t] = ((t - last - 1) << _GAPS_SHIFT) + 2 * identity + (last >= first)
                t = _next_negative(own, t + 1, end)
    return keys


@jit
def _entries(keys: Integers) -> Integers:
    """List each member's distinct keys: the step, member, repeats, first row and key, (E, 5)."""
    slot_bits = _bits_of(keys.size + keys.size // 2)
    slots = np.zeros(_SMALL + (1 << slot_bits), np.uint32)  # each key's latest entry, or else 0
    found, entries, steps = np.empty((keys.size + 1, 5), np.int64), 1, 0
    for n in range(keys.shape[0]):
        first_entry = entries
        for t in range(keys.shape[1]):
            key = keys[n, t]
            slot = np.uint64(key)
            if slot >= _SMALL:
                if key == _UNSCORED:
                    continue
                place = np.int64(np.uint64(key * _SCATTER) >> np.uint64(64 - slot_bits))
                while slots[_SMALL + place] > 0 and found[slots[_SMALL + place], 4] != key:
                    place = (place + 1) & ((1 << slot_bits) - 1)
                slot = np.uint64(_SMALL + place)
            latest = slots[slot]
            if latest >= first_entry:
                found[latest, 2] += 1
                continue
            found[entries, 0], found[entries, 1] = found[latest, 0] if latest > 0 else steps, n
            found[entries, 2], found[entries, 3], found[entries, 4] = 1, t, key
            slots[slot], entries, steps = entries, entries + 1, steps + (latest == 0)
    return found[1:entries]


def tally(stepping: Stepping, counts: Integers, gaps: Flags, starts: Integers) -> Tally:
    """Tally `counts`, (N, T), in each row of which a series begins at each of `starts`, (S,).

    There is always a step, though perhaps no member takes it.
    """
    length, (order, bridges_gaps) = counts.shape[1], stepping
    fits = gaps.shape == counts.shape and len(starts) > 0 and starts[0] == 0
    for number in range(1, len(starts)):
        fits &= starts[number - 1] < starts[number] < length
    if not fits:
        raise ValueError("pmhmm: the counts, their gaps and their series disagree in length.")
    entries = _entries(_keys(stepping, counts, gaps, starts))
    count = len(entries)
    step, member, repeats = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    value, ends = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)
    past = np.empty((counts.size + 1, order), np.int64)
    value[0] = ends[0] = steps = rows = 0
    for lag in range(order):
        past[0, lag] = BEFORE_START
    for entry in range(count):
        n, t, key = entries[entry, 1], entries[entry, 3], entries[entry, 4]
        step[entry], member[entry], repeats[entry] = entries[entry, 0], n, entries[entry, 2]
        if step[entry] < steps:
            continue
        skipped = max(key, 0) >> _GAPS_SHIFT if bridges_gaps else 0
        for lag in range(order):
            past[rows, lag] = max(counts[n, t - skipped - lag - 1], 0) if key & 1 else BEFORE_START
        for row in range(rows + 1, rows + skipped + 1):
            past[row, 0] = AFTER_GAP
        value[steps], ends[steps] = max(counts[n, t], -1), rows + skipped
        steps, rows = steps + 1, rows + skipped + 1
    steps, rows = max(steps, 1), max(rows, 1)
    return Tally(value[:steps], past[:rows], ends[:steps], step, member, repeats)
