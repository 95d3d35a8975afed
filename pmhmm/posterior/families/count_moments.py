"""The stationary moments of the models for counts, which have the correlations of an ARMA(p, 1)."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.counts.copying import CopiesHidden, CopiesLast, CopiesRecent
from pmhmm.distributions.counts.emissions import Copies, GammaMixed, Shifted
from pmhmm.distributions.counts.moving_average import MovingAverage
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.counts.thinning import PoissonThinning, Switches, Thinning
from pmhmm.inputs.observed import fill_gaps
from pmhmm.ops.graphs.layout import Tensor, joined
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.emissions.moments import mean_and_covariance
from pmhmm.posterior.families.base.stationary_series import Covariances, StationarySeries


class Linear(NamedTuple):
    """The mean of a count is `added` + `slopes` · the last p, and its variance about that is known.

    That variance is `noise` + `by_mean` × the series' mean + `by_square` × its mean square.
    """

    slopes: Tensor  # (..., p)
    added: Any
    noise: Any
    by_mean: Any = 0.0
    by_square: Any = 0.0
    #: What a moving-average part adds to the covariance at lag 1.
    lagged: Any = 0.0
    #: If not 0, the variance itself, which `noise` and the next two then do not give.
    variance: Any = 0.0


def _of(dist: Tensor) -> tuple[Tensor, Tensor]:
    mean, covariance = mean_and_covariance(dist)
    return mean[..., 0], covariance[..., 0, 0]


@singledispatch
def _linear(law: Any, own: Parameters) -> Linear:
    raise NotImplementedError


@_linear.register
def _(law: PoissonThinning, own: Parameters) -> Linear:
    return Linear(own["alpha"][..., None], own["mu"], own["mu"], own["alpha"] * (1 - own["alpha"]))


@_linear.register
def _(law: Thinning, own: Parameters) -> Linear:
    a, size, (mean, variance) = own["alpha"], own["size"][..., None], _of(own["innovation"])
    if law.kind == "beta_binomial":
        spread = a * (1 - a) / (size + 1)
        return Linear(a, mean, variance, (size * spread).sum(axis=-1), spread.sum(axis=-1))
    slopes, spread = {
        "binomial": (size * a, size * a * (1 - a)),
        "poisson": (a, a),
        "negative_binomial": (size * (1 - a) / a, size * (1 - a) / a**2),
    }[law.kind]
    return Linear(slopes, mean, variance, spread.sum(axis=-1))


@_linear.register
def _(law: Switches, own: Parameters) -> Linear:
    n, a, b = own["n"], own["alpha"], own["beta"]
    return Linear((a - b)[..., None], n * b, n * b * (1 - b), a * (1 - a) - b * (1 - b))


@_linear.register
def _(law: MovingAverage, own: Parameters) -> Linear:
    b, (mean, variance) = own["beta"], _of(own["innovation"])
    a = own.get("alpha", pt.zeros((), "float64"))
    noise = variance * (1 + b**2 + a * b) + b * (1 - b) * mean
    return Linear(a[..., None], (1 + b) * mean, noise, a * (1 - a), lagged=b * variance)


@_linear.register(CopiesLast)
@_linear.register(CopiesRecent)
def _(law: Any, own: Parameters) -> Linear:
    (mean, variance), slopes = _of(own["marginal"]), own["rho"][..., None] * own.get("weights", 1.0)
    return Linear(slopes, (1 - own["rho"]) * mean, 0.0, variance=variance)


@_linear.register
def _(law: CopiesHidden, own: Parameters) -> Linear:
    (mean, variance), (fresh, after_fresh, after_copy) = _of(own["marginal"]), law.chances(own)
    kept = fresh * after_fresh + (1 - fresh) * after_copy
    same = (1 - fresh) * (fresh * (1 - after_fresh) + (1 - fresh) * after_copy)
    lagged = (same - kept) * variance
    return Linear(kept[..., None], (1 - kept) * mean, 0.0, lagged=lagged, variance=variance)


def _packed(law: Any, parameters: Parameters) -> Tensor:
    """Return a model's `Linear` along one last axis."""
    slopes, *numbers = _linear(law, parameters)
    return joined([slopes, *(pt.cast(number, "float64")[..., None] for number in numbers)])


