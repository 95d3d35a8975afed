"""Labels which show that the rows are not one series in time order.

The chain takes the rows as they stand, one step apart. Labels can only suggest that this is not
what the user meant, so these are warnings.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TIME_NAME = re.compile(
    r"(.*[ _])?(t|time|timestamp|date|year|quarter|month|week|day|hour|minute|second|period|step"
    r"|visit|wave)s?",
    re.IGNORECASE,
)
_WRAPS_ROUND = re.compile(r".*(quarter|month|week|day|hour|minute|second)s?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_REGULAR_SHARE = 0.8  # of the steps between dates, above which a longer one is a missing row


def as_dates(labels: pd.Index | None) -> pd.Index | None:
    """Return the labels as dates or durations, if that is what they are."""
    if labels is None or isinstance(labels, pd.MultiIndex) or len(labels) == 0:
        return None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    is_text = labels.inferred_type == "string" and _ISO_DATE.fullmatch(str(labels[0]))
    if not (is_text or labels.inferred_type in ("date", "datetime", "datetime64")):
        return None
    dates = pd.to_datetime(labels, errors="coerce", format="ISO8601" if is_text else None, utc=True)
    return None if dates.hasnans else dates.tz_localize(None)


def _is_of_time(labels: pd.Index | None) -> bool:
    if labels is None or isinstance(labels, pd.MultiIndex):
        return False
    if as_dates(labels) is not None or labels.inferred_type == "time":
        return True
    return bool(_TIME_NAME.fullmatch(str(labels.name)))


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(n) for n in range(index.nlevels)]


def _clock(index: pd.Index) -> pd.Index | None:
    """Return the labels that must rise along a series, if there are any."""
    times = [level for level in _levels(index) if _is_of_time(level)]
    if len(times) != 1:
        return None
    if (dates := as_dates(times[0])) is not None:
        return dates
    is_counter = times[0].dtype.kind in "iuf" and not _WRAPS_ROUND.fullmatch(str(times[0].name))
    return times[0] if is_counter else None


def _several_series(index: pd.Index) -> str | None:
    """Look for a level of ids in a MultiIndex."""
    for n, level in enumerate(_levels(index) if index.nlevels > 1 else []):
        if not _is_of_time(level) and 1 < level.nunique() < len(level):
            name = n if level.name is None else level.name
            return (
                f"the index has {level.nunique()} values of its level {name!r}, but all rows are "
                f"taken as one series. For one series each, use `y = y.sort_index(level={name!r})` "
                f"and pass `observed=y, series=y.index.get_level_values({name!r})`."
            )
    return None


def _absent_rows(dates: pd.Index, within: np.ndarray) -> str | None:
    """Look for a few long steps among regular ones, as `dropna` leaves."""
    if isinstance(dates, pd.DatetimeIndex):
        if (dates.day_of_week < 5).all():  # trading days, whose holidays are not gaps
            return None
        dates = dates.tz_localize(None) if (dates == dates.normalize()).all() else dates
        if dates.is_month_start.all() or dates.is_month_end.all():
            dates = dates.to_period("M")
    steps = np.diff(dates.asi8)
    usual = steps[within].min()
    skips = within & (steps != usual)
    if not 0 < skips.sum() <= (1 - _REGULAR_SHARE) * within.sum() or (steps[skips] % usual).any():
        return None
    row = int(np.argmax(skips))
    return (
        f"the dates are evenly spaced, except that {int((steps[skips] // usual - 1).sum())} are "
        f"absent, first between {label_text(dates[row])} and {label_text(dates[row + 1])}. Each "
        "row is taken as one step after the last. Give the absent dates rows of NaN, as "
        "`y.asfreq(...)` does."
    )


def label_text(label: Any) -> str:
    """Write a row's label as the user would."""
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    return str(label).removesuffix(" 00:00:00")


def _out_of_order(index: pd.Index, codes: np.ndarray | None, is_steady: bool) -> str | None:
    clock = _clock(index)
    if clock is None or len(clock) < 2:
        return None
    within = np.ones(len(clock) - 1, bool) if codes is None else codes[1:] == codes[:-1]
    later, earlier = clock[1:], clock[:-1]
    are_dates = as_dates(clock) is not None
    wrong = within & np.asarray(~(later > earlier) if are_dates else later < earlier)
    if not wrong.any():
        return _absent_rows(clock, within) if are_dates and is_steady and within.any() else None
    row = int(np.argmax(wrong)) + 1
    seen = f"row {row} has the time {label_text(clock[row])} after {label_text(clock[row - 1])}"
    if codes is not None:
        cure = "Use `frame.sort_values([id, time])`, with one row for each time in a series."
    elif clock.is_unique:
        cure = "Pass `observed=y.sort_index()`, and sort any covariates with it."
    else:
        cure = (
            "Times repeat: if the rows hold several series, use `frame.sort_values([id, time])` "
            "and pass `series=frame[id]`; otherwise remove or combine the duplicates."
        )
    return f"{seen}, but the rows are taken in the order given. {cure}"


def _time_comes_first(labels: Sequence[pd.Index | None], observed: Any) -> str | None:
    if len(labels) < 2 or _is_of_time(labels[-1]):
        return None
    clocks = [each for each in labels[:-1] if each is not None and _clock(each) is not None]
    if not clocks or clocks[0].nlevels > 1:
        return None
    cure = "y.T"
    if isinstance(observed, xr.DataArray):
        cure = f"y.transpose(..., {clocks[0].name!r})"
    return (
        f"time runs down the rows, so this is read as {len(clocks[0])} short series, one for each "
        f"time. Time must be the last axis: pass `observed={cure}`, with any `dims` in that order. "
        "For columns that share one hidden state, use a `Joint` emission."
    )


def doubt_about_rows(
    observed: Any, labels: Sequence[pd.Index | None], codes: np.ndarray | None, is_steady: bool
) -> str | None:
    """Say what looks wrong with the `labels` of the axes (..., T), and how to mend it.

    `codes` are those of `series`. Unless the chain `is_steady`, it may allow for uneven times.
    """
    if doubt := _time_comes_first(labels, observed):
        return doubt
    if (index := labels[-1]) is None or (codes is not None and len(codes) != len(index)):
        return None
    doubt = _several_series(index) if codes is None else None
    return doubt or _out_of_order(index, codes, is_steady)
