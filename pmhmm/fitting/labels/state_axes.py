"""Finds which axes of a model's variables are indexed by state, by trying them on its graph.

An axis is the state's if permuting it, along with the others found, permutes the emission and the
chain in the same way. Shapes alone cannot tell: K states may emit K categories.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import ChainedTransform, Ordered
from pytensor.graph.traversal import ancestors

from pmhmm.fitting.labels.permutations import (
    Point,
    StateAxes,
    per_state_groups,
    permuted,
    ways_to_move,
)
from pmhmm.inputs.errors import warn
from pmhmm.kernels.recursions.filtering import FILTERED
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.routes.solver import Solver

_MOST_TRIALS = 5000


def _last_draw(fit: Fit) -> Point:
    return {rv: values[-1, ...] for rv, values in fit.graph.free.items()}


def _search(
    fit: Fit,
    settled: dict[Tensor, StateAxes],
    unknown: list[Tensor],
    follows: Callable[[Point, Point, np.ndarray], bool],
    groups: Sequence[tuple[Tensor, ...]] = (),
) -> dict[Tensor, StateAxes] | None:
    """Each of the `groups` has one variable for each state, and those move together."""
    point, grouped = _last_draw(fit), {rv for group in groups for rv in group}
    units = [(rv,) for rv in unknown if rv not in grouped] + list(groups)
    options = [ways_to_move(unit, point[unit[0]].shape, fit.regimes.count) for unit in units]
    # A rotation and a swap generate every permutation.
    orders = (np.roll(np.arange(fit.regimes.count), 1), np.r_[1, 0, 2 : fit.regimes.count])
    guesses = (
        dict(zip(doubted, choice, strict=True))
        for count in range(len(units) + 1)
        for doubted in itertools.combinations(range(len(units)), count)
        for choice in itertools.product(*(options[n][1:] for n in doubted))
    )
    for guess in itertools.islice(guesses, _MOST_TRIALS):
        trial = settled | {
            rv: guess.get(n, options[n][0]) for n, unit in enumerate(units) for rv in unit
        }
        try:
            if all(follows(point, permuted(point, trial, order), order) for order in orders):
                return trial
        except ValueError:  # permuting that axis made a parameter impossible
            continue
    return None


def _close(left: np.ndarray, right: np.ndarray) -> bool:
    return np.allclose(left, right, rtol=1e-8, atol=1e-10)


def _of_the_variable(fit: Fit, with_init: bool) -> dict[Tensor, StateAxes] | None:
    evaluate = fit.kernel_inputs

    def follows(point: Point, moved: Point, order: np.ndarray) -> bool:
        before, after, order = evaluate(point), evaluate(moved), fit.regimes.states_in(order)
        if not _close(before.log_emission[order], after.log_emission):
            return False
        probe, panels = np.random.default_rng(0).normal(size=before.log_emission.shape), []
        for (_, table, which, init, starts), logs in ((before, probe), (after, probe[order])):
            panels.append((logs, table, which, init if with_init else np.ones_like(init), starts))
        filtered = Solver(fit.structure, panels.__getitem__, len(panels), FILTERED)
        return _close(filtered(0).weights[order], filtered(1).weights)

    unknown, groups = list(fit.graph.free), per_state_groups(fit, _last_draw(fit))
    by_groups = _search(fit, {}, unknown, follows, groups) if groups else None
    return by_groups or _search(fit, {}, unknown, follows)


def _involved(fit: Fit, term: Tensor) -> list[Tensor]:
    """Return the free variables in a random variable's density or in a potential."""
    leaves = fit.graph.leaves([term, *term.owner.inputs])
    return [leaf for leaf in leaves if leaf in fit.model.free_RVs]


def _keeping(
    fit: Fit, terms: list[Tensor], found: dict[Tensor, StateAxes], unknown: list[Tensor]
) -> dict[Tensor, StateAxes] | None:
    """Search for axes of the unknown variables under which some terms of the logp stay the same."""
    evaluate = _densities(fit, terms)
    return _search(fit, found, unknown, lambda a, b, _: _close(evaluate(a), evaluate(b)))


