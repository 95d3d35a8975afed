"""The cells of a grid as states, and their long run."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.points import MOST_CELLS, Span
from pmhmm.inputs.errors import warn
from pmhmm.posterior.binding.axes import Axes, model_axis
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.long_run import LongRun, Settled
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.grid.common_grid import (
    common_span,
    finder,
    hold_the_filter,
    regrid,
    span_of,
    stretched,
)

# A monitor's grid serves while its ends are this improbable, and no point holds over the second.
_MOST_AT_AN_END, _MOST_AT_A_POINT = 1e-7, 0.6


def finds_grid(fit: Fit) -> bool:
    """Whether the model states no grid, and so has one for each draw."""
    return not cast(GridParts, fit.parts).stated_span


def has_regimes(fit: Fit) -> bool:
    """Whether the continuous state comes with a discrete one."""
    return "regimes" in fit.parts.parameters


class GridStates(States):
    """A model that states no grid gets one that suits all draws."""

    are_regimes = False

    def __init__(self, fit: Fit, for_data: bool) -> None:
        super().__init__(fit, for_data)
        self._holds_init = True
        if finds_grid(fit) and for_data:
            regrid(fit, common_span(fit, finder(fit, with_data=True)))
            self._holds_init = hold_the_filter(fit)

    @cached_property
    def _points(self) -> Callable[[int], list[np.ndarray]]:
        return self.fit.graph.compile("points", lambda: [self.fit.parts.parameters["g"]])

    def values(self, number: int) -> np.ndarray:
        return self._points(number)[0]

    @property
    def axis(self) -> Axes:
        axis, fit = super().axis, self.fit
        if np.array_equal(self.values(0), self.values(len(fit.draws) - 1)):
            axis = axis.with_coord("g", axis.dims, self.values(0).copy())
        if has_regimes(fit):
            axis = axis.with_coord("regime", axis.dims, fit.regimes.of_state)
        return axis

    @property
    def regime_axis(self) -> Axes:
        return model_axis(self.fit.model, "regime", self.fit.regimes.count)

    def labelled_paths(self, paths: np.ndarray, axes: Axes) -> xr.DataArray:
        values = np.stack([self.values(number)[path] for number, path in enumerate(paths)])
        result = super().labelled_paths(np.where(paths < 0, np.nan, values), axes)
        regimes = (result.dims, np.fmod(paths, self.fit.regimes.count).reshape(result.shape))
        return result.assign_coords(regime=regimes) if has_regimes(self.fit) else result

    def check_first_prediction(self) -> None:
        if not self._holds_init:
            warn("`init` is wider than the grid, so the first step's prediction is too narrow.")

    def start_monitoring(self, end: SeriesEnd) -> np.ndarray:
        fit = self.fit
        if finds_grid(fit):
            wide = stretched(span_of(fit), 2.0, 1.0)
            regrid(fit, wide if wide.size * fit.regimes.count <= MOST_CELLS else span_of(fit))
        return fit.stack(end.filtered)  # no move is impossible, so underflow loses nothing

    def room_needed(self, values: np.ndarray, log_cells: np.ndarray) -> str | None:
        fit = self.fit
        if not finds_grid(fit):
            return None
        weights = np.exp(log_cells).reshape(-1, span_of(fit).size, fit.regimes.count).sum(axis=-1)
        is_tight = weights[:, [0, -1]].max() > _MOST_AT_AN_END or weights.max() > _MOST_AT_A_POINT
        return "a wider or finer grid" if is_tight else None


class GridLongRun(LongRun):
    """With regimes, results name those and not the cells."""

    _own_span: Callable[[int], Span] | None = None

    def _prepare(self, states: States, names_states: bool) -> Axes:
        fit = self.fit
        if finds_grid(fit):
            find = finder(fit, with_data=False)
            # The moments of exp(g) lie far out in the tail, where an AR1 can always be evaluated.
            wider = 2.2 if "phi" in fit.parts.parameters else 1.5
            if names_states and not has_regimes(fit):
                regrid(fit, common_span(fit, lambda number: stretched(find(number), 1.3, 1.5)))
            else:
                self._own_span = lambda number: stretched(find(number), wider, 1.6)
                regrid(fit, self._own_span(0))
        return states.regime_axis if has_regimes(fit) else states.axis

    def _names(self, state: np.ndarray) -> np.ndarray:
        return super()._names(state) if has_regimes(self.fit) else state

    def at(self, number: int) -> Settled:
        if self._own_span:
            regrid(self.fit, self._own_span(number))
            self._index()
        found = super().at(number)
        if finds_grid(self.fit) and (ends := found.occupancy[[0, -1]].max()) > 1e-4:
            warn(f"The stationary distribution reaches past the grid: an end has {ends:.2g}.")
        return found
