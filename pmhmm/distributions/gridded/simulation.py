"""Simulating a continuous state and its data exactly, where the model's form allows that."""

from dataclasses import dataclass, replace
from math import prod

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pmhmm._compat.versions import new_rng, standard_normals
from pmhmm.distributions.base.simulation import Simulator, simulator_of
from pmhmm.distributions.emissions.lags import ages, series_numbers
from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.points import Span
from pmhmm.distributions.gridded.search import span_before_data
from pmhmm.inputs.dists import resized
from pmhmm.inputs.series import ONE_SERIES, first_rows
from pmhmm.inputs.shapes import Argument
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Tensor, lengths, static, substituted
from pmhmm.ops.graphs.loops import scan_graph
from pmhmm.ops.recurrence import Recurrence
from pmhmm.ops.stationary import solve_stationary

#: A state that cannot be simulated exactly moves on at least this many points.
_SIMULATED_POINTS = 256
# Steps before the first: from a grid's stationary distribution, or from a guess if it has none.
_OFF_THE_GRID, _BURN_IN = 20, 3000


def is_constant(arguments: list[Argument]) -> bool:
    """Whether none differs between steps or series."""
    return all(set(static(argument.outer)) <= {1} for argument in arguments if argument.timed)


def pointwise(dist: Tensor, swaps: dict[Tensor, Tensor]) -> Tensor | None:
    """Rebuild a distribution of the points for one value at each step, if it is elementwise."""
    new = dict(swaps)
    for node in io_toposort(list(swaps), [dist]):
        op, inputs = node.op, [new.get(old, old) for old in node.inputs]
        if not any(old in new for old in node.inputs):
            continue
        if isinstance(op, DimShuffle) and op.is_left_expand_dims:
            new[node.outputs[0]] = inputs[0]
        elif isinstance(op, Elemwise) and len(node.outputs) == 1:
            new[node.outputs[0]] = op(*inputs)
        elif node is dist.owner and isinstance(op, RandomVariable) and not any(op.ndims_params):
            is_unsized = rv_size_is_none(op.size_param(node))
            return op.make_node(*inputs).default_output() if is_unsized else None
        else:
            return None
    return None


def one_for_each(dist: Tensor, count: Tensor) -> Tensor:
    """Draw once at each point from a distribution whose other batch axes have length 1."""
    batch = dist.ndim - dist.owner.op.ndim_supp
    values = resized(dist, (*[1] * (batch - 1), count))
    return values[(0,) * max(batch - 1, 0)]


def _from_init(parts: GridParts) -> Tensor:
    """Return each series' first state, (..., S)."""
    law, each = parts.parameters["init"], (*parts.shape[:-1], *lengths(first_rows(parts.series)))
    if parts.dynamics.init_per_series:
        return resized(law, each)
    return pt.moveaxis(resized(law, (each[-1], *each[:-1])), 0, -1)


def autoregression(parts: GridParts) -> Tensor:
    """Return g for an AR1 with no regimes, (..., T)."""
    dynamics, parameters, shape = parts.dynamics, parts.parameters, parts.shape
    constant, phi, sigma = (value[..., 0] for value in dynamics.ar1(parameters))
    starts, noise = first_rows(parts.series), standard_normals(new_rng(), shape)
    rules = dynamics.ar1_rules(parameters)
    if "init" in parameters:
        first = _from_init(parts)
    else:
        mean, sd = dynamics.stationary_law(parameters, starts)
        first = mean + sd * noise[..., starts]
        rules.append(dynamics.stationarity_rule(parameters, starts))
    shocks = (constant + sigma * noise)[..., starts].set(first)
    slopes = pt.broadcast_to(phi, shape)[..., starts].set(0.0)
    path = Recurrence()(shocks.ravel(), slopes.ravel()).reshape(shape)
    return with_parameter_checks(path, rules, is_logp=False)


def _moved(parts: GridParts, state: Tensor) -> Tensor:
    """Take one step from (2, L): g and the regime of L chains, which stand in for the points."""
    dynamics, parameters, count = parts.dynamics, parts.parameters, state.shape[1]
    g, regime = state[0], state[1].astype("int64")
    if "regimes" in parameters:
        matrix = parameters["regimes"].reshape((dynamics.regimes, dynamics.regimes))
        regime = pm.Categorical.dist(matrix[regime])
    if dynamics.transitions:
        swaps = {parameters["g"]: g, parameters["regime"]: regime}
        moves = substituted([parameters[name] for name in dynamics.transitions], swaps)
    else:
        constant, phi, sigma = dynamics.ar1(parameters | {"regime": regime})
        moves = [pm.Normal.dist(constant + phi * g, sigma)]
    options = pt.stack([one_for_each(move, count) for move in moves])
    return pt.stack([options[regime % len(moves), pt.arange(count)], regime]).astype("float64")


