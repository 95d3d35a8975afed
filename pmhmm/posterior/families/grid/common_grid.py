"""The grid on which results are reported, for a model whose own changes from draw to draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.points import MOST_CELLS, Span
from pmhmm.distributions.gridded.search import span_before_data, span_given
from pmhmm.inputs.errors import warn
from pmhmm.inputs.series import ONE_SERIES
from pmhmm.kernels.recursions.filtering import FILTERED, PREDICTED
from pmhmm.posterior.binding.fit import Fit

_EDGE_PROBABILITY = 1e-7
_SEARCHED, _TRIED = 50, 8  # draws whose grids are merged, and on which the result is tested
_CHEAP_POINTS = 400


def span_of(fit: Fit) -> Span:
    """Return the grid in use."""
    first, spacing, size = fit.graph.span.get_value()
    return Span(first, spacing, int(size))


def regrid(fit: Fit, span: Span) -> None:
    """Change the grid in use."""
    fit.resize(span, span.size * fit.regimes.count)


def finder(fit: Fit, with_data: bool) -> Callable[[int], Span]:
    """Return a function from a draw to the likelihood's grid, or to the stationary chain's."""
    parts = cast(GridParts, fit.unsized)

    def build() -> list[pt.TensorVariable]:
        if with_data:
            span, suits = span_given(parts, fit.value)
        else:
            stationary = {key: value for key, value in parts.parameters.items() if key != "init"}
            alone = replace(parts, parameters=stationary, shape=(1,), series=ONE_SERIES)
            span, suits = span_before_data(alone)
        return [pt.stack(span), suits.holds]

    function = fit.graph.compile(("span", with_data), build)

    def find(number: int) -> Span:
        (first, spacing, size), suits = function(number)
        if suits:
            return Span(first, spacing, int(size))
        need = "gives the likelihood" if with_data else "holds a stationary distribution"
        raise ValueError(
            f"under {fit.draws.describe(number)}, no grid within the limits {need} of "
            f"{fit.name!r}. A parameter may be impossible, the state not stationary, or its moves "
            "too narrow for its range."
        )

    return find


def stretched(span: Span, wider: float, finer: float) -> Span:
    """Multiply the range about its middle, and divide the spacing."""
    spacing, half = span.spacing / finer, wider * (span.last - span.first) / 2
    steps = int(np.ceil(half / spacing))
    return Span((span.first + span.last) / 2 - steps * spacing, spacing, 2 * steps + 1)


def _telling_draws(fit: Fit) -> np.ndarray:
    """Return some draws: evenly spread, and the extremes of each variable."""
    extremes = [
        np.unravel_index(pick(values), values.shape)[0]
        for values in fit.graph.free.values()
        for pick in (np.argmin, np.argmax)
    ]
    return np.union1d(fit.draws.spread(_SEARCHED), np.array(extremes, int))


def merged(spans: list[Span]) -> Span:
    """Return a grid as wide as all, and as fine as any."""
    spacing = min(span.spacing for span in spans)
    first = np.floor(min(span.first for span in spans) / spacing + 1e-9)
    last = np.ceil(max(span.last for span in spans) / spacing - 1e-9)
    return Span(first * spacing, spacing, int(last - first) + 1)


def common_span(fit: Fit, find: Callable[[int], Span]) -> Span:
    """Return one grid for all draws."""
    each = [find(number) for number in _telling_draws(fit)]
    # Errors that cancel in the likelihood need not in a single term, or in a quantile.
    usual = sorted(each, key=lambda span: span.spacing)[len(each) // 2]
    span = merged([*each, stretched(usual, 1.0, 1.25)])
    if span.size * fit.regimes.count > MOST_CELLS:
        raise ValueError(
            f"the draws differ so much that one grid for all would need {span.size:,} points. "
            "Pass fewer draws at a time."
        )
    return span


def widen(fit: Fit, weights: Callable[[int], np.ndarray], most: int | None = None) -> bool:
    """Widen the grid until its ends are improbable under a draw's `weights`, (K, ...).

    With `most`, stop quietly at that many points. Return whether it is wide enough.
    """
    regimes, numbers = fit.regimes.count, fit.draws.spread(_TRIED)
    while True:
        each = [weights(number).reshape(span_of(fit).size, regimes, -1) for number in numbers]
        ends = np.max([w[[0, -1]].sum(axis=1).max(axis=1, initial=0) for w in each], axis=0)
        below, above = (ends > _EDGE_PROBABILITY) * max(span_of(fit).size // 6, 4)
        first, spacing, size = span_of(fit)
        if below + above == 0 or size + below + above > (most or MOST_CELLS // regimes):
            break
        regrid(fit, Span(first - below * spacing, spacing, size + below + above))
    is_cut = bool(ends.max() > 1e3 * _EDGE_PROBABILITY)
    if is_cut and not most:
        message = f"The grid cannot be made wide enough: an end has probability {ends.max():.2g}."
        warn(message)
    return not is_cut


def hold_the_filter(fit: Fit) -> bool:
    """Widen a grid that holds the smoothed states for the filtered. Say if it holds `init` too."""

    def given_the_past(number: int) -> np.ndarray:
        predicted = fit.state_weights(number, PREDICTED).weights.reshape(-1, *fit.axes.shape)
        filtered = fit.state_weights(number, FILTERED).weights.reshape(predicted.shape)
        predicted[..., fit.starts] = 0.0
        return np.maximum(predicted, filtered)

    def at_first(number: int) -> np.ndarray:
        return np.exp(fit.kernel_inputs(number).init).T

    # What lies beyond the ends at the first step is put on them, so a vague `init` is affordable.
    holds_init = widen(fit, at_first, _CHEAP_POINTS)
    widen(fit, given_the_past)
    return holds_init
