"""Running products of matrices as an Op."""

from typing import Any

from pytensor.graph.basic import Variable

from pmhmm.kernels.numerics import matrix_products as kernels
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths


class RunningProducts(KernelOp):
    """(N, L, K, K) to (N, L, K, K)."""

    kernel = kernels.running_products
    input_dtypes = ("float64",)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [RunningProductsGradient()(inputs[0], outputs[0], cotangents[0])]


class RunningProductsGradient(KernelOp):
    """Three of (N, L, K, K) to (N, L, K, K)."""

    kernel = kernels.running_products_gradient
    input_dtypes = ("float64",) * 3

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        P, _, weights = inputs

        def at(x: Tensor) -> list[Tensor]:
            return [self(x, products := RunningProducts()(x), weights), products]

        by_P, by_weights = derivative_along(at, [P], cotangents, [P.ones_like()])
        return [by_P, P.zeros_like(), by_weights]  # the first is through the second too


def running_products(P: Tensor) -> Tensor:
    """Return P[0], P[0] P[1], and so on, along the L of (..., L, K, K)."""
    return RunningProducts()(flatten_leading(P, 3)).reshape(lengths(P))
