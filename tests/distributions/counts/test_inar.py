"""What is particular to INAR: published figures, large counts, covariates and gaps."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import arviz_result, assert_gradient_is_right, posterior, unbundled
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import numeric_gradient
from scipy import special, stats

import pmhmm
from pmhmm.kernels.numerics.convolution import log_convolution
from pmhmm.kernels.runtime.compilation import run

interpreted = pytest.mark.usefixtures("interpreted")


def log_convolved(logs, total):
    """Of sequences that are indexed by the count, in log space throughout."""
    first, *middle, last = (each[: total + 1] for each in logs)
    for each in middle:
        first = np.array(
            [special.logsumexp(first[: s + 1] + each[s::-1]) for s in range(total + 1)]
        )
    return special.logsumexp(first + last[::-1])


def log_step(x, past, alpha, innovation):
    k = np.arange(x + 1)
    survivors = [stats.binom.logpmf(k, n, p) for n, p in zip(past, alpha, strict=True)]
    return log_convolved([*survivors, innovation.logpmf(k)], x)


def logp(y, alpha, innovation):
    with pm.Model() as model:
        pmhmm.INAR("y", alpha, innovation, observed=y)
    return model.compile_logp()({})


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 4), st.sampled_from([1.0, 40.0, 900.0]))
def test_the_kernel_is_exact_for_any_weights(seed, counts, roughness):
    rng = np.random.default_rng(seed)
    tables, total = rng.normal(0, roughness, (2 * counts, 12)), rng.integers(12)
    tables[rng.random(tables.shape) < 0.15] = -np.inf
    limits, slopes = rng.integers(3, 12, counts), rng.normal(0, roughness, (counts, 2))
    rows, k = np.arange(2 * counts).reshape(counts, 2), np.arange(12)

    def expected(tables, slopes):
        each = zip(tables[::2], tables[1::2], limits, slopes, strict=True)
        logs = [
            np.where(k <= n, a + b[n - k] + s * k + r * (n - k), -np.inf)
            for a, b, n, (s, r) in each
        ]
        return log_convolved(logs, total)

    case = np.r_[np.c_[rows, limits, slopes].ravel(), total]
    (value,), by_table, by_case = run(log_convolution, tables, case[None], np.array([2.0]))
    by_slope = by_case[0, :-1].reshape(counts, 5)[:, 3:]
    assert value == pytest.approx(expected(tables, slopes), rel=1e-11, abs=1e-11)
    if np.isfinite(value):
        by_table, way = (by_table / 2).ravel(), rng.normal(size=tables.shape)
        along = numeric_gradient(lambda h: expected(tables + h * way, slopes), 0.0, 1e-5)
        assert by_table @ way.ravel() == pytest.approx(along, abs=1e-5)
        along = numeric_gradient(
            lambda h: expected(tables, slopes + h * way[:counts, :2]), 0.0, 1e-5
        )
        assert (by_slope * way[:counts, :2]).sum() / 2 == pytest.approx(along, abs=1e-4)


@interpreted
def test_the_polio_figure():
    y = unbundled("polio").iloc[:, -1]
    assert logp(y, 0.2, pm.Poisson.dist(1.1)) == pytest.approx(-290.5005191, abs=1e-7)


@interpreted
@pytest.mark.parametrize(
    "alpha", [[0.6], [0.0], [0.999], [0.4, 0.2], [0.01, 0.98], [0.3, 0.2, 0.1]]
)
def test_counts_in_the_thousands_and_wild_jumps(alpha):
    y, order = np.array([1500, 1480, 1530, 1535, 40, 2100]), len(alpha)
    innovation = stats.nbinom(50, 50 / 650)
    steps = [log_step(y[t], y[t - 1 :: -1][:order], alpha, innovation) for t in range(order, 6)]
    assert logp(y, alpha, pm.NegativeBinomial.dist(600, 50)) == pytest.approx(sum(steps), 1e-10)


@interpreted
def test_terms_and_forecasts_for_counts_in_the_thousands():
    y, x = np.array([2500, 2480, 2590, 2535]), np.arange(2100, 3000)
    with pm.Model():
        pmhmm.INAR("y", 0.6, pm.Poisson.dist(1000), observed=y)
        term, stationary = pmhmm.log_likelihood({}, "loo")[2], pmhmm.predictive({}, 2).cdf(x)
    with pm.Model():  # the same model, by the route that any innovation takes
        pmhmm.Branching("y", pm.Bernoulli.dist(0.6), pm.Poisson.dist(1000), observed=y)
        assert pmhmm.log_likelihood({}, "loo")[2] == pytest.approx(term)
        np.testing.assert_allclose(pmhmm.predictive({}, 2).cdf(x), stationary, atol=1e-10)
    steps = [log_step(y[t], [y[t - 1]], [0.6], stats.poisson(1000)) for t in (2, 3)]
    assert term == pytest.approx(sum(steps) - log_step(y[3], [y[1]], [0.36], stats.poisson(1600)))


@interpreted
@pytest.mark.parametrize("family", ["Poisson", "NegativeBinomial", "ZeroInflatedPoisson"])
def test_covariates_in_the_likelihood_and_forecasts(family):
    y, x = np.array([2, 0, 3, 5, 1, 4]), np.array([0.3, -1, 0.5, 1.2, -0.2, 0.8, 1.5, -0.7])
    alpha, mu, k = special.expit(x), np.exp(0.5 * x), np.arange(60)
    make, pmf = {
        "Poisson": (pm.Poisson.dist, stats.poisson.pmf(k, mu[:, None])),
        "NegativeBinomial": (
            lambda mu: pm.NegativeBinomial.dist(mu, 5),
            stats.nbinom.pmf(k, 5, 5 / (5 + mu[:, None])),
        ),
        "ZeroInflatedPoisson": (
            lambda mu: pm.ZeroInflatedPoisson.dist(0.7, mu),
            0.7 * stats.poisson.pmf(k, mu[:, None]) + 0.3 * (k == 0),
        ),
    }[family]
    P = [
        [np.convolve(stats.binom.pmf(k, n, a), p)[:60] for n in k]
        for a, p in zip(alpha, pmf, strict=True)
    ]
    P = np.array(P)
    first = stats.poisson.logpmf(y[0], mu[0] / (1 - alpha[0])) if family == "Poisson" else 0
    with pm.Model() as model:
        covariate, slope = pm.Data("x", x[:6]), pm.Normal("slope", 1, 0.1)
        innovation = make(pt.exp(0.5 * slope * covariate))
        pmhmm.INAR("y", pt.sigmoid(slope * covariate), innovation, observed=y)
        exact = pmhmm.predictive({"slope": 1.0}, 2, data={"x": x[6:]})
        paths = pmhmm.forecast(posterior(slope=np.ones(300)), 2, data={"x": x[6:]}, random_seed=0)
        with pytest.raises(ValueError, match="Give 2 future rows"):
            pmhmm.forecast({"slope": 1.0}, 2)
    found = model.compile_logp(model["y"])({"slope": 1.0})
    assert found == pytest.approx(first + np.log(P[range(1, 6), y[:-1], y[1:]]).sum())
    assert_gradient_is_right(model)
    laws = np.stack([P[6, y[-1]], P[6, y[-1]] @ P[7]])
    np.testing.assert_allclose(exact.cdf(k[:9]), laws.cumsum(axis=1).T[:9], atol=1e-10)
    np.testing.assert_allclose(paths["y"].mean(("chain", "draw")), laws @ k, atol=0.4)


@interpreted
def test_a_gap_costs_a_conditional_model_the_rows_that_take_it_as_a_lag():
    y, innovation = [2, 1, 3, None, 0, 4, 1, 2, 2, 1], pm.Poisson.dist(1)
    apart = logp(y[:3], [0.3, 0.2], innovation) + logp(y[4:], [0.3, 0.2], innovation)
    assert logp(y, [0.3, 0.2], innovation) == pytest.approx(apart)
    with pm.Model():
        pmhmm.INAR("y", [0.3, 0.2], innovation, observed=[*y, None])
        for function in (pmhmm.forecast, pmhmm.predictive):
            with pytest.raises(ValueError, match="and one is missing"):
                function({}, 2)


@interpreted
def test_a_far_tail_has_its_residual():
    with pm.Model():
        pmhmm.INAR("y", 0.0, pm.Poisson.dist(3), observed=[2, 60])
        found = pmhmm.pseudo_residuals({}, discrete="segments")[1, ::2]
    np.testing.assert_allclose(found, stats.norm.isf(stats.poisson.sf([59, 60], 3)), 1e-5)


@interpreted
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_models_are_compared_on_the_same_rows():
    y, rates, fits = (
        pmhmm.datasets.earthquakes()[:20],
        np.random.default_rng(0).normal(9, 0.3, 200),
        {},
    )
    builders = {
        "HMM": lambda mu: (pmhmm.HMM, np.full((2, 2), 0.5), pm.Poisson.dist(mu * [1.5, 3])),
        "INAR(2)": lambda mu: (pmhmm.INAR, [0.4, 0.1], pm.Poisson.dist(mu)),
    }
    for name, builder in builders.items():
        with pm.Model():
            family, *arguments = builder(pm.LogNormal("mu", 2))
            family("y", *arguments, observed=y)
            fits[name] = arviz_result(posterior(chains=2, mu=rates))
            pmhmm.log_likelihood(fits[name], start=2)
    assert [fit.log_likelihood["y"].shape for fit in fits.values()] == [(2, 100, 18)] * 2
    assert set(az.compare(fits).index) == set(builders)


@pytest.mark.parametrize("mode", [None, "JAX"])
def test_the_gradient_on_real_backends(mode):
    y = [3, 1, 0, 4, 2, 2, 5]
    with pm.Model() as model:
        alpha, mu = pm.Beta("alpha", 2, 5, shape=2), pm.LogNormal("mu")
        pmhmm.INAR("y", alpha, pm.NegativeBinomial.dist(mu, 2 * mu), observed=y)
        series, means = np.repeat(range(3), 3), mu * np.array([1, 3, 9])
        rows = np.r_[y, np.nan, 1]
        z = pmhmm.INAR("z", alpha[0], pm.Poisson.dist(means[series]), series=series, observed=rows)
        pmhmm.INAR("wide", alpha[0], pm.Poisson.dist(means[:, None]), observed=rows.reshape(3, 3))
    assert_gradient_is_right(model, mode or pytensor.config.mode)
    long, wide = model.compile_logp([z, model["wide"]], sum=False, mode=mode)(model.initial_point())
    assert long == pytest.approx(wide.sum())


@interpreted
def test_a_negative_count_is_impossible_even_among_those_given():
    series = pmhmm.INAR.dist([0.4, 0.2], pm.Poisson.dist(2), steps=4)
    assert pm.logp(series, [1, -5, 2, 2]).eval() == -np.inf


def test_a_covariate_that_is_one_row_short_is_pointed_out():
    with pm.Model(), pytest.warns(UserWarning, match="taken as 5 lags of 6 steps"):
        pmhmm.INAR("y", np.full(5, 0.1), pm.Poisson.dist(2), observed=[1, 0, 2, 3, 1, 2])


@interpreted
def test_units_that_never_leave_are_all_in_the_count():
    alpha, y = pt.dscalar(), [[2, 2], [4, 4]]
    for beta in (0.1, 0.2, 0.3):
        logp = pm.logp(pmhmm.BinomialAR.dist(4, alpha, beta, steps=2), y)
        np.testing.assert_allclose(logp.eval({alpha: 1.0}), [-np.inf, 0], atol=1e-12)
