"""A first-order linear recurrence as an Op."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.kernels.numerics.recurrence import recurrence
from pmhmm.ops.base.kernel_op import KernelOp


class Recurrence(KernelOp):
    """(R,) shocks and slopes to a path."""

    kernel = recurrence
    input_dtypes = ("float64", "float64")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        zero = pt.zeros(1)
        later = pt.concatenate([zero, inputs[1][:0:-1]])
        by_shock = self(cotangents[0][::-1], later)[::-1]
        return [by_shock, by_shock * pt.concatenate([zero, outputs[0][:-1]])]
