"""Tails of the normal, beta and gamma distributions, as logarithms that never underflow."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.numerics import continued_fractions
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, joined, lengths


class Tail(NamedTuple):
    """The tail on one side of a point: about the smaller, so the other is one minus it."""

    log: Tensor
    is_lower: Tensor


class Fractions(KernelOp):
    """Inputs and outputs are those of `kernels.numerics.continued_fractions.log_fractions`."""

    kernel = continued_fractions.log_fractions
    input_dtypes = ("int64", "float64")
    default_output = 0

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[0].type.clone(dtype="float64"), inputs[1].type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [True, True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        (kinds, points), (of_value, of_slopes), terms = inputs, cotangents, []
        if not isinstance(of_value.type, DisconnectedType):
            terms.append(of_value[:, None] * outputs[1])
        if not isinstance(of_slopes.type, DisconnectedType):
            is_share = pt.eq(kinds, continued_fractions.BETA)[:, None] & np.array(
                [False, False, True]
            )
            scale = pt.switch(is_share, points * (1 - points), points)
            terms += derivative_along(
                lambda x: self.make_node(kinds, x).outputs[1:], [points], [of_slopes], [scale]
            )
        return [DisconnectedType()(), sum(terms[1:], terms[0])]


def _log_fraction(kind: Any, *point: Any) -> Tensor:
    tensors = [pt.as_tensor(value) for value in (kind, *point)]
    shape = broadcast(*map(lengths, tensors))
    kinds, *columns = (expanded(tensor, shape).ravel() for tensor in tensors)
    return Fractions()(kinds, pt.stack(columns, axis=-1)).reshape(shape)


def normal_tail(mu: Tensor, sigma: Tensor, x: Tensor) -> Tail:
    """Of Normal(mu, sigma)."""
    z = (x - mu) / (sigma * np.sqrt(2))
    return Tail(pt.log(pt.erfcx(pt.switch(z < 0, -z, z)) / 2) - z**2, z < 0)


def beta_tail(a: Tensor, b: Tensor, x: Tensor) -> Tail:
    """Of Beta(a, b)."""
    is_lower, is_inside = x < (a + 1) / (a + b + 2), (x > 0) & (x < 1)
    x = pt.switch(is_inside, x, pt.switch(is_lower, 1e-9, 1 - 1e-9))
    log = a * pt.log(x) + b * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    a, b, x = (pt.switch(is_lower, *pair) for pair in ((a, b), (b, a), (x, 1 - x)))
    log = log - pt.log(a) + _log_fraction(continued_fractions.BETA, a, b, x)
    return Tail(pt.switch(is_inside, log, -np.inf), is_lower)


def gamma_tail(shape: Tensor, rate: Tensor, x: Tensor) -> Tail:
    """Of Gamma(shape, rate)."""
    scaled = pt.switch(x > 0, x * rate, 1e-9)
    is_lower = scaled < shape + 0.5  # at shape + 1 the lower fraction would divide by 0
    kind = pt.switch(is_lower, continued_fractions.LOWER_GAMMA, continued_fractions.UPPER_GAMMA)
    log = shape * pt.log(scaled) - scaled - pt.gammaln(shape)
    log = log - pt.log(pt.switch(is_lower, shape, scaled)) + _log_fraction(kind, shape, 1.0, scaled)
    return Tail(pt.switch(x > 0, log, -np.inf), is_lower)


def log_complement(log: Tensor) -> Tensor:
    """Return log(1 − p). A p far below rounding counts as 0, so second derivatives are finite."""
    return pt.switch(log < -100, 0.0, pt.log(-pt.expm1(pt.maximum(log, -100.0))))


def log_between(tail: Tail) -> Tensor:
    """Return the log probability of the n + 1 cells that n rising points on the last axis make."""
    small = pt.minimum(tail.log, -1e-300)
    large = log_complement(small)
    none, whole = pt.constant(np.array([-np.inf])), pt.constant(np.zeros(1))
    below = joined([none, pt.switch(tail.is_lower, small, large), whole])
    above = joined([whole, pt.switch(tail.is_lower, large, small), none])
    from_below = below[..., 1:] < above[..., :-1]
    outer = pt.switch(from_below, below[..., 1:], above[..., :-1])
    inner = pt.switch(from_below, below[..., :-1], above[..., 1:])
    share = log_complement(pt.switch(inner < outer, inner - outer, -1.0))
    return pt.switch(inner >= outer, -np.inf, outer + share)
