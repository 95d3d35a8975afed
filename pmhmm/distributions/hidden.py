"""What all hidden-state families share: a chain and an emission as one PyMC random variable."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, convert_dims
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pmhmm._compat import new_rng
from pmhmm.distributions.emission import Emission
from pmhmm.distributions.joint import read_emission
from pmhmm.distributions.lag_checks import check_lags
from pmhmm.distributions.lags import called_on_past, initial_values, read_lags
from pmhmm.distributions.parts import Dynamics, Parameters, Parts
from pmhmm.inputs.alignment import aligned, channel_labels, check_order
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.errors import blaming
from pmhmm.inputs.evidence import check_cdfs, check_within, read_censored, read_known_states
from pmhmm.inputs.observed import (
    cell_gaps,
    fill_gaps,
    per_observation,
    read_missing,
    read_observed,
    stated_shape,
    time_index,
)
from pmhmm.inputs.probe import known, known_shape
from pmhmm.inputs.series import ONE_SERIES
from pmhmm.inputs.shapes import as_shape, data_shape, fix_broadcasts
from pmhmm.ops.layout import Tensor, frontier, lengths, static, substituted


class Labels(NamedTuple):
    """What the user's data called things, for results to call them the same."""

    series: pd.Index | None = None  # None unless the data are in long format
    time: pd.Index | None = None
    channels: Any = None
    categories: pd.Index | None = None  # what the values 0, 1, ... stand for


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
        name = cls.__name__.removesuffix("RV")
        cls._print_name = (name, f"\\operatorname{{{name}}}")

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
        drawn = parts.drawn()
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
        return op(*defining, *pieces, *(new_rng() for _ in generators))

    def parts(self, inputs: Any) -> Parts:
        """Name a node's inputs."""
        return _with_inputs(self.template, inputs)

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


@_logprob.register(HiddenStateRV)
def _logp(op: HiddenStateRV, values: Any, *inputs: Variable, **_: Any) -> Tensor:
    parts, (value,) = op.parts(inputs), values
    ndim = value.ndim - parts.emission.support.event_ndim
    with blaming(op._print_name[0]):
        if ndim < 1:
            raise ValueError(f"the value has shape {value.type.shape}, with no axis for time.")
        steps = value.type.shape[ndim - 1]
        if steps is not None and steps != static(parts.shape)[-1]:
            leading = (None,) * (len(parts.shape) - 1)
            for argument in parts.dynamics.arguments(parts.parameters).values():
                argument.check((*leading, steps))
    return parts.logp(value)


@_support_point.register(HiddenStateRV)
def _typical_series(op: HiddenStateRV, rv: Tensor, *inputs: Variable) -> Tensor:
    return op.parts(inputs).typical()


