"""The probability that a scalar distribution gives to an interval, accurate far into its tails.

It comes from the cdf or the upper tail where one has digits left, and else from the density.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmhmm._compat.pymc_internals import ANY_MIXTURE
from pmhmm._compat.versions import logsumexp, quotient
from pmhmm.angles.circular import CIRCULAR, is_angle, log_arc
from pmhmm.inputs.dists import (
    central_value,
    evaluated,
    is_logit_normal,
    parameters_of,
    unwrapped,
    without_checks,
)
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.survival import safe_log
from pmhmm.ops.tails import log_complement

# A difference of two tails must be this share of the larger, which must not have underflowed.
_LEAST_SHARE, _LEAST_TAIL = -18.0, -600.0
_TERMS = 32  # of a count's tail, before the rest is taken as geometric

# The tanh-sinh rule on (0, 1).
_STEPS = np.arange(-7, 8) * 0.375
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.cosh(_STEPS) * _NODES * (1 - _NODES)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())

Fallback = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def _is_discrete(dist: Tensor) -> bool:
    return not dist.dtype.startswith("float")


def _added_up(dist: Tensor, x: Tensor, is_upper: bool) -> Tensor | None:
    """Return a tail of one of the bounded counts whose cdf PyMC has for scalars only."""
    op = dist.owner.op
    if not isinstance(op, pm.BetaBinomial | pm.HyperGeometric):
        return None
    trials = op.dist_params(dist.owner)[0 if isinstance(op, pm.BetaBinomial) else -1]
    counts = pt.shape_padright(pt.arange(trials.max() + 1, dtype="int64"), max(x.ndim, dist.ndim))
    logs = evaluated(guarded_logp, dist, [counts], 0)[0]
    return log_sum(pt.switch(counts > x if is_upper else counts <= x, logs, -np.inf))


def _logit(x: Tensor) -> Tensor:
    return safe_log(pt.clip(x, 0, 1)) - safe_log(pt.clip(1 - x, 0, 1))


def log_lower_tail(dist: Tensor, x: Tensor) -> Tensor:
    """`pm.logcdf`, for a few more families."""
    if is_logit_normal(dist):
        return _log_mass(dist, pt.zeros_like(x), x, _of_a_tail)
    if is_angle(dist):
        return _log_mass(dist, pt.full_like(x, -np.inf, "float64"), x, _of_a_tail)
    return pm.logcdf(dist, x) if (tail := _added_up(dist, x, False)) is None else tail


def _logcdf(dist: Tensor, x: Tensor) -> Tensor:
    return without_checks(log_lower_tail(dist, x.astype("int64") if _is_discrete(dist) else x))[0]


def _logp(dist: Tensor, x: Tensor) -> Tensor:
    return without_checks(guarded_logp(dist, x.astype("int64") if _is_discrete(dist) else x))[0]


def _as_cdf(dist: Tensor, x: Tensor) -> tuple[Tensor, Any] | None:
    """Return a distribution and a value whose cdf is Pr(X > x), for x within the support."""
    op = dist.owner.op
    parameters = parameters_of(dist)
    if isinstance(op, pm.StudentT):
        return dist, 2 * parameters[1] - x
    if isinstance(op, pm.Cauchy | pm.Laplace | pm.Logistic):
        return dist, 2 * parameters[0] - x
    if isinstance(op, pm.Beta):
        return pm.Beta.dist(*parameters[::-1]), 1 - x
    if isinstance(op, pm.Gamma):
        return pm.InverseGamma.dist(parameters[0], 1 / parameters[1]), 1 / pt.maximum(x, 1e-300)
    if isinstance(op, pm.Binomial):
        return pm.Binomial.dist(parameters[0], 1 - parameters[1]), parameters[0] - x - 1
    if isinstance(op, pm.Poisson):
        return pm.Gamma.dist(pt.maximum(x, 0) + 1.0, 1), parameters[0]
    if isinstance(op, pm.NegativeBinomial):
        return pm.Beta.dist(pt.maximum(x, 0) + 1.0, parameters[0]), 1 - parameters[1]
    return None


def log_upper_tail(dist: Tensor, x: Tensor) -> Tensor:
    """`pm.logccdf`, which for most families is one minus the cdf, with more digits if possible."""
    if is_logit_normal(dist):
        return _log_mass(dist, x, pt.ones_like(x), _of_a_tail)
    if is_angle(dist):
        return _log_mass(dist, x, pt.full_like(x, np.inf, "float64"), _of_a_tail)
    if (mirrored := _as_cdf(dist, x)) is None:
        return pm.logccdf(dist, x) if (tail := _added_up(dist, x, True)) is None else tail
    tail = _logcdf(mirrored[0], pt.as_tensor(mirrored[1]))
    return pt.switch(x < 0, 0.0, tail) if _is_discrete(dist) else tail


def _normal(mu: Tensor, sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Mirror the interval into the upper half, where `erfcx` cannot overflow."""

    def standard(x: Tensor) -> Tensor:
        x = x.astype("float64")
        finite = quotient(pt.switch(pt.isinf(x), 0.0, x) - mu, sigma * np.sqrt(2))
        return pt.switch(pt.isinf(x), pt.sign(x) * np.float64(1e100), finite)

    a, b = standard(lower), standard(upper)
    near, far = pt.switch(a + b > 0, a, -b), pt.switch(a + b > 0, b, -a)
    is_tail = near > 1
    start, end = pt.switch(is_tail, near, 1.0), pt.switch(is_tail, pt.minimum(far, near + 30), 2.0)
    rest = pt.erfcx(end) * pt.exp((start - end) * (start + end))
    tail = pt.log(pt.erfcx(start) - rest) - start**2
    middle = pt.log(pt.switch(is_tail, 1.0, pt.erf(far) - pt.erf(near)))
    return pt.switch(is_tail, tail, middle) - np.log(2)


