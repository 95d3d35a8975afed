"""The one shape rule: data are (..., T), and everything else broadcasts against that."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.trial_values import KnownShape, known
from pmhmm.kernels.recursions.panel import SIZE_LIMIT
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.layout import Shape, Tensor, broadcast, lengths, static


@dataclass(frozen=True)
class Argument:
    """The shape of one argument, split into what broadcasts against the data and the rest."""

    name: str
    outer: Shape  # against (..., T), or against (...) if not `timed`
    core: Shape = ()
    unit: str = "value"
    timed: bool = True
    remark: str = ""
    ahead: bool = False  # whether a row's value is for the move out of it, and not into it

    @property
    def against_data(self) -> Shape:
        """The outer shape, ending in the time axis."""
        return self.outer if self.timed else (*self.outer, 1)

    def check(self, data: KnownShape) -> None:
        """Raise unless this broadcasts to data of that shape."""
        outer = known(self.against_data)
        pairs = zip(reversed(outer), reversed(data), strict=False)
        fits = [mine in (1, None, theirs) or theirs is None for mine, theirs in pairs]
        if all(fits) and len(outer) <= len(data):
            return
        core = known(self.core)
        seen = f"{self.name} has shape {(*known(self.outer), *core)}"
        if fits[0]:
            raise ValueError(
                f"{seen}, which does not broadcast against data of shape {data}. "
                f"It needs one {self.unit} per series, or one for all."
            )
        need = f"A time-varying {self.name} needs" if core else "It needs"
        message = (
            f"{seen} but the data have {data[-1]} steps. {need} one {self.unit} per observation, "
            f"{(data[-1], *core)}{self.remark}."
        )
        if len(data) > 1 and outer[-1] == data[-2]:
            message += f" For one per series, use shape {(data[-2], 1, *core)}."
        raise ValueError(message)


def _length(size: Any, name: str) -> Any:
    if isinstance(size, Variable) and not isinstance(size, Constant):
        if size.type.ndim == 0 and np.issubdtype(size.type.dtype, np.integer):
            return pt.as_tensor(size).astype("int64")
        raise TypeError(f"{name} must hold whole numbers, but has type {size.type}.")
    number = np.asarray(size.data if isinstance(size, Constant) else size)
    if number.ndim or number.dtype.kind not in "iuf" or not number >= 1 or number % 1:
        raise ValueError(f"{name} has the length {size}, but needs a whole number of at least 1.")
    return int(number)


def as_shape(shape: Any, name: str) -> Shape:
    """Read a `shape` or `size` argument."""
    sizes = (shape,) if isinstance(shape, np.integer) else convert_shape(shape)
    return tuple(_length(size, name) for size in sizes)


def check_size(shape: KnownShape, cells: int | None) -> None:
    """Refuse a problem that would exhaust memory."""
    rows = prod(size or 1 for size in shape)
    if rows * (cells or 1) > SIZE_LIMIT:
        raise ValueError(
            f"{rows:,} observations times {cells or 1:,} states exceed the limit of "
            f"{SIZE_LIMIT:,}, past which a gradient needs over 8 GB. Fit the series in separate "
            "models, or thin them."
        )


def data_shape(
    arguments: list[Argument], event: Shape, *, shape: Any, size: Any, steps: Any
) -> Shape:
    """Return (..., T), from `shape`, `size` and `steps` or else from the arguments' own shapes."""
    if shape is not None and size is not None:
        raise ValueError("pass `shape` or `size`, not both.")
    steps = None if steps is None else _length(steps, "steps")
    if shape is not None:
        full = as_shape(shape, "shape")
        outer, now = full[: len(full) - len(event)], known(full)
        pairs = zip(now[len(outer) :], known(event), strict=False)
        if len(full) <= len(event) or any(None not in p and p[0] != p[1] for p in pairs):
            wanted = ", ".join(["...", "T", *map(str, known(event))])
            raise ValueError(f"the data have shape {now}, but this emission needs ({wanted}).")
        if steps is None:
            return outer
        given, stated = known((outer[-1], steps))
        if None not in (given, stated) and given != stated:
            raise ValueError(f"steps is {stated} but the data have {given} steps.")
        if None in static((outer[-1], steps)):
            message = "steps differs from the length of the data."
            return (*outer[:-1], require(outer[-1], pt.eq(outer[-1], steps), message))
        return outer
    *batch, implied = broadcast((1,), *(argument.against_data for argument in arguments))
    if steps is None and static((implied,)) == (1,):
        raise ValueError("nothing gives the length of the series. Pass `steps` or `shape`.")
    return (
        *(batch if size is None else as_shape(size, "size")),
        implied if steps is None else steps,
    )


def fix_broadcasts(tensor: Tensor, outer_ndim: int, data: KnownShape) -> Tensor:
    """Declare the length-1 axes that must repeat. PyTensor does not infer them for `pm.Data`."""
    outer = known(lengths(tensor)[:outer_ndim])
    axes = [
        axis
        for axis, size in enumerate(outer)
        if size == 1 and tensor.type.shape[axis] is None and data[axis - len(outer)] != 1
    ]
    return pt.specify_broadcastable(tensor, *axes) if axes else tensor
