"""The chain of a plain HMM, from `P` and `init`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.inputs import probabilities
from pmhmm.inputs.shapes import Argument
from pmhmm.inputs.trial_values import known_shape, trial_values
from pmhmm.kernels.chains.dense import dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, lengths, static
from pmhmm.ops.graphs.lookups import Lookup, as_lookup
from pmhmm.ops.stationary import solve_stationary


def at_starts(tensor: Tensor, core: int, starts: Tensor) -> Tensor:
    """Take each series' first step: (..., T, *core) to what broadcasts to (..., S, *core)."""
    tensor = pt.atleast_Nd(tensor, n=core + 1)
    axis = tensor.ndim - core - 1
    if tensor.type.shape[axis] == 1:
        return tensor
    if starts.ndim == 1:
        return pt.take(tensor, starts, axis=axis)
    tensor = pt.atleast_Nd(tensor, n=core + starts.ndim)  # whose series enter at different rows
    rows = pt.atleast_Nd(pt.shape_padright(starts, core), n=tensor.ndim)
    return pt.take_along_axis(tensor, rows, axis=tensor.ndim - core - 1)


def read_start(
    init: Any,
    states: int | None,
    trials: list[np.ndarray],
    name: str,
    starts: Tensor,
    long_format: bool,
) -> tuple[Parameters, bool]:
    """Check `init`, or else that the matrix of that name and trial values has a stationary start.

    Return `init` as a parameter, if given, and whether it has an axis for the labels in `series`.
    """
    if init is None:
        for rows in trial_values(starts):
            firsts = [m if m.ndim == 2 else m.take(rows, -3, mode="clip") for m in trials if m.size]
            probabilities.check_default_init(firsts, name)
        return {}, False
    init = probabilities.initial_distribution(init, states)
    per_series = long_format and init.ndim > 1
    shape, (count,) = known_shape(init), known_shape(starts)
    if per_series and count is not None and shape[-2] not in (None, 1, count):
        raise ValueError(
            f"init has shape {shape} but series has {count} labels. "
            f"It needs shape {shape[-1:]}, or {(count, shape[-1])} for one row per series."
        )
    return {"init": init}, per_series


def init_argument(parameters: Parameters, per_series: bool) -> dict[str, Argument]:
    """Say how `init`, if there is one, broadcasts against the data."""
    if "init" not in parameters:
        return {}
    shape, core = lengths(parameters["init"]), 1 + per_series
    return {"init": Argument("init", shape[:-core], shape[-core:], "row", timed=False)}


def start_of(
    parameters: Parameters, per_series: bool, firsts: Tensor, name: str
) -> tuple[Tensor, list[Rule]]:
    """Return `init`, or else the stationary distribution of the first matrices, as (..., S, K)."""
    if "init" in parameters:
        init = parameters["init"]
        rules = [probabilities.probability_rule(init, "init")]
        return init if per_series else pt.expand_dims(init, -2), rules
    init = solve_stationary(firsts)
    message = f"{name} has a unique stationary distribution on all states; else pass `init`"
    return init, [Rule(init > 0, message, about_start=True)]


@dataclass(frozen=True)
class Markov:
    """Parameters: `P`, and `init` unless the start is stationary."""

    states: int | None
    init_per_series: bool

    @classmethod
    def read(
        cls, P: Any, init: Any, starts: Tensor, long_format: bool
    ) -> tuple["Markov", Parameters]:
        """Check the user's arguments."""
        P = probabilities.as_floats(P, "P")
        if lookup := as_lookup(P):
            _check_index(lookup)
        P, trials = probabilities.transition_matrix(P)
        states = probabilities.count_states(P)
        start, per_series = read_start(init, states, trials, "P", starts, long_format)
        return cls(states, per_series), {"P": P} | start

    @property
    def labelled(self) -> int | None:
        return self.states

    @property
    def cells(self) -> int | None:
        return self.states

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        shape = lengths(parameters["P"])
        remark = "; the first is used only for the default `init`"
        if len(shape) > 2 and len(set(static(shape[-3:]))) == 1:
            remark += ". If its axes are earlier states, pass `order`"
        own = Argument("P", shape[:-2], shape[-2:], "matrix", remark=remark)
        return {"P": own} | init_argument(parameters, self.init_per_series)

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        P, lookup = self._sized(parameters["P"]), as_lookup(parameters["P"])
        firsts, rule = at_starts(P, 2, starts), probabilities.probability_rule(P, "P")
        shared = None
        if lookup and P.type.shape[0] != 1:
            each, index = self._sized(lookup.each), lookup.index.astype("int64")
            firsts, shared = lookup.shortcut(firsts, each[index[starts]]), (_flat(each), index)
            holds = lookup.shortcut(rule.holds, probabilities.probability_rule(each, "P").holds)
            rule = rule._replace(holds=holds)
        init, rules = start_of(parameters, self.init_per_series, firsts, "P")
        chain = Chain(dense(self.states), _flat(P), init, starts, [rule, *rules])
        return replace(chain, shared=shared, lookup=lookup) if shared else chain

    def _sized(self, P: Tensor) -> Tensor:
        shape = (*P.type.shape[:-2], self.states, self.states)
        return pt.specify_shape(P, shape) if self.states else P

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        lookup = as_lookup(parameters["P"])
        P, index = (lookup.each, lookup.index) if lookup else (parameters["P"], ...)
        stays = 1 / (P * (1 - pt.eye(P.shape[-1]))).sum(axis=-1)
        return LongRunLaw(solve_stationary(P)[index], stays[index])


def _flat(P: Tensor) -> Tensor:
    *outer, rows, columns = lengths(P)
    return P.reshape((*outer, rows * columns))


def _check_index(lookup: Lookup) -> None:
    count = known_shape(lookup.each)[0]
    for values in trial_values(lookup.index) if count else []:
        if ((values >= count) | (-values > count)).any():
            wrong = values[np.abs(values).argmax()]
            raise ValueError(f"P looks up matrix {wrong} of {count}. They count from 0.")
