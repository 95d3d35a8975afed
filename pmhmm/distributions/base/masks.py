"""Which values are missing, censored or without their lags, and which states are ruled out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.emissions.emission import Bounds
from pmhmm.distributions.emissions.lags import ages, past_of, series_numbers
from pmhmm.inputs.evidence import is_censored
from pmhmm.inputs.observed import Support, cell_gaps
from pmhmm.inputs.series import first_rows, last_rows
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

    @property
    def has_known_state(self) -> Tensor:
        """Which rows `known_states` says anything of. It broadcasts to (..., T)."""
        if (given := self.options.get("known_states")) is None:
            return pt.constant(np.False_)
        return ~given.all(axis=-1) if given.dtype == "bool" else given >= 0

    def has_evidence(self, value: Tensor) -> Tensor:
        """Say which rows have a value, an interval or a known state, (..., T)."""
        seen = ~self.inexact(value).all(axis=self.support.event_axes) | self.has_known_state
        if self.bounds:
            seen |= is_censored(*self.bounds).any(axis=self.support.event_axes)
        return seen

    def up_to_last_evidence(self, value: Tensor) -> Tensor:
        """Say which rows are not padding at a series' end, (..., T)."""
        seen = self.has_evidence(value)
        steps, so_far = lengths(seen)[-1], seen.astype("int64").cumsum(axis=-1)
        number = series_numbers(ages(first_rows(self.series), steps))
        return seen | (so_far < so_far[..., last_rows(self.series, steps)[number]])

    def entries(self, value: Tensor) -> Tensor | None:
        """With `late_entry`, count the rows before each series' first evidence, (..., S)."""
        if "entries" not in self.options:
            return None
        seen = self.has_evidence(value).astype("int64")
        steps, so_far, starts = lengths(seen)[-1], seen.cumsum(axis=-1), first_rows(self.series)
        ends, number = last_rows(self.series, steps), series_numbers(ages(starts, steps))
        is_before = pt.eq(so_far, (so_far - seen)[..., starts[number]]).astype("int64")
        waited = is_before.cumsum(axis=-1)
        counts = waited[..., ends] - (waited - is_before)[..., starts]
        # A series with no evidence at all starts at its first row.
        return pt.minimum(counts % (ends - starts + 1), ends - starts - self.lags)

    def modelled_ages(self, value: Tensor) -> Tensor:
        """Return each row's distance from the one at which its chain starts, (T,) or (..., T)."""
        age = ages(first_rows(self.series), lengths(value)[-1 - self.support.event_ndim])
        entries = self.entries(value)
        return age - self.lags - (0 if entries is None else entries[..., series_numbers(age)])

    def ruled_out(self, labels: Tensor, shape: Shape) -> Tensor:
        """Say which states `known_states` excludes, by their `labels`. Shape: (K, ..., T)."""
        given = self.options["known_states"]
        if given.dtype == "bool":
            excluded = pt.moveaxis(~pt.atleast_Nd(given, n=len(shape) + 1), -1, 0)[labels]
        else:
            message = "known_states has a state that does not exist."
            given = require(given, given <= labels.max(), message)
            by_state = pt.shape_padright(labels, max(len(shape), given.ndim))
            excluded = (given >= 0) & pt.neq(given, by_state)
        return excluded & ~self.leading_rows(shape[-1]) if self.lags else excluded
