"""Chains of order r, and a P that is looked up by row."""

import itertools

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import assert_gradient_is_right, fixed_model
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
Y, MU = RNG.normal(size=4), np.array([-1.0, 1.0])
E = stats.norm.logpdf(Y[:, None], MU)


def enumerated(P, init, order):
    """Sum over the r - 1 states before the data too. P has a time axis, and init r state axes."""
    terms = []
    for path in itertools.product(range(2), repeat=len(Y) + order - 1):
        moves = [P[t][path[t - 1 : t + order]] for t in range(1, len(Y))]
        emitted = E[range(len(Y)), path[order - 1 :]].sum()
        terms.append(reference.log(init[path[:order]] * np.prod(moves)) + emitted)
    return special.logsumexp(terms)


def long_run(P):
    weights = np.full(P.shape[:-1], 1 / P[..., 0].size)
    for _ in range(500):
        weights = (weights[..., None] * P).sum(axis=0)
    return weights


@pytest.mark.parametrize("start", ["stationary", "joint", "state"])
@pytest.mark.parametrize("order", [2, 3])
def test_enumeration(order, start):
    P = RNG.dirichlet([2, 2], size=(4, *[2] * order))
    tuples, init = long_run(P[0]), None
    if start == "joint":
        tuples = init = RNG.dirichlet(np.ones(2**order)).reshape([2] * order)
    elif start == "state":
        init = np.array([0.2, 0.8])
        tuples = init * tuples / tuples.reshape(-1, 2).sum(axis=0)
    found = pm.logp(pmhmm.HMM.dist(P, pm.Normal.dist(MU), order=order, init=init), Y).eval()
    assert found == pytest.approx(enumerated(P, tuples, order))


def test_a_left_to_right_chain_needs_only_its_first_state():
    P = np.array([[0.7, 0.3], [0, 1]])
    second = np.broadcast_to(P, (2, 2, 2))
    with pytest.raises(ValueError, match="leaves a state unreachable"):
        pmhmm.HMM.dist(second, pm.Normal.dist(MU), order=2, steps=4)
    dist = pmhmm.HMM.dist(second, pm.Normal.dist(MU), order=2, init=[1, 0], steps=4)
    assert pm.logp(dist, Y).eval() == pytest.approx(reference.logp(E, P, [1, 0]))


def test_published_geyser():
    next_is_one = np.array([[1, 0.283], [1, 0.559]])
    P, y = np.stack([1 - next_is_one, next_is_one], -1), pmhmm.datasets.geyser()["duration"] >= 3
    model = fixed_model(P, pm.Bernoulli.dist(np.array([0.072, 1])), y, order=2)
    assert model.compile_logp()({}) == pytest.approx(-126.9002, abs=1e-4)


@pytest.mark.parametrize("init", [None, [0.3, 0.7]])
def test_gradient_of_a_mixture_of_lags(init):
    with pm.Model() as model:
        P = pmhmm.transitions.mtd(
            pm.Dirichlet("Q", np.ones((2, 2)) + np.eye(2)), pm.Dirichlet("w", [3, 2, 1])
        )
        emission = pm.Normal.dist(pm.Normal("mu", MU))
        pmhmm.HMM("y", P, emission, order=3, init=init, observed=np.tile(Y, 10))
    assert_gradient_is_right(model)


def test_stays_are_those_of_a_simulated_chain():
    P = np.array([[[0.9, 0.1], [0.7, 0.3]], [[0.2, 0.8], [0.2, 0.8]]])
    path = pm.draw(
        pmhmm.HMM.dist(P, pm.DiracDelta.dist([0, 1]), order=2, steps=100_000), random_seed=0
    )
    runs = np.array([(state, len(list(run))) for state, run in itertools.groupby(path)])
    with fixed_model(P, pm.Normal.dist(MU), Y, order=2):
        means, laws = pmhmm.dwell_times({}), pmhmm.dwell_times({}, longest=3)
    for state in range(2):
        own = runs[runs[:, 0] == state, 1]
        assert means[state] == pytest.approx(own.mean(), rel=0.04)
        np.testing.assert_allclose(laws[state], [np.mean(own == n) for n in (1, 2, 3)], atol=0.012)


@pytest.mark.parametrize(
    ("P", "order", "message"),
    [
        (np.full((2, 2), 0.5), 2, "for order 2 needs 3 state axes"),
        (np.full((2, 2, 2), 0.4), 2, "sums to 0.8"),
        (np.full((2, 2, 2), 0.5), 1, "If its axes are earlier states, pass `order`"),
        (pm.math.ones((2, 1, 1))[np.array([1, 1, 2, 2])], 1, "looks up matrix 2 of 2"),
        (np.full((2, 2), 0.5), 0, "order is 0"),
    ],
)
def test_bad_orders(P, order, message):
    with pytest.raises(ValueError, match=message):
        fixed_model(P, pm.Normal.dist(MU), Y, order=order)


@pytest.mark.parametrize("in_data", [False, True])
def test_a_matrix_per_subject_is_not_copied_per_row(in_data):
    each, sizes = RNG.dirichlet([3, 3], size=(2, 2)), [40, 3, 34]
    night, subject = np.repeat([0, 1, 2], sizes), np.repeat([1, 0, -1], sizes)
    y = RNG.normal(size=77)
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((2, 2, 2)), initval=each)
        index = pm.Data("subject", subject) if in_data else subject
        pmhmm.HMM("y", P[index], pm.Normal.dist(MU), series=night, observed=y)
        shares, ahead = pmhmm.occupancy({"P": each}), pmhmm.predictive({"P": each}, 200).state_probs
    logs = stats.norm.logpdf(y[:, None], MU)
    exact = sum(reference.logp(logs[night == n], each[s]) for n, s in enumerate([1, 0, 1]))
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(exact)
    assert_gradient_is_right(model)
    assert not [
        v
        for v in ancestors([rewrite_pregrad(model.logp())])
        if getattr(v.type, "shape", ())[:1] == (77,) and v.ndim > 2
    ]
    stationary = [reference.stationary(each[s]) for s in (1, 0, 1)]
    np.testing.assert_allclose(shares, stationary)
    np.testing.assert_allclose(ahead.sel(step=200), stationary)
