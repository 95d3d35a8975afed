"""The one shape rule, and long-format panels."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import REWRITTEN, assert_gradient_is_right
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors, applys_between
from scipy import stats

import pmhmm
from pmhmm.ops.likelihood import Likelihood, LikelihoodAndGradient

pytestmark = pytest.mark.usefixtures("interpreted")

N, T, K = 4, 5, 3
OUTER = [(), (T,), (N, 1), (N, T)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def expected_logps(y, P, mu, init):
    P, mu = np.broadcast_to(P, (*y.shape, K, K)), np.broadcast_to(mu, (*y.shape, K))
    init = None if init is None else np.broadcast_to(init, (*y.shape[:-1], K))
    E = stats.norm.logpdf(y[..., None], mu)
    each = [
        reference.logp(E[n], P[n], None if init is None else init[n])
        for n in np.ndindex(y.shape[:-1])
    ]
    return np.reshape(each, y.shape[:-1])


@pytest.mark.parametrize("init_shape", [None, (), (N,)])
@pytest.mark.parametrize(("P_shape", "mu_shape"), list(itertools.product(OUTER, OUTER)))
def test_everything_broadcasts_against_the_data(P_shape, mu_shape, init_shape, rng):
    y, mu = rng.normal(size=(N, T)), rng.normal(size=(*mu_shape, K))
    P = rng.dirichlet(np.ones(K), (*P_shape, K))
    init = None if init_shape is None else rng.dirichlet(np.ones(K), init_shape)
    series = pmhmm.HMM.dist(P, pm.Normal.dist(mu), init=init, shape=(N, T))
    expected = expected_logps(y, P, mu, init)
    np.testing.assert_allclose(pm.logp(series, y).eval(), expected, rtol=1e-9)
    E = stats.norm.logpdf(y[..., None], mu)
    np.testing.assert_allclose(pmhmm.marginal_logp(E, P, init).eval(), expected, rtol=1e-9)


def test_two_leading_axes(rng):
    y, mu = rng.normal(size=(2, N, T)), rng.normal(size=(N, 1, K))
    P = rng.dirichlet(np.ones(K), (2, 1, T, K))
    series = pmhmm.HMM.dist(P, pm.Normal.dist(mu))
    assert pm.draw(series).shape == (2, N, T)
    np.testing.assert_allclose(pm.logp(series, y).eval(), expected_logps(y, P, mu, None))


def test_one_series_under_several_chains_and_several_under_one(rng):
    y, mu, P = rng.normal(size=(N, T)), rng.normal(size=K), rng.dirichlet(np.ones(K), (N, 1, K))
    several_chains = pm.logp(pmhmm.HMM.dist(P, pm.Normal.dist(mu), steps=T), y[0])
    np.testing.assert_allclose(several_chains.eval(), expected_logps(y[[0] * N], P, mu, None))
    several_series = pm.logp(pmhmm.HMM.dist(P[0, 0], pm.Normal.dist(mu), steps=T), y)
    np.testing.assert_allclose(several_series.eval(), expected_logps(y, P[0, 0], mu, None))


@pytest.mark.parametrize("P_shape", OUTER)
def test_gradient_weighs_each_series_by_its_own_cotangent(P_shape, rng):
    E = rng.normal(size=(N, T, K))
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones(K), shape=(*P_shape, K, K))
        each = pmhmm.marginal_logp(E * pm.Normal("scale", 1, shape=K), P)
        pm.Potential("mixed", pt.logsumexp(each) + each @ np.arange(N))
    assert_gradient_is_right(model)


def test_value_and_gradient_come_from_one_call(rng):
    with pm.Model() as model:
        emission = pm.Normal.dist(pm.Normal("mu", shape=K))
        pmhmm.HMM(
            "y", pm.Dirichlet("P", np.ones((K, K))), emission, observed=rng.normal(size=(N, T))
        )
    function = model.logp_dlogp_function(ravel_inputs=True, mode=REWRITTEN)._pytensor_function
    calls = [type(node.op) for node in function.maker.fgraph.apply_nodes]
    assert (calls.count(Likelihood), calls.count(LikelihoodAndGradient)) == (0, 1)


def test_a_shared_P_is_not_copied_for_each_step():
    P = pt.tensor(shape=(N, 1, K, K))
    logp = pmhmm.marginal_logp(np.zeros((N, T, K)), P)
    (call,) = (n for n in applys_between([P], [logp]) if isinstance(n.op, Likelihood))
    assert call.inputs[1].eval({P: np.ones((N, 1, K, K))}).shape == (N, K * K)


LABELS = ["b"] * 4 + ["a"] + ["c"] * 3


@pytest.mark.parametrize("init_shape", [None, (), (3,)])
@pytest.mark.parametrize("P_shape", [(), (8,)])
@pytest.mark.parametrize(
    "wrap", [list, pd.Categorical, lambda x: pm.Data("id", pd.factorize(np.array(x))[0])]
)
def test_long_format_restarts_at_each_label(wrap, P_shape, init_shape, rng):
    y, mu, P = rng.normal(size=8), rng.normal(size=K), rng.dirichlet(np.ones(K), (*P_shape, K))
    init = None if init_shape is None else rng.dirichlet(np.ones(K), init_shape)
    with pm.Model() as model:
        pmhmm.HMM("y", P, pm.Normal.dist(mu), init=init, series=wrap(LABELS), observed=y)
    expected = sum(
        expected_logps(y[rows], P[rows] if P_shape else P, mu, init[n] if init_shape else init)
        for n, rows in enumerate([slice(0, 4), slice(4, 5), slice(5, 8)])
    )
    assert model.compile_logp()({}) == pytest.approx(expected, rel=1e-9)


def test_long_format_gradient_with_a_P_per_subject(rng):
    subject = pd.factorize(np.array(LABELS))[0]
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones(K), shape=(3, K, K))
        emission = pm.Normal.dist(pm.Normal("mu", shape=K))
        pmhmm.HMM("y", P[subject], emission, series=LABELS, observed=rng.normal(size=8))
    assert_gradient_is_right(model)


def test_long_format_draws_restart_too():
    cycle = np.roll(np.eye(K), 1, axis=1)
    series = pmhmm.HMM.dist(cycle, pm.DiracDelta.dist(np.arange(K)), init=[1, 0, 0], series=LABELS)
    assert pm.draw(series).tolist() == [0, 1, 2, 0, 0, 0, 1, 2]


def test_a_per_series_P_in_pm_data_repeats_over_time(rng):
    y, mu, P = rng.normal(size=(N, T)), rng.normal(size=K), rng.dirichlet(np.ones(K), (N, 1, K))
    with pm.Model() as model:
        pmhmm.HMM("y", pm.Data("P", P), pm.Normal.dist(mu), observed=y)
    assert model.compile_logp()({}) == pytest.approx(expected_logps(y, P, mu, None).sum())


@pytest.mark.parametrize("y", [[0.3], [0.3, 1.0]])
def test_one_state_and_one_step(y):
    logp = pm.logp(pmhmm.HMM.dist([[1.0]], pm.Normal.dist([0.5]), steps=len(y)), y)
    assert logp.eval() == pytest.approx(stats.norm.logpdf(y, 0.5).sum())


def test_a_series_given_as_a_column_is_pointed_out():
    with pm.Model(), pytest.warns(UserWarning, match="5 series of one step each") as caught:
        pmhmm.HMM("y", np.full((2, 2), 0.5), pm.Normal.dist([0, 1]), observed=np.ones((5, 1)))
    assert caught[0].filename == __file__


def computed_densities(mu):
    y = np.linspace(1, 2, 5)[:, None]
    return {"formula": -((y - mu) ** 2), "pm.logp": pm.logp(pm.Weibull.dist(2, pt.exp(mu)), y)}


@pytest.mark.parametrize("how", ["formula", "pm.logp"])
def test_the_gradient_for_computed_densities_is_the_smoothed_probability(how):
    mu, P, point = pt.tensor(shape=(2,)), np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.0, 1.0])
    E = computed_densities(mu)[how]
    found = pt.grad(pmhmm.marginal_logp(E, P), E).eval({mu: point}, mode=REWRITTEN)
    np.testing.assert_allclose(found, reference.path_marginals(E.eval({mu: point}), P), rtol=1e-9)


@pytest.mark.parametrize("how", ["formula", "pm.logp"])
def test_computed_densities_get_time_as_their_inner_loop(how):
    logp = pmhmm.marginal_logp(computed_densities(pt.tensor(shape=(2,)))[how], np.full((2, 2), 0.5))
    shapes = {getattr(v.type, "shape", None) for v in ancestors([rewrite_pregrad(logp)])}
    assert (2, 5) in shapes
    assert (5, 2) not in shapes
