"""NUTS recovers the parameters of simulated semi-Markov series: `make test-slow`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pmhmm
from pmhmm import dwell

pytestmark = pytest.mark.slow


def simulated(laws, jump, steps, rng):
    """Draw states stay by stay, without pmhmm."""
    state, states = 0, []
    while len(states) < steps:
        states += [state] * (1 + laws[state](rng))
        state = rng.choice(len(laws), p=jump[state])
    return np.array(states[:steps])


def assert_recovered(truth, relative_sd):
    idata = pm.sample(500, chains=2, initvals=pmhmm.find_starts(5, random_seed=0)[0], random_seed=0)
    idata = pmhmm.relabel(idata, by="mean")
    for name, value in truth.items():
        mean, sd = (
            getattr(idata.posterior[name], f)(("chain", "draw")).values for f in ("mean", "std")
        )
        print(name, mean.round(2).tolist(), sd.round(2).tolist())
        assert np.all(np.abs(mean - value) < 3.5 * sd)
        assert np.all(sd < relative_sd * np.asarray(value))
        assert az.rhat(idata)[name].max() < 1.02
    assert pmhmm.check_grid(idata)["ok"]


def test_poisson_stays_and_normal_emissions():
    rng, stay, mean, variance = np.random.default_rng(0), [3, 5], np.array([2, 4]), np.array([2, 3])
    states = simulated(
        [lambda rng, mu=mu: rng.poisson(mu) for mu in stay], 1 - np.eye(2), 5000, rng
    )
    with pm.Model():
        law = dwell.poisson(pm.Gamma("stay", 2, 0.5, shape=2))
        sigma = pm.math.sqrt(pm.Gamma("variance", 2, 1, shape=2))
        emission = pm.Normal.dist(pm.Normal("mean", 3, 3, shape=2), sigma)
        pmhmm.HSMM(
            "y", law, emission, sizes=20, observed=rng.normal(mean[states], variance[states] ** 0.5)
        )
        assert_recovered({"stay": stay, "mean": mean, "variance": variance}, relative_sd=0.1)


def test_negative_binomial_stays_and_poisson_emissions():
    rng, size, p = np.random.default_rng(0), np.array([0.5, 2, 10]), np.array([0.1, 0.3, 0.6])
    jump, mean = np.array([[0, 0.5, 0.5], [0.7, 0, 0.3], [0.8, 0.2, 0]]), np.array([6, 12, 18])
    laws = [lambda rng, k=k: rng.negative_binomial(size[k], p[k]) for k in range(3)]
    y = rng.poisson(mean[simulated(laws, jump, 5000, rng)])
    with pm.Model():
        law = dwell.negative_binomial(
            pm.Gamma("stay", 2, 0.4, shape=3), pm.LogNormal("size", 0.7, 1.2, shape=3)
        )
        emission = pm.Poisson.dist(pm.Gamma("mean", 2, 0.15, shape=3))
        pmhmm.HSMM(
            "y", law, emission, sizes=64, jump=pm.Dirichlet("jump", np.ones((3, 2))), observed=y
        )
        truth = {
            "stay": size * (1 - p) / p,
            "size": size,
            "mean": mean,
            "jump": jump[jump > 0].reshape(3, 2),
        }
        assert_recovered(truth, relative_sd=0.6)


def test_small_sizes_bias_the_mean_stay_and_check_grid_leads_out_of_it():
    rng = np.random.default_rng(0)
    states = simulated([lambda rng: rng.poisson(20)] * 2, 1 - np.eye(2), 5000, rng)
    y = rng.normal(3.0 * states)

    def fit(sizes):
        with pm.Model():
            law, emission = (
                dwell.poisson(pm.Gamma("stay", 2, 0.1)),
                pm.Normal.dist(np.array([0.0, 3.0])),
            )
            pmhmm.HSMM("y", law, emission, sizes=sizes, observed=y)
            best = pmhmm.find_starts(2, random_seed=0)[0]
            return float(best["stay"]), pmhmm.check_grid(best)

    with pytest.warns(UserWarning, match="Refit"):
        biased, check = fit(5)
    with pytest.warns(UserWarning, match="check again"):  # that advice came from a biased fit
        mended, second = fit(check["suggested_sizes"].values)
    assert fit(second["suggested_sizes"].values)[1]["ok"]
    print(f"sizes 5: {biased:.1f}; sizes {check['suggested_sizes'].values}: {mended:.1f}")
    assert biased == pytest.approx(7.7, abs=0.5)
    assert mended == pytest.approx(20, abs=1)


def test_published_posterior_of_the_volatility_model():
    with pm.Model():
        phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        returns = pmhmm.datasets.sp500()
        pmhmm.StochasticVolatility("y", phi, sigma, pm.LogNormal("beta", 0, 1), observed=returns)
        draws = pm.sample(chains=2, random_seed=1, progressbar=False).posterior
    for name, published in {"phi": 0.987, "sigma": 0.132, "beta": 0.83}.items():
        values = draws[name].values
        assert values.mean() == pytest.approx(published, abs=0.2 * values.std())
