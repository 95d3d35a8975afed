"""`marginal_logp` against enumeration and the log-sum-exp recursion, on the default backend."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from problems import hard_problems
from scipy import stats

import pmhmm
from pmhmm.kernels.numerics.exponential import fast_exp, fast_log1p
from pmhmm.kernels.runtime.compilation import run


@cache
def value_and_gradients(states, varying=False):
    """With `states=None` this takes the general kernel, and otherwise the one for that K."""
    E, init = pt.tensor(shape=(None, states)), pt.tensor(shape=(states,))
    P = pt.tensor(shape=(None,) * varying + (states, states))
    logp = pmhmm.marginal_logp(E, P, init)
    return pytensor.function([E, P, init], [logp, *pytensor.grad(logp, [E, P, init])])


def assert_exact(E, P, init, states):
    value, *found = value_and_gradients(states, np.ndim(P) == 3)(E, P, init)
    expected = reference.logp(E, P, init)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-12)
    assert np.all([np.isfinite(gradient).all() for gradient in found])
    if np.isfinite(expected):
        for ours, theirs in zip(found, reference.gradients(E, P, init), strict=True):
            representable = theirs < 1e280
            np.testing.assert_allclose(ours[representable], theirs[representable], 1e-9, 1e-40)
            assert np.all(ours[~representable] >= 1e280)


@given(hard_problems(st.integers(1, 4), most_steps=6))
def test_value_equals_the_sum_over_all_paths(problem):
    value = value_and_gradients(None)(*problem)[0]
    np.testing.assert_allclose(value, reference.enumerated_logp(*problem), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("varying", [False, True])
@given(data=st.data())
def test_general_kernel_equals_log_sum_exp(varying, data):
    states = st.sampled_from([1, 2, 3, 5, 8, 19])
    assert_exact(*data.draw(hard_problems(states, 70, varying)), states=None)


@pytest.mark.parametrize(("states", "varying"), [(1, False), (2, False), (3, True), (10, False)])
@given(data=st.data())
def test_kernel_for_one_size_equals_log_sum_exp(states, varying, data):
    assert_exact(*data.draw(hard_problems(st.just(states), 70, varying)), states)


def test_the_case_that_rescaling_gets_wrong():
    y, means, P, init = reference.rescaling_trap()
    E = stats.norm.logpdf(y[:, None], means)
    assert value_and_gradients(2)(E, P, init)[0] == pytest.approx(-1060.3742261529, abs=1e-9)
    assert_exact(E, P, init, 2)


@pytest.mark.parametrize("init", [[0.5, 0.5], [1.0, 0.0]])
@pytest.mark.parametrize("leads", [(-800, 1700, -800), (600, -2000), (-760, 790), (-700, 100)])
def test_a_state_that_underflows_in_either_direction_and_returns(leads, init):
    lead = np.repeat(leads, 100) / 100
    assert_exact(np.stack([0 * lead, lead], axis=1), np.eye(2), np.array(init), 2)


def test_outliers_of_a_thousand_standard_deviations():
    y = np.array([0.1, 1000.0, 0.9, -1000.0, 1.2])
    E = stats.norm.logpdf(y[:, None], [0, 1])
    for P in ([[0.9, 0.1], [0.2, 0.8]], [[0.9, 0.1], [0.0, 1.0]]):
        assert_exact(E, np.array(P), np.array([0.5, 0.5]), 2)


def test_gradient_agrees_with_differences():
    rng = np.random.default_rng(0)
    point = [rng.normal(size=(40, 3)), rng.dirichlet([5] * 3, (40, 3)), rng.dirichlet([5] * 3)]
    function = value_and_gradients(3, True)
    for n, gradient in enumerate(function(*point)[1:]):
        expected = reference.numeric_gradient(
            lambda x, n=n: function(*point[:n], x, *point[n + 1 :])[0], point[n]
        )
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("weak_state", [0.0, -2000.0])
def test_a_million_steps(weak_state):
    """With equal rows the chain is a mixture, and with no switching a choice of one state."""
    E = stats.norm.logpdf(np.random.default_rng(0).normal(size=(1_000_000, 1)), [-0.001, 0.001])
    weights = np.array([0.3, 0.7])
    if weak_state:
        E[0, 0] += weak_state
        E[-1, 1] += weak_state
        P, joint = np.eye(2), np.log(weights) + [np.sum(column) for column in E.T.copy()]
    else:
        P, joint = np.tile(weights, (2, 1)), np.log(weights) + E
    terms = np.logaddexp.reduce(joint, axis=-1, keepdims=True)
    value, smoothed, *_ = value_and_gradients(2)(E, P, weights)
    np.testing.assert_allclose(value, terms.sum(), rtol=1e-11)
    np.testing.assert_allclose(smoothed, np.broadcast_to(np.exp(joint - terms), E.shape), rtol=1e-9)


@pytest.mark.parametrize("E", [[[0, 0], [-np.inf, -np.inf]], [[-np.inf, 0], [0, -np.inf]]])
def test_impossible_data_give_minus_infinity_and_a_zero_gradient(E):
    value, *gradients = value_and_gradients(2)(np.array(E), np.eye(2), np.array([0.5, 0.5]))
    assert value == -np.inf
    assert not any(gradient.any() for gradient in gradients)


def test_a_nan_density_is_not_hidden():
    E = np.array([[0, 0], [np.nan, 0]])
    assert np.isnan(value_and_gradients(2)(E, np.full((2, 2), 0.5), np.array([0.5, 0.5]))[0])


def test_denormals_work_again_after_a_call():
    value_and_gradients(2)(np.zeros((3, 2)), np.eye(2), np.array([0.5, 0.5]))
    assert np.float64(1e-300) * np.float64(1e-20) > 0


def test_shapes_that_only_show_at_run_time_are_refused():
    with pytest.raises(ValueError, match="number of states"):
        value_and_gradients(None)(np.zeros((4, 3)), np.eye(2), np.array([0.5, 0.5]))
    with pytest.raises(ValueError, match="one matrix for each step"):
        value_and_gradients(None, True)(np.zeros((4, 2)), np.full((5, 2, 2), 0.5), np.ones(2) / 2)
    with pytest.raises(ValueError, match=r"empty|size"):
        value_and_gradients(None)(np.zeros((0, 2)), np.eye(2), np.array([0.5, 0.5]))


@pytest.mark.parametrize(
    ("which", "starts"), [([1], [0]), ([-1], [0]), ([0, 0], [0]), ([0], [1]), ([0, 0], [0, 9])]
)
def test_the_kernel_refuses_indices_out_of_range(which, starts):
    from pmhmm.kernels.chains.dense import dense
    from pmhmm.kernels.recursions.likelihood import log_likelihood

    panel = (
        np.full((1, 4), 0.5),
        np.array(which),
        np.full((len(starts), 2), 0.5),
        np.array(starts),
    )
    with pytest.raises(ValueError, match="pmhmm"):
        run(log_likelihood, dense(2), np.zeros((2, 5)), *panel, np.empty(0))


def test_fast_exp_is_accurate():
    import numba

    x = np.r_[np.linspace(-708, 708, 100_001), np.linspace(-1, 1, 10_001)]
    vectorised = numba.njit(lambda x: np.array([fast_exp(value) for value in x]))
    np.testing.assert_allclose(vectorised(x), np.exp(x), rtol=1e-15)
    np.testing.assert_array_equal(
        vectorised(np.array([0, -709, -np.inf, np.nan])), [1, 0, 0, np.nan]
    )


def test_fast_log1p_is_accurate():
    import numba

    x = np.r_[0, np.logspace(-300, 300, 10_001), np.linspace(0, 4, 10_001), np.inf, np.nan]
    vectorised = numba.njit(lambda x: np.array([fast_log1p(value) for value in x]))
    np.testing.assert_allclose(vectorised(x), np.log1p(x), rtol=1e-15)
