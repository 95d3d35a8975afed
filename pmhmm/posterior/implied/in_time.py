"""What a chain in continuous time implies for someone who starts in each state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import scipy
import xarray as xr

from pmhmm.kernels.numerics.uniformisation import exponentials
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.horizon import read_elapsed
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.selection import analyse
from pmhmm.posterior.implied.long_run import long_run_of
from pmhmm.transitions.continuous import reachable


def _times(chain: LongRun, times: Any) -> tuple[np.ndarray, Axes]:
    """Return them as a vector, and an axis unless there is just a number."""
    elapsed = read_elapsed(times, chain.fit.labels.unit)
    if elapsed.ndim > 1:
        raise ValueError(f"times has shape {elapsed.shape}, but must be a number or a list.")
    return elapsed.ravel(), Axes.of("elapsed", elapsed) if elapsed.ndim else Axes()


def _starts(chain: LongRun) -> Axes:
    return Axes.of("start", chain.state_axis.labels(chain.state_axis.dims[0]))


def _moves(rates: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Return exp(Q t), (N, times, K, K)."""
    return run(exponentials, rates, np.tile(elapsed, (len(rates), 1)))[0]


@public
def transition_probs(
    idata: Any,
    times: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the probability of being in each state after some time, from each starting state.

    Where `Q` differs between rows or series there is an answer for each, as if its rates were to
    last. Give one row of each covariate by `data=` to get a single answer.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    times : number or list
        In the model's unit, or as timedeltas. A list adds a dim `elapsed`.

    Returns
    -------
    DataArray, dims (chain, draw, ..., elapsed, start, state), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    chain = long_run_of(analyse("transition_probs", idata, source, for_data=False))
    elapsed, axis = _times(chain, times)
    axes = axis + _starts(chain) + chain.state_axis
    return chain.result(lambda number: _moves(chain.rates(number), elapsed), axes, "probability")


@public
def survival(
    idata: Any,
    times: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the probability of not yet being in an absorbing state, from each starting state.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    times : number or list
        As for `transition_probs`.

    Returns
    -------
    DataArray, dims (chain, draw, ..., elapsed, start), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    chain = long_run_of(analyse("survival", idata, source, for_data=False))
    elapsed, axis = _times(chain, times)

    def alive(number: int) -> np.ndarray:
        if (can_leave := (rates := chain.rates(number)).any(axis=-1)).all():
            raise ValueError("Q has no absorbing state, which is one whose rates are all 0.")
        return (_moves(rates, elapsed) * can_leave[:, None, None]).sum(axis=-1)

    return chain.result(alive, axis + _starts(chain), "survival")


def _for_ever(rates: np.ndarray) -> np.ndarray:
    reach, unit = reachable(rates > 0), np.eye(rates.shape[-1])
    is_passing = (reach & ~reach.swapaxes(1, 2)).any(axis=-1)
    leaving = np.where(is_passing[..., None], rates.sum(axis=-1)[..., None] * unit - rates, unit)
    return np.where(is_passing[:, None], np.linalg.inv(leaving) * reach, np.where(reach, np.inf, 0))


def _until(rates: np.ndarray, end: float) -> np.ndarray:
    """Integrate exp(Q t) by the exponential of a larger matrix (Van Loan 1978)."""
    count = rates.shape[-1]
    block = np.zeros((len(rates), 2 * count, 2 * count))
    block[:, :count, :count] = rates - rates.sum(axis=-1)[..., None] * np.eye(count)
    block[:, :count, count:] = np.eye(count)
    return scipy.linalg.expm(end * block)[:, :count, count:] * reachable(rates > 0)


@public
def time_in_states(
    idata: Any,
    until: Any = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the expected total time in each state, over all stays, from each starting state.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    until : number or timedelta, optional
        The end of the period. With none, a state that the chain ends up in has an infinite time.

    Returns
    -------
    DataArray, dims (chain, draw, ..., start, state), with ... as in `occupancy`
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    chain = long_run_of(analyse("time_in_states", idata, source, for_data=False))
    if np.ndim(until):
        raise ValueError(f"until is {until}, but must be one length of time.")
    end = None if until is None else float(read_elapsed(until, chain.fit.labels.unit, "until"))

    def total(number: int) -> np.ndarray:
        return _for_ever(chain.rates(number)) if end is None else _until(chain.rates(number), end)

    axes = _starts(chain) + chain.state_axis
    return chain.result(total, axes, "time_in_state").assign_attrs(units=chain.unit)