def _difference(
    tail: Callable[[Tensor], Tensor], small: Tensor, large: Tensor, inner: Tensor
) -> tuple[Tensor, Tensor]:
    """Return log(`tail` at `large` − at `small`), and whether it has digits. ±inf give 1 and 0."""

    def at(x: Tensor, wanted: Tensor, otherwise: float) -> Tensor:
        return pt.switch(wanted, tail(pt.switch(wanted, x, inner)), otherwise)

    # A first look decides where the tail is of use, so that its gradient is not taken elsewhere.
    low = disconnected_grad(at(small, ~pt.isinf(small), -np.inf))
    high = disconnected_grad(at(large, ~pt.isinf(large), 0.0))
    usable = (high > _LEAST_TAIL) & (pt.log(-pt.expm1(low - high)) > _LEAST_SHARE)
    low, high = at(small, usable & (low > high - 50), -np.inf), at(large, usable & (high < 0), 0.0)
    return high + log_complement(low - high), usable


def _of_a_cell(dist: Tensor, lower: Tensor, upper: Tensor, inner: Tensor) -> Tensor:
    """Integrate with the log density taken as linear between the ends."""
    left, right = _logp(dist, lower), _logp(dist, upper)
    inside = (left > -np.inf) & (right > -np.inf)
    left, right = pt.switch(inside, left, 0.0), pt.switch(inside, right, 0.0)
    fall = abs(left - right) + 1e-12
    area = pt.maximum(left, right) + pt.log(-pt.expm1(-fall) / fall * (upper - lower))
    return pt.switch(inside, area, -np.inf)


def log_sum(terms: Tensor) -> Tensor:
    """Sum over the first axis, with a gradient of 0 if all are -inf."""
    some = (terms > -np.inf).any(axis=0)
    return pt.switch(some, logsumexp(pt.switch(some, terms, 0.0), axis=0), -np.inf)


def _of_counts(dist: Tensor, lower: Tensor, upper: Tensor, inner: Tensor) -> Tensor:
    """Add up the terms from the end that is nearer the centre."""
    rises = ~pt.isinf(lower) & ((lower >= inner) | pt.isinf(upper))
    start, count = pt.switch(rises, lower + 1, upper), upper - lower
    steps = pt.shape_padright(np.arange(float(_TERMS)), start.ndim)
    terms = _logp(dist, start + pt.switch(rises, steps, -steps))
    terms = pt.switch(steps < count, terms, -np.inf)
    goes_on = (terms[-1] > -np.inf) & (terms[-1] < terms[-2]) & (count > _TERMS)
    last = pt.switch(goes_on, terms[-1], 0.0)
    ratio = last - pt.switch(goes_on, terms[-2], 1.0)
    share = pt.expm1(ratio * pt.clip(count - _TERMS, 1, 1e15)) / pt.expm1(ratio)
    rest = pt.switch(goes_on, last + ratio + pt.log(share), -np.inf)
    return log_sum(pt.concatenate([terms, rest[None]]))


