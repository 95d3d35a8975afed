"""Stan's conjugate-mixture HMMs, observed chains and INAR, against plain SciPy and PyMC."""

import itertools
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import unbundled
from scipy import stats
from scipy.special import logsumexp
from stan_harness import Expressions, assert_frequencies, close, for_logits, rejects

import pmhmm

# CI has no time to compile this program, so only `make test-stan` runs it.
pytestmark = [pytest.mark.stan, pytest.mark.slow, pytest.mark.usefixtures("interpreted")]

# Each conjugate family's data and parameters.
FAMILIES = {
    "normal_normal_hmm": ("y", "a, b, sigma"),
    "beta_binomial_hmm": ("counts", "n, a, b"),
    "gamma_poisson_hmm": ("counts", "a, b"),
}
CUTS = ("cuts", "moving_cuts")
stan = Expressions(
    smooth=[
        *(
            f"{y} ~ {name}({parameters}, {cuts}, h, init)"
            for name, (y, parameters) in FAMILIES.items()
            for cuts in CUTS
        ),
        *(f"counts ~ markov_chain({each})" for each in ("P", "Ps", "P, init", "Ps, init")),
        "counts ~ markov_chain(P, transitions_stationary(P))",
        "counts ~ markov_chain(transitions_mtd(P, weights))",
        "counts ~ markov_chain(P_rows, init)",
        "to_array_1d(y) ~ normal_normal_hmm(a, mu, sigma, cuts, h, init)",
        "counts ~ beta_binomial_hmm(steps, a, b, cuts, h, init)",
        "counts ~ gamma_poisson_hmm(a, mu, cuts, h, init)",
        "counts ~ gamma_poisson_hmm(mu, b, cuts, h, init)",
        "counts ~ inar(alpha, log_innovation)",
        *(f"counts ~ poisson_inar(alpha, {mu})" for mu in ("mu", "mus")),
        *(f"counts ~ negative_binomial_inar(alpha, {mu}, phi)" for mu in ("mu", "mus")),
    ],
    other=[
        *(f"{name}_transitions({y}, {p}, cuts, h)" for name, (y, p) in FAMILIES.items()),
        *(f"{name}_posterior({y}, {p})" for name, (y, p) in FAMILIES.items()),
        "hmm_predicted_probs(normal_normal_hmm_log_emission(y, a, b, sigma), "
        "normal_normal_hmm_transitions(y, a, b, sigma, moving_cuts, h), init)",
        "normal_normal_hmm_rng(a, b, sigma, cuts, h, init, steps)",
        "beta_binomial_hmm_rng(n, a, b, moving_cuts, h, init)",
        "gamma_poisson_hmm_rng(a, b, cuts, h, init, steps)",
        "markov_chain_rng(P, init, steps)",
        "markov_chain_forecast_rng(counts, P, steps)",
        "inar_rng(counts, alpha, log_innovation, steps)",
        "poisson_inar_rng(alpha, mu, steps)",
        "poisson_inar_rng(counts, alpha, mus)",
        "negative_binomial_inar_rng(counts, alpha, mu, phi, steps)",
        "pmhmm_thinned_quickly(steps, counts, alpha, log_innovation)",
    ],
    vector="a b cuts init weights alpha log_innovation mus",
    vectors="moving_cuts P_rows",
    matrix="P",
    matrices="Ps",
    real="sigma h mu phi",
    observed="y",
    ints="counts n",
    int="steps",
)


def many(expression, **values):
    return stan.draws(expression, 20_000, **values)


def assert_matches(expression, logp, simplexes=(), **values):
    """Hold the value against `logp(**values)`, and the gradient against its differences."""
    value, gradient = stan.gradient(expression, **values)
    close(value, logp(**values), 1e-10)
    for name, found in gradient.items():
        assert np.isfinite(found).all()
        at = np.asarray(values[name], float)

        def scaled(x, name=name, at=at):
            moved = at * np.exp(x)
            moved = moved / moved.sum(axis=-1, keepdims=True) if name in simplexes else moved
            return logp(**values | {name: moved})

        coarse, fine = (reference.numeric_gradient(scaled, 0 * at, s) for s in (2e-4, 1e-4))
        found = for_logits(found, at) if name in simplexes else found * at
        close(found, (4 * fine - coarse) / 3, 1e-7)


