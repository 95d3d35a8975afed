"""`memory=`: a Markov chain whose emission depends on earlier states too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import LongRunLaw, Parameters, Parts
from pmhmm.distributions.discrete.markov import Markov, at_starts, start_of
from pmhmm.inputs.probabilities import probability_rule
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.tuples import Tuples
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.stationary import solve_stationary
from pmhmm.transitions.memory import memory_states


@dataclass(frozen=True)
class Remembering:
    """Its states are tuples of those of a `plain` chain, whose parameters it has."""

    plain: Markov
    labelled: int
    memory: int
    lags: int

    @classmethod
    def of(cls, plain: Any, memory: int, lags: int) -> "Remembering":
        """Check the user's arguments."""
        if not isinstance(plain, Markov):
            raise ValueError("`memory` needs a chain of order 1.")
        if plain.states is None:
            raise ValueError("with `memory`, P needs state axes of known length.")
        memory_states(plain.states, memory)  # which refuses too many
        return cls(plain, plain.states, memory, lags)

    @property
    def states(self) -> int:
        return int(self.labelled ** (self.memory + 1))

    @property
    def cells(self) -> int:
        return self.states

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        return self.plain.arguments(parameters)

    def _extended(self, tuples: Tensor, P: Tensor) -> Tensor:
        """Add the next state to a distribution of tuples: (..., K^n) to (..., K^(n+1))."""
        count = tuples.type.shape[-1]
        by_last = tuples.reshape((*lengths(tuples)[:-1], count // self.labelled, self.labelled, 1))
        both = by_last * P[..., None, :, :]
        return self._sized(both.reshape((*lengths(both)[:-3], -1)), count * self.labelled)

    @staticmethod
    def _sized(weights: Tensor, count: int) -> Tensor:
        return pt.specify_shape(weights, (*weights.type.shape[:-1], count))

    def _settled(self, P: Tensor, earlier: int) -> Tensor:
        """Return the stationary distribution of a state with that many before it."""
        tuples = self._sized(solve_stationary(P), self.labelled)
        for _ in range(earlier):
            tuples = self._extended(tuples, P)
        return tuples

    def _with_earlier(self, first: Tensor, P: Tensor, earlier: int) -> Tensor:
        """The states before the data are as in the long run, or else the same as the first."""
        digits = memory_states(self.labelled, earlier)
        last, repeats = digits[:, 0], np.ptp(digits, axis=1) == 0
        shares = self._settled(P, 0)[..., last]
        before = pt.switch(shares > 0, self._settled(P, earlier), repeats)
        return first[..., last] * before / pt.switch(shares > 0, shares, 1.0)

    def _start(self, parameters: Parameters, starts: Tensor) -> tuple[Tensor, list[Rule]]:
        """The default start is at the data's first row, and `init` at the first one recalled."""
        moves = min(self.memory, self.lags) if "init" in parameters else self.lags

        def matrix(back: int) -> Tensor:
            return at_starts(parameters["P"], 2, pt.maximum(starts - back, 0))

        tuples, rules = start_of(parameters, self.plain.init_per_series, matrix(moves), "P")
        tuples = self._sized(tuples, self.labelled)
        if self.memory > moves:
            tuples = self._with_earlier(tuples, matrix(moves), self.memory - moves)
        for back in range(moves - 1, -1, -1):
            if back < self.memory:
                tuples = self._extended(tuples, matrix(back))
            else:
                tuples = self._sized((tuples[..., None] * matrix(back)).sum(axis=-2), self.labelled)
        return tuples, rules

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        P, (init, rules) = parameters["P"], self._start(parameters, starts)
        table = P.reshape((*lengths(P)[:-2], self.labelled**2))
        structure = Tuples(self.labelled, self.states)
        return Chain(structure, table, init, starts, [probability_rule(P, "P"), *rules])

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        stays = self.plain.long_run(parameters).mean_stay
        return LongRunLaw(self._settled(parameters["P"], self.memory), stays)


@dataclass(frozen=True)
class RememberingParts(Parts):
    """A tuple is known by its last state."""

    dynamics: Remembering

    @property
    def state_labels(self) -> Tensor:
        return pt.constant(np.arange(self.dynamics.states) % self.dynamics.labelled)

    @property
    def memory(self) -> int:
        return self.dynamics.memory

    def arguments(self) -> list[Argument]:
        count, wanted = self.emission.states, self.dynamics.states
        if count not in (None, wanted):
            raise ValueError(
                f"emission has {count} distributions on its last batch axis, but with memory="
                f"{self.memory} it needs {wanted}: one for each row of `pmhmm.transitions."
                f"memory_states({self.dynamics.labelled}, {self.memory})`. Index its parameters by "
                "that array's columns."
            )
        return super().arguments()
