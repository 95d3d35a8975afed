"""The dims and coords of results."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm


@dataclass(frozen=True)
class Axes:
    """Named axes, and coordinates as xarray takes them: name to (dims, values)."""

    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    coords: dict[str, tuple[tuple[str, ...], Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, dim: str, labels: Any) -> "Axes":
        """Make one axis."""
        index = pd.Index(labels, tupleize_cols=False)
        # Tuples, as from a MultiIndex, cannot be stored.
        values = index.map(str) if len(index) and isinstance(index[0], tuple) else index
        plain = values.to_numpy() if pd.api.types.is_string_dtype(values) else values
        return cls((dim,), (len(index),), {dim: ((dim,), plain)})

    def __add__(self, other: "Axes") -> "Axes":
        return Axes(self.dims + other.dims, self.shape + other.shape, self.coords | other.coords)

    def __getitem__(self, span: slice) -> "Axes":
        dims = self.dims[span]
        coords = {name: coord for name, coord in self.coords.items() if set(coord[0]) <= set(dims)}
        return Axes(dims, self.shape[span], coords)

    def labels(self, name: str) -> Any:
        """Return a coordinate's values."""
        _, values = self.coords[name]
        return values

    def with_coord(self, name: str, dims: tuple[str, ...], values: Any) -> "Axes":
        """Add a coordinate along existing axes."""
        return Axes(self.dims, self.shape, self.coords | {name: (dims, values)})

    def renamed(self, suffix: str) -> "Axes":
        """Return a second set of the same axes."""
        return sum((Axes.of(f"{dim}{suffix}", self.labels(dim)) for dim in self.dims), Axes())


def model_axis(model: pm.Model, dim: str, length: int) -> Axes:
    """Return an axis with the model's labels for `dim`, if it has that many."""
    labels = model.coords.get(dim)
    return Axes.of(
        dim, list(labels) if labels is not None and len(labels) == length else range(length)
    )


def variable_axes(model: pm.Model, name: str, shape: tuple[int, ...]) -> Axes:
    """Return a variable's axes, named as ArviZ would, for data that may have more or fewer."""
    named = model.named_vars_to_dims.get(name, ())
    dims = (*[None] * len(shape), *named)[len(named) :]
    axes = (model_axis(model, dim or f"{name}_dim_{n}", shape[n]) for n, dim in enumerate(dims))
    return sum(axes, Axes())


def _continued(index: pd.Index, steps: int) -> pd.Index | None:
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return None
    if isinstance(index, pd.DatetimeIndex):
        with warnings.catch_warnings(action="ignore"):  # of a new return type, which serves too
            inferred = pd.infer_freq(index) if len(index) > 2 else index[1] - index[0]
        frequency = index.freq or inferred
        return (
            pd.date_range(index[-1], periods=steps + 1, freq=frequency)[1:] if frequency else None
        )
    if isinstance(index, pd.PeriodIndex):
        gaps = np.diff(index.asi8)
    elif index.dtype.kind in "iufm":
        gaps = np.diff(index.to_numpy())
    else:
        return None
    if not np.allclose(gaps / gaps[0], 1, rtol=1e-9, atol=0):
        return None
    return pd.Index([index[-1] + step * gaps[0] for step in range(1, steps + 1)])


def continued(index: pd.Index, starts: np.ndarray, steps: int) -> np.ndarray | None:
    """Return the next labels of each series, (S, steps), if every series' labels are regular."""
    if len(starts) > 1 and index.dtype.kind in "iu" and np.all(np.diff(index) == 1):
        return None  # row numbers, not times
    ends = [*starts[1:], len(index)]
    each = [_continued(index[first:end], steps) for first, end in zip(starts, ends, strict=True)]
    return (
        None if any(labels is None for labels in each) else np.stack([np.asarray(e) for e in each])
    )
