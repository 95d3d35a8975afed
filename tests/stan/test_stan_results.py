"""Stan's fits as ArviZ results. The real CmdStan wrote the files in `fits`."""

import json
import os
import pickle
import runpy
import shutil
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from stan_harness import require_cmdstan, require_pystan, stanc

import pmhmm
from pmhmm._compat.versions import group
from pmhmm.inputs.errors import PmhmmWarning
from pmhmm.stan import to_arviz
from pmhmm.stan.declarations import declared_in

FITS = Path(__file__).with_name("fits")
UNKNOWN_GAPS = "log_lik is 0 in every draw at 1 of its terms.*`data=`.*`observed=`"
OLD_ARVIZ = az.__version__.startswith("0.")


@pytest.fixture
def model():
    with pm.Model(coords={"year": [2001, 2002, 2003], "state": ["calm", "busy"]}) as model:
        rate = pm.LogNormal("rate", dims="state")
        pmhmm.HMM(
            "count", np.full((2, 2), 0.5), pm.Poisson.dist(rate), observed=[1, 5, 2], dims="year"
        )
    return model


DRAWS = {
    "lambda": np.random.default_rng(0).gamma([2, 5], size=(2, 30, 2)),
    "log_lik": np.random.default_rng(1).normal(size=(2, 30, 3)),
    "forecast": np.ones((2, 30)),
    "divergent__": np.zeros((2, 30)),
}


@pytest.mark.usefixtures("interpreted")
def test_draws_take_the_models_names_and_labels(model):
    idata = pmhmm.stan.to_arviz(DRAWS, model=model, rename={"lambda": "rate"})
    assert list(az.summary(idata).index) == ["rate[calm]", "rate[busy]"]
    assert idata.sample_stats["diverging"].dtype == bool
    last = idata.log_likelihood["count"].sel(year=2003)
    assert (last == DRAWS["log_lik"][..., 2]).all()
    assert pmhmm.state_probs(idata, model=model).sel(year=2002, state="busy") > 0.5
    assert list(pmhmm.stan.to_arviz(DRAWS).posterior.data_vars) == ["lambda", "forecast"]


