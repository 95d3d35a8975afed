"""Each observation against its law given all the others, where the next move depends on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, owens_t

from pmhmm.distributions.base.feedback import FeedbackParts
from pmhmm.distributions.conjugate.dynamics import ConjugateParts
from pmhmm.inputs.observed import GAP, NONE_MISSING
from pmhmm.kernels.recursions.messages import LogMessages, log_bridges
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.count_sums import (
    Weighed,
    drawn_count,
    mean_count,
    weighed_counts,
)
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws


class OtherValues:
    """Sums over the states at t and t + 1, with the move that each value at t would make."""

    def __init__(self, fit: Fit, parts: FeedbackParts) -> None:
        self.fit, self.y = fit, fit.observations.values.ravel()

        def build(values: Tensor) -> list[Tensor]:
            whole = replace(parts, missing=NONE_MISSING)
            return whole.chain_and_log_densities(values).kernel_inputs()[:3]

        kinds = (pt.TensorType(self.y.dtype, fit.axes.shape),)
        self._function = fit.graph.compile("moves at", build, kinds)

    def _at(self, number: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log densities (R, K), the log moves, and which leaves each row."""
        values = np.full(self.y.shape, values).reshape(self.fit.axes.shape)
        densities, table, which = self._function(number, values)
        return densities.T, table, np.roll(np.resize(which, len(self.y)), -1)

    def log_weight(
        self, number: int, messages: LogMessages, values: Any, any_state: bool = False
    ) -> np.ndarray:
        """Return each row's likelihood if it held that value, up to a factor."""
        (densities, table, moves), is_last = self._at(number, values), self.fit.is_last
        left = messages.predicted if any_state else messages.predicted + densities
        (found,) = run(log_bridges, left, table, moves, np.roll(messages.ahead, -1, axis=0))
        found[is_last] = np.logaddexp.reduce(left[is_last], axis=1)
        return found

    def _weighed(self, rows: int, log_weight: Callable[[np.ndarray], np.ndarray]) -> Weighed:
        def log_weights(x: np.ndarray) -> np.ndarray:
            return np.array([*map(log_weight, x[:, 0])])

        return weighed_counts(np.zeros(rows, int), max(self.y.max(), 1), True, log_weights)

    def means(self, number: int, categories: int) -> np.ndarray:
        """Return each count's mean given the others, (R, D)."""
        log_weight = partial(self.log_weight, number, self.fit.messages(number, by_row=True))
        return mean_count(self._weighed(len(self.y), log_weight), categories)

    def completed(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the states, and then each missing count given its own and the next."""
        fit, y, rows = self.fit, self.y.copy(), np.flatnonzero(self.fit.inexact)
        if not len(rows):
            return y
        path = fit.random_path(number, rng)
        edges = (path * fit.states + np.roll(path, -1))[rows]

        def log_weight(x: np.ndarray) -> np.ndarray:
            densities, table, moves = self._at(number, x)
            return densities[rows, path[rows]] + np.where(
                fit.is_last[rows], 0, table[moves[rows], edges]
            )

        y[rows] = drawn_count(self._weighed(len(rows), log_weight), rng)
        return y


def leave_values_out(fit: Fit, parts: FeedbackParts, with_tails: bool) -> RowLaws:
    """Set each value against `OtherValues`."""
    others, y, is_last = OtherValues(fit, parts), fit.observations.values.ravel(), fit.is_last
    normal = None if fit.support.discrete or not with_tails else _normal_sides(fit)
    gap = np.array(GAP if fit.support.discrete else np.nan)
    seen = np.where(fit.observations.gaps.ravel(), gap, y)
    ruled_out = fit.ruled_out.reshape(fit.states, -1).T

    def evaluate(number: int) -> RowLaw:
        messages = fit.messages(number, by_row=True)
        predicted, ahead = messages.predicted, np.roll(messages.ahead, -1, axis=0)
        log_weight = partial(others.log_weight, number, messages)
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
        return RowLaw(*found)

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
    function, y = fit.graph.compile("pair", lambda: rows), fit.observations.values.reshape(-1, 1, 1)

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