def laws(name, y, n, a, b, sigma):
    """Return theta's posterior under each prior, and y's log prior predictive."""
    if name == "normal_normal_hmm":
        if np.isnan(y):
            return stats.norm(a, b), 0 * a
        variance = 1 / (b**-2 + sigma**-2)
        posterior = stats.norm(variance * (a / b**2 + y / sigma**2), np.sqrt(variance))
        return posterior, stats.norm.logpdf(y, a, np.hypot(b, sigma))
    if name == "beta_binomial_hmm":
        if y == -1:
            return stats.beta(a, b), 0 * a
        return stats.beta(a + y, b + n - y), stats.betabinom.logpmf(y, n, a, b)
    if y == -1:
        return stats.gamma(a, scale=1 / b), 0 * a
    return stats.gamma(a + y, scale=1 / (b + 1)), stats.nbinom.logpmf(y, a, b / (b + 1))


def conjugate_chain(name, a, b, h, sigma=None, n=None, **values):
    """Return the log emissions and P of the HMM on the priors."""
    y, a, b = values[FAMILIES[name][0]], np.asarray(a, float), np.asarray(b, float)
    cuts = np.broadcast_to(values.get("cuts", values.get("moving_cuts")), (len(y), len(a) - 1))
    before, E, P = laws(name, np.nan if sigma else -1, 0, a, b, sigma)[0], [], []
    for t in range(len(y)):
        edges = np.r_[-np.inf, cuts[t], np.inf][:, None]
        below, above = before.cdf(edges).T, before.sf(edges).T
        cells = np.where(below[:, 1:] < above[:, :-1], np.diff(below), -np.diff(above))
        P.append((1 - h) / len(a) + h * cells)
        before, emission = laws(name, y[t], None if n is None else n[t], a, b, sigma)
        E.append(emission)
    return np.array(E), np.array(P)


CASES = [
    ("normal_normal_hmm", [0.4, 1.2], {"a": [-1, 0.5, 2], "b": [1, 0.3, 0.5], "sigma": 0.1}),
    ("beta_binomial_hmm", [0.1, 0.4], {"a": [1, 3, 0.6], "b": [9, 7, 0.5]}),
    ("beta_binomial_hmm", [0.3, 0.32], {"a": [300, 620.5, 3], "b": [700, 1400, 7]}),
    ("gamma_poisson_hmm", [1.5, 6], {"a": [1, 6, 0.3], "b": [1, 2, 0.1]}),
    ("gamma_poisson_hmm", [3, 3.2], {"a": [900, 3100.5, 2], "b": [300, 1000, 1]}),
]
DATA = {
    "normal_normal_hmm": {"y": [0.2, np.nan, 1.9, -1, 0.7]},
    "beta_binomial_hmm": {"counts": [0, -1, 7, 30, 1], "n": [20, 5, 20, 31, 3]},
    "gamma_poisson_hmm": {"counts": [0, -1, 7, 40, 1]},
}


@pytest.mark.parametrize(("name", "cuts", "priors"), CASES)
@pytest.mark.parametrize("kind", CUTS)
@pytest.mark.parametrize("h", [0.8, 1])
def test_conjugate_value_and_gradient(name, cuts, priors, kind, h):
    def logp(init, **values):
        return reference.logp(*conjugate_chain(name, **values), init)

    cuts = cuts if kind == "cuts" else np.outer([1, 0.9, 1.1, 1.05, 0.95], cuts)
    values = DATA[name] | priors | {kind: cuts, "init": [0.5, 0, 0.5]}
    y, parameters = FAMILIES[name]
    expression = f"{y} ~ {name}({parameters}, {kind}, h, init)"
    if h < 1:
        assert_matches(expression, logp, ["init"], h=h, **values)
        return
    value, gradient = stan.gradient(expression, h=h, **values)
    close(value, logp(h=h, **values), 1e-10)
    slope = reference.numeric_gradient(lambda a: logp(h=h, **values | {"a": a}), values["a"], 1e-5)
    close(gradient["a"], slope, 1e-6)


