"""Stan's statements for each emission, against PyMC and SciPy."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytest
import reference
from scipy import special, stats
from stan_harness import Expressions, assert_frequencies, close, rejects

import pmhmm

pytestmark = [pytest.mark.stan, pytest.mark.usefixtures("interpreted")]

STEPS = 24
TRIALS = np.arange(STEPS) % 7
GAPS = np.isin(np.arange(STEPS), [0, 5, 6, STEPS - 1])
P = np.array([[0.7, 0.3, 0], [0.1, 0.6, 0.3], [0.2, 0.3, 0.5]])
INIT = np.array([0.2, 0.3, 0.5])
SIZES, JUMP = [4, 2, 3], np.array([[0.5, 0.5], [0.7, 0.3], [0.8, 0.2]])
STAYS = np.array([2, 0.5, 1])
MEANS = np.array([[0, 1, -1], [2, 0, 0.5], [-1, -1, 3]])
FACTORS = np.tril(np.random.default_rng(0).uniform(-1, 1, (3, 3, 3)), -1) + np.diag([1, 0.5, 2])
COVARIANCES = FACTORS @ FACTORS.mT


@dataclass
class Family:
    """An emission in Stan, in PyMC and in SciPy. The last two take `values` by name."""

    y: str
    arguments: str
    values: dict
    dist: Any
    frozen: Any
    outlier: Any

    def in_state(self, k):
        return self.frozen(**{name: np.asarray(x)[k] for name, x in self.values.items()})


FAMILIES = {
    "poisson": Family(
        "counts",
        "mu",
        {"mu": [0.3, 4, 20]},
        lambda mu: pm.Poisson.dist(mu),
        lambda mu: stats.poisson(mu),
        5000,
    ),
    "normal": Family(
        "y",
        "mu, sigma",
        {"mu": [-1, 0, 3], "sigma": [0.5, 1, 2]},
        lambda mu, sigma: pm.Normal.dist(mu, sigma),
        lambda mu, sigma: stats.norm(mu, sigma),
        300,
    ),
    "student_t": Family(
        "y",
        "nu, mu, sigma",
        {"nu": [0.7, 4, 300], "mu": [-1, 0, 3], "sigma": [0.5, 1, 2]},
        lambda nu, mu, sigma: pm.StudentT.dist(nu, mu=mu, sigma=sigma),
        lambda nu, mu, sigma: stats.t(nu, mu, sigma),
        1e120,
    ),
    "negative_binomial": Family(
        "counts",
        "mu, nu",
        {"mu": [0.3, 4, 20], "nu": [0.004, 2, 500]},
        lambda mu, nu: pm.NegativeBinomial.dist(mu, nu),
        lambda mu, nu: stats.nbinom(nu, nu / (mu + nu)),
        5000,
    ),
    "bernoulli": Family(
        "counts",
        "mu",
        {"mu": [0.01, 0.4, 0.9]},
        lambda mu: pm.Bernoulli.dist(mu),
        lambda mu: stats.bernoulli(mu),
        1,
    ),
    "binomial": Family(
        "counts",
        "trials, mu",
        {"mu": [0.01, 0.4, 0.9]},
        lambda mu: pm.Binomial.dist(TRIALS[:, None], mu),
        lambda mu: stats.binom(3, mu),
        3,
    ),
    "categorical": Family(
        "counts",
        "by_row",
        {"by_row": [[0.5, 0.5, 0, 0], [0.1, 0.2, 0.3, 0.4], [0.6, 0.1, 0.1, 0.2]]},
        lambda by_row: pm.Categorical.dist(by_row),
        lambda by_row: stats.rv_discrete(values=([1, 2, 3, 4], by_row))(),
        4,
    ),
    "gamma": Family(
        "y",
        "nu, sigma",
        {"nu": [0.4, 1, 30], "sigma": [0.5, 1, 8]},
        lambda nu, sigma: pm.Gamma.dist(nu, sigma),
        lambda nu, sigma: stats.gamma(nu, scale=1 / sigma),
        1e-200,
    ),
    "von_mises": Family(
        "y",
        "mu, nu",
        {"mu": [-2, 0, 3], "nu": [0.1, 24, 26]},
        lambda mu, nu: pm.VonMises.dist(mu, nu),
        lambda mu, nu: stats.vonmises(nu, mu),
        -np.pi,
    ),
    "multi_normal": Family(
        "Y",
        "by_row, S",
        {"by_row": MEANS, "S": COVARIANCES},
        lambda by_row, S: pm.MvNormal.dist(by_row, (S + S.mT) / 2),
        lambda by_row, S: stats.multivariate_normal(by_row, S),
        100,
    ),
    "multi_normal_cholesky": Family(
        "Y",
        "by_row, S",
        {"by_row": MEANS, "S": FACTORS},
        lambda by_row, S: pm.MvNormal.dist(by_row, (S * np.tri(3)) @ (S * np.tri(3)).mT),
        lambda by_row, S: stats.multivariate_normal(by_row, S @ S.T),
        100,
    ),
}
CHAINS = {"hmm": "P, {}, init", "hsmm": "dwell_poisson(stays, 4), sizes, jump, {}"}
CHAIN_VALUES = {
    "hmm": {"P": P, "init": INIT},
    "hsmm": {"stays": STAYS, "sizes": SIZES, "jump": JUMP},
}


def statement(name, model="hmm"):
    family = FAMILIES[name]
    return f"{family.y} ~ {name}_{model}({CHAINS[model].format(family.arguments)})"


def simulation(name, model="hmm"):
    return f"{name}_{model}_rng({CHAINS[model].format(FAMILIES[name].arguments)}, steps)"


def log_emission(name):
    return f"{name}_hmm_log_emission({FAMILIES[name].y}, {FAMILIES[name].arguments})"


SHARED = {
    "student_t": "student_t_hmm_log_emission(to_array_1d(y), nu[1], mu, sigma[1])",
    "negative_binomial": "negative_binomial_hmm_log_emission(counts, mu, nu[1])",
    "binomial": "binomial_hmm_log_emission(counts, trials[1], mu)",
    "gamma": "gamma_hmm_log_emission(y, nu[1], sigma)",
    "von_mises": "von_mises_hmm_log_emission(y, mu, nu[1])",
    "multi_normal": "multi_normal_hmm_log_emission(Y, by_row, S[1])",
}
stan = Expressions(
    smooth=[statement(name, model) for name in FAMILIES for model in CHAINS],
    other=[
        *(simulation(name, model) for name in FAMILIES for model in CHAINS),
        *map(log_emission, FAMILIES),
        *SHARED.values(),
    ],
    matrix="P jump",
    matrices="S",
    vectors="by_row",
    vector="init stays nu mu sigma",
    observed="y",
    channels="Y",
    ints="counts trials sizes",
    int="steps",
)
each_family = pytest.mark.parametrize("name", FAMILIES)
each_model = pytest.mark.parametrize("model", CHAINS)


def series(name):
    """Return data from all three states with one outlier, and the same as Stan takes them."""
    family, rng = FAMILIES[name], np.random.default_rng(1)
    y = np.array([family.in_state(t // 4 % 3).rvs(random_state=rng) for t in range(STEPS)])
    y[10] = family.outlier
    if name == "binomial":
        y = np.minimum(y, TRIALS)
    gaps = GAPS[:, None] if y.ndim == 2 else GAPS
    return y, {
        family.y: np.where(gaps, -1 if family.y == "counts" else np.nan, y),
        "trials": TRIALS,
    }


def arguments(name, model="hmm", **changes):
    return series(name)[1] | FAMILIES[name].values | CHAIN_VALUES[model] | changes


@each_model
@each_family
def test_value_and_gradient_equal_pymc(name, model):
    def dist(P=None, init=None, stays=None, jump=None, **parameters):
        emission, shared = FAMILIES[name].dist(**parameters), {"missing": GAPS, "steps": STEPS}
        if model == "hmm":
            return pmhmm.HMM.dist(P, emission, init=init, **shared)
        dwell = pmhmm.dwell.poisson(stays)
        return pmhmm.HSMM.dist(dwell, emission, sizes=SIZES, jump=jump, **shared)

    is_categorical = name == "categorical"
    stan.assert_logp_equals(
        statement(name, model),
        dist,
        series(name)[0] - is_categorical,
        simplexes="P init jump" + " by_row" * is_categorical,
        **arguments(name, model),
    )


@each_family
def test_log_emission_equals_scipy(name):
    y = series(name)[0]
    laws = [FAMILIES[name].in_state(k) for k in range(3)]
    if name == "binomial":
        laws = [stats.binom(TRIALS, p) for p in FAMILIES[name].values["mu"]]
    expected = [law.logpmf(y) if y.dtype.kind == "i" else law.logpdf(y) for law in laws]
    close(stan(log_emission(name), **arguments(name)), np.where(GAPS, 0, expected), 1e-11)


@pytest.mark.parametrize("name", SHARED)
def test_one_value_serves_all_states(name):
    values = arguments(name, trials=np.full(STEPS, 6))
    repeated = {k: [values[k][0]] * 3 for k in ("nu", "sigma", "S") if f"{k}[1]" in SHARED[name]}
    close(stan(SHARED[name], **values), stan(log_emission(name), **values | repeated), 1e-14)


@pytest.mark.parametrize("name", ["multi_normal", "multi_normal_cholesky"])
def test_channels_that_are_missing_are_summed_out(name):
    y = series(name)[0]
    hidden = np.array(list(itertools.product([False, True], repeat=3)) * 3)
    values = arguments(name, Y=np.where(hidden, np.nan, y))
    expected = np.zeros((3, STEPS))
    for k, t in itertools.product(range(3), np.flatnonzero(~hidden.all(axis=1))):
        seen = ~hidden[t]
        law = stats.multivariate_normal(MEANS[k, seen], COVARIANCES[k][np.ix_(seen, seen)])
        expected[k, t] = law.logpdf(y[t, seen])
    close(stan(log_emission(name), **values), expected, 1e-11)

    def dist(P, init, **parameters):
        emission = FAMILIES[name].dist(**parameters)
        return pmhmm.HMM.dist(P, emission, init=init, missing=hidden, steps=STEPS)

    stan.assert_logp_equals(statement(name), dist, y, simplexes="P init", **values)


@each_model
@each_family
def test_draws_follow_the_law(name, model):
    """Two steps are drawn, and each falls in one of three bins."""
    family = FAMILIES[name]
    values = arguments(name, model, steps=2, trials=[3, 3])
    drawn = stan.draws(simulation(name, model), 20_000, **values)
    laws, cuts = [family.in_state(k) for k in range(3)], np.array([0.5, 2.5])
    if family.y == "Y":
        drawn, laws = (
            drawn.sum(axis=-1),
            [stats.norm(x.mean.sum(), x.cov.sum() ** 0.5) for x in laws],
        )
    below = np.array([law.cdf(cuts) for law in laws])
    if name == "von_mises":
        assert abs(drawn).max() <= np.pi
        below -= [[law.cdf(-np.pi)] for law in laws]
    with np.errstate(divide="ignore"):
        logs = np.log(np.diff(below, prepend=0, append=1).clip(0)).T
    chain = P, INIT
    if model == "hsmm":
        dwell = [stats.poisson(mu, loc=1) for mu in STAYS]
        jump = np.zeros((3, 3))
        jump[~np.eye(3, dtype=bool)] = JUMP.ravel()
        moves, state, _ = reference.expanded_chain(list(map(reference.hazards, dwell, SIZES)), jump)
        chain, logs = (moves, reference.stationary(moves)), logs[:, state]
    pairs = np.array(list(itertools.product(range(3), repeat=2)))
    chances = [np.exp(logs[i]) * chain[1] @ chain[0] @ np.exp(logs[j]) for i, j in pairs]
    assert_frequencies(np.digitize(drawn, cuts), pairs, chances)


def with_first(name, parameter, value):
    """Return a family's parameter with another value for the first state."""
    changed = np.array(FAMILIES[name].values[parameter], float)
    changed[0] = value
    return {parameter: changed}


