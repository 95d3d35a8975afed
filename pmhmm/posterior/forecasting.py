"""Random paths that go on from the end of the data."""

from typing import Any, Unpack

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pmhmm.distributions.counts.driven import DrivenParts
from pmhmm.distributions.feedback import FeedbackParts
from pmhmm.kernels.compilation import run
from pmhmm.kernels.simulate import simulate
from pmhmm.ops.chain import Panel
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.emitting import completer, emitter, feeder, random_path
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.future import Future


def future_of(idata: Any, steps: int, source: Source) -> Future:
    """Read a call's arguments, in which `data` is about the future alone."""
    return Future(Fit(idata, **(source | {"data": None})), steps, source.get("data"))


def _path(future: Future, panel: Panel, rng: np.random.Generator) -> np.ndarray:
    uniforms = rng.random(len(panel.starts) * (future.steps + 1))
    return future.without_last_rows(run(simulate, future.structure, *panel, uniforms)[0])


def _fed_back(future: Future, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's values and path, where each series goes on from its last few values."""
    fit, lags, axis = future.fit, future.parts.lags, len(future.shape) - 1
    complete = None if future.knows_its_lags else completer(fit, rng, True)
    # Each series' steps are put after `lags` rows that hold its last values.
    step, series = (
        np.tile(np.arange(-lags, future.steps), len(fit.starts)),
        np.arange(len(fit.starts)),
    )
    rows = np.maximum(step, 0) + (series * future.steps).repeat(lags + future.steps)
    given = np.zeros((*future.shape[:-1], len(rows), *fit.event_axes.shape))
    is_given = np.broadcast_to((step < 0).reshape(-1, *[1] * fit.support.event_ndim), given.shape)
    feed, paths = feeder(future.graph, future.parts, rows, given, rng), []
    window = future.ending.window[0]

    def values(number: int) -> np.ndarray:
        past = None if complete is None else random_path(fit, number, rng)
        last = window if complete is None else future.ending.last_of(complete(number, past))
        given[is_given] = last.ravel()
        paths.append(_path(future, future.panel(number, past), rng))
        path = paths[-1].reshape(future.shape)[..., rows]
        return feed(number, path, given, is_given).compress(step >= 0, axis)

    drawn = fit.stack(values)
    return drawn, np.stack(paths)


def _run(
    future: Future, parts: DrivenParts | FeedbackParts, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each draw's values and any path, for a family that simulates both together."""
    is_driven, each = isinstance(parts, DrivenParts), (*future.shape[:-1], len(future.fit.starts))
    kind = future.ending.kinds[0] if is_driven else pt.TensorType("int64", each)

    def build(first: pt.TensorVariable) -> list[pt.TensorVariable]:
        return [pt.stack([found for found in parts.run(first) if found is not None])]

    function = future.graph.compile(("run", future.shape), build, (kind,), rng)

    def first(number: int) -> np.ndarray:
        if is_driven:
            return future.ending.carried(number)[0]
        return _path(future, future.panel(number), rng)[:: future.steps].reshape(each).copy()

    return list(future.fit.stack(lambda number: function(number, first(number))[0]).swapaxes(0, 1))


def draw_paths(future: Future, random_seed: Any) -> xr.Dataset:
    """Do the work of `forecast`."""
    fit, rng = future.fit, np.random.default_rng(random_seed)
    if isinstance(future.parts, DrivenParts) or not future.ending.is_of_fit:
        future.check_knows_its_lags()
    if isinstance(future.parts, DrivenParts | FeedbackParts):
        values, *paths = _run(future, future.parts, rng)
    elif future.parts.lags:
        values, *paths = _fed_back(future, rng)
    else:
        paths = [fit.stack(lambda number: _path(future, future.panel(number), rng))]
        emit = emitter(future.graph, future.parts, future.shape, rng)
        values = fit.stack(lambda number: emit(number, paths[0][number]))
    arrays = [fit.labelled(values, future.axes + fit.event_axes, fit.name, per_draw=True)]
    arrays += [fit.labelled_paths(path.astype("int32"), future.axes) for path in paths]
    return xr.Dataset({array.name: array for array in arrays})


@public
def forecast(
    idata: Any, steps: int, *, random_seed: Any = None, **source: Unpack[Source]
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
    return draw_paths(future_of(idata, steps, source), random_seed)
