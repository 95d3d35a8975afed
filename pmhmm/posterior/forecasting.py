"""Forecasts from the end of the data: as random paths, and as exact distributions."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from pmhmm.inputs.errors import blaming
from pmhmm.kernels.compilation import run
from pmhmm.kernels.simulate import simulate
from pmhmm.ops.chain import Panel
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.emitting import completer, emitter, feeder, random_path
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.future import Future
from pmhmm.posterior.mixing import by_state, invert_where, log_mix


def future_of(idata: Any, steps: int, source: Source) -> Future:
    """Read a call's arguments, in which `data` is about the future alone."""
    return Future(Fit(idata, **(source | {"data": None})), steps, source.get("data"))


def _path(future: Future, panel: Panel, rng: np.random.Generator) -> np.ndarray:
    uniforms = rng.random(len(panel.starts) * (future.steps + 1))
    return future.without_last_rows(run(simulate, future.structure, *panel, uniforms)[0])


def _fed_back(future: Future, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's path and values, where each series goes on from its last few values."""
    fit, lags, axis = future.fit, future.parts.lags, len(future.shape) - 1
    complete = completer(fit, rng, True) if future.last_values(fit.inexact).any() else None
    # Each series' steps are put after `lags` rows that hold its last values.
    step, series = (
        np.tile(np.arange(-lags, future.steps), len(fit.starts)),
        np.arange(len(fit.starts)),
    )
    rows = np.maximum(step, 0) + (series * future.steps).repeat(lags + future.steps)
    given = np.zeros((*future.shape[:-1], len(rows), *fit.event_axes.shape))
    is_given = np.broadcast_to((step < 0).reshape(-1, *[1] * fit.support.event_ndim), given.shape)
    feed, paths = feeder(future.graph, future.parts, rows, given, rng), []

    def values(number: int) -> np.ndarray:
        past = None if complete is None else random_path(fit, number, rng)
        known = fit.observations[0] if complete is None else complete(number, past)
        given[is_given] = future.last_values(known).ravel()
        paths.append(_path(future, future.panel(number, past), rng))
        path = paths[-1].reshape(future.shape)[..., rows]
        return feed(number, path, given, is_given).compress(step >= 0, axis)

    drawn = fit.stack(values)
    return np.stack(paths), drawn


def draw_paths(future: Future, random_seed: Any) -> xr.Dataset:
    """Do the work of `forecast`."""
    fit, rng = future.fit, np.random.default_rng(random_seed)
    if future.parts.lags:
        paths, values = _fed_back(future, rng)
    else:
        paths = fit.stack(lambda number: _path(future, future.panel(number), rng))
        emit = emitter(future.graph, future.parts, future.shape, rng)
        values = fit.stack(lambda number: emit(number, paths[number]))
    arrays = (
        fit.labelled(values, future.axes + fit.event_axes, fit.name, per_draw=True),
        fit.labelled_paths(paths.astype("int32"), future.axes),
    )
    return xr.Dataset({array.name: array for array in arrays})


@public
def forecast(
    idata: Any, steps: int, *, random_seed: Any = None, **source: Unpack[Source]
) -> xr.Dataset:
    """Draw joint future paths that go on from the end of each series, one for each draw.

    Here `data` holds the covariates' future rows.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset of ``<name>`` and ``<name>_state``, dims (chain, draw, ..., step)
        Long-format data have a dim `series` before `step`. A regular time index is continued as a
        coordinate.
    """
    return draw_paths(future_of(idata, steps, source), random_seed)


class Predictive:
    """The exact distribution of each future step by itself, mixed over states and draws.

    Attributes
    ----------
    state_probs : DataArray, dims (..., step, state)
    """

    def __init__(self, future: Future) -> None:
        self._future, self._fit, self._axes = future, future.fit, future.axes
        fit, self._parts = self._fit, future.with_known_lags()

        self._weights = fit.stack(lambda n: future.weights(n).reshape(-1, 1, *future.shape))
        mean = np.moveaxis(self._weights.mean(axis=0), 0, -1)
        self.state_probs = fit.labelled(mean, self._axes + fit.state_axis, "state_probs", False)

    def __repr__(self) -> str:
        sizes = dict(zip(self._axes.dims, self._axes.shape, strict=True))
        return f"<Predictive of {self._fit.name!r}, {sizes}: logp, cdf, quantile, state_probs>"

    def _axes_of(self, what: str) -> Axes:
        return self._axes if what == "logp" else self._axes + self._fit.event_axes

    def _mixed(self, what: str, values: np.ndarray) -> np.ndarray:
        """Evaluate at values of shape (n, ..., step), and then any channels."""
        future, event = self._future, self._fit.event_axes.shape
        function = by_state(future.graph, self._parts, what, 1 + len(future.shape))
        rows = np.array(values, float, order="C").reshape(-1, *future.shape, *event)
        total: Any = -np.inf
        for number in self._fit.numbers():
            logs, weights = function(number, rows), self._weights[number]
            with np.errstate(invalid="ignore"):
                mixed = log_mix(weights[..., None] if logs.ndim > weights.ndim else weights, logs)
                total = np.logaddexp(total, mixed)
        return (total - np.log(len(self._weights))).reshape(-1, *self._axes_of(what).shape)

    def _at(self, what: str, x: Any) -> xr.DataArray:
        own = self._axes + self._fit.event_axes
        if isinstance(x, xr.DataArray):
            time = self._fit.axes.dims[-1]
            x = x.sel(
                {d: list(own.coords[d][1]) for d in own.dims if d in x.indexes and d != "step"}
            )
            x = x.rename({time: "step"}) if time in x.dims and time != "step" else x
            grid = [str(dim) for dim in x.dims if dim not in own.dims]
            extra = sum((Axes.of(dim, x[dim].values) for dim in grid), Axes())
            values = (
                x.expand_dims([d for d in own.dims if d not in x.dims])
                .transpose(*grid, *own.dims)
                .values
            )
        else:
            values = np.asarray(x, dtype=float)
            outer = values.ndim - len(self._fit.event_axes.dims)
            if outer > 0 and values.shape[outer - 1] not in (1, self._future.steps):
                values = np.expand_dims(values, tuple(range(outer, outer + len(self._axes.dims))))
            sizes = values.shape[: max(values.ndim - len(own.dims), 0)]
            names = ["value"] if len(sizes) == 1 else [f"value_{n}" for n in range(len(sizes))]
            extra = Axes(tuple(names), sizes)
        try:
            values = np.broadcast_to(values, (extra + own).shape)
        except ValueError:
            raise ValueError(
                f"x has shape {np.shape(x)}, which does not fit {own.shape}."
            ) from None
        gaps = np.isnan(values).any(axis=self._fit.support.event_axes if what == "logp" else ())
        found = self._mixed(what, np.nan_to_num(values, posinf=np.inf, neginf=-np.inf))
        return self._fit.labelled(
            np.where(gaps, np.nan, found.reshape(gaps.shape)),
            extra + self._axes_of(what),
            what,
            False,
        )

    def logp(self, x: Any) -> xr.DataArray:
        """Return the log density or log probability of `x` at each step.

        `x` broadcasts against (..., step). If its last axis is not of length 1 or `steps`, all its
        values are tried at every step, along a new dim `value`. A DataArray is matched by name.
        """
        with blaming("logp"):
            return self._at("logp", x)

    def cdf(self, x: Any) -> xr.DataArray:
        """Return Pr(y <= `x`) at each step, and in each channel. `x` is read as in `logp`."""
        with blaming("cdf"):
            return np.exp(self._at("logcdf", x)).clip(max=1).rename("cdf")  # type: ignore[attr-defined]

    def quantile(self, q: Any) -> xr.DataArray:
        """Return the least value whose cdf reaches `q`. A list of them adds a dim `quantile`."""
        with blaming("quantile"):
            levels = np.asarray(q, dtype=float)
            if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
                raise ValueError(
                    f"q is {q}, but must be a number or list strictly between 0 and 1."
                )
            axes = Axes.of("quantile", levels.ravel()) + self._axes_of("logcdf")
            target = np.broadcast_to(
                np.log(levels).reshape(-1, *[1] * (len(axes.dims) - 1)), axes.shape
            )
            seen = self._fit.observations[0].reshape(-1, *self._fit.event_axes.shape)
            found = invert_where(
                lambda x: self._mixed("logcdf", x) - target,
                np.full(axes.shape, seen.min(axis=0), float),
                np.full(axes.shape, seen.max(axis=0), float),
                self._fit.support.by_column("discrete"),
                has_cdf := self._parts.emission.cdf_by_column,
            )
            found = found if has_cdf.all() else np.where(has_cdf, found, np.nan)
        result = self._fit.labelled(found, axes, self._fit.name, per_draw=False)
        return result if levels.ndim else result.isel(quantile=0)


@public
def predictive(idata: Any, steps: int, **source: Unpack[Source]) -> Predictive:
    """Return the exact forecast distribution of each of the next steps, mixed over the draws.

    Here `data` holds the covariates' future rows.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int

    Returns
    -------
    Predictive
        With ``logp(x)``, ``cdf(x)``, ``quantile(q)`` and ``state_probs``.
    """
    return Predictive(future_of(idata, steps, source))
