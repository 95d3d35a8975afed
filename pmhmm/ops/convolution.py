"""The distribution of a sum of independent counts, in a graph."""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.numerics.convolution import log_convolution
from pmhmm.kernels.recursions.panel import SIZE_LIMIT
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.value_and_gradient import NO_WEIGHTS, GradientOp, ValueOp
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths, positions, static
from pmhmm.ops.survival import safe_log

LARGEST_COUNT = 10_000_000
#: From 0, 1, ..., N − 1 to logarithms of shape (..., N).
Table = Callable[[Tensor], Tensor]


class _Convolving(KernelOp):
    """Inputs and outputs are those of `kernels.numerics.convolution.log_convolution`."""

    kernel = log_convolution
    input_dtypes = ("float64",) * 3
    differentiable: ClassVar[tuple[int, ...]] = (0, 1)

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [pt.TensorType("float64", inputs[1].type.shape[:1]), inputs[0].type, inputs[1].type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[1][:1], *shapes[:2]]


class ConvolutionAndGradient(GradientOp, _Convolving):
    """Each total's log weight, and the gradient of their weighted sum."""

    def scales(self, *points: Tensor) -> list[Tensor]:
        # A row's numbers multiply counts, which may be in the thousands.
        return [pt.ones_like(points[0]), pt.full_like(points[1], 0.05)]


class Convolution(ValueOp, _Convolving):
    """Each total's log weight."""

    with_gradient = ConvolutionAndGradient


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


def _side_by_side(columns: list[Any]) -> Tensor:
    """Broadcast and stack on a last axis, in one elementwise step that compiles quickly."""
    is_fixed = [not isinstance(column, Variable) for column in columns]
    row = pt.constant(
        np.array([c if fixed else 0 for c, fixed in zip(columns, is_fixed, strict=True)], float)
    )
    for n, column in enumerate(columns):
        row = (
            row
            if is_fixed[n]
            else pt.switch(np.arange(len(columns)) == n, pt.shape_padright(column), row)
        )
    return row


def log_sum_is(counts: list[Count], total: Tensor) -> Tensor:
    """Return log Pr(the counts add up to `total`), with all their shapes broadcast."""
    counts = [*counts, NOTHING] if len(counts) == 1 else counts
    size = (
        reduce(
            pt.maximum, [pt.max(c.limit) for c in counts if c.falling], pt.maximum(total.max(), 0)
        )
        + 1
    )
    size = require(size, size <= LARGEST_COUNT, f"A count exceeds the limit of {LARGEST_COUNT:,}.")
    k, tables, used = pt.arange(size, dtype="float64"), [], 0
    rows: dict[Table | None, Any] = {None: -1}
    for table in (table for count in counts for table in (count.rising, count.falling)):
        if table is None or table in rows:
            continue
        values = table(k)
        outer = lengths(values)[:-1]
        if is_many := set(static(outer)) - {1}:
            message = f"Rows times the largest count exceed the limit of {SIZE_LIMIT:,}."
            values = table(require(k, prod(outer) * size <= SIZE_LIMIT, message))
        rows[table], used = used + positions(outer) if is_many else used, used + prod(outer)
        tables.append(values.reshape((prod(outer), -1)) if outer else values[None])
    own = ((rows[c.rising], rows[c.falling], c.limit, c.up, c.down) for c in counts)
    cases = _side_by_side([*(column for columns in own for column in columns), total])
    logs = Convolution()(pt.concatenate(tables), flatten_leading(cases, 1), NO_WEIGHTS)
    return logs.reshape(lengths(cases)[:-1]) + sum((c.constant for c in counts), np.float64(0))
