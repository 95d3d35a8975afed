"""The rescaled recursion for returns, which makes each row's densities as it goes.

It runs on the Γ⁺ of `truncation`. There every cell leads to every cell with at least the floor, so
what underflow loses cannot come to matter. Callers flush denormals to zero around the passes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains.normal_rows import MARGIN
from pmhmm.kernels.chains.structure import BATCH
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.recursions.panel import Series, move_into
from pmhmm.kernels.runtime.allocator import keep_freed_arrays
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned, fill
from pmhmm.kernels.runtime.compilation import borrowing, inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, address, keep_rolled, prefetch, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, padded, store
from pmhmm.kernels.volatility import moves as seam
from pmhmm.kernels.volatility import returns
from pmhmm.kernels.volatility.moves import Step
from pmhmm.kernels.volatility.returns import Return

_RESCALE_BELOW = 2.0**-64
_GIVE_UP_BELOW = 1e-100


class Returns(NamedTuple):
    """The data and their laws, as `numerics.returns` describes them."""

    cells: int
    is_student: bool
    residuals: Floats  # (R,)
    law_of: Integers  # (R,) each one's row of `laws`, or -1 at a gap
    laws: Floats
    by_laws: Floats


class Findings(NamedTuple):
    """What the backward pass adds to, apart from the gradients for the laws and the moves."""

    by_residuals: Floats  # (R,)
    by_init: Floats  # (S, K)
    # Those of `grid_search.Summary`, which are empty unless the grid is a trial.
    visits: Floats
    reached: Floats  # with margins
    bend: Floats


class Workspace(NamedTuple):
    """The moves, and what the forward pass leaves for the backward pass."""

    table: Floats
    by_table: Floats
    which: Integers
    history: Floats  # room for the next four, of which the last two may be absent
    filtered: Pointer  # (longest, width)
    densities: Pointer  # (longest, width) times any rescaling at that step
    tails: Pointer  # (longest, width)
    kept: Pointer  # (longest, size kept)
    totals: Floats  # (longest,) of `filtered`
    spare: Floats  # four rows of cells and then a batch of them, with margins in between


@jit
def history_for(data: Returns, longest: int, size_kept: int) -> Floats:
    """Allocate `Workspace.history`."""
    size = (2 + data.is_student) * padded(data.cells) + size_kept
    keep_freed_arrays(longest * size)
    return aligned(longest, size)


@jit
def workspace(data: Returns, history: Floats, table: Floats, which: Integers) -> Workspace:
    """Prepare all that the passes need."""
    width = padded(data.cells)
    spare, by_table = aligned(5 + BATCH, width + 2 * MARGIN), aligned(*table.shape)
    fill(address(spare), 0.0, spare.size)
    fill(address(by_table), 0.0, by_table.size)
    start, size = address(history), len(history) * width
    kept = shifted(start, size * (2 + data.is_student))
    parts = (start, shifted(start, size), shifted(start, 2 * size), kept)
    return Workspace(table, by_table, which, history, *parts, np.empty(len(history)), spare)


@borrowing
def return_at(data: Returns, row: int, tails: Pointer) -> Return:
    """Describe one row of the data."""
    is_observed = data.law_of[row] >= 0
    number = data.law_of[row] if is_observed else len(data.laws) - 1
    law = shifted(address(data.laws), number * data.laws.shape[1])
    by_law = shifted(address(data.by_laws), number * data.by_laws.shape[1])
    residual = data.residuals[row] if is_observed else 0.0
    return Return(padded(data.cells), data.is_student, is_observed, residual, law, by_law, tails)


@borrowing
def _step_from(moves: Any, data: Returns, work: Workspace, series: Series, t: int) -> Step:
    """Describe a row and the move out of it. After the last row the last move is repeated."""
    place, size_kept = t * padded(data.cells), seam.size_kept(moves, data.cells)
    move = move_into(series, work.which, min(t + 1, series.steps - 1)) * work.table.shape[1]
    row = return_at(data, series.first + t, shifted(work.tails, place))
    theta, by_theta = shifted(address(work.table), move), shifted(address(work.by_table), move)
    return Step(theta, by_theta, row, shifted(work.kept, t * size_kept))


@borrowing
def _spare(work: Workspace, number: int) -> Pointer:
    return shifted(address(work.spare), number * work.spare.shape[1] + MARGIN)


@inlined
def _products(left: Pointer, right: Pointer, width: int, out: Pointer) -> float:
    total = filled(0.0, EIGHT)
    for first in range(0, width, 8):
        keep_rolled()
        product = load(shifted(left, first), EIGHT) * load(shifted(right, first), EIGHT)
        store(shifted(out, first), product)
        total = total + product
    return lane_sum(total)


@inlined
def _combine(left: Pointer, factor: float, right: Pointer, other: float, width: int) -> None:
    """Replace `left` by `left * factor + right * other`."""
    for first in range(0, width, 8):
        keep_rolled()
        own, added = load(shifted(left, first), EIGHT), load(shifted(right, first), EIGHT)
        store(shifted(left, first), own * factor + added * other)


@borrowing
def forward(moves: Any, data: Returns, work: Workspace, series: Series, init: Floats) -> float:
    """Fill `work` and return one series' log-likelihood, or NaN if it would underflow."""
    width, predicted, logp = padded(data.cells), _spare(work, 0), -np.inf
    for m in range(data.cells):
        logp = max(logp, init[series.number, m])
    for m in range(width):
        predicted[m] = fast_exp(init[series.number, m] - logp) if m < data.cells else 0.0
    total = 1.0
    for t in range(series.steps):
        step = _step_from(moves, data, work, series, t)
        filtered, densities = shifted(work.filtered, t * width), shifted(work.densities, t * width)
        logp += returns.write_densities(step.row, densities)
        total = _products(predicted, densities, width, filtered)
        if not total > _RESCALE_BELOW:
            if not total > _GIVE_UP_BELOW:
                return np.nan
            _combine(filtered, 1.0 / total, filtered, 0.0, width)
            _combine(densities, 1.0 / total, densities, 0.0, width)
            logp, total = logp + math.log(total), 1.0
        work.totals[t] = total
        seam.advance(moves, step, filtered, moves.floor * total, predicted)
    return logp + math.log(total)


