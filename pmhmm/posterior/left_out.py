"""Each observation's law given all the others, where later steps depend on its value.

Each function here returns one that takes a draw to (4, R) logs: the observation's density, and if
asked the probabilities below, at and above it.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp, ndtr, owens_t

from pmhmm.distributions.conjugate_chain import ConjugateParts
from pmhmm.distributions.counts.copying import CopiesLast, CopiesRecent
from pmhmm.distributions.counts.driven import DrivenParts
from pmhmm.distributions.feedback import FeedbackParts
from pmhmm.distributions.leverage import LeveragedParts
from pmhmm.inputs.observed import GAP
from pmhmm.kernels.compilation import run
from pmhmm.kernels.messages import log_bridges, log_messages
from pmhmm.ops.layout import Tensor
from pmhmm.posterior import leverage
from pmhmm.posterior.fit import Fit

LeftOut = Callable[[int], np.ndarray]
_NEGLIGIBLE = -32.0
_ALL_TRIED = 300  # counts up to this are all tried, and larger ones only near the observation
_AT_ONCE = 24


def left_out(fit: Fit, with_tails: bool) -> LeftOut | None:
    """Return None if the state's weights given the other rows are all that is needed."""
    if isinstance(fit.parts, LeveragedParts):
        evaluate = leverage.left_out(fit, fit.parts, with_tails)
        return lambda number: np.insert(evaluate(number), 2, -np.inf, axis=0)
    if isinstance(fit.parts, FeedbackParts):
        return _with_feedback(fit, fit.parts, with_tails)
    return _driven(fit, fit.parts, with_tails) if isinstance(fit.parts, DrivenParts) else None


