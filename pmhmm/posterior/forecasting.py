"""Forecasts from the end of the data: as random paths, and as exact distributions."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from pmhmm.inputs.errors import blaming
from pmhmm.kernels.compilation import run
from pmhmm.kernels.simulate import simulate
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.future import Future
from pmhmm.posterior.mixing import by_state, invert, log_mix
from pmhmm.posterior.states import emitter


def future_of(idata: Any, steps: int, source: Source) -> Future:
    """Read a call's arguments, in which `data` is about the future alone."""
    return Future(Fit(idata, **(source | {"data": None})), steps, source.get("data"))


def draw_paths(future: Future, random_seed: Any) -> xr.Dataset:
    """Do the work of `forecast`."""
    fit, rng = future.fit, np.random.default_rng(random_seed)

    def path(number: int) -> np.ndarray:
        panel = future.panel(number)
        uniforms = rng.random(len(panel.starts) * (future.steps + 1))
        return future.without_last_rows(run(simulate, future.structure, *panel, uniforms)[0])

    paths, emit = fit.stack(path), emitter(future.graph, future.parts, future.shape, rng)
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
        fit = self._fit

        self._weights = fit.stack(lambda n: future.weights(n).reshape(-1, 1, *future.shape))
        mean = np.moveaxis(self._weights.mean(axis=0), 0, -1)
        self.state_probs = fit.labelled(mean, self._axes + fit.state_axis, "state_probs", False)

    def __repr__(self) -> str:
        sizes = dict(zip(self._axes.dims, self._axes.shape, strict=True))
        return f"<Predictive of {self._fit.name!r}, {sizes}: logp, cdf, quantile, state_probs>"

    def _mixed(self, what: str, values: np.ndarray) -> np.ndarray:
        """Evaluate at values of shape (n, ..., step)."""
        future = self._future
        function = by_state(future.graph, future.parts, what, 1 + len(future.shape))
        rows = np.ascontiguousarray(values, float).reshape(
            -1, *future.shape, *self._fit.event_axes.shape
        )
        total = np.full((len(rows), *future.shape), -np.inf)
        for number in self._fit.numbers():
            with np.errstate(invalid="ignore"):
                total = np.logaddexp(total, log_mix(self._weights[number], function(number, rows)))
        return (total - np.log(len(self._weights))).reshape(-1, *self._axes.shape)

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
        gaps = np.isnan(values).any(axis=self._fit.support.event_axes)
        found = self._mixed(what, np.nan_to_num(values, posinf=np.inf, neginf=-np.inf))
        return self._fit.labelled(
            np.where(gaps, np.nan, found.reshape(gaps.shape)), extra + self._axes, what, False
        )

    def logp(self, x: Any) -> xr.DataArray:
        """Return the log density or log probability of `x` at each step.

        `x` broadcasts against (..., step). If its last axis is not of length 1 or `steps`, all its
        values are tried at every step, along a new dim `value`. A DataArray is matched by name.
        """
        with blaming("logp"):
            return self._at("logp", x)

    def cdf(self, x: Any) -> xr.DataArray:
        """Return Pr(y <= `x`) at each step. `x` is read as in `logp`."""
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
            axes = Axes.of("quantile", levels.ravel()) + self._axes
            target = np.broadcast_to(
                np.log(levels).reshape(-1, *[1] * len(self._axes.dims)), axes.shape
            )
            seen = self._fit.observations[0]
            found = invert(
                lambda x: self._mixed("logcdf", x) - target,
                np.full(axes.shape, seen.min(), float),
                np.full(axes.shape, seen.max(), float),
                self._fit.support.discrete,
            )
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
