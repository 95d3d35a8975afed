"""Published figures, and hmmlearn."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import unbundled
from hmmlearn import hmm
from scipy.optimize import minimize

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")


def logp(P, emission, y, **options):
    return pm.logp(pmhmm.HMM.dist(P, emission, shape=np.shape(y), **options), np.asarray(y)).eval()


def maximise(emission, start, y, states):
    """Return the greatest log-likelihood over P and the emission's parameters, and those."""
    x = pt.vector(shape=(len(start) + states**2,))
    P = pt.special.softmax(x[len(start) :].reshape((states, states)), axis=-1)
    loss = -pm.logp(pmhmm.HMM.dist(P, emission(x[: len(start)]), steps=len(y)), np.asarray(y))
    function = pm.compile([x], [loss, pytensor.grad(loss, x)])
    fit = minimize(function, np.r_[start, 3 * np.eye(states).ravel()], jac=True)
    return -fit.fun, fit.x[: len(start)]


def test_bernoulli_by_hand():
    P, emission = [[1 / 2, 1 / 2], [1 / 4, 3 / 4]], pm.Bernoulli.dist([1 / 2, 1])
    three, two = logp(P, emission, [1, 1, 1]), logp(P, emission, [1, 1])
    assert np.exp(three) == pytest.approx(29 / 48, rel=1e-12)
    assert np.exp(three - two) == pytest.approx(29 / 34, rel=1e-12)


def test_poisson_by_hand():
    found = logp([[0.1, 0.9], [0.4, 0.6]], pm.Poisson.dist(np.array([1.0, 3.0])), [0, 2, 1])
    assert np.exp(found) == pytest.approx(0.0072917401, abs=5e-11)


@pytest.mark.parametrize(
    ("maximum", "rates"), [(-342.3183, [15.472, 26.125]), (-329.4603, [13.146, 19.721, 29.714])]
)
def test_earthquake_maxima(maximum, rates):
    start, y = np.log(np.linspace(10, 30, len(rates))), pmhmm.datasets.earthquakes()
    found, log_rates = maximise(lambda x: pm.Poisson.dist(pt.exp(x)), start, y, len(rates))
    assert found == pytest.approx(maximum, abs=5e-5)
    np.testing.assert_allclose(np.sort(np.exp(log_rates)), rates, atol=1e-3)


def test_geyser():
    y = pmhmm.datasets.geyser()["duration"] >= 3
    found = logp([[0, 1], [0.827, 0.173]], pm.Bernoulli.dist([0.225, 1]), y)
    assert found == pytest.approx(-127.3111, abs=5e-5)


def test_geyser_as_an_observed_chain():
    y = pmhmm.datasets.geyser()["duration"] >= 3
    found, _ = maximise(lambda x: pm.DiracDelta.dist(np.arange(2)), [], y, 2)
    assert found == pytest.approx(-134.24, abs=5e-3)


def test_bnrf1_as_an_observed_chain():
    bases = unbundled("bnrf1")["base"].to_numpy()[3:]
    counts = np.zeros((4, 4))
    np.add.at(counts, (bases[:-1], bases[1:]), 1)
    P, init = counts / counts.sum(axis=1, keepdims=True), np.eye(4)[bases[0]]
    found = logp(P, pm.DiracDelta.dist(np.arange(4)), bases, init=init)
    assert -2 * found == pytest.approx(2677.76, abs=5e-3)


def test_the_case_that_rescaling_gets_wrong():
    y, means, P, init = reference.rescaling_trap()
    assert logp(P, pm.Normal.dist(means), y, init=init) == pytest.approx(-1060.3742261529, abs=1e-9)


def test_hmmlearn_on_a_simulated_panel():
    rng = np.random.default_rng(0)
    peer = hmm.GaussianHMM(3, "full", implementation="log")
    peer.startprob_, peer.transmat_ = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), 3)
    peer.means_, peer.covars_ = rng.normal(size=(3, 2)), [np.eye(2) + k for k in range(3)]
    y, sizes = peer.sample(600, random_state=0)[0], [100, 1, 499]
    emission, series = pm.MvNormal.dist(peer.means_, peer.covars_), np.repeat([0, 1, 2], sizes)
    found = logp(peer.transmat_, emission, y, init=peer.startprob_, series=series)
    assert found == pytest.approx(peer.score(y, sizes), rel=1e-9)


def test_datasets():
    quakes = pmhmm.datasets.earthquakes()
    assert (quakes.index[0], quakes.index[-1], quakes.sum()) == (1900, 2006, 2072)
    assert pmhmm.datasets.geyser().shape == (299, 2)
    assert pmhmm.datasets.sp500().shape == (2780,)
    assert pmhmm.datasets.mice().shape == (13, 7)
