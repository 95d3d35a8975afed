"""`Joint`: channels that are independent given the state."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
from helpers import assert_gradient_is_right, fixed_model, posterior, without_a_cdf
from pytensor.graph.traversal import ancestors
from scipy import stats

import pmhmm
from pmhmm import Joint

pytestmark = pytest.mark.usefixtures("interpreted")

P, NAN = np.array([[0.8, 0.2], [0.4, 0.6]]), np.nan
MU, RATE, WET = np.array([0.0, 2.0]), np.array([1.0, 5.0]), np.array([[0.1, 0.2], [0.9, 0.6]])
Y = np.array([[0.2, 1, 0, 0], [NAN, 6, 1, NAN], [1.7, NAN, 1, 1], [NAN] * 4, [-0.5, 0, NAN, 0]])
LAWS = [stats.norm(MU), stats.poisson(RATE), *map(stats.bernoulli, WET.T)]
CELLS = np.nan_to_num(
    [getattr(law, "logpdf" if c == 0 else "logpmf")(Y[:, c, None]) for c, law in enumerate(LAWS)]
)


def mixed(mu=MU, wet=WET):
    return Joint([pm.Normal.dist(mu), pm.Poisson.dist(RATE), Joint(pm.Bernoulli.dist(wet))])


def by_state():
    return [
        Joint([pm.Normal.dist(m), pm.Poisson.dist(r), Joint(pm.Bernoulli.dist(w))])
        for m, r, w in zip(MU, RATE, WET, strict=True)
    ]


@pytest.mark.parametrize("make", [mixed, by_state])
def test_cells_go_missing_one_by_one(make):
    with fixed_model(P, make(), pd.DataFrame(Y)) as model:
        assert model.compile_logp()({}) == pytest.approx(reference.logp(CELLS.sum(axis=0), P))
        moments = pmhmm.moments({})
    means, delta = np.array([law.mean() for law in LAWS]), reference.stationary(P)
    within = np.diag([law.var() @ delta for law in LAWS])
    np.testing.assert_allclose(
        moments["covariance"], within + np.cov(means, aweights=delta, bias=True)
    )


def test_gradient_with_flags_and_a_panel():
    with pm.Model() as model:
        emission = mixed(pm.Normal("mu", MU), pm.Beta("wet", 2, 2, shape=(2, 2), initval=WET))
        y, flags = pm.Data("data", np.nan_to_num([Y, Y[::-1]])), np.isnan([Y, Y[::-1]])
        pmhmm.HMM("y", P, emission, observed=y, missing=flags)
    E = CELLS.sum(axis=0)
    (found,) = model.compile_logp(model["y"], sum=False)(model.initial_point())
    np.testing.assert_allclose(found, [reference.logp(E, P), reference.logp(E[::-1], P)])
    assert_gradient_is_right(model)


def test_a_vector_takes_several_columns():
    y = np.array([[0.1, 0.3, 2], [NAN, NAN, 5], [2.0, 1.5, NAN]])
    pair = pm.MvNormal.dist(MU[:, None] * np.ones(2), np.eye(2))
    E = stats.norm.logpdf(y[:, :2, None], MU).sum(axis=1)
    E = np.nan_to_num(E) + np.nan_to_num(stats.poisson.logpmf(y[:, 2:], RATE))
    model = fixed_model(P, Joint([pair, pm.Poisson.dist(RATE)]), y)
    assert model.compile_logp()({}) == pytest.approx(reference.logp(E, P))
    y[0, 1] = NAN
    with pytest.raises(ValueError, match=r"observed\[0\] is partly missing"):
        fixed_model(P, Joint([pm.Dirichlet.dist(np.ones((2, 2))), pm.Poisson.dist(RATE)]), y)


def test_many_channels_are_one_graph():
    def size(channels):
        emission = Joint(pm.Bernoulli.dist(np.full((2, channels), 0.3)))
        return len(list(ancestors([fixed_model(P, emission, np.ones((6, channels))).logp()])))

    assert size(24) == size(3)


def test_results_by_channel():
    many = posterior(unused=np.zeros(400)).drop_vars("unused")
    with fixed_model(P, mixed(), Y, coords={"t": range(5), "c": list("abcd")}, dims=("t", "c")):
        ahead, predicted = pmhmm.predictive({}, 2), pmhmm.state_probs({}, "predicted").values
        residuals = pmhmm.pseudo_residuals({}, discrete="segments").sel(bound="upper")
        filled = pmhmm.sample_missing(many, random_seed=0).isel(chain=0)
        smoothed = pmhmm.state_probs({}).values
    weights, x = ahead.state_probs.values, [0.5, 2, 0, 1]
    cdfs = np.array([law.cdf(value) for law, value in zip(LAWS, x, strict=True)])
    np.testing.assert_allclose(ahead.cdf(x), weights @ cdfs.T)
    medians = ahead.quantile(0.5)
    np.testing.assert_allclose(ahead.cdf(medians).sel(c="a"), 0.5)
    assert medians.sel(c="b", step=1) == np.argmax(
        stats.poisson.cdf(np.c_[:20], RATE) @ weights[0] > 0.5
    )
    upper = np.array(
        [(law.cdf(Y[:, c, None]) * predicted).sum(axis=1) for c, law in enumerate(LAWS)]
    )
    np.testing.assert_allclose(stats.norm.cdf(residuals), upper.T, rtol=1e-6)
    assert (filled.sel(t=1, c="b") == 6).all()
    assert float(filled.sel(t=2, c="b").mean()) == pytest.approx(smoothed[2] @ RATE, abs=0.35)


def test_a_channel_without_a_cdf_leaves_the_others_theirs():
    y, lower = np.array([[0.4, 0.1], [3.0, -2]]), np.array([[NAN, NAN], [3, NAN]])
    emission = Joint([pm.Normal.dist([1, 1]), without_a_cdf([0, 0])])
    with fixed_model(P, emission, y, censored=(lower, NAN)) as model:
        residuals, medians = pmhmm.pseudo_residuals({}), pmhmm.predictive({}, 1).quantile(0.5)
    exact = stats.norm.logpdf(-0.6) + stats.norm.logsf(2) + stats.norm.logpdf(y[:, 1]).sum()
    assert model.compile_logp()({}) == pytest.approx(exact)
    np.testing.assert_allclose(residuals[0], [-0.6, NAN])
    np.testing.assert_allclose(medians[0], [1, NAN])


def test_columns_in_another_order_are_refused():
    table = pd.DataFrame(Y, columns=list("abcd"))
    with fixed_model(P, mixed(), table), pytest.raises(ValueError, match="in another order"):
        pmhmm.viterbi({}, observed=table[list("abdc")])
    with pytest.raises(ValueError, match="in another order"):
        fixed_model(P, mixed(), table, {"t": range(5), "c": list("abdc")}, dims=("t", "c"))


def test_draws_share_their_state():
    drawn = pm.draw(pmhmm.HMM.dist(P, mixed(), steps=20_000), random_seed=0)
    means, delta = np.array([law.mean() for law in LAWS]), reference.stationary(P)
    np.testing.assert_allclose(drawn.mean(axis=0), means @ delta, atol=0.08)
    between = np.cov(means, aweights=delta, bias=True)
    np.testing.assert_allclose(np.cov(drawn.T)[0, 1:], between[0, 1:], atol=0.08)


@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (mixed, Y[:, :3], r"needs \(\.\.\., T, 4\)"),
        (mixed, Y + 0.5, r"observed\[0, 1\] is 1.5. A discrete emission needs whole"),
        (mixed, -Y, r"observed\[0, 1\] is -1. Counts cannot be negative"),
        (lambda: Joint([]), Y, "Joint: channels is an empty list|channels is an empty list"),
        (lambda: Joint([1.0]), Y, r"channels\[0\] must be a distribution"),
        (lambda: Joint(pm.Normal.dist(np.zeros((4, 2)))), Y[:, :2], "the channel comes after"),
        (lambda: [mixed(), pm.Normal.dist()], Y, "all must be"),
        (lambda: [by_state()[0], Joint([pm.Normal.dist()] * 4)], Y, "the same layout"),
    ],
)
def test_bad_channels(make, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fixed_model(P, make(), y)
