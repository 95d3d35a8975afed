"""`lags=`: an emission that is a function of the last few values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import read_emission
from pmhmm.inputs.dists import called
from pmhmm.inputs.observed import Support
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.series import ONE_SERIES, first_rows
from pmhmm.inputs.trial_values import KnownShape, known_shape, trial_values
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.layout import Tensor, lengths


def read_lags(lags: Any) -> int:
    """Return p, which is 0 if there are none."""
    if lags is None:
        return 0
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 1:
        raise ValueError(f"lags is {lags!r}, but must be a whole number of at least 1.")
    return int(lags)


def called_on_past(
    function: Callable[[Tensor], Any], lags: int, shape: KnownShape, may_be_vectors: bool = True
) -> tuple[Emission, Tensor]:
    """Return the emission and its placeholder for `past`, for data of that whole shape.

    The shape alone does not tell many series of numbers from one of vectors, so both are tried.
    """
    if not callable(function):
        raise TypeError(
            "with `lags`, emission must be a function of `past`, as in "
            "`lambda past: pm.Normal.dist(mu + past @ phi, sigma)`."
        )

    def attempt(event_ndim: int, dtype: str) -> tuple[Emission, Tensor]:
        outer = len(shape) - event_ndim
        sizes = tuple(size or 1 for size in (*shape[:outer], lags, *shape[outer:]))
        past = pytensor.shared(np.ones(sizes, dtype), "past", shape=(None,) * outer + sizes[outer:])
        emission = read_emission(called(function, "emission", past))
        if emission.support.event_ndim != event_ndim:
            raise ValueError("for an emission of vectors, `lags` needs the data's whole `shape`.")
        is_right = emission.support.discrete == (dtype == "int64") or dtype == "int64"
        return (emission, past) if is_right else attempt(event_ndim, "int64")

    errors = []
    for event_ndim in range(1 + (may_be_vectors and len(shape) > 1)):
        for dtype in ("float64", "int64"):  # only whole numbers can be used as an index
            try:
                return attempt(event_ndim, dtype)
            except (ValueError, TypeError, IndexError, AssertionError) as error:
                errors.append(error)
    errors[0].add_note(f"`past` has shape (..., T, {lags}), newest first, then any channels.")
    raise errors[0]


def check_lengths(codes: Tensor, steps: int | None, lags: int) -> None:
    """Refuse a series that its lags would use up."""
    for rows in trial_values(first_rows(codes)) if steps and lags else []:
        if rows[-1] < steps and (sizes := np.diff([*rows, steps])).min() <= lags:
            raise ValueError(
                f"the likelihood is conditional on each series' first {lags} rows, but the series "
                f"that starts at row {rows[sizes.argmin()]} has only {sizes.min()}. It needs more."
            )


def initial_values(
    initial: Any,
    observed: Tensor | None,
    lags: int,
    codes: Tensor,
    steps: int | None,
    support: Support,
) -> Tensor:
    """Return what draws start from, (..., S or 1, p, *event): `initial`, the data, or zeros."""
    check_lengths(codes, steps, lags)
    starts = first_rows(codes)
    if initial is None and observed is not None:
        every = (slice(None),) * (observed.ndim - support.event_ndim - 1)
        return observed[(*every, starts[:, None] + np.arange(lags))]
    core = 1 + support.event_ndim
    values = pt.atleast_Nd(as_floats(0 if initial is None else initial, "initial"), n=core)
    if known_shape(values)[-core] not in (1, lags):
        raise ValueError(
            f"initial has shape {known_shape(values)}, but needs {lags} values in time."
        )
    shape = list(lengths(values))
    shape[-core] = lags
    values = pt.broadcast_to(values, shape)
    return (
        values
        if values.ndim > core and codes is not ONE_SERIES
        else pt.expand_dims(values, -core - 1)
    )


def ages(series_starts: Tensor, steps: Any) -> Tensor:
    """Return each row's number within its series, (T,)."""
    if isinstance(steps, int) and isinstance(series_starts, pt.TensorConstant):
        numbers, starts = np.arange(steps), series_starts.data
        return pt.constant(numbers - starts[np.searchsorted(starts, numbers, "right") - 1])
    rows = pt.arange(steps, dtype="int64")
    gaps = pt.diff(pt.concatenate([pt.zeros(1, "int64"), series_starts]))
    return rows - pt.zeros(steps, "int64")[series_starts].set(gaps).cumsum()


def series_numbers(age: Tensor) -> Tensor:
    """Return each row's series, (T,), from its `ages`."""
    return pt.eq(age, 0).astype("int64").cumsum() - 1  # a running sum of booleans stays boolean


def first_modelled(starts: Tensor, steps: Any, lags: int) -> Tensor:
    """Return the row after each series' first `lags`."""
    ends = pt.concatenate([starts[1:], pt.as_tensor([steps], dtype="int64")])
    return require(starts + lags, starts + lags < ends, f"Each series needs over {lags} rows.")


def past_of(values: Tensor, lags: int, event_ndim: int) -> Tensor:
    """Return (..., T, p, *event), newest first. A series' first p rows get nothing of use."""
    axis = values.ndim - event_ndim - 1
    rows = pt.arange(lengths(values)[axis], dtype="int64")[:, None] - np.arange(1, lags + 1)
    past = values[(slice(None),) * axis + (pt.maximum(rows, 0),)]
    return pt.specify_shape(
        past, (*values.type.shape[: axis + 1], lags, *values.type.shape[axis + 1 :])
    )
