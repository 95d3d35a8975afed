"""Faster forms of a graph, which are taken only once it is compiled.

A shortcut that looks through the user's own expression, such as `P[index]`, would cut that
expression out of the logp. `pt.grad` with respect to it, and `graph_replace`, would then miss it.
"""

from collections.abc import Callable
from typing import Any

from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.markers import Marker
from pmhmm.ops.graphs.rewrites import on_first_use


class Shortcut(Marker):
    """Its value and gradient are its first input's.

    At compile time it gives way to `choose(*inputs)`, which sees the graph as it is by then.
    """

    __props__ = ("choose",)

    def __init__(self, choose: Callable[..., Tensor]) -> None:
        self.choose = choose

    def __str__(self) -> str:
        return f"Shortcut{{{self.choose.__name__}}}"

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[n == 0] for n in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@node_rewriter([Shortcut])
def _take_shortcut(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    return [node.op.choose(*node.inputs)]


@on_first_use
def _register() -> None:
    # PyMC runs this stage before it differentiates. A whole pass comes before the stage's rewrites
    # of single nodes, which would blur the forms that `choose` looks for.
    whole_pass = in2out(_take_shortcut, ignore_newtrees=True)
    optdb["canonicalize"].register("pmhmm_take_shortcuts", whole_pass, "fast_run", "fast_compile")
