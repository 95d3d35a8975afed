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


def two_states(rng, stay, steps):
    states = [int(rng.random() < (1 - stay[0]) / (2 - stay.sum()))]
    while len(states) < steps:
        states.append(states[-1] ^ (rng.random() > stay[states[-1]]))
    return states


def chain():
    stay = pm.Beta("stay", 6, 2, shape=2)
    return [[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]


def simulate_hmm(rng, steps):
    own, stay = draw_emission(rng), rng.beta(6, 2, 2)
    states = two_states(rng, stay, steps)
    return own | {"stay": stay}, rng.normal(own["mu"][states], own["sigma"])


def hmm():
    return pmhmm.HMM, (chain(), emission()), {}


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


def simulate_memory(rng, steps):
    own, stay, carry = draw_emission(rng), rng.beta(6, 2, 2), rng.normal(0, 0.3)
    states = two_states(rng, stay, steps + 1)
    means = own["mu"][states[1:]] + carry * own["mu"][states[:-1]]
    return own | {"stay": stay, "carry": carry}, rng.normal(means, own["sigma"])


def memory():
    means = pm.Normal("mu", [-1.5, 1.5], 0.4)[pmhmm.transitions.memory_states(2, 1)]
    mean = means[:, 0] + pm.Normal("carry", 0, 0.3) * means[:, 1]
    return pmhmm.HMM, (chain(), pm.Normal.dist(mean, pm.LogNormal("sigma", 0, 0.2))), {"memory": 1}


def simulate_angles(rng, steps):
    stay, mu, rho = rng.beta(6, 2, 2), rng.normal([3, 0], 0.3), rng.beta(12, 4)
    angles = mu[two_states(rng, stay, steps)] - np.log(rho) * rng.standard_cauchy(steps)
    return {"stay": stay, "mu": mu, "rho": rho}, np.angle(np.exp(1j * angles))


def angles():
    turn = pmhmm.WrappedCauchy.dist(pm.Normal("mu", [3, 0], 0.3), pm.Beta("rho", 12, 4))
    return pmhmm.HMM, (chain(), turn), {}


VISITS = np.random.default_rng(0).exponential(size=50).cumsum()


def simulate_jumps(rng, steps):
    own, rate = draw_emission(rng), rng.lognormal(-1.2, 0.4, 2)
    in_turn = (np.arange(1000) + (rng.random() < rate[0] / rate.sum())) % 2
    times = np.r_[VISITS, VISITS[-1] + 1 + np.arange(steps - len(VISITS))]
    states = in_turn[rng.exponential(1 / rate[in_turn]).cumsum().searchsorted(times)]
    return own | {"rate": rate}, rng.normal(own["mu"][states], own["sigma"])


def jumps():
    rates = pm.LogNormal("rate", -1.2, 0.4, shape=2)[:, None]
    return pmhmm.ContinuousTimeHMM, (rates, emission()), {"times": VISITS}


PROBLEMS = {
    "HMM": Problem(50, simulate_hmm, hmm),
    "HSMM": Problem(60, simulate_hsmm, hsmm),
    "StochasticVolatility": Problem(80, simulate_volatility, volatility),
    "memory": Problem(50, simulate_memory, memory),
    "WrappedCauchy": Problem(50, simulate_angles, angles),
    "ContinuousTimeHMM": Problem(len(VISITS), simulate_jumps, jumps),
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
