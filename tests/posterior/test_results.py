"""What all functions on a result share: its forms, new data, storage, seeds and errors."""

import tracemalloc
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import arviz_result, fixed_model, posterior, run_python

import pmhmm
from pmhmm.posterior.binding import draws

pytestmark = pytest.mark.usefixtures("interpreted")

P, RATE = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([2.0, 9.0])
Y = pd.Series([1, 3, None, 10, 8, 2], pd.date_range("2020-01-01", periods=6))

FUNCTIONS = {
    "state_probs": pmhmm.state_probs,
    "viterbi": pmhmm.viterbi,
    "sample_states": partial(pmhmm.sample_states, random_seed=1),
    "sample_missing": partial(pmhmm.sample_missing, random_seed=1),
    "forecast": partial(pmhmm.forecast, steps=3, random_seed=1),
    "predictive": lambda *a, **k: pmhmm.predictive(*a, steps=3, **k).quantile([0.1, 0.9]),
    "log_likelihood": pmhmm.log_likelihood,
    "pseudo_residuals": partial(pmhmm.pseudo_residuals, random_seed=1),
    "moments": pmhmm.moments,
    "acf": pmhmm.acf,
    "occupancy": pmhmm.occupancy,
    "expected_transitions": partial(pmhmm.expected_transitions, steps=9),
    "dwell_times": pmhmm.dwell_times,
}


def build(y=Y):
    with pm.Model(coords={"day": y.index, "state": ["calm", "busy"]}) as model:
        emission = pm.Poisson.dist(pm.Gamma("rate", RATE, 1, dims="state"))
        pmhmm.HMM("y", pm.Dirichlet("P", 10 * P), emission, observed=y, dims="day")
    return model


