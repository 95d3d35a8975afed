"""Backtests, against a NumPy filter with SciPy's cdfs and root finder.

The emissions compared are not normal, as PyMC 5's normal cdf is right to only eight digits.
"""

from datetime import date

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from helpers import fixed_model, posterior, without_a_cdf
from scipy import optimize, stats

import pmhmm
from pmhmm.posterior.binding.arguments import Source
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.rows import rows_from
from pmhmm.posterior.checking.backtesting import OneStep

pytestmark = pytest.mark.usefixtures("interpreted")

P, SIGMA = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.7, 2.0])
Y = 1.5 * np.random.default_rng(0).standard_t(4, 40)
Y[[5, 33]] = np.nan
WEEKDAYS = pd.bdate_range("2020-12-21", periods=12, name="day")


def predicted(y, P, law):
    """Return Pr(state at t | earlier y), (T, K)."""
    P = np.broadcast_to(P, (len(y), *np.shape(P)[-2:]))
    density = (law.pmf if hasattr(law, "pmf") else law.pdf)(y[:, None])
    weights = [reference.stationary(P[0])]
    for t in range(1, len(y)):
        filtered = weights[-1] * (1 if np.isnan(y[t - 1]) else density[t - 1])
        weights.append(filtered / filtered.sum() @ P[t])
    return np.array(weights)


def assert_matches(found, y, start, alpha, draws):
    """`draws` has each draw's predicted weights and emission law."""

    def cdf(x, t):
        return np.mean([(weights * law.cdf(x))[t].sum() for weights, law in draws])

    rows = range(start, len(y))
    limit = [optimize.brentq(lambda x, t: cdf(x, t) - alpha, -99, 99, (t,), 1e-13) for t in rows]
    residual = stats.norm.ppf([cdf(y[t], t) for t in rows])
    seen = ~np.isnan(y[start:])
    np.testing.assert_allclose(found["value_at_risk"], limit, rtol=1e-9)
    np.testing.assert_allclose(found["residual"], residual, rtol=1e-9)
    np.testing.assert_array_equal(found["observed"], y[start:])
    np.testing.assert_array_equal(found["exception"], y[start:] < limit)
    assert found["n_exceptions"] == (y[start:] < limit).sum()
    assert (found["n_tested"], found["n_expected"]) == (seen.sum(), alpha * seen.sum())
    np.testing.assert_allclose(
        [found["jarque_bera"], found["jarque_bera_pvalue"]], stats.jarque_bera(residual[seen]), 1e-8
    )


def scale_model(y):
    with pm.Model() as model:
        pmhmm.HMM("y", P, pm.StudentT.dist(5, sigma=pm.HalfFlat("sigma", shape=2)), observed=y)
    return model


@pytest.mark.parametrize(("draws", "step"), [(2, 30), (16, 2)])
def test_hmm_mixed_over_evenly_spread_draws(draws, step):
    sigmas = SIGMA * np.random.default_rng(1).lognormal(0, 0.3, (31, 2))
    model = scale_model(Y[:30])
    found = pmhmm.backtest(posterior(sigma=sigmas), 30, 0.2, draws=draws, observed=Y, model=model)
    laws = [stats.t(5, scale=sigma) for sigma in sigmas[::step]]
    assert_matches(found, Y, 30, 0.2, [(predicted(Y, P, law), law) for law in laws])
    assert found["n_exceptions"] > 0


def test_hsmm():
    stay, sizes, jump = np.array([4.0, 1.5]), [9, 5], 1 - np.eye(2)
    with pm.Model():
        emission = pm.Logistic.dist(0, SIGMA)
        pmhmm.HSMM("y", pmhmm.dwell.poisson(stay), emission, sizes=sizes, observed=Y)
        found = pmhmm.backtest({}, -15)
    hazards = [reference.hazards(stats.poisson(stay[k], loc=1), sizes[k]) for k in range(2)]
    matrix, law = reference.expanded_chain(hazards, jump)[0], stats.logistic(0, SIGMA.repeat(sizes))
    assert_matches(found, Y, 25, 0.01, [(predicted(Y, matrix, law), law)])