EDGES = [
    ("poisson", "mu", np.inf),
    ("normal", "mu", -np.inf),
    ("normal", "sigma", 0),
    ("normal", "sigma", np.inf),
    ("student_t", "nu", 0),
    ("student_t", "sigma", 0),
    ("negative_binomial", "mu", np.inf),
    ("negative_binomial", "nu", 0),
    ("gamma", "nu", 0),
    ("gamma", "sigma", np.inf),
    ("von_mises", "nu", np.inf),
    ("multi_normal", "S", np.ones((3, 3))),
    ("multi_normal", "S", np.diag([1, 0, 1])),
    ("multi_normal", "S", [[np.inf, np.nan, 0], [np.nan, 1, 0], [0, 0, 1]]),
    ("multi_normal_cholesky", "S", np.diag([1, 0, 1])),
]


@each_model
@pytest.mark.parametrize(("name", "parameter", "value"), EDGES)
def test_the_edge_of_a_range_is_impossible_and_no_mistake(name, parameter, value, model):
    values = arguments(name, model, steps=2, **with_first(name, parameter, value))
    assert stan(statement(name, model), **values) == -np.inf
    assert (stan(log_emission(name), **values) == -np.inf).all()
    with rejects(f"{name}_{model}: "):
        stan(simulation(name, model), **values)


