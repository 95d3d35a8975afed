"""Chains in continuous time, seen at irregular times."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.categories import encoded, has_labels
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats, element, first_where
from pmhmm.inputs.times import gaps_between, read_gaps, read_labels
from pmhmm.inputs.trial_values import current_value, known_shape, trial_values
from pmhmm.kernels.numerics.uniformisation import SQUARINGS
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.uniformisation import exponentials
from pmhmm.transitions.arguments import aligned, entry_rule, identity, non_negative, with_diagonal

# After this gap P is the identity to within rounding, and yet has Q's stationary distribution,
# which is found from the off-diagonal entries alone.
_INSTANT = 1e-20


def continuous_time(
    Q: Any, dt: Any = None, *, times: Any = None, unit: Any = None, series: Any = None
) -> Tensor:
    """Return P[t] = exp(Q dt[t]), the moves of a continuous-time chain between observations.

    It is differentiable in `Q` and `dt`. Small probabilities keep their relative accuracy, and
    a state that cannot be reached gets exactly 0.

    Parameters
    ----------
    Q : tensor_like, broadcasts to (..., T, K, K) or (..., T, K, K-1)
        A generator, whose rows sum to 0, or just its off-diagonal rates, row by row.
    dt : tensor_like or timedeltas, shape (..., T)
        The gap before each observation. A series' first gap moves nothing. If it is 0 or missing,
        it is taken as 1e-20, so that the default `init` is the stationary distribution of Q.
        Timestamps are read as `times`.
    times : array_like, shape (..., T)
        In place of `dt`: when the observations were made, as numbers, timestamps or timedeltas.
    unit : str or timedelta, default one day
        For timestamps and timedeltas, the time that the rates are per, such as "h" or "7D".
    series : array_like or pm.Data, shape (T,), optional
        The labels of long-format data, as given to `HMM`. Time starts again at each new label.

    Returns
    -------
    TensorVariable, shape (..., T, K, K)

    Examples
    --------
    >>> import numpy as np, pmhmm
    >>> visits = np.array(["2024-03-01", "2024-03-08", "2024-03-22"], "datetime64[D]")
    >>> P = pmhmm.transitions.continuous_time([[np.log(2)], [0]], times=visits, unit="7D")
    >>> P.eval()[2]
    array([[0.25, 0.75],
           [0.  , 1.  ]])
    """
    with errors_named_after("continuous_time"):
        if (dt is None) == (times is None):
            raise TypeError("pass either the gaps, `dt`, or `times`.")
        Q, rules = read_generator(Q)
        dt = read_gaps(dt, unit, series) if times is None else gaps_between(times, unit, series)
        dt = _started(as_floats(dt, "dt"), series)
        rules.append(non_negative(dt, "dt", " within a series (see `series`)"))
        Q, dt = aligned(Q=(Q, 2), dt=(dt, 0))
    P = exponentials(Q, dt)
    # The other rules also leave NaN when broken. They say more, and later rules are tested first.
    in_range = Rule(~pt.isnan(P[..., 0, 0]), f"a rate of leaving times dt < 2**{SQUARINGS}")
    return with_parameter_checks(P, [in_range, *rules], is_logp=True)


def gaps(times: Any, *, unit: Any = None, series: Any = None) -> np.ndarray:
    """Return the `dt` of `continuous_time` as numbers, which `pm.Data` can hold.

    Parameters
    ----------
    times, unit, series
        As for `continuous_time`.

    Returns
    -------
    ndarray, shape (..., T)
        Each series' first gap, which moves nothing, is 1.

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.gaps([0, 2.5, 3, 0, 4], series=list("aaabb"))
    array([1. , 2.5, 0.5, 1. , 4. ])
    """
    with errors_named_after("gaps"):
        return gaps_between(times, unit, series)


def generator(rates: Any, moves: Any, states: Any = None) -> Tensor:
    """Return the generator Q in which only some moves are possible.

    Parameters
    ----------
    rates : tensor_like, shape (..., n)
        The rate of each move, per unit of time.
    moves : list of n pairs (from, to)
        The states, by number from 0 or by name.
    states : int or list, optional
        Their number, or their names in order. The default is the model's coordinate `state`, or
        else one more than the largest number.

    Returns
    -------
    TensorVariable, shape (..., K, K)

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.transitions.generator([0.5, 0.25], [(0, 1), (0, 2)]).eval()[0]
    array([-0.75,  0.5 ,  0.25])
    """
    with errors_named_after("generator"):
        rates, places = as_floats(rates, "rates"), _numbered(moves, states)
        if rates.ndim == 0 or known_shape(rates)[-1] not in (None, len(places.pairs)):
            raise ValueError(
                f"rates has shape {known_shape(rates)}, but its last axis needs one for each of "
                f"the {len(places.pairs)} moves."
            )
        entry_rule(rates, "rates", lambda x: (x >= 0) & (x < np.inf), "0 <= rates < inf", 1)
    return spread_rates(rates, *places)


class _Moves(NamedTuple):
    pairs: np.ndarray  # (n, 2)
    states: int


def _numbered(moves: Any, states: Any) -> _Moves:
    if np.ndim(moves) != 2 or np.shape(moves)[1] != 2:
        raise ValueError("moves must list pairs (from, to), as [(0, 1), (1, 0), (1, 2)].")
    ends, model = np.array(moves, object), pm.Model.get_context(error_if_none=False)
    if states is None and model:
        states = model.coords.get("state")
    if states is None and has_labels(ends):
        raise ValueError(
            "moves has names. List them in order as `states`, or in the model's coords."
        )
    states = ends.max() + 1 if states is None else states
    labels = pd.Index(np.arange(states) if np.ndim(states) == 0 else list(states))
    if has_labels(labels) and not has_labels(ends):
        labels = pd.RangeIndex(len(labels))
    pairs = encoded(ends, labels, "moves").astype(int)
    if (pairs[:, 0] == pairs[:, 1]).any() or len(np.unique(pairs, axis=0)) < len(pairs):
        raise ValueError("each of moves must be between two states, and be listed once.")
    return _Moves(pairs, len(labels))


def spread_rates(rates: Tensor, pairs: np.ndarray, states: int) -> Tensor:
    """Turn (..., n) into generators, by one matrix product since their rows are short."""
    layout, move = np.zeros((len(pairs), states, states)), np.arange(len(pairs))
    layout[move, pairs[:, 0], pairs[:, 1]], layout[move, pairs[:, 0], pairs[:, 0]] = 1, -1
    outer = lengths(rates)[:-1]
    flat = rates.reshape((prod(outer), len(pairs))) @ layout.reshape(len(pairs), states**2)
    return flat.reshape((*outer, states, states))


def read_generator(value: Any, may_be_padded: bool = False) -> tuple[Tensor, list[Rule]]:
    """Return a (..., K, K) tensor with the rates off its diagonal, and their rules."""
    Q = as_floats(value, "Q")
    shape = known_shape(Q)
    rows, columns = (None, None, *shape)[-2:]
    if Q.ndim < 2 or rows == 0 or (rows and columns not in (None, rows, rows - 1)):
        raise ValueError(
            f"Q has shape {shape}, but must be a generator, (..., K, K), or its off-diagonal "
            "rates, (..., K, K-1)."
        )
    padded = 2 if may_be_padded else None
    if rows and columns == rows - 1:
        return with_diagonal(Q), [non_negative(Q, "Q", "", padded)]
    rates = pt.switch(identity(rows or lengths(Q)[-2]), 0.0, Q)
    signs = non_negative(rates, "Q", " off the diagonal", padded)

    def imbalance(Q: Any) -> Any:
        return abs(Q.sum(axis=-1)) - 1e-5 * abs(Q).sum(axis=-1)

    for values in trial_values(Q):
        if (wrong := imbalance(values) > 0).any():
            at = first_where(wrong)
            raise ValueError(
                f"{element('Q', at)} sums to {values[at].sum():.6g}, but each row of a generator "
                "must sum to 0. Or pass only the off-diagonal rates, (..., K, K-1)."
            )
    return Q, [signs, Rule(imbalance(Q) <= 0, "each row of Q sums to 0")]


def _started(dt: Tensor, series: Any) -> Tensor:
    """Give each series a positive first gap."""
    if dt.ndim == 0:
        return dt
    if known_shape(dt)[-1] == 0:
        raise ValueError("dt is empty, but needs one gap per observation.")
    top = first = pt.set_subtensor(pt.zeros_like(dt, dtype="bool")[..., 0], np.array(True))
    if series is not None:
        codes = read_labels(series, known_shape(dt)[-1])
        first = pt.set_subtensor(top[..., 1:], pt.neq(codes[1:], codes[:-1]))
    # Differences taken straight through long-format data are negative where a new series begins.
    is_empty = pt.isnan(dt) | pt.eq(dt, 0) | ((dt < 0) & ~top)
    started = pt.switch(first & is_empty, _INSTANT, dt)
    is_constant = isinstance(dt, Constant) and not isinstance(series, Variable)
    return pt.constant(current_value(started)) if is_constant else started


def reachable(is_move: np.ndarray) -> np.ndarray:
    """Say which states lead to which in any number of those moves, (..., K, K)."""
    reach = is_move | np.eye(is_move.shape[-1], dtype=bool)
    while ((further := reach @ reach) != reach).any():
        reach = further
    return reach
