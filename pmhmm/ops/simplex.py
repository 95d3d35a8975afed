"""One Op for the transform of a Dirichlet variable on which a chain depends.

In PyTensor's own terms the probabilities, their logs and the Jacobian are fifty small steps with
their gradients. For a short series those take longer than the chain, to run and to compile.
"""

from collections.abc import Iterator
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import simplex as transform
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.math import Sum

from pmhmm._compat.versions import logsumexp
from pmhmm.kernels.numerics import simplex as kernels
from pmhmm.ops.base.defined import DefinedOp
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths
from pmhmm.ops.graphs.rewrites import on_first_use
from pmhmm.ops.likelihood import Likelihood


def _resized(free: Tensor, more: int) -> pt.TensorType:
    rows, count = free.type.shape
    return free.type.clone(shape=(rows, None if count is None else count + more))


class Simplex(DefinedOp):
    """Inputs and outputs are those of `kernels.numerics.simplex.simplex`."""

    kernel = kernels.simplex
    input_dtypes = ("float64",)

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [_resized(inputs[0], 1)] * 2

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[0][0], shapes[0][1] + 1)] * 2

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        logits = pt.concatenate([inputs[0], -inputs[0].sum(axis=1, keepdims=True)], axis=1)
        return [transform.backward(inputs[0]), logits - logsumexp(logits, 1)[:, None]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        zeros = pt.zeros_like(outputs[0])
        weights = [zeros if isinstance(c.type, DisconnectedType) else c for c in cotangents]
        return [SimplexGradient()(outputs[0], *weights)]


class SimplexGradient(DefinedOp):
    """Inputs and outputs are those of `kernels.numerics.simplex.simplex_gradient`."""

    kernel = kernels.simplex_gradient
    input_dtypes = ("float64",) * 3

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [_resized(inputs[0], -1)]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(shapes[0][0], shapes[0][1] - 1)]

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        chances, by_chance, by_log = inputs
        by_log = by_log + by_chance * chances
        by_logit = by_log - chances * by_log.sum(axis=1, keepdims=True)
        return [by_logit[:, :-1] - by_logit[:, -1, None]]


def _free_numbers(chances: Variable) -> Tensor | None:
    """Return what `chances` is the transform of, if it is."""
    inner = chances
    for op in (pt.true_div, pt.exp, pt.sub):
        if inner.owner is None or inner.owner.op != op:
            return None
        inner = inner.owner.inputs[0]
    if inner.owner is None or not isinstance(inner.owner.op, Join) or inner.dtype != "float64":
        return None
    free = inner.owner.inputs[-2]
    is_transform = free.ndim and equal_computations([chances], [transform.backward(free)])
    return free if is_transform and free.type.shape[-1] != 0 else None


def _replacements(fgraph: FunctionGraph, free: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    shape, jacobian = (*lengths(free)[:-1], lengths(free)[-1] + 1), transform.log_jac_det(free)
    chances, logs = (x.reshape(shape) for x in Simplex()(flatten_leading(free, 1)))
    states = pt.cast(shape[-1], "float64")
    # The last first, so that a log is replaced before its argument. The prior has its own copy.
    for node in reversed(fgraph.toposort()):
        if node.op == pt.log and _free_numbers(node.inputs[0]) is free:
            yield node.outputs[0], logs
        elif node.op == pt.true_div and _free_numbers(node.outputs[0]) is free:
            yield node.outputs[0], chances
        elif isinstance(node.op, Sum) and equal_computations(node.outputs, [jacobian]):
            # As a sum of terms, it is fused into the prior's loop.
            yield node.outputs[0], (logs + pt.log(states) / states).sum(axis=-1)


@node_rewriter([Likelihood])
def _fuse_simplexes(fgraph: FunctionGraph, node: Apply) -> dict[Tensor, Tensor] | None:
    found = dict.fromkeys(map(_free_numbers, ancestors(node.inputs)))
    swaps = (_replacements(fgraph, free) for free in found if free is not None)
    return {old: old.type.filter_variable(new) for each in swaps for old, new in each} or None


@on_first_use
def _register() -> None:
    # A whole pass, as for a shortcut, before other rewrites blur the transform.
    whole_pass = in2out(_fuse_simplexes, ignore_newtrees=True)
    optdb["canonicalize"].register("pmhmm_fuse_simplexes", whole_pass, "fast_run")
