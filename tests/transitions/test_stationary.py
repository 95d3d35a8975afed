from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from pmhmm.transitions import stationary

pytestmark = pytest.mark.usefixtures("interpreted")


@cache
def value_and_gradient():
    P, weights = pt.matrix(), pt.vector()
    delta = stationary(P)
    return pytensor.function([P, weights], [delta, pytensor.grad(delta @ weights, P)])


@given(states=st.integers(1, 7), seed=st.integers(0, 2**32), sparse=st.booleans())
def test_value_and_gradient(states, seed, sparse):
    rng = np.random.default_rng(seed)
    P = rng.random((states, states)) * (rng.random((states, states)) > 0.6 * sparse)
    P[:, rng.integers(states)] += 0.2  # one state that all reach; others may be transient
    P, weights = P / P.sum(axis=1, keepdims=True), rng.normal(size=states)
    delta, gradient = value_and_gradient()(P, weights)
    np.testing.assert_allclose(delta, reference.stationary(P), atol=1e-13)

    def with_rows_mended(P):
        return reference.stationary(P + np.diag(1 - P.sum(axis=1))) @ weights

    np.testing.assert_allclose(gradient, reference.numeric_gradient(with_rows_mended, P), atol=1e-6)


@pytest.mark.parametrize("rare", [1e-10, 1e-20, 1e-200])
def test_a_chain_that_almost_never_switches(rare):
    P = np.array([[1 - rare, rare], [3 * rare, 1 - 3 * rare]])
    delta, gradient = value_and_gradient()(P, np.array([1.0, 0.0]))
    np.testing.assert_allclose(delta, [0.75, 0.25], rtol=1e-14)
    np.testing.assert_allclose(gradient * rare, [[0, -3 / 16], [1 / 16, 0]], rtol=1e-14)


def test_batches_periodic_chains_and_transient_states():
    P = [[[[0, 1], [1, 0]], [[0.5, 0.5], [0, 1]]]]
    np.testing.assert_array_equal(stationary(P).eval(), [[[0.5, 0.5], [0, 1]]])


def test_several_solutions_are_refused():
    with pytest.raises(ValueError, match=r"^stationary: P has no unique"):
        stationary(np.eye(3))
    with pytest.raises(ValueError, match="unique"):
        value_and_gradient()(np.eye(3), np.ones(3))
