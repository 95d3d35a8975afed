"""Many series of a plain HMM, eight at a time, with one in each SIMD lane.

One series alone is slow because each step waits for the last. This is the rescaled recursion of
`scaled`, for the chains whose every move is safe from underflow. All else goes to `likelihood`.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.dense import SmallDense
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.recursions.likelihood import LikelihoodResult, log_likelihood
from pmhmm.kernels.recursions.panel import check_panel, locate
from pmhmm.kernels.runtime.allocator import keep_freed_arrays
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.linking import compiled_when_called
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.registers import load_first, store_first
from pmhmm.kernels.runtime.simd import EIGHT, filled, load, store

LANES = len(EIGHT)
_LOOK_EVERY = 8  # steps, at whether a lane needs rescaling
_RESCALE_BELOW, _GIVE_UP_BELOW = 2.0**-64, 1e-100

_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_one_by_one = compiled_when_called(
    log_likelihood, types.NamedTuple([_VECTOR, _MATRIX, _MATRIX, _MATRIX], LikelihoodResult)
)


class _Group(NamedTuple):
    """Room for eight series. The lane is every array's last axis."""

    P: Pointer  # (K, K)
    by_P: Pointer  # (K, K)
    density: Pointer  # (K, T) over each row's largest, and later the smoothed probabilities
    filtered: Pointer  # (T, K); before and after the passes, `density` with the lane first
    peak: Pointer  # (T,)
    scale: Pointer  # (T,) what `filtered` was multiplied by, at the steps where it may have been
    ending: Pointer  # (T,) at a series' last step its weight over the total, and elsewhere 0
    current: Pointer  # (K,)
    ahead: Pointer  # (K,)


@inlined
def _at(pointer: Pointer, place: int) -> Pointer:
    return shifted(pointer, place * LANES)


@jit
def _longest_first(which: Integers, starts: Integers, rows: int, longest: int) -> Integers:
    """Sort the series by counting, so that those in a group have about the same length."""
    places, order = np.zeros(longest + 1, np.int64), np.empty(len(starts), np.int64)
    for number in range(len(starts)):
        places[longest + 1 - locate(number, which, starts, rows).steps] += 1
    for shorter in range(longest):
        places[shorter + 1] += places[shorter]
    for number in range(len(starts)):
        shorter = longest - locate(number, which, starts, rows).steps
        order[places[shorter]] = number
        places[shorter] += 1
    return order


@inlined
def _copy_in(values: Pointer, count: int, length: int, out: Pointer) -> None:
    """Pad them with zeros to that length, and up to seven places further."""
    for t in range(0, length, LANES):
        store(shifted(out, t), load_first(shifted(values, t), count - t))


@inlined
def _copy_out(values: Pointer, count: int, out: Pointer) -> None:
    for first in range(0, count, LANES):
        t = max(min(first, count - LANES), 0)
        store_first(shifted(out, t), load(shifted(values, t), EIGHT), count)


@inlined
def _to_densities(chain: SmallDense, group: _Group, steps: int) -> None:
    states, count, peak = len(chain.lanes), steps * LANES, group.peak
    for n in range(count):
        largest = group.density[n]
        for k in range(1, states):
            own = group.density[k * count + n]
            largest = own if own > largest else largest
        peak[n] = largest
    for k in range(states):
        own = shifted(group.density, k * count)
        for n in range(count):
            own[n] = fast_exp(own[n] - peak[n])


@inlined
def _forward(chain: SmallDense, group: _Group, steps: int) -> None:
    """Go on from `current`, and leave in `peak` the log of all that has been divided out so far."""
    states, divided = len(chain.lanes), filled(0.0, EIGHT)
    for t in range(steps):
        now, total = _at(group.filtered, t * states), filled(0.0, EIGHT)
        for j in range(states):
            predicted = load(_at(group.current, j), EIGHT)
            if t > 0:
                predicted = load(_at(now, -states), EIGHT) * load(_at(group.P, j), EIGHT)
                for i in range(1, states):
                    move = load(_at(group.P, i * states + j), EIGHT)
                    predicted = predicted + load(_at(now, i - states), EIGHT) * move
            joint = predicted * load(_at(group.density, j * steps + t), EIGHT)
            store(_at(now, j), joint)
            total = total + joint
        peak, scale = _at(group.peak, t), _at(group.scale, t)
        divided = divided + load(peak, EIGHT)
        store(peak, divided)
        if t % _LOOK_EVERY == _LOOK_EVERY - 1:
            store(scale, total)
            for lane in range(LANES):
                own, scale[lane] = scale[lane], 1.0
                if not own > _RESCALE_BELOW:
                    scale[lane] = 1 / own
                    peak[lane] += math.log(own) if own > _GIVE_UP_BELOW else np.nan
            divided = load(peak, EIGHT)
            for j in range(states):
                store(_at(now, j), load(_at(now, j), EIGHT) * load(scale, EIGHT))


