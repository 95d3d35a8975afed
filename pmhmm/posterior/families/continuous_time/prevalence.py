"""The share of the subjects in each state over time, as seen and as the model expects."""

from collections.abc import Callable
from typing import cast

import numpy as np

from pmhmm.distributions.continuous_time.dynamics import JumpParts
from pmhmm.inputs.trial_values import current_value
from pmhmm.kernels.numerics.uniformisation import exponentials
from pmhmm.kernels.runtime.compilation import run
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.analysis import Prevalence

_MOST_DRAWS = 50


def rates_of(fit: Fit) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to Q with a diagonal of zeros: (..., T, K, K), or T = 1."""
    parts = cast(JumpParts, fit.parts)
    function = fit.graph.compile("rates", lambda: [parts.dynamics.rates(parts.parameters)])
    return lambda number: function(number)[0]


def _observed(
    times: np.ndarray, paths: np.ndarray, subject: np.ndarray, count: int, at: np.ndarray
) -> np.ndarray:
    """Aalen and Johansen's estimate, with each state held until the next visit.

    Plain shares would overstate death, since the living leave the study and the dead do not.
    """
    is_first, is_last = (np.diff(subject, **{end: -1}) != 0 for end in ("prepend", "append"))
    shares = [np.bincount(paths[is_first], minlength=count) / is_first.sum()]
    entered, left, was, became = (
        times[~is_last],
        times[~is_first],
        paths[~is_last],
        paths[~is_first],
    )
    changes = np.unique(left[was != became])
    for time in changes:
        is_at_risk = ((entered < time) & (time <= left)) | ((entered == time) & (time == left))
        now = np.where(left == time, became, was)[is_at_risk]
        moves = np.bincount(was[is_at_risk] * count + now, minlength=count**2).reshape(count, count)
        moves += np.diag(moves.sum(axis=1) == 0)
        shares.append(shares[-1] @ (moves / moves.sum(axis=1, keepdims=True)))
    return np.array(shares)[np.searchsorted(changes, at, "right")]


def prevalence(fit: Fit, points: int) -> Prevalence:
    """Follow each subject from their first state, by their own rates. The last are held."""
    parts, shape = cast(JumpParts, fit.parts), fit.axes.shape
    is_used = (current_value(parts.masks.up_to_last_evidence(fit.value)) & ~fit.leading).ravel()
    subject = np.cumsum(np.roll(fit.is_last, 1))[is_used]
    _, firsts, subject = np.unique(subject, return_index=True, return_inverse=True)
    times = np.broadcast_to(current_value(parts.parameters["times"]), shape).ravel()[is_used]
    times, age = times - times[firsts][subject], np.arange(len(times)) - firsts[subject]
    at = np.linspace(0, np.quantile(np.maximum.reduceat(times, firsts), 0.95), points)
    # The row that each subject is in at each of those times.
    rows = firsts[:, None] + np.add.reduceat(times[:, None] <= at, firsts, dtype=int) - 1
    rates_at, smoothed, expected = rates_of(fit), [], []
    for number in fit.draws.spread(_MOST_DRAWS):
        rates = np.broadcast_to(rates_at(number), (*shape, fit.states, fit.states))
        rates = rates.reshape(-1, fit.states, fit.states)[is_used]
        smoothed.append(weights := fit.likelihood(number).smoothed.T[is_used])
        moves = run(exponentials, rates[:-1], np.diff(times).clip(0)[:, None])[0][:, 0]
        weights = weights.copy()
        for later in (np.flatnonzero(age == n) for n in range(1, age.max() + 1)):
            weights[later] = np.einsum("ni,nij->nj", weights[later - 1], moves[later - 1])
        (moves,) = run(exponentials, rates[rows.ravel()], (at - times[rows]).reshape(-1, 1))
        moves = moves.reshape(*rows.shape, fit.states, fit.states)
        expected.append(np.einsum("sni,snij->nj", weights[rows], moves) / len(rows))
    paths = np.mean(smoothed, axis=0).argmax(axis=1)
    return Prevalence(at, _observed(times, paths, subject, fit.states, at), np.array(expected))
