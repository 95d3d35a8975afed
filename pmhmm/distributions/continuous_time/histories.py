"""Holding each subject's history against the times and the moves that `Q` allows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.continuous_time.dynamics import JumpParts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.probabilities import first_where
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.times import as_times, in_units
from pmhmm.inputs.trial_values import current_value, known, trial_values
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.transitions.continuous import reachable


class Times(NamedTuple):
    """The user's `times`."""

    numbers: Tensor  # in which a missing one repeats another of its series
    given: Any  # as an array of its own kind, or None for a tensor with no values yet
    unit: Any


def read_times(times: Any, unit: Any, codes: Tensor) -> Times:
    """Turn timestamps into numbers."""
    if np.ndim(times) == 0 if not isinstance(times, Variable) else times.ndim == 0:
        raise ValueError("times is one value, but needs the time of each row.")
    if isinstance(times, Variable):
        given = next(iter(trial_values(times)), None)
        if given is not None and np.isnan(given).any():
            raise ValueError("times is a tensor with NaN. To pad a series, repeat its last time.")
        return Times(times.astype("float64"), given, unit)
    given = as_times(times)
    if given.dtype.kind == "O" and not any(isinstance(cell, str) for cell in given.flat):
        given = np.where(pd.isna(given), np.nan, given).astype(float)
    if given.dtype.kind not in "iufmM" or not np.isfinite(given).any():
        raise TypeError(
            "times must hold numbers, timestamps or timedeltas. `pd.to_datetime` reads text."
        )
    elapsed, is_dated = given - given[np.isfinite(given)].min(), given.dtype.kind in "mM"
    numbers = pd.DataFrame(
        (in_units(elapsed, unit) if is_dated else 1.0 * elapsed).reshape(-1, given.shape[-1]).T
    )
    if numbers.isna().any(axis=None):
        labels = np.resize(current_value(codes), len(numbers))
        numbers = numbers.groupby(labels).ffill().groupby(labels).bfill().fillna(0)
    filled = np.ascontiguousarray(numbers.to_numpy(float).T).reshape(given.shape)
    return Times(pt.constant(filled), given, "D" if is_dated and unit is None else unit)


def check_order(parts: JumpParts, times: Times, names: RowNames) -> None:
    """Refuse a time that is before that of the row above."""
    for gaps in trial_values(parts.gaps)[:1]:
        if (wrong := ~((gaps >= 0) & (gaps < np.inf))).any():
            at = first_where(wrong)
            cure = "Sort the rows by subject and then by time"
            raise ValueError(
                f"{names.element('times', at)} is {times.given[at]}, but the row above it has "
                f"{times.given[(*at[:-1], at[-1] - 1)]}. {cure}"
                f"{', and pass each row its subject as `series=`' * (names.series is None)}."
            )


def _listed(flags: np.ndarray, states: Sequence[Any]) -> str:
    return " or ".join(repr(state) for state, flag in zip(states, flags, strict=True) if flag)


class _History(NamedTuple):
    """All are (R, ...), with the series end to end."""

    allowed: np.ndarray  # (R, K) by each row's own evidence, and at a start by `init`
    is_move: np.ndarray  # (R, K, K) into each row
    has_time: np.ndarray  # whether any has passed since the row before
    is_exact: np.ndarray
    is_seen: np.ndarray
    age: np.ndarray  # negative before the chain starts


def _history(parts: JumpParts, value: Tensor, shape: tuple[int, ...]) -> _History | None:
    """Find what is possible at either trial of the parameters, if they have any."""
    timed, count = parts.parameters | {"gaps": parts.gaps}, parts.dynamics.states
    init = parts.chain().init > 0 if "init" in timed else pt.ones(count, "bool")
    number = (
        np.searchsorted(current_value(first_rows(parts.series)), np.arange(shape[-1]), "right") - 1
    )
    init = init[..., number, :] if init.ndim > 1 and known((init.shape[-2],)) != (1,) else init
    age = parts.masks.modelled_ages(value)
    emitted = pt.moveaxis(Parts.chain_and_log_densities(parts, value).log_density > -np.inf, 0, -1)
    tensors = [
        (emitted & (init | pt.neq(age, 0)[..., None]), (count,)),
        (parts.dynamics.into(timed) > 0, (count, count)),
        (parts.gaps > 0, ()),
        (timed.get("exact", pt.constant(np.False_)), ()),
        (parts.masks.has_evidence(value), ()),
        (age, ()),
    ]
    found = []
    for tensor, core in tensors:
        if not (trials := trial_values(tensor)):
            return None
        found.append(np.broadcast_to(np.max(trials, axis=0), (*shape, *core)).reshape(-1, *core))
    return _History(*found)