def _densities(fit: Fit, terms: list[Tensor]) -> Callable[[Point], np.ndarray]:
    logps = []
    for term in terms:
        value, *inputs = fit.graph.cut([term, *term.owner.inputs])
        if term in fit.model.basic_RVs:
            value = pm.logp(term.owner.clone_with_new_inputs(inputs).outputs[term.index], value)
        logps.append(value.sum())
    evaluate = fit.graph.compile(("terms", *(term.name for term in terms)), lambda: logps)
    return lambda point: np.array(evaluate(point))


def _touched(fit: Fit, terms: list[Tensor], found: dict[Tensor, StateAxes]) -> list[Tensor]:
    moved = {rv for rv, axes in found.items() if axes != StateAxes()}
    return [
        t
        for t in dict.fromkeys(terms)
        if t is not fit.named and moved.intersection(_involved(fit, t))
    ]


def _spread(fit: Fit, found: dict[Tensor, StateAxes]) -> bool:
    """Settle the variables that share a density with permuted ones, such as hyperparameters."""
    touched = _touched(fit, fit.model.basic_RVs + fit.model.potentials, found)
    terms = [term for term in touched if set(_involved(fit, term)) - found.keys()]
    unknown = list(dict.fromkeys(v for t in terms for v in _involved(fit, t) if v not in found))
    if terms:
        found |= _keeping(fit, terms, found, unknown) or {
            v: _by_dims(fit, found, v) for v in unknown
        }
    return bool(terms)


def _by_dims(fit: Fit, found: dict[Tensor, StateAxes], rv: Tensor) -> StateAxes:
    """For when a prior that tells the states apart leaves nothing to test."""
    dims = fit.model.named_vars_to_dims
    named = {dims[v.name][axis] for v, own in found.items() if v.name in dims for axis in own.axes}
    if rv.name not in dims and fit.regimes.count in fit.graph.free[rv].shape[1:]:
        message = f"{rv.name!r} was not permuted. If it is indexed by state, give it that dim."
        warn(message)
    return StateAxes(
        tuple(n - rv.ndim for n, dim in enumerate(dims.get(rv.name, ())) if dim in named)
    )


def state_axes(fit: Fit) -> dict[Tensor, StateAxes]:
    """Return the state axes of every free variable that has to do with the states."""
    found = _of_the_variable(fit, with_init=True)
    init = fit.parts.parameters.get("init")
    fixed_init = init is not None and not set(ancestors([init])) & set(fit.graph.stand_ins.values())
    if found is None and fixed_init and (found := _of_the_variable(fit, with_init=False)):
        message = "`init` is fixed and tells the states apart, so new labels change the first step."
        warn(message)
    if found is None:
        raise ValueError(
            f"no permutation of the axes of {[rv.name for rv in fit.graph.free]} exchanges the "
            f"states of {fit.name!r}. Either the model tells its states apart, and needs no new "
            "labels, or a parameter is neither one variable with an axis for the state, nor one "
            "variable for each state."
        )
    while _spread(fit, found):
        pass
    for term in _touched(fit, fit.model.observed_RVs + fit.model.potentials, found):
        if _keeping(fit, [term], found, []) is None:
            message = f"{term.name!r} tells the states apart, so new labels change its density."
            warn(message)
    return found


def _is_ordered(transform: Any) -> bool:
    each = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
    return any(isinstance(own, Ordered) for own in each)


def exchangeable_blocks(fit: Fit, found: dict[Tensor, StateAxes]) -> list[np.ndarray]:
    """Divide the states into sets within which the priors are the same under any numbering."""
    model, states = fit.model, np.arange(fit.regimes.count)
    moved = [rv for rv, axes in found.items() if axes != StateAxes()]
    if any(_is_ordered(model.rvs_to_transforms[rv]) for rv in moved):
        return list(states[:, None])
    evaluate = _densities(fit, _touched(fit, model.free_RVs, found))
    point, blocks = _last_draw(fit), []  # type: ignore[var-annotated]
    for state in states:
        for block in blocks:
            swap = states.copy()
            swap[[state, block[0]]] = block[0], state
            if _close(evaluate(point).sum(), evaluate(permuted(point, found, swap)).sum()):
                block.append(state)
                break
        else:
            blocks.append([state])
    return [np.array(block) for block in blocks]