@pytest.mark.parametrize(
    ("name", "parameter", "value", "law"),
    [
        ("student_t", "nu", np.inf, stats.norm(-1, 0.5).logpdf),
        ("student_t", "nu", 1e17, stats.norm(-1, 0.5).logpdf),
        ("negative_binomial", "nu", np.inf, stats.poisson(0.3).logpmf),
        ("negative_binomial", "mu", 0, stats.poisson(0).logpmf),
        ("bernoulli", "mu", 0, stats.bernoulli(0).logpmf),
        ("bernoulli", "mu", 1, stats.bernoulli(1).logpmf),
        ("von_mises", "nu", 0, stats.uniform(-np.pi, 2 * np.pi).logpdf),
        ("von_mises", "nu", 1e5, stats.vonmises(1e5, -2).logpdf),
    ],
)
def test_limits_that_have_a_density(name, parameter, value, law):
    y = np.array([0, 1, 1, 0])
    values = arguments(name, steps=2, **{FAMILIES[name].y: y}, **with_first(name, parameter, value))
    logs = stan(log_emission(name), **values)
    close(logs[0], law(y))
    found, gradient = stan.gradient(statement(name), **values)
    close(found, reference.logp(logs.T, P, INIT))
    assert all(np.isfinite(each).all() for each in gradient.values())
    assert np.isfinite(stan.draws(simulation(name), 50, **values)).all()


