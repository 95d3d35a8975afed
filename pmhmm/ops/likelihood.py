"""The forward algorithm as an Op, with value and gradient from one call."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pmhmm.kernels.likelihood import log_likelihood
from pmhmm.ops.kernel_op import GradientOp, KernelOp, keeping_zeros

#: As `weights`, asks for the value alone.
NO_WEIGHTS = pt.constant(np.empty(0))


class _Forward(KernelOp):
    """Inputs and outputs are those of `kernels.likelihood.log_likelihood`."""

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


class Likelihood(_Forward):
    """Each series' log-likelihood. Takes `NO_WEIGHTS`; only the first output has a meaning."""

    default_output = 0

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[n in (0, 1, 3), False, False, False] for n in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        # The weights go into the kernel because series may share a move, and so its gradient.
        _, emission, table, init = LikelihoodAndGradient(*self.fixed)(*inputs[:-1], cotangents[0])
        unused = DisconnectedType()
        return [keeping_zeros(emission), table, unused(), init, unused(), unused()]


@node_rewriter([Likelihood])
def share_forward_pass(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Take the value from the gradient's call, unless that call needs the value first."""
    value = node.outputs[0]
    for sibling, _ in fgraph.clients[node.inputs[0]]:
        if (
            isinstance(sibling.op, LikelihoodAndGradient)
            and sibling.op.fixed_key == node.op.fixed_key
            and sibling.inputs[:-1] == node.inputs[:-1]
            and value not in ancestors(sibling.inputs[-1:])
        ):
            return {value: sibling.outputs[0]}
    return None


# After PyTensor's second merge of equal nodes (49), and before it works in place (49.5).
optdb.register("pmhmm_share_forward_pass", in2out(share_forward_pass), "fast_run", position=49.2)
