"""StateSpace against the Kalman filter, plain HMMs on its grid, and published fits."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from continuous import integrated, kalman, with_ar1
from helpers import assert_gradient_is_right, slow_on_pymc_5, unbundled, without_a_cdf
from pymc.logprob.utils import ParameterValueError
from scipy import optimize, special, stats

import pmhmm
from pmhmm import AR1, Grid, StateSpace

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(size=30)) * 0.5
Y[[3, 17]] = np.nan
X = RNG.uniform(0.5, 1.5, size=30)


def noisy(noise=0.4):
    return lambda g: pm.Normal.dist(g, noise)


def logp(transition, emission, y=Y, **options):
    dist = StateSpace.dist(transition, emission, shape=np.shape(y), **options)
    return pm.logp(dist, pt.as_tensor(y)).eval()


def normal_move(g):
    return pm.Normal.dist(0.9 * g, 0.5)


@pytest.mark.parametrize(
    ("transition", "options", "error"),
    [
        (AR1(0.9, 0.5), {}, 2e-3),
        (normal_move, {}, 2e-3),
        (AR1(0.9, 0.5), {"rule": "cell"}, 1e-2),
        (AR1(0.9, 0.5), {"grid": Grid(-9, 9, 90)}, 1e-9),
        (normal_move, {"grid": Grid(-9, 9, 90)}, 1e-9),
        (AR1(0.9, [0.5, 0.5]), {"regimes": [[0.7, 0.3], [0.1, 0.9]]}, 2e-3),
    ],
)
def test_kalman_likelihood(transition, options, error):
    exact = kalman(Y, 0.9, 0.5, 0.4)[0].sum()
    assert logp(transition, noisy(), **options) == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("form", ["AR1", "function", "stated"])
def test_covariates_in_both(form):
    transition = AR1(0.6 * X, 0.5 * X, constant=X - 1)
    if form == "function":
        x = X[:, None]
        transition = lambda g: pm.Normal.dist(x - 1 + 0.6 * x * g, 0.5 * x)  # noqa: E731
    grid = Grid(-9, 9, 100) if form == "stated" else None
    found = logp(transition, noisy(X[:, None] ** 2), grid=grid)
    exact = kalman(Y, 0.6 * X, 0.5 * X, X**2, X - 1)[0].sum()
    assert found == pytest.approx(exact, abs=1e-6 if grid else 2e-3)


@pytest.mark.parametrize(("level", "start_sd"), [(0, 0.3), (1000, 1e4), (-40, 1)])
def test_a_random_walk_far_from_its_start(level, start_sd):
    found = logp(AR1(1, 0.5), noisy(), Y + level, init=pm.Normal.dist(0, start_sd))
    exact = kalman(Y + level, 1, 0.5, 0.4, start=(0, start_sd**2))[0].sum()
    assert found == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_function_finds_its_level_and_scale(unit):
    def transition(g):
        return pm.Normal.dist(100 * unit + 0.9 * g, 0.5 * unit)

    y = (Y + 1000) * unit
    exact = kalman(y, 0.9, 0.5 * unit, 0.4 * unit, 100 * unit)[0].sum()
    assert logp(transition, noisy(0.4 * unit), y) == pytest.approx(exact, abs=2e-3)


def test_a_positive_state():
    def transition(g):
        return pm.LogNormal.dist(0.9 * pt.log(g), 0.5)

    found = logp(transition, lambda g: pm.Normal.dist(pt.log(g), 0.4))
    assert found == pytest.approx(kalman(Y, 0.9, 0.5, 0.4)[0].sum(), abs=2e-3)


def test_panels():
    phi = np.array([0.9, -0.5, 0.3])
    exact = [kalman(y, p, 0.5, 0.4)[0].sum() for y, p in zip(Y.reshape(3, 10), phi, strict=True)]
    wide = logp(AR1(phi[:, None], 0.5), noisy(), Y.reshape(3, 10))
    np.testing.assert_allclose(wide, exact, atol=2e-3)
    long = logp(AR1(phi.repeat(10), 0.5), noisy(), series=np.repeat(list("abc"), 10))
    assert long == pytest.approx(sum(exact), abs=2e-3)


def test_vector_data():
    pairs = np.stack([Y + 0.3, Y - 0.3], axis=-1)
    found = logp(AR1(0.9, 0.5), lambda g: pm.MvNormal.dist(g[:, None], 0.32 * np.eye(2)), pairs)
    difference = 28 * stats.norm.logpdf(0.6, 0, 0.8)
    assert found == pytest.approx(kalman(Y, 0.9, 0.5, 0.4)[0].sum() + difference, abs=2e-3)


def test_a_laplace_move_which_is_not_smooth():
    g = np.linspace(-10, 10, 1001)
    move = np.log(np.diff(stats.laplace.cdf(np.r_[g - 0.01, 10.01], 0.9 * g[:, None], 0.8)) / 0.02)
    E = np.nan_to_num(stats.norm.logpdf(Y[:, None], g, 0.4))
    exact = integrated(E, move, stats.norm.logpdf(g), g)
    found = logp(lambda g: pm.Laplace.dist(0.9 * g, 0.8), noisy(), init=pm.Normal.dist())
    assert found == pytest.approx(exact, abs=0.01)


def test_a_second_mode_far_from_the_first():
    def emission(g):
        return pm.ZeroInflatedPoisson.dist(0.95, 30 * pt.exp(g))

    y, g = np.repeat([30, 0], [40, 60]), np.arange(-7, 2, 0.05)
    E = np.log(0.05 * (y[:, None] == 0) + 0.95 * stats.poisson.pmf(y[:, None], 30 * np.exp(g)))
    exact = with_ar1(E, 0.98, 0.07, g)
    assert logp(AR1(0.98, 0.07), emission, y) == pytest.approx(exact, abs=2e-3)
    with pm.Model(), pytest.warns(UserWarning, match="Refit"):  # noqa: PT031
        StateSpace("y", AR1(0.98, 0.07), emission, observed=y, grid=Grid(-1.2, 1.2, 40))
        report = pmhmm.check_grid({})
    assert report["suggested_lower"] < -4

    def contaminated(g):
        return pm.Mixture.dist([0.9, 0.1], [pm.Normal.dist(g, 0.5), pm.Normal.dist(0, 5)])

    g = np.arange(-5, 12, 0.1)
    E = np.tile(np.log(0.9 * stats.norm.pdf(8, g, 0.5) + 0.1 * stats.norm.pdf(8, 0, 5)), (40, 1))
    found = logp(AR1(0.9, 0.3), contaminated, np.full(40, 8.0))
    assert found == pytest.approx(with_ar1(E, 0.9, 0.3, g), abs=2e-3)


def test_a_truncated_state():
    def transition(g):
        return pm.TruncatedNormal.dist(0.9 * g, 0.5, lower=0)

    exact = logp(transition, noisy(), abs(Y), grid=Grid(0, 8, 800))
    assert logp(transition, noisy(), abs(Y)) == pytest.approx(exact, abs=5e-3)


MOVES = {
    "normal": (normal_move, lambda g: stats.norm(0.9 * g, 0.5)),
    "t": (lambda g: pm.StudentT.dist(4, mu=g / 2, sigma=0.5), lambda g: stats.t(4, g / 2, 0.5)),
    "logistic": (lambda g: pm.Logistic.dist(g / 2, 0.5), lambda g: stats.logistic(g / 2, 0.5)),
}


@pytest.mark.parametrize("rule", ["density", "cell"])
@pytest.mark.parametrize("name", MOVES)
def test_a_stated_grid_is_the_hmm_on_its_cells(name, rule):
    edges = np.linspace(-4, 4, 12)
    g = (edges[1:] + edges[:-1]) / 2
    law = MOVES[name][1](g[:, None])
    P = law.pdf(g) if rule == "density" else np.diff(law.cdf(edges))
    E = np.nan_to_num(stats.norm.logpdf(Y[:, None], g, 0.4))
    exact = reference.logp(E, P / P.sum(axis=1, keepdims=True))
    found = logp(MOVES[name][0], noisy(), grid=Grid(-4, 4, 11), rule=rule)
    assert found == pytest.approx(exact, abs=1e-8)


def test_the_cell_rule_keeps_its_far_tails():
    edges, y = np.linspace(-30, 30, 121), np.array([0.0, 25.0, -25.0])
    g = (edges[1:] + edges[:-1]) / 2
    for dist, law in ((pm.Normal, stats.norm), (pm.Logistic, stats.logistic)):
        low, high = np.abs(edges[:-1] + 0.25) - 0.25, np.abs(edges[:-1] + 0.25) + 0.25
        logs = law.logsf(low, 0, 0.3) + np.log(
            -np.expm1(law.logsf(high, 0, 0.3) - law.logsf(low, 0, 0.3))
        )
        exact = special.logsumexp(logs + stats.norm.logpdf(y[:, None], g, 0.01), axis=1).sum()
        found = logp(
            lambda g, d=dist: d.dist(0 * g, 0.3),
            noisy(0.01),
            y[:],
            grid=Grid(-30, 30, 120),
            rule="cell",
        )
        assert found == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("form", ["axis", "list", "argument", "functions"])
def test_regimes_are_the_hmm_on_pairs(form):
    R, sigma, shift = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.4, 1.0]), np.array([0.0, 0.5])
    transition = {
        "axis": AR1(0.8, sigma),
        "list": [AR1(0.8, 0.4), AR1(0.8, 1.0)],
        "argument": lambda g, a: pm.Normal.dist(0.8 * g, pt.as_tensor(sigma)[a]),
        "functions": [lambda g: pm.Normal.dist(0.8 * g, 0.4), AR1(0.8, 1.0)],
    }[form]
    g = np.linspace(-3.6, 3.6, 10)
    moves = stats.norm.pdf(g, 0.8 * g[:, None], sigma[:, None, None])
    P = np.einsum("ab,bij->aibj", R, moves / moves.sum(axis=-1, keepdims=True)).reshape(20, 20)
    E = np.nan_to_num(stats.norm.logpdf(Y[:, None], (g + shift[:, None]).ravel(), 0.4))
    found = logp(
        transition, lambda g, a: pm.Normal.dist(g + a / 2, 0.4), grid=Grid(-4, 4, 10), regimes=R
    )
    assert found == pytest.approx(reference.logp(E, P), abs=1e-8)


def test_init_as_probabilities():
    g, init = np.array([-2.0, 0, 2]), np.array([0.5, 0.5, 0])
    P = stats.norm.pdf(g, 0.9 * g[:, None], 1.5)
    E = np.nan_to_num(stats.norm.logpdf(Y[:, None], g, 0.4))
    exact = reference.logp(E, P / P.sum(axis=1, keepdims=True), init)
    assert logp(AR1(0.9, 1.5), noisy(), grid=Grid(-3, 3, 3), init=init) == pytest.approx(exact)


def test_counts_in_the_thousands():
    state = stats.norm.rvs(size=40, random_state=1).cumsum() * 0.1
    y, g = stats.poisson.rvs(3000 * np.exp(state), random_state=1), np.arange(-2, 2, 0.008)
    phi = pt.dscalar()
    dist = StateSpace.dist(AR1(phi, 0.13), lambda g: pm.Poisson.dist(3000 * pt.exp(g)), steps=40)
    function = pm.compile([phi], pm.logp(dist, y))
    E = stats.poisson.logpmf(y[:, None], 3000 * np.exp(g))
    for value in (-0.9, 0.5, 0.999):
        assert function(value) == pytest.approx(with_ar1(E, value, 0.13, g), abs=2e-3)


def test_seasonal_bernoulli_with_huge_shocks():
    season = 20 * np.cos(2 * np.pi * np.arange(120) / 30)[:, None]
    state = np.zeros(120)
    for t, shock in enumerate(np.random.default_rng(1).normal(size=119)):
        state[t + 1] = 0.5 * state[t] + 18 * shock
    y, g = (state + season[:, 0] > 0).astype(int), np.arange(-140.0, 140)
    exact = with_ar1(special.log_expit((2 * y[:, None] - 1) * (season + g)), 0.5, 18, g)

    def emission(g):
        return pm.Bernoulli.dist(logit_p=season + g)

    assert logp(AR1(0.5, 18), emission, y) == pytest.approx(exact, abs=2e-3)
    with pm.Model() as model:
        amplitude, sigma = pm.Normal("amplitude", 1), pm.LogNormal("sigma", np.log(18), 0.1)
        logits = lambda g: pm.Bernoulli.dist(logit_p=amplitude * season + g)  # noqa: E731
        StateSpace("y", AR1(0.5, sigma), logits, observed=y)
    assert_gradient_is_right(model)


@pytest.mark.parametrize(
    "case", ["default", "varying", "bounds", "regimes", "cell", "mixture", "init"]
)
def test_gradient(case):
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", 0.5, 1), pm.LogNormal("sigma", -0.7, 0.1)
        transition, options = AR1(phi, sigma), {}
        if case == "varying":
            transition = AR1(phi, sigma * X, constant=pm.Normal("drift") * X)
        elif case == "bounds":
            options = {"grid": Grid(-8 * sigma, 7 * sigma, 20), "rule": "cell"}
        elif case == "regimes":
            transition = AR1(phi, sigma * np.array([1, 2]))
            options = {"regimes": pm.Dirichlet("R", np.ones((2, 2)))}
        elif case == "cell":
            transition = lambda g: pm.Logistic.dist(phi * g, sigma / 4)  # noqa: E731
            options = {"grid": Grid(-9, 9, 30), "rule": "cell"}
        elif case == "mixture":
            weights, sds = pm.Dirichlet("w", [2, 2]), pt.stack([sigma / 100, sigma])
            transition = lambda g: pm.NormalMixture.dist(weights, phi * g[:, None], sds)  # noqa: E731
            options = {"grid": Grid(-5, 5, 15), "rule": "cell"}
        elif case == "init":
            options = {"init": pm.Normal.dist(pm.Normal("start"), 2 * sigma)}
        StateSpace("y", transition, noisy(pm.HalfNormal("noise", 0.5)), observed=Y, **options)
    assert_gradient_is_right(model)


def fitted(y, build, start, **options):
    """Return the largest log-likelihood, and where it is. The search begins at `start`."""
    x = pt.tensor(shape=(len(start),))
    loss = -pm.logp(StateSpace.dist(*build(x), steps=len(y), **options), y)
    function = pm.compile([x], [loss, pt.grad(loss, x)])
    steps = np.maximum(np.abs(start), 0.3) * 0.02

    def scaled(z):
        value, gradient = function(start + z * steps)
        return value, gradient * steps

    found = optimize.minimize(scaled, np.zeros(len(start)), jac=True, options={"gtol": 1e-5})
    return -found.fun, start + found.x * steps


@slow_on_pymc_5
def test_published_earthquakes():
    def build(x):
        return AR1(x[0], x[1]), lambda g: pm.Poisson.dist(x[2] * pt.exp(g))

    y = pmhmm.datasets.earthquakes()
    best, where = fitted(y, build, [0.87, 0.15, 17.0], grid=Grid(-2, 2, 200), rule="cell")
    assert best == pytest.approx(-332.2679, abs=1e-4)
    np.testing.assert_allclose(where, [0.8873, 0.1374, 17.806], rtol=4e-4)


def polio_design():
    t = np.arange(1, 169)
    waves = [f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)]
    return np.column_stack([np.ones(168), t / 1000, *waves])


def test_published_polio():
    def build(x):
        level = polio_design() @ x[:6]
        return AR1(x[6], pt.sqrt(x[7])), lambda g: pm.Poisson.dist(pt.exp(level[:, None] + g))

    published = np.array([0.24, -3.75, 0.16, -0.48, 0.41, -0.01, 0.66, 0.27])
    best, where = fitted(unbundled("polio")["cases"], build, published, grid=Grid(-4, 4, 50))
    assert best == pytest.approx(-248.254, abs=1e-3)
    np.testing.assert_allclose(where, published, atol=0.0075)


def gamma_emission(beta, variation):
    return lambda g: pm.Gamma.dist(variation**-2, 1 / (beta * pt.exp(g) * variation**2))


@pytest.mark.slow
def test_published_varve():
    y, published = unbundled("varve")["thickness"], [0.953, 0.146, 24.42, 0.399]

    def build(x):
        return AR1(x[0], x[1]), gamma_emission(x[2], x[3])

    best, where = fitted(y, build, published, grid=Grid(-3, 3, 200), rule="cell")
    assert best == pytest.approx(-2414.963, abs=1e-3)
    np.testing.assert_allclose(where, published, rtol=3e-3)


@pytest.mark.slow
def test_published_varve_with_rare_jumps():
    def build(x):
        weights, sds = pt.stack([x[3], 1 - x[3]]), pt.stack([1e-6, x[4]])
        move = lambda g: pm.NormalMixture.dist(weights, x[0] * g[:, None], sds)  # noqa: E731
        return move, gamma_emission(x[1], x[2])

    y, published = unbundled("varve")["thickness"], [0.97, 27.0, 0.41, 0.9, 0.38]
    best, where = fitted(y, build, published, grid=Grid(-3, 3, 200), rule="cell")
    np.testing.assert_allclose(where, published, rtol=0.02)
    # The published maximum, -2409.04, is on a grid that is not given. A move that is narrower than
    # a cell makes it depend on the grid: 100 cells give -2408.75, and these -2409.85.
    phi, beta, variation, share, sd = where
    edges = np.linspace(-3, 3, 201)
    g = (edges[1:] + edges[:-1]) / 2
    narrow, wide = (np.diff(stats.norm.cdf(edges, phi * g[:, None], s)) for s in (1e-6, sd))
    P = share * narrow + (1 - share) * wide
    E = stats.gamma.logpdf(y.values[:, None], variation**-2, 0, beta * np.exp(g) * variation**2)
    assert best == pytest.approx(reference.logp(E, P / P.sum(axis=1, keepdims=True)), abs=1e-6)


def moments_of(draws):
    centred = draws - draws.mean(axis=0)
    return draws.mean(), draws.var(), (centred[:, 1:] * centred[:, :-1]).mean()


@pytest.mark.parametrize(
    ("transition", "emission", "options"),
    [
        (AR1(0.8, 0.6, constant=1), noisy(0.5), {}),
        (AR1(0.8, 0.6, constant=1), noisy(0.5), {"grid": Grid(0, 10, 40)}),
        (AR1(0.8, 0.6, constant=1), noisy(0.5), {"init": pm.Normal.dist(5, 1)}),
        (AR1(0.8, 0.6, constant=1), lambda g: pm.Censored.dist(pm.Normal.dist(g, 0.5), -9, 99), {}),
        (lambda g: pm.Normal.dist(1 + 0.8 * g, 0.6), noisy(0.5), {}),
        (AR1(0.8, [0.6, 0.6], constant=1), noisy(0.5), {"regimes": np.full((2, 2), 0.5)}),
    ],
)
def test_draws(transition, emission, options):
    dist = StateSpace.dist(transition, emission, shape=(4000, 4), **options)
    np.testing.assert_allclose(moments_of(pm.draw(dist, random_seed=0)), [5, 1.25, 0.8], atol=0.07)


def test_draws_restart_in_long_format_and_are_not_on_a_grid():
    dist = StateSpace.dist(AR1(0.99, 0.1), noisy(1e-9), series=np.arange(4000) // 2)
    first, second = pm.draw(dist, random_seed=0).reshape(-1, 2).T
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.99, abs=0.003)
    assert abs(np.corrcoef(first[1:], second[:-1])[0, 1]) < 0.07
    assert len(np.unique(first.round(6))) > 1990


@slow_on_pymc_5
def test_draws_need_no_grid_that_holds_them():
    def emission(g):
        return pm.Censored.dist(pm.Normal.dist(g, 0.01), -1e4, 1e4)

    options = {"init": pm.Normal.dist(0, 100), "series": [0, 0, 1, 1, 1], "size": 1000}
    walk = StateSpace.dist(lambda g: pm.Normal.dist(g, 0.1), emission, **options)
    steps = np.diff(pm.draw(walk, random_seed=0)).std(axis=0)
    np.testing.assert_allclose(steps, [0.101, 141, 0.101, 0.101], rtol=0.08)
    options = {"regimes": [[0.9, 0.1], [0.1, 0.9]], "shape": (2000, 1)}
    narrow = StateSpace.dist(AR1(0.98, [0.002, 0.5]), noisy(), **options)
    assert pm.draw(narrow, random_seed=0).var() == pytest.approx(0.125 / 0.0396 + 0.16, rel=0.12)


def test_as_a_pymc_variable():
    with pm.Model(coords={"t": range(30)}) as model:
        x, sigma = pm.Data("x", X, dims="t"), pm.LogNormal("sigma", -0.7, 0.1)
        y = StateSpace("y", AR1(0.9, sigma), noisy(x[:, None]), dims="t")
        assert np.isfinite(model.point_logps()["y"])
        assert "y ~ StateSpace(0, " in model.str_repr()
        assert "sigma, Normal(" in model.str_repr()
        prior = pm.sample_prior_predictive(3, random_seed=0).prior
        assert prior["y"].shape == (1, 3, 30)
    fixed = pickle.loads(cloudpickle.dumps(pm.observe(pm.do(model, {sigma: 0.5}), {y.name: X})))
    function = fixed.compile_logp()
    assert function({}) == pytest.approx(kalman(X, 0.9, 0.5, X)[0].sum(), abs=2e-3)
    pm.set_data({"x": 2 * X}, model=fixed)
    assert function({}) == pytest.approx(kalman(X, 0.9, 0.5, 2 * X)[0].sum(), abs=2e-3)


def test_accuracy_that_cannot_be_had_is_an_error_and_rejected_by_a_sampler():
    with pytest.raises(ParameterValueError, match="no grid within pmhmm's limits"):
        logp(AR1(0.9, 0.5), noisy(1e-6))
    with pm.Model() as model:
        StateSpace("y", AR1(0.9, 0.5), noisy(1e-6), observed=Y)
    assert model.compile_logp()({}) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"emission": pm.Normal.dist()}, TypeError, "emission must be a function of the grid"),
        ({"emission": lambda g: g}, TypeError, "what emission returns must be a distribution"),
        ({"emission": lambda g: pm.Normal.dist(X + g)}, ValueError, r"x\[:, None\] \+ g"),
        ({"emission": lambda g: pm.Normal.dist(X[:9, None] + g)}, ValueError, "have 30 steps"),
        ({"emission": lambda g, a: pm.Normal.dist(g)}, TypeError, "without `regimes` gets only g"),
        ({"transition": lambda g: pm.Poisson.dist(g)}, ValueError, "continuous distribution"),
        ({"transition": AR1(1.0, 0.5)}, ValueError, "no stationary distribution. Pass `init`"),
        ({"transition": AR1(0.5, X[:9])}, ValueError, r"sigma has shape \(9,\) but the data"),
        ({"transition": [AR1(0.5, 1)] * 2}, ValueError, "`regimes` is not given"),
        ({"transition": AR1(0.5, X), "regimes": np.eye(2)}, ValueError, "last axis is the regime"),
        ({"init": pm.DiracDelta.dist(1.0)}, ValueError, "init has a point mass"),
        ({"emission": lambda g: pm.Normal.dist(g, pm.HalfNormal("s"))}, ValueError, "outside"),
        ({"regimes": 2}, TypeError, "must be their transition matrix"),
        ({"rule": "midpoint"}, ValueError, "must be 'density' or 'cell'"),
        ({"grid": (-2, 2, 50)}, TypeError, "must be a `pmhmm.Grid"),
        ({"init": [0.5, 0.5]}, TypeError, "Probabilities of cells need a `grid`"),
        ({"grid": Grid(-1, 1, 10_000)}, ValueError, "exceed the limit"),
        ({"transition": without_a_cdf, "rule": "cell"}, ValueError, "the cdf"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pm.Model(), pytest.raises(error, match=f"StateSpace 'y': .*{message}"):
        StateSpace("y", **{"transition": AR1(0.5, 1), "emission": noisy()} | arguments, observed=Y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AR1(0.5, [1, -1]), r"AR1: sigma\[1\] is -1, but the rule is 0 < sigma"),
        (lambda: AR1(np.nan, 1), "AR1: phi is nan"),
        (lambda: Grid(2, -2, 10), "Grid: upper must be greater"),
        (lambda: Grid(-2, 2, 0.1), "Grid: size is 0.1"),
        (lambda: Grid([-2, -1], 2, 10), "single numbers"),
    ],
)
def test_bad_building_blocks(make, message):
    with pytest.raises(ValueError, match=message):
        make()
