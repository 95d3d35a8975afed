"""Following a series one observation at a time, with no need of its history."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import logsumexp

from pmhmm.distributions.base.continuation import continuation_of
from pmhmm.inputs.categories import encoded
from pmhmm.inputs.observed import GAP, NONE_MISSING, checked_values, per_observation
from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.recursions.messages import log_messages
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.arguments import Source, public, user_call
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.binding.horizon import Horizon, read_elapsed, read_horizon
from pmhmm.posterior.binding.series_end import SeriesEnd, Window
from pmhmm.posterior.decoding.filtered_law import FilteredLaw
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.selection import analyse
from pmhmm.posterior.forecasting.paths import draw_paths
from pmhmm.posterior.forecasting.predictive import Predictive

Data = Mapping[str, Any] | None


@dataclass(frozen=True)
class _Latest(SeriesEnd):
    """An end of the data that is stored, with the draws on each array's first axis."""

    fit: Fit
    kinds: tuple[Any, ...]
    log_cells: np.ndarray
    stored: list[np.ndarray]
    window: Window = None  # type: ignore[assignment]
    is_of_fit = False

    def carried(self, number: int) -> list[np.ndarray]:
        return [values[number] for values in self.stored]

    def filtered(self, number: int, path: np.ndarray | None = None) -> np.ndarray:
        logs = self.log_cells[number]
        return logs if seam.is_logarithmic(self.fit.structure) else np.exp(logs)


def _stored(states: States) -> _Latest:
    fit, end = states.fit, SeriesEnd(states.fit)
    log_cells = states.start_monitoring(end)
    carried = zip(*map(end.carried, range(len(fit.draws))), strict=True)
    return _Latest(fit, end.kinds, log_cells, [*map(np.stack, carried)], end.window)


def _labels_of(fit: Fit, axes: Axes) -> dict[str, list[Any]]:
    labels = {dim: list(axes.labels(dim)) for dim in axes.dims}
    if fit.labels.channels is not None:
        labels[axes.dims[-1]] = list(fit.labels.channels)
    return labels


