"""Each count against its law given all the others, where later counts depend on it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pmhmm.distributions.counts.copying import CopiesLast, CopiesRecent
from pmhmm.distributions.counts.driven import Windowed
from pmhmm.distributions.counts.driven_parts import DrivenParts
from pmhmm.inputs.observed import GAP, NONE_MISSING
from pmhmm.inputs.probabilities import first_where
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.count_sums import (
    Weighed,
    drawn_count,
    mean_count,
    weighed_counts,
)
from pmhmm.posterior.families.base.row_laws import RowLaw

_SWEEPS = 8  # for each gap in the longest cluster


class OtherCounts:
    """Tries other values in rows so far apart that none affects the next one's terms."""

    def __init__(self, fit: Fit, parts: DrivenParts) -> None:
        self.fit, self.parts = fit, replace(parts, missing=NONE_MISSING)
        self.filled = fit.observations.values.ravel()
        self.y = np.where(fit.inexact.ravel(), GAP, self.filled)

        def build(values: Tensor) -> list[Tensor]:
            terms = self.parts.chain_and_log_densities(values).log_density[0]
            return [terms, parts.dynamics.reach(parts.parameters)]

        kinds = (pt.TensorType("int64", (None, *fit.axes.shape)),)
        self._function = fit.graph.compile("terms", build, kinds)

    def _terms(self, number: int, y: np.ndarray) -> np.ndarray:
        return self._function(number, y.reshape(-1, *self.fit.axes.shape))[0].reshape(
            -1, len(self.y)
        )

    def _reach(self, number: int) -> int:
        own, reach = self._function(number, self.y.reshape(1, *self.fit.axes.shape))
        if not np.isfinite(own).all():
            self.fit.refuse_draw(number, own.sum())
        return int(reach)

    def _log_ratios(
        self, number: int, y: np.ndarray, rows: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        changed = np.tile(y, (1 + len(x), 1))
        changed[1:, rows] = x
        terms = self._terms(number, changed)
        return np.add.reduceat(terms[1:] - terms[0], rows, axis=1)

    def _weighed(self, number: int, y: np.ndarray, rows: np.ndarray) -> Weighed:
        is_spiked = isinstance(self.parts.dynamics, CopiesLast | CopiesRecent)
        centre = np.where(
            y[rows] != GAP, y[rows], np.where(y[rows - 1] != GAP, y[rows - 1], self.filled[rows])
        )
        return weighed_counts(
            centre, y.max(), is_spiked, lambda x: self._log_ratios(number, y, rows, x)
        )

    def _apart(self, number: int) -> Iterator[np.ndarray]:
        scored, reach = np.flatnonzero(~self.fit.unscored), self._reach(number)
        return (scored[phase :: reach + 1] for phase in range(min(reach + 1, len(scored))))

    def law(self, number: int, with_tails: bool) -> RowLaw:
        """Return each count's probability given the others, and those of the two sides."""
        y, found = self.y, np.full((4, len(self.y)), -np.inf)
        for rows in self._apart(number):
            if self.parts.dynamics.sums_gaps and not with_tails:
                found[0, rows] = -self._log_ratios(number, y, rows, np.full((1, 1), GAP))[0]
                continue
            masses = np.tile([[0], [-np.inf]], (2, len(rows)))
            for x, logs in self._weighed(number, y, rows):
                sides = np.where([x < y[rows], x > y[rows]], logs, -np.inf)
                masses[1::2] = np.logaddexp(masses[1::2], np.logaddexp.reduce(sides, axis=1))
            found[:, rows] = masses - logsumexp(masses[1:], axis=0)
        return RowLaw(*found)

    def means(self, number: int, categories: int, only_gaps: bool = False) -> np.ndarray:
        """Return each count's mean given the others, (R, D), or NaN where that is not known."""
        found, turns = np.full((len(self.y), categories or 1), np.nan), self._turns(number)
        for rows in [*turns, *(() if only_gaps else self._apart(number))]:
            found[rows] = mean_count(self._weighed(number, self.y, rows), categories)
        if isinstance(self.parts.dynamics, Windowed):  # which does not see past a second gap
            gaps = np.flatnonzero(self.y == GAP)
            close = np.flatnonzero(np.diff(gaps) <= self._reach(number))
            found[gaps[np.r_[close, close + 1]]] = np.nan
        return found

    def _turns(self, number: int) -> list[np.ndarray]:
        """Group the gaps: the first of each cluster, then the second of each, and so on."""
        gaps = np.flatnonzero(self.y == GAP)
        places, is_apart = (
            np.arange(len(gaps)),
            np.diff(gaps, prepend=-np.inf) > self._reach(number),
        )
        places -= np.maximum.accumulate(np.where(is_apart, places, 0))
        return [gaps[places == place] for place in np.unique(places)]

    def check_can_fill(self) -> None:
        """Refuse a gap among the values that the model is conditional on."""
        if (wrong := self.fit.inexact & self.fit.leading).any():
            raise ValueError(
                f"{self.fit.row_names.element('observed', first_where(wrong))} is missing, and the "
                f"model has no law for a series' first {self.parts.lags} values. Begin the series "
                "after that gap; `series=` allows any start."
            )

    def completed(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Fill the gaps in turn, each given the data and those filled before it.

        A `Windowed` likelihood does not see past a second gap, so Gibbs sweeps follow there.
        """
        y, turns = self.y.copy(), self._turns(number)
        goes_over = isinstance(self.parts.dynamics, Windowed) and len(turns) > 1
        for rows in turns * (_SWEEPS * len(turns) if goes_over else 1):
            y[rows] = drawn_count(self._weighed(number, y, rows), rng)
        return y
