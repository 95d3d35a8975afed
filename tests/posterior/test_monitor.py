"""Feeding observations one at a time gives what the whole series gives."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import fixed_model, posterior
from scipy import special

import pmhmm
from pmhmm.posterior.forecasting import monitoring

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.8, 0.2], [0.4, 0.6]])
P2 = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.6, 0.4], [0.2, 0.8]]])
Y, LEVELS = np.array([1, 2, 0, 4, 3, np.nan, 0, 1, 5, 2.0]), np.array([0.5, 3])
DRAWS, GRID = posterior(s=[0.9, 1.0, 1.2]), pmhmm.Grid(-4, 4, 30)
FAMILIES = {
    "HMM": lambda s: (pmhmm.HMM, P, pm.Poisson.dist(s * LEVELS), {}),
    "order 2": lambda s: (pmhmm.HMM, P2, pm.Normal.dist(LEVELS, s), {"order": 2}),
    "lags": lambda s: (
        pmhmm.HMM,
        P,
        lambda past: pm.Normal.dist(LEVELS + past @ P / 4, s),
        {"lags": 2},
    ),
    "HSMM": lambda s: (
        pmhmm.HSMM,
        pmhmm.dwell.poisson(s * LEVELS),
        pm.Poisson.dist(LEVELS),
        {"sizes": 4},
    ),
    "leverage": lambda s: (
        pmhmm.StochasticVolatility,
        0.8,
        0.5,
        2 * s,
        {"rho": -0.6, "grid": GRID},
    ),
    "conjugate": lambda s: (
        pmhmm.ConjugateHMM,
        pmhmm.conjugate.gamma_poisson(2 * LEVELS, 2 * s),
        [s],
        {},
    ),
    "INAR": lambda s: (pmhmm.INAR, s / 3, pm.Poisson.dist(s), {}),
    "INAR(2)": lambda s: (pmhmm.INAR, [s / 3, 0.2], pm.Poisson.dist(s), {}),
    "INMA": lambda s: (pmhmm.INMA, s / 3, pm.Poisson.dist(s), {}),
}


@pytest.mark.parametrize("long", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FAMILIES)
def test_it_equals_the_batch_result(name, long):
    y = np.stack([Y, np.r_[Y[:4][::-1], Y[4:][::-1]]])

    def rows(steps):
        labels = np.repeat(["a", "b"], steps)
        return (
            {"observed": y[:, :steps].ravel(), "series": labels}
            if long
            else {"observed": Y[:steps]}
        )

    y[1, 9] = y[1, 8] = 1
    with pm.Model():
        family, *arguments, options = FAMILIES[name](pm.LogNormal("s"))
        family("y", *arguments, **options, **rows(4))
        watch = pmhmm.monitor(DRAWS)
        logps = [watch.update(y[:, t] if long else Y[t]) for t in range(4, 10)]
        terms = pmhmm.log_likelihood(DRAWS, "one_step", **rows(10)).values.reshape(3, -1, 10)
        steps = 1 if name == "lags" else 3
        np.testing.assert_allclose(
            watch.predictive(steps).cdf(2), pmhmm.predictive(DRAWS, steps, **rows(10)).cdf(2), 1e-9
        )
        if name != "INMA":  # whose monitor has more states
            paths = pmhmm.forecast(DRAWS, 3, random_seed=1, **rows(10))["y"]
            np.testing.assert_allclose(watch.forecast(3, random_seed=1)["y"], paths)
        if "INAR" not in name:
            filtered = pmhmm.state_probs(DRAWS, "filtered", **rows(10))[9::10].squeeze()
            np.testing.assert_allclose(
                watch.state_probs[..., : filtered.shape[-1]], filtered, atol=1e-12
            )
        if name == "conjugate":
            whole = pmhmm.filtered_law(DRAWS, **rows(10)).sf(2.0)[9::10].squeeze()
            np.testing.assert_allclose(watch.filtered_law.sf(2.0), whole)
    expected = special.logsumexp(terms, axis=0)[:, 4:] - np.log(3)
    np.testing.assert_allclose(np.reshape(logps, (6, -1)).T, expected, atol=1e-10)


def test_labelled_values_are_matched_by_label():
    with fixed_model(P, pm.Poisson.dist(LEVELS), [0, 1, 5, 3], series=list("bbaa")):
        by_label = pmhmm.monitor({}).update(pd.Series({"a": 4, "b": 0}))
        np.testing.assert_array_equal(by_label, pmhmm.monitor({}).update([0, 4]))


def test_a_state_that_underflows_comes_back():
    y, means, moves, init = reference.rescaling_trap()
    with fixed_model(moves, pm.Normal.dist(means), y[:25], init=init):
        watch = pmhmm.monitor({})
        total = pmhmm.log_likelihood({}, "one_step").sum() + sum(map(watch.update, y[25:]))
    assert total == pytest.approx(-1060.3742261529, abs=1e-8)


def test_covariates_channels_and_panels():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=8), rng.poisson(2, (3, 8, 2)).astype(float)
    y[1, 6, 0] = np.nan
    with pm.Model():
        covariate = pm.Data("x", x[:4])[:, None]
        moves = pmhmm.transitions.from_logits((covariate * [1, -1] - 1)[..., None])
        emission = pmhmm.Joint(
            [pm.Poisson.dist(LEVELS * pt.exp(covariate)), pm.Normal.dist(LEVELS)]
        )
        pmhmm.HMM("y", moves, emission, observed=y[:, :4])
        watch = pmhmm.monitor({})
        early = watch.predictive(1, data={"x": x[4:5]})
        before = early.cdf([1, 1])
        for t in range(4, 8):
            watch.update(y[:, t], data={"x": x[t : t + 1]})
        filtered = pmhmm.state_probs({}, "filtered", observed=y, data={"x": x})[:, -1]
    np.testing.assert_allclose(watch.state_probs, filtered)
    np.testing.assert_array_equal(early.cdf([1, 1]), before)


@pytest.mark.slow
def test_the_default_grid_follows_a_crash_and_refuses_what_it_cannot():
    y = np.r_[pmhmm.datasets.sp500()[:60], -16.0, 3.0]
    with pm.Model():
        pmhmm.StochasticVolatility("y", 0.98, 0.15, 0.8, observed=y[:58])
        watch = pmhmm.monitor({})
        logps = [watch.update(value) for value in y[58:]]
        np.testing.assert_allclose(
            logps, pmhmm.log_likelihood({}, "one_step", observed=y)[58:], atol=0.01
        )
        with pytest.raises(ValueError, match="needs a wider or finer grid"):
            watch.update(1e6)


def test_an_update_does_not_touch_the_history_and_an_error_loses_nothing(monkeypatch):
    with fixed_model(P, pm.Binomial.dist(5, [0.2, 0.7]), np.tile(Y, 50)):
        watch = pmhmm.monitor({})
    rows, original = [], monitoring.run
    monkeypatch.setattr(monitoring, "run", lambda *all: rows.append(all[2].shape) or original(*all))
    for value in (1, None, 3):
        watch.update(value)
    assert rows == [(2, 2)] * 3
    before = watch.state_probs
    for value, message in ((6, "impossible"), (0.5, "whole numbers"), ([1, 2], r"has shape \(\)")):
        with pytest.raises(ValueError, match=message):
            watch.update(value)
    assert watch.steps == 3
    np.testing.assert_array_equal(watch.state_probs, before)
