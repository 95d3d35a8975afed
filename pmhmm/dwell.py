"""Laws for how long a stay in a state lasts, for `pmhmm.HSMM`.

A parameter broadcasts to (..., T, K), with the state on its last axis. In a list with one law for
each state, it broadcasts to (..., T).
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm import hazards
from pmhmm.inputs.dists import check_unnamed
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.trial_values import is_fixed, known_shape, trial_values
from pmhmm.ops.graphs.layout import Tensor

__all__ = ["from_dist", "geometric", "negative_binomial", "poisson", "unstructured"]

_DURATIONS_CHECKED = np.arange(-1000, 1)


class Dwell(NamedTuple):
    """A dwell-time law and its parameters, as the functions of this module return it."""

    law: hazards.Law
    parameters: tuple[Tensor, ...]


def _checked(law: hazards.Law, *values: Any) -> Dwell:
    parameters = tuple(map(as_floats, values, law.parameters))
    for holds, message, *_ in law.rules(*parameters):
        if is_fixed(holds) and not all(trial.all() for trial in trial_values(holds)):
            raise ValueError(f"the parameters must satisfy {message}.")
    return Dwell(law, parameters)


def poisson(mu: Any) -> Dwell:
    """Return the law of 1 + Poisson(`mu`), whose mean is 1 + `mu`."""
    with errors_named_after("dwell.poisson"):
        return _checked(hazards.Poisson(), mu)


def negative_binomial(mu: Any, alpha: Any) -> Dwell:
    """Return the law of 1 + ``pm.NegativeBinomial(mu, alpha)``. It is geometric if `alpha` is 1."""
    with errors_named_after("dwell.negative_binomial"):
        return _checked(hazards.NegativeBinomial(), mu, alpha)


def geometric(p: Any) -> Dwell:
    """Return a Markov state's law: the stay ends with probability `p` at each step.

    Its mean is 1 / `p`, and a size of 1 is exact.
    """
    with errors_named_after("dwell.geometric"):
        return _checked(hazards.Geometric(), p)


def unstructured(probs: Any, tail: Any) -> Dwell:
    """Return a law with free probabilities for the first n durations, then a geometric tail.

    A size of n + 1 is exact, and is the least allowed.

    Parameters
    ----------
    probs : tensor_like, with a further last axis of length n
        Pr(dwell = r) for r = 1 to n. What they leave of 1 goes to the tail.
    tail : tensor_like
        The probability that a stay which has lasted n steps ends at each further one.
    """
    with errors_named_after("dwell.unstructured"):
        shape = known_shape(as_floats(probs, "probs"))
        if not shape or not shape[-1]:
            raise ValueError(f"probs has shape {shape}, but needs a last axis of known length.")
        return _checked(hazards.Unstructured(shape[-1]), probs, tail)


def from_dist(dist: Any, shift: int = 1) -> Dwell:
    """Return the law of `shift` + `dist`, which must then be at least 1.

    Parameters
    ----------
    dist : unnamed discrete distribution
    shift : int, default 1
        Use 0 for a distribution that starts at 1 already, such as ``pm.Geometric``.
    """
    with errors_named_after("dwell.from_dist"):
        check_unnamed(dist, "dist")
        op = dist.owner.op
        if op.ndim_supp or dist.dtype.startswith("float"):
            raise ValueError("dist must be a discrete distribution of single numbers.")
        if not isinstance(shift, int | np.integer):
            raise TypeError(f"shift is {shift!r}, but must be a whole number.")
        law = hazards.FromDist(int(shift), dist.ndim)
        if shift == 1 and isinstance(op, pm.Poisson):
            return _checked(hazards.Poisson(), *op.dist_params(dist.owner))
        if shift == 1 and isinstance(op, pm.NegativeBinomial):
            n, p = (value.astype("float64") for value in op.dist_params(dist.owner))
            return _checked(hazards.NegativeBinomial(), n * (1 - p) / p, n)
        too_short = pt.any(law.logp(dist, _DURATIONS_CHECKED)[0] > -np.inf)
        if any(trial_values(too_short)):
            raise ValueError(
                f"with shift={shift} the law has mass on a duration of 0 or less, but a stay lasts "
                "at least 1 step. Use a larger shift."
            )
        return Dwell(law, (dist,))
