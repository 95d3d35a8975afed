"""The volatility models' own kernel gives the value and derivatives of their general form."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import slow_on_pymc_5

import pmhmm
from pmhmm import Grid, StochasticVolatility
from pmhmm.distributions.gridded.returns import ReturnsParts
from pmhmm.ops.volatility import VolatilityLikelihood

pytestmark = pytest.mark.usefixtures("interpreted")

RETURNS = pmhmm.datasets.sp500().to_numpy()[1950:1990].copy()  # holds the fall of 7%
RETURNS[[0, 5, 6, 39]], RETURNS[11] = np.nan, 0.0
TIME, BOTH = np.linspace(0.9, 1, 40), np.array([[1.0], [0.9]])
PANEL, SERIES = np.stack([RETURNS, 3 * RETURNS[::-1]]), np.repeat([0, 1, 2], [1, 24, 15])


def regimes(p):
    return pt.stack([pt.stack([0.9 * p[5], 1 - 0.9 * p[5]]), pt.as_tensor([0.3, 0.7])])


def state(p):
    return 0.9 * p[0], 0.3 * p[1], p[2]


#: Each is a function of six numbers near 1.
CASES = {
    "all options": lambda p: StochasticVolatility.dist(
        *state(p), nu=6 * p[3], rho=-0.7 * p[4], mean=p[5] / 9, floor=p[5] / 8, steps=40
    ),
    "a panel with covariates": lambda p: StochasticVolatility.dist(
        0.9 * p[0] * TIME,
        0.3 * p[1] * BOTH,
        p[2] * TIME,
        nu=4 * p[3] * BOTH,
        rho=-0.9 * p[4] * TIME,
        mean=p[5] * (TIME - 0.9),
        grid=Grid(-5, 6, 61),
    ),
    "series end to end": lambda p: StochasticVolatility.dist(*state(p), series=SERIES),
    "MSSVt": lambda p: pmhmm.MSSVt.dist(
        regimes(p), 0.9 * p[0], p[1] * [0.2, 0.5], p[2], 6 * p[3], steps=40
    ),
}


def value_and_derivatives(case, with_curvature):
    p = pt.tensor(shape=(6,))
    logp = pm.logp(CASES[case](p), PANEL if "panel" in case else RETURNS)
    nodes = pytensor.graph.FunctionGraph(outputs=[logp], clone=False).apply_nodes
    has_own_kernel = any(isinstance(node.op, VolatilityLikelihood) for node in nodes)
    results = [logp, pt.grad((logp * [1, -2] if logp.ndim else logp).sum(), p)]
    if with_curvature:
        results.append(pt.grad(results[1] @ np.arange(1.0, 7), p))
    function = pm.compile([p], results)
    points = np.random.default_rng(0).uniform(0.93, 1.07, (3, 6))
    return has_own_kernel, [np.hstack(function(point)) for point in points]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("with_curvature", [False, pytest.param(True, marks=pytest.mark.slow)])
@slow_on_pymc_5
def test_against_the_general_form(case, with_curvature, monkeypatch):
    own = value_and_derivatives(case, with_curvature)
    for parts in (ReturnsParts, *ReturnsParts.__subclasses__()):
        monkeypatch.setattr(parts, "has_own_kernel", False)
    general = value_and_derivatives(case, with_curvature)
    assert (own[0], general[0]) == (True, False)
    tolerance = 1e-6 if with_curvature else 1e-9  # second derivatives are differences
    np.testing.assert_allclose(own[1], general[1], rtol=tolerance, atol=tolerance)
