"""Transition matrices and initial distributions: converted, and checked now and at run time."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.sparse import issparse

from pmhmm.inputs.trial_values import is_fixed, known_shape, trial_values
from pmhmm.kernels.numerics.stationary import stationary
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.shortcuts import Shortcut
from pmhmm.ops.graphs.tensor_kinds import plain_tensor
from pmhmm.ops.logistic import unless_logistic

_TOLERANCE = 1e-5 + 1e-8  # as `isclose`, which PyMC uses for the same check


def _holds_variables(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return any(map(_holds_variables, value)) if nested else isinstance(value, Variable)


def _stacked(value: Any) -> Tensor:
    if isinstance(value, Variable):
        return plain_tensor(value).astype("float64")
    if issparse(value):
        value = value.toarray()
    if _holds_variables(value):
        return pt.stack([_stacked(part) for part in value])
    return pt.constant(np.array(value, dtype="float64", order="C"))


def as_floats(value: Any, name: str) -> Tensor:
    """Return a float64 tensor that shares no memory with the user's array."""
    try:
        return _stacked(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers.") from error


def first_where(wrong: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first True."""
    return tuple(int(n) for n in np.unravel_index(np.argmax(wrong), wrong.shape))


def element(name: str, index: tuple[int, ...]) -> str:
    """Write an element as Python would."""
    return f"{name}{list(index)}" if index else name


def may_be_padding(values: np.ndarray, core_ndim: int) -> np.ndarray:
    """Say where a value that varies by row is NaN. The data decide later whether that matters."""
    unknown = np.isnan(values)
    return unknown & (values.ndim > core_ndim and not unknown.all())


def _check_sums(tensor: Tensor, name: str, is_matrix: bool) -> list[np.ndarray]:
    trials = trial_values(tensor)
    # Where parameters decide it, a negative entry is a proposal to reject and not a mistake.
    fixed = is_fixed(tensor)
    for values in trials:
        wrong = (~(values >= 0) | np.isinf(values)) & ~may_be_padding(values, 1 + is_matrix)
        if fixed and wrong.any():
            at = first_where(wrong)
            raise ValueError(f"{element(name, at)} is {values[at]:g}. It must be between 0 and 1.")
        sums = values.sum(axis=-1)
        if (wrong := np.abs(sums - 1) > _TOLERANCE).any():
            at = first_where(wrong)
            when = "" if fixed else " near the initial point"
            message = f"{element(name, at)} sums to {sums[at]:.6g}{when}"
            if not is_matrix:
                raise ValueError(f"{message}, but must sum to 1.")
            message += f", but each row of {name} must sum to 1."
            if np.all(np.abs(values.sum(axis=-2) - 1) <= _TOLERANCE):
                message += f" Its columns do, so pass the transpose: {name}[i, j] is from i to j."
            raise ValueError(message)
    return trials


def transition_matrix(value: Any, name: str = "P") -> tuple[Tensor, list[np.ndarray]]:
    """Return a checked (..., K, K) tensor, and its trial values."""
    P = as_floats(value, name)
    shape = known_shape(P)
    if P.ndim < 2 or shape[-1] == 0 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise ValueError(f"{name} has shape {shape}, but must be square, (..., K, K), with K >= 1.")
    return P, _check_sums(P, name, is_matrix=True)


def count_states(P: Tensor) -> int | None:
    """Return K, if it can be told."""
    return known_shape(P)[-1] or known_shape(P)[-2]


def initial_distribution(value: Any, states: int | None, name: str = "init") -> Tensor:
    """Return a checked (..., K) tensor."""
    init = as_floats(value, name)
    shape = known_shape(init)
    if init.ndim < 1 or (states and shape[-1] not in (None, states)):
        count = f" but there are {states} states" if states else ""
        raise ValueError(
            f"{name} has shape {shape}{count}. It needs one probability per state on its last axis."
        )
    _check_sums(init, name, is_matrix=False)
    return init


def probability_rule(tensor: Tensor, name: str) -> Rule:
    """The same checks, for run time."""
    # Numba takes seconds to compile a bare sum. With `abs` it joins the loop of the first check.
    holds = pt.all(tensor >= 0) & pt.all(abs(abs(tensor).sum(axis=-1) - 1) <= _TOLERANCE)
    if unless_logistic(holds, tensor) is not holds:
        holds = Shortcut(unless_logistic)(holds, tensor)
    return Rule(holds, f"{name} >= 0, and {name} sums to 1 along its last axis")


def stationary_trials(trials: list[np.ndarray]) -> list[np.ndarray]:
    """Return (N, K) stationary distributions, NaN where not unique, for each usable trial of P."""
    usable = [P for P in trials if P.size and np.all(P >= 0)]
    return [run(stationary, P.reshape(-1, *P.shape[-2:]))[0] for P in usable]


def check_default_init(trials: list[np.ndarray], name: str = "P") -> None:
    """Refuse a stationary start that is not unique or that leaves a state out, in every trial."""
    solutions = stationary_trials(trials)
    if not solutions or any(np.all(solution > 0) for solution in solutions):
        return
    if np.isnan(solutions[-1]).any():
        cause = f"{name} has no unique stationary distribution, as some states never reach others"
    else:
        state = first_where(solutions[-1] == 0)[-1]
        cause = f"the stationary distribution of {name} leaves state {state} unreachable"
    raise ValueError(f"{cause}. Pass `init`, the distribution of the first state.")