class Monitor:
    """The state of each series now, under each draw. The draws themselves are not updated.

    Attributes
    ----------
    steps : int
        How many updates it has had.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, fit = analysis, analysis.fit
        self._fit, self._now, self.steps = fit, _stored(analysis.states), 0
        self._axes, self._structure = fit.axes[:-1] + fit.series_axis, seam.general(fit.structure)
        self._state_of_cell = seam.edges(seam.sized(fit.structure, fit.states)).state
        self._labels = _labels_of(fit, self._axes + fit.event_axes)
        self._forecasters: dict[Any, Forecaster] = {}

    def __repr__(self) -> str:
        return f"<Monitor of {self._fit.name!r} after {self.steps} updates>"

    def _weights(self) -> np.ndarray:
        """Return (draws, series, K)."""
        return np.exp(self._now.log_cells) @ np.eye(self._fit.states)[self._state_of_cell]

    @property
    def state_probs(self) -> xr.DataArray:
        """The probability of each state now, averaged over the draws: dims (..., state)."""
        fit = self._fit
        with user_call("state_probs"):
            self._analysis.require("state_probs")
        axes = self._axes + self._analysis.states.axis
        weights = self._analysis.states.named(self._weights().mean(axis=0).T).T
        return fit.labelled(weights, axes, f"{fit.name}_filtered", False)

    @property
    def filtered_law(self) -> FilteredLaw:
        """The law of a `ConjugateHMM`'s θ now."""
        self._analysis.require("filtered_law")
        weights = self._weights()
        laws = [values.reshape(*weights.shape[:2], -1) for values in self._now.stored]
        packed = np.stack(np.broadcast_arrays(weights, *laws), axis=1)
        return FilteredLaw(
            self._analysis, self._axes, packed.reshape(len(packed), 3, *self._axes.shape, -1)
        )

    def predictive(self, steps: int = 1, *, times: Any = None, data: Data = None) -> Predictive:
        """Return the distribution of each of the next steps, as `pmhmm.predictive` does."""
        with user_call("predictive"):
            horizon = read_horizon(steps if times is None else None, times, self._fit.labels.unit)
            return Predictive(self._analysis, self._forecaster(horizon, data))

    def forecast(
        self,
        steps: int | None = None,
        *,
        times: Any = None,
        data: Data = None,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Draw joint future paths, as `pmhmm.forecast` does."""
        with user_call("forecast"):
            horizon = read_horizon(steps, times, self._fit.labels.unit)
            return draw_paths(self._analysis, self._forecaster(horizon, data), random_seed)

    def _forecaster(self, horizon: Horizon, data: Data) -> Forecaster:
        key = (
            horizon.steps,
            horizon.times is None,
            horizon.exact is None,
            *((name, np.shape(value)) for name, value in sorted((data or {}).items())),
        )
        if key not in self._forecasters:
            self._forecasters[key] = self._analysis.forecaster(horizon, data, self._now)
        kept = self._forecasters[key]
        return replace(kept, future=kept.future.renewed(horizon, data, self._now))

    def _read(self, observed: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return one row for each series, (..., S, *event), and its gaps."""
        fit, axes = self._fit, self._axes + self._fit.event_axes
        if isinstance(observed, pd.Series | pd.DataFrame) and observed.shape == axes.shape:
            own = zip(axes.dims, observed.axes, strict=True)
            named = {d: i for d, i in own if d in self._labels and set(i) == set(self._labels[d])}
            observed = xr.DataArray(observed.to_numpy(), named, axes.dims)
        if isinstance(observed, xr.DataArray):
            labels = {d: self._labels[d] for d in axes.dims if d in observed.indexes}
            observed = observed.sel(labels).transpose(*axes.dims, missing_dims="ignore")
        if np.shape(observed) != axes.shape:
            raise ValueError(
                f"observed has shape {np.shape(observed)}, but one step of {fit.name!r} has shape "
                f"{axes.shape}."
            )
        rows = np.ma.asarray(observed).reshape(*fit.axes.shape[:-1], -1, *fit.event_axes.shape)
        values, gaps = checked_values(encoded(rows, fit.labels.categories), fit.support)
        if fit.support.discrete:
            return np.where(gaps, GAP, np.where(gaps, 0, values).astype("int64")), gaps
        return np.where(gaps, np.nan, values).astype(fit.support.dtype), gaps

    def _step(self, future: Future, values: np.ndarray) -> Callable[..., list[np.ndarray]]:
        """Return a function from a draw, the row, its lags and `carried` to what a step needs."""
        support = self._fit.support

        def build(value: Tensor, past: Tensor, *carried: Tensor) -> list[Tensor]:
            parts = replace(future.parts, missing=per_observation(NONE_MISSING, 1, support))
            parts = continuation_of(parts).next_step(past, carried)
            chain = continuation_of(parts).chain_ahead(carried).without_start_rules()
            densities = chain.densities(
                parts.emission.log_density(value, parts.missing)[0], future.shape
            )
            return [
                densities,
                *chain.checked_panel(future.shape)[:2],
                *continuation_of(parts).carried(value, carried),
            ]

        window = self._now.window.values
        kinds = [pt.TensorType(each.dtype, each.shape) for each in (values, window)]
        return future.graph.compile("step", build, (*kinds, *self._now.kinds))

    def update(
        self, observed: Any, *, data: Data = None, after: Any = None, exact: Any = None
    ) -> xr.DataArray:
        """Take in one more step of every series. After an error the monitor is as it was.

        Parameters
        ----------
        observed : number, label or array_like
            The data's shape without time; in long format, one for each series. NaN is a gap.
        data : dict, optional
            This step's row of each covariate, with its time axis, as for a forecast of one step.
        after : number, timedelta or array_like, optional
            For a `ContinuousTimeHMM`, the time since each series' last row; by default one unit.
        exact : bool or array_like, optional
            For a `ContinuousTimeHMM`, whether the state was entered at that very time.

        Returns
        -------
        DataArray
            The log density that the forecast gave to it, mixed over the draws.
        """
        with user_call("update"):
            (values, gaps), fit, now = self._read(observed), self._fit, self._now
            times = (
                None if after is None else read_elapsed(after, fit.labels.unit, "after")[..., None]
            )
            horizon = Horizon(
                1, times, None if exact is None else np.asarray(exact, bool)[..., None]
            )
            step, axis = (
                self._step(self._forecaster(horizon, data).future, values),
                len(fit.axes.dims),
            )
            past, count = np.flip(now.window.values, axis).copy(), now.log_cells.shape[1]
            has_lags = (
                ~now.window.inexact.reshape(count, -1).any(axis=1) if fit.parts.lags else True
            )
            starts, each = 2 * np.arange(count), []
            for number in fit.numbers():
                densities, table, which, *carried = step(number, values, past, *now.carried(number))
                logs = np.zeros((len(densities), 2 * count))  # the last row, then the new one
                logs[:, 1::2] = np.where(has_lags, densities, 0.0)
                panel = (table, which, now.log_cells[number], starts)
                logp, cells, _, _ = run(log_messages, self._structure, logs, *panel, False)
                if not np.isfinite(logp).all():
                    fit.refuse_draw(number, logp.sum())
                each.append((logp, cells, *carried))
            logps, log_cells, *stored = map(np.stack, zip(*each, strict=True))
            if cause := self._analysis.states.room_needed(values, log_cells):
                raise ValueError(
                    f"this observation needs {cause} than the monitor has. Start a new one, with "
                    "all the data so far as `observed=`."
                )
            pairs = zip(now.window, (np.where(gaps, 1, values), gaps), strict=True)
            known, inexact = (
                np.delete(np.concatenate([old, np.expand_dims(new, axis)], axis), 0, axis)
                for old, new in pairs
            )
            self._now = replace(
                now, log_cells=log_cells, stored=stored, window=Window(known, inexact)
            )
            self.steps += 1
        return fit.labelled(logsumexp(logps, 0) - np.log(len(logps)), self._axes, "logp", False)


@public
def monitor(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Monitor:
    """Start to follow a series from the end of its data, one observation at a time.

    Each update costs the same however long the series is, and gives what the other functions give
    for the whole series as `observed`.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    Monitor
        With ``update(y)``, ``state_probs``, ``predictive(steps)``, ``forecast(steps)`` and, for a
        `ConjugateHMM`, ``filtered_law``.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    return Monitor(analyse("monitor", idata, source))
