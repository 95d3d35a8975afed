"""A three-state Poisson HMM for the yearly number of major earthquakes, 1900 to 2006."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from output import report, save

import pmhmm


def build_model():
    quakes = pmhmm.datasets.earthquakes()
    with pm.Model(coords={"year": quakes.index}) as model:
        P = pm.Dirichlet("P", a=1 + 8 * np.eye(3))
        rate = pm.LogNormal("rate", 3, 0.5, shape=3)
        pmhmm.HMM("count", P, pm.Poisson.dist(rate), observed=quakes, dims="year")
    return model


def fit(seed):
    return pmhmm.sample(2000, target_accept=0.9, random_seed=seed)


if __name__ == "__main__":
    with build_model():
        idata = fit(seed=1)
        report(idata)
        print(f"\n{pmhmm.diagnose(idata)}")

        regimes = pmhmm.state_probs(idata)
        print("\nState probabilities", regimes.to_pandas().tail(3).round(2), sep="\n")
        future = pmhmm.forecast(idata, steps=10, random_seed=1)
        busy = (future["count"] >= 25).any("step").mean()
        print(f"\nPr(a year with 25 or more, 2007 to 2016) = {float(busy):.2f}")

        figure, axes = plt.subplots(2, figsize=(9, 5.6), layout="constrained")
        pmhmm.plot_states(idata, ax=axes[0])
        pmhmm.plot_forecast(idata, steps=10, ax=axes[1])
        save(figure, "earthquakes")
