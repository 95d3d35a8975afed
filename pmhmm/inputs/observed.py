"""Observed data, in whatever container, as one tensor that marks its own gaps.

A gap is NaN in a float tensor and `GAP` in an integer one. PyMC imputes only masked arrays, so it
leaves these alone.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.probe import known_shape, trial_values
from pmhmm.ops.checks import require
from pmhmm.ops.layout import Tensor

GAP = np.iinfo("int64").min
NONE_MISSING = pt.constant(np.zeros(1, "bool"))
_PARTLY_MISSING = "This emission sums out whole observations only: mark all of it as missing."


class Support(NamedTuple):
    """What an emission asks of its data."""

    dtype: str
    event_ndim: int
    counts: bool  # never negative

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return not self.dtype.startswith("float")

    @property
    def event_axes(self) -> tuple[int, ...]:
        """The axes of one observation."""
        return tuple(range(-self.event_ndim, 0))


def _numbers(observed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a copy as int64 or float64, and where it has gaps."""
    try:
        if isinstance(observed, pd.Series | pd.DataFrame | pd.Index | xr.DataArray):
            observed = observed.to_numpy()
        masked = np.ma.asarray(observed)
        values = np.array(masked.data, order="C")
        gaps = np.ma.getmaskarray(masked) | pd.isna(values)
        if values.dtype.kind in "biu":
            return values.astype("int64"), gaps | (values.astype("int64") == GAP)
        if values.dtype.kind == "f":
            return values.astype("float64"), gaps
        if values.dtype.kind == "O" and not any(isinstance(v, str | bytes) for v in values[~gaps]):
            return np.where(gaps, np.nan, values).astype("float64"), gaps
    except (TypeError, ValueError) as error:
        raise TypeError(
            "observed must be a rectangular array of numbers. For series of unequal length, pad "
            "with NaN, or join them end to end and pass `series=`."
        ) from error
    raise TypeError(
        f"observed must hold numbers, but holds values of type {values.dtype}. "
        "Code categories as 0, 1, 2 and so on."
    )


