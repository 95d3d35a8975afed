"""Maps from an evenly spaced x to a state g of bounded support, for grids that are not stated.

In x a density has no edge and no pole, so the density rule converges as fast as on the real line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous, UnitContinuous

from pmhmm.inputs.dists import leaves_of, parameters_of
from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops.graphs.layout import Tensor


class Link(NamedTuple):
    """g as a function of x, the log of its slope, and x as a function of g."""

    state: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


LINKS = {
    "identity": Link(lambda x: x, lambda x: pt.zeros(()), lambda g: g),
    "exp": Link(pt.exp, lambda x: x, pt.log),
    "sigmoid": Link(pt.sigmoid, lambda x: -pt.softplus(x) - pt.softplus(-x), pm.math.logit),
    "softplus": Link(pt.softplus, lambda x: -pt.softplus(-x), lambda g: g + pt.log(-pt.expm1(-g))),
    # A gamma's variance usually grows as its mean does, so a square evens it out.
    "square": Link(
        lambda x: pt.softplus(x) ** 2,
        lambda x: pt.log(2 * pt.softplus(x)) - pt.softplus(-x),
        lambda g: pt.sqrt(g) + pt.log(-pt.expm1(-pt.sqrt(g))),
    ),
}


def _link_of(dist: Tensor) -> str:
    if isinstance(dist.owner.op, pm.Gamma):
        return "square"
    if isinstance(dist.owner.op, pm.TruncatedNormal | pm.Truncated):
        ends = [trial_values(end) for end in parameters_of(dist)[-2:]]
        bounds = tuple(values[0].item() for values in ends if values and values[0].size == 1)
        return {(0, np.inf): "softplus", (0, 1): "sigmoid"}.get(bounds, "identity")
    for name, support in (("exp", PositiveContinuous), ("sigmoid", UnitContinuous)):
        if any(isinstance(dist.owner.op, family) for family in support.__subclasses__()):
            return name
    return "identity"


def link_for(dists: list[Tensor]) -> str:
    """Name the link that suits these moves."""
    names = {_link_of(leaf) for dist in dists for leaf in leaves_of(dist)}
    if len(names) == 1:
        return names.pop()
    return "identity" if "identity" in names else "exp"
