"""Real parameters with bounds: refused now if fixed, and -inf to a sampler otherwise."""

from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant

from pmhmm.inputs.probabilities import as_floats, element, first_where
from pmhmm.inputs.trial_values import is_fixed, trial_values
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor


class _Bounds(NamedTuple):
    above: float = -np.inf
    least: float | None = None  # in place of `above`, if the bound itself is allowed
    below: float = np.inf
    most: float | None = None  # likewise for `below`

    def hold(self, x: Any) -> Any:
        from_below = x > self.above if self.least is None else x >= self.least
        return from_below & (x < self.below if self.most is None else x <= self.most)

    def describe(self, name: str) -> str:
        start = f"{self.above:g} <" if self.least is None else f"{self.least:g} <="
        end = f"< {self.below:g}" if self.most is None else f"<= {self.most:g}"
        return f"{start} {name} {end}"


def real(value: Any, name: str, **bounds: float) -> Tensor:
    """Return a float64 tensor, checked now if it is fixed. The bounds are those of `_Bounds`."""
    tensor, allowed = as_floats(value, name), _Bounds(**bounds)
    for values in trial_values(tensor) if is_fixed(tensor) else []:
        if not allowed.hold(values).all():
            at, rule = first_where(~allowed.hold(values)), allowed.describe(name)
            raise ValueError(f"{element(name, at)} is {values[at]:g}, but the rule is {rule}.")
    return tensor


def within(tensor: Tensor, name: str, **bounds: float) -> Rule:
    """Return the same condition, for run time."""
    return Rule(_Bounds(**bounds).hold(tensor), _Bounds(**bounds).describe(name))


def whole(value: Any, name: str) -> Tensor:
    """Return an int64 tensor of numbers from 0 up."""
    tensor = real(value, name, least=0)
    for values in trial_values(tensor):
        if (values % 1).any():
            at = first_where(values % 1 != 0)
            raise ValueError(f"{element(name, at)} is {values[at]:g}, but must be a whole number.")
    return tensor.astype("int64")


def checked(value: Any, name: str, **bounds: float) -> Tensor:
    """Like `real`, and the tensor checks itself as it runs. What breaks the rule becomes -inf."""
    tensor, allowed = real(value, name, **bounds), _Bounds(**bounds)
    if isinstance(tensor, Constant) or not bounds:
        return tensor
    return check_parameters(tensor, allowed.hold(tensor), msg=allowed.describe(name))
