"""Logarithms of probabilities that may be zero, with gradients that stay finite."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.kernels.numerics import survival as kernels
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.second_order import derivative_along
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths


class LogSurvival(KernelOp):
    """(N, L) to (N, L)."""

    kernel = kernels.log_survival
    input_dtypes = ("float64",)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [LogSurvivalGradient()(inputs[0], outputs[0], cotangents[0])]


class LogSurvivalGradient(KernelOp):
    """Three of (N, L) to (N, L)."""

    kernel = kernels.log_survival_gradient
    input_dtypes = ("float64",) * 3

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        logs, _, weights = inputs

        def at(x: Tensor) -> list[Tensor]:
            return [self(x, survival := LogSurvival()(x), weights), survival]

        by_logs, by_weights = derivative_along(at, [logs], cotangents, [pt.ones_like(logs)])
        return [by_logs, pt.zeros_like(logs), by_weights]  # the first is through the second too


def log_survival(log_mass: Tensor) -> Tensor:
    """Return log Σ exp(`log_mass[..., r:]`) for each r."""
    return LogSurvival()(flatten_leading(guard_gradient(log_mass), 1)).reshape(lengths(log_mass))


def log_total(log_mass: Tensor) -> Tensor:
    """Return log Σ exp over the last axis, which is kept. It may be -inf."""
    return log_survival(log_mass)[..., :1]


def safe_log(x: Tensor) -> Tensor:
    """Return log x, with a derivative of 0 at 0."""
    return pt.switch(pt.eq(x, 0), -np.inf, pt.log(pt.switch(pt.eq(x, 0), 1.0, x)))
