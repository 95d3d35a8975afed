"""Each kind of emission: logp against SciPy, gradient against differences, gaps, and draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.8, 0.2], [0.3, 0.7]])
A = np.array([0.3, 0.6])  # one parameter in (0, 1) for each state
TRIALS = np.array([3, 9, 4, 12, 2, 7])
COUNTS, BITS = [1, 7, 0, 3, 2, 0], [1, 0, 0, 1, 1, 0]
REALS = [0.4, -1.2, 2.0, 0.7, 0.1, -1.5]
POSITIVE = np.abs(REALS)
COV = np.array([[1.0, 0.4], [0.4, 2.0]])
SIMPLEX = np.random.default_rng(0).dirichlet([2, 2, 2], 6)


def three(a):
    return pt.stack([a / 2, a / 2, 1 - a], axis=-1)


def laplace_logp(value, mu):
    return -abs(value - mu) - np.log(2)


def laplace_draws(mu, rng=None, size=None):
    return rng.laplace(mu, size=size)


def censored_logistic(y, a):
    y = np.asarray(y)
    inside = np.where(y == 2, stats.logistic.logsf(2, a), stats.logistic.logpdf(y, a))
    return np.where(y == -1.5, stats.logistic.logcdf(-1.5, a), inside)


# name: (emission from both states' parameters, data, log density of the data under one parameter)
CASES = {
    "Poisson": (
        lambda a: pm.Poisson.dist(5 * a),
        COUNTS,
        lambda y, a: stats.poisson.logpmf(y, 5 * a),
    ),
    "Binomial": (
        lambda a: pm.Binomial.dist(TRIALS[:, None], a),
        COUNTS,
        lambda y, a: stats.binom.logpmf(y, TRIALS, a),
    ),
    "Bernoulli": (pm.Bernoulli.dist, BITS, stats.bernoulli.logpmf),
    "Categorical": (
        lambda a: pm.Categorical.dist(three(a)),
        [0, 2, 1, 2, 2, 0],
        lambda y, a: np.log([a / 2, a / 2, 1 - a])[y],
    ),
    "NegativeBinomial": (
        lambda a: pm.NegativeBinomial.dist(n=3, p=a),
        COUNTS,
        lambda y, a: stats.nbinom.logpmf(y, 3, a),
    ),
    "ZeroInflatedPoisson": (
        lambda a: pm.ZeroInflatedPoisson.dist(a, 4 * a),
        COUNTS,
        lambda y, a: np.log((1 - a) * np.equal(y, 0) + a * stats.poisson.pmf(y, 4 * a)),
    ),
    "Normal": (
        lambda a: pm.Normal.dist(a, 2 * a),
        REALS,
        lambda y, a: stats.norm.logpdf(y, a, 2 * a),
    ),
    "StudentT": (
        lambda a: pm.StudentT.dist(nu=10 * a, mu=a),
        REALS,
        lambda y, a: stats.t.logpdf(y, 10 * a, a),
    ),
    "Gamma": (
        lambda a: pm.Gamma.dist(5 * a, 1),
        POSITIVE,
        lambda y, a: stats.gamma.logpdf(y, 5 * a),
    ),
    "VonMises": (
        lambda a: pm.VonMises.dist(a, 3 * a),
        REALS,
        lambda y, a: stats.vonmises.logpdf(y, 3 * a, a),
    ),
    "Mixture": (
        lambda a: pm.Mixture.dist([0.25, 0.75], [pm.Normal.dist(a), pm.Normal.dist(-a, 2)]),
        REALS,
        lambda y, a: np.log(0.25 * stats.norm.pdf(y, a) + 0.75 * stats.norm.pdf(y, -a, 2)),
    ),
    "Censored": (
        lambda a: pm.Censored.dist(pm.Logistic.dist(a), -1.5, 2),
        REALS,
        censored_logistic,
    ),
    "Truncated": (
        lambda a: pm.Truncated.dist(pm.Logistic.dist(a), lower=-2),
        REALS,
        lambda y, a: stats.logistic.logpdf(y, a) - stats.logistic.logsf(-2, a),
    ),
    "MvNormal": (
        lambda a: pm.MvNormal.dist(pt.stack([a, -a], axis=-1), COV),
        np.stack([REALS, POSITIVE], axis=1),
        lambda y, a: stats.multivariate_normal.logpdf(y, [a, -a], COV),
    ),
    "Multinomial": (
        lambda a: pm.Multinomial.dist(np.int64(4), three(a)),
        [[1, 1, 2], [0, 0, 4], [2, 2, 0], [3, 0, 1], [0, 1, 3], [1, 2, 1]],
        lambda y, a: stats.multinomial.logpmf(y, 4, [a / 2, a / 2, 1 - a]),
    ),
    "Dirichlet": (
        lambda a: pm.Dirichlet.dist(9 * three(a)),
        SIMPLEX,
        lambda y, a: stats.dirichlet.logpdf(y.T, 9 * np.array([a / 2, a / 2, 1 - a])),
    ),
    "CustomDist by logp": (
        lambda a: pm.CustomDist.dist(a, logp=laplace_logp, random=laplace_draws),
        REALS,
        stats.laplace.logpdf,
    ),
    "CustomDist by graph": (
        lambda a: pm.CustomDist.dist(a, dist=lambda a, size: pt.exp(pm.Normal.dist(a, size=size))),
        POSITIVE,
        lambda y, a: stats.lognorm.logpdf(y, 1, scale=np.exp(a)),
    ),
    "list of families": (
        lambda a: [pm.Normal.dist(a[0]), pm.Laplace.dist(a[1], 1)],
        REALS,
        lambda y, a: (stats.norm if a == A[0] else stats.laplace).logpdf(y, a),
    ),
    "list with covariates": (
        lambda a: [pm.Binomial.dist(TRIALS, a[0]), pm.Poisson.dist(a[1])],
        COUNTS,
        lambda y, a: stats.binom.logpmf(y, TRIALS, a) if a == A[0] else stats.poisson.logpmf(y, a),
    ),
    "list of MvNormal": (
        lambda a: [pm.MvNormal.dist(pt.stack([a[k], -a[k]]), COV) for k in range(2)],
        np.stack([REALS, POSITIVE], axis=1),
        lambda y, a: stats.multivariate_normal.logpdf(y, [a, -a], COV),
    ),
}


def model_of(emission, y):
    with pm.Model() as model:
        a = pm.Beta("a", 10 * A, 10 * (1 - A))
        pmhmm.HMM("y", pm.Dirichlet("P", 10 * P), emission(a), observed=y)
    return model


@pytest.mark.parametrize("gaps", [[], [0, 3]], ids=["whole", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_logp_and_gradient(case, gaps):
    emission, y, log_density = CASES[case]
    E = np.stack([log_density(y, a) for a in A], axis=1)
    if gaps:
        y = np.array(y, float)
        y[gaps], E[gaps] = np.nan, 0
    model = model_of(emission, y)
    assert [rv.name for rv in model.free_RVs] == ["a", "P"]
    found = model.compile_logp(model["y"])(model.initial_point())
    np.testing.assert_allclose(found, reference.enumerated_logp(E, P), rtol=1e-9)
    assert_gradient_is_right(model)


@pytest.mark.parametrize("case", CASES)
def test_draws_have_the_data_shape_and_lie_in_the_support(case):
    emission, y, _ = CASES[case]
    series = pmhmm.HMM.dist(P, emission(pt.as_tensor(A)), shape=(4, *np.shape(y)))
    drawn = pm.draw(series, random_seed=0)
    assert drawn.shape == (4, *np.shape(y))
    assert drawn.dtype == np.asarray(y).dtype
    assert np.isfinite(pm.logp(series, drawn).eval()).all()
    assert len(np.unique(drawn, axis=0)) > 1


@pytest.mark.parametrize(
    ("emission", "y"),
    [
        (lambda a: pm.Poisson.dist(a * np.array([0, 5])), COUNTS),
        (lambda a: pm.Bernoulli.dist(1 - a * np.array([0, 1])), BITS),
        (lambda a: pm.Uniform.dist(-2 - a, a * np.array([0.1, 9])), REALS),
        (lambda a: [pm.DiracDelta.dist(0), pm.Poisson.dist(a.sum())], COUNTS),
    ],
    ids=["zero rate", "certain", "bounded", "point mass"],
)
def test_gradient_is_right_when_some_states_cannot_emit_the_data(emission, y):
    assert_gradient_is_right(model_of(emission, y))


@pytest.mark.parametrize(
    "emission",
    [lambda s: pm.Normal.dist(0, [1, s]), lambda s: [pm.Normal.dist(), pm.Normal.dist(0, s)]],
)
def test_an_impossible_parameter_is_an_error_to_a_person_and_minus_inf_to_a_sampler(emission):
    sigma = pt.scalar()
    logp = pm.logp(pmhmm.HMM.dist(P, emission(sigma), steps=6), REALS)
    assert pm.compile([sigma], logp)(-1.0) == -np.inf
    with pytest.raises(pm.logprob.utils.ParameterValueError, match="sigma > 0"):
        logp.eval({sigma: -1.0})


def test_negative_values_are_fine_where_the_emission_allows_them():
    model = model_of(lambda a: pm.DiscreteUniform.dist([-3, -1], 3), [-2, 1])
    E = reference.log([[1 / 7, 0], [1 / 7, 1 / 5]])
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(
        reference.logp(E, P)
    )


@pytest.mark.parametrize(
    "case", ["ZeroInflatedPoisson", "Mixture", "Censored", "Truncated", "CustomDist by graph"]
)
def test_wrapped_emissions_that_differ_by_series(case):
    emission, y, log_density = CASES[case]
    scales = np.array([1.0, 0.5, 1.5])
    model = model_of(lambda a: emission(scales[:, None, None] * a), [y] * 3)
    each = [reference.logp(np.stack([log_density(y, s * a) for a in A], axis=1), P) for s in scales]
    (found,) = model.compile_logp(model["y"], sum=False)(model.initial_point())
    np.testing.assert_allclose(found, each, rtol=1e-9)
    assert pmhmm.forecast({"a": A, "P": P}, 2, model=model)["y"].shape == (3, 2)


@pytest.mark.parametrize("listed", [False, True])
def test_a_multivariate_normal_that_is_given_its_precision(listed):
    rng, P = np.random.default_rng(0), np.array([[0.9, 0.1], [0.2, 0.8]])
    y, covariances = rng.normal(size=(5, 3)), np.array([np.eye(3) + 0.5, 3 * np.eye(3) - 0.7])
    y[2, 1] = np.nan
    with pm.Model() as model:
        tau = pm.HalfNormal("factor", initval=2) * np.linalg.inv(covariances)
        each = [pm.MvNormal.dist(np.zeros(3), tau=tau[k]) for k in range(2)]
        pmhmm.HMM("y", P, each if listed else pm.MvNormal.dist(np.zeros(3), tau=tau), observed=y)
    logs = [
        [stats.multivariate_normal.logpdf(row[s], cov=cov[s][:, s] / 2) for cov in covariances]
        for row, s in zip(y, ~np.isnan(y), strict=True)
    ]
    exact = reference.logp(np.array(logs), P)
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_a_multivariate_normal_with_a_covariance_for_each_state(size):
    rng, P = np.random.default_rng(size), np.array([[0.9, 0.1], [0.2, 0.8]])
    means, y = rng.normal(size=(2, size)), rng.normal(size=(6, size))
    covariances = np.array([np.cov(x).reshape(size, size) for x in rng.normal(size=(2, size, 20))])
    with pm.Model() as model:
        added = pm.HalfNormal("added", initval=0.5) * np.eye(size)
        pmhmm.HMM("y", P, pm.MvNormal.dist(means, covariances + added), observed=y)
    laws = map(stats.multivariate_normal, means, covariances + 0.5 * np.eye(size))
    exact = reference.logp(np.stack([law.logpdf(y) for law in laws], axis=-1), P)
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(exact, rel=1e-12)
    assert_gradient_is_right(model)
