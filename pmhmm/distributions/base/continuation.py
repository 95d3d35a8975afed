"""The graphs of the steps after a variable's data, which forecasts and monitors evaluate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import singledispatch

import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.series import first_rows
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.layout import Tensor


@dataclass(frozen=True)
class Continuation:
    """That of a chain which takes nothing from the data but its filtered state and any lags."""

    parts: Parts

    def by_step(self) -> list[Tensor]:
        """Return what decides the move into each step from that row alone, with time last."""
        return [pt.atleast_2d(replace(self.parts, lags=0).chain().table).swapaxes(-1, -2)]

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        """Return what the steps after each series' end take from it, and from any `before`."""
        return []

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        """Build the chain for series of equal length that go on from there."""
        parts = self.parts
        return parts.dynamics.chain(parts.parameters, first_rows(parts.series))

    def next_step(self, past: Tensor, carried: Sequence[Tensor]) -> Parts:
        """Return the parts whose emission is that after those lags and what was `carried`."""
        return self.parts.with_past(past) if self.parts.lags else self.parts


@singledispatch
def continuation_of(parts: Parts) -> Continuation:
    """Return the family's `Continuation`."""
    return Continuation(parts)
