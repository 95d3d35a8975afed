"""The exact distribution of each step after the data."""

import warnings
from typing import Any, Unpack

import numpy as np
import xarray as xr

from pmhmm.distributions.counts.driven import DrivenParts
from pmhmm.distributions.counts.emissions import Counted
from pmhmm.inputs.categories import encoded
from pmhmm.inputs.errors import blaming
from pmhmm.posterior import count_laws, emission_moments
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.forecasting import future_of
from pmhmm.posterior.future import Future
from pmhmm.posterior.mixing import by_state, invert_where, log_mix, read_levels


def _looked_up(table: np.ndarray, what: str, x: np.ndarray) -> np.ndarray:
    """Return "logp" or "logcdf" at values (n, ..., R), from probabilities (..., R, N)."""
    last = table.shape[-1] - 1
    table = table if what == "logp" else table.cumsum(axis=-1) / table.sum(axis=-1, keepdims=True)
    found = np.take_along_axis(table[None], x.clip(0, last).astype(int)[..., None], -1)[..., 0]
    is_count = (x >= 0) & ((x == np.floor(x)) & (x < np.inf) | (what != "logp"))
    found = np.where(is_count & ((x <= last) | (what != "logp")), found, 0.0)
    if what == "logp" and (is_count & (found < count_laws.RESOLUTION)).any():
        message = (
            f"Probabilities below {count_laws.RESOLUTION:g} are not resolved in this forecast."
        )
        warnings.warn(message, stacklevel=5)
    with np.errstate(divide="ignore"):
        return np.log(found)


class Predictive:
    """The exact distribution of each future step by itself, mixed over states and draws.

    Attributes
    ----------
    state_probs : DataArray, dims (..., step, state)
    """

    def __init__(self, future: Future) -> None:
        self._future, self._fit, self._axes = future, future.fit, future.axes
        fit, self._table = self._fit, None
        if isinstance(future.parts, DrivenParts) and not future.has_exact_emission:
            future.check_knows_its_lags()
            self._parts, self._table = fit.parts, count_laws.mixed_table(future)
        else:
            self._parts = future.with_known_lags()
        self._weights = fit.stack(lambda n: future.weights(n).reshape(-1, 1, *future.shape))
        mean = np.moveaxis(self._weights.mean(axis=0), 0, -1)
        self.state_probs = fit.labelled(mean, self._axes + fit.state_axis, "state_probs", False)

    def __repr__(self) -> str:
        sizes = dict(zip(self._axes.dims, self._axes.shape, strict=True))
        return f"<Predictive of {self._fit.name!r}, {sizes}: logp, cdf, sf, quantile, mean>"

    def _axes_of(self, what: str) -> Axes:
        return self._axes if what == "logp" else self._axes + self._fit.event_axes

    def _mixed(self, what: str, values: np.ndarray) -> np.ndarray:
        """Evaluate at values of shape (n, ..., step), and then any channels."""
        future, event = self._future, self._fit.event_axes.shape
        rows = np.array(values, float, order="C").reshape(-1, *future.shape, *event)
        if self._table is not None:
            return _looked_up(self._table, what, rows).reshape(-1, *self._axes.shape)
        function = by_state(future.graph, self._parts, what, 1 + len(future.shape))
        total: Any = -np.inf
        for number in self._fit.numbers():
            logs, weights = function(number, rows), self._weights[number]
            with np.errstate(invalid="ignore"):
                mixed = log_mix(weights[..., None] if logs.ndim > weights.ndim else weights, logs)
                total = np.logaddexp(total, mixed)
        return (total - np.log(len(self._weights))).reshape(-1, *self._axes_of(what).shape)

    def _at(self, what: str, x: Any) -> xr.DataArray:
        own = self._axes + self._fit.event_axes
        x = encoded([x] if isinstance(x, str) else x, self._fit.labels.categories, "x")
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

    def sf(self, x: Any) -> xr.DataArray:
        """Return Pr(y > `x`), as `cdf` returns the rest."""
        with blaming("sf"):
            if self._table is not None:
                return (1 - self.cdf(x)).rename("sf")
            return np.exp(self._at("logccdf", x)).clip(max=1).rename("sf")  # type: ignore[attr-defined]

    def mean(self) -> xr.DataArray:
        """Return the mean at each step, and in each channel."""
        fit, future, emission = self._fit, self._future, self._parts.emission
        if (categories := fit.labels.categories) is not None:
            if categories.dtype.kind not in "iuf":
                raise ValueError("mean: the values are categories. See `state_probs`.")
            found = self.state_probs.values @ categories.to_numpy()
        elif self._table is not None:
            found = self._table @ np.arange(self._table.shape[-1])
        elif isinstance(emission, Counted):
            low, high = self.quantile([1e-13, 1 - 1e-10]).values
            x = low + np.arange((high - low).max() + 9).reshape(-1, *[1] * low.ndim)
            weights = np.exp(self._mixed("logp", x))
            found = (x * weights).sum(axis=0) / weights.sum(axis=0)
        else:
            build = lambda: [emission_moments.by_state(emission)[..., 0]]  # noqa: E731
            means = future.graph.compile("means", build, rng=np.random.default_rng(0))
            weights = np.moveaxis(self._weights[:, :, 0], 1, -1)[..., None]
            found = fit.mean(lambda number: (weights[number] * means(number)[0]).sum(axis=-2))
        return fit.labelled(found, self._axes + fit.event_axes, fit.name, per_draw=False)

    def quantile(self, q: Any) -> xr.DataArray:
        """Return the least value whose cdf reaches `q`. A list of them adds a dim `quantile`."""
        found, categories = self._quantile(q), self._fit.labels.categories
        return (
            found
            if categories is None
            else found.copy(data=np.array(categories.tolist())[found.values])
        )

    def _quantile(self, q: Any) -> xr.DataArray:
        with blaming("quantile"):
            levels = read_levels(q)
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
        With ``logp(x)``, ``cdf(x)``, ``sf(x)``, ``quantile(q)``, ``mean()`` and ``state_probs``.
    """
    return Predictive(future_of(idata, steps, source))
