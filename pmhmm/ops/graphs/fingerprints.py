"""A key that two graphs share only if they compute the same thing."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.random.type import RandomType


def _of_root(root: Variable) -> Hashable:
    if isinstance(root.type, RandomType):
        return root.type  # each build makes generators of its own, and each call seeds them
    if not isinstance(root, Constant):
        return root  # such as a pm.Data, which the function reads as it runs
    if not isinstance(root.data, np.ndarray):
        return root.type, repr(root.data)
    return root.type, hashlib.sha256(np.ascontiguousarray(root.data).data).digest()


def _of_op(op: Op) -> Any:
    """An Op with a graph inside is made anew by each build, and may equal only itself."""
    if isinstance(op, HasInnerGraph):
        inner = fingerprint(op.inner_inputs, op.inner_outputs)
        return type(op), inner, getattr(op, "info", None), getattr(op, "max_n_steps", None)
    return op


def fingerprint(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Hashable:
    """Describe every step, constant and type between the inputs and the outputs."""
    numbers = {variable: n for n, variable in enumerate(inputs)}
    steps: list[Hashable] = [variable.type for variable in inputs]

    def number(variable: Variable) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            steps.append(variable.type if variable.owner else _of_root(variable))
        return numbers[variable]

    for node in io_toposort(inputs, outputs):
        steps.append((_of_op(node.op), *map(number, (*node.inputs, *node.outputs))))
    results = tuple(map(number, outputs))
    return tuple(steps), results
