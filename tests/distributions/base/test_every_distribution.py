"""Every distribution that PyMC exports, as an emission, with every option. The reference is the
log-sum-exp recursion on PyMC's own log densities, taken one state and one row at a time."""

import inspect

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right

import pmhmm

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:.*(estimated from|missing or censored value among)"),
]
P, A, T, NAN = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.35, 0.6]), 6, np.nan
COV = np.array([[1.0, 0.4], [0.4, 2.0]])


def three(a):
    return pt.stack([a / 2, a / 2, 1 - a], axis=-1)


def two(a):
    return pt.stack([a, 1 - a], axis=-1)


def shifted_exponential(a, size):
    return pm.Exponential.dist(a, size=size) - 1


#: The arguments of each, from a parameter in (0, 1) with any shape.
ARGUMENTS = {
    **dict.fromkeys(
        [
            "Bernoulli",
            "ChiSquared",
            "Exponential",
            "Geometric",
            "HalfCauchy",
            "HalfNormal",
            "Laplace",
            "LogNormal",
            "LogitNormal",
            "Logistic",
            "Lognormal",
            "Moyal",
            "Normal",
            "Poisson",
        ],
        lambda a: (a,),
    ),
    **dict.fromkeys(
        [
            "Beta",
            "Cauchy",
            "DiscreteWeibull",
            "Gamma",
            "Gumbel",
            "HalfStudentT",
            "InverseGamma",
            "Kumaraswamy",
            "Laplace",
            "NegativeBinomial",
            "Rice",
            "VonMises",
            "Wald",
            "Weibull",
            "ZeroInflatedPoisson",
            "HurdlePoisson",
        ],
        lambda a: (a, 2.0),
    ),
    **dict.fromkeys(
        [
            "HurdleGamma",
            "HurdleLogNormal",
            "HurdleNegativeBinomial",
            "SkewNormal",
            "ZeroInflatedNegativeBinomial",
        ],
        lambda a: (a, 1.5, 2.0),
    ),
    "AsymmetricLaplace": lambda a: (1.5, a, 2.0),
    "BetaBinomial": lambda a: (a, 2.0, 5),
    "Binomial": lambda a: (5, a),
    "Categorical": lambda a: (three(a),),
    "Censored": lambda a: (pm.Normal.dist(a), 0, None),
    "CustomDist": lambda a: {"dist": shifted_exponential, "*": (a,)},
    "DiracDelta": lambda a: (0 * a + 1,),
    "Dirichlet": lambda a: (9 * three(a),),
    "DirichletMultinomial": lambda a: (4, three(a)),
    "DiscreteUniform": lambda a: (0, (4 + 3 * a).astype(int)),
    "ExGaussian": lambda a: {"mu": a, "sigma": 1.5, "nu": 2.0},
    "HyperGeometric": lambda a: (20, (6 + 9 * a).astype(int), 4),
    "Mixture": lambda a: (two(a), [pm.Normal.dist(a), pm.Laplace.dist(0, 1)]),
    "Multinomial": lambda a: (4, three(a)),
    "MvNormal": lambda a: (two(a), COV),
    "MvStudentT": lambda a: {"nu": 4, "mu": two(a), "scale": COV},
    "NormalMixture": lambda a: ([0.3, 0.7], two(a)),
    "OrderedLogistic": lambda a: (a, np.array([0.0, 1])),
    "OrderedMultinomial": lambda a: (a, np.array([0.0, 1]), 4),
    "OrderedProbit": lambda a: (a, np.array([0.0, 1])),
    "Pareto": lambda a: (2 + a, 1.0),
    "SkewStudentT": lambda a: {"a": 2.0, "b": 3.0, "mu": a, "sigma": 1.0},
    "StickBreakingWeights": lambda a: (2 + a, 2),
    "StudentT": lambda a: (4, a),
    "Triangular": lambda a: (0, 1, a),
    "Truncated": lambda a: (pm.Logistic.dist(a), -1, 3),
    "TruncatedNormal": lambda a: {"mu": a, "lower": -1, "upper": 3},
    "Uniform": lambda a: (-a, 3),
    "ZeroInflatedBinomial": lambda a: (a, 5, 0.5),
    "ZeroSumNormal": lambda a: {"sigma": a[..., None], "support_shape": (3,)},
}
#: What is no law of one observation that differs by state.
OTHERS = {
    "base classes": "Continuous Discrete Distribution DensityDist SymbolicRandomVariable",
    "no logp, or no draws": "Flat HalfFlat ICAR Simulator",
    "whole series": "AR EulerMaruyama GARCH11 GaussianRandomWalk MvGaussianRandomWalk "
    "MvStudentTRandomWalk RandomWalk",
    "no batch axes": "CAR Interpolated KroneckerNormal LKJCholeskyCov LKJCorr MatrixNormal Wishart "
    "WishartBartlett",
    "needs another package": "PolyaGamma",
}


