"""The forward algorithm as an Op, with value and gradient from one call."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.ops.base.kernel_op import GradientOp, KernelOp
from pmhmm.ops.base.value_and_gradient import ValueOp


class _Forward(KernelOp):
    """Inputs and outputs are those of `kernels.recursions.likelihood.log_likelihood`."""

    kernel = log_likelihood
    input_dtypes = ("float64", "float64", "int64", "float64", "int64", "float64")

    def output_types(self, *inputs: pt.TensorVariable) -> list[pt.TensorType]:
        log_emission, table, _, init, starts, _ = inputs
        return [starts.type.clone(dtype="float64"), log_emission.type, table.type, init.type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        log_emission, table, _, init, starts, _ = shapes
        return [starts, log_emission, table, init]


class LikelihoodAndGradient(GradientOp, _Forward):
    """Each series' log-likelihood, and the gradient of their weighted sum."""


class Likelihood(ValueOp, _Forward):
    """Each series' log-likelihood."""

    with_gradient = LikelihoodAndGradient
    differentiable = (0, 1, 3)