@pytest.mark.parametrize(("name", "cuts", "priors"), CASES)
def test_conjugate_moves_keep_their_tails(name, cuts, priors):
    y, parameters = FAMILIES[name]
    values = DATA[name] | priors
    found = stan(f"{name}_transitions({y}, {parameters}, cuts, h)", cuts=cuts, h=1, **values)
    expected = conjugate_chain(name, cuts=cuts, h=1, **values)[1]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-300)
    first, second = stan(f"{name}_posterior({y}, {parameters})", **values)[:, :, 2]
    a, b = np.array(priors["a"], float), np.array(priors["b"], float)
    mean = {"n": first, "b": first / (first + second), "g": first / second}[name[0]]
    close(mean, laws(name, values[y][2], 20, a, b, priors.get("sigma"))[0].mean())


@pytest.mark.parametrize("cuts", [[-1, 0.2], [0.2, 0.2], [0, 1], [-np.inf, np.inf]])
@pytest.mark.parametrize("case", [0, 1, 3])
def test_cuts_that_leave_a_cell_empty(case, cuts):
    name, _, priors = CASES[case]
    values, (y, parameters) = DATA[name] | priors | {"cuts": cuts, "h": 1}, FAMILIES[name]
    expression = f"{y} ~ {name}({parameters}, cuts, h, init)"
    value, gradient = stan.gradient(expression, init=[0.2, 0.3, 0.5], **values)
    close(value, reference.logp(*conjugate_chain(name, **values), [0.2, 0.3, 0.5]))
    assert all(np.isfinite(each).all() for each in gradient.values())


def test_conjugate_against_quadrature_over_theta():
    a, b, cuts, init, y = np.array([2, 6]), np.array([2, 1.5]), [2], [0.3, 0.7], [1, -1, 6, 0]
    theta = (np.arange(40_000) + 0.5) / 1000
    priors = stats.gamma.pdf(theta, a[:, None], scale=1 / b[:, None]) / 1000
    mass = init @ priors
    for t, count in enumerate(y):
        if t:
            mass = (0.1 + 0.8 * np.array([theta <= 2, theta > 2])) @ mass @ priors
        mass = mass * (stats.poisson.pmf(count, theta) if count >= 0 else 1)
    expression = "counts ~ gamma_poisson_hmm(a, b, cuts, h, init)"
    close(
        stan(expression, counts=y, a=a, b=b, cuts=cuts, h=0.8, init=init), np.log(mass.sum()), 1e-6
    )


def test_published_mice():
    mu, error = np.arange(6, 14) / 10, 0
    values = {"a": mu, "b": np.full(8, 0.1), "sigma": 0.001**0.5, "h": 0.8}
    values |= {
        "init": [0, 0.1, 0.8, 0.1, 0, 0, 0, 0],
        "moving_cuts": mu[:7] - [[0], [0.01], [0.04]],
    }
    (expression,) = (each for each in stan.all if each.startswith("hmm_predicted_probs"))
    for y in pmhmm.datasets.mice()[["day15", "day18", "day21"]].to_numpy():
        error += (mu @ stan(expression, y=y, **values)[:, 2] - y[2]) ** 2
    assert error == pytest.approx(0.02128, abs=5e-6)


def test_conjugate_draws_follow_the_likelihood():
    outcomes = np.array(list(itertools.product(range(3), repeat=3)))
    shared = {"h": 0.8, "init": [0.3, 0.7]}
    binomial = {"n": [2, 2, 2], "a": [1, 5], "b": [4, 2], "moving_cuts": [[0.5], [0.2], [0.8]]}
    poisson = {"a": [1, 6], "b": [3, 3], "cuts": [1], "steps": 3}
    for expression, values in {
        "beta_binomial_hmm_rng(n, a, b, moving_cuts, h, init)": binomial,
        "gamma_poisson_hmm_rng(a, b, cuts, h, init, steps)": poisson,
    }.items():
        name = expression.split("_rng")[0]
        chains = (conjugate_chain(name, counts=y, h=0.8, **values) for y in outcomes)
        expected = [np.exp(reference.logp(*chain, shared["init"])) for chain in chains]
        assert_frequencies(many(expression, **values, **shared), outcomes, expected)
    values = {"a": [-1, 1], "b": [1, 0.5], "sigma": 0.7, "cuts": [0.2]} | shared
    y = many("normal_normal_hmm_rng(a, b, sigma, cuts, h, init, steps)", steps=2, **values)
    weights = shared["init"] @ conjugate_chain("normal_normal_hmm", y=[np.nan], **values)[1][0]
    second = stats.norm([-1, 1], np.hypot([1, 0.5], 0.7))
    assert stats.kstest(y[:, 1], lambda x: second.cdf(x[:, None]) @ weights).pvalue > 1e-3


