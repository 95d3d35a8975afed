"""Transition matrices from linear predictors."""

from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.emissions.transposition import last_axes_first
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.logistic import LogisticRows
from pmhmm.transitions.arguments import entry_rule


def from_logits(logits: Any, *, allowed: Any = None) -> Tensor:
    r"""Return transition matrices from the log odds of each move against staying.

    .. math:: P_{ij} / P_{ii} = \exp(\eta_{ij})

    Parameters
    ----------
    logits : tensor_like, shape (..., K, K-1)
        Row i holds the moves from state i to the other states, in order. A move whose logit is
        ``-inf`` is impossible.
    allowed : boolean array_like, shape (K, K), optional
        P is exactly 0 where this is False, on the diagonal too. Those logits have no effect.

    Returns
    -------
    TensorVariable, shape (..., K, K)

    Examples
    --------
    >>> import numpy as np, pmhmm
    >>> pmhmm.transitions.from_logits([[np.log(1 / 4)], [-np.inf]]).eval()
    array([[0.8, 0.2],
           [0. , 1. ]])
    """
    with errors_named_after("from_logits"):
        logits = as_floats(logits, "logits")
        shape = known_shape(logits)
        rows, columns = (None, None, *shape)[-2:]
        if logits.ndim < 2 or (rows is not None and columns not in (None, rows - 1)):
            raise ValueError(
                f"logits has shape {shape}, but needs (..., K, K-1): for each state, the logits "
                "of moving to the others."
            )
        entry_rule(logits, "logits", lambda x: x < np.inf, "-inf <= logits < inf", padded_core=2)
        is_barred = np.False_ if allowed is None else ~_mask(allowed, rows)
    states = rows or lengths(logits)[-2]
    outer, barred = lengths(logits)[:-2], pt.full((states, states), np.where(is_barred, -np.inf, 0))
    by_move = last_axes_first(logits, [logits], 2).reshape((*lengths(logits)[-2:], prod(outer)))
    P, check = LogisticRows()(by_move, barred)
    rule = Rule(~pt.isnan(check), "logits < inf, and each state has a possible move")
    return with_parameter_checks(P.reshape((*outer, states, states)), [rule], is_logp=True)


def _mask(allowed: Any, states: int | None) -> np.ndarray:
    mask = np.asarray(allowed)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise TypeError(f"allowed is {allowed!r}, but must be a fixed array of True and False.")
    wanted = (states or len(np.atleast_1d(mask)),) * 2
    if mask.shape != wanted:
        raise ValueError(f"allowed has shape {mask.shape}, but needs (K, K), here {wanted}.")
    if not (possible := mask.any(axis=1)).all():
        raise ValueError(
            f"allowed[{np.argmin(possible)}] is all False, but each state needs a move. "
            "An absorbing state has True on the diagonal."
        )
    return mask.astype(bool)