@_change_dist_size.register(HiddenStateRV)
def _resized(op: HiddenStateRV, rv: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    parts = op.parts(rv.owner.inputs)
    kept = parts.shape if expand else parts.shape[-1:]
    return op.build(replace(parts, shape=(*as_shape(new_size, "size"), *kept)), op.labels)


class HiddenStateDistribution(pm.Distribution):
    """The user-facing side: reads the options that every family takes."""

    variable: ClassVar[type[HiddenStateRV]]

    @classmethod
    def _named(
        cls,
        name: str,
        emission: Callable[[], Any],
        *args: Any,
        observed: Any = None,
        **options: Any,
    ) -> Tensor:
        """Add `cls.dist(*args, **options)` to the model in context, given its `emission()`."""
        with blaming(f"{cls.__name__} {name!r}"):
            if observed is None:
                return pm.Distribution.__new__(cls, name, *args, **options)
            dims = convert_dims(options.get("dims"))
            if lags := read_lags(options.get("lags")):
                support = called_on_past(emission(), lags, stated_shape(observed, dims))[0].support
            else:
                support = read_emission(emission()).support
            for key in {"missing", "known_states", "censored"} & options.keys():
                options[key] = aligned(key, options[key], observed, dims, support.event_ndim)
            channels = channel_labels(observed, dims) if support.event_ndim else None
            stated = pm.modelcontext(None).coords.get(dims[-1]) if dims else None
            check_order("observed", channels, stated, "its last dim")
            value = read_observed(observed, support, read_missing(options.get("missing")), dims)
            if dims is None and options.get("shape") is None and not support.event_ndim:
                _warn_of_a_column(name, value)
            _check_stated_shape(value, dims, options.get("shape"))
            if dims is None and options.get("shape") is None and options.get("size") is None:
                options["shape"] = lengths(value)
            options |= {"observed": value, "_value": value}
            rv = pm.Distribution.__new__(cls, name, *args, **options)
        _restore_width(rv, value)
        if isinstance(rv.owner.op, HiddenStateRV):
            rv.owner.op.labels = rv.owner.op.labels._replace(
                time=time_index(observed, support, dims),
                channels=stated if support.event_ndim and channels is None else channels,
            )
        return rv

    @classmethod
    def _unnamed(
        cls,
        dynamics: Dynamics,
        parameters: Parameters,
        emission: Any,
        series: tuple[Tensor, pd.Index | None],
        kind: type[Parts] = Parts,
        *,
        missing: Any = None,
        known_states: Any = None,
        censored: Any = None,
        lags: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        _value: Tensor | None = None,
        **unknown: Any,
    ) -> Tensor:
        """Check all shapes against each other, and build the variable."""
        if unknown:
            advice = " Only an `HMM` has an order." * ("order" in unknown)
            raise TypeError(f"there is no argument {next(iter(unknown))!r}.{advice}")
        flags, (codes, names), lags = read_missing(missing), series, read_lags(lags)
        if lags:
            emission, past = _of_past(emission, lags, codes, steps, shape, size)
            parameters, steps = (
                parameters | {"past": past},
                steps_in(codes, shape) if steps is None else steps,
            )
        elif initial is not None:
            raise ValueError("initial is where a draw's lags start, but there are no `lags`.")
        emission = read_emission(emission)
        support = emission.support
        ndim = 1 if shape is None else len(as_shape(shape, "shape")) - support.event_ndim
        flags = per_observation(flags, ndim, support)
        options = {} if censored is None else read_censored(censored, support)
        if options:
            check_cdfs(options, emission.cdf_by_column)
        if known_states is not None:
            options["known_states"] = read_known_states(known_states, dynamics.labelled)
        parts = kind(dynamics, parameters, emission, (), codes, flags, options, lags)
        parts = cls._shaped(parts, names, initial, _value, steps=steps, shape=shape, size=size)
        if lags:
            check_lags(parts, _value)
        return cls.variable.build(parts, Labels(names))

    @staticmethod
    def _shaped(
        parts: Parts, names: pd.Index | None, initial: Any, value: Tensor | None, **stated: Any
    ) -> Parts:
        """Give the parts the data's shape, and the values that a draw's lags start from."""
        support, codes, lags, options = (
            parts.emission.support,
            parts.series,
            parts.lags,
            parts.options,
        )
        outer = data_shape(parts.arguments(), parts.emission.event_shape, **stated)
        now = known(outer)
        parts.check_against(now)
        if names is not None and known_shape(codes) == (1,) and now[-1] not in (1, None):
            raise ValueError(f"series has one label but the data have {now[-1]} rows.")
        if value is not None and parts.bounds:
            check_within(value, parts.bounds, cell_gaps(value, parts.missing, support))
        if lags:
            filled = None if value is None else fill_gaps(value, parts.missing, support)[0]
            first = initial_values(initial, filled, lags, codes, now[-1], support)
            options = options | {"initial": first}
        parameters = parts.parameters | {
            key: fix_broadcasts(
                parts.parameters[key], len(argument.outer), now if argument.timed else now[:-1]
            )
            for key, argument in parts.dynamics.arguments(parts.parameters).items()
            if not is_distribution(parts.parameters[key]) or parts.parameters[key].name
        }
        return replace(parts, parameters=parameters, shape=outer, options=options)


def steps_in(codes: Tensor, shape: Any) -> Any:
    """Return the length that `series` gives, if nothing else states one."""
    return lengths(codes)[0] if shape is None and codes is not ONE_SERIES else None


def _of_past(
    function: Any, lags: int, codes: Tensor, steps: Any, shape: Any, size: Any
) -> tuple[Emission, Tensor]:
    if shape is not None:
        return called_on_past(function, lags, known(as_shape(shape, "shape")))
    if (steps := steps_in(codes, shape) if steps is None else steps) is None:
        raise ValueError("with `lags`, pass `steps` or `shape` for the length of the series.")
    outer = (*(() if size is None else as_shape(size, "size")), *as_shape(steps, "steps"))
    return called_on_past(function, lags, known(outer), may_be_vectors=False)


def _restore_width(rv: Tensor, value: Tensor) -> None:
    """PyMC passes observed integers through 32 bits, which loses gaps and very large counts."""
    model = pm.modelcontext(None)
    if model.rvs_to_values[rv] is not value:
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        rv.tag.observations = value


def _warn_of_a_column(name: str, value: Tensor) -> None:
    """Other libraries take one series as a column. Here the chain would never move."""
    if len(shape := known_shape(value)) == 2 and shape[1] == 1 and shape[0] != 1:
        warnings.warn(
            f"{name!r}: observed has shape {shape}, which is {shape[0]} series of one step each. "
            "For one series pass `y.ravel()`. If that is meant, state `shape` or `dims`.",
            stacklevel=4,
        )


def _check_stated_shape(value: Tensor, dims: Any, shape: Any) -> None:
    model = pm.modelcontext(None)
    if shape is not None:
        source, stated = "shape is", known(as_shape(shape, "shape"))
    elif dims is not None and all(dim in model.dim_lengths for dim in dims):
        source, stated = f"dims {dims} have shape", known(tuple(model.dim_lengths[d] for d in dims))
    else:
        return
    seen = known_shape(value)
    pairs = zip(seen, stated, strict=False)
    if len(seen) != len(stated) or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(f"observed has shape {seen} but {source} {stated}.")
