"""One pmhmm variable's graph, cut loose from the priors, and functions compiled from it."""

from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import reseed_rngs
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pmhmm.distributions.base.parts import FOR_DRAWS, Parts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.probabilities import element, first_where
from pmhmm.ops.graphs.layout import Tensor, substituted
from pmhmm.ops.graphs.minibatches import minibatches_in
from pmhmm.ops.graphs.tensor_kinds import like
from pmhmm.posterior.binding.draws import Draws
from pmhmm.posterior.binding.indices import check_indices
from pmhmm.posterior.routes.functions import DrawFunction, Routes, routes_for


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
        """With `repeat`, `data` may have NaN, and an axis that has shrunk to 1 is broadcast.

        `span` holds the grid for a model that states none.
        """
        self.draws, self.model, self.rv = draws, draws.model, rv
        self.span = stand_in_for([0.0, 1.0, 1.0]) if span is None else span
        self.has_data = bool(data)
        #: Whether a draw is evaluated many times, as in a simulation.
        self.is_repeated = False
        self.free: dict[Any, np.ndarray] = {}  # the values of stand-ins that differ by draw
        self._renewed: dict[Any, np.ndarray] = {}
        self._built: dict[Hashable, Routes] = {}  # shared with the copies that `renewed` makes
        # From a variable of the model, or a name, to its stand-in.
        self.stand_ins: dict[Any, Tensor] = {}
        for name, value in sorted((data or {}).items()):
            variable = self._data_variable(name)
            values = _converted(name, value, variable, may_have_gaps=repeat)
            old = variable.get_value(borrow=True).shape
            shape = [
                1 if repeat and n == 1 != was else None
                for n, was in zip(values.shape, old, strict=True)
            ]
            self.stand_ins[variable] = stand_in_for(values, pt.TensorType(variable.dtype, shape))

    def renewed(self, data: Mapping[str, Any] | None, **named: np.ndarray) -> Self:
        """Return a copy with other `data`, and other `named` stand-ins, of the same shapes."""
        other = copy(self)
        other.stand_ins, other.free, other._renewed = dict(self.stand_ins), dict(self.free), named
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
        if minibatches := minibatches_in(tensors):  # results are about all the data
            tensors = substituted(tensors, minibatches)
        observed = {}
        for leaf in self.leaves(tensors):
            if leaf in self.model.observed_RVs:
                (observed[leaf],) = self.cut([self.model.rvs_to_values[leaf]])
            elif leaf in self.model.free_RVs and leaf not in self.free:
                self.free[leaf] = self.draws.of(leaf)
                self.stand_ins[leaf] = stand_in_for(self.free[leaf][0], self.draws.type_of(leaf))
        swaps = {v: like(v, new) for v, new in self.stand_ins.items() if not isinstance(v, str)}
        return substituted(tensors, swaps | observed)

    @property
    def parameters(self) -> list[Tensor]:
        """The stand-ins of free variables."""
        return [self.stand_ins[rv] for rv in self.free]

    def check_indices(self) -> None:
        """Refuse data that look up a subject who was not in the fit."""
        check_indices(self.rv.owner.op.parts(self.rv.owner.inputs).tensors, self.leaves, self.cut)

    def parts(self, with_options: bool = True) -> Parts:
        """Return the variable's parts in terms of stand-ins; those about the data if asked."""
        parts = self.rv.owner.op.parts(self.rv.owner.inputs)
        cut = self.cut(parts.tensors)
        others = {name: value for name, value in parts.options.items() if name not in FOR_DRAWS}
        others |= {"entries": pt.zeros(1, "int64")} if "entries" in parts.options else {}
        options = [parts.series, parts.missing, *others.values()]
        series, missing, *rest = self.cut(options) if with_options else options
        parts = replace(parts.with_tensors(cut), series=series, missing=missing)
        return replace(parts, options=dict(zip(others, rest, strict=True)))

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

        This object builds it once for each `key`. A dict in place of the number gives each free
        variable's value.
        """
        stand_ins = dict(self.stand_ins)
        # One evaluation is over before code for it could be generated.
        is_once = len(self.draws) == 1 and not self.is_repeated
        mode = "FAST_COMPILE" if is_once else pytensor.config.mode
        signature = (key, extra, *((k, v.type) for k, v in stand_ins.items()))
        if signature not in self._built:
            inputs, more = [v.type() for v in stand_ins.values()], [kind() for kind in extra]
            swaps = dict(zip(stand_ins.values(), inputs, strict=True))
            outputs = [_in_double(each) for each in substituted(build(*more), swaps)]
            self._built[signature] = routes_for(self.rv, inputs + more, outputs, mode)
        routes = self._built[signature]
        # Making a function seeds its generators, so that has to come first.
        only_route = routes.compiled if is_once else routes.random if routes.generators else None
        if rng is not None:
            reseed_rngs(routes.generators, int(rng.integers(2**62)))
        arguments = [self._renewed.get(k, v.get_value(borrow=True)) for k, v in stand_ins.items()]
        varying = [(n, leaf) for n, leaf in enumerate(stand_ins) if leaf in self.free]
        function = DrawFunction(routes, len(self.draws))

        def evaluate(draw: int | dict[Tensor, np.ndarray], *more: np.ndarray) -> list[np.ndarray]:
            for place, rv in varying:
                arguments[place] = draw[rv] if isinstance(draw, dict) else self.free[rv][draw, ...]
            if only_route:
                return only_route(*arguments, *more)
            number = None if isinstance(draw, dict) else int(draw)
            by_draw = {place: self.free[rv] for place, rv in varying}
            return function(number, [*arguments, *more], by_draw)

        return evaluate


def _in_double(tensor: Tensor) -> Tensor:
    """The kernels take nothing else, whatever `floatX` or the user's tables hold."""
    return tensor.astype("float64") if tensor.dtype.startswith("float") else tensor


def _converted(name: str, value: Any, variable: Tensor, may_have_gaps: bool = False) -> np.ndarray:
    values = np.asarray(value)
    if values.ndim != variable.ndim:
        raise ValueError(
            f"data[{name!r}] has shape {values.shape}, but needs {variable.ndim} axes."
        )
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"data[{name!r}] must hold numbers, and no NaN.")
    is_float, gaps = variable.dtype.startswith("float"), np.isnan(values)
    if gaps.any() and not (may_have_gaps and is_float and not gaps.all()):
        place = element(f"data[{name!r}]", first_where(gaps))
        raise ValueError(f"{place} is NaN, but it must hold numbers, and no NaN.")
    if not is_float and (values == -1).any() and variable.get_value(borrow=True).min() >= 0:
        warn(
            f"data[{name!r}] has -1, which pandas gives as the code of a label that it does not "
            "know. As an index it picks the last element."
        )
    converted = np.array(values, dtype=variable.dtype, order="C")
    if not is_float and (converted != values).any():
        raise ValueError(
            f"data[{name!r}] has values that its pm.Data, of {variable.dtype}, cannot hold."
        )
    return converted
