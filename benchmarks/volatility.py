"""Effective samples per second for SV0 on the S&P 500, beside sampling the latent states."""

import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import timing

import pmhmm

NAMES, SEEDS = ["phi", "sigma", "beta"], (1, 2, 3)


def on_a_grid(y, phi, sigma, beta):
    pmhmm.StochasticVolatility("y", phi, sigma, beta, observed=y)


def centred(y, phi, sigma, beta):
    first = pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
    g = pm.AR("g", phi[None], sigma, init_dist=first, shape=len(y))
    pm.Normal("y", 0, beta * pt.exp(g / 2), observed=y)


def non_centred(y, phi, sigma, beta):
    shocks = sigma * pm.Normal("shock", shape=len(y))
    first = shocks[0] / pt.sqrt(1 - phi**2)
    rest = pytensor.scan(
        lambda shock, last, phi: phi * last + shock, shocks[1:], first, phi, return_updates=False
    )
    pm.Normal("y", 0, beta * pt.exp(pt.concatenate([first[None], rest]) / 2), observed=y)


def build(likelihood, y):
    with pm.Model() as model:
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        likelihood(y, phi, sigma, pm.LogNormal("beta", 0, 1))
    return model


def sample(compiled, seed):
    """Return the least bulk ESS per second, warm-up included and compiling not, and a summary."""
    start = time.perf_counter()
    idata = nutpie.sample(compiled, chains=2, draws=1000, tune=1000, seed=seed, progress_bar=False)
    seconds, draws = time.perf_counter() - start, idata.posterior.to_dataset()[NAMES]
    ess, errors = float(az.ess(draws).to_dataarray().min()), az.mcse(draws).to_dataarray().values
    means, diverged = draws.mean().to_dataarray().values, int(idata.sample_stats["diverging"].sum())
    print(f"    {seconds:.1f} s, ESS {ess:.0f}, {diverged} divergent, means {means.round(4)}")
    return ess / seconds, means, errors


if __name__ == "__main__":
    timing.describe_machine()
    y = pmhmm.datasets.sp500().to_numpy()
    forms = {"pmhmm": on_a_grid, "latent, non-centred": non_centred, "latent, centred": centred}
    runs = {name: [] for name in forms}
    compiled = {
        name: nutpie.compile_pymc_model(build(form, y), var_names=NAMES)
        for name, form in forms.items()
    }
    for seed in SEEDS:
        for name in forms:
            print(f"  {name}, seed {seed}")
            runs[name].append(sample(compiled[name], seed))
    rates, means, errors = (
        {name: np.array([run[n] for run in runs[name]]) for name in forms} for n in range(3)
    )
    for name in forms:
        rate, mean = np.median(rates[name]), means[name].mean(axis=0)
        error = np.sqrt((errors[name] ** 2 + errors["pmhmm"] ** 2).sum(axis=0)) / len(SEEDS)
        apart = np.abs((mean - means["pmhmm"].mean(axis=0)) / error).max()
        ratio = np.median(rates["pmhmm"]) / rate
        print(f"{name:<22}{rate:>7.1f} ESS/s{ratio:>7.1f} x  means {mean.round(4)}, {apart:.1f} se")
