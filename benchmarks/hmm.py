"""A Gaussian HMM's logp and gradient, priors included, beside its peers. The data are simulated.

Run with `make benchmark` on an idle machine.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pymc_extras as pmx
import pytensor
import pytensor.tensor as pt
import timing
from dynamax.hidden_markov_model import hmm_filter, hmm_smoother

import pmhmm

jax.config.update("jax_enable_x64", True)
STEPS = 10_000


def stationary_by_solve(P, xp):
    states = P.shape[0]
    return xp.linalg.solve((xp.eye(states) - P + 1).T, xp.ones(states))


def with_pmhmm(y, P, mu, sigma):
    pmhmm.HMM("y", P, pm.Normal.dist(mu, sigma), observed=y)


def with_rescaled_scan(y, P, mu, sigma):
    logs = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
    largest = pytensor.gradient.disconnected_grad(logs.max(axis=1, keepdims=True))
    density = pt.exp(logs - largest)

    def step(density, joint, P):
        return (joint / joint.sum()) @ P * density

    first = stationary_by_solve(P, pt) * density[0]
    joint = pytensor.scan(step, [density[1:]], [first], [P], return_updates=False)
    pm.Potential("y", pt.log(first.sum()) + pt.log(joint.sum(axis=1)).sum() + largest.sum())


def with_log_scan(y, P, mu, sigma):
    logs = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])

    def step(logs, joint, log_P):
        return pt.logsumexp(joint[:, None] + log_P, axis=0) + logs

    first = pt.log(stationary_by_solve(P, pt)) + logs[0]
    joint = pytensor.scan(step, [logs[1:]], [first], [pt.log(P)], return_updates=False)
    pm.Potential("y", pt.logsumexp(joint[-1]))


def with_latent_chain(y, P, mu, sigma):
    first = pm.Categorical.dist(stationary_by_solve(P, pt))
    state = pmx.DiscreteMarkovChain("state", P=P, init_dist=first, shape=len(y))
    pm.Normal("y", mu[state], sigma[state], observed=y)


def hmm_model(likelihood, y, states):
    with pm.Model() as model:
        likelihood(y, timing.transition_prior(states), *timing.normal_priors(states))
    return pmx.marginalize(model, ["state"]) if "state" in model.named_vars else model


def mixture_model(y, states):
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(states))
        pm.Mixture("y", weights, pm.Normal.dist(*timing.normal_priors(states)), observed=y)
    return model


def dynamax_calls(log_densities, point):
    """The likelihood alone, with no priors or transforms: by autodiff, and by its smoother.

    The point is P, and then the arguments of `log_densities`.
    """

    def inputs(P, *parameters):
        return stationary_by_solve(P, jnp), P, log_densities(*parameters)

    def by_smoother(*parameters):
        (init, P, logs), pullback = jax.vjp(inputs, *parameters)
        fit = hmm_smoother(init, P, logs)
        weights = (fit.smoothed_probs[0] / init, fit.trans_probs / P, fit.smoothed_probs)
        return fit.marginal_loglik, pullback(weights)

    point = [jnp.asarray(p) for p in point]
    by_autodiff = jax.value_and_grad(
        lambda *p: hmm_filter(*inputs(*p)).marginal_loglik, range(len(point))
    )
    functions = {"dynamax, autodiff": by_autodiff, "dynamax, smoother": by_smoother}
    return {name: partial(finished, jax.jit(f), point) for name, f in functions.items()}


def finished(function, point):
    return jax.block_until_ready(function(*point))


def compare(states):
    y = timing.simulated_series(states, STEPS)
    likelihoods = {
        "pmhmm": with_pmhmm,
        "scan, rescaled": with_rescaled_scan,
        "scan, log space": with_log_scan,
        "pymc-extras marginalize": with_latent_chain,
    }
    models = {name: hmm_model(likelihood, y, states) for name, likelihood in likelihoods.items()}
    calls = {name: timing.gradient_call(model) for name, model in models.items()}
    for call in calls.values():
        np.testing.assert_allclose(call()[0], calls["pmhmm"]()[0], rtol=1e-9)
    ours = models["pmhmm"]
    likelihood = ours.compile_logp(ours.observed_RVs)(ours.initial_point())
    point = timing.sticky(states), 2.0 * np.arange(states), np.ones(states)
    normal = partial(jax.scipy.stats.norm.logpdf, y[:, None])
    for name, call in dynamax_calls(normal, point).items():
        np.testing.assert_allclose(call()[0], likelihood, rtol=1e-9)
        calls[name] = call
    calls["pm.Mixture, no chain"] = timing.gradient_call(mixture_model(y, states))
    timing.report(f"K = {states}, T = {STEPS:,}", timing.seconds_per_call(calls))


if __name__ == "__main__":
    timing.describe_machine()
    for states in (3, 10):
        compare(states)
