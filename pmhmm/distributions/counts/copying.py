"""Series in which each value is a fresh draw from the marginal, or a copy of an earlier draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.counts.carrying import Carrying
from pmhmm.distributions.counts.driven import Driven, Windowed, by_number
from pmhmm.distributions.counts.emissions import Copies
from pmhmm.distributions.counts.innovations import log_pmf, reach, rules_of, typical_count
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.dists import resized
from pmhmm.inputs.parameters import within
from pmhmm.inputs.probabilities import probability_rule
from pmhmm.inputs.shapes import Argument
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Shape, Tensor, joined
from pmhmm.ops.survival import log_total, safe_log


def _rules(parameters: Parameters) -> list[Rule]:
    own = [within(parameters[n], n, least=0, most=1) for n in ("rho", "beta") if n in parameters]
    own += [probability_rule(parameters[n], n) for n in ("weights",) if n in parameters]
    return [*own, *rules_of(parameters["marginal"])]


def _copy_or_draw(marginal: Tensor, values: Tensor, chances: Tensor) -> Emission:
    """Copy each of the values, (K, ..., n), with those chances, (..., n), or else draw."""
    rest = pt.maximum(1 - chances.sum(axis=-1, keepdims=True), 0)
    return Copies(marginal=marginal, values=values, weights=joined([chances, rest]))


@dataclass(frozen=True)
class CopiesLast(Driven):
    """DAR(1). Its summary is the last value seen, and the chance that copies have kept it."""

    sums_gaps = True

    def rules(self, parameters: Parameters) -> list[Rule]:
        return _rules(parameters)

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        return [0, 0], []

    def linear(self, parameters: Parameters, x: Tensor, gaps: Any) -> list[tuple[Any, Any]]:
        seen = pt.switch(gaps, 0, 1)
        return [(gaps, seen * x), (gaps * parameters["rho"], seen)]

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        chance = (parameters["rho"] * summary[1])[..., None]
        return _copy_or_draw(parameters["marginal"], summary[0][None, ..., None], chance)

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        copies = pm.Bernoulli.dist(now["rho"] * summary[1])
        return pt.switch(copies, summary[0], now["marginal"])

    def typical(self, parameters: Parameters) -> Tensor:
        return typical_count(parameters["marginal"])


@dataclass(frozen=True)
class CopiesRecent(Windowed):
    """DAR(p). Parameters: `rho`, `weights` and `marginal`."""

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        return by_number(parameters, "weights")

    def rules(self, parameters: Parameters) -> list[Rule]:
        return _rules(parameters)

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        chances = parameters["rho"][..., None] * parameters["weights"]
        values = joined([each[None, ..., None] for each in summary])
        return _copy_or_draw(parameters["marginal"], values, chances)

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        is_chosen = pt.eq(pm.Categorical.dist(now["weights"])[..., None], np.arange(self.order))
        return pt.switch(
            pm.Bernoulli.dist(now["rho"]),
            (is_chosen * pt.stack(summary, axis=-1)).sum(-1),
            now["marginal"],
        )

    def typical(self, parameters: Parameters) -> Tensor:
        return typical_count(parameters["marginal"])


@dataclass(frozen=True)
class CopiesHidden(Carrying):
    """DARMA, with `rho` and `beta`, or NDARMA, with `weights`.

    Each step has a fresh draw. It shows either that or the state, and then the state is kept or
    takes that draw. The last state stands for all larger values.
    """

    source = "marginal"

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        own = super().arguments(parameters)
        return by_number({name: parameters[name] for name in own}, "weights")

    def chances(self, parameters: Parameters) -> tuple[Any, Any, Any]:
        """Return that of showing the draw, and of keeping the state if so and if not."""
        if "weights" not in parameters:
            return parameters["beta"], parameters["rho"], parameters["rho"]
        last, fresh, earlier = (parameters["weights"][..., n] for n in range(3))
        return (
            fresh,
            pt.zeros_like(fresh),
            last / pt.switch(last + earlier > 0, last + earlier, 1.0),
        )

    def rules(self, parameters: Parameters) -> list[Rule]:
        return _rules(parameters)

    def whole(self, parameters: Parameters, largest: Tensor) -> Tensor:
        marginal = parameters["marginal"]
        if isinstance(marginal.owner.op, pm.Categorical):
            return marginal.owner.op.dist_params(marginal.owner)[0].shape[-1]
        return reach(marginal) + 1

    def _log_marginal(self, parameters: Parameters) -> Tensor:
        logs = log_pmf(parameters["marginal"], pt.arange(parameters["states"] - 1))[0]
        return joined([logs, safe_log(pt.maximum(-pt.expm1(log_total(logs)), 0))])

    def _kept_or_drawn(self, kept: Tensor, drawn: Tensor, logs: Tensor, is_same: Tensor) -> Tensor:
        """Return log(`kept` [is_same] + `drawn` exp(logs)), which must not underflow elsewhere."""
        return pt.switch(is_same, safe_log(kept + drawn * pt.exp(logs)), safe_log(drawn) + logs)

    def unseen(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        logs, (fresh, after_fresh, after_copy) = (
            self._log_marginal(parameters),
            self.chances(parameters),
        )
        kept = pt.shape_padright(fresh * after_fresh + (1 - fresh) * after_copy, 2)
        is_same = pt.eye(parameters["states"], dtype="int8")
        return logs, self._kept_or_drawn(kept, 1 - kept, logs[..., None, :], is_same)

    def seen(self, parameters: Parameters, counts: Tensor) -> Tensor:
        fresh, after_fresh, after_copy = (pt.shape_padright(p, 3) for p in self.chances(parameters))
        states, x = pt.arange(parameters["states"], dtype="int64"), counts[:, None, None]
        logs, is_shown = self._log_marginal(parameters), pt.eq(states, x)
        as_fresh = fresh * pt.exp(log_pmf(parameters["marginal"], counts)[0])[..., None, None]
        either = as_fresh + (1 - fresh)
        drawn = (1 - fresh) * (1 - after_copy) / pt.switch(either > 0, either, 1.0)
        matching = self._kept_or_drawn(1 - drawn, drawn, logs[..., None, None, :], is_shown)
        others = after_fresh * pt.eq(states, states[:, None]) + (1 - after_fresh) * is_shown
        return pt.switch(pt.eq(states[:, None], x), matching, safe_log(others))

    def emission(self, parameters: Parameters) -> Emission:
        states = pt.arange(parameters["states"], dtype="int64")[:, None]
        copies = 1 - self.chances(parameters)[0]
        return _copy_or_draw(parameters["marginal"], states, copies[..., None])

    def step(self, now: Parameters, state: Summary) -> tuple[Tensor, Summary]:
        fresh, after_fresh, after_copy = self.chances(now)
        is_fresh = pm.Bernoulli.dist(fresh)
        keeps = pm.Bernoulli.dist(pt.switch(is_fresh, after_fresh, after_copy))
        shown = pt.switch(is_fresh, now["marginal"], state[0])
        return shown, [pt.switch(keeps, state[0], now["marginal"])]

    def first_state(self, parameters: Parameters, shape: Shape) -> Tensor | None:
        return resized(parameters["marginal"], shape)
