"""Keeps a gradient's zeros at zero where the chain rule would multiply them by infinity."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.basic import register_specialize

from pmhmm._compat.versions import PortableScalarOp
from pmhmm.ops.graphs.rewrites import on_first_use, register_rewrites


class GradientGuard(PortableScalarOp):
    """x + 0. The 0 is an input because PyTensor moves an Op with only one past a reshape."""

    nfunc_spec = ("add", 2, 1)

    def impl(self, x: Any, zero: Any) -> Any:
        return x

    def c_code(self, node: Apply, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        return f"{outputs[0]} = {inputs[0]};"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        (gradient,) = cotangents
        return [ps.switch(ps.eq(gradient, 0), 0, gradient), inputs[1].zeros_like()]


_guard = Elemwise(GradientGuard())


def is_guarded(logs: Variable) -> bool:
    """Whether this is a result of `guard_gradient`."""
    return logs.owner is not None and logs.owner.op == _guard


def guard_gradient(logs: pt.TensorVariable) -> pt.TensorVariable:
    """Return `logs`, of which one that has no weight adds nothing, however steep it is.

    Their gradient passes through a switch, and PyTensor moves products inside that. It does so only
    across elementwise steps, so this must come before any reshaping, stacking or sum.
    """
    register_rewrites()
    return logs if is_guarded(logs) else _guard(logs, np.zeros((), logs.dtype))


@node_rewriter([_guard])
def _drop_guard(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return node.inputs[:1]


@on_first_use
def _register() -> None:
    # The stages before this one also run on graphs that are yet to be differentiated.
    register_specialize(_drop_guard, name="pmhmm_drop_gradient_guard")
