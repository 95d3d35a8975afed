"""`memory=` against enumeration of the K states' paths, and against Hamilton's figures."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import reference
from helpers import assert_gradient_is_right, posterior
from scipy import stats

import pmhmm
from pmhmm.transitions import from_logits, memory_states

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
Y, MU, P = RNG.normal(size=6), np.array([-1.0, 0.2, 1.3]), RNG.dirichlet([2, 2, 2], (6, 3))


def switching(mu, phi, sigma=1.0):
    means = mu[memory_states(*mu.type.shape, *phi.type.shape)]
    return lambda past: pm.Normal.dist(
        means[:, 0] + (past @ phi)[..., None] - means[:, 1:] @ phi, sigma
    )


@pytest.mark.parametrize(
    ("memory", "lags", "init"),
    [(2, 2, None), (1, 2, None), (2, 1, None), (1, 0, [0.2, 0.5, 0.3]), (2, 2, [1, 0, 0])],
)
def test_a_varying_chain_against_enumeration(memory, lags, init):
    before = max(memory - lags, 0)
    paths = np.array(list(itertools.product(range(3), repeat=before + 6)))
    settled, states = reference.stationary(P[0]), paths[:, before:]
    weights = settled[paths[:, 0]] * (1 if init is None else (init / settled)[states[:, 0]])
    for t in range(1, before + 6):
        weights = weights * P[max(t - before, 0), paths[:, t - 1], paths[:, t]]
    for t in range(lags, 6):
        mean = (
            MU[states[:, t]]
            + 0.4 * MU[paths[:, before + t - memory]]
            + (0.3 * Y[t - lags] if lags else 0)
        )
        weights = weights * stats.norm.pdf(Y[t], mean)
    means = MU[memory_states(3, memory)] @ np.r_[1, [0] * (memory - 1), 0.4]
    emission = (
        (lambda past: pm.Normal.dist(means + 0.3 * past[:, -1:])) if lags else pm.Normal.dist(means)
    )
    with pm.Model() as model:
        pmhmm.HMM("y", P, emission, memory=memory, lags=lags or None, init=init, observed=Y)
        shares = np.eye(3)[states[:, lags:]]
        smoothed = np.einsum("p,ptk->tk", weights / weights.sum(), shares)
        np.testing.assert_allclose(pmhmm.state_probs({})[lags:], smoothed, atol=1e-12)
        counts = np.einsum("p,pti,ptj->ij", weights / weights.sum(), shares[:, :-1], shares[:, 1:])
        np.testing.assert_allclose(pmhmm.transition_counts({}), counts, atol=1e-12)
        if memory >= lags:
            np.testing.assert_array_equal(pmhmm.viterbi({})[lags:], states[weights.argmax(), lags:])
    assert model.compile_logp()({}) == pytest.approx(np.log(weights.sum()), rel=1e-12)


def test_gradient():
    with pm.Model() as model:
        chain = from_logits(pm.Normal("b", shape=(3, 2)) * np.linspace(-1, 2, 6)[:, None, None])
        emission = switching(pm.Normal("mu", MU), pm.Normal("phi", shape=2))
        pmhmm.HMM(
            "y", chain, emission, memory=2, lags=2, known_states=[-1, -1, -1, 2, -1, -1], observed=Y
        )
    assert_gradient_is_right(model)


def hamilton():
    with pm.Model(coords={"state": ["recession", "expansion"]}) as model:
        own = (
            pm.Normal("mu", shape=2),
            pm.Normal("phi", 0, 0.5, shape=4),
            pm.HalfNormal("variance") ** 0.5,
        )
        chain = pm.Dirichlet("P", np.ones((2, 2)))
        pmhmm.HMM("growth", chain, switching(*own), memory=4, lags=4, observed=pmhmm.datasets.gnp())
    return model


def test_every_result_of_hamiltons_model_has_two_states():
    point = {
        "P": np.array([[0.75, 0.25], [0.1, 0.9]]),
        "mu": np.array([-0.36, 1.16]),
        "variance": 0.59,
        "phi": [0.01, -0.06, -0.25, -0.21],
    }
    with hamilton():
        assert pmhmm.log_likelihood(point, "one_step").sum() == pytest.approx(
            -181.2745765320, abs=1e-8
        )
        np.testing.assert_allclose(pmhmm.dwell_times(point), [4, 10])
        np.testing.assert_allclose(
            pmhmm.dwell_times(point, longest=2), [[0.25, 0.1875], [0.1, 0.09]]
        )
        np.testing.assert_allclose(pmhmm.occupancy(point), [2 / 7, 5 / 7])
        now = pmhmm.state_probs(point, "filtered")[-1].values
        np.testing.assert_allclose(pmhmm.monitor(point).state_probs, now)
        np.testing.assert_allclose(pmhmm.predictive(point, 1).state_probs[0], now @ point["P"])
        assert pmhmm.forecast(point, 9, random_seed=0)["growth_state"].max() == 1
        legend = pmhmm.plot_states(point).get_legend().get_texts()
        assert [text.get_text() for text in legend] == ["recession", "expansion"]
        assert len(pmhmm.plot_emissions(point).lines) == 3
        plt.close("all")
        swapped = point | {"P": point["P"][::-1, ::-1], "mu": point["mu"][::-1]}
        ordered = pmhmm.relabel(posterior(**{name: [point[name], swapped[name]] for name in point}))
    np.testing.assert_allclose(ordered["P"][0], [point["P"]] * 2)


def test_an_emission_for_the_plain_states_is_explained():
    with pytest.raises(ValueError, match=r"needs 9: one for each row of .*memory_states\(3, 1\)"):
        pmhmm.HMM.dist(P[0], pm.Normal.dist(MU), memory=1, steps=4)


@pytest.mark.slow
def test_hamiltons_maximum():
    with hamilton():
        best = pmhmm.maximum_likelihood(random_seed=0)
        np.testing.assert_allclose(pmhmm.dwell_times(best), [4.076, 10.426], atol=2e-3)
    assert best.loglik == pytest.approx(-181.2633943, abs=1e-6)
    np.testing.assert_allclose(best.standard_errors["mu"], [0.2645, 0.0745], atol=2e-4)
