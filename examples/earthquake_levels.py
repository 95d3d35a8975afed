"""Does the rate of major earthquakes drift, or switch? A continuous state against three states."""

import arviz as az
import earthquakes
import matplotlib.pyplot as plt
import pymc as pm
from output import save

import pmhmm


def build_model():
    quakes = pmhmm.datasets.earthquakes()
    with pm.Model(coords={"year": quakes.index}) as model:
        state = pmhmm.AR1(pm.Beta("phi", 4, 1.5), pm.HalfNormal("sigma", 0.3))
        beta = pm.LogNormal("beta", 3, 0.5)

        def emission(g):
            return pm.Poisson.dist(beta * pm.math.exp(g))

        pmhmm.StateSpace("count", state, emission, observed=quakes, dims="year")
    return model


if __name__ == "__main__":
    figure, axes = plt.subplots(2, figsize=(9, 5.6), layout="constrained", sharex=True)
    fits, models = {}, {"three states": earthquakes.build_model(), "AR(1)": build_model()}
    for (name, model), ax in zip(models.items(), axes, strict=True):
        with model:
            fits[name] = pm.sample(chains=2, target_accept=0.9, random_seed=1)
            pmhmm.log_likelihood(fits[name])
            pmhmm.plot_states(fits[name], ax=ax)
    print(az.summary(fits["AR(1)"]).to_string())
    print(az.compare(fits).to_string())
    save(figure, "earthquake_levels")
