"""Each count against its law given all the others, where later counts depend on it."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pmhmm.distributions.counts.copying import CopiesLast, CopiesRecent
from pmhmm.distributions.counts.driven_parts import DrivenParts
from pmhmm.inputs.observed import GAP
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws

_NEGLIGIBLE = -32.0
_ALL_TRIED = 300  # counts up to this are all tried, and larger ones only near the observation
_AT_ONCE = 24


def leave_counts_out(fit: Fit, parts: DrivenParts, with_tails: bool) -> RowLaws:
    """Put other values in the place of rows so far apart that none affects the next one's terms."""
    shape, scored = fit.axes.shape, np.flatnonzero(~fit.unscored)
    y = np.where(fit.inexact, GAP, fit.observations.values).ravel()

    def build(values: Tensor) -> list[Tensor]:
        return [
            parts.chain_and_log_densities(values).log_density[0],
            parts.dynamics.reach(parts.parameters),
        ]

    function = fit.graph.compile("terms", build, (pt.TensorType("int64", (None, *shape)),))
    is_spiked = isinstance(parts.dynamics, CopiesLast | CopiesRecent)
    tried = y.max() if is_spiked or y.max() <= _ALL_TRIED else 0

    def evaluate(number: int) -> RowLaw:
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
        return RowLaw(*found)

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
