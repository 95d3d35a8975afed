"""Results for chains whose next move depends on the last observation."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.feedback import FeedbackParts, FeedbackSimulator
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.distributions.conjugate.dynamics import ConjugateParts
from pmhmm.distributions.counts.carrying import CarryingParts
from pmhmm.kernels.recursions.filtering import OTHERS
from pmhmm.limits import LOO_MEANS, NORMAL_PAIR
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster, Paths
from pmhmm.posterior.families.base.long_run import Settled
from pmhmm.posterior.families.base.row_laws import RowLaws
from pmhmm.posterior.families.base.row_means import RowMeans, with_own_gaps
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.base.stationary_series import StationarySeries
from pmhmm.posterior.families.base.step_laws import CountLaws, StepLaws
from pmhmm.posterior.families.count_moments import CountSeries, count_means
from pmhmm.posterior.families.feedback.leave_one_out import OtherValues, leave_values_out

_LEAST_VISIBLE = 0.005


class FeedbackForecaster(Forecaster):
    """Draws each series' first state, and from there states and values together."""

    def paths(self, rng: np.random.Generator) -> Paths:
        future, simulator = self.future, cast(FeedbackSimulator, simulator_of(self.future.parts))
        each = (*future.shape[:-1], len(future.fit.starts))
        function = future.graph.compile(
            "run",
            lambda first: [pt.stack(simulator.run(first))],
            (pt.TensorType("int64", each),),
            rng,
        )

        def drawn(number: int) -> np.ndarray:
            first = self._path(number, rng)[:: future.steps].reshape(each).copy()
            return function(number, first)[0]

        return Paths(*future.fit.stack(drawn).swapaxes(0, 1))


class FeedbackAnalysis(Analysis):
    """Leaving a value out changes the next move too."""

    forecaster_class = FeedbackForecaster

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        if given != OTHERS:
            return super().row_laws(given, with_tails)
        return leave_values_out(self.fit, cast(FeedbackParts, self.fit.parts), with_tails)

    def row_means(self, kind: str, categories: int) -> RowMeans:
        if kind != "loo":
            means = super().row_means(kind, categories)
            if kind == "smoothed" and self.fit.inexact.any() and self.can(LOO_MEANS):
                return with_own_gaps(self.fit, means, self.row_means("loo", categories))
            return means
        self.require(LOO_MEANS)
        others = OtherValues(self.fit, cast(FeedbackParts, self.fit.parts))
        return lambda number: others.means(number, categories)


class ConjugateSeries(StationarySeries):
    """A value and the next state both depend on θ, so the first lag is a special one."""

    def _with_next_cell(self, number: int, chain: Settled, mean: np.ndarray) -> np.ndarray:
        parts, long_run = cast(ConjugateParts, self.fit.parts), self.chain
        joint = self.fit.graph.compile(
            "with next", lambda: [parts.dynamics.with_next(parts.parameters)]
        )
        by_pair = long_run.cases(joint(number)[0]).T - chain.moves * mean.T
        return (long_run.by_target @ (chain.occupancy[long_run.edges.source] * by_pair))[..., None]


class ConjugateAnalysis(FeedbackAnalysis):
    """The states are the priors of θ."""

    series_class = ConjugateSeries

    def _conditions(self) -> set[str]:
        return set() if self.fit.support.discrete else {NORMAL_PAIR}

    def conjugate_updates(self) -> Callable[[int], list[np.ndarray]]:
        fit, parts = self.fit, cast(ConjugateParts, self.fit.parts)
        return fit.graph.compile("laws", lambda: parts.handed_on_by_rows(fit.value))

    def conjugate_law(self, a: np.ndarray, b: np.ndarray) -> Any:
        return cast(ConjugateParts, self.fit.parts).dynamics.pair.in_scipy(a, b)


class CarriedCounts(States):
    """States that are counts, of which there are as many as any draw needs."""

    are_regimes = False

    def __init__(self, fit: Fit, for_data: bool) -> None:
        super().__init__(fit, for_data)
        needed = cast(CarryingParts, fit.unsized).needs(fit.value_if_any)
        whole = with_parameter_checks(needed.whole, [needed.rule], is_logp=False)
        function = fit.graph.compile("whole", lambda: [whole])
        self._count_to(max(int(function(number)[0]) for number in range(len(fit.draws))))

    def _count_to(self, states: int) -> None:
        self.fit.resize((0.0, 1.0, states), states)

    def worth_drawing(self, count: int, probabilities: Callable[[], Any]) -> int:
        is_visible = np.asarray(probabilities()) > _LEAST_VISIBLE
        return int(np.nonzero(is_visible)[-1].max(initial=0)) + 1

    def start_monitoring(self, end: SeriesEnd) -> np.ndarray:
        self._count_to(self.fit.states + 4 * int(self.fit.observations.values.max()) + 20)
        return super().start_monitoring(end)

    def room_needed(self, values: np.ndarray, log_cells: np.ndarray) -> str | None:
        return "more states" if max(values.max(), 0) >= self.fit.states // 2 else None


class CarryingForecaster(FeedbackForecaster):
    """Its emission has no formula for its mean."""

    def laws(self) -> StepLaws:
        return CountLaws(self.future, self.future.parts, self._all_weights())


class CarryingAnalysis(FeedbackAnalysis):
    """The state is a count that one step carries into the next."""

    states_class, forecaster_class, series_class = CarriedCounts, CarryingForecaster, CountSeries

    def state_means(self) -> Callable[[int], np.ndarray]:
        return count_means(self.fit)

    def completer(self, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        others = OtherValues(self.fit, cast(FeedbackParts, self.fit.parts))
        return lambda number: others.completed(number, rng)
