"""Each inference method on its real backend, against a posterior found by quadrature."""

import pymc as pm
import pytest
import reference
from helpers import assert_gradient_is_right, slow_on_pymc_5
from sampled_models import QUICK, assert_posterior_is_right, exact, free_model, matrix, model

import pmhmm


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


@pytest.mark.slow
def test_nutpie_reaches_log_space_from_its_own_threads():
    y, means, P, init = reference.rescaling_trap()
    with pm.Model():
        pmhmm.HMM("y", P, pm.Normal.dist(means + pm.Normal("shift", 0, 9)), init=init, observed=y)
        shift = pm.sample(nuts_sampler="nutpie", **QUICK).posterior["shift"]
    # The chain stays in its first state, so this is the mean of 65 normal observations.
    assert float(shift.mean()) == pytest.approx(y.mean(), abs=0.03)
