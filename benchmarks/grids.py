"""What a gradient costs for each volatility model, and the memory for 100,000 simulated returns."""

import resource

import numpy as np
import pymc as pm
import timing

import pmhmm


def near(name, value):
    """A free variable that starts at about its posterior mean for the S&P 500."""
    return pm.LogNormal(name, np.log(value), 0.001)


def basic(y, **options):
    state = near("phi", 0.987), near("sigma", 0.13)
    return pmhmm.StochasticVolatility("y", *state, near("beta", 0.82), observed=y, **options)


def variant(family, y, *state, beta=0.75):
    return family("y", *state, near("beta", beta), near("nu", 8), observed=y)


MODELS = {
    "pmhmm": basic,
    "nu": lambda y: basic(y, nu=near("nu", 8)),
    "rho": lambda y: basic(y, rho=-near("rho", 0.6)),
    "nu and rho": lambda y: basic(y, nu=near("nu", 8), rho=-near("rho", 0.6)),
    "SVMt": lambda y: variant(
        pmhmm.SVMt, y, near("alpha", 0.8), near("phi", [0.985, 1.01]), near("sigma", [0.06, 0.2])
    ),
    "MSSVt": lambda y: variant(
        pmhmm.MSSVt, y, timing.transition_prior(2), near("phi", 0.99), near("sigma", [0.06, 0.2])
    ),
    "SVVt": lambda y: variant(
        pmhmm.SVVt, y, near("phi", 0.99), near("omega", 0.004), near("gamma", 0.004)
    ),
    "GSVt": lambda y: variant(pmhmm.GSVt, y, near("phi", 0.99), near("lam", 0.8), beta=0.1),
}


def gradient(make, y):
    with pm.Model() as model:
        make(y)
    return timing.gradient_call(model)


if __name__ == "__main__":
    timing.describe_machine()
    long = pm.draw(pmhmm.StochasticVolatility.dist(0.987, 0.13, 0.82, steps=100_000), random_seed=0)
    for name in ("pmhmm", "rho"):
        (seconds,) = timing.seconds_per_call({name: gradient(MODELS[name], long)}, 3).values()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{name}, T = 100,000: {seconds * 1e3:.0f} ms; the process has peaked at {peak:.0f} MB"
        )
    returns = pmhmm.datasets.sp500()
    calls = {name: gradient(make, returns) for name, make in MODELS.items()}
    timing.report("S&P 500, T = 2,780", timing.seconds_per_call(calls))
