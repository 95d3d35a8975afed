"""Hessians of every family, against differences of the model's own gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REWRITTEN, logp_and_gradient
from pymc.pytensorf import rewrite_pregrad

import pmhmm
from pmhmm import transitions

pytestmark = pytest.mark.usefixtures("interpreted")
DEFAULT_MODE, COMPILER = pytensor.config.mode, pytensor.config.cxx
Y, GRID, LEVELS = np.array([1, 0, 3, np.nan, 2, 1]), pmhmm.Grid(-3, 3, 12), np.array([1.0, 2.5])


def matrix(a):
    return pt.stack([pt.stack([a[0], 1 - a[0]]), pt.stack([a[1], 1 - a[1]])])


def count(a):
    return pm.Poisson.dist(LEVELS * (1 + a[2]))


def censored(a, emission, lower, upper):
    bounds = tuple(np.where(np.isnan(Y), end, np.nan) for end in (lower, upper))
    return pmhmm.HMM.dist(matrix(a), emission.dist(LEVELS * a[2]), censored=bounds, steps=6)


#: From three numbers in (0, 1).
FAMILIES = {
    "HMM": lambda a: pmhmm.HMM.dist(matrix(a), count(a), steps=6),
    "logits": lambda a: pmhmm.HMM.dist(
        transitions.from_logits(
            a[0] * np.arange(6)[:, None, None] - a[1] * np.arange(6).reshape(3, 2)
        ),
        pm.Poisson.dist(a[2] * np.arange(1, 4)),
    ),
    "zeros": lambda a: pmhmm.HMM.dist(matrix([a[0], 0.0]), count(a), init=matrix(a)[1], steps=6),
    "at most": lambda a: censored(a, pm.Exponential, -np.inf, 1),
    "at least": lambda a: censored(a, pm.Poisson, 1, np.inf),
    "lookup": lambda a: pmhmm.HMM.dist(
        pt.stack([matrix(a), matrix(a[::-1])])[np.arange(6) // 3], count(a)
    ),
    "continuous time": lambda a: pmhmm.HMM.dist(
        transitions.continuous_time(a[:2, None], a[2] * np.arange(1, 7)), count(a)
    ),
    "order 2": lambda a: pmhmm.HMM.dist(
        transitions.mtd(matrix(a), matrix(a)[0]), count(a), order=2, steps=6
    ),
    "HSMM": lambda a: pmhmm.HSMM.dist(
        pmhmm.dwell.negative_binomial(3 * a[:2], 1 + a[2]), count(a), sizes=4, steps=6
    ),
    "StateSpace": lambda a: pmhmm.StateSpace.dist(
        pmhmm.AR1(a[0], a[1]), lambda g: pm.Poisson.dist(pt.exp(g + a[2])), grid=GRID, steps=6
    ),
    "default grid": lambda a: pmhmm.StochasticVolatility.dist(a[0], a[1], 1 + a[2], steps=6),
    "leverage": lambda a: pmhmm.StochasticVolatility.dist(
        a[0], a[1], 2, rho=-a[2], grid=GRID, steps=6
    ),
    "leverage and t": lambda a: pmhmm.StochasticVolatility.dist(
        0.5, a[1], 2, nu=3 + 9 * a[0], rho=-a[2], grid=GRID, steps=6
    ),
    "MSSVt": lambda a: pmhmm.MSSVt.dist(matrix(a), a[2], [0.5, 1], 1, 5, grid=GRID, steps=6),
    "GSVt": lambda a: pmhmm.GSVt.dist(
        a[0], 2 + a[1], 1 + a[2], 5, grid=pmhmm.Grid(0, 12, 12), steps=6
    ),
    "conjugate": lambda a: pmhmm.ConjugateHMM.dist(
        pmhmm.conjugate.gamma_poisson(LEVELS + a[0], 1 + a[1]), 1 + a[2:], steps=6
    ),
    "INAR": lambda a: pmhmm.INAR.dist(a[:2] / 2, pm.NegativeBinomial.dist(1, 1 + a[2]), steps=6),
    "INARMA": lambda a: pmhmm.INARMA.dist(a[0], a[1], pm.Poisson.dist(a[2]), steps=6),
    "DARMA": lambda a: pmhmm.DARMA.dist(a[0], a[1], pm.Binomial.dist(3, a[2]), steps=6),
    "level": lambda a: pmhmm.PoissonGammaLevel.dist(a[0], 1 + a[1], 1 + a[2], steps=6),
    "mixture": lambda a: pm.Mixture.dist(
        matrix(a)[0], [pmhmm.HMM.dist(matrix(x), count(x), steps=6) for x in (a, a[::-1])]
    ),
}
QUICK = ("HMM", "logits", "HSMM")


@pytest.mark.parametrize(
    "family",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES],
)
def test_a_hessian_times_a_vector(family):
    x, direction = pt.vector(shape=(3,)), pt.vector(shape=(3,))
    y = np.nan_to_num(Y, nan=1) if family in ("INAR", "mixture") else Y
    gradient = pt.grad(
        rewrite_pregrad(pm.logp(FAMILIES[family](pt.sigmoid(x)), pt.as_tensor(y))), x
    )
    function = pytensor.function(
        [x, direction], [gradient, pt.grad(gradient @ direction, x)], REWRITTEN
    )
    at = np.array([0.4, -0.3, 0.2])
    for unit in np.eye(3):
        slopes = {h: function(at + h * 1e-3 * unit, unit)[0] for h in (-2, -1, 1, 2)}
        expected = (8 * (slopes[1] - slopes[-1]) - (slopes[2] - slopes[-2])) / 12e-3
        np.testing.assert_allclose(function(at, unit)[1], expected, rtol=1e-7, atol=1e-7)


def test_find_hessian_gives_the_information_of_known_states():
    states, y = np.array([0, 0, 1, 1, 1, 0]), np.nan_to_num(Y)
    with pm.Model():
        rate = pm.HalfFlat("rate", shape=2, default_transform=None)
        P = np.array([[0.8, 0.2], [0.4, 0.6]])
        pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=y, known_states=states)
        found = pm.find_hessian({"rate": LEVELS}, negate_output=False)
    np.testing.assert_allclose(found, -np.diag(np.bincount(states, y) / LEVELS**2), atol=1e-9)


def earthquakes():
    with pm.Model() as model:
        rate = pm.LogNormal("rate", np.log([15, 26]), 0.2)
        P = pm.Dirichlet("P", 1 + 8 * np.eye(2))
        pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=pmhmm.datasets.earthquakes())
    return model


@pytest.mark.slow
def test_a_hessian_on_the_default_backend():
    with pytensor.config.change_flags(mode=DEFAULT_MODE, cxx=COMPILER):
        model = earthquakes()
        found = model.compile_d2logp(negate_output=False)(model.initial_point())
    function, at = logp_and_gradient(model)
    expected = [(function(at + h)[1] - function(at - h)[1]) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "pathfinder"])
def test_the_approximations_of_pymc_extras(method):
    extras = pytest.importorskip("pymc_extras")  # it pins PyMC, and so is not a test dependency
    with pytensor.config.change_flags(mode=DEFAULT_MODE, cxx=COMPILER), earthquakes():
        rate = extras.fit(method=method, random_seed=0, progressbar=False).posterior["rate"]
    np.testing.assert_allclose(rate.mean(("chain", "draw")), [15.4, 26], atol=1)
    np.testing.assert_allclose(rate.std(("chain", "draw")), [0.7, 1.3], rtol=0.4)
