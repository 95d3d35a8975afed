"""`known_states=`: a row's state by number or by name, or the set of states that it may be in."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.inputs.alignment import state_names
from pmhmm.inputs.categories import cells_of, encoded, has_labels
from pmhmm.inputs.errors import warn
from pmhmm.inputs.evidence import with_nan
from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.trial_values import KnownShape, known_shape, trial_values
from pmhmm.ops.graphs.layout import Tensor

_SETS = (set, frozenset, list, tuple)


def _by_number(known_states: Any, count: int | None) -> Tensor:
    states = with_nan(known_states, "known_states")
    if states.ndim == 0:
        raise ValueError("known_states is one number, but needs one per step, -1 where unknown.")
    for values in trial_values(states):
        fine = np.isnan(values) | (
            (values % 1 == 0) & (values >= -1) & (values < (count or np.inf))
        )
        if not fine.all():
            at = first_where(~fine)
            raise ValueError(
                f"{element('known_states', at)} is {values[at]:g}, but states count from 0"
                f"{f' to {count - 1}' if count else ''}. Mark an unknown one with -1 or NaN."
            )
    if isinstance(states, pt.TensorConstant):
        return pt.constant(np.nan_to_num(states.data, nan=-1).astype("int64"))
    return pt.switch(pt.isnan(states), -1, states).astype("int64")


def _names(names: Any, count: int | None) -> pd.Index:
    if names is None and (names := state_names(count) or state_names(count, "regime")) is None:
        raise ValueError(
            f"known_states has names, but the model has no coordinate `state` with {count} of "
            'them. Give one in order, as in `pm.Model(coords={"state": ["well", "ill"]})`.'
        )
    return pd.Index(names)


def _are_names(values: Any, count: int | None, names: Any) -> bool:
    """Numbers count from 0, unless the states' names are numbers and only those can be meant."""
    if has_labels(values):
        return True
    labels = state_names(count) if names is None else list(names)
    if labels is None or has_labels(labels) or not (given := set(values) - {-1}) <= set(labels):
        return False
    if names is not None or not given <= set(range(len(labels))):
        return True
    if given:
        warn(
            f"known_states has {sorted(map(int, given))}, which are taken as the states' positions "
            f"from 0, and not as their names {labels}. To give names, make them strings."
        )
    return False


def _members(cell: Any) -> list[Any]:
    if isinstance(cell, _SETS):
        return list(cell)
    return [] if pd.isna(cell) or cell == -1 else [cell]


def _from_sets(cells: np.ndarray, count: int, names: Any) -> np.ndarray:
    possible = np.ones((*cells.shape, count), bool)
    numbers = [each for cell in cells.flat for each in _members(cell) if not isinstance(each, str)]
    are_names = _are_names(numbers, count, names)
    for at, cell in np.ndenumerate(cells):
        if (members := _members(cell)) or isinstance(cell, _SETS):
            is_named = are_names or has_labels(members)
            labels = _names(names, count) if is_named else pd.RangeIndex(count)
            if not set(members) <= set(labels):
                place = element("known_states", at)
                raise ValueError(f"{place} is {cell!r}, but the states are {labels.tolist()}.")
            possible[at] = labels.isin(members)
    return possible


def _is_table_of_sets(value: Any, count: int | None, data: KnownShape | None) -> bool:
    """True and False may also stand for states 1 and 0, in an array shaped like the data."""
    value = value if isinstance(value, Variable) else np.asarray(value)
    if value.dtype != "bool" or value.ndim < 2:
        return False
    last = known_shape(value)[-1] if isinstance(value, Variable) else value.shape[-1]
    if data is not None and value.ndim > len(data) and last != count:
        raise ValueError(
            f"known_states has {last} flags for each row, but there are {count} states."
        )
    return last == count and (data is None or value.ndim > len(data) or last != data[-1])


def _by_set(possible: Any, names: Any) -> Tensor:
    if isinstance(possible, pd.DataFrame) and has_labels(possible.columns):
        names = state_names(possible.shape[1]) if names is None else list(names)
        if names is not None and set(names) != set(possible.columns):
            raise ValueError(
                f"known_states has columns {list(possible)}, but the states are {names}."
            )
        possible = possible[names or possible.columns]
    possible = possible if isinstance(possible, Variable) else pt.constant(np.array(possible))
    for flags in trial_values(possible):
        if (empty := ~flags.any(axis=-1)).any():
            raise ValueError(
                f"{element('known_states', first_where(empty))} allows no state. Where nothing is "
                "known, all are True."
            )
    return possible


def read_known_states(
    known_states: Any, count: int | None, data: KnownShape | None = None, names: Any = None
) -> Tensor:
    """Return integers (..., T), -1 where unknown; or else the possible states, boolean (..., T, K).

    `data` is the shape (..., T), if it is stated. `names` replaces the model's coordinate.
    """
    are_numbers = getattr(getattr(known_states, "dtype", None), "kind", "O") in "biuf"
    may_be_named = not are_numbers or names is not None or state_names(count) is not None
    if may_be_named and not isinstance(known_states, Variable):
        cells = np.atleast_1d(cells_of(known_states)).copy()
        if count and any(isinstance(cell, _SETS) for cell in cells.flat):
            return _by_set(_from_sets(cells, count, names), names)
        given = pd.unique(cells[~pd.isna(cells)])
        if not any(isinstance(each, bool) for each in given) and _are_names(given, count, names):
            cells[pd.isna(cells)] = None
            cells[cells == -1] = None
            known_states = encoded(cells, _names(names, count), "known_states")
    if _is_table_of_sets(known_states, count, data):
        return _by_set(known_states, names)
    states = _by_number(known_states, count)
    if data is not None and known_shape(states) == (*data, count):
        raise ValueError(
            f"known_states has shape {(*data, count)}. If it says which states are possible in "
            "each row, make it boolean."
        )
    return states
