"""The law of a count several steps ahead, where no emission gives it.

Counts that descend from the last ones have a generating function in closed form, and one Fourier
transform turns that into probabilities.
"""

from collections.abc import Callable
from functools import partial, reduce, singledispatch
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.polynomial.polynomial import polyval

from pmhmm.distributions.counts.copying import CopiesRecent
from pmhmm.distributions.counts.innovations import log_pmf, parameters_of, reach
from pmhmm.distributions.counts.poisson_gamma_level import Level
from pmhmm.distributions.counts.stepping import SOURCES
from pmhmm.distributions.counts.thinning import Thinning
from pmhmm.inputs.errors import warn
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.families.base.step_laws import StepLaws

#: The transform's error in any probability is below this.
RESOLUTION = 1e-12
_MOST_POINTS, _MOST_SQUARED = 2**26, 4096
_LEAST_PATHS = 40_000  # for all draws together
Rows = dict[str, np.ndarray]  # one series' parameters, each (steps, n)
Generating = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _of_unit(kind: str, size: Any, alpha: Any, z: np.ndarray) -> np.ndarray:
    if kind == "poisson":
        return np.exp(alpha * (z - 1))
    return (1 - alpha + alpha * z if kind == "binomial" else alpha / (1 - (1 - alpha) * z)) ** size


def _described(dist: Tensor, is_tabulated: bool) -> tuple[Tensor, Generating]:
    """Return numbers (..., n) that define a law, and its generating function of a row of them."""
    if not is_tabulated and isinstance(dist.owner.op, pm.Poisson | pm.NegativeBinomial):
        kind = "poisson" if isinstance(dist.owner.op, pm.Poisson) else "negative_binomial"
        numbers = pt.stack(pt.broadcast_arrays(*parameters_of(dist)), axis=-1)
        return numbers, lambda row, z: _of_unit(kind, row[0], row[-1], z)
    return pt.exp(log_pmf(dist, pt.arange(reach(dist) + 1))[0]), lambda row, z: polyval(z, row)


@singledispatch
def _generating(law: Any, rows: Rows, last: np.ndarray, fresh: Any, z: np.ndarray) -> np.ndarray:
    """Return E z^count at each step, (steps, len(z)), after the summary `last`."""
    raise NotImplementedError


@_generating.register
def _(law: Thinning, rows: Rows, last: np.ndarray, fresh: Any, z: np.ndarray) -> np.ndarray:
    steps = len(rows["alpha"])
    # What one unit at a step leaves at each later step, for the next `order` steps.
    later: dict[int, np.ndarray] = {}
    found = np.ones((steps, len(z)), complex)
    for step in range(steps - 1, -law.order - 1, -1):
        own = np.ones_like(found)
        for t, theirs in later.items():
            own *= _of_unit(law.kind, rows["size"][t, 0], rows["alpha"][t, t - step - 1], theirs)
        later.pop(step + law.order, None)
        if step >= 0:
            own[step], later[step] = z, own
        found *= fresh(rows["innovation"][step], own) if step >= 0 else own ** last[-step - 1]
    return found


@_generating.register
def _(law: CopiesRecent, rows: Rows, last: np.ndarray, fresh: Any, z: np.ndarray) -> np.ndarray:
    each, drawn = [z**value for value in last[::-1]], fresh(rows["marginal"][0], z)
    for rho, weights in zip(rows["rho"], rows["weights"], strict=True):
        each.append(rho * (weights[::-1] @ each[-law.order :]) + (1 - rho) * drawn)
    return np.array(each[law.order :])


@_generating.register
def _(law: Level, rows: Rows, last: np.ndarray, fresh: Any, z: np.ndarray) -> np.ndarray:
    (shape, rate), chances = last, []
    for omega, exposure in zip(rows["omega"], rows["exposure"], strict=True):
        chances.append(omega * rate / (rate := omega * rate + exposure))
    # The log of the generating function is linear in the level's shape, with these slopes.
    slopes = np.zeros((len(chances), len(z)), complex)
    for step, p in reversed(list(enumerate(chances))):
        at = np.exp(slopes)
        at[step] = z
        slopes = rows["omega"][step] * (slopes + np.log(p / (1 - (1 - p) * at)))
    return np.exp(shape * slopes)


