"""Which values are missing, censored or without their lags, and which states are ruled out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.emission import Bounds
from pmhmm.distributions.base.lags import ages, past_of
from pmhmm.inputs.evidence import is_censored
from pmhmm.inputs.observed import Support, cell_gaps
from pmhmm.inputs.series import first_rows
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.layout import Shape, Tensor, lengths


@dataclass(frozen=True)
class Masks:
    """The options for data, as graphs that mark rows and states. The fields are as in `Parts`."""

    support: Support
    series: Tensor
    missing: Tensor
    options: dict[str, Tensor]
    lags: int

    @property
    def bounds(self) -> Bounds:
        """The two of `censored`, or none."""
        return tuple(value for name, value in self.options.items() if name.startswith("censored"))

    def inexact(self, value: Tensor) -> Tensor:
        """Say which numbers in the data are missing or censored."""
        gaps = cell_gaps(value, self.missing, self.support)
        return gaps | is_censored(*self.bounds) if self.bounds else gaps

    def leading_rows(self, steps: Any) -> Tensor:
        """Say which rows are among a series' first `lags`, (T,)."""
        return ages(first_rows(self.series), steps) < self.lags

    def lacks_past(self, value: Tensor) -> Tensor:
        """Say which rows' densities are left out because a lag is not known exactly, (..., T)."""
        if not self.lags:
            return pt.constant(np.False_)
        inexact = self.inexact(value).any(axis=self.support.event_axes)
        return past_of(inexact, self.lags, 0).any(axis=-1) | self.leading_rows(
            lengths(value)[-1 - self.support.event_ndim]
        )

    def ruled_out(self, labels: Tensor, shape: Shape) -> Tensor:
        """Say which states `known_states` excludes, by their `labels`. Shape: (K, ..., T)."""
        given = self.options["known_states"]
        given = require(
            given, given <= labels.max(), "known_states has a state that does not exist."
        )
        if self.lags:
            given = pt.switch(self.leading_rows(shape[-1]), -1, given)
        return (given >= 0) & pt.neq(given, pt.shape_padright(labels, max(len(shape), given.ndim)))
