"""Do calm and turbulent spells of the S&P 500 last as long as an HMM says? Daily returns, 1990s."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from output import report, save

import pmhmm


def build_model(semi_markov):
    returns = pmhmm.datasets.sp500()
    with pm.Model(coords={"day": returns.index, "state": ["calm", "turbulent"]}) as model:
        ordered = pm.distributions.transforms.Ordered(positive=True)
        sigma = pm.LogNormal(
            "sigma", np.log([0.6, 1.4]), 0.2, dims="state", default_transform=ordered
        )
        emission = pm.Normal.dist(pm.Normal("mu", 0, 0.2, dims="state"), sigma)
        stay = pm.LogNormal("stay", 3, 1, dims="state")  # the mean number of days after the first
        if semi_markov:
            # With alpha = 1 this is the HMM. Below 1, most spells are short and a few very long.
            dwell = pmhmm.dwell.negative_binomial(stay, pm.LogNormal("alpha", 0, 1, dims="state"))
            pmhmm.HSMM("return", dwell, emission, sizes=400, observed=returns, dims="day")
        else:
            leave = 1 / (1 + stay)
            P = [[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]
            pmhmm.HMM("return", P, emission, observed=returns, dims="day")
    return model


if __name__ == "__main__":
    models, fits = {"HMM": build_model(False), "HSMM": build_model(True)}, {}
    for name, model in models.items():
        fits[name] = pmhmm.sample(model=model, chains=2, random_seed=1)
        pmhmm.log_likelihood(fits[name], model=model)
    print(az.compare(fits).to_string())

    with models["HSMM"]:
        idata = fits["HSMM"]
        report(idata)
        print(pmhmm.check_grid(idata).attrs["advice"])
        figure, axes = plt.subplots(2, figsize=(9, 6.5), layout="constrained")
        pmhmm.plot_states(idata, ax=axes[0])
        pmhmm.plot_dwell(idata, 60, ax=axes[1]).set_yscale("log")
        save(figure, "semi_markov")
