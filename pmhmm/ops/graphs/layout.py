"""Rearranging graphs into the memory layouts that kernels and loops are fast on."""

from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, io_toposort

Tensor: TypeAlias = pt.TensorVariable
#: A shape whose lengths are plain numbers where they are known, and scalars of the graph elsewhere.
Shape: TypeAlias = tuple[Any, ...]


def lengths(tensor: Tensor) -> Shape:
    """Return the shape."""
    return tuple(
        tensor.shape[n] if size is None else size for n, size in enumerate(tensor.type.shape)
    )


def static(shape: Shape) -> tuple[int | None, ...]:
    """Return the lengths that are plain numbers, and None for the others."""
    return tuple(size if isinstance(size, int) else None for size in shape)


def broadcast(*shapes: Shape) -> Shape:
    """Return the first length other than 1 on each axis. Whether the rest agree is not checked."""
    axes = range(-max(map(len, shapes)), 0)
    columns = [[shape[axis] for shape in shapes if len(shape) >= -axis] for axis in axes]
    return tuple(next((n for n in column if static((n,)) != (1,)), 1) for column in columns)


def expanded(tensor: Tensor, shape: Shape) -> Tensor:
    """Broadcast to `shape`, without the copy that PyTensor makes when lengths are symbolic."""
    tensor = pt.atleast_Nd(tensor, n=len(shape))
    pairs = zip(tensor.type.shape, static(shape), strict=True)
    return pt.broadcast_to(tensor, shape) if any(a == 1 and b != 1 for a, b in pairs) else tensor


def joined(tensors: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, and broadcast the others."""
    outer = broadcast(*(lengths(tensor)[:-1] for tensor in tensors))
    return pt.concatenate([expanded(t, (*outer, lengths(t)[-1])) for t in tensors], axis=-1)


def flatten_leading(tensor: Tensor, kept: int) -> Tensor:
    """Merge all axes but the last `kept` into one."""
    return tensor.reshape((-1, *lengths(tensor)[tensor.ndim - kept :]))


def positions(shape: Shape, repeats: tuple[bool, ...] | None = None) -> Tensor:
    """Number the elements of an array that has `shape`, except for 1 where it repeats."""
    repeats = tuple(size == 1 for size in static(shape)) if repeats is None else repeats
    numbers = pt.zeros((1,) * len(shape), dtype="int64")
    for axis, (size, repeated) in enumerate(zip(shape, repeats, strict=True)):
        if not repeated:
            along = ["x" if n != axis else 0 for n in range(len(shape))]
            numbers = numbers * size + pt.arange(size, dtype="int64").dimshuffle(along)
    return numbers


def rolled(values: Tensor, axis: int, shift: int) -> Tensor:
    """Move values that many places on along an axis, and round its end."""
    if values.ndim < -axis or values.type.shape[axis] == 1:
        return values
    steps = lengths(values)[axis]
    rows = np.arange(steps) if isinstance(steps, int) else pt.arange(steps)
    return pt.take(values, (rows - shift) % steps, axis=axis)


def substituted(tensors: list[Tensor], swaps: dict[Tensor, Tensor]) -> list[Tensor]:
    """Rebuild graphs with some variables replaced. Unlike `graph_replace`, lengths may change."""
    new = dict(swaps)
    for node in io_toposort(list(swaps), tensors):
        if any(old in new for old in node.inputs):
            inputs = [new.get(old, old) for old in node.inputs]
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            for old, output in zip(node.outputs, outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(tensor, tensor) for tensor in tensors]


def frontier(tensors: list[Tensor], outside: Collection[Variable]) -> list[Variable]:
    """Return the inputs of a graph that is cut off at the tensors among `outside`."""
    ends = {v for v in outside if isinstance(v, pt.TensorVariable)}
    reached = ancestors(tensors, blockers=ends)
    return [v for v in reached if (v in ends or v.owner is None) and not isinstance(v, Constant)]


def is_data(tensor: Tensor) -> bool:
    """Whether it is made of constants and `pm.Data` alone, once a logp is being compiled."""
    return all(isinstance(root, Constant | SharedVariable) for root in graph_inputs([tensor]))
