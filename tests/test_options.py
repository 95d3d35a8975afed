"""Every family with every option, against the log-sum-exp recursion on its full matrix."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right, posterior
from scipy import stats

import pmhmm

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:6 of 8 rows have a missing or censored value"),
]

Y = np.array([0.3, -1.2, 0.8, 1.9, -0.4, 0.1, 2.2, -0.9, 0.5, 1.1])
COUNTS = np.array([1, 0, np.nan, 4, 2, 0, 3, 1, np.nan, 2])
LEVELS, NAN, INF = np.array([-0.5, 1.0]), np.nan, np.inf
P = np.array([[0.8, 0.2], [0.4, 0.6]])
P2 = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.6, 0.4], [0.2, 0.8]]])
KNOWN = np.array([-1, 0, -1, 1, NAN, -1, 1, -1, -1, 0])
LOWER = np.array([NAN, -INF, NAN, 1.5, NAN, 0.0, NAN, NAN, NAN, NAN])
UPPER = np.array([NAN, -1.0, NAN, INF, NAN, 0.5, NAN, NAN, NAN, NAN])


class Family(NamedTuple):
    make: object  # from a function of the levels and `past`, and the options
    matrix: np.ndarray
    level: np.ndarray  # of each cell
    label: np.ndarray


def discrete(family, *arguments, **fixed):
    def make(emit, **options):
        emission = (lambda past: emit(LEVELS, past)) if "lags" in options else emit(LEVELS, None)
        return family("y", *arguments, emission, **fixed, **options)

    return make


def continuous(emit, **options):
    emission = (lambda g, past: emit(g, past)) if "lags" in options else lambda g: emit(g, None)
    state, grid = pmhmm.AR1(0.6, [0.7, 1.4]), pmhmm.Grid(-2, 2, 4)
    return pmhmm.StateSpace("y", state, emission, grid=grid, regimes=P, **options)


def families():
    pairs = np.einsum("abc,bd->abdc", P2, np.eye(2)).reshape(4, 4)
    hazards = [reference.hazards(stats.poisson(mu, loc=1), 3) for mu in (1.0, 2.0)]
    cells, state, _ = reference.expanded_chain(hazards, 1 - np.eye(2))
    g = np.array([-1.5, -0.5, 0.5, 1.5])
    moves = stats.norm.pdf(g, 0.6 * g[:, None], np.array([0.7, 1.4])[:, None, None])
    lattice = np.einsum("ab,bij->iajb", P, moves / moves.sum(-1, keepdims=True)).reshape(8, 8)
    stays, two = pmhmm.dwell.poisson([1.0, 2.0]), np.arange(2)
    return {
        "HMM": Family(discrete(pmhmm.HMM, P), P, LEVELS, two),
        "order 2": Family(
            discrete(pmhmm.HMM, P2, order=2), pairs, np.tile(LEVELS, 2), np.tile(two, 2)
        ),
        "HSMM": Family(discrete(pmhmm.HSMM, stays, sizes=3), cells, LEVELS[state], state),
        "StateSpace": Family(continuous, lattice, g.repeat(2), np.tile(two, 4)),
    }


FAMILIES = families()
OPTIONS = ["gaps", "series", "known_states", "censored", "lags", "Joint", "all"]


def case(family, option):
    """Return the model, the reference's log densities, and the rows of each series."""
    on = {option} if option != "all" else set(OPTIONS)
    y, options, level = Y.copy(), {}, family.level
    runs = [np.arange(10)]
    y[7] = NAN if "gaps" in on else y[7]
    mean = np.broadcast_to(level, (10, len(level)))
    if "series" in on:
        options["series"], runs = list("aaaaabbbbb"), np.split(runs[0], 2)
    if "lags" in on:
        options["lags"], mean = 1, level + 0.4 * np.roll(y, 1)[:, None]
        runs = [rows[1:] for rows in runs]
    E = np.nan_to_num(stats.norm.logpdf(y[:, None], mean, 0.9))
    inexact = np.isnan(y)
    if "censored" in on:
        options["censored"], rows = (LOWER, UPPER), ~np.isnan(LOWER)
        mass = stats.norm.cdf(UPPER[:, None], mean, 0.9) - stats.norm.cdf(LOWER[:, None], mean, 0.9)
        E, inexact = np.where(rows[:, None], np.log(mass), E), inexact | rows
    if "Joint" in on:
        E = E + np.nan_to_num(stats.poisson.logpmf(COUNTS[:, None], np.exp(level)))
        y, inexact = np.c_[y, COUNTS], inexact | np.isnan(COUNTS)
        if "censored" in on:
            options["censored"] = tuple(np.c_[end, np.full(10, NAN)] for end in (LOWER, UPPER))
    if "lags" in on:
        E[np.roll(inexact, 1)] = 0
    if "known_states" in on:
        options["known_states"] = KNOWN
        E = np.where((KNOWN[:, None] >= 0) & (KNOWN[:, None] != family.label), -INF, E)

    def emit(level, past):
        if past is not None:
            level_now = level + 0.4 * (past[..., 0] if "Joint" in on else past)
        value = pm.Normal.dist(level if past is None else level_now, sigma)
        return pmhmm.Joint([value, pm.Poisson.dist(pt.exp(level))]) if "Joint" in on else value

    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", np.log(0.9), 0.1, initval=0.9)
        family.make(emit, observed=y, **options)
    return model, E, runs


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("name", FAMILIES)
def test_likelihood_states_and_draws(name, option):
    family = FAMILIES[name]
    model, E, runs = case(family, option)
    exact = sum(reference.logp(E[rows], family.matrix) for rows in runs)
    assert pmhmm.log_likelihood({"sigma": 0.9}, "one_step", model=model).sum() == pytest.approx(
        exact
    )
    found = pmhmm.state_probs({"sigma": 0.9}, model=model).values
    cells = np.eye(8) if name == "StateSpace" else np.eye(2)[family.label]
    for rows in runs:
        start = reference.stationary(family.matrix)
        smoothed = reference.gradients(E[rows], family.matrix, start)[0]
        np.testing.assert_allclose(found[rows], smoothed @ cells, atol=1e-9)
    assert np.isnan(np.delete(found, np.concatenate(runs), axis=0)).all()
    if option == "all":
        assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(exact)
        assert_gradient_is_right(model)
    drawn = pm.draw(model["y"], random_seed=0)
    assert drawn.shape[0] == 10
    assert np.isfinite(drawn).all()


