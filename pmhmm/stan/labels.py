"""Dims and coords for Stan's variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

SAMPLE = ("chain", "draw")


class Labels:
    """The model's dims and coords, and over them those that a call gives."""

    def __init__(
        self,
        model: pm.Model | None,
        dims: Mapping[str, str | Sequence[str | None]],
        coords: Mapping[str, Any],
    ) -> None:
        self.dims = {name: (own,) if isinstance(own, str) else own for name, own in dims.items()}
        self.coords = dict(coords)
        if model is not None:
            self.dims = {**model.named_vars_to_dims, **self.dims}
            self.coords = {**model.coords, **self.coords}
        self._lengths: dict[str, tuple[int, str]] = {}

    def share(self, names: Sequence[str], ndim: int) -> None:
        """Give the dims of whichever of these has `ndim` of them to the first, if it has none."""
        for name in names[1:]:
            if len(self.dims.get(name, ())) == ndim > 0:
                self.dims.setdefault(names[0], self.dims[name])

    def array(
        self, name: str, values: np.ndarray, leading: tuple[str, ...] = SAMPLE, whole: bool = True
    ) -> xr.DataArray:
        """Label a variable. Unless `whole`, the values may lack its last axes."""
        shape = values.shape[len(leading) :]
        own = self.dims.get(name) or [None] * len(shape)
        own = own if whole else own[: len(shape)]
        if len(own) != len(shape):
            raise ValueError(f"{name!r} has shape {shape}, but its dims are {list(own)}.")
        dims = (*leading, *(dim or f"{name}_dim_{n}" for n, dim in enumerate(own)))
        if name in (*dims, *SAMPLE) or len(set(dims)) < len(dims):
            raise ValueError(f"{name!r} has dims {list(dims)}, but all these names must differ.")
        for dim, length in zip(dims[len(leading) :], shape, strict=True):
            first, other = self._lengths.setdefault(dim, (length, name))
            if first != length:
                raise ValueError(f"{dim!r} has length {first} in {other!r}, {length} in {name!r}.")
        coords = {dim: self._index(dim, n) for dim, n in zip(dims, values.shape, strict=True)}
        return xr.DataArray(values, coords, dims)

    def _index(self, dim: str, length: int) -> Any:
        if dim == "draw" or self.coords.get(dim) is None:
            return np.arange(length)
        index = pd.Index(list(self.coords[dim]), tupleize_cols=False)
        if len(index) != length:
            raise ValueError(
                f"{dim!r} has {len(index)} labels, but its length in Stan is {length}."
            )
        # netCDF can store neither pandas' strings nor tuples, as from a MultiIndex.
        is_text = length and isinstance(index[0], str | tuple)
        return np.array([str(label) for label in index]) if is_text else index
