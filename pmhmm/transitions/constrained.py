"""Chains with fewer parameters than a free matrix."""

from math import isqrt
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats, element, first_where
from pmhmm.inputs.trial_values import known_shape, trial_values
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.transitions.arguments import (
    aligned,
    entry_rule,
    identity,
    last_length,
    non_negative,
    simplex,
)
from pmhmm.transitions.memory import mtd


def reversible(weights: Any, *, packed: bool | None = None) -> Tensor:
    """Return a chain that looks the same run backwards: δ[i] P[i, j] = δ[j] P[j, i].

    P is a symmetric matrix with its rows normalised, and δ is proportional to that matrix's row
    sums. The scale of the weights has no effect, so a Dirichlet prior suits the packed form.

    Parameters
    ----------
    weights : tensor_like, shape (..., K, K) or (..., K(K+1)/2)
        Non-negative: a symmetric matrix, or its upper triangle with the diagonal, row by row.
    packed : bool, optional
        Whether it is the triangle. By default it is, unless the last two axes are equally long.

    Returns
    -------
    TensorVariable, shape (..., K, K)

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.reversible([3, 1, 4]).eval()
    array([[0.75, 0.25],
           [0.2 , 0.8 ]])
    """
    with errors_named_after("reversible"):
        weights = as_floats(weights, "weights")
        shape, rules = known_shape(weights), [non_negative(weights, "weights")]
        is_square = len(shape) > 1 and (None in shape[-2:] or shape[-1] == shape[-2])
        if not is_square if packed is None else packed:
            weights = _unpacked(weights)
        elif is_square:
            rules.append(_symmetry(weights))
        else:
            raise ValueError(f"weights has shape {shape}, but must be square, (..., K, K).")
        sums = weights.sum(axis=-1)
        rules.append(entry_rule(sums, "row sum", lambda x: x > 0, "a positive weight in each row"))
    return with_parameter_checks(weights / sums[..., None], rules, is_logp=True)


def _unpacked(weights: Tensor) -> Tensor:
    count = last_length(weights, "weights") if weights.ndim else 0
    states = isqrt(2 * count)
    if count == 0 or states * (states + 1) != 2 * count:
        raise ValueError(
            f"weights has shape {known_shape(weights)}, but must be symmetric, (..., K, K), or an "
            "upper triangle with its diagonal, (..., K(K+1)/2)."
        )
    place, (i, j) = np.empty((states, states), "int64"), np.triu_indices(states)
    place[i, j] = place[j, i] = np.arange(count)
    return pt.take(weights, place.ravel(), axis=-1).reshape((*lengths(weights)[:-1], *place.shape))


def _symmetry(weights: Tensor) -> Rule:
    def excess(W: Any) -> Any:
        return abs(W - W.swapaxes(-1, -2)) - 1e-8 * abs(W)

    for values in trial_values(weights):
        if (wrong := excess(values) > 0).any():
            at = first_where(wrong)
            mirror = (*at[:-2], at[-1], at[-2])
            raise ValueError(
                f"{element('weights', at)} is {values[at]:g} and {element('weights', mirror)} is "
                f"{values[mirror]:g}, but weights must be symmetric. If each row is an upper "
                "triangle, pass `packed=True`."
            )
    return Rule(excess(weights) <= 0, "weights is symmetric")


def dar(rho: Any, marginal: Any, weights: Any = None) -> Tensor:
    """Return the chain of a discrete autoregression, or of Pegram's model.

    With probability `rho` it copies an earlier state. Otherwise it draws from `marginal`, which
    is therefore its stationary distribution.

    Parameters
    ----------
    rho : tensor_like, shape (...)
        Between 0 and 1.
    marginal : tensor_like, shape (..., K)
    weights : tensor_like, shape (..., p), optional
        For DAR(p), the probability that each lag is the one copied, newest first.

    Returns
    -------
    TensorVariable, shape (..., K, K)
        With `weights` it has p + 1 state axes, oldest state first, for ``order=p``.

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.dar(0.5, [0.2, 0.8]).eval()
    array([[0.6, 0.4],
           [0.1, 0.9]])
    """
    with errors_named_after("dar"):
        rho = as_floats(rho, "rho")
        marginal, rules = simplex(marginal, "marginal", "state")
        rules.append(entry_rule(rho, "rho", lambda x: (x >= 0) & (x <= 1), "0 <= rho <= 1"))
        rho, marginal = aligned(rho=(rho, 0), marginal=(marginal, 1))
        copy, stay = rho[..., None, None], identity(lengths(marginal)[-1])
        P = with_parameter_checks(
            copy * stay + (1 - copy) * marginal[..., None, :], rules, is_logp=True
        )
        return P if weights is None else mtd(P[..., None, :, :], weights)
