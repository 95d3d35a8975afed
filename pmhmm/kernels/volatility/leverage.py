"""Normal moves on a grid that are shifted by the error of the return before them.

A row of the table holds each cell's mean and a precision k, as for a `Gaussian`. Those make the
move after a gap. Then come the k of a move after a return, and the *pull*: how many cells a unit
of that return's normal score adds to the mean.
"""

from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import normal_rows
from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.kernels.chains.normal_rows import NormalRows
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, keep_rolled, shifted
from pmhmm.kernels.runtime.simd import EIGHT, add_to, filled, lane_sum, load, padded, store
from pmhmm.kernels.volatility import moves as seam
from pmhmm.kernels.volatility.moves import Step
from pmhmm.kernels.volatility.returns import add_score_gradient, write_scores

_PLAIN, _FELT, _PULL = range(3)
# A probability below the first adds nothing to a gradient, and below the second to a grid's range.
_NEGLIGIBLE, _RARE_VISIT = 1e-14, 1e-9
_DROPPED_IN_TRIALS = 30.0


class Leveraged(NamedTuple):
    """Any number of cells."""

    is_trial: bool = False  # as for a `Lattice`


class _Moves(NamedTuple):
    floor: float
    dropped: float  # the share of what the floor adds, below which a cell may be dropped
    differentiates: bool
    rows: NormalRows
    means: Pointer
    by_means: Pointer


@seam.table_width.register(Leveraged)
def _table_width(structure: Leveraged, cells: int) -> int:
    return cells + 3


@seam.size_of_room.register(Leveraged)
def _size_of_room(structure: Leveraged, cells: int) -> int:
    return 2 * padded(cells) + normal_rows.size_of_room(cells)


@seam.size_kept.register(Leveraged)
@seam.size_kept.register(_Moves)
def _scores_and_a_plan(structure: Any, cells: int) -> int:
    return padded(cells) + normal_rows.size_of_plan(cells)


@seam.prepared.register(Leveraged)
def _prepared(
    structure: Leveraged, cells: int, table: Floats, floor: float, differentiates: bool, room: Any
) -> tuple[_Moves, Floats]:
    width = padded(cells)
    wide = aligned(len(table), width + 8)
    for n in range(len(table)):
        for m in range(width):
            wide[n, m] = table[n, min(m, cells - 1)]
        for place in range(3):
            wide[n, width + place] = table[n, cells + place]
    # Half of the floor covers the entries that are dropped, and half covers the rows.
    rows = normal_rows.normal_rows(cells, floor / 2, shifted(room, 2 * width))
    # A trial needs no proof, and also drops the cells that hold only what the floor gave them.
    dropped = _DROPPED_IN_TRIALS if structure.is_trial else 0.5 / width
    return _Moves(floor, dropped, differentiates, rows, room, shifted(room, width)), wide


@inlined
def _shift(moves: _Moves, step: Step) -> float:
    """Write the step's means, from the scores that it kept, and return its k."""
    numbers = shifted(step.theta, step.row.width)
    for first in range(0, step.row.width, 8):
        keep_rolled()
        shifts = load(shifted(step.kept, first), EIGHT) * numbers[_PULL]
        store(shifted(moves.means, first), load(shifted(step.theta, first), EIGHT) + shifts)
    return numbers[_FELT if step.row.is_observed else _PLAIN]


@seam.advance.register(_Moves)
def _advance(moves: _Moves, step: Step, cells: Pointer, added: float, out: Pointer) -> None:
    write_scores(step.row, step.kept)
    k, plan = _shift(moves, step), shifted(step.kept, step.row.width)
    normal_rows.write_plan(moves.rows, moves.means, k, cells, added * moves.dropped, plan)
    normal_rows.fill_columns(out, added, step.row.width)
    normal_rows.add_forwards(moves.rows, moves.means, k, plan, cells, 0.0, out)


@seam.add_reached.register(_Moves)
def _add_reached(moves: _Moves, step: Step, visits: Pointer, room: Pointer, out: Pointer) -> None:
    k, plan = _shift(moves, step), shifted(step.kept, step.row.width)
    normal_rows.add_forwards(moves.rows, moves.means, k, plan, visits, _RARE_VISIT, out)


@seam.retreat.register(_Moves)
def _retreat(
    moves: _Moves,
    step: Step,
    filtered: Pointer,
    ahead: Pointer,
    added: float,
    weight: float,
    out: Pointer,
) -> float:
    rows, means, k, width = moves.rows, moves.means, _shift(moves, step), step.row.width
    plan = shifted(step.kept, width)
    normal_rows.write_backwards(rows, means, k, plan, ahead, added, out)
    if not moves.differentiates:
        return 0.0
    by_k = normal_rows.write_gradient(
        rows, means, k, plan, filtered, ahead, out, added, weight * _NEGLIGIBLE, moves.by_means
    )
    by_pull, pull = filled(0.0, EIGHT), step.theta[width + _PULL]
    for first in range(0, width, 8):
        keep_rolled()
        own = shifted(moves.by_means, first)
        by_means = load(own, EIGHT)
        by_pull = by_pull + by_means * load(shifted(step.kept, first), EIGHT)
        add_to(shifted(step.by_theta, first), by_means)
        store(own, by_means * pull)
    step.by_theta[width + (_FELT if step.row.is_observed else _PLAIN)] += by_k
    step.by_theta[width + _PULL] += lane_sum(by_pull)
    return add_score_gradient(step.row, moves.by_means)


@seam.add_gradient.register(_Moves)
def _nothing_is_left(moves: _Moves, step: Step, filtered: Pointer, ahead: Pointer, n: int) -> None:
    return


@seam.table_gradient.register(_Moves)
def _table_gradient(moves: _Moves, table: Floats, gradient: Floats) -> Floats:
    cells = moves.rows.cells
    result = np.empty((len(table), cells + 3))
    for n in range(len(table)):
        for m in range(cells + 3):
            result[n, m] = gradient[n, m if m < cells else padded(cells) + m - cells]
    return result


@seam.general_form.register(Leveraged)
def _general_form(
    structure: Leveraged, cells: int, table: Floats, which: Integers, scores: Floats, is_felt: Any
) -> tuple[Gaussian, Floats, Integers]:
    rows = len(which)
    general = np.zeros((rows, cells + 2))
    for t in range(rows):
        for m in range(cells):
            general[t, m] = table[which[t], m] + table[which[t], cells + _PULL] * scores[t, m]
        general[t, cells] = table[which[t], cells + (_FELT if is_felt[t] else _PLAIN)]
    return Gaussian(0, structure.is_trial, 0.0, True), general, np.arange(rows)


@seam.from_general_gradient.register(Leveraged)
def _from_general_gradient(
    structure: Leveraged,
    cells: int,
    table: Floats,
    which: Integers,
    scores: Floats,
    is_felt: Any,
    gradient: Floats,
) -> tuple[Floats, Floats]:
    by_table, by_scores = np.zeros(table.shape), np.zeros(scores.shape)
    for t, n in enumerate(which):
        for m in range(cells):
            by_table[n, m] += gradient[t, m]
            by_table[n, cells + _PULL] += gradient[t, m] * scores[t, m]
            by_scores[t, m] = gradient[t, m] * table[n, cells + _PULL]
        by_table[n, cells + (_FELT if is_felt[t] else _PLAIN)] += gradient[t, cells]
    return by_table, by_scores