def _of_a_tail(dist: Tensor, lower: Tensor, upper: Tensor, inner: Tensor) -> Tensor:
    """Integrate over the log of the distance from the centre, in which tails are exponential."""
    rises = ~pt.isinf(lower) & ((lower >= inner) | pt.isinf(upper))
    start, width = pt.switch(rises, lower, upper), pt.minimum(upper - lower, np.float64(1e100))
    is_apart = abs(start - inner) > 1e-6 * pt.minimum(width, 1.0)
    distance = pt.switch(is_apart, abs(start - inner), 1.0)

    def log_height(v: Tensor) -> Tensor:
        x = start + pt.switch(rises, distance, -distance) * pt.expm1(v)
        return _logp(dist, x) + v + pt.log(distance)

    length = pt.log1p(width / distance)
    nudge = pt.minimum(length / 2, 1e-5)
    first, second = log_height(nudge), log_height(2 * nudge)
    known = (abs(first) < np.inf) & (abs(second) < np.inf)
    rate = pt.maximum((pt.switch(known, first, 0.0) - pt.switch(known, second, 0.0)) / nudge, 0.1)
    covered = -pt.expm1(-rate * length)
    u = -pt.log1p(-pt.shape_padright(_NODES, rate.ndim) * covered)
    terms = log_height(u / rate) + u + pt.shape_padright(_LOG_WEIGHTS, rate.ndim)
    return log_sum(terms) + pt.log(covered / rate)


def _log_mass(dist: Tensor, lower: Tensor, upper: Tensor, fallback: Fallback) -> Tensor:
    """Return log Pr(`lower` < X <= `upper`)."""
    dist = unwrapped(dist) if is_angle(dist) else dist
    op = dist.owner.op
    if isinstance(op, pm.Normal | pm.LogNormal):
        if isinstance(op, pm.LogNormal):
            lower, upper = (safe_log(pt.maximum(end, 0)) for end in (lower, upper))
        mu, sigma = op.dist_params(dist.owner)
        return pt.switch(upper > -np.inf, _normal(mu, sigma, lower, upper), -np.inf)
    if is_logit_normal(dist):
        lower, upper = (_logit(end) for end in (lower, upper))
        mu, sigma = op.dist_params(dist.owner)
        return pt.switch(upper > lower, _normal(mu, sigma, lower, upper), -np.inf)
    if isinstance(op, CIRCULAR):
        return log_arc(dist, lower, upper)
    if isinstance(op, pm.DiracDelta):
        (point,) = op.dist_params(dist.owner)
        return pt.switch((lower < point) & (point <= upper), 0.0, -np.inf)
    if isinstance(op, ANY_MIXTURE):
        weights, *components = op.dist_params(dist.owner)
        if len(components) == 1:
            each = _log_mass(components[0], lower[..., None], upper[..., None], fallback)
        else:
            masses = [_log_mass(component, lower, upper, fallback) for component in components]
            each = pt.stack(pt.broadcast_arrays(*masses), axis=-1)
        return log_sum(pt.moveaxis(safe_log(weights) + each, -1, 0))

    inner = central_value(dist)
    inner = pt.ones(()) if inner is None else disconnected_grad(inner.astype("float64"))
    mass, usable = _difference(lambda x: _logcdf(dist, x), lower, upper, inner)
    if _as_cdf(dist, inner) is not None:
        above, better = _difference(lambda x: log_upper_tail(dist, x), upper, lower, inner)
        better &= (lower >= inner) | ~usable
        mass, usable = pt.switch(better, above, mass), usable | better
    if fallback is not _of_a_cell:  # give it a harmless interval where it is not needed
        lower, upper = pt.switch(usable, inner, lower), pt.switch(usable, inner + 1, upper)
    return pt.switch(usable, mass, fallback(dist, lower, upper, inner))


def log_cells(dist: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log probability of narrow cells of a grid."""
    return _log_mass(dist, lower, upper, _of_a_cell)


def just_below(x: Any) -> Any:
    """Return a value at which the cdf leaves out a point mass at x, such as a hurdle's at 0."""
    return x - abs(x) * 2e-16 - 1e-300


def log_interval(dist: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return log Pr(`lower` <= X <= `upper`). The bounds are floats, and may be infinite."""
    if _is_discrete(dist):
        return _log_mass(dist, pt.ceil(lower) - 1, pt.floor(upper), _of_counts)
    return _log_mass(dist, just_below(lower), upper, _of_a_tail)
