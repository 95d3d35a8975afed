"""The base of every Op here: one kernel, which each backend calls in its own way."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmhmm._compat.pymc_internals import register_for_numba
from pmhmm._compat.versions import PortableOp
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.base.numba_link import link
from pmhmm.ops.graphs.rewrites import register_rewrites


class KernelOp(PortableOp):
    """Calls `kernel(*fixed, *inputs)`, which returns a tuple of new arrays."""

    __props__ = ("fixed_key",)
    kernel: ClassVar[Callable[..., tuple[Any, ...]]]
    input_dtypes: ClassVar[tuple[str, ...]]

    def __new__(cls, *fixed: Structure) -> Self:
        register_rewrites()  # here, so that it is done for a graph that is unpickled too
        return super().__new__(cls)

    def __init__(self, *fixed: Structure) -> None:
        self.fixed = fixed
        self.fixed_key = repr(fixed)  # as plain tuples, different structures could be equal

    def __str__(self) -> str:
        return type(self).__name__

    def output_types(self, *inputs: pt.TensorVariable) -> list[pt.TensorType]:
        """Return the outputs' types. By default there is one, like the first input."""
        return [inputs[0].type]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[0]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [
            pt.as_tensor(value).astype(dtype)
            for value, dtype in zip(inputs, self.input_dtypes, strict=True)
        ]
        return Apply(self, tensors, [kind() for kind in self.output_types(*tensors)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        results = run(type(self).kernel, *self.fixed, *inputs)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result


@register_for_numba(KernelOp)
def _numba_kernel(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    return link(type(op).kernel, op.fixed, node)
