"""Parameter values, from any of the forms that a result comes in."""

import time
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from pmhmm._compat.versions import group, has_groups
from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.tensor_kinds import plain_tensor

_SAMPLE_DIMS = ("chain", "draw", "sample")
_PATIENCE = 2.0  # seconds before a progress bar appears


def posterior_of(idata: Any) -> xr.Dataset | Mapping[str, Any]:
    """Return the part of a result that holds the parameters."""
    if has_groups(idata):
        posterior = group(idata, "posterior")
        if posterior is None:
            raise ValueError(
                "the result has no posterior group. For prior draws, pass `idata.prior`."
            )
        return posterior
    if isinstance(idata, xr.DataTree):
        return idata.to_dataset()
    if isinstance(idata, Mapping):
        return idata
    raise TypeError(
        "idata must be an ArviZ result, a posterior Dataset or a dict of parameter values, "
        f"but is of type {type(idata).__name__}."
    )


class Draws:
    """The draws of a model's free variables, with all chains in one row."""

    def __init__(self, idata: Any, model: pm.Model, progressbar: bool = True) -> None:
        self.source, self.model, self.progressbar = posterior_of(idata), model, progressbar
        self.dims: tuple[str, ...] = ()
        self.shape: tuple[int, ...] = ()
        self.coords: dict[Any, Any] = {}
        if isinstance(self.source, xr.Dataset):
            self.dims = tuple(dim for dim in _SAMPLE_DIMS if dim in self.source.dims)
            self.shape = tuple(self.source.sizes[dim] for dim in self.dims)
            self.coords = {dim: self.source[dim] for dim in self.dims if dim in self.source.coords}
        if len(self) == 0:
            raise ValueError("the result holds no draws.")

    def __len__(self) -> int:
        return prod(self.shape)

    def warn_of_strangers(self) -> None:
        """Point out variables that the model does not have."""
        own = {*self.model.named_vars, *(value.name for value in self.model.value_vars)}
        if strangers := [name for name in self.source if name not in own]:
            message = (
                f"The result has {strangers}, which the model lacks. Is it from another model?"
            )
            warn(message)

    def _arranged(self, rv: Tensor) -> Any:
        found = self.source[rv.name]
        if not isinstance(self.source, xr.Dataset):
            return found
        named = self.model.named_vars_to_dims.get(rv.name, ())
        order = named if set(named) <= set(found.dims) else ()
        absent = {
            dim: n for dim, n in zip(self.dims, self.shape, strict=True) if dim not in found.dims
        }
        return found.expand_dims(absent).transpose(*self.dims, *order, ...)

    def as_stored(self, rv: Tensor, values: np.ndarray) -> Any:
        """Undo `of`, for new values."""
        if not isinstance(self.source, xr.Dataset):
            return values[0]
        old = self._arranged(rv)
        return old.copy(data=values.reshape(old.shape))

    def of(self, rv: Tensor) -> np.ndarray:
        """Return a variable's draws, (draws, *its shape)."""
        if rv.name not in self.source:
            raise ValueError(
                f"the result has no variable {rv.name!r}, which the model needs. It has "
                f"{list(self.source)}. Is it from another model?"
            )
        found = self._arranged(rv)
        values = np.asarray(found, dtype=rv.dtype)
        shape, expected = values.shape[len(self.dims) :], known_shape(plain_tensor(rv))
        if len(shape) != rv.ndim or any(
            e not in (None, s) for s, e in zip(shape, expected, strict=True)
        ):
            raise ValueError(
                f"{rv.name!r} has shape {shape} in the result but {expected} in the model. "
                "Is it from another model?"
            )
        if np.isnan(values).any():
            raise ValueError(f"{rv.name!r} is NaN in the result.")
        return np.ascontiguousarray(values.reshape(len(self), *shape))

    def type_of(self, rv: Tensor) -> Any:
        """Return the type of one draw of a variable."""
        return rv.type

    def numbers(self, task: str) -> Iterator[int]:
        """Count through the draws, and show a progress bar once that takes long."""
        yield 0  # not timed, as it may have to compile a kernel
        start = time.monotonic()
        for number in range(1, len(self)):
            if self.progressbar and time.monotonic() - start > _PATIENCE:
                with Progress(console=Console(stderr=True)) as bar:
                    row = bar.add_task(task, total=len(self), completed=number)
                    for later in range(number, len(self)):
                        yield later
                        bar.advance(row)
                return
            yield number

    def spread(self, most: int) -> np.ndarray:
        """Return the numbers of up to that many draws, evenly spaced."""
        return np.unique(np.linspace(0, len(self) - 1, most).astype(int))

    def describe(self, number: int) -> str:
        """Say which draw that is, for an error message."""
        places = (
            zip(self.dims, np.unravel_index(number, self.shape), strict=True) if self.dims else ()
        )
        return ", ".join(f"{dim} {place}" for dim, place in places) or "these parameters"
