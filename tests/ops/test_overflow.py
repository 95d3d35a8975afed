"""A state far from a value has an infinite derivative there, and must add nothing to a gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import REWRITTEN, assert_gradient_is_right

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.8, 0.2], [0.3, 0.7]])
# Each emission, and a value that is typical of each state.
FAMILIES = {
    "Gumbel": (lambda x: pm.Gumbel.dist(x + 900 * np.arange(2), 1 + x[0] ** 2), [0.5, 901]),
    "Weibull": (lambda x: pm.Weibull.dist(pt.add([90, 2], x), [1, 1e4] * pt.exp(x / 99)), [1, 9e3]),
}


def gumbel(x):
    return pm.Gumbel.dist(x, 1)


def with_gap(y):
    return np.where(np.arange(len(y)) == 1, np.nan, y)


def hmm(emission, y, **options):
    pmhmm.HMM("y", P, emission, observed=y, **options)


LAYOUTS = {
    "one series": hmm,
    "gaps": lambda e, y: hmm(e, with_gap(y)),
    "panel": lambda e, y: hmm(e, y.reshape(2, 3)),
    "panel with gaps": lambda e, y: hmm(e, with_gap(y).reshape(2, 3)),
    "long format": lambda e, y: hmm(e, y, series=list("aaabbb")),
    "known states": lambda e, y: hmm(e, y, known_states=[0, -1, 1, -1, -1, -1]),
    "censored": lambda e, y: hmm(e, y, censored=(np.where(np.arange(6) == 3, y, np.nan), np.nan)),
    "channels": lambda e, y: hmm(pmhmm.Joint([e, pm.Normal.dist()]), np.c_[y, np.zeros(6)]),
    "HSMM": lambda e, y: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson([2, 3]), e, sizes=4, observed=y.reshape(2, 3)
    ),
    "marginal_logp": lambda e, y: pm.Potential(
        "y", pmhmm.marginal_logp(pm.logp(e, y.reshape(2, 3, 1)), P)
    ),
}


def model_of(family, layout):
    emission, levels = FAMILIES[family]
    with pm.Model() as model:
        layout(emission(pm.Normal("x", shape=2)), np.array(levels)[[0, 0, 1, 1, 0, 1]])
    return model


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_layout(family, layout):
    assert_gradient_is_right(model_of(family, LAYOUTS[layout]))


@pytest.mark.parametrize("mode", [REWRITTEN, "NUMBA"], ids=["rewritten", "Numba"])
def test_a_list_of_emissions(mode):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        hmm([gumbel(x[0]), gumbel(x[1] + 900)], [[0.5, 901, 900], [0, 1, 902]])
    assert_gradient_is_right(model, mode)


def test_a_series_that_is_long_enough_for_vectorised_exponentials():
    with pm.Model() as model:
        hmm(FAMILIES["Gumbel"][0](pm.Normal("x", shape=2)), np.tile([0.5, 0.7, 901], 100))
    assert_gradient_is_right(model, REWRITTEN.including("pmhmm_vectorise"))


def test_a_grid():
    with pm.Model() as model:
        x, grid = pm.Normal("x", shape=2), pmhmm.Grid(0, 2000, 16)
        pmhmm.StateSpace(
            "y",
            lambda g: pm.Gumbel.dist(g + x[0], 2),
            lambda g: pm.Gumbel.dist(g + x[1], 2),
            grid=grid,
            init=np.full(16, 1 / 16),
            observed=[[60, 65, 190], [1900, 1940, 1935]],
        )
    assert_gradient_is_right(model)
