"""The chain of a semi-Markov model, by state aggregates (Langrock and Zucchini 2011)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm._compat.versions import logsumexp
from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.distributions.discrete.markov import at_starts, init_argument, start_of
from pmhmm.hazards import Hazards, Law
from pmhmm.inputs.probabilities import probability_rule
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.aggregates import GRAIN, Aggregates
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, expanded, joined, lengths
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.survival import safe_log


def parameter_names(law: Law, state: int | None) -> list[str]:
    """Name a law's parameters, as errors will."""
    return [f"dwell{'' if state is None else [state]}.{name}" for name in law.parameters]


@dataclass(frozen=True)
class SemiMarkov:
    """Parameters: the laws', `jump`, and `init` unless the start is stationary.

    A further parameter `sizes` may ask for fewer cells at run time. Cells beyond a state's size
    repeat its last hazard, which changes nothing, so the kernel can have a round number of them.
    """

    laws: tuple[Law, ...]  # one with a state axis, or one for each state
    sizes: tuple[int, ...]
    init_per_series: bool

    @property
    def states(self) -> int:
        return len(self.sizes)

    @property
    def labelled(self) -> int | None:
        return self.states

    @property
    def cells(self) -> int:
        return int(self._padded.sum())

    @property
    def _padded(self) -> np.ndarray:
        return -(-np.array(self.sizes) // GRAIN) * GRAIN

    @property
    def _state(self) -> np.ndarray:
        return np.repeat(np.arange(self.states), self._padded)

    def _each_law(self, parameters: Parameters) -> Iterator[tuple[Law, dict[str, Tensor]]]:
        for k, law in enumerate(self.laws):
            names = parameter_names(law, k if len(self.laws) > 1 else None)
            yield law, {name: parameters[name] for name in names}

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        shape = lengths(parameters["jump"])
        arguments = {"jump": Argument("jump", shape[:-2], shape[-2:], "matrix")}
        for law, own in self._each_law(parameters):
            for (name, tensor), ndim in zip(own.items(), law.parameters.values(), strict=True):
                outer = max(tensor.ndim - ndim - (len(self.laws) == 1), 0)
                arguments[name] = Argument(
                    name, lengths(tensor)[:outer], lengths(tensor)[outer:], "row"
                )
        return arguments | init_argument(parameters, self.init_per_series)

    def _cells(self, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """Return each cell's log probability to stay and to leave, and log visits in one stay."""
        if len(self.laws) == 1:
            ((law, own),), longest = self._each_law(parameters), max(self.sizes)
            computed = [longest] * self.states
            pieces = [
                Hazards(*(self._flat(h, longest) for h in law.hazards(longest, *own.values())))
            ]
        else:
            computed = list(self.sizes)
            laws = zip(self._each_law(parameters), self.sizes, strict=True)
            pieces = [law.hazards(size, *own.values()) for (law, own), size in laws]
        age = np.concatenate([np.arange(size) for size in self._padded])
        last: Any = parameters.get("sizes", np.array(self.sizes))[self._state] - 1
        place = np.cumsum([0, *computed])[self._state] + age + (last - age) * (last < age)
        leave, stay, survival = (
            joined(list(part))[..., place] for part in zip(*pieces, strict=True)
        )
        visits = survival - pt.switch(pt.eq(age, last), leave, 0.0)
        return stay, leave, pt.switch(pt.gt(age, last), -np.inf, visits)

    def _flat(self, hazard: Tensor, longest: int) -> Tensor:
        outer = lengths(hazard)[:-2]
        full = expanded(hazard, (*outer, self.states, longest))
        return full.reshape((*outer, self.states * longest))

    def _jump(self, parameters: Parameters) -> Tensor:
        jump = parameters["jump"]
        return pt.specify_shape(jump, (*jump.type.shape[:-2], self.states, self.states))

    def _log_stationary(self, embedded: Tensor, visits: Tensor) -> Tensor:
        weights = safe_log(embedded)[..., self._state] + visits
        return weights - logsumexp(weights, axis=-1)[..., None]

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        (stay, leave, visits), jump = self._cells(parameters), self._jump(parameters)
        rules = [
            rule for law, own in self._each_law(parameters) for rule in law.rules(*own.values())
        ]
        diagonal = jump * np.eye(self.states)
        rules += [
            probability_rule(jump, "jump"),
            Rule(pt.eq(diagonal, 0), "jump has a zero diagonal"),
        ]
        firsts = at_starts(jump, 2, starts)
        first, start_rules = start_of(parameters, self.init_per_series, firsts, "jump")
        if "init" in parameters:
            is_first = np.r_[True, np.diff(self._state) > 0]
            init = pt.switch(is_first, safe_log(first)[..., self._state], -np.inf)
        else:
            visits = at_starts(visits, 1, starts)
            init = self._log_stationary(first, visits)
            message = "each dwell law has mass at its size, or none beyond; else stays never end"
            start_rules.append(Rule(visits < np.inf, message, about_start=True))
        table = joined([stay, leave, safe_log(jump).reshape((*lengths(jump)[:-2], self.states**2))])
        structure = Aggregates(tuple(self._padded.cumsum().tolist()))
        return Chain(structure, table, init, starts, rules + start_rules)

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        visits = self._cells(parameters)[2]
        occupancy = self._log_stationary(solve_stationary(self._jump(parameters)), visits)
        stays = [pt.exp(visits[..., self._state == k]).sum(axis=-1) for k in range(self.states)]
        return LongRunLaw(pt.exp(occupancy), pt.stack(stays, axis=-1))
