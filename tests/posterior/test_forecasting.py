import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import fixed_model, posterior
from scipy import special, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P, MU = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([2.0, 9.0])
Y = np.array([1, 3, 2, 10, 8])


def weights_ahead(E, moves, past=P):
    """Return the state probabilities after each of the future moves."""
    weights = [special.softmax(reference.forward(E, past)[-1])]
    for move in moves:
        weights.append(weights[-1] @ move)
    return np.array(weights[1:])


def poisson_logs(y, mu=MU):
    return stats.poisson.logpmf(np.c_[y], mu)


def test_published_joint_forecast_of_the_geyser():
    y = (pmhmm.datasets.geyser()["duration"] >= 3).to_numpy()
    with fixed_model([[0, 1], [0.827, 0.173]], pm.Bernoulli.dist([0.225, 1]), y):
        assert pmhmm.predictive({}, 1).logp(1).item() == pytest.approx(0, abs=1e-15)
        paths = pmhmm.forecast({}, 3, observed=[y[-20:]] * 40_000, random_seed=0)["y"].values
    assert paths[:, 0].all()
    shares = np.bincount(paths[:, 1:] @ [2, 1], minlength=4) / 40_000
    assert shares[0] == 0
    np.testing.assert_allclose(shares[1:], [0.641, 0.111, 0.248], atol=0.007)


def test_published_next_value():
    with fixed_model([[1 / 2, 1 / 2], [1 / 4, 3 / 4]], pm.Bernoulli.dist([1 / 2, 1]), [1, 1]):
        assert np.exp(pmhmm.predictive({}, 1).logp(1).item()) == pytest.approx(29 / 34)


@pytest.mark.parametrize(
    ("family", "scipy_family"), [(pm.Poisson, stats.poisson), (pm.Normal, stats.norm)]
)
def test_predictive_is_the_mixture_over_states_and_draws(family, scipy_family):
    means = np.array([MU, 1.5 * MU, 0.8 * MU])
    with pm.Model():
        pmhmm.HMM("y", P, family.dist(pm.HalfFlat("mu", shape=2)), observed=Y)
        found = pmhmm.predictive(posterior(mu=means), steps=3)
    log_density = getattr(scipy_family, "logpmf", None) or scipy_family.logpdf
    weights = np.array([weights_ahead(log_density(Y[:, None], mu), [P] * 3) for mu in means])

    def mixed(function, x):
        return (
            (weights * function(np.asarray(x)[..., None, :, None], means[:, None])).sum(-1).mean(-2)
        )

    np.testing.assert_allclose(found.state_probs, weights.mean(axis=0), rtol=1e-9)
    density = mixed(lambda x, mu: np.exp(log_density(x, mu)), [4, 0, 11])
    np.testing.assert_allclose(np.exp(found.logp([4, 0, 11])), density, rtol=1e-9)
    grid = np.array([-np.inf, -1, 2.5, 7, np.inf])
    assert found.cdf(grid).dims == ("value", "step")
    np.testing.assert_allclose(found.cdf(grid), mixed(scipy_family.cdf, grid[:, None]), rtol=1e-6)
    np.testing.assert_array_equal(found.cdf(xr.DataArray(grid, dims="x")), found.cdf(grid))

    levels = np.array([[1e-6], [0.5], [0.999]])
    quantiles = found.quantile(levels.ravel())
    assert quantiles.dims == ("quantile", "step")
    assert found.quantile(0.5).dims == ("step",)
    if family is pm.Poisson:
        assert (found.cdf(quantiles) >= levels).all()
        assert (found.cdf(quantiles - 1) < levels).all()
        assert (found.logp(2.5) == -np.inf).all()
    else:
        np.testing.assert_allclose(found.cdf(quantiles) / levels, 1, rtol=1e-9)


