"""The chain of a `ContinuousTimeHMM` from row to row, with exact times of entry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmhmm.distributions.base.continuation import Continuation, continuation_of
from pmhmm.distributions.base.parts import Conditioned, LongRunLaw, Parameters, Parts
from pmhmm.distributions.base.simulation import Simulator, simulator_of
from pmhmm.distributions.discrete.markov import at_starts, init_argument, start_of
from pmhmm.distributions.emissions.lags import ages
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.dense import dense
from pmhmm.kernels.numerics.uniformisation import SQUARINGS
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import (
    Shape,
    Tensor,
    broadcast,
    expanded,
    flatten_leading,
    lengths,
    positions,
)
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.uniformisation import exponentials
from pmhmm.transitions.continuous import spread_rates


def _one_row_on(Q: Tensor) -> Tensor:
    return Q if Q.type.shape[-3] == 1 else pt.concatenate([Q[..., :1, :, :], Q[..., :-1, :, :]], -3)


@dataclass(frozen=True)
class Jumps:
    """Parameters: `Q`, `times`, and perhaps `exact` and `init`.

    A chain is built from `gaps`, the time since the row before, and from `into`, the generator
    over that gap, if that is not the row before's.
    """

    states: int
    init_per_series: bool
    is_given_as_rates: bool  # (..., K, K-1)
    is_observed: bool

    @property
    def labelled(self) -> int:
        return self.states

    @property
    def cells(self) -> int:
        return self.states

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        shape, units = lengths(parameters["Q"]), {"times": "time", "exact": "flag"}
        own = {"Q": Argument("Q", shape[:-2], shape[-2:], "matrix", ahead=True)}
        own |= {
            n: Argument(n, lengths(parameters[n]), unit=u)
            for n, u in units.items()
            if n in parameters
        }
        return own | init_argument(parameters, self.init_per_series)

    def generator(self, parameters: Parameters) -> Tensor:
        """Return Q, (..., T, K, K)."""
        Q, states = pt.atleast_Nd(parameters["Q"], n=3), self.states
        if not self.is_given_as_rates:
            return pt.specify_shape(Q, (*Q.type.shape[:-2], states, states))
        flat = Q.reshape((*lengths(Q)[:-2], states * (states - 1)))
        return spread_rates(flat, np.argwhere(~np.eye(states, dtype=bool)), states)

    def rates(self, parameters: Parameters) -> Tensor:
        """Return Q with a diagonal of zeros."""
        return self.generator(parameters) * (1 - np.eye(self.states))

    def into(self, parameters: Parameters) -> Tensor:
        """Return the generator that leads into each row."""
        return (
            parameters["into"] if "into" in parameters else _one_row_on(self.generator(parameters))
        )

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        Q, P = self.generator(parameters), exponentials(self.into(parameters), parameters["gaps"])
        message = f"rates >= 0, times are in order, and a rate times a gap < 2**{SQUARINGS}"
        rules = [Rule(~pt.isnan(P[..., 0, 0]), message)]
        if not self.is_given_as_rates:
            rows, ones = Q.reshape((-1, self.states)), np.ones(self.states)
            rules.append(
                Rule(abs(rows @ ones) <= 1e-5 * (abs(rows) @ ones), "each row of Q sums to 0")
            )
        init, own = start_of(parameters, self.init_per_series, at_starts(Q, 2, starts), "Q")
        table = P.reshape((*lengths(P)[:-2], self.states**2))
        return Chain(dense(self.states), table, init, starts, rules + own)

    def entering(
        self, parameters: Parameters, table: Tensor, shape: Shape
    ) -> tuple[Tensor, Tensor]:
        """Return the exact rows' numbers, and for each Σ P[i, k] Q[k, j] over k other than j."""
        rows, states = pt.flatnonzero(expanded(parameters["exact"], shape)), self.states

        def at_rows(tensor: Tensor, core: int) -> Tensor:
            places = pt.broadcast_to(positions(lengths(tensor)[:-core]), shape).ravel()[rows]
            return flatten_leading(tensor, core)[places].reshape((-1, states, states))

        P, rates = at_rows(table, 1), at_rows(self.into(parameters), 2) * (1 - np.eye(states))
        return rows, (P[..., None] * rates[:, None]).sum(axis=-2).reshape((-1, states**2))

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        rates = self.rates(parameters)
        return LongRunLaw(solve_stationary(rates), 1 / rates.sum(axis=-1))


def _with_rows(table: Tensor, rows: Tensor, moves: Tensor, shape: Shape) -> Tensor:
    full = (*shape, lengths(table)[-1])
    return flatten_leading(expanded(table, full), 1)[rows].set(moves).reshape(full)


