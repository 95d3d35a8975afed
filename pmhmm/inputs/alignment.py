"""Labelled arguments that go with the data by position must have the data's labels."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr


def check_order(name: str, own: Any, other: Any, of: str) -> None:
    """Refuse labels that are those of something else in another order."""
    if own is None or other is None or len(own) != len(other) or list(own) == list(other):
        return
    if set(own) == set(other):
        raise ValueError(f"{name} has the labels of {of} in another order. Put them in that one.")


def state_names(states: int | None, dim: str = "state") -> list[Any] | None:
    """Return the model's labels for the states, unless they are just the codes."""
    model = pm.Model.get_context(error_if_none=False)
    labels = list(model.coords.get(dim) or ()) if model else []
    return labels if len(labels) == states and labels != list(range(len(labels))) else None


def aligned(
    name: str, option: Any, observed: Any, dims: tuple[str, ...] | None, event_ndim: int
) -> Any:
    """Return an option with the axes that the data will have."""
    if name == "censored" and isinstance(option, tuple | list):
        return [
            aligned(f"censored[{n}]", bound, observed, dims, event_ndim)
            for n, bound in enumerate(option)
        ]
    tables = pd.Series | pd.DataFrame
    if isinstance(option, tables) and isinstance(observed, tables):
        for own, other in zip(option.axes, observed.axes, strict=False):
            check_order(name, own, other, "observed")
        is_column = observed.ndim == option.ndim == 2 and observed.shape[1] == option.shape[1] == 1
        return (
            np.ravel(option) if is_column and not event_ndim and len(dims or "t") == 1 else option
        )
    if not isinstance(option, xr.DataArray):
        return option
    if isinstance(observed, xr.DataArray):
        for dim, own in option.indexes.items():
            check_order(name, own, observed.indexes.get(dim), "observed")
        dims = dims if dims and set(dims) == set(observed.dims) else tuple(map(str, observed.dims))
    if name == "known_states" and option.ndim > 1 and "state" in set(option.dims) - set(dims or ()):
        each = [
            aligned(name, own.drop_vars("state", errors="ignore"), observed, dims, event_ndim)
            for own in option.transpose("state", ...)
        ]
        check_order(
            name, option.indexes.get("state"), state_names(len(each)), "the coordinate `state`"
        )
        return np.stack(each, axis=-1)
    if not dims or not set(option.dims) <= set(dims):
        return option
    wanted = dims[: len(dims) - (event_ndim if name == "known_states" else 0)]
    if name == "missing" and not set(option.dims) & set(dims[len(dims) - event_ndim :]):
        wanted = dims[: len(dims) - event_ndim]
    return option.expand_dims([dim for dim in wanted if dim not in option.dims]).transpose(*wanted)


def channel_labels(observed: Any, dims: tuple[str, ...] | None) -> pd.Index | None:
    """Return the labels of vector data's last axis, if they have any."""
    if isinstance(observed, xr.DataArray):
        return observed.indexes.get(
            dims[-1] if dims and dims[-1] in observed.dims else observed.dims[-1]
        )
    return observed.columns if isinstance(observed, pd.DataFrame) else None
