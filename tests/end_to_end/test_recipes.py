"""The recipes in the manual, taken from its own text."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import ROOT, fixed_model
from scipy import special, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.9, 0.1], [0.2, 0.8]])


def recipe(name):
    docs = ROOT / "docs"
    text = (docs / "data.md").read_text() + (docs / "recipes.md").read_text()
    scope = {"np": np, "pm": pm, "pt": pt, "pmhmm": pmhmm}
    exec(re.search(rf"^def {name}\(.*\n(?:\n? .*\n)+", text, re.M).group(), scope)
    return scope[name]


def test_a_change_point_is_the_sum_over_its_times():
    y, means = np.array([0.2, 2.8, 0.1, 1.4, 5.5, 4.6]), np.array([[0.0, 3], [1, 5]])
    prior = np.r_[stats.geom.pmf(range(1, 6), 0.1), 0.9**5]
    eras = (np.arange(6) >= np.arange(1, 7)[:, None]).astype(int)
    logs = np.log(prior) + [
        reference.logp(stats.norm.logpdf(y[:, None], means[e]), P) for e in eras
    ]
    pairs, init = recipe("with_change_point")(P, 0.1)
    with fixed_model(pairs, pm.Normal.dist(means.ravel()), y, init=init) as model:
        assert model.compile_logp()({}) == pytest.approx(special.logsumexp(logs))
        changed = pmhmm.state_probs({})[:, 2:].sum("state")
    np.testing.assert_allclose(changed, special.softmax(logs) @ eras, atol=1e-7)


def test_totals_that_are_a_channel():
    totals, successes = np.array([[4, 9, np.nan, 0, 7], [1, 8, np.nan, 0, 2]])
    rate, p = np.array([3.0, 8.0]), np.array([0.2, 0.7])
    E = stats.poisson.logpmf(totals[:, None], rate)
    E = np.nan_to_num(E + stats.binom.logpmf(successes[:, None], totals[:, None], p))
    forms = (
        (recipe("out_of_totals")(totals, rate, p), np.c_[totals, successes]),
        (recipe("by_outcome")(rate, p), np.c_[successes, totals - successes]),
    )
    for emission, y in forms:
        assert fixed_model(P, emission, y).compile_logp()({}) == pytest.approx(reference.logp(E, P))


Y = np.array([1.0, 0, 2, 5, 1, 0, 3, 2])
PAST, NOW = np.c_[Y[1:-1], Y[:-2]], Y[2:]
MU, SIGMA, PHI = np.array([0.5, 2.0]), np.array([1.0, 1.5]), np.array([[0.4, -0.2], [0.1, 0.3]])
EACH = stats.norm.pdf(NOW[:, None], MU + PAST @ PHI, SIGMA)
X, GATE = np.c_[np.ones(8), np.arange(8) / 8], np.array([-1.0, 0.6, -0.2])
SECOND = special.expit(GATE[0] + PAST @ GATE[1:])
AUTOREGRESSIONS = {
    "markov_regression": (
        (X, MU / 4, PHI[0]),
        stats.poisson.pmf(NOW, np.exp(X[2:] @ MU / 4 + np.log1p(PAST) @ PHI[0])),
    ),
    "arch": ((0.7, PHI[1]), stats.norm.pdf(NOW, 0, np.sqrt(0.7 + PAST**2 @ PHI[1]))),
    "setar": ((1.5, MU, PHI, SIGMA), np.where(PAST[:, 0] > 1.5, EACH[:, 1], EACH[:, 0])),
    "logistic_mixture": ((GATE, MU, PHI, SIGMA), (1 - SECOND) * EACH[:, 0] + SECOND * EACH[:, 1]),
    "gaussian_mtd": (
        (P[1], PHI[0], SIGMA),
        stats.norm.pdf(NOW[:, None], PHI[0] * PAST, SIGMA) @ P[1],
    ),
}


@pytest.mark.parametrize("name", AUTOREGRESSIONS)
def test_an_autoregression_has_its_textbook_likelihood_and_can_be_drawn(name):
    arguments, densities = AUTOREGRESSIONS[name]
    with fixed_model(*recipe(name)(*arguments), Y, lags=2) as model:
        np.testing.assert_allclose(
            pmhmm.log_likelihood({}, "one_step")[2:], np.log(densities), 1e-7
        )
        if name == "markov_regression":  # the cdf jumps by the probability of a count
            low, _, high = stats.norm.cdf(pmhmm.pseudo_residuals({}, discrete="segments")[-1])
            assert high - low == pytest.approx(densities[-1])
        else:  # and otherwise rises at the rate of the density
            ends = [np.r_[Y[:-1], Y[-1] + step] for step in (-1e-5, 1e-5)]
            low, high = (stats.norm.cdf(pmhmm.pseudo_residuals({}, observed=y)[-1]) for y in ends)
            assert (high - low) / 2e-5 == pytest.approx(densities[-1], rel=1e-5)
        assert np.isfinite(pmhmm.pseudo_residuals({})[2:]).all()
        drawn = pm.draw(model["y"], random_seed=0)
        if name != "markov_regression":  # whose covariates end with the data
            assert np.isfinite(pmhmm.forecast({}, 3)["y"]).all()
    assert (drawn[:2] == Y[:2]).all()
    assert (drawn[2:] != NOW).any()


def test_two_frequencies_are_recovered_from_noise():
    t = np.arange(1500)
    y = np.random.default_rng(1).normal(0.5 * np.sin(0.513 * t) + np.cos(0.771 * t + 2), 2.2)
    found = pm.find_MAP(model=recipe("sinusoids")(y, 2), progressbar=False)
    # The standard error of the weaker wave's frequency is 0.0004.
    np.testing.assert_allclose(found["frequency"], [0.513, 0.771], atol=0.0012)
    np.testing.assert_allclose(np.hypot(*found["size"]).ravel(), [0.5, 1], atol=0.25)
