"""One-step value at risk over the later part of the data, and tests of how it did."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import bdtr

from pmhmm.inputs.errors import warn
from pmhmm.kernels.recursions.filtering import PREDICTED
from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.binding.fit import Fit, check_result_size
from pmhmm.posterior.binding.rows import rows_from
from pmhmm.posterior.checking.residuals import normal_score
from pmhmm.posterior.emissions.mixtures import by_state, invert, log_mix
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse

_YELLOW, _RED = 0.95, 0.9999  # the binomial cdf at which each Basel zone begins
_PILOT_DRAWS, _PILOT_ODDS = 3, 1.25  # a few draws' quantiles at these odds on alpha make a bracket


class OneStep:
    """The distribution of some rows given their past, mixed over states and some draws."""

    def __init__(self, fit: Fit, rows: np.ndarray, draws: int) -> None:
        self.fit, self.rows, self.y = fit, rows, fit.observations.values[..., rows].astype(float)
        self._tails = {
            what: by_state(fit.graph, fit.parts, what, 1 + len(fit.axes.shape))
            for what in ("logcdf", "logccdf", "logp")[: 2 + fit.support.discrete]
        }
        self._varies = fit.parts.emission.varies_in_time(fit.parts.dynamics.states)
        chosen = fit.draws.spread(min(draws, len(fit.draws)))
        check_result_size(len(chosen), (fit.states, *self.y.shape))
        self._weights: dict[int, np.ndarray] = {}  # by draw, (K, 1, ..., rows)
        for number in filter(set(chosen).__contains__, fit.numbers()):
            weights = fit.state_weights(number, PREDICTED).weights
            self._weights[number] = weights.reshape(-1, 1, *fit.axes.shape).take(rows, axis=-1)

    def _by_state(self, what: str, number: int, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Evaluate at values (n, ..., rows)."""
        if not self._varies:
            return self._tails[what](number, np.ascontiguousarray(x))
        padded = self.fit.observations.values[None].astype(float).repeat(len(x), axis=0)
        padded[..., rows] = x
        return self._tails[what](number, padded)[..., rows]

    def _search(self, levels: np.ndarray, low: Any, high: Any, numbers: list[int]) -> np.ndarray:
        """Return quantiles (levels, ..., rows) of the mixture over those draws."""
        shape = (len(levels), *self.y.shape)
        target = np.log(levels * len(numbers)).reshape(-1, *[1] * self.y.ndim)
        tried, total = np.full(shape, np.nan), np.zeros(shape)

        def excess(x: np.ndarray) -> np.ndarray:
            # The cdf is all the cost, so leave out the rows whose search is over.
            moved = (x != tried).reshape(-1, len(self.rows)).any(axis=0)
            tried[:], cdf = x, 0.0
            for number in filter(set(numbers).__contains__, self.fit.numbers()):
                logs = self._by_state("logcdf", number, x[..., moved], self.rows[moved])
                cdf += (self._weights[number].compress(moved, axis=-1) * np.exp(logs)).sum(axis=0)
            total[..., moved] = cdf
            with np.errstate(divide="ignore"):
                return np.log(total) - target

        bracket = np.full(shape, low, float), np.full(shape, high, float)
        return invert(excess, *bracket, self.fit.support.discrete, 1e-11 * (1 - levels.max()))

    def quantile(self, alpha: float) -> np.ndarray:
        """Return the least value whose cdf reaches `alpha`, (..., rows)."""
        numbers, low, high = list(self._weights), self.y.min(), self.y.max()
        if len(numbers) > 5 * _PILOT_DRAWS:
            levels = alpha / (alpha + (1 - alpha) * np.array([_PILOT_ODDS, 1 / _PILOT_ODDS]))
            pilot = numbers[:: len(numbers) // _PILOT_DRAWS][:_PILOT_DRAWS]
            low, high = self._search(levels, low, high, pilot)
            low = low - self.fit.support.discrete
        return self._search(np.array([alpha]), low, high, numbers)[0]

    def residuals(self, random_seed: Any) -> np.ndarray:
        """Return the normal pseudo-residuals, (..., rows)."""
        discrete, y = self.fit.support.discrete, self.y[None]
        tails = {what: y - (discrete and what == "logcdf") for what in self._tails}
        masses = np.full((len(tails), *y.shape), -np.inf)
        for number in filter(self._weights.__contains__, self.fit.numbers()):
            logs = (self._by_state(what, number, x, self.rows) for what, x in tails.items())
            masses = np.logaddexp(masses, [log_mix(self._weights[number], each) for each in logs])
        means = masses[:, 0] - np.log(len(self._weights))
        below, above, at = means[0], means[1], means[2] if discrete else -np.inf
        shares = np.random.default_rng(random_seed).random(below.shape)
        return normal_score(below, np.asarray(at), above, shares)


def _summary(exception: np.ndarray, residual: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """Sum up along the last axis, where a residual is NaN at a gap."""
    seen = ~np.isnan(residual)
    count, days = exception.sum(axis=-1), seen.sum(axis=-1)
    level = bdtr(count, days, alpha)
    zone = np.select([days == 0, level < _YELLOW, level < _RED], ["none", "green", "yellow"], "red")
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = residual - (residual.sum(axis=-1, where=seen) / days)[..., None]
        m2, m3, m4 = ((centred**power).sum(axis=-1, where=seen) / days for power in (2, 3, 4))
        statistic = days / 6 * (m3**2 / m2**3 + (m4 / m2**2 - 3) ** 2 / 4)
    # A value that the model all but rules out must fail the test, not void it.
    statistic = np.where(np.isinf(residual).any(axis=-1), np.inf, statistic)
    return {
        "n_exceptions": count,
        "n_tested": days,
        "n_expected": alpha * days,
        "zone": zone,
        "jarque_bera": statistic,
        "jarque_bera_pvalue": np.exp(-statistic / 2),  # chi-squared with two degrees of freedom
    }


def _warn_if_in_sample(fit: Fit) -> None:
    replaced = set(fit.graph.stand_ins.values()).intersection(fit.graph.leaves([fit.value]))
    if fit.model.free_RVs and not replaced:
        warn(
            "The tested rows are the model's own data, so a fit to it has seen them. Fit to the "
            "rows before `start`, and pass the whole series as `observed=`."
        )


def scores(
    analysis: Analysis, rows: np.ndarray, alpha: float, draws: int, random_seed: Any
) -> xr.Dataset:
    """Do the work of `backtest`."""
    fit = analysis.fit
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha is {alpha!r}, but must be a number strictly between 0 and 1.")
    if shape := fit.event_axes.shape:
        raise ValueError(f"each observation has shape {shape}, but a quantile needs a scalar.")
    forecasts = OneStep(fit, rows, positive("draws", draws))
    _warn_if_in_sample(fit)
    if np.isin(fit.starts, rows).any():
        analysis.states.check_first_prediction()
    gaps = (fit.observations.gaps | fit.unscored)[..., rows]
    observed, limit = np.where(gaps, np.nan, forecasts.y), forecasts.quantile(alpha)
    exception, residual = observed < limit, np.where(gaps, np.nan, forecasts.residuals(random_seed))

    time, owner = fit.axes.dims[-1], np.searchsorted(fit.starts, rows, side="right") - 1
    coords = xr.Dataset(coords=fit.axes.coords).isel({time: rows}).coords
    by_row = {
        "observed": observed,
        "value_at_risk": limit,
        "exception": exception,
        "residual": residual,
    }
    result = xr.Dataset(
        {name: (fit.axes.dims, values) for name, values in by_row.items()}, coords, {"alpha": alpha}
    )
    summaries = [
        _summary(exception[..., owner == n], residual[..., owner == n], alpha)
        for n in range(len(fit.starts))
    ]
    axes = fit.axes[:-1] + fit.series_axis
    for name in summaries[0]:
        values = np.stack([summary[name] for summary in summaries], axis=-1)
        result[name] = fit.labelled(values, axes, name, per_draw=False)
    if fit.series_axis.dims:
        result.coords["series_label"] = (time, result["series"].values[owner])
    return result


@public
def backtest(
    idata: Any,
    start: Any,
    alpha: float = 0.01,
    *,
    draws: int = 100,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Test the one-step value at risk of every row from `start` on.

    Fit to the rows before `start`, and pass the whole series as `observed`. A row's value at risk
    is the `alpha` quantile of p(y_t | earlier y), and the row is an exception if it lies below.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    start : int or label
        The first row to test, in each series. An integer from -T to T - 1 is a position, where T
        is the length of the longest series. Anything else is looked up among the time labels.
    alpha : float, default 0.01
        For counts an exception is less likely than this, so the zone is conservative.
    draws : int, default 100
        The most draws to mix over. They are evenly spread.
    random_seed : int or Generator, optional
        For the residuals of counts, which are randomised.

    Returns
    -------
    Dataset
        ``observed``, ``value_at_risk``, ``exception`` and ``residual``, dims (..., time), for the
        tested rows. ``n_exceptions``, ``n_tested``, ``n_expected``, the Basel ``zone``, and the
        residuals' ``jarque_bera`` and ``jarque_bera_pvalue``, dims (...) and in long format
        `series`. Missing and censored rows are not counted.
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, random_seed, is_averaged=True
    )
    analysis = analyse("backtest", idata, source, kind="filtered")
    return scores(analysis, rows_from(analysis.fit, start), alpha, draws, random_seed)
