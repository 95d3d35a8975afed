"""Leverage: each error of a stochastic volatility model is correlated with the state's next shock.

The likelihood takes the move into t given y at t − 1, and after a gap the plain move. Draws take
the states first, and each error given the shock that follows it. A Student t error enters by its
normal score, so the errors stay Student t and the state stays a Gaussian autoregression.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm._compat.versions import new_rng, standard_normals
from pmhmm.distributions.base.continuation import Continuation, continuation_of
from pmhmm.distributions.base.parts import Conditioned
from pmhmm.distributions.base.simulation import simulator_of
from pmhmm.distributions.gridded.returns import ReturnsParts
from pmhmm.distributions.gridded.simulation import GridSimulator
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.kernels.volatility.leverage import Leveraged
from pmhmm.kernels.volatility.returns import KNEE, LAST_SQUARE, LEAST_EXCESS, STRETCH, TERMS
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.layout import Tensor, joined, lengths, rolled
from pmhmm.ops.graphs.logarithm import positive_log1p

# The ratio that `kernels.volatility.returns` describes is interpolated at these points.
_PLACES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_TO_POWERS = np.linalg.inv(np.vander(_PLACES))
_SQUARES = KNEE / (STRETCH / (_PLACES + 1) - 1)


def _tails(nu: Tensor) -> Tensor:
    """Return Pr(w² > each of `_SQUARES`), by quadrature: `betainc` has no second derivative.

    The density of w is proportional to w exp(−w² / 2) / √(1 − exp(−w² / ν)). The nodes crowd
    towards each integral's start, and the error is below 1e-10 from ν = 0.5 on.
    """
    places, weights = np.polynomial.legendre.leggauss(32)
    starts, u = np.sqrt(np.r_[0, _SQUARES])[:, None], (places + 1) / 2
    widths = np.sqrt(starts**2 + 80) - starts
    w = starts + widths * u**2
    weights = weights * u * widths * w * np.exp(-(w**2) / 2)
    masses = (weights / pt.sqrt(-pt.expm1(pt.maximum(-(w**2) / nu[..., None, None], -100)))).sum(-1)
    return masses[..., 1:] / masses[..., :1]


def _score_powers(nu: Tensor) -> Tensor:
    """Return the ratio's coefficients on a new last axis."""
    ratios = pt.erfcinv(_tails(nu)) * np.sqrt(2 / _SQUARES)
    return (ratios[..., None, :] * _TO_POWERS).sum(axis=-1)


def normal_score(t: Tensor, nu: Tensor) -> Tensor:
    """Return Φ⁻¹ of Student's cdf, which is integrated at only a few points."""
    powers, excess = _score_powers(nu), t**2 / nu + LEAST_EXCESS
    logs = positive_log1p(excess)
    square = pt.minimum(nu * logs, LAST_SQUARE)
    place, ratio = square / (square + KNEE) * STRETCH - 1, powers[..., 0]
    for n in range(1, TERMS):
        ratio = ratio * place + powers[..., n]
    return t * pt.sqrt(logs / excess) * ratio


def _from_normal_score(score: Tensor, nu: Tensor) -> Tensor:
    share = pt.betaincinv(nu / 2, 0.5, pt.erfc(abs(score) / np.sqrt(2)))
    return pt.sign(score) * pt.sqrt(nu * (1 / share - 1))


class Scores(NamedTuple):
    """The errors of a series, as standard normal numbers."""

    at_points: Tensor  # (..., T, N)
    gaps: Tensor  # (..., T, 1)


