"""The probability that a scalar distribution gives to an interval, accurate far into its tails."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureRV
from pytensor.gradient import disconnected_grad

from pmhmm.inputs.dists import guarded_logp, without_checks
from pmhmm.ops.layout import Tensor
from pmhmm.ops.survival import safe_log

# One minus a cdf is good to about 1e-16, and a cdf itself to where it underflows.
_LEAST_UPPER_TAIL, _LEAST_LOWER_TAIL = -18.0, -600.0


def _formula(function: Callable[..., Tensor], dist: Tensor, value: Tensor) -> Tensor:
    return without_checks(function(dist, value))[0]


def _normal(mu: Tensor, sigma: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Mirror the interval into the upper half, where `erfcx` cannot overflow."""
    a, b = (lower - mu) / sigma / np.sqrt(2), (upper - mu) / sigma / np.sqrt(2)
    near, far = pt.switch(a + b > 0, a, -b), pt.switch(a + b > 0, b, -a)
    is_tail = near > 1
    start, end = pt.switch(is_tail, near, 1.0), pt.switch(is_tail, far, 2.0)
    rest = pt.erfcx(end) * pt.exp((start - end) * (start + end))
    tail = pt.log(pt.erfcx(start) - rest) - start**2
    middle = pt.log(pt.switch(is_tail, 1.0, pt.erf(far) - pt.erf(near)))
    return pt.switch(is_tail, tail, middle) - np.log(2)


def _by_density(dist: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Integrate with the log density taken as linear between the ends."""
    left, right = (_formula(guarded_logp, dist, end) for end in (lower, upper))
    inside = (left > -np.inf) & (right > -np.inf)
    left, right = pt.switch(inside, left, 0.0), pt.switch(inside, right, 0.0)
    fall = abs(left - right) + 1e-12
    area = pt.maximum(left, right) + pt.log(-pt.expm1(-fall) / fall * (upper - lower))
    return pt.switch(inside, area, -np.inf)


def _by_cdf(dist: Tensor, lower: Tensor, upper: Tensor, inner: Tensor) -> Tensor:
    # A first look decides where the cdf is of use, so that its gradient is not taken elsewhere.
    left, right = (disconnected_grad(_formula(pm.logcdf, dist, end)) for end in (lower, upper))
    mass = right + pt.log(-pt.expm1(left - right))
    usable = (right > _LEAST_LOWER_TAIL) & (mass - right > _LEAST_UPPER_TAIL)
    starts, ends = usable & (left > right - 50), usable & (right < 0)
    left = pt.switch(starts, _formula(pm.logcdf, dist, pt.switch(starts, lower, inner)), -np.inf)
    right = pt.switch(ends, _formula(pm.logcdf, dist, pt.switch(ends, upper, inner)), 0.0)
    mass = right + pt.log(-pt.expm1(left - right))
    return pt.switch(usable, mass, _by_density(dist, lower, upper))


def log_cells(dist: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return log Pr(`lower` < X <= `upper`) for narrow cells that lie along the first axis.

    The bounds have one axis more than the distribution, and are finite.
    """
    op = dist.owner.op
    if isinstance(op, pm.Normal):
        mu, sigma = op.dist_params(dist.owner)
        return _normal(mu, sigma, lower, upper)
    if isinstance(op, MixtureRV):
        weights, *components = op.dist_params(dist.owner)
        if len(components) == 1:
            each = log_cells(components[0], lower[..., None], upper[..., None])
        else:
            cells = [log_cells(component, lower, upper) for component in components]
            each = pt.stack(pt.broadcast_arrays(*cells), axis=-1)
        return pt.logsumexp(safe_log(weights) + each, axis=-1)
    middle = (lower + upper) / 2
    below = disconnected_grad(_formula(pm.logcdf, dist, middle))
    distance = abs(below - np.log(0.5))
    nearest = pt.argmin(pt.switch(pt.isnan(distance), np.inf, distance), axis=0, keepdims=True)
    return _by_cdf(dist, lower, upper, disconnected_grad(middle.ravel()[nearest]))
