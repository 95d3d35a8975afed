"""The mathematics of dwell-time laws: probabilities and tails that stay accurate however small.

A law's parameters arrive with a last axis for the duration, of length 1 unless they vary along it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm._compat.versions import logsumexp
from pmhmm.inputs.dists import without_checks
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, joined, lengths
from pmhmm.ops.survival import log_survival, log_total, safe_log

# One minus a sum is good to about 1e-14, so it serves for tails above this.
_SMALL_TAIL = 1e-4
_FURTHER_TERMS = 200


class Hazards(NamedTuple):
    """Logarithms, each (..., size), for durations r = 1 to size."""

    leave: Tensor  # Pr(dwell = r | dwell >= r), taken as 1 if the condition is impossible
    stay: Tensor  # its complement
    survival: Tensor  # Pr(dwell >= r)


@dataclass(frozen=True)
class Law:
    """A family of distributions on 1, 2, ..."""

    #: Each parameter's name, and how many axes one state's value has.
    parameters: ClassVar[dict[str, int]]

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        """Return log Pr(dwell = r) for r = 1 to `size`, and then log Pr(dwell > `size`)."""
        raise NotImplementedError

    def rules(self, *parameters: Tensor) -> list[Rule]:
        """Return the conditions on the parameters."""
        raise NotImplementedError

    def hazards(self, size: int, *parameters: Tensor) -> Hazards:
        """Return the hazards, each a ratio of sums of positive terms."""
        log_mass = self.log_masses(size, *parameters)
        survival = log_survival(log_mass)
        now, never = survival[..., :-1], pt.isneginf(survival[..., :-1])
        divisor = pt.switch(never, 0.0, now)
        leave = pt.switch(never, 0.0, log_mass[..., :-1] - divisor)
        return Hazards(leave, survival[..., 1:] - divisor, now)


def _with_tail(head: Tensor, direct: Tensor, use_direct: Tensor) -> Tensor:
    rest = -pt.expm1(pt.switch(use_direct, -1.0, log_total(head)))
    return joined([head, pt.switch(use_direct, direct, pt.log(rest))])


def _nodes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return u and log weights to integrate n exp(-n u) f(u) over u > 0, for a smooth f.

    This is the trapezoid rule in log u, whose error falls exponentially, with the smallest u packed
    ever more loosely.
    """
    step = 0.2
    s = np.arange(-11.6, np.log(60 + 15 * np.sqrt(n)), step)
    log_nu, slope = s - np.exp(-s - 8), 1 + np.exp(-s - 8)
    return np.exp(log_nu) / n, np.log(step * slope) + log_nu - np.exp(log_nu)


def _counts(log_first: Tensor, log_ratios: Tensor, log_tail_ratio: Tensor) -> Tensor:
    """Assemble a law from Pr(1), each Pr(r + 1) / Pr(r), and Pr(> size) / Pr(size + 1)."""
    log_mass = joined([log_first, log_ratios]).cumsum(axis=-1)
    head = log_mass[..., :-1]
    small = log_total(head) > np.log1p(-_SMALL_TAIL)
    return _with_tail(head, log_mass[..., -1:] + log_tail_ratio, small)


class Poisson(Law):
    """1 + Poisson(mu). Its tail is an incomplete gamma integral."""

    parameters: ClassVar = {"mu": 0}

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        mu, (u, log_weights) = parameters[0][..., None], _nodes(size)
        tail = logsumexp(log_weights - mu * np.expm1(-u), axis=-1)[..., None]
        return _counts(-mu, safe_log(mu) - np.log(np.arange(1, size + 1)), tail)

    def rules(self, *parameters: Tensor) -> list[Rule]:
        return [Rule((parameters[0] >= 0) & (parameters[0] < np.inf), "0 <= mu < inf")]