@pytest.mark.parametrize(
    ("fit", "rename", "error", "message"),
    [
        (DRAWS, {}, ValueError, "Match them with `rename"),
        (DRAWS, {"mu": "rate"}, ValueError, r"rename has \['mu'\]"),
        (DRAWS, {"lambda": "forecast"}, ValueError, "same name"),
        (DRAWS, {"forecast": "rate"}, ValueError, r"shape \(\) in Stan but \(2,\)"),
        ({"rate": np.ones(2)}, {}, ValueError, r"begin with one \(chain, draw\)"),
        ("output.csv", {}, TypeError, "of type str"),
    ],
)
def test_draws_that_do_not_suit(model, fit, rename, error, message):
    with pytest.raises(error, match=f"to_arviz: .*{message}"):
        pmhmm.stan.to_arviz(fit, model=model, rename=rename)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the fits, away from the working folder, whose data are older than they are."""
    copy = Path(shutil.copytree(FITS, tmp_path / "fits"))
    os.utime(copy / "tiny.json", (0, 0))
    monkeypatch.chdir(tmp_path)
    return copy


def files(folder, kind):
    return sorted(folder.glob(f"{kind}_?.csv")) or [folder / f"{kind}.csv"]


def load(folder, kind):
    cmdstanpy = pytest.importorskip("cmdstanpy", minversion="2")
    csvs = files(folder, kind) + files(folder, "optimize") * (kind == "laplace")
    configs = [path.with_name(f"{path.stem}_config.json") for path in csvs]
    if kind.startswith("after_"):
        previous = load(folder, kind.removeprefix("after_"))
        return cmdstanpy.CmdStanGQ.from_files(csvs, configs, previous)
    return cmdstanpy.from_output_files(csvs + configs)


def column(folder, kind, name):
    """Return (chain, row), read without cmdstanpy."""
    return np.array([pd.read_csv(path, comment="#")[name] for path in files(folder, kind)])


def groups_of(idata):
    return {name: group(idata, name) for name in (idata.groups() if OLD_ARVIZ else idata.children)}


def assert_survives_netcdf(idata, path):
    idata.to_netcdf(path)
    before, after = groups_of(idata), groups_of(az.from_netcdf(path))
    assert before.keys() == after.keys()
    for name, dataset in before.items():
        xr.testing.assert_equal(after[name], dataset)
        assert after[name].dtypes == dataset.dtypes


# The rows that are warm-up, the first that is a draw, and the columns of the statistics.
KINDS = {
    "sample": (3, 3, {"lp": "lp__", "n_steps": "n_leapfrog__", "diverging": "divergent__"}),
    "fixed": (0, 0, {"lp": "lp__"}),
    "optimize": (0, 0, {"lp": "lp__", "termination_code": "converged__"}),
    "iterations": (8, 8, {"lp": "lp__"}),
    "variational": (0, 1, {"lp": "log_p__", "lp_approx": "log_g__"}),
    "laplace": (0, 0, {"lp": "log_p__", "lp_approx": "log_q__"}),
    "pathfinder": (0, 0, {"lp": "lp__", "lp_approx": "lp_approx__", "path": "path__"}),
}
AFTER = ["after_sample", "after_iterations", "after_variational", "after_pathfinder"]


@pytest.mark.parametrize("kind", [*KINDS, *AFTER])
def test_each_kind_of_fit_holds_what_its_files_do(kind, folder):
    idata = to_arviz(load(folder, kind))
    first = kind.removeprefix("after_")
    warmup, start, statistics = KINDS[first]
    found = groups_of(idata)
    assert sum(name.startswith("warmup_") for name in found) == (4 if warmup else 0)
    places = [
        ("posterior", "P", (1, 0), first, "P.2.1"),
        ("posterior", "P", (0, 2), first, "P.1.3"),
        ("posterior", "y_rep", (1,), kind, "y_rep.2"),
        ("posterior_predictive", "y", (1,), kind, "y_rep.3"),
        ("log_likelihood", "log_lik", (2,), kind, "log_lik.4"),
        *(("sample_stats", name, (), first, each) for name, each in statistics.items()),
    ]
    for where, name, index, source, heading in places:
        rows = column(folder, source, heading)
        assert_allclose(found[where][name].values[(..., *index)], rows[:, start:], 1e-14)
        assert found[where]["draw"][0] == 0
        if warmup:
            early = found[f"warmup_{where}"][name].values[(..., *index)]
            assert_allclose(early, rows[:, :warmup], 1e-14)
    assert (idata.posterior["table"].values == [[1, 2], [3, 4]]).all()
    kinds = {name: dtype.kind for name, dtype in found["posterior"].dtypes.items()}
    assert kinds == dict.fromkeys(["P", "rate", "whole", "twice"], "f") | dict.fromkeys(
        ["y_rep", "table"], "i"
    )
    assert idata.observed_data["y"].to_series().to_dict() == {0: 3, 2: 5, 3: 2}
    assert_survives_netcdf(idata, folder / "result.nc")


def test_types_come_from_the_right_program_or_else_from_the_draws(folder, tmp_path):
    def kinds(**options):
        posterior = to_arviz(load(folder, "sample"), **options).posterior
        return "".join(posterior[name].dtype.kind for name in ("y_rep", "whole", "twice"))

    moved = Path(shutil.move(folder / "tiny.stan", tmp_path / "moved.stan"))
    assert kinds() == "iif"
    assert kinds(program=moved) == kinds(program=SimpleNamespace(stan_file=moved)) == "iff"
    (folder / "tiny.stan").write_text("generated quantities { real y_rep; }")
    assert kinds() == "iif"
    with pytest.raises(ValueError, match=r"the fit has \['P', .*does not declare"):
        kinds(program=folder / "tiny.stan")
    # An edit since the run must not truncate the draws, nor overrule another copy.
    edited = moved.read_text().replace("real twice", "int twice").replace("real whole", "int whole")
    (tmp_path / "tiny.stan").write_text(edited)
    assert kinds() == "iif"
    shutil.copy(moved, folder / "tiny.stan")
    assert kinds() == "iff"


def test_without_the_program_one_whole_number_is_still_real(folder):
    (folder / "tiny.stan").unlink()
    assert to_arviz(load(folder, "optimize")).posterior["whole"].dtype == float


def test_a_pickled_fit_needs_no_files(folder):
    fit = pickle.loads(pickle.dumps(load(folder, "sample")))
    expected = column(folder, "sample", "rate")[:, 3:]
    shutil.rmtree(folder)
    with pytest.warns(PmhmmWarning, match=UNKNOWN_GAPS):
        assert_allclose(to_arviz(fit).posterior["rate"], expected)


def test_tuples_are_split_and_a_failed_draw_stays_nan(folder):
    path = folder / "laplace.csv"
    lines = path.read_text().replace("whole,twice", "pair:1,pair:2").splitlines()
    last = max(n for n, line in enumerate(lines) if not line.startswith("#"))
    lines[last] = ",".join(lines[last].split(",")[:9] + ["nan"] * 14)
    path.write_text("\n".join(lines) + "\n")
    idata = to_arviz(load(folder, "laplace"))
    assert_allclose(idata.posterior["pair.2"], column(folder, "laplace", "pair:2"))
    assert np.isnan(idata.posterior["y_rep"][0, -1]).all()
    assert_survives_netcdf(idata, folder / "result.nc")


TRICKY = """
functions { int helper(int a) { int inner = a; return inner; } }
data { int<lower=0, upper=(2 > 1)> N; /* int hidden; */ array[N] real<lower=-1> x, z; }
transformed data { int unsaved = 1; }
parameters { vector<offset=1, multiplier=2>[N] interest; cholesky_factor_corr[2] L; }
transformed parameters { real integral = 1; }
model { int c = 1; }
generated   quantities {  // int commented;
  array[2] int a = {1, 2}, b = {helper(1), max(1, 2)};
  { int c = 1; print("} int quoted; //"); } real c = N > 1, d;
  for (i in 1:2) { real e = 1; }
  int e = N < 2, f = N > 0 ? 1 : 0;
  if (N) d = 1; else { d = 2; }
  #include more.stan
  complex w; row_vector[2] r = [1, 2]; array[2, N]int<lower=0>g;
}
"""


def test_declarations_are_read_as_stanc_reads_them(tmp_path):
    require_pystan()
    library = pmhmm.stan.include_path()
    (tmp_path / "more.stan").write_text("int included = 1;\n")
    (tmp_path / "tricky.stan").write_text(TRICKY)
    for path in (tmp_path / "tricky.stan", FITS / "tiny.stan", library / "earthquakes.stan"):
        info = json.loads(stanc(path, "--info", include=path.parent).stdout)
        blocks = ("inputs", "parameters", "transformed parameters", "generated quantities")
        expected = {name: each["type"] == "int" for b in blocks for name, each in info[b].items()}
        assert declared_in(path.read_text(), [path.parent]) == expected


def test_a_data_file_that_changed_or_went_is_not_used(folder):
    fit = load(folder, "sample")
    os.utime(folder / "tiny.json", (4e9, 4e9))
    with (
        pytest.warns(PmhmmWarning, match=UNKNOWN_GAPS),
        pytest.warns(PmhmmWarning, match="newer than the fit"),
    ):
        assert "observed_data" not in groups_of(to_arviz(fit))
    assert_array_equal(to_arviz(fit, data=folder / "tiny.json").observed_data["y"], [3, 5, 2])
    (folder / "tiny.json").unlink()
    with pytest.warns(PmhmmWarning, match=UNKNOWN_GAPS):
        found = groups_of(to_arviz(fit))
    assert "observed_data" not in found
    assert found["posterior_predictive"]["y"].shape == (2, 4, 4)


def test_pystans_draws_warmup_and_data():
    require_pystan()
    from stan.fit import Fit

    def output(chain):
        rows = ({"lp__": -n, "y_rep.1": n + chain, "y_rep.2": 7, "x": n} for n in range(5))
        return "\n".join(json.dumps({"topic": "sample", "values": row}) for row in rows).encode()

    names = ("y_rep.1", "y_rep.2", "x")
    fit = Fit((output(0), output(10)), 2, ("y_rep", "x"), names, ([2], []), 3, 6, 2, True)
    code = "data { array[2] int y; } generated quantities { array[2] int y_rep; real x; }"
    idata = to_arviz(fit, program=SimpleNamespace(program_code=code, data={"y": [4, 6]}))
    assert_array_equal(idata.posterior_predictive["y"][..., 0], [[2, 3, 4], [12, 13, 14]])
    assert_array_equal(idata.warmup_posterior["y_rep"][..., 0], [[0, 1], [10, 11]])
    assert_array_equal(idata.observed_data["y"], [4, 6])
    assert (idata.posterior["y_rep"].dtype, idata.posterior["x"].dtype) == (int, float)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("kind", ["rounded", "optimize", "after_sample"])
def test_a_fit_works_in_pmhmm_with_the_models_observations(kind, folder):
    dates = pd.date_range("2020-01-01", periods=4)
    with pm.Model(coords={"day": dates, "row": ["a", "b"], "to": range(3)}) as model:
        P, rate = pm.Dirichlet("P", np.ones((2, 3)), dims=("row", "to")), pm.LogNormal("rate")
        emission = pm.Poisson.dist(rate * np.ones(3))
        pmhmm.HMM("count", P[[0, 1, 0]], emission, observed=[3, np.nan, 5, 2], dims="day")
        idata = to_arviz(load(folder, kind), model=model)
        if kind == "rounded":
            assert abs(idata.posterior["P"].values.sum(-1) - 1).max() > 5e-7
        assert_survives_netcdf(idata, folder / "result.nc")
        idata = az.from_netcdf(folder / "result.nc")
        for name in ("observed_data", "posterior_predictive", "log_likelihood"):
            assert list(idata[name]["count"].indexes["day"]) == list(dates[[0, 2, 3]])
        assert idata.observed_data["count"].dtype == int
        # All states have one rate, so the terms are those of Stan's independent counts.
        stans = idata.log_likelihood["count"].copy()
        pmhmm.log_likelihood(idata)
        xr.testing.assert_allclose(idata.log_likelihood["count"], stans, atol=1e-4)
        assert_allclose(pmhmm.state_probs(idata).sum("state"), 1, 1e-5)
        assert pmhmm.forecast(idata, steps=2, random_seed=1)["count"].min() >= 0


def simulated(*shape, low=0):
    rng = np.random.default_rng(2)
    return {
        "mu": rng.normal(size=(2, 200)),
        "y_rep": rng.integers(low, 9, size=(2, 200, *shape)),
        "log_lik": rng.normal(-2, 0.1, size=(2, 200, *shape)),
    }


def test_arviz_can_check_and_score_a_result_with_gaps():
    y = np.where(np.arange(30) % 7 == 0, -1, np.arange(30) % 9)
    idata = to_arviz(simulated(30), data={"y": y}, dims={"y": "t"}, coords={"t": range(100, 130)})
    assert_array_equal(idata.log_likelihood["y"]["t"], 100 + np.flatnonzero(y >= 0))
    assert az.loo(idata).n_data_points == 25
    pit = az.loo_pit(idata, y="y") if OLD_ARVIZ else az.loo_pit(idata)["y"]
    assert np.corrcoef(pit, y[y >= 0])[0, 1] > 0.9
    (az.plot_ppc if OLD_ARVIZ else az.plot_ppc_rootogram)(idata)
    plt.close("all")


@pytest.mark.parametrize(
    ("draws", "y", "expected"),
    [
        (simulated(3), [1.5, "NaN", -1], [1.5, -1]),
        (simulated(3), pd.Series([1, None, 2], dtype="Int64"), [1, 2]),
        (simulated(3), [-2, -1, 4], [-2, -1, 4]),
        (simulated(3, low=-1), [1, -1, 1], [1, -1, 1]),
        ({"log_lik": np.full((1, 2, 3), -0.7)}, [1, -1, 1], [1, -1, 1]),
        ({"log_lik": np.full((1, 2, 3), [-0.7, 0, -0.7])}, [1, -1, 1], [1, 1]),
        (simulated(2, 2), [[1, -1], [3, 4]], [1, 3, 4]),
        (
            simulated(3, 2) | {"log_lik": np.zeros((2, 200, 3))},
            [[1, -1], [-1, -1], [3, 4]],
            [[1, np.nan], [3, 4]],
        ),
    ],
)
def test_only_gaps_are_left_out(draws, y, expected):
    idata = to_arviz(draws, data={"y": y})
    assert_array_equal(idata.observed_data["y"], expected)
    assert idata.log_likelihood["y"].shape[2:] == (len(expected),)
    if "y_rep" in draws:
        assert idata.posterior_predictive["y"].shape[2:] == np.shape(expected)
        assert_array_equal(idata.posterior_predictive["y"][0, 0][-1], last_row(draws, expected))


def last_row(draws, expected):
    return draws["y_rep"][0, 0].reshape(-1, *np.shape(expected)[1:])[-1]


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("kind", ["counts", "vectors", "data"])
def test_what_the_model_flags_as_missing_is_left_out(kind):
    y, flags = np.array([1, 0, 2]), np.array([False, True, False])
    with pm.Model() as model:
        rate = pm.LogNormal("mu") * np.array([1, 2])
        emission = pm.Poisson.dist(rate)
        if kind == "vectors":
            y, emission = np.c_[y, y], pm.MvNormal.dist(rate[:, None] * np.ones(2), np.eye(2))
        observed, missing = (pm.Data("x", y), pm.Data("m", flags)) if kind == "data" else (y, flags)
        pmhmm.HMM("y", np.full((2, 2), 0.5), emission, observed=observed, missing=missing)
    idata = to_arviz(simulated(3), model=model)
    assert_array_equal(idata.observed_data["y"], y[[0, 2]])
    assert_array_equal(idata.log_likelihood["y"], simulated(3)["log_lik"][..., [0, 2]])


def test_minus_one_is_a_value_of_a_variable_that_is_declared_real(tmp_path):
    (path := tmp_path / "a.stan").write_text("data { vector[2] y; } parameters { real mu; }")
    idata = to_arviz({"mu": np.ones((1, 2))}, program=path, data={"y": [-1, 2]})
    assert_array_equal(idata.observed_data["y"], [-1.0, 2.0], strict=True)


def test_names_that_follow_no_convention():
    a, b = simulated(3), simulated(3, low=5)
    draws = {"mu": a["mu"], "sim_a": a["y_rep"], "sim_b": b["y_rep"], "ll": a["log_lik"]}
    data = {"a": [1, -1, 3], "b": [-1, 6, 7], "N": 3}
    idata = to_arviz(
        draws, data=data, observed="a", posterior_predictive="sim_a", log_likelihood="ll"
    )
    assert list(idata.posterior.data_vars) == ["mu", "sim_a", "sim_b"]
    assert_array_equal(idata.log_likelihood["a"], a["log_lik"][..., [0, 2]])
    assert_array_equal(idata.posterior_predictive["a"], a["y_rep"][..., [0, 2]])
    pairs = {"a": "sim_a", "b": "sim_b"}
    idata = to_arviz(draws, data=data, posterior_predictive=pairs, dims={"a": "t", "b": "t"})
    assert_array_equal(idata.posterior_predictive["b"], b["y_rep"][..., 1:], strict=True)
    assert_array_equal(idata.observed_data["a"], [1, 3])


def test_renamed_data_keep_their_replicates_and_dims():
    labels = {"dims": {"y_rep": ["t"]}, "coords": {"t": list("abc")}}
    idata = to_arviz(simulated(3), data={"y": [1, 2, 3]}, rename={"y": "count"}, **labels)
    for name in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert list(idata[name]["count"]["t"]) == list("abc")


def test_conventions_do_not_pair_what_differs_in_shape():
    found = groups_of(to_arviz(simulated(3), data={"y": [1, 2]}))
    assert "posterior_predictive" not in found
    assert list(found["log_likelihood"]) == ["log_lik"]
    tuples = [{"1": 0, "2": 0.5}] * 3
    assert "observed_data" not in groups_of(to_arviz(simulated(3), data={"y": tuples}))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": [1, 2]}, TypeError, "data must be a dict or a JSON file"),
        ({"data": FITS / "tiny.stan"}, ValueError, "is not JSON"),
        ({"data": {"y": [[1], [2, 3]]}}, TypeError, "'y' in the data is not a rectangular"),
        ({"observed": "y"}, ValueError, "no data were found"),
        ({"observed": "x", "data": {"y": 1}}, ValueError, r"the data have only \['y'\]"),
        ({"observed": np.ones(3)}, TypeError, "Values go in `data`"),
        ({"posterior_predictive": "z"}, ValueError, r"posterior_predictive has \['z'\]"),
        ({"log_likelihood": {"y": "y_rep"}, "data": {"y": [1]}}, ValueError, r"of shape \(1,\)"),
        ({"posterior_predictive": "mu", "data": {"y": [1]}}, ValueError, r"pairs 'mu', of shape"),
        ({"dims": {"nu": "t"}}, ValueError, r"dims has \['nu'\]"),
        ({"dims": {"mu": "t"}}, ValueError, r"'mu' has shape \(\), but its dims"),
        ({"dims": {"y": "t"}, "coords": {"t": [1]}}, ValueError, "'t' has 1 labels"),
        ({"rename": {"mu": "draw"}}, ValueError, "names must differ"),
        ({"program": 3}, TypeError, "program must be a .stan file"),
        ({"model": "tiny.stan"}, TypeError, "goes in `program`"),
    ],
)
def test_options_that_do_not_suit(options, error, message):
    with pytest.raises(error, match=f"to_arviz: .*{message}"):
        to_arviz(simulated(3), **options)


def prophets_program(monkeypatch):
    """Return the executable in prophet's wheel, its data, a parameter, and its Stan file."""
    if (spec := find_spec("prophet")) is None:
        pytest.skip("prophet is not installed")
    import cmdstanpy

    folder = Path(spec.origin).with_name("stan_model")
    monkeypatch.setenv("CMDSTAN", str(next(folder.glob("cmdstan-*"))))
    t = np.linspace(0, 1, 20)
    y = 3 * abs(t - 0.5) + np.cos(40 * t) / 5  # a clear bend keeps the mode off the prior's kink
    data = {"T": 20, "K": 1, "S": 1, "t": t, "cap": t, "y": y, "tau": 1}
    data |= {"t_change": [0.5], "X": np.sin(9 * t)[:, None], "trend_indicator": 0}
    data |= {"sigmas": [1], "s_a": [1], "s_m": [0]}
    program = cmdstanpy.CmdStanModel(exe_file=folder / "prophet_model.bin")
    return program, data, "sigma_obs", folder / "prophet.stan"