def chain_logp(counts, order, P=None, Ps=None, init=None):
    """Sum over every way to fill the gaps, and the values before the first."""
    states = (Ps if P is None else P).shape[-1]
    Ps = np.broadcast_to(Ps if P is None else P, (len(counts), states**order, states))
    y = list(counts) if init is None else [-1] * (order - 1) + list(counts)
    total = 0
    for full in itertools.product(*(range(states) if v == -1 else [v - 1] for v in y)):
        tuples = [
            np.ravel_multi_index(full[t - order : t], (states,) * order)
            for t in range(order, len(y) + 1)
        ]
        moves = Ps[np.arange(order, len(y)) - len(y) + len(counts), tuples[:-1], full[order:]]
        total += moves.prod() * (1 if init is None else init[tuples[0]])
    return np.log(total)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("arguments", ["P", "Ps", "P, init", "Ps, init"])
def test_observed_chain_with_gaps(order, arguments):
    rng, cells = np.random.default_rng(order), 2**order
    counts = [1, 2, 2, -1, 1, -1, -1, 2, 1, 1, 2, -1]
    values = {"P": rng.dirichlet([1, 1], cells), "Ps": rng.dirichlet([1, 1], (12, cells))}
    values |= {"init": rng.dirichlet(np.ones(cells))}
    values = {name: values[name] for name in arguments.split(", ")}
    assert_matches(
        f"counts ~ markov_chain({arguments})",
        lambda **values: chain_logp(order=order, **values),
        ["P", "Ps", "init"],
        counts=[-1, *counts[1:]] if "init" in values else counts,
        **values,
    )


def frequencies(y, order, states):
    table = np.zeros((states,) * (order + 1))
    np.add.at(table, tuple(np.lib.stride_tricks.sliding_window_view(y, order + 1).T), 1)
    table = table.reshape(-1, states)
    table[table.sum(axis=1) == 0, -1] = 1
    return table / table.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("order", "published"), [(1, -134.24), (2, -127.12)])
def test_published_geyser(order, published):
    y = (pmhmm.datasets.geyser()["duration"] >= 3).to_numpy(int)
    expression = "counts ~ markov_chain(P, transitions_stationary(P))"
    value, gradient = stan.gradient(expression, counts=y + 1, P=frequencies(y, order, 2))
    assert value == pytest.approx(published, abs=0.01)
    assert np.isfinite(gradient["P"]).all()


@pytest.mark.parametrize(("order", "published"), [(1, 2677.76), (2, 2627.68)])
def test_published_bases(order, published):
    y = unbundled("bnrf1")["base"].to_numpy()[4 - order :]
    found = stan("counts ~ markov_chain(P)", counts=y + 1, P=frequencies(y, order, 4))
    assert -2 * found == pytest.approx(published, abs=0.005)


def test_mixture_transition_distribution():
    def logp(counts, P, weights):
        y = np.array(counts) - 1
        return np.log(weights[0] * P[y[1:-1], y[2:]] + weights[1] * P[y[:-2], y[2:]]).sum()

    values = {"P": np.random.default_rng(0).dirichlet(np.ones(3), 3), "weights": [0.7, 0.3]}
    expression = "counts ~ markov_chain(transitions_mtd(P, weights))"
    assert_matches(expression, logp, ["P", "weights"], counts=[1, 3, 3, 2, 1, 2, 3], **values)


