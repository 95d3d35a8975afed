"""Models whose hidden state is a count that one step carries into the next.

The chain has the states 0 to K − 1, where K depends on the data and, if some are not seen, on the
parameters. A move depends on the last count, so there is one matrix for each value that occurs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.continuation import continuation_of
from pmhmm.distributions.base.feedback import FeedbackContinuation, FeedbackParts, FeedbackSimulator
from pmhmm.distributions.base.parts import Conditioned, LongRunLaw, Parameters
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.distributions.counts.driven import by_number
from pmhmm.distributions.counts.innovations import typical_count
from pmhmm.distributions.counts.stepping import Summary, stepped
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.dense import Dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule, require, with_parameter_checks
from pmhmm.ops.graphs.layout import Shape, Tensor, broadcast, expanded, lengths, positions
from pmhmm.ops.stationary import solve_stationary

LARGEST_COUNT, MOST_STATES = 200, 640
TOO_LARGE = f"this model takes counts of at most {LARGEST_COUNT}. `INAR` and `DAR` take any."
_SIZES = ("states", "whole")


class StatesNeeded(NamedTuple):
    """Two values of K, and the condition that neither had to be cut."""

    for_likelihood: Tensor
    whole: Tensor  # holds all that is likely
    rule: Rule


@dataclass(frozen=True)
class Carrying:
    """Its own parameters are constant in time, so each is () or (..., 1).

    `CarryingParts.on` adds `states`, K, and `whole`, a K that holds all that is likely.
    """

    states = cells = labelled = None
    #: The parameter that is a distribution.
    source = "innovation"

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        return by_number({name: v for name, v in parameters.items() if name not in _SIZES})

    def rules(self, parameters: Parameters) -> list[Rule]:
        """Return the conditions on the parameters."""
        raise NotImplementedError

    def whole(self, parameters: Parameters, largest: Tensor) -> Tensor:
        """Return a K past which under 1e-15 is left, at any time after counts that large."""
        raise NotImplementedError

    def unseen(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Return in logs the stationary law, (..., K), and a move after a gap, (..., K, K)."""
        raise NotImplementedError

    def seen(self, parameters: Parameters, counts: Tensor) -> Tensor:
        """Return the log move after each of n counts, (..., n, K, K)."""
        raise NotImplementedError

    def emission(self, parameters: Parameters) -> Emission:
        """Return each state's law."""
        raise NotImplementedError

    def step(self, now: Parameters, state: Summary) -> tuple[Tensor, Summary]:
        """Return a random count and the next state. See `stepping.stepped`."""
        raise NotImplementedError

    def first_state(self, parameters: Parameters, shape: Shape) -> Tensor | None:
        """Draw from the stationary law, if that needs no chain."""
        raise NotImplementedError

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        init, moves = self.unseen(parameters)
        table = moves.reshape((*lengths(moves)[:-2], -1))
        return Chain(
            Dense(0, in_logs=True), table, pt.atleast_2d(init), starts, self.rules(parameters)
        )

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        P = pt.exp(self.unseen(parameters)[1])
        return LongRunLaw(solve_stationary(P), 1 / (P * (1 - pt.eye(P.shape[-1]))).sum(axis=-1))


@dataclass(frozen=True)
class CarryingParts(FeedbackParts):
    """A row hands on its count, or -1."""

    dynamics: Carrying

    @property
    def states(self) -> Any:
        return self.parameters["states"]

    def on(self, states: Any, whole: Any = None) -> Self:
        """Return the parts with that many states."""
        sizes = zip(_SIZES, (states, states if whole is None else whole), strict=True)
        parameters = self.parameters | {name: pt.cast(n, "int64") for name, n in sizes}
        return replace(self, parameters=parameters, emission=self.dynamics.emission(parameters))

    def at_size(self, span: Tensor) -> Self:
        return self.on(span[2])

    def needs(self, value: Tensor | None) -> StatesNeeded:
        """Return how many states those data need, or a series with none."""
        largest, has_gaps = pt.constant(np.int64(0)), np.True_
        if value is not None:
            filled, gaps = fill_gaps(value, self.missing, self.emission.support)
            largest, has_gaps = pt.maximum(filled.max(), 0), gaps.any()
            largest = require(largest, largest <= LARGEST_COUNT, f"pmhmm: {TOO_LARGE}")
        whole = self.dynamics.whole(self.parameters, largest)
        message = f"the carried count is likely to stay below {MOST_STATES}"
        rule = Rule(whole <= MOST_STATES, message, is_bound=False)
        whole = pt.maximum(pt.switch(rule.holds, whole, 0), largest + 2)
        return StatesNeeded(pt.switch(has_gaps, whole, largest + 2), whole, rule)

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        if "states" in self.parameters:
            return super().chain_and_log_densities(value)
        needed = self.needs(value)
        sized = self.on(needed.for_likelihood, needed.whole)
        return sized.chain_and_log_densities(value).with_rules(after=[needed.rule])

    def handed_on(self, value: Tensor | None) -> list[Tensor]:
        return [pt.constant(np.full((1, 1), -1)) if value is None else value[..., None]]

    def moved(self, chain: Chain, handed: Sequence[Tensor]) -> Chain:
        last = handed[0][..., 0]
        most = pt.maximum(last.max(), 0)
        least = pt.switch(last < 0, most, last).min()
        seen = self.dynamics.seen(self.parameters, pt.arange(least, most + 1, dtype="int64"))
        each = [chain.table[..., None, :], seen.reshape((*lengths(seen)[:-2], -1))]
        outer = broadcast(*(lengths(moves)[:-2] for moves in each), (1,))
        each = [expanded(moves, (*outer, *lengths(moves)[-2:])) for moves in each]
        table = pt.concatenate(each, axis=-2).reshape((-1, self.states**2))
        index = positions(outer) * (most - least + 2) + pt.switch(last < 0, 0, last - least + 1)
        return replace(chain, table=table[index], shared=(table, index))


@simulator_of.register(CarryingParts)
@dataclass(frozen=True)
class CarryingSimulator(FeedbackSimulator):
    """Steps the carried count along, with no need of a matrix."""

    parts: CarryingParts

    def run(self, first: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.parts
        first = with_parameter_checks(first, parts.dynamics.rules(parts.parameters), is_logp=False)
        return stepped(parts, [first], parts.dynamics.step)

    def drawn(self) -> Tensor:
        parts = self.parts
        if (first := parts.dynamics.first_state(parts.parameters, self.each_series)) is None:
            needed = parts.needs(None)
            whole = with_parameter_checks(needed.whole, [needed.rule], is_logp=False)
            first = CarryingSimulator(parts.on(whole)).first_states()
        return self.run(first)[0]

    def support_point(self) -> Tensor:
        parts = self.parts
        return pt.broadcast_to(typical_count(parts.parameters[parts.dynamics.source]), parts.shape)


@continuation_of.register(CarryingParts)
@dataclass(frozen=True)
class CarryingContinuation(FeedbackContinuation):
    """Its parameters are constant in time."""

    parts: CarryingParts

    def by_step(self) -> list[Tensor]:
        return []
