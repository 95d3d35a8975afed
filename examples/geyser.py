"""Waiting times between eruptions of Old Faithful, and the plots that check a fit."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from output import report, save

import pmhmm


def build_model():
    waiting = pmhmm.datasets.geyser()["waiting"]
    with pm.Model(coords={"eruption": waiting.index}) as model:
        # These priors treat the states alike, so a chain may number them in any order.
        P = pm.Dirichlet("P", a=np.ones((3, 3)))
        mu = pm.Normal("mu", 70, 15, shape=3)
        sigma = pm.Gamma("sigma", mu=7, sigma=2.5, shape=3)
        pmhmm.HMM("waiting", P, pm.Normal.dist(mu, sigma), observed=waiting, dims="eruption")
    return model


def fit(seed):
    return pmhmm.sample(2000, order_by="mu", target_accept=0.9, random_seed=seed)


if __name__ == "__main__":
    with build_model():
        idata = fit(seed=1)
        report(idata)

        figure, axes = plt.subplot_mosaic("ab\ncd\nee", figsize=(11, 10), layout="constrained")
        pmhmm.plot_emissions(idata, bins=25, ax=axes["a"])
        pmhmm.plot_transitions(idata, ax=axes["b"])
        pmhmm.plot_residuals(idata, ax=[axes["c"], axes["d"]])
        pmhmm.plot_acf(idata, ax=axes["e"])
        save(figure, "geyser")
