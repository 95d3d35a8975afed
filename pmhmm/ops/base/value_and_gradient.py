"""Ops whose kernel gives a value and its gradient in one call.

The kernel's last argument weights its first result, whose weighted sum the others are the gradient
of. Empty weights ask for the value alone.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.rewrites import on_first_use

NO_WEIGHTS = pt.constant(np.empty(0))


class ValueOp(KernelOp):
    """Takes `NO_WEIGHTS`; only the first output has a meaning."""

    default_output = 0
    with_gradient: ClassVar[type[KernelOp]]
    differentiable: ClassVar[tuple[int, ...]]  # the inputs, in the order of their gradients

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        others = [False] * len(self.differentiable)
        return [[n in self.differentiable, *others] for n in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        # The weights go into the kernel because cases may share an input, and so its gradient.
        _, *gradients = self.with_gradient(*self.fixed)(*inputs[:-1], cotangents[0])
        found = dict(zip(self.differentiable, gradients, strict=True))
        return [found.get(n, DisconnectedType()()) for n in range(len(inputs))]


class GradientOp(KernelOp):
    """Takes weights; its outputs are the value and then the gradients."""

    differentiable: ClassVar[tuple[int, ...]]

    def scales(self, *points: Tensor) -> list[Tensor]:
        """Return how far each differentiable input can move before the gradient changes much."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        last, count = len(node.inputs) - 1, len(self.differentiable)
        return [
            [n in self.differentiable, *[n in (*self.differentiable, last)] * count]
            for n in range(last + 1)
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        def at(*moved: Tensor) -> list[Tensor]:
            swaps = dict(zip(self.differentiable, moved, strict=True))
            return self(*(swaps.get(n, old) for n, old in enumerate(inputs)))

        points = [inputs[n] for n in self.differentiable]
        by_weight, *found = derivative_along(at, points, cotangents[1:], self.scales(*points))
        if not isinstance(cotangents[0].type, DisconnectedType):
            found = [*map(pt.add, found, self(*inputs[:-1], cotangents[0])[1:])]
        by_input = dict(zip(self.differentiable, found, strict=True)) | {len(inputs) - 1: by_weight}
        return [by_input.get(n, DisconnectedType()()) for n in range(len(inputs))]


@node_rewriter([ValueOp])
def share_forward_pass(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Take the value from the gradient's call, unless that call needs the value first."""
    value = node.outputs[0]
    for sibling, _ in fgraph.clients[node.inputs[0]]:
        if (
            isinstance(sibling.op, node.op.with_gradient)
            and sibling.op.fixed_key == node.op.fixed_key
            and sibling.inputs[:-1] == node.inputs[:-1]
            and value not in ancestors(sibling.inputs[-1:])
        ):
            return {value: sibling.outputs[0]}
    return None


@on_first_use
def _register() -> None:
    # After PyTensor's second merge of equal nodes (49), and before it works in place (49.5).
    optdb.register(
        "pmhmm_share_forward_pass", in2out(share_forward_pass), "fast_run", position=49.2
    )
