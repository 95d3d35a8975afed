"""How many states a variable has, and how results name them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pmhmm.posterior.binding.axes import Axes, model_axis
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.series_end import SeriesEnd


class States:
    """Discrete states, whose number is fixed when the model is built."""

    #: Whether each has an emission of its own that stands for a part of the data.
    are_regimes = True

    def __init__(self, fit: Fit, for_data: bool) -> None:
        """Unless they are `for_data`, they serve only what the parameters imply in the long run."""
        self.fit = fit

    @property
    def axis(self) -> Axes:
        """The axis `state`, labelled by the model's coordinate of that name if there is one."""
        fit = self.fit
        dim = "hidden_state" if "state" in (fit.axes + fit.event_axes).dims else "state"
        if fit.labels.states is not None and len(fit.labels.states) == self.count:
            return Axes.of(dim, fit.labels.states)
        return model_axis(fit.model, dim, self.count)

    @property
    def regime_axis(self) -> Axes:
        """The axis of `Fit.regimes`."""
        return self.axis

    @property
    def count(self) -> int:
        """How many states results have. With `memory` the recursion has more."""
        return self.fit.regimes.count if self.fit.parts.memory else self.fit.states

    def named(self, weights: np.ndarray) -> np.ndarray:
        """Add weights, with the recursion's states on their first axis, up to `count`."""
        return self.fit.regimes.total(weights) if self.fit.parts.memory else weights

    def values(self, number: int) -> np.ndarray:
        """Return the value that each state stands for under a draw."""
        return np.arange(self.fit.states)

    def labelled_paths(self, paths: np.ndarray, axes: Axes) -> xr.DataArray:
        """Label each draw's path of states, in which -1 stands for none."""
        fit = self.fit
        paths = np.fmod(paths, self.count) if fit.parts.memory else paths
        found = fit.labelled(paths, axes, f"{fit.name}_state", per_draw=True)
        if (names := fit.labels.states) is None or not self.are_regimes:
            return found
        labels = np.array([*names, "" if names.inferred_type == "string" else -1])
        return found.assign_coords(label=(found.dims, labels[found.values]))

    def worth_drawing(self, count: int, probabilities: Callable[[], Any]) -> int:
        """Return how many of the first `count` a plot shows, given `probabilities()`, (..., K)."""
        return count

    def check_first_prediction(self) -> None:
        """Warn if they cannot show a series' first step before its observation."""

    def start_monitoring(self, end: SeriesEnd) -> np.ndarray:
        """Make room for later data, and return each draw's log filtered cells at the end."""
        fit = self.fit
        return fit.stack(lambda number: end.modelled(fit.messages(number, by_row=False).last))

    def room_needed(self, values: np.ndarray, log_cells: np.ndarray) -> str | None:
        """Say what a monitor would need to go on after those new values, if it lacks anything."""
        return None
