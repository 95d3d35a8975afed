"""The likelihood of a variable with a continuous state."""

from dataclasses import dataclass
from typing import Self

from pmhmm.distributions.base.parts import Conditioned
from pmhmm.distributions.gridded.points import ContinuousParts
from pmhmm.distributions.gridded.search import span_given
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor


@dataclass(frozen=True)
class GridParts(ContinuousParts):
    """It takes the grid that it is on, or the one stated, or else searches for one."""

    def on_its_grid(self, value: Tensor) -> tuple[Self, list[Rule]]:
        """Return the parts on a grid, and the condition that any search for it succeeded."""
        if "x" in self.parameters:
            return self, []
        if self.stated_span:
            return self.on(self.stated_span), []
        span, suits = span_given(self, value)
        return self.on(span), [suits]

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        if "x" in self.parameters:
            return super().chain_and_log_densities(value)
        parts, suits = self.on_its_grid(value)
        return parts.chain_and_log_densities(value).with_rules(before=suits)
