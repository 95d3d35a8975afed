"""Conditions that a graph tests as it runs."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.raise_op import CheckAndRaise

from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.markers import Detached


class Rule(NamedTuple):
    """A condition on parameters, and what to say if it is broken."""

    holds: Any
    message: str
    about_start: bool = False  # a forecast, which goes on from the data, need not obey it
    is_bound: bool = True  # if not, it holds under `pm.Model(check_bounds=False)` too


class InputCheck(CheckAndRaise):
    """A ValueError about shapes or data, which a sampler must not mistake for a bad proposal."""

    def __init__(self, message: str) -> None:
        super().__init__(ValueError, message)


class VaryingSize(InputCheck):
    """Marks a number of states that depends on parameters, so that JAX can say why it stops."""


def require(tensor: Any, holds: Any, message: str) -> Any:
    """Return `tensor`, which raises ValueError when evaluated unless the condition holds."""
    if holds is True:
        return tensor
    return InputCheck(message)(tensor, pt.all(holds))


def with_parameter_checks(tensor: Tensor, rules: list[Rule], *, is_logp: bool) -> Tensor:
    """Return `tensor`. A broken rule is an error, or, for a logp in a sampler, -inf."""
    for holds, message, _, is_bound in reversed(rules):
        if is_logp and not is_bound:
            tensor = pt.switch(Detached()(pt.all(holds)), tensor, -np.inf)
        tensor = check_parameters(tensor, holds, msg=message, can_be_replaced_by_ninf=is_logp)
    return tensor
