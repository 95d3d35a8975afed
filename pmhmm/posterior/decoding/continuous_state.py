"""A continuous state and the volatility over time, with credible bands."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.decoding.states import weights_of
from pmhmm.posterior.emissions.moments import mean_and_covariance
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse

_POOL, _POOL_VALUES = 2000, 4e7  # points at each time, and in all, of which quantiles are taken
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def _places(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each column's cdf reaches each level: a cell, and the way through it.

    The weights are a density's values at the cells' middles. The cdf at the edges has Euler and
    Maclaurin's correction, and is joined up as a normal one would be.
    """
    cells, rows = weights.shape
    cdf = np.zeros((rows, cells + 1))
    cdf[:, 1:] = weights.T.cumsum(axis=1)
    cdf[:, 1:-1] += np.diff(weights.T) / 24
    cdf = np.maximum.accumulate(cdf.clip(0, 1), axis=1)
    cdf[:, -1], row = 1.0, np.arange(rows)
    above = np.searchsorted((cdf + 2 * row[:, None]).ravel(), levels[:, None] + 2 * row)
    low, high = (ndtri(cdf.ravel()[edge].clip(1e-12, 1 - 1e-12)) for edge in (above - 1, above))
    through = (ndtri(levels)[:, None] - low) / np.maximum(high - low, 1e-12)
    return above - 1 - row * (cells + 1), through.clip(0, 1)


def summary(
    analysis: Analysis,
    values_at: Callable[[int], np.ndarray],
    is_scale: bool,
    kind: str,
    quantiles: Any,
    draws: int,
) -> xr.Dataset:
    """Summarise a quantity whose values under a draw broadcast to (..., T, K)."""
    fit = analysis.fit
    wanted = np.atleast_1d(np.asarray(quantiles, float))
    if wanted.ndim > 1 or not np.all((wanted > 0) & (wanted < 1)):
        raise ValueError(f"quantiles is {quantiles}, but each must lie strictly between 0 and 1.")
    weights_at, rows = weights_of(analysis, kind), int(np.prod(fit.axes.shape))
    size = int(np.clip(_POOL_VALUES / rows, 200, _POOL))
    numbers = fit.draws.spread(min(positive("draws", draws), size))
    each = size // len(numbers)
    # Each draw gives its own quantiles at a few levels, and all levels together are evenly spaced.
    turns = np.random.default_rng(0).permutation(len(numbers))
    levels = (np.arange(each) + (turns[:, None] + 0.5) / len(numbers)) / each
    pool, moments = np.empty((len(numbers), each, rows)), np.empty((len(numbers), 2, rows))
    by_regime, row = np.argsort(fit.regimes.of_state, kind="stable"), np.arange(rows)
    points = fit.states // fit.regimes.count

    for place, number in enumerate(numbers):
        weights = weights_at(number)[by_regime]
        values = np.broadcast_to(values_at(number), (*fit.axes.shape, fit.states))
        values = values.reshape(rows, -1).T[by_regime]
        mean = (weights * values).sum(axis=0)
        moments[place] = mean, (weights * (values - mean) ** 2).sum(axis=0)
        cell, through = _places(weights, levels[place])
        left = cell - cell % points + (cell % points - (through < 0.5)).clip(0, points - 2)
        start, end, share = values[left, row], values[left + 1, row], cell - left + through - 0.5
        pool[place] = start * (end / start) ** share if is_scale else start + (end - start) * share

    sd = np.sqrt(moments[:, 1].mean(axis=0) + moments[:, 0].var(axis=0))
    found = np.quantile(pool.reshape(-1, rows), wanted, axis=0, method="hazen")
    arrays = (
        fit.labelled(moments[:, 0].mean(axis=0), fit.axes, "mean", per_draw=False),
        fit.labelled(sd, fit.axes, "sd", per_draw=False),
        fit.labelled(found, Axes.of("quantile", wanted) + fit.axes, "quantiles", per_draw=False),
    )
    modelled = xr.DataArray(~fit.leading, dims=fit.axes.dims)
    return xr.Dataset({array.name: array.where(modelled) for array in arrays})


def path_of(analysis: Analysis, kind: str, quantiles: Any, draws: int) -> xr.Dataset:
    """Do the work of `latent_path`."""
    return summary(analysis, analysis.states.values, False, kind, quantiles, draws)


def volatility_of(analysis: Analysis, kind: str, quantiles: Any, draws: int) -> xr.Dataset:
    """Do the work of `volatility`."""
    fit = analysis.fit
    dist = fit.parts.emission.components[0]
    if fit.support.event_ndim:
        raise ValueError("this needs an emission of single numbers, not of vectors.")

    def build() -> list[pt.TensorVariable]:
        if isinstance(dist.owner.op, pm.Normal | pm.StudentT):
            return [dist.owner.op.dist_params(dist.owner)[-1]]
        return [pt.sqrt(mean_and_covariance(dist)[1][..., 0, 0])]

    scale = fit.graph.compile("scale", build, rng=np.random.default_rng(0))
    return summary(
        analysis, lambda number: np.maximum(scale(number)[0], 1e-300), True, kind, quantiles, draws
    )


@public
def latent_path(
    idata: Any,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    *,
    quantiles: Sequence[float] = QUANTILES,
    draws: int = 500,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Summarise a `StateSpace` model's state g at each time, mixed over the draws.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"smoothed", "filtered", "predicted"}
        As in `state_probs`.
    quantiles : list of float
        They are interpolated between the grid's points.
    draws : int, default 500
        The most draws to use, spread evenly.

    Returns
    -------
    Dataset of `mean` and `sd`, dims (..., time), and `quantiles`, dims (quantile, ..., time)
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    return path_of(analyse("latent_path", idata, source, kind=kind), kind, quantiles, draws)


@public
def volatility(
    idata: Any,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    *,
    quantiles: Sequence[float] = QUANTILES,
    draws: int = 500,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Summarise the emission's scale at each time, such as β exp(g / 2), mixed over the draws.

    The scale is `sigma` for a normal or Student t emission, and the standard deviation for others.

    Parameters
    ----------
    idata, kind, quantiles, draws
        As in `latent_path`.

    Returns
    -------
    Dataset of `mean` and `sd`, dims (..., time), and `quantiles`, dims (quantile, ..., time)
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    return volatility_of(analyse("volatility", idata, source, kind=kind), kind, quantiles, draws)
