"""One pmhmm variable's graph, cut loose from the priors, and functions compiled from it."""

from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.ops.graphs.layout import Tensor, substituted
from pmhmm.posterior.binding.draws import Draws

_compiled: WeakKeyDictionary[Tensor, dict[Hashable, Any]] = WeakKeyDictionary()


def find_variable(model: pm.Model, var_name: str | None) -> Tensor:
    """Return the pmhmm variable of that name, or the only one."""
    ours = {rv.name: rv for rv in model.basic_RVs if isinstance(rv.owner.op, HiddenStateRV)}
    if var_name is not None:
        found = ours.get(var_name, ours.get(model.name_for(var_name)))
        if found is None:
            raise ValueError(
                f"{var_name!r} is not a pmhmm variable of the model, which has {list(ours)}."
            )
        return found
    if not ours:
        raise ValueError("the model has no pmhmm variable.")
    if len(ours) > 1:
        raise ValueError(f"the model has several pmhmm variables, {list(ours)}. Pass `var_name`.")
    return next(iter(ours.values()))


def tensors_of(parts: Parts) -> list[Tensor]:
    """List the parameters and then the emission's components."""
    return [*parts.parameters.values(), *parts.emission.components]


def stand_in_for(value: Any, like: Any = None) -> Tensor:
    """Return a stand-in that holds a value now, and is an argument of what is compiled later."""
    return pytensor.shared(np.array(value), shape=None if like is None else like.shape)