def result(count=6):
    rng = np.random.default_rng(0)
    return posterior(
        2, P=rng.dirichlet([9, 9], (count, 2)), rate=rng.gamma(50 * RATE, 0.02, (count, 2))
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_forms_seeds_and_storage(name, tmp_path):
    function = partial(FUNCTIONS[name], model=build())
    found = function(arviz_result(result()))
    xr.testing.assert_identical(function(result()), found)
    found.to_netcdf(tmp_path / "found.nc", engine="h5netcdf")
    load = xr.load_dataset if isinstance(found, xr.Dataset) else xr.load_dataarray
    xr.testing.assert_identical(load(tmp_path / "found.nc", engine="h5netcdf"), found)
    at_a_point = function({"P": P, "rate": RATE})
    assert set(at_a_point.dims) == set(found.dims) - {"chain", "draw"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_new_data_equal_a_model_built_on_them(name):
    new = pd.Series([9, None, 0, 4], pd.date_range("2031-05-01", periods=4))
    found = FUNCTIONS[name](result(), model=build(), observed=new)
    xr.testing.assert_allclose(found, FUNCTIONS[name](result(), model=build(new)), rtol=1e-12)


def test_another_seed_gives_other_draws():
    with build():
        first, second = (pmhmm.forecast(result(), 20, random_seed=seed) for seed in (1, 2))
    assert all((first[name] != second[name]).any() for name in first)
    assert len(np.unique(first["y"].values.reshape(6, -1), axis=0)) == 6


def test_new_data_with_covariates_flags_and_labels():
    def panel(x, y, series, missing):
        with pm.Model() as model:
            emission = pm.Poisson.dist(RATE * pm.Data("x", x)[:, None])
            flags = pm.Data("gaps", np.array(missing, bool))
            pmhmm.HMM("y", P, emission, series=series, missing=flags, observed=pm.Data("data", y))
        return model

    x, y, series = [2.0, 1.0, 0.5, 1.0], [5, 2, 1, 9], list("ccdd")
    with panel(np.ones(3), [1, 2, 3], list("aab"), [0, 1, 0]):
        found = pmhmm.state_probs({}, observed=y, series=series, data={"x": x})
        with pytest.raises(ValueError, match=r"emission has shape \(3, 2\).*`data=`"):
            pmhmm.state_probs({}, observed=y, series=series)
        with pytest.raises(ValueError, match=r"series has shape \(3,\).*`series=`"):
            pmhmm.state_probs({}, observed=y, data={"x": x})
    np.testing.assert_allclose(found, pmhmm.state_probs({}, model=panel(x, y, series, [0] * 4)))


def test_set_data_between_calls_is_seen():
    with pm.Model():
        pmhmm.HMM("y", P, pm.Poisson.dist(RATE), observed=pm.Data("data", [0, 0]))
        assert pmhmm.viterbi({}).values.tolist() == [0, 0]
        pm.set_data({"data": [20, 20, 20]})
        assert pmhmm.viterbi({}).values.tolist() == [1, 1, 1]


def test_a_parameter_that_is_another_observed_variable():
    with pm.Model():
        trials = pm.Poisson("trials", 5, observed=[4, 9])
        pmhmm.HMM("y", P, pm.Binomial.dist(trials[:, None], [0.2, 0.7]), observed=[4, 1])
        found = pmhmm.state_probs({})
    same = fixed_model(P, pm.Binomial.dist([[4], [9]], [0.2, 0.7]), [4, 1])
    np.testing.assert_allclose(found, pmhmm.state_probs({}, model=same), rtol=1e-6)


def test_stored_terms_leave_out_gaps_and_suit_arviz():
    idata = arviz_result(result(400))
    with build():
        terms = pmhmm.log_likelihood(idata)
        pmhmm.log_likelihood(idata, observed=[1, 2])
    xr.testing.assert_identical(idata.log_likelihood["y"], terms.drop_isel(day=2))
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()


def test_stored_terms_of_a_panel_with_gaps_join_those_of_other_variables():
    with pm.Model():
        rate = pm.Gamma("rate", RATE, 1)
        pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=[[1, None], [2, 3]])
        pmhmm.HMM("z", P, pm.Poisson.dist(rate), observed=[4])
        idata = arviz_result(result()[["rate"]])
        with pytest.raises(ValueError, match=r"\['y', 'z'\]. Pass `var_name`"):
            pmhmm.log_likelihood(idata)
        for name in "yz":
            pmhmm.log_likelihood(idata, var_name=name)
    assert [idata.log_likelihood[name].shape for name in "yz"] == [(2, 3, 3), (2, 3, 1)]


def test_a_result_reloaded_in_a_new_process(tmp_path):
    idata, path = arviz_result(result()), str(tmp_path / "idata.nc")
    expected = pmhmm.log_likelihood(idata, model=build())
    idata.to_netcdf(path, engine="h5netcdf")
    code = (
        "import arviz as az, pmhmm, test_results as t\n"
        f"print(float(pmhmm.log_likelihood(az.from_netcdf({path!r}), model=t.build()).sum()))"
    )
    assert float(run_python(code)) == pytest.approx(float(expected.sum()), rel=1e-12)


def test_the_average_needs_no_memory_per_draw():
    model = build(pd.Series(np.arange(5000) % 9))

    def peak(count):
        draws = result(count)
        tracemalloc.start()
        pmhmm.state_probs(draws, model=model, progressbar=False)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(200) < peak(2) + 20 * 5000 * 2 * 8


@pytest.mark.parametrize("progressbar", [True, False])
def test_a_long_task_shows_progress(progressbar, monkeypatch, capsys):
    monkeypatch.setattr(draws, "_PATIENCE", 0)
    pmhmm.viterbi(result(), model=build(), progressbar=progressbar)
    assert ("100%" in capsys.readouterr().err) == progressbar


@pytest.mark.parametrize(
    ("idata", "options", "message"),
    [
        ({"P": P}, {}, "no variable 'rate'"),
        ({"P": P, "rate": [1, 2, 3]}, {}, r"'rate' has shape \(3,\) in the result but \(2,\)"),
        ({"P": P.T, "rate": RATE}, {}, "P sums to 1"),
        ({"P": P, "rate": [0, 0]}, {}, "data are impossible"),
        ([1, 2], {}, "idata must be"),
        (result().isel(draw=[]), {}, "no draws"),
        (result(), {"var_name": "rate"}, "'rate' is not a pmhmm variable"),
        (result(), {"kind": "best"}, "kind is 'best'"),
        (result(), {"data": {"x": 1}}, "data has 'x'"),
        (result(), {"observed": [1, -2]}, r"observed\[1\] is -2"),
        (result(), {"model": None}, "no model in context"),
    ],
)
def test_errors_name_the_function_and_the_cause(idata, options, message):
    with pytest.raises((ValueError, TypeError), match=f"^state_probs: .*{message}"):
        pmhmm.state_probs(idata, **({"model": build()} | options))


def test_a_result_from_another_model():
    with pm.Model():
        pm.Poisson(
            "other", pm.Gamma("rate", RATE, 1).sum() * pm.Dirichlet("P", 10 * P)[0, 0], observed=1
        )
        idata = pm.sample_prior_predictive(2)
    idata["posterior"] = idata.prior
    with pytest.raises(ValueError, match=r"fitted to \['other'\], not to 'y'"):
        pmhmm.viterbi(idata, model=build())
    with pytest.warns(UserWarning, match=r"\['alpha'\], which the model lacks"):
        pmhmm.viterbi({"P": P, "rate": RATE, "alpha": 1}, model=build())


def test_labels_of_new_series_are_kept_or_refused_but_never_ignored():
    y = xr.DataArray([[0, 1], [9, 8]], {"state": ["TX", "CA"]}, ("state", "step"))
    options = {"coords": {"state": ["CA", "TX"], "step": [0, 1]}, "dims": ("state", "step")}
    with fixed_model(P, pm.Poisson.dist(RATE), y.values, **options):
        assert pmhmm.viterbi({}, observed=y).sel(state="CA").values.tolist() == [1, 1]
        assert pmhmm.state_probs({}).dims == ("state", "step", "hidden_state")
        assert len(pmhmm.plot_forecast({}, 3).lines[1].get_xdata()) == 3
        exact = pmhmm.predictive({}, 2)
        xr.testing.assert_identical(exact.logp(y), exact.logp(y.values[::-1]))
    with pytest.raises(ValueError, match="other labels for 'state'"):
        pmhmm.viterbi(
            {},
            observed=y,
            model=fixed_model([[P], [P]], pm.Poisson.dist(RATE), y.values, **options),
        )
    with fixed_model([P, P, P[::-1]], pm.Poisson.dist(RATE), [1, 2, 3], series=list("aab")):
        assert pmhmm.viterbi({}, observed=[1, 2, 3], series=list("aab")).shape == (3,)
        with pytest.raises(ValueError, match="series differs"):
            pmhmm.viterbi({}, observed=[1, 2, 3], series=list("baa"))


def test_one_row_of_data_stands_for_all():
    with pm.Model():
        pmhmm.HMM(
            "y", P, pm.Poisson.dist(RATE * pm.Data("x", np.ones(3))[:, None]), observed=[1, 9, 4]
        )
        one, each = (pmhmm.state_probs({}, data={"x": [2.0] * n}) for n in (1, 3))
    xr.testing.assert_allclose(one, each)
