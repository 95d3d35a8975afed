"""All that a function on a result may ask of a family."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmhmm._compat.pymc_internals import print_name
from pmhmm.limits import LAGS, check_supported, limit_on
from pmhmm.ops.graphs.layout import Shape
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.base.row_laws import RowLaws, mixed_over_states
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.base.stationary_series import StationarySeries


class Approximation(NamedTuple):
    """How far a model's approximation moves its log-likelihood at some draws."""

    errors: np.ndarray
    converged: bool  # whether the reference against which they were taken did
    advice: str
    details: dict[str, Any]  # further variables for `check_grid`'s result


class Analysis:
    """One variable and result. A kind of family overrides what it does otherwise."""

    states_class: ClassVar[type[States]] = States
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
        return {LAGS} if self.fit.parts.lags else set()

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

    def forecaster(
        self, steps: int, data: Mapping[str, Any] | None, end: SeriesEnd | None = None
    ) -> Forecaster:
        """Go on from the end of the data, or from a monitor's."""
        return self.forecaster_class(Future(self.fit, steps, data, end), self.require)

    def long_run(self, *also_varying: Shape, names_states: bool = True) -> LongRun:
        """Return the chain's moves and stationary distribution."""
        return self.long_run_class(self.states, *also_varying, names_states=names_states)

    def stationary_series(self) -> StationarySeries:
        """Return the moments that the model implies."""
        return self.series_class(self.fit, self.long_run)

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
