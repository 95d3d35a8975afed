"""The stationary distribution as an Op."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.numerics import stationary as kernels
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.layout import flatten_leading


class Stationary(KernelOp):
    """(N, K, K) to (N, K)."""

    kernel = kernels.stationary
    input_dtypes = ("float64",)

    def output_types(self, *inputs: pt.TensorVariable) -> list[pt.TensorType]:
        return [pt.TensorType("float64", inputs[0].type.shape[:2])]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[0][:2]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [StationaryGradient()(inputs[0], cotangents[0])]


class StationaryGradient(KernelOp):
    """(N, K, K) and (N, K) to (N, K, K)."""

    kernel = kernels.stationary_gradient
    input_dtypes = ("float64", "float64")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        P, weights = inputs
        return derivative_along(lambda x: [self(x, weights), Stationary()(x)], [P], cotangents, [P])


def solve_stationary(P: pt.TensorVariable) -> pt.TensorVariable:
    """Return δ with δP = δ, unchecked; NaN where there are several. (..., K, K) to (..., K)."""
    flat = Stationary()(flatten_leading(P, 2))
    return pt.specify_shape(flat.reshape(tuple(P.shape)[:-1]), P.type.shape[:-1])