@dataclass(frozen=True)
class JumpParts(Parts):
    """`chain` takes every row as a visit. Only the likelihood has the exact times of entry."""

    dynamics: Jumps

    @property
    def has_labels(self) -> bool:  # type: ignore[override]
        return not self.dynamics.is_observed

    @property
    def gaps(self) -> Tensor:
        """The time since the row before, which is 0 where a series begins, (..., T)."""
        if "gaps" in self.parameters:
            return self.parameters["gaps"]
        times = self.parameters["times"]
        before = pt.concatenate([times[..., :1], times[..., :-1]], axis=-1)
        return pt.switch(ages(first_rows(self.series), lengths(times)[-1]) > 0, times - before, 0.0)

    def chain(self, steps: Any = None, entries: Tensor | None = None) -> Chain:
        timed = replace(self, parameters=self.parameters | {"gaps": self.gaps})
        return Parts.chain(timed, steps, entries)

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        chain, log_density, shape = super().chain_and_log_densities(value)
        if "exact" not in self.parameters:
            return Conditioned(chain, log_density, shape)
        outer = broadcast(lengths(chain.table)[:-1], lengths(self.parameters["exact"]))
        rows, moves = self.dynamics.entering(self.parameters, chain.table, outer)
        # These are densities in time, and the kernels count on rows that add up to at most 1.
        size = disconnected_grad(pt.maximum(moves.sum(axis=-1), 1e-300))
        table = _with_rows(chain.table, rows, moves / size[:, None], outer)
        log_size = pt.zeros(outer, "float64").ravel()[rows].set(pt.log(size)).reshape(outer)
        return Conditioned(replace(chain, table=table), log_density + log_size, shape)


@dataclass(frozen=True)
class GivenFirstParts(JumpParts):
    """The first state that is seen has no probability of its own. Its `init` is uniform."""

    def conditioned_rows(self, value: Tensor) -> Tensor:
        return pt.eq(self.masks.modelled_ages(value), 0)

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        chain, log_density, shape = super().chain_and_log_densities(value)
        share = (disconnected_grad(log_density) > -np.inf).astype("float64").mean(axis=0)
        is_given = self.conditioned_rows(value) & (share > 0)
        return Conditioned(chain, log_density - pt.log(pt.switch(is_given, share, 1.0)), shape)


@simulator_of.register(GivenFirstParts)
@dataclass(frozen=True)
class GivenFirstSimulator(Simulator):
    """Starts from the data's own first states."""

    def _path(self, noise: Tensor, chain: Chain, panel: Any) -> Tensor:
        parts = self.parts
        if (first := parts.options.get("first_states")) is None:
            return super()._path(noise, chain, panel)
        possible = (first[..., None] < 0) | pt.eq(first[..., None], parts.state_labels)
        if "known_states" in parts.options:
            possible &= ~pt.moveaxis(parts.masks.ruled_out(parts.state_labels, parts.shape), 0, -1)
        pinned = replace(parts, options=parts.options | {"known_states": possible})
        return Simulator(pinned)._path(noise, chain, panel)


@continuation_of.register(JumpParts)
@dataclass(frozen=True)
class JumpContinuation(Continuation):
    """What it carries is the generator of each series' last row.

    That holds for good if the parameter `held` is there, and else until the first step ahead.
    """

    parts: JumpParts

    def by_step(self) -> list[Tensor]:
        Q = self.parts.dynamics.generator(self.parts.parameters)
        return [Q.reshape((*lengths(Q)[:-2], -1)).swapaxes(-1, -2)]

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        parts = self.parts
        if "held" in parts.parameters:
            return list(before)
        lasts = last_rows(parts.series, parts.outer(value)[-1])
        return [at_starts(parts.dynamics.generator(parts.parameters), 2, lasts)]

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        parts, (last,) = self.parts, carried
        starts, into = first_rows(parts.series), at_starts(last, 2, parts.series)
        if "held" not in parts.parameters:
            is_later = ages(starts, parts.shape[-1])[:, None, None] > 0
            into = pt.switch(is_later, parts.dynamics.into(parts.parameters), into)
        even = pt.constant(np.full(parts.dynamics.states, 1 / parts.dynamics.states))
        own = {"Q": into, "into": into, "gaps": parts.gaps, "init": even}
        dynamics = replace(parts.dynamics, is_given_as_rates=False, init_per_series=False)
        chain = dynamics.chain(own, starts)
        if "exact" not in parts.parameters:
            return chain
        own["exact"] = parts.parameters["exact"]
        rows, moves = dynamics.entering(own, chain.table, parts.shape)
        return replace(chain, table=_with_rows(chain.table, rows, moves, parts.shape))
