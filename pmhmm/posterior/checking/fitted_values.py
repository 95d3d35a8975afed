"""The mean that the model gives each row of the data."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmhmm.angles.circular import directions
from pmhmm.inputs.trial_values import current_value
from pmhmm.posterior.binding.arguments import Source, one_of, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.selection import analyse


@public
def fitted(
    idata: Any,
    kind: Literal["one_step", "smoothed", "loo"] = "one_step",
    *,
    average: bool = True,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the mean of each row, with the states averaged out.

    An angle has its mean direction. Data that are labels have the probability of each.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"one_step", "smoothed", "loo"}
        The states' probabilities are given the earlier rows, all rows, or all but the row itself.
    average : bool, default True
        Whether to average over the draws.

    Returns
    -------
    DataArray, dims (..., time), after chain and draw if not `average`
        Then come those of one observation, or `category` for labels. It is NaN at rows that the
        likelihood is conditional on, such as the first `lags`.
    """
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, is_averaged=average
    )
    one_of("kind", kind, ("one_step", "smoothed", "loo"))
    analysis = analyse("fitted", idata, source, kind=kind)
    fit, labels = analysis.fit, analysis.fit.labels.categories
    is_labelled = isinstance(labels, pd.Index)
    means = analysis.row_means(kind, 0 if isinstance(labels, dict | None) else len(labels))
    found = fit.mean(means) if average else fit.stack(means)
    found = directions(found, fit.support.by_column("circular")).mean
    lacks_mean = fit.leading | current_value(fit.parts.conditioned_rows(fit.value))
    found[..., lacks_mean.ravel(), :] = np.nan
    found[..., list(labels) if isinstance(labels, dict) else []] = np.nan
    axes = fit.axes + (Axes.of("category", labels) if is_labelled else fit.event_axes)
    return fit.labelled(found, axes, f"{fit.name}_fitted", not average)