def test_observed_chain_draws_and_impossible_data():
    P, init = np.array([[0, 1], [0.3, 0.7], [0.5, 0.5], [0.9, 0.1]]), np.array([0.1, 0.2, 0.3, 0.4])
    outcomes = np.array(list(itertools.product([1, 2], repeat=3)))
    with np.errstate(divide="ignore"):
        whole = np.exp([chain_logp(y, 2, P, init=init) for y in outcomes])
        later = np.exp([chain_logp([2, 1, *y], 2, P) for y in outcomes])
    drawn = many("markov_chain_rng(P, init, steps)", P=P, init=init, steps=3)
    assert_frequencies(drawn, outcomes, whole)
    drawn = many("markov_chain_forecast_rng(counts, P, steps)", counts=[-1, 2, 1], P=P, steps=3)
    assert_frequencies(drawn, outcomes, later)
    assert stan("counts ~ markov_chain(P)", counts=[1, 1, 1, -1, 2], P=P) == -np.inf


def inar_logp(counts, alpha, innovation):
    """Convolve in logarithms. `innovation(t, k)` is a log probability."""
    total = 0
    for t in range(len(alpha), len(counts)):
        k = np.arange(counts[t] + 1)
        law = innovation(t, k)
        for lag, each in enumerate(alpha, 1):
            survivors = stats.binom.logpmf(k, counts[t - lag], each)
            sums = k if lag < len(alpha) else k[-1:]
            law = np.array([np.logaddexp.reduce(law[: s + 1] + survivors[s::-1]) for s in sums])
        total += law[-1]
    return total


def count_inar_logp(counts, alpha, mu=None, mus=None, phi=None):
    mus = np.broadcast_to(mu if mus is None else mus, len(counts))
    if phi is not None:
        return inar_logp(
            counts, alpha, lambda t, k: stats.nbinom.logpmf(k, phi, phi / (phi + mus[t]))
        )
    start = stats.poisson.logpmf(counts[0], mus[0] / (1 - alpha[0])) if len(alpha) == 1 else 0
    return start + inar_logp(counts, alpha, lambda t, k: stats.poisson.logpmf(k, mus[t]))


def test_published_polio():
    found = stan(
        "counts ~ poisson_inar(alpha, mu)", counts=unbundled("polio")["cases"], alpha=[0.2], mu=1.1
    )
    assert found == pytest.approx(-290.5005191, abs=1e-7)


@pytest.mark.parametrize("alpha", [[0.4], [0.3, 0.2], [0.3, 0.05, 0.2]])
@pytest.mark.parametrize("counts", [[3, 0, 5, 2, 0, 0, 4], [80, 95, 70, 0, 120, 60, 300]])
@pytest.mark.parametrize("mean", ["mu", "mus"])
@pytest.mark.parametrize("phi", [None, 0.7])
def test_inar_value_and_gradient(alpha, counts, mean, phi):
    values = {mean: np.mean(counts) * (0.5 if mean == "mu" else np.linspace(0.3, 0.7, 7))}
    expression = f"counts ~ poisson_inar(alpha, {mean})"
    if phi:
        expression = f"counts ~ negative_binomial_inar(alpha, {mean}, phi)"
        values["phi"] = phi
    assert_matches(expression, count_inar_logp, counts=counts, alpha=alpha, **values)


@pytest.mark.parametrize("alpha", [[0.6], [0.5, 0.3]])
@pytest.mark.parametrize("mu", [600, 0.1])
def test_counts_in_the_thousands(alpha, mu):
    values = {"counts": [3000, 2950, 3100, 400], "alpha": alpha, "mu": mu}
    value, gradient = stan.gradient("counts ~ poisson_inar(alpha, mu)", **values)
    close(value, count_inar_logp(**values), 1e-10)
    up, down = (count_inar_logp(**values | {"mu": mu * np.exp(s)}) for s in (1e-5, -1e-5))
    close(gradient["mu"] * mu, (up - down) / 2e-5, 1e-6)
    assert np.isfinite(gradient["alpha"]).all()
    for y in (400, 3100, 9000):
        quick = stan(
            "pmhmm_thinned_quickly(steps, counts, alpha, log_innovation)",
            **{"steps": y, "counts": [2950, 3000][: len(alpha)], "alpha": alpha},
            log_innovation=stats.poisson.logpmf(range(y + 1), mu),
        )
        assert np.isfinite(quick)


