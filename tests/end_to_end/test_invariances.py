"""What must hold for any family, options and form of the data, on seeded random cases."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pmhmm

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:.*missing or censored value among their lags"),
]
P, SCALES, LENGTHS = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.5, 2.0]), np.array([7, 4, 6])
GRID, COUNT = pmhmm.Grid(-2, 2, 6), pm.Poisson.dist(1.5)


def steps(scale, psi=0.7):
    return pm.HurdleGamma.dist(psi, 2, 1 / scale)


def ordered(order):
    return P[order][:, order]


def visits(series):
    return (np.arange(7) if series is None else np.concatenate([*map(np.arange, LENGTHS)])) ** 1.5


#: Each takes the unit, an order of its states and the options. The first few are of measurements.
FAMILIES = {
    "hurdle": lambda u, k, **o: pmhmm.HMM("y", ordered(k), steps(u * SCALES[k]), **o),
    "still or moving": lambda u, k, **o: pmhmm.HMM(
        "y", ordered(k), [[steps(u, 0.1), pm.HalfNormal.dist(u)][n] for n in k], **o
    ),
    "HSMM": lambda u, k, **o: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson(SCALES[k]), steps(u * SCALES[k]), sizes=3, **o
    ),
    "lags": lambda u, k, **o: pmhmm.HMM(
        "y", ordered(k), lambda past: steps(u * SCALES[k] + past / 2), lags=1, **o
    ),
    "memory": lambda u, k, **o: pmhmm.HMM(
        "y", ordered(k), steps(u * (SCALES[k] + SCALES[k, None] / 2).ravel()), memory=1, **o
    ),
    "continuous time": lambda u, k, **o: pmhmm.ContinuousTimeHMM(
        "y", SCALES[k, None], steps(u * SCALES[k]), times=visits(o.get("series")), **o
    ),
    "grid": lambda u, k, **o: pmhmm.StateSpace(
        "y",
        pmhmm.AR1(0.5, SCALES[k]),
        lambda g: steps(u * pt.exp(g)),
        regimes=ordered(k),
        grid=GRID,
        **o,
    ),
    "volatility": lambda u, k, **o: pmhmm.StochasticVolatility(
        "y", 0.5, 1, u, rho=-0.3, grid=GRID, **o
    ),
    "INAR": lambda u, k, **o: pmhmm.INAR("y", 0.4, COUNT, **o),
    "INMA": lambda u, k, **o: pmhmm.INMA("y", 0.4, COUNT, **o),
    "DAR": lambda u, k, **o: pmhmm.DAR("y", 0.4, COUNT, **o),
    "conjugate": lambda u, k, **o: pmhmm.ConjugateHMM(
        "y", pmhmm.conjugate.gamma_poisson([1, 4], 2), [1.0], **o
    ),
}
MEASURED, WITH_ATOMS = list(FAMILIES)[:8], list(FAMILIES)[:7]
FORMS = (
    lambda y: y,
    lambda y: y.tolist(),
    np.ma.masked_invalid,
    xr.DataArray,
    lambda y: (pd.Series if y.ndim == 1 else pd.DataFrame)(y).astype("Float64"),
)


def random_case(family, rng):
    """Return padded data, and the options that go with them."""
    y = rng.poisson(1.5, (3, 7)) * (rng.gamma(2, size=(3, 7)) if family in MEASURED else 1.0)
    y[rng.integers(3), 2] = np.nan
    options = {}
    if family in WITH_ATOMS and rng.random() < 0.6:
        options["known_states"] = np.where(
            (y > 0) & (rng.random(y.shape) < 0.4), rng.integers(2), -1
        )
        options["known_states"][:, 0] = -1
    if family in WITH_ATOMS and rng.random() < 0.6:
        options["censored"] = np.where(y > 4, 4.0, np.nan)
    if rng.random() < 0.5:
        options["missing"] = (rng.random(y.shape) < 0.3) & (np.arange(7) == 3)
    beyond = np.arange(7) >= LENGTHS[:, None]
    blank = {"known_states": -1, "censored": np.nan, "missing": False}
    return np.where(beyond, np.nan, y), {
        n: np.where(beyond, blank[n], v) for n, v in options.items()
    }


def model_of(family, y, options, rng, unit=1.0, order=(0, 1), **more):
    order, options = np.array(order), dict(options)
    if "censored" in options:
        options["censored"] = (options["censored"] * unit, np.nan)
    if "known_states" in options:
        options["known_states"] = np.r_[np.argsort(order), -1][options["known_states"]]
    with pm.Model() as model:
        observed = FORMS[rng.integers(len(FORMS))](y * unit)
        FAMILIES[family](unit, order, observed=observed, **options, **more)
    return model


def terms(model, **source):
    return pmhmm.log_likelihood({}, "one_step", model=model, **source).values


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@pytest.mark.parametrize("family", FAMILIES)
def test_units_orders_layouts_and_earlier_calls(family, seed):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    y, options = random_case(family, rng)
    model = model_of(family, y, options, rng)
    expected = terms(model)
    assert model.compile_logp()({}) == pytest.approx(expected.sum())

    unit, shuffle = 10 ** rng.uniform(-3, 3) if family in MEASURED else 1, [2, 0, 1]
    has_density = ~np.isnan(y) & ~options.get("missing", np.False_)
    has_density &= np.isnan(options.get("censored", np.nan))
    if family == "lags":
        has_density = np.c_[np.zeros(3, bool), has_density[:, 1:] & has_density[:, :-1]]
    jacobian = -np.log(unit) * (has_density & ((y != 0) | (family not in WITH_ATOMS)))
    others = {name: value[shuffle] for name, value in options.items()}
    changed = model_of(family, y[shuffle], others, rng, unit, (1, 0))
    np.testing.assert_allclose(terms(changed), (expected + jacobian)[shuffle], atol=1e-7)

    rows, ids = np.arange(7) < LENGTHS[:, None], np.repeat(list("abc"), LENGTHS)
    long = model_of(family, y[rows], {n: v[rows] for n, v in options.items()}, rng, series=ids)
    np.testing.assert_allclose(terms(long), expected[rows], atol=1e-9)

    terms(model, observed=np.nan_to_num(y[::-1, : 7 if family == "continuous time" else 5], nan=1))
    np.testing.assert_array_equal(terms(model), expected)
