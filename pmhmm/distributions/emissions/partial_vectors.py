"""Normal and Student t vectors of which some cells are missing.

Both work on a covariance in which a missing cell's row and column are those of the identity.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pmhmm.inputs.dists import parameters_of
from pmhmm.inputs.trial_values import is_constant, trial_values
from pmhmm.ops.graphs.layout import Shape, Tensor, lengths

_MOST_WRITTEN_OUT = 5  # cells; above that LAPACK is called for each row and state


def has_marginals(dist: Tensor) -> bool:
    """Whether any part of the vector has a distribution of the same family."""
    return isinstance(dist.owner.op, pm.MvNormal | pm.MvStudentT)


def may_be_partial(cells: Tensor, missing: Tensor) -> bool:
    """Whether a row has, or could come to have, some of those gaps and not all."""
    if missing.type.shape[-1] != 1 and not is_constant(missing):
        return True
    return not (trials := trial_values(cells)) or bool(_is_partial(trials[0]).any())


def _is_partial(cells: np.ndarray) -> np.ndarray:
    return cells.any(axis=-1) != cells.all(axis=-1)


def partial_rows(cells: Tensor) -> np.ndarray | None:
    """Number the rows that have some of those gaps and not all, unless the gaps can change."""
    trials = trial_values(cells) if is_constant(cells) else []
    return np.flatnonzero(_is_partial(trials[0])) if trials else None


def _masked(cov: Tensor, is_seen: Tensor) -> Tensor:
    both = is_seen[..., :, None] & is_seen[..., None, :]
    return pt.switch(both, cov, pt.eye(lengths(is_seen)[-1], dtype=cov.dtype))


def _distance_and_volume(offset: Tensor, cov: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the squared Mahalanobis distance of the seen cells, and their log determinant."""
    size = offset.type.shape[-1] or cov.type.shape[-1]
    if not size or size > _MOST_WRITTEN_OUT:
        root = pt.linalg.cholesky(_masked(cov, is_seen))
        scores = pt.linalg.solve_triangular(root, offset * is_seen, lower=True, b_ndim=1)
        return (scores**2).sum(-1), 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    # Regress the later cells on each seen one in turn.
    left = [offset[..., n] for n in range(size)]
    spread = [[cov[..., n, m] for m in range(n + 1)] for n in range(size)]
    distance = volume = pt.zeros(())
    for k in range(size):
        precision = is_seen[..., k] / spread[k][k]
        distance += precision * left[k] ** 2
        volume += is_seen[..., k] * pt.log(spread[k][k])
        for n in range(k + 1, size):
            left[n] -= spread[n][k] * precision * left[k]
            for m in range(k + 1, n + 1):
                spread[n][m] -= spread[n][k] * precision * spread[m][k]
    return distance, volume


def log_marginal(dist: Tensor, value: Tensor, is_seen: Tensor) -> Tensor:
    """Return the log density of the cells that are seen."""
    *nu, mu, cov = parameters_of(dist)
    distance, volume = _distance_and_volume(value - mu, cov, is_seen)
    count = is_seen.astype("float64").sum(axis=-1)
    if nu:
        constant = pt.gammaln((nu[0] + count) / 2) - pt.gammaln(nu[0] / 2)
        constant -= count * pt.log(nu[0] * np.pi) / 2
        logp = constant - (volume + (nu[0] + count) * pt.log1p(distance / nu[0])) / 2
        logp = check_parameters(logp, nu[0] > 0, msg="nu > 0")
    else:
        logp = -(distance + volume + count * np.log(2 * np.pi)) / 2
    diagonal = pt.diagonal(pt.linalg.cholesky(cov), axis1=-2, axis2=-1)
    return check_parameters(logp, pt.all(diagonal > 0), msg="posdef covariance")


def drawn_given(dist: Tensor, value: Tensor, is_seen: Tensor, size: Shape) -> Tensor:
    """Draw the other cells given those that are seen. The result has that batch shape."""
    *nu, mu, cov = parameters_of(dist)
    noise = pm.Normal.dist(size=(*size, lengths(value)[-1]))
    free = (pt.linalg.cholesky(cov) * noise[..., None, :]).sum(axis=-1)
    if nu:
        distance, _ = _distance_and_volume(value - mu, cov, is_seen)
        freedom = pm.ChiSquared.dist(nu[0] + is_seen.sum(axis=-1), size=size)
        free *= pt.sqrt((nu[0] + distance) / freedom)[..., None]
    weights = pt.linalg.solve(_masked(cov, is_seen), (value - mu - free) * is_seen, b_ndim=1)
    return mu + free + (cov * weights[..., None, :]).sum(axis=-1)
