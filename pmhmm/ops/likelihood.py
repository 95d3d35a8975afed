"""The forward algorithm as an Op, with value and gradient from one call."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.kernels.chains.structure import is_logarithmic
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import scale_of_logs
from pmhmm.ops.base.value_and_gradient import GradientOp, ValueOp


class _Forward(KernelOp):
    """Inputs and outputs are those of `kernels.recursions.likelihood.log_likelihood`."""

    kernel = log_likelihood
    input_dtypes = ("float64", "float64", "int64", "float64", "int64", "float64")
    differentiable: ClassVar[tuple[int, ...]] = (0, 1, 3)

    def output_types(self, *inputs: pt.TensorVariable) -> list[pt.TensorType]:
        log_emission, table, _, init, starts, _ = inputs
        return [starts.type.clone(dtype="float64"), log_emission.type, table.type, init.type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        log_emission, table, _, init, starts, _ = shapes
        return [starts, log_emission, table, init]


class LikelihoodAndGradient(GradientOp, _Forward):
    """Each series' log-likelihood, and the gradient of their weighted sum."""

    def scales(self, *points: pt.TensorVariable) -> list[pt.TensorVariable]:
        (log_emission, table, init), (structure,) = points, self.fixed
        emission = scale_of_logs(log_emission - log_emission.max(axis=0))
        if not is_logarithmic(structure):
            return [emission, table, init]
        if isinstance(structure, Gaussian):  # means in cells, and then a precision
            return [emission, pt.ones_like(table)[:, -2].set(table[:, -2]), scale_of_logs(init)]
        return [emission, scale_of_logs(table), scale_of_logs(init)]


class Likelihood(ValueOp, _Forward):
    """Each series' log-likelihood."""

    with_gradient = LikelihoodAndGradient
