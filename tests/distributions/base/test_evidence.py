"""Censored values and known states."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import assert_gradient_is_right, fixed_model, posterior, without_a_cdf
from scipy import special, stats

import pmhmm
from pmhmm.intervals import log_interval

pytestmark = pytest.mark.usefixtures("interpreted")

P, NAN, INF = np.array([[0.8, 0.2], [0.4, 0.6]]), np.nan, np.inf
MANY = posterior(unused=np.zeros(300)).drop_vars("unused")


def by_density(law, lower, upper):
    """Integrate or add up SciPy's log density, from the end that is nearer the median."""
    start, sign = (lower, 1) if lower > law.median() else (upper, -1)
    if isinstance(law.dist, stats.rv_discrete):
        return special.logsumexp(law.logpmf(start + sign * np.arange(min(upper - lower + 1, 1e5))))
    steps = np.r_[0, np.logspace(-12, 0, 2000)] * min(upper - lower, 1e8 * abs(start))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    x = start + sign * (steps[:-1, None] + np.diff(steps)[:, None] * (nodes + 1) / 2)
    with np.errstate(over="ignore"):
        return special.logsumexp(law.logpdf(x), b=np.diff(steps)[:, None] * weights / 2)


LAWS = {
    "normal": (pm.Normal, (1, 2), stats.norm(1, 2), [(90, INF), (-INF, -500), (60, 60.001)]),
    "lognormal": (pm.LogNormal, (0, 0.1), stats.lognorm(0.1), [(90, INF), (0, 0.01)]),
    "t": (lambda nu: pm.StudentT.dist(nu), (3,), stats.t(3), [(900, INF), (-40, -39)]),
    "gamma": (pm.Gamma, (3, 2), stats.gamma(3, scale=0.5), [(20, INF), (900, INF), (500, 500.1)]),
    "exponential": (pm.Exponential, (2,), stats.expon(scale=0.5), [(15, INF), (900, 901)]),
    "weibull": (pm.Weibull, (2, 1), stats.weibull_min(2), [(5, INF), (50, INF), (8, 8.1)]),
    "gumbel": (pm.Gumbel, (0, 1), stats.gumbel_r(), [(30, INF), (-INF, -8)]),
    "pareto": (pm.Pareto, (2, 1), stats.pareto(2), [(1e6, INF)]),
    "poisson": (pm.Poisson, (3,), stats.poisson(3), [(30, INF), (1000, INF), (400, 402)]),
    "large poisson": (pm.Poisson, (1e4,), stats.poisson(1e4), [(10_700, INF), (-INF, 100)]),
    "negative binomial": (pm.NegativeBinomial, (4, 2), stats.nbinom(2, 1 / 3), [(3000, INF)]),
    "binomial": (pm.Binomial, (50, 0.1), stats.binom(50, 0.1), [(45, INF), (49, 50)]),
    "geometric": (pm.Geometric, (0.01,), stats.geom(0.01), [(5000, INF), (5000, 5099)]),
}


@pytest.mark.parametrize("name", LAWS)
def test_intervals_in_the_middle_and_far_in_the_tails(name):
    family, parameters, law, far = LAWS[name]
    low, middle, high = law.ppf([0.2, 0.5, 0.9])
    near = np.array([(low, high), (-INF, middle), (middle, INF), (-INF, INF)])
    is_discrete = isinstance(law.dist, stats.rv_discrete)
    exact = np.log(law.cdf(near[:, 1]) - law.cdf(near[:, 0] - is_discrete))
    exact = np.r_[exact, [by_density(law, *ends) for ends in far]]
    x = pt.dscalar()
    dist = getattr(family, "dist", family)(*parameters[:-1], x)
    logs = log_interval(dist, *map(pt.as_tensor, np.r_[near, far].T))
    function = pm.compile([x], [logs, pt.grad(logs.sum(), x)])
    found, gradient = function(parameters[-1])
    np.testing.assert_allclose(found, exact, atol=1e-5)
    slope = reference.numeric_gradient(lambda v: function(parameters[-1] * v[0])[0].sum(), [1.0])
    assert gradient * parameters[-1] == pytest.approx(slope[0], rel=1e-4)


def test_rounded_data_need_no_values():
    y, mu = np.array([0.0, 3, 2, -1]), np.array([0.0, 2.5])
    distance = np.abs(y[:, None] - mu)
    masses = stats.norm.sf(distance - 0.5, 0, 0.3) - stats.norm.sf(distance + 0.5, 0, 0.3)
    model = fixed_model(P, pm.Normal.dist(mu, 0.3), [NAN] * 4, censored=(y - 0.5, y + 0.5))
    assert model.compile_logp()({}) == pytest.approx(reference.logp(np.log(masses), P))


