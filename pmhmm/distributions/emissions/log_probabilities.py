"""A distribution's log density and tails at any real number, as functions on a result ask."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.emissions.atoms import log_atom
from pmhmm.inputs.dists import is_logit_normal
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.intervals import log_interval, log_lower_tail, log_upper_tail
from pmhmm.ops.graphs.layout import Tensor


def _logp(dist: Tensor, value: Tensor) -> Tensor:
    if dist.dtype.startswith("float"):
        return guarded_logp(dist, value) if is_logit_normal(dist) else pm.logp(dist, value)
    whole = pt.eq(value, pt.floor(value)) & ~pt.isinf(value)
    logp = pm.logp(dist, pt.switch(whole, value, 0).astype("int64"))
    return pt.switch(whole.all(axis=tuple(range(-dist.owner.op.ndim_supp, 0))), logp, -np.inf)


def _on_the_line(tail: Callable[..., Tensor], at_infinity: tuple[float, float]) -> Any:
    def function(dist: Tensor, value: Tensor) -> Tensor:
        finite = pt.switch(pt.isinf(value), 0, value)
        if not dist.dtype.startswith("float"):
            finite = pt.floor(finite).astype("int64")
        found = tail(dist, finite)
        found = pt.switch(pt.isnan(found), -np.inf, found)  # one minus a cdf that rounds above 1
        return pt.switch(pt.isinf(value), pt.switch(value < 0, *at_infinity), found)

    return function


def _log_mass(dist: Tensor, value: Tensor) -> Tensor:
    return log_atom(dist, value) if dist.dtype.startswith("float") else _logp(dist, value)


NEED_CDF = ("logcdf", "logccdf", "interval")
#: "each logp" is for one channel at a time, and "mass" is the jump of the cdf at a value.
#: An "interval" takes its two ends.
LOG_PROBABILITIES: dict[str, Callable[..., Tensor]] = {
    "logp": _logp,
    "each logp": _logp,
    "mass": _log_mass,
    "logcdf": _on_the_line(log_lower_tail, (-np.inf, 0.0)),
    "logccdf": _on_the_line(log_upper_tail, (0.0, -np.inf)),
    "interval": log_interval,
}
