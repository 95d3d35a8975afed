"""Each fast form of an emission gives the value and derivatives of PyMC's own log density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REWRITTEN, assert_gradient_is_right, logp_and_gradient
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from scipy import stats

import pmhmm
from pmhmm.ops.emissions.densities import LinearLogs, NormalLogs, SquaredDistances
from pmhmm.ops.emissions.vectorised import Vectorised
from pmhmm.ops.likelihood import PanelLikelihood
from pmhmm.ops.simplex import Simplex

pytestmark = pytest.mark.usefixtures("interpreted")
K, C = 4, 6
P = np.random.default_rng(0).dirichlet(np.ones(K), K)
free = pt.tensor("free", shape=(2, K, C))
TRIALS = np.arange(5, 5 + C)


def has(op, graph):
    return any(v.owner and isinstance(v.owner.op, op) for v in ancestors([graph]))


def with_gradient(logp, mode=REWRITTEN):
    logp = rewrite_pregrad(logp.sum())
    return pytensor.function([free], [logp, pt.grad(logp, free)], mode)


def assert_same(fast, plain, op, points, mode=REWRITTEN):
    assert has(op, rewrite_pregrad(fast))
    assert not has(op, rewrite_pregrad(plain))
    ours, theirs = with_gradient(fast, mode), with_gradient(plain)
    for point in points:
        (value, gradient), expected = ours(point), theirs(point)
        assert np.isfinite(value)
        np.testing.assert_allclose(value, expected[0], rtol=1e-9)
        np.testing.assert_allclose(gradient, expected[1], 1e-9, 1e-9 * np.abs(expected[1]).max())


def points(seed=0, count=4):
    return np.random.default_rng(seed).normal(size=(count, 2, K, C)) * 0.3


FAMILIES = {
    "Poisson": lambda a, b: pm.Poisson.dist(pt.exp(a)),
    "large Poisson": lambda a, b: pm.Poisson.dist(3e4 + 100 * a),
    "Bernoulli": lambda a, b: pm.Bernoulli.dist(logit_p=5 * a),
    "binomial": lambda a, b: pm.Binomial.dist(TRIALS, pt.sigmoid(a)),
    "exponential": lambda a, b: pm.Exponential.dist(pt.exp(a)),
    "gamma": lambda a, b: pm.Gamma.dist(3 * pt.exp(a), pt.exp(b[0])),
    "normal": lambda a, b: pm.Normal.dist(a, pt.exp(b[:, :1])),
    "far normal": lambda a, b: pm.Normal.dist(a + 1e8 * np.array([[1], [1], [2], [2]]), pt.exp(b)),
    "lognormal": lambda a, b: pm.LogNormal.dist(a, pt.exp(b)),
}


def channels(family, shape, gaps):
    rng, dist = np.random.default_rng(1), FAMILIES[family](*map(pt.constant, points()[0]))
    each = pm.draw(dist, int(np.prod(shape)), random_seed=1, mode="FAST_COMPILE")
    y = each[np.arange(len(each)), rng.integers(K, size=len(each))].reshape(*shape, C)
    return y, np.broadcast_to(rng.random((*shape, gaps)) < 0.2 if gaps else False, y.shape)


@pytest.mark.parametrize(
    ("family", "shape", "gaps"),
    [(family, (131,), C) for family in FAMILIES]
    + [("Poisson", (2,), 0), ("Poisson", (3, 128), 1), ("normal", (2, 3, 50), 0)],
)
def test_many_channels(family, shape, gaps):
    (y, is_gap), dist = channels(family, shape, gaps), FAMILIES[family](free[0], free[1])
    hmm = pmhmm.HMM.dist(P, pmhmm.Joint(dist), shape=y.shape)
    terms = pt.switch(is_gap[..., None, :], 0, pm.logp(dist, y[..., None, :]))
    plain = pmhmm.marginal_logp(terms.sum(axis=-1), P)
    op = NormalLogs if "normal" in family else LinearLogs
    assert_same(pm.logp(hmm, np.where(is_gap, np.nan, y)), plain, op, points())


@pytest.mark.parametrize(
    ("dist", "possible", "impossible"),
    [
        (pm.Poisson.dist([[0.0, 1], [0, 2]]), [0, 3], [1, 3]),
        (pm.Poisson.dist([[0.0, 1], [1, 0]]), [0, 3], [-1, 3]),
        (pm.Bernoulli.dist([[1.0, 0], [0.5, 1]]), [1, 0], [0, 0]),
        (pm.Binomial.dist(3, [[1.0, 0.5], [0.5, 0]]), [3, 1], [3, 4]),
        (pm.Gamma.dist([[1.0, 2], [2, 2]], 1), [0.0, 1], [1.0, 0]),
        (pm.LogNormal.dist([[1.0, 2], [2, 2]], 1), [2.0, 1], [1.0, 0]),
    ],
)
def test_many_channels_at_the_edge_of_their_support(dist, possible, impossible):
    value, two = pt.tensor(shape=(1, 2)), np.full((2, 2), 0.5)
    logp = pm.logp(pmhmm.HMM.dist(two, pmhmm.Joint(dist), steps=1), value)
    function = pytensor.function([value], logp, REWRITTEN)
    expected = np.logaddexp(*pm.logp(dist, possible).sum(axis=-1).eval()) + np.log(0.5)
    assert function([possible]) == pytest.approx(expected, rel=1e-12)
    assert function([impossible]) == -np.inf


def vector_emission(kind, x):
    mu = free[0] + (1e7 * np.array([[1], [1], [2], [2]]) if kind == "far" else 0)
    cov = free[1][..., None] * free[1][:, None] + np.eye(C) * (1e-4 if kind == "narrow" else 1)
    mu = mu + x[:, None, None] * free[1] if kind in ("regression", "listed regression") else mu
    if kind == "Student":
        return pm.MvStudentT.dist(3 + pt.exp(free[0, :, 0]), mu=mu, scale=cov)
    if kind.startswith("listed"):
        return [pm.MvNormal.dist(mu[..., k, :], cov[k]) for k in range(K)]
    return pm.MvNormal.dist(mu[0] if kind == "one mean" else mu, cov[0] if kind == "tied" else cov)


@pytest.mark.parametrize(
    "kind", ["far", "narrow", "tied", "one mean", "Student", "regression", "listed regression"]
)
def test_vectors(kind):
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 70, C)), rng.normal(size=70)
    y += 1e7 * rng.integers(1, 3, (2, 70, 1)) if kind == "far" else 0
    is_gap, emission = rng.random((2, 70, 1)) < 0.1, vector_emission(kind, x)
    fast = pm.logp(pmhmm.HMM.dist(P, emission, shape=y.shape), np.where(is_gap, np.nan, y))
    together = vector_emission(kind.removeprefix("listed "), x)
    plain = pmhmm.marginal_logp(pt.switch(is_gap, 0, pm.logp(together, y[..., None, :])), P)
    assert_same(fast, plain, SquaredDistances, points(count=2))


def test_only_the_partly_missing_vectors_are_factorised_apart():
    y = np.random.default_rng(0).normal(size=(30, C))
    y[3, 1] = y[4] = y[20, :4] = np.nan
    emission, point = vector_emission("plain", None), points()[0]
    logp = pm.logp(pmhmm.HMM.dist(P, emission, steps=30), y)
    covs, logs = point[1][..., None] * point[1][:, None] + np.eye(C), np.zeros((30, K))
    for t, k in np.ndindex(30, K):
        if (seen := ~np.isnan(y[t])).any():
            law = stats.multivariate_normal(point[0, k, seen], covs[k][seen][:, seen])
            logs[t, k] = law.logpdf(y[t, seen])
    assert has(SquaredDistances, logp)
    assert with_gradient(logp)(point)[0] == pytest.approx(
        pmhmm.marginal_logp(logs, P).eval(), 1e-12
    )


@pytest.mark.parametrize("shape", [(300,), (2, 300)])
@pytest.mark.parametrize("family", ["Bernoulli", "Poisson"])
def test_a_regression_in_each_state(family, shape):
    rng, slopes = np.random.default_rng(0), free[0].T
    x, y = rng.normal(size=(*shape, C)), rng.integers(2, size=shape)
    fast = pm.logp(pmhmm.HMM.dist(P, FAMILIES[family](x @ slopes, None), shape=shape), y)
    terms = pm.logp(FAMILIES[family]((x[..., None] * slopes).sum(axis=-2), None), y[..., None])
    as_for_numba = REWRITTEN.including("pmhmm_vectorise")
    nodes = with_gradient(fast, as_for_numba).maker.fgraph.apply_nodes
    assert any(isinstance(node.op, Vectorised) for node in nodes)
    assert_same(fast, pmhmm.marginal_logp(terms, P), LinearLogs, points(), as_for_numba)


@pytest.mark.parametrize("kind", ["Poisson", "normal", "vectors"])
def test_second_derivatives_and_the_gradient_for_data(kind):
    y = channels(kind.replace("vectors", "normal"), (20,), 0)[0]
    is_vector, direction = kind == "vectors", points(1)[0]
    dist = vector_emission("plain", None) if is_vector else FAMILIES[kind](free[0], free[1])
    value = y if kind == "Poisson" else y + free[1, 0]
    fast = pm.logp(pmhmm.HMM.dist(P, dist if is_vector else pmhmm.Joint(dist), steps=20), value)
    first = with_gradient(fast)
    second = pt.grad((pt.grad(fast, free) * direction).sum(), free)
    found = pytensor.function([free], second, REWRITTEN)(point := points()[0])
    (high, by_high), (low, by_low) = (first(point + h * direction) for h in (1e-6, -1e-6))
    assert (first(point)[1] * direction).sum() == pytest.approx((high - low) / 2e-6, rel=1e-6)
    np.testing.assert_allclose(found, (by_high - by_low) / 2e-6, rtol=1e-5, atol=1e-6)


def dirichlet_model(states, likelihood):
    y = np.random.default_rng(0).integers(3, size=(9, 5))
    with pm.Model() as model:
        moves = pm.Dirichlet("P", 0.5 + np.eye(states))
        first, p = pm.Dirichlet("init", np.ones(states)), pm.Dirichlet("p", np.ones((states, 3)))
        if likelihood:
            pmhmm.HMM("y", moves, pm.Categorical.dist(p), init=first, observed=y)
    return model


@pytest.mark.parametrize("states", [2, 5])
def test_the_fused_transform_is_pymcs_own(states):
    model = dirichlet_model(states, True)
    function, start = logp_and_gradient(model)
    nodes = function._pytensor_function.maker.fgraph.apply_nodes
    assert sum(isinstance(node.op, Simplex) for node in nodes) == 3
    # Differentiated first, the gradient is of PyMC's own transform.
    plain = [model.logp(), *pt.grad(model.logp(), model.value_vars)]
    plain = pytensor.function(model.value_vars, plain, REWRITTEN.excluding("pmhmm_fuse_simplexes"))
    for seed, spread in enumerate([0.1, 1, 1, 3]):
        point = np.random.default_rng(seed).normal(size=len(start)) * spread
        parts = np.split(point, [states * (states - 1), states * states - 1])
        shapes = [value.shape for value in model.initial_point().values()]
        expected, *gradients = plain(*map(np.reshape, parts, shapes))
        value, gradient = function(point)
        assert value == pytest.approx(expected, rel=1e-12)
        np.testing.assert_allclose(gradient, np.concatenate(gradients, axis=None), 1e-9, 1e-12)
    assert_gradient_is_right(model)


def test_a_model_without_a_chain_keeps_pymcs_transform():
    assert has(Simplex, rewrite_pregrad(dirichlet_model(2, True).logp()))
    assert not has(Simplex, rewrite_pregrad(dirichlet_model(2, False).logp()))


def test_a_panel_takes_the_kernel_for_many_series(monkeypatch):
    monkeypatch.undo()
    model = dirichlet_model(3, True)
    assert has(PanelLikelihood, model.logp())
    assert_gradient_is_right(model)