@pytest.mark.parametrize("kappa", [0, 1e-3, 5, 24.99, 25.01, 800, 1e9])
def test_the_slope_in_any_concentration(kappa):
    values = {"y": [1], "mu": [0], "nu": [kappa], "P": [[1]], "init": [1]}
    slope = stan.gradient(statement("von_mises"), **values)[1]["nu"]
    close(slope, np.cos(1) - special.i1e(kappa) / special.i0e(kappa), 1e-12)


@each_model
def test_rounded_parameters_are_accepted(model):
    off = 1 + np.c_[[4e-6, -3e-6, 1e-6]]
    exact = arguments("categorical", model, steps=2)
    rounded = exact | {k: exact[k] * off for k in ("by_row", "P", "jump") if k in exact}
    for expression in (statement("categorical", model), simulation("categorical", model)):
        close(stan(expression, **rounded), stan(expression, **exact), 1e-12)
    skew = 4e-6 * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    expression, exact = statement("multi_normal", model), arguments("multi_normal", model)
    close(stan(expression, **exact | {"S": COVARIANCES * (1 + skew)}), stan(expression, **exact))


@each_model
@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("poisson", {"mu": [1, np.nan, 1]}, "rate is"),
        ("poisson", {"mu": [1, 2]}, ".* K = 2 and T = 24"),
        ("poisson", {"counts": []}, ".* T = 0"),
        ("normal", {"sigma": [1, 1]}, ".* of one size"),
        ("normal", {"y": [0, -np.inf]}, r"y\[2\] is infinite"),
        ("student_t", {"nu": [1, -1, 1]}, r"nu is \[1,-1,1\]"),
        ("student_t", {"y": [np.inf]}, r"y\[1\] is infinite"),
        ("negative_binomial", {"counts": [0, -2]}, r"y\[2\] is -2"),
        ("bernoulli", {"counts": [0, 2]}, r"y\[2\] is 2, not 0, 1"),
        ("bernoulli", {"mu": [0, 1.5, 1]}, r"p is \[0,1.5,1\]"),
        ("binomial", {"counts": [1, 2]}, "n has 24 entries, but there are 2 steps"),
        ("binomial", {"counts": [1, 4], "trials": [3, 3]}, r"y\[2\] is 4, not from 0 to n = 3"),
        ("binomial", {"counts": [-1], "trials": [-1]}, "the least n is -1"),
        ("categorical", {"counts": [1, 0]}, r"y\[2\] is 0, not from 1 to 4"),
        ("categorical", {"by_row": [[1, 0], [1, 1], [0, 1]]}, r"theta\[2\] is \[1,1\]"),
        ("gamma", {"y": [1, 0]}, r"y\[2\] is 0, but must be finite and above 0"),
        ("von_mises", {"nu": [1, -1, 1]}, ".* kappa at least 0"),
        ("von_mises", {"y": [np.inf]}, r"y\[1\] is infinite"),
        ("multi_normal", {"Y": [[1, 2]]}, r"y\[1\] is \[1,2\], but needs 3 values"),
        ("multi_normal", {"S": FACTORS}, ".* symmetric"),
        ("multi_normal", {"S": [2 - np.eye(3)] * 3}, ".* positive definite"),
        ("multi_normal", {"S": COVARIANCES[:2]}, r".* \[K,D,D\]"),
        ("multi_normal_cholesky", {"S": COVARIANCES}, ".* lower triangular"),
    ],
)
def test_mistakes_name_the_statement_and_the_cause(name, changes, message, model):
    with rejects(f"{name}_{model}: {message}"):
        stan(statement(name, model), **arguments(name, model, **changes))
