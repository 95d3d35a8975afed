"""Stan's leverage, floor and variants of stochastic volatility, against PyMC and SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp
from stan_harness import Expressions, close, rejects

import pmhmm

pytestmark = [pytest.mark.stan, pytest.mark.usefixtures("interpreted")]

# Each model's parameters in Stan, and its class in Python.
MODELS = {
    "t": ("phi, sigma, beta, nu", pmhmm.StochasticVolatility),
    "t_leverage": ("phi, sigma, beta, nu, rho", pmhmm.StochasticVolatility),
    "mixture": ("alpha, phis, sigmas, beta, nu", pmhmm.SVMt),
    "switching": ("P, phis, sigmas, beta, nu", pmhmm.MSSVt),
    "varying": ("phi, omega, gamma, beta, nu", pmhmm.SVVt),
    "gamma": ("phi, lam, beta, nu", pmhmm.GSVt),
}
VARIANTS = list(MODELS)[2:]
LAST = {"t_leverage": "last, last_y", "switching": "last, regime"}
DEFAULT = "y ~ stochastic_volatility_t_leverage(phi, sigma, beta, nu, rho)"
NORMAL = "to_array_1d(y) ~ stochastic_volatility_leverage(phi, sigma, beta, rho, low, high, n)"
POINTS = "stochastic_volatility_t_leverage_grid(y, phi, sigma, beta, nu, rho)"


def stated(model):
    return f"y ~ stochastic_volatility_{model}({MODELS[model][0]}, floor, low, high, n)"


def simulated(model):
    grid = "low, high, n, " * (model in VARIANTS)
    return f"stochastic_volatility_{model}_rng({MODELS[model][0]}, floor, {grid}steps)"


def forecast(model):
    last = LAST.get(model, "last")
    return f"stochastic_volatility_{model}_forecast_rng({MODELS[model][0]}, floor, {last}, steps)"


def transitions(model):
    if model == "t_leverage":
        return f"stochastic_volatility_{model}_transitions(y, g, {MODELS[model][0]}, floor)"
    own = MODELS[model][0].removesuffix(", beta, nu")
    return f"stochastic_volatility_{model}_transitions(g, {own})"


def emission(model):
    kind = "gamma" if model == "gamma" else "t"
    return f"stochastic_volatility_{kind}_log_emission(y, g, beta, nu, floor)"


# Calls that leave something out or take another type, and the full calls that they stand for.
LEVER, FULL = "phi, sigma, beta, rho", "phi, sigma, beta, positive_infinity(), rho"
SHORT_FORMS = {
    f"stochastic_volatility_{short}": f"stochastic_volatility_{full}"
    for short, full in {
        f"leverage_lpdf(y | {LEVER})": f"t_leverage_lpdf(y | {FULL})",
        f"leverage_grid(to_array_1d(y), {LEVER})": f"t_leverage_grid(y, {FULL})",
        f"leverage_transitions(y, g, {LEVER})": f"t_leverage_transitions(y, g, {FULL}, 0.0)",
        f"leverage_rng({LEVER}, steps)": f"t_leverage_rng({FULL}, 0.0, steps)",
        f"leverage_forecast_rng({LEVER}, last, last_y, steps)": (
            f"t_leverage_forecast_rng({FULL}, 0.0, last, last_y, steps)"
        ),
        "mixture_transitions(g, alpha, phi, sigmas)": (
            "mixture_transitions(g, alpha, rep_vector(phi, 2), sigmas)"
        ),
        "switching_transitions(g, {P[1]', P[2]'}, phi, sigmas)": (
            "switching_transitions(g, P, rep_vector(phi, 2), sigmas)"
        ),
    }.items()
}
stan = Expressions(
    smooth=[*map(stated, MODELS), DEFAULT, NORMAL],
    other=[
        *map(simulated, MODELS),
        *map(forecast, MODELS),
        *map(transitions, list(MODELS)[1:]),
        *map(emission, ("t", "gamma")),
        POINTS,
        *SHORT_FORMS,
        *SHORT_FORMS.values(),
    ],
    real="phi sigma beta nu rho floor low high alpha omega gamma lam last last_y",
    vector="phis sigmas g",
    matrix="P",
    observed="y",
    int="n steps regime",
)
RETURNS = pmhmm.datasets.sp500().to_numpy()
SHARED = {"beta": 0.8, "nu": 6.5, "floor": 0.1, "low": -4, "high": 5, "n": 40}
VALUES = {
    "t": SHARED | {"phi": 0.95, "sigma": 0.3},
    "t_leverage": SHARED | {"phi": 0.95, "sigma": 0.3, "rho": -0.6},
    "mixture": SHARED | {"alpha": 0.8, "phis": [0.9, 1.02], "sigmas": [0.2, 0.6]},
    "switching": SHARED
    | {"P": [[0.9, 0.1], [0.3, 0.7]], "phis": [0.95, 0.8], "sigmas": [0.2, 0.7]},
    "varying": SHARED | {"phi": 0.9, "omega": 0.05, "gamma": 0.02},
    "gamma": SHARED | {"phi": 0.9, "lam": 0.4, "beta": 0.5, "low": 0, "high": 30},
}
THREE = {"P": [[0.9, 0.1, 0], [0, 0.7, 0.3], [0.5, 0, 0.5]], "phis": [0.9] * 3, "n": 20}


def hard(crash=-7):
    """Returns with a crash, a zero, and gaps at both ends and in a row."""
    y = np.r_[RETURNS[:30], crash, 0, RETURNS[30:58]]
    y[[0, 9, 10, 40, -1]] = np.nan
    return y


def assert_equals_pymc(expression, model, y, values):
    def dist(low, high, nu=None, **others):
        named = {name.removesuffix("s"): value for name, value in others.items()}
        grid, gaps = pmhmm.Grid(low, high, values["n"]), np.isnan(y)
        return MODELS[model][1].dist(**named, nu=nu, grid=grid, missing=gaps, steps=len(y))

    stan.assert_logp_equals(expression, dist, np.nan_to_num(y), simplexes="P", y=y, **values)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        *((model, {}) for model in MODELS),
        ("t", {"floor": 0}),
        ("t_leverage", {"nu": 1.2, "rho": 0.9, "floor": 0, "n": 90}),
        ("t_leverage", {"nu": 300, "rho": 0, "beta": 0.05}),
        ("switching", THREE | {"sigmas": [0.4, 0.6, 1]}),
    ],
)
def test_a_stated_grid_equals_pymc(model, changes):
    assert_equals_pymc(stated(model), model, hard(), VALUES[model] | changes)


@pytest.mark.parametrize(
    ("crash", "changes"),
    [
        (-7, {"n": 100}),
        (-200, {"sigma": 0.13, "n": 70}),
        (60, {"rho": -0.999, "phi": -0.5}),
        (-7, {"sigma": 3, "low": -20, "high": 2}),
    ],
)
def test_leverage_with_normal_errors_equals_pymc(crash, changes):
    values = {k: v for k, v in VALUES["t_leverage"].items() if k not in ("nu", "floor")}
    assert_equals_pymc(NORMAL, "t_leverage", hard(crash), values | changes)


def points(values):
    edges = np.linspace(values["low"], values["high"], values["n"] + 1)
    return (edges[1:] + edges[:-1]) / 2


def stationary(P):
    return np.linalg.matrix_power(P, 4096)[0]


def cell_states(model, values):
    return points(values).repeat(2 if model == "switching" else 1)


@pytest.mark.parametrize("model", list(MODELS)[1:])
@pytest.mark.parametrize("nu", [6.5, np.inf])
def test_the_matrices_for_decoding_give_the_likelihood(model, nu):
    values = VALUES[model] | {"y": hard(), "nu": nu}
    P = stan(transitions(model), g=points(values), **values)
    E = np.exp(stan(emission(model), g=cell_states(model, values), **values)).T
    P = np.broadcast_to(P, (len(E), *P.shape[-2:]))
    weights = stationary(P[0])
    for move, densities in zip(P, E, strict=True):
        weights = weights @ move * densities
    close(stan(stated(model), **values), np.log(weights.sum()))


@pytest.mark.parametrize(("short", "full"), SHORT_FORMS.items())
def test_short_forms(short, full):
    values = VALUES["mixture"] | VALUES["switching"] | VALUES["t_leverage"]
    values |= {"y": hard(), "g": points(values), "last": 1, "last_y": -2, "steps": 3}
    close(stan(short, **values), stan(full, **values), 1e-12)


def test_rounded_regimes_are_rescaled():
    values = VALUES["switching"] | {"y": hard(), "steps": 2, "regime": 1}
    P = np.array([[0.666667, 0.333337], [0.099996, 0.9]])
    exact = stan(stated("switching"), **values | {"P": P / P.sum(axis=1, keepdims=True)})
    close(stan(stated("switching"), **values | {"P": P}), exact, 1e-12)
    assert np.isfinite(stan(forecast("switching"), **values | {"P": P})).all()


def errors(nu):
    return stats.norm() if np.isinf(nu) else stats.t(nu)


def scores(e, nu):
    return e if np.isinf(nu) else np.sign(e) * stats.norm.isf(stats.t.sf(abs(e), nu))


def quadrature(y, g, phi, sigma, beta, nu, rho):
    """The trapezoid rule with exact normal scores."""
    logs = stats.norm.logpdf(g, 0, sigma / np.sqrt(1 - phi**2)) + np.log(g[1] - g[0])
    for value in y:
        mean, sd = phi * g, sigma
        if not np.isnan(value):
            e = value / beta * np.exp(-g / 2)
            logs = logs + errors(nu).logpdf(e) - np.log(beta) - g / 2
            mean = mean + sigma * rho * np.clip(scores(e, nu), -1e3, 1e3)
            sd = sigma * np.sqrt(1 - rho**2)
        moves = log_softmax(-0.5 * ((g - mean[:, None]) / sd) ** 2, axis=1)
        logs = logsumexp(logs[:, None] + moves, axis=0)
    return logsumexp(logs)


LEVERAGE = {"phi": 0.975, "sigma": 0.18, "beta": 0.85, "nu": np.inf, "rho": -0.6}


def finer_and_wider(y, values):
    g = stan(POINTS, y=y, **values)
    margin = (g[-1] - g[0]) / 3
    return np.arange(g[0] - margin, g[-1] + margin, (g[1] - g[0]) / 1.7)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"nu": 3},
        {"rho": -0.95},
        {"rho": 0.9, "phi": 0.9999},
        {"phi": -0.9, "sigma": 0.5},
        {"phi": 0.5, "sigma": 0.05, "beta": 0.1},
        {"beta": 100},
        {"beta": 0.01, "nu": 20},
        {"phi": 0.9, "sigma": 1, "nu": 1},
    ],
)
def test_the_default_grid_follows_leverage(changes):
    y, values = hard(-12), LEVERAGE | changes
    expected = quadrature(y, finer_and_wider(y, values), **values)
    assert stan(DEFAULT, y=y, **values) == pytest.approx(expected, abs=1e-3)


def test_the_default_grid_has_the_gradient_of_a_fine_one():
    values = LEVERAGE | {"y": hard(), "nu": 9}
    _, found = stan.gradient(DEFAULT, **values)
    _, expected = stan.gradient(stated("t_leverage"), **values, low=-7, high=7, n=160)
    close(list(found.values()), [expected[name] for name in found], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [np.inf, 10])
def test_the_default_grid_on_all_returns(nu):
    values = LEVERAGE | {"nu": nu}
    expected = quadrature(RETURNS, finer_and_wider(RETURNS, values), **values)
    assert stan(DEFAULT, y=RETURNS, **values) == pytest.approx(expected, abs=1e-3)


def assert_pairs_follow(y, first, move, scales, nu):
    """Hold the shares of pairs of returns in 36 boxes against their probabilities.

    `move` gives the matrix between the cells from the first return's error in each.
    """
    cuts = np.array([-np.inf, -1.5, -0.5, 0, 0.5, 1.5, np.inf])
    cdf = errors(nu).cdf(cuts[:, None] / scales)
    masses, expected = np.diff(cdf, axis=0), np.zeros((6, 6))
    for box, place in np.ndindex(6, 20):
        e = errors(nu).ppf(np.clip(cdf[box] + masses[box] * (place + 0.5) / 20, 1e-15, 1 - 1e-15))
        expected[box] += (first * masses[box] / 20) @ move(e) @ masses.T
    found = np.histogram2d(*y.T, [cuts, cuts])[0] / len(y)
    assert (abs(found - expected) < 4.5 * np.sqrt(expected / len(y))).all()


@pytest.mark.parametrize(("model", "nu"), [("t", 4), ("t_leverage", 4), ("t_leverage", np.inf)])
@pytest.mark.parametrize("last_y", [None, -4, np.nan])
def test_draws_with_a_floor_and_leverage(model, nu, last_y):
    rho, g = -0.8 * (model != "t"), np.linspace(-8, 8, 90)
    values = {"phi": 0.6, "sigma": 1, "beta": 0.8, "nu": nu, "rho": rho, "floor": 0.2, "steps": 2}

    def move(e, g_from=g):
        felt = rho * ~np.isnan(e)
        mean = 0.6 * g_from + felt * scores(np.nan_to_num(e), nu)
        return np.exp(log_softmax(-0.5 * (g[:, None] - mean) ** 2 / (1 - felt**2), axis=0)).T

    if last_y is None:
        y = stan.draws(simulated(model), 10_000, **values)
        first = stationary(move(g * np.nan))
    else:
        y = stan.draws(forecast(model), 10_000, last=1, last_y=last_y, **values)
        first = move(np.array([last_y / (0.8 * np.exp(0.5) + 0.2)]), 1)[0]
    assert_pairs_follow(y, first, move, 0.8 * np.exp(g / 2) + 0.2, nu)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("mixture", {"phis": [0.9, -0.5], "sigmas": [0.5, 1.5]}),
        ("switching", {"phis": [0.9, -0.5], "sigmas": [0.5, 1.5]}),
        ("varying", {"phi": 0.6, "omega": 0.4, "gamma": 0.2}),
        ("gamma", {"phi": 0.6, "lam": 2}),
    ],
)
def test_draws_of_the_variants(model, changes):
    grid = {"n": 100} if model == "gamma" else {"low": -7, "high": 7, "n": 36}
    values = VALUES[model] | changes | grid | {"steps": 2}
    for is_forecast in (True, False):
        P, g = stan(transitions(model), g=points(values), **values), cell_states(model, values)
        scales = 0.5 * np.sqrt(g + 0.1) if model == "gamma" else 0.8 * np.exp(g / 2) + 0.1
        if is_forecast:
            cell = np.searchsorted(g, 2) + 1
            y = stan.draws(forecast(model), 20_000, last=g[cell], regime=2, **values)
            values["n"] = 8  # each draw from the start solves for it
        else:
            y = stan.draws(simulated(model), 10_000, **values)
        first = P[cell] if is_forecast else stationary(P)
        assert_pairs_follow(y, first, lambda _, P=P: P, scales, 6.5)


@pytest.mark.parametrize(
    ("model", "name", "edge", "beyond"),
    [
        ("t", "floor", np.inf, -1),
        ("t_leverage", "rho", -1, -1.1),
        ("t_leverage", "sigma", 0, np.nan),
        ("t_leverage", "nu", 0, np.nan),
        ("mixture", "alpha", 1, 2),
        ("mixture", "sigmas", [1, np.inf], [1, -1]),
        ("switching", "sigmas", [0, 1], [-1, 1]),
        ("varying", "gamma", np.inf, -0.01),
        ("varying", "beta", 0, -1),
        ("gamma", "phi", 1, -0.5),
    ],
)
def test_an_edge_is_impossible_and_beyond_it_is_a_mistake(model, name, edge, beyond):
    values = VALUES[model] | {"y": hard(), "steps": 2}
    assert stan(stated(model), **values | {name: edge}) == -np.inf
    for expression, value in ((stated(model), beyond), (simulated(model), edge)):
        with rejects(f"stochastic_volatility_{model}: .*must be"):
            stan(expression, **values | {name: value})


@pytest.mark.parametrize("changes", [{"rho": 1 - 1e-9}, {"sigma": 1e-200}, {"beta": 1e-300}])
def test_leverage_that_no_grid_suits(changes):
    values = LEVERAGE | changes | {"y": hard()}
    assert stan(DEFAULT, **values) == -np.inf
    with rejects("stochastic_volatility_leverage_grid: no grid of up to 512"):
        stan(POINTS, **values)


@pytest.mark.parametrize(
    ("call", "model", "changes", "cause"),
    [
        (stated, "mixture", {"phis": [0.5]}, r"sizes \[1,2\]"),
        (stated, "mixture", {"y": [1, np.inf]}, r"y\[2\] is infinite"),
        (stated, "switching", {"sigmas": [1]}, r"need \[A,A\]"),
        (stated, "switching", {"P": np.ones((2, 2))}, "row 1 of P"),
        (stated, "switching", {"sigmas": [1e-200, 1]}, "too wide.*warm-up"),
        (stated, "gamma", {"low": -5}, "lowest point is -4"),
        (stated, "t_leverage", {"n": -1}, "-1 cells"),
        (transitions, "varying", {"g": [0, 1, 3]}, "equal steps"),
        (simulated, "varying", {"steps": 0}, "steps is 0"),
        (forecast, "switching", {"regime": 3}, "last_regime is 3"),
        (forecast, "gamma", {"last": -1}, "last is -1"),
        (forecast, "t_leverage", {"last_y": np.inf}, "last_y is infinite"),
    ],
)
def test_bad_arguments(call, model, changes, cause):
    with rejects(f"stochastic_volatility.*: .*{cause}"):
        stan(call(model), **VALUES[model] | {"y": [1], "steps": 2} | changes)
