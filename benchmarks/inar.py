"""INAR's logp and gradient, beside the same likelihood written in plain PyTensor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import timing
from scipy.special import gammaln

import pmhmm


def ours(y, alpha, mu):
    pmhmm.INAR("y", alpha, pm.Poisson.dist(mu), observed=y)


def in_data(y, alpha, mu):
    ours(pm.Data("counts", y), alpha, mu)


def gaps_in(y):
    """One row in twenty, which makes many more of the steps distinct than a single gap does."""
    return np.random.default_rng(0).random(len(y)) < 0.05


def with_gaps(y, alpha, mu):
    ours(np.where(gaps_in(y), np.nan, y), alpha, mu)


def in_data_with_gaps(y, alpha, mu):
    counts, missing = pm.Data("counts", y), pm.Data("missing", gaps_in(y))
    pmhmm.INAR("y", alpha, pm.Poisson.dist(mu), observed=counts, missing=missing)


def padded(y, alpha, mu):
    """Twenty series, of which the shortest is half as long as the longest."""
    panel = y.reshape(20, -1)
    is_padding = np.linspace(0, 1, panel.shape[1]) > np.linspace(0.5, 1, 20)[:, None]
    ours(np.where(is_padding, np.nan, panel), alpha, mu)


def plain(y, alpha, mu):
    """Each distinct pair of counts once, with all factorials worked out beforehand."""
    (last, now), repeats = np.unique([y[:-1], y[1:]], axis=1, return_counts=True)
    k, last, now = np.arange(np.minimum(last, now).max() + 1.0), last[:, None], now[:, None]
    fixed = gammaln(last + 1) - gammaln(k + 1) - gammaln(last - k + 1) - gammaln(now - k + 1)
    terms = np.where(k <= np.minimum(last, now), fixed, -np.inf) + k * pt.log(
        alpha / (1 - alpha) / mu
    )
    logs = pt.logsumexp(terms, axis=1) + last[:, 0] * pt.log1p(-alpha) + now[:, 0] * pt.log(mu) - mu
    pm.Potential("y", repeats @ logs + pm.logp(pm.Poisson.dist(mu / (1 - alpha)), y[0]))


WHOLE = {"pmhmm": ours, "pmhmm, pm.Data": in_data, "plain PyTensor": plain}
GAPPED = {"pmhmm, gaps": with_gaps, "pmhmm, pm.Data and gaps": in_data_with_gaps}
FORMS = WHOLE | GAPPED | {"pmhmm, padded panel": padded}


def compare(mean, steps):
    y = pm.draw(pmhmm.INAR.dist(0.5, pm.Poisson.dist(mean / 2), steps=steps), random_seed=0)
    calls = {}
    for name, form in FORMS.items():
        with pm.Model() as model:
            form(y, pm.Beta("alpha", 2, 2), pm.LogNormal("mu", np.log(mean / 2), 0.01))
        calls[name] = timing.gradient_call(model)
    for alike in (WHOLE, GAPPED):
        first, *others = (calls[name]()[0] for name in alike)
        np.testing.assert_allclose(others, first, 1e-9)
    timing.report(f"mean count {mean:,}, T = {steps:,}", timing.seconds_per_call(calls, rounds=7))


if __name__ == "__main__":
    timing.describe_machine()
    for mean, steps in ((3, 1000), (3, 10_000), (50, 1000), (3000, 1000), (3000, 10_000)):
        compare(mean, steps)
