"""The conjugate-mixture HMM, as a chain on which prior θ is drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from pmhmm.conjugate_pairs import Pair
from pmhmm.distributions.base.continuation import continuation_of
from pmhmm.distributions.base.feedback import FeedbackContinuation, FeedbackParts
from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.distributions.discrete.markov import at_starts, init_argument, start_of
from pmhmm.inputs.parameters import within
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.dense import Dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, expanded, lengths, rolled
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.survival import log_total, safe_log
from pmhmm.ops.tails import log_between


def flat_matrices(moves: Tensor) -> Tensor:
    """Turn (..., K, K) into (..., K²)."""
    *outer, rows, columns = lengths(moves)
    return moves.reshape((*outer, rows * columns))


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
        return flat_matrices(self.log_moves(laws[0], laws[1], parameters["cuts"], parameters["h"]))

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
        return Chain(Dense(self.states, in_logs=True), table, init, starts, rules)

    def with_next(self, parameters: Parameters) -> Tensor:
        """Return E[y, where the next state is j | state i], (..., K²)."""
        a, b, c = (each[..., None] for each in self.own(parameters))
        by_cell = self.pair.means_by_cell(a, b, c, parameters["cuts"][..., None, :])
        h = parameters["h"][..., None, None]
        joint = h * by_cell + (1 - h) * by_cell.mean(axis=-1, keepdims=True)
        return flat_matrices(expanded(joint, (*lengths(joint)[:-2], self.states, self.states)))

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        occupancy, leaving = self._settled(self.unseen(parameters))
        return LongRunLaw(pt.exp(occupancy), pt.exp(-leaving))


@dataclass(frozen=True)
class ConjugateParts(FeedbackParts):
    """A row hands on the law of its θ in each state."""

    dynamics: Conjugate

    def handed_on(self, value: Tensor | None) -> list[Tensor]:
        a, b, c = self.dynamics.own(self.parameters)
        if value is None:
            return [a, b]
        return list(self.dynamics.pair.posterior(a, b, c, value[..., None].astype("float64")))

    def moved(self, chain: Chain, handed: Sequence[Tensor]) -> Chain:
        return replace(chain, table=self.dynamics.table(self.parameters, handed))


@continuation_of.register(ConjugateParts)
@dataclass(frozen=True)
class ConjugateContinuation(FeedbackContinuation):
    """Its moves follow the row before, so the parameters stand for them."""

    parts: ConjugateParts

    def by_step(self) -> list[Tensor]:
        parts = self.parts
        rows = [*parts.dynamics.own(parts.parameters), parts.parameters["cuts"]]
        rows.append(parts.parameters["h"][..., None])
        return [pt.atleast_2d(each).swapaxes(-1, -2) for each in rows]
