"""Observation times and the gaps between them, from numbers, timestamps or timedeltas."""

from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.series import read_series
from pmhmm.inputs.trial_values import current_value, known_shape
from pmhmm.ops.graphs.layout import Tensor


def as_times(value: Any) -> np.ndarray:
    """Return an array in which timestamps are datetime64, in UTC, and durations are timedelta64."""
    if isinstance(getattr(value, "dtype", None), pd.DatetimeTZDtype):
        return pd.DatetimeIndex(value).tz_convert(None).to_numpy()
    array = np.asarray(value)
    kind = pd.api.types.infer_dtype(array.ravel()) if array.dtype.kind in "OM" else ""
    if kind in ("datetime", "datetime64", "date"):
        return pd.to_datetime(array.ravel(), utc=True).tz_convert(None).values.reshape(array.shape)
    if kind == "period":
        return pd.PeriodIndex(array.ravel()).to_timestamp().values.reshape(array.shape)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(array.ravel()).values.reshape(array.shape)
    return array


def in_units(durations: Any, unit: Any) -> Any:
    """Return timedeltas as numbers of that unit, and numbers as they are."""
    if isinstance(durations, Variable) or durations.dtype.kind != "m":
        if unit is not None:
            raise ValueError(f"unit is {unit!r}, but applies only to timestamps and timedeltas.")
        return durations
    return durations / unit_length(unit).to_timedelta64()


def unit_length(unit: Any) -> pd.Timedelta:
    """Read `unit=`."""
    length: Any = pd.NaT
    if isinstance(unit, str | timedelta | np.timedelta64 | None):
        spelled: Any = f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit
        with suppress(ValueError):
            length = pd.Timedelta("1D" if unit is None else spelled)
    if not length > pd.Timedelta(0):
        raise ValueError(
            f"unit is {unit!r}, but must be a fixed, positive duration such as 'h' or '365.25D'."
        )
    return length


def read_labels(series: Any, steps: int | None) -> Tensor:
    """Return `series` as (T,) codes."""
    codes, _ = read_series(series)
    (count,) = known_shape(codes)
    if None not in (count, steps) and count != steps:
        raise ValueError(f"series has {count} labels but there are {steps} rows. Give one per row.")
    return codes


def gaps_between(times: Any, unit: Any, series: Any) -> np.ndarray:
    """Return the time since the row before, and 1 at each series' first row."""
    if isinstance(times, Variable):
        # A forecast replaces data by the future rows, which would lose the gap before the first.
        raise TypeError(
            "times is a tensor, but must be an array. Put the gaps in `pm.Data` and pass them as "
            "`dt`; `pmhmm.transitions.gaps(times)` computes them."
        )
    times = as_times(times)
    if times.dtype.kind not in "iufmM":
        raise TypeError(
            f"times has type {times.dtype}, but must hold numbers, timestamps or timedeltas. "
            "`pd.to_datetime` reads text."
        )
    if times.ndim == 0 or times.shape[-1] == 0:
        raise ValueError(f"times has shape {times.shape}, but needs one time per observation.")
    if (wrong := ~np.isfinite(times)).any():
        at = first_where(wrong)
        raise ValueError(
            f"{element('times', at)} is {times[at]}, but every row needs a time. To pad a short "
            "series, repeat its last time."
        )
    # Whole numbers are subtracted before they are rounded, and must be able to go below 0.
    steps = np.diff(times.astype("int64") if times.dtype.kind in "iu" else times)
    gaps = np.ones(times.shape)
    gaps[..., 1:] = in_units(steps, unit)
    if series is not None:
        codes = current_value(read_labels(series, times.shape[-1]))
        gaps[..., 1:][..., codes[1:] != codes[:-1]] = 1.0
    if (wrong := gaps < 0).any():
        at = first_where(wrong)
        raise ValueError(
            f"{element('times', at)} is {times[at]}, which is before the row above it. Sort the "
            "rows by time, and pass `series` for long-format data."
        )
    return gaps


def read_gaps(dt: Any, unit: Any, series: Any) -> Any:
    """Return gaps as numbers. Timestamps cannot be gaps, so they are read as times."""
    if isinstance(dt, Variable):
        return in_units(dt, unit)
    array = as_times(dt)
    return gaps_between(array, unit, series) if array.dtype.kind == "M" else in_units(array, unit)
