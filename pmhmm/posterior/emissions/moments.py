"""The mean and covariance of a PyMC distribution. PyMC knows no variances."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compat.pymc_internals import ANY_MIXTURE, print_name
from pmhmm.angles.circular import CIRCULAR, unit_vector_moments
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import Block, JointEmission
from pmhmm.inputs.dists import resized
from pmhmm.inputs.errors import warn
from pmhmm.ops.graphs.layout import Tensor, expanded, joined, lengths

SIMULATIONS = 20_000


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] * right[..., None, :]


def _one_trial(p: Tensor) -> Tensor:
    return p[..., None] * pt.eye(p.shape[-1]) - _outer(p, p)


def _categorical(p: Tensor) -> tuple[Tensor, Tensor]:
    values = pt.arange(p.shape[-1])
    mean = (p * values).sum(axis=-1)
    return mean, (p * (values - mean[..., None]) ** 2).sum(axis=-1)


def _beta_binomial(n: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return n * a / (a + b), n * a * b * (a + b + n) / ((a + b) ** 2 * (a + b + 1))


def _student(nu: Tensor, mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    return pt.switch(nu > 1, mu, np.nan), pt.switch(nu > 2, sigma**2 * nu / (nu - 2), np.inf)


def _log_normal(mu: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    return pt.exp(mu + sigma**2 / 2), pt.expm1(sigma**2) * pt.exp(2 * mu + sigma**2)


def _weibull(shape: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    mean = scale * pt.gamma(1 + 1 / shape)
    return mean, scale**2 * pt.gamma(1 + 2 / shape) - mean**2


def _dirichlet(a: Tensor) -> tuple[Tensor, Tensor]:
    total = a.sum(axis=-1, keepdims=True)
    return a / total, _one_trial(a / total) / (total[..., None] + 1)


#: From the parameters of each distribution's Op, which are not always those of its `.dist()`.
_FORMULAS: dict[type, Callable[..., tuple[Any, Any]]] = {
    pm.Bernoulli: lambda p: (p, p * (1 - p)),
    pm.Beta: lambda a, b: (a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))),
    pm.BetaBinomial: _beta_binomial,
    pm.Binomial: lambda n, p: (n * p, n * p * (1 - p)),
    pm.Categorical: _categorical,
    pm.DiracDelta: lambda c: (c, 0 * c),
    pm.Dirichlet: _dirichlet,
    pm.Exponential: lambda scale: (scale, scale**2),
    pm.Gamma: lambda shape, scale: (shape * scale, shape * scale**2),
    pm.Geometric: lambda p: (1 / p, (1 - p) / p**2),
    pm.Laplace: lambda mu, b: (mu, 2 * b**2),
    pm.Logistic: lambda mu, s: (mu, (s * np.pi) ** 2 / 3),
    pm.LogNormal: _log_normal,
    pm.Multinomial: lambda n, p: (n[..., None] * p, n[..., None, None] * _one_trial(p)),
    pm.MvNormal: lambda mu, cov: (mu, cov),
    pm.NegativeBinomial: lambda n, p: (n * (1 - p) / p, n * (1 - p) / p**2),
    pm.Normal: lambda mu, sigma: (mu, sigma**2),
    pm.Poisson: lambda mu: (mu, mu),
    pm.StudentT: _student,
    pm.Uniform: lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    pm.Weibull: _weibull,
}


def _mixture(as_angle: bool, weights: Tensor, *components: Tensor) -> tuple[Tensor, Tensor]:
    pairs = [mean_and_covariance(component, as_angle) for component in components]
    means, covariances = pairs[0]
    if len(pairs) > 1:
        means = pt.stack(pt.broadcast_arrays(*(mean for mean, _ in pairs)), axis=-2)
        covariances = pt.stack(pt.broadcast_arrays(*(cov for _, cov in pairs)), axis=-3)
    mean = (weights[..., None] * means).sum(axis=-2)
    offset = means - mean[..., None, :]
    return mean, (weights[..., None, None] * (covariances + _outer(offset, offset))).sum(axis=-3)


def _simulated(dist: Tensor, as_angle: bool) -> tuple[Tensor, Tensor]:
    name = print_name(dist.owner.op)
    message = f"The moments of {name} are estimated from {SIMULATIONS:,} simulated values per draw."
    warn(message)
    values = resized(dist, (SIMULATIONS,), expand=True).astype("float64")
    values = values if dist.owner.op.ndim_supp else values[..., None]
    values = joined([pt.cos(values), pt.sin(values)]) if as_angle else values
    offset = values - values.mean(axis=0)
    return values.mean(axis=0), _outer(offset, offset).mean(axis=0)


def mean_and_covariance(dist: Tensor, as_angle: bool = False) -> tuple[Tensor, Tensor]:
    """Return (..., D) and (..., D, D). D is 1 for a number, and 2 for an angle's cos and sin."""
    op = dist.owner.op
    if op.ndim_supp > 1:
        raise ValueError("moments need an emission of numbers or vectors, not of matrices.")
    if isinstance(op, ANY_MIXTURE):
        return _mixture(as_angle, *op.dist_params(dist.owner))
    if as_angle:
        return unit_vector_moments(dist) if isinstance(op, CIRCULAR) else _simulated(dist, True)
    for family, formula in _FORMULAS.items():
        if issubclass(type(op), family):
            mean, spread = formula(*(p.astype("float64") for p in op.dist_params(dist.owner)))
            return (mean, spread) if op.ndim_supp else (mean[..., None], spread[..., None, None])
    return _simulated(dist, False)


def _of_a_block(packed: Tensor, count: int, width: int) -> Tensor:
    """Turn independent channels' (..., K, C, w, 1 + w) into (..., K, C w, 1 + C w)."""
    packed = expanded(packed, (*lengths(packed)[:-3], count, width, 1 + width))
    outer, size = lengths(packed)[:-3], count * width
    covariance = packed[..., None, 1:] * np.eye(count)[:, None, :, None]
    return joined(
        [packed[..., 0].reshape((*outer, size, 1)), covariance.reshape((*outer, size, size))]
    )


def _of_channels(emission: JointEmission) -> Tensor:
    rows, first, columns = [], 0, int((1 + emission.support.by_column("circular")).sum())
    for piece, own in emission.each():
        packed, width = state_moments(own), 1 + piece.support.circular
        packed, size = (
            _of_a_block(packed, piece.count, width) if piece.is_block else packed,
            piece.count * width,
        )
        before, after = np.zeros(first), np.zeros(columns - first - size)
        row = joined([packed[..., :1], pt.constant(before), packed[..., 1:], pt.constant(after)])
        rows.append(expanded(row, (*lengths(row)[:-2], size, 1 + columns)).swapaxes(-1, -2))
        first += size
    return joined(rows).swapaxes(-1, -2)


def state_moments(emission: Emission) -> Tensor:
    """Return each state's mean and then its covariance: (..., K, D, 1 + D), `on_the_line`."""
    if isinstance(emission, JointEmission):
        return _of_channels(emission)
    packed = []
    for component in emission.components:
        mean, covariance = mean_and_covariance(component, emission.support.circular)
        mean, covariance = pt.broadcast_arrays(mean[..., None], covariance)
        packed.append(pt.concatenate([mean[..., :1], covariance], axis=-1))
    axis = -4 if isinstance(emission, Block) else -3
    return pt.stack(pt.broadcast_arrays(*packed), axis=axis) if emission.listed else packed[0]
