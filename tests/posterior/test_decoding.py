"""States and pointwise terms, against enumeration and hmmlearn."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import fixed_model, posterior
from hmmlearn import hmm
from hypothesis import assume, given
from hypothesis import strategies as st
from problems import hard_problems
from reference import hiding
from scipy import stats

import pmhmm
from pmhmm.kernels.chains.dense import dense
from pmhmm.kernels.recursions.decoding import sample_paths, viterbi
from pmhmm.kernels.recursions.filtering import FILTERED, OTHERS, PREDICTED, state_weights
from pmhmm.kernels.runtime.compilation import run

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(3), (6, 3))
MU, Y = np.array([-1.0, 0.0, 2.0]), np.array([0.3, np.nan, -1.2, 2.2, 0.9, np.nan])
E = np.nan_to_num(stats.norm.logpdf(Y[:, None], MU))


@cache
def model():
    return fixed_model(P, pm.Normal.dist(MU), Y, {"t": range(10, 16)}, dims="t")


def on_kernel(kernel, E, P, init, *last):
    panel = (P.reshape(len(E), -1), np.arange(len(E)), init[None], np.zeros(1, int))
    return run(kernel, dense(None), E.T, *panel, *last)


@given(hard_problems(st.integers(1, 3), most_steps=6, varying=True))
def test_kernels_equal_enumeration_on_hard_problems(problem):
    E, P, init = problem
    paths, logs = reference.all_paths(E, P, init)
    assume(np.isfinite(logs.max()))
    hidden = {
        PREDICTED: lambda t: slice(t, None),
        FILTERED: lambda t: slice(t + 1, None),
        OTHERS: int,
    }
    for kind, rows in hidden.items():
        _, weights, terms, _ = on_kernel(state_weights, E, P, init, kind)
        for t in range(len(E)):
            without = hiding(E, rows(t))
            expected = reference.path_marginals(without, P, init)[t]
            np.testing.assert_allclose(weights[:, t], expected, rtol=1e-9, atol=1e-40)
            if kind != FILTERED:
                within = np.where(np.arange(len(E))[:, None] == t, E, without)
                ratio = reference.logp(within, P, init) - reference.logp(without, P, init)
                assert terms[t] == pytest.approx(ratio, rel=1e-9, abs=1e-9)
    score, path = on_kernel(viterbi, E, P, init)
    assert logs[(paths == path).all(axis=1)] == pytest.approx([logs.max()], rel=1e-12)
    assert score == pytest.approx([logs.max()], rel=1e-12)
    _, path = on_kernel(sample_paths, E, P, init, RNG.random(len(E)))
    assert logs[(paths == path).all(axis=1)] > logs.max() - 30


@pytest.mark.parametrize(("kind", "unseen"), [("smoothed", 99), ("filtered", 1), ("predicted", 0)])
def test_state_probs(kind, unseen):
    found = pmhmm.state_probs({}, kind, model=model())
    expected = [
        reference.path_marginals(hiding(E, slice(t + unseen, None)), P)[t] for t in range(6)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert found.dims == ("t", "state")
    assert found["t"].values.tolist() == list(range(10, 16))


def test_sampled_paths_follow_the_joint_posterior():
    y, matrix = [0.3, np.nan, -1.2], P[0]
    with pm.Model():
        pmhmm.HMM("y", matrix, pm.Normal.dist(MU), observed=[y] * 20_000)
        drawn = pmhmm.sample_states({}, random_seed=0).values
    _, logs = reference.all_paths(E[:3], matrix)
    expected = 20_000 * np.exp(logs) / np.exp(logs).sum()
    assert stats.chisquare(np.bincount(drawn @ [9, 3, 1], minlength=27), expected).pvalue > 0.01


def test_missing_values_are_drawn_given_the_rest():
    y, p = [1, None, 0], np.array([0.1, 0.5, 0.95])
    drawn = pmhmm.sample_missing(
        {}, model=fixed_model(P[0], pm.Bernoulli.dist(p), [y] * 9000), random_seed=0
    )
    assert (drawn[:, 0] == 1).all()
    assert (drawn[:, 2] == 0).all()
    chance = reference.path_marginals(np.log([p, [1, 1, 1], 1 - p]), P[0])[1] @ p
    assert stats.binomtest(int(drawn[:, 1].sum()), 9000, chance).pvalue > 0.01


def test_published_viterbi_path():
    by_hand = fixed_model(
        [[1 / 2, 1 / 2], [1 / 4, 3 / 4]], pm.Bernoulli.dist([1 / 2, 1]), [1, 1, 1]
    )
    assert pmhmm.viterbi({}, model=by_hand).values.tolist() == [1, 1, 1]


def test_the_case_that_rescaling_gets_wrong():
    y, means, matrix, init = reference.rescaling_trap()
    logs = stats.norm.logpdf(y[:, None], means)
    with fixed_model(matrix, pm.Normal.dist(means), y, init=init):
        np.testing.assert_allclose(
            pmhmm.state_probs({}), reference.gradients(logs, matrix, init)[0], 1e-9
        )
        assert not pmhmm.viterbi({}).any()
        assert not pmhmm.sample_states({}, random_seed=0).any()
        assert pmhmm.log_likelihood({}, "one_step").sum() == pytest.approx(
            -1060.3742261529, abs=1e-9
        )
        assert pmhmm.predictive({}, 1).state_probs.values[0] == pytest.approx([0.99, 0.01])


@pytest.mark.parametrize("kind", ["smoothed", "filtered"])
def test_certain_states_are_exactly_zero_and_one(kind):
    y = (pmhmm.datasets.geyser()["duration"] >= 3).to_numpy()
    with fixed_model([[0, 1], [0.827, 0.173]], pm.Bernoulli.dist([0.225, 1]), y):
        found = pmhmm.state_probs({}, kind).values
    assert (found[~y] == [1, 0]).all()
    assert (found[1:][~y[:-1]] == [0, 1]).all()


def test_draws_and_panels_against_hmmlearn():
    sizes, rng = [150, 1, 49], np.random.default_rng(1)
    y, matrices, means = (
        rng.normal(size=200),
        rng.dirichlet([1] * 3, (4, 3)),
        rng.normal(size=(4, 3)),
    )
    with pm.Model():
        emission, series = pm.Normal.dist(pm.Normal("mu", shape=3)), np.repeat(list("abc"), sizes)
        pmhmm.HMM("y", pm.Dirichlet("P", np.ones((3, 3))), emission, series=series, observed=y)
        result = posterior(chains=2, P=matrices, mu=means)
        each, paths = pmhmm.state_probs(result, average=False), pmhmm.viterbi(result)
        np.testing.assert_allclose(pmhmm.state_probs(result), each.mean(("chain", "draw")))
    for n, at in enumerate(np.ndindex(2, 2)):
        peer = hmm.GaussianHMM(3)
        peer.startprob_, peer.transmat_ = reference.stationary(matrices[n]), matrices[n]
        peer.means_, peer.covars_ = means[n, :, None], np.ones((3, 1))
        np.testing.assert_allclose(each[at], peer.predict_proba(y[:, None], sizes), rtol=1e-9)
        np.testing.assert_array_equal(paths[at], peer.decode(y[:, None], sizes)[1])


def test_pointwise_terms():
    with model():
        one_step, loo = pmhmm.log_likelihood({}, "one_step"), pmhmm.log_likelihood({})
    assert one_step.sum() == pytest.approx(model().compile_logp()({}), rel=1e-12)
    whole = reference.enumerated_logp(E, P)
    brute_force = [whole - reference.enumerated_logp(hiding(E, t), P) for t in range(6)]
    np.testing.assert_allclose(loo, brute_force, rtol=1e-9)