@inlined
def _backward(chain: SmallDense, group: _Group, steps: int) -> None:
    """Leave the smoothed probabilities in `density`, and the gradient for `init` in `ahead`."""
    states = len(chain.lanes)
    fill(group.current, 0.0, states * LANES)
    for t in range(steps - 1, -1, -1):
        now, ending = _at(group.filtered, t * states), load(_at(group.ending, t), EIGHT)
        for j in range(states):
            future, place = load(_at(group.current, j), EIGHT) + ending, j * steps + t
            ahead = future * load(_at(group.density, place), EIGHT)
            if t % _LOOK_EVERY == _LOOK_EVERY - 1:
                ahead = ahead * load(_at(group.scale, t), EIGHT)
            store(_at(group.ahead, j), ahead)
            store(_at(group.density, place), future * load(_at(now, j), EIGHT))
        for i in range(states if t > 0 else 0):
            before, future = load(_at(now, i - states), EIGHT), filled(0.0, EIGHT)
            for j in range(states):
                ahead, by_move = load(_at(group.ahead, j), EIGHT), _at(group.by_P, i * states + j)
                future = future + ahead * load(_at(group.P, i * states + j), EIGHT)
                store(by_move, load(by_move, EIGHT) + before * ahead)
            store(_at(group.current, i), future)


@inlined
def _room(room: Pointer, states: int, steps: int) -> _Group:
    rows = _at(room, 2 * states * states)
    by_step = _at(rows, 2 * states * steps)
    by_state = _at(by_step, 3 * steps)
    return _Group(
        room,
        _at(room, states * states),
        rows,
        _at(rows, states * steps),
        by_step,
        _at(by_step, steps),
        _at(by_step, 2 * steps),
        by_state,
        _at(by_state, states),
    )


def log_likelihood_of_many(
    chain: SmallDense,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
) -> LikelihoodResult:
    """Return what `log_likelihood` does."""
    (given, rows), states, count = log_emission.shape, len(chain.lanes), len(starts)
    longest = check_panel(seam.dimensions(chain), given, rows, table, which, init, starts)
    # Sorted by length, the series leave at most LANES * longest places empty.
    suits = len(which) == count and LANES * longest <= 2 * rows and len(weights) in (0, count)
    if not (suits and seam.mixes(chain, table) and seam.all_safe(address(init), init.size)):
        return _one_by_one(chain, log_emission, table, which, init, starts, weights)

    keep_freed_arrays(log_emission.size)
    order, width = _longest_first(which, starts, rows, longest), states * states
    room = aligned(2 * width + (2 * states + 3) * longest + 2 * states, LANES)
    found = LikelihoodResult(
        np.empty(count), np.empty((states, rows)), np.zeros(table.shape), np.empty(init.shape)
    )
    for first in range(0, count, LANES):
        steps, used = locate(order[first], which, starts, rows).steps, min(LANES, count - first)
        group, size = _room(address(room), states, steps), states * steps
        is_new = first == 0 or len(table) > 1
        for lane in range(LANES):  # a lane that is left over repeats the last series
            series = locate(order[first + min(lane, used - 1)], which, starts, rows)
            for place in range(width if is_new else 0):
                group.P[place * LANES + lane] = table[which[series.number], place]
                group.by_P[place * LANES + lane] = 0.0
            for k in range(states):
                group.current[k * LANES + lane] = init[series.number, k]
                logs = shifted(address(log_emission), k * rows + series.first)
                own = shifted(group.filtered, lane * size + k * steps)
                _copy_in(logs, series.steps, steps, own)
        transpose(group.filtered, LANES, size, size, group.density, LANES)
        _to_densities(chain, group, steps)
        _forward(chain, group, steps)

        fill(group.ending, 0.0, steps * LANES)
        for lane in range(used):
            series, total = locate(order[first + lane], which, starts, rows), 0.0
            last = series.steps - 1
            for k in range(states):
                total += group.filtered[(last * states + k) * LANES + lane]
            found.logp[series.number] = logp = group.peak[last * LANES + lane] + math.log(total)
            if not (total > _GIVE_UP_BELOW and math.isfinite(logp)):
                return _one_by_one(chain, log_emission, table, which, init, starts, weights)
            if len(weights) > 0:
                group.ending[last * LANES + lane] = weights[series.number] / total
        if len(weights) == 0:
            continue

        _backward(chain, group, steps)
        transpose(group.density, size, LANES, LANES, group.filtered, size)
        for lane in range(used if len(table) > 1 else LANES * (first + LANES >= count)):
            move = which[order[first + min(lane, used - 1)]]
            for place in range(width):
                found.table_gradient[move, place] += group.by_P[place * LANES + lane]
        for lane in range(used):
            series = locate(order[first + lane], which, starts, rows)
            for k in range(states):
                found.init_gradient[series.number, k] = group.ahead[k * LANES + lane]
                out = shifted(address(found.smoothed), k * rows + series.first)
                own = shifted(group.filtered, lane * size + k * steps)
                _copy_out(own, series.steps, out)
    return found
