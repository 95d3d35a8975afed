"""Models with free parameters that are tested on several backends."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from scipy import stats

import pmhmm
from pmhmm import dwell

Y = np.array([1, 0, 2, 9, np.nan, 11, 7, 1, 0, np.nan, 2, 8, 12, 1, 1, 0, 3, 10])

QUICK = {"draws": 400, "tune": 300, "chains": 2, "progressbar": False, "random_seed": 1}


def matrix(leave):
    return [[1 - leave, leave], [0.3, 0.7]]


@cache
def model():
    with pm.Model() as model:
        emission = pm.Poisson.dist([1.0, pm.Gamma("rate", 9, 1)])
        pmhmm.HMM("y", matrix(pm.Beta("leave", 2, 2)), emission, observed=Y)
    return model


@cache
def exact():
    """Return the mean, sd and mode of each parameter."""
    rate, leave = np.meshgrid(np.linspace(4, 16, 61), np.linspace(0.01, 0.99, 50))
    logp = stats.gamma.logpdf(rate, 9) + stats.beta.logpdf(leave, 2, 2)
    for at in np.ndindex(rate.shape):
        E = np.nan_to_num(stats.poisson.logpmf(Y[:, None], [1, rate[at]]))
        logp[at] += reference.logp(E, matrix(leave[at]))
    weights = np.exp(logp) / np.exp(logp).sum()
    return {
        name: (
            mean := (weights * x).sum(),
            np.sqrt((weights * (x - mean) ** 2).sum()),
            x.flat[logp.argmax()],
        )
        for name, x in (("rate", rate), ("leave", leave))
    }


def assert_posterior_is_right(idata):
    assert set(exact()) <= set(idata.posterior.data_vars)
    assert not [name for name in idata.posterior.data_vars if name.startswith("y")]
    for name, (mean, sd, _) in exact().items():
        assert float(idata.posterior[name].mean()) == pytest.approx(mean, abs=0.2 * sd)
        assert float(idata.posterior[name].std()) == pytest.approx(sd, rel=0.2)


PRIORS = {
    "poisson": lambda a: dwell.poisson(9 * a),
    "far tails": lambda a: [dwell.poisson(mu * a[k]) for k, mu in enumerate([6, 300, 6])],
    "negative binomial": lambda a: dwell.negative_binomial(9 * a, a[::-1]),
    "geometric": dwell.geometric,
    "unstructured": lambda a: dwell.unstructured(a[:, None] * [0.3, 0, 0.4], a**2),
    "finite support": lambda a: dwell.from_dist(pm.Binomial.dist(np.int64(4), a)),
    "seasonal": lambda a: dwell.poisson(3 * pt.exp(np.sin(np.arange(15))[:, None] * a)),
}


def free_model(law, fresh=False):
    with pm.Model() as model:
        pmhmm.HSMM(
            "y",
            PRIORS[law](pm.Beta("a", 5, 5, shape=3)),
            pm.Poisson.dist(pm.Gamma("rate", np.array([2.0, 6.0, 12.0]), 1)),
            sizes=[200, 20, 9],
            jump=pm.Dirichlet("jump", np.ones((3, 2))),
            init=pm.Dirichlet("init", np.ones(3)) if fresh else None,
            observed=np.array([1, 3, 7, np.nan, 5, 6, 8, 14, 11, 2, 1, 0, 6, 5, 13]),
        )
    return model
