"""The C++ header by itself, against NumPy and SciPy. A NaN here would hide behind pure Stan."""

import itertools

import numpy as np
import pytest
import reference
from scipy import stats
from scipy.special import log_softmax, logsumexp
from stan_harness import Expressions, close, for_logits, probed

import pmhmm

pytestmark = pytest.mark.stan
ENGINES = ["portable", "avx2", "header"]

HMM = "pmhmm_compiled_hmm(family, y, theta, moves, log_init)"
GRID = "pmhmm_compiled_grid(family, y, theta, moves, log_init)"
HSMM = "pmhmm_compiled_hsmm(family, y, theta, moves, log_init, sizes)"
AR1 = "pmhmm_compiled_ar1(family, y, theta, g, phi, sigma, log_init)"
NORMAL = "pmhmm_compiled_normal(family, y, theta, moves, log_init)"
STATIONARY = "pmhmm_compiled(0, theta)"
SPAN = "pmhmm_volatility_span(returns, phi, sigma, beta, nu)"
stan = Expressions(
    smooth=[HMM, GRID, HSMM, AR1, NORMAL, STATIONARY],
    other=[SPAN, "hmm_uses_header()"],
    matrix="y theta",
    matrices="moves",
    vector="log_init g",
    real="phi sigma beta nu",
    observed="returns",
    ints="sizes",
    int="family",
)


def given(expression, E, moves, init, **others):
    values = {"theta": E.T, "moves": moves, "log_init": reference.log(init), **others}
    value, gradient = stan.gradient(expression, **values)
    close(stan(expression, **values), value, 1e-12)
    assert all(np.isfinite(each).all() for each in gradient.values())
    return value, gradient


def expected(E, P, init):
    """Return the log-likelihood, state probabilities and expected moves into each step."""
    alpha, beta = reference.forward(E, P, init), reference.backward(E, P)
    total = logsumexp(alpha[-1])
    moves = np.exp(
        alpha[:-1, :, None] + reference.log(P)[-len(E) + 1 :] + (E + beta)[1:, None] - total
    )
    return total, np.exp(alpha + beta - total), np.concatenate([0 * P[:1], moves])


def per_matrix(counts, matrices):
    return counts if len(matrices) > 1 else counts.sum(axis=0, keepdims=True)


def random_rows(rng, shape, zeros):
    rows = rng.dirichlet(np.ones(shape[-1]), size=shape[:-1]) * (rng.random(shape) >= zeros)
    rows[..., 0] += rows.sum(axis=-1) == 0
    return rows / rows.sum(axis=-1, keepdims=True)


HARD = pytest.mark.parametrize(("zeros", "spread"), [(0, 1), (0.5, 3), (0.7, 300), (0, 3000)])


@HARD
@pytest.mark.parametrize("count", [1, 19])
def test_square_matrices_of_every_size(count, zeros, spread):
    rng = np.random.default_rng(0)
    for K in (1, 2, 3, 4, 5, 8, 9, 16, 17, 25, 33):
        E, P = spread * rng.normal(size=(19, K)), random_rows(rng, (count, K, K), zeros)
        init = random_rows(rng, (K,), zeros)
        logp, states, counts = expected(E, P, init)
        value, gradient = given(HMM, E, P, init)
        close(value, logp, 1e-11)
        close(gradient["theta"].T, states)
        close(gradient["moves"] * P, per_matrix(counts, P))
        close(gradient["log_init"], states[0])


