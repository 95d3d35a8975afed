"""Making time the inner loop of elementwise steps.

PyTensor's inner loop runs over the last axis. Over three states it cannot vectorise; over time it
can, and an emission's value and gradient cost a fifth.
"""

from collections.abc import Collection, Sequence
from math import prod

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot

from pmhmm.ops.emissions.densities import LinearLogs, in_blocks
from pmhmm.ops.graphs.layout import Tensor, is_data, lengths
from pmhmm.ops.graphs.shortcuts import Shortcut

# The steps by which PyMC makes one condition out of several.
_GATHERING = (All, MakeVector, ScalarFromTensor, TensorFromScalar)


def last_axes_first(tensor: Tensor, users: Collection[Variable], count: int = 1) -> Tensor:
    """Move the last `count` axes to the front, and compute the elementwise steps above that way.

    The steps that make the `users` own variables are rearranged only at compile time.
    """
    order = (*range(tensor.ndim - count, tensor.ndim), *range(tensor.ndim - count))
    return _rearranged(tensor, order, users)


def _lifted(transposed: Tensor) -> Tensor:
    node = transposed.owner
    if node is None or not (isinstance(node.op, DimShuffle) and node.op.is_transpose):
        return transposed
    return _rearranged(node.inputs[0], node.op.new_order, ())


def conditions_alike(holds: Tensor) -> Tensor:
    """Have a check on an emission's parameters reuse the steps that `last_axes_first` moved."""
    is_by_row = any(_has_two_axes(variable) for variable in ancestors([holds]))
    return Shortcut(_lifted_conditions)(holds) if is_by_row else holds


def _lifted_conditions(holds: Tensor) -> Tensor:
    node = holds.owner
    if node is None or not isinstance(node.op, _GATHERING):
        return holds
    if isinstance(node.op, All) and holds.ndim == 0 and (last := node.inputs[0].ndim - 1) > 0:
        return pt.all(_rearranged(node.inputs[0], (last, *range(last)), ()))
    return node.op(*map(_lifted_conditions, node.inputs))


def _has_two_axes(variable: Variable) -> bool:
    return sum(size != 1 for size in getattr(variable.type, "shape", ())) >= 2


def _is_linear_predictor(node: Apply) -> bool:
    """Whether it is `x @ slopes`, for data `x` and one matrix of slopes."""
    if not isinstance(getattr(node.op, "core_op", node.op), Dot):
        return False
    x, slopes = node.inputs
    is_matrix = slopes.ndim >= 2 and all(size == 1 for size in slopes.type.shape[:-2])
    return is_data(x) and is_matrix and x.ndim >= 2 and node.outputs[0].dtype == "float64"


def _predictors_by_state(x: Tensor, slopes: Tensor) -> Tensor:
    (*outer, count), states = lengths(x), lengths(slopes)[-1]
    blocks = in_blocks(x.reshape((prod(outer), count)))
    flat = LinearLogs()(slopes.reshape((count, states)).T, blocks, pt.zeros((prod(outer),), float))
    return flat.reshape((states, *outer))


def _rearranged(tensor: Tensor, order: Sequence[int], users: Collection[Variable]) -> Tensor:
    done: dict[Tensor, Tensor] = {}

    def moved(variable: Tensor) -> Tensor:
        if variable not in done:
            done[variable] = rebuilt(variable)
        return done[variable]

    def rebuilt(variable: Tensor) -> Tensor:
        node = variable.owner
        if node is None or not _has_two_axes(variable):
            return variable.dimshuffle(order)
        if variable in users or isinstance(node.op, Shortcut):
            return Shortcut(_lifted)(variable.dimshuffle(order))
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            return node.op(*map(moved, node.inputs))
        if _is_linear_predictor(node) and tuple(order) == (order[0], *range(order[0])):
            return _predictors_by_state(*node.inputs)
        # `pm.logp` ends in these two.
        if isinstance(node.op, CheckAndRaise):
            return node.op(moved(node.inputs[0]), *node.inputs[1:])
        if isinstance(node.op, Alloc) and node.inputs[0].ndim == variable.ndim:
            return node.op(moved(node.inputs[0]), *(node.inputs[1 + axis] for axis in order))
        return variable.dimshuffle(order)

    return moved(tensor)
