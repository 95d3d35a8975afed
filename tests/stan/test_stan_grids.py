"""Stan's transition builders, grids and stochastic volatility, against PyMC and SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats
from scipy.special import logsumexp
from stan_harness import Expressions, close, rejects

import pmhmm
from pmhmm import transitions

# CI has no time to compile this program, so only `make test-stan` runs it.
pytestmark = [pytest.mark.stan, pytest.mark.slow, pytest.mark.usefixtures("interpreted")]

GRID = "grid_points(low, high, n)"
LEVELS = f"poisson_hmm_lpmf(counts | {{}}({GRID}, phi, sigma, constant), beta * exp({GRID}))"
NORMAL = "y ~ stochastic_volatility(phi, sigma, beta{})"
STUDENT = "y ~ stochastic_volatility_t(phi, sigma, beta, nu{})"
STATED = ", low, high, n"
POINTS = "stochastic_volatility_t_grid(y, phi, sigma, beta, nu)"
DECODED = (
    "hmm_state_probs(stochastic_volatility_t_log_emission(y, g, beta, nu), "
    "grid_ar1(g, phi, sigma), grid_normal(g, 0, sigma / sqrt(1 - phi ^ 2)))"
)
stan = Expressions(
    smooth=[
        "transitions_stationary(P)",
        "transitions_periodic_stationary(Ps)",
        "transitions_from_logits(M)",
        "transitions_from_logits(M, allowed)",
        "transitions_continuous_time(M, dt)",
        "transitions_reversible(weights)",
        "transitions_mtd(P, weights)",
        "transitions_mtd(Ps, weights)",
        "transitions_dar(rho, marginal)",
        "transitions_dar(rho, marginal, weights)",
        "transitions_with_memory(P, n)",
        "grid_density_rule(M)",
        LEVELS.format("grid_ar1"),
        LEVELS.format("grid_ar1_cell"),
        *(each.format(grid) for each in (NORMAL, STUDENT) for grid in ("", STATED)),
    ],
    other=[
        "transitions_continuous_time(M, rho)",
        "transitions_reversible(M)",
        "transitions_memory_states(steps, n)",
        "grid_cell_rule(M, P)",
        "grid_edges(g)",
        "grid_ar1_cell(g, phi, sigma)",
        POINTS,
        DECODED,
        "stochastic_volatility_rng(phi, sigma, beta, steps)",
        "stochastic_volatility_t_rng(phi, sigma, beta, nu, steps)",
        "stochastic_volatility_forecast_rng(phi, sigma, beta, constant, steps)",
        "stochastic_volatility_t_forecast_rng(phi, sigma, beta, nu, constant, steps)",
    ],
    matrix="P M",
    matrices="Ps",
    vector="dt weights marginal g",
    real="rho low high phi sigma beta nu constant",
    observed="y",
    ints="counts",
    table="allowed",
    int="n steps",
)
QUAKES, RETURNS = pmhmm.datasets.earthquakes().to_numpy(), pmhmm.datasets.sp500().to_numpy()
RNG = np.random.default_rng(0)
PS, LOGITS = RNG.dirichlet(np.ones(3), (3, 3)), RNG.normal(size=(3, 2))
ALLOWED = np.array([[1, 1, 0], [1, 0, 1], [0, 0, 1]])
MIX = {"weights": [0.5, 0.3, 0.2]}
DAR = {"rho": 0.4, "marginal": [0.3, 0.7]}


@pytest.mark.parametrize(
    ("expression", "graph", "values"),
    [
        ("stationary(P)", transitions.stationary, {"P": RNG.dirichlet(np.ones(6), 6)}),
        ("stationary(P)", transitions.stationary, {"P": [[0.5, 0.5, 0], [0, 0.1, 0.9], [0, 1, 0]]}),
        ("periodic_stationary(Ps)", lambda Ps: transitions.periodic_stationary(Ps), {"Ps": PS}),
        ("from_logits(M)", lambda M: transitions.from_logits(M), {"M": LOGITS}),
        ("from_logits(M)", lambda M: transitions.from_logits(M), {"M": [[900], [-np.inf]]}),
        (
            "from_logits(M, allowed)",
            lambda M: transitions.from_logits(M, allowed=ALLOWED),
            {"M": LOGITS, "allowed": ALLOWED},
        ),
        (
            "continuous_time(M, dt)",
            lambda M, dt: transitions.continuous_time(M, dt),
            {"M": np.exp(LOGITS), "dt": [1, 1e-3, 0.3, 7, 500]},
        ),
        ("reversible(weights)", transitions.reversible, {"weights": [3, 1, 0, 4, 2, 5]}),
        ("mtd(P, weights)", lambda P, weights: transitions.mtd(P, weights), {"P": PS[0]} | MIX),
        ("mtd(Ps, weights)", lambda Ps, weights: transitions.mtd(Ps, weights), {"Ps": PS} | MIX),
        ("dar(rho, marginal)", transitions.dar, DAR),
        ("dar(rho, marginal, weights)", transitions.dar, DAR | MIX),
        ("with_memory(P, n)", lambda P: transitions.with_memory(P, 2), {"P": PS[0], "n": 2}),
    ],
)
def test_builders_equal_pymc(expression, graph, values):
    simplexes = "P Ps marginal" + " weights" * ("reversible" not in expression)
    stan.assert_equals(f"transitions_{expression}", graph, simplexes=simplexes, **values)


def test_memory_states_count_from_one():
    found = stan("transitions_memory_states(steps, n)", steps=3, n=2)
    assert (found == transitions.memory_states(3, 2) + 1).all()


def test_stationary_distribution_of_a_chain_that_hardly_moves():
    close(stan("transitions_stationary(P)", P=[[1, 1e-200], [3e-200, 1]]), [0.75, 0.25], 1e-14)


def test_continuous_time_keeps_zeros_and_tiny_probabilities():
    Q = np.diag(np.ones(7), 1) - np.diag(np.r_[np.ones(7), 0])
    for dt in (0, 1e-6, 3):
        found = stan("transitions_continuous_time(M, rho)", M=Q, rho=dt)
        assert not np.tril(found, -1).any()
        np.testing.assert_allclose(found[0, :7], stats.poisson.pmf(range(7), dt), rtol=1e-12)
        close(found, linalg.expm(Q * dt), 1e-12)
    close(stan("transitions_continuous_time(M, rho)", M=np.zeros((2, 1)), rho=2), np.eye(2))


@pytest.mark.parametrize(("name", "rule"), [("grid_ar1", "density"), ("grid_ar1_cell", "cell")])
@pytest.mark.parametrize("sigma", [0.14, 0.04])
def test_grids_equal_pymc(name, rule, sigma):
    def dist(low, high, phi, sigma, beta, constant):
        return pmhmm.StateSpace.dist(
            pmhmm.AR1(phi, sigma, constant=constant),
            lambda g: pm.Poisson.dist(beta * pt.exp(g)),
            grid=pmhmm.Grid(low, high, 40),
            rule=rule,
            steps=107,
        )

    values = {"low": -1, "high": 1.2, "phi": 0.88, "sigma": sigma, "beta": 18, "constant": 0.01}
    stan.assert_logp_equals(LEVELS.format(name), dist, QUAKES, counts=QUAKES, n=40, **values)


def test_published_earthquake_levels():
    values = {"low": -2, "high": 2, "n": 200, "phi": 0.8873, "sigma": 0.1374, "beta": 17.806}
    found = stan(LEVELS.format("grid_ar1_cell"), counts=QUAKES, **values)
    assert found == pytest.approx(-332.2679, abs=1e-4)


def test_rules_for_any_move():
    g = np.linspace(-3, 3, 25)
    edges, move = stan("grid_edges(g)", g=g), stats.norm(0.9 * g[:, None], 0.17)
    close(edges, np.linspace(-3.125, 3.125, 26))
    cells = np.where(g < move.mean(), np.diff(move.cdf(edges)), -np.diff(move.sf(edges)))
    cells /= cells.sum(axis=1, keepdims=True)
    assert 0 < cells.min() < 1e-200
    for found in (
        stan("grid_cell_rule(M, P)", M=move.logcdf(edges), P=move.logsf(edges)),
        stan("grid_ar1_cell(g, phi, sigma)", g=g, phi=0.9, sigma=0.17),
    ):
        np.testing.assert_allclose(found, cells, rtol=1e-10)
    logs = stats.gamma.logpdf(g, 4 + g[:, None])
    stan.assert_equals("grid_density_rule(M)", lambda M: pt.special.softmax(M, axis=1), M=logs)


SV = {"phi": 0.987, "sigma": 0.13, "beta": 0.82}


@pytest.mark.parametrize("errors", [{}, {"nu": 6.5}])
@pytest.mark.parametrize("crash", [-7, -200])
def test_volatility_on_a_stated_grid_equals_pymc(errors, crash):
    gaps, y = np.arange(300) % 17 == 0, np.r_[RETURNS[:200], crash, 0, RETURNS[200:298]]

    def dist(low, high, **parameters):
        grid = pmhmm.Grid(low, high, 70)
        return pmhmm.StochasticVolatility.dist(**parameters, grid=grid, missing=gaps, steps=300)

    values = SV | errors | {"y": np.where(gaps, np.nan, y), "low": -4, "high": 6, "n": 70}
    stan.assert_logp_equals((STUDENT if errors else NORMAL).format(STATED), dist, y, **values)


def test_published_volatility_on_the_default_grid():
    assert stan(NORMAL.format(""), y=RETURNS, **SV) == pytest.approx(-3437.90062, abs=1e-4)


def quadrature(y, phi, sigma, beta, nu=None):
    """The trapezoid rule on a grid that is wide and fine, and owes nothing to the library's."""
    spread, sizes = sigma / np.sqrt(1 - phi**2), 2 * np.log(np.nanmax(abs(y)) / beta)
    low = min(0, 2 * np.log(np.nanmedian(abs(y)) / beta)) - 8 * min(spread, 1) - 8 * sigma
    step = min(sigma / 1.5, 0.15)
    g = np.arange(low, max(0, sizes) + 8 * min(spread, 1) + 8 * sigma, step)
    error = stats.norm() if nu is None else stats.t(nu)
    E = error.logpdf(y[:, None] / (beta * np.exp(g / 2))) - np.log(beta) - g / 2
    E = np.where(np.isnan(y)[:, None], 0, E)
    log_P = stats.norm.logpdf(g, phi * g[:, None], sigma) + np.log(step)
    alpha = stats.norm.logpdf(g, 0, spread) + np.log(step) + E[0]
    for row in E[1:]:
        alpha = logsumexp(alpha[:, None] + log_P, axis=0) + row
    return logsumexp(alpha)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"nu": 3},
        {"phi": 0.9999},
        {"phi": 0, "sigma": 3},
        {"phi": -0.9, "sigma": 0.5},
        {"phi": 0.5, "sigma": 0.05, "beta": 0.1},
        {"beta": 100},
        {"beta": 0.01, "nu": 20},
        {"phi": 0.9, "sigma": 1, "nu": 1},
    ],
)
def test_the_default_grid_follows_the_data(changes):
    y, values = np.r_[RETURNS[:40], -12, 0, np.full(5, np.nan), RETURNS[40:55]], SV | changes
    expression = (STUDENT if "nu" in values else NORMAL).format("")
    value, gradient = stan.gradient(expression, y=y, **values)
    assert value == pytest.approx(quadrature(y, **values), abs=1e-4)
    for name in values:
        step = 1e-7 * (abs(values[name]) or 1)
        up, down = (
            stan(expression, y=y, **values | {name: values[name] + s}) for s in (step, -step)
        )
        assert gradient[name] == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        *(({"phi": edge}, "phi must be") for edge in (-1, 1)),
        *(({name: edge}, "the others") for name in ("sigma", "beta") for edge in (0, np.inf)),
        ({"nu": 0}, "the others"),
        *(({"sigma": extreme}, "1024") for extreme in (1e-200, 1e200)),
        ({"phi": 1 - 1e-9, "sigma": 1e-4, "beta": 0.01}, "1024"),
    ],
)
def test_an_extreme_proposal_is_impossible_but_cannot_be_decoded(changes, cause):
    values = SV | {"y": RETURNS, "nu": 8} | changes
    assert stan(STUDENT.format(""), **values) == -np.inf
    with rejects(cause):
        stan(POINTS, **values)


