"""Residuals, moments and long-run summaries."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import fixed_model, posterior, without_a_cdf
from scipy import linalg, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P, MU = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([2.0, 9.0])
CYCLE = np.array([[0.5, 0.4, 0.1], [0.1, 0.6, 0.3], [0.3, 0.0, 0.7]])


@pytest.mark.parametrize("kind", ["one_step", "loo"])
@pytest.mark.parametrize("family", [pm.Poisson, pm.Normal])
def test_residuals_are_uniform_under_the_true_model_and_not_under_a_wrong_one(family, kind):
    y = pm.draw(pmhmm.HMM.dist(P, family.dist(MU), steps=3000), random_seed=0)

    def p_value(mu):
        model = fixed_model(P, family.dist(mu), y)
        return stats.kstest(
            pmhmm.pseudo_residuals({}, kind, model=model, random_seed=0), "norm"
        ).pvalue

    assert p_value(MU) > 0.01
    assert p_value(MU + 0.5) < 1e-6


@pytest.mark.parametrize("kind", ["one_step", "loo"])
def test_segments_equal_the_enumerated_cdf(kind):
    y = np.array([0, 3, np.nan, 12, 1])
    with fixed_model(P, pm.Poisson.dist(MU), y):
        found = pmhmm.pseudo_residuals({}, kind, discrete="segments")
        random = pmhmm.pseudo_residuals({}, kind, random_seed=0)
    E = np.nan_to_num(stats.poisson.logpmf(y[:, None], MU))
    rows = [slice(t, None) if kind == "one_step" else t for t in range(5)]
    weights = [reference.path_marginals(reference.hiding(E, r), P)[t] for t, r in enumerate(rows)]
    for bound, x in (("lower", y - 1), ("upper", y)):
        expected = stats.norm.ppf((weights * stats.poisson.cdf(x[:, None], MU)).sum(axis=1))
        np.testing.assert_allclose(found.sel(bound=bound), expected, rtol=1e-7)
    assert ((found[:, 0] < random) & (random < found[:, 2])).values.tolist() == [1, 1, 0, 1, 1]


def test_residuals_keep_their_size_far_in_both_tails():
    with fixed_model([[1.0]], pm.Normal.dist([0.0]), [-50.0, 50.0]):
        np.testing.assert_allclose(pmhmm.pseudo_residuals({}), [-50, 50], rtol=1e-6)


def test_residuals_need_a_cdf():
    model = fixed_model(P, without_a_cdf([0, 1]), [0.1, 0.2])
    with pytest.raises(ValueError, match=r"^pseudo_residuals: .*cdf"):
        pmhmm.pseudo_residuals({}, model=model)


def test_published_acf_of_the_geyser():
    with fixed_model([[0, 1], [0.827, 0.173]], pm.Bernoulli.dist([0.225, 1]), [1]):
        found, partial = pmhmm.acf({}, 4), pmhmm.acf({}, [1, 2, 3, 4], partial=True)
    # Both the published correlations and the parameters behind them are rounded to three places.
    np.testing.assert_allclose(found, [1, -0.541, 0.447, -0.370, 0.306], atol=1e-3)
    first = 0.827 / 1.827
    mean = 1 - 0.775 * first
    between = first * (1 - first) * 0.775**2 / (mean * (1 - mean))
    np.testing.assert_allclose(found[1:], between * (-0.827) ** np.arange(1, 5), rtol=1e-12)
    by_regression = [linalg.solve_toeplitz(found[:n], found[1 : n + 1])[-1] for n in range(1, 5)]
    np.testing.assert_allclose(partial, by_regression, rtol=1e-9)


def test_cross_correlations_match_a_simulated_series():
    emission = pm.MvNormal.dist(3 * np.eye(3)[:, :2], [[1, 0.5], [0.5, 2]])
    y = pm.draw(pmhmm.HMM.dist(CYCLE, emission, steps=1), random_seed=0)
    with fixed_model(CYCLE, emission, y, {"t": [0], "xy": list("xy")}, dims=("t", "xy")):
        found, implied = pmhmm.acf({}, 2), pmhmm.moments({})
    states = pm.draw(
        pmhmm.HMM.dist(CYCLE, pm.DiracDelta.dist(np.arange(3)), steps=300_000), random_seed=0
    )
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]], len(states))
    y = 3 * np.eye(3)[states, :2] + noise
    assert found.dims == ("lag", "xy", "xy_other")
    for lag in range(3):
        sample = np.corrcoef(y[: len(y) - lag].T, y[lag:].T)[:2, 2:]
        np.testing.assert_allclose(found.sel(lag=lag), sample, atol=0.01)
    np.testing.assert_allclose(implied["mean"], y.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(implied["covariance"], np.cov(y.T), atol=0.03)


A = np.array([0.3, 0.6])
FAMILIES = {
    "Beta": (lambda: pm.Beta.dist(A, 2), stats.beta(A, 2)),
    "BetaBinomial": (lambda: pm.BetaBinomial.dist(n=9, alpha=A, beta=2), stats.betabinom(9, A, 2)),
    "Binomial": (lambda: pm.Binomial.dist(9, A), stats.binom(9, A)),
    "Categorical": (
        lambda: pm.Categorical.dist(stats.binom(2, A[:, None]).pmf([0, 1, 2])),
        stats.binom(2, A),
    ),
    "Exponential": (lambda: pm.Exponential.dist(A), stats.expon(scale=1 / A)),
    "Gamma": (lambda: pm.Gamma.dist(3, A), stats.gamma(3, scale=1 / A)),
    "Geometric": (lambda: pm.Geometric.dist(A), stats.geom(A)),
    "Laplace": (lambda: pm.Laplace.dist(1, A), stats.laplace(1, A)),
    "Logistic": (lambda: pm.Logistic.dist(1, A), stats.logistic(1, A)),
    "LogNormal": (lambda: pm.LogNormal.dist(1, A), stats.lognorm(A, scale=np.e)),
    "NegativeBinomial": (lambda: pm.NegativeBinomial.dist(n=3, p=A), stats.nbinom(3, A)),
    "Normal": (lambda: pm.Normal.dist(1, A), stats.norm(1, A)),
    "StudentT": (lambda: pm.StudentT.dist(5, mu=1, sigma=A), stats.t(5, 1, A)),
    "Uniform": (lambda: pm.Uniform.dist(A, 2), stats.uniform(A, 2 - A)),
    "Weibull": (lambda: pm.Weibull.dist(2, A), stats.weibull_min(2, scale=A)),
    "list": (lambda: [pm.Poisson.dist(a) for a in A], stats.poisson(A)),
    "zero-inflated": (
        lambda: pm.ZeroInflatedBinomial.dist(psi=A, n=1, p=0.5),
        stats.bernoulli(A / 2),
    ),
}


def mixed_moments(means, variances):
    delta = reference.stationary(P)
    return delta @ means, delta @ (variances + means**2) - (delta @ means) ** 2


@pytest.mark.parametrize("case", FAMILIES)
def test_moments_equal_scipys(case):
    emission, each = FAMILIES[case]
    found = pmhmm.moments({}, model=fixed_model(P, emission(), [np.nan]))
    np.testing.assert_allclose(
        [found["mean"], found["variance"]], mixed_moments(*each.stats()), 1e-9
    )


@pytest.mark.parametrize(
    ("family", "scipy_family", "y"),
    [
        (pm.Dirichlet.dist, stats.dirichlet, [[0.2, 0.3, 0.5]]),
        (lambda p: pm.Multinomial.dist(4, p), lambda p: stats.multinomial(4, p), [[1, 1, 2]]),
    ],
)
def test_vector_moments_equal_scipys(family, scipy_family, y):
    found = pmhmm.moments({}, model=fixed_model([[1.0]], family(CYCLE[:1]), y))
    np.testing.assert_allclose(found["mean"], scipy_family(CYCLE[0]).mean())
    np.testing.assert_allclose(found["covariance"], scipy_family(CYCLE[0]).cov())


def test_other_moments_are_simulated_and_say_so():
    with pytest.warns(UserWarning, match="estimated from 20,000 simulated"):
        found = pmhmm.moments({}, model=fixed_model(P, pm.Gumbel.dist(MU, 1), [1]))
    expected = mixed_moments(*stats.gumbel_r(MU).stats())
    np.testing.assert_allclose([found["mean"], found["variance"]], expected, rtol=0.02)


def test_long_run_summaries():
    delta, stay = reference.stationary(CYCLE), np.diag(CYCLE)
    with fixed_model(CYCLE, pm.Normal.dist(np.arange(3)), [0.0], {"state": ["low", "mid", "high"]}):
        assert pmhmm.occupancy({}).sel(state="mid") == pytest.approx(delta[1])
        np.testing.assert_allclose(
            pmhmm.expected_transitions({}, 120), 119 * delta[:, None] * CYCLE
        )
        np.testing.assert_allclose(pmhmm.dwell_times({}), 1 / (1 - stay))
        lengths = pmhmm.dwell_times({}, longest=5)
    np.testing.assert_allclose(
        lengths, stats.geom.pmf(lengths["duration"].values, 1 - stay[:, None])
    )


def test_dwell_times_of_an_absorbing_chain():
    with fixed_model([[0.9, 0.1], [0, 1]], pm.Normal.dist(MU), [0.0], init=[1, 0]):
        np.testing.assert_allclose(pmhmm.dwell_times({}), [10, np.inf])


def test_summaries_follow_what_the_chain_varies_along():
    matrices = np.array([P, P[::-1]])
    expected, emission = [reference.stationary(m) for m in matrices], pm.Normal.dist(MU)
    coords = {"who": list("ab"), "t": range(3)}
    wide = fixed_model(matrices[:, None], emission, np.ones((2, 3)), coords, dims=("who", "t"))
    long = fixed_model(matrices[[0, 0, 1]], emission, np.ones(3), series=list("aab"))
    timed = fixed_model(matrices, emission, np.ones(2), {"t": range(2)}, dims="t")
    for model, dim in ((wide, "who"), (long, "series"), (timed, "t")):
        found = pmhmm.occupancy({}, model=model)
        assert found.dims == (dim, "state")
        np.testing.assert_allclose(found, expected)
        np.testing.assert_allclose(pmhmm.moments({}, model=model)["mean"], expected @ MU)
    assert pmhmm.acf({}, 2, model=long).dims == ("series", "lag")


def test_acf_with_covariates_needs_them_fixed():
    with pm.Model():
        emission = pm.Normal.dist(MU * pt.exp(pm.Data("x", [0.0, 1.0, 2.0]))[:, None])
        pmhmm.HMM("y", P, emission, observed=np.ones(3))
        with pytest.raises(ValueError, match="varies in time"):
            pmhmm.acf({})
        found = pmhmm.acf({}, 3, data={"x": [0.0]})
    np.testing.assert_allclose(
        found, pmhmm.acf({}, 3, model=fixed_model(P, pm.Normal.dist(MU), [0]))
    )


@pytest.mark.parametrize(
    ("emission", "law"),
    [
        (lambda: pm.BetaBinomial.dist(n=9, alpha=2.1, beta=5.3), stats.betabinom(9, 2.1, 5.3)),
        (lambda: pm.HyperGeometric.dist(N=30, k=12, n=9), stats.hypergeom(30, 12, 9)),
    ],
)
def test_bounded_counts_have_a_cdf(emission, law):
    ahead, x = pmhmm.predictive({}, 1, model=fixed_model([[1]], emission(), [3])), np.arange(-1, 11)
    np.testing.assert_allclose(ahead.cdf(x)[:, 0], law.cdf(x), 1e-9)
    np.testing.assert_allclose(ahead.sf(x)[:, 0], law.sf(x), 1e-9, 1e-15)


def test_residuals_of_the_last_category_are_finite():
    with pm.Model():
        pmhmm.HMM(
            "y", P, pm.Categorical.dist(pm.Dirichlet("p", np.ones((2, 3)))), observed=[0, 2, 1]
        )
        draws = posterior(p=np.random.default_rng(0).dirichlet(np.ones(3), (50, 2)))
        assert np.isfinite(pmhmm.pseudo_residuals(draws, average=False, random_seed=0)).all()