@pytest.mark.parametrize("alpha", [[0.4], [0.3, 0.5], [0, 0.5], [1, 0.2]])
def test_an_innovation_with_holes_and_two_modes(alpha):
    table = np.full(301, -np.inf)
    table[[0, 1, 3, 150]] = np.log([0.5, 0.3, 0.1999, 0.0001])
    expression = "counts ~ inar(alpha, log_innovation)"
    counts = [70, 62, 62, 212, 212, 232]
    value, gradient = stan.gradient(expression, counts=counts, alpha=alpha, log_innovation=table)
    close(value, inar_logp(counts, alpha, lambda t, k: table[k]))
    assert all(np.isfinite(each).all() for each in gradient.values())
    close(gradient["log_innovation"].sum(), len(counts) - len(alpha))


def test_inar_draws_follow_the_likelihood():
    outcomes = np.array(list(itertools.product(range(4), repeat=2)))
    past, alpha, table = [9, 2, 1], [0.5, 0.2], np.r_[np.log([0.5, 0.2, 0.3]), -np.inf]
    drawn = many("poisson_inar_rng(alpha, mu, steps)", alpha=[0.5], mu=0.8, steps=2)
    assert_frequencies(drawn, outcomes, np.exp([count_inar_logp(y, [0.5], 0.8) for y in outcomes]))
    for expression, values, logp in [
        (
            "inar_rng(counts, alpha, log_innovation, steps)",
            {"log_innovation": table, "steps": 2},
            lambda y: inar_logp(y, alpha, lambda t, k: table[k]),
        ),
        (
            "poisson_inar_rng(counts, alpha, mus)",
            {"mus": [0.3, 1.5]},
            lambda y: count_inar_logp(y, alpha, mus=[1, 1, 0.3, 1.5]),
        ),
        (
            "negative_binomial_inar_rng(counts, alpha, mu, phi, steps)",
            {"mu": 0.8, "phi": 0.6, "steps": 2},
            lambda y: count_inar_logp(y, alpha, 0.8, phi=0.6),
        ),
    ]:
        expected = np.exp([logp([*past[1:], *y]) for y in outcomes])
        assert_frequencies(many(expression, counts=past, alpha=alpha, **values), outcomes, expected)


def test_probabilities_of_all_short_series_sum_to_one():
    values = {"n": [2, 1, 2], "a": [1, 5], "b": [4, 2], "cuts": [0.4], "h": 0.9, "init": [0.3, 0.7]}
    expression = "counts ~ beta_binomial_hmm(n, a, b, cuts, h, init)"
    series = itertools.product(range(3), range(2), range(3))
    close(logsumexp([stan(expression, counts=y, **values) for y in series]), 0)


GAMMA = "counts ~ gamma_poisson_hmm(a, b, cuts, h, init)"


