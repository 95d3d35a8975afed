"""Effective samples per CPU second on the S&P 500, beside samplers of the latent states.

R's stochvol takes part if `Rscript` can load it, and the model of Stan's manual if cmdstanpy finds
a CmdStan. All have the same priors. Warm-up is counted, and compiling is not.
"""

import argparse
import io
import logging
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import timing
import xarray as xr

import pmhmm

PEERS = Path(__file__).with_name("peers")
MODELS = {"basic": (), "Student t": ("nu",), "leverage": ("rho",), "both": ("nu", "rho")}
CHAINS, DRAWS = 2, 1000


def on_a_grid(y, phi, sigma, beta, **options):
    pmhmm.StochasticVolatility("y", phi, sigma, beta, observed=y, **options)


def non_centred(y, phi, sigma, beta):
    shocks = sigma * pm.Normal("shock", shape=len(y))
    first = shocks[0] / pt.sqrt(1 - phi**2)
    rest = pytensor.scan(
        lambda shock, last, phi: phi * last + shock, shocks[1:], first, phi, return_updates=False
    )
    pm.Normal("y", 0, beta * pt.exp(pt.concatenate([first[None], rest]) / 2), observed=y)


def cpu_seconds():
    return sum(os.times()[:4])  # with the child processes


# Each sampler takes a seed, and returns its draws as (chain, draw) arrays and its CPU seconds.


def with_nutpie(likelihood, y, extras):
    priors = {
        "nu": lambda: 2 + pm.Exponential("nu_above_2", 0.1),
        "rho": lambda: 2 * pm.Beta("rho_share", 4, 4) - 1,
    }
    with pm.Model() as model:
        phi = pm.Deterministic("phi", 2 * pm.Beta("phi_share", 20, 1.5) - 1)
        sigma, beta = pm.HalfNormal("sigma", 0.5), pm.LogNormal("beta", 0, 1)
        options = {name: pm.Deterministic(name, priors[name]()) for name in extras}
        likelihood(y, phi, sigma, beta, **options)
    names = ["phi", "sigma", "beta", *extras]
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    sample = partial(nutpie.sample, compiled, chains=CHAINS, progress_bar=False)
    sample(draws=5, tune=30, seed=0)  # for whatever is compiled when it is first needed

    def run(seed):
        start = cpu_seconds()
        posterior = sample(draws=DRAWS, tune=DRAWS, seed=seed).posterior
        return {name: posterior[name].values for name in names}, cpu_seconds() - start

    return run


def latent_in_stan(folder):
    program = shutil.copy(PEERS / "latent_volatility.stan", folder)
    return cmdstanpy.CmdStanModel(stan_file=program, stanc_options={"O1": True})


def with_stan(model, y, **options):
    def run(seed):
        start, settings = cpu_seconds(), {"iter_warmup": DRAWS, "iter_sampling": DRAWS} | options
        fit = model.sample(
            {"T": len(y), "y": y}, chains=CHAINS, seed=seed, show_progress=False, **settings
        )
        seconds = cpu_seconds() - start
        names = ("phi", "sigma", "beta")
        return {name: fit.stan_variable(name).reshape(CHAINS, -1) for name in names}, seconds

    return run


def with_stochvol(y, extras):
    def run(seed):
        command = ["Rscript", PEERS / "stochvol.R", str(seed), *extras]
        given = "\n".join(map(repr, y.tolist()))
        table = pd.read_csv(io.StringIO(subprocess.check_output(command, input=given, text=True)))
        seconds, table["beta"] = table.pop("seconds")[0], np.exp(table.pop("mu") / 2)
        return {
            name: table[name].values[None] for name in ("phi", "sigma", "beta", *extras)
        }, seconds

    return run


def has_stochvol():
    command = ["Rscript", "-e", "library(stochvol)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def has_cmdstan():
    try:
        return bool(cmdstanpy.cmdstan_path())
    except ValueError:
        return False


def compare(title, samplers, seeds):
    """Print the median over seeds of the least bulk effective sample size for each CPU second."""
    rates, means = ({name: [] for name in samplers} for _ in range(2))
    for seed in range(1, seeds + 1):
        for name, run in samplers.items():
            found, seconds = run(seed)
            draws = xr.Dataset({key: (("chain", "draw"), x) for key, x in found.items()})
            rates[name].append(float(az.ess(draws).to_dataarray().min()) / seconds)
            means[name].append(draws.mean().to_dataarray().values)
    print(f"{title}; the means are of {', '.join(found)}")
    for name, own in rates.items():
        rate, ratio = np.median(own), np.median(rates["pmhmm"]) / np.median(own)
        spread = f"({min(own):.1f} to {max(own):.1f})"
        print(
            f"  {name:<14}{rate:>7.1f} {spread:<16}{ratio:>7.1f} x",
            np.mean(means[name], 0).round(3),
        )
    print(flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, y = parser.parse_args().seeds, pmhmm.datasets.sp500().to_numpy()
    logging.getLogger("cmdstanpy").disabled = True
    timing.describe_machine()
    print(f"stochvol found: {bool(has_stochvol())}; CmdStan found: {has_cmdstan()}\n")
    with tempfile.TemporaryDirectory() as folder:
        for title, extras in MODELS.items():
            samplers = {"pmhmm": with_nutpie(on_a_grid, y, extras)}
            if has_stochvol():
                samplers["stochvol"] = with_stochvol(y, extras)
            if has_cmdstan() and not extras:
                samplers["Stan, latent"] = with_stan(latent_in_stan(folder), y)
            if not extras:
                samplers["PyMC, latent"] = with_nutpie(non_centred, y, extras)
            compare(title, samplers, seeds)
