"""What all hidden-state families share: a chain and an emission as one PyMC random variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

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

from pmhmm._compat import new_rng, uniforms
from pmhmm.distributions.emission import Emission
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.errors import blaming
from pmhmm.inputs.observed import Support, per_observation, read_missing, read_observed, time_index
from pmhmm.inputs.probe import KnownShape, known, known_shape
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.shapes import Argument, as_shape, check_size, data_shape, fix_broadcasts
from pmhmm.ops.chain import Chain, simulated_path
from pmhmm.ops.checks import require
from pmhmm.ops.layout import Shape, Tensor, frontier, lengths, static, substituted

Parameters = dict[str, Tensor]


class Dynamics(Protocol):
    """How a family's parameters make a chain. It holds no tensors, so graphs can be rewritten."""

    @property
    def states(self) -> int | None:
        """K, if it is known."""

    @property
    def cells(self) -> int | None:
        """M, if it is known."""

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        """Say how each parameter broadcasts against the data."""

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        """Build the chain for series that begin at those rows."""

    def long_run(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Return each move's stationary distribution, (..., M), and mean stays, (..., K)."""


@dataclass(frozen=True)
class Parts:
    """Everything that defines one variable."""

    dynamics: Dynamics
    parameters: Parameters
    emission: Emission
    shape: Shape  # (..., T)
    series: Tensor  # broadcasts to (T,); the chain restarts where it changes
    missing: Tensor  # broadcasts to (..., T)

    @property
    def states(self) -> Any:
        """K, as a number or a scalar of the graph."""
        return self.dynamics.states or lengths(self.chain().init)[-1]

    def chain(self) -> Chain:
        """Build the chain."""
        return self.dynamics.chain(self.parameters, first_rows(self.series))

    def arguments(self) -> list[Argument]:
        """List all that broadcasts against the data."""
        return [
            *self.dynamics.arguments(self.parameters).values(),
            *self.emission.arguments(self.dynamics.states),
            Argument("series", lengths(self.series), unit="label"),
            Argument("missing", lengths(self.missing), unit="flag"),
        ]

    def check_against(self, shape: KnownShape) -> None:
        """Raise unless data of that shape fit."""
        check_size(shape, self.dynamics.cells)
        for argument in self.arguments():
            argument.check(shape)

    def given(self, value: Tensor) -> tuple[Chain, Tensor, Shape]:
        """Return the chain, the log densities of `value`, and their common shape (..., T)."""
        own = lengths(value)[: value.ndim - self.emission.support.event_ndim]
        if self.series.type.shape != (1,):
            fits = pt.eq(self.series.shape[0], own[-1])
            value = require(value, fits, "series needs one label for each row of the data.")
        log_density, rules = self.emission.log_density(value, self.missing)
        chain = self.chain()
        shape = chain.data_shape(own, lengths(log_density)[1:])
        extra = len(shape) + 1 - log_density.ndim
        log_density = pt.expand_dims(log_density, tuple(range(1, 1 + extra)))
        return replace(chain, rules=[*chain.rules, *rules]), log_density, shape

    def carried(self, value: Tensor) -> list[Tensor]:
        """Return what the moves after each series' end take from its data."""
        return []

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        """Build the chain for series of equal length that go on from there."""
        return self.chain()

    def emitted(self, path: Tensor) -> Tensor:
        """Return random data, given the state at each step."""
        return self.emission.select(self.emission.candidates(lengths(path), self.states), path)

    def drawn(self) -> Tensor:
        """Return random data."""
        chain, noise = self.chain(), uniforms(new_rng(), self.shape)[1]
        panel = chain.checked_panel(self.shape)
        return self.emitted(simulated_path(chain.structure, panel, noise, self.shape))

    def typical(self) -> Tensor:
        """Return support points along the median move from each state: a path it can take."""
        chain, shape = self.chain(), self.shape
        path = simulated_path(chain.structure, chain.panel(shape), pt.full(shape, 0.5), shape)
        return self.emission.select(self.emission.typical(shape, self.states), path)


class Labels(NamedTuple):
    """What the user's data called things, for results to call them the same."""

    series: pd.Index | None = None  # None unless the data are in long format
    time: pd.Index | None = None


class HiddenStateRV(SymbolicRandomVariable):
    """Inputs: parameters, emission components, shape, series and missing; then what draws need.

    The logp uses the first five, in which the components keep the size that the user gave them so
    that it stays cheap. The inner graph draws, from the pieces of those that it needs and from its
    generators. Outside it would slow the making of every logp, which searches all that it sees.
    """

    default_output = 1
    template: Parts  # with placeholders for the tensors
    labels: Labels

    @classmethod
    def build(cls, parts: Parts, labels: Labels) -> Tensor:
        """Return the random variable."""
        defining = [
            *parts.parameters.values(),
            *parts.emission.components,
            pt.as_tensor(parts.shape, dtype="int64"),
            parts.series,
            parts.missing,
        ]
        drawn = parts.drawn()
        drawn = drawn.reshape((*parts.shape, *lengths(drawn)[len(parts.shape) :]))
        leaves = frontier(drawn, set(ancestors(defining)))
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
        return (*parts.parameters.values(), *parts.emission.components)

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
    return type(template)(template.dynamics, parameters, emission, shape, series, missing)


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
    chain, log_density, shape = parts.given(value)
    return chain.logp(log_density, shape)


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
        read_support: Callable[[], Support],
        *args: Any,
        observed: Any = None,
        **options: Any,
    ) -> Tensor:
        """Add `cls.dist(*args, **options)` to the model in context."""
        with blaming(f"{cls.__name__} {name!r}"):
            if observed is None:
                return pm.Distribution.__new__(cls, name, *args, **options)
            support = read_support()
            missing, dims = read_missing(options.get("missing")), convert_dims(options.get("dims"))
            value = read_observed(observed, support, missing, dims)
            _check_stated_shape(value, dims, options.get("shape"))
            if dims is None and options.get("shape") is None and options.get("size") is None:
                options["shape"] = lengths(value)
            rv = pm.Distribution.__new__(cls, name, *args, observed=value, **options)
        _restore_width(rv, value)
        if isinstance(rv.owner.op, HiddenStateRV):
            rv.owner.op.labels = rv.owner.op.labels._replace(
                time=time_index(observed, support, dims)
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
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
    ) -> Tensor:
        """Check all shapes against each other, and build the variable."""
        emission = Emission.read(emission)
        flags, (codes, names) = read_missing(missing), series
        stated_ndim = (
            1 if shape is None else len(as_shape(shape, "shape")) - emission.support.event_ndim
        )
        flags = per_observation(flags, stated_ndim, emission.support)
        parts = kind(dynamics, parameters, emission, (), codes, flags)
        outer = data_shape(
            parts.arguments(), emission.event_shape, shape=shape, size=size, steps=steps
        )
        now = known(outer)
        parts.check_against(now)
        if names is not None and known_shape(codes) == (1,) and now[-1] not in (1, None):
            raise ValueError(f"series has one label but the data have {now[-1]} rows.")
        parameters = parameters | {
            key: fix_broadcasts(
                parameters[key], len(argument.core), now if argument.timed else now[:-1]
            )
            for key, argument in dynamics.arguments(parameters).items()
            if not is_distribution(parameters[key]) or parameters[key].name
        }
        return cls.variable.build(replace(parts, parameters=parameters, shape=outer), Labels(names))


def _restore_width(rv: Tensor, value: Tensor) -> None:
    """PyMC passes observed integers through 32 bits, which loses gaps and very large counts."""
    model = pm.modelcontext(None)
    if model.rvs_to_values[rv] is not value:
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        rv.tag.observations = value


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