@pytest.mark.parametrize(
    ("expression", "values", "cause"),
    [
        (GAMMA, {"cuts": [1]}, "cuts has dims"),
        (GAMMA, {"cuts": [2, 1]}, "must not fall"),
        (GAMMA, {"h": 1.1}, "h is 1.1"),
        (GAMMA, {"init": [1, 0]}, "init is"),
        (GAMMA, {"b": [1, 1, -1]}, "b is"),
        (GAMMA, {"counts": [1, -2]}, r"y\[2\] is -2"),
        ("counts ~ beta_binomial_hmm(n, a, b, cuts, h, init)", {"n": [5, 1]}, "y is 2 and n is 1"),
        (
            "y ~ normal_normal_hmm(a, b, sigma, cuts, h, init)",
            {"y": [1], "sigma": -1},
            "sigma is -1",
        ),
        ("counts ~ markov_chain(P)", {"counts": [1, 0]}, r"y\[2\] is 0, not in 1:3"),
        ("counts ~ markov_chain(P)", {"counts": [-1, 1]}, "first 1 values of y must be known"),
        ("counts ~ markov_chain(P)", {"P": np.ones((3, 3))}, "not a simplex"),
        ("counts ~ markov_chain(P, init)", {"init": [1, 0]}, "P and init have dims"),
        ("counts ~ inar(alpha, log_innovation)", {"log_innovation": [-1, -1]}, "y needs 3"),
        ("counts ~ inar(alpha, log_innovation)", {"log_innovation": [0, 0, 0]}, "at most 1"),
        ("inar_rng(counts, alpha, log_innovation, steps)", {"log_innovation": [-1]}, "leaves out"),
        ("counts ~ poisson_inar(alpha, mu)", {"alpha": [1.2]}, "alpha is"),
        ("poisson_inar_rng(alpha, mu, steps)", {"alpha": [1]}, "with no past"),
        ("gamma_poisson_hmm_posterior(counts, a, b)", {"b": [1, 1, 0]}, "b is"),
        ("counts ~ poisson_inar(alpha, mu)", {"counts": [1, -2]}, "-2, which is not a count"),
        ("counts ~ poisson_inar(alpha, mus)", {"mus": [1, 1, 1]}, "each of 2"),
        ("counts ~ negative_binomial_inar(alpha, mu, phi)", {"phi": -1}, "phi is -1"),
    ],
)
def test_bad_arguments_name_the_function_and_the_cause(expression, values, cause):
    good = {"counts": [1, 2], "a": [1, 2, 3], "b": [1, 1, 1], "cuts": [1, 2], "h": 1}
    good |= {"init": [1, 0, 0], "P": np.eye(3), "alpha": [0.5], "mu": 1, "steps": 1}
    family = re.search(r"(inar|markov_chain|\w+_hmm)\w*\(", expression)[1]
    with rejects(f"{family}(_rng)?: .*{cause}"):
        stan(expression, **good | values)


MIXTURE = {"counts": [2, -1, 0, 1], "y": [0.3, np.nan, 2, 1], "n": [4] * 4, "cuts": [0.4], "h": 0.9}
MIXTURE |= {"a": [1, 3], "b": [2, 0.5], "sigma": 0.7, "init": np.array([0.3, 0.7]), "steps": 4}


def mixture(name, **values):
    y, parameters = FAMILIES[name]
    return stan(f"{y} ~ {name}({parameters}, cuts, h, init)", **MIXTURE | values)


@pytest.mark.parametrize("name", FAMILIES)
def test_conjugate_edges_are_impossible_and_extremes_are_not_rejected(name):
    assert mixture(name, a=[1, np.inf]) == -np.inf
    for edge in (0, np.inf):
        assert mixture(name, b=[1, edge]) == -np.inf
        assert mixture("normal_normal_hmm", sigma=edge) == -np.inf
    for each, extreme in itertools.product("ab", (1e-300, 1e-30, 1e30, 1e300)):
        assert mixture(name, **{each: [1, extreme]}) < np.inf, (each, extreme)


def test_shared_parameters_and_arrays_mean_what_the_vectors_do():
    for expression, same in {
        "to_array_1d(y) ~ normal_normal_hmm(a, mu, sigma, cuts, h, init)": {"b": [2, 2]},
        "counts ~ beta_binomial_hmm(steps, a, b, cuts, h, init)": {},
        "counts ~ gamma_poisson_hmm(a, mu, cuts, h, init)": {"b": [2, 2]},
        "counts ~ gamma_poisson_hmm(mu, b, cuts, h, init)": {"a": [2, 2]},
    }.items():
        name = re.search(r"\w+_hmm", expression)[0]
        close(stan(expression, mu=2, **MIXTURE), mixture(name, **same), 1e-12)


def test_rounded_simplexes_are_rescaled():
    init, off = MIXTURE["init"], 1 + 4e-6
    for name in FAMILIES:
        close(mixture(name, init=init * off), mixture(name), 1e-12)
    rounded = MIXTURE | {"init": init * off}
    assert len(stan("gamma_poisson_hmm_rng(a, b, cuts, h, init, steps)", **rounded)) == 4
    P, counts = np.array([[0.9, 0.1], [0.4, 0.6]]), [1, 2, -1, 2, 2]
    rounded = {"counts": counts, "P": P * off, "P_rows": P / off, "init": init * off, "steps": 4}
    whole, given = chain_logp(counts, 1, P, init=init), chain_logp(counts, 1, P)
    for arguments, expected in {"P, init": whole, "P_rows, init": whole, "P": given}.items():
        close(stan(f"counts ~ markov_chain({arguments})", **rounded), expected, 1e-12)
    assert len(stan("markov_chain_rng(P, init, steps)", **rounded)) == 4