class Graph:
    """Replaces free variables, and any data that a call overrides, by stand-ins."""

    def __init__(
        self,
        draws: Draws,
        rv: Tensor,
        data: Mapping[str, Any] | None,
        repeat: bool = False,
        span: Tensor | None = None,
    ) -> None:
        """With `repeat`, an axis of `data` that has shrunk to length 1 is broadcast.

        `span` holds the grid for a model that states none.
        """
        self.draws, self.model, self.rv = draws, draws.model, rv
        self.span = stand_in_for([0.0, 1.0, 1.0]) if span is None else span
        self.has_data = bool(data)
        self.free: dict[Any, np.ndarray] = {}  # the values of stand-ins that differ by draw
        self._renewed: dict[Any, np.ndarray] = {}
        # From a variable of the model, or a name, to its stand-in.
        self.stand_ins: dict[Any, Tensor] = {}
        for name, value in sorted((data or {}).items()):
            variable = self._data_variable(name)
            values, old = _converted(name, value, variable), variable.get_value(borrow=True).shape
            shape = [
                1 if repeat and n == 1 != was else None
                for n, was in zip(values.shape, old, strict=True)
            ]
            self.stand_ins[variable] = stand_in_for(values, variable.type.clone(shape=tuple(shape)))

    def renewed(self, data: Mapping[str, Any] | None) -> Self:
        """Return a copy with other `data` of the same names and shapes."""
        other = copy(self)
        other.stand_ins, other.free, other._renewed = dict(self.stand_ins), dict(self.free), {}
        for name, value in (data or {}).items():
            variable = self._data_variable(name)
            other._renewed[variable] = _converted(name, value, variable)
        return other

    def _data_variable(self, name: str) -> Tensor:
        containers = {v.name: v for v in self.model.data_vars if isinstance(v, SharedVariable)}
        found = containers.get(name, containers.get(self.model.name_for(name)))
        if found is None:
            raise ValueError(f"data has {name!r}, but the model's pm.Data are {list(containers)}.")
        return found

    def leaves(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return the model's random variables, data and constants that these are made from."""
        named = self.model.basic_RVs
        return [v for v in ancestors(tensors, blockers=named) if v.owner is None or v in named]

    def cut(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return the tensors in terms of stand-ins."""
        observed = {}
        for leaf in self.leaves(tensors):
            if leaf in self.model.observed_RVs:
                (observed[leaf],) = self.cut([self.model.rvs_to_values[leaf]])
            elif leaf in self.model.free_RVs and leaf not in self.free:
                self.free[leaf] = self.draws.of(leaf)
                self.stand_ins[leaf] = stand_in_for(self.free[leaf][0], leaf.type)
        swaps = {
            key: new for key, new in self.stand_ins.items() if not isinstance(key, str)
        } | observed
        return substituted(tensors, swaps)

    def parts(self, with_options: bool = True) -> Parts:
        """Return the variable's parts in terms of stand-ins; those about the data if asked."""
        parts = self.rv.owner.op.parts(self.rv.owner.inputs)
        cut = self.cut(tensors_of(parts))
        others = {name: value for name, value in parts.options.items() if name != "initial"}
        options = [parts.series, parts.missing, *others.values()]
        series, missing, *rest = self.cut(options) if with_options else options
        parameters = dict(zip(parts.parameters, cut, strict=False))
        emission = replace(parts.emission, components=tuple(cut[len(parameters) :]))
        parts = replace(parts, parameters=parameters, emission=emission, series=series)
        return replace(parts, missing=missing, options=dict(zip(others, rest, strict=True)))

    def sized(self, parts: Parts) -> Parts:
        """Return the parts on their grid, or with their number of states, if they need one."""
        sized = parts.at_size(self.span)
        if sized is not parts:
            self.stand_ins["span"] = self.span
        return sized

    def compile(
        self,
        key: Hashable,
        build: Callable[..., list[Tensor]],
        extra: tuple[Any, ...] = (),
        rng: np.random.Generator | None = None,
    ) -> Callable[..., list[np.ndarray]]:
        """Return `build`'s outputs as a function of a draw's number and of `extra`-typed arrays.

        It is compiled once for each variable and `key`. A dict in place of the number gives each
        free variable's value.
        """
        stand_ins = dict(self.stand_ins)
        # One evaluation is over before code for it could be generated.
        mode = "FAST_COMPILE" if len(self.draws) == 1 else pytensor.config.mode
        signature = (key, extra, str(mode), *((k, v.type) for k, v in stand_ins.items()))
        cache = _compiled.setdefault(self.rv, {})
        if signature not in cache:
            inputs, more = [v.type() for v in stand_ins.values()], [kind() for kind in extra]
            swaps = dict(zip(stand_ins.values(), inputs, strict=True))
            outputs = substituted(build(*more), swaps)
            cache[signature] = (
                pm.compile(
                    inputs + more, outputs, mode=mode, on_unused_input="ignore", trust_input=True
                ),
                find_rng_nodes(outputs),
            )
        function, generators = cache[signature]
        if rng is not None:
            reseed_rngs(generators, int(rng.integers(2**62)))
        arguments = [self._renewed.get(k, v.get_value(borrow=True)) for k, v in stand_ins.items()]
        varying = [(n, leaf) for n, leaf in enumerate(stand_ins) if leaf in self.free]

        def evaluate(draw: int | dict[Tensor, np.ndarray], *more: np.ndarray) -> list[np.ndarray]:
            for place, rv in varying:
                arguments[place] = draw[rv] if isinstance(draw, dict) else self.free[rv][draw, ...]
            return function(*arguments, *more)

        return evaluate


def _converted(name: str, value: Any, variable: Tensor) -> np.ndarray:
    values = np.asarray(value)
    if values.ndim != variable.ndim:
        raise ValueError(
            f"data[{name!r}] has shape {values.shape}, but needs {variable.ndim} axes."
        )
    if values.dtype.kind not in "biuf" or values.size == 0 or np.isnan(values).any():
        raise ValueError(f"data[{name!r}] must hold numbers, and no NaN.")
    converted = np.array(values, dtype=variable.dtype, order="C")
    if not variable.dtype.startswith("float") and (converted != values).any():
        raise ValueError(
            f"data[{name!r}] has values that its pm.Data, of {variable.dtype}, cannot hold."
        )
    return converted
