"""The stationary moments of a model with `lags`, which have no formula."""

from collections.abc import Callable
from math import prod

import numpy as np
import pytensor.tensor as pt

from pmhmm.angles.circular import on_the_line
from pmhmm.distributions.base.covariates import with_stand_ins
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import known_shape
from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.recursions.simulation import simulate
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.base.stationary_series import Covariances, StationarySeries

_SERIES, _FEWEST_SERIES = 4000, 100  # for all draws together, and for each
_SHORTEST, _LONGEST = 256, 4096  # steps, of which the first half are dropped
_FORGOTTEN = 0.05  # the correlation over a quarter of the steps


def _has_settled(values: np.ndarray) -> np.ndarray:
    """Say which cases, in (steps, N, series, D), have forgotten their values and their sizes."""
    found = []
    for _ in range(2):
        values = values - values.mean(axis=(0, 2), keepdims=True)
        early, late = np.split(values, 2)
        spread = np.sqrt((early**2).mean(axis=(0, 2)) * (late**2).mean(axis=(0, 2)))
        found.append(
            (np.abs((early * late).mean(axis=(0, 2))) <= _FORGOTTEN * spread) & (spread < np.inf)
        )
        values = np.abs(values)
    return np.all(found, axis=(0, 2))


class SimulatedSeries(StationarySeries):
    """Runs many series side by side along the time axis, until they have forgotten their start."""

    method = "simulation"

    def __init__(self, fit: Fit, long_run: Callable[..., LongRun]) -> None:
        self.fit, self._rng, graph, support = fit, np.random.default_rng(0), fit.graph, fit.support
        has_data = fit.value_if_any is not None
        self._start = (
            fit.one_observation if has_data else np.ones(fit.event_axes.shape, support.dtype)
        )
        batch = known_shape(fit.parts.with_constant_lags().emission.at_one_value(self._start))[1:]
        self.chain = long_run(batch, names_states=False)
        if batch[-1] != 1 or self.chain.varies_in_time:
            raise ValueError(
                "the model has `lags` and varies in time, so it has no stationary series to "
                "simulate. Fix the covariates at one row by `data=`."
            )
        parts = graph.sized(with_stand_ins(graph.parts(with_options=False), graph.parameters))
        outer, past = (None,) * len(self.chain.outer), (parts.lags, *fit.event_axes.shape)
        kinds = pt.TensorType("int64", outer), pt.TensorType(support.dtype, outer + past)
        graph.is_repeated = True
        self._emit = graph.compile(
            "next value",
            lambda path, past: [simulator_of(parts.with_past(past)).emitted(path)],
            kinds,
            self._rng,
        )
        self._count = max(_SERIES // (len(fit.draws) * prod(self.chain.outer)), _FEWEST_SERIES)
        warn(
            f"With `lags` the moments have no formula, so they are estimated from {self._count:,} "
            "simulated series for each draw. They are NaN where those do not settle."
        )

    def _values(self, number: int, steps: int) -> np.ndarray:
        """Return the second half of the series, (steps / 2, N, series, D)."""
        chain, count = self.chain, self._count
        occupancy, table = chain.settled(number).occupancy.T, chain.table(number)
        init = np.log(occupancy) if seam.is_logarithmic(chain.structure) else occupancy
        which = np.arange(len(table)).repeat(count)
        panel = (table, which, init[which], np.arange(len(which)) * steps)
        (paths,) = run(
            simulate, seam.general(chain.structure), *panel, self._rng.random(len(which) * steps)
        )
        shape, kept = (*chain.outer[:-1], chain.outer[-1] * count), []
        past = np.full((*shape, self.fit.parts.lags, *self._start.shape), self._start)
        for states in paths.reshape(-1, steps).T:
            kept.append(self._emit(number, states.reshape(shape).copy(), past)[0].copy())
            past = np.roll(past, 1, len(shape))
            past[(slice(None),) * len(shape) + (0,)] = kept[-1]
        values = np.reshape(kept[steps // 2 :], (-1, self._start.size)).astype(float)
        values = on_the_line(values, self.fit.support.by_column("circular"))
        return values.reshape(steps // 2, len(table), count, -1)

    def covariances(self, number: int, longest: int) -> Covariances:
        steps = max(_SHORTEST, 4 * longest)
        with np.errstate(all="ignore"):
            while not (settled := _has_settled(values := self._values(number, steps))).all():
                if (steps := 2 * steps) > _LONGEST or not np.isfinite(values).all():
                    break
            mean = np.where(settled[:, None], values.mean(axis=(0, 2)), np.nan)
            values = values - mean[:, None]
            pairs = ((values[: len(values) - lag], values[lag:]) for lag in range(longest + 1))
            by_lag = [np.einsum("tnsd,tnse->nde", a, b) / (len(a) * self._count) for a, b in pairs]
        return Covariances.of(
            mean, np.stack(by_lag, axis=1), self.fit.support.by_column("circular")
        )
