"""Chains in continuous time, seen at irregular times."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats, element, first_where
from pmhmm.inputs.times import gaps_between, read_gaps, read_labels
from pmhmm.inputs.trial_values import current_value, known_shape, trial_values
from pmhmm.kernels.numerics.uniformisation import SQUARINGS
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.uniformisation import exponentials
from pmhmm.transitions.arguments import aligned, identity, non_negative, with_diagonal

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
        Q, rules = _generator(Q)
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


def _generator(value: Any) -> tuple[Tensor, list[Rule]]:
    """Return a (..., K, K) tensor with the rates off its diagonal, and their rules."""
    Q = as_floats(value, "Q")
    shape = known_shape(Q)
    rows, columns = (None, None, *shape)[-2:]
    if Q.ndim < 2 or rows == 0 or (rows and columns not in (None, rows, rows - 1)):
        raise ValueError(
            f"Q has shape {shape}, but must be a generator, (..., K, K), or its off-diagonal "
            "rates, (..., K, K-1)."
        )
    if rows and columns == rows - 1:
        return with_diagonal(Q), [non_negative(Q, "Q")]
    rates = pt.switch(identity(rows or lengths(Q)[-2]), 0.0, Q)
    signs = non_negative(rates, "Q", " off the diagonal")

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
