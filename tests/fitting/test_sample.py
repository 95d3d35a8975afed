"""`pmhmm.sample`: its search, its warnings, and the order of the states."""

import signal
import threading

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import arviz_result, posterior
from scipy import stats
from simulated import normal_model, normal_series, sticky

import pmhmm
from pmhmm.fitting import sampling
from pmhmm.fitting.labels.ordering import in_one_order
from pmhmm.fitting.modes import rivals
from pmhmm.fitting.modes.surface import Surface, layout_of
from pmhmm.fitting.modes.survey import weighed_modes

MEANS, QUIET = np.array([-4.0, 0, 4]), {"progressbar": False, "random_seed": 0}
Y = normal_series(MEANS, 150, 0)


def modes_of(model):
    layout = layout_of(model, rng := np.random.default_rng(0))
    surface = Surface.of(layout, layout.with_gradient(model.logp()))
    return surface, weighed_modes(surface, rng)


@pytest.mark.usefixtures("interpreted")
def test_renumberings_are_no_rivals_and_starts_are_dispersed_within_the_mode():
    surface, modes = modes_of(model := normal_model(Y, 3))
    assert sampling.describe_shares(rivals.shares(modes)) is None
    natural = surface.layout.natural(model.free_RVs)
    starts = np.array([natural(rivals.dispersed(surface, modes[0], n))["mu"] for n in range(8)])
    np.testing.assert_allclose(starts, np.tile(MEANS, (8, 1)), atol=1)
    assert starts.std(axis=0).min() > 0.05


@pytest.mark.usefixtures("interpreted")
def test_a_rival_gets_its_share():
    """The mean is a², so a is near 2 or -2, and the prior gives those odds of e to 1."""
    with pm.Model() as model:
        a = pm.Normal("a", 0.25, 1, initval=0.01)
        pmhmm.HMM(
            "y",
            [[1]],
            pm.Normal.dist(a**2),
            observed=4 + stats.norm.ppf(np.linspace(0.01, 0.99, 99)),
        )
    np.testing.assert_allclose(rivals.shares(modes_of(model)[1]), [0.731, 0.269], atol=0.005)


@pytest.mark.usefixtures("interpreted")
def test_a_centred_hierarchy_starts_in_its_funnel():
    """Its only peaks are where the subjects number their states differently."""
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("mu", 0, 3, shape=2), pm.HalfNormal("tau"), shape=(8, 2))
        y = normal_series([0, 3], 320, 0).reshape(8, 40)
        pmhmm.HMM("y", sticky(2), pm.Normal.dist(own[:, None]), observed=y)
    surface, modes = modes_of(model)
    start = surface.layout.natural(model.free_RVs)(modes[0].peak.x)
    np.testing.assert_allclose(np.abs(np.diff(start["mu"])), 3, atol=0.4)
    assert 0.01 < start["tau"] < 0.5
    assert rivals.shares(modes)[0] > 0.99


@pytest.mark.usefixtures("interpreted")
def test_a_posterior_without_bound_is_named():
    with pytest.warns(UserWarning, match="collapsed onto a point"):
        modes_of(normal_model(np.r_[normal_series([3.0], 30, 0), np.zeros(30)], 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws is 0"),
        ({"chain": 2}, "no argument 'chain'.*Did you mean 'chains'"),
        ({"order_by": "mean"}, r"order_by is 'mean'.*\['P', 'mu', 'sigma'\]"),
        ({"target_accept": 95}, "target_accept is 95"),
        ({"nuts_sampler": "stan"}, "nuts_sampler is 'stan'"),
    ],
)
def test_bad_arguments_are_refused_before_anything_compiles(options, message, monkeypatch):
    model = normal_model(Y, 3)
    monkeypatch.delattr(sampling, "sampler_for")
    with pytest.raises((ValueError, TypeError), match=f"^sample: .*{message}"):
        pmhmm.sample(model=model, **options)


def one_for_each_state(means=(0, 0, 0)):
    with pm.Model() as model:
        P = pt.stack([pm.Dirichlet(f"row_{k}", np.ones(3)) for k in range(3)])
        mu = {k: pm.Normal(f"mu_{k}", means[k], 5) for k in (2, 0, 1)}
        pmhmm.HMM("y", P, [pm.Normal.dist(mu[k]) for k in range(3)], observed=Y)
    return model


def shuffled(orders):
    P = sticky(3) + np.array([[-0.02, 0.02, 0], [0, 0, 0], [0.03, 0, -0.03]])
    rows = {f"row_{k}": [P[o[k]][o] for o in orders] for k in range(3)}
    return arviz_result(
        posterior(**rows, **{f"mu_{k}": [MEANS[o[k]] for o in orders] for k in range(3)})
    )