def assert_equals_pymc(expression, dist, data, **values):
    """Stan marks a missing count with -1."""
    if data.dtype.kind == "i":
        data = pt.as_tensor(np.where(data < 0, np.nan, data))
    stan.assert_logp_equals(
        expression, dist, pt.as_tensor(data), simplexes="P init weights", **values
    )


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("name", FAMILIES)
def test_conjugate_mixtures_equal_pymc(name, cuts):
    counts, n = np.array([2, 0, -1, 5, 1, 3]), np.array([5, 4, 6, 5, 7, 3])
    y, points = np.where(counts < 0, np.nan, counts / 2.3), np.array([0.3, 0.6])
    own, family = {
        "normal_normal_hmm": ({"y": y, "sigma": 0.7}, pmhmm.conjugate.normal_normal),
        "beta_binomial_hmm": ({"counts": counts, "n": n}, pmhmm.conjugate.beta_binomial),
        "gamma_poisson_hmm": ({"counts": counts}, pmhmm.conjugate.gamma_poisson),
    }[name]
    own[cuts] = points if cuts == "cuts" else points + np.arange(6)[:, None] / 30

    def dist(a, b, h, init, **x):
        third = [x["sigma"]] if "sigma" in x else [n] if "n" in own else []
        return pmhmm.ConjugateHMM.dist(family(a, b, *third), x[cuts], h=h, init=init, steps=6)

    data, parameters = FAMILIES[name]
    own |= {"a": [0.8, 2.0, 3.5], "b": [3.0, 1.2, 0.9], "h": 0.85, "init": [0.2, 0.5, 0.3]}
    assert_equals_pymc(f"{data} ~ {name}({parameters}, {cuts}, h, init)", dist, own[data], **own)


def test_observed_chains_equal_pymc():
    rng, codes = np.random.default_rng(0), np.array([0, 2, 1, -1, 1, 0, 0, -1, -1, 2])
    Q, pairs, init = (rng.dirichlet(np.ones(3), size) for size in (3, 9, None))

    def check(arguments, make, **values):
        def dist(**x):
            P, options = make(**x)
            return pmhmm.MarkovChain.dist(P, steps=10, **options)

        values["counts"] = np.where(codes < 0, -1, codes + 1)
        assert_equals_pymc(f"counts ~ markov_chain({arguments})", dist, codes, **values)

    check("P, init", lambda P, init: (P, {"init": init}), P=Q, init=init)
    check("P, transitions_stationary(P)", lambda P: (P.reshape((3, 3, 3)), {"order": 2}), P=pairs)
    check(
        "transitions_mtd(P, weights)",
        lambda P, weights: (pmhmm.transitions.mtd(P, weights), {"order": 2, "conditional": 2}),
        P=Q,
        weights=[0.7, 0.3],
    )


@pytest.mark.parametrize("scale", [1, 400])
@pytest.mark.parametrize("alpha", [[0.4], [0.3, 0.2]])
@pytest.mark.parametrize(
    "name", ["poisson_inar(alpha, mus)", "negative_binomial_inar(alpha, mus, phi)"]
)
def test_inar_equals_pymc(name, alpha, scale):
    counts = scale * np.array([3, 1, 0, 4, 2, 5])
    values = {"alpha": alpha, "mus": scale * np.linspace(1, 2, 6)} | (
        {"phi": 3.0} if "phi" in name else {}
    )

    def dist(alpha, mus, phi=None):
        innovation = pm.Poisson.dist(mus) if phi is None else pm.NegativeBinomial.dist(mus, phi)
        return pmhmm.INAR.dist(alpha, innovation)

    assert_equals_pymc(f"counts ~ {name}", dist, counts, counts=counts, **values)
