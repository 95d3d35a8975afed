"""Chains whose next move depends on the last observation.

Each row hands something on to the move out of it. A missing row hands on what it would on average,
so gaps and the future are summed out exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.continuation import Continuation, continuation_of
from pmhmm.distributions.base.parts import Conditioned, Parts
from pmhmm.distributions.base.simulation import Simulator, simulator_of
from pmhmm.inputs.dists import resized
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Shape, Tensor, expanded, lengths, rolled


@dataclass(frozen=True)
class FeedbackParts(Parts):
    """`chain` is that of a series with no data, in logarithms."""

    has_labels = False

    def handed_on(self, value: Tensor | None) -> list[Tensor]:
        """Return what a row with that value, or with none, hands on. Each is (..., T, n)."""
        raise NotImplementedError

    def moved(self, chain: Chain, handed: Sequence[Tensor]) -> Chain:
        """Return the chain whose move into each row follows what that row was handed."""
        raise NotImplementedError

    def handed_on_by_rows(self, value: Tensor) -> list[Tensor]:
        """Return what each row of the data hands on, whether it is a gap or not."""
        filled, gaps = fill_gaps(value, self.missing, self.emission.support)
        pairs = zip(self.handed_on(None), self.handed_on(filled), strict=True)
        return [pt.switch(gaps[..., None], *pair) for pair in pairs]

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        chain, log_density, shape = super().chain_and_log_densities(value)
        handed = [rolled(each, -2, 1) for each in self.handed_on_by_rows(value)]
        return Conditioned(self.moved(chain, handed), log_density, shape)


@simulator_of.register(FeedbackParts)
@dataclass(frozen=True)
class FeedbackSimulator(Simulator):
    """Draws states and data together, as each move waits for a value."""

    parts: FeedbackParts

    def run(self, first: Tensor) -> tuple[Tensor, Tensor]:
        """Return random data and states, (..., T), from each series' first state, (..., S)."""
        raise NotImplementedError

    @property
    def each_series(self) -> Shape:
        """The shape (..., S)."""
        return (*self.parts.shape[:-1], *lengths(first_rows(self.parts.series)))

    def first_states(self) -> Tensor:
        """Draw each series' first state, (..., S)."""
        chain = self.parts.chain()
        weights = pt.exp(with_parameter_checks(chain.init, chain.rules, is_logp=False))
        weights = expanded(weights, (*self.each_series, lengths(weights)[-1]))
        first = pm.Categorical.dist(weights / weights.sum(axis=-1, keepdims=True))
        return resized(first, self.each_series)

    def drawn(self) -> Tensor:
        return self.run(self.first_states())[0]


@continuation_of.register(FeedbackParts)
@dataclass(frozen=True)
class FeedbackContinuation(Continuation):
    """The first move ahead follows what each series' last row handed on."""

    parts: FeedbackParts

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        lasts = last_rows(self.parts.series, value.shape[-1])
        return [pt.take(each, lasts, axis=-2) for each in self.parts.handed_on_by_rows(value)]

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        parts = self.parts
        is_first = pt.zeros_like(parts.series, "bool")[first_rows(parts.series)].set(np.True_)
        handed = [
            pt.switch(is_first[:, None], pt.take(last, parts.series, axis=-2), rolled(later, -2, 1))
            for last, later in zip(carried, parts.handed_on(None), strict=True)
        ]
        return parts.moved(parts.chain(), handed)
