"""Kernels that are only a faster way to compute what plain PyTensor can say.

That `definition` gives such an Op its higher derivatives and its JAX form, and is what an
interpreted graph runs, so that nothing is compiled for it.
"""

from typing import Any, ClassVar

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.graphs.layout import Tensor, substituted
from pmhmm.ops.graphs.rewrites import on_first_use


class DefinedOp(KernelOp):
    """Subclasses give `definition`, and name a `GradientOf` themselves if there is a kernel."""

    gradient: ClassVar[type["GradientOf"] | None] = None

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        """Return the outputs without the kernel."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[dtype == "float64"] * len(node.outputs) for dtype in self.input_dtypes]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        weights = [
            pt.zeros_like(output) if isinstance(given.type, DisconnectedType) else given
            for output, given in zip(outputs, cotangents, strict=True)
        ]
        found: dict[int, Tensor] = {}
        if self.gradient:
            results = self.gradient()(*inputs, *weights, return_list=True)
            found = dict(zip(self.gradient.inputs, results, strict=True))
        rest = [n for n, d in enumerate(self.input_dtypes) if d == "float64" and n not in found]
        found |= zip(rest, self.by_definition(inputs, weights, rest), strict=True)
        return [found.get(n, DisconnectedType()()) for n in range(len(inputs))]

    def by_definition(self, inputs: Any, weights: Any, wanted: Any) -> list[Tensor]:
        """Differentiate the outputs' weighted sum with respect to the inputs at those places."""
        if not wanted:
            return []
        # Stand-ins keep the derivatives partial where one input depends on another.
        given = [*inputs, *weights]
        own = [value.type() for value in given]
        outputs = self.definition(*own[: len(inputs)])
        total = sum((x * w).sum() for x, w in zip(outputs, own[len(inputs) :], strict=True))
        found = pt.grad(total, [own[n] for n in wanted], disconnected_inputs="ignore")
        return substituted(found, dict(zip(own, given, strict=True)))


class GradientOf(DefinedOp):
    """Takes another Op's inputs and a weight for each output, and gives some inputs' gradients."""

    of: ClassVar[type[DefinedOp]]
    inputs: ClassVar[tuple[int, ...]]

    def __init_subclass__(cls) -> None:
        cls.of.gradient = cls

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[n].type for n in self.inputs]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[n] for n in self.inputs]

    def definition(self, *inputs: Tensor) -> list[Tensor]:
        count = len(self.of.input_dtypes)
        return self.of().by_definition(inputs[:count], inputs[count:], self.inputs)


@node_rewriter([DefinedOp])
def _use_definition(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    pairs = zip(node.outputs, node.op.definition(*node.inputs), strict=True)
    return [old.type.filter_variable(new) for old, new in pairs]


@on_first_use
def _register() -> None:
    # After the shortcuts, which may bring such Ops in, and before the stabilising rewrites (1.5).
    optdb.register(
        "pmhmm_use_definitions", in2out(_use_definition), "jax", "fast_compile", position=1.3
    )
