"""Finding which label is which category of an emission."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import JointEmission
from pmhmm.inputs.alignment import state_names
from pmhmm.inputs.categories import Categories, cells_of, has_labels
from pmhmm.inputs.dists import leaves_of, parameters_of
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor


def _count(dists: Sequence[Tensor]) -> int | None:
    """Return the number of categories, if the distributions are of those."""
    counts = [
        known_shape(parameters_of(leaf)[0])[-1] if isinstance(leaf.owner.op, pm.Categorical) else 2
        for dist in dists
        for leaf in leaves_of(dist)
        if isinstance(leaf.owner.op, pm.Categorical | pm.Bernoulli)
    ]
    return max(filter(None, counts), default=None)


def _from_dims(dists: Sequence[Tensor], seen: set[Any]) -> Any:
    """Return the coordinate of the probabilities' last dim or of the states, if it has those."""
    model = pm.modelcontext(None)
    for dist in (each for each in dists if isinstance(each.owner.op, pm.Categorical)):
        p = parameters_of(dist)[0]
        while p.name is None and p.owner and len(p.owner.inputs) == 1:
            p = p.owner.inputs[0]
        dims = model.named_vars_to_dims.get(p.name) or [None]
        if seen <= set(labels := model.coords.get(dims[-1]) or ()):
            return labels
    states = state_names(_count(dists))  # the data may be states that can be misread
    return states if states and seen <= set(states) else None


def labels_for(dists: Sequence[Tensor], column: Any, stated: Any) -> pd.Index | None:
    """Return the labels of one column of data in the order of the categories, if it has any."""
    if stated is None and not has_labels(column):
        return None
    if (count := _count(dists)) is None:
        if stated is None:
            return None  # reading them as numbers says what is wrong
        raise ValueError("categories needs a `pm.Categorical` or `pm.Bernoulli` emission.")
    if stated is None:
        cells = cells_of(column)
        seen = set(cells[~pd.isna(cells)])
        stated = _from_dims(dists, seen) or getattr(
            getattr(column, "dtype", None), "categories", None
        )
        stated = sorted(seen, key=str) if stated is None else stated
    labels = pd.Index(list(stated))
    if labels.has_duplicates or len(labels) != count:
        raise ValueError(
            f"the labels are {labels.tolist()[:20]}, but the emission has {count} categories. "
            "Pass `categories`, with one label for each in their order."
        )
    return labels


def categories_of(emission: Emission, observed: Any, stated: Any) -> Categories:
    """Return the labels that `observed` holds in place of codes, or that the user has `stated`."""
    if not isinstance(emission, JointEmission):
        return labels_for(emission.components, observed, stated)
    if stated is None and not has_labels(observed):
        return None
    if not isinstance(stated, Mapping | None):
        raise TypeError("for a `Joint`, categories must be a dict from a column to its labels.")
    is_table, stated, found = isinstance(observed, pd.DataFrame), dict(stated or {}), {}
    cells = cells_of(observed)
    if cells.shape[-1:] != emission.event_shape:
        raise ValueError(f"observed needs a column for each of {emission.event_shape[0]} channels.")
    for piece, own in emission.each():
        for n in range(piece.first, piece.first + piece.count):
            name, column = (
                (observed.columns[n], observed.iloc[:, n]) if is_table else (n, cells[..., n])
            )
            if (labels := labels_for(own.components, column, stated.pop(name, None))) is not None:
                found[n] = labels
    if stated:
        raise ValueError(f"categories has {list(stated)}, which are not columns of observed.")
    return found or None
