"""What the building blocks share in reading their arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.inputs.probabilities import (
    as_floats,
    element,
    first_where,
    may_be_padding,
    probability_rule,
)
from pmhmm.inputs.trial_values import is_fixed, known_shape, trial_values
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, joined, lengths


def entry_rule(
    tensor: Tensor,
    name: str,
    holds: Callable[[Any], Any],
    rule: str,
    padded_core: int | None = None,
) -> Rule:
    """Return a rule for each entry, and refuse now a fixed tensor that breaks it.

    With `padded_core`, the number of axes that one row has, some rows may be NaN.
    """
    for values in trial_values(tensor) if is_fixed(tensor) else []:
        excused = padded_core is not None and may_be_padding(values, padded_core)
        if (wrong := ~(holds(values) | excused)).any():
            at = first_where(wrong)
            raise ValueError(f"{element(name, at)} is {values[at]:g}, but the rule is {rule}.")
    return Rule(holds(tensor), rule)


def non_negative(
    tensor: Tensor, name: str, where: str = "", padded_core: int | None = None
) -> Rule:
    """The rule for rates, gaps and weights."""
    return entry_rule(
        tensor, name, lambda x: (x >= 0) & (x < np.inf), f"0 <= {name} < inf{where}", padded_core
    )


def simplex(value: Any, name: str, each: str) -> tuple[Tensor, list[Rule]]:
    """Return checked probabilities, with one for `each` on the last axis, and their rules."""
    tensor = as_floats(value, name)
    if tensor.ndim == 0:
        raise ValueError(f"{name} is one number, but needs one probability per {each}.")
    non_negative(tensor, name)
    rule = probability_rule(tensor, name)
    for values in trial_values(tensor):
        if (wrong := np.abs((sums := values.sum(axis=-1)) - 1) > 1e-5).any():
            at = first_where(wrong)
            raise ValueError(f"{element(name, at)} sums to {sums[at]:.6g}, but must sum to 1.")
    return tensor, [rule]


def whole_number(value: Any, name: str, least: int) -> int:
    """Return a count that fixes a shape."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def last_length(tensor: Tensor, name: str) -> int:
    """Return the length of the last axis, where the graph's form depends on it."""
    if (length := known_shape(tensor)[-1]) is None:
        raise ValueError(f"the last axis of {name} has no known length. Use `pt.specify_shape`.")
    return length


def aligned(**arguments: tuple[Tensor, int]) -> list[Tensor]:
    """Return the tensors, ready to broadcast. Each comes with its number of core axes."""
    shapes = {name: known_shape(tensor) for name, (tensor, _) in arguments.items()}
    outers = [shapes[name][: t.ndim - core] for name, (t, core) in arguments.items()]
    try:
        outer = np.broadcast_shapes(*([1 if n is None else n for n in o] for o in outers))
    except ValueError:
        seen = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        leading = " and ".join(map(str, outers))
        raise ValueError(f"{seen}, but their leading axes, {leading}, must broadcast.") from None
    # PyTensor repeats only axes that are declared to have length 1, which `pm.Data`'s are not.
    repeated = [[n for n, size in enumerate(o) if size == 1 != outer[n - len(o)]] for o in outers]
    pairs = zip(arguments.values(), repeated, strict=True)
    return [pt.specify_broadcastable(t, *axes) if axes else t for (t, _), axes in pairs]


def identity(states: Any) -> Any:
    """Return a boolean identity matrix, constant if it can be."""
    return np.eye(states, dtype=bool) if isinstance(states, int) else pt.eye(states, dtype="bool")


def with_diagonal(entries: Tensor) -> Tensor:
    """Insert a diagonal of zeros: (..., K, K-1) to (..., K, K)."""
    states = known_shape(entries)[-2] or lengths(entries)[-2]
    entries = pt.specify_shape(entries, (*entries.type.shape[:-2], states, states - 1))
    zero, row, column = pt.zeros(1), pt.arange(states)[:, None], pt.arange(states)
    above = pt.switch(column > row, joined([zero, entries]), 0.0)
    return pt.switch(column < row, joined([entries, zero]), above)
