"""One model for each of many series, on threads, local processes and a Dask cluster on loopback."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures import ThreadPoolExecutor as Threads
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.vm import VMLinker
from scipy import stats

import pmhmm
from pmhmm.batch.each import fit_each
from pmhmm.batch.processes import ATTEMPTS, LocalPool
from pmhmm.batch.scheduling import Schedule

P = [[0.8, 0.2], [0.3, 0.7]]
DAYS = pd.date_range("2020-01-01", periods=6)
SERIES = {
    "a": pd.Series([1, 0, None, 12, 11, 2], DAYS, dtype="Int64"),
    "b": [3, 14, 15, 0],
    "c": np.array([0, 1, 9, np.nan, 8, 7, 1, 1]),
    "d": np.ma.masked_equal([7, -1, 2, 9, 9], -1),
    ("e", 1): [1, 1, 20],
}
KILLS_ONCE, KILLS_ALWAYS = [101, 1, 2], [102, 1, 2]
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
QUICK = {"draws": 5, "tune": 5, "chains": 2, "random_seed": 1, "progressbar": False} | INTERPRETED
pytestmark = pytest.mark.usefixtures("without_code_generation")  # workers take the kernel for one K


class Spy(Op):
    """Adds 0 to the logp. Notes each compilation, and kills its own worker if the data say so."""

    __props__ = ("folder", "test_process")

    def __init__(self, folder):
        self.folder, self.test_process = folder, os.getpid()

    def note(self, event):
        with (self.folder / event).open("a") as file:
            file.write(f"{os.getpid()} {pmhmm.__file__}\n")

    def make_node(self, counts):
        return Apply(self, [counts], [pt.dscalar()])

    def make_thunk(self, *arguments, **options):
        self.note("compiled")
        return super().make_thunk(*arguments, **options)

    def perform(self, node, inputs, outputs):
        first, is_repeat = inputs[0][0], (self.folder / "killed").exists()
        is_deadly = first == KILLS_ALWAYS[0] or (first == KILLS_ONCE[0] and not is_repeat)
        if is_deadly and os.getpid() != self.test_process:
            self.note("killed")
            os.kill(os.getpid(), signal.SIGKILL)
        outputs[0][0] = np.zeros(())


def noted(folder, event):
    """Count the events in each process, which must all have run this copy of pmhmm."""
    lines = [line.split(" ", 1) for line in (folder / event).read_text().splitlines()]
    assert {source for _, source in lines} == {pmhmm.__file__}
    return Counter(int(process) for process, _ in lines)


def build(folder=None, dtype=int):
    with pm.Model(coords={"day": [5, 6, 7]}) as model:
        counts = pm.Data("counts", np.array([1, 2, 3], dtype), dims="day")
        emission = pm.Poisson.dist([1.0, pm.Gamma("rate", 9, 1)])
        pmhmm.HMM("y", P, emission, observed=counts, dims="day")
        if folder:
            pm.Potential("spy", Spy(folder)(counts))
    return model


class Inline(Executor):
    """Runs that many tasks at once, and leaves the futures of the rest to `fate`."""

    def __init__(self, most=np.inf, fate=None):
        self.most, self.fate, self.futures = most, fate, []

    def submit(self, fn, *args):
        self.futures.append(future := Future())
        if len(self.futures) <= self.most:
            future.set_result(fn(*args))
        else:
            self.fate(future)
        return future


def fit(datasets, model=None, **options):
    return fit_each(model or build(), datasets, **{"executor": Inline()} | QUICK | options)


@pytest.fixture(scope="module", autouse=True)
def _shared_bytecode(tmp_path_factory):
    """Where Python keeps no bytecode, each new worker would spend ten seconds on imports."""
    with pytest.MonkeyPatch.context() as patch:
        if not os.path.exists(pm.__spec__.cached):
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.mktemp("bytecode")))
        yield


@pytest.fixture(scope="module")
def plain():
    return fit(SERIES | {"once": KILLS_ONCE})


def assert_same_draws(fits, expected, labels):
    assert list(fits) == list(labels)
    for label in labels:
        np.testing.assert_array_equal(fits[label].posterior.rate, expected[label].posterior.rate)


def log_emission(y, rate):
    return np.nan_to_num(stats.poisson.logpmf(np.array(y, float)[:, None], [1, rate]))


def test_each_series_has_its_own_likelihood(plain):
    gappy = {"a": [1, 0, np.nan, 12, 11, 2], "d": [7, np.nan, 2, 9, 9]}
    for label, y in (SERIES | gappy).items():
        idata = plain[label]
        rate = float(idata.posterior.rate[1, -1])
        expected = reference.logp(log_emission(y, rate), P) + stats.gamma.logpdf(rate, 9)
        assert float(idata.sample_stats.lp[1, -1]) == pytest.approx(expected + np.log(rate))
        np.testing.assert_array_equal(idata.observed_data.y, y)
    assert list(plain["a"].observed_data.day.values) == list(DAYS)
    assert not plain.failures


def test_results_work_with_the_posterior_functions_and_arviz(plain, tmp_path):
    with plain.model_for("a"):
        found, future = pmhmm.state_probs(plain["a"]), pmhmm.forecast(plain["a"], steps=2)
    xr.testing.assert_allclose(
        found, pmhmm.state_probs(plain["a"], model=build(), observed=SERIES["a"])
    )
    assert future.y.shape == (2, 5, 2)
    with plain.model_for("b"):
        assert pmhmm.viterbi(plain["b"])[0, 0, 1:].values.tolist() == [1, 1, 0]
    with pytest.raises(ValueError, match="fitted to another series"):
        pmhmm.viterbi(plain["b"], model=build())
    plain["a"].to_netcdf(str(tmp_path / "a.nc"), engine="h5netcdf")
    table = plain.diagnostics()
    assert list(table.index) == list(plain)
    assert table.notna().all(axis=None)


def test_threads_compile_once_and_leave_the_model_alone(plain, tmp_path, monkeypatch):
    model, linked, make_all = build(tmp_path, float), [], VMLinker.make_all
    value = model.rvs_to_values[model["y"]]
    monkeypatch.setattr(VMLinker, "make_all", lambda *a, **k: linked.append(1) or make_all(*a, **k))
    with Threads(3) as threads:
        fits = fit(SERIES, model, executor=threads)
    assert_same_draws(fits, plain, SERIES)
    assert noted(tmp_path, "compiled") == {os.getpid(): 1}
    for_five = len(linked)
    fit({"b": SERIES["b"]}, model, initvals={"rate": 8.0})  # other options, so it compiles anew
    assert len(linked) == 2 * for_five > 0
    assert model["counts"].get_value().tolist() == [1, 2, 3]
    assert (model.coords["day"], model.dim_lengths["day"].get_value()) == ((5, 6, 7), 3)
    assert model.rvs_to_values[model["y"]] is value


def test_draws_depend_on_the_seed_and_the_label_alone(plain):
    others = {"twin": SERIES["b"], ("e", np.int64(1)): SERIES["e", 1], "b": SERIES["b"]}
    fits = fit(others)
    assert_same_draws({k: fits[k] for k in list(fits)[1:]}, plain, [("e", 1), "b"])
    rate = fits["b"].posterior.rate
    assert (rate != fits["twin"].posterior.rate).all()
    assert (rate != fit({"b": SERIES["b"]}, random_seed=2)["b"].posterior.rate).all()
    assert (rate[0] != rate[1]).all()


def test_bad_series_are_reported_and_lose_no_other(plain):
    bad = {
        "negative": ([1, -2], SamplingError, "not finite at any of 11 starts"),
        "fraction": ([1, 2.5], ValueError, "the value 2.5, but its pm.Data holds int32"),
        "huge": ([1, 2**40], ValueError, "but its pm.Data holds int32"),
        "words": (["1", "2"], TypeError, "must hold numbers"),
        "table": (np.ones((2, 2)), ValueError, "has shape (2, 2)"),
        "blank": ([np.nan, None], ValueError, "empty or all gaps"),
        "misnamed": ({"count": [1]}, ValueError, "the model's pm.Data are ['counts']"),
    }
    with pytest.warns(UserWarning, match="7 of 9 series have no result"):
        fits = fit({"a": SERIES["a"]} | {k: v[0] for k, v in bad.items()} | {"b": SERIES["b"]})
    assert_same_draws(fits, plain, "ab")
    for label, (_, kind, message) in bad.items():
        assert isinstance(fits.failures[label].error, kind)
        assert message in fits.failures[label].traceback.partition("Traceback")[2]
    with pytest.raises(KeyError, match=r"'negative' has no result\. SamplingError"):
        fits["negative"]
    with fits.model_for("negative") as model:
        assert model.point_logps()["y"] == -np.inf


def test_a_wide_table_has_a_series_in_each_column():
    with pm.Model() as model:
        emission = pm.Normal.dist([0.0, pm.Normal("mu", 3)])
        pmhmm.HMM("y", P, emission, observed=pm.Data("returns", [1, 2, 3]))
    table = pd.DataFrame({"old": [0, 1, 3, 4, 3, 0], "new": [None, None, 3, 2, 0, 0]}, DAYS)
    fits = fit(table, model)
    np.testing.assert_array_equal(fits["new"].observed_data.y, table["new"])
    with fits.model_for("old"):
        assert list(pmhmm.state_probs(fits["old"]).time.values) == list(DAYS)


def test_several_data_and_parameters_that_follow_their_length():
    with pm.Model() as model:
        x, level = pm.Data("x", np.zeros(3), dims="t"), pm.Data("level", 3.0)
        mean = pm.Deterministic("mean", x + pm.Normal("noise", dims="t"), dims="t")
        pm.Deterministic("dropped", 2 * mean)
        emission = pm.Normal.dist(mean[:, None] + level * np.arange(2))
        pmhmm.HMM("y", P, emission, observed=pm.Data("z", np.zeros(3), dims="t"))
    two = {"x": [1, 2], "z": [0.5, np.nan]}
    datasets = {
        "moved": two | {"level": 5},
        "frame": pd.DataFrame({"x": [1, 2, 3, 4], "z": [0, 1, 2, 3]}),
        "short": {"z": [1, 2]},
        "holed": two | {"x": [1, np.nan]},
        "infinite": two | {"z": [1, np.inf]},
        "shifted": {"x": pd.Series([1, 2], [1, 2]), "z": pd.Series([1, 2], [2, 3])},
        "bare": [1, 2],
    }
    with pytest.warns(UserWarning, match="5 of 7"):
        fits = fit(datasets, model, var_names=["mean"])
    assert [idata.constant_data["level"].item() for idata in fits.values()] == [5, 3]
    posterior = fits["frame"].posterior
    assert set(posterior.data_vars) == {"noise", "mean"}
    np.testing.assert_allclose((posterior["mean"] - posterior.noise)[0, 0], [1, 2, 3, 4])
    reasons = ["lengths 3 and 2", "'x' has gaps", "finite", "labels differ", "a dict by name"]
    for failure, reason in zip(fits.failures.values(), reasons, strict=True):
        assert reason in str(failure)


def test_gaps_are_refused_in_integers_that_something_else_reads(tmp_path):
    with pytest.warns(UserWarning, match="make their pm.Data of floats"):
        assert not fit({"a": SERIES["a"]}, build(tmp_path))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datasets": [[1, 2]]}, "datasets is of type list"),
        ({"datasets": {}}, "datasets is empty"),
        ({"datasets": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "two columns 'a'"),
        ({"model": pm.Model()}, "no pm.Data"),
        ({"executor": "dask"}, "executor is 'dask'"),
        ({"cores": 2}, "cores is 2, but an executor"),
        ({"draws": 0}, "draws is 0"),
        ({"target_accept": 1}, "target_accept is 1"),
        ({"initvals": {"mu": 1}}, "initvals is 'mu'"),
        ({"var_names": ["mu"]}, "var_names is 'mu'"),
    ],
)
def test_what_is_wrong_for_all_series_is_raised(options, message):
    with pytest.raises((ValueError, TypeError), match=f"fit_each: .*{message}"):
        fit(**{"datasets": SERIES} | options)


def test_discrete_parameters_are_refused():
    with build() as model:
        pm.Bernoulli("coin", 0.5)
    with pytest.raises(ValueError, match=r"\['coin'\] are discrete"):
        fit(SERIES, model)


def test_progress_shows(capsys):
    two = {"a": SERIES["a"], "b": SERIES["b"]}
    fit(two, progressbar=True)
    shown = capsys.readouterr().err
    assert "1/2 series, 0 failed" in shown
    assert "100%" in shown
    fit(two)
    assert capsys.readouterr().err == ""


def refuse(future):
    raise RuntimeError("cannot schedule new futures after shutdown")


@pytest.mark.parametrize(
    ("fate", "kind"),
    [
        (lambda future: future.set_exception(BrokenProcessPool()), BrokenProcessPool),
        (Future.cancel, CancelledError),
        (refuse, RuntimeError),
    ],
)
def test_an_executor_that_breaks_keeps_what_was_finished(plain, fate, kind):
    with pytest.warns(UserWarning, match="4 of 5"):
        fits = fit(SERIES, executor=Inline(1, fate))
    assert_same_draws(fits, plain, "a")
    assert {type(failure.error) for failure in fits.failures.values()} == {kind}


def test_an_interrupt_keeps_what_was_finished_and_cancels_the_rest(plain):
    def interrupt_the_fourth(future):
        if len(executor.futures) == 4:
            raise KeyboardInterrupt

    executor = Inline(2, interrupt_the_fourth)
    with pytest.warns(UserWarning, match="KeyboardInterrupt"):
        fits = fit(SERIES, executor=executor)
    assert_same_draws(fits, plain, "ab")
    assert list(fits.failures) == ["c", "d", ("e", 1)]
    assert executor.futures[2].cancelled()


def test_the_local_pool_blames_the_right_task_and_leaves_no_process():
    with LocalPool(2) as pool:
        deadly, noisy = pool.submit(os._exit, 7), pool.submit(print, "not a reply", flush=True)
        others = [pool.submit(os.getpid) for _ in range(4)]
        with pytest.raises(BrokenProcessPool, match=r"died 3 times.* code 7"):
            deadly.result()
        assert noisy.result() is None
        workers = {future.result() for future in others}
    for worker in workers:
        with pytest.raises(ChildProcessError):
            os.waitpid(worker, os.WNOHANG)


def assert_a_kill_loses_nothing(plain, folder, **options):
    datasets = {"a": SERIES["a"], "once": KILLS_ONCE} | SERIES
    assert_same_draws(fit(datasets, build(folder, float), **options), plain, datasets)
    compiled = noted(folder, "compiled")
    assert noted(folder, "killed").total() == 1
    assert set(compiled.values()) == {1}
    assert len(compiled) == 2  # the worker and its successor
    assert os.getpid() not in compiled


def test_a_killed_local_worker_loses_nothing(plain, tmp_path):
    assert_a_kill_loses_nothing(plain, tmp_path, executor=None, cores=1)


@contextmanager
def cluster(folder):
    """One worker, whose threads share its process and die with it."""
    distributed = pytest.importorskip("distributed")
    with (
        # Or a worker that is down again 15 s after a death is never replaced.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=3,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"allowed_failures": 1, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder),
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_killed_dask_worker_loses_nothing(plain, tmp_path):
    with cluster(tmp_path) as client:
        assert_a_kill_loses_nothing(plain, tmp_path, executor=client)


def fit_with_a_killer(folder, **options):
    datasets = {"a": SERIES["a"], "killer": KILLS_ALWAYS} | SERIES
    with pytest.warns(UserWarning, match="'killer'"):
        return fit(datasets, build(folder, float), **options)


@pytest.mark.slow
def test_a_series_that_always_kills_its_local_worker_fails_alone(plain, tmp_path):
    fits = fit_with_a_killer(tmp_path, executor=None, cores=2)
    assert_same_draws(fits, plain, SERIES)
    assert "exit code -9" in str(fits.failures["killer"])
    assert noted(tmp_path, "killed").total() == ATTEMPTS


@pytest.mark.slow
def test_a_series_that_always_kills_its_dask_worker_fails_alone(plain, tmp_path):
    with cluster(tmp_path) as client:
        fits = fit_with_a_killer(tmp_path, executor=client.get_executor())
    assert_same_draws(fits, plain, SERIES)
    assert type(fits.failures["killer"].error).__name__ == "KilledWorker"


@pytest.mark.slow
def test_a_process_pool_that_breaks_keeps_what_was_finished(plain, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fits = fit_with_a_killer(tmp_path, executor=pool)
    assert_same_draws(fits, plain, "a")
    assert {type(failure.error) for failure in fits.failures.values()} == {BrokenProcessPool}


@pytest.mark.slow
def test_a_real_interrupt_stops_a_busy_local_worker(plain, tmp_path, monkeypatch):
    record = Schedule._record

    def record_and_interrupt(*arguments):
        record(*arguments)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()

    monkeypatch.setattr(Schedule, "_record", record_and_interrupt)
    datasets = {"a": SERIES["a"], "long": np.arange(5_000_000) % 9}
    with pytest.warns(UserWarning, match="'long': KeyboardInterrupt"):
        fits = fit(datasets, build(tmp_path, float), executor=None, cores=1)
    assert_same_draws(fits, plain, "a")
    (worker,) = noted(tmp_path, "compiled")
    with pytest.raises(ChildProcessError):
        os.waitpid(worker, os.WNOHANG)


SCRIPT = """
import sys
sys.modules.update(distributed=None, nutpie=None)
sys.path[:] = {path!r}
import test_fit_each as t
two = {{"b": t.SERIES["b"]}}
print(t.fit(two)["b"].posterior.rate.equals(t.fit(two, executor=None)["b"].posterior.rate))
"""


@pytest.mark.slow
def test_a_script_needs_no_main_guard_nor_distributed_nor_nutpie(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT.format(path=sys.path))
    assert subprocess.check_output([sys.executable, script], text=True) == "True\n"


@pytest.mark.slow
def test_the_posterior_on_the_real_backend_agrees_with_quadrature():
    datasets = {"low": [1, 0, 5, np.nan, 6, 4, 1], "high": [1, 19, 22, 0, np.nan, 2, 17, 25, 20]}
    fits = fit_each(build(), datasets, cores=1, tune=500, random_seed=1)
    rates = np.linspace(0.1, 30, 300)
    for label, y in datasets.items():
        logp = [reference.logp(log_emission(y, rate), P) for rate in rates]
        weights = np.exp(logp + stats.gamma.logpdf(rates, 9))
        mean = np.average(rates, weights=weights)
        sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
        assert float(fits[label].posterior.rate.mean()) == pytest.approx(mean, abs=0.1 * sd)
        assert float(fits[label].posterior.rate.std()) == pytest.approx(sd, rel=0.1)
    assert (fits.diagnostics().r_hat < 1.01).all()


@pytest.mark.slow
def test_a_volatility_grid_follows_each_series():
    def volatile(observed):
        with pm.Model() as model:
            beta = pm.LogNormal("beta", 0, 2)
            pmhmm.StochasticVolatility("y", 0.9, 0.3, beta, observed=observed())
        return model

    y = np.array(pmhmm.datasets.sp500()[:80])
    datasets = {"calm": y[:30], "wild": np.r_[30 * y[30:], np.nan, 1]}
    model = volatile(lambda: pm.Data("returns", np.ones(5)))
    fits = fit(datasets, model)
    alone = fit({"wild": datasets["wild"]}, model)["wild"]
    np.testing.assert_array_equal(alone.posterior.beta, fits["wild"].posterior.beta)
    point = {"beta_log__": np.log(float(alone.posterior.beta[0, -1]))}
    expected = volatile(lambda: datasets["wild"]).compile_logp()(point)
    assert float(alone.sample_stats.lp[0, -1]) == pytest.approx(expected)
    with fits.model_for("calm"):
        assert pmhmm.volatility(fits["calm"]).sizes["y_dim_0"] == 30
