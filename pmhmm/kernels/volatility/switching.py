"""Moves on a grid that are taken in two parts: first the regime changes, and then the point.

With N points, a multiple of eight, cell a N + i is point i in regime a. A row of the table holds
the log Γ of the points for each regime entered, and then the regimes' log transition matrix. Each
regime keeps to a band of its own, and the whole matrix is never formed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import banded, truncation
from pmhmm.kernels.chains.banded import Band, Lattice
from pmhmm.kernels.chains.structure import BATCH
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, keep_rolled, shifted
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, padded, store
from pmhmm.kernels.volatility import moves as seam
from pmhmm.kernels.volatility.moves import Step


class Switching(NamedTuple):
    """Any number of points."""

    regimes: int
    is_trial: bool = False  # as for a `Lattice`


class _Moves(NamedTuple):
    """A row of its table holds each regime's band, and then the regimes' transition matrix."""

    floor: float
    differentiates: bool
    states: int
    regimes: int
    band: Band
    band_size: int
    room: Pointer  # a batch of rows of cells


@seam.regimes_of.register(Switching)
def _regimes(structure: Switching) -> int:
    return structure.regimes


@seam.table_width.register(Switching)
def _table_width(structure: Switching, cells: int) -> int:
    if cells % (8 * structure.regimes):
        raise ValueError("pmhmm: a regime's points do not fill whole blocks.")
    return cells * cells // structure.regimes + structure.regimes**2


@seam.size_of_room.register(Switching)
def _size_of_room(structure: Switching, cells: int) -> int:
    return BATCH * cells


@seam.prepared.register(Switching)
def _prepared(
    structure: Switching, cells: int, table: Floats, floor: float, differentiates: bool, room: Any
) -> tuple[_Moves, Floats]:
    regimes, points = structure.regimes, cells // structure.regimes
    logs = table[:, : cells * points].copy().reshape(-1, points * points)
    band, bands = banded.as_band(points, logs, floor, differentiates)
    size = bands.shape[1]
    whole = aligned(len(table), regimes * size + padded(regimes**2))
    for n in range(len(table)):
        for b in range(regimes):
            for place in range(size):
                whole[n, b * size + place] = bands[n * regimes + b, place]
        for place in range(regimes**2):
            whole[n, regimes * size + place] = math.exp(table[n, cells * points + place])
    return _Moves(floor, differentiates, cells, regimes, band, size, room), whole


@inlined
def _mix(
    moves: _Moves, step: Step, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    """Change the regime at each point."""
    regimes, points = moves.regimes, moves.band.states
    down, across = (1, regimes) if backwards else (regimes, 1)
    for b in range(regimes):
        chances = shifted(step.theta, regimes * moves.band_size + b * across)
        for first in range(0, points, 8):
            keep_rolled()
            total = filled(added, EIGHT)
            for a in range(regimes):
                keep_rolled()
                total = total + load(shifted(cells, a * points + first), EIGHT) * chances[a * down]
            store(shifted(out, b * points + first), total)


@inlined
def _move_points(
    moves: _Moves, step: Step, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    for b in range(moves.regimes):
        theta, first = shifted(step.theta, b * moves.band_size), b * moves.band.states
        own, result = shifted(cells, first), shifted(out, first)
        banded.band_product(moves.band, theta, backwards, own, added, result)


@seam.advance.register(_Moves)
def _advance(moves: _Moves, step: Step, cells: Pointer, added: float, out: Pointer) -> None:
    _mix(moves, step, False, cells, 0.0, moves.room)
    _move_points(moves, step, False, moves.room, added, out)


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
    regimes, points = moves.regimes, moves.band.states
    _move_points(moves, step, True, ahead, 0.0, moves.room)
    _mix(moves, step, True, moves.room, added, out)
    by_chances = shifted(step.by_theta, regimes * moves.band_size)
    for a in range(regimes if moves.differentiates else 0):
        for b in range(regimes):
            before, after = shifted(filtered, a * points), shifted(moves.room, b * points)
            total = filled(0.0, EIGHT)
            for first in range(0, points, 8):
                keep_rolled()
                own = load(shifted(before, first), EIGHT)
                total = total + own * load(shifted(after, first), EIGHT)
            by_chances[a * regimes + b] += lane_sum(total)
    return 0.0


@seam.add_gradient.register(_Moves)
def _add_gradient(moves: _Moves, step: Step, filtered: Pointer, ahead: Pointer, n: int) -> None:
    if not moves.differentiates:
        return
    for first in range(0, n * moves.states, moves.states):
        _mix(moves, step, False, shifted(filtered, first), 0.0, shifted(moves.room, first))
    for b in range(moves.regimes):
        first, place = b * moves.band.states, b * moves.band_size
        theta, by_theta = shifted(step.theta, place), shifted(step.by_theta, place)
        before, after = shifted(moves.room, first), shifted(ahead, first)
        banded.add_flows(moves.band, theta, before, after, moves.states, n, by_theta)


@seam.table_gradient.register(_Moves)
def _table_gradient(moves: _Moves, table: Floats, gradient: Floats) -> Floats:
    of_bands, of_logs = moves.regimes * moves.band_size, moves.states * moves.band.states
    bands = table[:, :of_bands].copy().reshape(-1, moves.band_size)
    by_bands = gradient[:, :of_bands].copy().reshape(bands.shape)
    by_logs = truncation.unfloored_gradient(moves.band, bands, by_bands).reshape(-1, of_logs)
    result = np.empty((len(table), of_logs + moves.regimes**2))
    for n in range(len(table)):
        for place in range(of_logs):
            result[n, place] = by_logs[n, place]
        for place in range(moves.regimes**2):
            result[n, of_logs + place] = gradient[n, of_bands + place] * table[n, of_bands + place]
    return result


@inlined
def _factors(regimes: int, cells: int, entry: int) -> tuple[int, int]:
    """Return the two places in a row of the table that add up to an entry of the whole log Γ."""
    points = cells // regimes
    (a, i), (b, j) = divmod(entry // cells, points), divmod(entry % cells, points)
    return (b * points + i) * points + j, cells * points + a * regimes + b


@seam.general_form.register(Switching)
def _general_form(
    structure: Switching, cells: int, table: Floats, which: Integers, scores: Floats, is_felt: Any
) -> tuple[Lattice, Floats, Integers]:
    general = np.empty((len(table), cells * cells))
    for n in range(len(table)):
        for entry in range(cells * cells):
            of_points, of_regimes = _factors(structure.regimes, cells, entry)
            general[n, entry] = table[n, of_points] + table[n, of_regimes]
    return Lattice(0, structure.is_trial), general, which


@seam.from_general_gradient.register(Switching)
def _from_general_gradient(
    structure: Switching,
    cells: int,
    table: Floats,
    which: Integers,
    scores: Floats,
    is_felt: Any,
    gradient: Floats,
) -> tuple[Floats, Floats]:
    by_table = np.zeros(table.shape)
    for n in range(len(table)):
        for entry in range(cells * cells):
            for place in _factors(structure.regimes, cells, entry):
                by_table[n, place] += gradient[n, entry]
    return by_table, scores
