"""Data whose values are labels, such as strings, as the codes 0 to K − 1."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pmhmm.inputs.alignment import check_order
from pmhmm.inputs.probabilities import element, first_where


def _cells(observed: Any) -> np.ndarray:
    if isinstance(observed, str):
        return np.array(list(observed), object)
    if isinstance(observed, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(observed), None, observed.data.astype(object))  # type: ignore[call-overload]
    return np.asarray(observed, dtype=object)


def _stated(states: int | None) -> list[Any] | None:
    """Return the model's labels for the states, unless they are just the codes."""
    model = pm.Model.get_context(error_if_none=False)
    labels = list(model.coords.get("state") or ()) if model else []
    return labels if len(labels) == states and labels != list(range(len(labels))) else None


def _inferred(observed: Any, stated: list[Any] | None) -> Any:
    cells = _cells(observed)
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
        categories = _inferred(observed, _stated(states))
    if categories is None:
        return None
    labels = pd.Index(list(categories))
    if labels.has_duplicates or states not in (None, len(labels)):
        raise ValueError(
            f"the labels are {labels.tolist()[:20]}, but there are {states} states. "
            "Pass `categories`, with one label for each in their order."
        )
    check_order("categories", labels, _stated(states), "the coordinate `state`")
    if labels.tolist() == list(range(len(labels))):
        return None
    if isinstance(observed, Variable) and labels.dtype.kind in "iuf":
        raise ValueError(
            "a tensor must hold codes from 0, which numbers as `categories` would blur."
        )
    return labels


def encoded(observed: Any, categories: pd.Index | None, name: str = "observed") -> Any:
    """Return the data with a code in place of each label, in the same kind of container."""
    if categories is None or observed is None or isinstance(observed, Variable):
        return observed
    cells = _cells(observed)
    codes = categories.get_indexer(pd.Index(cells.ravel(), dtype=object)).reshape(cells.shape)
    if (unknown := (codes < 0) & ~pd.isna(cells)).any():
        at = first_where(unknown)
        raise ValueError(
            f"{element(name, at)} is {cells[at]!r}, which is not among the categories "
            f"{categories.tolist()[:20]}."
        )
    codes = np.where(codes < 0, np.nan, codes)
    if isinstance(observed, xr.DataArray):
        return observed.copy(data=codes)
    if isinstance(observed, pd.Series | pd.DataFrame):
        return type(observed)(codes, *observed.axes)
    return codes
