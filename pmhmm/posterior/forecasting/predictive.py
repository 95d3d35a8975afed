"""The exact distribution of each step after the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.categories import decoded, encoded
from pmhmm.posterior.binding.arguments import Source, public, user_call
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.emissions.mixtures import read_levels
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.base.step_laws import StepLaws
from pmhmm.posterior.forecasting.paths import forecaster_of


def quantiles_of(laws: StepLaws, q: Any) -> xr.DataArray:
    """Do the work of `Predictive.quantile`, with codes for any categories."""
    fit, levels = laws.fit, read_levels(q)
    axes = Axes.of("quantile", levels.ravel()) + laws.future.axes + fit.event_axes
    result = fit.labelled(laws.quantiles(levels), axes, fit.name, per_draw=False)
    return result if levels.ndim else result.isel(quantile=0)


class Predictive:
    """The distribution of each future step by itself, mixed over states and draws.

    An angle's cdf and quantiles are counted anticlockwise from the direction opposite its mean.

    Attributes
    ----------
    method : {"exact", "simulation"}
        With `lags`, steps after the first are mixed over simulated paths.
    state_probs : DataArray, dims (..., step, state)
    """

    def __init__(self, analysis: Analysis, forecaster: Forecaster) -> None:
        self._future, self._fit, self._laws = forecaster.future, analysis.fit, forecaster.laws()
        self._axes, self.method = self._future.axes, self._laws.method
        mean, axes = (
            np.moveaxis(analysis.states.named(self._laws.weights.mean(axis=0)), 0, -1),
            self._axes + analysis.states.axis,
        )
        self.state_probs = self._fit.labelled(mean, axes, "state_probs", per_draw=False)

    def __repr__(self) -> str:
        sizes = dict(zip(self._axes.dims, self._axes.shape, strict=True))
        return f"<Predictive of {self._fit.name!r}, {sizes}: logp, cdf, sf, quantile, mean>"

    def _axes_of(self, what: str) -> Axes:
        return self._axes if what == "logp" else self._axes + self._fit.event_axes

    def _mixed(self, what: str, values: np.ndarray) -> np.ndarray:
        """Evaluate at values of shape (n, ..., step), and then any channels."""
        shape = (*self._future.shape, *self._fit.event_axes.shape)
        values = np.array(values, float, order="C").reshape(-1, *shape)
        found, is_circular = self._laws.log(what, values), self._fit.support.by_column("circular")
        if what == "logp" or not is_circular.any():
            return found
        from_cut = (self._laws.below_cut if what == "logccdf" else -self._laws.below_cut) + np.exp(
            found
        )
        with np.errstate(divide="ignore"):
            return np.where(is_circular, np.log(from_cut % 1), found)

    def _at(self, what: str, x: Any) -> xr.DataArray:
        own = self._axes + self._fit.event_axes
        x = encoded([x] if isinstance(x, str) else x, self._fit.labels.categories, "x")
        if isinstance(x, xr.DataArray):
            time = self._fit.axes.dims[-1]
            x = x.sel({d: list(own.labels(d)) for d in own.dims if d in x.indexes and d != "step"})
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
        with user_call("logp"):
            return self._at("logp", x)

    def cdf(self, x: Any) -> xr.DataArray:
        """Return Pr(y <= `x`) at each step, and in each channel. `x` is read as in `logp`."""
        with user_call("cdf"):
            return np.exp(self._at("logcdf", x)).clip(max=1).rename("cdf")  # type: ignore[attr-defined]

    def sf(self, x: Any) -> xr.DataArray:
        """Return Pr(y > `x`), as `cdf` returns the rest."""
        with user_call("sf"):
            return np.exp(self._at("logccdf", x)).clip(max=1).rename("sf")  # type: ignore[attr-defined]

    def mean(self) -> xr.DataArray:
        """Return the mean at each step, and in each channel."""
        fit, categories = self._fit, self._fit.labels.categories
        if categories is None or isinstance(categories, dict):
            with user_call("mean"):
                found = self._laws.mean()
            found[..., list(categories or ())] = np.nan
        elif categories.dtype.kind in "iuf":
            shares = np.exp(self.logp(xr.DataArray(categories, dims="category")).values)
            found = np.moveaxis(shares, 0, -1) @ categories.to_numpy()
        else:
            raise ValueError("mean: the values are categories. See `logp`, or `state_probs`.")
        return fit.labelled(found, self._axes + fit.event_axes, fit.name, per_draw=False)

    def quantile(self, q: Any) -> xr.DataArray:
        """Return the least value whose cdf reaches `q`. A list of them adds a dim `quantile`."""
        with user_call("quantile"):
            found, categories = quantiles_of(self._laws, q), self._fit.labels.categories
        if categories is None or isinstance(categories, dict):
            return self._fit.with_categories(found)
        return found.copy(data=decoded(found.values, categories))


@public
def predictive(
    idata: Any,
    steps: int | None = None,
    *,
    times: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Predictive:
    """Return the forecast distribution of each of the next steps, mixed over the draws.

    Here `data` holds the covariates' future rows. With a new `observed` it may hold that one's
    rows too: before the future ones, or alone if it is an index of subjects.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
    times : list, optional
        For a `ContinuousTimeHMM`, in place of `steps`: the times since each series' last row, as
        numbers or timedeltas. Its steps are otherwise one unit apart.

    Returns
    -------
    Predictive
        With ``logp(x)``, ``cdf(x)``, ``sf(x)``, ``quantile(q)``, ``mean()`` and ``state_probs``.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    return Predictive(*forecaster_of("predictive", idata, steps, times, source))
