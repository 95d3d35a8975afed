"""NaN in the fixed inputs of a graph, such as covariates in a panel's padding.

Masking a result does not keep a NaN out of the gradient, as 0 × NaN is NaN. It has to be replaced
before it meets a parameter.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, io_toposort, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import IsNan
from pytensor.tensor.random.op import RNGConsumerOp

from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.layout import Tensor, substituted


def _holds_nan(root: Variable) -> bool:
    if not (isinstance(root, Constant | SharedVariable) and isinstance(root, pt.TensorVariable)):
        return False
    values = root.data if isinstance(root, Constant) else root.get_value(borrow=True)
    # A single NaN is part of a formula, and not a value that is missing.
    return values.dtype.kind == "f" and values.size > 1 and bool(np.isnan(values.min()))


def _named_variables(tensors: list[Tensor]) -> list[Variable]:
    return [v for v in ancestors(tensors) if v.name and v.owner and _is_random(v.owner.op)]


def _is_random(op: Any) -> bool:
    return isinstance(op, RNGConsumerOp)


def _value_inputs(variable: Variable) -> list[Variable]:
    node = variable.owner
    return [] if node is None else node.inputs[: 1 if isinstance(node.op, CheckAndRaise) else None]


def filled_in(values: Tensor) -> Tensor:
    """Replace each NaN by a value from another row, which is sure to be a plausible one."""
    for axis in range(values.ndim):
        is_known = ~pt.isnan(values)
        is_first = is_known & pt.eq(is_known.astype("int64").cumsum(axis), 1)
        first = pt.switch(is_first, values, 0).sum(axis, keepdims=True)
        values = pt.switch(is_known | ~is_known.any(axis, keepdims=True), values, first)
    return pt.switch(pt.isnan(values), 1, values)


def fixed_with_nan(tensors: list[Tensor], varying: Collection[Variable]) -> list[Tensor]:
    """Return the last tensors made from data alone that may bring a NaN into these graphs.

    `varying` lists the shared variables that stand for parameters.
    """
    ends = _named_variables(tensors)
    roots = [v for v in ancestors(tensors, blockers=ends) if v.owner is None or v in ends]
    tainted = {root for root in roots if root not in varying and _holds_nan(root)}
    if not tainted:
        return []
    fixed = {v for v in roots if isinstance(v, Constant | SharedVariable) and v not in varying}
    found: dict[Tensor, None] = {}
    used = set(walk(tensors, _value_inputs))
    for node in io_toposort(ends, tensors):
        # What would refuse a NaN, or draws random numbers, counts as a parameter.
        if fixed.issuperset(node.inputs) and not (
            _is_random(node.op) or isinstance(node.op, KernelOp | CheckAndRaise)
        ):
            fixed.update(node.outputs)
        elif isinstance(getattr(node.op, "scalar_op", None), IsNan) and node.inputs[0] in tainted:
            if node.outputs[0] in used:
                return []  # the user's own formula looks for them
        else:
            found |= dict.fromkeys(v for v in node.inputs if v in tainted and v in fixed)
        if tainted.intersection(node.inputs):
            tainted.update(v for v in node.outputs if getattr(v, "dtype", "").startswith("float"))
    return [*found, *(v for v in tensors if v in tainted and v in fixed and v not in found)]


def unchecked(tensors: list[Tensor]) -> list[Tensor]:
    """Return the graphs without their checks, so that a NaN goes through to their results."""
    new: dict[Tensor, Tensor] = {}
    for node in io_toposort(_named_variables(tensors), tensors):
        if isinstance(node.op, CheckAndRaise):
            (new[node.outputs[0]],) = substituted(node.inputs[:1], new)
    return substituted(tensors, new)
