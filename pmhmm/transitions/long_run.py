"""The distribution that a chain settles into."""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import probability_rule, stationary_trials, transition_matrix
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.matrix_products import running_products
from pmhmm.ops.stationary import solve_stationary


def stationary(P: Any) -> Tensor:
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
    with errors_named_after("stationary"):
        P, trials = transition_matrix(P)
        _check_unique(trials)
    return _checked(solve_stationary(P), P)


def periodic_stationary(P: Any, *, all_phases: bool = False) -> Tensor:
    """Return the distribution at phase 0 of a chain whose matrices repeat with period L.

    It solves δ = δ P[1] ⋯ P[L-1] P[0], and is the `init` of a series that begins at phase 0.

    Parameters
    ----------
    P : tensor_like, shape (..., L, K, K)
        One period's matrices. ``P[t]`` is the move into phase t.
    all_phases : bool
        Return the distribution at every phase.

    Returns
    -------
    TensorVariable, shape (..., K), or (..., L, K) for `all_phases`

    Examples
    --------
    >>> import pmhmm
    >>> into_night, into_day = [[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]
    >>> pmhmm.transitions.periodic_stationary([into_night, into_day]).eval()
    array([0.5, 0.5])
    """
    with errors_named_after("periodic_stationary"):
        P, trials = transition_matrix(P)
        if P.ndim < 3 or known_shape(P)[-3] == 0:
            raise ValueError(
                f"P has shape {known_shape(P)}, but needs one matrix per phase, (..., L, K, K)."
            )
        _check_unique([reduce(np.matmul, np.moveaxis(trial, -3, 0)) for trial in trials])
    products = running_products(pt.concatenate([P[..., 1:, :, :], P[..., :1, :, :]], axis=-3))
    result = solve_stationary(products[..., -1, :, :])
    if all_phases:
        later = (result[..., None, :, None] * products[..., :-1, :, :]).sum(axis=-2)
        result = pt.concatenate([result[..., None, :], later], axis=-2)
    return _checked(result, P)


def _check_unique(trials: list[np.ndarray]) -> None:
    solutions = stationary_trials(trials)
    if solutions and all(np.isnan(solution).any() for solution in solutions):
        raise ValueError(
            "P has no unique stationary distribution, as some states never reach others."
        )


def _checked(result: Tensor, P: Tensor) -> Tensor:
    unique = Rule(~pt.isnan(result), "P has a unique stationary distribution")
    return with_parameter_checks(result, [probability_rule(P, "P"), unique], is_logp=True)