def test_vector_emissions():
    means, y = np.array([[0.0, 1.0], [3.0, -1.0]]), np.array([[0.2, 1.0], [2.5, 0.0]])
    with fixed_model(
        P, pm.MvNormal.dist(means, np.eye(2)), y, {"t": [5, 6], "xy": list("xy")}, dims=("t", "xy")
    ):
        found, paths = pmhmm.predictive({}, 3), pmhmm.forecast({}, 3)
    weights = weights_ahead(stats.norm.logpdf(y[:, None], means).sum(-1), [P] * 3)
    np.testing.assert_allclose(
        np.exp(found.logp([1, 1])), weights @ stats.norm.pdf(1, means).prod(-1)
    )
    assert (paths["y"].dims, paths["y_state"].dims) == (("step", "xy"), ("step",))
    with pytest.raises(ValueError, match="multivariate"):
        found.quantile(0.5)


def moves_at(x, xp=np):
    logits = np.log(P) + np.eye(2) * x[:, None, None]
    return xp.exp(logits) / xp.exp(logits).sum(axis=-1, keepdims=True)


X = np.linspace(-1, 1, 5)


def covariate_model():
    with pm.Model() as model:
        x, z = pm.Data("x", X), pm.Data("z", X)
        pmhmm.HMM("y", moves_at(x, pt), pm.Poisson.dist(MU * pt.exp(x + z)[:, None]), observed=Y)
    return model


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_future_covariates(steps):
    x, z = np.linspace(2, 0, steps), np.linspace(0, -1, steps)
    with covariate_model() as model:
        found = pmhmm.predictive({}, steps, data={"x": x, "z": z})
        assert pmhmm.forecast({}, steps, data={"x": x, "z": z + 20})["y"].min() > 1e7
    weights = weights_ahead(poisson_logs(Y, MU * np.exp(2 * X)[:, None]), moves_at(x), moves_at(X))
    expected = (weights * stats.poisson.pmf(4, MU * np.exp(x + z)[:, None])).sum(axis=1)
    np.testing.assert_allclose(np.exp(found.logp(4)), expected, rtol=1e-9)
    np.testing.assert_array_equal(model["x"].get_value(), X)


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_covariates_without_future_rows_are_named(steps):
    with covariate_model():
        with pytest.raises(ValueError, match=r"^forecast: P varies .* pm.Data 'x'"):
            pmhmm.forecast({}, steps)
        with pytest.raises(ValueError, match=r"emission varies .* pm.Data 'z'"):
            pmhmm.predictive({}, steps, data={"x": np.zeros(steps)})
        with pytest.raises(ValueError, match=f"needs {steps} future rows.*'x': \\(7,\\)"):
            pmhmm.forecast({}, steps, data={"x": np.zeros(7), "z": np.zeros(7)})
    with pytest.raises(ValueError, match=r"P varies .* constant of shape \(5, 2, 2\)"):
        pmhmm.forecast({}, steps, model=fixed_model(moves_at(X), pm.Poisson.dist(MU), Y))


def test_a_stated_shape_is_not_a_covariate():
    with fixed_model(P, pm.Poisson.dist(MU, shape=(5, 2)), Y):
        assert pmhmm.forecast({}, 2)["y"].shape == (2,)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (range(2000, 2010, 2), [2010, 2012]),
        (
            pd.date_range("2020-08-31", periods=5, freq="ME"),
            pd.to_datetime(["2021-01-31", "2021-02-28"]),
        ),
        (pd.bdate_range("2024-01-05", periods=5), pd.to_datetime(["2024-01-12", "2024-01-15"])),
        (
            pd.period_range("2020Q1", periods=5, freq="Q"),
            pd.period_range("2021Q2", periods=2, freq="Q"),
        ),
        ([1, 2, 4, 8, 16], None),
        (list("abcde"), None),
    ],
)
@pytest.mark.parametrize("by_dims", [True, False])
def test_a_regular_index_continues(index, expected, by_dims):
    y = pd.Series(Y, pd.Index(index, name="when"))
    options = {"coords": {"when": index}, "dims": "when"} if by_dims else {}
    future = pmhmm.forecast({}, 2, model=fixed_model(P, pm.Poisson.dist(MU), y, **options))
    assert future["step"].values.tolist() == [1, 2]
    if expected is None:
        assert "when" not in future.coords
    else:
        assert list(pd.Index(future["when"].values)) == list(expected)


