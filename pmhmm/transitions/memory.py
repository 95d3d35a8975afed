"""Chains, and emissions, that remember more than the last state."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats, probability_rule, transition_matrix
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, lengths
from pmhmm.transitions.arguments import aligned, last_length, simplex, whole_number

_MOST_TUPLES = 2**13  # one dense matrix on them takes half a gigabyte


def mtd(Q: Any, weights: Any) -> Tensor:
    """Return Raftery's mixture transition distribution, a chain of order r.

    Pr(j | past) = Σ weights[l] Q[state l + 1 steps ago, j]. With one Q per lag it is MTDg.

    Parameters
    ----------
    Q : tensor_like, shape (K, K) or (..., r, K, K), or a list of r of shape (..., K, K)
        One transition matrix, or one per lag, newest first. The axis before the states is always
        the lag, so a batch of matrices that each serve all lags has shape (..., 1, K, K).
    weights : tensor_like, shape (..., r)
        The probability of each lag, newest first.

    Returns
    -------
    TensorVariable, shape (..., K, ..., K)
        It has r + 1 state axes, oldest state first, for ``order=r``.

    Examples
    --------
    >>> import pmhmm
    >>> P = pmhmm.transitions.mtd([[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25])
    >>> P.eval()[0, 1]  # after state 0 and then state 1
    array([0.45, 0.55])
    """
    with errors_named_after("mtd"):
        weights, rules = simplex(weights, "weights", "lag")
        order = last_length(weights, "weights")
        Q, _ = transition_matrix(_by_lag(Q), "Q")
        rules.append(probability_rule(Q, "Q"))
        Q = pt.atleast_Nd(Q, n=3)
        if (lags := known_shape(Q)[-3]) not in (None, 1, order):
            raise ValueError(
                f"Q has shape {known_shape(Q)}, which is {lags} lags, but weights has {order}. "
                "For a batch of matrices that each serve all lags, use shape (..., 1, K, K)."
            )
        Q, weights = aligned(Q=(Q, 3), weights=(weights, 1))
    if lags == 1:
        Q = pt.specify_broadcastable(Q, Q.ndim - 3)
    terms = weights[..., None, None] * Q
    # Each older lag puts one more state axis in front of those so far.
    P = terms[..., 0, :, :]
    for lag in range(1, order):
        older = pt.expand_dims(terms[..., lag, :, :], tuple(range(-lag - 1, -1)))
        P = older + pt.expand_dims(P, -lag - 2)
    return with_parameter_checks(P, rules, is_logp=True)


def _by_lag(Q: Any) -> Any:
    """Stack a list of matrices on the lag axis. A list of rows is one matrix."""
    if not isinstance(Q, list | tuple):
        return Q
    parts = {f"Q[{lag}]": (as_floats(part, "Q"), 2) for lag, part in enumerate(Q)}
    if not parts or any(part.ndim < 2 for part, _ in parts.values()):
        return Q
    if len(sizes := {known_shape(part)[-2:] for part, _ in parts.values()} - {(None, None)}) > 1:
        raise ValueError(f"Q holds matrices of shapes {sizes}, but all must be (K, K).")
    matrices = aligned(**parts)
    shape = broadcast(*map(lengths, matrices))
    return pt.stack([expanded(matrix, shape) for matrix in matrices], axis=-3)


def with_memory(P: Any, n: int) -> Tensor:
    """Return the same chain on tuples of the current state and the n before it.

    An emission that depends on earlier states is an ordinary emission on this chain, and
    `memory_states` says what each tuple holds. If P has zeros, some tuples never occur, and the
    stationary start must be asked for: ``init=stationary(with_memory(P, n))``.

    Parameters
    ----------
    P : tensor_like, shape (..., K, K)
    n : int

    Returns
    -------
    TensorVariable, shape (..., K^(n+1), K^(n+1))

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.with_memory([[0.9, 0.1], [0.4, 0.6]], 1).eval()
    array([[0.9, 0.1, 0. , 0. ],
           [0. , 0. , 0.4, 0.6],
           [0.9, 0.1, 0. , 0. ],
           [0. , 0. , 0.4, 0.6]])
    """
    with errors_named_after("with_memory"):
        P, _ = transition_matrix(P)
        states = last_length(P, "P")
        count = len(memory_states(states, n))
    pasts, number = count // states, np.arange(count)
    follows = (number[:, None] % pasts == number // states).reshape(pasts, states, pasts, states)
    moves = (follows * P[..., None, :, None, :]).reshape((*lengths(P)[:-2], count, count))
    return with_parameter_checks(moves, [probability_rule(P, "P")], is_logp=True)


def memory_states(K: int, n: int) -> np.ndarray:
    """Return what each state of `with_memory` holds: column l is the state l steps ago.

    A tuple's number is the C-order ravel of its states, oldest first.

    Parameters
    ----------
    K : int
        The number of states.
    n : int
        The number of earlier states remembered.

    Returns
    -------
    ndarray of int, shape (K^(n+1), n+1)

    Examples
    --------
    >>> import pmhmm
    >>> now, before = pmhmm.transitions.memory_states(2, 1).T
    >>> now, before
    (array([0, 1, 0, 1]), array([0, 0, 1, 1]))
    """
    with errors_named_after("memory_states"):
        K, n = whole_number(K, "K", 1), whole_number(n, "n", 0)
        if K ** (n + 1) > _MOST_TUPLES:
            raise ValueError(
                f"n is {n}, which makes {K}^{n + 1} tuples, but the limit is {_MOST_TUPLES:,}."
            )
    return np.arange(K ** (n + 1))[:, None] // K ** np.arange(n + 1) % K
