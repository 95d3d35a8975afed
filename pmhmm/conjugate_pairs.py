"""The mathematics of conjugate pairs.

A law of θ has two parameters, a and b. The emission has one of its own, c. All three broadcast.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.tails import Tail, beta_tail, gamma_tail, log_between, normal_tail


@dataclass(frozen=True)
class Pair:
    """A family of laws for θ that is closed under one kind of observation."""

    #: The names of a, b and c, each with its bounds.
    parameters: ClassVar[dict[str, dict[str, float]]]
    #: The bounds of θ.
    theta: ClassVar[dict[str, float]] = {}

    def of_theta(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the distribution of θ."""
        raise NotImplementedError

    def in_scipy(self, a: Any, b: Any) -> Any:
        """Return the same for arrays."""
        raise NotImplementedError

    def tail(self, a: Tensor, b: Tensor, x: Tensor) -> Tail:
        """Return its tail at x."""
        raise NotImplementedError

    def emission(self, theta: Tensor, c: Tensor) -> Tensor:
        """Return the distribution of y given θ."""
        raise NotImplementedError

    def predictive(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """Return the distribution of y with θ summed out."""
        raise NotImplementedError

    def posterior(self, a: Tensor, b: Tensor, c: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return a and b given y."""
        raise NotImplementedError

    def means_by_cell(self, a: Tensor, b: Tensor, c: Tensor, cuts: Tensor) -> Tensor:
        """Return E[y, where θ is in each cell that the cuts make]."""
        raise NotImplementedError


class Family(NamedTuple):
    """A conjugate pair and its parameters, as the functions of `pmhmm.conjugate` return it."""

    pair: Pair
    parameters: tuple[Tensor, Tensor, Tensor]


def _stats() -> Any:
    from scipy import stats  # slow to import

    return stats


class NormalNormal(Pair):
    """The means and standard deviations of θ and of y."""

    parameters: ClassVar = {"mu": {}, "tau": {"above": 0}, "sigma": {"above": 0}}

    def of_theta(self, a: Tensor, b: Tensor) -> Tensor:
        return pm.Normal.dist(a, b)

    def in_scipy(self, a: Any, b: Any) -> Any:
        return _stats().norm(a, b)

    def tail(self, a: Tensor, b: Tensor, x: Tensor) -> Tail:
        return normal_tail(a, b, x)

    def emission(self, theta: Tensor, c: Tensor) -> Tensor:
        return pm.Normal.dist(theta, c)

    def predictive(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return pm.Normal.dist(a, pt.sqrt(b**2 + c**2))

    def posterior(self, a: Tensor, b: Tensor, c: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        share = b**2 / (b**2 + c**2)
        return a + share * (y - a), c * pt.sqrt(share)

    def means_by_cell(self, a: Tensor, b: Tensor, c: Tensor, cuts: Tensor) -> Tensor:
        heights = b**2 * pt.exp(pm.logp(self.of_theta(a, b), cuts))
        none = pt.zeros_like(heights[..., :1])
        falls = -pt.diff(pt.concatenate([none, heights, none], axis=-1))
        return a * pt.exp(log_between(self.tail(a, b, cuts))) + falls


class BetaBinomial(Pair):
    """The shapes of θ, and the number of trials."""

    parameters: ClassVar = {"alpha": {"above": 0}, "beta": {"above": 0}, "n": {"least": 0}}
    theta: ClassVar = {"least": 0, "most": 1}

    def of_theta(self, a: Tensor, b: Tensor) -> Tensor:
        return pm.Beta.dist(a, b)

    def in_scipy(self, a: Any, b: Any) -> Any:
        return _stats().beta(a, b)

    def tail(self, a: Tensor, b: Tensor, x: Tensor) -> Tail:
        return beta_tail(a, b, x)

    def emission(self, theta: Tensor, c: Tensor) -> Tensor:
        return pm.Binomial.dist(c, theta)

    def predictive(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return pm.BetaBinomial.dist(alpha=a, beta=b, n=c)

    def posterior(self, a: Tensor, b: Tensor, c: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        y = pt.clip(y, 0, c)  # what fills a gap may be too large
        return a + y, b + (c - y)

    def means_by_cell(self, a: Tensor, b: Tensor, c: Tensor, cuts: Tensor) -> Tensor:
        return c * a / (a + b) * pt.exp(log_between(self.tail(a + 1, b, cuts)))


class GammaPoisson(Pair):
    """The shape and rate of θ, and what it is multiplied by."""

    parameters: ClassVar = {"alpha": {"above": 0}, "beta": {"above": 0}, "exposure": {"above": 0}}
    theta: ClassVar = {"least": 0}

    def of_theta(self, a: Tensor, b: Tensor) -> Tensor:
        return pm.Gamma.dist(a, b)

    def in_scipy(self, a: Any, b: Any) -> Any:
        return _stats().gamma(a, scale=1 / b)

    def tail(self, a: Tensor, b: Tensor, x: Tensor) -> Tail:
        return gamma_tail(a, b, x)

    def emission(self, theta: Tensor, c: Tensor) -> Tensor:
        return pm.Poisson.dist(theta * c)

    def predictive(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        return pm.NegativeBinomial.dist(n=a, p=b / (b + c))

    def posterior(self, a: Tensor, b: Tensor, c: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return a + pt.maximum(y, 0), b + c

    def means_by_cell(self, a: Tensor, b: Tensor, c: Tensor, cuts: Tensor) -> Tensor:
        return c * a / b * pt.exp(log_between(self.tail(a + 1, b, cuts)))
