"""PyMC distributions as arguments."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import replace_vars_in_graphs
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pmhmm.ops.checks import Rule
from pmhmm.ops.layout import Tensor


def is_distribution(value: Any) -> bool:
    """Whether this is the direct result of a `.dist()` call or a named variable."""
    node = value.owner if isinstance(value, pt.TensorVariable) else None
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def check_unnamed(dist: Any, name: str) -> None:
    """Raise unless this is an unnamed `.dist()`."""
    model = pm.Model.get_context(error_if_none=False)
    if model is not None and isinstance(dist, pt.TensorVariable) and dist in model.basic_RVs:
        raise ValueError(
            f"{name} is the named variable {dist.name!r}, which is already registered in the "
            "model. Pass an unnamed distribution, as in `pm.Poisson.dist(rate)`."
        )
    if not is_distribution(dist):
        raise TypeError(
            f"{name} must be a distribution made with `.dist()`, as in `pm.Poisson.dist(rate)`, "
            f"but is of type {type(dist).__name__}."
        )


def without_checks(logp: Tensor) -> tuple[Tensor, list[Rule]]:
    """Split a logp into its formula and its conditions on parameters.

    Left in place, a broken condition would only rule out one state, or go unseen at a gap.
    """
    rules = []
    while logp.owner is not None:
        op, (inner, *rest) = logp.owner.op, logp.owner.inputs
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            rules += [Rule(pt.as_tensor(holds), op.msg) for holds in rest]
        elif not isinstance(op, Alloc):
            break
        logp = inner
    return logp, rules


def guarded_logp(dist: Tensor, value: Tensor) -> Tensor:
    """`pm.logp`, except that a log of zero passes back a gradient of zero and not 0 / 0."""
    logp = pm.logp(dist, value)
    given = [value, *dist.owner.inputs]
    guards = {
        log: pt.switch(pt.isneginf(log), -np.inf, log)
        for log in ancestors([logp], blockers=given)
        if log not in given and log.owner and log.owner.op in (pt.log, pt.log1p)
    }
    return replace_vars_in_graphs([logp], guards)[0] if guards else logp
