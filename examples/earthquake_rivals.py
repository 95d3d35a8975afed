"""Does the rate of major earthquakes switch or drift, or do the counts just carry over?"""

import arviz as az
import earthquakes
import matplotlib.pyplot as plt
import pymc as pm
from output import report, save

import pmhmm

QUAKES = pmhmm.datasets.earthquakes()
DATA = {"observed": QUAKES, "dims": "year"}


def drifting():
    state = pmhmm.AR1(pm.Beta("phi", 4, 1.5), pm.HalfNormal("sigma", 0.3))
    beta = pm.LogNormal("beta", 3, 0.5)
    pmhmm.StateSpace("count", state, lambda g: pm.Poisson.dist(beta * pm.math.exp(g)), **DATA)


def poisson_inar():
    innovation = pm.Poisson.dist(pm.LogNormal("mu", 2, 1))
    pmhmm.INAR("count", pm.Beta("alpha", 2, 2), innovation, **DATA)


def overdispersed_inar():
    innovation = pm.NegativeBinomial.dist(pm.LogNormal("mu", 2, 1), pm.LogNormal("size", 1.5, 1))
    pmhmm.INAR("count", pm.Beta("alpha", 2, 2), innovation, **DATA)


def build_model(rival):
    with pm.Model(coords={"year": QUAKES.index}) as model:
        rival()
    return model


if __name__ == "__main__":
    models = {
        "three states": earthquakes.build_model(),
        "AR(1) on a grid": build_model(drifting),
        "Poisson INAR": build_model(poisson_inar),
        "negative binomial INAR": build_model(overdispersed_inar),
    }
    figure, axes = plt.subplots(4, 2, figsize=(12, 10), layout="constrained", width_ratios=(2, 1))
    fits = {}
    for (name, model), (left, right) in zip(models.items(), axes, strict=True):
        with model:
            fits[name] = fit = pmhmm.sample(chains=2, target_accept=0.9, random_seed=1)
            report(fit)
            pmhmm.log_likelihood(fit, start=1)  # the last model is conditional on the first year
            (pmhmm.plot_forecast if "INAR" in name else pmhmm.plot_states)(fit, ax=left)
            pmhmm.plot_acf(fit, 12, ax=right)
        left.set_title(name, loc="right")
    print(az.compare(fits).to_string())
    save(figure, "earthquake_rivals")
