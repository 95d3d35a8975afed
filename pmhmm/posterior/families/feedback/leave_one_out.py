"""Each observation against its law given all the others, where the next move depends on it."""

from collections.abc import Callable
from typing import cast

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, owens_t

from pmhmm.distributions.base.feedback import FeedbackParts
from pmhmm.distributions.conjugate.dynamics import ConjugateParts
from pmhmm.inputs.observed import GAP
from pmhmm.kernels.recursions.messages import log_bridges
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws


def leave_values_out(fit: Fit, parts: FeedbackParts, with_tails: bool) -> RowLaws:
    """Sum over the states at t and t + 1, with the move that each value at t would make."""
    shape, y = fit.axes.shape, fit.observations.values.ravel()
    is_last = fit.is_last

    def build(values: Tensor) -> list[Tensor]:
        densities, table, which, _, _ = parts.chain_and_log_densities(values).kernel_inputs()
        return [densities, table, which]

    function = fit.graph.compile("moves at", build, (pt.TensorType(y.dtype, shape),))
    normal = None if fit.support.discrete or not with_tails else _normal_sides(fit)
    gap = np.array(GAP if fit.support.discrete else np.nan)
    seen = np.where(fit.observations.gaps.ravel(), gap, y)
    ruled_out = fit.ruled_out.reshape(fit.states, -1).T

    def evaluate(number: int) -> RowLaw:
        messages = fit.messages(number, by_row=True)
        predicted, ahead = messages.predicted, np.roll(messages.ahead, -1, axis=0)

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
