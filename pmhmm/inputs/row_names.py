"""Naming an element of the data in a message, by its position and by the user's own labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmhmm.inputs.probabilities import element
from pmhmm.inputs.row_order import label_text


class RowNames(NamedTuple):
    """The labels of the axes (..., T), and in long format each row's series."""

    axes: Sequence[pd.Index | None] = ()
    series: np.ndarray | None = None

    def element(self, name: str, row: tuple[int, ...], channel: tuple[int, ...] = ()) -> str:
        """Write, for example, `observed[3] (series elk-2, 2004-01-31)`."""
        labels = [] if self.series is None else [f"series {self.series[row[-1]]}"]
        for index, place in reversed(list(zip(self.axes[::-1], row[::-1], strict=False))):
            if index is not None and not index.equals(pd.RangeIndex(len(index))):
                labels.append(label_text(index[place]))
        return element(name, (*row, *channel)) + (f" ({', '.join(labels)})" if labels else "")