def compiled_program(folder):
    require_cmdstan()
    program = pmhmm.stan.compile_model(folder / "tiny.stan")
    return program, {"T": 3, "y": [3, 5, 2]}, "rate", program


@pytest.mark.slow
@pytest.mark.parametrize("source", ["prophet", "cmdstan"])
def test_each_kind_of_fit_from_a_real_executable(source, folder, monkeypatch):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    made = prophets_program(monkeypatch) if source == "prophet" else compiled_program(folder)
    program, data, parameter, text = made
    common = {"data": data, "seed": 1, "sig_figs": 10}
    fits = runpy.run_path(str(FITS / "make.py"))["fits"](program, **common)
    if source == "cmdstan":  # prophet's program generates nothing
        takes = ["sample", "optimize", "iterations", "variational"]
        takes += [] if cmdstanpy.__version__.startswith("1.") else ["laplace", "pathfinder"]
        fits |= {
            f"after_{kind}": program.generate_quantities(previous_fit=fits[kind], **common)
            for kind in takes
        }
    for kind, fit in fits.items():
        idata = to_arviz(fit, program=text, data=data)
        options = {"mean": False} if kind.endswith("variational") else {}
        expected = fit.stan_variable(parameter, **options)
        assert_array_equal(idata.posterior[parameter].values.ravel(), np.ravel(expected), kind)
        assert_array_equal(idata.observed_data["y"], data["y"])
        assert ("warmup_posterior" in groups_of(idata)) == kind.endswith(("sample", "iterations"))
        if source == "cmdstan":
            replicates = idata.posterior_predictive["y"].values.reshape(-1, 3)
            assert_array_equal(replicates, fit.stan_variable("y_rep", **options).reshape(-1, 3))
            assert (replicates.dtype, idata.posterior["whole"].dtype) == (int, float)
        assert_survives_netcdf(idata, folder / f"{kind}.nc")


