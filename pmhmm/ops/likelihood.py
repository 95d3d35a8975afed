"""The forward algorithm as an Op, with value and gradient from one call."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.chains.dense import MOST_LANES, Dense, SmallDense
from pmhmm.kernels.chains.large_dense import LargeDense
from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.kernels.chains.structure import Structure, is_logarithmic
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.recursions.side_by_side import LANES, log_likelihood_of_many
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


class PanelLikelihoodAndGradient(LikelihoodAndGradient):
    """The same by a kernel for many series of a plain HMM."""

    kernel = log_likelihood_of_many


class PanelLikelihood(Likelihood):
    """Likewise."""

    kernel = log_likelihood_of_many
    with_gradient = PanelLikelihoodAndGradient


def likelihood(structure: Structure, series: int, moves_by_row: bool) -> Likelihood:
    """Return the fastest Op for about that many series. Any of them is right for all data."""
    if moves_by_row:
        return Likelihood(structure)
    if isinstance(structure, Dense) and structure.states > MOST_LANES and not structure.in_logs:
        return Likelihood(LargeDense(structure.states, structure.states))
    is_many = isinstance(structure, SmallDense) and series >= LANES
    return (PanelLikelihood if is_many else Likelihood)(structure)
