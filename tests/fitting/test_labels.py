"""Label switching, local modes and starting values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import arviz_result, posterior

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
MU = np.array([-4.0, 0.0, 4.0])
STATES = np.repeat([0, 1, 2, 0, 2, 1], 10)
Y = RNG.normal(MU[STATES])
COUNT = 40
ORDERS = np.array([RNG.permutation(3) for _ in range(COUNT)])


def near(value, noise=0.05):
    return RNG.normal(value, noise, (COUNT, *np.shape(value)))


def simplex(*shape):
    return RNG.dirichlet([20] * 3, (COUNT, *shape))


def shuffled(values, *axes, orders=ORDERS):
    for axis in axes:
        values = np.array([v.take(order, axis) for v, order in zip(values, orders, strict=True)])
    return values


def normal_model():
    with pm.Model() as model:
        P, mu = pm.Dirichlet("P", np.ones((3, 3))), pm.Normal("mu", 0, 5, shape=3)
        pmhmm.HMM("y", P, pm.Normal.dist(mu), observed=Y)
    return model


@pytest.mark.parametrize("by", ["mu", "shifted", None, lambda posterior: posterior["mu"] ** 3])
def test_relabel_restores_every_state_indexed_variable_and_no_other(by):
    """Three states, three covariates and three groups: shapes alone cannot tell them apart."""
    x, group = RNG.normal(size=(60, 3)), np.arange(60) % 3
    with pm.Model():
        P, init = pm.Dirichlet("P", np.ones((3, 3))), pm.Dirichlet("init", np.ones(3))
        centre = pm.Normal("centre", pm.Normal("top", shape=3), shape=3)
        mu = pm.Normal("mu", centre, pm.HalfNormal("spread", shape=3))
        mean = mu + x @ pm.Normal("slope", shape=(3, 3)) + pm.Normal("effect", shape=3)[group, None]
        pm.Deterministic("shifted", mu + 1)
        pm.Deterministic("range", mu[2] - mu[0])
        pmhmm.HMM("y", P, pm.Normal.dist(mean), init=init, observed=Y)
        pmhmm.HMM("z", P, pm.Normal.dist(pm.Normal("other", shape=3)), observed=Y[:9])

        axes = {"P": (0, 1), "slope": (1,), "effect": ()}
        true = {"P": simplex(3), "init": simplex(), "mu": near(MU), "slope": near(np.zeros((3, 3)))}
        true |= {name: near(np.ones(3)) for name in ("top", "centre", "spread", "effect", "other")}
        mixed = {name: shuffled(values, *axes.get(name, (0,))) for name, values in true.items()}
        for draws in (true, mixed):
            draws |= {"shifted": draws["mu"] + 1, "range": draws["mu"][:, 2] - draws["mu"][:, 0]}
        idata = arviz_result(posterior(2, **mixed))
        found = pmhmm.relabel(idata, by=by, var_name="y")
    assert type(found) is type(idata)
    for name in true:
        xr.testing.assert_allclose(found.posterior[name], posterior(2, **true)[name])
        xr.testing.assert_identical(idata.posterior[name], posterior(2, **mixed)[name])


def test_relabel_leaves_categories_alone_and_moves_off_diagonal_logits():
    logits, p, order = RNG.normal(size=(3, 3)), RNG.dirichlet([1] * 3, 3), [2, 0, 1]
    p, kept = p[p[:, 0].argsort()], ~np.eye(3, dtype=bool)
    with pm.Model():
        square = pt.zeros((3, 3))[kept].set(pm.Normal("logits", shape=(3, 2)).ravel())
        emission = pm.Categorical.dist(pm.Dirichlet("p", np.ones((3, 3))))
        pmhmm.HMM("y", pt.special.softmax(square, axis=1), emission, observed=STATES)
        point = {"logits": logits[order][:, order][kept].reshape(3, 2), "p": p[order]}
        found = pmhmm.relabel(point | {"p_simplex__": np.zeros((3, 2))}, by="p")
    assert set(found) == {"logits", "p"}
    np.testing.assert_array_equal(found["p"], p)
    np.testing.assert_array_equal(found["logits"].ravel(), logits[kept])


def test_relabel_refuses_states_that_are_not_exchangeable():
    with pm.Model():
        mu = pm.Normal("mu", shape=2)
        emission = [pm.Normal.dist(mu[0]), pm.Laplace.dist(mu[1], 1)]
        pmhmm.HMM("y", pm.Dirichlet("P", np.ones((2, 2))), emission, observed=Y)
        point = {"P": [[0.9, 0.1], [0.2, 0.8]], "mu": [1.0, 0.0]}
        with pytest.raises(ValueError, match="tells its states apart"):
            pmhmm.relabel(point, by="mu")
        with pytest.raises(ValueError, match="by is 'nu'"):
            pmhmm.relabel(point, by="nu")


def test_relabel_warns_of_a_fixed_start():
    with pm.Model():
        emission = pm.Normal.dist(pm.Normal("mu", shape=2))
        pmhmm.HMM("y", pm.Dirichlet("P", np.ones((2, 2))), emission, init=[0.6, 0.4], observed=Y)
        with pytest.warns(UserWarning, match="`init` is fixed"):
            found = pmhmm.relabel({"P": [[0.9, 0.1], [0.2, 0.8]], "mu": [1.0, 0.0]}, by="mu")
    assert found["P"].tolist() == [[0.8, 0.2], [0.1, 0.9]]


@pytest.mark.parametrize(
    ("second_chain", "orders", "verdict"),
    [
        (MU, [[0, 1, 2]] * COUNT, "agree"),
        (MU, [[0, 1, 2]] * 20 + [[2, 0, 1]] * 20, "labels"),
        (MU, ORDERS, "labels"),
        ([-4.2, -3.8, 2.0], [[0, 1, 2]] * COUNT, "modes"),
        ([-4.2, -3.8, 2.0], ORDERS, "modes"),
    ],
)
def test_check_modes(second_chain, orders, verdict):
    rng = np.random.default_rng(1)
    mu = rng.normal(np.repeat([MU, second_chain], 200, axis=0), 0.1)
    P, orders = rng.dirichlet([20] * 3, (400, 3)), np.repeat(orders, 10, axis=0)
    result = posterior(2, mu=shuffled(mu, 0, orders=orders), P=shuffled(P, 0, 1, orders=orders))
    check = pmhmm.check_modes(result, model=normal_model())
    assert check.verdict == verdict
    assert {"agree": "agree", "labels": "only by labels", "modes": "different modes"}[
        verdict
    ] in str(check)


def test_find_starts_escapes_a_start_that_leaves_the_states_alike():
    with normal_model() as model:
        starts = pmhmm.find_starts(6, random_seed=0)
        path = pmhmm.viterbi(pmhmm.relabel(starts[0], by="mu"))
    assert [start.logp for start in starts] == sorted(
        (start.logp for start in starts), reverse=True
    )
    assert sum(start.hits for start in starts) == 6
    assert np.ptp(starts[-1]["mu"]) < 1e-6
    np.testing.assert_allclose(
        np.sort(starts[0]["mu"]), [Y[k == STATES].mean() for k in range(3)], atol=0.1
    )
    assert (path == STATES).mean() > 0.95
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=starts[0])(0)
    assert model.compile_logp()(point) == pytest.approx(starts[0].logp)


def test_relabel_follows_potentials_and_warns_of_terms_that_cannot_follow():
    with normal_model() as model:
        logs = -((Y[:, None] - pm.Normal("nu", shape=3)) ** 2)
        pm.Potential("shared", pmhmm.marginal_logp(logs, model["P"]))
        pmhmm.HMM("fixed", model["P"], pm.Normal.dist(MU), observed=Y)
        point = {"P": simplex(3)[0], "mu": MU[::-1], "nu": [1.0, 2.0, 3.0]}
        with pytest.warns(UserWarning, match="'fixed' tells the states apart"):
            assert pmhmm.relabel(point, by="mu", var_name="y")["nu"].tolist() == [3, 2, 1]
