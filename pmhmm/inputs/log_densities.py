"""Log densities of PyMC's distributions, in forms that are fast and have safe gradients."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.traversal import ancestors, io_toposort

from pmhmm.inputs.dists import is_logit_normal, without_checks
from pmhmm.inputs.elliptical import elliptical_logp
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, substituted
from pmhmm.ops.graphs.logarithm import positive_log1p
from pmhmm.ops.graphs.shortcuts import Shortcut


def _dirichlet_logp(a: Tensor, value: Tensor, size: int) -> Tensor:
    """Term by term, so that the loop is over time and not over a few parts of a whole."""
    logs, possible = pt.log(pt.maximum(value, 0)), ((value >= 0) & (value <= 1)).all(axis=-1)
    logs = pt.switch(pt.eq(value, 0), np.float64(-1e300), logs)
    terms = pt.add(*((a[..., n] - 1) * logs[..., n] for n in range(size)))
    logp = terms + (pt.gammaln(a.sum(axis=-1)) - pt.gammaln(a).sum(axis=-1))
    return check_parameters(
        pt.switch(possible & (abs(terms) < np.float64(1e280)), logp, -np.inf), a > 0, msg="a > 0"
    )


def _logit_of(p: Tensor) -> Tensor | None:
    return p.owner.inputs[0] if p.owner and p.owner.op == pt.sigmoid else None


def _if_still_a_sigmoid(from_p: Tensor, from_logit: Tensor, p: Tensor, logit: Tensor) -> Tensor:
    return from_logit if _logit_of(p) is logit else from_p


def _bernoulli_logp(p: Tensor, logit: Tensor, value: Tensor) -> Tensor:
    """PyTensor 2 does not always see that a sigmoid of exactly 1 has a finite log's gradient."""
    from_logit = -pt.softplus(pt.switch(value, -logit, logit))
    lacks_digits = (abs(logit) > 12) & pt.eq(p, pt.sigmoid(logit))
    chance = pt.switch(lacks_digits, 1.0, pt.switch(value, p, 1 - p))
    from_p = pt.switch(lacks_digits, from_logit, pt.log(chance))
    logp = Shortcut(_if_still_a_sigmoid)(from_p, from_logit, p, logit)
    is_valid = Shortcut(_if_still_a_sigmoid)((p >= 0) & (p <= 1), ~pt.isnan(logit), p, logit)
    logp = pt.switch((value < 0) | (value > 1), -np.inf, logp)
    return check_parameters(logp, is_valid, msg="0 <= p <= 1")


def guarded_logp(dist: Tensor, value: Tensor) -> Tensor:
    """`pm.logp`, except that a log of zero passes back a gradient of zero and not 0 / 0."""
    if isinstance(dist.owner.op, pm.Dirichlet) and (size := value.type.shape[-1] or 99) <= 16:
        return _dirichlet_logp(dist.owner.op.dist_params(dist.owner)[0], value, size)
    if isinstance(dist.owner.op, pm.MvNormal | pm.MvStudentT):
        return elliptical_logp(dist, value)
    if isinstance(dist.owner.op, pm.Bernoulli):
        (p,) = dist.owner.op.dist_params(dist.owner)
        if (logit := _logit_of(p)) is not None:
            return _bernoulli_logp(p, logit, value)
    if is_logit_normal(dist):  # for which PyMC derives NaN at 0 and 1
        inside = (value > 0) & (value < 1)
        x, normal = (
            pt.switch(inside, value, 0.5),
            pm.Normal.dist(*dist.owner.op.dist_params(dist.owner)),
        )
        logp, rules = without_checks(pm.logp(normal, pt.log(x) - pt.log1p(-x)))
        logp = pt.switch(inside, logp - pt.log(x) - pt.log1p(-x), -np.inf)
        return with_parameter_checks(logp, rules, is_logp=True)
    logp = pm.logp(dist, value)
    given = set(ancestors([value, *dist.owner.inputs]))
    logs = [
        node.outputs[0]
        for node in io_toposort(given, [logp])
        if node.op in (pt.log, pt.log1p) and node.outputs[0] not in given
    ]
    # The last first, so that each is still itself when its turn comes.
    for log in reversed(logs):
        if isinstance(dist.owner.op, pm.StudentT) and log.owner.op == pt.log1p:
            guarded = positive_log1p(*log.owner.inputs)
        else:
            guarded = pt.switch(pt.isneginf(log), -np.inf, log)
        (logp,) = substituted([logp], {log: guarded})
    return logp