@pytest.mark.parametrize("jump", [0, 9, 14, 20, 55])
@pytest.mark.parametrize("phi", [0.98, 0.3, -0.9])
def test_a_band_never_hides_a_far_move(phi, jump):
    """The data force one move of `jump` cells, each a standard deviation wide."""
    g = np.arange(61.0) - 30
    log_P = -0.5 * (g - phi * g[:, None]) ** 2
    log_P -= logsumexp(log_P, axis=1, keepdims=True)
    path = np.r_[np.zeros(20), -25, np.clip(-25 * phi + jump, -30, 30), np.zeros(15)]
    E = -0.5 * (g - path[:, None]) ** 2 * np.where(path == 0, 0.01, 5000)[:, None]
    alpha, beta = [E[0] - np.log(61)], [np.zeros(61)]
    for t in range(1, len(E)):
        alpha.append(logsumexp(alpha[-1][:, None] + log_P, axis=0) + E[t])
        beta.insert(0, logsumexp(log_P + E[-t] + beta[0], axis=1))
    alpha, beta, logp = np.array(alpha), np.array(beta), logsumexp(alpha[-1])
    value, gradient = given(GRID, E, log_P[None], np.full(61, 1 / 61))
    close(value, logp, 1e-11)
    close(gradient["theta"].T, np.exp(alpha + beta - logp))
    counts = np.exp(alpha[:-1, :, None] + log_P + (E + beta)[1:, None] - logp)
    close(gradient["moves"][0], counts.sum(axis=0))


@pytest.mark.parametrize(("phi", "sigma"), [(0.98, 0.15), (-0.6, 1.0), (0.9, 0.04), (0, 30)])
def test_an_autoregression_is_its_matrix(phi, sigma):
    E, log_init = 3 * np.random.default_rng(3).normal(size=(12, 30)), np.full(30, -np.log(30))

    def logp(point):
        g = np.linspace(point[2], point[3], 30)
        log_P = log_softmax(-0.5 * ((g - point[0] * g[:, None]) / point[1]) ** 2, axis=1)
        return reference.logp(E, np.exp(log_P), np.exp(log_init))

    values = {"theta": E.T, "g": np.linspace(-1, 3, 30), "log_init": log_init}
    value, gradient = stan.gradient(AR1, phi=phi, sigma=sigma, **values)
    close(value, logp([phi, sigma, -1, 3]), 1e-11)
    found = [gradient["phi"], gradient["sigma"], *gradient["g"][[0, -1]]]
    close(found, reference.numeric_gradient(logp, [phi, sigma, -1, 3]), 1e-6)


@pytest.mark.parametrize(("K", "sd"), [(3, 0.4), (13, 5), (37, 1.1)])
def test_normal_moves_are_their_matrices(K, sd):
    rng, init = np.random.default_rng(4), np.full(K, 1 / K)
    E, means = rng.normal(size=(5, K)), np.arange(K) + 2 * rng.normal(size=(5, K))
    means[2, :2] = -40, K + 1000
    moves = np.stack([means, sd * rng.uniform(0.8, 1.2, size=(5, K))], axis=-1)

    def logp(moves):
        log_P = log_softmax(-0.5 * ((np.arange(K) - moves[..., :1]) / moves[..., 1:]) ** 2, axis=-1)
        return reference.logp(E, np.exp(log_P), init)

    value, gradient = given(NORMAL, E, moves, init)
    close(value, logp(moves), 1e-11)
    close(gradient["moves"], reference.numeric_gradient(logp, moves), 1e-6)


@pytest.mark.parametrize("K", [1, 2, 3, 9])
@pytest.mark.parametrize("zeros", [0, 0.4])
def test_the_stationary_distribution(K, zeros):
    P = 0.9 * random_rows(np.random.default_rng(5), (K, K), zeros) + 0.1 * np.eye(K)[0]
    close(stan(STATIONARY, theta=P), reference.stationary(P), 1e-12)
    slopes = reference.numeric_gradient(lambda x: probed(reference.stationary(x)), P)
    close(for_logits(stan.gradient(STATIONARY, theta=P)[1]["theta"], P), for_logits(slopes, P))
    assert np.isnan(stan(STATIONARY, theta=np.eye(K + 1))).all()


def on_cells(E, moves, following, state, init):
    """As `expected`, for cells that go to `following[i, k]` on entering state k."""
    P, rows = np.zeros((len(moves), len(state), len(state))), np.arange(len(state))[:, None]
    P[:, rows, following] = moves
    logp, cells, counts = expected(E[:, state], P, init)
    by_state = cells @ np.eye(E.shape[1])[state]
    return logp, by_state, cells[0], per_matrix(counts[:, rows, following], moves)


