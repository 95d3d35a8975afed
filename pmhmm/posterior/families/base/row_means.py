"""Each row's mean, from those of its states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.emissions.mixtures import by_state
from pmhmm.posterior.families.base.row_laws import GIVEN_BY_KIND

#: From a draw's number to (R, D).
RowMeans = Callable[[int], np.ndarray]


def category_shares(fit: Fit, count: int) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to each state's probability of each code: (..., T, K, n)."""
    logp = by_state(fit.graph, fit.parts, "logp", 1 + len(fit.axes.shape))
    codes = np.arange(float(count)).repeat(fit.is_last.size).reshape(count, *fit.axes.shape)
    return lambda number: np.moveaxis(np.exp(logp(number, codes)), (0, 1), (-2, -1))


def mixed_means(
    fit: Fit, kind: str, means: Callable[[int], np.ndarray], excluded: Any = False
) -> RowMeans:
    """Weigh the states' means, except where they are `excluded`, (K, ..., T)."""

    def evaluate(number: int) -> np.ndarray:
        if kind == "smoothed":
            weights = fit.likelihood(number).smoothed
        else:
            weights = fit.state_weights(number, GIVEN_BY_KIND[kind]).weights
        weights = np.where(excluded, 0.0, weights.reshape(-1, *fit.axes.shape))
        with np.errstate(invalid="ignore"):
            weights = np.moveaxis(weights / weights.sum(axis=0), 0, -1)[..., None]
            found = (weights * np.where(weights > 0, means(number), 0.0)).sum(axis=-2)
        return found.reshape(-1, found.shape[-1])

    return evaluate


def with_own_gaps(fit: Fit, means: RowMeans, at_gaps: RowMeans) -> RowMeans:
    """Where later rows depend on a value and not only on its state, they tell of a missing one."""
    return lambda number: np.where(fit.inexact.reshape(-1, 1), at_gaps(number), means(number))
