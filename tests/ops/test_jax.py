"""The JAX backend equals the Numba kernels."""

import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import REWRITTEN, assert_gradient_is_right, logp_and_gradient
from sampled_models import QUICK, assert_posterior_is_right, free_model, model
from scipy import stats

import pmhmm

pytest.importorskip("numpyro", reason="needs the `jax` extra")
pytestmark = pytest.mark.usefixtures("interpreted")  # all but the graphs that ask for JAX


def assert_jax_agrees(model):
    from jax import jit, value_and_grad
    from pymc.sampling.jax import get_jaxified_logp

    function, point = logp_and_gradient(model)
    value, gradient = function(point)
    logp, values = get_jaxified_logp(model), list(model.initial_point().values())
    found_value, parts = jit(value_and_grad(logp))(values)
    np.testing.assert_allclose(found_value, value, rtol=1e-9)
    found = np.concatenate([part.ravel() for part in parts])
    np.testing.assert_allclose(found, gradient, rtol=1e-9)


def test_numpyro():
    assert_posterior_is_right(pm.sample(model=model(), nuts_sampler="numpyro", **QUICK))


@pytest.mark.parametrize("long_format", [False, True])
def test_a_panel_with_covariates_and_gaps(long_format):
    rng = np.random.default_rng(0)
    y = rng.normal(size=8 if long_format else (2, 8))
    y[..., 3] = np.nan
    with pm.Model(coords={"state": range(3)}) as panel:
        x = pm.Data("x", rng.normal(size=8))[:, None, None]
        P = pt.special.softmax(x * pm.Normal("slope", np.eye(3)), axis=-1)
        emission = pm.Normal.dist(pm.Normal("mu", np.arange(3), dims="state"))
        series = list("aaabbbbc") if long_format else None
        pmhmm.HMM("y", P, emission, series=series, observed=y)
    assert_jax_agrees(panel)


def test_emissions_with_kernels_of_their_own():
    rng = np.random.default_rng(0)
    y, x = rng.poisson(3, (9, 4, 7)).astype(float), rng.normal(size=(4, 3))
    y[0, 1, 0] = y[2, 2, 3] = np.nan
    with pm.Model() as channels:
        a, P = pm.Normal("a", rng.normal(size=(2, 2))), pm.Dirichlet("P", 1 + np.eye(2))
        each = [
            pmhmm.Joint(pm.Poisson.dist(pt.exp(a))),
            pmhmm.Joint(pm.Normal.dist(a, pt.exp(a.T))),
            pm.MvNormal.dist(a, np.eye(2) + a @ a.T),
            pm.Poisson.dist(pt.exp(x @ pm.Normal("slopes", shape=(3, 2)))),
        ]
        pmhmm.HMM("y", P, pmhmm.Joint(each), observed=y)
    assert_jax_agrees(channels)


