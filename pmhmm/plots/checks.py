"""Pictures that hold the model against the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import scipy

from pmhmm.angles.circular import mean_direction
from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.checking.residuals import residuals
from pmhmm.posterior.emissions.mixtures import by_state
from pmhmm.posterior.families.selection import analyse
from pmhmm.posterior.implied.moments import correlations

_MOST_POINTS = 200
_MOST_DRAWS = 100  # more would not change a curve visibly


def sample_acf(values: np.ndarray, lags: int) -> np.ndarray:
    """Return the autocorrelations at lags 1 to `lags`, over the pairs that have no gap."""
    present = ~np.isnan(values)
    centred = np.where(present, values - np.nanmean(values), 0)
    found = []
    for lag in range(1, lags + 1):
        pairs = (present[:-lag] & present[lag:]).sum()
        found.append(centred[:-lag] @ centred[lag:] / (pairs + lag))
    return np.array(found) / np.nanvar(values)


def _weighted_densities(one: OneSeries, grid: np.ndarray) -> np.ndarray:
    """Return (K, points): each state's density, times its share of this series' observations."""
    fit = one.fit
    logp = by_state(fit.graph, fit.parts, "each logp", 1 + len(fit.axes.dims))
    varies = set(fit.parts.emission.at_one_value(fit.one_observation).type.shape[1:]) != {1}
    shape = (*(fit.axes.shape if varies else [1] * len(fit.axes.dims)), *fit.event_axes.shape)
    points = np.ascontiguousarray(np.moveaxis(np.broadcast_to(grid, (*shape, len(grid))), -1, 0))
    channel: Any = (..., *(one.places[dim] for dim in fit.event_axes.dims))
    at: Any = (..., *(one.places[dim] for dim in fit.axes.dims[:-1]), one.rows)
    present = ~np.isnan(one.values) & ~fit.unscored[at]
    numbers = fit.draws.spread(_MOST_DRAWS)
    total = np.zeros((fit.states, len(grid)))
    for number in numbers:
        smoothed = fit.likelihood(number).smoothed.reshape(-1, *fit.axes.shape)[at]
        weights = smoothed[..., present] / present.sum()
        density = np.broadcast_to(
            np.exp(logp(number, points)[channel]), (*total.shape, *fit.axes.shape)
        )
        total += np.einsum("kt,knt->kn", weights, density[at][..., present])
    return total / len(numbers)


@public
def plot_emissions(
    idata: Any,
    *,
    bins: Any = "auto",
    select: Select = None,
    ax: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Draw each state's density, weighted by its share of the data, over their histogram.

    For a continuous state, draw only their total.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    bins : int, list or str, optional
        As in ``numpy.histogram``. Counts over a small range get one bar each.
    select : dict, optional
        The series and channel to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_emissions", idata, source)
    fit = analysis.fit
    if not fit.support.is_by_number:
        raise ValueError("this needs an emission of single numbers, not of vectors.")
    one = OneSeries.of(fit, select)
    values = one.values[~np.isnan(one.values)]
    low, high, margin = values.min(), values.max(), 0.05 * np.ptp(values)
    grid = np.linspace(low - margin, high + margin, _MOST_POINTS)
    if one.has("circular"):
        grid = np.linspace(-np.pi, np.pi, _MOST_POINTS)
        bins = np.histogram_bin_edges(values, bins, (-np.pi, np.pi))
    if discrete := one.has("discrete"):
        grid = np.unique(np.round(grid.clip(min=0) if one.has("counts") else grid))
        if isinstance(bins, str) and high - low <= 60:
            bins = np.arange(low - 0.5, high + 1)
    densities, ax = (
        analysis.states.named(_weighted_densities(one, grid)),
        canvas.new_axes(ax, (7, 3.8)),
    )
    ax.hist(values, bins, density=True, color="#DDDDDD", edgecolor="white", label="data")
    styles = zip(
        canvas.state_colours(len(densities)), canvas.state_names(analysis.states.axis), strict=True
    )
    for k, (colour, name) in enumerate(styles if analysis.states.are_regimes else ()):
        marker = canvas.state_marker(k) if discrete and len(grid) < 70 else None
        ax.plot(grid, densities[k], color=colour, marker=marker, markersize=4, label=name)
    ax.plot(grid, densities.sum(axis=0), "--", color=canvas.DATA, linewidth=1, label="total")
    ax.set(xlabel=one.name, ylabel="probability" if discrete else "density")
    canvas.label_values(one, ax.xaxis)
    canvas.legend_above(ax)
    return ax


def _draw_sample_acf(ax: Any, values: np.ndarray, lags: int, label: str | None = None) -> None:
    found, at = sample_acf(values, lags), np.arange(1, lags + 1)
    ax.axhline(0, color=canvas.DATA, linewidth=0.6)
    ax.vlines(at, 0, found, color=canvas.DATA, linewidth=1)
    ax.plot(at, found, "o", color=canvas.DATA, markersize=4, label=label)
    canvas.label_time(ax, at, "lag")
    ax.set_ylabel("autocorrelation")


@public
def plot_residuals(
    idata: Any,
    *,
    kind: str = "one_step",
    lags: int = 20,
    select: Select = None,
    random_seed: Any = None,
    ax: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Draw the pseudo-residuals' normal QQ plot and autocorrelations, with pointwise 95% bands.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"one_step", "loo"}
        Only one-step residuals should be uncorrelated.
    lags : int, default 20
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    random_seed : int or Generator, optional
    ax : two matplotlib Axes, optional
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, random_seed, is_averaged=True
    )
    if ax is not None and np.size(ax) != 2:
        raise ValueError("ax must be two axes, for the QQ plot and the autocorrelations.")
    analysis = analyse("plot_residuals", idata, source, kind=kind)
    fit, lags = analysis.fit, positive("lags", lags)
    scores = (
        OneSeries.of(fit, select)
        .cut(residuals(analysis, kind, "randomised", True, random_seed))
        .values
    )
    scores = np.where(np.isinf(scores), np.sign(scores) * 8.3, scores)  # where a cdf rounds to 1
    ranked = np.sort(scores[~np.isnan(scores)])
    if len(ranked) < 2:
        raise ValueError(
            "that series and channel have no residuals, as they are missing or their emission has "
            "no cdf. Choose others by `select`."
        )
    ranks = np.arange(1, len(ranked) + 1)
    low, middle, high = scipy.stats.norm.ppf(
        scipy.stats.beta.ppf([[0.025], [0.5], [0.975]], ranks, ranks[::-1])
    )
    axes = canvas.new_axes(ax, columns=2)
    left, right = np.ravel(axes)
    band = {"color": canvas.MODEL, "alpha": 0.2, "linewidth": 0}
    left.fill_between(middle, low, high, **band)
    left.plot(middle, middle, color=canvas.MODEL, linewidth=1)
    left.plot(middle, ranked, "o", color=canvas.DATA, markersize=3)
    left.set(xlabel="normal quantile", ylabel="pseudo-residual")
    right.axhspan(*scipy.stats.norm.interval(0.95, scale=len(ranked) ** -0.5), **band)
    _draw_sample_acf(right, scores, min(lags, len(scores) - 1))
    return axes


@public
def plot_acf(
    idata: Any,
    lags: int = 20,
    *,
    select: Select = None,
    ax: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Draw the model's autocorrelations, with their 90% posterior band, against the sample's.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    lags : int, default 20
    select : dict, optional
        The series and channel to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_acf", idata, source, for_data=False)
    fit = analysis.fit
    one, at = OneSeries.of(fit, select), np.arange(1, positive("lags", lags) + 1)
    implied = canvas.over_draws(fit, one.cut(correlations(analysis, at.tolist(), partial=False)))
    low, middle, high = np.quantile(implied, [0.05, 0.5, 0.95], axis=0)
    ax = canvas.new_axes(ax, (7, 3.6))
    values = np.sin(one.values - mean_direction(one.values)) if one.has("circular") else one.values
    _draw_sample_acf(ax, values, min(lags, len(one.values) - 1), "sample")
    ax.plot(at, middle, color=canvas.MODEL, label="model")
    ax.fill_between(at, low, high, color=canvas.MODEL, alpha=0.2, linewidth=0, label="90%")
    canvas.legend_above(ax)
    return ax
