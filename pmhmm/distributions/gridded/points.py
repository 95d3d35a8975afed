"""Putting a variable with a continuous state on the points of a grid."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple, Self

import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Conditioned, Parts
from pmhmm.distributions.gridded.dynamics import Gridded
from pmhmm.distributions.gridded.state_transforms import LINKS
from pmhmm.inputs.trial_values import KnownShape, known
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, broadcast, lengths, substituted
from pmhmm.ops.grid_search import Summarise
from pmhmm.ops.likelihood import LikelihoodAndGradient

#: Limits on a grid's cells, and on the entries of all its matrices.
MOST_CELLS, MOST_MOVES = 3072, 50e6


class Span(NamedTuple):
    """Evenly spaced points, as three scalars."""

    first: Any
    spacing: Any
    size: Any

    @classmethod
    def of(cls, packed: Tensor) -> "Span":
        """Unpack a vector of three floats."""
        return cls(packed[0], packed[1], packed[2].astype("int64"))

    @property
    def last(self) -> Any:
        """The last point."""
        return self.first + self.spacing * (self.size - 1)


class Trial(NamedTuple):
    """A model solved on a trial grid."""

    rules: list[Rule]
    init: Tensor  # (S, M) in logarithms
    summary: list[Tensor]  # a `grid_search.Summary`

    @classmethod
    def of(cls, conditioned: Conditioned, regimes: int) -> "Trial":
        """Solve any model by the general recursion."""
        structure, panel = conditioned.chain.structure, conditioned.kernel_inputs()
        logp, smoothed, *_ = LikelihoodAndGradient(structure)(*panel, pt.ones(lengths(panel[-1])))
        summary = Summarise(structure)(logp, smoothed, *panel, [regimes])
        return cls(conditioned.chain.rules, panel[-2], summary)


@dataclass(frozen=True)
class ContinuousParts(Parts):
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

    def trial(self, value: Tensor) -> Trial:
        """Solve the model on the grid that it is on."""
        return Trial.of(self.chain_and_log_densities(value), self.dynamics.regimes)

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

    def at_size(self, span: Tensor) -> Self:
        return self.on(self.stated_span or Span.of(span), "whole")
