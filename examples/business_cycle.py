"""Recessions as a regime of US growth, by Hamilton's (1989) switching-mean autoregression.

The data are the quarterly real GDP of 1959 to 2009 that statsmodels ships, from the US Bureau of
Economic Analysis. So this needs `pip install statsmodels`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from output import report, save
from statsmodels.datasets import macrodata

import pmhmm

LAGS = 2
STATES = pmhmm.transitions.memory_states(2, LAGS)  # now, and each lag's


def load_growth():
    gdp = macrodata.load_pandas().data["realgdp"]
    gdp.index = pd.date_range("1959-01-01", periods=len(gdp), freq="QS")
    return 100 * np.log(gdp).diff().dropna()


def build_model(growth):
    with pm.Model(coords={"quarter": growth.index}) as model:
        P = pm.Dirichlet("P", [[8, 2], [1, 19]])  # recessions of about a year, expansions of five
        mean = pm.Normal("mean", [-0.5, 1.0], 0.3)[STATES]
        phi, sigma = pm.Normal("phi", 0, 0.3, shape=LAGS), pm.HalfNormal("sigma", 1)

        def emission(past):
            return pm.Normal.dist(mean[:, 0] + (past @ phi)[:, None] - mean[:, 1:] @ phi, sigma)

        chain = pmhmm.transitions.with_memory(P, LAGS)
        pmhmm.HMM("growth", chain, emission, lags=LAGS, observed=growth, dims="quarter")
    return model


if __name__ == "__main__":
    growth = load_growth()
    with build_model(growth):
        idata = pm.sample(chains=2, random_seed=1)
        report(idata)
        recession = pmhmm.state_probs(idata).sel(state=STATES[:, 0] == 0).sum("state", skipna=False)
        years = growth.index[recession.values > 0.5].year.unique()
        print("Years with a probable recession:", *years)

        figure, axes = plt.subplots(2, figsize=(9, 5.6), layout="constrained")
        axes[0].fill_between(growth.index, recession, step="mid", color="#0072B2", linewidth=0)
        axes[0].set(ylabel="Pr(recession)", ylim=(0, 1))
        pmhmm.plot_forecast(idata, steps=12, random_seed=1, ax=axes[1])
        save(figure, "business_cycle")