@pytest.mark.usefixtures("interpreted")
def test_stans_name_for_the_data_need_not_be_the_models(model):
    idata = to_arviz({"rate": DRAWS["lambda"]}, data={"y": [1, 5, 2]})
    assert pmhmm.state_probs(idata, model=model).sel(year=2002, state="busy") > 0.5


def test_gaps_that_no_data_explain_are_warned_of():
    terms = np.random.default_rng(0).normal(size=(2, 9, 4)) * [1, 0, 1, 1]
    data = {"returns": [0.1, np.nan, 0.2, 0.3]}
    for given in ({}, {"data": data}):
        with pytest.warns(PmhmmWarning, match=UNKNOWN_GAPS):
            assert to_arviz({"log_lik": terms}, **given).log_likelihood["log_lik"].shape[2] == 4
    idata = to_arviz({"log_lik": terms}, data=data, observed="returns")
    assert_array_equal(idata.log_likelihood["returns"], terms[..., [0, 2, 3]])


def test_replicates_of_something_else_do_not_part_the_terms_from_their_data():
    rng = np.random.default_rng(0)
    draws = {"log_lik": rng.normal(size=(2, 9, 3)), "y_rep": rng.normal(size=(2, 9, 3))}
    idata = to_arviz(draws, data={"Y": [[1.5, 2], [np.nan, np.nan], [3, 4]]}, observed="Y")
    assert_array_equal(idata.observed_data["Y"], [[1.5, 2], [3, 4]])
    assert_array_equal(idata.log_likelihood["Y"], draws["log_lik"][..., [0, 2]])
