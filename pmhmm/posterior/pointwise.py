"""Each observation against its distribution given the past, or given all the others."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr
from scipy.special import ndtri_exp

from pmhmm._compat import group, has_groups, set_group
from pmhmm.kernels.weights import OTHERS, PREDICTED, state_weights
from pmhmm.posterior.arguments import Source, one_of, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.left_out import left_out
from pmhmm.posterior.mixing import by_state, log_mix
from pmhmm.posterior.rows import rows_from

_GIVEN = {"loo": OTHERS, "one_step": PREDICTED}


def _store(idata: Any, fit: Fit, terms: xr.DataArray, gaps: np.ndarray) -> None:
    if gaps.any() and gaps.ndim == 1:
        terms = terms.isel({fit.axes.dims[0]: ~gaps})
    elif gaps.any():
        places = Axes.of(f"{fit.name}_observation", np.flatnonzero(~gaps))
        terms = fit.labelled(terms.values[..., ~gaps], places, fit.name, per_draw=True)
    stored = group(idata, "log_likelihood")
    others = [] if stored is None else [stored[name] for name in stored if name != fit.name]
    if any(set(other.dims) & set(fit.axes.dims) for other in others) and gaps.any():
        terms = terms.rename(
            {fit.axes.dims[-1]: f"{fit.name}_observation"} if gaps.ndim == 1 else {}
        )
    set_group(
        idata, "log_likelihood", xr.Dataset({array.name: array for array in (*others, terms)})
    )


@public
def log_likelihood(
    idata: Any,
    kind: Literal["loo", "one_step"] = "loo",
    *,
    start: Any = None,
    **source: Unpack[Source],
) -> xr.DataArray:
    """Return the log-likelihood of each observation, and store it in `idata` for ArviZ.

    A missing value's term is 0, and is left out of what is stored. Nothing is stored if `observed`
    or `data` is given. A known state is part of its row's term. With `lags=`, a value stays in
    the later rows' pasts when its own term is left out.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"loo", "one_step"}
        log p(y_t | all other y), which is what ``az.loo`` and ``az.compare`` need; or
        log p(y_t | earlier y), which sums to the variable's logp.
    start : int or label, optional
        Treat the terms before this row of each series as a gap's. That sets a model beside one
        whose likelihood is conditional on its first values.

    Returns
    -------
    DataArray, dims (chain, draw, ..., time)
    """
    one_of("kind", kind, _GIVEN)
    fit = Fit(idata, **source)
    if kind == "loo" and (evaluate := left_out(fit, with_tails=False)):
        terms = fit.stack(lambda number: evaluate(number)[0])
    else:
        terms = fit.stack(lambda number: fit.solve(state_weights, number, _GIVEN[kind])[2])
    gaps = fit.unscored & ~fit.ruled_out.any(axis=0)
    if start is not None:
        gaps = gaps | ~np.isin(np.arange(gaps.shape[-1]), rows_from(fit, start))
    terms[:, gaps.ravel()] = 0.0
    result = fit.labelled(terms, fit.axes, fit.name, per_draw=True)
    if has_groups(idata) and not fit.is_new and not source.get("data"):
        _store(idata, fit, result, gaps)
    return result


def normal_score(below: np.ndarray, at: np.ndarray, above: np.ndarray, share: Any) -> np.ndarray:
    """Return Φ⁻¹(Pr(below) + share × Pr(at)) from their logs, using the smaller tail."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a channel may have no cdf
        lower = np.logaddexp(below, np.log(share) + at)
        upper = np.logaddexp(above, np.log1p(-share) + at)
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def residuals(fit: Fit, kind: str, discrete: str, average: bool, random_seed: Any) -> xr.DataArray:
    """Do the work of `pseudo_residuals`."""
    one_of("kind", kind, _GIVEN)
    one_of("discrete", discrete, ("randomised", "segments"))
    values, is_whole = fit.observations[0], fit.support.by_column("discrete")
    y = values[None].astype(float)

    def tool(what: str) -> Callable[..., np.ndarray]:
        return by_state(fit.graph, fit.parts, what, 1 + len(fit.axes.shape))

    logcdf, logccdf, logp = tool("logcdf"), tool("logccdf"), is_whole.any() and tool("each logp")
    lower, upper, interval = y, y, fit.censored.any() and tool("interval")
    if interval:
        lower, upper = (np.where(fit.censored, bound, y) for bound in fit.bounds)
    before = np.where(is_whole, np.ceil(lower) - 1, lower)
    with_later_steps = left_out(fit, with_tails=True) if kind == "loo" else None

    def log_masses(number: int) -> np.ndarray:
        at = np.full(y.shape, -np.inf)
        if with_later_steps:
            return with_later_steps(number)[1:].reshape(3, *values.shape)
        weights = fit.solve(state_weights, number, _GIVEN[kind])[1].reshape(fit.ruled_out.shape)
        weights = np.where(fit.ruled_out, 0.0, weights)
        weights = (weights / weights.sum(axis=0)).reshape(
            -1, 1, *fit.axes.shape, *[1] * fit.support.event_ndim
        )
        if logp:
            at = np.where(is_whole, log_mix(weights, logp(number, y)), at)
        if interval:
            masses = interval(number, *(bound[None] for bound in fit.bounds))
            at = np.where(fit.censored, log_mix(weights, masses), at)
        below, above = logcdf(number, before), logccdf(number, upper)
        return np.concatenate([log_mix(weights, below), at, log_mix(weights, above)])

    if average:
        masses = np.full((1, 3, *values.shape), -np.inf)
        for number in fit.numbers():
            with np.errstate(invalid="ignore"):
                masses = np.logaddexp(masses, log_masses(number) - np.log(len(fit.draws)))
    else:
        masses = fit.stack(log_masses)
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
    **source: Unpack[Source],
) -> xr.DataArray:
    """Return Φ⁻¹ of each observation's cdf: standard normal if the model is right.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"one_step", "loo"}
        The cdf given the earlier data, which makes the residuals independent too; or given all the
        other data, which is better at showing outliers.
    discrete : {"randomised", "segments"}
        The cdf jumps at a count, or over a censored value's interval. Take a uniform point of the
        jump; or its `lower` end, `mid` point and `upper` end, along a last dim `bound`.
    average : bool, default True
        Whether to average the cdf over the draws first.
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray, dims (..., time), after chain and draw if not `average`. NaN where data are missing.
        A `Joint` has one for each channel, which is not given the other channels at its time.
    """
    return residuals(Fit(idata, **source), kind, discrete, average, random_seed)
