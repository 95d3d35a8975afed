"""The Op of every family: a chain and an emission as one PyMC random variable."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pmhmm._compat.pymc_internals import (
    print_name,
    register_logp,
    register_resizing,
    register_support_point,
    set_print_name,
)
from pmhmm._compat.versions import new_rng
from pmhmm.distributions.base.covariates import UnknownCovariates, with_stand_ins
from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.base.sealing import never_drawn, sealed, unsealed
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.inputs.categories import Categories
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.shapes import as_shape
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, frontier, lengths, static, substituted


class Labels(NamedTuple):
    """What the user's data called things, for results to call them the same."""

    series: pd.Index | None = None  # None unless the data are in long format
    time: pd.Index | None = None
    channels: Any = None
    categories: Categories = None  # what the values 0, 1, ... stand for
    states: pd.Index | None = None  # what the states do, if paths are to carry that
    unit: Any = None  # of time, for a chain in continuous time


class HiddenStateRV(SymbolicRandomVariable):
    """Inputs: parameters, emission components, shape, series, missing, options; what draws need.

    The logp uses all but the last, in which the components keep the size that the user gave them so
    that it stays cheap. The inner graph draws, from the pieces of those that it needs and from its
    generators. Outside it would slow the making of every logp, which searches all that it sees.
    """

    default_output = 1
    template: Parts  # with placeholders for the tensors
    labels: Labels

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        set_print_name(cls, cls.__name__.removesuffix("RV"))

    @classmethod
    def build(cls, parts: Parts, labels: Labels) -> Tensor:
        """Return the random variable."""
        defining = [
            *parts.parameters.values(),
            *parts.emission.components,
            pt.as_tensor(parts.shape, dtype="int64"),
            parts.series,
            parts.missing,
            *parts.options.values(),
        ]
        drawn = simulator_of(filled := with_stand_ins(parts)).drawn()
        drawn = drawn.reshape((*parts.shape, *lengths(drawn)[len(parts.shape) :]))
        leaves = frontier([drawn], set(ancestors(defining)))
        generators = [v for v in leaves if isinstance(v.type, RandomType)]
        pieces = [v for v in leaves if v not in generators]
        inner = {v: v.type() for v in (*pieces, *generators)}
        (values,) = substituted([drawn], inner)
        updates = collect_default_updates([values], inputs=inner.values(), must_be_shared=False)
        first, *others = (updates[inner[rng]] for rng in generators)
        op = cls(
            inputs=[*(value.type() for value in defining), *inner.values()],
            outputs=[first, values, *others],
            ndim_supp=1 + parts.emission.support.event_ndim,
        )
        op.template = _with_inputs(parts, [value.type() for value in defining])
        op.labels = labels
        if filled is not parts:
            defining = [*map(never_drawn, defining)]
        return op(*map(sealed, defining), *pieces, *(new_rng() for _ in generators))

    def parts(self, inputs: Any) -> Parts:
        """Name a node's inputs."""
        return _with_inputs(self.template, map(unsealed, inputs))

    def dist_params(self, node: Apply) -> tuple[Variable, ...]:
        parts = self.parts(node.inputs)
        own = (value for name, value in parts.parameters.items() if name not in parts.placeholders)
        return (*own, *parts.emission.components)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        first, _, *others = node.outputs
        return dict(zip(node.inputs[-1 - len(others) :], (first, *others), strict=True))


def _with_inputs(template: Parts, inputs: Any) -> Parts:
    remaining = iter(inputs)
    parameters = {name: next(remaining) for name in template.parameters}
    components = tuple(next(remaining) for _ in template.emission.components)
    sizes = next(remaining)
    shape = tuple(
        sizes[n] if size is None else size for n, size in enumerate(static(template.shape))
    )
    emission = replace(template.emission, components=components)
    series, missing = next(remaining), next(remaining)
    options = {name: next(remaining) for name in template.options}
    own = (parameters, emission, shape, series, missing, options)
    return type(template)(template.dynamics, *own, template.lags)


@register_logp(HiddenStateRV)
def _logp(op: HiddenStateRV, values: Any, *inputs: Variable, **_: Any) -> Tensor:
    parts, (value,) = op.parts(inputs), values
    ndim = value.ndim - parts.emission.support.event_ndim
    with errors_named_after(print_name(op)):
        if ndim < 1:
            raise ValueError(f"the value has shape {value.type.shape}, with no axis for time.")
        steps = value.type.shape[ndim - 1]
        if steps is not None and steps != static(parts.shape)[-1]:
            leading = (None,) * (len(parts.shape) - 1)
            for argument in parts.dynamics.arguments(parts.parameters).values():
                argument.check((*leading, steps))
    if (unknown := UnknownCovariates.of(parts)) is None:
        return parts.logp(value)
    return with_parameter_checks(unknown.filled.logp(value), [unknown.rule(value)], is_logp=True)


@register_support_point(HiddenStateRV)
def _typical_series(op: HiddenStateRV, rv: Tensor, *inputs: Variable) -> Tensor:
    return simulator_of(with_stand_ins(op.parts(inputs))).support_point()


@register_resizing(HiddenStateRV)
def _resized(op: HiddenStateRV, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    parts = op.parts(rv.owner.inputs)
    kept = parts.shape if expand else parts.shape[-1:]
    return op.build(replace(parts, shape=(*as_shape(new_size, "size"), *kept)), op.labels)