def test_a_grid_may_have_been_saved_to_six_digits():
    g = np.linspace(-4.1, 5.3, 300)
    saved = [float(f"{point:.6g}") for point in g]
    close(stan("grid_edges(g)", g=saved), stan("grid_edges(g)", g=g), 1e-5)


def test_decoded_volatility_agrees_with_pmhmm():
    y, values = RETURNS[:100], SV | {"nu": 8}
    g = stan(POINTS, y=y, **values)
    with pm.Model():
        pmhmm.StochasticVolatility("y", **values, observed=y)
        expected = pmhmm.latent_path({})["mean"]
    close(g @ stan(DECODED, y=y, g=g, **values), expected, 1e-4)


@pytest.mark.parametrize("nu", [None, 4])
@pytest.mark.parametrize("last", [None, 2])
def test_simulated_returns(nu, last):
    values = {"phi": 0.8, "sigma": 0.6, "beta": 1.5} | ({"nu": nu} if nu else {})
    values |= {"constant": last} if last else {}
    name = f"stochastic_volatility{'_t' * bool(nu)}{'_forecast' * bool(last)}_rng"
    y = stan.draws(f"{name}({', '.join(values)}, steps)", 40_000, steps=2, **values)
    states = stats.norm(1.6, 0.6) if last else stats.norm(0, 1)
    scales = 1.5 * np.exp(states.ppf((np.arange(400) + 0.5) / 400) / 2)
    error = stats.t(nu) if nu else stats.norm()
    assert stats.kstest(y[:5000, 0], lambda x: error.cdf(x[:, None] / scales).mean(1)).pvalue > 1e-3
    assert np.cov(np.log(y.T**2))[0, 1] == pytest.approx(0.8 * states.var(), abs=0.12)


