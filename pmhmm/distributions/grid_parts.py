"""A variable with a continuous state: putting it on a grid, and drawing from it."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pmhmm._compat import new_rng, standard_normals
from pmhmm.distributions.grid_search import MOST_MOVES, Span, find_span
from pmhmm.distributions.gridded import Gridded
from pmhmm.distributions.hidden import Parts
from pmhmm.distributions.links import LINKS
from pmhmm.inputs.dists import resized
from pmhmm.inputs.probe import KnownShape, known
from pmhmm.inputs.series import first_rows
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import Rule, obeying
from pmhmm.ops.grids import Recurrence
from pmhmm.ops.layout import Shape, Tensor, broadcast, lengths, substituted

#: A state that cannot be simulated exactly moves on at least this many points.
_SIMULATED_POINTS = 256


def _pointwise(dist: Tensor, swaps: dict[Tensor, Tensor]) -> Tensor | None:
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


@dataclass(frozen=True)
class GridParts(Parts):
    """Until `on` gives it a grid, its graphs hold placeholders for the points."""

    dynamics: Gridded

    @property
    def states(self) -> Any:
        return lengths(self.parameters["g"])[0]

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
            emission=replace(self.emission, components=(graphs[-1],)),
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
        return find_span(replace(self, dynamics=blind), unobserved, self.shape[-1])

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
        return _pointwise(self.emission.components[0], own)

    def emitted_at(self, g: Tensor, regime: Tensor) -> Tensor | None:
        """Return random data from that emission."""
        if (dist := self.emission_at(g, regime)) is None:
            return None
        return resized(dist, (*lengths(g), 1))[..., 0].astype(self.emission.support.dtype)

    def emitted(self, path: Tensor) -> Tensor:
        values = self.emitted_at(self.parameters["g"][path], self.parameters["regime"][path])
        return super().emitted(path) if values is None else values

    def _exact_ar1(self) -> Tensor:
        starts, shape = first_rows(self.series), self.shape
        constant, phi, sigma = (p[..., 0] for p in self.dynamics.ar1(self.parameters))
        noise, rules = standard_normals(new_rng(), shape), self.dynamics.ar1_rules(self.parameters)
        if "init" in self.parameters:
            each = (*shape[:-1], *lengths(starts))
            law = self.parameters["init"]
            if self.dynamics.init_per_series:
                first = resized(law, each)
            else:
                first = pt.moveaxis(resized(law, (each[-1], *each[:-1])), 0, -1)
        else:
            mean, sd = self.dynamics.stationary_law(self.parameters, starts)
            first = mean + sd * noise[..., starts]
            rules.append(self.dynamics.stationarity_rule(self.parameters, starts))
        shocks = (constant + sigma * noise)[..., starts].set(first)
        slopes = pt.broadcast_to(phi, shape)[..., starts].set(0.0)
        path = Recurrence()(shocks.ravel(), slopes.ravel()).reshape(shape)
        return obeying(path, rules, is_logp=False)

    def drawn(self) -> Tensor:
        dynamics = self.dynamics
        if "x" in self.parameters:
            return super().drawn()
        if self.stated_span:
            return self.on(self.stated_span).drawn()
        if not dynamics.transitions and "regimes" not in self.parameters:
            values = self.emitted_at(self._exact_ar1(), pt.zeros(self.shape, "int64"))
            if values is not None:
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
        candidates = middle.emission.typical(self.shape, middle.states)
        return middle.emission.select(candidates, pt.zeros(self.shape, "int64"))
