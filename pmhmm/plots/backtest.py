"""The picture of a backtest."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.rows import rows_from
from pmhmm.posterior.checking.backtesting import scores
from pmhmm.posterior.families.selection import analyse

_EXCEPTION = "#D55E00"


@public
def plot_backtest(
    idata: Any,
    start: Any,
    alpha: float = 0.01,
    *,
    draws: int = 100,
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
    """Draw the tested rows over their value at risk, and mark the exceptions.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    start : int or label
        The first row to test, as in `backtest`.
    alpha : float, default 0.01
    draws : int, default 100
        The most draws to mix over.
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_backtest", idata, source, kind="filtered")
    fit = analysis.fit
    one, rows = OneSeries.of(fit, select), rows_from(fit, start)
    own = range(fit.axes.shape[-1])[one.rows]
    rows = rows[(rows >= own.start) & (rows < own.stop)]
    if not len(rows):
        raise ValueError(f"start is {start!r}, but the selected series has no rows from there on.")
    found = scores(analysis, rows, alpha, draws, random_seed=0).isel(one.places)
    times, ax = one.times[rows - own.start], canvas.new_axes(ax)
    values, below = found["observed"].values, found["exception"].values
    size = min(max(1500 / len(times), 2), 6)
    ax.plot(times, values, ".", color=canvas.DATA, markersize=size, label="data")
    label = f"{100 * alpha:g}% value at risk"
    ax.plot(times, found["value_at_risk"], color=canvas.MODEL, drawstyle="steps-mid", label=label)
    ax.plot(times[below], values[below], "v", color=_EXCEPTION, label="exception")
    ax.set_title(
        f"{below.sum()} in {found['n_tested'].item():,}, against "
        f"{found['n_expected'].item():.1f} expected; zone: {found['zone'].item()}",
        loc="right",
        fontsize="medium",
    )
    ax.margins(x=0.01)
    ax.set_ylabel(fit.name)
    canvas.label_time(ax, times, fit.times.name)
    canvas.legend_above(ax)
    return ax
