"""The recipes in the manual, taken from its own text."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import fixed_model
from scipy import special, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.9, 0.1], [0.2, 0.8]])


def recipe(name):
    text = (Path(__file__).parents[1] / "docs" / "data.md").read_text()
    scope = {"np": np, "pm": pm, "pt": pt, "pmhmm": pmhmm}
    exec(re.search(rf"^def {name}\(.*\n(?: .*\n)+", text, re.M).group(), scope)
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
