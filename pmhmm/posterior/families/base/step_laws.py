"""The exact distribution of each future step by itself, mixed over states and draws."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm.angles.circular import directions, wrap
from pmhmm.distributions.base.parts import Parts
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.emissions.mixtures import by_state, invert_where, log_mix
from pmhmm.posterior.emissions.moments import state_moments


class StepLaws:
    """The emission of `parts`, mixed by each draw's state probabilities, (draws, K, 1, ..., R)."""

    method = "exact"

    def __init__(self, future: Future, parts: Parts, weights: np.ndarray) -> None:
        self.future, self.fit, self.parts, self.weights = future, future.fit, parts, weights

    def _terms(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the draw's number and the weights for each of the mixture's equal parts."""
        return ((number, self.weights[number]) for number in self.fit.numbers())

    def log(self, what: str, values: np.ndarray) -> np.ndarray:
        """Return "logp", "logcdf" or "logccdf" at values (n, ..., R), and then any channels."""
        function = by_state(self.future.graph, self.parts, what, 1 + len(self.future.shape))
        total: Any = -np.inf
        for count, (number, weights) in enumerate(self._terms(), start=1):  # noqa: B007
            logs = function(number, values)
            with np.errstate(invalid="ignore"):
                mixed = log_mix(weights[..., None] if logs.ndim > weights.ndim else weights, logs)
                total = np.logaddexp(total, mixed)
        return total - np.log(count)

    def mean(self) -> np.ndarray:
        """Return the mean, (..., R), and then any channels."""
        means = self.future.graph.compile(
            "means",
            lambda: [state_moments(self.parts.emission)[..., 0]],
            rng=np.random.default_rng(0),
        )
        total: Any = 0.0
        for count, (number, weights) in enumerate(self._terms(), start=1):  # noqa: B007
            total += (np.moveaxis(weights[:, 0], 0, -1)[..., None] * means(number)[0]).sum(axis=-2)
        found = directions(total / count, self.fit.support.by_column("circular")).mean
        return found.reshape(*self.future.shape, *self.fit.event_axes.shape)

    @cached_property
    def below_cut(self) -> np.ndarray:
        """For an angle, the probability from -π to the direction opposite its mean; else 0.

        An angle's quantiles are counted from there, so that an interval lies around its mean.
        """
        if not (is_circular := self.fit.support.by_column("circular")).any():
            return np.zeros(())
        cut = np.where(is_circular, wrap(self.mean() + np.pi), 0.0)
        return np.where(is_circular, np.exp(self.log("logcdf", cut[None])[0]), 0.0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the least values whose cdf reaches n levels: (n, ..., R), and any channels."""
        event, has_cdf = self.fit.event_axes.shape, self.parts.emission.cdf_by_column
        shape = (levels.size, *self.future.shape, *event)
        target = np.log(
            ((levels.reshape(-1, *[1] * (len(shape) - 1)) + self.below_cut) % 1).clip(1e-300)
        )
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


class SimulatedLaws(StepLaws):
    """With `lags`: the emission's exact law given simulated earlier values and states."""

    method = "simulation"

    def __init__(
        self,
        future: Future,
        parts: Parts,
        weights: np.ndarray,
        pasts: np.ndarray,
        states: np.ndarray,
    ) -> None:
        """The last two have a path for each draw, repeatedly. `parts` has the stand-in "past"."""
        super().__init__(future, parts, weights)
        self._pasts, self._states, self._past = pasts, states, future.graph.stand_ins["past"]

    def _terms(self) -> Iterator[tuple[int, np.ndarray]]:
        future, each = (
            self.future,
            np.arange(self.fit.states).reshape(-1, *[1] * (self.weights.ndim - 2)),
        )
        is_exact = (np.arange(future.shape[-1]) % future.steps == 0) & future.knows_its_lags
        for path, (past, states) in enumerate(zip(self._pasts, self._states, strict=True)):
            self._past.get_value(borrow=True)[...], number = past, path % len(self.weights)
            yield (
                number,
                np.where(is_exact, self.weights[number], each == states.reshape(future.shape)),
            )
