"""Fitted values, counts of moves, new subjects, `marginal_logp`, and what needs simulation."""

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import fixed_model
from scipy import special, stats

import pmhmm
from pmhmm.inputs.errors import PmhmmWarning
from pmhmm.posterior.binding import fresh
from pmhmm.posterior.families.base import forecaster

pytestmark = pytest.mark.usefixtures("interpreted")
P, MU = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, 2])
Y = np.array([0.3, 2.2, np.nan, 1.4, 3.0])


def log_densities(y, shift=0):
    return np.nan_to_num(stats.norm.logpdf(y[:, None], MU + shift))


def smoothed(logs):
    paths, weights = reference.all_paths(logs, P)
    return np.einsum("p,ptk->tk", special.softmax(weights), np.eye(2)[paths])


def test_fitted_values_and_counts_of_moves_against_enumeration():
    logs, rows = log_densities(Y), np.arange(5)[:, None]
    paths, weights = reference.all_paths(logs, P)
    shares = np.eye(2)[paths]
    with fixed_model(P, pm.Normal.dist(MU), Y):
        np.testing.assert_allclose(pmhmm.fitted({}, "smoothed"), smoothed(logs) @ MU)
        for kind, kept in {"one_step": np.less, "loo": np.not_equal}.items():
            expected = [smoothed(logs * kept(rows, t))[t] @ MU for t in range(5)]
            np.testing.assert_allclose(pmhmm.fitted({}, kind), expected)
        counts = np.einsum("p,pti,ptj->ij", special.softmax(weights), shares[:, :-1], shares[:, 1:])
        np.testing.assert_allclose(pmhmm.transition_counts({}), counts)
        np.testing.assert_allclose(
            pmhmm.transition_counts({}, observed=[np.r_[Y, np.nan]] * 2), [counts] * 2
        )


def test_an_hsmm_with_geometric_stays_counts_the_moves_of_its_hmm():
    with pm.Model():
        pmhmm.HSMM("y", pmhmm.dwell.geometric([0.1, 0.2]), pm.Normal.dist(MU), sizes=3, observed=Y)
        counts = pmhmm.transition_counts({})
    np.testing.assert_allclose(
        counts, pmhmm.transition_counts({}, model=fixed_model(P, pm.Normal.dist(MU), Y))
    )


def test_a_model_written_with_marginal_logp_is_decoded():
    y = np.nan_to_num(Y)
    with pm.Model() as model:
        logs = pm.logp(pm.Normal.dist(MU + pm.Normal("shift")), y[:, None])
        pm.Potential("y", pmhmm.marginal_logp(logs, P, series=list("aabbb")).sum())
        probs = pmhmm.state_probs({"shift": 0.4})
        assert pmhmm.transition_counts({"shift": 0.4}).sum(
            ["state", "state_next"]
        ).values == pytest.approx([1, 2])
        with pytest.raises(ValueError, match="no emission"):
            pmhmm.forecast({"shift": 0.4}, 2)
    each = np.split(log_densities(y, 0.4), [2])
    np.testing.assert_allclose(probs, np.vstack([*map(smoothed, each)]))
    expected = sum(reference.logp(own, P) for own in each)
    assert model.compile_logp(model.potentials)({"shift": 0.4}) == pytest.approx(expected)


@pytest.mark.parametrize("layout", ["index", "index past the end", "panel"])
def test_a_new_subject_against_quadrature(layout, monkeypatch):
    monkeypatch.setattr(fresh, "LEAST_VALUES", 500)
    monkeypatch.setattr(fresh, "_TUNING", 60)
    with pm.Model() as model:
        own = pm.Normal("own", 0, pm.HalfNormal("tau"), shape=3)
        if layout == "panel":
            pmhmm.HMM("y", P, pm.Normal.dist(MU + own[:, None, None]), observed=np.zeros((3, 4)))
            new = {"observed": Y[None]}
        else:
            subject = pm.Data("subject", [0, 0, 1, 1, 2, 2])
            pmhmm.HMM(
                "y",
                P,
                pm.Normal.dist(MU + own[subject, None]),
                series=subject,
                observed=np.zeros(6),
            )
            new = {"observed": Y, "data": {"subject": [0 if layout == "index" else 3] * 5}}
    point, shifts = {"tau": 1.5, "own": np.full(3, -9.0)}, np.linspace(-7, 7, 141)
    weights = special.softmax([reference.logp(log_densities(Y, x), P) - x**2 / 4.5 for x in shifts])
    probs = np.array([smoothed(log_densities(Y, x)) for x in shifts])
    found = pmhmm.state_probs(point, fresh=["own"], model=model, **new).squeeze()
    np.testing.assert_allclose(found, np.tensordot(weights, probs, 1), atol=0.09)
    mean = pmhmm.predictive(point, 1, fresh="own", model=model, **new).mean()
    assert mean.item() == pytest.approx(weights @ (probs[:, -1] @ P @ MU + shifts), abs=0.12)