def _transformed(law: Any, rows: Rows, last: np.ndarray, fresh: Any) -> np.ndarray:
    means = _generating(law, rows, last, fresh, np.array([1 + 1e-20j])).imag * 1e20
    size = 2.0 ** np.ceil(np.log2(3 * max(means.max(), *last) + 64))
    while size * len(means) <= _MOST_POINTS:
        circle = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        table = np.fft.irfft(_generating(law, rows, last, fresh, circle))
        if np.abs(table[:, int(size) * 3 // 4 :]).max() < RESOLUTION / 10:
            return table
        size *= 2
    raise ValueError("the counts grow too large to tabulate. Take quantiles of `forecast`.")


def _by_matrices(rows: Rows, last: np.ndarray) -> np.ndarray:
    """Beta-binomial survivors are not independent, so their law is carried from step to step."""
    from scipy.stats import betabinom  # slow to import

    table, now = [], np.eye(1, int(last[0]) + 1, int(last[0]))[0]
    for (alpha,), (size,), added in zip(
        rows["alpha"], rows["size"], rows["innovation"], strict=True
    ):
        if len(now) > _MOST_SQUARED:
            raise ValueError("the counts grow too large to tabulate. Take quantiles of `forecast`.")
        counts = np.arange(len(now))
        survivors = now @ betabinom.pmf(counts, counts[:, None], alpha * size, (1 - alpha) * size)
        now = np.convolve(survivors, added)
        table.append(now := now[: np.flatnonzero(now > 1e-6 * RESOLUTION)[-1] + 1])
    return np.stack([_padded(row, max(map(len, table))) for row in table])


def _by_simulation(rows: Rows, last: np.ndarray, paths: int, rng: Any) -> np.ndarray:
    """At several lags, the survivors after the first step are simulated. Innovations are exact."""
    from scipy.stats import betabinom

    table: list[np.ndarray] = []
    recent = np.tile(last.astype(int), (paths, 1))
    for alpha, size, added in zip(rows["alpha"], rows["size"], rows["innovation"], strict=True):
        shapes = np.maximum([alpha * size, (1 - alpha) * size], 1e-300)
        survivors = rng.binomial(recent, rng.beta(*shapes, recent.shape)).sum(axis=1)
        each = (
            betabinom.pmf(np.arange(n + 1), n, *ab)
            for n, ab in zip(recent[0], shapes.T, strict=True)
        )
        table.append(
            reduce(np.convolve, [np.bincount(survivors) / paths] if table else each, added)
        )
        counts = survivors + rng.choice(len(added), paths, p=added / added.sum())
        recent = np.c_[counts, recent[:, :-1]]
    return np.stack([_padded(row, max(map(len, table))) for row in table])


def _lacks_a_formula(law: Any) -> bool:
    return isinstance(law, Thinning) and law.kind == "beta_binomial" and law.order > 1


def _padded(table: np.ndarray, size: int) -> np.ndarray:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, max(size - table.shape[-1], 0))])


def mixed_table(future: Future) -> np.ndarray:
    """Return Pr(count = 0, 1, ...) at each future row, mixed over the draws: (..., R, N)."""
    parts, law = future.parts, future.parts.dynamics
    by_matrices = isinstance(law, Thinning) and law.kind == "beta_binomial"
    rows, fresh = {}, None
    for name, argument in law.arguments(parts.parameters).items():
        value = parts.parameters[name]
        rows[name] = value if argument.core else value[..., None]
        if name in SOURCES:
            rows[name], fresh = _described(value, by_matrices)
    full = [pt.broadcast_to(v, (*future.shape, lengths(v)[-1])) for v in rows.values()]
    function = future.graph.compile("rows", lambda: full)
    totals: dict[int, np.ndarray] = {}
    tabulate: Callable[[Rows, np.ndarray], np.ndarray] = _by_matrices
    if _lacks_a_formula(law):
        paths = -(-_LEAST_PATHS // len(future.fit.draws))
        tabulate = partial(_by_simulation, paths=paths, rng=np.random.default_rng(0))
        warn(
            "With beta-binomial thinning at several lags this forecast has no formula, so it is "
            f"estimated from {paths * len(future.fit.draws):,} simulated paths."
        )
    for number in future.fit.numbers():
        arrays = [v.reshape(-1, future.steps, v.shape[-1]) for v in function(number)]
        (summaries,) = future.end.carried(number)
        for n, last in enumerate(summaries.reshape(len(arrays[0]), -1)):
            own = {name: values[n] for name, values in zip(rows, arrays, strict=True)}
            table = tabulate(own, last) if by_matrices else _transformed(law, own, last, fresh)
            total = totals.get(n, np.zeros(1))
            totals[n] = _padded(total, table.shape[-1]) + _padded(table, total.shape[-1])
    size = max(total.shape[-1] for total in totals.values())
    table = np.stack([_padded(total, size) for total in totals.values()]) / len(future.fit.draws)
    return np.maximum(table, 0).reshape(*future.shape, size)


class TabulatedLaws(StepLaws):
    """Counts whose probabilities come from `mixed_table`."""

    def __init__(self, future: Future, weights: np.ndarray) -> None:
        super().__init__(future, future.fit.parts, weights)
        self._table = mixed_table(future)
        self.method = "simulation" if _lacks_a_formula(future.parts.dynamics) else "exact"

    def log(self, what: str, values: np.ndarray) -> np.ndarray:
        table, last, x = self._table, self._table.shape[-1] - 1, values
        if is_tail := what != "logp":
            table = table.cumsum(axis=-1) / table.sum(axis=-1, keepdims=True)
        found = np.take_along_axis(table[None], x.clip(0, last).astype(int)[..., None], -1)[..., 0]
        is_count = (x >= 0) & ((x == np.floor(x)) & (x < np.inf) | is_tail)
        found = np.where(is_count & ((x <= last) | is_tail), found, 0.0)
        if not is_tail and (is_count & (found < RESOLUTION)).any():
            warn(f"Probabilities below {RESOLUTION:g} are not resolved in this forecast.")
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(1 - found, 0) if what == "logccdf" else found)

    def mean(self) -> np.ndarray:
        return self._table @ np.arange(self._table.shape[-1])