@dataclass(frozen=True)
class LeveragedParts(ReturnsParts):
    """An AR1 with a further parameter `rho`."""

    def scores(self, value: Tensor) -> Scores:
        """Return the errors' normal scores."""
        filled, gaps = fill_gaps(value, self.missing, self.emission.support)
        mean, scale, nu = self.error_law
        errors = (filled[..., None] - mean) * (1 / scale)
        return Scores(errors if nu is None else normal_score(errors, nu), gaps[..., None])

    def _remaining_sd(self, sigma: Tensor, rho: Tensor) -> Tensor:
        sd = sigma * pt.sqrt(1 - rho**2)
        is_trial = self.dynamics.use == "trial"
        return pt.maximum(sd, self.parameters["spacing"] / 3) if is_trial else sd

    def chain_after(self, chain: Chain, scores: Tensor, unfelt: Tensor) -> Chain:
        """Return the chain whose move into each step follows those scores, where they are felt."""
        constant, phi, sigma = self.dynamics.ar1(self.parameters)
        rho = pt.switch(unfelt, 0.0, self.parameters["rho"][..., None])
        mean = constant + phi * self.parameters["x"] + sigma * rho * scores
        table = self.dynamics.normal_table(self.parameters, mean, self._remaining_sd(sigma, rho))
        return replace(
            chain, structure=Gaussian(is_trial=self.dynamics.use == "trial"), table=table
        )

    @property
    def has_own_kernel(self) -> bool:
        return not self.options

    def chain_for_kernel(self) -> Chain:
        (constant, phi, sigma), x = self.dynamics.ar1(self.parameters), self.parameters["x"]
        rho, spacing = self.parameters["rho"][..., None], self.parameters["spacing"]
        precisions = [0.5 * (spacing / sd) ** 2 for sd in (sigma, self._remaining_sd(sigma, rho))]
        table = joined([(constant + phi * x - x[0]) / spacing, *precisions, sigma * rho / spacing])
        return replace(self.chain(), structure=Leveraged(self.dynamics.use == "trial"), table=table)

    def shapes(self, nu: Tensor) -> Tensor:
        return joined([nu, _score_powers(nu[..., 0])])

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        chain, log_density, shape = super().chain_and_log_densities(value)
        if "x" in self.parameters:
            scores, gaps = self.scores(value)
            chain = self.chain_after(chain, rolled(scores, -2, 1), rolled(gaps, -2, 1))
        return Conditioned(chain, log_density, shape)


@simulator_of.register(LeveragedParts)
@dataclass(frozen=True)
class LeveragedSimulator(GridSimulator):
    """Draws each error given the shock that follows it."""

    parts: LeveragedParts

    def emitted_at(self, g: Tensor, regime: Tensor) -> Tensor:
        parts = self.parts
        constant, phi, sigma = (p[..., 0] for p in parts.dynamics.ar1(parts.parameters))
        shocks = (g - constant - phi * rolled(g, -1, 1)) / sigma
        rho = pt.broadcast_to(parts.parameters["rho"], lengths(g))
        rho, shocks = (
            rolled(values, -1, -1)
            for values in (rho[..., first_rows(parts.series)].set(0.0), shocks)
        )
        score = rho * shocks + pt.sqrt(1 - rho**2) * standard_normals(new_rng(), lengths(g))
        node = self.emission_at(g, regime).owner  # type: ignore[union-attr]
        *nu, mean, scale = (value[..., 0] for value in node.op.dist_params(node))
        return mean + scale * (_from_normal_score(score, nu[0]) if nu else score)


@continuation_of.register(LeveragedParts)
@dataclass(frozen=True)
class LeveragedContinuation(Continuation):
    """The first move ahead follows each series' last error."""

    parts: LeveragedParts

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        lasts = last_rows(self.parts.series, value.shape[-1])
        return [pt.take(each, lasts, axis=-2) for each in self.parts.scores(value)]

    def chain_ahead(self, carried: Sequence[Tensor]) -> Chain:
        parts = self.parts
        scores, gaps = (pt.take(each, parts.series, axis=-2) for each in carried)
        is_later = pt.ones_like(parts.series, "bool")[first_rows(parts.series)].set(np.False_)
        return parts.chain_after(parts.chain(), scores, gaps | is_later[:, None])