def _start(parts: GridParts, count: Tensor) -> tuple[Tensor, Tensor]:
    """Return (2, L) states, and how many steps to take from them before the first."""
    parameters = parts.parameters
    if "init" in parameters:
        shares = solve_stationary(parameters["regimes"]).ravel() if "regimes" in parameters else [1]
        regime = pm.Categorical.dist(shares, size=(count,))
        return pt.stack([_from_init(parts).ravel(), regime]), pt.constant(0)
    alone = replace(parts, shape=(1,), series=ONE_SERIES)
    span, suits = span_before_data(alone)
    gridded = alone.on(span)
    weights = pt.switch(suits.holds, pt.exp(gridded.chain().init.ravel()), 1.0)
    cell = pm.Categorical.dist(weights / weights.sum(), size=(count,))
    state = pt.stack([gridded.parameters[name][cell] for name in ("g", "regime")])
    return state, pt.switch(suits.holds, _OFF_THE_GRID, _BURN_IN)


def stepped(parts: GridParts) -> tuple[Tensor, Tensor]:
    """Return g and the regime, each (..., T), for moves that are the same at every step."""
    starts, (*batch, steps) = first_rows(parts.series), parts.shape
    age, each = ages(starts, steps), (*batch, *lengths(starts))
    first, skipped = _start(parts, pt.as_tensor(prod(each), dtype="int64"))
    first = pt.specify_shape(first.astype("float64"), (2, None))
    state = first.type()
    after = pt.specify_shape(_moved(parts, state), first.type.shape)
    made = list(parts.parameters.values())
    later = scan_graph((first, state, after), {}, steps=skipped + age.max() + 1, made_before=made)
    states = pt.concatenate([first[None], later])[skipped:].reshape((-1, 2, *each))
    number = series_numbers(age)
    g, regime = (pt.moveaxis(states[:, n], 0, -1)[..., number, age] for n in range(2))
    return g, regime.astype("int64")


@simulator_of.register(GridParts)
@dataclass(frozen=True)
class GridSimulator(Simulator):
    """Draws off the grid where it can, and otherwise on a fine one."""

    parts: GridParts

    def emission_at(self, g: Tensor, regime: Tensor) -> Tensor | None:
        """Return the emission at each step's own state, (..., T, 1), if that needs no grid."""
        parts = self.parts
        own = {parts.parameters["g"]: g[..., None], parts.parameters["regime"]: regime[..., None]}
        return (
            None if parts.emission.support.pieces else pointwise(parts.emission.components[0], own)
        )

    def emitted_at(self, g: Tensor, regime: Tensor) -> Tensor | None:
        """Return random data given each step's own state, if that needs no grid."""
        parts = self.parts
        emission = parts.emission
        if (dist := self.emission_at(g, regime)) is not None:
            return resized(dist, (*lengths(g), 1))[..., 0].astype(emission.support.dtype)
        if emission.support.pieces or not is_constant(emission.arguments(None)):
            return None
        own = {parts.parameters["g"]: g.ravel(), parts.parameters["regime"]: regime.ravel()}
        values = one_for_each(substituted([emission.components[0]], own)[0], g.size)
        return values.reshape((*lengths(g), *lengths(values)[1:])).astype(emission.support.dtype)

    def emitted(self, path: Tensor) -> Tensor:
        values = self.emitted_at(
            self.parts.parameters["g"][path], self.parts.parameters["regime"][path]
        )
        return super().emitted(path) if values is None else values

    def _exact_states(self) -> tuple[Tensor, Tensor] | None:
        parts = self.parts
        if parts.lags or parts.options.keys() & {"known_states", "entries"}:
            return None
        if not parts.dynamics.transitions and "regimes" not in parts.parameters:
            return autoregression(parts), pt.zeros(parts.shape, "int64")
        moves = list(parts.dynamics.arguments(parts.parameters).values())
        return stepped(parts) if is_constant(moves) else None

    def drawn(self) -> Tensor:
        parts = self.parts
        dynamics = parts.dynamics
        if "x" in parts.parameters:
            return super().drawn()
        if parts.stated_span:
            return simulator_of(parts.on(parts.stated_span)).drawn()
        states = self._exact_states()
        if states is not None and (values := self.emitted_at(*states)) is not None:
            return values
        span, suits = span_before_data(parts)
        is_varying = parts.on(span).chain().table.type.shape[-2:-1] not in ((), (1,))
        is_stored = is_varying and not dynamics.is_compact(parts.parameters)
        size = span.size if is_stored else pt.maximum(span.size, _SIMULATED_POINTS)
        first = with_parameter_checks(span.first, [suits], is_logp=False)
        fine = Span(first, (span.last - span.first) / (size - 1), size)
        return simulator_of(parts.on(fine, "whole")).drawn()

    def support_point(self) -> Tensor:
        parts = self.parts
        stated = parts.stated_span
        middle = parts.on(Span((stated.first + stated.last) / 2 if stated else 0.0, 1.0, 1))
        path = pt.zeros(parts.shape, "int64")
        return middle.with_constant_lags().emission.along(path, middle.states, typical=True)
