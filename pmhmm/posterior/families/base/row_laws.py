"""Each observation against its distribution given the earlier rows, or given all the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmhmm.intervals import just_below
from pmhmm.kernels.recursions.filtering import OTHERS, PREDICTED
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.emissions.mixtures import by_state, log_mix

#: What the kinds of terms and of residuals are given.
GIVEN_BY_KIND = {"loo": OTHERS, "one_step": PREDICTED}


class RowLaw(NamedTuple):
    """Logarithms, with one value for each row. The last three have one for each channel too."""

    density: np.ndarray
    # The probabilities below, at and above the observation; None unless they were asked for.
    below: Any = None
    at: Any = None
    above: Any = None


#: From a draw's number to its `RowLaw`.
RowLaws = Callable[[int], RowLaw]


def mixed_over_states(fit: Fit, given: int, with_tails: bool, excluded: Any = False) -> RowLaws:
    """Mix the emission by the states' weights, which serves if no move depends on a value.

    The tails are given that the state is not among those `excluded`, (K, ..., T).
    """
    if not with_tails:
        return lambda number: RowLaw(fit.state_weights(number, given).terms)
    y, is_whole = fit.observations.values[None].astype(float), fit.support.by_column("discrete")

    def tool(what: str) -> Callable[..., np.ndarray]:
        return by_state(fit.graph, fit.parts, what, 1 + len(fit.axes.shape))

    logcdf, logccdf, has_atoms = tool("logcdf"), tool("logccdf"), fit.parts.emission.has_atoms
    jump = (is_whole.any() or has_atoms) and tool("mass")
    lower, upper, interval = y, y, fit.censored.any() and tool("interval")
    if interval:
        lower, upper = (np.where(fit.censored, bound, y) for bound in fit.bounds)
    before = np.where(is_whole, np.ceil(lower) - 1, just_below(lower) if has_atoms else lower)

    def evaluate(number: int) -> RowLaw:
        found, at = fit.state_weights(number, given), np.full(y.shape, -np.inf)
        weights = np.where(
            fit.ruled_out | excluded, 0.0, found.weights.reshape(fit.ruled_out.shape)
        )
        with np.errstate(invalid="ignore"):
            weights /= weights.sum(axis=0)
        weights = weights.reshape(-1, 1, *fit.axes.shape, *[1] * fit.support.event_ndim)
        if jump:
            at = log_mix(weights, jump(number, y))
        if interval:
            masses = interval(number, *(bound[None] for bound in fit.bounds))
            at = np.where(fit.censored, log_mix(weights, masses), at)
        below, above = logcdf(number, before), logccdf(number, upper)
        return RowLaw(found.terms, log_mix(weights, below), at, log_mix(weights, above))

    return evaluate
