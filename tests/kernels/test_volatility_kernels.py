"""The recursion for returns equals the general one on the same problem written out in full."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmhmm.kernels.chains.banded import Lattice
from pmhmm.kernels.numerics.lane_functions import lanes_exp, lanes_log1p
from pmhmm.kernels.recursions.grid_search import summarise
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.runtime.compilation import run
from pmhmm.kernels.runtime.pointers import address
from pmhmm.kernels.runtime.simd import EIGHT, load, store
from pmhmm.kernels.volatility import returns
from pmhmm.kernels.volatility.leverage import Leveraged
from pmhmm.kernels.volatility.likelihood import volatility_likelihood, volatility_trial
from pmhmm.kernels.volatility.switching import Switching


class Problem(NamedTuple):
    residuals: np.ndarray
    law_of: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    table: np.ndarray
    which: np.ndarray
    init: np.ndarray
    starts: np.ndarray


DIFFERENTIABLE = ("residuals", "scales", "shapes", "table", "init")
KINDS = {
    "lattice": lambda trial: Lattice(0, trial),
    "leveraged": Leveraged,
    "switching": lambda trial: Switching(2, trial),
}


def normalised(logs):
    peak = logs.real.max(axis=-1, keepdims=True)
    return logs - peak - np.log(np.exp(logs - peak).sum(axis=-1, keepdims=True))


def normal_moves(means, k):
    return normalised(-k[..., None] * (np.arange(means.shape[-1]) - means[..., None]) ** 2)


@st.composite
def problems(draw, kind):
    """Panels with gaps, zeros and outliers, of which some exceed each floor and some any float."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cells, rows = rng.choice([3, 8, 21, 40, 72]), rng.integers(2, 80)
    cells = -(-cells // 16) * 8 if kind == "switching" else cells
    starts = np.unique(np.r_[0, rng.integers(rows, size=rng.integers(3))])
    residuals = rng.normal(size=rows) * (rng.random(rows) > 0.05)
    residuals[rng.integers(rows)] *= rng.choice([1, 1, 1, 10, 100, 1e4])
    laws, moves = rng.choice([1, 3], size=2)
    law_of = np.where(rng.random(rows) < 0.1, -1, rng.integers(laws, size=rows))
    x = np.arange(cells) - cells / 2
    scales = np.exp(x * rng.choice([0.02, 0.07, 0.2])) * rng.uniform(0.5, 2, (laws, 1))
    scales += rng.choice([0, 0.1])
    shapes = np.empty((laws, 0))
    if draw(st.booleans()):
        powers = np.c_[rng.normal(size=(laws, returns.TERMS - 1)) / 50, np.ones(laws)]
        shapes = np.c_[rng.choice([0.7, 8, 3000], laws), powers]
        shapes = shapes if kind == "leveraged" else shapes[:, :1]
    means = rng.choice([1, 0.98, 0.9, 0.2, -0.9]) * x + cells / 2 + rng.normal(size=(moves, 1)) / 3
    k = rng.choice([0.02, 0.5, 0.5, 2.5, 40]) * rng.uniform(0.9, 1.1, (moves, 1))
    if kind == "leveraged":
        rho = rng.choice([-0.95, -0.6, 0.3])
        table = np.c_[means, k, k / (1 - rho**2), rho / np.sqrt(2 * k)]
    else:
        table = normal_moves(means, k * np.exp(rng.choice([0, 0.02]) * x)).reshape(moves, -1)
    if kind == "switching":
        regimes = np.log(rng.dirichlet([0.3, 0.3], (moves, 2))).reshape(moves, -1)
        table = np.c_[table, normal_moves(means, k / 9).reshape(moves, -1), regimes]
        x, scales = np.r_[x, x], np.c_[scales, scales]
    which = rng.integers(moves, size=rng.choice([len(starts), rows]))
    init = normalised(-rng.choice([0.01, 1]) * (x - rng.normal(size=(len(starts), 1))) ** 2)
    return Problem(residuals, law_of, scales, shapes, table, which, init, starts)


def written_out(kind, problem):
    """Return log densities, (K, R), and each row's log Γ. It is analytic, for complex steps."""
    residuals, law_of, scales, shapes, table, which, _, starts = problem
    rows, is_observed = len(residuals), law_of[:, None] >= 0
    scales, shapes = scales[law_of], shapes[law_of]
    z = scores = residuals[:, None] * is_observed / scales
    logs = -(z**2) / 2
    if shapes.size:
        nu = shapes[:, :1]
        excess = z**2 / nu + returns.LEAST_EXCESS
        tails = np.log1p(excess.real) + 1j * excess.imag / (1 + excess.real)
        logs = -(nu + 1) / 2 * tails
        square = np.where((nu * tails).real < returns.LAST_SQUARE, nu * tails, returns.LAST_SQUARE)
        place = square / (square + returns.KNEE) * returns.STRETCH - 1
        ratio = (
            np.polynomial.polynomial.polyval(place.T, shapes[:, :0:-1].T[:, None], False).T
            if kind == "leveraged"
            else 1
        )
        scores = z * np.sqrt(tails / excess) * ratio
    if len(which) == len(starts):
        which = which[np.searchsorted(starts, np.arange(rows), side="right") - 1]
    moves = table[which]
    if kind == "leveraged":
        means = moves[:, :-3] + moves[:, -1:] * np.roll(scores, 1, axis=0)
        k = np.where(np.roll(is_observed, 1, axis=0), moves[:, -2:-1], moves[:, -3:-2])
        moves = normal_moves(means, k).reshape(rows, -1)
    if kind == "switching":
        points = scales.shape[1] // 2
        of_points = moves[:, :-4].reshape(rows, 1, 2, points, points).swapaxes(2, 3)
        moves = (of_points + moves[:, -4:].reshape(rows, 2, 1, 2, 1)).reshape(rows, -1)
    return ((logs - np.log(scales)) * is_observed).T, moves


def general_panel(kind, problem):
    log_emission, moves = written_out(kind, problem)
    return log_emission.real, moves.real, np.arange(len(moves)), problem.init, problem.starts


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=150)
@given(data=st.data())
def test_value_and_gradient(kind, data):
    problem, rng = data.draw(problems(kind)), np.random.default_rng(0)
    weights = rng.choice([1.0, -2.5], len(problem.starts))
    general = run(log_likelihood, Lattice(0), *general_panel(kind, problem), weights)
    logp, *gradients = run(volatility_likelihood, KINDS[kind](False), *problem, weights)
    alone = run(volatility_likelihood, KINDS[kind](False), *problem, weights[:0]).logp
    np.testing.assert_allclose([logp, alone], [general.logp] * 2, rtol=1e-12, atol=1e-10)

    # Rounding in a log-likelihood of that size moves the probabilities, in any recursion.
    tolerance = max(1e-9, 1e-14 * abs(logp).max())
    for name, gradient in zip(DIFFERENTIABLE, gradients, strict=True):
        point = getattr(problem, name)
        direction = rng.normal(size=point.shape) * (point if name == "scales" else 1)
        moved = problem._replace(**{name: point + 1e-150j * direction})
        changes = (*written_out(kind, moved), moved.init)
        terms = [
            (by * change.imag * 1e150) for by, change in zip(general[1:], changes, strict=True)
        ]
        size = 1 + sum(abs(each).sum() for each in terms)
        expected = sum(each.sum() for each in terms)
        assert (gradient * direction).sum() == pytest.approx(expected, abs=tolerance * size), name


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=60)
@given(data=st.data())
def test_a_trial_counts_the_same_visits(kind, data):
    problem, one = data.draw(problems(kind)), np.ones(1, int)
    panel = general_panel(kind, problem)
    logp, smoothed, *_ = run(log_likelihood, Lattice(0), *panel, np.ones(len(problem.starts)))
    expected = run(summarise, Lattice(0), logp, smoothed, *panel, one)
    found = run(volatility_trial, KINDS[kind](True), *problem)
    assert found.overall[0] == pytest.approx(logp.sum(), abs=1e-4, rel=1e-12)
    np.testing.assert_allclose(found.visits, expected.visits, atol=1e-4, rtol=1e-6)
    assert found.reached.sum() == pytest.approx(len(problem.residuals), rel=1e-4)
    if kind != "leveraged":  # under leverage the two differ in the move after the last row
        np.testing.assert_allclose(found.reached, expected.reached, atol=1e-4, rtol=1e-6)


def both_functions(x):
    out = np.empty((2, 8))
    store(address(out[0]), lanes_exp(load(address(x), EIGHT)))
    store(address(out[1]), lanes_log1p(load(address(x), EIGHT)))
    return out


def test_exponential_and_logarithm_of_lanes():
    rng = np.random.default_rng(0)
    for x in rng.normal(size=(300, 8)) * rng.choice([1e-9, 1, 150], (300, 1)):
        assert (abs(run(both_functions, x)[0] / np.exp(x) - 1) < 5e-16 * (1 + abs(x))).all()
    for x in np.exp(rng.normal(size=(300, 8)) * rng.choice([1, 150], (300, 1))):
        np.testing.assert_allclose(run(both_functions, x)[1], np.log1p(x), rtol=1e-15)
    ends = run(both_functions, np.array([-np.inf, -750, np.nan, 0, np.inf, 0, 0, 0]))
    np.testing.assert_array_equal(ends[0, :4], [0, 0, np.nan, 1])
    np.testing.assert_array_equal(ends[1, 2:5], [np.nan, 0, np.inf])
