"""Working out each distinct step once gives what going row by row does, whatever the data are."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient_is_right
from pytensor.graph.traversal import ancestors
from scipy import special

import pmhmm
from pmhmm.kernels.numerics.tally import Stepping, tally
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.tally import DistinctSteps

FAMILIES = {
    "Poisson INAR": lambda a: (pmhmm.INAR, a[0], pm.Poisson.dist(3 * a[1])),
    "INAR(2)": lambda a: (pmhmm.INAR, a[:2] / 2, pm.NegativeBinomial.dist(2, 1 + a[2])),
    "Branching": lambda a: (pmhmm.Branching, pm.Poisson.dist(a[0]), pm.Poisson.dist(a[1])),
    "BinomialAR": lambda a: (pmhmm.BinomialAR, 3, a[0], a[1]),
    "DAR": lambda a: (pmhmm.DAR, a[0], pm.Poisson.dist(2 * a[1])),
}


def is_tallied(logp):
    return any(isinstance(v.owner and v.owner.op, DistinctSteps) for v in ancestors([logp]))


def random_data(rng, ndim):
    """Gaps come singly, in runs and as whole series, and now and then a count is negative."""
    shape = (rng.integers(1, 4), rng.integers(3, 40))[-ndim:]
    y = np.where(rng.random(shape) < rng.choice([0, 0, 0.03]), -2, rng.integers(4, size=shape))
    series = np.arange(shape[-1]) >= rng.choice([0, shape[-1] // 2 * (shape[-1] > 5)])
    return y, rng.random(shape) < rng.choice([0, 0.1, 0.6, 1]), series.astype("int64")


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    ("family", "ndim"), [*((name, 2) for name in FAMILIES), ("Poisson INAR", 1)]
)
def test_the_value_and_gradient_are_those_of_all_rows(family, ndim):
    rng, a = np.random.default_rng(0), pt.tensor(shape=(3,))
    held = [pytensor.shared(each) for each in random_data(rng, ndim)]
    kind, *arguments = FAMILIES[family](a)

    def with_gradient(y, missing, series):
        logp = pm.logp(kind.dist(*arguments, missing=missing, series=series, shape=y.shape), y)
        weights = 1 + pt.arange(logp.size).reshape(logp.shape)
        return [logp, pt.grad((weights * logp).sum(), a)]

    y = held[0].type()  # a value that is not data goes row by row
    tallied, by_row = with_gradient(*held), with_gradient(y, *held[1:])
    assert is_tallied(tallied[0])
    assert not is_tallied(by_row[0])
    both = pytensor.function([a, y], tallied + by_row)
    for trial in range(40):
        data, at = random_data(rng, ndim), rng.uniform(0.05, 0.95, 3)
        for container, values in zip(held, data, strict=True):
            container.set_value(values)
        logp, gradient, expected_logp, expected_gradient = both(at, data[0])
        np.testing.assert_allclose(logp, expected_logp, rtol=1e-9)
        if np.isfinite(logp).all():
            np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9, atol=1e-12)
        if trial < 3:
            fixed = pytensor.function([a], with_gradient(*map(pt.constant, data)))(at)
            np.testing.assert_allclose(fixed[0], logp, rtol=1e-9)
            np.testing.assert_allclose(fixed[1], gradient, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("largest", "is_shared"), [(3, True), (2**40, False)])
def test_each_step_is_counted_once_however_large_the_counts(largest, is_shared):
    y = np.random.default_rng(0).choice([0, 1, largest], (2, 300))
    steps = run(tally, Stepping(2, False), y, np.zeros(y.shape, bool), np.zeros(1, "int64"))
    listed = np.c_[steps.member, np.c_[steps.value, steps.past][steps.step]]
    rows = [(n, y[n, t], y[n, t - 1], y[n, t - 2]) for n in range(2) for t in range(2, 300)]
    assert sorted(map(tuple, listed.repeat(steps.repeats.astype(int), axis=0))) == sorted(rows)
    assert len(steps.value) == (27 if is_shared else len(rows))


Y = np.array([[1, 1, 0, 2, 2, 2, 1, 3], [0, 3, 3, 1, 1, 0, 0, 0]])
MISSING = np.array([[1, 0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1, 1]], bool)


def inar(y, missing):
    innovation = pm.Poisson.dist(pm.LogNormal("mu"))
    pmhmm.INAR("y", pm.Beta("alpha", 2, 2), innovation, observed=y, missing=missing)


@pytest.mark.usefixtures("interpreted")
def test_the_gradient_and_hessian_with_gaps_in_pm_data():
    with pm.Model() as model:
        inar(pm.Data("counts", Y), pm.Data("missing", MISSING))
    assert_gradient_is_right(model)
    point, slope = model.initial_point(), model.compile_dlogp()
    names = [value.name for value in model.value_vars]

    def moved(name, by):
        return slope(point | {name: point[name] + by})

    expected = [(moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in names]
    np.testing.assert_allclose(model.compile_d2logp(negate_output=False)(point), expected, 1e-5)


@pytest.mark.slow
def test_nutpie_follows_data_of_another_length():
    nutpie = pytest.importorskip("nutpie")
    with pm.Model() as model:
        inar(pm.Data("counts", Y[0, :3]), pm.Data("missing", MISSING[0, :3]))
    short = nutpie.compile_pymc_model(model)
    new = {"counts": Y.ravel().astype(model["counts"].dtype), "missing": MISSING.ravel()}
    idata = nutpie.sample(short.with_data(**new), draws=5, tune=20, chains=1, progress_bar=False)
    with pm.Model() as fixed:
        inar(Y.ravel(), MISSING.ravel())
    logp, (mu, alpha) = fixed.compile_logp(), (idata.posterior[n][0, -1] for n in ("mu", "alpha"))
    point = {"mu_log__": np.log(float(mu)), "alpha_logodds__": special.logit(float(alpha))}
    assert float(idata.sample_stats["logp"][0, -1]) == pytest.approx(logp(point), rel=1e-9)


def test_jax_follows_gaps_that_change():
    def build(missing):
        rho, marginal = pm.Beta("rho", 2, 2), pm.Poisson.dist(pm.LogNormal("mu"))
        for name, weights in (("first", None), ("second", [0.7, 0.3])):
            pmhmm.DAR(name, rho, marginal, weights=weights, observed=Y, missing=missing)

    with pm.Model() as model:
        build(pm.Data("missing", np.zeros_like(MISSING)))
        logp = model.compile_logp(mode="JAX")
        pm.set_data({"missing": MISSING})
    with pm.Model() as fixed:
        build(MISSING)
    point = model.initial_point()
    assert logp(point) == pytest.approx(fixed.compile_logp(mode="FAST_COMPILE")(point), rel=1e-9)
    assert_gradient_is_right(model, "JAX")
