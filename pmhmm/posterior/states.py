"""The hidden states, and the missing values, given the data."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pmhmm.distributions.hidden import Parts
from pmhmm.kernels.decode import decode
from pmhmm.kernels.likelihood import log_likelihood
from pmhmm.kernels.weights import FILTERED, PREDICTED, state_weights
from pmhmm.posterior.arguments import Source, one_of, public
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.graph import Graph


def smoother(fit: Fit) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to its smoothed probabilities, (K, R)."""
    return lambda number: fit.solve(log_likelihood, number, fit.unit_weights, specialised=True)[1]


def weights_of(fit: Fit, kind: str) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to its state probabilities of that kind, (K, R)."""
    given = {"smoothed": None, "filtered": FILTERED, "predicted": PREDICTED}
    one_of("kind", kind, given)
    if kind == "smoothed":
        return smoother(fit)
    return lambda number: fit.solve(state_weights, number, given[kind])[1]


def probabilities(fit: Fit, kind: str, average: bool) -> xr.DataArray:
    """Do the work of `state_probs`."""
    compute = weights_of(fit, kind)
    weights = fit.mean(compute).T if average else fit.stack(lambda number: compute(number).T)
    weights /= weights.sum(axis=-1, keepdims=True)  # so that certainty is exactly 1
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


def _random_path(fit: Fit, number: int, rng: np.random.Generator) -> np.ndarray:
    return fit.solve(decode, number, rng.random(int(np.prod(fit.axes.shape))))[1]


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
    paths = fit.stack(lambda number: fit.solve(decode, number, np.empty(0))[1].astype("int32"))
    return fit.labelled_paths(paths, fit.axes)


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
    paths = fit.stack(lambda number: _random_path(fit, number, rng).astype("int32"))
    return fit.labelled_paths(paths, fit.axes)


def emitter(
    graph: Graph, parts: Parts, shape: tuple[int, ...], rng: np.random.Generator
) -> Callable[[int, np.ndarray], np.ndarray]:
    """Return a function from a draw and a path of that shape to random observations."""

    def build(path: pt.TensorVariable) -> list[pt.TensorVariable]:
        return [parts.emitted(path)]

    function = graph.compile("emit", build, (pt.TensorType("int64", shape),), rng)
    return lambda number, path: function(number, np.ascontiguousarray(path).reshape(shape))[0]


@public
def sample_missing(
    idata: Any, *, random_seed: Any = None, **source: Unpack[Source]
) -> xr.DataArray:
    """Return the data with the missing values drawn jointly, given the rest, under each draw.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray, dims (chain, draw, ..., time), then those of one observation
    """
    fit, rng = Fit(idata, **source), np.random.default_rng(random_seed)
    values, gaps = fit.observations
    gaps = gaps.reshape(gaps.shape + (1,) * fit.support.event_ndim)
    emit = emitter(fit.graph, fit.parts, fit.axes.shape, rng)
    filled = fit.stack(lambda n: np.where(gaps, emit(n, _random_path(fit, n, rng)), values))
    return fit.labelled(filled, fit.axes + fit.event_axes, fit.name, per_draw=True)
