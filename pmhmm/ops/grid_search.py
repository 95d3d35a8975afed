"""The Ops that only models on a grid need."""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pmhmm.kernels.recursions import grid_search
from pmhmm.kernels.volatility.likelihood import volatility_trial
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.volatility import RETURNS_DTYPES


class _StepFunction(KernelOp):
    """Constant almost everywhere. `disconnected_grad` would not do, as nutpie rewrites it away."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * len(node.outputs) for _ in node.inputs]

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
    input_dtypes = ("float64",) * 8


class _Summary(_StepFunction):
    """Its outputs are a `grid_search.Summary`."""

    init_place: ClassVar[int]  # among the inputs

    def output_types(self, *inputs: Any) -> list[Any]:
        return [pt.TensorType("float64", (size,)) for size in (3, None, None)]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        cells = shapes[self.init_place][1:]
        return [(3,), cells, cells]


class Summarise(_Summary):
    """The solution of any panel to what the search needs of it."""

    kernel = grid_search.summarise
    input_dtypes = ("float64",) * 4 + ("int64", "float64", "int64", "int64")
    init_place = 5


class VolatilityTrial(_Summary):
    """A panel of returns to what the search needs of its solution."""

    kernel = volatility_trial
    input_dtypes = RETURNS_DTYPES
    init_place = 6
