"""The banded and normal structures equal the log-sum-exp recursion on their full matrices."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from pmhmm.kernels.chains import toeplitz
from pmhmm.kernels.chains.banded import Lattice
from pmhmm.kernels.chains.normal_moves import Gaussian, log_moves
from pmhmm.kernels.numerics import stationary, stationary_in_blocks
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.runtime import allocator
from pmhmm.kernels.runtime.compilation import TUNES_ALLOCATOR, run
from pmhmm.kernels.runtime.pointers import address


def log_space_gradients(E, log_P, log_init):
    """Return log L and its derivatives for all three, with log_P of shape (T, K, K)."""
    alpha, beta = [log_init + E[0]], [np.zeros(len(log_init))]
    for t in range(1, len(E)):
        alpha.append(np.logaddexp.reduce(alpha[-1][:, None] + log_P[t], axis=0) + E[t])
        beta.append(np.logaddexp.reduce(log_P[-t] + E[-t] + beta[-1], axis=1))
    alpha, beta = np.array(alpha), np.array(beta[::-1])
    total = np.logaddexp.reduce(alpha[-1])
    flows = np.zeros(log_P.shape)
    flows[1:] = np.exp(alpha[:-1, :, None] + log_P[1:] + (E + beta)[1:, None] - total)
    smoothed = np.exp(alpha + beta - total)
    return total, smoothed, flows, smoothed[0]


@st.composite
def problems(draw, is_linear):
    """Data that jump by nothing, by more than either band, or by more than a float can hold."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cells, steps = draw(st.sampled_from([3, 8, 21, 64])), draw(st.integers(2, 70))
    varying, sharpness = draw(st.booleans()), draw(st.sampled_from([0.01, 1.0, 100.0]))
    level = cells / 2 + np.cumsum(rng.normal(size=steps) * 0.3)
    level[rng.integers(steps)] += draw(st.sampled_from([0, 12, 25, 60]))
    E = -sharpness * (np.arange(cells) - level[:, None]) ** 2
    theta = np.zeros((steps if varying else 1, cells + 2))
    phi = draw(st.sampled_from([1.0, 0.95, -0.9, 0.3]))
    theta[:, :cells] = phi * (np.arange(cells) - cells / 2) + cells / 2
    theta[:, :cells] += rng.normal(size=(len(theta), 1 if is_linear else cells))
    theta[:, cells] = draw(st.sampled_from([0.05, 0.5, 4.0, 80.0]))
    return E, theta, np.log(rng.dirichlet(np.ones(cells))), draw(st.sampled_from([1.0, -2.5]))


def solve(structure, E, table, log_init, weights):
    panel = (table, np.arange(len(table)), log_init[None], np.zeros(1, int))
    return run(log_likelihood, structure, E.T, *panel, np.array(weights, float))


@pytest.mark.parametrize(("compact", "is_linear"), [(False, False), (False, True), (True, False)])
@settings(max_examples=120)
@given(data=st.data())
def test_value_and_gradient(compact, is_linear, data):
    E, theta, log_init, weight = data.draw(problems(is_linear))
    cells, table = len(log_init), log_moves(theta)
    log_P = np.broadcast_to(table.reshape(-1, cells, cells), (len(E), cells, cells))
    total, smoothed, flows, first = log_space_gradients(E, log_P, log_init)
    flows = (flows if len(theta) > 1 else flows.sum(axis=0)).reshape(table.shape)
    arguments = (Gaussian(), E, theta, log_init) if compact else (Lattice(0), E, table, log_init)

    logp, by_emission, by_table, by_init = solve(*arguments, [weight])
    for value in (logp, solve(*arguments, [])[0], solve(*arguments, [0])[0]):
        np.testing.assert_allclose(value, total, rtol=1e-12, atol=1e-10)
    np.testing.assert_allclose(by_emission.T, weight * smoothed, atol=1e-8)
    np.testing.assert_allclose(by_init[0], weight * first, atol=1e-8)
    if not compact:
        np.testing.assert_allclose(by_table, weight * flows, atol=1e-7)
        return
    direction = np.random.default_rng(0).normal(size=theta.shape)
    (slope,) = reference.numeric_gradient(
        lambda x: (flows * log_moves(theta + x * direction)).sum(), [0.0]
    )
    np.testing.assert_allclose((by_table * direction).sum(), weight * slope, rtol=1e-6, atol=1e-5)


