"""The functions on results, for models with a continuous state."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from continuous import kalman
from helpers import posterior
from scipy import integrate, stats

import pmhmm
from pmhmm import AR1, Grid

pytestmark = pytest.mark.usefixtures("interpreted")

Y = np.cumsum(np.random.default_rng(0).normal(size=25)) * 0.5
Y[[3, 17]] = np.nan
RETURNS = np.array([0.3, -2.5, np.nan, 1.2, -0.4, -3.0])


def linear(y=Y, transition=None, noise=0.4, **options):
    with pm.Model() as model:
        emission = lambda g: pm.Normal.dist(g, noise)  # noqa: E731
        pmhmm.StateSpace("y", transition or AR1(0.9, 0.5), emission, observed=y, **options)
    return model


def laws(y=Y, kind="smoothed"):
    mean, variance = kalman(y, 0.9, 0.5, 0.4)[1][kind]
    return stats.norm(mean, np.sqrt(variance))


@pytest.fixture(scope="module", params=["default", "stated"])
def model(request):
    return linear(grid=Grid(-8, 8, 64) if request.param == "stated" else None)


@pytest.mark.parametrize("kind", ["smoothed", "filtered", "predicted"])
def test_kalman_states(model, kind):
    law, weights = laws(kind=kind), pmhmm.state_probs({}, kind, model=model)
    np.testing.assert_allclose((weights * weights["g"]).sum("state"), law.mean(), atol=1e-4)
    path = pmhmm.latent_path({}, kind, quantiles=[0.05, 0.5, 0.9], model=model)
    np.testing.assert_allclose(path["mean"], law.mean(), atol=1e-4)
    np.testing.assert_allclose(path["sd"], law.std(), atol=1e-3)
    np.testing.assert_allclose(path["quantiles"], law.ppf([[0.05], [0.5], [0.9]]), atol=0.01)


@pytest.mark.slow
def test_kalman_paths(model):
    law, many = laws(), posterior(unused=np.zeros(600)).drop_vars("unused")
    np.testing.assert_allclose(pmhmm.viterbi({}, model=model), law.mean(), atol=0.3)
    paths = pmhmm.sample_states(many, model=model, random_seed=0)[0]
    np.testing.assert_allclose(paths.mean("draw"), law.mean(), atol=0.07)
    np.testing.assert_allclose(paths.std("draw"), law.std(), rtol=0.15)
    filled = pmhmm.sample_missing(many, model=model, random_seed=0)[0, :, 3]
    assert (
        stats.kstest(filled, stats.norm(law.mean()[3], np.hypot(law.std()[3], 0.4)).cdf)[1] > 0.01
    )


def test_kalman_forecast(model):
    ahead = laws(np.r_[Y, [np.nan] * 30])
    law = stats.norm(ahead.mean()[25:], np.hypot(ahead.std()[25:], 0.4))
    exact = pmhmm.predictive({}, 30, model=model)
    np.testing.assert_allclose(exact.logp(-1.0), law.logpdf(-1.0), atol=1e-4)
    np.testing.assert_allclose(exact.quantile(0.01), law.ppf(0.01), atol=1e-4)
    many = posterior(unused=np.zeros(600)).drop_vars("unused")
    paths = pmhmm.forecast(many, 30, model=model, random_seed=0).isel(chain=0)
    np.testing.assert_allclose(paths["y"].mean("draw"), law.mean(), atol=0.17)
    assert float((paths["y"] - paths["y_state"]).std()) == pytest.approx(0.4, rel=0.03)


def test_kalman_pointwise(model):
    terms, _ = kalman(Y, 0.9, 0.5, 0.4)
    np.testing.assert_allclose(pmhmm.log_likelihood({}, "one_step", model=model), terms, atol=1e-4)
    without = [kalman(np.where(np.arange(25) == t, np.nan, Y), 0.9, 0.5, 0.4)[0] for t in range(25)]
    loo = terms.sum() - np.sum(without, axis=1)
    np.testing.assert_allclose(pmhmm.log_likelihood({}, model=model), loo, atol=1e-4)
    law = laws(kind="predicted")
    scale = np.hypot(law.std(), 0.4)
    np.testing.assert_allclose(
        pmhmm.pseudo_residuals({}, model=model), (Y - law.mean()) / scale, atol=1e-4
    )
    limit = pmhmm.backtest({}, 20, model=model)["value_at_risk"]
    np.testing.assert_allclose(limit, stats.norm.ppf(0.01, law.mean(), scale)[20:], atol=1e-4)


def test_long_run(model):
    variance = 0.25 / (1 - 0.81)
    assert float(pmhmm.moments({}, model=model)["variance"]) == pytest.approx(variance + 0.16, 1e-5)
    expected = variance * 0.9 ** np.arange(1, 4) / (variance + 0.16)
    np.testing.assert_allclose(pmhmm.acf({}, 3, model=model)[1:], expected, rtol=1e-5)
    shares = pmhmm.occupancy({}, model=model)
    assert float((shares * shares["g"] ** 2).sum()) == pytest.approx(variance, 1e-4)
    moves = pmhmm.expected_transitions({}, 11, model=model)
    np.testing.assert_allclose(moves.sum("state_next"), 10 * shares, atol=1e-9)
    leaving = 1 - np.diag(moves) / (10 * shares)
    np.testing.assert_allclose(pmhmm.dwell_times({}, model=model), 1 / leaving)


def test_a_random_walk_with_a_vague_start_is_forecast_far_ahead():
    with linear(Y + 500, AR1(1, 0.5), init=pm.Normal.dist(0, 1e4)):
        exact, terms = pmhmm.predictive({}, 200), pmhmm.log_likelihood({}, "one_step")
        with pytest.warns(UserWarning, match="`init` is wider than the grid"):
            pmhmm.state_probs({}, "predicted")
        with pytest.raises(ValueError, match="the state not stationary"):
            pmhmm.moments({})
    expected, states = kalman(np.r_[Y + 500, [np.nan] * 200], 1, 0.5, 0.4, start=(0, 1e8))
    np.testing.assert_allclose(terms, expected[:25], atol=1e-4)
    mean, variance = states["predicted"][:, 25:]
    quantiles = stats.norm.ppf(0.001, mean, np.sqrt(variance + 0.16))
    np.testing.assert_allclose(exact.quantile(0.001), quantiles, atol=2e-3)


@pytest.mark.parametrize("form", ["AR1", pytest.param("function", marks=pytest.mark.slow)])
def test_future_covariates_in_long_format(form):
    x, ahead = np.linspace(-1, 1, 25), np.array([9.0, 9.0, -5.0, 0.0])
    with pm.Model():
        drift = pm.Data("x", x)
        move = AR1(0.9, 0.5, constant=drift)
        if form == "function":
            move = lambda g: pm.Normal.dist(drift[:, None] + 0.9 * g, 0.5)  # noqa: E731
        emission, series = lambda g: pm.Normal.dist(g, 0.4), np.repeat(["a", "b"], [10, 15])
        pmhmm.StateSpace("y", move, emission, observed=Y, series=series)
        medians = pmhmm.predictive({}, 2, data={"x": ahead}).quantile(0.5)
    for n, rows in enumerate((slice(10), slice(10, None))):
        y, constant = np.r_[Y[rows], np.nan, np.nan], np.r_[x[rows], ahead[2 * n : 2 * n + 2]]
        means = kalman(y, 0.9, 0.5, 0.4, constant)[1]["predicted"][0, -2:]
        np.testing.assert_allclose(medians[n], means, atol=1e-3)


def test_draws_whose_grids_differ_are_mixed():
    draws = posterior(sigma=[0.2, 1.0])
    for stated in (False, True):
        with pm.Model():
            sigma = pm.HalfNormal("sigma")
            grid = Grid(-4 - 8 * sigma, 4 + 8 * sigma, 100) if stated else None
            emission = lambda g: pm.Normal.dist(g, 0.4)  # noqa: E731
            pmhmm.StateSpace("y", AR1(0.9, sigma), emission, observed=Y, grid=grid)
            path = pmhmm.latent_path(draws, quantiles=[0.1])
            assert ("g" in pmhmm.state_probs(draws).coords) != stated
            assert pmhmm.relabel(draws).equals(draws)
        each = np.array([kalman(Y, 0.9, s, 0.4)[1]["smoothed"] for s in (0.2, 1.0)])
        cdf = stats.norm.cdf(path["quantiles"].values, each[:, 0], np.sqrt(each[:, 1]))
        np.testing.assert_allclose(cdf.mean(axis=0), 0.1, atol=0.003)


def test_volatility_and_its_moments():
    with pm.Model():
        pmhmm.StochasticVolatility("y", 0.95, 0.4, pm.HalfNormal("beta"), nu=6, observed=RETURNS)
        found, path = pmhmm.volatility({"beta": 0.8}), pmhmm.latent_path({"beta": 0.8})
        variance = float(pmhmm.moments({"beta": 0.8})["variance"])
    np.testing.assert_allclose(found["quantiles"], 0.8 * np.exp(path["quantiles"] / 2), rtol=1e-5)
    assert variance == pytest.approx(0.64 * 1.5 * np.exp(0.16 / (1 - 0.95**2) / 2), 1e-5)


@pytest.mark.parametrize("nu", [None, 5.0])
def test_leverage_agrees_with_its_own_logp(nu):
    def make(name=None, **options):
        family = pmhmm.StochasticVolatility
        arguments = {"phi": 0.8, "sigma": 0.6, "beta": 1.0, "nu": nu, "rho": -0.7} | options
        return family(name, **arguments) if name else family.dist(**arguments)

    rows = pt.dmatrix()
    logp = pm.compile([rows], pm.logp(make(shape=rows.shape, grid=Grid(-8, 8, 80)), rows))
    padded = np.r_[RETURNS, np.nan, np.nan]

    def with_value(t, values):
        return logp(np.where(np.arange(8) == t, np.reshape(values, (-1, 1)), padded))

    with pm.Model():
        make("y", observed=RETURNS)
        loo, residuals = pmhmm.log_likelihood({}), pmhmm.pseudo_residuals({}, "loo")
        exact, many = pmhmm.predictive({}, 2), posterior(unused=np.zeros(400)).drop_vars("unused")
        filled = pmhmm.sample_missing(many, random_seed=0)[0, :, 2]
    total = with_value(2, np.nan)[0]
    np.testing.assert_allclose(loo, [total - with_value(t, np.nan)[0] for t in range(6)], atol=1e-4)
    ahead = [with_value(t, 2.0)[0] - total for t in (6, 7)]
    np.testing.assert_allclose(exact.logp(2.0), ahead, atol=1e-4)

    def below(t, limit):
        x = np.linspace(-6, np.arcsinh(limit), 151)
        density = np.exp(with_value(t, np.sinh(x)) - with_value(t, np.nan)) * np.cosh(x)
        return integrate.simpson(density, x=x)

    for t in (1, 3, 5):
        assert stats.norm.cdf(residuals[t]) == pytest.approx(below(t, RETURNS[t]), abs=1e-4)
    assert float((filled < 0).mean()) == pytest.approx(below(2, 0.0), abs=0.08)


def test_forecast_paths_keep_leverage():
    many = posterior(unused=np.zeros(300)).drop_vars("unused")
    with pm.Model():
        pmhmm.StochasticVolatility("y", 0.8, 0.6, 1, rho=-0.7, observed=RETURNS)
        paths = pmhmm.forecast(many, 10, random_seed=0)
    y, g = paths["y"].values[0], paths["y_state"].values[0]
    errors, shocks = y[:, :-1] * np.exp(-g[:, :-1] / 2), g[:, 1:] - 0.8 * g[:, :-1]
    assert np.corrcoef(errors.ravel(), shocks.ravel())[0, 1] == pytest.approx(-0.7, abs=0.04)


def test_regimes_are_reported_and_relabelled():
    P, sigma = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0.3, 0.8])
    draws = posterior(P=[P, P[::-1, ::-1]], sigma=[sigma, sigma[::-1]])
    with pm.Model(coords={"regime": ["calm", "wild"]}):
        own = pm.Dirichlet("P", np.ones((2, 2))), 0.8, pm.HalfNormal("sigma", shape=2)
        pmhmm.MSSVt("y", *own, 1.0, 8.0, observed=RETURNS)
        ordered = pmhmm.relabel(draws, by="sigma")
        np.testing.assert_allclose(ordered["P"][0], [P, P])
        np.testing.assert_allclose(pmhmm.occupancy(ordered).sel(regime="calm"), 0.8, atol=1e-6)
        np.testing.assert_allclose(pmhmm.dwell_times(ordered)[0], [[10, 2.5]] * 2)
        stays = pmhmm.dwell_times(ordered, longest=3)[0, 0]
        np.testing.assert_allclose(stays, stats.geom.pmf([1, 2, 3], [[0.1], [0.4]]))
        first = pmhmm.state_probs(ordered, "predicted")[0].groupby("regime").sum()
        np.testing.assert_allclose(first, [0.8, 0.2], atol=1e-6)
        assert set(np.unique(pmhmm.sample_states(ordered, random_seed=0)["regime"])) <= {0, 1}
        assert [t.get_text() for t in pmhmm.plot_transitions(ordered).get_xticklabels()] == [
            "calm",
            "wild",
        ]
    plt.close("all")


@pytest.mark.parametrize(
    ("grid", "cause"), [(Grid(-2, 2, 40), "range"), (Grid(-8, 8, 16), "resolution")]
)
def test_check_grid_names_the_cause_and_a_cure(grid, cause):
    exact = kalman(Y, 0.9, 0.5, 0.4)[0].sum()
    with linear(grid=grid) as model, pytest.warns(UserWarning, match="Refit with grid=pmhmm.Grid"):
        report = pmhmm.check_grid({}, tolerance=0.01)
    error = model.compile_logp()({}) - exact
    assert float(report[f"{cause}_error"][0]) == pytest.approx(error, abs=5e-3)
    assert abs(error) > 0.1
    better = Grid(*(report[f"suggested_{name}"].item() for name in ("lower", "upper", "size")))
    assert linear(grid=better).compile_logp()({}) == pytest.approx(exact, abs=0.01)


def test_check_grid_passes_the_default():
    with linear() as model:
        report = pmhmm.check_grid({}, tolerance=0.01)
    error = model.compile_logp()({}) - kalman(Y, 0.9, 0.5, 0.4)[0].sum()
    assert report["ok"]
    assert float(report["error"][0]) == pytest.approx(error, abs=1e-5)


def test_plots():
    days = pd.date_range("2020-01-01", periods=6)
    with pm.Model():
        pmhmm.StochasticVolatility("y", 0.9, 0.4, 1, observed=pd.Series(RETURNS, days))
        for draw, summarise in (
            (pmhmm.plot_volatility, pmhmm.volatility),
            (pmhmm.plot_states, pmhmm.latent_path),
        ):
            ax, quantiles = draw({}), summarise({})["quantiles"]
            np.testing.assert_allclose(ax.lines[0].get_ydata(), quantiles.sel(quantile=0.5))
            band = ax.collections[0].get_paths()[0].vertices[:, 1]
            assert band.max() == pytest.approx(float(quantiles.sel(quantile=0.95).max()))
        assert len(pmhmm.plot_emissions({}).lines) == 1
        assert pmhmm.plot_transitions({}).images[0].get_extent()[0] < -3
        with pytest.raises(ValueError, match="continuous state and no regimes"):
            pmhmm.plot_dwell({})
    plt.close("all")


def test_paths_need_a_continuous_state():
    with pm.Model(), pytest.raises(ValueError, match="has discrete states"):  # noqa: PT012
        pmhmm.HMM("y", np.full((2, 2), 0.5), pm.Normal.dist([0, 1]), observed=Y)
        pmhmm.volatility({})
