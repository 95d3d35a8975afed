"""Everything that defines one variable, and the graphs that are made from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pmhmm._compat import new_rng, uniforms
from pmhmm.distributions.emission import Bounds, Emission
from pmhmm.distributions.lags import ages, first_modelled, past_of, series_numbers
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.evidence import is_censored
from pmhmm.inputs.observed import cell_gaps, fill_gaps
from pmhmm.inputs.probe import KnownShape, known
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.shapes import Argument, check_size
from pmhmm.ops.chain import Chain, path_given, simulated_path
from pmhmm.ops.checks import require
from pmhmm.ops.layout import Shape, Tensor, expanded, lengths, substituted
from pmhmm.ops.loops import looped

Parameters = dict[str, Tensor]


class Dynamics(Protocol):
    """How a family's parameters make a chain. It holds no tensors, so graphs can be rewritten."""

    @property
    def states(self) -> int | None:
        """K, if it is known."""

    @property
    def cells(self) -> int | None:
        """M, if it is known."""

    @property
    def labelled(self) -> int | None:
        """How many states `known_states` can name, if that is known."""

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        """Say how each parameter broadcasts against the data."""

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        """Build the chain for series that begin at those rows."""

    def long_run(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Return each move's stationary distribution, (..., M), and mean stays, (..., K)."""


@dataclass(frozen=True)
class Parts:
    """With lags, the parameter `past` is what the emission's graph takes them from."""

    dynamics: Dynamics
    parameters: Parameters
    emission: Emission
    shape: Shape  # (..., T)
    series: Tensor  # broadcasts to (T,); the chain restarts where it changes
    missing: Tensor  # broadcasts to (..., T), or for a `Joint` to (..., T, C)
    # Any of `known_states`, the two of `censored`, and `initial`, (..., S, p), oldest first.
    options: Parameters = field(default_factory=dict)
    lags: int = 0
    #: Whether the states' order is only a matter of labels, which a sampler may exchange.
    has_labels = True
    #: The parameters that only stand for what the user's functions are later called on.
    placeholders: ClassVar[tuple[str, ...]] = ("past",)

    @property
    def states(self) -> Any:
        """K, as a number or a scalar of the graph."""
        return self.dynamics.states or lengths(self.chain_ahead([]).init)[-1]

    @property
    def state_labels(self) -> Tensor:
        """What `known_states` calls each state, (K,)."""
        return pt.arange(self.states, dtype="int64")

    @property
    def bounds(self) -> Bounds:
        """The two of `censored`, or none."""
        return tuple(value for name, value in self.options.items() if name.startswith("censored"))

    def outer(self, value: Tensor) -> Shape:
        """Return the (..., T) of some data."""
        return lengths(value)[: value.ndim - self.emission.support.event_ndim]

    def chain(self, steps: Any = None) -> Chain:
        """Build the chain, for data of that length if not the variable's own."""
        starts = first_rows(self.series)
        if not self.lags:
            return self.dynamics.chain(self.parameters, starts)
        starts = first_modelled(starts, self.shape[-1] if steps is None else steps, self.lags)
        return replace(self.dynamics.chain(self.parameters, starts), lead=self.lags)

    def arguments(self) -> list[Argument]:
        """List all that broadcasts against the data."""
        found = [
            *self.dynamics.arguments(self.parameters).values(),
            *self.emission.arguments(self.dynamics.states),
            Argument("series", lengths(self.series), unit="label"),
        ]
        for name, value in {"missing": self.missing, **self.options}.items():
            outer = value.ndim - (bool(self.emission.support.pieces) and name != "known_states")
            if name != "initial":
                shape, unit = lengths(value), "flag" if name == "missing" else "value"
                found.append(Argument(name, shape[:outer], shape[outer:], unit))
        return found

    def check_against(self, shape: KnownShape) -> None:
        """Raise unless data of that shape fit."""
        check_size(shape, self.dynamics.cells)
        for argument in self.arguments():
            argument.check(shape)

    def with_past(self, past: Tensor) -> Self:
        """Return the parts whose emission takes its lags from that."""
        old, components = self.parameters["past"], list(self.emission.components)
        if past.ndim < old.ndim:
            raise ValueError(
                "with `lags`, new data need the model's axes. Pass one series as y[None]."
            )
        past = past.astype(old.dtype)
        if past.ndim == old.ndim:
            components = substituted(components, {old: past})
        elif not all(map(is_distribution, components := vectorize_graph(components, {old: past}))):
            raise ValueError(
                "with `lags`, this emission cannot take more axes than it was made for."
            )
        emission = replace(self.emission, components=tuple(components))
        return replace(self, parameters=self.parameters | {"past": past}, emission=emission)

    def after(self, value: Tensor) -> Self:
        """Return the parts whose emission takes its lags, if any, from the data."""
        if not self.lags:
            return self
        filled, _ = fill_gaps(value, self.missing, self.emission.support)
        return self.with_past(past_of(filled, self.lags, self.emission.support.event_ndim))

    def at_one_past(self) -> Self:
        """Return the parts in which lags, if any, do not make the emission vary."""
        if not self.lags:
            return self
        sizes = self.parameters["past"].type.shape
        core = len(sizes) - 1 - self.emission.support.event_ndim
        return self.with_past(pt.constant(np.ones((1,) * core + sizes[core:])))

    def inexact(self, value: Tensor) -> Tensor:
        """Say which numbers in the data are missing or censored."""
        gaps = cell_gaps(value, self.missing, self.emission.support)
        return gaps | is_censored(*self.bounds) if self.bounds else gaps

    def leading_rows(self, steps: Any) -> Tensor:
        """Say which rows are among a series' first `lags`, (T,)."""
        return ages(first_rows(self.series), steps) < self.lags

    def lacks_past(self, value: Tensor) -> Tensor:
        """Say which rows' densities are left out because a lag is not known exactly, (..., T)."""
        if not self.lags:
            return pt.constant(np.False_)
        inexact = self.inexact(value).any(axis=self.emission.support.event_axes)
        return past_of(inexact, self.lags, 0).any(axis=-1) | self.leading_rows(
            self.outer(value)[-1]
        )

    def ruled_out(self, shape: Shape) -> Tensor:
        """Say which states `known_states` excludes. It broadcasts to (K, ..., T)."""
        given, labels = self.options["known_states"], self.state_labels
        given = require(
            given, given <= labels.max(), "known_states has a state that does not exist."
        )
        if self.lags:
            given = pt.switch(self.leading_rows(shape[-1]), -1, given)
        return (given >= 0) & pt.neq(given, pt.shape_padright(labels, max(len(shape), given.ndim)))

    def given(self, value: Tensor) -> tuple[Chain, Tensor, Shape]:
        """Return the chain, the log densities of `value`, and their common shape (..., T)."""
        own = self.outer(value)
        if self.series.type.shape != (1,):
            fits = pt.eq(self.series.shape[0], own[-1])
            value = require(value, fits, "series needs one label for each row of the data.")
        log_density, rules = self.after(value).emission.log_density(
            value, self.missing, self.bounds
        )
        if self.lags:
            log_density = pt.switch(self.lacks_past(value), 0.0, log_density)
        chain = self.chain(own[-1])
        shape = chain.data_shape(own, lengths(log_density)[1:])
        extra = len(shape) + 1 - log_density.ndim
        log_density = pt.expand_dims(log_density, tuple(range(1, 1 + extra)))
        if "known_states" in self.options:
            log_density = pt.switch(self.ruled_out(shape), -np.inf, log_density)
        return replace(chain, rules=[*chain.rules, *rules]), log_density, shape

    def logp(self, value: Tensor) -> Tensor:
        """Return log p(`value`), shape (...)."""
        chain, log_density, shape = self.given(value)
        return chain.logp(log_density, shape)

    def by_step(self) -> list[Tensor]:
        """Return what decides the move into each step from that row alone, with time last."""
        return [pt.atleast_2d(replace(self, lags=0).chain().table).swapaxes(-1, -2)]

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        """Return what the steps after each series' end take from it, and from any `before`."""
        return []

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        """Build the chain for series of equal length that go on from there."""
        return self.dynamics.chain(self.parameters, first_rows(self.series))

    def emitted(self, path: Tensor) -> Tensor:
        """Return random data, given the state at each step and the lags that the emission has."""
        return self.emission.along(path, self.states)

    def fed_back(self, path: Tensor, rows: Tensor, given: Tensor, is_given: Tensor) -> Tensor:
        """Draw data step by step, each from the last few, but keep those that are given.

        `rows`, (L,), is the emission's row for each step. The others are (..., L), and then for the
        last two any channels. An emission that varies in time is drawn whole at every step.
        """
        axis, dtype = path.ndim - 1, self.emission.support.dtype
        by_time = [pt.moveaxis(each, axis, 0) for each in (path, given.astype(dtype), is_given)]
        state, value, keep, row = now = [each[0].type() for each in (*by_time, rows)]
        outer = lengths(state)
        shape = (*lengths(path)[:-1], self.lags, *self.emission.event_shape)
        first = pt.broadcast_to(pt.expand_dims(by_time[1][0], axis), shape)
        window, alone = first.type(), self.at_one_past()
        arguments = alone.emission.arguments(self.dynamics.states)
        varies = any(known(argument.against_data[-1:]) not in ((), (1,)) for argument in arguments)
        steps, every = self.shape[-1] if varies else 1, (slice(None),) * axis
        past = expanded(pt.expand_dims(window, axis), (*outer, steps, *lengths(window)[axis:]))
        drawn = self.with_past(past).emitted(expanded(state[..., None], (*outer, steps)))
        new = pt.switch(keep, value, drawn[(*every, row if varies else 0)])
        after = pt.concatenate([pt.expand_dims(new, axis), window[(*every, slice(-1))]], axis=axis)
        after = pt.specify_shape(after, first.type.shape)
        made = [*self.parameters.values(), *self.emission.components]
        windows = looped(
            (first, window, after), dict(zip(now, (*by_time, rows), strict=True)), made_before=made
        )
        return pt.moveaxis(windows[(slice(None), *every, 0)], 0, axis)

    def from_initial(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """Return `initial` laid along the rows, and which rows those are."""
        steps, event_ndim = self.shape[-1], self.emission.support.event_ndim
        age, initial = ages(first_rows(self.series), steps), self.options["initial"]
        axis = initial.ndim - event_ndim - 2
        number = series_numbers(age) % initial.shape[axis]
        rows = initial[(slice(None),) * axis + (number, pt.minimum(age, self.lags - 1))]
        full = (*lengths(path), *self.emission.event_shape)
        leading = pt.shape_padright(age < self.lags, event_ndim)
        return pt.broadcast_to(rows, full), pt.broadcast_to(leading, full)

    def _path(self, noise: Tensor, chain: Chain, panel: Any) -> Tensor:
        if "known_states" not in self.options:
            return simulated_path(chain.structure, panel, noise, self.shape)
        logs = chain.densities(
            pt.switch(self.ruled_out(self.shape), -np.inf, np.float64(0)), self.shape
        )
        return path_given(chain.structure, logs, panel, noise, self.shape)

    def drawn_path(self) -> Tensor:
        """Return random states, given those that are known."""
        chain, noise = self.chain(), uniforms(new_rng(), self.shape)[1]
        return self._path(noise, chain, chain.checked_panel(self.shape))

    def drawn(self) -> Tensor:
        """Return random data, given the states that are known. They are not censored."""
        path = self.drawn_path()
        if not self.lags:
            return self.emitted(path)
        return self.fed_back(path, pt.arange(self.shape[-1]), *self.from_initial(path))

    def typical(self) -> Tensor:
        """Return support points along the median move from each state: a path it can take."""
        chain = self.chain()
        path = self._path(pt.full(self.shape, 0.5), chain, chain.panel(self.shape))
        return self.at_one_past().emission.along(path, self.states, typical=True)
