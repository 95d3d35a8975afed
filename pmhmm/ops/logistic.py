"""`from_logits` as one Op. In PyTensor's own terms it is a dozen slow passes over short rows."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pmhmm.kernels.numerics import logistic
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.layout import Tensor


class LogisticRows(KernelOp):
    """Inputs and outputs are those of `kernels.numerics.logistic.logistic_rows`."""

    kernel = logistic.logistic_rows
    input_dtypes = ("float64", "float64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        states, _, count = inputs[0].type.shape
        return [pt.TensorType("float64", shape) for shape in ((count, states, states), (1,))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[0][2], shapes[0][0], shapes[0][0]), (1,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [LogisticRowsGradient()(outputs[0], cotangents[0]), DisconnectedType()()]


class LogisticRowsGradient(KernelOp):
    """Two of (N, K, K) to (K, K − 1, N)."""

    kernel = logistic.logistic_rows_gradient
    input_dtypes = ("float64", "float64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        count, states, _ = inputs[0].type.shape
        return [pt.TensorType("float64", (states, states and states - 1, count))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[0][1], shapes[0][1] - 1, shapes[0][0])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        # The gradient is P (weights − Σ P weights), off the diagonal.
        (P, weights), states = inputs, inputs[0].shape[-1]
        rows, columns = pt.arange(states)[:, None], pt.arange(states - 1)
        places = (slice(None), rows, columns + (columns >= rows))
        full = pt.zeros_like(P)[places].set(cotangents[0].dimshuffle(2, 0, 1))
        mean, of_full = ((P * x).sum(axis=-1, keepdims=True) for x in (weights, full))
        return [full * (weights - mean) - of_full * weights, P * (full - of_full)]


def unless_logistic(holds: Tensor, P: Tensor) -> Tensor:
    """If P is that Op's result, take its second output, which checks the rows at no cost."""
    states = P.type.shape[-1]
    while P.owner and isinstance(P.owner.op, CheckAndRaise | Reshape | SpecifyShape):
        P = P.owner.inputs[0]
    is_result = P.owner and isinstance(P.owner.op, LogisticRows) and P.type.shape[-1] == states
    return ~pt.isnan(P.owner.outputs[1][0]) if is_result and states else holds
