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
from pmhmm.inputs.trial_values import KnownShape, known_shape, trial_values
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.layout import Tensor, joined, lengths

GAP = np.iinfo("int64").min
NONE_MISSING = pt.constant(np.zeros(1, "bool"))
_PARTLY_MISSING = (
    "This emission sums out whole observations only: mark all of it as missing. `pm.MvNormal`, "
    "`pm.MvStudentT` and `Joint` can take a part."
)


class Piece(NamedTuple):
    """The columns that one distribution of a `Joint` emits."""

    first: int
    count: int  # type: ignore[assignment]
    is_block: bool  # one number for each, as opposed to one number or vector in all
    support: Any

    def of(self, cells: Any) -> Any:
        """Take those columns from what broadcasts to (..., C)."""
        repeats = (cells.type.shape if isinstance(cells, Variable) else cells.shape)[-1] == 1
        own = cells if repeats else cells[..., self.first : self.first + self.count]
        return own if self.is_block or self.support.event_ndim else own[..., 0]


class Support(NamedTuple):
    """What an emission asks of its data."""

    dtype: str
    event_ndim: int
    counts: bool  # never negative
    pieces: tuple[Piece, ...] = ()  # of a `Joint`
    circular: bool = False  # an angle
    has_marginals: bool = False  # a vector of which any part has a known distribution

    @property
    def misses_cells(self) -> bool:
        """Whether a part of an observation may be missing. Then `missing` has an axis for it."""
        return self.has_marginals or bool(self.pieces)

    @property
    def is_by_number(self) -> bool:
        """Whether each number has a distribution of its own, as those in a vector have not."""
        return (
            not any(p.support.event_ndim for p in self.pieces)
            if self.pieces
            else not self.event_ndim
        )

    def by_column(self, quality: str) -> np.ndarray:
        """Return `discrete`, `counts` or `circular` for each column of a `Joint`, or for all."""
        each = [getattr(p.support, quality) for p in self.pieces for _ in range(p.count)]
        return np.array(each or getattr(self, quality))

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return not self.dtype.startswith("float")

    @property
    def event_axes(self) -> tuple[int, ...]:
        """The axes of one observation."""
        return tuple(range(-self.event_ndim, 0))


def numbers_and_gaps(observed: Any) -> tuple[np.ndarray, np.ndarray]:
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
        "Labels need a `pm.Categorical` emission. Otherwise convert them, as by `pd.to_numeric`."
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
    columns = sum(piece.count for piece in support.pieces)
    if columns and values.shape[-1] != columns:
        raise ValueError(
            f"observed has shape {values.shape}, but needs (..., T, {columns}): a column for each "
            "channel of the `Joint`."
        )
    whole, counts = (present & support.by_column(quality) for quality in ("discrete", "counts"))
    fractional = whole & (values != np.round(values))
    _refuse(values, fractional, "A discrete emission needs whole numbers, not fractions.")
    _refuse(values, whole & (np.abs(values) >= 2.0**63), "That is too large for a count.")
    _refuse(values, counts & (values < 0), "Counts cannot be negative; mark a gap with NaN.")
    for own, kind in [(p.of(present), p.support) for p in support.pieces] or [(present, support)]:
        partly = own.any(axis=kind.event_axes) & ~own.all(axis=kind.event_axes)
        if partly.any() and not kind.has_marginals:
            at = element("observed", first_where(partly))
            raise ValueError(f"{at} is partly missing. {_PARTLY_MISSING}")


def checked_values(observed: Any, support: Support) -> tuple[np.ndarray, np.ndarray]:
    """Like `numbers_and_gaps`, for data that must suit an emission."""
    values, gaps = numbers_and_gaps(observed)
    _check(values, gaps, np.zeros_like(gaps), support)
    return values, gaps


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
    """Return `missing` for whole observations, (..., T), or if it can be for cells, (..., T, C)."""
    if support.misses_cells:
        return missing if missing.ndim == data_ndim + 1 else missing[..., None]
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


def stated_shape(observed: Any, dims: tuple[str, ...] | None) -> tuple[int | None, ...]:
    """Return the shape of data that have not been read yet."""
    if isinstance(observed, Variable):
        return known_shape(observed)
    return numbers_and_gaps(_arranged(observed, dims, Support("float64", 0, False)))[0].shape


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


