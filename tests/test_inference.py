"""Each inference method on its real backend, against a posterior found by quadrature."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import assert_gradient_is_right, slow_on_pymc_5
from scipy import stats
from test_hsmm import free_model

import pmhmm

Y = np.array([1, 0, 2, 9, np.nan, 11, 7, 1, 0, np.nan, 2, 8, 12, 1, 1, 0, 3, 10])
QUICK = {"draws": 400, "tune": 300, "chains": 2, "progressbar": False, "random_seed": 1}


def matrix(leave):
    return [[1 - leave, leave], [0.3, 0.7]]


@cache
def model():
    with pm.Model() as model:
        emission = pm.Poisson.dist([1.0, pm.Gamma("rate", 9, 1)])
        pmhmm.HMM("y", matrix(pm.Beta("leave", 2, 2)), emission, observed=Y)
    return model


@cache
def exact():
    """Return the mean, sd and mode of each parameter."""
    rate, leave = np.meshgrid(np.linspace(4, 16, 61), np.linspace(0.01, 0.99, 50))
    logp = stats.gamma.logpdf(rate, 9) + stats.beta.logpdf(leave, 2, 2)
    for at in np.ndindex(rate.shape):
        E = np.nan_to_num(stats.poisson.logpmf(Y[:, None], [1, rate[at]]))
        logp[at] += reference.logp(E, matrix(leave[at]))
    weights = np.exp(logp) / np.exp(logp).sum()
    return {
        name: (
            mean := (weights * x).sum(),
            np.sqrt((weights * (x - mean) ** 2).sum()),
            x.flat[logp.argmax()],
        )
        for name, x in (("rate", rate), ("leave", leave))
    }


def assert_posterior_is_right(idata):
    assert set(exact()) <= set(idata.posterior.data_vars)
    assert not [name for name in idata.posterior.data_vars if name.startswith("y")]
    for name, (mean, sd, _) in exact().items():
        assert float(idata.posterior[name].mean()) == pytest.approx(mean, abs=0.2 * sd)
        assert float(idata.posterior[name].std()) == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_pymc_nuts_in_several_processes(start):
    idata = pm.sample(model=model(), nuts_sampler="pymc", cores=2, mp_ctx=start, **QUICK)
    assert_posterior_is_right(idata)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_nutpie_without_python_objects():
    assert_posterior_is_right(pm.sample(model=model(), nuts_sampler="nutpie", **QUICK))


def test_find_map():
    found = pm.find_MAP(model=model(), progressbar=False)
    assert found["rate"] == pytest.approx(exact()["rate"][2], abs=0.1)
    assert found["leave"] == pytest.approx(exact()["leave"][2], abs=0.01)


def test_advi():
    with model():
        step = pm.adam(learning_rate=0.005)
        fit = pm.fit(4000, obj_optimizer=step, progressbar=False, random_seed=1)
        assert_posterior_is_right(fit.sample(1000, random_seed=1))


def test_draws_on_the_default_backend():
    series = pmhmm.HMM.dist(matrix(0.1), pm.Poisson.dist([1.0, 9.0]), shape=(2000, 10))
    assert pm.draw(series, random_seed=0).mean() == pytest.approx(0.75 + 0.25 * 9, abs=0.15)


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


STATIONARY = """
import numpy as np
from pmhmm.kernels import compilation, stationary
P = np.array([[[0.9, 0.1], [0.4, 0.6]]])
kernel = compilation.compiled(stationary.stationary, (compilation.argument_type(P),))
print(kernel(P)[0].round(9).tolist(), sum(kernel.stats.cache_hits.values()))
"""


def test_kernels_come_from_disk_the_second_time(tmp_path):
    runs = [run_python(STATIONARY, NUMBA_CACHE_DIR=str(tmp_path)).strip() for _ in range(2)]
    assert runs == ["[[0.8, 0.2]] 0", "[[0.8, 0.2]] 1"]


def test_kernels_work_where_nothing_can_be_written(tmp_path):
    """Permissions do not bind root, so a file stands wherever Numba would make its folder."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pmhmm.__file__).parent, tmp_path / "pmhmm", ignore=ignored)
    (tmp_path / "pmhmm" / "kernels" / "__pycache__").touch()
    (tmp_path / "numba").touch()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
    code += f"{STATIONARY}print(kernel.stats.cache_path)"
    output = run_python(code, XDG_CACHE_HOME=str(tmp_path), NUMBA_CACHE_DIR="")
    assert output.split("\n")[0] == "[[0.8, 0.2]] 0"
    assert sys.platform != "linux" or output.split("\n")[1] == "None"


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.slow
def test_a_semi_markov_model_compiles_on_numba():
    semi_markov = free_model("negative binomial")
    assert_gradient_is_right(semi_markov, mode="NUMBA")


@slow_on_pymc_5
def test_a_grid_is_found_on_the_real_backend():
    y = pmhmm.datasets.sp500().to_numpy()[:200]
    with pm.Model() as volatile:
        state = pm.Uniform("phi", 0.8, 1), pm.HalfNormal("sigma", 0.3), pm.LogNormal("beta", 0, 0.1)
        pmhmm.StochasticVolatility("y", *state, nu=pm.LogNormal("nu", 2, 0.1), observed=y)
    assert_gradient_is_right(volatile, mode=None)
