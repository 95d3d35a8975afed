"""The models to calibrate, each with a simulator in plain NumPy that shares no code with pmhmm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pmhmm


class Problem(NamedTuple):
    steps: int
    simulate: Callable  # from a generator and a length to the parameters and a series
    arguments: Callable  # declares the same priors, and returns the family and its arguments


def draw_emission(rng):
    return {"mu": rng.normal([-1.5, 1.5], 0.4), "sigma": rng.lognormal(0, 0.2)}


def emission():
    return pm.Normal.dist(pm.Normal("mu", [-1.5, 1.5], 0.4), pm.LogNormal("sigma", 0, 0.2))


def simulate_hmm(rng, steps):
    own, stay = draw_emission(rng), rng.beta(6, 2, 2)
    states = [int(rng.random() < (1 - stay[0]) / (2 - stay.sum()))]
    while len(states) < steps:
        states.append(states[-1] ^ (rng.random() > stay[states[-1]]))
    return own | {"stay": stay}, rng.normal(own["mu"][states], own["sigma"])


def hmm():
    stay = pm.Beta("stay", 6, 2, shape=2)
    return pmhmm.HMM, ([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]], emission()), {}


def simulate_hsmm(rng, steps):
    own, dwell = draw_emission(rng), rng.lognormal(1.2, 0.3, 2)
    in_turn = np.arange(4000) % 2
    long = np.repeat(in_turn, 1 + rng.poisson(dwell[in_turn]))
    states = long[rng.integers(1000, 3000) :][:steps]  # begun at random, so stationary
    return own | {"dwell": dwell}, rng.normal(own["mu"][states], own["sigma"])


def hsmm():
    dwell = pmhmm.dwell.poisson(pm.LogNormal("dwell", 1.2, 0.3, shape=2))
    return pmhmm.HSMM, (dwell, emission()), {"sizes": 24}


def simulate_volatility(rng, steps):
    phi, sigma, beta = rng.beta(20, 3), rng.lognormal(-1, 0.3), rng.lognormal(0, 0.5)
    g = [rng.normal(0, sigma / np.sqrt(1 - phi**2))]
    while len(g) < steps:
        g.append(rng.normal(phi * g[-1], sigma))
    return {"phi": phi, "sigma": sigma, "beta": beta}, rng.normal(0, beta * np.exp(np.array(g) / 2))


def volatility():
    own = pm.Beta("phi", 20, 3), pm.LogNormal("sigma", -1, 0.3), pm.LogNormal("beta", 0, 0.5)
    return pmhmm.StochasticVolatility, own, {}


PROBLEMS = {
    "HMM": Problem(50, simulate_hmm, hmm),
    "HSMM": Problem(60, simulate_hsmm, hsmm),
    "StochasticVolatility": Problem(80, simulate_volatility, volatility),
}
#: Wrong log-likelihoods, from the family's distribution for a length, and the data.
MISTAKES = {
    "each value counted twice": lambda dist, y, steps: 2 * pm.logp(dist(steps), y),
    "half the data unused": lambda dist, y, steps: pm.logp(dist(steps // 2), y[: steps // 2]),
}


def build(problem, mistake=None):
    with pm.Model() as model:
        y = pm.Data("data", np.ones(problem.steps), shape=problem.steps)
        family, arguments, options = problem.arguments()
        if mistake is None:
            family("y", *arguments, observed=y, **options)
        else:
            dist = lambda steps: family.dist(*arguments, steps=steps, **options)  # noqa: E731
            pm.Potential("wrong", MISTAKES[mistake](dist, pt.as_tensor(y), problem.steps))
    return model