@HARD
@pytest.mark.parametrize("count", [1, 12])
def test_higher_orders(count, zeros, spread):
    rng = np.random.default_rng(1)
    for K, order in [(2, 2), (3, 2), (2, 5), (5, 2)]:
        cells = np.arange(K**order)
        E, P = spread * rng.normal(size=(12, K)), random_rows(rng, (count, len(cells), K), zeros)
        init = random_rows(rng, cells.shape, zeros)
        following = (cells[:, None] * K + np.arange(K)) % len(cells)
        logp, states, first, counts = on_cells(E, P, following, cells % K, init)
        value, gradient = given(HMM, E, P, init)
        close(value, logp, 1e-11)
        close(gradient["theta"].T, states)
        close(gradient["moves"] * P, counts)
        close(gradient["log_init"], first)


@HARD
@pytest.mark.parametrize("count", [1, 25])
def test_semi_markov_chains(count, zeros, spread):
    rng = np.random.default_rng(2)
    for sizes in ([1, 1], [4, 1, 8], [3, 5], [2, 9, 1, 4, 7]):
        K, ends = len(sizes), np.cumsum(sizes)
        state = np.repeat(np.arange(K), sizes)
        own = np.eye(K, dtype=bool)[state]
        hazard = random_rows(rng, (count, len(state), 2), zeros / 2)[..., :1]
        jump = np.zeros((count, K, K))
        jump[:, ~np.eye(K, dtype=bool)] = random_rows(rng, (count, K, K - 1), zeros).reshape(
            count, -1
        )
        moves = np.where(own, 1 - hazard, hazard * jump[:, state])
        older = np.minimum(np.arange(len(state)) + 1, ends[state] - 1)
        following = np.where(own, older[:, None], ends - sizes)
        E, init = spread * rng.normal(size=(25, K)), random_rows(rng, state.shape, zeros)
        logp, states, first, counts = on_cells(E, moves, following, state, init)
        value, gradient = given(HSMM, E, reference.log(moves), init, sizes=sizes)
        close(value, logp, 1e-11)
        close(gradient["theta"].T, states)
        close(gradient["log_init"], first)
        # The derivatives for each log hazard, log stay and log jump.
        close((gradient["moves"] * ~own).sum(-1), (counts * ~own).sum(-1))
        close(gradient["moves"] * own, counts * own)
        close(own.T @ gradient["moves"], own.T @ counts)


def multi_normal(y, theta):
    L = np.tril(theta[3:].reshape(3, 3).T)
    z = np.linalg.solve(L, (y - theta[:3]).T)
    return stats.norm.logpdf(z).sum(axis=0) - np.log(np.diag(L)).sum()


def one_column(log_density):
    return lambda y, theta: log_density(y[:, 0], *theta)


def counts(rng):
    return rng.poisson(rng.choice([0.5, 4, 30], size=(14, 1)))


def trials(rng):
    n = rng.integers(6, size=14)
    return np.c_[rng.binomial(n, 0.5), n]


def reals(rng, channels=1):
    return rng.gamma(2, size=(14, channels))


