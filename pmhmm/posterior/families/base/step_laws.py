"""The exact distribution of each future step by itself, mixed over states and draws."""

from typing import Any

import numpy as np

from pmhmm.distributions.base.parts import Parts
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.emissions.mixtures import by_state, invert_where, log_mix
from pmhmm.posterior.emissions.moments import state_moments


class StepLaws:
    """The emission of `parts`, mixed by each draw's state probabilities, (draws, K, 1, ..., R)."""

    def __init__(self, future: Future, parts: Parts, weights: np.ndarray) -> None:
        self.future, self.fit, self.parts, self.weights = future, future.fit, parts, weights

    def log(self, what: str, values: np.ndarray) -> np.ndarray:
        """Return "logp", "logcdf" or "logccdf" at values (n, ..., R), and then any channels."""
        function = by_state(self.future.graph, self.parts, what, 1 + len(self.future.shape))
        total: Any = -np.inf
        for number in self.fit.numbers():
            logs, weights = function(number, values), self.weights[number]
            with np.errstate(invalid="ignore"):
                mixed = log_mix(weights[..., None] if logs.ndim > weights.ndim else weights, logs)
                total = np.logaddexp(total, mixed)
        return total - np.log(len(self.weights))

    def mean(self) -> np.ndarray:
        """Return the mean, (..., R), and then any channels."""
        means = self.future.graph.compile(
            "means",
            lambda: [state_moments(self.parts.emission)[..., 0]],
            rng=np.random.default_rng(0),
        )
        weights = np.moveaxis(self.weights[:, :, 0], 1, -1)[..., None]
        return self.fit.mean(lambda number: (weights[number] * means(number)[0]).sum(axis=-2))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the least values whose cdf reaches n levels: (n, ..., R), and any channels."""
        event, has_cdf = self.fit.event_axes.shape, self.parts.emission.cdf_by_column
        shape = (levels.size, *self.future.shape, *event)
        target = np.log(levels).reshape(-1, *[1] * (len(shape) - 1))
        seen = self.fit.observations.values.reshape(-1, *event)
        found = invert_where(
            lambda x: self.log("logcdf", np.array(x, float, order="C")) - target,
            np.full(shape, seen.min(axis=0), float),
            np.full(shape, seen.max(axis=0), float),
            self.fit.support.by_column("discrete"),
            has_cdf,
        )
        if self.parts.emission.has_atoms:  # a root finder only closes in on a jump
            nearest = np.round(found, 9) + 0.0
            found = np.where(
                self.log("mass", np.array(nearest, order="C")) > -np.inf, nearest, found
            )
        return found if has_cdf.all() else np.where(has_cdf, found, np.nan)


class CountLaws(StepLaws):
    """For an emission of counts that has no formula for its mean."""

    def mean(self) -> np.ndarray:
        low, high = self.quantiles(np.array([1e-13, 1 - 1e-10]))
        x = low + np.arange((high - low).max() + 9.0).reshape(-1, *[1] * low.ndim)
        weights = np.exp(self.log("logp", x))
        return (x * weights).sum(axis=0) / weights.sum(axis=0)
