"""How far a model's approximation moves its log-likelihood, and what would be enough."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.errors import warn
from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.selection import analyse


@public
def check_grid(
    idata: Any,
    *,
    tolerance: float = 0.1,
    draws: int = 20,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Measure how far a grid or an HSMM's `sizes` move the log-likelihood, and warn if too far.

    The error is taken against a grid so fine and wide, or sizes so large, that going further makes
    no difference. A model that approximates nothing has an error of 0.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    tolerance : float, default 0.1
        The largest error to accept. A smaller one also measures a grid's error more closely.
    draws : int, default 20
        How many draws to try, spread evenly.

    Returns
    -------
    Dataset
        `error` (checked_draw), `max_error` and `ok`. For a grid, the error's two parts
        `range_error` and `resolution_error`, and a `Grid` that is enough: `suggested_lower`,
        `suggested_upper` and `suggested_size`. For an HSMM, `sizes` and `suggested_sizes` (state).
        The attribute `advice` says what to do.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}, but must be positive.")
    analysis = analyse("check_grid", idata, source, for_data=False)
    fit = analysis.fit
    numbers = fit.draws.spread(positive("draws", draws))
    errors, converged, advice, found = analysis.approximation(numbers, tolerance)
    ok = bool(converged and np.abs(errors).max() <= tolerance)
    if not ok:
        warn(advice)
    error = fit.labelled(errors, Axes.of("checked_draw", numbers), "error", per_draw=False)
    return xr.Dataset(
        {"error": error, "max_error": abs(error).max(), "ok": ok, **found}, attrs={"advice": advice}
    )
