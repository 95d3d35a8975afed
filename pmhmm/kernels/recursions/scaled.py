"""The fast recursion: plain probabilities, rescaled when they get small.

It can lose a state to underflow, so `forward` returns NaN unless it can prove that underflow did
not change the answer. The caller then turns to log space.
Callers flush denormals to zero around these functions.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.numerics.transposition import SIDE, transpose
from pmhmm.kernels.recursions.panel import Series, move_into
from pmhmm.kernels.runtime.allocator import keep_freed_arrays
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned, fill, total_of
from pmhmm.kernels.runtime.compilation import borrowing, inlined, jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import Pointer, address, scratch, shifted, stack_room

# Densities are taken for this many rows at once.
_BLOCK = 384
# Eight states' densities wait to be transposed. The gap puts them in different sets of the cache.
_STRIP = _BLOCK + 8
_strip_room = stack_room(SIDE * _STRIP)
# Past this many filtered values, computing them again is faster than fetching them from memory.
_MOST_KEPT = 2_000_000
_RESCALE_BELOW = 2.0**-64
_GIVE_UP_BELOW = 1e-100
# Underflow loses 1e-308 at a time. A result multiplies that by at most three gains (in the forward
# vector, the backward vector and one step between), so this leaves errors below 1e-40.
_MOST_GAIN = 1e75


class Workspace(NamedTuple):
    """The chain in probabilities, and what the forward pass leaves for the backward pass."""

    table: Floats  # (N, W)
    which: Integers
    init: Floats  # (S, M)
    mixes: bool  # if so, no cell can gain more than 1 / SAFE_PROBABILITY
    density: Floats  # (K, R), or (R, K) if `reads_by_step`; over each row's largest
    peak: Floats  # (R,) the log of that largest
    filtered: Floats  # (longest, M) proportional to Pr(cell at t | y_1..t); but see `replays`
    # If set, `filtered` holds one batch in rows 1 to BATCH, and after those each batch's last step.
    replays: bool
    scale: Floats  # (longest,) what `filtered` was multiplied by at each step; mostly 1
    spare: Floats  # room for two vectors of cells and a batch of them


@jit
def _exponentiated(logarithms: Floats) -> Floats:
    result = aligned(*logarithms.shape)
    source, out = address(logarithms), address(result)
    for place in range(result.size):
        out[place] = fast_exp(source[place])
    return result


@jit
def _relative_densities(log_emission: Floats, by_step: bool) -> tuple[Floats, Floats]:
    """Return `density` and `peak` for all series at once, as short ones would not vectorise."""
    states, rows = log_emission.shape
    result = aligned(rows, states) if by_step else np.empty((states, rows))
    peak, out, strip = np.full(rows, -np.inf), address(result), _strip_room()
    for first in range(0, rows, _BLOCK):
        count, largest = min(_BLOCK, rows - first), shifted(address(peak), first)
        logs = shifted(address(log_emission), first)
        for k in range(states):
            own = shifted(logs, k * rows)
            for t in range(count):
                largest[t] = own[t] if own[t] > largest[t] else largest[t]
        for group in range(0, states, SIDE):
            size = min(SIDE, states - group)
            for k in range(group, group + size):
                own, density = shifted(logs, k * rows), shifted(out, k * rows + first)
                if by_step:
                    density = shifted(strip, (k - group) * _STRIP)
                for t in range(count):
                    density[t] = fast_exp(own[t] - largest[t])
            if by_step:
                transpose(strip, size, count, _STRIP, shifted(out, first * states + group), states)
    return result, peak


class _Layout(NamedTuple):
    """All that `_allocate` needs of a structure, so that it is compiled once for all of them."""

    cells: int
    init_in_logs: bool
    table_in_logs: bool
    reads_by_step: bool
    may_replay: bool


@compiled_apart
def _allocate(
    layout: _Layout, log_emission: Floats, longest: int, table: Floats, init: Floats
) -> tuple[Floats, Floats, tuple[Floats, Floats, Floats, bool, Floats, Floats]]:
    """Return `table` and `init` as probabilities, and the `Workspace` from `density` on."""
    cells = layout.cells
    keep_freed_arrays(max(log_emission.size, cells * longest))
    replays = layout.may_replay and longest * cells > _MOST_KEPT
    density, peak = _relative_densities(log_emission, layout.reads_by_step)
    filtered = aligned(1 + seam.BATCH + longest // seam.BATCH if replays else longest, cells)
    spare = aligned(1, (3 + seam.BATCH) * cells + seam.BATCH)
    return (
        _exponentiated(table) if layout.table_in_logs else table,
        _exponentiated(init) if layout.init_in_logs else init,
        (density, peak, filtered, replays, np.empty(longest), spare),
    )


@jit
def workspace(
    chain: Structure,
    log_emission: Floats,
    longest: int,
    table: Floats,
    which: Integers,
    init: Floats,
    keep_all: bool,
) -> Workspace:
    """Prepare all that the passes need. With `keep_all`, others may read `filtered`."""
    in_logs = bool(seam.is_logarithmic(chain))
    layout = _Layout(
        seam.dimensions(chain)[1],
        in_logs,
        in_logs and seam.holds_probabilities(chain),
        bool(seam.reads_by_step(chain)),
        not (keep_all or seam.in_registers(chain)),
    )
    table, init, arrays = _allocate(layout, log_emission, longest, table, init)
    return Workspace(table, which, init, seam.mixes(chain, table), *arrays)


@inlined
def _densities(chain: Structure, work: Workspace, series: Series) -> tuple[Pointer, int, int]:
    """Return a series' densities, and how far apart its steps and its states lie."""
    width = work.density.shape[1]
    step, stride = (width, 1) if seam.reads_by_step(chain) else (1, width)
    return shifted(address(work.density), series.first * step), step, stride


