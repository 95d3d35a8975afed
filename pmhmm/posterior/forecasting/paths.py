"""Random paths that go on from the end of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.selection import analyse


def forecaster_of(task: str, idata: Any, steps: int, source: Source) -> tuple[Analysis, Forecaster]:
    """Read a call's arguments, in which `data` is about the future alone."""
    analysis = analyse(task, idata, source._replace(data=None))
    return analysis, analysis.forecaster(steps, source.data)


def draw_paths(analysis: Analysis, forecaster: Forecaster, random_seed: Any) -> xr.Dataset:
    """Do the work of `forecast`."""
    fit, axes = analysis.fit, forecaster.axes
    paths = forecaster.paths(np.random.default_rng(random_seed))
    arrays = [fit.labelled(paths.values, axes + fit.event_axes, fit.name, per_draw=True)]
    if paths.states is not None:
        arrays.append(analysis.states.labelled_paths(paths.states.astype("int32"), axes))
    return xr.Dataset({array.name: array for array in arrays})


@public
def forecast(
    idata: Any,
    steps: int,
    *,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw joint future paths that go on from the end of each series, one for each draw.

    Here `data` holds the covariates' future rows.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset of ``<name>`` and ``<name>_state``, dims (chain, draw, ..., step)
        Long-format data have a dim `series` before `step`. A regular time index is continued as a
        coordinate. A model with no hidden states has no ``<name>_state``.
    """
    source = Source(model, var_name, observed, data, series, progressbar)
    return draw_paths(*forecaster_of("forecast", idata, steps, source), random_seed)
