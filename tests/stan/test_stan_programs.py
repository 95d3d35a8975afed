"""The complete programs: sampled by Stan, and held against the same models in PyMC."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from stan_harness import close, compiled, require_cmdstan, stanc

import pmhmm

pytestmark = pytest.mark.stan
FOLDER = pmhmm.stan.include_path()
ORDERED = {"default_transform": pm.distributions.transforms.Ordered(positive=True)}


def earthquakes(y, K, **_):
    P = pm.Dirichlet("P", 1 + 8 * np.eye(K))
    rate = pm.LogNormal("rate", 3, 0.5, shape=K, initval=[12, 20, 30], **ORDERED)
    pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=y)


def semi_markov(y, K, sizes, **_):
    dwell = pmhmm.dwell.poisson(pm.Gamma("stay", 4, 0.5, shape=K))
    rate = pm.LogNormal("rate", 3, 0.5, shape=K, initval=[15, 26], **ORDERED)
    pmhmm.HSMM("y", dwell, pm.Poisson.dist(rate), sizes=sizes, observed=y)


def volatility(y, **_):
    phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
    pmhmm.StochasticVolatility("y", phi, sigma, pm.LogNormal("beta", 0, 1), observed=y)


def panel(y, series, K, **_):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 3, shape=K, initval=[-1, 1], default_transform=ordered)
    emission = pm.Normal.dist(mu, pm.LogNormal("sigma", 0, 0.5, shape=K))
    z = pm.Normal("z", shape=(max(series), K, K - 1))
    logits = pm.Normal("intercept", -2, 1, shape=(K, K - 1)) + pm.HalfNormal("spread", 0.5) * z
    P = pmhmm.transitions.from_logits(logits)[np.array(series) - 1]
    pmhmm.HMM("y", P, emission, series=series, observed=y)


def data_of(name):
    data = json.loads((FOLDER / f"{name}.json").read_text())
    return data | {"T": 60, "y": data["y"][:60]} if name == "volatility" else data


def assert_same_posterior(idata, model):
    with model:
        other = pm.sample(1000, tune=600, chains=2, cores=1, target_accept=0.9, random_seed=1)
    errors = [az.mcse(each) for each in (idata, other)]
    for rv in model.free_RVs:
        ours, theirs = (each.posterior[rv.name].mean(("chain", "draw")) for each in (idata, other))
        error = np.hypot(*(each[rv.name].values for each in errors))
        assert (error < 0.15 * other.posterior[rv.name].std(("chain", "draw")).values).all()
        assert (abs(ours.values - theirs.values) < 4 * error).all(), rv.name


def assert_generated_quantities(name, fit, model):
    """Stan's own decoding of its draws equals pmhmm's decoding of the same draws."""
    some = {"draw": slice(None, None, 100)}
    generated = pmhmm.stan.to_arviz(fit).isel(some).posterior
    idata = pmhmm.stan.to_arviz(fit, model=model).isel(some)
    pointwise = idata.log_likelihood["y"].values
    with model:
        close(pointwise, pmhmm.log_likelihood(idata), 1e-3 if name == "volatility" else 1e-8)
        if "state_probs" in generated:
            expected = pmhmm.state_probs(idata, average=False)
            close(generated["state_probs"].values.swapaxes(-1, -2), expected)
        if "viterbi" in generated:
            close(generated["viterbi"] - 1, pmhmm.viterbi(idata))
        if "residual" in generated:
            assert stats.kstest(generated["residual"][0, 0], "norm").pvalue > 1e-3
        ax = pmhmm.plot_states(idata, **({"select": {"series": 1}} if name == "panel" else {}))
        drawn = ax.lines[0].get_ydata()
        if name == "volatility":
            close(drawn, pmhmm.latent_path(idata, quantiles=[0.5])["quantiles"][0])
        else:
            close(drawn, data_of(name)["y"][: len(drawn)])
    assert np.isfinite(generated["forecast"]).all()


@pytest.mark.parametrize(
    "build",
    [
        earthquakes,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (semi_markov, volatility, panel)),
    ],
)
def test_sampled_posterior_agrees_with_pymc(build):
    name, data = build.__name__, data_of(build.__name__)
    path = FOLDER / f"{name}.stan"
    if name == "earthquakes":  # the whole library, as stanc itself includes it
        code = stanc(path, "--auto-format", "--canonicalize=includes,strip-comments").stdout
    else:
        code = pmhmm.stan.inline_includes(path.read_text())
    compiled(code)
    import stan

    options = {"num_chains": 2, "num_warmup": 400, "num_samples": 700, "delta": 0.85}
    fit = stan.build(code, data=data, random_seed=1).sample(**options, save_warmup=True)
    with pm.Model() as model:
        build(**data)
    idata = pmhmm.stan.to_arviz(fit, model=model)
    assert dict(idata.sample_stats.sizes) == {"chain": 2, "draw": 700}
    # Each chain keeps one step size after warmup, so this shows that the chains are not mixed up.
    assert [len(set(each)) for each in idata.sample_stats["step_size"].values] == [1, 1]
    assert_same_posterior(idata, model)
    assert_generated_quantities(name, fit, model)


def test_through_cmdstanpy(tmp_path):
    require_cmdstan()
    data = data_of("earthquakes")
    (tmp_path / "mine.stan").write_text((FOLDER / "earthquakes.stan").read_text())
    fit = pmhmm.stan.compile_model(tmp_path / "mine.stan").sample(data, chains=2, seed=1)
    with pm.Model() as model:
        earthquakes(**data)
    idata = pmhmm.stan.to_arviz(fit, model=model)
    close(idata.posterior["P"], fit.draws_xr("P")["P"])
    assert_same_posterior(idata, model)
    # CmdStan rounds its output, so decoding is compared more loosely than through PyStan.
    found = pmhmm.stan.to_arviz(fit).posterior["state_probs"].mean(("chain", "draw")).T
    close(found, pmhmm.state_probs(idata, model=model), 1e-4)
