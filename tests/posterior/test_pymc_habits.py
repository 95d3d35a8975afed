"""Other ways in which PyMC's users write models."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import reference
import xarray as xr
from helpers import fixed_model
from scipy import sparse, stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
P, Y, MU = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([1, 0, 2, 2, 1]), np.array([0.5, 2.0])
EXPECTED = reference.path_marginals(stats.norm.logpdf(Y[:, None], MU), P)
FAMILIES = {
    "HMM": lambda mu: pmhmm.HMM("y", P, pm.Normal.dist(mu), observed=Y),
    "lags": lambda mu: pmhmm.HMM(
        "y", P, lambda past: pm.Normal.dist(mu * past), lags=1, observed=Y
    ),
    "HSMM": lambda mu: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson(mu), pm.Poisson.dist(mu), sizes=3, observed=Y
    ),
    "grid": lambda mu: pmhmm.StochasticVolatility("y", mu[0], 0.5, mu[1], rho=-0.3, observed=Y),
    "INAR": lambda mu: pmhmm.INAR("y", mu[0], pm.Poisson.dist(mu[1]), observed=Y),
    "INMA": lambda mu: pmhmm.INMA("y", mu[0], pm.Poisson.dist(mu[1]), observed=Y),
    "conjugate": lambda mu: pmhmm.ConjugateHMM(
        "y", pmhmm.conjugate.gamma_poisson(mu, 2), [1.0], observed=Y
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_single_precision(family):
    def results():
        with pm.Model():
            FAMILIES[family](pm.HalfNormal("mu", 0.5, shape=2))
            values, ahead = {"mu": MU}, pmhmm.predictive({"mu": MU}, 1)
            assert np.isfinite(pmhmm.forecast(values, 2)["y"]).all()
            return [
                *pmhmm.log_likelihood(values).values,
                *pmhmm.pseudo_residuals(values, random_seed=0).values,
                *(each.item() for each in (ahead.mean(), ahead.quantile(0.8))),
                pmhmm.monitor(values).update(1).item(),
            ]

    expected = results()
    with pytensor.config.change_flags(floatX="float32"):
        np.testing.assert_allclose(results(), expected, rtol=1e-3, atol=1e-4)


def test_a_table_in_single_precision():
    table = np.array([[0.5, 0.25, 0.25], [0.125, 0.125, 0.75]], "float32")
    with fixed_model(P.astype("float32"), pm.Categorical.dist(table), Y):
        expected = reference.path_marginals(np.log(table.T[Y]), P)
        np.testing.assert_allclose(pmhmm.state_probs({}), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
def test_a_sparse_matrix(kind):
    with fixed_model(kind(P), pm.Normal.dist(MU), Y):
        np.testing.assert_allclose(pmhmm.state_probs({}), EXPECTED)


@pytest.mark.filterwarnings("ignore:.*(experimental|xtensor)")
def test_variables_with_dims():
    import pymc.dims as pmd

    with pm.Model(coords={"state": ["low", "high"], "to": ["low", "high"], "t": range(5)}):
        x = pmd.Data("x", np.zeros(5), dims="t")
        mu = x + pmd.Normal("mu", dims="state")
        moves = pmd.Deterministic(
            "P", pmd.math.softmax(pmd.Normal("z", dims=("state", "to")), "to")
        )
        pmhmm.HMM("y", moves, pm.Normal.dist(mu.values), observed=Y, dims="t")
        draws = xr.Dataset(
            {"mu": (("draw", "state"), [MU, MU]), "z": (("draw", "to", "state"), [np.log(P).T] * 2)}
        )
        np.testing.assert_allclose(pmhmm.state_probs(draws), EXPECTED)
        shifted = pmhmm.state_probs(draws, observed=Y + 1, data={"x": np.ones(5)})
        np.testing.assert_allclose(shifted, EXPECTED)
        assert pmhmm.forecast(draws, 2, data={"x": np.ones(2)})["y"].shape == (2, 2)


@pytest.mark.parametrize("looked_up", ["P", "mu"])
def test_an_index_past_the_fitted_subjects(looked_up):
    with pm.Model():
        who = pm.Data("who", np.array([0, 0, 1, 1, 1]))
        each, mu = pm.Dirichlet("P", np.ones((2, 2, 2))), pm.Normal("mu", shape=(2, 2))
        arguments = (each[who], mu[0]) if looked_up == "P" else (each[0], mu[who])
        pmhmm.HMM("y", arguments[0], pm.Normal.dist(arguments[1]), observed=Y, series=who)
        values = {"P": [P, P], "mu": [MU, MU]}
        message = f"'who' has an index past the end of '{looked_up}'.* 2.*not in the fit"
        with pytest.raises(ValueError, match=message):
            pmhmm.state_probs(values, data={"who": [0, 0, 0, 1, 2]})
        with pytest.raises(ValueError, match=message):
            pmhmm.forecast(values, 1, data={"who": [0, 2]})
        with pytest.warns(UserWarning, match="has -1, which pandas gives"):
            pmhmm.state_probs(values, data={"who": [0, 0, 0, -1, -1]})
