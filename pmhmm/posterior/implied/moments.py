"""The moments and correlations that the model implies for its stationary series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse


@public
def moments(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Return the mean and variance of an observation, with the chain in its stationary state.

    With `lags` they are simulated, as a warning and the attribute `method` say. An angle has its
    mean direction and circular variance, and its covariances are those of its sine about that mean.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    Dataset of `mean` and `variance`, dims (chain, draw, ...) with ... as in `occupancy`
        For vector data they have the data's last dim too, and there is a `covariance`.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    series = analyse("moments", idata, source, for_data=False).stationary_series()
    fit, axes = series.fit, series.chain.axes + series.fit.event_axes

    def packed(number: int) -> np.ndarray:
        mean, by_lag, variance = series.covariances(number, 0)
        return np.concatenate([mean[..., None], variance[..., None], by_lag[:, 0]], axis=-1)

    values = fit.stack(packed)
    found = {
        "mean": (values[..., 0], axes),
        "variance": (values[..., 1], axes),
    }
    if fit.event_axes.dims:
        found["covariance"] = (values[..., 2:], axes + fit.event_axes.renamed("_other"))
    return xr.Dataset(
        {name: fit.labelled(v.copy(), a, name, True) for name, (v, a) in found.items()},
        attrs={"method": series.method},
    )


def _partial(correlations: np.ndarray) -> np.ndarray:
    """Turn autocorrelations from lag 0, on the last axis, into partial ones (Durbin-Levinson)."""
    partial, weights = np.ones_like(correlations), correlations[..., :0]
    for lag in range(1, correlations.shape[-1]):
        earlier = correlations[..., 1:lag]
        unexplained = correlations[..., lag] - (weights * earlier[..., ::-1]).sum(axis=-1)
        partial[..., lag] = unexplained / (1 - (weights * earlier).sum(axis=-1))
        newest = partial[..., lag, None]
        weights = np.concatenate([weights - newest * weights[..., ::-1], newest], axis=-1)
    return partial


def correlations(analysis: Analysis, lags: int | Sequence[int], partial: bool) -> xr.DataArray:
    """Do the work of `acf`."""
    wanted = np.asarray(lags)
    if wanted.dtype.kind not in "iu" or wanted.ndim > 1 or wanted.size == 0 or wanted.min() < 0:
        raise ValueError(
            f"lags is {lags!r}, but must be a whole number from 0 up, or a list of them."
        )
    wanted = wanted if wanted.ndim else np.arange(wanted + 1)
    fit, series = analysis.fit, analysis.stationary_series()
    if series.chain.varies_in_time:
        raise ValueError(
            "the model varies in time, so its correlations do too. Fix the covariates at one row "
            "by `data=`, or look at the correlations of `pseudo_residuals`."
        )

    def compute(number: int) -> np.ndarray:
        covariances = series.covariances(number, wanted.max()).by_lag
        sd = np.sqrt(covariances[:, :1].diagonal(0, -2, -1))
        with np.errstate(invalid="ignore"):
            found = covariances / (sd[..., :, None] * sd[..., None, :])
        if partial:
            return _partial(found.diagonal(0, -2, -1).swapaxes(1, 2)).swapaxes(1, 2)[:, wanted]
        return found[:, wanted]

    axes = Axes.of("lag", wanted) + fit.event_axes
    axes = axes if partial else axes + fit.event_axes.renamed("_other")
    return series.chain.result(compute, axes, "pacf" if partial else "acf").assign_attrs(
        method=series.method
    )


@public
def acf(
    idata: Any,
    lags: int | Sequence[int] = 20,
    *,
    partial: bool = False,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the correlation of y_t with y_t+lag, with the chain in its stationary state.

    With `lags` it is simulated, and for an angle it is circular, as in `moments`.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    lags : int or list of int
        A number stands for all lags from 0 to it.
    partial : bool, default False
        Whether to return partial autocorrelations; for vector data, each channel's own.

    Returns
    -------
    DataArray, dims (chain, draw, ..., lag), with ... as in `occupancy`
        Vector data add their last dim, for y_t, and ``<that dim>_other``, for y_t+lag.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    return correlations(analyse("acf", idata, source, for_data=False), lags, partial)
