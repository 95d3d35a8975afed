"""Hazards and their gradients, against sums in 700-digit arithmetic."""

from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import REWRITTEN
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmhmm import dwell

pytestmark = pytest.mark.usefixtures("interpreted")


def exact_log_hazards(size, mu, alpha=None):
    """With this many digits, one minus a cumulative sum does do."""
    mass = (-mu).exp() if alpha is None else (alpha * (alpha / (alpha + mu)).ln()).exp()
    alive, rows = Decimal(1), []
    for r in range(size):
        rows.append((mass / alive, 1 - mass / alive))
        alive -= mass
        mass *= mu / (r + 1) if alpha is None else (alpha + r) / (r + 1) * mu / (mu + alpha)
    return np.array(rows).T


def exact(size, weights, *parameters):
    """Return the log hazards, and their weighted sum's derivatives for the parameters' logs."""
    with localcontext(prec=700) as context:
        point, step = [Decimal(float(p)) for p in parameters], Decimal("1e-30")
        nudged = [
            [p * (1 + step * (j == n)) for j, p in enumerate(point)] for n in range(len(point))
        ]
        at = exact_log_hazards(size, *point)
        slopes = [(exact_log_hazards(size, *other) / at - 1) / step for other in nudged]
        context.prec = 30
        logs = np.vectorize(lambda value: float((+value).ln()))(at)
    return logs, [(weights * slope.astype(float)).sum() for slope in slopes]


MAKERS = {
    "poisson": dwell.poisson,
    "negative_binomial": dwell.negative_binomial,
    "by logp": lambda mu: dwell.from_dist(pm.Mixture.dist([0.5, 0.5], [pm.Poisson.dist(mu)] * 2)),
    "routed": lambda mu, alpha: dwell.from_dist(pm.NegativeBinomial.dist(mu, alpha)),
}


@cache
def compiled(name, size, count):
    logs, weights = pt.vector(shape=(count,)), pt.matrix()
    law, parameters = MAKERS[name](*pt.exp(logs))
    hazards = pt.stack(law.hazards(size, *parameters)[:2])
    outputs = [hazards, pytensor.grad((weights * hazards).sum(), logs)]
    return pytensor.function([logs, weights], outputs, mode=REWRITTEN)


def assert_accurate(name, size, *parameters):
    weights, logs = np.random.default_rng(0).random((2, size)), np.log(parameters)
    hazards, gradient = compiled(name, size, len(parameters))(logs, weights)
    expected, slopes = exact(size, weights, *np.exp(logs))
    np.testing.assert_allclose(hazards, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", ["poisson", "by logp"])
@pytest.mark.parametrize(
    ("mu", "size"), [(3, 200), (3, 300), (150, 20), (150, 200), (1000, 20), (1e-3, 1)]
)
def test_poisson_far_into_both_tails(name, mu, size):
    assert_accurate(name, size, mu)


@pytest.mark.parametrize("name", ["negative_binomial", "routed"])
@pytest.mark.parametrize(("alpha", "p"), [(0.007, 1e-4), (1e-6, 1e-4), (10, 0.6), (0.5, 0.1)])
def test_negative_binomial_extremes(name, alpha, p):
    assert_accurate(name, 200, alpha * (1 - p) / p, alpha)


@settings(max_examples=60)
@given(st.sampled_from([1, 5, 60]), st.floats(-3, 2.5), st.floats(-5, 9))
def test_negative_binomial_throughout(size, log_mu, log_alpha):
    assert_accurate("negative_binomial", size, 10**log_mu, 10**log_alpha)


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (lambda: dwell.geometric(0.3), stats.geom(0.3)),
        (lambda: dwell.geometric(1), stats.randint(1, 2)),
        (lambda: dwell.poisson(0), stats.randint(1, 2)),
        (lambda: dwell.from_dist(pm.Geometric.dist(np.float64(1e-4)), shift=0), stats.geom(1e-4)),
        (lambda: dwell.from_dist(pm.Poisson.dist(np.float64(2)), shift=4), stats.poisson(2, loc=4)),
        (lambda: dwell.from_dist(pm.Binomial.dist(4, 0.3)), stats.binom(4, 0.3, loc=1)),
        (lambda: dwell.from_dist(pm.DiscreteUniform.dist(2, 900), 0), stats.randint(2, 901)),
        (
            lambda: dwell.from_dist(pm.Categorical.dist([0.2, 0, 0.8])),
            stats.rv_discrete(values=([1, 3], [0.2, 0.8])),
        ),
    ],
)
def test_hazards_equal_scipys(law, same):
    law, parameters = law()
    leave, stay, _ = pytensor.function([], list(law.hazards(12, *parameters)))()
    np.testing.assert_allclose(np.exp(leave), reference.hazards(same, 12), rtol=1e-6)
    np.testing.assert_allclose(np.exp(leave) + np.exp(stay), 1, rtol=1e-14)


def test_unstructured():
    law, parameters = dwell.unstructured([0.1, 0, 0.5], 0.25)
    leave = np.exp(law.hazards(6, *parameters).leave.eval())
    np.testing.assert_allclose(leave, [0.1, 0, 0.5 / 0.9, 0.25, 0.25, 0.25])


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda: dwell.poisson([1, -1]), "dwell.poisson: .*0 <= mu"),
        (lambda: dwell.negative_binomial(1, 0), "0 < alpha"),
        (lambda: dwell.geometric(1.5), "p <= 1"),
        (lambda: dwell.unstructured([0.7, 0.7], 0.5), r"sum\(probs\) <= 1"),
        (lambda: dwell.from_dist(pm.Poisson.dist(3), shift=0), "shift=0 .*mass on a duration of 0"),
        (
            lambda: dwell.from_dist(pm.DiscreteUniform.dist(-9, -5)),
            "mass on a duration of 0 or less",
        ),
        (lambda: dwell.from_dist(pm.Gamma.dist(1, 1)), "discrete"),
        (lambda: dwell.from_dist(3), r"\.dist\(\)"),
    ],
)
def test_bad_laws(law, message):
    with pytest.raises((ValueError, TypeError), match=message):
        law()
