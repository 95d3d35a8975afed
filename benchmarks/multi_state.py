"""What a covariate on every rate costs a `ContinuousTimeHMM`'s gradient.

The data are simulated, unless the argument is the path of msm's data as a CSV file.
"""

import sys

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from timing import describe_machine, gradient_call, report, seconds_per_call

import pmhmm

MOVES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]


def build(cav, covariate=None):
    with pm.Model() as model:
        logs = pm.Normal("log_rate", -2, 1, shape=len(MOVES))
        if covariate is not None:
            logs = logs + covariate[:, None] * pm.Normal("slope", 0.1, 0.3, shape=len(MOVES))
        Q = pmhmm.transitions.generator(pt.exp(logs), MOVES)
        table = {"times": cav["years"], "series": cav["patient"], "exact": cav["state"] == 4}
        pmhmm.ContinuousTimeHMM("grade", Q, observed=cav["state"] - 1, **table)
    return model


if __name__ == "__main__":
    describe_machine()
    cav = pd.read_csv(sys.argv[1]) if sys.argv[1:] else pmhmm.datasets.simulated_cav()
    models = {
        "constant rates": build(cav),
        "age on every rate": build(cav, (cav["age"].to_numpy() - 45) / 10),
    }
    calls = {name: gradient_call(model) for name, model in models.items()}
    report(f"{len(cav):,} rows", seconds_per_call(calls), ours="constant rates")
