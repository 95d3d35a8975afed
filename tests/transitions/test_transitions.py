from datetime import date, timedelta
from functools import cache, reduce
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import REWRITTEN, assert_gradient_is_right, logp_and_gradient
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm, expm_frechet

import pmhmm
from pmhmm import transitions as tr
from pmhmm.seasons import harmonics

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:Skipping .?Check"),  # compiled JAX cannot raise
]
P2, Q2 = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([[-1.0, 1.0], [3.0, -3.0]])


def uniform(*shape):
    return np.random.default_rng(shape).uniform(0.1, 1, shape)


def rows(weights):
    return weights / weights.sum(axis=-1, keepdims=True)


def generator(rates):
    rates = rates * (1 - np.eye(rates.shape[-1]))
    return rates - rates.sum(axis=-1)[..., None] * np.eye(rates.shape[-1])


def with_gradients(build, *values, mode=None):
    """Return a function that gives a weighted sum of the result, and its gradients."""
    inputs = [pt.tensor(shape=np.shape(value)) for value in values]
    result = build(*inputs)
    total = (result * uniform(*result.type.shape)).sum()
    return pytensor.function(inputs, [total, *pytensor.grad(total, inputs)], mode=mode)


BLOCKS = {
    "logits": (lambda x: tr.from_logits(x, allowed=np.tri(3)), uniform(2, 3, 2)),
    "harmonics": (lambda t, period: harmonics(t, period, 2), uniform(3), np.array(1.7)),
    "periodic": (
        lambda x: tr.periodic_stationary(rows(x), all_phases=True),
        uniform(2, 3, 3, 3),
    ),
    "continuous": (tr.continuous_time, uniform(2, 1, 3, 2), np.array([0.1, 0.7, 4.0, 30.0])),
    "rates by row": (tr.continuous_time, uniform(3, 2, 1), uniform(2, 3)),
    "reversible": (tr.reversible, uniform(2, 6)),
    "dar": (lambda r, m, w: tr.dar(r, rows(m), rows(w)), uniform(2), uniform(3), uniform(2)),
    "mtd": (lambda Q, w: tr.mtd(rows(Q), rows(w)), uniform(3, 2, 2), uniform(2, 3)),
    "memory": (lambda x: tr.with_memory(rows(x), 2), uniform(2, 2, 2)),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_gradients(name):
    build, *values = BLOCKS[name]
    function = with_gradients(build, *values)
    for n, gradient in enumerate(function(*values)[1:]):
        expected = reference.numeric_gradient(
            lambda x, n=n: function(*values[:n], x, *values[n + 1 :])[0], values[n]
        )
        assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8)


QUICK = [("periodic", "JAX"), ("continuous", "JAX")]  # the blocks with Ops of their own
SLOW = [case for case in product(BLOCKS, ["JAX", "NUMBA"]) if case not in QUICK]


