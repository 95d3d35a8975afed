"""What makes an angle differ from a number: probabilities of arcs, and moments of cos and sin."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmhmm._compat.versions import logsumexp
from pmhmm.angles.wrapped_cauchy import WrappedCauchy, log_cauchy_arc
from pmhmm.inputs.dists import leaves_of, parameters_of
from pmhmm.ops.graphs.layout import Tensor

CIRCULAR = (pm.VonMises, WrappedCauchy)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 36.0  # the fall in log density past which an arc adds nothing


def is_angle(dist: Tensor) -> bool:
    """Whether it is a distribution on the circle, or a mixture that has one."""
    return any(isinstance(leaf.owner.op, CIRCULAR) for leaf in leaves_of(dist))


def wrap(angles: Any, centre: Any = 0.0) -> np.ndarray:
    """Return the same directions, within π of the centre."""
    return centre + np.pi - (np.pi - (angles - centre)) % (2 * np.pi)


def mean_direction(angles: np.ndarray, axis: Any = None) -> np.ndarray:
    """Return the direction of the mean of unit vectors, leaving out any NaN."""
    return np.angle(np.nansum(np.exp(1j * angles), axis=axis))


def on_the_line(values: np.ndarray, is_circular: np.ndarray) -> np.ndarray:
    """Return columns (R, C) with each angle's cosine and sine in its place."""
    pairs = zip(values.T, np.resize(is_circular, values.shape[1]), strict=True)
    return np.stack([y for x, own in pairs for y in ([np.cos(x), np.sin(x)] if own else [x])], 1)


class Directions(NamedTuple):
    """The means of C columns, from those of `on_the_line`."""

    mean: np.ndarray  # (..., C)
    length: np.ndarray  # of each angle's mean unit vector
    deviation: np.ndarray  # (..., C, C') takes cosine and sine to the sine about the mean


def directions(means: np.ndarray, is_circular: np.ndarray) -> Directions:
    """Undo `on_the_line` for means along the last axis."""
    if not np.any(is_circular):
        return Directions(means, means, np.eye(means.shape[-1]))
    is_circular = np.atleast_1d(is_circular)
    last = np.cumsum(1 + is_circular) - 1
    first, unit = last - is_circular, np.eye(means.shape[-1])
    vector = means[..., first] + 1j * means[..., last]
    turn = np.angle(vector)[..., None]
    across = np.cos(turn) * unit[last] - np.sin(turn) * unit[first]
    mean = np.where(is_circular, turn[..., 0], means[..., first])
    return Directions(mean, np.abs(vector), np.where(is_circular[:, None], across, unit[first]))


def _log_von_mises_arc(mu: Tensor, kappa: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Integrate apart the three or fewer pieces on which the density only falls or only rises."""
    start, length, kappa = pt.broadcast_arrays(lower - mu, upper - lower, kappa)
    halves = disconnected_grad(pt.floor(start / np.pi))[..., None] + np.arange(3)
    low, high = (pt.clip(x[..., None] - np.pi * halves, 0, np.pi) for x in (start, start + length))
    near = pt.switch(pt.eq(halves % 2, 0), low, np.pi - high)  # as a distance from the mode
    kappa = kappa[..., None]
    end = disconnected_grad(pt.arccos(pt.maximum(pt.cos(near) - _DEPTH / kappa, -1)))
    width = pt.switch((end < np.pi) & (end - near < high - low), end - near, high - low)
    is_used = width > 0
    heights = (
        -2
        * kappa[..., None]
        * pt.sin((near[..., None] + width[..., None] * (_NODES + 1) / 2) / 2) ** 2
    )
    areas = logsumexp(heights + np.log(_WEIGHTS / 2), axis=-1) + pt.log(
        pt.switch(is_used, width, 1.0)
    )
    total = logsumexp(pt.switch(is_used, areas, np.float64(-1e300)), axis=-1)
    return pt.switch(length > 0, total - pt.log(2 * np.pi * pt.ive(0, kappa[..., 0])), -np.inf)


def log_arc(dist: Tensor, lower: Any, upper: Any) -> Tensor:
    """Return log Pr(`lower` < X <= `upper`) for one of `CIRCULAR`, which runs from -π to π."""
    lower, upper = (pt.clip(pt.cast(end, "float64"), -np.pi, np.pi) for end in (lower, upper))
    mu, spread = (each.astype("float64") for each in parameters_of(dist))
    arc = _log_von_mises_arc if isinstance(dist.owner.op, pm.VonMises) else log_cauchy_arc
    return pt.minimum(arc(mu, spread, lower, pt.maximum(upper, lower)), 0.0)


def unit_vector_moments(dist: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean, (..., 2), and covariance of (cos X, sin X), for one of `CIRCULAR`."""
    mu, spread = pt.broadcast_arrays(*(each.astype("float64") for each in parameters_of(dist)))
    is_von_mises = isinstance(dist.owner.op, pm.VonMises)
    first, second = (
        pt.ive(n, spread) / pt.ive(0, spread) if is_von_mises else spread**n for n in (1, 2)
    )
    along, across = (
        pt.stack([pt.cos(mu + turn), pt.sin(mu + turn)], -1) for turn in (0, np.pi / 2)
    )
    variances = ((1 + second) / 2 - first**2, (1 - second) / 2)
    pairs = zip(variances, (along, across), strict=True)
    covariance = pt.add(*(v[..., None, None] * x[..., None] * x[..., None, :] for v, x in pairs))
    return first[..., None] * along, covariance