class NegativeBinomial(Law):
    """1 + NegativeBinomial(mu, alpha). Its tail is an incomplete beta integral."""

    parameters: ClassVar = {"mu": 0, "alpha": 0}

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        mu, alpha = (parameter[..., None] for parameter in parameters)
        (u, log_weights), r = _nodes(size), np.arange(size, dtype=float)
        log_p = -pt.log1p(mu / alpha)
        ratios = (safe_log(mu) - pt.log(mu + alpha)) + pt.log((alpha + r) / (r + 1))
        integrand = (alpha - 1) * pt.log1p(-np.expm1(-u) * (mu / alpha))
        tail = logsumexp(log_weights + integrand, axis=-1)[..., None] - log_p
        return _counts(alpha * log_p, ratios, tail)

    def rules(self, *parameters: Tensor) -> list[Rule]:
        alpha = parameters[1]
        return [
            *Poisson().rules(*parameters),
            Rule((alpha > 0) & (alpha < np.inf), "0 < alpha < inf"),
        ]


def _geometric(size: int, p: Tensor) -> Tensor:
    r = np.arange(size + 1)
    stayed = pt.switch(r == 0, 0.0, np.maximum(r, 1) * safe_log(1 - p[..., None]))
    return stayed + pt.switch(r == size, 0.0, pt.log(p[..., None]))


class Geometric(Law):
    """The stay ends with probability p at each step."""

    parameters: ClassVar = {"p": 0}

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        return _geometric(size, parameters[0])

    def rules(self, *parameters: Tensor) -> list[Rule]:
        return [Rule((parameters[0] > 0) & (parameters[0] <= 1), "0 < p <= 1")]


@dataclass(frozen=True)
class Unstructured(Law):
    """Free probabilities for the first `free` durations, and the rest in a geometric tail."""

    free: int
    parameters: ClassVar = {"probs": 1, "tail": 0}

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        probs, tail = parameters
        rest = safe_log(pt.maximum(1 - probs.sum(axis=-1, keepdims=True), 0))
        return joined([safe_log(probs), rest + _geometric(size - self.free, tail)])

    def rules(self, *parameters: Tensor) -> list[Rule]:
        probs, tail = parameters
        return [
            Rule(
                pt.all(probs >= 0) & pt.all(probs.sum(axis=-1) <= 1 + 1e-8),
                "probs >= 0, sum(probs) <= 1",
            ),
            Rule((tail > 0) & (tail <= 1), "0 < tail <= 1"),
        ]


@dataclass(frozen=True)
class FromDist(Law):
    """`shift` plus a discrete PyMC distribution, of which only the logp is used."""

    shift: int
    batch_ndim: int
    parameters: ClassVar = {"dist": 0}

    def logp(self, dist: Tensor, durations: np.ndarray) -> tuple[Tensor, list[Rule]]:
        """Return the log probabilities of some durations, on the last axis."""
        values = pt.constant((durations - self.shift).reshape(-1, *[1] * self.batch_ndim))
        logp, rules = without_checks(guarded_logp(dist, values))
        full = expanded(logp, broadcast(lengths(logp), lengths(values)))
        return pt.moveaxis(full, 0, -1).astype("float64"), rules

    def log_masses(self, size: int, *parameters: Tensor) -> Tensor:
        log_mass, _ = self.logp(parameters[0], np.arange(1, size + max(size, _FURTHER_TERMS) + 1))
        head, last, before = log_mass[..., :size], log_mass[..., -1:], log_mass[..., -2:-1]
        # What lies beyond the terms at hand is taken to fall as the last two do.
        falling = (last < before) & ~pt.isneginf(last)
        log_ratio = pt.switch(falling, last, -1.0) - pt.switch(falling, before, 0.0)
        beyond = last + log_ratio - pt.log(-pt.expm1(log_ratio))
        direct = log_total(joined([log_mass[..., size:], beyond]))
        rest = -pt.expm1(log_total(head))
        converged = (beyond < np.log(1e-14)) & (rest - pt.exp(direct) < 1e-6)
        return _with_tail(head, direct, converged | (rest < 1e-10))

    def rules(self, *parameters: Tensor) -> list[Rule]:
        at_zero, rules = self.logp(parameters[0], np.zeros(1, int))
        return [*rules, Rule(pt.isneginf(at_zero), "the dwell law has no mass on 0")]
