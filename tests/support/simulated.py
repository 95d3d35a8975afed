"""The model that everyone writes first, and simulated data for it."""

import numpy as np
import pymc as pm
import reference

import pmhmm


def states_of(P, steps, rng):
    path = [rng.choice(len(P), p=reference.stationary(P))]
    for _ in range(steps - 1):
        path.append(rng.choice(len(P), p=P[path[-1]]))
    return np.array(path)


def sticky(states):
    return 0.85 * np.eye(states) + 0.15 / states


def normal_series(means, steps, seed, sd=1.0):
    rng = np.random.default_rng(seed)
    return rng.normal(np.asarray(means)[states_of(sticky(len(means)), steps, rng)], sd)


def normal_model(y, states, **options):
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((states, states)))
        mu, sigma = pm.Normal("mu", 0, 5, shape=states), pm.HalfNormal("sigma", 2, shape=states)
        pmhmm.HMM("y", P, pm.Normal.dist(mu, sigma), observed=y, **options)
    return model
