"""Building blocks for transition matrices."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.errors import blaming
from pmhmm.inputs.probabilities import probability_rule, stationary_trials, transition_matrix
from pmhmm.ops.checks import Rule, obeying
from pmhmm.ops.stationary import solve_stationary

__all__ = ["stationary"]


def stationary(P: Any) -> pt.TensorVariable:
    """Return the stationary distribution: δ with δP = δ and sum 1.

    It is differentiable, and accurate however rarely the chain switches. States that the chain
    leaves for good get exactly 0.

    Parameters
    ----------
    P : tensor_like, shape (..., K, K)
        Transition matrices; each row sums to 1.

    Returns
    -------
    TensorVariable, shape (..., K)

    Raises
    ------
    ValueError
        If there is more than one stationary distribution.

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.stationary([[0.9, 0.1], [0.4, 0.6]]).eval()
    array([0.8, 0.2])
    """
    with blaming("stationary"):
        P, trials = transition_matrix(P)
        solutions = stationary_trials(trials)
        if solutions and all(np.isnan(solution).any() for solution in solutions):
            raise ValueError(
                "P has no unique stationary distribution, as some states never reach others."
            )
    result = solve_stationary(P)
    unique = Rule(~pt.isnan(result), "P has a unique stationary distribution")
    return obeying(result, [probability_rule(P, "P"), unique], is_logp=True)