def test_a_zero_inflated_count_and_bounds_in_data():
    rate, psi = np.array([1.0, 6.0]), 0.7
    with pm.Model() as model:
        lower, upper = pm.Data("lower", [0.0, 4.0, 2.0]), pm.Data("upper", [1.0, INF, 2.0])
        emission = pm.ZeroInflatedPoisson.dist(psi, rate * pm.LogNormal("scale", 0, 0.1, initval=1))
        pmhmm.HMM("y", P, emission, observed=[0, 4, 2], censored=(lower, upper))
    law = stats.poisson(rate)
    E = np.log([1 - psi + psi * law.cdf(1), psi * law.sf(3), psi * law.pmf(2)])
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(
        reference.logp(E, P)
    )
    assert_gradient_is_right(model)


@pytest.mark.parametrize("is_count", [False, True])
def test_censored_values_are_drawn_and_scored_within_their_intervals(is_count):
    law = stats.poisson(4) if is_count else stats.norm(4, 2)
    emission = pm.Poisson.dist([4, 4]) if is_count else pm.Normal.dist([4, 4], 2)
    with fixed_model(P, emission, [3, NAN, NAN], censored=([NAN, 5, 30], [NAN, 7, INF])):
        filled = pmhmm.sample_missing(MANY.isel(draw=slice(60)), random_seed=0).values[0]
        ends = pmhmm.pseudo_residuals({}, discrete="segments").values[1]
    assert (filled[:, 0] == 3).all()
    assert 5 <= filled[:, 1].min() <= filled[:, 1].max() <= 7
    assert filled[:, 1].mean() == pytest.approx(law.expect(lb=5, ub=7, conditional=True), abs=0.25)
    assert 30 <= filled[:, 2].min() <= filled[:, 2].max() < 34
    np.testing.assert_allclose(stats.norm.cdf(ends[[0, 2]]), law.cdf([5 - is_count, 7]))


def test_known_states_steer_draws_and_residuals_and_do_not_outlive_their_data():
    mu, known = np.array([0.0, 9.0]), [1, -1, 0, NAN]
    dist = pmhmm.HMM.dist(P, pm.Normal.dist(mu, 0.1), known_states=known, size=3000)
    high = (pm.draw(dist, random_seed=0) > 4).mean(axis=0)
    np.testing.assert_allclose(high, [1, 0.6 * 0.4 / (0.6 * 0.4 + 0.4 * 0.8), 0, 0.2], atol=0.03)
    with fixed_model(P, pm.Normal.dist(mu), [1.0, 0, 8, 9], known_states=known):
        assert pmhmm.viterbi({}).values.tolist() == [1, 0, 0, 1]
        assert pmhmm.pseudo_residuals({}).values[2] == pytest.approx(8)
        assert pmhmm.viterbi({}, observed=[1.0, 0, 8, 9]).values.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_states": [0, 2, 1]}, r"known_states\[1\] is 2, but states count from 0 to 1"),
        ({"known_states": [0, 0.5, 1]}, r"known_states\[1\] is 0.5"),
        ({"known_states": [0, 1]}, r"known_states has shape \(2,\) but the data have 3 steps"),
        ({"known_states": ["a", "b", "a"]}, "has names, but the model has no coordinate"),
        ({"censored": np.zeros(3)}, r"must be a pair \(lower, upper\)"),
        ({"censored": ([2, NAN, NAN], [1, NAN, NAN])}, r"gives \[2, 1\] at \[0\], which holds no"),
        ({"censored": (0, INF)}, r"observed\[2\] is -1, but censored puts it in \[0, inf\]"),
        ({"censored": ([0, 0], [1, 1])}, r"censored\[0\] has shape \(2,\) but the data have 3"),
    ],
)
def test_bad_evidence(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fixed_model(P, pm.Normal.dist([0, 1]), [1.0, 0.5, -1.0], **options)


def test_new_data_are_held_against_their_bounds():
    with pm.Model() as model:
        y = pm.Data("data", [1.0, 2.0])
        pmhmm.HMM("y", P, pm.Normal.dist([0, 1]), observed=y, censored=([0.5, 1.5], [1.5, 2.5]))
        pm.set_data({"data": [101.0, 102.0]})
    with pytest.raises(ValueError, match="outside its `censored` bounds"):
        model.compile_logp()({})


def test_labelled_options_follow_the_data():
    y = xr.DataArray(np.zeros((3, 3)), {"t": range(3), "id": list("abc")})
    known, coords = xr.full_like(y, -1), {"t": range(3), "id": list("abc")}
    known.loc[2, "a"] = 1
    with fixed_model(P, pm.Normal.dist([0, 3]), y, coords, dims=("id", "t"), known_states=known):
        assert pmhmm.viterbi({}).values.tolist() == [[0, 0, 1], [0, 0, 0], [0, 0, 0]]
    series = y.sel(id="a").to_pandas()
    with pytest.raises(ValueError, match="known_states has the labels of observed in another"):
        fixed_model(P, pm.Normal.dist([0, 3]), series, known_states=series[::-1])


def test_censoring_needs_a_cdf():
    with pytest.raises(ValueError, match="needs the emission's cdf"):
        fixed_model(P, without_a_cdf([0, 1]), [NAN], censored=([0.0], [1.0]))
