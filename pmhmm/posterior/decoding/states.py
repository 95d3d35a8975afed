"""The hidden states, and the missing values, given the data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.errors import warn
from pmhmm.kernels.recursions.filtering import FILTERED, PREDICTED
from pmhmm.posterior.binding.arguments import Source, one_of, public
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse


def weights_of(analysis: Analysis, kind: str) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to its state probabilities of that kind, (K, R)."""
    given = {"filtered": FILTERED, "predicted": PREDICTED}
    one_of("kind", kind, ("smoothed", *given))
    fit = analysis.fit
    if kind == "smoothed":
        return lambda number: fit.likelihood(number).smoothed
    if kind == "predicted":
        analysis.states.check_first_prediction()
    return lambda number: fit.state_weights(number, given[kind]).weights


def probabilities(analysis: Analysis, kind: str, average: bool) -> xr.DataArray:
    """Do the work of `state_probs`."""
    fit, by_state = analysis.fit, weights_of(analysis, kind)

    def compute(number: int) -> np.ndarray:
        return analysis.states.named(by_state(number))

    weights = fit.mean(compute).T if average else fit.stack(lambda number: compute(number).T)
    weights /= weights.sum(axis=-1, keepdims=True)  # so that certainty is exactly 1
    weights[..., fit.leading.ravel(), :] = np.nan
    return fit.labelled(weights, fit.axes + analysis.states.axis, f"{fit.name}_{kind}", not average)


@public
def state_probs(
    idata: Any,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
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
    source = Source(
        model, var_name, observed, data, series, progressbar, fresh, is_averaged=average
    )
    return probabilities(analyse("state_probs", idata, source, kind=kind), kind, average)


def _labelled(analysis: Analysis, path_at: Callable[[int], np.ndarray]) -> xr.DataArray:
    fit = analysis.fit
    paths = fit.stack(lambda number: path_at(number).astype("int32"))
    paths[:, fit.leading.ravel()] = -1
    return analysis.states.labelled_paths(paths, fit.axes)


@public
def viterbi(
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
    """Return the most probable path of states under each draw.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    DataArray, dims (chain, draw, ..., time)
        On a grid it holds values of g, with a coordinate `regime` if there are any.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    analysis = analyse("viterbi", idata, source)
    return _labelled(analysis, analysis.fit.best_path)


@public
def sample_states(
    idata: Any,
    *,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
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
    source = Source(model, var_name, observed, data, series, progressbar, fresh, random_seed)
    analysis = analyse("sample_states", idata, source)
    rng = np.random.default_rng(random_seed)
    return _labelled(analysis, lambda number: analysis.fit.random_path(number, rng))


@public
def sample_missing(
    idata: Any,
    *,
    random_seed: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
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
    source = Source(model, var_name, observed, data, series, progressbar, fresh, random_seed)
    analysis = analyse("sample_missing", idata, source)
    fit = analysis.fit
    if fit.unknown:
        warn(
            f"A covariate of {fit.name!r} is NaN in some rows. Values there are drawn with that of "
            "another row in its place, so do not use them."
        )
    filled = fit.stack(analysis.completer(np.random.default_rng(random_seed)))
    return fit.with_categories(fit.labelled(filled, fit.axes + fit.event_axes, fit.name, True))
