"""The ways in which a model's variables can go with the states, and renumbering by those."""

import itertools
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit

Point = dict[Tensor, np.ndarray]


class StateAxes(NamedTuple):
    """The axes of one variable that go with the states. They count from the end."""

    axes: tuple[int, ...] = ()
    # Two axes that hold a K by K matrix without its diagonal, as logits against staying do.
    off_diagonal: tuple[int, int] | None = None
    # If there is one variable for each state, those. They are stacked on an axis before their own.
    group: tuple[Tensor, ...] = ()
    ndim: int = 0  # of each in the group

    def permute(self, values: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Make state k what state `order[k]` was."""
        for axis in self.axes:
            values = values.take(order, axis=axis)
        if self.off_diagonal:
            kept = ~np.eye(len(order), dtype=bool)
            places = np.zeros(kept.shape, int)
            places[kept] = np.arange(kept.sum())
            last = np.moveaxis(values, self.off_diagonal, (-2, -1))
            flat = last.reshape(*last.shape[:-2], -1)[..., places[order][:, order][kept]]
            values = np.moveaxis(flat.reshape(last.shape), (-2, -1), self.off_diagonal)
        return np.asarray(values, order="C")


def permuted(point: Point, found: dict[Tensor, StateAxes], order: np.ndarray) -> Point:
    """Renumber the states in some values, which may have further axes in front."""
    new = dict(point)
    for rv, way in found.items():
        if not way.group:
            new[rv] = way.permute(point[rv], order)
            continue
        stacked = way.permute(np.stack([point[each] for each in way.group], -1 - way.ndim), order)
        new[rv] = np.array(stacked.take(way.group.index(rv), -1 - way.ndim), order="C")
    return new


def ways_to_move(unit: tuple[Tensor, ...], shape: tuple[int, ...], states: int) -> list[StateAxes]:
    """List the ways for one variable, or a group with one for each state, the likeliest first."""
    full = shape if len(unit) == 1 else (states, *shape)
    axes = [axis for axis in range(-len(full), 0) if full[axis] == states]
    subsets = [s for n in range(len(axes), -1, -1) for s in itertools.combinations(axes, n)]
    pairs = [(axis, axis + 1) for axis in axes[::-1] if axis < -1 and full[axis + 1] == states - 1]
    ways = [StateAxes(s, pair) for pair in pairs for s in subsets if pair[0] not in s]
    ways += map(StateAxes, subsets)
    if len(unit) == 1:
        return ways
    stacked = (way for way in ways if -len(full) in (*way.axes, *(way.off_diagonal or ())))
    return [*(way._replace(group=unit, ndim=len(shape)) for way in stacked), StateAxes()]


def _owner(fit: Fit, point: Point, rv: Tensor, other: Tensor) -> int | None:
    """Return the one state whose emission changes if a variable takes another's value."""
    try:
        before, after = (
            fit.kernel_inputs(p).log_emission for p in (point, point | {rv: point[other]})
        )
    except ValueError:
        return None
    changed = np.flatnonzero(fit.regimes.total((before != after).any(axis=1)))
    return int(changed[0]) if len(changed) == 1 else None


def per_state_groups(fit: Fit, point: Point) -> list[tuple[Tensor, ...]]:
    """Find sets such as `mu_0` and `mu_1`: alike in form, and one for each state in turn."""
    states = fit.regimes.count
    alike: dict[Any, list[Tensor]] = defaultdict(list)
    for rv in (rv for rv in fit.model.free_RVs if rv in point):
        alike[point[rv].shape, str(rv.owner.op)].append(rv)
    groups: list[tuple[Tensor, ...]] = []
    for variables in (each for each in alike.values() if len(each) >= states):
        owned: dict[int | None, list[Tensor]] = defaultdict(list)
        for n, rv in enumerate(variables):
            owned[_owner(fit, point, rv, variables[n - 1])].append(rv)
        groups += zip(*(owned[state] for state in range(states)), strict=False)
        # Those of the chain are taken by their names, in the order in which they were declared.
        by_stem: dict[str, list[Tensor]] = defaultdict(list)
        for rv in owned[None]:
            by_stem[re.sub(r"_[^_]*$|\d+", "", rv.name)].append(rv)
        groups += [tuple(each) for each in by_stem.values() if len(each) == states]
    return groups
