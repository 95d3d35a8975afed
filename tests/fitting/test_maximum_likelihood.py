"""Maximum likelihood, against published maxima and closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import unbundled
from simulated import normal_model, normal_series

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")


def earthquakes(states):
    with pm.Model() as model:
        rate = pm.HalfNormal("rate", 1, shape=states)  # a prior that would be far off
        P = pm.Dirichlet("P", np.ones((states, states)))
        pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=pmhmm.datasets.earthquakes())
    return model


def test_earthquakes_with_two_and_three_states():
    with pytest.warns(UserWarning, match=r"With 3 states: .*boundary.*P\[2, 0\]"):
        table = pmhmm.compare_states(
            earthquakes, [2, 3], method="maximum_likelihood", random_seed=0
        )
    np.testing.assert_allclose(table["loglik"], [-342.3183, -329.4603], atol=1e-4)
    np.testing.assert_allclose(table.fits[3]["rate"], [13.146, 19.721, 29.714], atol=2e-3)
    assert table["parameters"].to_dict() == {2: 4, 3: 9}
    deviances, counts = np.array([[684.6366], [658.9206]]), np.array([[4], [9]])
    np.testing.assert_allclose(table[["aic", "bic"]], deviances + counts * [2, np.log(107)], 1e-6)
    np.testing.assert_allclose(table["elpd_one_step"], -table["aic"] / 2)
    with table.models[2]:
        best = table.fits[2]
        path, rates = pmhmm.viterbi(best).values, best["rate"]
        start = pmhmm.transitions.stationary(best["P"]).eval()[path[0]]
        counts = pm.logp(pm.Poisson.dist(rates[path]), pmhmm.datasets.earthquakes().values).eval()
        joint = np.log(start) + np.log(best["P"][path[:-1], path[1:]]).sum() + counts.sum()
        assert table["icl"][2] == pytest.approx(4 * np.log(107) - 2 * joint)
        assert table["smallest_share"][2] == pytest.approx(
            pmhmm.state_probs(best).mean(axis=0).min()
        )
    criteria = pmhmm.plot_comparison(table)[1]
    np.testing.assert_allclose(criteria.lines[0].get_ydata(), table["aic"] - table["aic"].min())


def test_standard_errors_and_draws_where_the_states_are_known():
    states = np.repeat([0, 1, 0, 1, 0], [12, 9, 15, 14, 10])
    y = np.random.default_rng(0).normal(5000.0 * states, 300)
    with pm.Model(coords={"state": ["low", "high"]}):
        pm.Normal("unused")
        mu, sigma = pm.Normal("mu", 0, 1e4, dims="state"), pm.HalfNormal("sigma", 500)
        pm.Deterministic("gap", mu[1] - mu[0])
        P = pm.Dirichlet("P", np.ones((2, 2)))
        pmhmm.HMM("y", P, pm.Normal.dist(mu, sigma), init=[1, 0], observed=y, known_states=states)
        with pytest.warns(UserWarning, match=r"do not determine them: unused\."):
            found = pmhmm.maximum_likelihood(random_seed=0)
    counts, errors = np.bincount(states), found.standard_errors
    means = np.bincount(states, y) / counts
    sd, leaving = (y - means[states]).std(), np.array([2 / 36, 2 / 23])
    np.testing.assert_allclose(found["mu"], means, atol=1e-2)
    np.testing.assert_allclose(errors["mu"], sd / np.sqrt(counts), rtol=1e-5)
    np.testing.assert_allclose(errors["sigma"], sd / np.sqrt(2 * 60), rtol=1e-5)
    np.testing.assert_allclose(errors["gap"], np.hypot(*errors["mu"]), rtol=1e-5)
    np.testing.assert_allclose(errors["P"][:, 0], np.sqrt(leaving * (1 - leaving) / [36, 23]), 1e-4)
    assert (found.parameters, found.observations) == (5, 60)
    assert found.summary().loc["mu[high]", "se"] == errors["mu"][1]
    drawn = found.draws(500, random_seed=0).posterior["mu"].sel(state="low")
    assert (drawn.mean() - means[0]) / errors["mu"][0] == pytest.approx(0, abs=0.15)
    assert drawn.std() == pytest.approx(errors["mu"][0], rel=0.1)


def test_the_geyser_maximum_is_on_a_boundary():
    with pm.Model(), pytest.warns(UserWarning, match=r"boundary.*P\[0, 0\], P\[0, 1\], p\[1\]"):  # noqa: PT031
        P, p = pm.Dirichlet("P", np.ones((2, 2))), pm.Beta("p", 1, 1, shape=2)
        is_long = pmhmm.datasets.geyser()["duration"] >= 3
        pmhmm.HMM("y", P, pm.Bernoulli.dist(p), observed=is_long)
        found = pmhmm.maximum_likelihood(random_seed=0)
    assert 0 < found.loglik + 127.3111 < 2e-4  # which is the value at the rounded estimates below
    np.testing.assert_allclose([found["P"][1, 0], found["p"][0]], [0.827, 0.225], atol=1e-3)
    assert np.isnan(found.standard_errors["p"]).tolist() == [False, True]
    assert found.parameters == 4


def test_a_state_that_collapses_is_named():
    y = np.r_[normal_series([3.0], 30, 0), np.zeros(30)]
    with pytest.warns(UserWarning, match="collapsed onto a point"):
        found = pmhmm.maximum_likelihood(model=normal_model(y, 2), random_seed=0)
    assert found.collapsed == [f"state {found['sigma'].argmin()} of 'y'"]
    assert found["sigma"].min() < 1e-3


@pytest.mark.slow
def test_hamiltons_estimates_and_standard_errors():
    y, tuples = unbundled("gnp").iloc[:, -1].to_numpy(), pmhmm.transitions.memory_states(2, 4)
    with pm.Model():
        P, mu = pm.Dirichlet("P", np.ones((2, 2))), pm.Normal("mu", shape=2)
        variance, phi = pm.HalfNormal("variance"), pm.Normal("phi", shape=4)

        def emission(past):
            mean = mu[tuples]
            return pm.Normal.dist(
                mean[:, 0] + (past @ phi)[:, None] - mean[:, 1:] @ phi, pt.sqrt(variance)
            )

        pmhmm.HMM("y", pmhmm.transitions.with_memory(P, 4), emission, lags=4, observed=y)
        found = pmhmm.maximum_likelihood(random_seed=0)
    assert found.loglik == pytest.approx(-181.2633943, abs=1e-6)
    order, errors = np.argsort(found["mu"]), found.standard_errors
    flat = np.r_[errors["P"][order, 0], errors["mu"][order], errors["variance"], errors["phi"]]
    published = [0.0965, 0.0377, 0.2645, 0.0745, 0.1026, 0.1200, 0.1377, 0.1069, 0.1105]
    np.testing.assert_allclose(flat, published, atol=1e-4)


def test_bad_arguments():
    with pm.Model() as model:
        pm.Normal("mu")
    with pytest.raises(ValueError, match="no observed variable"):
        pmhmm.maximum_likelihood(model=model)
    with pytest.raises(TypeError, match=r"build\(2\) returned NoneType"):
        pmhmm.compare_states(lambda states: None, [2])
    with pytest.raises(ValueError, match="must list numbers of states"):
        pmhmm.compare_states(earthquakes, 3)
