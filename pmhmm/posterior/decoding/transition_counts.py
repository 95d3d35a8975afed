"""How often the chain moved between each pair of states, given the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.trial_values import current_value
from pmhmm.kernels.chains.structure import general
from pmhmm.kernels.recursions.pair_counts import pair_counts
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.selection import analyse


@public
def transition_counts(
    idata: Any,
    average: bool = True,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the expected number of moves from each state to each, given the data.

    A move is from one row to the next, in continuous time too. Gaps at the end of a series are
    taken as padding, and not counted. On a grid the moves are between regimes.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    average : bool, default True
        Whether to average over the draws.

    Returns
    -------
    DataArray, dims (..., state, state_next), after chain and draw if not `average`
        Long-format data have a dim `series` before `state`.
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, is_averaged=average
    )
    analysis = analyse("transition_counts", idata, source)
    fit, axis = analysis.fit, analysis.states.regime_axis
    is_counted = current_value(fit.parts.masks.up_to_last_evidence(fit.value)) & ~fit.leading

    def counts(number: int) -> np.ndarray:
        _, _, *messages = fit.messages(number, by_row=True)
        arrays = (*messages, fit.regimes.of_state, is_counted.ravel().astype("int64"))
        return run(pair_counts, general(fit.structure), *fit.kernel_inputs(number), *arrays)[0][
            fit.modelled
        ]

    axes = fit.axes[:-1] + fit.series_axis + axis + axis.renamed("_next")
    found = fit.mean(counts) if average else fit.stack(counts)
    return fit.labelled(found, axes, "transition_counts", not average)
