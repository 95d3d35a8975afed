"""Random paths that go on from the end of the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.posterior.binding.arguments import Source, in_context, positive, public
from pmhmm.posterior.binding.horizon import read_horizon
from pmhmm.posterior.binding.lookup import chains_of, find_variable
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster
from pmhmm.posterior.families.selection import analyse


def _past_and_future(source: Source, steps: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Divide `data` by its lengths, where some of it may go with a new `observed`."""
    past: dict[str, Any] = {}
    future = dict(source.data or {})
    if source.observed is None or not future:
        return past, future
    ndim = chains_of(find_variable(in_context(source.model), source.var_name))[0].owner.op.ndim_supp
    count = 1 if source.series is None else len(set(source.series))
    rows, ahead = np.shape(source.observed)[-ndim:][0], count * steps
    for name, values in dict(future).items():
        if ahead in (shape := np.shape(values)):
            continue
        if rows + ahead in shape and count == 1:
            past[name], future[name] = np.split(
                np.asarray(values), [rows], shape.index(rows + ahead)
            )
        elif rows in shape:
            past[name] = future.pop(name)
        elif source.fresh:
            past[name] = values
    return past, future


def forecaster_of(
    task: str, idata: Any, steps: int | None, times: Any, source: Source
) -> tuple[Analysis, Forecaster]:
    """Read a call's arguments, in which `data` is about the future unless its length says not."""
    count = np.size(times) if steps is None else positive("steps", steps)
    past, future = _past_and_future(source, count)
    analysis = analyse(task, idata, source._replace(data=past))
    return analysis, analysis.forecaster(
        read_horizon(steps, times, analysis.fit.labels.unit), future
    )


def draw_paths(analysis: Analysis, forecaster: Forecaster, random_seed: Any) -> xr.Dataset:
    """Do the work of `forecast`."""
    fit, axes = analysis.fit, forecaster.axes
    paths = forecaster.paths(np.random.default_rng(random_seed))
    arrays = [
        fit.with_categories(fit.labelled(paths.values, axes + fit.event_axes, fit.name, True))
    ]
    if paths.states is not None:
        states = analysis.states.labelled_paths(paths.states.astype("int32"), axes)
        is_apart = "label" in states.coords and fit.labels.categories is not fit.labels.states
        arrays.append(states.rename(label="state_label") if is_apart else states)
    return xr.Dataset({array.name: array for array in arrays})


@public
def forecast(
    idata: Any,
    steps: int | None = None,
    *,
    times: Any = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw joint future paths that go on from the end of each series, one for each draw.

    Here `data` holds the covariates' future rows. With a new `observed` it may hold that one's
    rows too: before the future ones, or alone if it is an index of subjects.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
    times : list, optional
        For a `ContinuousTimeHMM`, in place of `steps`: the times since each series' last row, as
        numbers or timedeltas. Its steps are otherwise one unit apart.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset of ``<name>`` and ``<name>_state``, dims (chain, draw, ..., step)
        Long-format data have a dim `series` before `step`. A regular time index is continued as a
        coordinate. A model with no hidden states has no ``<name>_state``.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, random_seed)
    return draw_paths(*forecaster_of("forecast", idata, steps, times, source), random_seed)