@jit
def emission_gradient(chain: Structure, work: Workspace) -> Floats:
    """Return what `backward` left in `work.density`, as (K, R)."""
    if not seam.reads_by_step(chain):
        return work.density
    rows, states = work.density.shape
    result = np.empty((states, rows))
    transpose(address(work.density), rows, states, states, address(result), rows)
    return result


@jit
def _underflow_is_harmless(chain: Structure, work: Workspace, series: Series) -> bool:
    """Follow a unit of probability put into every cell at every step, as if it had been lost."""
    _, cells, width = seam.dimensions(chain)
    table, (density, step, stride) = address(work.table), _densities(chain, work, series)
    lost = scratch(chain, address(work.spare))
    predicted = scratch(chain, shifted(address(work.spare), cells))
    fill(predicted, 0.0, cells)
    for t in range(series.steps):
        if t > 0:
            theta = shifted(table, move_into(series, work.which, t) * width)
            seam.predict(chain, theta, lost, predicted)
        total = seam.weigh(chain, predicted, shifted(density, t * step), stride, lost)
        scale = work.scale[t]
        if not (total + 1.0) * scale < _MOST_GAIN:
            return False
        for m in range(cells):
            lost[m] = (lost[m] + 1.0) * scale
    return True


@inlined
def _row_of(work: Workspace, step: int) -> int:
    return 1 + step % seam.BATCH if work.replays else step


@inlined
def _row_before(first: int) -> int:
    """Where the step before a batch is kept for its replay."""
    return seam.BATCH + first // seam.BATCH


@borrowing
def forward(chain: Structure, work: Workspace, series: Series, checks_underflow: bool) -> float:
    """Fill `work` and return one series' log-likelihood, or NaN if rescaling may be inexact.

    Unless it `checks_underflow`, that is left for `backward` to find out.
    """
    _, cells, width = seam.dimensions(chain)
    table, (density, step, stride) = address(work.table), _densities(chain, work, series)
    history, scale = address(work.filtered), address(work.scale)
    init = shifted(address(work.init), series.number * cells)
    divided = total_of(shifted(address(work.peak), series.first), series.steps)

    filtered = scratch(chain, address(work.spare))
    predicted = scratch(chain, shifted(address(work.spare), cells))
    seam.multiply(chain, init, 1.0, predicted)
    total, rescaled = 1.0, 0.0
    for t in range(series.steps):
        if t > 0:
            theta = shifted(table, move_into(series, work.which, t) * width)
            seam.predict(chain, theta, filtered, predicted)
        if not seam.in_registers(chain):
            filtered = shifted(history, _row_of(work, t) * cells)
        total = seam.weigh(chain, predicted, shifted(density, t * step), stride, filtered)
        scale[t] = 1.0
        # Rescaling only now and then keeps the division and the log off the critical path.
        if not total > _RESCALE_BELOW:
            if not total > _GIVE_UP_BELOW:
                return np.nan
            scale[t] = 1.0 / total
            seam.multiply(chain, filtered, 1.0 / total, filtered)
            rescaled += math.log(total)
            total = 1.0
        if seam.in_registers(chain):
            seam.multiply(chain, filtered, 1.0, shifted(history, t * cells))
        elif work.replays and (t + 1) % seam.BATCH == 0:
            seam.multiply(chain, filtered, 1.0, shifted(history, _row_before(t + 1) * cells))

    is_safe = work.mixes and seam.all_safe(init, cells)
    if is_safe or not checks_underflow or _underflow_is_harmless(chain, work, series):
        return divided + rescaled + math.log(total)
    return np.nan


