"""Emissions with their conjugate priors, for `pmhmm.ConjugateHMM`.

A prior's parameter broadcasts to (..., T, K), with one prior for each of K states on the last axis.
The emission's own parameter (`sigma`, `n`, `exposure`) broadcasts to the data, (..., T).
"""

from typing import Any

from pmhmm import conjugate_pairs
from pmhmm.conjugate_pairs import Family
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real, whole

__all__ = ["beta_binomial", "gamma_poisson", "normal_normal"]


def normal_normal(mu: Any, tau: Any, sigma: Any) -> Family:
    """Return y ~ Normal(θ, `sigma`) with θ ~ Normal(`mu`, `tau`). Both are standard deviations."""
    with errors_named_after("normal_normal"):
        prior = real(mu, "mu"), real(tau, "tau", above=0)
        return Family(conjugate_pairs.NormalNormal(), (*prior, real(sigma, "sigma", above=0)))


def beta_binomial(alpha: Any, beta: Any, n: Any) -> Family:
    """Return y ~ Binomial(`n`, θ) with θ ~ Beta(`alpha`, `beta`)."""
    with errors_named_after("beta_binomial"):
        prior = real(alpha, "alpha", above=0), real(beta, "beta", above=0)
        return Family(conjugate_pairs.BetaBinomial(), (*prior, whole(n, "n")))


def gamma_poisson(alpha: Any, beta: Any, exposure: Any = 1) -> Family:
    """Return y ~ Poisson(`exposure` × θ) with θ ~ Gamma(`alpha`, `beta`). `beta` is a rate."""
    with errors_named_after("gamma_poisson"):
        prior = real(alpha, "alpha", above=0), real(beta, "beta", above=0)
        return Family(conjugate_pairs.GammaPoisson(), (*prior, real(exposure, "exposure", above=0)))