def _possible(history: _History) -> np.ndarray:
    """Return the states that each row can be in, given those before it, (R, K)."""
    is_move, stays = history.is_move, np.eye(history.allowed.shape[1], dtype=bool)
    moves = np.where(history.has_time[:, None, None], reachable(is_move), stays)
    moves[history.is_exact] = moves[history.is_exact] @ is_move[history.is_exact]
    possible, order = history.allowed.copy(), np.argsort(history.age, kind="stable")
    if not (moves[history.age > 0].all() and possible.any(axis=1).all()):
        for rows in np.split(
            order, np.searchsorted(history.age[order], range(1, history.age.max() + 1))
        )[1:]:
            possible[rows] &= (possible[rows - 1, :, None] & moves[rows]).any(axis=1)
    return possible


def _cause(history: _History, row: int, before: np.ndarray, states: Sequence[Any]) -> str:
    now, earlier = _listed(history.allowed[row], states), _listed(before, states)
    if history.age[row] == 0:
        return "is in a state to which `init` gives no probability. Check the series' first row."
    if not history.is_move[row][before].any():
        return f"comes after {earlier}, which is an absorbing state. Drop the rows that follow it."
    if not history.has_time[row]:
        return (
            f"is {now} at the same time as the row above, which is {earlier}. Keep one of the two, "
            "or correct a time."
        )
    return (
        f"is {now} after {earlier}, and no moves in Q lead there. Give such a move a rate, or "
        "let states be misread through an `emission`."
    )


def check_histories(
    name: str, parts: JumpParts, value: Tensor, times: Times, names: RowNames, states: Sequence[Any]
) -> None:
    """Refuse what the chain cannot do whatever its rates, and name the subject and the row."""
    shape: Any = known(parts.shape)
    if None in shape or (history := _history(parts, value, shape)) is None:
        return

    def first(wrong: np.ndarray, of: str = "observed") -> str:
        return names.element(of, first_where(wrong.reshape(shape)))

    has_time = True if times.given is None else np.isfinite(times.given)
    if (wrong := history.is_seen & ~np.broadcast_to(has_time, shape).ravel()).any():
        raise ValueError(f"{first(wrong, 'times')} is missing, but its row is observed.")
    if (wrong := history.is_exact & ~history.is_seen).any():
        raise ValueError(
            f"{first(wrong, 'exact')} is True, but nothing says which state was entered. Give it "
            "as the row's value, or in `known_states`."
        )
    if (wrong := history.is_exact & (history.age == 0)).any():
        raise ValueError(
            f"{first(wrong, 'exact')} is True where a series starts, so there is no time for it to "
            "be the end of. Make it False, or drop a subject who has no earlier row."
        )
    is_contradicted = ~history.allowed.any(axis=1) & (history.age > 0)
    if is_contradicted.any() and not parts.has_labels and "known_states" in parts.options:
        raise ValueError(
            f"{first(is_contradicted)} is a state that `known_states` rules out there."
        )
    possible = _possible(history)
    before = np.roll(possible, 1, axis=0)
    is_first_failure = history.allowed.any(axis=1) & before.any(axis=1) | (history.age == 0)
    if (wrong := ~possible.any(axis=1) & is_first_failure).any():
        row = int(wrong.argmax())
        others = f" {wrong.sum() - 1} more series have such a row." * int(wrong.sum() > 1)
        raise ValueError(f"{first(wrong)} {_cause(history, row, before[row], states)}{others}")
    is_over = before.any(axis=1) & ~(history.is_move.any(axis=-1) & before).any(axis=1)
    is_pinned = ~history.allowed.all(axis=1) & np.roll(~history.allowed.all(axis=1), 1)
    if (
        wrong := is_over
        & is_pinned
        & history.is_seen
        & (history.age > 0)
        & (history.is_move.any(axis=(1, 2)))
    ).any():
        warn(
            f"{name!r}: {first(wrong)} comes after {_listed(before[wrong.argmax()], states)}, "
            "which is an absorbing state, and so says nothing. Check that the row belongs there."
        )
