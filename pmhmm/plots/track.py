"""A map of where each state occurred."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmhmm.angles.tracks import read_positions
from pmhmm.inputs.alignment import check_order
from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.selection import analyse


@public
def plot_track(
    idata: Any,
    x: Any,
    y: Any,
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
    """Draw the tracks, with the step from each position coloured by its most probable state.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    x, y : array_like
        The position at each row of the data, as given to `steps_and_angles`.
    select : dict, optional
        The series to draw, by dim and label. The default is all.
    ax : matplotlib Axes, optional
    """
    from matplotlib.collections import LineCollection

    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_track", idata, source)
    fit, positions = analysis.fit, read_positions(x, y)
    if isinstance(x, pd.Series):
        check_order("x", x.index, fit.labels.time, "the data")
    if positions.shape != fit.axes.shape:
        raise ValueError(
            f"x has shape {positions.shape}, but the data's rows have {fit.axes.shape}."
        )
    every = fit.labelled(np.arange(positions.size), fit.axes, "row", per_draw=False)
    rows = (OneSeries.of(fit, select).cut(every) if select else every).values.ravel()
    states = fit.regimes.total(fit.mean(lambda n: fit.likelihood(n).smoothed)).argmax(axis=0)
    points, ax = np.c_[positions.real.ravel(), positions.imag.ravel()], canvas.new_axes(ax, (6, 6))
    points[np.isnan(positions.ravel())] = np.nan
    names = canvas.state_names(analysis.states.regime_axis)
    for k, (colour, name) in enumerate(zip(canvas.state_colours(len(names)), names, strict=True)):
        own = rows[(states[rows] == k) & ~fit.leading.ravel()[rows]]
        ax.scatter(
            *points[own].T,
            9,
            color=colour,
            marker=canvas.state_marker(k),
            label=name,
            zorder=3 + 1 / (1 + k),
        )
        own = own[~fit.is_last[own]]
        steps = list(np.stack([points[own], points[own + 1]], axis=1))
        ax.add_collection(LineCollection(steps, colors=colour, linewidths=0.9))
    ax.set_aspect("equal", "datalim")
    ax.set(xlabel=getattr(x, "name", None) or "x", ylabel=getattr(y, "name", None) or "y")
    canvas.legend_above(ax, marker_scale=1.6)
    return ax
