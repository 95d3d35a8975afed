"""The hidden states, and the missing values, given the data."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr

from pmhmm.kernels.decode import decode
from pmhmm.kernels.likelihood import log_likelihood
from pmhmm.kernels.weights import FILTERED, PREDICTED, state_weights
from pmhmm.posterior.arguments import Source, one_of, public
from pmhmm.posterior.emitting import completer, random_path
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.spans import warn_if_init_is_cut


def smoother(fit: Fit) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to its smoothed probabilities, (K, R)."""
    return lambda number: fit.solve(log_likelihood, number, fit.unit_weights, specialised=True)[1]


def weights_of(fit: Fit, kind: str) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to its state probabilities of that kind, (K, R)."""
    given = {"smoothed": None, "filtered": FILTERED, "predicted": PREDICTED}
    one_of("kind", kind, given)
    if kind == "smoothed":
        return smoother(fit)
    if kind == "predicted":
        warn_if_init_is_cut(fit)
    return lambda number: fit.solve(state_weights, number, given[kind])[1]


def probabilities(fit: Fit, kind: str, average: bool) -> xr.DataArray:
    """Do the work of `state_probs`."""
    fit.check_has_states()
    compute = weights_of(fit, kind)
    weights = fit.mean(compute).T if average else fit.stack(lambda number: compute(number).T)
    weights /= weights.sum(axis=-1, keepdims=True)  # so that certainty is exactly 1
    weights[..., np.broadcast_to(fit.leading, fit.axes.shape).ravel(), :] = np.nan
    return fit.labelled(weights, fit.axes + fit.state_axis, f"{fit.name}_{kind}", not average)


@public
def state_probs(
    idata: Any,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    average: bool = True,
    **source: Unpack[Source],
) -> xr.DataArray:
    """Return the probability of each state at each time.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"smoothed", "filtered", "predicted"}
        Given all the data; given those up to and including t; or given those before t.
    average : bool, default True
        Whether to average over the draws.

    Returns
    -------
    DataArray, dims (..., time, state), after chain and draw if not `average`
        On a grid the states are its cells, with coordinates `g` and, if there are any, `regime`.
    """
    return probabilities(Fit(idata, **source), kind, average)


def _labelled(fit: Fit, path_at: Callable[[int], np.ndarray]) -> xr.DataArray:
    fit.check_has_states()
    paths = fit.stack(lambda number: path_at(number).astype("int32"))
    paths.reshape(-1, len(fit.leading))[:, fit.leading] = -1
    return fit.labelled_paths(paths, fit.axes)


@public
def viterbi(idata: Any, **source: Unpack[Source]) -> xr.DataArray:
    """Return the most probable path of states under each draw.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    DataArray, dims (chain, draw, ..., time)
        On a grid it holds values of g, with a coordinate `regime` if there are any.
    """
    fit = Fit(idata, **source)
    return _labelled(fit, lambda number: fit.solve(decode, number, np.empty(0))[1])


@public
def sample_states(idata: Any, *, random_seed: Any = None, **source: Unpack[Source]) -> xr.DataArray:
    """Draw one path of states from its joint posterior under each draw.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray, dims (chain, draw, ..., time)
        On a grid it holds values of g, with a coordinate `regime` if there are any.
    """
    fit, rng = Fit(idata, **source), np.random.default_rng(random_seed)
    return _labelled(fit, lambda number: random_path(fit, number, rng))


@public
def sample_missing(
    idata: Any, *, random_seed: Any = None, **source: Unpack[Source]
) -> xr.DataArray:
    """Return the data with missing and censored values drawn jointly, under each draw.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray, dims (chain, draw, ..., time), then those of one observation
    """
    fit, rng = Fit(idata, **source), np.random.default_rng(random_seed)
    complete = completer(fit, rng)
    filled = fit.stack(lambda number: complete(number, random_path(fit, number, rng)))
    return fit.with_categories(fit.labelled(filled, fit.axes + fit.event_axes, fit.name, True))
