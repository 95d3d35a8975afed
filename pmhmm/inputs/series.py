"""`series=`: one label per row of long-format data."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops.graphs.layout import Tensor

#: The codes of data that are not in long format. It broadcasts over time.
ONE_SERIES = pt.constant(np.zeros(1, "int64"))


def _number(labels: Any) -> tuple[np.ndarray, pd.Index]:
    if np.ndim(labels) != 1:
        raise ValueError(f"series has shape {np.shape(labels)}, but needs one label per row.")
    codes, names = pd.Index(np.asarray(labels, dtype=object).tolist()).factorize()
    if (codes < 0).any():
        raise ValueError(f"series has no label at row {np.argmax(codes < 0)}.")
    if (returns := np.diff(codes) < 0).any():
        row = int(np.argmax(returns)) + 1
        raise ValueError(
            f"the series label {names.tolist()[codes[row]]!r} returns at row {row}, after "
            f"{names.tolist()[codes[row - 1]]!r}. Sort the rows by series and then by time, or "
            "give each recording a label of its own."
        )
    return codes.astype("int64"), names


def read_series(series: Any) -> tuple[Tensor, pd.Index | None]:
    """Return (T,) codes that change where the chain restarts, and the labels as they are now."""
    if series is None:
        return ONE_SERIES, None
    if not isinstance(series, Variable):
        codes, names = _number(series)
        return pt.constant(codes), names
    if series.type.ndim != 1:
        raise ValueError(f"series has {series.type.ndim} axes, but needs one label per row.")
    trials = trial_values(series)
    return series, _number(trials[0])[1] if trials else pd.Index([])


def first_rows(codes: Tensor) -> Tensor:
    """Return the row at which each series begins, (S,)."""
    if codes.type.shape == (1,):
        return ONE_SERIES
    if isinstance(codes, Constant):
        return pt.constant(np.flatnonzero(np.r_[True, codes.data[1:] != codes.data[:-1]]))
    return pt.concatenate([ONE_SERIES, pt.flatnonzero(pt.neq(codes[1:], codes[:-1])) + 1])


def last_rows(codes: Tensor, steps: Any) -> Tensor:
    """Return the row at which each series ends, (S,)."""
    return pt.concatenate([first_rows(codes)[1:], pt.as_tensor([steps], dtype="int64")]) - 1
