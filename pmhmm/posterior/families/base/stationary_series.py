"""The mean and autocovariances of a model's stationary series."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pmhmm.angles.circular import directions
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.emissions.moments import state_moments
from pmhmm.posterior.families.base.long_run import LongRun, Settled


class Covariances(NamedTuple):
    """For N cases and D channels."""

    mean: np.ndarray  # (N, D)
    by_lag: (
        np.ndarray
    )  # (N, lags + 1, D, D) Cov(y_t, y_t+lag); for an angle, of its sine about the mean
    variance: np.ndarray  # (N, D); for an angle, 1 less the length of its mean unit vector

    @classmethod
    def of(cls, mean: np.ndarray, by_lag: np.ndarray, is_circular: Any = False) -> "Covariances":
        """Take those of columns that are `on_the_line`."""
        mean, length, deviation = directions(mean, is_circular)
        if np.any(is_circular):
            by_lag = deviation[:, None] @ by_lag @ deviation[:, None].swapaxes(-1, -2)
        return cls(mean, by_lag, np.where(is_circular, 1 - length, by_lag[:, 0].diagonal(0, 1, 2)))


class StationarySeries:
    """Its moments follow from the chain and from each state's mean and covariance."""

    method = "exact"

    def __init__(self, fit: Fit, long_run: Callable[..., LongRun]) -> None:
        """`long_run` is `Analysis.long_run`."""
        self.fit, self._terms = fit, self._compile_terms(fit)
        self.chain = long_run(self._terms(0).shape[:-1], names_states=False)
        self.chain.by_series_if_possible(self._terms)

    def _compile_terms(self, fit: Fit) -> Callable[[int], np.ndarray]:
        """Return a function from a draw to the states' means and covariances: (..., K (D + D²))."""
        function = fit.graph.compile(
            "moments",
            lambda: [state_moments(fit.parts.emission)],
            rng=np.random.default_rng(0),
        )

        def evaluate(number: int) -> np.ndarray:
            (packed,) = function(number)
            outer, core = packed.shape[:-3], (fit.states, *packed.shape[-2:])
            return np.broadcast_to(packed, (*outer, *core)).reshape(*outer, -1)

        return evaluate

    def _with_next_cell(self, number: int, chain: Settled, mean: np.ndarray) -> np.ndarray | None:
        """Return Cov(y, next cell), (M, N, D), if y tells more of that than its own state does."""
        return None

    def covariances(self, number: int, longest: int) -> Covariances:
        """Return those of one draw, up to a lag."""
        chain, is_circular = self.chain, self.fit.support.by_column("circular")
        channels = prod(self.fit.event_axes.shape) + is_circular.sum()
        moves, occupancy, _ = settled = chain.settled(number)
        packed = chain.cases(self._terms(number))
        packed = packed.reshape(len(packed), -1, channels, channels + 1)
        packed = packed.swapaxes(0, 1)[chain.edges.state]  # (M, N, D, 1 + D)
        mean = np.einsum("mn,mnd->nd", occupancy, packed[..., 0])
        ahead = packed[..., 0] - mean
        weighted = occupancy[..., None] * ahead
        found = [np.einsum("mnd,mne->nde", weighted, ahead)]
        found[0] += np.einsum("mn,mnde->nde", occupancy, packed[..., 1:])
        if longest and (with_next := self._with_next_cell(number, settled, mean)) is not None:
            weighted = with_next
            found.append(np.einsum("mnd,mne->nde", weighted, ahead))
        while len(found) <= longest:
            carried = moves[..., None] * ahead[chain.edges.target]
            ahead = (chain.by_source @ carried.reshape(len(moves), -1)).reshape(ahead.shape)
            found.append(np.einsum("mnd,mne->nde", weighted, ahead))
        return Covariances.of(mean, np.stack(found, axis=1), is_circular)
