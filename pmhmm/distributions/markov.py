"""The chain of a plain HMM, from `P` and `init`."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt

from pmhmm.distributions.hidden import Parameters
from pmhmm.inputs import probabilities
from pmhmm.inputs.probe import known_shape, trial_values
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.dense import dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import Rule
from pmhmm.ops.layout import Tensor, lengths
from pmhmm.ops.stationary import solve_stationary


def at_starts(tensor: Tensor, core: int, starts: Tensor) -> Tensor:
    """Take each series' first step: (..., T, *core) to what broadcasts to (..., S, *core)."""
    tensor = pt.atleast_Nd(tensor, n=core + 1)
    axis = tensor.ndim - core - 1
    return tensor if tensor.type.shape[axis] == 1 else pt.take(tensor, starts, axis=axis)


@dataclass(frozen=True)
class Markov:
    """Parameters: `P`, and `init` unless the start is stationary."""

    states: int | None
    init_per_series: bool  # whether `init` has an axis for the labels in `series`

    @classmethod
    def read(
        cls, P: Any, init: Any, starts: Tensor, long_format: bool
    ) -> tuple["Markov", Parameters]:
        """Check the user's arguments."""
        P, trials = probabilities.transition_matrix(P)
        states = probabilities.count_states(P)
        if init is not None:
            init = probabilities.initial_distribution(init, states)
            per_series = long_format and init.ndim > 1
            if per_series:
                _check_one_per_series(init, starts)
            return cls(states, per_series), {"P": P, "init": init}
        for rows in trial_values(starts):
            firsts = [
                m if m.ndim == 2 else m.take(rows, axis=-3, mode="clip") for m in trials if m.size
            ]
            probabilities.check_default_init(firsts)
        return cls(states, False), {"P": P}

    @property
    def cells(self) -> int | None:
        return self.states

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        shape = lengths(parameters["P"])
        remark = "; the first is used only for the default `init`"
        arguments = {"P": Argument("P", shape[:-2], shape[-2:], "matrix", remark=remark)}
        if "init" in parameters:
            shape, core = lengths(parameters["init"]), 1 + self.init_per_series
            arguments["init"] = Argument("init", shape[:-core], shape[-core:], "row", timed=False)
        return arguments

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        P = parameters["P"]
        if self.states:
            P = pt.specify_shape(P, (*P.type.shape[:-2], self.states, self.states))
        rules = [probabilities.probability_rule(P, "P")]
        if "init" in parameters:
            init = parameters["init"]
            rules.append(probabilities.probability_rule(init, "init"))
            init = init if self.init_per_series else pt.expand_dims(init, -2)
        else:
            init = solve_stationary(at_starts(P, 2, starts))
            message = (
                "P has a unique stationary distribution that reaches every state; else pass `init`"
            )
            rules.append(Rule(init > 0, message, about_start=True))
        *outer, rows, columns = lengths(P)
        return Chain(dense(self.states), P.reshape((*outer, rows * columns)), init, starts, rules)


def _check_one_per_series(init: Tensor, starts: Tensor) -> None:
    shape, (count,) = known_shape(init), known_shape(starts)
    if count is not None and shape[-2] not in (None, 1, count):
        raise ValueError(
            f"init has shape {shape} but series has {count} labels. "
            f"It needs shape {shape[-1:]}, or {(count, shape[-1])} for one row per series."
        )
