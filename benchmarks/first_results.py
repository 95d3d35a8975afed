"""The first functions on a result, against compiling and sampling, with empty disk caches.

Each model has a process of its own. Times are CPU seconds, those of the chains' processes included.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pymc as pm
import timing

import pmhmm


def earthquakes():
    P, rate = pm.Dirichlet("P", a=1 + 8 * np.eye(3)), pm.LogNormal("rate", 3, 0.5, shape=3)
    pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=pmhmm.datasets.earthquakes().to_numpy())


def normal(*shape):
    y = timing.simulated_series(3, np.prod(shape)).reshape(shape)
    emission = pm.Normal.dist(*timing.normal_priors(3))
    pmhmm.HMM("y", timing.transition_prior(3), emission, observed=y)


def semi_markov():
    dwell = pmhmm.dwell.poisson(pm.LogNormal("stay", 2, 0.5, shape=3))
    jump, y = (1 - np.eye(3)) / 2, timing.simulated_series(3, 300)
    emission = pm.Normal.dist(*timing.normal_priors(3))
    pmhmm.HSMM("y", dwell, emission, sizes=24, jump=jump, observed=y)


MODELS = {
    "earthquakes, T = 107": earthquakes,
    "normal, T = 300": lambda: normal(300),
    "normal, T = 3,000": lambda: normal(3000),
    "normal, 20 series of 50": lambda: normal(20, 50),
    "HSMM, T = 300": semi_markov,
}
RESULTS = {
    "state_probs": pmhmm.state_probs,
    "viterbi": pmhmm.viterbi,
    "forecast": lambda idata: pmhmm.forecast(idata, 10),
    "log_likelihood": pmhmm.log_likelihood,
    "pseudo_residuals": pmhmm.pseudo_residuals,
}


def timed(call, *arguments, **options):
    start = sum(os.times()[:4])
    result = call(*arguments, **options)
    return result, sum(os.times()[:4]) - start


def first_analysis(name):
    with pm.Model():
        MODELS[name]()
        idata, sampling = timed(pmhmm.sample, random_seed=0, progressbar=False, quiet=True)
        seconds = {call: timed(function, idata)[1] for call, function in RESULTS.items()}
    each = ", ".join(f"{call} {value:.1f}" for call, value in seconds.items())
    total = sum(seconds.values())
    print(f"{name}: {total / sampling:.2f} = {total:.1f} s / {sampling:.1f} s\n  {each}")


if __name__ == "__main__" and len(sys.argv) > 1:
    first_analysis(sys.argv[1])
elif __name__ == "__main__":
    timing.describe_machine()
    for name in MODELS:
        with tempfile.TemporaryDirectory() as caches:
            folders = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
            subprocess.run([sys.executable, __file__, name], env=os.environ | folders, check=True)
