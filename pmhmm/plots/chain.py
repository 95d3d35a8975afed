"""Pictures of the hidden chain."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.selection import analyse
from pmhmm.posterior.implied.long_run import long_run_of, stay_lengths

_MOST_LABELLED = 10


def _states_in_use(analysis: Analysis, chain: LongRun) -> int:
    numbers = chain.fit.draws.spread(20)
    return analysis.states.worth_drawing(
        chain.count, lambda: [chain.at(n).occupancy.T for n in numbers]
    )


@public
def plot_transitions(
    idata: Any,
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
    """Draw the transition matrix's posterior mean and sd. One that varies is averaged over time.

    In continuous time it is the matrix for one unit of time.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_transitions", idata, source, for_data=False)
    fit = analysis.fit
    one, chain = OneSeries.of(fit, select), long_run_of(analysis)
    pairs = chain.state_axis + chain.state_axis.renamed("_next")

    def matrix(number: int) -> np.ndarray:
        every = fit.labelled(chain.between_states(number), chain.axes + pairs, "P", per_draw=False)
        return one.cut(every).values.reshape(-1, *pairs.shape).mean(axis=0)

    matrices = fit.stack(
        matrix if chain.axes.dims else lambda number: chain.between_states(number)[0]
    )
    count = _states_in_use(analysis, chain)
    matrices, names = matrices[:, :count, :count], canvas.state_names(chain.state_axis)[:count]
    mean, sd, ax = matrices.mean(axis=0), matrices.std(axis=0), canvas.new_axes(ax, (5.2, 4.2))
    style: dict[str, Any] = {"vmax": 1}
    if "g" in chain.state_axis.coords and np.ptp(
        np.diff(g := chain.state_axis.labels("g"))
    ) < 1e-6 * np.ptp(g):
        low, high = 1.5 * g[0] - 0.5 * g[1], 1.5 * g[-1] - 0.5 * g[-2]
        style = {"extent": (low, high, high, low)}
    ax.figure.colorbar(ax.imshow(mean, cmap="Blues", vmin=0, **style), ax=ax, label="probability")
    if count <= _MOST_LABELLED and "extent" not in style:
        for i, j in np.ndindex(mean.shape):
            text = f"{mean[i, j]:.2f}" + (f"\n± {sd[i, j]:.2f}" if len(matrices) > 1 else "")
            colour, size = "white" if mean[i, j] > 0.55 else "black", min(10, 50 / count)
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)
        ax.set_xticks(range(count), names)
        ax.set_yticks(range(count), names)
    ax.set(xlabel="to", ylabel="from")
    return ax


def _draw_stays_in_time(chain: LongRun, means: np.ndarray, longest: float | None, ax: Any) -> Any:
    """Draw the share of stays that last beyond each time, from mean stays (draws, cases, K)."""
    typical, ax = np.median(means, axis=(0, 1)), canvas.new_axes(ax, (7, 3.8))
    times = np.linspace(0, longest or 3 * typical[np.isfinite(typical)].max(initial=1e-9), 60)
    means = means[:: max(len(means) // 200, 1), :: max(means.shape[1] // 200, 1)]
    styles = zip(
        canvas.state_colours(chain.count), canvas.state_names(chain.state_axis), strict=True
    )
    for k, (colour, name) in enumerate(styles):
        if np.isfinite(typical[k]):
            canvas.draw_band(
                ax, times, np.exp(-times / means[:, :, k, None]).mean(axis=1), colour, name
            )
    ax.set(xlabel="length of stay", ylabel="probability of a longer one")
    canvas.legend_above(ax)
    return ax


@public
def plot_dwell(
    idata: Any,
    longest: int | None = None,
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
    """Draw each state's dwell law and its 90% band, against the geometric law of the same mean.

    A law that varies in time is averaged over it. In continuous time every law is exponential, and
    its survival function is drawn.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    longest : int, optional
        The last duration to draw. The default is thrice the longest mean stay, from 10 to 200.
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_dwell", idata, source, for_data=False)
    fit = analysis.fit
    one, chain = OneSeries.of(fit, select), long_run_of(analysis)
    stays = canvas.over_draws(fit, one.cut(stay_lengths(chain, None)))
    count = _states_in_use(analysis, chain)
    means = np.median(stays.reshape(-1, chain.count), axis=0)[:count]
    if chain.is_in_time:
        return _draw_stays_in_time(chain, stays.reshape(len(stays), -1, count), longest, ax)
    longest = int(np.clip(3 * means.max(), 10, 200)) if longest is None else longest
    laws = canvas.over_draws(fit, one.cut(stay_lengths(chain, longest)))
    laws = laws.reshape(len(laws), -1, chain.count, longest).mean(axis=1)
    durations, ax = np.arange(1, longest + 1), canvas.new_axes(ax, (7, 3.8))
    styles = zip(canvas.state_colours(count), canvas.state_names(chain.state_axis), strict=False)
    for k, (colour, name) in enumerate(styles):
        marker, leaving = canvas.state_marker(k) if longest <= 60 else None, 1 / means[k]
        ax.plot(
            durations,
            laws[:, k].mean(axis=0),
            color=colour,
            marker=marker,
            markersize=4,
            label=name,
        )
        ax.plot(
            durations, leaving * (1 - leaving) ** (durations - 1), "--", color=colour, linewidth=1
        )
        band = np.quantile(laws[:, k], [0.05, 0.95], axis=0)
        ax.fill_between(durations, *band, color=colour, alpha=0.15, linewidth=0)
    ax.plot([], [], "--", color=canvas.DATA, linewidth=1, label="geometric")
    canvas.label_time(ax, durations, "length of stay")
    ax.set_ylabel("probability")
    canvas.legend_above(ax)
    return ax
