"""Running products of matrices as an Op."""

from typing import Any

from pytensor.graph.basic import Variable

from pmhmm.kernels.numerics import matrix_products as kernels
from pmhmm.ops.base.kernel_op import GradientOp, KernelOp
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths


class RunningProducts(KernelOp):
    """(N, L, K, K) to (N, L, K, K)."""

    kernel = kernels.running_products
    input_dtypes = ("float64",)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [RunningProductsGradient()(inputs[0], outputs[0], cotangents[0])]


class RunningProductsGradient(GradientOp):
    """Three of (N, L, K, K) to (N, L, K, K)."""

    kernel = kernels.running_products_gradient
    input_dtypes = ("float64",) * 3


def running_products(P: Tensor) -> Tensor:
    """Return P[0], P[0] P[1], and so on, along the L of (..., L, K, K)."""
    return RunningProducts()(flatten_leading(P, 3)).reshape(lengths(P))
