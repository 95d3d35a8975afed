"""Mistakes with `lags=` that would otherwise give a wrong answer and no error."""

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops.graphs.layout import Tensor


def _check_rows_apart(parts: Parts) -> None:
    """Change the first row of `past`, and see that no other row's density changes."""
    past = parts.parameters["past"].get_value()
    axis = past.ndim - parts.emission.support.event_ndim - 2
    changed = past.copy()
    changed[(slice(None),) * axis + (0,)] = 0 if past.dtype.kind == "i" else 0.5
    one = np.ones(past.shape[axis + 2 :], parts.emission.support.dtype)
    each = [parts.with_past(pt.constant(x)).emission.at_one_value(one) for x in (past, changed)]
    for before, after in trial_values(pt.stack(each)):
        if not np.allclose(before[..., 1:], after[..., 1:], rtol=1e-12, atol=0, equal_nan=True):
            raise ValueError(
                "emission computes along the time axis of `past`, as a mean or a running sum does. "
                "Each row may use only its own lags; take other statistics from the data."
            )


def check_lags(parts: Parts, value: Tensor | None) -> None:
    """Refuse an emission that mixes rows, and point out data that the lags make useless."""
    if "past" in parts.parameters:
        _check_rows_apart(parts)
    if value is None:
        return
    leading = parts.masks.leading_rows(parts.outer(value)[-1])
    present = ~parts.masks.inexact(value).all(axis=parts.emission.support.event_axes)
    useful = (present | pt.constant(np.bool_(bool(parts.masks.bounds)))) & ~leading
    counts = pt.stack([useful.sum(), (useful & parts.masks.lacks_past(value)).sum()])
    for rows, lost in trial_values(counts)[:1]:
        message = (
            f"{lost} of {rows} rows have a missing or censored value among their lags, and so "
            "add nothing to the likelihood."
        )
        if lost == rows > 0:
            raise ValueError(f"{message} With `lags`, give rounded data as exact.")
        if lost > rows / 2:
            warn(message)
    if "known_states" in parts.options:
        labelled = parts.masks.has_known_state
        if any(trial_values((labelled & leading).any() & ~(labelled & ~leading).any())):
            raise ValueError(
                f"known_states names only rows among the first {parts.lags}, which serve as lags "
                "and have no state. Use `init` for the first modelled row."
            )
