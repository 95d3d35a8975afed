"""The gradient for 102 simulated subjects with a P each, beside a mixture of the same emissions."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
import timing

import pmhmm

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import population


def mixture(shares):
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(population.STATES))
        pm.Mixture("shares", weights, population.emission(), observed=shares)
    return model


def of_order(order, y, expanded=False):
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((3,) * (order + 1)))
        mu, sigma = timing.normal_priors(3)
        if not expanded:
            pmhmm.HMM("y", P, pm.Normal.dist(mu, sigma), order=order, observed=y)
            return model
        cells, edges = 3**order, np.arange(3 ** (order + 1))
        matrix = pm.math.zeros((cells, cells))[edges // 3, edges % cells].set(P.ravel())
        state = np.arange(cells) % 3
        pmhmm.HMM("y", matrix, pm.Normal.dist(mu[state], sigma[state]), observed=y)
    return model


if __name__ == "__main__":
    timing.describe_machine()
    rows, shares, _ = population.simulate()
    models = {"pmhmm": population.build_model(rows, shares), "pm.Mixture": mixture(shares)}
    calls = {name: timing.gradient_call(model) for name, model in models.items()}
    timing.report(f"{len(rows):,} rows, K = 5", timing.seconds_per_call(calls, burst=0.2))

    y = timing.simulated_series(3, 10_000)
    models = {"pmhmm": of_order(4, y), "expanded to 81 states": of_order(4, y, expanded=True)}
    calls = {name: timing.gradient_call(model) for name, model in models.items()}
    timing.report("order 4, K = 3, T = 10,000", timing.seconds_per_call(calls))
