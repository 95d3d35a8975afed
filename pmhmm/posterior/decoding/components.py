"""Which component of a mixture each series belongs to."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.axes import model_axis
from pmhmm.posterior.families.selection import analyse


@public
def component_probs(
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
    """Return each series' probability of each component of a ``pm.Mixture`` of pmhmm variables.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    average : bool, default True
        Whether to average over the draws.

    Returns
    -------
    DataArray, dims (..., component), after chain and draw if not `average`
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, is_averaged=average
    )
    analysis = analyse("component_probs", idata, source)
    fit, shares = analysis.fit, analysis.component_shares()
    found = fit.mean(shares) if average else fit.stack(shares)
    axes = fit.axes[:-1] + model_axis(fit.model, "component", found.shape[-1])
    return fit.labelled(found, axes, f"{fit.name}_component", not average)
