"""Problems in which overheads show, each beside `pm.Mixture` and dynamax. Simulated data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import timing
from dynamax.hidden_markov_model import hmm_filter
from hmm import finished, stationary_by_solve

import pmhmm

STATES = 3
RATES = np.array([2.0, 8.0, 20.0])


def emission(is_count):
    if is_count:
        return pm.Poisson.dist(pm.LogNormal("rate", np.log(RATES), 0.01))
    return pm.Normal.dist(*timing.normal_priors(STATES))


def ours(y, x):
    if x is None:
        P = timing.transition_prior(STATES)
    else:
        base, slope = (pm.Normal(name, 0, 1, shape=(STATES, STATES - 1)) for name in "ab")
        P = pmhmm.transitions.from_logits(base + x[:, None, None] * slope)
    pmhmm.HMM("y", P, emission(y.dtype.kind == "i"), observed=y)


def mixture(y, x):
    """With a covariate, its weights vary as the rows of P do."""
    if x is None:
        weights = pm.Dirichlet("weights", np.ones(STATES))
    else:
        base, slope = (pm.Normal(name, 0, 1, shape=STATES) for name in "ab")
        weights = pm.math.softmax(base + x[:, None] * slope, axis=-1)
    pm.Mixture("y", weights, emission(y.dtype.kind == "i"), observed=y)


def dynamax_call(y, x):
    """The likelihood alone, at the models' initial point."""
    y, is_count = np.atleast_2d(y), y.dtype.kind == "i"
    factorials = jax.scipy.special.gammaln(y + 1.0)[..., None] if is_count else None

    def logp(logits, slope, mu, sigma):
        P = jax.nn.softmax(logits if x is None else logits + x[:, None, None] * slope)
        if is_count:
            logs = y[..., None] * jnp.log(mu) - mu - factorials
        else:
            logs = jax.scipy.stats.norm.logpdf(y[..., None], mu, sigma)
        init, moves = stationary_by_solve(P if x is None else P[0], jnp), P if x is None else P[1:]
        each = lambda logs: hmm_filter(init, moves, logs).marginal_loglik  # noqa: E731
        return each(logs[0]) if len(y) == 1 else jax.vmap(each)(logs).sum()

    flat, means = np.zeros((STATES, STATES)), RATES if is_count else 2.0 * np.arange(STATES)
    point = [np.log(timing.sticky(STATES)) if x is None else flat, flat, means, np.ones(STATES)]
    function = jax.jit(jax.value_and_grad(logp, range(4)))
    return partial(finished, function, [jnp.asarray(p) for p in point])


def compare(title, y, x=None):
    calls = {"dynamax, autodiff": dynamax_call(y, x)}
    for name, form in {"pm.Mixture, no chain": mixture, "pmhmm": ours}.items():
        with pm.Model() as model:
            form(y, x)
        calls[name] = timing.gradient_call(model)
    likelihood = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(model.initial_point())
    np.testing.assert_allclose(calls["dynamax, autodiff"]()[0], likelihood, rtol=1e-4)
    timing.report(title, timing.seconds_per_call(calls))


if __name__ == "__main__":
    timing.describe_machine()
    rng, y = np.random.default_rng(0), timing.simulated_series(STATES, 20_000)
    compare("one series, T = 100", y[:100])
    compare("1,000 series, T = 20", y.reshape(1000, 20))
    compare("P with a covariate, T = 10,000", y[:10_000], rng.normal(size=10_000))
    compare(
        "Poisson, T = 10,000", rng.poisson(RATES[np.clip(y[:10_000] / 2 + 0.5, 0, 2).astype(int)])
    )
