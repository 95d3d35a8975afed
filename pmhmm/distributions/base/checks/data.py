"""Holding the data against the model once both are known, before any sampler can fail on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pmhmm.distributions.base.covariates import CURE, UnknownCovariates
from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.probabilities import first_where
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.row_order import doubt_about_rows
from pmhmm.inputs.trial_values import known, trial_values
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.minibatches import minibatches_in


def row_names(parts: Parts, axes: Sequence[pd.Index | None], series: pd.Index | None) -> RowNames:
    """Gather the labels by which messages name a row."""
    codes = trial_values(parts.series) if series is not None else []
    if not codes or len(numbers := pd.factorize(codes[0])[0]) == 1 or numbers[-1] >= len(series):  # type: ignore[arg-type]
        return RowNames(axes)
    return RowNames(axes, np.asarray(series)[numbers])


def warn_of_row_order(name: str, parts: Parts, observed: Any, names: RowNames) -> None:
    """Point out rows that seem not to be one series in time order."""
    if len(names.axes) == 1 and isinstance(observed, Variable) and minibatches_in([observed]):
        warn(
            f"{name!r}: `pm.Minibatch` picks rows at random, and here the rows are steps in time, "
            "so the chain sees them out of order. Take minibatches of whole series, from data of "
            "shape (series, T), or pass all the data as `observed`."
        )
    elif any(labels is not None for labels in names.axes):
        arguments = parts.dynamics.arguments(parts.parameters).values()
        is_steady = all(known(each.against_data[-1:]) in ((), (1,)) for each in arguments)
        if doubt := doubt_about_rows(observed, names.axes, names.series, is_steady):
            warn(f"{name!r}: {doubt}")


def check_covariates(unknown: UnknownCovariates, value: Tensor, names: RowNames) -> None:
    """Refuse a NaN in a covariate where it counts."""
    if found := unknown.first_needed(value):
        argument, rows = found
        others = f" and {rows.sum() - 1} more" * int(rows.sum() > 1)
        place = names.element("observed", first_where(rows))
        raise ValueError(
            f"{argument} is NaN in the row of {place}{others}, because a covariate is. {CURE}"
        )
