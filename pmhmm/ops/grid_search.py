"""The Ops that only models on a grid need."""

from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.recursions import grid_search
from pmhmm.ops.base.kernel_op import KernelOp


class _StepFunction(KernelOp):
    """Constant almost everywhere. `disconnected_grad` would not do, as nutpie rewrites it away."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [DisconnectedType()() for _ in inputs]


class BeginSearch(_StepFunction):
    """A guess to the first state of `grid_search`."""

    kernel = grid_search.begin
    input_dtypes = ("float64",)

    def output_types(self, *inputs: Any) -> list[Any]:
        return [inputs[0].type.clone(shape=(grid_search.STATE_SIZE,))]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(grid_search.STATE_SIZE,)]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False  # or the search for a random draw's grid would run whenever a logp is built


class SearchStep(_StepFunction):
    """One state of `grid_search` to the next."""

    kernel = grid_search.search_step
    input_dtypes = ("float64",) * 7 + ("int64", "float64", "int64")
