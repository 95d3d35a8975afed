"""The distinct steps of fixed data. Small counts repeat, so far fewer terms serve than rows."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.emissions.lags import ages
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.trial_values import current_value
from pmhmm.ops.graphs.layout import Tensor, static


class Tally(NamedTuple):
    """U distinct steps."""

    value: np.ndarray  # (U,)
    past: np.ndarray  # (p, U) newest first; -1 before a series' start
    repeats: np.ndarray  # (U,)


def tally(parts: Parts, value: Tensor, order: int) -> Tally | None:
    """Return the modelled steps, if the data are fixed and whole and all rows share one law."""
    x, gaps = fill_gaps(value, parts.missing, parts.emission.support)
    arguments = parts.dynamics.arguments(parts.parameters).values()
    if not (
        all(isinstance(each, pt.TensorConstant) for each in (x, gaps, parts.series))
        and all(static(argument.outer) in ((), (1,)) for argument in arguments)
        and x.ndim == 1
        and parts.series.data.size in (1, x.data.size)
        and x.data.size > 0
        and x.data.min() >= 0
    ):
        return None
    age = current_value(ages(first_rows(parts.series), x.data.size))
    steps = np.stack([np.where(age >= n, np.roll(x.data, n), -1) for n in range(order + 1)])
    distinct, repeats = np.unique(steps[:, age >= parts.lags], axis=1, return_counts=True)
    return Tally(distinct[0], distinct[1:], repeats.astype(float)) if repeats.size else None
