"""The Ops of `kernels.densities`, whose docstrings give their inputs and outputs."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm.kernels.densities import distances, exponential_family, normal_channels
from pmhmm.kernels.densities.blocks import ROWS
from pmhmm.ops.base.defined import DefinedOp, GradientOf
from pmhmm.ops.graphs.layout import Tensor, lengths


def in_blocks(columns: Tensor) -> Tensor:
    """Lay (R, F) out as `kernels.densities.blocks` says. For fixed data that is done only once."""
    rows, count = lengths(columns)
    blocks = (rows + ROWS - 1) // ROWS
    padded = columns[pt.minimum(pt.arange(blocks * ROWS), rows - 1)]
    swapped = padded.reshape((blocks, ROWS, count)).dimshuffle(0, 2, 1)
    # A reshape that merges axes has to copy, which leaves the values in the new order.
    return swapped.reshape((blocks, count * ROWS))


def _out_of_blocks(blocks: Tensor, count: Any, rows: Any) -> Tensor:
    return blocks.reshape((-1, count, ROWS)).dimshuffle(1, 0, 2).reshape((count, -1))[:, :rows]


class _ByStateAndRow(DefinedOp):
    """The first input's first axis is the state, and the last input is (R,)."""

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [pt.TensorType("float64", (inputs[0].type.shape[0], inputs[-1].type.shape[0]))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[0][0], shapes[-1][0])]


class LinearLogs(_ByStateAndRow):
    """The log densities of an exponential family."""

    kernel = exponential_family.linear_logs
    input_dtypes = ("float64",) * 3

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        natural, statistics, common = inputs
        sums = natural @ _out_of_blocks(statistics, lengths(natural)[1], lengths(common)[0])
        is_impossible = sums < np.float64(exponential_family.LEAST_POSSIBLE)
        return [sums + common + pt.switch(is_impossible, -np.inf, 0)]


class LinearLogsGradient(GradientOf):
    """For the natural parameters."""

    kernel = exponential_family.linear_logs_gradient
    input_dtypes = ("float64",) * 4
    of, inputs = LinearLogs, (0,)


class NormalLogs(_ByStateAndRow):
    """The log densities of independent normal channels."""

    kernel = normal_channels.normal_logs
    input_dtypes = ("float64",) * 5

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        (means, slopes, peaks), (values, common) = (x[..., None] for x in inputs[:3]), inputs[3:]
        y = _out_of_blocks(values, lengths(means)[1], lengths(common)[0])
        scores = (pt.switch(pt.isnan(y), 0, y) - means) * slopes
        return [pt.switch(pt.isnan(y), 0, peaks - scores**2).sum(axis=1) + common]


class NormalLogsGradient(GradientOf):
    """For the parameters."""

    kernel = normal_channels.normal_logs_gradient
    input_dtypes = ("float64",) * 6
    of, inputs = NormalLogs, (0, 1, 2)


class SquaredDistances(DefinedOp):
    """The core of a multivariate normal or Student t density."""

    kernel = distances.squared_distances
    input_dtypes = ("float64",) * 3

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [pt.TensorType("float64", (inputs[2].type.shape[0], inputs[0].type.shape[0]))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[2][0], shapes[0][0])]

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        points, centres, roots = inputs
        offsets = (points - centres).dimshuffle(1, 2, 0)
        scores = pt.linalg.solve_triangular(
            roots, offsets, lower=True, b_ndim=2, check_finite=False
        )
        return [(scores**2).sum(axis=1)]


class SquaredDistancesGradient(GradientOf):
    """For the centres and roots."""

    kernel = distances.squared_distances_gradient
    input_dtypes = ("float64",) * 4
    of, inputs = SquaredDistances, (1, 2)
