"""The likelihood of returns on a grid as an Op, with value and gradient from one call."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.volatility.leverage import Leveraged
from pmhmm.kernels.volatility.likelihood import volatility_likelihood
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import scale_of_logs
from pmhmm.ops.base.value_and_gradient import GradientOp, ValueOp
from pmhmm.ops.graphs.layout import Tensor

#: Those of the kernels' arguments from `residuals` to `starts`.
RETURNS_DTYPES = ("float64", "int64", *("float64",) * 3, "int64", "float64", "int64")


class _Forward(KernelOp):
    """Inputs and outputs are those of `kernels.volatility.likelihood.volatility_likelihood`."""

    kernel = volatility_likelihood
    input_dtypes = (*RETURNS_DTYPES, "float64")
    differentiable: ClassVar[tuple[int, ...]] = (0, 2, 3, 4, 6)

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        logp = inputs[-2].type.clone(dtype="float64")
        return [logp, *(inputs[n].type for n in self.differentiable)]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[-2], *(shapes[n] for n in self.differentiable)]


class VolatilityLikelihoodAndGradient(GradientOp, _Forward):
    """Each series' log-likelihood, and the gradient of their weighted sum."""

    def scales(self, *points: Tensor) -> list[Tensor]:
        residuals, scales, shapes, table, init = points
        typical = pt.exp(pt.log(scales).mean())
        of_table = scale_of_logs(table)
        if isinstance(self.fixed[0], Leveraged):  # cells, except for the two precisions
            of_table = pt.ones_like(table)[:, -3:-1].set(table[:, -3:-1])
        of_shapes = pt.ones_like(shapes)[:, :1].set(shapes[:, :1])
        return [abs(residuals) + typical, scales, of_shapes, of_table, scale_of_logs(init)]


class VolatilityLikelihood(ValueOp, _Forward):
    """Each series' log-likelihood."""

    with_gradient = VolatilityLikelihoodAndGradient
