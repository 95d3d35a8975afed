"""All that a function on a result may ask of a family."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmhmm._compat.pymc_internals import print_name
from pmhmm.limits import ANY_TIMES, check_supported, limit_on
from pmhmm.ops.graphs.layout import Shape
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.binding.horizon import Horizon
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.emissions.moments import state_moments
from pmhmm.posterior.emissions.simulation import completer
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.base.row_laws import RowLaws, mixed_over_states
from pmhmm.posterior.families.base.row_means import RowMeans, category_shares, mixed_means
from pmhmm.posterior.families.base.simulated_series import SimulatedSeries
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.base.stationary_series import StationarySeries


class Approximation(NamedTuple):
    """How far a model's approximation moves its log-likelihood at some draws."""

    errors: np.ndarray
    converged: bool  # whether the reference against which they were taken did
    advice: str
    details: dict[str, Any]  # further variables for `check_grid`'s result


class Prevalence(NamedTuple):
    """The share of the subjects in each state."""

    elapsed: np.ndarray  # (n,)
    observed: np.ndarray  # (n, K)
    expected: np.ndarray  # (draws, n, K)


class Analysis:
    """One variable and result. A kind of family overrides what it does otherwise."""

    states_class: ClassVar[type[States]] = States
    future_class: ClassVar[type[Future]] = Future
    forecaster_class: ClassVar[type[Forecaster]] = Forecaster
    long_run_class: ClassVar[type[LongRun]] = LongRun
    series_class: ClassVar[type[StationarySeries]] = StationarySeries

    def __init__(self, fit: Fit, task: str, for_data: bool) -> None:
        """Refuse a `task` that `pmhmm.limits` rules out, before any work is done for it."""
        self.fit = fit
        self.require(task)
        self.states = self.states_class(fit, for_data)

    def _family(self) -> str:
        """Return the name by which `pmhmm.limits` knows it."""
        return print_name(self.fit.rv.owner.op)

    def _conditions(self) -> set[str]:
        """Return those in `pmhmm.limits` that hold for this variable."""
        return set()

    def can(self, feature: str) -> bool:
        """Whether a function or use is available."""
        return limit_on(self._family(), feature, self._conditions()) is None

    def require(self, feature: str) -> None:
        """Raise, with the reason, unless it is."""
        check_supported(self._family(), feature, self._conditions(), self.fit.name)

    @property
    def has_geometric_stays(self) -> bool:
        """Whether the model says that each state has one chance of ending, at any time."""
        return False

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        """Set each observation against its law given the `PREDICTED` or the `OTHERS` rows."""
        return mixed_over_states(self.fit, given, with_tails)

    def state_means(self) -> Callable[[int], np.ndarray]:
        """Return a function from a draw to what broadcasts to (..., T, K, D), `on_the_line`."""
        emission, rng = self.fit.parts.emission, np.random.default_rng(0)
        means = self.fit.graph.compile("means", lambda: [state_moments(emission)[..., 0]], rng=rng)
        return lambda number: means(number)[0]

    def row_means(self, kind: str, categories: int) -> RowMeans:
        """Give each row's mean, or the probabilities of so many `categories`, as `fitted` does."""
        return mixed_means(self.fit, kind, self._means_or_shares(categories))

    def _means_or_shares(self, categories: int) -> Callable[[int], np.ndarray]:
        return category_shares(self.fit, categories) if categories else self.state_means()

    def completer(self, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        """Return a function from a draw to the data, with what is inexact drawn."""
        complete = completer(self.fit, rng)
        return lambda number: complete(number, self.fit.random_path(number, rng))

    def forecaster(
        self, horizon: Horizon, data: Mapping[str, Any] | None, end: SeriesEnd | None = None
    ) -> Forecaster:
        """Go on from the end of the data, or from a monitor's."""
        if horizon.times is not None or horizon.exact is not None:
            self.require(ANY_TIMES)
        return self.forecaster_class(self.future_class(self.fit, horizon, data, end))

    def long_run(self, *also_varying: Shape, names_states: bool = True) -> LongRun:
        """Return the chain's moves and stationary distribution."""
        return self.long_run_class(self.states, *also_varying, names_states=names_states)

    def stationary_series(self) -> StationarySeries:
        """Return the moments that the model implies."""
        is_fed_back = "past" in self.fit.parts.parameters
        return (SimulatedSeries if is_fed_back else self.series_class)(self.fit, self.long_run)

    def prevalence(self, points: int) -> Prevalence:
        """Return the shares of the subjects in each state, at so many times since their start."""
        raise NotImplementedError  # `pmhmm.limits` lets only a chain in continuous time get here

    def component_shares(self) -> Callable[[int], np.ndarray]:
        """Return a function from a draw to each series' probability of each component, (..., C)."""
        raise NotImplementedError  # `pmhmm.limits` lets only a mixture get here

    def conjugate_updates(self) -> Callable[[int], list[np.ndarray]]:
        """Return a function from a draw to the parameters of θ's law after each row, by state."""
        raise NotImplementedError  # `pmhmm.limits` keeps families with no θ from getting here

    def conjugate_law(self, a: np.ndarray, b: np.ndarray) -> Any:
        """Return θ's law with those parameters, as a frozen SciPy distribution."""
        raise NotImplementedError

    def approximation(self, numbers: np.ndarray, tolerance: float) -> Approximation:
        """Measure the likelihood's error at some draws."""
        advice = f"{self.fit.name!r} approximates nothing."
        return Approximation(np.zeros(len(numbers)), True, advice, {})