def test_long_format_series_go_on_from_their_own_ends():
    matrices, subject = np.array([P, P[::-1]]), np.array([0, 0, 0, 1, 1])
    with pm.Model(coords={"year": [2000, 2001, 2002, 1990, 1991]}):
        emission = pm.Poisson.dist(MU * pm.Data("exposure", np.ones(5))[:, None])
        each = pm.Dirichlet("P", np.ones((2, 2, 2)))[subject]
        pmhmm.HMM("y", each, emission, series=list("aaabb"), observed=Y, dims="year")
        data = {"exposure": [1, 1, 1, 0, 0, 0]}
        found = pmhmm.predictive({"P": matrices}, 3, data=data).state_probs
        paths = pmhmm.forecast({"P": matrices}, 3, data=data, random_seed=0)["y"]
    assert found.dims == ("series", "step", "state")
    assert paths["year"].values.tolist() == [[2003, 2004, 2005], [1992, 1993, 1994]]
    assert paths.sum("step").astype(bool).values.tolist() == [True, False]
    for label, y, move in (("a", Y[:3], matrices[0]), ("b", Y[3:], matrices[1])):
        np.testing.assert_allclose(
            found.sel(series=label), weights_ahead(poisson_logs(y), [move] * 3, move)
        )


def test_wide_panels_and_trailing_gaps():
    matrices = np.array([P, P[::-1]])
    with fixed_model(matrices[:, None], pm.Poisson.dist(MU), [Y, [*Y[:3], None, None]]):
        found = pmhmm.predictive({}, 2).state_probs
    np.testing.assert_allclose(found[0], weights_ahead(poisson_logs(Y), [P] * 2))
    expected = weights_ahead(poisson_logs(Y[:3]), [matrices[1]] * 4, matrices[1])[2:]
    np.testing.assert_allclose(found[1], expected)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: pm.Censored.dist(d, -500, 500)])
def test_a_custom_emission_follows_the_draws_and_the_future_rows(wrap):
    with pm.Model():
        mean = pm.Normal("mu", shape=2) + pm.Data("x", X)[:, None]
        emission = pm.CustomDist.dist(
            mean, dist=lambda mu, size: pm.Normal.dist(mu, 0.01, size=size)
        )
        pmhmm.HMM("y", P, wrap(emission), observed=Y.astype(float))
        found = pmhmm.forecast(posterior(mu=[[100, 100], [-100, -100]]), 2, data={"x": [0, 10]})
    np.testing.assert_allclose(found["y"][0], [[100, 110], [-100, -90]], atol=0.1)


@pytest.mark.parametrize("steps", [3, 5])
@pytest.mark.parametrize(
    "along_time",
    [
        lambda x: x - x.mean(),
        lambda x: (x + 1).cumsum(),
        lambda x: pt.arange(x.shape[0]),
        lambda x: pt.arange(5),
    ],
)
def test_a_graph_that_computes_along_time_is_refused(along_time, steps):
    with pm.Model():
        pmhmm.HMM("y", P, pm.Normal.dist(MU + along_time(pm.Data("x", X))[:, None]), observed=Y)
        with pytest.raises(ValueError, match="emission is computed along time"):
            pmhmm.forecast({}, steps, data={"x": 2.0 + np.arange(steps)})


def test_a_parameter_as_long_as_the_series_is_not_a_covariate():
    with pm.Model():
        effect = pm.Normal("effect", shape=5)[pm.Data("month", np.arange(5))]
        pmhmm.HMM("y", P, pm.Normal.dist(effect[:, None] * np.ones(2)), observed=Y)
        found = pmhmm.predictive({"effect": X}, 5, data={"month": np.arange(5)[::-1]})
    np.testing.assert_allclose(found.quantile(0.5), X[::-1], atol=1e-9)


def test_future_rows_for_the_observed_data_are_pointed_out():
    with pm.Model():
        pmhmm.HMM("y", P, pm.Poisson.dist(MU), observed=pm.Data("counts", Y))
        with pytest.warns(UserWarning, match="'counts'] is not used.*`observed=`"):
            pmhmm.forecast({}, 2, data={"counts": [5, 5]})
