"""Autoregressive emissions, against statsmodels and closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import fixed_model, posterior
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P, NAN = np.array([[0.9, 0.1], [0.3, 0.7]]), np.nan
MU, PHI = np.array([-0.4, 1.0]), np.array([[0.5, -0.2], [0.1, 0.3]])  # (lag, state)
Y, X = np.random.default_rng(0).normal(size=(2, 40))
MANY = posterior(unused=np.zeros(300)).drop_vars("unused")


def switching(past):
    return pm.Normal.dist(MU + past @ PHI, 0.8)


def plain(past):
    """Both states are the same AR(2)."""
    return pm.Normal.dist(1 + past @ np.array([[0.6], [-0.3]]), 0.5)


def test_markov_switching_regression():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    slope, variance = np.array([0.7, -1.0]), np.array([0.5, 1.5])
    peer = MarkovRegression(Y[2:], 2, exog=np.c_[Y[1:-1], Y[:-2], X[2:]], switching_variance=True)
    theirs = peer.smooth(np.r_[P[:, 0], MU, PHI.ravel(), slope, variance])

    def emission(past):
        return pm.Normal.dist(MU + past @ PHI + X[:, None] * slope, np.sqrt(variance))

    with fixed_model(P, emission, Y, lags=2) as model:
        assert model.compile_logp()({}) == pytest.approx(theirs.llf, abs=1e-9)
        smoothed = pmhmm.state_probs({})
    np.testing.assert_allclose(smoothed[2:], theirs.smoothed_marginal_probabilities, atol=1e-9)


def test_hamiltons_autoregression():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    phi = np.array([0.3, -0.2, 0.1, 0.25])
    peer = MarkovAutoregression(Y, 2, order=4, switching_ar=False)
    theirs = peer.smooth(np.r_[P[:, 0], MU, 0.64, phi])
    states = pmhmm.transitions.memory_states(2, 4)
    means = MU[states]

    def emission(past):
        return pm.Normal.dist(means[:, 0] + (past @ phi)[:, None] - means[:, 1:] @ phi, 0.8)

    with fixed_model(pmhmm.transitions.with_memory(P, 4), emission, Y, lags=4) as model:
        assert model.compile_logp()({}) == pytest.approx(theirs.llf, abs=1e-9)
        smoothed = pmhmm.state_probs({}).values[4:] @ np.eye(2)[states[:, 0]]
    np.testing.assert_allclose(smoothed, theirs.smoothed_marginal_probabilities, atol=1e-9)


def test_a_gap_drops_the_rows_that_need_it_and_init_is_for_the_first_modelled():
    y = np.where(np.arange(12) == 5, NAN, Y[:12])
    E = stats.norm.logpdf(y[2:, None], MU + np.c_[y[1:-1], y[:-2]] @ PHI, 0.8)
    assert np.isnan(E).all(axis=1).sum() == 3
    with fixed_model(P, switching, [y, y], lags=2, init=[0.1, 0.9]) as model:
        exact = reference.logp(np.nan_to_num(E), P, [0.1, 0.9])
        assert model.compile_logp()({}) == pytest.approx(2 * exact)
        assert np.flatnonzero(pmhmm.log_likelihood({})[0] == 0).tolist() == [0, 1, 5, 6, 7]
        assert pmhmm.viterbi({})[1, :2].values.tolist() == [-1, -1]
        terms = pmhmm.log_likelihood({}, "one_step", observed=y[None])
        assert terms.sum() == pytest.approx(exact)
        with pytest.raises(ValueError, match="new data need the model's axes"):
            pmhmm.viterbi({}, observed=y)


def test_draws_feed_back():
    dist = pmhmm.HMM.dist(P, plain, lags=2, shape=(2000, 5), initial=[4.0, 2.0])
    drawn = pm.draw(dist, random_seed=0)
    assert (drawn[:, :2] == [4, 2]).all()
    errors = drawn[:, 2:] - (1 + 0.6 * drawn[:, 1:-1] - 0.3 * drawn[:, :-2])
    np.testing.assert_allclose(np.cov(errors.T), 0.25 * np.eye(3), atol=0.025)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.04)
    assert not np.array_equal(*pm.draw(dist, 2, random_seed=0))


def test_replicates_start_from_the_data_and_follow_covariates_and_counts_index():
    table = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])

    def cycling(past):
        return pm.Categorical.dist(pt.as_tensor(table)[(past + np.arange(7)[:, None] % 2) % 3])

    y = [1, 0, 1, 0, 2, 1, 2]
    with fixed_model([[1.0]], cycling, y, lags=1, series=list("aaaabbb")) as model:
        assert pm.draw(model["y"]).tolist() == y
        assert model.compile_logp()({}) == 0


@pytest.mark.parametrize("trailing", [0, 2])
def test_forecasts_feed_back(trailing, monkeypatch):
    monkeypatch.setattr("pmhmm.posterior.families.base.forecaster.LEAST_PATHS", 400)
    mean, weights = list(Y[8:10]), [0, 1]
    for _ in range(4):
        mean.append(1 + 0.6 * mean[-1] - 0.3 * mean[-2])
        weights.append(0.6 * weights[-1] - 0.3 * weights[-2])
    sd = 0.5 * np.sqrt(np.cumsum(np.square(weights[1:5])))
    with fixed_model(P, plain, np.r_[Y[:10], [NAN] * trailing], lags=2):
        paths = pmhmm.forecast(MANY, 4 - trailing, random_seed=0)["y"].values[0]
        with pytest.warns(UserWarning, match="400 simulated paths"):
            ahead = pmhmm.predictive({}, 2).mean()
        np.testing.assert_allclose(ahead, mean[2 + trailing : 4 + trailing], atol=0.11)
        if not trailing:
            assert pmhmm.predictive({}, 1).logp(0.3) == pytest.approx(
                stats.norm.logpdf(0.3, mean[2], 0.5)
            )
    np.testing.assert_allclose(paths.mean(axis=0), mean[2 + trailing :], atol=0.11)
    np.testing.assert_allclose(paths.std(axis=0), sd[trailing:], rtol=0.15)


def test_a_forecast_in_long_format_with_a_covariate():
    with pm.Model():
        x = pm.Data("x", X[:8])

        def emission(past):
            return pm.Normal.dist(x[:, None] + 0.5 * past, 1e-9)

        pmhmm.HMM("y", P, emission, lags=1, series=list("aaabbbbb"), observed=Y[:8])
        paths = pmhmm.forecast({}, 2, data={"x": [1.0, 2, 3, 4]})["y"]
    first = np.array([1, 3]) + 0.5 * Y[[2, 7]]
    np.testing.assert_allclose(paths, np.c_[first, [2, 4] + 0.5 * first], atol=1e-6)


def test_a_vector_autoregression_and_a_mixture():
    y, A = np.c_[Y, X][:9], np.array([[0.5, 0.1], [-0.3, 0.2]])

    def vectors(past):
        return pm.MvNormal.dist(MU[:, None] + past @ A, np.eye(2))

    def mixture(past):
        return pm.NormalMixture.dist([0.3, 0.7], MU[:, None] + past[..., None] * [0.5, -0.5])

    E = stats.norm.logpdf(y[1:, None], MU[:, None] + (y[:-1] @ A)[:, None]).sum(axis=-1)
    parts = stats.norm.pdf(Y[1:9, None, None], MU[:, None] + Y[:8, None, None] * [0.5, -0.5])
    for emission, data, logs in ((vectors, y, E), (mixture, Y[:9], np.log(parts @ [0.3, 0.7]))):
        with fixed_model(P, emission, data, lags=1) as model:
            assert model.compile_logp()({}) == pytest.approx(reference.logp(logs, P))
            assert pmhmm.forecast({}, 3)["y"].shape == (3, *data.shape[1:])
        assert pm.draw(model["y"]).shape == data.shape


def test_a_late_start_does_not_stop_another_series_forecast():
    y = np.array([[NAN, NAN, 1, 2, 3], [1, 2, 3, NAN, NAN]])
    with fixed_model(P, lambda past: pm.Normal.dist(past + 1, 1e-9), y, lags=1):
        np.testing.assert_allclose(pmhmm.forecast({}, 1)["y"], [[4], [6]], atol=1e-6)
        with pytest.raises(ValueError, match="no 1 exact values before it"):
            pmhmm.sample_missing({})


def test_more_series_than_it_was_made_for():
    dist = pmhmm.HMM.dist(P, switching, lags=2, steps=20)
    both = pm.logp(dist, Y.reshape(2, 20)).eval()
    assert both[1] == pytest.approx(pm.logp(dist, Y[20:]).eval())


@pytest.mark.parametrize(
    ("emission", "options", "message"),
    [
        (switching, {}, "pass `lags=` as well"),
        (pm.Normal.dist(MU), {"lags": 1}, "must be a function of `past`"),
        (switching, {"lags": 0}, "lags is 0"),
        (switching, {"lags": 2, "series": list("aaaabb")}, "at row 4 has only 2"),
        (switching, {"lags": 2, "initial": [1, 2, 3]}, "needs 2 values"),
        (lambda past: pm.Normal.dist(past - past.mean()), {"lags": 1}, "along the time axis"),
        (plain, {"lags": 2, "censored": (Y[:6] - 1, Y[:6] + 1)}, "4 of 4 rows have a missing"),
        (plain, {"lags": 2, "known_states": [1] + [-1] * 5}, "Use `init`"),
        (pm.Normal.dist(MU), {"initial": [1]}, "there are no `lags`"),
    ],
)
def test_bad_lags(emission, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fixed_model(P, emission, Y[:6], **options)
