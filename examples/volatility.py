"""Stochastic volatility with heavy tails for the S&P 500: decoded, forecast and backtested."""

import matplotlib.pyplot as plt
import pymc as pm
from output import report, save

import pmhmm

TESTED = 644  # the last days, which the fit does not see


def build_model(returns):
    with pm.Model(coords={"day": returns.index}) as model:
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        beta, nu = pm.LogNormal("beta", 0, 1), pm.Gamma("nu", 2, 0.1)
        options = {"nu": nu, "mean": pm.Normal("mean", 0, 0.2), "observed": returns, "dims": "day"}
        pmhmm.StochasticVolatility("return", phi, sigma, beta, **options)
    return model


if __name__ == "__main__":
    returns = pmhmm.datasets.sp500()
    with build_model(returns.iloc[:-TESTED]):
        idata = pm.sample(chains=2, random_seed=1)
        report(idata)
        print(pmhmm.check_grid(idata, draws=5).advice)

        # Each function runs the filter once for each draw, and a hundred are enough here.
        thinned = idata.isel(draw=slice(None, None, 20))
        limit = pmhmm.predictive(thinned, 1, observed=returns).quantile(0.01).item()
        print(f"Tomorrow's 1% value at risk is {limit:.2f}%.")
        test = pmhmm.backtest(thinned, -TESTED, observed=returns, draws=30)
        print(
            f"{test['n_exceptions'].item()} exceptions in {TESTED} days: {test['zone'].item()}. "
            f"Jarque-Bera p = {test['jarque_bera_pvalue'].item():.2g}."
        )

        figure, axes = plt.subplots(3, figsize=(9, 8.5), layout="constrained")
        pmhmm.plot_volatility(thinned, observed=returns, ax=axes[0])
        pmhmm.plot_forecast(thinned, steps=30, observed=returns, ax=axes[1])
        pmhmm.plot_backtest(thinned, -TESTED, observed=returns, draws=30, ax=axes[2])
        save(figure, "volatility")