@pytest.mark.parametrize("slope", [None, 0.8])
def test_covariates_in_the_chain_and_the_emission(slope):
    x = np.random.default_rng(2).uniform(0.1, 0.9, len(Y))
    with pm.Model():
        known = pm.Data("x", x[:30])
        matrices = P + known[:, None, None] * (np.eye(2) - P)
        emission = pm.Logistic.dist(slope * known[:, None] if slope else 0, SIGMA)
        pmhmm.HMM("y", matrices, emission, observed=Y[:30])
        found = pmhmm.backtest({}, 30, 0.1, observed=Y, data={"x": x})
    law = stats.logistic((slope or 0) * x[:, None], SIGMA)
    weights = predicted(Y, P + x[:, None, None] * (np.eye(2) - P), law)
    assert_matches(found, Y, 30, 0.1, [(weights, law)])


def test_counts():
    y, rates = np.array([1, 3, 12, np.nan, 14, 2, 0, 9, 11, 1]), np.linspace([2, 9], [4, 14], 20)
    with pm.Model():
        pmhmm.HMM("y", P, pm.Poisson.dist(pm.HalfFlat("rate", shape=2)), observed=y[:2])
        found = pmhmm.backtest(posterior(rate=rates), 0, 0.2, random_seed=0, observed=y)
    counts = np.arange(-1, 40)
    laws = [stats.poisson(rate) for rate in rates]
    cdf = np.mean([predicted(y, P, law) @ law.cdf(counts[:, None]).T for law in laws], axis=0)
    limit = counts[(cdf >= 0.2).argmax(axis=1)]
    np.testing.assert_array_equal(found["value_at_risk"], limit)
    np.testing.assert_array_equal(found["exception"], y < limit)
    below, upto = (
        np.array([np.interp(y[t] - n, counts, cdf[t]) for t in range(10)]) for n in (1, 0)
    )
    shares = np.random.default_rng(0).random(10)
    np.testing.assert_allclose(stats.norm.cdf(found["residual"]), below + shares * (upto - below))


def test_published_zones_for_644_days():
    y = np.where(np.arange(644) < np.array([[0], [10], [11], [17], [18]]), -3.0, 0.0)
    found = pmhmm.backtest({}, 0, model=fixed_model([[1.0]], pm.Normal.dist([0.0]), y))
    assert found["n_exceptions"].values.tolist() == [0, 10, 11, 17, 18]
    assert found["zone"].values.tolist() == ["green", "green", "yellow", "yellow", "red"]


