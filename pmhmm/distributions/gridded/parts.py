"""The likelihood of a variable with a continuous state."""

from dataclasses import dataclass

from pmhmm.distributions.base.parts import Conditioned
from pmhmm.distributions.gridded.points import ContinuousParts
from pmhmm.distributions.gridded.search import span_given
from pmhmm.ops.graphs.layout import Tensor


@dataclass(frozen=True)
class GridParts(ContinuousParts):
    """It takes the grid that it is on, or the one stated, or else searches for one."""

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        if "x" in self.parameters:
            return super().chain_and_log_densities(value)
        if self.stated_span:
            return self.on(self.stated_span).chain_and_log_densities(value)
        span, suits = span_given(self, value)
        return self.on(span).chain_and_log_densities(value).with_rules(before=[suits])
