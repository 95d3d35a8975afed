"""Pictures of a continuous state and of the volatility, with credible bands."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.decoding.continuous_state import volatility_of
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse

_MOST_DRAWS = 200  # more would not change a band visibly


def draw_bands(
    analysis: Analysis,
    one: OneSeries,
    summarise: Callable[..., xr.Dataset],
    kind: str,
    levels: Sequence[float],
    ax: Any,
) -> Any:
    """Draw the median and the bands of what `summarise` gives."""
    widths, tails = canvas.tails_of(levels)
    quantiles = one.cut(summarise(analysis, kind, tails, _MOST_DRAWS)["quantiles"]).values
    ax = canvas.new_axes(ax)
    ax.plot(one.times, quantiles[len(widths)], color=canvas.MODEL, linewidth=1, label="median")
    canvas.draw_fan(ax, one.times, widths, quantiles)
    ax.margins(x=0.01)
    canvas.label_time(ax, one.times, one.fit.times.name)
    return ax


@public
def plot_volatility(
    idata: Any,
    *,
    kind: str = "smoothed",
    levels: Sequence[float] = (0.5, 0.9),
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
    """Draw `volatility` and its credible bands, over each observation's distance from their median.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"smoothed", "filtered", "predicted"}
    levels : list of float, default (0.5, 0.9)
        The probability in each band.
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_volatility", idata, source, kind=kind)
    one = OneSeries.of(analysis.fit, select)
    ax = draw_bands(analysis, one, volatility_of, kind, levels, ax)
    sizes, dot = (
        np.abs(one.values - np.nanmedian(one.values)),
        np.clip(2500 / len(one.times), 1, 16),
    )
    style = {"color": "#999999", "linewidth": 0, "zorder": 0.5}
    ax.scatter(one.times, sizes, 2 * dot, label=f"size of {one.fit.name}", **style)
    ax.set(ylabel="volatility", ylim=(0, None))
    canvas.legend_above(ax, marker_scale=np.sqrt(12 / dot))
    return ax