def _covariances(cases: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the means, (N,), and autocovariances, (N, longest + 1), from rows of `_packed`.

    They are NaN for a case that is not stationary.
    """
    slopes = cases[:, :-6]
    added, noise, by_mean, by_square, lagged, variance = cases[:, -6:].T
    order, is_stationary = slopes.shape[1], np.abs(slopes).sum(axis=1) < 1
    slopes = np.where(is_stationary[:, None], slopes, 0.0)
    mean = added / (1 - slopes.sum(axis=1))
    # The Yule-Walker equations for lags 0 to p.
    system, known = (
        np.tile(np.eye(order + 1), (len(cases), 1, 1)),
        np.zeros((len(cases), order + 1)),
    )
    for lag in range(order + 1):
        for n in range(order):
            system[:, lag, abs(lag - n - 1)] -= slopes[:, n]
    system[:, 0, 0] -= by_square
    known[:, 0], known[:, 1] = noise + by_mean * mean + by_square * mean**2, lagged
    system[variance > 0, 0], known[variance > 0, 0] = np.eye(order + 1)[0], variance[variance > 0]
    found = list(np.linalg.solve(system, known[..., None])[..., 0].T)
    while len(found) <= longest:
        found.append(np.einsum("np,pn->n", slopes, found[: -order - 1 : -1]))
    valid = np.where(is_stationary, 1.0, np.nan)
    return mean * valid, (np.array(found[: longest + 1]) * valid).T


def _expected_past(law: Any, own: Parameters, summary: Summary) -> Summary:
    """Return the means of the last counts, which may not have been seen."""
    if isinstance(law, PoissonThinning):
        return [summary[0] * summary[1] + summary[2]]
    if isinstance(law, Switches):
        return [summary[0] * summary[1] + (own["n"] - summary[0]) * summary[2]]
    return summary


def _state_means(parts: Any, value: Tensor) -> Tensor:
    """Return what broadcasts to (..., T, K)."""
    law = parts.emission
    if isinstance(law, Shifted):
        return pt.arange(law.count) + _of(law.innovation)[0][..., None]
    if isinstance(law, GammaMixed):
        return (law.shape / law.rate)[..., None]
    if isinstance(law, Copies):
        copied = (pt.moveaxis(law.values, 0, -2) * law.weights[..., None, :-1]).sum(axis=-1)
        return copied + (law.weights[..., -1] * _of(law.marginal)[0])[..., None]
    summary = parts.summaries(
        *fill_gaps(value, parts.missing, law.support), parts.start.summary
    ).before
    linear, past = (
        _linear(parts.dynamics, parts.parameters),
        _expected_past(parts.dynamics, parts.parameters, summary),
    )
    return (linear.added + sum(linear.slopes[..., n] * x for n, x in enumerate(past)))[..., None]


def count_means(fit: Fit) -> Callable[[int], np.ndarray]:
    """Do the work of `Analysis.state_means`."""
    rng = np.random.default_rng(0)
    means = fit.graph.compile("means", lambda: [_state_means(fit.parts, fit.value)], rng=rng)
    return lambda number: means(number)[0][..., None]


class CountSeries(StationarySeries):
    """Its moments have formulas."""

    def _compile_terms(self, fit: Fit) -> Callable[[int], np.ndarray]:
        linear = fit.graph.compile(
            "linear",
            lambda: [_packed(fit.parts.dynamics, fit.parts.parameters)],
            rng=np.random.default_rng(0),
        )
        return lambda number: linear(number)[0]

    def covariances(self, number: int, longest: int) -> Covariances:
        mean, by_lag = _covariances(self.chain.cases(self._terms(number)), longest)
        return Covariances.of(mean[:, None], by_lag[..., None, None])