@pytest.mark.parametrize(
    ("name", "mode"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_backends_agree(name, mode):
    pytest.importorskip(mode.lower())
    build, *values = BLOCKS[name]
    found, expected = (with_gradients(build, *values, mode=m)(*values) for m in (mode, None))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("states", [1, 2, 4])
def test_logits_are_log_odds_against_staying(states):
    logits = uniform(5, states, states - 1)
    P = tr.from_logits(logits).eval()
    odds = P / np.diagonal(P, axis1=1, axis2=2)[..., None]
    assert_allclose(np.log(odds[:, ~np.eye(states, dtype=bool)]), logits.reshape(5, -1))
    assert_allclose(P.sum(axis=-1), 1)


def test_huge_logits_and_structural_zeros():
    logits = np.array([[1e300, -1e300], [-np.inf, 0], [800, 800]])
    allowed = [[1, 1, 1], [1, 1, 1], [0, 1, 1]]
    P = tr.from_logits(logits, allowed=allowed).eval()
    assert_array_equal(P, [[0, 1, 0], [0, 0.5, 0.5], [0, 1, 0]])
    _, gradient = with_gradients(lambda x: tr.from_logits(x, allowed=allowed), logits)(logits)
    slope = (uniform(3, 3)[1, 2] - uniform(3, 3)[1, 1]) / 4
    assert_allclose(gradient, [[0, 0], [0, slope], [0, 0]])


def test_harmonics():
    t = np.arange(6).reshape(2, 3)
    expected = np.stack([f(2 * np.pi * k * t / 7) for k in (1, 2) for f in (np.sin, np.cos)], -1)
    assert isinstance(harmonics(t, 7, 2), np.ndarray)
    assert_allclose(harmonics(t, 7, 2), expected, atol=1e-14)
    with pm.Model():
        design = harmonics(pm.Data("t", t[0]), 7, 2)
        pm.set_data({"t": t.ravel()})
    assert_allclose(design.eval(), expected.reshape(6, 4), atol=1e-14)


@pytest.mark.parametrize("period", [1, 3, 365])
def test_periodic_stationary(period):
    P = rows(uniform(2, period, 3, 3) + 50 * np.eye(3))
    phases = tr.periodic_stationary(P, all_phases=True).eval()
    expected = [reference.stationary(reduce(np.matmul, [*own[1:], own[0]])) for own in P]
    assert_allclose(tr.periodic_stationary(P).eval(), expected, rtol=1e-11)
    assert_allclose(np.einsum("nti,ntij->ntj", np.roll(phases, 1, axis=1), P), phases)
    assert_allclose(phases[:, 0], expected, rtol=1e-11)


@cache
def exponential_and_gradients(mode=None):
    Q, dt, weights = pt.matrix(), pt.vector(), pt.tensor3()
    P = tr.continuous_time(Q, dt)
    outputs = [P, *pytensor.grad((P * weights).sum(), [Q, dt])]
    return pytensor.function([Q, dt, weights], outputs, mode=mode)


GENERATORS = {
    "dense": generator(uniform(5, 5)),
    "repeated eigenvalues": generator(np.ones((4, 4))),
    "defective": generator(np.eye(4, k=1)),
    "zero": np.zeros((3, 3)),
    "one state": np.zeros((1, 1)),
}


@pytest.mark.parametrize("name", GENERATORS)
def test_continuous_time_equals_scipy(name):
    Q, dt = GENERATORS[name], np.array([0.3, 0.0, 1e-9, 1.0, 2.0, 37.0])
    weights = uniform(len(dt), *Q.shape)
    P, by_Q, by_dt = exponential_and_gradients()(Q, dt, weights)
    expected = expm(Q * dt[:, None, None])
    assert_allclose(P, expected, atol=1e-13, rtol=0)
    assert_array_equal(P[1], np.eye(len(Q)))
    assert_allclose(by_dt, (weights * (Q @ expected)).sum(axis=(1, 2)), atol=1e-13)
    free = sum(t * expm_frechet(Q.T * t, w)[1] for t, w in zip(dt, weights, strict=True))
    assert_allclose(by_Q, free - np.diag(free)[:, None], atol=1e-11)


def test_tiny_probabilities_keep_their_digits_and_zeros_stay():
    Q, dt = generator(np.eye(30, k=1)), np.array([1e-6, 0.99, 600.0])
    weights = np.zeros((3, 30, 30))
    weights[:, 0, 28] = 1 / stats.poisson.pmf(28, dt)
    P, by_Q, by_dt = exponential_and_gradients()(Q, dt, weights)
    assert_allclose(P[:, 0, :-1], stats.poisson.pmf(np.arange(29), dt[:, None]), rtol=1e-12)
    assert_array_equal(np.tril(P, -1), 0)
    assert_allclose(by_dt, 28 / dt - 1, rtol=1e-12)
    assert_allclose(np.diag(by_Q, 1)[:28], (1 - dt / 29).sum(), rtol=1e-11)


@pytest.mark.parametrize("mode", [None, "JAX"])
def test_stiff_rates(mode):
    pytest.importorskip("jax" if mode else "numba")
    # States 0 and 1 swap fast, and both leak into state 2 at the same slow rate.
    slow, dt = 1e-6, np.array([1.0, 1e6])
    Q = generator(np.array([[0, 1e9, slow], [3e9, 0, slow], [0, 0, 0]]))
    weights = np.zeros((2, 3, 3))
    weights[:, 0, 2] = 1
    P, by_Q, by_dt = exponential_and_gradients(mode)(Q, dt, weights)
    left = np.exp(-slow * dt)
    assert_allclose(P[:, 0].T, [0.75 * left, 0.25 * left, -np.expm1(-slow * dt)], rtol=1e-13)
    assert_allclose(by_dt, slow * left, rtol=1e-12)
    assert_allclose(by_Q[:2, 2], np.array([0.75, 0.25]) * (dt @ left), rtol=1e-12)


@pytest.mark.parametrize(
    ("leading", "gaps"), [((), ()), ((), (2, 4)), ((4,), (2, 4)), ((2, 1), (4,)), ((4,), (1,))]
)
def test_continuous_time_broadcasts(leading, gaps):
    Q, dt = generator(uniform(*leading, 3, 3)), uniform(*gaps)
    rates = Q[..., ~np.eye(3, dtype=bool)].reshape(*leading, 3, 2)
    for given in ((Q, dt), (pytensor.shared(rates), pytensor.shared(dt))):
        assert_allclose(tr.continuous_time(*given).eval(), expm(Q * dt[..., None, None]))


# The clocks go forward on the first night, which is 23 hours long.
LOCAL = pd.DatetimeIndex(["2024-03-30 12:00", "2024-03-31 12:00", "2024-04-02 13:00"], tz="CET")
HOURS = np.array([0, 23, 72])


@pytest.mark.parametrize(
    "arguments",
    [
        {"dt": LOCAL},
        {"times": pd.Series(LOCAL)},
        {"times": list(LOCAL)},
        {"times": LOCAL.tz_convert(None).to_numpy().astype("datetime64[h]")},
        {"times": LOCAL - LOCAL[0]},
        {"times": HOURS / 24},
        {"times": LOCAL[0] + pd.to_timedelta(HOURS * 150, "s"), "unit": "h"},
        {"times": [date(2024, 1, 1) + timedelta(int(n)) for n in HOURS], "unit": "24D"},
        {"dt": pd.Series(LOCAL).diff()},
        {"dt": [timedelta(0), timedelta(23), timedelta(49)], "unit": timedelta(24)},
    ],
)
def test_times(arguments):
    P = tr.continuous_time(Q2, **arguments).eval()
    assert_allclose(P[1:], [expm(Q2 * 23 / 24), expm(Q2 * 49 / 24)])
    assert_allclose(reference.stationary(generator(P[0]) / P[0, 0, 1] + np.eye(2)), [0.75, 0.25])


@pytest.mark.parametrize("form", ["times", "zeros", "straight through", "data"])
def test_each_series_starts_stationary(form):
    t, labels, y = np.array([0, 0.5, 2, 1, 1, 4]), [7, 7, 7, 3, 3, 3], np.array([0, 4, 1, 5, 3, 0])
    dt = np.array([0, 0.5, 1.5, 0, 0, 3])
    with pm.Model() as model:
        given = {
            "times": {"times": t, "series": labels},
            "zeros": {"dt": dt, "series": labels},
            "straight through": {"dt": np.diff(t, prepend=t[0]), "series": labels},
            "data": {"dt": pm.Data("dt", dt), "series": pm.Data("id", labels)},
        }[form]
        P = tr.continuous_time(pt.exp(pm.Flat("log_rates", shape=(2, 1))), **given)
        pmhmm.HMM("y", P, pm.Poisson.dist([1, 4]), series=labels, observed=y)
    P, E = expm(Q2 * dt[:, None, None]), stats.poisson.logpmf(y[:, None], [1, 4])
    expected = sum(reference.logp(E[s], P[s], [0.75, 0.25]) for s in (slice(3), slice(3, 6)))
    assert_allclose(logp_and_gradient(model)[0](np.log([1, 3]))[0], expected, rtol=1e-12)
    if form == "zeros":
        assert_gradient_is_right(model)


def test_reversible():
    W = uniform(3, 3, 3) + uniform(3, 3, 3).swapaxes(1, 2)
    packed = W[:, *np.triu_indices(3)]
    assert_allclose(tr.reversible(W).eval(), rows(W))
    assert_allclose(tr.reversible(np.tile(packed, (2, 1)), packed=True).eval()[:3], rows(W))
    P = tr.reversible(packed[0]).eval()
    flow = reference.stationary(P)[:, None] * P
    assert_allclose(flow, W[0] / W[0].sum())


def test_dar():
    rho, marginal, weights = np.array([0, 0.3, 1]), np.array([0.2, 0.8]), [0.6, 0.4]
    first, second = tr.dar(rho, marginal).eval(), tr.dar(rho, marginal, weights).eval()
    for a, b, j in product(range(2), repeat=3):
        assert_allclose(first[:, b, j], rho * (b == j) + (1 - rho) * marginal[j])
        copied = 0.6 * (b == j) + 0.4 * (a == j)
        assert_allclose(second[:, a, b, j], rho * copied + (1 - rho) * marginal[j])


def test_mtd_by_enumeration():
    Q, w = rows(uniform(3, 2, 2)), rows(uniform(4, 3))
    shared, general = tr.mtd(Q[0].tolist(), w).eval(), tr.mtd(Q, w).eval()
    for a, b, c in product(range(2), repeat=3):
        assert_allclose(shared[:, a, b, c], w @ Q[0, [c, b, a]])
        assert_allclose(general[:, a, b, c], w @ Q[[0, 1, 2], [c, b, a]])
    assert_allclose(tr.mtd([Q[0], np.tile(Q[1], (4, 1, 1)), Q[2]], w).eval(), general)
    assert_allclose(tr.mtd(Q[0], [1]).eval(), Q[0])


@pytest.mark.parametrize(("n", "P"), [(0, P2), (2, P2), (1, np.array([[0, 1], [0.8, 0.2]]))])
def test_with_memory_by_enumeration(n, P):
    y, means, effects = uniform(3), np.array([0.0, 2.0]), 0.5 ** np.arange(n + 1)
    held, chain = tr.memory_states(2, n), tr.with_memory(P, n)
    assert_array_equal(np.ravel_multi_index(held.T[::-1], (2,) * (n + 1)), range(len(held)))
    init = None if P.all() else tr.stationary(chain)
    series = pmhmm.HMM.dist(chain, pm.Normal.dist(means[held] @ effects), init=init, steps=3)
    expected = 0.0
    for path in map(np.array, product(range(2), repeat=3 + n)):
        density = stats.norm.pdf(y, np.convolve(means[path], effects, "valid")).prod()
        expected += reference.stationary(P)[path[0]] * P[path[:-1], path[1:]].prod() * density
    assert_allclose(pm.logp(series, y).eval(), np.log(expected))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: tr.continuous_time([[x], [1]], [0, 1]),
        lambda x: tr.continuous_time(Q2, pt.stack([1, x])),
        lambda x: tr.reversible([1, x, 1]),
        lambda x: tr.dar(x, [0.5, 0.5]),
        lambda x: tr.mtd(P2, [x, 1 - x])[0],
        lambda x: tr.from_logits(
            harmonics([1, 2], x, 1).sum(axis=-1)[:, None, None] + np.zeros((2, 1))
        ),
    ],
)
def test_impossible_is_an_error_to_a_person_and_minus_infinity_to_a_sampler(build):
    with pm.Model() as model:
        x = pm.Normal("x", 0.5)
        P = build(x)
        pmhmm.HMM("y", P, pm.Poisson.dist([1, 4]), observed=[0, 3])
    logp = model.compile_logp(mode=REWRITTEN)
    assert np.isfinite(logp({"x": 0.5}))
    assert logp({"x": -0.1}) == -np.inf
    with pytest.raises(ValueError, match=r"0 <|>= 0"):
        P.eval({x: -0.1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.from_logits(P2), r"from_logits: logits has shape \(2, 2\)"),
        (lambda: tr.from_logits([[0], [np.inf]]), r"from_logits: logits\[1, 0\] is inf"),
        (lambda: tr.from_logits([[0], [0]], allowed=[[1, 1]]), r"allowed has shape \(1, 2\)"),
        (lambda: tr.from_logits([[0], [0]], allowed=P2), "True and False"),
        (lambda: tr.from_logits([[0], [0]], allowed=np.eye(2, k=1)), r"allowed\[1\] is all"),
        (lambda: harmonics([1], 0, 1), "harmonics: period is 0"),
        (lambda: harmonics([1], 7, 1.5), "harmonics: order is 1.5"),
        (lambda: harmonics(LOCAL, 7, 1), "harmonics: t holds timestamps"),
        (lambda: tr.periodic_stationary(P2), "periodic_stationary: .* one matrix per phase"),
        (lambda: tr.periodic_stationary([1 - np.eye(2)] * 2), "no unique"),
        (lambda: tr.continuous_time(P2, [1]), r"continuous_time: Q\[0\] sums to 1"),
        (lambda: tr.continuous_time(-Q2, [1]), r"Q\[0, 1\] is -1"),
        (lambda: tr.continuous_time([1, 2], [1]), r"Q has shape \(2,\)"),
        (lambda: tr.continuous_time([Q2] * 3, [1, 2]), "must broadcast"),
        (lambda: tr.continuous_time(Q2), "either"),
        (lambda: tr.continuous_time(Q2, [-1, 1]), r"dt\[0\] is -1"),
        (lambda: tr.continuous_time(Q2, [0, np.nan]), r"dt\[1\] is nan"),
        (lambda: tr.continuous_time(Q2, [1e30]).eval(), r"dt < 2\*\*64"),
        (lambda: tr.continuous_time(Q2, [0, 1], series=[1]), "series has 1 labels"),
        (lambda: tr.continuous_time(Q2, [0, 1], unit="h"), "only to timestamps"),
        (lambda: tr.continuous_time(Q2, times=pt.vector()), "times is a tensor"),
        (lambda: tr.gaps(np.array([2, 1], "uint8")), r"gaps: times\[1\] is 1, which is before"),
        (lambda: tr.gaps([LOCAL[0], pd.NaT]), r"times\[1\] is NaT"),
        (lambda: tr.gaps(["2024-01-01"]), "reads text"),
        (lambda: tr.gaps(LOCAL, unit="month"), "unit is 'month'"),
        (lambda: tr.gaps(LOCAL, unit=7), "unit is 7"),
        (lambda: tr.reversible(P2), r"reversible: weights\[0, 1\] is 0.1 and"),
        (lambda: tr.reversible([1, 2]), r"weights has shape \(2,\)"),
        (lambda: tr.reversible([1, 0, 0]), r"row sum\[1\] is 0"),
        (lambda: tr.dar(1.5, [0.5, 0.5]), "dar: rho is 1.5"),
        (lambda: tr.dar(0.5, [0.5, 0.5], [1, 1]), "dar: weights sums to 2"),
        (lambda: tr.mtd([P2] * 3, [0.5, 0.5]), "mtd: .* 3 lags, but weights has 2"),
        (lambda: tr.with_memory(P2, -1), "with_memory: n is -1"),
        (lambda: tr.with_memory(P2, 40), r"2\^41 tuples"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
