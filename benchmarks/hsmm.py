"""An HSMM's logp and gradient, beside the same model on its expanded matrix. Simulated data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import timing
from hmm import with_log_scan, with_pmhmm, with_rescaled_scan

import pmhmm

STATES, STEPS, SIZE = 3, 5_000, 30
STAY, JUMP = np.array([4.0, 8.0, 12.0]), (1 - np.eye(STATES)) / (STATES - 1)


def expanded_matrix(stay, jump):
    durations = np.arange(SIZE + 100)
    mass = pt.exp(pm.logp(pm.Poisson.dist(stay[:, None]), durations))
    leave = (mass / mass[:, ::-1].cumsum(axis=1)[:, ::-1])[:, :SIZE].ravel()
    onward = np.eye(SIZE, k=1)
    onward[-1, -1] = 1
    entering = jump.repeat(SIZE, axis=0) @ np.eye(STATES * SIZE)[::SIZE]
    return (1 - leave[:, None]) * np.kron(np.eye(STATES), onward) + leave[:, None] * entering


def build(y, sizes=SIZE, expanded_by=None):
    with pm.Model() as model:
        stay, (mu, sigma) = pm.Gamma("stay", STAY, 1), timing.normal_priors(STATES)
        rows = pm.Dirichlet("jump", np.ones((STATES, STATES - 1)))
        if expanded_by is None:
            law, emission = pmhmm.dwell.poisson(stay), pm.Normal.dist(mu, sigma)
            pmhmm.HSMM("y", law, emission, sizes=sizes, jump=rows, observed=y)
        else:
            jump = pt.zeros((STATES, STATES))[np.nonzero(JUMP)].set(rows.ravel())
            expanded_by(y, expanded_matrix(stay, jump), mu.repeat(SIZE), sigma.repeat(SIZE))
    return model


if __name__ == "__main__":
    timing.describe_machine()
    emission = pm.Normal.dist(2.0 * np.arange(STATES))
    truth = pmhmm.HSMM.dist(pmhmm.dwell.poisson(STAY), emission, sizes=60, jump=JUMP, steps=STEPS)
    y = pm.draw(truth, random_seed=0)
    models = {
        "pmhmm": build(y),
        "pmhmm.HMM, expanded": build(y, expanded_by=with_pmhmm),
        "scan, expanded, rescaled": build(y, expanded_by=with_rescaled_scan),
    }
    calls = {name: timing.gradient_call(model) for name, model in models.items()}
    for call in calls.values():
        for theirs, ours in zip(call(), map(np.copy, calls["pmhmm"]()), strict=True):
            np.testing.assert_allclose(theirs, ours, rtol=1e-6)
    # Only its value is compared: it differentiates the log of the matrix's zeros.
    exact = calls["scan, expanded, log space"] = timing.gradient_call(
        build(y, expanded_by=with_log_scan)
    )
    np.testing.assert_allclose(exact()[0], calls["pmhmm"]()[0], rtol=1e-9)
    calls[f"pmhmm, sizes {10 * SIZE}"] = timing.gradient_call(build(y, sizes=10 * SIZE))
    timing.report(f"K = {STATES}, sizes {SIZE}, T = {STEPS:,}", timing.seconds_per_call(calls))
