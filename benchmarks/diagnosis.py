"""How often `diagnose` names a fault that is planted in simulated data, with T = 1,000.

`fitting.py` counts its false alarms on right models. The argument is a number of data sets.
"""

import sys
from collections import Counter

import numpy as np
import pymc as pm
from fitting import T, build, compiled_once, timed
from scipy import signal

import pmhmm


def series(rng, noise=None, stays=None):
    """Two states that are three sd apart, and last ten steps on average."""
    stays = rng.geometric(0.1, T) if stays is None else stays
    levels = np.resize([-1.5, 1.5], T).repeat(stays)[:T]
    y = levels + (rng.normal(size=T) if noise is None else noise / noise.std())
    return y / y.std()


def sizes_too_small():
    with pm.Model() as model:
        y = pm.Data("data", np.zeros(T))
        dwell = pmhmm.dwell.poisson(pm.LogNormal("stay", 2, 1, shape=2))
        emission = pm.Normal.dist(pm.Normal("mu", 0, 2, shape=2), pm.HalfNormal("sigma", shape=2))
        pmhmm.HSMM("y", dwell, emission, sizes=6, observed=y)
    return model


def poisson_stays(rng):
    return series(rng, stays=1 + rng.poisson(9, T))


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 20
    two, three = (build(case, np.zeros(T)) for case in ("normal-2", "normal-3"))
    faults = {
        "Student t errors, 4 df": (two, lambda rng: series(rng, rng.standard_t(4, T))),
        "AR(1) errors, 0.3": (
            two,
            lambda rng: series(rng, signal.lfilter([1], [1, -0.3], rng.normal(size=T))),
        ),
        "Poisson stays": (two, poisson_stays),
        "a state too many": (three, series),
        "sizes of 6 for stays of 10": (sizes_too_small(), poisson_stays),
    }
    for name, (model, simulate) in faults.items():
        found = Counter()
        for seed in range(sets):
            pm.set_data({"data": simulate(np.random.default_rng(seed))}, model)
            with model, compiled_once():
                idata, *_ = timed(lambda n=seed: pmhmm.sample(chains=2, quiet=True, random_seed=n))
                kinds = {problem.kind for problem in pmhmm.diagnose(idata).problems}
            found.update([*kinds, *["any"] * bool(kinds)])
        print(f"{name}, of {sets}: {dict(found.most_common())}", flush=True)
