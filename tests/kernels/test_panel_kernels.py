"""The kernels for many series and for many states give the general kernel's results."""

import numpy as np
import pytest
import reference

from pmhmm.kernels.chains.dense import Dense, SmallDense
from pmhmm.kernels.chains.large_dense import LargeDense
from pmhmm.kernels.numerics import elementary
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.recursions.side_by_side import log_likelihood_of_many
from pmhmm.kernels.runtime.compilation import run

KINDS = ["plain", "steep", "rare moves", "zeros", "impossible", "unknown"]


def panel(seed, states, count, longest):
    """Ragged series, with one matrix or several, and of a kind that the seed chooses."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    steps = rng.integers(1, longest + 1, count)
    logs = rng.normal(size=(states, steps.sum())) * (1 if kind == "plain" else rng.choice([3, 300]))
    logs[:, rng.random(steps.sum()) < 0.1] = 0
    P = rng.dirichlet(np.ones(states), (rng.choice([1, 3, count]), states))
    if kind in ("rare moves", "zeros"):
        P[:, 1:, 0] = 0 if kind == "zeros" else 10.0 ** -rng.integers(10, 60)
        P /= P.sum(axis=-1, keepdims=True)
    if kind in ("impossible", "unknown"):
        logs[:, rng.integers(steps.sum())] = -np.inf if kind == "impossible" else np.nan
    which, init = rng.integers(len(P), size=count), rng.dirichlet(np.ones(states), count)
    weights = rng.normal(size=count) * (rng.random(count) < 0.9)
    return logs, P.reshape(len(P), -1), which, init, np.cumsum(steps) - steps, weights


def assert_same(kernel, structure, arguments):
    states, (*given, _) = len(arguments[0]), arguments
    expected = run(log_likelihood, Dense(states), *arguments)
    found = run(kernel, structure, *arguments)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(run(kernel, structure, *given, np.empty(0)).logp, found.logp, 1e-13)
    logs, table, which, init, starts, _ = arguments
    last = logs[:, starts[-1] :].T
    if np.isfinite(last).all():
        P = table[which[-1]].reshape(states, states)
        assert found.logp[-1] == pytest.approx(reference.logp(last, P, init[-1]), 1e-9, 1e-12)


def test_series_side_by_side():
    for seed in range(240):
        count, longest = np.random.default_rng(seed).choice([(1, 9), (8, 1), (21, 7), (70, 150)])
        assert_same(log_likelihood_of_many, SmallDense((0,) * 3), panel(seed, 3, count, longest))


@pytest.mark.parametrize("states", [17, 31, 32, 50, 67])
def test_many_states_in_strips(states):
    for seed in range(18):
        assert_same(log_likelihood, LargeDense(states, states), panel(seed, states, 3, 80))


def test_many_states_when_the_forward_pass_is_not_kept():
    arguments = panel(0, 40, 1, 70_000)
    assert arguments[0].size > 2_000_000
    found = run(log_likelihood, LargeDense(40, 40), *arguments)
    for ours, theirs in zip(found, run(log_likelihood, Dense(40), *arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", elementary.NAMES)
def test_elementary_functions_are_right_on_every_kind_of_number(name):
    exact = {
        "softplus": lambda x: np.logaddexp(0, x),
        "sigmoid": lambda x: np.exp(-np.logaddexp(0, -x)),
    }.get(name) or getattr(np, name)
    rng = np.random.default_rng(0)
    sizes = np.r_[10 ** rng.uniform(-320, 308, 5000), rng.uniform(0, 750, 5000), rng.random(5000)]
    x = np.r_[sizes, 0, 1, 1 - 1e-16, 1 + 1e-15, 5e-324, 709.78, 709.79, np.inf, np.nan]
    x = np.r_[x, -x]
    (found,) = run(elementary.each_of, elementary.Function(elementary.NAMES.index(name)), x)
    with np.errstate(all="ignore"):
        expected = exact(x.astype(np.longdouble)).astype(float)
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-323)
