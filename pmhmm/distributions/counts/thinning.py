"""Counts that leave survivors or offspring, to which an innovation is added."""

from dataclasses import dataclass
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.counts.driven import Driven, Windowed, by_number
from pmhmm.distributions.counts.emissions import Sum
from pmhmm.distributions.counts.innovations import as_count, rules_of, typical_count
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.parameters import within
from pmhmm.inputs.shapes import Argument
from pmhmm.ops import convolution
from pmhmm.ops.convolution import Count, binomial, poisson
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor

Kind = Literal["binomial", "beta_binomial", "poisson", "negative_binomial"]


def _survivors(count: Tensor, p: Tensor) -> Tensor:
    return pm.Binomial.dist(pt.maximum(count, 0).astype("int64"), p)


@dataclass(frozen=True)
class Thinning(Windowed):
    """Parameters: `innovation`; `alpha`, (..., T, p), what one unit leaves at each lag; and `size`.

    For "poisson" `alpha` is the mean. Otherwise it is a probability, and `size` is each unit's
    number of trials or of successes, or for "beta_binomial" the concentration.
    """

    kind: Kind = "binomial"

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        return by_number(parameters, "alpha")

    def rules(self, parameters: Parameters) -> list[Rule]:
        alpha, size = parameters["alpha"], parameters["size"]
        own = {
            "binomial": [within(alpha, "alpha", least=0, most=1), within(size, "n", least=0)],
            "beta_binomial": [
                within(alpha, "alpha", above=0, below=1),
                within(size, "concentration", above=0),
            ],
            "poisson": [within(alpha, "mu", least=0)],
            "negative_binomial": [within(alpha, "p", above=0, most=1), within(size, "n", above=0)],
        }
        return [*own[self.kind], *rules_of(parameters["innovation"])]

    def left_by(self, count: Tensor, alpha: Tensor, size: Tensor) -> Count:
        """Return the law of what that many units leave."""
        if self.kind == "poisson":
            return poisson(count * alpha)
        if self.kind == "negative_binomial":
            return convolution.negative_binomial(count * size, alpha)
        if self.kind == "beta_binomial":
            return convolution.beta_binomial(
                count.astype("int64"), alpha * size, (1 - alpha) * size
            )
        return binomial(count * size, alpha)

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        alpha, size = parameters["alpha"], parameters["size"]
        left = [self.left_by(pt.maximum(x, 0), alpha[..., n], size) for n, x in enumerate(summary)]
        return Sum(counts=(*left, as_count(parameters["innovation"])))

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        past = pt.maximum(pt.stack(summary, axis=-1), 0)
        alpha, size = now["alpha"], now["size"][..., None]
        if self.kind == "poisson":
            left = pm.Poisson.dist(past * alpha)
        elif self.kind == "negative_binomial":
            left = pm.NegativeBinomial.dist(n=pt.maximum(past, 1) * size, p=alpha) * (past > 0)
        elif self.kind == "beta_binomial":
            left = _survivors(past, pm.Beta.dist(alpha * size, (1 - alpha) * size))
        else:
            left = _survivors(past * size, alpha)
        return left.sum(axis=-1) + now["innovation"]

    def typical(self, parameters: Parameters) -> Tensor:
        return typical_count(parameters["innovation"])


@dataclass(frozen=True)
class PoissonThinning(Driven):
    """The Poisson INAR(1). Parameters: `alpha` and `mu`.

    Its summary (n, p, m) says that the last count is Binomial(n, p) + Poisson(m), as it is when
    observed, after a gap, and when stationary.
    """

    sums_gaps = True

    def rules(self, parameters: Parameters) -> list[Rule]:
        alpha = within(parameters["alpha"], "alpha", least=0, most=1)
        return [alpha, within(parameters["mu"], "mu", least=0)]

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        rule = Rule(firsts["alpha"] < 1, "alpha < 1 for a stationary start", about_start=True)
        return [0, 1, firsts["mu"] / pt.switch(rule.holds, 1 - firsts["alpha"], 1.0)], [rule]

    def linear(self, parameters: Parameters, x: Tensor, gaps: Any) -> list[tuple[Any, Any]]:
        alpha, mu, seen = parameters["alpha"], parameters["mu"], pt.switch(gaps, 0, 1)
        return [(gaps, seen * x), (gaps * alpha, seen), (gaps * alpha, gaps * mu)]

    def _next(self, parameters: Parameters, summary: Summary) -> tuple[Tensor, Tensor, Tensor]:
        alpha, mu = parameters["alpha"], parameters["mu"]
        return (
            summary[0].astype("int64"),
            alpha * summary[1],
            alpha * summary[2] + mu,
        )

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        n, p, mean = self._next(parameters, summary)
        return Sum(counts=(binomial(n, p), poisson(mean)))

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        n, p, mean = self._next(now, summary)
        return _survivors(n, p) + pm.Poisson.dist(mean)


@dataclass(frozen=True)
class Switches(Driven):
    """The binomial AR(1): each of `n` units stays on with `alpha`, or comes on with `beta`.

    Its summary is the last count seen, and how likely a unit is on now if it was on, or off, then.
    """

    sums_gaps = True

    def rules(self, parameters: Parameters) -> list[Rule]:
        return [within(parameters[name], name, least=0, most=1) for name in ("alpha", "beta")]

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        # The maximum keeps PyTensor from reordering the sum, and so rounding a share of 1.
        change = pt.maximum(1 - firsts["alpha"], 0) + firsts["beta"]
        rule = Rule(change > 0, "alpha < 1 or beta > 0 for a stationary start", about_start=True)
        share = firsts["beta"] / pt.switch(rule.holds, change, 1.0)
        return [0, share, share], [rule]

    def linear(self, parameters: Parameters, x: Tensor, gaps: Any) -> list[tuple[Any, Any]]:
        slope, added = gaps * (parameters["alpha"] - parameters["beta"]), gaps * parameters["beta"]
        seen = pt.switch(gaps, 0, 1)
        return [(gaps, seen * x), (slope, added + seen), (slope, added)]

    def _groups(self, parameters: Parameters, summary: Summary) -> list[tuple[Tensor, Tensor]]:
        on = pt.minimum(summary[0].astype("int64"), parameters["n"])
        return [
            (count, pt.minimum(parameters["alpha"] * p + parameters["beta"] * (1 - p), 1))
            for count, p in ((on, summary[1]), (parameters["n"] - on, summary[2]))
        ]

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        return Sum(counts=tuple(binomial(*group) for group in self._groups(parameters, summary)))

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        return pt.add(*(_survivors(*group) for group in self._groups(now, summary)))

    def typical(self, parameters: Parameters) -> Tensor:
        return parameters["n"] // 2