def test_none_is_left_out():
    exported = {
        n for n in pm.distributions.__all__ if inspect.isclass(getattr(pm.distributions, n))
    }
    assert exported - ARGUMENTS.keys() - set(" ".join(OTHERS.values()).split()) == set()


def dist(name, a):
    arguments = ARGUMENTS[name](pt.as_tensor(a))
    if isinstance(arguments, dict):
        return getattr(pm, name).dist(*arguments.pop("*", ()), **arguments)
    return getattr(pm, name).dist(*arguments)


def one_at_a_time(function, name, a, y):
    """Return (T, K) from parameters that broadcast to it."""
    one = dist(name, parameter := pt.dscalar())
    logs = function(one, value := pt.tensor(dtype=one.dtype, shape=y.shape[1:]))
    at = pytensor.function([parameter, value], logs, on_unused_input="ignore")
    by_row = np.broadcast_to(a, (len(y), 2))
    return np.array(
        [[at(p, x.astype(one.dtype)) for p in row] for row, x in zip(by_row, y, strict=True)]
    )


def after(past):
    """Return the parameter in each state, from the last value, (..., 1, *event)."""
    total = past.sum(axis=-1) if past.ndim == 2 else past[..., 0, :1]
    return A + 0.1 * np.tanh(total.reshape((-1, 1)))


def check(name, emission, y, expected, **options):
    with pm.Model() as model:
        pmhmm.HMM("y", P, emission, observed=y, **options)
        assert model.compile_logp()({}) == pytest.approx(expected, rel=1e-6), options
        assert pmhmm.log_likelihood({}, "one_step").sum() == pytest.approx(expected, rel=1e-6)
        ahead = pmhmm.forecast({}, 2, random_seed=0)["y"]
    assert np.isfinite(ahead).all()
    assert pm.draw(model["y"]).shape == y.shape
    return model


QUICK = ("LogitNormal", "CustomDist")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in ARGUMENTS],
)
def test_with_every_option(name):
    y = pm.draw(dist(name, A[0]), T, random_seed=1).astype(float)
    logs, plain = one_at_a_time(pm.logp, name, A, y), dist(name, A)
    whole, row = reference.logp(logs, P), np.arange(T) == 2
    model = check(name, plain, y, whole)
    check(name, [dist(name, a) for a in A], y, whole)
    check(name, plain, y, reference.logp(reference.hiding(logs, row), P), missing=row)
    halves = reference.logp(logs[:3], P) + reference.logp(logs[3:], P)
    check(name, plain, y, halves, series=np.arange(T) // 3)
    check(name, plain, y.reshape(2, 3, *y.shape[1:]), halves)
    known = reference.logp(np.where(row[:, None] & [False, True], -np.inf, logs), P)
    check(name, plain, y, known, known_states=np.where(row, 0, -1))
    joint = pmhmm.Joint([plain, pm.Normal.dist()])
    check(name, joint, np.c_[y, np.zeros(T)], whole - T * np.log(2 * np.pi) / 2)

    a = after(y[:-1, None])
    lagged = reference.logp(one_at_a_time(pm.logp, name, a, y[1:]), P)
    check(name, lambda past: dist(name, after(past)), y, lagged, lags=1)

    bounds = np.full(T, NAN), np.where(row, y.reshape(T, -1)[:, 0], NAN)
    try:
        below = one_at_a_time(pm.logcdf, name, A, y)
    except NotImplementedError:
        below = None
    try:
        censored = NAN if below is None else reference.logp(np.where(row[:, None], below, logs), P)
        if below is not None:
            check(name, plain, y, censored, censored=bounds)
        assert not np.isnan(pmhmm.pseudo_residuals({}, model=model)).any()
    except ValueError as error:
        assert below is None
        assert "cdf" in str(error)  # noqa: PT017

    with pm.Model() as model:
        pmhmm.HMM(
            "y", P, dist(name, pm.Beta("a", 2, 2, shape=2, initval=A)), observed=y, missing=row
        )
    if name not in (
        "DiracDelta",
        "DiscreteUniform",
        "HyperGeometric",
        "Uniform",
    ):  # which have steps
        assert_gradient_is_right(model)
