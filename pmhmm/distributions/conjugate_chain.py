"""The conjugate-mixture HMM, as a chain on which prior θ is drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compat import new_rng, uniforms
from pmhmm.distributions.feedback import FeedbackParts
from pmhmm.distributions.markov import at_starts, init_argument, start_of
from pmhmm.distributions.parts import Parameters
from pmhmm.inputs.dists import resized
from pmhmm.inputs.parameters import within
from pmhmm.inputs.series import last_rows
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.dense import LogDense
from pmhmm.ops.chain import Chain, simulated_path
from pmhmm.ops.checks import Rule
from pmhmm.ops.layout import Tensor, expanded, joined, lengths, rolled
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.survival import log_total, safe_log
from pmhmm.ops.tails import log_between
from pmhmm.pairs import Pair


def _flat(moves: Tensor) -> Tensor:
    *outer, rows, columns = lengths(moves)
    return moves.reshape((*outer, rows * columns))


def _chosen(values: Tensor, path: Tensor, count: int | None = None) -> Tensor:
    """Take from the last axis, which broadcasts to `count`, the value for each step's state."""
    places = pt.arange(count or lengths(values)[-1])
    return pt.switch(pt.eq(path[..., None], places), values, 0.0).sum(axis=-1)


@dataclass(frozen=True)
class Conjugate:
    """Parameters: the pair's three, `cuts`, `h`, and `init` unless the start is stationary."""

    pair: Pair
    states: int
    init_per_series: bool

    @property
    def cells(self) -> int:
        return self.states

    @property
    def labelled(self) -> int:
        return self.states

    def own(self, parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """Return the pair's a, b and c, each broadcasting to (..., T, K)."""
        a, b, c = (parameters[name] for name in self.pair.parameters)
        return pt.atleast_2d(a), pt.atleast_2d(b), c[..., None]

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        a, b, c = self.pair.parameters
        shapes = {name: lengths(parameters[name]) for name in (a, b, c, "cuts", "h")}
        rows = {n: Argument(n, shapes[n][:-1], shapes[n][-1:], "row") for n in (a, b, "cuts")}
        numbers = {name: Argument(name, shapes[name]) for name in (c, "h")}
        return rows | numbers | init_argument(parameters, self.init_per_series)

    def spread(self, log_cells: Tensor, h: Tensor) -> Tensor:
        """Mix log Pr(cell | state), (..., K, K), with the chance of any state."""
        h = h[..., None, None]
        mixed = (1 - h) / self.states + h * pt.exp(log_cells)
        logs = pt.switch(h < 1, pt.log(pt.switch(h < 1, mixed, 1.0)), log_cells)
        return expanded(logs, (*lengths(logs)[:-2], self.states, self.states))

    def log_moves(self, a: Tensor, b: Tensor, cuts: Tensor, h: Tensor) -> Tensor:
        """Return log Γ, (..., K, K), from the law that the last θ has in each state."""
        tail = self.pair.tail(a[..., None], b[..., None], cuts[..., None, :])
        return self.spread(log_between(tail), h)

    def unseen(self, parameters: Parameters) -> Tensor:
        """Return log Γ if each row's parameters were to last, and there were no data."""
        return self.log_moves(*self.own(parameters)[:2], parameters["cuts"], parameters["h"])

    def table(self, parameters: Parameters, laws: Sequence[Tensor]) -> Tensor:
        """Return the move into each row, from the a and b that the row before hands on."""
        return _flat(self.log_moves(laws[0], laws[1], parameters["cuts"], parameters["h"]))

    def _settled(self, log_moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return in logs the stationary law and each state's chance to be left, however small."""
        elsewhere = pt.switch(np.eye(self.states, dtype=bool), -np.inf, log_moves)
        leaving = log_total(elsewhere)
        scale = pt.maximum(leaving, np.float64(-1e100))
        logs = safe_log(solve_stationary(pt.exp(elsewhere - scale))) - scale[..., 0]
        return logs - log_total(logs), leaving[..., 0]

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        a, b, _ = self.own(parameters)
        a0, b0, cuts = (at_starts(each, 1, starts) for each in (a, b, parameters["cuts"]))
        firsts = self.log_moves(a0, b0, cuts, at_starts(parameters["h"], 0, starts))
        if "init" in parameters:
            init, rules = start_of(parameters, self.init_per_series, firsts, "")
            init = safe_log(init)
        else:
            init, message = (
                self._settled(firsts)[0],
                "the stationary start is unique; else pass `init`",
            )
            rules = [Rule(~pt.isnan(init), message, about_start=True)]
        rules += [within(parameters[n], n, **bounds) for n, bounds in self.pair.parameters.items()]
        rules += [
            within(parameters["h"], "h", least=0, most=1),
            Rule(pt.diff(parameters["cuts"]) >= 0, "cuts are in rising order"),
        ]
        table = self.table(parameters, [rolled(a, -2, 1), rolled(b, -2, 1)])
        return Chain(LogDense(self.states), table, init, starts, rules)

    def with_next(self, parameters: Parameters) -> Tensor:
        """Return E[y, where the next state is j | state i], (..., K²)."""
        a, b, c = (each[..., None] for each in self.own(parameters))
        by_cell = self.pair.means_by_cell(a, b, c, parameters["cuts"][..., None, :])
        h = parameters["h"][..., None, None]
        joint = h * by_cell + (1 - h) * by_cell.mean(axis=-1, keepdims=True)
        return _flat(expanded(joint, (*lengths(joint)[:-2], self.states, self.states)))

    def long_run(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        occupancy, leaving = self._settled(self.unseen(parameters))
        return pt.exp(occupancy), pt.exp(-leaving)


@dataclass(frozen=True)
class ConjugateParts(FeedbackParts):
    """A row hands on the law of its θ in each state."""

    dynamics: Conjugate

    def handed_on(self, value: Tensor | None) -> list[Tensor]:
        a, b, c = self.dynamics.own(self.parameters)
        if value is None:
            return [a, b]
        return list(self.dynamics.pair.posterior(a, b, c, value[..., None].astype("float64")))

    def laws(self, value: Tensor) -> list[Tensor]:
        """Return the a and b of θ given its own row and each state."""
        return self._from_rows(value)

    def moved(self, chain: Chain, handed: Sequence[Tensor]) -> Chain:
        return replace(chain, table=self.dynamics.table(self.parameters, handed))

    def by_step(self) -> list[Tensor]:
        rows = [*self.dynamics.own(self.parameters), self.parameters["cuts"]]
        rows.append(self.parameters["h"][..., None])
        return [pt.atleast_2d(each).swapaxes(-1, -2) for each in rows]

    def run(self, first: Tensor) -> tuple[Tensor, Tensor]:
        # Each state's θ is drawn at every step, so that the path needs no loop in the graph.
        (a, b, _), states = self.dynamics.own(self.parameters), np.arange(self.dynamics.states)
        theta = resized(self.dynamics.pair.of_theta(a, b), (*self.shape, len(states)))
        cell = (rolled(theta, -2, 1)[..., None] > self.parameters["cuts"][..., None, :]).sum(-1)
        sure = [pt.switch(pt.eq(n[..., None], states), 0.0, -np.inf) for n in (cell, first)]
        table = _flat(self.dynamics.spread(sure[0].astype("float64"), self.parameters["h"]))
        chain = replace(self.chain().without_start_rules(), table=table, init=sure[1])
        noise = uniforms(new_rng(), self.shape)[1]
        path = simulated_path(chain.structure, chain.checked_panel(self.shape), noise, self.shape)
        return self._emitted_by(_chosen(theta, path)), path

    def _emitted_by(self, theta: Tensor) -> Tensor:
        own = self.dynamics.own(self.parameters)[2][..., 0]
        values = resized(self.dynamics.pair.emission(theta, own), self.shape)
        return values.astype(self.emission.support.dtype)

    def _theta_along(self, path: Tensor) -> Tensor:
        """Draw each θ given its state and the next, whose cell it is in if it made the choice."""
        a, b = (_chosen(each, path, self.states) for each in self.dynamics.own(self.parameters)[:2])
        law, far = self.dynamics.pair.of_theta(a, b), pt.constant([np.inf], dtype="float64")
        edges = joined([-far, rolled(self.parameters["cuts"], -2, -1), far])
        ends = [_chosen(edges, rolled(path, -1, -1) + n) for n in (0, 1)]
        low, high = (pt.switch(pt.isinf(x), x > 0, pt.exp(pm.logcdf(law, x))) for x in ends)
        h = rolled(self.parameters["h"], -1, -1)
        coin, level = (uniforms(new_rng(), self.shape)[1] for _ in range(2))
        goes_on = pt.ones(self.shape[-1:], "bool")[last_rows(self.series, self.shape[-1])].set(0)
        chose = goes_on & (coin * (1 - h) / self.states <= (1 - coin) * h * (high - low))
        level = pt.switch(chose, low + level * (high - low), level)
        theta = pm.icdf(law, pt.clip(level, np.float64(1e-300), np.float64(1 - 1e-16)))
        return pt.switch(chose, pt.clip(theta, *ends), theta)

    def drawn(self) -> Tensor:
        if "known_states" not in self.options:
            return super().drawn()
        return self._emitted_by(self._theta_along(self.drawn_path()))
