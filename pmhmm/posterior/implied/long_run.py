"""What the chain implies in the long run, whatever the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.posterior.binding.arguments import Source, positive, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.long_run import LongRun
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
    source = Source(model, var_name, observed, data, series, progressbar)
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
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the expected number of moves between each pair of states, from a stationary start.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
        The length of the series, which then has ``steps - 1`` moves.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state, state_next), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar)
    moves, chain = (
        positive("steps", steps) - 1,
        long_run_of(analyse("expected_transitions", idata, source, for_data=False)),
    )
    axes = chain.state_axis + chain.state_axis.renamed("_next")
    return chain.result(lambda number: moves * chain.flows(number), axes, "expected_transitions")


def stay_lengths(chain: LongRun, longest: int | None) -> xr.DataArray:
    """Do the work of `dwell_times`."""

    def pmf(number: int) -> np.ndarray:
        moves = chain.at(number).moves
        source, target, _, _ = chain.edges
        within = (chain.named[source] == chain.named[target])[:, None]
        leaving, ended = chain.by_source @ (moves * ~within), []
        alive = chain.entries(number, moves * ~within)
        for _ in range(longest or 0):
            ended.append(chain.by_state @ (alive * leaving))
            alive = chain.by_target @ (alive[source] * moves * within)
        return np.stack(ended).T

    if longest is None:
        return chain.result(lambda n: chain.at(n).mean_stay.T, chain.state_axis, "dwell_time")
    durations = Axes.of("duration", range(1, positive("longest", longest) + 1))
    return chain.result(pmf, chain.state_axis + durations, "dwell_probability")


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
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the mean length of a stay in each state, or its distribution.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    longest : int, optional
        If given, return the probability of each length from 1 to this, along a dim `duration`.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar)
    return stay_lengths(long_run_of(analyse("dwell_times", idata, source, for_data=False)), longest)
