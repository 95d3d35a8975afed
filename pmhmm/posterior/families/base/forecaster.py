"""Random paths and exact distributions of the steps after the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.errors import warn
from pmhmm.kernels.recursions.filtering import PREDICTED
from pmhmm.kernels.recursions.simulation import simulate
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.binding.graph import stand_in_for
from pmhmm.posterior.emissions.simulation import completer, emitter, feeder
from pmhmm.posterior.families.base.step_laws import SimulatedLaws, StepLaws
from pmhmm.posterior.routes.solver import Solver

#: A forecast that has no formula is estimated from at least this many paths.
LEAST_PATHS = 4000


class Paths(NamedTuple):
    """One future for each draw, along the first axis."""

    values: np.ndarray
    states: np.ndarray | None  # None if the model has none


@dataclass(frozen=True)
class Forecaster:
    """Draws the states first, and then the values given them."""

    future: Future

    @property
    def axes(self) -> Axes:
        """The axes (..., step)."""
        return self.future.axes

    @cached_property
    def _predicted(self) -> Solver:
        future = self.future

        def unseen(number: int) -> tuple[np.ndarray, ...]:
            panel = future.panel(number)
            return np.zeros((future.fit.states, len(panel.starts) * (future.steps + 1))), *panel

        return Solver(future.structure, unseen, len(future.fit.draws), PREDICTED)

    def weights(self, number: int) -> np.ndarray:
        """Return one draw's state probabilities at each future row, (K, R)."""
        return self.future.without_last_rows(self._predicted(number).weights)

    @property
    def has_quick_laws(self) -> bool:
        """Whether `laws` exist, and cost no more than quantiles of `paths` would."""
        future = self.future
        return not future.parts.lags or (future.steps == 1 and future.knows_its_lags)

    def laws(self) -> StepLaws:
        """Return the distribution of each step. With `lags` only the first is exact."""
        future, parts = self.future, self.future.parts
        if not self.has_quick_laws:
            return self._simulated_laws()
        if parts.lags:
            parts = self._with_past(np.flip(future.end.window.values, len(future.shape)))
        return StepLaws(future, parts, self._all_weights())

    def _with_past(self, past: np.ndarray) -> Parts:
        graph, outer = self.future.graph, len(self.future.shape)
        kind = pt.TensorType(past.dtype, (None,) * outer + past.shape[outer:])
        graph.stand_ins["past"] = stand_in_for(past.copy(), kind)
        return self.future.parts.with_past(graph.stand_ins["past"])

    def _simulated_laws(self) -> StepLaws:
        future, fit, lags = self.future, self.future.fit, self.future.parts.lags
        repeats, axis = -(-LEAST_PATHS // len(fit.draws)), len(future.shape)
        fit.graph.is_repeated = future.graph.is_repeated = True
        draw = self._feeding(np.random.default_rng(0))
        values, states = map(np.concatenate, zip(*(draw() for _ in range(repeats)), strict=True))
        rows = np.flatnonzero(self._feeding_steps >= 0)[:, None] - np.arange(1, lags + 1)
        pasts = values.take(rows, axis).astype(fit.support.dtype)
        warn(
            f"With `lags` this forecast has no formula, so it is estimated from {len(pasts):,} "
            "simulated paths."
        )
        return SimulatedLaws(future, self._with_past(pasts[0]), self._all_weights(), pasts, states)

    def paths(self, rng: np.random.Generator) -> Paths:
        """Draw one joint future under each draw."""
        future, fit = self.future, self.future.fit
        if future.parts.lags:
            values, states = self._feeding(rng)()
            return Paths(values.compress(self._feeding_steps >= 0, len(future.shape)), states)
        states = fit.stack(lambda number: self._path(number, rng))
        emit = emitter(future.graph, future.parts, future.shape, rng)
        return Paths(fit.stack(lambda number: emit(number, states[number])), states)

    def _all_weights(self) -> np.ndarray:
        shape = self.future.shape
        return self.future.fit.stack(lambda number: self.weights(number).reshape(-1, 1, *shape))

    def _path(
        self, number: int, rng: np.random.Generator, past: np.ndarray | None = None
    ) -> np.ndarray:
        future, panel = self.future, self.future.panel(number, past)
        uniforms = rng.random(len(panel.starts) * (future.steps + 1))
        (path,) = run(simulate, future.structure, *panel, uniforms)
        return future.without_last_rows(path)

    @property
    def _feeding_steps(self) -> np.ndarray:
        """Each series' steps follow `lags` rows, here negative, that hold its last values."""
        future = self.future
        return np.tile(np.arange(-future.parts.lags, future.steps), len(future.fit.starts))

    def _feeding(self, rng: np.random.Generator) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """Return a function that gives each draw's values at `_feeding_steps`, and its states.

        A series' last values are drawn too if they are missing.
        """
        future = self.future
        if not future.end.is_of_fit:
            future.check_knows_its_lags()
        fit, lags = future.fit, future.parts.lags
        complete = None if future.knows_its_lags else completer(fit, rng, True)
        step, series = self._feeding_steps, np.arange(len(fit.starts))
        rows = np.maximum(step, 0) + (series * future.steps).repeat(lags + future.steps)
        given = np.zeros((*future.shape[:-1], len(rows), *fit.event_axes.shape))
        is_given = np.broadcast_to(
            (step < 0).reshape(-1, *[1] * fit.support.event_ndim), given.shape
        )
        feed, paths = feeder(future.graph, future.parts, rows, given, rng), []
        window = future.end.window.values

        def values(number: int) -> np.ndarray:
            past = None if complete is None else fit.random_path(number, rng)
            last = window if complete is None else future.end.last_of(complete(number, past))
            given[is_given] = last.ravel()
            paths.append(self._path(number, rng, past))
            path = paths[-1].reshape(future.shape)[..., rows]
            return feed(number, path, given, is_given)

        return lambda: (fit.stack(values), np.stack(paths[-len(fit.draws) :]))
