"""Chains whose next move depends on the last observation.

Each row hands something on to the move out of it. A missing row hands on what it would on average,
so gaps and the future are summed out exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.parts import Parts
from pmhmm.inputs.dists import resized
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import obeying
from pmhmm.ops.layout import Shape, Tensor, expanded, lengths, rolled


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

    def run(self, first: Tensor) -> tuple[Tensor, Tensor]:
        """Return random data and states, (..., T), from each series' first state, (..., S)."""
        raise NotImplementedError

    def _from_rows(self, value: Tensor) -> list[Tensor]:
        filled, gaps = fill_gaps(value, self.missing, self.emission.support)
        pairs = zip(self.handed_on(None), self.handed_on(filled), strict=True)
        return [pt.switch(gaps[..., None], *pair) for pair in pairs]

    def given(self, value: Tensor) -> tuple[Chain, Tensor, Shape]:
        chain, log_density, shape = super().given(value)
        handed = [rolled(each, -2, 1) for each in self._from_rows(value)]
        return self.moved(chain, handed), log_density, shape

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        lasts = last_rows(self.series, value.shape[-1])
        return [pt.take(each, lasts, axis=-2) for each in self._from_rows(value)]

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        is_first = pt.zeros_like(self.series, "bool")[first_rows(self.series)].set(np.True_)
        handed = [
            pt.switch(is_first[:, None], pt.take(last, self.series, axis=-2), rolled(later, -2, 1))
            for last, later in zip(carried, self.handed_on(None), strict=True)
        ]
        return self.moved(self.chain(), handed)

    @property
    def each_series(self) -> Shape:
        """The shape (..., S)."""
        return (*self.shape[:-1], *lengths(first_rows(self.series)))

    def first_states(self) -> Tensor:
        """Draw each series' first state, (..., S)."""
        chain = self.chain()
        weights = pt.exp(obeying(chain.init, chain.rules, is_logp=False))
        weights = expanded(weights, (*self.each_series, lengths(weights)[-1]))
        first = pm.Categorical.dist(weights / weights.sum(axis=-1, keepdims=True))
        return resized(first, self.each_series)

    def drawn(self) -> Tensor:
        return self.run(self.first_states())[0]
