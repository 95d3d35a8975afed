"""Random draws from a conjugate-mixture HMM."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compat.versions import new_rng, uniforms
from pmhmm.distributions.base.feedback import FeedbackSimulator
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.distributions.conjugate.dynamics import ConjugateParts, flat_matrices
from pmhmm.inputs.dists import resized
from pmhmm.inputs.series import last_rows
from pmhmm.ops.chain import simulated_path
from pmhmm.ops.graphs.layout import Tensor, joined, lengths, rolled


def _chosen(values: Tensor, path: Tensor, count: int | None = None) -> Tensor:
    """Take from the last axis, which broadcasts to `count`, the value for each step's state."""
    places = pt.arange(count or lengths(values)[-1])
    return pt.switch(pt.eq(path[..., None], places), values, 0.0).sum(axis=-1)


@simulator_of.register(ConjugateParts)
@dataclass(frozen=True)
class ConjugateSimulator(FeedbackSimulator):
    """Draws θ at each step, and the data given θ."""

    parts: ConjugateParts

    def run(self, first: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.parts
        # Each state's θ is drawn at every step, so that the path needs no loop in the graph.
        (a, b, _), states = parts.dynamics.own(parts.parameters), np.arange(parts.dynamics.states)
        theta = resized(parts.dynamics.pair.of_theta(a, b), (*parts.shape, len(states)))
        cell = (rolled(theta, -2, 1)[..., None] > parts.parameters["cuts"][..., None, :]).sum(-1)
        sure = [pt.switch(pt.eq(n[..., None], states), 0.0, -np.inf) for n in (cell, first)]
        table = flat_matrices(
            parts.dynamics.spread(sure[0].astype("float64"), parts.parameters["h"])
        )
        chain = replace(parts.chain().without_start_rules(), table=table, init=sure[1])
        noise = uniforms(new_rng(), parts.shape)[1]
        path = simulated_path(chain.structure, chain.checked_panel(parts.shape), noise, parts.shape)
        return self._emitted_by(_chosen(theta, path)), path

    def _emitted_by(self, theta: Tensor) -> Tensor:
        parts = self.parts
        own = parts.dynamics.own(parts.parameters)[2][..., 0]
        values = resized(parts.dynamics.pair.emission(theta, own), parts.shape)
        return values.astype(parts.emission.support.dtype)

    def _theta_along(self, path: Tensor) -> Tensor:
        """Draw each θ given its state and the next, whose cell it is in if it made the choice."""
        parts = self.parts
        a, b = (
            _chosen(each, path, parts.states) for each in parts.dynamics.own(parts.parameters)[:2]
        )
        law, far = parts.dynamics.pair.of_theta(a, b), pt.constant([np.inf], dtype="float64")
        edges = joined([-far, rolled(parts.parameters["cuts"], -2, -1), far])
        ends = [_chosen(edges, rolled(path, -1, -1) + n) for n in (0, 1)]
        low, high = (pt.switch(pt.isinf(x), x > 0, pt.exp(pm.logcdf(law, x))) for x in ends)
        h = rolled(parts.parameters["h"], -1, -1)
        coin, level = (uniforms(new_rng(), parts.shape)[1] for _ in range(2))
        goes_on = pt.ones(parts.shape[-1:], "bool")[last_rows(parts.series, parts.shape[-1])].set(0)
        chose = goes_on & (coin * (1 - h) / parts.states <= (1 - coin) * h * (high - low))
        level = pt.switch(chose, low + level * (high - low), level)
        theta = pm.icdf(law, pt.clip(level, np.float64(1e-300), np.float64(1 - 1e-16)))
        return pt.switch(chose, pt.clip(theta, *ends), theta)

    def drawn(self) -> Tensor:
        if not self.parts.options.keys() & {"known_states", "entries"}:
            return super().drawn()
        return self._emitted_by(self._theta_along(self.drawn_path()))