def _driven(fit: Fit, parts: DrivenParts, with_tails: bool) -> LeftOut:
    """Put other values in the place of rows so far apart that none affects the next one's terms."""
    shape, scored = fit.axes.shape, np.flatnonzero(~fit.unscored)
    y = np.where(fit.inexact, GAP, fit.observations[0]).ravel()

    def build(values: Tensor) -> list[Tensor]:
        return [parts.given(values)[1][0], parts.dynamics.reach(parts.parameters)]

    function = fit.graph.compile("terms", build, (pt.TensorType("int64", (None, *shape)),))
    is_spiked = isinstance(parts.dynamics, CopiesLast | CopiesRecent)
    tried = y.max() if is_spiked or y.max() <= _ALL_TRIED else 0

    def evaluate(number: int) -> np.ndarray:
        own, reach = function(number, y.reshape(1, *shape))
        own, found = own.ravel(), np.full((4, len(y)), -np.inf)
        if not np.isfinite(own).all():
            fit.refuse_draw(number, own.sum())

        def log_ratios(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            changed = np.tile(y, (len(values), 1))
            changed[:, rows] = values
            terms = function(number, changed.reshape(-1, *shape))[0].reshape(changed.shape)
            return np.add.reduceat(terms - own, rows, axis=1)

        for phase in range(min(reach + 1, len(scored))):
            rows = scored[phase :: reach + 1]
            if parts.dynamics.sums_gaps and not with_tails:
                found[0, rows] = -log_ratios(rows, np.full((1, 1), GAP))[0]
                continue
            below, above = _sides(y[rows], tried, lambda x, rows=rows: log_ratios(rows, x))  # type: ignore[misc]
            masses = np.stack([np.zeros_like(below), below, np.zeros_like(below), above])
            found[:, rows] = masses - logsumexp(masses[1:], axis=0)
        return found

    return evaluate


def _sides(y: np.ndarray, tried: int, log_ratios: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Add up the weights of the counts below and above each y, relative to its own."""
    sides = np.full((2, len(y)), -np.inf)
    origin = 0 * y if tried else y
    for direction in (1, -1)[: 1 if tried else 2]:
        for first in range(0, 2**24, _AT_ONCE):
            x = origin + direction * np.arange(first, first + _AT_ONCE)[:, None]
            logs = np.where(x < 0, -np.inf, log_ratios(np.maximum(x, 0)))
            for side, own in enumerate((x < y, x > y)):
                more = np.logaddexp.reduce(np.where(own, logs, -np.inf))
                sides[side] = np.logaddexp(sides[side], more)
            edge = logs[-2:].max(axis=0) - np.maximum(sides.max(axis=0), 0)
            if first + _AT_ONCE > tried and not (edge > _NEGLIGIBLE).any():
                break
    return sides


def _with_feedback(fit: Fit, parts: FeedbackParts, with_tails: bool) -> LeftOut:
    """Sum over the states at t and t + 1, with the move that each value at t would make."""
    shape, y = fit.axes.shape, fit.observations[0].ravel()
    is_last = np.zeros(shape, bool)
    is_last[..., fit.starts - 1] = True
    is_last = is_last.ravel()

    def build(values: Tensor) -> list[Tensor]:
        chain, log_density, full = parts.given(values)
        return [chain.densities(log_density, full), *chain.panel(full)[:2]]

    function = fit.graph.compile("moves at", build, (pt.TensorType(y.dtype, shape),))
    normal = None if fit.support.discrete or not with_tails else _normal_sides(fit)
    gap = np.array(GAP if fit.support.discrete else np.nan)
    seen = np.where(fit.observations[1].ravel(), gap, y)
    ruled_out = fit.ruled_out.reshape(fit.states, -1).T

    def evaluate(number: int) -> np.ndarray:
        *_, predicted, ahead = fit.solve(log_messages, number, True, log_init=True)
        ahead = np.roll(ahead, -1, axis=0)

        def log_weight(values: np.ndarray, any_state: bool = False) -> np.ndarray:
            densities, table, which = function(number, np.full(y.shape, values).reshape(shape))
            left = predicted if any_state else predicted + densities.T
            moves = np.roll(np.resize(which, len(y)), -1)
            (found,) = run(log_bridges, left, table, moves, ahead)
            found[is_last] = np.logaddexp.reduce(left[is_last], axis=1)
            return found

        # A row's term includes its known state, and its residual is given that state.
        total, own = log_weight(gap), log_weight(seen)
        found = np.full((4, len(y)), -np.inf)
        found[0] = own - (log_weight(gap, any_state=True) if ruled_out.any() else total)
        if normal:
            allowed = np.where(ruled_out, -np.inf, predicted)
            found[1::2] = normal(number, allowed, np.where(is_last[:, None], 0.0, ahead))
        elif with_tails:
            for x in range(y.max()):
                found[1] = np.logaddexp(found[1], np.where(x < y, log_weight(np.array(x)), -np.inf))
            found[1], found[2] = found[1] - total, own - total
            with np.errstate(divide="ignore"):
                found[3] = np.log(np.maximum(-np.expm1(np.logaddexp(found[1], found[2])), 0))
        return found

    return evaluate


def _both_below(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The cdf of two standard normal variables with that correlation, by Owen's T."""
    h, k = (np.where(x == 0, 1e-150, x) for x in (h, k))
    slopes = [(b - rho * a) / (a * np.sqrt(1 - rho**2)) for a, b in ((h, k), (k, h))]
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, slopes[0]) - owens_t(k, slopes[1])


def _normal_sides(fit: Fit) -> Callable[..., np.ndarray]:
    """For the normal-normal pair, in which y and θ are jointly normal in each state."""
    parts = cast(ConjugateParts, fit.parts)
    rows = [
        *parts.dynamics.own(parts.parameters),
        parts.parameters["cuts"],
        parts.parameters["h"][..., None],
    ]
    function, y = fit.graph.compile("pair", lambda: rows), fit.observations[0].reshape(-1, 1, 1)

    def sides(number: int, predicted: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        mu, tau, sigma, cuts, h = (
            np.broadcast_to(v, (*fit.axes.shape, v.shape[-1])).reshape(len(y), -1, 1)
            for v in function(number)
        )
        cuts, h, sd = (
            np.roll(cuts, -1, 0).swapaxes(1, 2),
            np.roll(h, -1, 0)[:, 0],
            np.hypot(tau, sigma),
        )
        ahead = np.exp(ahead - ahead.max(axis=1, keepdims=True))
        by_cell, found = h * ahead + (1 - h) * ahead.mean(axis=1, keepdims=True), []
        for sign in (1, -1):
            z = sign * (y - mu) / sd
            below = _both_below(z, (cuts - mu) / tau, sign * tau / sd)
            cells = np.diff(
                below, prepend=0, append=np.broadcast_to(ndtr(z), (*below.shape[:2], 1))
            )
            cells = np.maximum(cells, 1e-300)
            found.append(np.einsum("ri,rij,rj->r", np.exp(predicted), cells, by_cell))
        return np.log(found / np.sum(found, axis=0))

    return sides