@jit
def _replay(chain: Structure, work: Workspace, series: Series, first: int, end: int) -> None:
    """Put a batch back in `work.filtered`, with the step before it in row 0."""
    _, cells, width = seam.dimensions(chain)
    kept, (density, step, stride) = address(work.filtered), _densities(chain, work, series)
    predicted = shifted(address(work.spare), cells)
    if first > 0:
        seam.multiply(chain, shifted(kept, _row_before(first) * cells), 1.0, kept)
    else:
        seam.multiply(chain, shifted(address(work.init), series.number * cells), 1.0, predicted)
    for t in range(first, end):
        filtered = shifted(kept, _row_of(work, t) * cells)
        if t > 0:
            theta = shifted(address(work.table), move_into(series, work.which, t) * width)
            seam.predict(chain, theta, shifted(filtered, -cells), predicted)
        seam.weigh(chain, predicted, shifted(density, t * step), stride, filtered)
        if work.scale[t] != 1.0:
            seam.multiply(chain, filtered, work.scale[t], filtered)


@borrowing
def backward(
    chain: Structure,
    work: Workspace,
    reverse_table: Floats,
    series: Series,
    weight: float,
    table_gradient: Floats,
    init_gradient: Floats,
) -> bool:
    """Differentiate `weight` times a series' log-likelihood, after `forward`.

    The gradient for `log_emission`, which is the smoothed probability, replaces `work.density`.
    If the structure's backward pass bounds underflow, return whether it was harmless.
    """
    _, cells, width = seam.dimensions(chain)
    table, (density, step, stride) = address(work.table), _densities(chain, work, series)
    history, scale, out = address(work.filtered), address(work.scale), address(table_gradient)
    future = scratch(chain, address(work.spare))
    ahead = scratch(chain, shifted(address(work.spare), cells))
    batch = shifted(address(work.spare), 2 * cells)
    fill(batch, weight, cells)
    is_bounded = True
    last = shifted(history, _row_of(work, series.steps - 1) * cells)
    seam.multiply(chain, batch, 1.0 / total_of(last, cells), future)
    for first in range((series.steps - 1) // seam.BATCH * seam.BATCH, -1, -seam.BATCH):
        end = min(first + seam.BATCH, series.steps)
        if work.replays and not seam.in_registers(chain):
            _replay(chain, work, series, first, end)
            history = shifted(address(work.filtered), (1 - first) * cells)
        for t in range(end - 1, first - 1, -1):
            if not seam.in_registers(chain):
                ahead = shifted(batch, (t - first) * cells)
            gain = seam.weigh(chain, future, shifted(density, t * step), stride, ahead)
            if seam.backward_pass_bounds_underflow(chain):
                is_bounded &= gain * scale[t] < _MOST_GAIN
            if scale[t] != 1.0:
                seam.multiply(chain, ahead, scale[t], ahead)
            if seam.in_registers(chain):
                seam.multiply(chain, ahead, 1.0, shifted(batch, (t - first) * cells))
            seam.collect(
                chain, shifted(history, t * cells), future, shifted(density, t * step), stride
            )
            move = move_into(series, work.which, t) * width
            seam.pull_back(chain, shifted(address(reverse_table), move), ahead, future)
        t = max(first, 1)
        while t < end:  # in runs of steps that share a move
            row, count = move_into(series, work.which, t), 1 if series.move_stride else end - t
            while t + count < end and move_into(series, work.which, t + count) == row:
                count += 1
            theta, by_theta = shifted(table, row * width), shifted(out, row * width)
            before, after = shifted(history, (t - 1) * cells), shifted(batch, (t - first) * cells)
            seam.add_gradient(chain, theta, before, after, count, by_theta)
            t += count
    seam.multiply(chain, batch, 1.0, shifted(address(init_gradient), series.number * cells))
    return is_bounded