#: The combinations that have no meaning, or no exact answer, and what their errors say.
REFUSED = {
    ("lags", "moments"): "no formula",
    ("lags", "acf"): "no formula",
    ("Joint", "backtest"): "needs a scalar",
    ("all", "moments"): "no formula",
    ("all", "acf"): "no formula",
    ("all", "backtest"): "needs a scalar",
    ("all", "sample_missing"): "cannot be drawn",
}
CALLS = {
    "viterbi": {},
    "sample_states": {},
    "sample_missing": {},
    "forecast": {"steps": 2},
    "predictive": {"steps": 1},
    "log_likelihood": {},
    "pseudo_residuals": {},
    "backtest": {"start": 2},
    "moments": {},
    "acf": {"lags": 2},
    "occupancy": {},
    "expected_transitions": {"steps": 5},
    "dwell_times": {"longest": 3},
    "check_grid": {"tolerance": 100, "draws": 1},
    "plot_states": {},
    "plot_emissions": {},
    "plot_transitions": {},
}
QUICK = {("HMM", "censored"), ("HMM", "Joint"), ("HMM", "lags")}


@pytest.mark.filterwarnings("ignore:The tested rows are the model's own")
@pytest.mark.parametrize(
    ("name", "option"),
    [
        pytest.param(name, option, marks=() if (name, option) in QUICK else pytest.mark.slow)
        for name in FAMILIES
        for option in OPTIONS
    ],
)
def test_every_function_answers_or_says_why_not(name, option):
    draws = posterior(sigma=[0.9, 1.0])
    with case(FAMILIES[name], option)[0]:
        for function, arguments in CALLS.items():
            reason = REFUSED.get((option, function))
            if option == "all" and function in ("forecast", "predictive"):
                reason = None
            if reason:
                with pytest.raises(ValueError, match=reason):
                    getattr(pmhmm, function)(draws, **arguments)
                continue
            result = getattr(pmhmm, function)(draws, **arguments)
            if function.startswith("plot"):
                assert result.has_data()
            elif function == "predictive":
                assert np.isfinite(result.quantile(0.3)).all()
            else:
                arrays = [result] if hasattr(result, "name") else result.data_vars.values()
                assert all(array.notnull().any() for array in arrays), function
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_states": KNOWN}, "names regimes, and there are none"),
        ({"lags": 1}, "needs a `StateSpace` of your own"),
        ({"censored": (LOWER, UPPER), "rho": -0.5}, "none can be censored"),
        ({"order": 2}, "Only an `HMM` has an order"),
    ],
)
def test_what_volatility_refuses(options, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        pmhmm.StochasticVolatility("y", 0.9, 0.3, 1, observed=Y, **options)


@pytest.mark.slow
def test_the_default_grid_takes_the_options():
    def value(grid):
        with pm.Model() as model:
            state, options = pmhmm.AR1(0.8, 0.5), {"censored": (LOWER, UPPER), "lags": 1}
            emission = lambda g, past: pm.Normal.dist(g + 0.4 * past, 0.9)  # noqa: E731
            pmhmm.StateSpace("y", state, emission, grid=grid, observed=Y, **options)
        return model.compile_logp()({}), pmhmm.predictive({}, 1, model=model).quantile(0.1).item()

    np.testing.assert_allclose(value(None), value(pmhmm.Grid(-7, 7, 60)), atol=2e-3)