# Each family's number of parameters, data and log density.
FAMILIES = {
    1: (2, reals, one_column(stats.norm.logpdf)),
    2: (3, reals, one_column(stats.t.logpdf)),
    3: (2, reals, one_column(lambda y, a, b: stats.gamma.logpdf(y, a, scale=1 / b))),
    4: (2, reals, one_column(lambda y, mu, kappa: stats.vonmises.logpdf(y, kappa, mu))),
    5: (1, counts, one_column(stats.poisson.logpmf)),
    6: (2, counts, one_column(lambda y, mu, phi: stats.nbinom.logpmf(y, phi, phi / (mu + phi)))),
    7: (1, trials, lambda y, theta: stats.binom.logpmf(*y.T, *theta)),
    8: (5, lambda rng: trials(rng)[:, :1] % 5 + 1, lambda y, p: np.log(p[y[:, 0].astype(int) - 1])),
    9: (12, lambda rng: reals(rng, 3), multi_normal),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("K", [2, 5])
def test_fused_emissions(family, K):
    columns, simulate, log_density = FAMILIES[family]
    rng, is_count, gaps = np.random.default_rng(family), family in (5, 6, 7, 8), [0, 6]
    y, theta = simulate(rng).astype(float), rng.uniform(0.4, 0.9, size=(K, columns))
    P, init = random_rows(rng, (K, K), 0), random_rows(rng, (K,), 0)

    def emitted(y, theta):
        E = np.transpose([log_density(y, row) for row in theta])
        E[gaps] = 0
        return E

    with_gaps = y.copy()
    with_gaps[gaps] = -1 if is_count else np.nan
    value, gradient = stan.gradient(
        HMM, family=family, y=with_gaps, theta=theta, moves=P[None], log_init=np.log(init)
    )
    close(value, reference.logp(emitted(y, theta), P, init), 1e-11)
    weights, by_P, _ = reference.gradients(emitted(y, theta), P, init)
    close(for_logits(gradient["moves"][0], P), for_logits(by_P, P))
    slopes = reference.numeric_gradient(lambda x: np.sum(weights * emitted(y, x)), theta)
    close(gradient["theta"], slopes, 1e-6)
    if not is_count:
        slopes = reference.numeric_gradient(lambda x: np.sum(weights * emitted(x, theta)), y)
        close(gradient["y"], slopes, 1e-6)


def test_the_logarithm_in_student_t_is_accurate_at_any_distance():
    for y, nu in itertools.product(10.0 ** np.arange(-9, 100, 3.7), [0.01, 4, 1e9]):
        found = stan(HMM, family=2, y=[[y]], theta=[[nu, 0, 1]], moves=[[[1]]], log_init=[0])
        at_zero = stan(HMM, family=2, y=[[0]], theta=[[nu, 0, 1]], moves=[[[1]]], log_init=[0])
        close(found - at_zero, -(nu + 1) / 2 * np.log1p(y * y / nu), 1e-14)


@pytest.mark.parametrize(
    ("family", "y", "theta"),
    [
        (0, np.zeros((0, 0)), [[0, np.nan], [0, 0]]),
        (0, np.zeros((0, 0)), [[-np.inf, 0], [-np.inf, np.inf]]),
        (0, np.zeros((0, 0)), np.zeros((2, 0))),
        (0, np.zeros((0, 0)), np.zeros((3, 4))),
        (1, [[0]], [[0, 1], [0, -1]]),
        (1, [[np.inf], [0]], [[0, 1], [0, 1]]),
        (1, [[0]], [[0], [0]]),
        (3, [[1], [-1]], [[1, 1], [1, 1]]),
        (5, [[1], [-2]], [[1], [2]]),
        (7, [[3, 2]], [[0.5], [0.5]]),
        (8, [[3]], [[0.5, 0.5], [0.5, 0.5]]),
        (9, [[0, np.nan]], [[0, 0, 1, 0, 0, 1]] * 2),
    ],
)
def test_what_it_does_not_take_is_left_to_pure_stan(family, y, theta):
    moves = np.full((1, 2, 2), 0.5)
    assert np.isnan(stan(HMM, family=family, y=y, theta=theta, moves=moves, log_init=[-1, -1]))


def test_impossible_data_are_not_let_through_by_the_leak():
    theta = [[0, -np.inf, 0], [-np.inf, 0, 0]]
    assert stan(HMM, theta=theta, moves=np.eye(2)[None], log_init=[-1, -1]) == -np.inf


def test_the_default_grid_is_that_of_pure_stan(monkeypatch):
    returns = pmhmm.datasets.sp500().to_numpy()[:300].copy()
    returns[[3, 40, 41, 200]] = np.nan, 0, 0, 40
    cases = [
        {"returns": returns[:T], "phi": phi, "sigma": sigma, "beta": beta, "nu": nu}
        for T, phi, sigma, beta, nu in itertools.product(
            [1, 300], [-0.5, 0.98], [0.01, 0.2, 3], [1e-3, 0.8, 50], [3, np.inf]
        )
    ]
    found = [stan(SPAN, **case) for case in cases]
    assert stan("hmm_uses_header()") == 1
    monkeypatch.setenv("PMHMM_WIDEST", "0")
    assert stan("hmm_uses_header()") == 0
    close(found, [stan(SPAN, **case) for case in cases], 1e-12)
