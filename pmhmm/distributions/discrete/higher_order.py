"""The chain of an HMM of order r, as a first-order chain on the last r states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.distributions.discrete.markov import at_starts, init_argument, read_start
from pmhmm.inputs import probabilities
from pmhmm.inputs.probabilities import as_floats, probability_rule
from pmhmm.inputs.shapes import Argument
from pmhmm.inputs.trial_values import known_shape, trial_values
from pmhmm.kernels.chains.higher_order import Memory
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.stationary import solve_stationary

_MOST_SOLVED = 4096  # tuples whose stationary distribution is solved for
_NO_START = "P has a unique stationary distribution on all states; else pass `init`"


@dataclass(frozen=True)
class HigherOrder:
    """Parameters: `P`, and `init` unless the start is stationary."""

    states: int
    order: int
    init_per_series: bool = False
    init_is_joint: bool = False  # of the r states up to the first observation's, flattened

    @classmethod
    def read(
        cls, P: Any, init: Any, order: int, starts: Tensor, long_format: bool
    ) -> tuple["HigherOrder", Parameters]:
        """Check the user's arguments."""
        P = as_floats(P, "P")
        shape = known_shape(P)
        if P.ndim <= order or len(set(shape[-order - 1 :])) > 1 or not (states := shape[-1]):
            raise ValueError(
                f"P has shape {shape}, but for order {order} needs {order + 1} state axes of one "
                "length, oldest state first."
            )
        P, plain = probabilities.transition_matrix(P)[0], cls(states, order)
        is_joint = False
        if init is not None:
            init = as_floats(init, "init")
            if known_shape(init)[-order:] == (states,) * order:
                flat = init.reshape((*lengths(init)[:-order], plain.cells))
                if all(np.allclose(values.sum(axis=-1), 1) for values in trial_values(flat)):
                    init = flat
            is_joint = known_shape(init)[-1:] == (plain.cells,)
        if not is_joint and plain.cells > _MOST_SOLVED:
            raise ValueError(
                f"{plain.cells:,} tuples of states exceed the {_MOST_SOLVED:,} whose stationary "
                f"distribution is solved for. Pass `init` with {order} state axes."
            )
        if init is None:
            reached = trial_values(
                plain._by_state(plain._stationary(at_starts(P, order + 1, starts)))
            )
            if reached and not any((values > 0).all() for values in reached):
                raise ValueError(
                    "P has no unique stationary distribution, or it leaves a state unreachable. "
                    "Pass `init`, the distribution of the first state."
                )
            return plain, {"P": P}
        count = plain.cells if is_joint else states
        start, per_series = read_start(init, count, [], "P", starts, long_format)
        return cls(states, order, per_series, is_joint), {"P": P} | start

    @property
    def labelled(self) -> int | None:
        return self.states

    @property
    def cells(self) -> int:
        return int(self.states**self.order)

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        shape, core = lengths(parameters["P"]), -1 - self.order
        own = Argument("P", shape[:core], shape[core:], "array")
        return {"P": own} | init_argument(parameters, self.init_per_series)

    def _table(self, P: Tensor) -> Tensor:
        return P.reshape((*lengths(P)[: -1 - self.order], self.cells * self.states))

    def _stationary(self, P: Tensor) -> Tensor:
        table, edges = self._table(P), np.arange(self.cells * self.states)
        matrix = pt.zeros((*lengths(table)[:-1], self.cells, self.cells))
        return solve_stationary(matrix[..., edges // self.states, edges % self.cells].set(table))

    def _by_state(self, weights: Tensor) -> Tensor:
        outer = lengths(weights)[:-1]
        return weights.reshape((*outer, self.cells // self.states, self.states)).sum(axis=-2)

    def _start(self, parameters: Parameters, starts: Tensor) -> tuple[Tensor, Rule]:
        stationary = self._stationary(at_starts(parameters["P"], self.order + 1, starts))
        if "init" not in parameters:
            return stationary, Rule(self._by_state(stationary) > 0, _NO_START, about_start=True)
        init = parameters["init"] if self.init_per_series else parameters["init"][..., None, :]
        rule = probability_rule(init, "init")
        if self.init_is_joint:
            return init, rule
        # The states before the first are as in the long run, or else all the same as the first.
        state = np.arange(self.cells) % self.states
        repeated = np.arange(self.cells) == state * sum(self.states**n for n in range(self.order))
        shares = self._by_state(stationary)[..., state]
        earlier = pt.switch(shares > 0, stationary, repeated) / pt.switch(shares > 0, shares, 1.0)
        return init[..., state] * earlier, rule

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        P, (init, rule) = parameters["P"], self._start(parameters, starts)
        structure = Memory((0,) * self.states, self.cells)
        return Chain(structure, self._table(P), init, starts, [probability_rule(P, "P"), rule])

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        table, stationary = self._table(parameters["P"]), self._stationary(parameters["P"])
        moves = table.reshape((*lengths(table)[:-1], self.cells, self.states))
        elsewhere = np.tile(1 - np.eye(self.states), (self.cells // self.states, 1))
        leaving = stationary * (moves * elsewhere).sum(axis=-1)
        return LongRunLaw(stationary, self._by_state(stationary) / self._by_state(leaving))