def _refuse(values: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    if wrong.any():
        at = first_where(wrong)
        raise ValueError(f"{element('observed', at)} is {values[at]:g}. {rule}")


def _check(values: np.ndarray, gaps: np.ndarray, flagged: np.ndarray, support: Support) -> None:
    if values.size == 0:
        raise ValueError(f"observed is empty: its shape is {values.shape}.")
    present = ~gaps & ~flagged
    _refuse(values, present & np.isinf(values), "Data must be finite; mark a gap with NaN.")
    if support.discrete:
        fractional = present & (values != np.round(values))
        _refuse(values, fractional, "A discrete emission needs whole numbers, not fractions.")
        _refuse(values, present & (np.abs(values) >= 2.0**63), "That is too large for a count.")
    if support.counts:
        _refuse(values, present & (values < 0), "Counts cannot be negative; mark a gap with NaN.")
    partly = present.any(axis=support.event_axes) & ~present.all(axis=support.event_axes)
    if partly.any():
        at = element("observed", first_where(partly))
        raise ValueError(f"{at} is partly missing. {_PARTLY_MISSING}")


def read_missing(missing: Any) -> Tensor:
    """Return `missing=` as a boolean tensor."""
    if missing is None:
        return NONE_MISSING
    flags = missing if isinstance(missing, Variable) else pt.constant(np.array(missing))
    trials = trial_values(flags)
    if flags.ndim == 0 or (trials and not np.isin(trials[0], (0, 1)).all()):
        raise ValueError("missing must be a boolean array, True where an observation is missing.")
    return flags.astype("bool")


def per_observation(missing: Tensor, data_ndim: int, support: Support) -> Tensor:
    """Reduce `missing`, if it flags the cells of multivariate data, to (..., T)."""
    if not support.event_ndim or missing.ndim != data_ndim + support.event_ndim:
        return missing
    whole = missing.all(axis=support.event_axes)
    message = f"missing flags part of an observation. {_PARTLY_MISSING}"
    if any(
        (f.any(support.event_axes) != f.all(support.event_axes)).any()
        for f in trial_values(missing)
    ):
        raise ValueError(message)
    return require(whole, pt.eq(whole, missing.any(axis=support.event_axes)), message)


def _arranged(observed: Any, dims: tuple[str, ...] | None, support: Support) -> Any:
    if isinstance(observed, xr.DataArray) and dims and set(dims) == set(observed.dims):
        return observed.transpose(*dims)
    is_column = isinstance(observed, pd.DataFrame) and observed.shape[1] == 1
    if is_column and support.event_ndim == 0 and len(dims or "t") == 1:
        return observed.iloc[:, 0]
    return observed


def time_index(observed: Any, support: Support, dims: tuple[str, ...] | None) -> pd.Index | None:
    """Return the labels of the time axis, if the data have any."""
    observed = _arranged(observed, dims, support)
    if isinstance(observed, xr.DataArray):
        return observed.indexes.get(observed.dims[-1 - support.event_ndim])
    if isinstance(observed, pd.Series | pd.DataFrame):
        return observed.axes[-1 - support.event_ndim]
    return None


def leading_indexes(
    observed: Any, support: Support, dims: tuple[str, ...] | None
) -> dict[int, pd.Index]:
    """Return the labels of those axes before time that have any."""
    observed = _arranged(observed, dims, support)
    if isinstance(observed, xr.DataArray):
        leading = enumerate(observed.dims[: -1 - support.event_ndim])
        return {n: observed.indexes[dim] for n, dim in leading if dim in observed.indexes}
    is_panel = isinstance(observed, pd.DataFrame) and not support.event_ndim
    return {0: observed.index} if is_panel and not isinstance(observed.index, pd.RangeIndex) else {}


def read_observed(
    observed: Any, support: Support, missing: Tensor, dims: tuple[str, ...] | None = None
) -> Tensor:
    """Check the data, and return them with the emission's dtype."""
    symbolic = isinstance(observed, Variable) and not isinstance(observed, Constant)
    sources = trial_values(observed) if isinstance(observed, Variable) else [observed]
    if not sources:
        return observed.astype(support.dtype)
    values, gaps = _numbers(_arranged(sources[0], dims, support))
    if values.ndim <= support.event_ndim:
        raise ValueError(f"observed has shape {values.shape}, which leaves no axis for time.")
    rows = per_observation(missing, values.ndim - support.event_ndim, support)
    flags = pt.shape_padright(rows, support.event_ndim)
    try:
        flagged = np.broadcast_to(next(iter(trial_values(flags)), False), values.shape)
    except ValueError:
        raise ValueError(
            f"missing has shape {known_shape(missing)} but observed has shape {values.shape}."
        ) from None
    _check(values, gaps, flagged, support)

    if symbolic:
        return as_emitted(observed, flags, support)
    if not support.discrete:
        return pt.constant(np.where(gaps, np.nan, values).astype(support.dtype))
    gaps = gaps | (flagged & ~(np.abs(values) < 2.0**63))
    filled = pt.constant(np.where(gaps, 0, values).astype("int64"))
    if not gaps.any():
        return filled
    # PyMC stores a tensor of this form as a masked array, so ArviZ gets NaN and never sees GAP.
    return pt.set_subtensor(filled[np.nonzero(gaps)], GAP)


def as_emitted(value: Tensor, flagged: Tensor, support: Support) -> Tensor:
    """Convert to the emission's dtype. A plain cast would truncate fractions and mangle NaN."""
    if not (support.discrete and value.dtype.startswith("float")):
        return value.astype(support.dtype)
    whole = (pt.eq(value, pt.floor(value)) & (abs(value) < 2.0**63)) | pt.isnan(value) | flagged
    value = require(value, whole, "A discrete emission needs whole numbers, not fractions.")
    castable = pt.switch(abs(value) < 2.0**63, value, 0).astype("int64")
    return pt.switch(pt.isnan(value), GAP, castable)


def fill_gaps(value: Tensor, missing: Tensor, support: Support) -> tuple[Tensor, Tensor]:
    """Return the data with an observed value in each gap, and the gaps, (..., T).

    The filler's density is discarded, but it has to have a finite gradient.
    """
    value = as_emitted(value, pt.shape_padright(missing, support.event_ndim), support)
    cells = pt.eq(value, GAP) if support.discrete else pt.isnan(value)
    gaps = cells.all(axis=support.event_axes) | missing
    if support.event_ndim:
        whole = gaps | ~cells.any(axis=support.event_axes)
        gaps = require(gaps, whole, f"An observation is partly missing. {_PARTLY_MISSING}")
    padded = pt.shape_padright(gaps, support.event_ndim)
    value = pt.switch(padded, pt.ones((), value.dtype), value)
    event = tuple(value.shape)[value.ndim - support.event_ndim :]
    filler = value.reshape((-1, *event))[pt.argmin(gaps.ravel().astype("int8"))]
    return pt.switch(padded, filler, value), gaps
