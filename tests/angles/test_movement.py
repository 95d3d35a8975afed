"""Angles against quadrature and SciPy, and the elk against moveHMM's figures."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import assert_gradient_is_right, fixed_model, posterior, unbundled
from scipy import integrate, stats

import pmhmm
from pmhmm.angles.circular import log_arc, wrap
from pmhmm.fitting.directions import on_the_circle, unwrap
from pmhmm.inputs.errors import PmhmmWarning

pytestmark = pytest.mark.usefixtures("interpreted")
P, MU, NAN = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([3.0, -2.9]), np.nan
ANGLES = np.array([3.1, -3.0, 2.5, NAN, -2.0, 0.3, 2.9])
LAWS = {
    "von Mises": (pm.VonMises, [4, 1.5], lambda x, mu, kappa: stats.vonmises.pdf(x, kappa, mu)),
    "wrapped Cauchy": (
        pmhmm.WrappedCauchy,
        [0.8, 0.4],
        lambda x, mu, rho: stats.wrapcauchy.pdf((x - mu) % (2 * np.pi), rho),
    ),
}


def test_steps_and_angles_of_two_tracks_with_a_lost_position():
    x, y = [0, 1, 1, 0, 1, NAN, 5, 5, 5, 6], [0, 0, 2, 2, 2, 0, 5, 5, 4, 4]
    table = pmhmm.steps_and_angles(x, y, series=list("aaaaaabbbb"))
    np.testing.assert_allclose(table["step"], [1, 2, 1, 1, NAN, NAN, 0, 1, 1, NAN])
    np.testing.assert_allclose(
        table["angle"] / np.pi, [NAN, 0.5, 0.5, 1, NAN, NAN, NAN, NAN, 0.5, NAN]
    )


@pytest.mark.parametrize("kappa", [1e-3, 0.6, 8, 40, 600])
def test_von_mises_arcs_keep_their_digits_in_the_tails(kappa):
    ends = np.sort(np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 12)), axis=0)
    ends[:, :3] = [[-np.pi, -np.pi, 0.5], [np.pi, -3.1, 0.5 + 1e-9]]
    found = log_arc(pm.VonMises.dist(7.0, kappa), *ends).eval()
    for log, (lower, upper) in zip(found, ends.T, strict=True):
        ratio = integrate.quad(
            lambda x, log=log: np.exp(stats.vonmises.logpdf(x, kappa, 7) - log),
            lower,
            upper,
            points=[np.clip(7 - 2 * np.pi, lower, upper)],
            epsabs=1e-12,
        )[0]
        assert ratio == pytest.approx(1, rel=1e-6 if upper - lower < 1e-6 else 1e-9)


def test_wrapped_cauchy_draws_follow_its_cdf():
    dist, grid = pmhmm.WrappedCauchy.dist(3.0, 0.6), np.linspace(-np.pi, np.pi, 9)
    cdf = [integrate.quad(LAWS["wrapped Cauchy"][2], -np.pi, x, (3, 0.6))[0] for x in grid]
    np.testing.assert_allclose(np.exp(pm.logcdf(dist, grid).eval()), cdf, atol=1e-9)
    drawn = pm.draw(pmhmm.WrappedCauchy.dist(3.0, 0.6, size=20_000), random_seed=0)
    np.testing.assert_allclose((drawn[:, None] <= grid).mean(axis=0), cdf, atol=0.01)


@pytest.mark.parametrize("law", LAWS)
def test_residuals_means_and_forecasts_are_circular(law):
    family, spread, pdf = LAWS[law]

    def integral(function, weights, lower=-np.pi, upper=np.pi):
        return integrate.quad(
            lambda x: function(x) * (weights @ pdf(x, MU, spread)), lower, upper, complex_func=True
        )[0]

    logs = np.nan_to_num(np.log(pdf(ANGLES[:, None], MU, spread)))
    with fixed_model(P, family.dist(MU, spread), ANGLES) as model:
        predicted = pmhmm.state_probs({}, "predicted").values
        below = [integral(lambda x: 1, predicted[t], upper=ANGLES[t]).real for t in (0, 2, 5)]
        np.testing.assert_allclose(pmhmm.pseudo_residuals({})[[0, 2, 5]], stats.norm.ppf(below))
        vectors = [integral(lambda x: np.exp(1j * x), weights) for weights in predicted]
        np.testing.assert_allclose(pmhmm.fitted({}), np.angle(vectors))
        moments = pmhmm.moments({})
        assert moments["mean"] == pytest.approx(np.angle(vectors[0]))
        assert moments["variance"] == pytest.approx(1 - abs(vectors[0]))
        sines = np.array(
            [integral(lambda x: np.sin(x - np.angle(vectors[0])), each).real for each in np.eye(2)]
        )
        square = integral(lambda x: np.sin(x - np.angle(vectors[0])) ** 2, predicted[0]).real
        assert pmhmm.acf({}, [1])[0] == pytest.approx(predicted[0] * sines @ P @ sines / square)
        ahead = pmhmm.predictive({}, 1)
    weights = ahead.state_probs[0].values
    mean = np.angle(integral(lambda x: np.exp(1j * x), weights))
    assert ahead.mean() == pytest.approx(mean)
    ends = ahead.quantile([0.1, 0.9]).values[:, 0]
    masses = [integral(lambda x: 1, weights, mean - np.pi, wrap(end, mean)).real for end in ends]
    np.testing.assert_allclose([masses, ahead.cdf(ends[:, None])[:, 0]], [[0.1, 0.9]] * 2)
    assert model.compile_logp()({}) == pytest.approx(reference.logp(logs, P))


@pytest.mark.parametrize("law", LAWS)
def test_gradient_with_angles_known_only_by_their_sector(law):
    family, spread, _ = LAWS[law]
    lower = np.where(np.arange(7) % 2, NAN, np.floor(ANGLES))
    with pm.Model() as model:
        emission = family.dist(
            pm.Normal("mu", MU), pm.Beta("share", 9, 1, shape=2) * np.array(spread)
        )
        pmhmm.HMM("y", P, emission, censored=(lower, lower + 1), observed=ANGLES)
    assert_gradient_is_right(model)


def test_moments_of_a_joint_keep_each_channel_on_its_own_scale():
    emission = pmhmm.Joint(
        [pmhmm.Joint(pm.VonMises.dist([[3.0, 1]] * 2, 2)), pm.Gamma.dist(2, [1, 4])]
    )
    with fixed_model(P, emission, np.ones((3, 3))):
        moments = pmhmm.moments({})
    np.testing.assert_allclose(moments["mean"], [3, 1, 1.5])
    np.testing.assert_allclose(moments["variance"][2], 2 / 3 * 6 + 1 / 3 * 6 / 16 - 1.5**2)


def test_a_uniform_direction_may_cross_the_ends_of_its_range():
    with pm.Model() as model:
        mu, other = pm.Uniform("mu", -np.pi, np.pi, shape=2), pm.Uniform("kappa", 0, 2 * np.pi)
        pmhmm.HMM("y", P, pm.VonMises.dist(mu, other), observed=ANGLES)
        pm.Deterministic("twice", 2 * mu)
    logp = on_the_circle(model).compile_logp()
    here, round_again = (
        logp({"mu_circular__": MU + turn, "kappa_interval__": 0}) for turn in (0, 2 * np.pi)
    )
    assert here == pytest.approx(round_again)
    assert [v.name for v in model.value_vars] == ["mu_interval__", "kappa_interval__"]
    draws = posterior(mu=[[3.1, 0.2], [-3.1, -0.1], [3.0, 0.1]], kappa=[6.2, 0.1, 6.1])
    draws["twice"] = 2 * draws["mu"]
    unwrap(draws, model)
    np.testing.assert_allclose(draws["twice"], 2 * draws["mu"])
    np.testing.assert_allclose(draws["mu"][0], [[3.1, 0.2], [2 * np.pi - 3.1, -0.1], [3.0, 0.1]])
    np.testing.assert_allclose(draws["kappa"][0], [6.2, 0.1, 6.1])


def test_states_are_sorted_by_a_direction_near_the_seam():
    with pm.Model():
        emission = pm.VonMises.dist(pm.VonMises("mu", 0, 0.1, shape=2), 1)
        pmhmm.HMM("y", np.full((2, 2), 0.5), emission, observed=ANGLES)
        ordered = pmhmm.relabel(posterior(mu=[[3.1, 0.2], [-0.1, -3.1], [-3.0, 0.1]]), "mu")["mu"][
            0
        ]
    assert (np.ptp(np.cos(ordered.values), axis=0) < 0.1).all()


@pytest.mark.parametrize("period", [None, 5.0])
def test_splines_recover_a_curve_and_keep_their_knots(period):
    x, new = np.linspace(0, 5, 200), np.array([-1, 0.3, 4.9, 7, NAN])
    curve = np.exp(np.sin(2 * np.pi * x / 5))
    basis = pmhmm.splines(x, 14, period=period)
    design = np.c_[np.ones(200), basis]
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, curve)[0], curve, atol=0.01)
    assert (basis**2).sum(axis=1).mean() == pytest.approx(1, abs=0.02)
    assert (np.diff(basis[:, 1:].var(axis=0)) < 1e-3).all()
    with pm.Model():
        held = pm.Data("x", x)
        in_graph = pmhmm.splines(held, 14, period=period)
    expected = pmhmm.splines(new, 14, period=period, bounds=None if period else (0, 5))
    held.set_value(new)
    np.testing.assert_allclose(in_graph.eval(), expected, atol=1e-12)
    assert not period or np.allclose(pmhmm.splines(x + period, 14, period=period), basis)


def test_an_effect_is_drawn_with_the_other_covariates_held():
    x, z = np.random.default_rng(0).normal(size=(2, 200))
    with pm.Model():
        logits = pm.Normal("b") * pm.Data("x", x) + pm.Data("z", z)
        chain = pmhmm.transitions.from_logits(pt.stack([logits, 0 * logits], -1)[..., None])
        pmhmm.HMM("y", chain, pm.Normal.dist([0, 1]), observed=np.zeros(200))
        axes = pmhmm.plot_effect(posterior(b=[1, 2, 3]), "x")
        with pytest.warns(PmhmmWarning, match="more than this covariate"):
            pmhmm.plot_effect({"b": 2}, x)
    at, leaving = axes[0].lines[0].get_data()
    np.testing.assert_allclose(leaving, 1 / (1 + np.exp(-2 * at - z.mean())))
    np.testing.assert_allclose(axes[2].lines[1].get_ydata(), leaving / (leaving + 0.5))
    plt.close("all")


def test_a_track_is_coloured_by_state_and_broken_between_animals():
    x, animal = np.array([0, 1, 11, 21, 50, 51, 52.0]), list("aaaabbb")
    steps = pmhmm.steps_and_angles(x, 0 * x, series=animal)["step"]
    with fixed_model(P, pm.Normal.dist([1, 10], 0.5), steps, series=animal):
        _, slow, _, fast = pmhmm.plot_track({}, x, 0 * x).collections
        with pytest.raises(ValueError, match="x has the labels of the data in another order"):
            pmhmm.plot_track({}, steps[::-1], steps[::-1])
    assert [each[0, 0] for each in slow.get_segments()] == [0, 50, 51]
    assert [each[0, 0] for each in fast.get_segments()] == [1, 11]
    plt.close()


def elk_model():
    elk = unbundled("elk")
    table = pmhmm.steps_and_angles(elk.Easting / 1000, elk.Northing / 1000, series=elk.ID)
    assert table.isna().sum().tolist() == [4, 10]
    water = ((elk.dist_water - elk.dist_water.mean()) / elk.dist_water.std()).values
    with pm.Model() as model:
        mean, sd, kappa = (pm.LogNormal(name, shape=2) for name in ("mean", "sd", "kappa"))
        step = pm.HurdleGamma.dist(1 - pm.Beta("zero", 1, 50, shape=2), mu=mean, sigma=sd)
        angle = pm.VonMises.dist(pm.Uniform("turn", -np.pi, np.pi, shape=2), kappa)
        logits = pm.Normal("b0", shape=2) + water[:, None] * pm.Normal("b1", shape=2)
        chain, init = pmhmm.transitions.from_logits(logits[..., None]), pm.Dirichlet("init", [1, 1])
        pmhmm.HMM(
            "move", chain, pmhmm.Joint([step, angle]), init=init, series=elk.ID, observed=table
        )
    return model


def test_movehmm_likelihood():
    point = {
        "mean": [0.35, 3.4],
        "sd": [0.38, 4.3],
        "zero": [0.002, 0.001],
        "turn": [-3, 0.1],
        "kappa": [0.6, 0.2],
    }
    point |= {"b0": [-1.6, -0.7], "b1": [-0.4, 1.1], "init": [0.4, 0.6]}
    with elk_model():
        assert pmhmm.log_likelihood(point, "one_step").sum() == pytest.approx(
            -1888.5718649507, abs=1e-8
        )
        assert np.isnan(pmhmm.pseudo_residuals(point)).sum("move_dim_0").values.tolist() == [4, 10]


@pytest.mark.slow
def test_movehmm_maximum():
    with elk_model(), pytest.warns(PmhmmWarning, match=r"boundary.*zero\[1\]"):
        best = pmhmm.maximum_likelihood(random_seed=0)
    assert best.loglik == pytest.approx(-1884.7467, abs=1e-3)
    np.testing.assert_allclose(best["mean"], [0.352, 3.338], atol=2e-3)
    assert np.cos(best["turn"][0]) < -0.95
    assert np.isfinite(best.standard_errors["turn"]).all()


@pytest.mark.slow
def test_a_cyclic_effect_on_switching_and_a_direction_at_the_seam_are_recovered():
    rng, hour = np.random.default_rng(0), np.arange(4000) % 24.0
    truth = -2.5 + np.exp(np.sin(2 * np.pi * np.arange(24) / 24))
    states = [0]
    for t in hour[1:].astype(int):
        states.append(states[-1] ^ int(rng.logistic() < (truth[t], -1)[states[-1]]))
    angles = rng.vonmises(np.array([np.pi, 0])[states], 6)
    with pytensor.config.change_flags(mode="NUMBA"), pm.Model():
        weights = pm.HalfNormal("size") * pm.Normal("weights", shape=8)
        curve = pm.Normal("level", -1) + pmhmm.splines(np.arange(24), 8, period=24) @ weights
        logits = pt.stack([pm.Deterministic("curve", curve), pm.Normal("back", -1) + 0 * curve], -1)
        chain = pmhmm.transitions.from_logits(logits[..., None])[hour.astype(int)]
        turn = pm.VonMises("turn", [np.pi, 0], 1)
        pmhmm.HMM("y", chain, pm.VonMises.dist(turn, pm.LogNormal("kappa")), observed=angles)
        draws = pmhmm.sample(1500, chains=2, target_accept=0.95, random_seed=0).posterior
    mean, sd = (
        each(draws["curve"], ("chain", "draw")) for each in (xr.DataArray.mean, xr.DataArray.std)
    )
    assert (abs(mean - truth) < 3 * sd).all()
    assert sd.max() < 0.25
    assert abs(draws["turn"][..., 0]).mean() == pytest.approx(np.pi, abs=0.03)
    assert draws["turn"][..., 0].std() < 0.03
