"""Any PyMC distribution of counts, as what is added to a count or copied into it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from pmhmm.distributions.emissions.emission import is_count
from pmhmm.inputs.dists import check_unnamed, evaluated, is_distribution
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.inputs.probabilities import initial_distribution
from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops import convolution
from pmhmm.ops.convolution import Count
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor

_LADDER = np.unique(np.geomspace(8, 2**24, 66).astype("int64"))
_NEGLIGIBLE = -36.0


def log_pmf(dist: Tensor, counts: Tensor) -> tuple[Tensor, list[Rule]]:
    """Return the log probability of each of a vector of counts, on a last axis."""
    values = pt.shape_padright(pt.as_tensor(counts).astype("int64"), dist.ndim)
    logs, rules = evaluated(guarded_logp, dist, [values], 0)
    return pt.moveaxis(logs, 0, -1).astype("float64"), rules


def rules_of(dist: Tensor) -> list[Rule]:
    """Return the conditions on its parameters."""
    return log_pmf(dist, np.ones(1))[1]


def read_count(dist: Any, name: str) -> Tensor:
    """Raise unless this is an unnamed distribution of whole numbers from 0 up."""
    check_unnamed(dist, name)
    if dist.owner.op.ndim_supp or dist.dtype.startswith("float"):
        raise ValueError(f"{name} must be a distribution of single counts, as `pm.Poisson` is.")
    if not is_count(dist) and any(trial_values(pt.any(log_pmf(dist, -_LADDER + 7)[0] > -np.inf))):
        raise ValueError(f"{name} can be negative, but must be a distribution of counts.")
    return dist


def read_marginal(marginal: Any) -> Tensor:
    """Like `read_count`, and probabilities stand for a categorical distribution."""
    if is_distribution(marginal) and (marginal.name is None or not marginal.owner.op.ndim_supp):
        return read_count(marginal, "marginal")
    return pm.Categorical.dist(initial_distribution(marginal, None, "marginal"))


def parameters_of(dist: Tensor) -> list[Tensor]:
    """Return the parameters of its Op as floats."""
    return [value.astype("float64") for value in dist.owner.op.dist_params(dist.owner)]


def as_count(dist: Tensor) -> Count:
    """Return it as a term of a sum."""
    op = dist.owner.op
    if isinstance(op, pm.Poisson):
        return convolution.poisson(*parameters_of(dist))
    if isinstance(op, pm.NegativeBinomial):
        return convolution.negative_binomial(*parameters_of(dist))
    if isinstance(op, pm.Binomial):
        return convolution.binomial(*parameters_of(dist))
    return Count(lambda k: log_pmf(dist, k)[0])


def typical_count(dist: Tensor) -> Tensor:
    """Return a value that it can take, near its mean."""
    return support_point(dist).astype("int64")


def reach(dist: Tensor) -> Tensor:
    """Return a count beyond which none of a batch of distributions has 1e-15 left."""
    logs = log_pmf(dist, _LADDER)[0].reshape((-1, len(_LADDER))) + np.log(_LADDER)
    is_inside = (logs > _NEGLIGIBLE).any(axis=0) | (typical_count(dist).max() >= _LADDER)
    return pt.as_tensor(_LADDER)[pt.max(is_inside[:-1] * np.arange(1, len(_LADDER)))]
