"""A multi-state model against its data, over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from pmhmm.plots import canvas
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.selection import analyse

_POINTS = 60


@public
def plot_prevalence(
    idata: Any,
    *,
    level: float = 0.9,
    ax: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Draw the observed and the expected share of subjects in each state, against time from entry.

    The observed share holds each state until the next visit, so it lags behind where visits are far
    apart. It allows for subjects who leave the study, as a Kaplan-Meier curve does. A state that is
    hidden is taken to be the most probable one.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    level : float, default 0.9
        The probability in the band around the expected share.
    ax : one matplotlib Axes for each state, optional
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("plot_prevalence", idata, source)
    names, unit = canvas.state_names(analysis.states.axis), analysis.fit.labels.unit
    (elapsed, seen, expected), axes = analysis.prevalence(_POINTS), canvas.panels(ax, len(names))
    for k, (each, colour) in enumerate(zip(axes, canvas.state_colours(len(names)), strict=True)):
        each.plot(elapsed, seen[:, k], color=canvas.DATA, linewidth=1, label="observed")
        canvas.draw_band(each, elapsed, expected[..., k], colour, "expected", level)
        each.set(title=names[k], xlabel="time" + f" ({unit})" * (unit is not None), ylim=(0, 1))
    axes[0].set_ylabel("share of subjects")
    axes[0].legend(frameon=False)
    return axes