@pytest.mark.parametrize(
    ("expression", "values", "cause"),
    [
        ("transitions_stationary(P)", {"P": np.eye(2)}, "no unique stationary"),
        ("transitions_stationary(P)", {"P": np.ones((2, 2))}, "row 1 of P is"),
        ("transitions_stationary(P)", {"P": np.ones((3, 2))}, r"dims \[3,2\]"),
        ("transitions_periodic_stationary(Ps)", {"Ps": [np.eye(2)]}, "no unique stationary"),
        ("transitions_from_logits(M)", {"M": np.eye(2)}, r"need \[K,K-1\]"),
        ("transitions_from_logits(M)", {"M": [[0], [np.inf]]}, r"logits\[2,1\] is NaN or \+inf"),
        ("transitions_from_logits(M, allowed)", {"M": LOGITS, "allowed": 0 * ALLOWED}, "state 1"),
        ("transitions_continuous_time(M, dt)", {"M": [[1], [-1]], "dt": [1]}, "row 2 of Q"),
        ("transitions_continuous_time(M, dt)", {"M": np.ones((2, 2)), "dt": [1]}, "sum to 0"),
        ("transitions_continuous_time(M, dt)", {"M": [[1], [1]], "dt": [1, -1]}, r"dt\[2\] is -1"),
        ("transitions_reversible(M)", {"M": [[1, 2], [3, 4]]}, "not symmetric"),
        ("transitions_reversible(weights)", {"weights": [1, 2]}, "do not fill a triangle"),
        ("transitions_mtd(Ps, weights)", {"Ps": PS, "weights": [0.5, 0.5]}, "r = 2"),
        ("transitions_mtd(P, weights)", {"P": PS[0], "weights": [1, 1]}, "weights is"),
        ("transitions_dar(rho, marginal)", DAR | {"rho": 2}, "rho is 2"),
        ("transitions_with_memory(P, n)", {"P": PS[0], "n": -1}, "n is -1"),
        ("grid_density_rule(M)", {"M": [[0, 0], [-np.inf, -np.inf]]}, "row 2 has no mass"),
        ("grid_cell_rule(M, P)", {"M": np.ones((2, 3)), "P": np.ones((2, 3))}, "above 0"),
        ("grid_ar1_cell(g, phi, sigma)", {"g": [0, 1, 3], "sigma": 1}, "equal steps"),
        ("grid_ar1_cell(g, phi, sigma)", {"g": [0, 1], "sigma": 0}, "sigma above 0"),
        (NORMAL.format(""), SV | {"y": [1], "phi": 1.1}, r"phi must be in \(-1, 1\)"),
        (NORMAL.format(""), SV | {"y": [1, np.inf]}, r"y\[2\] is infinite"),
        (NORMAL.format(STATED), SV | {"y": [1], "low": 1, "high": 0, "n": 9}, "rising order"),
        (NORMAL.format(STATED), SV | {"y": [1], "low": -99, "high": 99, "n": 4}, "too wide.*warm"),
        (STUDENT.format(""), SV | {"y": [1], "nu": -1}, r"the others in \(0, inf\)"),
    ],
)
def test_bad_arguments_name_the_function_and_the_cause(expression, values, cause):
    with rejects(f"{expression.split('(')[0].split()[-1]}: .*{cause}"):
        stan(expression, **values)
