"""Random observations given a path of states: new ones, and those that the data lack."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.graph import Graph
from pmhmm.posterior.emissions.mixtures import by_state, invert_where

Emit = Callable[..., np.ndarray]


def emitter(graph: Graph, parts: Parts, shape: tuple[int, ...], rng: np.random.Generator) -> Emit:
    """Return a function from a draw and a path of that shape to random observations."""
    kinds = (pt.TensorType("int64", shape),)
    function = graph.compile("emit", lambda path: [simulator_of(parts).emitted(path)], kinds, rng)
    return lambda number, path: function(number, np.ascontiguousarray(path).reshape(shape))[0]


def feeder(
    graph: Graph, parts: Parts, rows: np.ndarray, like: np.ndarray, rng: np.random.Generator
) -> Emit:
    """Return `Simulator.fed_back` as a function of a draw, a path, and two arrays like `like`."""
    outer = like.shape[: like.ndim - parts.emission.support.event_ndim]
    shapes = {"int64": outer, "float64": like.shape, "bool": like.shape}

    def build(path: pt.TensorVariable, *given: pt.TensorVariable) -> list[pt.TensorVariable]:
        return [simulator_of(parts).fed_back(path, pt.constant(rows), *given)]

    kinds = tuple(pt.TensorType(*kind) for kind in shapes.items())
    function = graph.compile(("feed", rows.tobytes()), build, kinds, rng)

    def feed(number: int, *arrays: np.ndarray) -> np.ndarray:
        pairs = zip(arrays, shapes.items(), strict=True)
        return function(number, *(np.array(a, t, order="C").reshape(s) for a, (t, s) in pairs))[0]

    return feed


def _given_the_rest(fit: Fit, rng: np.random.Generator) -> Emit:
    """Like `emitter`, for vectors whose missing cells depend on the others."""
    parts, shape = fit.parts, fit.axes.shape
    given = np.array(fit.observations.values, order="C"), np.array(~fit.inexact, order="C")
    kinds = (pt.TensorType("int64", shape), *(pt.TensorType(x.dtype, x.shape) for x in given))
    function = fit.graph.compile(
        "complete",
        lambda path, *seen: [parts.emission.completed(path, parts.states, *seen)],
        kinds,
        rng,
    )
    return lambda number, path: function(number, np.ascontiguousarray(path).reshape(shape), *given)[
        0
    ]


def _within_bounds(fit: Fit, rng: np.random.Generator) -> Emit:
    """Return a function from a draw and a path to values in their censoring intervals."""
    lower, upper = (bound[None] for bound in fit.bounds)
    log_mass = by_state(fit.graph, fit.parts, "interval", 1 + len(fit.axes.shape))
    seen, whole = fit.observations.values, fit.support.by_column("discrete")
    low, high = (np.clip(end, lower, upper).astype(float) for end in (seen.min(), seen.max()))
    low = np.floor(low) if np.all(whole) else np.where(whole, np.floor(low), low)
    high = np.where(whole, np.ceil(high), high)

    def draw(number: int, path: np.ndarray) -> np.ndarray:
        state = path.reshape(1, 1, *fit.axes.shape, *[1] * fit.support.event_ndim)

        def up_to(x: np.ndarray) -> np.ndarray:
            is_inside = np.where(whole, np.floor(x) >= np.ceil(lower), x > lower)
            logs = log_mass(number, lower, np.where(is_inside, np.minimum(x, upper), upper))
            own = np.take_along_axis(np.broadcast_to(logs, (fit.states, *x.shape)), state, 0)[0]
            return np.where(is_inside, own, -np.inf)

        target = up_to(upper) + np.log(rng.random(lower.shape))
        with np.errstate(invalid="ignore"):
            return invert_where(lambda x: up_to(x) - target, low, high, whole, fit.censored)[0]

    return draw


def _check_can_feed(fit: Fit, only_the_end: bool) -> None:
    """Refuse to draw from a value that is censored, or missing with nothing before it."""
    lags, events = fit.parts.lags, fit.support.event_axes
    inexact, censored = (cells.any(axis=events) for cells in (fit.inexact, fit.censored))
    for own, bounded in zip(
        *(np.split(x, fit.starts[1:], -1) for x in (inexact, censored)), strict=True
    ):
        is_whole = ~np.lib.stride_tricks.sliding_window_view(own, lags, -1).any(axis=-1)
        # All that comes before the last run of exact values is forgotten by the end.
        last = is_whole.shape[-1] - 1 - is_whole[..., ::-1].argmax(axis=-1, keepdims=True)
        if (bounded & (np.arange(own.shape[-1]) > (last if only_the_end else -1))).any():
            raise ValueError("censored values that later ones take as lags cannot be drawn.")
        if not (is_whole.any(axis=-1) if only_the_end else is_whole[..., 0]).all():
            raise ValueError(
                f"a series has a gap with no {lags} exact values before it to draw it from. "
                "Begin it after that gap; `series=` allows any start."
            )


def completer(fit: Fit, rng: np.random.Generator, only_the_end: bool = False) -> Emit:
    """Return a function from a draw and a path to the data, with what is inexact drawn."""
    values, inexact = fit.observations.values, fit.inexact
    if fit.parts.lags:
        _check_can_feed(fit, only_the_end)
        feed = feeder(fit.graph, fit.parts, np.arange(fit.axes.shape[-1]), values, rng)
        return lambda number, path: feed(number, path, values, ~inexact)
    if fit.parts.emission.has_partial_vectors:
        emit = _given_the_rest(fit, rng)
    else:
        emit = emitter(fit.graph, fit.parts, fit.axes.shape, rng)
    within = _within_bounds(fit, rng) if fit.censored.any() else None

    def complete(number: int, path: np.ndarray) -> np.ndarray:
        filled = np.where(inexact, emit(number, path), values)
        if within is None:
            return filled
        return np.where(fit.censored, within(number, path), filled).astype(values.dtype)

    return complete
