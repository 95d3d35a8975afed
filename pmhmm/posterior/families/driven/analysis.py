"""Results for count models that have no hidden state."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import cast

import numpy as np

from pmhmm.distributions.counts.driven_parts import DrivenParts, DrivenSimulator
from pmhmm.kernels.recursions.filtering import OTHERS
from pmhmm.posterior.binding.graph import stand_in_for
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster, Paths
from pmhmm.posterior.families.base.row_laws import RowLaws
from pmhmm.posterior.families.base.row_means import RowMeans, with_own_gaps
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.base.step_laws import CountLaws, StepLaws
from pmhmm.posterior.families.count_moments import CountSeries, count_means
from pmhmm.posterior.families.driven.forecast_laws import TabulatedLaws
from pmhmm.posterior.families.driven.leave_one_out import OtherCounts


class NoStates(States):
    """One state stands in for none."""

    are_regimes = False


class DrivenForecaster(Forecaster):
    """Goes on from the summary of each series' last counts."""

    @property
    def _parts(self) -> DrivenParts:
        return cast(DrivenParts, self.future.parts)

    @property
    def _has_exact_emission(self) -> bool:
        is_next = self.future.steps == 1 and self.future.knows_its_lags
        return self._parts.dynamics.sums_gaps or is_next

    @property
    def has_quick_laws(self) -> bool:
        return self._has_exact_emission or len(self.future.fit.draws) == 1

    def weights(self, number: int) -> np.ndarray:
        return np.ones((1, prod(self.future.shape)))

    def laws(self) -> StepLaws:
        future, graph = self.future, self.future.graph
        if not self._has_exact_emission:
            future.check_knows_its_lags()
            return TabulatedLaws(future, self._all_weights())
        name = f"summary for {future.shape}"
        each = graph.free[name] = future.fit.stack(lambda number: future.end.carried(number)[0])
        graph.stand_ins[name] = stand_in_for(each[0], future.end.kinds[0])
        return CountLaws(future, self._parts.ahead(graph.stand_ins[name]), self._all_weights())

    def paths(self, rng: np.random.Generator) -> Paths:
        future, simulator = self.future, DrivenSimulator(self._parts)
        future.check_knows_its_lags()
        function = future.graph.compile(
            "run", lambda first: [simulator.run(first)], future.end.kinds, rng
        )
        values = future.fit.stack(lambda number: function(number, *future.end.carried(number))[0])
        return Paths(values, None)


class DrivenAnalysis(Analysis):
    """Leaving a count out changes the laws of later ones."""

    states_class, forecaster_class, series_class = NoStates, DrivenForecaster, CountSeries

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        if given != OTHERS:
            return super().row_laws(given, with_tails)
        others = self._others()
        return lambda number: others.law(number, with_tails)

    def _others(self) -> OtherCounts:
        return OtherCounts(self.fit, cast(DrivenParts, self.fit.parts))

    def state_means(self) -> Callable[[int], np.ndarray]:
        return count_means(self.fit)

    def row_means(self, kind: str, categories: int) -> RowMeans:
        if kind == "loo":
            return partial(self._others().means, categories=categories)
        means = super().row_means(kind, categories)
        if kind != "smoothed" or not self.fit.inexact.any():
            return means
        at_gaps = partial(self._others().means, categories=categories, only_gaps=True)
        return with_own_gaps(self.fit, means, at_gaps)

    def completer(self, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        (others := self._others()).check_can_fill()
        return lambda number: others.completed(number, rng)
