"""Many channels, covariates or states, beside dynamax. The data are simulated.

dynamax gets each emission as one matrix product, with all that depends on the data alone worked
out beforehand. It has no priors or transforms to differentiate.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import timing
from hmm import STEPS, dynamax_calls
from scipy.special import gammaln

import pmhmm

rng = np.random.default_rng(0)


def path(states, steps=STEPS):
    switches = np.cumsum(rng.random(steps) < 0.1)
    return rng.integers(states, size=switches[-1] + 1)[switches]


# Each case returns the data, the emission, its parameters, and their log densities in JAX.


def multivariate_normal(states, size=10):
    means = rng.normal(size=(states, size))
    y = rng.normal(means[path(states)])
    mu = pm.Normal("mu", means, 1)
    scale = pm.LogNormal("scale", 0, 0.1, shape=(states, size))
    below = pm.Normal("below", 0.05, 1, shape=(states, size * (size - 1) // 2))
    root = pt.zeros((states, size, size))[:, *np.tril_indices(size, -1)].set(below)
    root = root + scale[..., None] * np.eye(size)
    rows, columns = np.tril_indices(size)
    statistics = jnp.asarray(np.column_stack([y[:, rows] * y[:, columns], y]))

    def logs(mu, root):
        inverse = jnp.linalg.inv(root)
        precision = inverse.mT @ inverse
        linear = jnp.einsum("kij,kj->ki", precision, mu)
        quadratic = precision[:, rows, columns] * np.where(rows == columns, -0.5, -1.0)
        volume = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(-1)
        constant = volume + ((linear * mu).sum(-1) + size * np.log(2 * np.pi)) / 2
        return statistics @ jnp.concatenate([quadratic, linear], axis=1).T - constant

    return y, pm.MvNormal.dist(mu, chol=root), [mu, root], logs


def poisson_channels(states, size=100):
    rates = rng.gamma(8, 0.25, (states, size))
    y = rng.poisson(rates[path(states)])
    rate = pm.LogNormal("rate", np.log(rates), 0.1)
    counts, factorials = jnp.asarray(y, float), jnp.asarray(gammaln(y + 1).sum(-1, keepdims=True))

    def logs(rate):
        return counts @ jnp.log(rate).T - rate.sum(-1) - factorials

    return y, pmhmm.Joint(pm.Poisson.dist(rate)), [rate], logs


def poisson_channels_that_can_change(states):
    y, *rest = poisson_channels(states)
    return pm.Data("counts", y), *rest


def regression(states, size):
    x, slopes = rng.normal(size=(STEPS, size)), rng.normal(size=(size, states))
    return x, pm.Normal("w", slopes, 1), (x * slopes.T[path(states)]).sum(-1)


def logistic_regression(states, size=5):
    x, w, mean = regression(states, size)
    y = (rng.logistic(mean) > 0).astype(int)
    signed = jnp.asarray(x * (2 * y[:, None] - 1))
    return y, pm.Bernoulli.dist(logit_p=x @ w), [w], lambda w: jax.nn.log_sigmoid(signed @ w)


def linear_regression(states, size=5):
    x, w, mean = regression(states, size)
    y, sigma = rng.normal(mean), pm.HalfNormal("sigma", 1, shape=states)

    def logs(w, sigma):
        return jax.scipy.stats.norm.logpdf(y[:, None], x @ w, sigma)

    return y, pm.Normal.dist(x @ w, sigma), [w, sigma], logs


def normal(states, steps):
    y, (mu, sigma) = timing.simulated_series(states, steps), timing.normal_priors(states)

    def logs(mu, sigma):
        return jax.scipy.stats.norm.logpdf(y[:, None], mu, sigma)

    return y, pm.Normal.dist(mu, sigma), [mu, sigma], logs


CASES = {
    "multivariate normal, 10 dimensions": (multivariate_normal, 5),
    "100 Poisson channels": (poisson_channels, 8),
    "the same in pm.Data": (poisson_channels_that_can_change, 8),
    "logistic regression on 5 covariates": (logistic_regression, 3),
    "linear regression on 5 covariates": (linear_regression, 3),
    "many states, T = 2,000": (normal, 50, 2000),
    "very many states": (normal, 200, STEPS),
}


def build(case, states, *sizes):
    with pm.Model() as model:
        P = timing.transition_prior(states)
        y, emission, parameters, logs = case(states, *sizes)
        pmhmm.HMM("y", P, emission, observed=y)
    return model, [P, *parameters], logs


def compare(title, case, states, *sizes):
    model, parameters, logs = build(case, states, *sizes)
    outputs = [model.observedlogp, *model.replace_rvs_by_values(parameters)]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    likelihood, *point = evaluate(model.initial_point())
    calls = dynamax_calls(logs, point)
    for call in calls.values():
        np.testing.assert_allclose(call()[0], likelihood, rtol=1e-9)
    calls = {"pmhmm": timing.gradient_call(model), **calls}
    timing.report(f"{title}, K = {states}", timing.seconds_per_call(calls))


if __name__ == "__main__":
    timing.describe_machine()
    for title, case in CASES.items():
        if not sys.argv[1:] or any(word in title for word in sys.argv[1:]):
            compare(title, *case)