def test_a_score_that_has_seen_later_rows_says_so(monkeypatch):
    monkeypatch.setattr(fresh, "_TUNING", 2)
    with pm.Model():
        pmhmm.HMM("y", P, pm.Normal.dist(MU + pm.Normal("own")), observed=Y)
        with pytest.warns(PmhmmWarning, match="a score is too good"):
            pmhmm.log_likelihood({}, "one_step", fresh=["own"])


def test_fresh_must_name_a_parameter():
    with fixed_model(P, pm.Normal.dist(MU), Y), pytest.raises(ValueError, match="fresh has 'own'"):
        pmhmm.viterbi({}, fresh=["own"])


def test_moments_with_lags_are_those_of_the_autoregression():
    model = fixed_model(P, lambda past: pm.Normal.dist(MU + 0.6 * past), np.ones(4), lags=1)
    with model, pytest.warns(PmhmmWarning, match="simulated series"):
        moments, acf = pmhmm.moments({}), pmhmm.acf({}, [1])
    # The level is an AR(1) with coefficient 0.7 and variance 8/9, filtered by another.
    signal, noise = 8 / 9 * 1.42 / (0.64 * 0.58), 1 / 0.64
    assert moments.attrs["method"] == "simulation"
    assert moments["mean"] == pytest.approx(2 / 3 / 0.4, abs=0.03)
    assert moments["variance"] == pytest.approx(signal + noise, rel=0.02)
    assert acf[0] == pytest.approx(
        (signal * 1.3 / 1.42 + noise * 0.6) / (signal + noise), abs=0.005
    )


def test_a_series_that_does_not_settle_has_no_moments(monkeypatch):
    monkeypatch.setattr("pmhmm.posterior.families.base.simulated_series._LONGEST", 256)
    model = fixed_model(P, lambda past: pm.Normal.dist(past, [1, 2]), np.ones(4), lags=1)
    with model, pytest.warns(PmhmmWarning, match="do not settle"):
        assert np.isnan(pmhmm.moments({})["variance"])


def test_a_forecast_with_lags_is_simulated_after_its_first_step(monkeypatch):
    monkeypatch.setattr(forecaster, "LEAST_PATHS", 400)
    with fixed_model(P, lambda past: pm.Normal.dist(MU + 0.6 * past), np.nan_to_num(Y), lags=1):
        first = pmhmm.predictive({}, 1)
        with pytest.warns(PmhmmWarning, match="400 simulated paths"):
            ahead = pmhmm.predictive({}, 2)
    weights = first.state_probs[0].values[:, None] * P
    second = (weights * stats.norm.cdf(3, MU + 0.6 * (MU[:, None] + 1.8), np.hypot(1, 0.6))).sum()
    assert (first.method, ahead.method) == ("exact", "simulation")
    assert ahead.cdf(3)[0] == pytest.approx(first.cdf(3)[0].item())
    assert ahead.cdf(3)[1] == pytest.approx(second, abs=0.04)
    np.testing.assert_allclose(ahead.state_probs[1], weights.sum(axis=0))


def test_fitted_values_on_a_grid_are_the_kalman_filters():
    with pm.Model():
        pmhmm.StateSpace(
            "y",
            pmhmm.AR1(0.6, 0.8),
            lambda g: pm.Normal.dist(g, 1),
            grid=pmhmm.Grid(-7, 7, 64),
            observed=[1.0, 2],
        )
        np.testing.assert_allclose(pmhmm.fitted({}), [0, 0.3], atol=1e-8)
        np.testing.assert_allclose(pmhmm.fitted({}, "loo"), [0.6, 0.3], atol=1e-8)
