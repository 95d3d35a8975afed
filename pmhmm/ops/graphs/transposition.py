"""Making time the inner loop of elementwise steps.

PyTensor's inner loop runs over the last axis. Over three states it cannot vectorise; over time it
can, and an emission's value and gradient cost a fifth.
"""

from collections.abc import Collection, Sequence

from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.shortcuts import Shortcut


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


def _rearranged(tensor: Tensor, order: Sequence[int], users: Collection[Variable]) -> Tensor:
    done: dict[Tensor, Tensor] = {}

    def moved(variable: Tensor) -> Tensor:
        if variable not in done:
            done[variable] = rebuilt(variable)
        return done[variable]

    def rebuilt(variable: Tensor) -> Tensor:
        node = variable.owner
        if node is None or sum(size != 1 for size in variable.type.shape) < 2:
            return variable.dimshuffle(order)
        if variable in users or isinstance(node.op, Shortcut):
            return Shortcut(_lifted)(variable.dimshuffle(order))
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            return node.op(*map(moved, node.inputs))
        # `pm.logp` ends in these two.
        if isinstance(node.op, CheckAndRaise):
            return node.op(moved(node.inputs[0]), *node.inputs[1:])
        if isinstance(node.op, Alloc) and node.inputs[0].ndim == variable.ndim:
            return node.op(moved(node.inputs[0]), *(node.inputs[1 + axis] for axis in order))
        return variable.dimshuffle(order)

    return moved(tensor)