def both_convolutions(logs, cells):
    states = len(cells)
    factors, out = np.empty(toeplitz.size_of_factors(states)), np.full((2, states), np.nan)
    toeplitz.factorise(address(logs), states, -46.0, states, address(factors))
    if toeplitz.has_factors(address(factors)):
        for side in range(2):
            result = address(out[side])
            toeplitz.convolve(address(factors), states, side == 1, address(cells), 0.0, result)
    return out


def autoregression(cells, phi, sd):
    means = phi * (np.arange(cells) - cells / 2) + cells / 2 + 0.03
    return log_moves(np.r_[means, 0.5 / sd**2, 0]).reshape(cells, cells)


@pytest.mark.parametrize("cells", [8, 13, 56, 203])
@pytest.mark.parametrize(("phi", "sd"), [(0.999, 0.45), (0.987, 1), (1.0, 1.6), (0.9, 7)])
def test_an_autoregression_is_convolved(cells, phi, sd):
    logs, vector = autoregression(cells, phi, sd), np.random.default_rng(0).random(cells)
    expected = [vector @ np.exp(logs), np.exp(logs) @ vector]
    np.testing.assert_allclose(run(both_convolutions, logs, vector), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("place", "change"),
    [((3, 3), 1e-10), ((50, 44), 1e-10), ((0, 1), -np.inf), ((7, 9), np.nan), ((2, 40), 700)],
)
def test_a_near_miss_is_not_convolved(place, change):
    logs = autoregression(56, 0.987, 1)
    logs[place] += change
    assert np.isnan(run(both_convolutions, logs, np.ones(56))).all()


def test_a_short_series_keeps_the_allocator_set_for_a_long_one():
    if not TUNES_ALLOCATOR:
        pytest.skip("the allocator is left alone here")
    moves, start = autoregression(8, 0.9, 1).reshape(1, -1), np.full(8, -np.log(8))
    for steps in (100_000, 2_000):
        solve(Lattice(0), np.zeros((steps, 8)), moves, start, [])
        assert allocator._largest.value >= 8 * 8 * 100_000


@pytest.mark.parametrize("cells", [1, 2, 8, 21, 104])
@pytest.mark.parametrize("case", ["centred", "at one end", "absorbing", "reducible"])
def test_stationary_distribution_in_blocks(cells, case):
    rng = np.random.default_rng(cells)
    means = 0.9 * np.arange(cells) + (0.1 if case == "at one end" else cells / 20)
    P = np.exp(log_moves(np.r_[means, 0.3, 0])).reshape(1, cells, cells)
    for closed in {"absorbing": [0], "reducible": [0, cells - 1]}.get(case, []):
        P[0, closed] = np.arange(cells) == closed
    expected, weights = run(stationary.stationary, P)[0], rng.normal(size=(1, cells))
    np.testing.assert_allclose(run(stationary_in_blocks.stationary, P)[0], expected, rtol=1e-12)
    by_logs = [
        P * run(module.stationary_gradient, P, weights)[0]
        for module in (stationary_in_blocks, stationary)
    ]
    np.testing.assert_allclose(*by_logs, atol=1e-11)


@pytest.mark.parametrize("cells", [2, 3, 7, 9])
def test_normal_moves_on_a_grid_of_about_one_register(cells):
    rng, rows = np.random.default_rng(cells), 12
    theta = np.c_[rng.uniform(0, cells - 1, (rows, cells)), np.full(rows, 0.4), np.zeros(rows)]
    logs, init = rng.normal(size=(cells, rows)), np.full((1, cells), -np.log(cells))
    panel = np.arange(rows), init, np.zeros(1, int), np.ones(1)
    found = run(log_likelihood, Gaussian(), logs, theta, *panel)
    P = np.exp(log_moves(theta)).reshape(rows, cells, cells)
    assert found.logp[0] == pytest.approx(reference.logp(logs.T, P, np.exp(init[0])), rel=1e-10)
    smoothed = reference.gradients(logs.T, P, np.exp(init[0]))[0]
    np.testing.assert_allclose(found.smoothed.T, smoothed, atol=1e-10)
