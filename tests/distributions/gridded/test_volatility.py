"""Stochastic volatility against converged integration, particle filters and published figures."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from continuous import integrated, particle_filter, volatility_logp
from helpers import assert_gradient_is_right, slow_on_pymc_5
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pmhmm
from pmhmm import Grid, StochasticVolatility
from pmhmm.distributions.gridded.leverage import normal_score

pytestmark = pytest.mark.usefixtures("interpreted")

RETURNS = pmhmm.datasets.sp500().to_numpy()
SHORT = np.where(np.arange(50) % 23 == 5, np.nan, RETURNS[1950:2000])  # holds the fall of 7%


@pytest.fixture(scope="module")
def logp():
    parameters, y = pt.dscalars("phi", "sigma", "beta"), pt.dvector()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        dist = StochasticVolatility.dist(*parameters, shape=y.shape)
        return pm.compile([y, *parameters], pm.logp(dist, y))


def test_published_likelihood_in_any_unit(logp):
    assert logp(RETURNS, 0.987, 0.13, 0.82) == pytest.approx(-3437.90062, abs=1e-4)
    jacobian = len(RETURNS) * np.log(100)
    assert logp(RETURNS / 100, 0.987, 0.13, 0.0082) - jacobian == pytest.approx(
        -3437.90062, abs=1e-4
    )


def test_published_errors_of_both_rules():
    published = {
        "cell": {30: "1.2", 50: "0.27", 64: "0.12", 100: "0.034", 200: "0.006", 400: "0.0014"},
        "density": {30: "0.046", 50: "0.0003", 64: "0.00000", 100: "0.00000"},
    }
    edge = 5 * 0.13 / np.sqrt(1 - 0.987**2)
    for rule, errors in published.items():
        for size, text in errors.items():
            options = {"grid": Grid(-edge, edge, size), "rule": rule, "steps": len(RETURNS)}
            found = pm.logp(StochasticVolatility.dist(0.987, 0.13, 0.82, **options), RETURNS).eval()
            assert f"{abs(found + 3437.9006214):.{len(text) - 2}f}" == text, (rule, size)


@pytest.mark.parametrize("phi", [-0.9, 0.0, 0.9, 0.999])
@pytest.mark.parametrize(("case", "sigma"), [("plain", 0.13), ("crash", 0.13), ("crash", 1.0)])
def test_default_grid(logp, phi, case, sigma):
    y = RETURNS.copy() if case == "plain" else RETURNS[1000:1400].copy()
    y[200] = -20 * y.std() if case == "crash" else y[200]
    g = np.arange(-50, 50) * 0.08 if sigma < 1 else np.arange(-60, 60) * 0.3
    assert logp(y, phi, sigma, 0.82) == pytest.approx(
        volatility_logp(y, phi, sigma, 0.82, g), abs=2e-3
    )


@pytest.mark.parametrize(("phi", "has_grid"), [(0.9, True), (0.995, False)])
@slow_on_pymc_5
def test_shocks_that_grow_with_the_volatility(phi, has_grid):
    """At 0.995 rare leaps from high states carry off ever more of the stationary distribution."""

    def logp(grid):
        dist = pmhmm.SVVt.dist(phi, 0.0019, 0.0076, 2.0, 2.5, grid=grid, steps=len(SHORT))
        return pm.compile([], pm.logp(dist, SHORT))()

    expected = logp(Grid(-5, 7, 480)) if has_grid else -np.inf
    assert logp(None) == pytest.approx(expected, abs=2e-3)


def test_data_far_from_where_the_parameters_put_them(logp):
    y, g = RETURNS[:300] / 100, np.arange(-14, 2, 0.08)
    assert logp(y, 0.987, 0.13, 1) == pytest.approx(volatility_logp(y, 0.987, 0.13, 1, g), abs=2e-3)


@pytest.mark.parametrize(
    "wild",
    [(0.9, 1e30, 1), (0.9, 300, 1), (0.5, 1e-3, 1e-3), (1, 0.1, 1), (np.nan, 1, 1), (0.9, 0.1, 0)],
)
@slow_on_pymc_5
def test_wild_parameters_are_rejected(logp, wild):
    assert logp(RETURNS, *wild) == -np.inf


def test_a_state_that_barely_moves(logp):
    assert logp(RETURNS, 0.9, 1e-30, 1) == pytest.approx(stats.norm.logpdf(RETURNS).sum(), abs=2e-3)


def test_normal_scores_of_students_t():
    t, nu = np.linspace(-11, 11, 89), np.array([1.0, 2.5, 8, 60, 2000])[:, None]
    exact = -np.sign(t) * stats.norm.ppf(stats.t.cdf(-abs(t), nu))
    np.testing.assert_allclose(
        normal_score(pt.as_tensor(t), pt.as_tensor(nu)).eval(), exact, atol=1e-5
    )


def errors_of(y, g, nu):
    errors = (y - 0.05) / (0.8 * np.exp(g / 2) + 0.1)
    return (
        errors if nu is None else -np.sign(errors) * stats.norm.ppf(stats.t.cdf(-abs(errors), nu))
    )


def density(scale, nu):
    law = stats.norm if nu is None else stats.t(nu)
    return lambda y, g: law.logpdf((y - 0.05) / scale(g)) - np.log(scale(g))


def usual(g):
    return 0.8 * np.exp(g / 2) + 0.1


OPTIONS = {"floor": 0.1, "mean": 0.05, "steps": len(SHORT)}


@pytest.mark.parametrize("nu", [None, 7.0])
def test_leverage_by_integration(nu):
    g = np.arange(-6, 6, 0.06)

    def move(t):
        if np.isnan(SHORT[t - 1]):
            return stats.norm.logpdf(g, 0.95 * g[:, None], 0.3)
        mean = 0.95 * g - 0.3 * 0.6 * errors_of(SHORT[t - 1], g, nu)
        return stats.norm.logpdf(g, mean[:, None], 0.3 * 0.8)

    E = np.nan_to_num(density(usual, nu)(SHORT[:, None], g))
    exact = integrated(E, move, stats.norm.logpdf(g, 0, 0.3 / np.sqrt(1 - 0.95**2)), g)
    for grid, error in ((None, 2e-3), (Grid(-7, 7, 90), 1e-5)):
        dist = StochasticVolatility.dist(0.95, 0.3, 0.8, nu=nu, rho=-0.6, grid=grid, **OPTIONS)
        assert pm.logp(dist, SHORT).eval() == pytest.approx(exact, abs=error)


def leveraged(rng, g, previous):
    shocks = rng.normal(size=g.shape)
    felt = shocks if np.isnan(previous) else 0.8 * shocks - 0.6 * errors_of(previous, g, None)
    return 0.95 * g + 0.3 * felt


def mixed(rng, g, _):
    first = rng.random(g.shape) < 0.8
    return np.where(first, 0.9, 1.02) * g + np.where(first, 0.15, 0.6) * rng.normal(size=g.shape)


def switching(rng, states, _):
    g, regime = states
    regime = rng.random(g.shape) < np.where(regime, 0.8, 0.05)
    return np.stack([0.95 * g + np.where(regime, 0.6, 0.15) * rng.normal(size=g.shape), regime])


MODELS = {
    "leverage": (
        lambda **k: StochasticVolatility.dist(0.95, 0.3, 0.8, rho=-0.6, **k),
        (np.zeros, leveraged, density(usual, None)),
    ),
    "SVMt": (
        lambda **k: pmhmm.SVMt.dist(0.8, [0.9, 1.02], [0.15, 0.6], 0.8, 7, **k),
        (np.zeros, mixed, density(usual, 7)),
    ),
    "MSSVt": (
        lambda **k: pmhmm.MSSVt.dist([[0.95, 0.05], [0.2, 0.8]], 0.95, [0.15, 0.6], 0.8, 7, **k),
        (lambda n: np.zeros((2, n)), switching, density(lambda states: usual(states[0]), 7)),
    ),
    "SVVt": (
        lambda **k: pmhmm.SVVt.dist(0.9, 0.05, 0.02, 0.8, 7, **k),
        (
            np.zeros,
            lambda rng, g, _: rng.normal(0.9 * g, np.sqrt(0.05 + 0.02 * np.exp(g.clip(max=9)))),
            density(usual, 7),
        ),
    ),
    "GSVt": (
        lambda **k: pmhmm.GSVt.dist(0.9, 0.4, 0.5, 7, **k),
        (
            np.ones,
            lambda rng, g, _: rng.gamma(0.9 * g + 0.4),
            density(lambda g: 0.5 * np.sqrt(g + 0.1), 7),
        ),
    ),
}


@pytest.mark.parametrize("name", MODELS)
@slow_on_pymc_5
def test_against_a_particle_filter(name):
    make, simulation = MODELS[name]
    runs = [particle_filter(SHORT, *simulation, size=10_000, seed=seed) for seed in range(8)]
    error = np.std(runs, ddof=1) / np.sqrt(len(runs))
    assert error < 0.06
    assert pm.logp(make(**OPTIONS), SHORT).eval() == pytest.approx(np.mean(runs), abs=4 * error)


@pytest.mark.parametrize("name", MODELS)
def test_draws_follow_the_particles(name):
    make, (start, move, _) = MODELS[name]
    rng, states = np.random.default_rng(0), start(5000)
    for _ in range(200):
        states = move(rng, states, np.nan)
    g = np.atleast_2d(states)[0]
    scale = 0.5 * np.sqrt(g + 0.1) if name == "GSVt" else usual(g)
    errors = rng.normal(size=5000) if name == "leverage" else rng.standard_t(7, size=5000)
    drawn = pm.draw(make(**OPTIONS | {"steps": 2}, size=5000), random_seed=0)
    assert stats.ks_2samp(drawn[:, 1], 0.05 + scale * errors).pvalue > 0.001


@pytest.mark.parametrize("nu", [None, 5.0])
def test_drawn_leverage_has_the_frequencies_of_the_logp(nu):
    def pairs(size):
        return StochasticVolatility.dist(0.3, 1.0, 1.0, nu=nu, rho=-0.8, shape=(size, 2))

    first, second = pm.draw(pairs(100_000), random_seed=0).T
    nodes, weights = np.polynomial.legendre.leggauss(8)
    for middle in (-1.0, 1.0):
        points = np.stack(np.meshgrid(middle + nodes / 2, nodes / 2), axis=-1).reshape(-1, 2)
        mass = np.exp(pm.logp(pairs(64), points).eval()) @ np.outer(weights, weights).ravel() / 4
        seen = np.mean((abs(first - middle) < 0.5) & (abs(second) < 0.5))
        assert seen == pytest.approx(mass, abs=4 * np.sqrt(mass / 100_000))


SLOWER = ["t with leverage", "SVMt", "MSSVt", "SVVt", "GSVt"]


@pytest.mark.parametrize(
    "case", ["all options", *(pytest.param(c, marks=pytest.mark.slow) for c in SLOWER)]
)
def test_gradient(case):
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", 0.7, 1), pm.HalfNormal("sigma", 0.3)
        beta, nu, y = pm.LogNormal("beta", 0, 0.1), pm.LogNormal("nu", 2, 0.1), SHORT[20:40]
        if case == "SVMt":
            pmhmm.SVMt("y", pm.Beta("a", 4, 2), [phi, 0.9], [sigma, 0.5], beta, nu, observed=y)
        elif case == "MSSVt":
            P = pm.Dirichlet("P", 1 + 5 * np.eye(2))
            pmhmm.MSSVt("y", P, phi, [sigma, 0.5], beta, nu, observed=y)
        elif case == "SVVt":
            pmhmm.SVVt("y", phi, sigma**2, sigma / 30, beta, nu, observed=y)
        elif case == "GSVt":
            pmhmm.GSVt("y", phi, 3 * sigma, beta, nu, observed=y)
        else:
            options = {"rho": pm.Uniform("rho", -1, 0), "nu": None if case == "all options" else nu}
            options |= {"floor": pm.HalfNormal("floor", 0.1), "mean": pm.Normal("mean")}
            StochasticVolatility("y", phi, sigma, beta, observed=y, **options)
    assert_gradient_is_right(model)


@pytest.mark.parametrize(
    ("wrong", "rule"),
    [
        ({"phi": 1.0}, "-1 < phi < 1"),
        ({"sigma": 0.0}, "0 < sigma"),
        ({"beta": -1.0}, "0 < beta"),
        ({"nu": 0.0}, "0 < nu"),
        ({"rho": -1.0}, "-1 < rho < 1"),
        ({"floor": -0.1}, "0 <= floor"),
    ],
)
def test_impossible_parameters(wrong, rule):
    right, ((name, value),) = {"phi": 0.9, "sigma": 0.2, "beta": 1.0}, wrong.items()
    with (
        pm.Model(),
        pytest.raises(ValueError, match=f"StochasticVolatility 'y': {name} is .*{rule}"),
    ):
        StochasticVolatility("y", **right | wrong, observed=SHORT)
    x = pt.dscalar()
    logp = pm.logp(StochasticVolatility.dist(**right | {name: x}, steps=50), SHORT)
    with pytest.raises(ParameterValueError, match=rule):
        logp.eval({x: value})
    assert pm.compile([x], logp)(value) == -np.inf
