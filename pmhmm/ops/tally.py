"""The distinct steps in series of counts, as an Op, so that it follows data that change."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.exceptions import ShapeError

from pmhmm.kernels.numerics.tally import AFTER_GAP, BEFORE_START, Stepping, Tally, tally
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.rewrites import on_first_use


class DistinctSteps(KernelOp):
    """Inputs and outputs are those of `kernels.numerics.tally.tally`."""

    kernel = tally
    input_dtypes = ("int64", "bool", "int64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        past = pt.TensorType("int64", (None, self.fixed[0][0]))
        return [pt.lvector, past, pt.lvector, pt.lvector, pt.lvector, pt.dvector]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        raise ShapeError("The number of distinct steps depends on the data's values.")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * len(node.outputs) for _ in node.inputs]


def _row_by_row(stepping: Stepping, counts: Tensor, gaps: Tensor, starts: Tensor) -> Tally:
    """Make each row a step of its own, which it takes once, or else it takes step -1."""
    x, is_gap = pt.maximum(counts, -1).ravel(), gaps.ravel()
    is_first = pt.zeros(counts.shape, "bool")[:, starts].set(np.True_).ravel()
    lagged = [pt.switch(is_gap, AFTER_GAP, pt.maximum(x, 0))]
    for _ in range(stepping.order):
        lagged.append(pt.switch(is_first, BEFORE_START, pt.concatenate([x[:1], lagged[-1][:-1]])))
    past, rows = pt.stack(lagged[1:], axis=1), pt.ones_like(x).cumsum() - 1
    is_scored = ~is_gap & ((past >= 0).all(axis=1) | (x < 0) | np.bool_(stepping.bridges_gaps))
    value, member = pt.switch(is_gap, 0, x), rows // counts.shape[1]
    return Tally(
        value, past, rows, pt.switch(is_scored, rows, -1), member, pt.ones(x.shape, "float64")
    )


@node_rewriter([DistinctSteps])
def _with_fixed_shapes(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    return list(_row_by_row(*node.op.fixed, *node.inputs))


@on_first_use
def _register() -> None:
    # JAX has no shapes that depend on values. This comes after constants have been folded.
    optdb.register("pmhmm_steps_row_by_row", in2out(_with_fixed_shapes), "jax", position=1.05)
