"""Data whose values are labels, such as strings, as the codes 0 to K − 1."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pmhmm.inputs.alignment import check_order, state_names
from pmhmm.inputs.probabilities import element, first_where

#: The labels of the values 0, 1, ...; for a `Joint`, those of each column that has any.
Categories: TypeAlias = pd.Index | dict[int, pd.Index] | None


def cells_of(observed: Any) -> np.ndarray:
    """Return an array of objects, with None where it is masked. A string is read by letter."""
    if isinstance(observed, str):
        return np.array(list(observed), object)
    if isinstance(observed, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(observed), None, observed.data.astype(object))  # type: ignore[call-overload]
    return np.asarray(observed, dtype=object)


def has_labels(values: Any) -> bool:
    """Whether any of the values is a string."""
    if values is None or isinstance(values, Variable):
        return False
    if getattr(getattr(values, "dtype", None), "kind", "O") in "biufmM":
        return False
    return any(isinstance(cell, str) for cell in cells_of(values).flat)


def _inferred(observed: Any, stated: list[Any] | None) -> Any:
    cells = cells_of(observed)
    seen = pd.unique(cells[~pd.isna(cells)])
    if isinstance(getattr(observed, "dtype", None), pd.CategoricalDtype):
        return stated or observed.dtype.categories
    if any(isinstance(label, str) for label in seen):
        return stated or sorted(seen, key=str)
    if stated and len(seen) and set(seen) <= set(stated):
        raise ValueError(
            f"observed could hold codes from 0, or the labels {stated} of the coordinate `state`. "
            "Say which by `categories`."
        )
    return None


def read_categories(categories: Any, observed: Any, states: int | None) -> pd.Index | None:
    """Return the labels in the order of the states, unless the data are codes already."""
    if categories is None and not (observed is None or isinstance(observed, Variable)):
        categories = _inferred(observed, state_names(states))
    if categories is None:
        return None
    labels = pd.Index(list(categories))
    if labels.has_duplicates or states not in (None, len(labels)):
        raise ValueError(
            f"the labels are {labels.tolist()[:20]}, but there are {states} states. "
            "Pass `categories`, with one label for each in their order."
        )
    check_order("categories", labels, state_names(states), "the coordinate `state`")
    if labels.tolist() == list(range(len(labels))):
        return None
    if isinstance(observed, Variable) and labels.dtype.kind in "iuf":
        raise ValueError(
            "a tensor must hold codes from 0, which numbers as `categories` would blur."
        )
    return labels


def _codes(cells: np.ndarray, labels: pd.Index) -> np.ndarray:
    return labels.get_indexer(pd.Index(cells.ravel(), dtype=object)).reshape(cells.shape)


def encoded(observed: Any, categories: Categories, name: str = "observed") -> Any:
    """Return the data with a code in place of each label, in the same kind of container."""
    if categories is None or observed is None or isinstance(observed, Variable):
        return observed
    shape, cells = (cells := cells_of(observed)).shape, np.atleast_1d(cells)
    codes = np.where(pd.isna(cells), np.nan, cells)
    columns: Any = (
        categories.items() if isinstance(categories, dict) else [(slice(None), categories)]
    )
    for column, labels in columns:
        own, unknown = _codes(cells[..., column], labels), np.zeros(cells.shape, bool)
        unknown[..., column] = (own < 0) & ~pd.isna(cells[..., column])
        if unknown.any():
            at = first_where(unknown)
            raise ValueError(
                f"{element(name, at)} is {cells[at]!r}, which is not among the categories "
                f"{labels.tolist()[:20]}."
            )
        codes[..., column] = np.where(own < 0, np.nan, own)
    codes = codes.astype(float).reshape(shape)
    if isinstance(observed, xr.DataArray):
        return observed.copy(data=codes)
    if isinstance(observed, pd.Series | pd.DataFrame):
        return type(observed)(codes, *observed.axes)
    return codes


def decoded(codes: np.ndarray, categories: pd.Index | dict[int, pd.Index]) -> np.ndarray:
    """Return the label of each code. In a `Joint`'s other columns that is an empty string."""
    if not isinstance(categories, dict):
        return np.array(categories.tolist())[codes]
    labels = np.full(codes.shape, "", object)
    for column, own in categories.items():
        labels[..., column] = decoded(codes[..., column].astype(int), own.astype(str))
    return labels.astype(str)
