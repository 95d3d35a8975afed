"""The exponential of a generator as an Op."""

from math import prod
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.numerics import uniformisation as kernels
from pmhmm.kernels.numerics import uniformisation_in_lanes as in_lanes
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, flatten_leading, lengths

_MOST_IN_LANES = 16  # states; more fill the registers by themselves


class Exponentials(KernelOp):
    """(M, K, K) and (M, T) to (M, T, K, K)."""

    kernel = kernels.exponentials
    input_dtypes = ("float64", "float64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [pt.TensorType("float64", (*inputs[1].type.shape, *inputs[0].type.shape[1:]))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(*shapes[1], *shapes[0][1:])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return ExponentialsGradient()(*inputs, cotangents[0])


class ExponentialsGradient(KernelOp):
    """(M, K, K), (M, T) and (M, T, K, K) to (M, K, K) and (M, T)."""

    kernel = kernels.exponentials_gradient
    input_dtypes = ("float64",) * 3

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[0].type, inputs[1].type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return list(shapes[:2])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        *points, weights = inputs

        def at(Q: Tensor, dt: Tensor) -> list[Tensor]:
            return [*self(Q, dt, weights), Exponentials()(Q, dt)]

        return derivative_along(at, points, cotangents, [*map(abs, points)])


class ExponentialsInLanes(Exponentials):
    """The same, for gaps that do not share a generator."""

    kernel = in_lanes.exponentials_in_lanes

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return ExponentialsInLanesGradient()(*inputs, cotangents[0])


class ExponentialsInLanesGradient(ExponentialsGradient):
    """Its gradient."""

    kernel = in_lanes.exponentials_in_lanes_gradient


def exponentials(Q: Tensor, dt: Tensor) -> Tensor:
    """Return exp(Q dt), unchecked; NaN if impossible. (..., K, K) and (...) to (..., K, K)."""
    core, outer = lengths(Q)[-2:], broadcast(lengths(dt), lengths(Q)[:-2])
    Q = pt.atleast_Nd(Q, n=len(outer) + 2)
    # The last axes along which Q is the same become the kernel's T, and share their work.
    own = max((axis + 1 for axis in range(len(outer)) if Q.type.shape[axis] != 1), default=0)
    Q = expanded(Q, (*outer[:own], *(1,) * (len(outer) - own), *core))
    dt = expanded(dt, outer).reshape((prod(outer[:own]), prod(outer[own:])))
    is_small = (Q.type.shape[-1] or 0) <= _MOST_IN_LANES
    op = ExponentialsInLanes if is_small and 0 < own == len(outer) else Exponentials
    return op()(flatten_leading(Q, 2), dt).reshape((*outer, *core))
