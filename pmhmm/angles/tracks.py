"""From positions to the steps and turns that a model of movement describes."""

from typing import Any

import numpy as np
import pandas as pd

from pmhmm.angles.circular import wrap
from pmhmm.inputs.alignment import check_order
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.observed import numbers_and_gaps
from pmhmm.inputs.times import read_labels


def read_positions(x: Any, y: Any) -> np.ndarray:
    """Return each position as a complex number, which is NaN where either coordinate is."""
    if isinstance(x, pd.Series) and isinstance(y, pd.Series):
        check_order("y", y.index, x.index, "x")
    if np.shape(x) != np.shape(y) or np.size(x) == 0:
        raise ValueError(f"x has shape {np.shape(x)} and y {np.shape(y)}. Give both for each row.")
    try:
        (east, no_east), (north, no_north) = map(numbers_and_gaps, (x, y))
    except TypeError:
        raise TypeError("x and y must hold numbers, with NaN for a lost position.") from None
    if np.isinf(east).any() or np.isinf(north).any():
        raise ValueError("a position is infinite. Mark a lost one with NaN.")
    return np.where(no_east | no_north, np.nan, east + 1j * north)


def steps_and_angles(x: Any, y: Any, *, series: Any = None) -> pd.DataFrame:
    """Return the step lengths and turning angles of tracks that are sampled at even times.

    Parameters
    ----------
    x, y : array_like, shape (T,)
        Positions on a plane, both in one unit, with NaN for a lost one. Project longitude and
        latitude first, as to UTM.
    series : array_like, shape (T,), optional
        Each row's track, as given to `HMM`.

    Returns
    -------
    DataFrame, with the index of `x` if that is a Series
        `step` is the distance to the next position, so a track's last is NaN. `angle` is the
        anticlockwise turn from the step before, in (-π, π]. It is NaN at a track's ends, and beside
        a step of length 0.

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.steps_and_angles([0, 3, 3, 3], [0, 0, 4, 4]).round(2)
       step  angle
    0   3.0    NaN
    1   4.0   1.57
    2   0.0    NaN
    3   NaN    NaN
    """
    with errors_named_after("steps_and_angles"):
        if (positions := read_positions(x, y)).ndim != 1:
            raise ValueError("x and y need one axis. Join tracks end to end, and pass `series=`.")
        moves = np.r_[np.diff(positions), np.nan]
        if series is not None:
            moves[:-1][np.diff(read_labels(series, len(moves)).data) != 0] = np.nan
    headings = np.where(moves == 0, np.nan, np.angle(moves))
    columns = {"step": np.abs(moves), "angle": wrap(np.diff(headings, prepend=np.nan))}
    return pd.DataFrame(columns, x.index if isinstance(x, pd.Series) else None)
