"""A `pm.Mixture` of chains, against the one chain that has their matrices on its diagonal."""

import numpy as np
import pymc as pm
import pytest
import reference
import xarray as xr
from helpers import fixed_model, posterior
from scipy import linalg

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
EACH = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]])
RATES, W = np.array([[0.5, 4], [1, 6]]), np.array([0.3, 0.7])
Y = np.array([[0, 1, 0, 5, 4], [1, 7, 0, 6, 1], [2, 2, 3, 1, 0]])
COORDS, DIMS = {"id": list("abc"), "t": range(5)}, ("id", "t")
LAYOUTS = {
    "list": lambda: [
        pmhmm.HMM.dist(P, pm.Poisson.dist(r), steps=5) for P, r in zip(EACH, RATES, strict=True)
    ],
    "stacked": lambda: pmhmm.HMM.dist(EACH[:, None], pm.Poisson.dist(RATES[:, None]), steps=5),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_results_equal_those_of_the_block_diagonal_chain(layout):
    init = np.concatenate([w * reference.stationary(P) for w, P in zip(W, EACH, strict=True)])
    emission = pm.Poisson.dist(RATES.ravel())
    whole = fixed_model(linalg.block_diag(*EACH), emission, Y, COORDS, init=init, dims=DIMS)
    with pm.Model(coords=COORDS) as mixture:
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), LAYOUTS[layout](), observed=Y, dims=DIMS)

    def compare(function, *arguments, **options):
        found = function({"w": W}, *arguments, model=mixture, **options)
        expected = function({}, *arguments, model=whole, **options)
        xr.testing.assert_allclose(found.reset_coords(drop=True), expected)
        return found

    states = compare(pmhmm.state_probs)
    for kind in ("filtered", "predicted"):
        compare(pmhmm.state_probs, kind, observed=Y[::-1])
    compare(pmhmm.viterbi)
    for kind in ("loo", "one_step"):
        compare(pmhmm.log_likelihood, kind)
        compare(pmhmm.pseudo_residuals, kind, discrete="segments")
    shares = pmhmm.component_probs({"w": W}, model=mixture)
    xr.testing.assert_allclose(shares, states.isel(t=0, drop=True).groupby("component").sum())

    draws = posterior(w=np.tile(W, (1000, 1)))
    paths = pmhmm.sample_states(draws, model=mixture, random_seed=0)
    np.testing.assert_allclose(np.eye(4)[paths.values[0]].mean(axis=0), states, atol=0.06)
    future = pmhmm.forecast(draws, 2, model=mixture, random_seed=0)
    exact = pmhmm.predictive({}, 2, model=whole)
    np.testing.assert_allclose(
        np.eye(4)[future["y_state"][0]].mean(0), exact.state_probs, atol=0.06
    )
    np.testing.assert_allclose(future["y"].mean(("chain", "draw")), exact.mean(), atol=0.3)


def test_movers_and_stayers_and_components_of_other_families():
    y = np.array([[0, 0, 0], [0, 1, 0]])
    with pm.Model():
        chains = [pmhmm.MarkovChain.dist(P, init=[0.5, 0.5], steps=3) for P in (np.eye(2), EACH[0])]
        pm.Mixture("y", W, chains, observed=y)
        stays = W[0] / (W[0] + W[1] * 0.81)
        np.testing.assert_allclose(pmhmm.component_probs({}), [[stays, 1 - stays], [0, 1]])
        assert pmhmm.viterbi({}).values[1].tolist() == [2, 3, 2]
        np.testing.assert_allclose(pmhmm.state_probs({})[1, 1], [0, 0, 0, 1])
    with pm.Model():
        count = pm.Poisson.dist(1)
        rivals = [pmhmm.INAR.dist(0.5, count, steps=3), pmhmm.DAR.dist(0.5, count, steps=3)]
        pm.Mixture("y", W, rivals, observed=y)
        joint = W * np.exp([pm.logp(each, y).eval() for each in rivals]).T
        np.testing.assert_allclose(pmhmm.component_probs({}), joint / joint.sum(1, keepdims=True))
        with pytest.raises(ValueError, match="no hidden states"):
            pmhmm.state_probs({})
