"""Each picture shows the numbers that it claims to."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import SERIES_PLOTS, fixed_model, posterior
from scipy import integrate

import pmhmm
from pmhmm.plots.checks import sample_acf

pytestmark = pytest.mark.usefixtures("interpreted")

P, MU = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([2.0, 9.0])
DAYS = pd.date_range("2020-01-01", periods=8)
Y = pd.Series([1, 3, np.nan, 10, 8, 2, 2, 9], DAYS)
PLOTS = [*SERIES_PLOTS, "plot_backtest"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def model():
    with fixed_model(P, pm.Poisson.dist(MU), Y) as model:
        yield model


def test_states(model):
    ax = pmhmm.plot_states({})
    assert ax.collections[2].get_offsets()[:, 1].tolist() == [10, 8, 9]
    assert list(ax.lines[0].get_xdata()) == list(DAYS)
    assert type(ax.xaxis.get_major_formatter()).__name__ == "ConciseDateFormatter"


def test_forecast(model):
    days, median = pmhmm.plot_forecast({}, 3).lines[1].get_data()
    assert list(days) == list(pd.date_range("2020-01-09", periods=3))
    np.testing.assert_array_equal(median, pmhmm.predictive({}, 3).quantile(0.5))


def test_emissions_are_weighted_by_their_share():
    with fixed_model(P, pm.Normal.dist(MU, 0.1), [1.0, 2.0, 2.0, 10.0]):
        areas = [
            integrate.trapezoid(*line.get_data()[::-1]) for line in pmhmm.plot_emissions({}).lines
        ]
    np.testing.assert_allclose(areas, [0.75, 0.25, 1], rtol=1e-6)


def test_residuals(model):
    left, _ = pmhmm.plot_residuals({}, random_seed=0)
    expected = np.sort(pmhmm.pseudo_residuals({}, random_seed=0))[:-1]
    np.testing.assert_array_equal(left.lines[1].get_ydata(), expected)


def test_acf(model):
    np.testing.assert_allclose(
        pmhmm.plot_acf({}, 3).lines[-1].get_ydata(), pmhmm.acf({}, [1, 2, 3])
    )
    np.testing.assert_allclose(sample_acf(np.array([1.0, 2, 3, 4]), 2), [0.25, -0.3])


def test_backtest(model):
    ax, found = pmhmm.plot_backtest({}, 1, 0.4), pmhmm.backtest({}, 1, 0.4)
    data, limit, exceptions = ax.lines
    np.testing.assert_array_equal(data.get_ydata(), Y[1:])
    np.testing.assert_array_equal(limit.get_ydata(), found["value_at_risk"])
    assert list(exceptions.get_xdata()) == [DAYS[5]]
    assert ax.get_title("right") == "1 in 6, against 2.4 expected; zone: green"


def test_transitions(model):
    np.testing.assert_allclose(pmhmm.plot_transitions({}).images[0].get_array(), P)


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_one_series_of_a_panel_on_given_axes(name, layout):
    y, matrices, draws = Y.to_numpy(), np.array([P, P[::-1]]), posterior(mu=[MU, 1.1 * MU])

    def drawn(P, y, select=None, **options):
        with pm.Model(coords={"who": list("ab"), "t": range(4)}):
            pmhmm.HMM("y", P, pm.Normal.dist(pm.Flat("mu", shape=2)), observed=y, **options)
            axes = plt.subplots(1, 2 if name == "plot_residuals" else 1)[1]
            more = {}
            if name == "plot_backtest":
                more = {"start": 1, "observed": y, "series": options.get("series")}
            assert getattr(pmhmm, name)(draws, **more, select=select, ax=axes) is axes
        ax = np.ravel(axes)[0]
        ax.figure.canvas.draw()
        return np.concatenate(
            [line.get_ydata() for line in ax.lines] + [i.get_array().ravel() for i in ax.images]
        )

    if layout == "wide":
        found = drawn(matrices[:, None], y.reshape(2, 4), {"who": "b"}, dims=("who", "t"))
    else:
        found = drawn(matrices.repeat(4, axis=0), y, {"series": "b"}, series=list("aaaabbbb"))
    np.testing.assert_allclose(found, drawn(matrices[1], y[4:]), rtol=1e-9)


def test_a_fan_without_a_cdf_comes_from_paths():
    with pm.Model():
        pmhmm.HMM("y", P, pm.VonMises.dist(pm.Flat("mu", shape=2), 50.0), observed=[1.0, 1.0])
        ax = pmhmm.plot_forecast(posterior(mu=[[1.0, -1.0]] * 20), 1, random_seed=0)
    assert ax.lines[1].get_ydata() == pytest.approx([1], abs=0.1)


def test_a_bad_selection_is_named(model):
    with pytest.raises(ValueError, match=r"^plot_states: select has 'who'"):
        pmhmm.plot_states({}, select={"who": "b"})
