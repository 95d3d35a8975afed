"""Point masses beside densities, against the recursion on probabilities worked out by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right, fixed_model
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.9, 0.1], [0.2, 0.8]])
STEPS = np.array([0, 0, 0, 35, 80, 12, 0, 0, 55, 20.0])
Y = np.array([0, 0.4, 0, 0.7, np.nan, 1, 0.2, 0])
A, PSI = np.array([1.0, 2.5]), np.array([0.3, 0.9])


@pytest.mark.parametrize(("metres", "expected"), [(1, -31.21), (1000, 3.33)])
def test_zeros_are_still_in_any_unit(metres, expected):
    emission = [pm.DiracDelta.dist(0), pm.Exponential.dist(scale=50 / metres)]
    with fixed_model(P, emission, STEPS / metres) as model:
        assert model.compile_logp()({}) == pytest.approx(expected, abs=0.005)
        assert pmhmm.viterbi({}).values.tolist() == (STEPS > 0).tolist()
        ahead = pmhmm.predictive({}, 1)
        assert np.exp(ahead.logp(0).item()) == pytest.approx(P[1, 0])
        assert ahead.quantile(0.1).item() == 0


def inflated(weights, atoms, other):
    return pm.Mixture.dist(weights, [*(pm.DiracDelta.dist(x) for x in atoms), other])


def custom(psi, a, size):
    return pm.HurdleGamma.dist(psi, a, 1, size=size)


y = Y[:, None]
GAMMA = np.where(y == 0, 1 - PSI, PSI * stats.gamma.pdf(y, A))
THREE = np.c_[(1 - PSI) / 4, 3 * (1 - PSI) / 4, PSI]
CASES = {
    "hurdle": (lambda a: pm.HurdleGamma.dist(PSI, a, 1), GAMMA),
    "zero-inflated": (lambda a: inflated(np.c_[1 - PSI, PSI], [0.0], pm.Gamma.dist(a, 1)), GAMMA),
    "custom": (lambda a: pm.CustomDist.dist(PSI, a, dist=custom), GAMMA),
    "zero- and one-inflated": (
        lambda a: inflated(THREE, [0.0, 1.0], pm.Beta.dist(a, 1)),
        np.select([y == 0, y == 1], [THREE[:, 0], THREE[:, 1]], PSI * stats.beta.pdf(y, A, 1)),
    ),
    "a hurdle in one state": (
        lambda a: [pm.Normal.dist(a[0]), pm.HurdleGamma.dist(PSI[1], a[1], 1)],
        np.c_[(Y != 0) * stats.norm.pdf(Y, A[0]), GAMMA[:, 1]],
    ),
    "censored at different bounds": (
        lambda a: pm.Censored.dist(pm.Normal.dist(a), [0, -np.inf], [np.inf, 1]),
        np.select(
            [y == 0, y == 1],
            [[stats.norm.cdf(0, A[0]), 0], [0, stats.norm.sf(1, A[1])]],
            stats.norm.pdf(y, A),
        ),
    ),
    "an atom of no weight": (
        lambda a: inflated([0.0, 1.0], [0.0], pm.Normal.dist(a)),
        stats.norm.pdf(y, A),
    ),
}


def logs(chances):
    return reference.log(np.where(np.isnan(y), 1, chances))


@pytest.mark.parametrize("name", CASES)
def test_likelihood_gradient_and_states(name):
    emission, chances = CASES[name]
    with pm.Model() as model:
        pmhmm.HMM("y", P, emission(pm.HalfFlat("a", shape=2, initval=A)), observed=Y)
        terms = pmhmm.log_likelihood({"a": A}, "one_step")
        states = pmhmm.state_probs({"a": A})
    expected, logp = reference.logp(logs(chances), P), model.compile_logp(jacobian=False)
    assert (terms.sum(), logp(model.initial_point())) == pytest.approx((expected, expected))
    np.testing.assert_allclose(states, reference.path_marginals(logs(chances), P), atol=1e-12)
    assert_gradient_is_right(model)


def test_each_channel_of_a_joint_has_its_own_atoms():
    other = np.array([0, 1.0, 0.5, 0, 0, -1, 2, 0.3])
    still = pmhmm.Joint([pm.DiracDelta.dist(0.0), pm.Normal.dist()])
    moving = pmhmm.Joint([pm.Exponential.dist(1), pm.Normal.dist(1)])
    expected = logs(np.c_[Y == 0, (Y != 0) * np.exp(-Y)]) + stats.norm.logpdf(
        other[:, None], [0, 1]
    )
    model = fixed_model(P, [still, moving], np.c_[Y, other])
    assert model.compile_logp()({}) == pytest.approx(reference.logp(expected, P))

    block = pmhmm.Joint(pm.HurdleGamma.dist(np.c_[PSI, PSI], np.c_[A, A], 1))
    expected = logs(GAMMA) + logs(GAMMA)[::-1]
    model = fixed_model(P, block, np.c_[Y, Y[::-1]])
    assert model.compile_logp()({}) == pytest.approx(reference.logp(expected, P))


def test_an_atom_at_the_last_value_and_one_on_a_grid():
    prices = np.array([1.0, 1, 1.3, 1.3, 0.9])
    model = fixed_model(
        P,
        lambda past: [pm.DiracDelta.dist(past[..., 0]), pm.Normal.dist(past[..., 0], 0.2)],
        prices,
        lags=1,
    )
    change = np.diff(prices)
    chances = np.c_[change == 0, (change != 0) * stats.norm.pdf(change, 0, 0.2)]
    assert model.compile_logp()({}) == pytest.approx(reference.logp(reference.log(chances), P))

    def logp(emission, data):
        series = pmhmm.StateSpace.dist(pmhmm.AR1(0.5, 1), emission, grid=grid, steps=len(Y))
        return pm.logp(series, data).eval()

    grid, weights = pmhmm.Grid(-3, 3, 8), [0.3, 0.7]
    found = logp(lambda g: inflated(weights, [0.0], pm.Exponential.dist(pt.exp(g))), Y)
    wet = logp(lambda g: pm.Exponential.dist(pt.exp(g)), np.where(Y == 0, np.nan, Y))
    assert found == pytest.approx(wet + np.log(weights) @ [3, 4])


def test_a_true_hurdle_passes_its_own_check():
    emission = pm.HurdleGamma.dist(PSI, A, 1)
    data = pm.draw(pmhmm.HMM.dist(P, emission, steps=2000), random_seed=0)
    with fixed_model(P, emission, data):
        residuals = pmhmm.pseudo_residuals({}, random_seed=0)
        first = pmhmm.pseudo_residuals({}, discrete="segments", observed=[0.0, 1])[0]
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    dry = reference.stationary(P) @ (1 - PSI)
    np.testing.assert_allclose(stats.norm.cdf(first), [0, dry / 2, dry])


def test_a_component_that_cannot_emit_a_value_leaves_the_gradient_alone():
    with pm.Model() as model:
        a = pm.LogNormal("a", shape=2)
        emission = pm.Mixture.dist([0.5, 0.5], [pm.Gamma.dist(a, 1), pm.Normal.dist(a)])
        pmhmm.HMM("y", P, emission, observed=[0.5, -1, 2])
    assert_gradient_is_right(model)
