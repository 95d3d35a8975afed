"""A variable with a continuous state: putting it on a grid, and drawing from it."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import pytensor.tensor as pt

from pmhmm.distributions import grid_draws
from pmhmm.distributions.grid_search import MOST_MOVES, Span, find_span
from pmhmm.distributions.gridded import Gridded
from pmhmm.distributions.links import LINKS
from pmhmm.distributions.parts import Parts
from pmhmm.inputs.dists import resized
from pmhmm.inputs.probe import KnownShape, known
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import Rule, obeying
from pmhmm.ops.layout import Shape, Tensor, broadcast, lengths, substituted

#: A state that cannot be simulated exactly moves on at least this many points.
_SIMULATED_POINTS = 256


@dataclass(frozen=True)
class GridParts(Parts):
    """Until `on` gives it a grid, its graphs hold placeholders for the points."""

    dynamics: Gridded
    placeholders = (*Parts.placeholders, "g", "regime")

    @property
    def states(self) -> Any:
        return lengths(self.parameters["g"])[0]

    @property
    def state_labels(self) -> Tensor:
        return self.parameters["regime"]

    @property
    def stated_span(self) -> Span | None:
        """The user's grid, if there is one."""
        if not (size := self.dynamics.size):
            return None
        spacing = (self.parameters["upper"] - self.parameters["lower"]) / size
        return Span(self.parameters["lower"] + spacing / 2, spacing, size)

    def on(self, span: Span, use: Any = "likelihood") -> Self:
        """Return the parts on that grid."""
        dynamics, spacing = replace(self.dynamics, use=use), pt.as_tensor(span.spacing, dtype=float)
        cells = pt.arange(span.size * dynamics.regimes, dtype="int64")
        x = span.first + spacing * pt.arange(span.size, dtype="float64")
        g = LINKS[dynamics.link].state(x if dynamics.regimes == 1 else x[cells // dynamics.regimes])
        own = {"g": g, "regime": cells % dynamics.regimes}
        swaps = {self.parameters[name]: value for name, value in own.items()}
        graphs = [*(self.parameters[name] for name in dynamics.transitions)]
        graphs = substituted([*graphs, *self.emission.components], swaps)
        own |= dict(zip(dynamics.transitions, graphs, strict=False))
        return replace(
            self,
            dynamics=dynamics,
            parameters=self.parameters | own | {"x": x, "spacing": spacing},
            emission=replace(self.emission, components=tuple(graphs[len(dynamics.transitions) :])),
        )

    def check_against(self, shape: KnownShape) -> None:
        super().check_against(shape)
        dynamics = self.dynamics
        if dynamics.cells and not dynamics.is_compact(self.parameters):
            moves = [a.outer for a in dynamics.arguments(self.parameters).values() if a.timed]
            count = prod(size or 1 for size in known(broadcast((1,), *moves)))
            if count * dynamics.cells**2 > MOST_MOVES:
                raise ValueError(
                    f"{count:,} matrices on {dynamics.cells:,} cells exceed the limit of "
                    f"{MOST_MOVES:,.0f} entries. Use a smaller grid; an `AR1` that varies in time "
                    "stores no matrices."
                )

    def span_given(self, value: Tensor) -> tuple[Span, Rule]:
        """Return a grid that suits the data, and the condition that there is one."""
        shape = self.on(Span(0.0, 1.0, 1)).given(value)[2]
        return find_span(self, lambda trial: trial.given(value), prod(shape))

    def span_before_data(self) -> tuple[Span, Rule]:
        """Return a grid that suits the chain by itself, and the condition that there is one."""

        def unobserved(trial: GridParts) -> tuple[Chain, Tensor, Shape]:
            chain = trial.chain()
            shape = chain.data_shape(self.shape[-1:])
            return chain, pt.zeros((trial.states, *shape)), shape

        is_normal = not self.dynamics.transitions and self.dynamics.rule == "density"
        blind = replace(self.dynamics, safe_spacing=float("inf") if is_normal else None)
        return find_span(replace(self, dynamics=blind, lags=0), unobserved, self.shape[-1])

    def given(self, value: Tensor) -> tuple[Chain, Tensor, Shape]:
        if "x" in self.parameters:
            return super().given(value)
        if self.stated_span:
            return self.on(self.stated_span).given(value)
        span, suits = self.span_given(value)
        chain, log_density, shape = self.on(span).given(value)
        return replace(chain, rules=[suits, *chain.rules]), log_density, shape

    def emission_at(self, g: Tensor, regime: Tensor) -> Tensor | None:
        """Return the emission at each step's own state, (..., T, 1), if that needs no grid."""
        own = {self.parameters["g"]: g[..., None], self.parameters["regime"]: regime[..., None]}
        return (
            None
            if self.emission.support.pieces
            else grid_draws.pointwise(self.emission.components[0], own)
        )

    def emitted_at(self, g: Tensor, regime: Tensor) -> Tensor | None:
        """Return random data given each step's own state, if that needs no grid."""
        emission = self.emission
        if (dist := self.emission_at(g, regime)) is not None:
            return resized(dist, (*lengths(g), 1))[..., 0].astype(emission.support.dtype)
        if emission.support.pieces or not grid_draws.is_constant(emission.arguments(None)):
            return None
        own = {self.parameters["g"]: g.ravel(), self.parameters["regime"]: regime.ravel()}
        values = grid_draws.one_for_each(substituted([emission.components[0]], own)[0], g.size)
        return values.reshape((*lengths(g), *lengths(values)[1:])).astype(emission.support.dtype)

    def emitted(self, path: Tensor) -> Tensor:
        values = self.emitted_at(self.parameters["g"][path], self.parameters["regime"][path])
        return super().emitted(path) if values is None else values

    def _exact_states(self) -> tuple[Tensor, Tensor] | None:
        if self.lags or "known_states" in self.options:
            return None
        if not self.dynamics.transitions and "regimes" not in self.parameters:
            return grid_draws.autoregression(self), pt.zeros(self.shape, "int64")
        moves = list(self.dynamics.arguments(self.parameters).values())
        return grid_draws.stepped(self) if grid_draws.is_constant(moves) else None

    def drawn(self) -> Tensor:
        dynamics = self.dynamics
        if "x" in self.parameters:
            return super().drawn()
        if self.stated_span:
            return self.on(self.stated_span).drawn()
        states = self._exact_states()
        if states is not None and (values := self.emitted_at(*states)) is not None:
            return values
        span, suits = self.span_before_data()
        is_varying = self.on(span).chain().table.type.shape[-2:-1] not in ((), (1,))
        is_stored = is_varying and not dynamics.is_compact(self.parameters)
        size = span.size if is_stored else pt.maximum(span.size, _SIMULATED_POINTS)
        first = obeying(span.first, [suits], is_logp=False)
        return self.on(Span(first, (span.last - span.first) / (size - 1), size), "whole").drawn()

    def typical(self) -> Tensor:
        stated = self.stated_span
        middle = self.on(Span((stated.first + stated.last) / 2 if stated else 0.0, 1.0, 1))
        path = pt.zeros(self.shape, "int64")
        return middle.at_one_past().emission.along(path, middle.states, typical=True)
