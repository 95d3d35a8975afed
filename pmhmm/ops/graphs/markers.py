"""Ops that pass their first input on, and only tell PyTensor how to treat it."""

from collections.abc import Callable
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pmhmm._compat.pymc_internals import numba_njit, register_for_numba
from pmhmm._compat.versions import PortableOp
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.rewrites import on_first_use, register_rewrites


class Marker(PortableOp):
    """A rewrite removes it, but every backend can run it if that is switched off."""

    __props__: tuple[str, ...] = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, plain: Tensor, *others: Tensor) -> Apply:
        register_rewrites()
        return Apply(self, [plain, *others], [plain.type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = inputs[0]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes[:1]


class Detached(Marker):
    """No gradient passes through it. PyMC drops a `disconnected_grad` before it differentiates."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]


def first_input(plain: Any, *others: Any) -> Any:
    """What a backend runs for a `Marker`."""
    return plain


@register_for_numba(Marker)
def _numba_marker(op: Marker, **_: Any) -> tuple[Callable[..., Any], str]:
    return numba_njit(first_input), "pmhmm_marker"


@node_rewriter([Detached])
def _drop_detached(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return node.inputs


@on_first_use
def _register() -> None:
    # The stages before this one also run on graphs that are yet to be differentiated.
    register_specialize(_drop_detached, name="pmhmm_drop_detached")
