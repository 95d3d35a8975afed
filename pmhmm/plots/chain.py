"""Pictures of the hidden chain."""

from typing import Any, Unpack

import numpy as np

from pmhmm.plots import canvas
from pmhmm.plots.canvas import OneSeries, Select
from pmhmm.posterior.fit import Fit, Source, public
from pmhmm.posterior.long_run import long_run_of

_MOST_LABELLED = 10


@public
def plot_transitions(
    idata: Any, *, select: Select = None, ax: Any = None, **source: Unpack[Source]
) -> Any:
    """Draw the transition matrix's posterior mean and sd. One that varies is averaged over time.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    select : dict, optional
        The series to draw, by dim and label. The default is the first.
    ax : matplotlib Axes, optional
    """
    fit = Fit(idata, **source)
    one, chain = OneSeries.of(fit, select), long_run_of(fit)
    pairs = fit.state_axis + fit.state_axis.renamed("_next")

    def matrix(number: int) -> np.ndarray:
        every = fit.labelled(chain.between_states(number), chain.axes + pairs, "P", per_draw=False)
        return one.cut(every).values.reshape(-1, *pairs.shape).mean(axis=0)

    matrices = fit.stack(
        matrix if chain.axes.dims else lambda number: chain.between_states(number)[0]
    )
    mean, sd, ax = matrices.mean(axis=0), matrices.std(axis=0), canvas.new_axes(ax, (5.2, 4.2))
    ax.figure.colorbar(ax.imshow(mean, cmap="Blues", vmin=0, vmax=1), ax=ax, label="probability")
    if fit.states <= _MOST_LABELLED:
        for i, j in np.ndindex(mean.shape):
            text = f"{mean[i, j]:.2f}" + (f"\n± {sd[i, j]:.2f}" if len(matrices) > 1 else "")
            colour, size = "white" if mean[i, j] > 0.55 else "black", min(10, 50 / fit.states)
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)
        ax.set_xticks(range(fit.states), canvas.state_names(fit))
        ax.set_yticks(range(fit.states), canvas.state_names(fit))
    ax.set(xlabel="to", ylabel="from")
    return ax
