"""Pictures over time: the decoded series and its forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pmhmm.angles.circular import mean_direction, wrap
from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.plots.continuous_state import draw_bands
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.decoding.continuous_state import path_of
from pmhmm.posterior.decoding.states import probabilities
from pmhmm.posterior.families.selection import analyse
from pmhmm.posterior.forecasting.paths import draw_paths, forecaster_of
from pmhmm.posterior.forecasting.predictive import quantiles_of

_BAND_HEIGHT = 0.16  # of the axes


@public
def plot_states(
    idata: Any,
    *,
    kind: str = "smoothed",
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
    """Draw the series coloured by its most probable state, over a band of state probabilities.

    For a continuous state, draw its median and its 50% and 90% credible bands.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"smoothed", "filtered", "predicted"}
    select : dict, optional
        The series and channel to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_states", idata, source, kind=kind)
    fit = analysis.fit
    one = OneSeries.of(fit, select)
    if analysis.can("latent_path"):
        ax = draw_bands(analysis, one, path_of, kind, (0.5, 0.9), ax)
        ax.set_ylabel(f"state of {fit.name}")
        canvas.legend_above(ax)
        return ax
    weights = one.cut(probabilities(analysis, kind, average=True)).values
    times, values, ax = one.times, one.values, canvas.new_axes(ax)
    ax.plot(times, values, color="#BBBBBB", linewidth=0.8, zorder=1)
    size, tops = np.clip(2500 / len(times), 2, 24), _BAND_HEIGHT * weights.cumsum(axis=1)
    shown = analysis.states.worth_drawing(analysis.states.count, lambda: weights)
    styles = zip(
        canvas.state_colours(shown), canvas.state_names(analysis.states.axis), strict=False
    )
    for k, (colour, name) in enumerate(styles):
        own = (weights.argmax(axis=1) == k) & ~np.isnan(weights[:, 0])
        ax.scatter(
            times[own], values[own], size, color=colour, marker=canvas.state_marker(k), label=name
        )
        bottom = tops[:, k - 1] if k else 0
        band = {"step": "mid", "linewidth": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(times, bottom, tops[:, k], color=colour, **band)
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    canvas.label_values(one, ax.yaxis)
    ax.set_ylim(high - (high - low) / (1 - _BAND_HEIGHT - 0.02), high)
    ax.annotate(
        "Pr(state)",
        (0, _BAND_HEIGHT / 2),
        (-4, 0),
        "axes fraction",
        "offset points",
        ha="right",
        va="center",
        fontsize="small",
    )
    ax.margins(x=0.01)
    ax.set_ylabel(one.name)
    canvas.label_time(ax, times, fit.times.name)
    canvas.legend_above(ax, marker_scale=np.sqrt(24 / size))
    return ax


@public
def plot_forecast(
    idata: Any,
    steps: int = 10,
    *,
    times: Any = None,
    levels: Sequence[float] = (0.5, 0.9),
    history: int | None = None,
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
    """Draw the end of the series, and a fan of forecast intervals around the median.

    The intervals are exact if the emission has a cdf and no lags, and else those of `forecast`.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int, default 10
    times : list, optional
        In place of `steps`, as in `forecast`.
    levels : list of float, default (0.5, 0.9)
        The probability in each interval.
    history : int, optional
        How many observations to show. The default is five times `steps`, and at least 50.
    select : dict, optional
        The series and channel to draw, by dim and label. The default is the first.
    random_seed : int or Generator, optional
    ax : matplotlib Axes, optional
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, random_seed, is_averaged=True
    )
    widths, tails = canvas.tails_of(levels)
    analysis, forecaster = forecaster_of(
        "plot_forecast", idata, steps if times is None else None, times, source
    )
    fit, future, steps = analysis.fit, forecaster.future, forecaster.future.steps
    one = OneSeries.of(fit, select)
    if fit.parts.emission.has_cdf and (forecaster.has_quick_laws or len(fit.draws) == 1):
        quantiles = one.cut(quantiles_of(forecaster.laws(), tails), is_future=True).values
    elif len(fit.draws) > 1:
        paths = one.cut(draw_paths(analysis, forecaster, random_seed)[fit.name], is_future=True)
        values = canvas.over_draws(fit, paths)
        values = wrap(values, mean_direction(values, 0)) if one.has("circular") else values
        quantiles = np.quantile(values, tails, axis=0)
    else:
        raise ValueError("this forecast has no exact cdf, so a fan needs many draws.")

    name, past, values = fit.times.name, one.times, one.values
    if one.has("circular"):  # so that the fan does not tear at ±π
        middle = np.unwrap(quantiles[len(widths)])
        quantiles, values = wrap(quantiles, middle), wrap(values, middle[0])
    labels = future.axes.coords.get(name)
    if labels is None or name == "step":
        name, past = "time", np.arange(len(past))
        ahead = len(past) + np.arange(steps)
    else:
        ahead = canvas.drawable(labels[1].reshape(-1, steps)[one.places.get("series", 0)])
    shown, ax = slice(-(history or max(50, 5 * steps)), None), canvas.new_axes(ax)
    ax.plot(past[shown], values[shown], ".-", color=canvas.DATA, linewidth=0.8, label="data")
    ax.plot(ahead, quantiles[len(widths)], ".-", color=canvas.MODEL, label="median")
    canvas.draw_fan(ax, ahead, widths, quantiles)
    ax.set_ylabel(one.name)
    canvas.label_values(one, ax.yaxis)
    canvas.label_time(ax, ahead, name)
    canvas.legend_above(ax)
    return ax
