"""Multivariate normal and Student t log densities. PyMC's call LAPACK for each row and state."""

from math import prod

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pmhmm.inputs.dists import parameters_of
from pmhmm.ops.emissions.densities import SquaredDistances
from pmhmm.ops.graphs.layout import Tensor, expanded, lengths
from pmhmm.ops.graphs.logarithm import positive_log1p

_MOST_WRITTEN_OUT = 6  # dimensions, where the covariance varies by row


def _varies_by_row(parameter: Tensor, core: int) -> bool:
    return any(size != 1 for size in parameter.type.shape[: -core - 1])


def _with_a_root_for_each_state(value: Tensor, mu: Tensor, root: Tensor) -> Tensor:
    """The last batch axis is the state."""
    size = lengths(root)[-1]
    if _varies_by_row(mu, 1):
        value, mu = value - mu, pt.zeros((1, size))
    mu, root = mu.reshape((*(1, *lengths(mu))[-2:],)), root.reshape((1, *lengths(root))[-3:])
    *outer, groups, _ = lengths(value)
    states = next((n for n in (lengths(root)[0], lengths(mu)[0], groups) if n != 1), 1)
    points = value.reshape((prod(outer), groups, lengths(value)[-1]))
    mu, root = expanded(mu, (states, size)), expanded(root, (states, size, size))
    return pt.moveaxis(SquaredDistances()(points, mu, root).reshape((states, *outer)), 0, -1)


def _squared_distance(value: Tensor, mu: Tensor, root: Tensor) -> Tensor:
    if value.ndim > 1 and not _varies_by_row(root, 2):
        value = pt.atleast_Nd(value, n=max(mu.ndim, root.ndim - 1))
        if value.type.shape[-2] == 1:
            return _with_a_root_for_each_state(value, mu, root)
        if root.type.shape[-3:-2] in ((), (1,)):  # one state by itself
            return _with_a_root_for_each_state(value[..., None, :], mu[..., None, :], root)[..., 0]
    if (size := value.type.shape[-1] or root.type.shape[-1] or 99) > _MOST_WRITTEN_OUT:
        return (pt.linalg.solve_triangular(root, value - mu, lower=True, b_ndim=1) ** 2).sum(-1)
    scores: list[Tensor] = []
    for n in range(size):
        rest = value[..., n] - mu[..., n] - sum(root[..., n, m] * z for m, z in enumerate(scores))
        scores.append(rest * (1 / root[..., n, n]))
    return sum(z**2 for z in scores)


def elliptical_logp(dist: Tensor, value: Tensor) -> Tensor:
    """Return `pm.logp` of a `pm.MvNormal` or a `pm.MvStudentT`."""
    *nu, mu, cov = parameters_of(dist)
    root = pt.linalg.cholesky(cov)
    diagonal, size = pt.diagonal(root, axis1=-2, axis2=-1), pt.cast(lengths(root)[-1], "float64")
    distance, volume = _squared_distance(value, mu, root), pt.log(diagonal).sum(axis=-1)
    if nu:
        constant = pt.gammaln((nu[0] + size) / 2) - pt.gammaln(nu[0] / 2)
        constant -= size * pt.log(nu[0] * np.pi) / 2 + volume
        logp = constant - (nu[0] + size) / 2 * positive_log1p(distance / nu[0])
        logp = check_parameters(logp, nu[0] > 0, msg="nu > 0")
    else:
        logp = -0.5 * distance - (volume + size * np.log(2 * np.pi) / 2)
    return check_parameters(logp, pt.all(diagonal > 0, axis=-1), msg="posdef covariance")
