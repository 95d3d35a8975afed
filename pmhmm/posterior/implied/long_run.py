"""What the chain implies in the long run, whatever the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.errors import warn
from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.long_run import VISITS, LongRun
from pmhmm.posterior.families.selection import analyse


def long_run_of(analysis: Analysis) -> LongRun:
    """Return the cases of the chain alone."""
    long_run = analysis.long_run()
    long_run.by_series_if_possible()
    return long_run


@public
def occupancy(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the long-run share of time in each state: the stationary distribution.

    A chain that differs between series has one for each. One that varies in time has one for each
    time: the share if that step's transition probabilities were to last.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    DataArray, dims (chain, draw, ..., state)
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    chain = long_run_of(analyse("occupancy", idata, source, for_data=False))

    def shares(number: int) -> np.ndarray:
        by_cell = chain.settled(number).occupancy
        return (chain.by_state @ by_cell).T

    return chain.result(shares, chain.state_axis, "occupancy")


@public
def expected_transitions(
    idata: Any,
    steps: int,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the expected number of moves between each pair of states, from a stationary start.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
        The length of the series, which then has ``steps - 1`` moves. In continuous time its rows
        are one unit apart, and every jump counts.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state, state_next), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    moves, chain = (
        positive("steps", steps) - 1,
        long_run_of(analyse("expected_transitions", idata, source, for_data=False)),
    )
    axes = chain.state_axis + chain.state_axis.renamed("_next")
    return chain.result(lambda number: moves * chain.flows(number), axes, "expected_transitions")


def stay_lengths(chain: LongRun, longest: int | None) -> xr.DataArray:
    """Do the work of `dwell_times`."""
    if longest is None:
        means = chain.result(lambda n: chain.at(n).mean_stay.T, chain.state_axis, "dwell_time")
        return means.assign_attrs(units=chain.unit)
    axes = chain.state_axis + Axes.of("duration", range(1, positive("longest", longest) + 1))
    found = chain.result(lambda n: chain.stay_probabilities(n, longest), axes, "dwell_probability")
    return found.assign_coords(duration=found["duration"].assign_attrs(units=chain.unit))


@public
def dwell_times(
    idata: Any,
    *,
    longest: int | None = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the mean length of a stay in each state, or its distribution.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    longest : int, optional
        If given, return the probability of each length from 1 to this, along a dim `duration`.
        In continuous time, that is the probability of ending within that unit of time.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state), with ... as in `occupancy`
        Its attribute `units` says whether it counts steps, visits or time.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    chain = long_run_of(analyse("dwell_times", idata, source, for_data=False))
    if chain.unit == VISITS:
        warn(
            "These stays are counted in visits, as if each row's gap were repeated, and not in "
            "time. For stays in time, write the model as a `pmhmm.ContinuousTimeHMM`."
        )
    return stay_lengths(chain, longest)
