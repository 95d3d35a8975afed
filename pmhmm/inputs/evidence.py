"""`censored=`: an interval in the place of a value."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pmhmm.inputs.observed import Support, numbers_and_gaps
from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.trial_values import current_value, trial_values
from pmhmm.ops.graphs.layout import Tensor


def with_nan(value: Any, name: str) -> Tensor:
    """Return floats, with NaN for any kind of gap."""
    if isinstance(value, Variable):
        return pt.as_tensor(value).astype("float64")
    try:
        values, gaps = numbers_and_gaps(value)
    except TypeError:
        raise TypeError(f"{name} must be a rectangular array of numbers and NaN.") from None
    return pt.constant(np.where(gaps, np.nan, values))


def read_censored(censored: Any, support: Support) -> dict[str, Tensor]:
    """Return the two bounds, each with a last axis for the channel if the data have one."""
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise TypeError("censored must be a pair (lower, upper), NaN where a value is exact.")
    if support.event_ndim and not (support.pieces and support.is_by_number):
        raise ValueError("censored needs single numbers, or a `Joint` of them; not vectors.")
    bounds = [with_nan(bound, f"censored[{n}]") for n, bound in enumerate(censored)]
    for lower, upper in zip(*map(trial_values, bounds), strict=False):
        try:
            lower, upper = np.broadcast_arrays(lower, upper)
        except ValueError:
            shapes = f"{lower.shape} and {upper.shape}"
            raise ValueError(f"censored has bounds of shapes {shapes}, which differ.") from None
        with np.errstate(invalid="ignore"):
            empty = np.ceil(lower) > np.floor(upper) if support.discrete else lower > upper
        if (empty := empty | (lower == np.inf) | (upper == -np.inf)).any():
            at = first_where(empty)
            interval = f"[{lower[at]:g}, {upper[at]:g}]"
            raise ValueError(f"censored gives {interval} at {list(at)}, which holds no value.")
    lower, upper = (pt.atleast_Nd(bound, n=1 + support.event_ndim) for bound in bounds)
    return {"censored[0]": lower, "censored[1]": upper}


def is_censored(lower: Tensor, upper: Tensor) -> Tensor:
    """Say where the bounds stand in for the value. Equal ones do not."""
    return (pt.isnan(lower) ^ pt.isnan(upper)) | (lower < upper)


def check_cdfs(bounds: dict[str, Tensor], has_cdf: np.ndarray) -> None:
    """Refuse bounds for an emission with no cdf. Fixed ones may leave such a channel exact."""
    used = is_censored(*bounds.values())
    is_fixed = all(isinstance(leaf, Constant) for leaf in graph_inputs([used]))
    if not has_cdf.all() and (~has_cdf & (current_value(used) if is_fixed else True)).any():
        raise ValueError("censored needs the emission's cdf, which PyMC does not have.")


def open_ends(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bounds with infinities in place of NaN, and where the value is exact."""
    used = is_censored(lower, upper)
    return (
        pt.switch(used & ~pt.isnan(lower), lower, -np.inf),
        pt.switch(used & ~pt.isnan(upper), upper, np.inf),
    )


def check_within(value: Tensor, bounds: tuple[Tensor, ...], gaps: Tensor) -> None:
    """Refuse data that contradict their bounds, as those do that are meant as limits of range."""
    each = map(trial_values, (value, gaps, *bounds))
    for arrays in zip(*each, strict=False):
        values, absent, lower, upper = np.broadcast_arrays(*arrays)
        wrong = np.where(absent, lower == upper, (values < lower) | (values > upper))
        if wrong.any():
            at = first_where(wrong)
            seen = "missing" if absent[at] else f"{values[at]:g}"
            raise ValueError(
                f"{element('observed', at)} is {seen}, but censored puts it in [{lower[at]:g}, "
                f"{upper[at]:g}]. The bounds are for each observation: NaN where it is exact."
            )
