"""Pseudo-residuals: each observation's cdf, on the normal scale."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import ndtri_exp

from pmhmm.posterior.binding.arguments import Source, one_of, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.row_laws import GIVEN_BY_KIND
from pmhmm.posterior.families.selection import analyse


def normal_score(below: np.ndarray, at: np.ndarray, above: np.ndarray, share: Any) -> np.ndarray:
    """Return Φ⁻¹(Pr(below) + share × Pr(at)) from their logs, using the smaller tail."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a channel may have no cdf
        lower = np.logaddexp(below, np.log(share) + at)
        upper = np.logaddexp(above, np.log1p(-share) + at)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def _log_mean(each: Iterable[np.ndarray]) -> np.ndarray:
    """Average exponentials relative to the largest so far, which is quicker than `logaddexp`."""
    largest: Any = np.finfo(float).min
    total, count = 0.0, 0
    for logs in each:
        before, largest = largest, np.maximum(largest, logs)
        total, count = total * np.exp(before - largest) + np.exp(logs - largest), count + 1
    with np.errstate(divide="ignore"):
        return largest + np.log(total / count)


def residuals(
    analysis: Analysis, kind: str, discrete: str, average: bool, random_seed: Any
) -> xr.DataArray:
    """Do the work of `pseudo_residuals`."""
    one_of("kind", kind, GIVEN_BY_KIND)
    one_of("discrete", discrete, ("randomised", "segments"))
    fit, laws = analysis.fit, analysis.row_laws(GIVEN_BY_KIND[kind], with_tails=True)
    values = fit.observations.values

    def log_masses(number: int) -> np.ndarray:
        law = laws(number)
        return np.stack([law.below, law.at, law.above]).reshape(3, *values.shape)

    masses = _log_mean(map(log_masses, fit.numbers()))[None] if average else fit.stack(log_masses)
    below, at, above = np.moveaxis(masses, 1, 0)
    if discrete == "segments":
        scores = np.stack([normal_score(below, at, above, share) for share in (0, 0.5, 1)], axis=-1)
        axes = fit.axes + fit.event_axes + Axes.of("bound", ["lower", "mid", "upper"])
    else:
        shares = np.random.default_rng(random_seed).random(at.shape)
        scores, axes = normal_score(below, at, above, shares), fit.axes + fit.event_axes
    unscored = fit.unscored.reshape(*fit.axes.shape, *[1] * fit.support.event_ndim)
    scores[:, unscored | (fit.inexact & ~fit.censored)] = np.nan
    return fit.labelled(scores, axes, f"{fit.name}_residual", not average)


@public
def pseudo_residuals(
    idata: Any,
    kind: Literal["one_step", "loo"] = "one_step",
    *,
    discrete: Literal["randomised", "segments"] = "randomised",
    average: bool = True,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return Φ⁻¹ of each observation's cdf: standard normal if the model is right.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"one_step", "loo"}
        The cdf given the earlier data, which makes the residuals independent too; or given all the
        other data, which is better at showing outliers.
    discrete : {"randomised", "segments"}
        The cdf jumps at a count or a point mass, or over a censored value's interval. Take a
        uniform point of the jump; or its `lower` end, `mid` point and `upper` end, along a last
        dim `bound`.
    average : bool, default True
        Whether to average the cdf over the draws first.
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray, dims (..., time), after chain and draw if not `average`. NaN where data are missing.
        A `Joint` has one for each channel, which is not given the other channels at its time.
    """
    source = Source(
        model,
        var_name,
        observed,
        data,
        series,
        progressbar,
        fresh,
        random_seed,
        is_averaged=average,
    )
    return residuals(
        analyse("pseudo_residuals", idata, source, kind=kind), kind, discrete, average, random_seed
    )
