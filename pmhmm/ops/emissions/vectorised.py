"""Exponentials and logarithms that vectorise, for a chain's log densities and their gradient.

Numba's own call the C library for one value at a time. With covariates that is most of a gradient.
"""

from collections.abc import Iterator
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pmhmm.kernels.numerics import elementary
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.rewrites import on_first_use
from pmhmm.ops.likelihood import Likelihood, LikelihoodAndGradient

_FASTER = {getattr(pt, name): elementary.Function(n) for n, name in enumerate(elementary.NAMES)}
_BY_ROW = (Elemwise, DimShuffle, Reshape, SpecifyShape, CheckAndRaise, Alloc, Join, Split)
_FEW = 256  # rows, for which a loop of its own is not repaid


class Vectorised(KernelOp):
    """It is put in after differentiation, for Numba alone. A fused loop would not vectorise it."""

    kernel = elementary.each_of
    input_dtypes = ("float64",)


def _is_long(variable: Any) -> bool:
    shape = getattr(variable.type, "shape", ())
    return any(size is None or size > _FEW for size in shape)


def _steps_by_row(fgraph: FunctionGraph, ends: list[Tensor]) -> Iterator[Apply]:
    """Return the elementwise steps and rearrangements that are joined to those tensors."""
    seen: set[Apply] = set()
    while ends:
        variable = ends.pop()
        for node in (variable.owner, *(client for client, _ in fgraph.clients[variable])):
            if node is not None and node not in seen and isinstance(node.op, _BY_ROW):
                seen.add(node)
                ends += filter(_is_long, [*node.inputs, *node.outputs])
                yield node


@node_rewriter([Likelihood, LikelihoodAndGradient])
def _vectorise(fgraph: FunctionGraph, node: Apply) -> dict[Tensor, Tensor] | None:
    steps = set(_steps_by_row(fgraph, [*filter(_is_long, [node.inputs[0], node.outputs[1]])]))
    return {
        step.outputs[0]: Vectorised(_FASTER[step.op])(*step.inputs)
        for step in reversed(fgraph.toposort())
        if step in steps and step.op in _FASTER and step.inputs[0].dtype == "float64"
    } or None


@on_first_use
def _register() -> None:
    # After the rewrites that know PyTensor's own functions, and before loops are fused (49).
    optdb.register("pmhmm_vectorise", in2out(_vectorise), "numba", position=48.9)