@borrowing
def _note_visits(
    moves: Any, work: Workspace, step: Step, smoothed: Pointer, ends_run: bool, found: Findings
) -> None:
    """Add a row to the summary. Rows that share a move are moved on together."""
    width, run = step.row.width, _spare(work, 2)
    found.bend[0] = max(found.bend[0], returns.expected_bend(step.row, smoothed))
    _combine(run, 1.0, smoothed, 1.0, width)
    if ends_run:
        seam.add_reached(moves, step, run, _spare(work, 0), shifted(address(found.reached), MARGIN))
        _combine(address(found.visits), 1.0, run, 1.0, width)
        _combine(run, 0.0, run, 0.0, width)


@borrowing
def _fetch(moves: Any, data: Returns, work: Workspace, t: int) -> None:
    """Ask for a step's history, as the processor does not foresee rows that come in reverse."""
    width, size_kept = padded(data.cells), seam.size_kept(moves, data.cells)
    for place in range(t * width, (t + 1) * width, 8):
        keep_rolled()
        prefetch(shifted(work.filtered, place))
        prefetch(shifted(work.densities, place))
        if data.is_student:
            prefetch(shifted(work.tails, place))
    for place in range(t * size_kept, (t + 1) * size_kept, 8):
        keep_rolled()
        prefetch(shifted(work.kept, place))


@borrowing
def backward(
    moves: Any, data: Returns, work: Workspace, series: Series, weight: float, found: Findings
) -> float:
    """Differentiate `weight` times a series' log-likelihood, after `forward`. Return its slack."""
    width, last, is_trial = padded(data.cells), series.steps - 1, len(found.visits) > 0
    future, smoothed, batch = _spare(work, 1), _spare(work, 3), _spare(work, 4)
    slots = 1 if seam.size_kept(moves, data.cells) else BATCH
    ahead, waiting, slack, after = batch, 0, 0.0, 0.0
    fill(future, weight / work.totals[last], width)
    for t in range(last, -1, -1):
        step, filtered = _step_from(moves, data, work, series, t), shifted(work.filtered, t * width)
        move = move_into(series, work.which, min(t + 1, last))
        ends_run = t == 0 or slots == 1 or move_into(series, work.which, t) != move
        _fetch(moves, data, work, t - 3)
        by_residual = 0.0
        if t < last:
            slack += work.totals[t] * abs(after)
            added = moves.floor * after
            by_residual = seam.retreat(moves, step, filtered, ahead, added, weight, future)
            waiting += 1
            if ends_run or waiting == slots:
                seam.add_gradient(moves, step, filtered, ahead, waiting)
                waiting = 0
        ahead = shifted(batch, (slots - 1 - waiting) * width)
        after = _products(future, shifted(work.densities, t * width), width, ahead)
        if moves.differentiates:
            by_residual += returns.add_density_gradient(step.row, filtered, future)
            found.by_residuals[series.first + t] = by_residual
        elif is_trial:
            _products(filtered, future, width, smoothed)
            _note_visits(moves, work, step, smoothed, ends_run, found)
    for m in range(data.cells):
        found.by_init[series.number, m] = work.filtered[m] * future[m]
    return moves.floor * slack / abs(weight)
