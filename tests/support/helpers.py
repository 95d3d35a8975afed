import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.blocking import DictToArrayBijection
from pytensor.compile.mode import Mode
from reference import numeric_gradient

import pmhmm

ROOT = Path(__file__).parents[2]
# All of PyTensor's rewrites, without its code generation.
REWRITTEN = Mode(linker="py", optimizer="fast_run").excluding("fusion", "cxx_only", "inplace")
#: The plots that need only a result from a model with discrete states.
SERIES_PLOTS = [
    f"plot_{name}"
    for name in ("acf", "dwell", "emissions", "forecast", "residuals", "states", "transitions")
]


def without_a_cdf(mu):
    """Return a standard normal around `mu` that has a density and draws, but no cdf."""
    return pm.CustomDist.dist(
        mu,
        logp=lambda x, mu: -((x - mu) ** 2) / 2 - np.log(2 * np.pi) / 2,
        random=lambda mu, rng, size: rng.normal(mu, size=size),
    )


def logp_and_gradient(model, mode=REWRITTEN):
    """Return what NUTS evaluates, and the initial point as a vector."""
    with pytensor.config.change_flags(cxx="" if mode is REWRITTEN else pytensor.config.cxx):
        function = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
    function.set_extra_values({})
    return function, DictToArrayBijection.map(model.initial_point()).data


def assert_gradient_is_right(model, mode=REWRITTEN):
    function, start = logp_and_gradient(model, mode)
    point = start + np.random.default_rng(0).uniform(-0.2, 0.2, len(start))
    value, gradient = map(np.copy, function(point))
    assert np.isfinite(value)
    expected = numeric_gradient(lambda x: float(function(x)[0]), point)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


def unbundled(name):
    """Read a series whose licence keeps it out of this repository."""
    path = ROOT.parent / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is GPL-licensed and not bundled; it is not in ../shared/data")
    return pd.read_csv(path)


def posterior(chains=1, **draws):
    """Make a posterior Dataset from each variable's draws, all chains in one row."""
    variables = {}
    for name, values in draws.items():
        values = np.reshape(values, (chains, -1, *np.shape(values)[1:]))
        own = [f"{name}_dim_{n}" for n in range(values.ndim - 2)]
        variables[name] = (("chain", "draw", *own), values)
    return xr.Dataset(variables, {"chain": range(chains), "draw": range(values.shape[1])})


def arviz_result(dataset):
    if az.__version__.startswith("0."):
        return az.InferenceData(posterior=dataset)
    return xr.DataTree.from_dict({"posterior": dataset})


def fixed_model(P, emission, y, coords=None, **options):
    """A model with no free variables, whose result is the empty dict."""
    with pm.Model(coords=coords) as model:
        pmhmm.HMM("y", P, emission, observed=y, **options)
    return model


#: For tests whose interpreted loops, or C code, take minutes on PyMC 5 and seconds on PyMC 6.
slow_on_pymc_5 = pytest.mark.slow if pm.__version__.startswith("5.") else lambda test: test


def run_python(code, **environment):
    """Return what a new process prints. It can import what this one can."""
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout
