"""Finds which axes of a model's variables are indexed by state, by trying them on its graph.

An axis is the state's if permuting it, along with the others found, permutes the emission and the
chain in the same way. Shapes alone cannot tell: K states may emit K categories.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmhmm.kernels.compilation import run
from pmhmm.kernels.structure import general
from pmhmm.kernels.weights import FILTERED, state_weights
from pmhmm.ops.layout import Tensor
from pmhmm.posterior.fit import Fit

_MOST_TRIALS = 5000
Point = dict[Tensor, np.ndarray]


class StateAxes(NamedTuple):
    """The axes of one variable that go with the states."""

    axes: tuple[int, ...] = ()
    off_diagonal: bool = False  # whether the last two hold a K by K matrix without its diagonal

    def permute(self, values: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Make state k what state `order[k]` was. The axes count from the end."""
        for axis in self.axes:
            values = values.take(order, axis=axis)
        if self.off_diagonal:
            kept = ~np.eye(len(order), dtype=bool)
            places = np.zeros(kept.shape, int)
            places[kept] = np.arange(kept.sum())
            flat = values.reshape(*values.shape[:-2], -1)
            values = flat[..., places[order][:, order][kept]].reshape(values.shape)
        return np.asarray(values, order="C")


def _options(shape: tuple[int, ...], states: int) -> list[StateAxes]:
    """List the ways a variable could go with the states, the likeliest first."""
    axes = [axis for axis in range(-len(shape), 0) if shape[axis] == states]
    subsets = [s for n in range(len(axes), -1, -1) for s in itertools.combinations(axes, n)]
    options = [StateAxes(subset) for subset in subsets]
    if shape[-2:] == (states, states - 1):
        options = [StateAxes(s, True) for s in subsets if -2 not in s] + options
    return options


def _search(
    fit: Fit,
    settled: dict[Tensor, StateAxes],
    unknown: list[Tensor],
    follows: Callable[[Point, Point, np.ndarray], bool],
) -> dict[Tensor, StateAxes] | None:
    point = {rv: values[-1, ...] for rv, values in fit.graph.free.items()}
    options = [_options(point[rv].shape, fit.states) for rv in unknown]
    # A rotation and a swap generate every permutation.
    orders = (np.roll(np.arange(fit.states), 1), np.r_[1, 0, 2 : fit.states])
    guesses = (
        dict(zip(doubted, choice, strict=True))
        for count in range(len(unknown) + 1)
        for doubted in itertools.combinations(range(len(unknown)), count)
        for choice in itertools.product(*(options[n][1:] for n in doubted))
    )
    for guess in itertools.islice(guesses, _MOST_TRIALS):
        trial = settled | {rv: guess.get(n, options[n][0]) for n, rv in enumerate(unknown)}
        try:
            if all(
                follows(
                    point, point | {v: a.permute(point[v], order) for v, a in trial.items()}, order
                )
                for order in orders
            ):
                return trial
        except ValueError:  # permuting that axis made a parameter impossible
            continue
    return None


def _close(left: np.ndarray, right: np.ndarray) -> bool:
    return np.allclose(left, right, rtol=1e-8, atol=1e-10)


def _of_the_variable(fit: Fit, with_init: bool) -> dict[Tensor, StateAxes] | None:
    evaluate = fit.panel_at

    def follows(point: Point, permuted: Point, order: np.ndarray) -> bool:
        before, after = evaluate(point), evaluate(permuted)
        if not _close(before[0][order], after[0]):
            return False
        probe, filtered = np.random.default_rng(0).normal(size=before[0].shape), []
        for (_, table, which, init, starts), logs in ((before, probe), (after, probe[order])):
            panel = (table, which, init if with_init else np.ones_like(init), starts)
            filtered.append(run(state_weights, general(fit.structure), logs, *panel, FILTERED)[1])
        return _close(filtered[0][order], filtered[1])

    return _search(fit, {}, list(fit.graph.free), follows)


def _parents(fit: Fit, rv: Tensor) -> list[Tensor]:
    return [leaf for leaf in fit.graph.leaves(rv.owner.inputs) if leaf in fit.model.free_RVs]


def _spread(fit: Fit, found: dict[Tensor, StateAxes]) -> bool:
    """Settle the variables that share a density with permuted ones, such as hyperparameters."""
    moved = {rv for rv, axes in found.items() if axes != StateAxes()}
    terms: list[Tensor] = []
    unknown: dict[Tensor, None] = {}
    for rv in fit.model.basic_RVs:
        involved = _parents(fit, rv) + ([rv] if rv in fit.model.free_RVs else [])
        new = [v for v in involved if v not in found]
        if new and moved.intersection(involved):
            terms.append(rv)
            unknown |= dict.fromkeys(new)
    if not terms:
        return False
    logps = []
    for rv in terms:
        value, *inputs = fit.graph.cut([rv, *rv.owner.inputs])
        logps.append(pm.logp(rv.owner.clone_with_new_inputs(inputs).outputs[rv.index], value).sum())
    evaluate = fit.graph.compile(("terms", *(rv.name for rv in terms)), lambda: logps)
    settled = _search(
        fit,
        found,
        list(unknown),
        lambda a, b, _: _close(np.array(evaluate(a)), np.array(evaluate(b))),
    )
    found |= settled or {rv: _by_dims(fit, found, rv) for rv in unknown}
    return True


def _by_dims(fit: Fit, found: dict[Tensor, StateAxes], rv: Tensor) -> StateAxes:
    """For when a prior that tells the states apart leaves nothing to test."""
    dims = fit.model.named_vars_to_dims
    named = {dims[v.name][axis] for v, own in found.items() if v.name in dims for axis in own.axes}
    if rv.name not in dims and fit.states in fit.graph.free[rv].shape[1:]:
        message = f"{rv.name!r} was not permuted. If it is indexed by state, give it that dim."
        warnings.warn(message, stacklevel=2)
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
        warnings.warn(message, stacklevel=2)
    if found is None:
        raise ValueError(
            f"no permutation of the axes of {[rv.name for rv in fit.graph.free]} exchanges the "
            f"states of {fit.name!r}. Either the model tells its states apart, and needs no new "
            "labels, or a parameter is not one variable with an axis for the state."
        )
    while _spread(fit, found):
        pass
    return found
