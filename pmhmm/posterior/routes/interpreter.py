"""Runs a rewritten graph in NumPy for a block of draws at once, without generating code."""

from collections.abc import Callable, Sequence
from functools import reduce, singledispatch
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from pytensor.tensor.type import TensorType

# Roughly what compiled code would save, in seconds: on a call, on a number in an array, and on a
# number that takes a call of its own.
_PER_CALL, _PER_NUMBER, _PER_LOOPED_NUMBER = 4e-6, 7e-10, 1e-6


def _switch(condition: np.ndarray, then: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Most switches guard against what never happens, and `np.where` is slow."""
    count = np.count_nonzero(condition)
    if 0 < count < condition.size:
        return np.where(condition, then, otherwise)
    return np.broadcast_to(
        then if count else otherwise, np.broadcast(condition, then, otherwise).shape
    )


_OWN_FUNCTIONS: dict[type, Callable[..., Any]] = {
    ps.Switch: _switch,
    ps.Cast: lambda x: x,
    ps.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ps.Softplus: lambda x: np.logaddexp(0, x),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class Value(NamedTuple):
    """If it varies by draw, its first axis is the draw."""

    array: Any
    varies: bool


class Block(NamedTuple):
    """A graph's outputs for some draws."""

    outputs: list[Value]
    seconds: float  # an estimate of what compiled code would have saved
    largest: int  # the most numbers that a step held for one draw


#: From a node's inputs to its only output, or to None if that has to be found draw by draw.
Rule = Callable[..., Value | None]


@singledispatch
def _rule(op: Any, node: Apply) -> Rule | None:
    return None


def _numpy_function(scalar_op: Any) -> Callable[..., Any] | None:
    if type(scalar_op) in _OWN_FUNCTIONS:
        return _OWN_FUNCTIONS[type(scalar_op)]
    name, count, results = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    if results != 1:
        return None
    module, _, name = name.rpartition(".")
    function = getattr(import_module(module or "numpy"), name)
    return (lambda *inputs: reduce(function, inputs)) if count == 2 else function


@_rule.register
def _elementwise(op: Elemwise, node: Apply) -> Rule | None:
    if (function := _numpy_function(op.scalar_op)) is None:
        return None
    dtype, first = np.dtype(node.outputs[0].dtype), int(isinstance(op.scalar_op, ps.Switch))
    # Or else NumPy would take a small integer's log in half precision, and add booleans as `or`.
    widened = [n for n, x in enumerate(node.inputs) if n >= first and x.dtype != dtype]
    widened *= dtype.kind != "b"
    unknown = [
        (n, axis - x.ndim)
        for n, x in enumerate(node.inputs)
        for axis, size in enumerate(x.type.shape)
        if size is None
    ]

    def apply(*inputs: Value) -> Value:
        arrays = [each.array for each in inputs]
        for n in widened:
            arrays[n] = arrays[n].astype(dtype)
        result = np.asarray(function(*arrays), dtype)
        if any(arrays[n].shape[axis] != result.shape[axis] for n, axis in unknown):
            raise ValueError("PyTensor does not broadcast a length that only turns out to be 1.")
        return Value(result, any(each.varies for each in inputs))

    return apply


@_rule.register
def _rearranged(op: DimShuffle, node: Apply) -> Rule:
    kept = [axis for axis in op.new_order if axis != "x"]
    order = [*kept, *(axis for axis in range(node.inputs[0].ndim) if axis not in kept)]

    def apply(x: Value) -> Value:
        draws, own = x.array.shape[: x.varies], x.array.shape[x.varies :]
        moved = x.array.transpose([0, *(axis + 1 for axis in order)] if x.varies else order)
        shape = [1 if axis == "x" else own[axis] for axis in op.new_order]
        return Value(moved.reshape((*draws, *shape)), x.varies)

    return apply


@_rule.register
def _reduced(op: CAReduce, node: Apply) -> Rule | None:
    name = (getattr(op.scalar_op, "nfunc_spec", None) or ("",))[0]
    if not isinstance(ufunc := getattr(np, name, None), np.ufunc):
        return None
    ndim, dtype = node.inputs[0].ndim, node.outputs[0].dtype
    axes = tuple(axis % ndim - ndim for axis in (range(ndim) if op.axis is None else op.axis))
    return lambda x: Value(
        np.asarray(ufunc.reduce(x.array, axes, dtype=op.acc_dtype or dtype), dtype), x.varies
    )


@_rule.register
def _reshaped(op: Reshape, node: Apply) -> Rule:
    def apply(x: Value, shape: Value) -> Value | None:
        if shape.varies or not x.varies:
            return None
        return Value(x.array.reshape((len(x.array), *shape.array)), True)

    return apply


@_rule.register
def _repeated(op: Alloc, node: Apply) -> Rule | None:
    def apply(x: Value, *sizes: Value) -> Value | None:
        if not x.varies or any(size.varies for size in sizes):
            return None
        shape = (len(x.array), *(int(size.array) for size in sizes))
        padded = np.expand_dims(x.array, tuple(range(1, 1 + len(shape) - x.array.ndim)))
        return Value(np.broadcast_to(padded, shape), True)

    return None if None in node.inputs[0].type.shape else apply


@_rule.register(Subtensor)
@_rule.register(AdvancedSubtensor)
def _indexed(op: Any, node: Apply) -> Rule:
    def apply(x: Value, *indices: Value) -> Value | None:
        if not x.varies or any(index.varies for index in indices):
            return None
        # An index leaves a further last axis alone.
        (found,) = _performed(node, [np.moveaxis(x.array, 0, -1), *(i.array for i in indices)])
        return Value(np.moveaxis(found, -1, 0), True)

    return apply


@_rule.register(Shape)
@_rule.register(Shape_i)
def _measured(op: Any, node: Apply) -> Rule:
    return lambda x: Value(_performed(node, [x.array[0, ...] if x.varies else x.array])[0], False)


@_rule.register
def _as_scalar(op: ScalarFromTensor, node: Apply) -> Rule:
    return lambda x: x if x.varies else None


@_rule.register
def _checked(op: CheckAndRaise, node: Apply) -> Rule:
    return lambda x, *conditions: x if all(each.array.all() for each in conditions) else None


def _performed(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _draw_by_draw(node: Apply, inputs: Sequence[Value], draws: int) -> list[Value]:
    if not any(each.varies for each in inputs):
        return [Value(array, False) for array in _performed(node, [x.array for x in inputs])]
    columns = [
        [x.array] * draws
        if not x.varies
        else [x.array[n, ...] for n in range(draws)]
        if isinstance(variable.type, TensorType)
        else x.array
        for x, variable in zip(inputs, node.inputs, strict=True)
    ]
    results = [_performed(node, row) for row in zip(*columns, strict=True)]
    return [Value(np.array(column), True) for column in zip(*results, strict=True)]


def loops_in_python(node: Apply) -> bool:
    """Whether PyTensor, without generated code, takes a call for each element of the result."""
    if isinstance(node.op, Elemwise):
        return node.outputs[0].ndim > 0 and not getattr(node.op.scalar_op, "nfunc_spec", None)
    return isinstance(node.op, Blockwise) and not node.op.gufunc_spec


class Interpreter:
    """An Op with no rule here is run draw by draw, so any graph of Ops with `perform` will do."""

    def __init__(self, graph: FunctionGraph) -> None:
        self.graph, nodes = graph, graph.toposort()
        last_uses = {variable: node for node in nodes for variable in node.inputs}
        self._constants = {
            v: Value(v.data, False) for v in graph.variables if isinstance(v, Constant)
        }
        self._steps = [
            (
                node,
                _rule(node.op, node),
                {v for v in node.inputs if last_uses[v] is node and v not in graph.outputs},
            )
            for node in nodes
        ]

    def __call__(self, inputs: Sequence[Value], draws: int) -> Block:
        """Raise if the graph does at any draw, or if a step's shape differs between draws."""
        values: dict[Variable, Value] = dict(zip(self.graph.inputs, inputs, strict=True))
        values |= self._constants
        seconds, largest = 0.0, 1
        for node, rule, finished in self._steps:
            given = [values[variable] for variable in node.inputs]
            found, per_number = rule and rule(*given), _PER_NUMBER
            results = _draw_by_draw(node, given, draws) if found is None else [found]
            if found is None and loops_in_python(node):
                per_number = _PER_LOOPED_NUMBER
            size, varies = np.size(results[0].array), results[0].varies
            seconds += _PER_CALL * (draws if found is None and varies else 1) + per_number * size
            largest = max(largest, size // draws * varies)
            values.update(zip(node.outputs, results, strict=True))
            for variable in finished:
                del values[variable]
        return Block([values[output] for output in self.graph.outputs], seconds, largest)
