"""Everything that defines one variable, and its likelihood.

Random draws are in `simulation`, and the steps after the data in `continuation`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pmhmm.distributions.base.masks import Masks
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.lags import first_modelled, past_of
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.shapes import Argument, check_size
from pmhmm.inputs.trial_values import KnownShape, known
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule, require
from pmhmm.ops.graphs.layout import Shape, Tensor, lengths, substituted

Parameters = dict[str, Tensor]
#: The options whose values only say how a random draw begins.
FOR_DRAWS = ("initial", "entries", "first_states")


class LongRunLaw(NamedTuple):
    """What a chain would settle to if each row's move were to last."""

    occupancy: Tensor  # (..., M) the stationary distribution
    mean_stay: Tensor  # (..., K)


class Conditioned(NamedTuple):
    """All that the recursions need of one data set."""

    chain: Chain
    log_density: Tensor  # broadcasts to (K, ..., T)
    shape: Shape  # (..., T), to which both broadcast

    def with_rules(self, before: Sequence[Rule] = (), after: Sequence[Rule] = ()) -> "Conditioned":
        """Add conditions to the chain's own. The first that is broken is the one reported."""
        return self._replace(chain=replace(self.chain, rules=[*before, *self.chain.rules, *after]))

    def kernel_inputs(self, checked: bool = False) -> list[Tensor]:
        """Return the kernels' `log_emission` and `Panel`. If `checked`, a broken rule raises."""
        panel = (self.chain.checked_panel if checked else self.chain.panel)(self.shape)
        return [self.chain.densities(self.log_density, self.shape), *panel]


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

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        """Return each move's stationary distribution and mean stays."""


@dataclass(frozen=True)
class Parts:
    """With lags, the parameter `past` is what the emission's graph takes them from."""

    dynamics: Dynamics
    parameters: Parameters
    emission: Emission
    shape: Shape  # (..., T)
    series: Tensor  # broadcasts to (T,); the chain restarts where it changes
    missing: Tensor  # broadcasts to (..., T), or to (..., T, C) if cells may be missing
    # Any of `known_states`; the two of `censored`; `initial`, (..., S, p), oldest first; and with
    # `late_entry` the data's `Masks.entries`.
    options: Parameters = field(default_factory=dict)
    lags: int = 0
    #: Whether the states' order is only a matter of labels, which a sampler may exchange.
    has_labels = True
    #: The parameters that only stand for what the user's functions are later called on.
    placeholders: ClassVar[tuple[str, ...]] = ("past",)

    @property
    def states(self) -> Any:
        """K, as a number or a scalar of the graph."""
        return self.dynamics.states or lengths(replace(self, lags=0).chain().init)[-1]

    @property
    def state_labels(self) -> Tensor:
        """What `known_states` calls each state, (K,)."""
        return pt.arange(self.states, dtype="int64")

    @property
    def memory(self) -> int:
        """How many earlier states each of the `states` holds, besides the current one."""
        return 0

    @property
    def tensors(self) -> list[Tensor]:
        """The parameters, and then the emission's components."""
        return [*self.parameters.values(), *self.emission.components]

    def with_tensors(self, tensors: list[Tensor]) -> Self:
        """Return the parts with others in the place of `tensors`."""
        parameters = dict(zip(self.parameters, tensors, strict=False))
        emission = replace(self.emission, components=tuple(tensors[len(parameters) :]))
        return replace(self, parameters=parameters, emission=emission)

    @property
    def masks(self) -> Masks:
        """What the options say of the data."""
        return Masks(self.emission.support, self.series, self.missing, self.options, self.lags)

    def at_size(self, span: Tensor) -> Self:
        """Return the parts with their number of states fixed by (first, spacing, size)."""
        return self

    def outer(self, value: Tensor) -> Shape:
        """Return the (..., T) of some data."""
        return lengths(value)[: value.ndim - self.emission.support.event_ndim]

    def chain(self, steps: Any = None, entries: Tensor | None = None) -> Chain:
        """Build the chain, for data of that length if not the variable's own, and those entries."""
        starts = first_rows(self.series)
        if self.lags:
            starts = first_modelled(starts, self.shape[-1] if steps is None else steps, self.lags)
        chain = self.dynamics.chain(
            self.parameters, starts if entries is None else starts + entries
        )
        return replace(chain, starts=starts, lead=self.lags, entries=entries)

    def arguments(self) -> list[Argument]:
        """List all that broadcasts against the data."""
        found = [
            *self.dynamics.arguments(self.parameters).values(),
            *self.emission.arguments(self.dynamics.states),
            Argument("series", lengths(self.series), unit="label"),
        ]
        for name, value in {"missing": self.missing, **self.options}.items():
            support = self.emission.support
            has_more = {"missing": support.misses_cells, "known_states": value.dtype == "bool"}
            outer = value.ndim - has_more.get(name, bool(support.pieces))
            if name not in FOR_DRAWS:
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

    def with_lags_from(self, value: Tensor) -> Self:
        """Return the parts whose emission takes its lags, if any, from the data."""
        if not self.lags:
            return self
        filled, _ = fill_gaps(value, self.missing, self.emission.support)
        return self.with_past(past_of(filled, self.lags, self.emission.support.event_ndim))

    def with_constant_lags(self) -> Self:
        """Return the parts in which lags, if any, do not make the emission vary."""
        if not self.lags:
            return self
        sizes = self.parameters["past"].type.shape
        core = len(sizes) - 1 - self.emission.support.event_ndim
        return self.with_past(pt.constant(np.ones((1,) * core + sizes[core:])))

    def conditioned_rows(self, value: Tensor) -> Tensor:
        """Say which rows the likelihood is conditional on, (..., T)."""
        return self.masks.lacks_past(value)

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        """Return the chain, and the log densities of `value` in each state."""
        own = self.outer(value)
        if self.series.type.shape != (1,):
            fits = pt.eq(self.series.shape[0], own[-1])
            value = require(value, fits, "series needs one label for each row of the data.")
        log_density, rules = self.with_lags_from(value).emission.log_density(
            value, self.missing, self.masks.bounds
        )
        if self.lags:
            log_density = pt.switch(self.masks.lacks_past(value), 0.0, log_density)
        chain = self.chain(own[-1], self.masks.entries(value))
        shape = chain.data_shape(own, lengths(log_density)[1:])
        extra = len(shape) + 1 - log_density.ndim
        log_density = pt.expand_dims(log_density, tuple(range(1, 1 + extra)))
        if "known_states" in self.options:
            log_density = pt.switch(
                self.masks.ruled_out(self.state_labels, shape), -np.inf, log_density
            )
        return Conditioned(chain, log_density, shape).with_rules(after=rules)

    def logp(self, value: Tensor) -> Tensor:
        """Return log p(`value`), shape (...)."""
        chain, log_density, shape = self.chain_and_log_densities(value)
        counts = known((*shape[:-1], *lengths(chain.starts)))
        return chain.logp(log_density, shape, prod(count or 1 for count in counts))
