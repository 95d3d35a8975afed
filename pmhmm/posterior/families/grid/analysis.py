"""Results for a continuous state on a grid."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from pmhmm.distributions.gridded.leverage import LeveragedParts
from pmhmm.kernels.recursions.filtering import OTHERS
from pmhmm.limits import LEVERAGE, LOO_MEANS, NO_REGIMES
from pmhmm.posterior.binding.horizon import Horizon
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.analysis import Analysis, Approximation
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.base.row_laws import RowLaws
from pmhmm.posterior.families.base.row_means import RowMeans
from pmhmm.posterior.families.grid.common_grid import widen
from pmhmm.posterior.families.grid.grid_error import grid_error
from pmhmm.posterior.families.grid.leverage import leave_returns_out
from pmhmm.posterior.families.grid.states import GridLongRun, GridStates, finds_grid, has_regimes


class GridAnalysis(Analysis):
    """The grid approximates, and may have to be widened for a forecast."""

    states_class, long_run_class = GridStates, GridLongRun

    def _conditions(self) -> set[str]:
        return super()._conditions() | (set() if has_regimes(self.fit) else {NO_REGIMES})

    def forecaster(
        self, horizon: Horizon, data: Mapping[str, Any] | None, end: SeriesEnd | None = None
    ) -> Forecaster:
        forecaster = super().forecaster(horizon, data, end)
        if finds_grid(self.fit) and end is None:
            widen(self.fit, forecaster.weights)
        return forecaster

    def approximation(self, numbers: np.ndarray, tolerance: float) -> Approximation:
        return grid_error(self.fit, numbers, tolerance)


class LeveragedAnalysis(GridAnalysis):
    """Leaving a return out changes the next move too."""

    def _conditions(self) -> set[str]:
        return super()._conditions() | {LEVERAGE}

    def row_means(self, kind: str, categories: int) -> RowMeans:
        if kind == "loo":
            self.require(LOO_MEANS)
        return super().row_means(kind, categories)

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        if given != OTHERS:
            return super().row_laws(given, with_tails)
        return leave_returns_out(self.fit, cast(LeveragedParts, self.fit.parts), with_tails)