def test_a_panel_has_a_summary_for_each_series(tmp_path):
    y, sigmas = Y[:24].reshape(2, 12), np.array([SIGMA, 2 * SIGMA])
    coords, emission = {"who": list("ab"), "day": WEEKDAYS}, pm.Logistic.dist(0, sigmas[:, None])
    with fixed_model(P, emission, y, coords, dims=("who", "day")):
        found = pmhmm.backtest({}, "2020-12-24", 0.2)
    assert (found["exception"].dims, found["zone"].dims) == (("who", "day"), ("who",))
    assert list(found.indexes["day"]) == list(WEEKDAYS[3:])
    for who, own, sigma in zip("ab", y, sigmas, strict=True):
        law = stats.logistic(0, sigma)
        assert_matches(found.sel(who=who), own, 3, 0.2, [(predicted(own, P, law), law)])
    found.to_netcdf(tmp_path / "found.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "found.nc", engine="h5netcdf"), found)


@pytest.mark.parametrize(("start", "firsts"), [(4, (4, 4)), (2004, (4, 0))])
def test_long_format_starts_within_each_series(start, firsts, tmp_path):
    years = pd.Index([*range(2000, 2012), *range(2006, 2016), 2000, 2001], name="year")
    y, labels, law = (
        pd.Series(Y[:24], years),
        np.repeat(list("abc"), [12, 10, 2]),
        stats.logistic(0, SIGMA),
    )
    with fixed_model(P, pm.Logistic.dist(0, SIGMA), y, series=labels):
        found = pmhmm.backtest({}, start, 0.2)
        with pytest.raises(ValueError, match="the selected series has no rows"):
            pmhmm.plot_backtest({}, start, select={"series": "c"})
    for label, first in zip("ab", firsts, strict=True):
        own = Y[:24][labels == label]
        one = found.sel(series=label, y_dim_0=found["series_label"] == label)
        assert_matches(one, own, first, 0.2, [(predicted(own, P, law), law)])
    short = found.sel(series="c")
    assert (short["n_tested"], short["zone"], short["jarque_bera"].isnull()) == (0, "none", True)
    found.to_netcdf(tmp_path / "found.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "found.nc", engine="h5netcdf"), found)


STARTS = {
    "years": (range(1975, 1987), {0: 0, 11: 11, -12: 0, 1980: 5}, [12, -13, 1987, 1980.5, "x"]),
    "rows": (range(12), {np.int64(3): 3}, [0.8, True, None, [3]]),
    "dates": (
        WEEKDAYS,
        {"2020-12-26": 5, date(2020, 12, 23): 2, WEEKDAYS[4]: 4, "2021-01": 9, 2021: 9},
        ["2020-12-01", "2021-02-01", "soon", 500, None],
    ),
    "date objects": (WEEKDAYS.date, {"2020-12-23": 2, date(2020, 12, 26): 5}, [12]),
    "months": (pd.period_range("2020-06", periods=12, freq="M"), {"2020-08": 2, 2021: 7}, [2019]),
    "names": (list("abcdefghijkl"), {"c": 2}, ["cc"]),
}


@pytest.mark.parametrize("case", STARTS)
def test_start_is_a_position_or_a_label(case):
    labels, good, bad = STARTS[case]
    fit = Fit({}, Source(fixed_model(P, pm.Logistic.dist(0, SIGMA), pd.Series(Y[:12], labels))))
    for start, first in good.items():
        assert rows_from(fit, start).tolist() == list(range(first, 12))
    for start in bad:
        with pytest.raises(ValueError, match=r"^start is .*position from -12 to 11"):
            rows_from(fit, start)


def test_only_the_fitted_rows_bring_a_warning(recwarn):
    point = {"sigma": SIGMA}
    with scale_model(Y), pytest.warns(UserWarning, match="model's own data") as caught:
        pmhmm.backtest(point, 30)
    assert caught[0].filename == __file__
    with pm.Model():
        emission = pm.Normal.dist(0, pm.HalfFlat("sigma", shape=2))
        pmhmm.HMM("y", P, emission, observed=pm.Data("returns", Y[:3]))
        pmhmm.backtest(point, 3, observed=Y)
        pmhmm.backtest(point, 3, data={"returns": Y[:5]})
    assert not [warning for warning in recwarn if "own data" in str(warning.message)]


def test_a_value_beyond_the_cdfs_precision_fails_jarque_bera():
    found = pmhmm.backtest(
        {}, 0, model=fixed_model([[1.0]], pm.Uniform.dist([0], 1), [0.2, 0.6, 0])
    )
    assert (found["jarque_bera"], found["jarque_bera_pvalue"]) == (np.inf, 0)


def test_the_search_needs_few_cdfs_and_only_of_the_tested_rows(monkeypatch):
    sigmas, sizes = SIGMA * np.random.default_rng(1).lognormal(0, 0.05, (100, 2)), []
    fit = Fit(posterior(sigma=sigmas), Source(scale_model(Y)))
    forecasts = OneStep(fit, np.arange(30, 40), 100)
    logcdf = forecasts._tails["logcdf"]
    monkeypatch.setitem(
        forecasts._tails, "logcdf", lambda n, x: sizes.append(x.size) or logcdf(n, x)
    )
    forecasts.quantile(0.01)
    assert sum(sizes) < 8 * 100 * 10


@pytest.mark.parametrize(
    ("emission", "y", "options", "message"),
    [
        (pm.Logistic.dist(0, SIGMA), Y, {"alpha": 1}, "alpha is 1, but"),
        (pm.Logistic.dist(0, SIGMA), Y, {"alpha": [0.01]}, r"alpha is \[0.01\], but"),
        (pm.Logistic.dist(0, SIGMA), Y, {"draws": 0}, "draws is 0, but"),
        (without_a_cdf(SIGMA), [0.1, 0.2], {}, "that needs the emission's cdf"),
        (pm.MvNormal.dist(P, np.eye(2)), np.ones((3, 2)), {}, r"each observation has shape \(2,\)"),
    ],
)
def test_errors(emission, y, options, message):
    with pytest.raises(ValueError, match=f"^backtest: {message}"):
        pmhmm.backtest({}, 1, model=fixed_model(P, emission, y), **options)
