"""`start=`: the rows from a position or a time label on."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.posterior.binding.fit import Fit


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _locate(labels: pd.Index, start: Any) -> tuple[int, bool]:
    """Return a series' first row from that label on, and whether its labels span that one."""
    if labels.inferred_type == "date":
        labels = pd.DatetimeIndex(labels)
    dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    if dated and (_is_whole(start) or type(start) is date):
        start = str(start)  # which pandas reads as a year or a day
    if start in labels:
        return int(np.arange(len(labels))[labels.get_loc(start)].min()), True
    measured = dated or labels.dtype.kind in ("iufm" if _is_whole(start) else "fm")
    if not (measured and labels.is_monotonic_increasing):
        return len(labels), False
    row = int(labels.slice_locs(start)[0])
    return row, 0 < row < len(labels)


def rows_from(fit: Fit, start: Any) -> np.ndarray:
    """Return the numbers of the rows from `start` on, in each long-format series."""
    labels = fit.times
    each = np.split(np.arange(len(labels)), fit.starts[1:])
    longest = max(map(len, each))
    if _is_whole(start) and -longest <= start < longest:
        return np.concatenate([rows[start:] for rows in each])
    try:
        places = [_locate(labels[rows], start) for rows in each]
    except (TypeError, ValueError, KeyError, pd.errors.InvalidIndexError):
        places = []  # not comparable with the labels
    if isinstance(start, bool) or not any(spanned for _, spanned in places):
        raise ValueError(
            f"start is {start!r}, but must be a position from {-longest} to {longest - 1} or a "
            f"time label. Those run from {labels[0]} to {labels[-1]}."
        )
    return np.concatenate([rows[first:] for rows, (first, _) in zip(each, places, strict=True)])
