"""What a forecast takes from the data before it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmhmm.distributions.base.continuation import continuation_of
from pmhmm.kernels.recursions.filtering import FILTERED
from pmhmm.posterior.binding.fit import Fit


class Window(NamedTuple):
    """Each series' last `lags` values, oldest first: (..., S, p, *event)."""

    values: np.ndarray
    inexact: np.ndarray


class SeriesEnd:
    """The end of each series in a fit's data. A monitor has its own, further on."""

    #: Whether it is the end of the fit's own data.
    is_of_fit = True

    def __init__(self, fit: Fit) -> None:
        self.fit, self._carried = fit, continuation_of(fit.parts).carried(fit.value)
        #: The types of what `carried` returns.
        self.kinds: tuple[Any, ...] = tuple(tensor.type for tensor in self._carried)

    @cached_property
    def _carried_at(self) -> Any:
        return self.fit.graph.compile("carried", lambda: self._carried)

    def carried(self, number: int) -> list[np.ndarray]:
        """Return one draw's `Continuation.carried`."""
        return self._carried_at(number) if self.kinds else []

    def filtered(self, number: int, path: np.ndarray | None = None) -> np.ndarray:
        """Return one draw's cells given the data, or a path, in the form that `init` takes."""
        return self.modelled(self.fit.state_weights(number, FILTERED, path).last)

    def modelled(self, by_series: np.ndarray) -> np.ndarray:
        """Drop the rows for the series that only hold lags, or the wait for a late entry."""
        return by_series[self.fit.modelled]

    def last_of(self, values: np.ndarray) -> np.ndarray:
        """Take each series' last `lags` from an array like the data: (..., S, p, *event)."""
        ends = np.r_[self.fit.starts[1:], self.fit.axes.shape[-1]]
        rows = ends[:, None] - np.arange(self.fit.parts.lags, 0, -1)
        return values.take(rows, axis=len(self.fit.axes.shape) - 1)

    @property
    def window(self) -> Window:
        """The last values of the data."""
        return Window(self.last_of(self.fit.observations.values), self.last_of(self.fit.inexact))