def test_the_case_that_rescaling_gets_wrong():
    y, means, P, init = reference.rescaling_trap()
    E, matrix = pt.matrix(shape=(65, 2)), pt.matrix(shape=(2, 2))
    logp = pmhmm.marginal_logp(E, matrix, init)
    function = pm.compile([E, matrix], [logp, *pytensor.grad(logp, [E, matrix])], mode="JAX")
    logs = stats.norm.logpdf(y[:, None], means)
    value, by_emission, by_P = function(logs, P)
    assert value == pytest.approx(-1060.3742261529, abs=1e-9)
    expected = reference.gradients(logs, P, init)
    np.testing.assert_allclose(by_emission, expected[0], rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(by_P, np.where(P > 0, expected[1], 0), rtol=1e-9)
    assert function(np.full((65, 2), -np.inf), P)[0] == -np.inf


def test_stationary_and_its_gradient():
    P = pt.matrix(shape=(4, 4))
    delta = pmhmm.transitions.stationary(P)
    outputs, value = (
        [delta, pytensor.grad(delta[1], P)],
        np.random.default_rng(0).dirichlet([1] * 4, 4),
    )
    for found, expected in zip(
        *(pm.compile([P], outputs, mode=m)(value) for m in ("JAX", REWRITTEN)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15)


def test_draws():
    P = np.array([[0.9, 0.1], [0.4, 0.6]])
    series = pmhmm.HMM.dist(P, pm.Bernoulli.dist(np.array([0.0, 1.0])), shape=(5000, 2))
    counts = np.bincount(np.array(pm.draw(series, mode="JAX", random_seed=0)) @ [2, 1])
    assert stats.chisquare(counts, 5000 * ([[0.8], [0.2]] * P).ravel()).pvalue > 0.01


@pytest.mark.parametrize("law", ["negative binomial", "finite support"])
def test_a_semi_markov_model(law):
    assert_jax_agrees(free_model(law))


def volatility_model(**options):
    with pm.Model() as built:
        state = pm.Uniform("phi", 0.5, 1), pm.HalfNormal("sigma", 0.5), pm.LogNormal("beta", 0, 0.1)
        y = [0.3, -2.5, np.nan, 1.2, -0.4, -3.0]
        pmhmm.StochasticVolatility("y", *state, observed=y, **options)
    return built


@pytest.mark.parametrize("rho", [None, -0.5])
def test_a_stated_grid(rho):
    assert_jax_agrees(volatility_model(grid=pmhmm.Grid(-4, 4, 20), nu=None if rho else 6, rho=rho))


@pytest.mark.parametrize("has_regimes", [False, True])
def test_returns_with_students_t(has_regimes):
    y, grid = [0.3, -2.5, np.nan, 1.2, -0.4, -3.0], pmhmm.Grid(-4, 4, 16)
    with pm.Model() as built:
        a, nu = pm.Beta("a", 4, 2), pm.LogNormal("nu", 2, 0.1)
        if has_regimes:
            P = pm.Dirichlet("P", [[5, 1], [2, 3]])
            pmhmm.MSSVt("y", P, a, [0.4, 0.9], 1, nu, grid=grid, observed=y)
        else:
            pmhmm.StochasticVolatility("y", 0.8, 0.6, 1, nu=nu, rho=-a, grid=grid, observed=y)
    assert_jax_agrees(built)


def test_the_default_grid_is_refused_with_advice():
    with pytest.raises(NotImplementedError, match=r"Pass `grid=pmhmm\.Grid"):
        volatility_model().compile_logp(mode="JAX")


@pytest.mark.parametrize("chances", [1, 2])
def test_a_moving_average_is_refused_with_advice(chances):
    family, chance = (pmhmm.INMA, pmhmm.INARMA)[chances - 1], pt.dscalar()
    counts = family.dist(*[chance] * chances, pm.Poisson.dist(2), steps=3)
    with pytest.raises(NotImplementedError, match=r"number of states .* PyMC's own NUTS"):
        pm.compile([chance], pm.logp(counts, [1, 0, 2]), mode="JAX")


def test_a_missing_jax_gives_the_command_that_installs_it(monkeypatch):
    series = pmhmm.HMM.dist([[1]], pm.Normal.dist(), steps=2)
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[jax\]"'):
        pm.compile([], pm.logp(series, [0, 1]), mode="JAX")


def test_the_models_for_counts_agree_with_numba():
    y = [1, 2, 0, np.nan, 3, 1]
    with pm.Model() as counts:
        a, mu = pm.Beta("a", 2, 5), pm.LogNormal("mu")
        pmhmm.DAR("copies", a, pm.Poisson.dist(mu), observed=y)
        pmhmm.BinomialAR("switches", 4, a, a / 2, observed=[1, 2, 0, 1, 2])
        pmhmm.PoissonGammaLevel("level", a, mu, 2, observed=y)
        pmhmm.MarkovChain("chain", pmhmm.transitions.dar(a, np.full(4, 0.25)), observed=y)
    assert_gradient_is_right(counts, "JAX")
    point = counts.initial_point()
    expected = counts.compile_logp(mode="FAST_COMPILE")(point)
    assert counts.compile_logp(mode="JAX")(point) == pytest.approx(expected)


def test_continuous_time_memory_and_angles():
    x, y = np.linspace(-1, 1, 5), [0.3, -2.5, np.nan, 1.2, 3.0]
    with pm.Model() as built:
        rates = pt.exp(pm.Normal("base", shape=(2, 1)) + pm.Normal("slope", 1) * x[:, None, None])
        table = {
            "times": np.arange(5) ** 1.5,
            "exact": [0, 0, 0, 1, 0],
            "observed": [0, 1, 1, 0, 1],
        }
        pmhmm.ContinuousTimeHMM("state", rates, **table)
        turn = pmhmm.WrappedCauchy.dist(pm.Normal("mu", np.arange(4)), pm.Beta("rho", 2, 2))
        pmhmm.HMM("y", pm.Dirichlet("P", 1 + np.eye(2)), turn, memory=1, observed=y)
    assert_jax_agrees(built)