@pytest.mark.usefixtures("interpreted")
def test_separate_variables_are_put_in_order_unless_their_priors_tell_them_apart():
    orders = [[2, 0, 1], [1, 0, 2]]
    found = in_one_order(shuffled(orders), one_for_each_state(), None)
    xr.testing.assert_allclose(
        found.posterior["row_0"], shuffled([[0, 1, 2]] * 2).posterior["row_0"]
    )
    assert found.posterior["mu_2"].values.tolist() == [[4, 4]]
    partly = in_one_order(shuffled(orders), one_for_each_state((1, 0, 1)), None).posterior
    assert [partly[f"mu_{k}"].values.tolist() for k in range(3)] == [[[0, 0]], [[-4, -4]], [[4, 4]]]


@pytest.mark.usefixtures("interpreted")
def test_a_covariance_for_each_state_and_logits_with_covariates_last():
    rng, x = np.random.default_rng(0), np.c_[np.ones(150), np.linspace(-1, 1, 150)]
    with pm.Model() as model:
        roots = [
            pm.LKJCholeskyCov(f"c{k}", n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
            for k in range(3)
        ]
        logits = pt.tensordot(x, pm.Normal("b", shape=(3, 2, 2)), (1, 2))
        emission = pm.MvNormal.dist(pm.Normal("mu", 0, 5, shape=(3, 2)), chol=pt.stack(roots))
        pmhmm.HMM("y", pmhmm.transitions.from_logits(logits), emission, observed=np.c_[Y, Y[::-1]])
        values = {f"c{k}": rng.uniform(1, 2, 3) for k in range(3)}
        values |= {"mu": np.c_[MEANS[[2, 0, 1]], np.zeros(3)], "b": rng.normal(size=(3, 2, 2))}
        found = pmhmm.relabel(values, by="mu")
        np.testing.assert_array_equal(found["c2"], values["c0"])
        before, after = (pmhmm.state_probs(each, model=model) for each in (values, found))
    np.testing.assert_allclose(after, before[:, [1, 2, 0]], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_a_whole_fit(sampler):
    y = np.where(np.arange(150) == 7, np.nan, Y)
    with normal_model(y, 3):
        idata = pmhmm.sample(chains=2, nuts_sampler=sampler, order_by=lambda d: -d["mu"], **QUIET)
        assert pmhmm.diagnose(idata).ok
    np.testing.assert_allclose(idata.posterior["mu"].mean("draw"), [MEANS[::-1]] * 2, atol=0.4)
    np.testing.assert_array_equal(idata.observed_data["y"], y)


@pytest.mark.slow
def test_several_variables_an_ordered_prior_and_the_same_seed():
    counts = np.random.default_rng(0).poisson(np.where(Y > 0, 9, 2))
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
        pmhmm.HMM("y", pm.Dirichlet("P", np.ones((3, 3))), pm.Normal.dist(mu), observed=Y)
        rate = pm.Gamma("rate", 2, 0.3, shape=2)
        pmhmm.HSMM(
            "z",
            pmhmm.dwell.geometric(pm.Beta("p", 1, 1, shape=2)),
            pm.Poisson.dist(rate),
            sizes=2,
            observed=counts,
        )
        pmhmm.INAR("w", pm.Beta("alpha", 1, 1), pm.Poisson.dist(2), observed=counts)
        first, second = (pmhmm.sample(chains=2, **QUIET).posterior for _ in range(2))
    np.testing.assert_array_equal(first["mu"], second["mu"])
    np.testing.assert_allclose(first["mu"].mean("draw"), [MEANS] * 2, atol=0.4)
    np.testing.assert_allclose(first["rate"].mean("draw"), [[2, 9]] * 2, atol=0.8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:.*diverged")
def test_an_interrupted_fit_keeps_its_draws():
    def interrupt(trace, draw):
        if draw.draw_idx == 150:
            raise KeyboardInterrupt

    with normal_model(Y, 3):
        idata = pmhmm.sample(tune=100, chains=1, cores=1, callback=interrupt, **QUIET)
    assert 45 <= idata.posterior.sizes["draw"] <= 52


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:.*diverged")
def test_an_interrupted_nutpie_fit_has_no_padding(monkeypatch):
    def for_a_while(*arguments, run=nutpie.sample, **options):
        threading.Timer(3, signal.raise_signal, [signal.SIGINT]).start()
        return run(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", for_a_while)
    mu = pmhmm.sample(10**6, tune=100, cores=2, model=normal_model(Y, 3), **QUIET).posterior["mu"]
    assert 0 < mu.sizes["draw"] < 10**6
    np.testing.assert_allclose(mu.mean(("chain", "draw"), skipna=False), MEANS, atol=0.4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With . states")
def test_comparing_sampled_fits():
    table = pmhmm.compare_states(lambda states: normal_model(Y, states), [2, 3], chains=2, **QUIET)
    assert (
        table["elpd_loo"].idxmax() == table["elpd_one_step"].idxmax() == table["bic"].idxmin() == 3
    )
    assert table["elpd_one_step"][3] == pytest.approx(-table["aic"][3] / 2, abs=3)
    assert table.fits[3].posterior["mu"].shape == (2, 1000, 3)
