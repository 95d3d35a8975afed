"""The method of `uniformisation` for gaps that each have a generator of their own.

They share no powers, and their matrices are too small to fill a SIMD register. So eight gaps go
through Horner's rule at once: each entry of a matrix here is eight adjacent numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.numerics.uniformisation import (
    EXTRA_TERMS,
    SQUARINGS,
    fill_coefficients,
    halvings_of,
)
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, load, store


class Room(NamedTuple):
    """The arrays for eight gaps. Matrices are (K, K, 8)."""

    step: Floats  # (Q + λI) dt, halved until its rows add up to less than 1
    sums: Floats  # those of Horner's rule, the whole series first
    ladder: Floats  # the result before and after each squaring
    spare: Floats  # three matrices
    halvings: Integers  # (8,) -1 where the result is NaN, or there is no gap
    lanes: Floats  # (2, 8) room for a number for each gap
    coefficients: Floats


@jit
def _room(Q: Floats, dt: Floats) -> Room:
    count, states, columns = Q.shape
    if states != columns or states == 0 or len(dt) != count:
        raise ValueError("pmhmm: Q must be square, and broadcast against dt.")
    return Room(
        np.empty((states, states, 8)),
        np.empty((states + EXTRA_TERMS, states, states, 8)),
        np.empty((SQUARINGS + 1, states, states, 8)),
        np.empty((3, states, states, 8)),
        np.empty(8, np.int64),
        np.empty((2, 8)),
        np.empty(states + EXTRA_TERMS),
    )


@jit
def _product(
    left: Pointer, right: Pointer, turned: int, states: int, factor: float, adds: bool, out: Pointer
) -> None:
    """Write or add `factor` × `left` @ `right`. `turned` is 1 or 2 to transpose one of them."""
    row = 8 * states
    down, along = (8, row) if turned == 1 else (row, 8)
    through, across = (8, row) if turned == 2 else (row, 8)
    for i in range(states):
        for j in range(states):
            total = filled(0.0, EIGHT)
            for k in range(states):
                one = load(shifted(left, i * down + k * along), EIGHT)
                total = total + one * load(shifted(right, k * through + j * across), EIGHT)
            place = shifted(out, i * row + 8 * j)
            store(place, total * factor + load(place, EIGHT) if adds else total * factor)


@jit
def _normalise(rows: Pointer, states: int, factors: Pointer, out: Pointer) -> None:
    for i in range(0, 8 * states * states, 8 * states):
        total = filled(0.0, EIGHT)
        for place in range(i, i + 8 * states, 8):
            total = total + load(shifted(rows, place), EIGHT)
        store(factors, total)
        for lane in range(8):
            factors[lane] = 1 / factors[lane]
        for place in range(i, i + 8 * states, 8):
            store(shifted(out, place), load(shifted(rows, place), EIGHT) * load(factors, EIGHT))


@jit
def _normalise_gradient(
    P: Pointer, weights: Pointer, states: int, factors: Pointer, out: Pointer
) -> None:
    for i in range(0, 8 * states * states, 8 * states):
        mean = filled(0.0, EIGHT)
        for place in range(i, i + 8 * states, 8):
            mean = mean + load(shifted(weights, place), EIGHT) * load(shifted(P, place), EIGHT)
        for place in range(i, i + 8 * states, 8):
            centred = load(shifted(weights, place), EIGHT) + mean * -1.0
            store(shifted(out, place), centred * load(factors, EIGHT))


@inlined
def _keep_finished(halvings: Integers, level: int, size: int, old: Pointer, new: Pointer) -> None:
    """Undo a squaring for the gaps that need no more."""
    for lane in range(8):
        if halvings[lane] <= level:
            for place in range(lane, size, 8):
                new[place] = old[place]


@jit
def _read(Q: Floats, dt: Floats, first: int, room: Room) -> float:
    """Fill `step` and `halvings` for the gaps from `first` on. Return the largest row sum."""
    states, step, largest = Q.shape[1], room.step, 0.0
    for lane in range(8):
        m, t = divmod(min(first + lane, dt.size - 1), dt.shape[1])
        fastest, is_valid = 0.0, dt[m, t] >= 0.0 and first + lane < dt.size
        for i in range(states):
            leaving = 0.0
            for j in range(states):
                rate = 0.0 if i == j else Q[m, i, j]
                is_valid &= rate >= 0.0
                leaving += rate
            step[i, i, lane], fastest = leaving, max(fastest, leaving)
        halvings = room.halvings[lane] = halvings_of(fastest * dt[m, t]) if is_valid else -1
        gap = dt[m, t] / 2.0 ** max(halvings, 0)
        for i in range(states):
            for j in range(states):
                rate = fastest - step[i, i, lane] if i == j else Q[m, i, j]
                step[i, j, lane] = rate * gap if halvings >= 0 else 0.0
        room.lanes[1, lane] = fastest * gap if halvings >= 0 else 0.0
        largest = max(largest, room.lanes[1, lane])
    return largest


@jit
def _climb(largest: float, room: Room) -> tuple[int, int]:
    """Fill `sums` and `ladder`. Return the number of terms, and the level of the result."""
    states, size, top = len(room.step), room.step.size, 0
    terms = fill_coefficients(largest, states, room.coefficients)
    sums, ladder, factors = address(room.sums), address(room.ladder), address(room.lanes)
    for n in range(terms - 1, -1, -1):
        own = shifted(sums, n * size)
        if n == terms - 1:
            for place in range(size):
                own[place] = 0.0
        else:
            _product(address(room.step), shifted(own, size), 0, states, 1 / (n + 1), False, own)
        for place in range(0, size, 8 * (states + 1)):
            store(shifted(own, place), load(shifted(own, place), EIGHT) + 1.0)
    _normalise(sums, states, factors, ladder)
    for lane in range(8):
        top = max(top, room.halvings[lane])
    for level in range(top):
        old, new = shifted(ladder, level * size), shifted(ladder, (level + 1) * size)
        _product(old, old, 0, states, 1.0, False, new)
        _normalise(new, states, factors, new)
        _keep_finished(room.halvings, level, size, old, new)
    return terms, top


def exponentials_in_lanes(Q: Floats, dt: Floats) -> tuple[Floats]:
    """As `uniformisation.exponentials`."""
    room, states = _room(Q, dt), Q.shape[1]
    P = np.empty((dt.size, states, states))
    for first in range(0, dt.size, 8):
        _, top = _climb(_read(Q, dt, first, room), room)
        for lane in range(min(8, dt.size - first)):
            is_valid = room.halvings[lane] >= 0
            for i in range(states):
                for j in range(states):
                    P[first + lane, i, j] = room.ladder[top, i, j, lane] if is_valid else np.nan
    return (P.reshape(len(Q), dt.shape[1], states, states),)


@jit
def _descend(terms: int, top: int, room: Room) -> None:
    """From the gradient for the result in `spare[0]` to that for `step` in `spare[2]`."""
    states, size = len(room.step), room.step.size
    ladder, factors, weights = address(room.ladder), address(room.lanes), address(room.spare)
    other, by_step = shifted(weights, size), shifted(weights, 2 * size)
    store(factors, filled(1.0, EIGHT))
    for level in range(top - 1, -1, -1):
        old = shifted(ladder, level * size)
        _normalise_gradient(shifted(old, size), weights, states, factors, by_step)
        _product(by_step, old, 2, states, 1.0, False, other)
        _product(old, by_step, 1, states, 1.0, True, other)
        _keep_finished(room.halvings, level, size, weights, other)
        weights, other = other, weights
    for lane in range(8):
        factors[lane] = math.exp(-room.lanes[1, lane])
    _normalise_gradient(ladder, weights, states, factors, weights)
    for n in range(1, terms):
        _product(weights, shifted(address(room.sums), n * size), 2, states, 1 / n, n > 1, by_step)
        _product(address(room.step), weights, 1, states, 1 / n, False, other)
        weights, other = other, weights


def exponentials_in_lanes_gradient(Q: Floats, dt: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """As `uniformisation.exponentials_gradient`."""
    room, states = _room(Q, dt), Q.shape[1]
    if weights.shape != (len(Q), dt.shape[1], states, states):
        raise ValueError("pmhmm: the gradient needs one weight per entry.")
    by_Q, by_dt, spare = np.zeros(Q.shape), np.zeros(dt.shape), room.spare
    for first in range(0, dt.size, 8):
        terms, top = _climb(_read(Q, dt, first, room), room)
        for lane in range(8):
            m, t = divmod(min(first + lane, dt.size - 1), dt.shape[1])
            for i in range(states):
                for j in range(states):
                    spare[0, i, j, lane] = weights[m, t, i, j]
        _descend(terms, top, room)
        for lane in range(8):
            if room.halvings[lane] < 0:
                continue
            m, t = divmod(first + lane, dt.shape[1])
            share = 1 / 2.0 ** room.halvings[lane]
            for i in range(states):
                for j in range(states):
                    if i != j:
                        slope = share * (spare[2, i, j, lane] - spare[2, i, i, lane])
                        by_Q[m, i, j] += slope * dt[m, t]
                        by_dt[m, t] += slope * Q[m, i, j]
    return by_Q, by_dt