def axis_labels(
    observed: Any, support: Support, dims: tuple[str, ...] | None, shape: KnownShape, coords: Any
) -> list[pd.Index | None]:
    """Return the labels of the axes (..., T): the data's own, or else those in `coords`."""
    own = leading_indexes(observed, support, dims)
    found = [own.get(n) for n in range(len(shape) - 1)] + [time_index(observed, support, dims)]
    named = dims if dims and len(dims) == len(shape) + support.event_ndim else ()
    for n, dim in enumerate(named[: len(shape)]):
        stated = coords.get(dim)
        is_bare = found[n] is None or isinstance(found[n], pd.RangeIndex)
        if is_bare and stated is not None and len(stated) == shape[n]:
            found[n] = pd.Index(list(stated), tupleize_cols=False, name=dim)
    return found


def read_observed(
    observed: Any, support: Support, missing: Tensor, dims: tuple[str, ...] | None = None
) -> Tensor:
    """Check the data, and return them with the emission's dtype."""
    symbolic = isinstance(observed, Variable) and not isinstance(observed, Constant)
    sources = trial_values(observed) if isinstance(observed, Variable) else [observed]
    if not sources:
        return observed.astype(support.dtype)
    values, gaps = numbers_and_gaps(_arranged(sources[0], dims, support))
    if values.ndim <= support.event_ndim:
        raise ValueError(f"observed has shape {values.shape}, which leaves no axis for time.")
    rows = per_observation(missing, values.ndim - support.event_ndim, support)
    flags = rows if support.misses_cells else pt.shape_padright(rows, support.event_ndim)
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


def columns_of(value: Tensor, missing: Tensor, support: Support) -> list[tuple[Tensor, Tensor]]:
    """Return the data and `missing` for each piece of a `Joint`."""
    value = pt.specify_shape(value, (*value.type.shape[:-1], sum(p.count for p in support.pieces)))
    return [
        (
            piece.of(value),
            piece.of(missing).all(
                axis=() if piece.support.has_marginals else piece.support.event_axes
            ),
        )
        for piece in support.pieces
    ]


def _by_column(value: Tensor, missing: Tensor, support: Support) -> tuple[Tensor, Tensor]:
    filled, gaps = [], []
    for piece, (own, flags) in zip(
        support.pieces, columns_of(value, missing, support), strict=True
    ):
        values, absent = fill_gaps(own, flags, piece.support)
        values = values if values.ndim == value.ndim else values[..., None]
        filled.append(values.astype("float64"))
        absent = absent if piece.is_block else absent[..., None]
        absent = cell_gaps(own, flags, piece.support) if piece.support.has_marginals else absent
        gaps.append(pt.broadcast_to(absent, lengths(values)))
    return joined(filled), joined(gaps)


def cell_gaps(value: Tensor, missing: Tensor, support: Support) -> Tensor:
    """Say which numbers are missing. It has as many axes as the data."""
    if support.pieces:
        return _by_column(value, missing, support)[1]
    if support.has_marginals:
        return pt.isnan(value) | missing
    return pt.shape_padright(fill_gaps(value, missing, support)[1], support.event_ndim)


def _is_complete(value: Tensor, missing: Tensor, support: Support) -> bool:
    """Whether these are fixed data with no gap. Seeing that early keeps the graph small."""
    if not (
        isinstance(value, Constant) and isinstance(missing, Constant) and missing.data.size == 1
    ):
        return False
    outer = value.ndim - support.event_ndim + support.has_marginals
    is_ready = value.dtype == support.dtype and missing.ndim <= outer
    return is_ready and not (
        missing.data.any() or (pd.isna(value.data) | (value.data == GAP)).any()
    )


def fill_gaps(value: Tensor, missing: Tensor, support: Support) -> tuple[Tensor, Tensor]:
    """Return the data with an observed value in each gap, and the gaps, (..., T).

    The filler's density is discarded, but it has to have a finite gradient.
    """
    if support.pieces:
        filled, cells = _by_column(value, missing, support)
        return filled, cells.all(axis=-1)
    if _is_complete(value, missing, support):
        return value, pt.constant(
            np.zeros(value.type.shape[: value.ndim - support.event_ndim], bool)
        )
    if support.has_marginals:
        cells, rows = cell_gaps(value, missing, support), tuple(range(value.ndim - 1))
        means = pt.switch(cells, 0, value).sum(axis=rows) / pt.maximum((~cells).sum(axis=rows), 1)
        return pt.switch(cells, means, value).astype(support.dtype), cells.all(axis=-1)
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
