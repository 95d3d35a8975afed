"""An HMM takes part in all that PyMC does with its own distributions."""

import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P, RATE = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([1.0, 9.0])
Y = np.array([0, 2, 11, 8, 1, 7])


def poisson_logp(y, P=P, rate=RATE):
    return reference.logp(stats.poisson.logpmf(np.c_[y], rate), P)


def poisson_model(observed=True):
    with pm.Model(coords={"time": range(6), "state": range(2), "next": range(2)}) as model:
        matrix = pm.Dirichlet("P", 10 * P, dims=("state", "next"))
        emission = pm.Poisson.dist(pm.Gamma("rate", RATE, 1, dims="state"))
        data = pm.Data("data", Y, dims="time") if observed else None
        pmhmm.HMM("y", matrix, emission, observed=data, dims="time")
    return model


def y_logp(model):
    return model.compile_logp(model["y"])(model.initial_point())


def test_simulated_frequencies_match_the_logp():
    rng = np.random.default_rng(0)
    matrices, emission = rng.dirichlet([1, 1], (3, 2)), pm.Bernoulli.dist(rng.random((3, 2)))
    series = pmhmm.HMM.dist(matrices, emission, init=[0.9, 0.1], size=40_000)
    every = np.array(list(itertools.product([0, 1], repeat=3)))
    probabilities = np.exp(pm.logp(series, every).eval())
    assert probabilities.sum() == pytest.approx(1)
    counts = np.bincount(pm.draw(series, random_seed=0) @ [4, 2, 1], minlength=8)
    assert stats.chisquare(counts, 40_000 * probabilities).pvalue > 0.01


def test_draws_follow_the_seed_and_differ_from_call_to_call():
    series = pmhmm.HMM.dist(P, pm.DiracDelta.dist(np.arange(2)), steps=50)
    first, second = (pm.draw(series, 2, random_seed=1) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert (first[0] != first[1]).any()


def test_one_emission_object_gives_independent_variables():
    emission = pm.Normal.dist([0.0, 0.0])
    first, second = pm.draw([pmhmm.HMM.dist(P, emission, steps=9) for _ in range(2)])
    assert not np.isin(first, second).any()


def test_resizing():
    series = pmhmm.HMM.dist(P, pm.Poisson.dist(RATE), shape=(2, 5))
    assert series.type.shape == (2, 5)
    assert pm.draw(change_dist_size(series, (3,))).shape == (3, 5)
    assert pm.draw(change_dist_size(series, (3,), expand=True)).shape == (3, 2, 5)


def test_a_mixture_of_hmms():
    parts = [pmhmm.HMM.dist(P, pm.Poisson.dist(rate), steps=6) for rate in (RATE, 2 * RATE)]
    expected = np.logaddexp(poisson_logp(Y), poisson_logp(Y, rate=2 * RATE)) - np.log(2)
    assert pm.logp(pm.Mixture.dist([0.5, 0.5], parts), Y).eval() == pytest.approx(expected)


def test_predictive_sampling_log_likelihood_and_new_data():
    with poisson_model() as model:
        idata = pm.sample_prior_predictive(5, random_seed=0)
        assert idata.prior_predictive["y"].dims == ("chain", "draw", "time")
        idata["posterior"] = idata.prior
        pointwise = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
        draw = idata.prior.isel(chain=0, draw=3)
        expected = poisson_logp(Y, draw["P"].values, draw["rate"].values)
        assert pointwise["y"].values[0, 3] == pytest.approx(expected)

        compiled = model.compile_logp(model["y"])
        pm.set_data({"data": [3, 4, 5]}, coords={"time": range(3)})
        assert compiled(model.initial_point()) == pytest.approx(poisson_logp([3, 4, 5]))
        replicated = pm.sample_posterior_predictive(idata, progressbar=False)
        assert replicated.posterior_predictive["y"].shape == (1, 5, 3)


def test_new_covariates_of_a_new_length_without_dims():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(6))
        emission = pm.Poisson.dist(RATE * pt.exp(x[:, None]))
        y = pmhmm.HMM("y", P, emission, observed=pm.Data("data", Y))
        pm.set_data({"x": np.ones(2), "data": [3, 9]})
    assert pm.draw(y).shape == (2,)
    assert y_logp(model) == pytest.approx(poisson_logp([3, 9], rate=np.e * RATE))


def test_do_and_observe():
    other = np.array([[0.1, 0.9], [0.6, 0.4]])
    model = pm.observe(pm.do(poisson_model(observed=False), {"P": other}), {"y": Y})
    assert y_logp(model) == pytest.approx(poisson_logp(Y, other))


def test_observing_anew_forgets_the_old_gaps():
    with pm.Model() as model:
        pmhmm.HMM("y", P, pm.Poisson.dist(RATE), observed=[None, *Y[1:]])
    assert y_logp(pm.observe(model, {"y": Y})) == pytest.approx(poisson_logp(Y))


def test_an_unobserved_series_starts_at_a_possible_value():
    with pm.Model() as model:
        emission = pm.DiracDelta.dist(np.arange(3))
        pmhmm.HMM("path", np.roll(np.eye(3), 1, axis=1), emission, init=[0, 1, 0], steps=4)
        pmhmm.HMM("positive", P, pm.Gamma.dist(RATE, 1), shape=(2, 3))
    point = model.initial_point()
    assert point["path"].tolist() == [1, 2, 0, 1]
    assert point["positive"].shape == (2, 3)
    assert np.isfinite(model.compile_logp()(point))


def test_model_graph_and_printing():
    model = poisson_model()
    source = pm.model_to_graphviz(model).source
    assert all(text in source for text in ("P -> y", "rate -> y", "HMM"))
    assert "HMM(P, Poisson(rate))" in model.str_repr()


def test_pickling():
    model = cloudpickle.loads(cloudpickle.dumps(poisson_model()))
    assert y_logp(model) == pytest.approx(poisson_logp(Y))


def test_vectorising_the_graph():
    rate, rates = pt.vector(shape=(2,)), pt.as_tensor(np.stack([RATE, 2 * RATE]))
    logp = pm.logp(pmhmm.HMM.dist(P, pm.Poisson.dist(rate), steps=6), Y)
    batched = vectorize_graph(logp, {rate: rates})
    np.testing.assert_allclose(batched.eval(), [poisson_logp(Y, rate=r) for r in rates.data])
    slope = reference.numeric_gradient(lambda r: poisson_logp(Y, rate=r), 2 * RATE)
    np.testing.assert_allclose(pytensor.grad(batched[1], rates).eval(), [[0, 0], slope], rtol=1e-6)
