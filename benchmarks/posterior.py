"""Smoothing over 4,000 draws, beside as many gradients and a loop over hmmlearn. Simulated data."""

import time
import tracemalloc

import numpy as np
import pymc as pm
import timing
import xarray as xr
from hmmlearn.hmm import GaussianHMM

import pmhmm

STATES, STEPS, DRAWS = 3, 10_000, 4_000


def draws_near_the_truth():
    rng = np.random.default_rng(0)
    P = np.stack([rng.dirichlet(1000 * row, DRAWS) for row in timing.sticky(STATES)], axis=1)
    mu = rng.normal(2.0 * np.arange(STATES), 0.02, (DRAWS, STATES))
    sigma = rng.normal(1, 0.02, (DRAWS, STATES))
    return xr.Dataset(
        {
            "P": (("chain", "draw", "from", "to"), P[None]),
            "mu": (("chain", "draw", "state"), mu[None]),
            "sigma": (("chain", "draw", "state"), sigma[None]),
        }
    )


def with_hmmlearn(posterior, y):
    peer, total = GaussianHMM(STATES, "diag", implementation="scaling"), 0
    for P, mu, sigma in zip(
        *(posterior[name].values[0] for name in ("P", "mu", "sigma")), strict=True
    ):
        peer.startprob_ = np.linalg.solve((np.eye(STATES) - P + 1).T, np.ones(STATES))
        peer.transmat_, peer.means_, peer.covars_ = P, mu[:, None], sigma[:, None] ** 2
        total = total + peer.predict_proba(y[:, None])
    return total / posterior.sizes["draw"]


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    timing.describe_machine()
    y, posterior = timing.simulated_series(STATES, STEPS), draws_near_the_truth()
    with pm.Model() as model:
        emission = pm.Normal.dist(*timing.normal_priors(STATES))
        pmhmm.HMM("y", timing.transition_prior(STATES), emission, observed=y)
    gradient = timing.gradient_call(model)

    def smooth(draws=DRAWS):
        return pmhmm.state_probs(posterior.isel(draw=slice(draws)), model=model, progressbar=False)

    start = time.perf_counter()
    smooth()
    print(f"First call, which compiles: {time.perf_counter() - start:.2f} s")
    np.testing.assert_allclose(smooth(20), with_hmmlearn(posterior.isel(draw=slice(20)), y), 1e-8)
    calls = {
        "pmhmm": smooth,
        "as many gradients": lambda: [gradient() for _ in range(DRAWS)],
        "hmmlearn": lambda: with_hmmlearn(posterior, y),
    }
    timing.report(
        f"{DRAWS:,} draws, K = {STATES}, T = {STEPS:,}", timing.seconds_per_call(calls, 3)
    )
    for draws in (40, DRAWS):
        print(
            f"Peak memory for {draws:,} draws: {peak_megabytes(lambda n=draws: smooth(n)):.1f} MB"
        )
