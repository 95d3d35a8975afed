"""The distribution of a sum of independent counts, in a graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.convolution import log_convolution
from pmhmm.kernels.panel import SIZE_LIMIT
from pmhmm.ops.checks import require
from pmhmm.ops.fused import NO_WEIGHTS, ValueOp
from pmhmm.ops.kernel_op import GradientOp, KernelOp
from pmhmm.ops.layout import Tensor, broadcast, flatten_leading, lengths, positions
from pmhmm.ops.survival import safe_log

LARGEST_COUNT = 10_000_000
#: From 0, 1, ..., N − 1 to logarithms of shape (..., N).
Table = Callable[[Tensor], Tensor]


class _Convolving(KernelOp):
    """Inputs and outputs are those of `kernels.convolution.log_convolution`."""

    kernel = log_convolution
    input_dtypes = ("float64", "int64", "int64", "float64", "int64", "float64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[4].type.clone(dtype="float64"), inputs[0].type, inputs[3].type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[4], shapes[0], shapes[3]]


class ConvolutionAndGradient(GradientOp, _Convolving):
    """Each total's log weight, and the gradient of their weighted sum."""


class Convolution(ValueOp, _Convolving):
    """Each total's log weight."""

    with_gradient = ConvolutionAndGradient
    differentiable = (0, 3)


class Count(NamedTuple):
    """log Pr(k) = constant + rising[k] + falling[limit − k] + up k + down (limit − k).

    What differs from row to row goes into the numbers if it can, as a table costs N for each row.
    """

    rising: Table
    constant: Any = 0.0
    up: Any = 0.0
    limit: Any = LARGEST_COUNT
    falling: Table | None = None
    down: Any = 0.0


def _over_factorial(k: Tensor) -> Tensor:
    return -pt.gammaln(k + 1.0)


def _multisets(size: Tensor) -> Table:
    """log Γ(size + k) / (Γ(size) k!), as a running sum, which a large size does not cancel in."""

    def table(k: Tensor) -> Tensor:
        ratios = (size[..., None] + (k - 1)) / pt.maximum(k, 1)
        return pt.log(pt.switch(k > 0, ratios, 1.0)).cumsum(-1)

    return table


def binomial(n: Any, p: Any) -> Count:
    """Binomial(n, p)."""
    n, p = pt.as_tensor(n).astype("int64"), pt.as_tensor(p).astype("float64")
    constant = pt.gammaln(n + 1.0)
    return Count(_over_factorial, constant, safe_log(p), n, _over_factorial, safe_log(1 - p))


def beta_binomial(n: Tensor, a: Tensor, b: Tensor) -> Count:
    """BetaBinomial(n, a, b)."""
    constant = pt.gammaln(a + b) - pt.gammaln(a + b + n) + pt.gammaln(n + 1.0)
    return Count(_multisets(a), constant, 0.0, n, _multisets(b))


def poisson(mu: Tensor) -> Count:
    """Poisson(mu)."""
    return Count(_over_factorial, -mu, safe_log(mu))


def negative_binomial(n: Tensor, p: Tensor) -> Count:
    """The failures before n successes of probability p. With n = 0 there are none."""
    table, limit = _multisets(pt.switch(n > 0, n, 1.0)), pt.switch(n > 0, LARGEST_COUNT, 0)
    return Count(table, n * pt.log(p), safe_log(1 - p), limit)


#: Adding this turns a probability into a cdf.
SLACK = Count(pt.zeros_like)
NOTHING = Count(pt.zeros_like, limit=0)


def log_sum_is(counts: list[Count], total: Tensor) -> Tensor:
    """Return log Pr(the counts add up to `total`), with all their shapes broadcast."""
    counts = [*counts, NOTHING] if len(counts) == 1 else counts
    bounded = [pt.max(count.limit) for count in counts if count.falling]
    size = pt.stack([total.max(), 0, *bounded]).astype("int64").max() + 1
    size = require(size, size <= LARGEST_COUNT, f"A count exceeds the limit of {LARGEST_COUNT:,}.")
    k, tables, rows, used = pt.arange(size, dtype="int64").astype("float64"), [], {}, 0
    for table in (table for count in counts for table in (count.rising, count.falling) if table):
        if table not in rows:
            outer = pt.prod(table(k).shape[:-1]).astype("int64")
            message = f"Rows times the largest count exceed the limit of {SIZE_LIMIT:,}."
            values = table(require(k, outer * size <= SIZE_LIMIT, message))
            rows[table] = used + positions(lengths(values)[:-1])
            tables.append(flatten_leading(values, 1))
            used = used + outer
    columns = [
        [rows.get(table, -1) for count in counts for table in (count.rising, count.falling)],
        [count.limit for count in counts],
        [slope for count in counts for slope in (count.up, count.down)],
        [total],
    ]
    shape = broadcast(*(lengths(pt.as_tensor(value)) for each in columns for value in each))
    places, limits, slopes, totals = (
        pt.stack([pt.broadcast_to(pt.cast(v, dtype), shape).ravel() for v in each], axis=-1)
        for each, dtype in zip(columns, ("int64", "int64", "float64", "int64"), strict=True)
    )
    pairs = (-1, len(counts), 2)
    inputs = (places.reshape(pairs), limits, slopes.reshape(pairs), totals[:, 0], NO_WEIGHTS)
    logs = Convolution()(pt.concatenate(tables), *inputs).reshape(shape)
    return logs + sum((count.constant for count in counts), np.float64(0))
