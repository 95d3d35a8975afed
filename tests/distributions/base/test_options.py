"""Every family with every option, against the log-sum-exp recursion on its full matrix."""

import re
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right, posterior
from scipy import linalg, special, stats

import pmhmm
from pmhmm.limits import limit_on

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


def discrete(family, *arguments, level=LEVELS, **fixed):
    def make(emit, **options):
        emission = (lambda past: emit(level, past)) if "lags" in options else emit(level, None)
        return family("y", *arguments, emission, **fixed, **options)

    return make


def continuous(emit, **options):
    emission = (lambda g, past: emit(g, past)) if "lags" in options else lambda g: emit(g, None)
    state, grid = pmhmm.AR1(0.6, [0.7, 1.4]), pmhmm.Grid(-2, 2, 4)
    return pmhmm.StateSpace("y", state, emission, grid=grid, regimes=P, **options)


def families(cells=3, points=4, end=2):
    """With other arguments, the matrices are those of a better approximation to the models."""
    pairs = np.einsum("abc,bd->abdc", P2, np.eye(2)).reshape(4, 4)
    hazards = [reference.hazards(stats.poisson(mu, loc=1), cells) for mu in (1.0, 2.0)]
    expanded, state, _ = reference.expanded_chain(hazards, 1 - np.eye(2))
    g = (np.arange(points) + 0.5) * 2 * end / points - end
    moves = stats.norm.pdf(g, 0.6 * g[:, None], np.array([0.7, 1.4])[:, None, None])
    lattice = np.einsum("ab,bij->iajb", P, moves / moves.sum(-1, keepdims=True)).reshape(
        2 * points, -1
    )
    stays, two = pmhmm.dwell.poisson([1.0, 2.0]), np.arange(2)
    recalled = (LEVELS + 0.3 * LEVELS[:, None]).ravel()
    return {
        "HMM": Family(discrete(pmhmm.HMM, P), P, LEVELS, two),
        "continuous time": Family(
            discrete(pmhmm.ContinuousTimeHMM, linalg.logm(P), times=np.arange(10)), P, LEVELS, two
        ),
        "memory": Family(
            discrete(pmhmm.HMM, P, level=recalled, memory=1),
            np.einsum("a,bc,bd->abdc", np.ones(2), P, np.eye(2)).reshape(4, 4),
            recalled,
            np.tile(two, 2),
        ),
        "order 2": Family(
            discrete(pmhmm.HMM, P2, order=2), pairs, np.tile(LEVELS, 2), np.tile(two, 2)
        ),
        "HSMM": Family(discrete(pmhmm.HSMM, stays, sizes=3), expanded, LEVELS[state], state),
        "StateSpace": Family(continuous, lattice, g.repeat(2), np.tile(two, points)),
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


class Exact:
    """One case by the plain recursions. Means and cdfs are those of the normal channel."""

    def __init__(self, name, option):
        self.name, self.family = name, FAMILIES[name]
        self.on = set(OPTIONS) if option == "all" else {option}
        self.model, self.E, self.runs = case(self.family, option)
        self.matrix, self.level = self.family.matrix, self.family.level
        self.start, self.to_label = reference.stationary(self.matrix), np.eye(2)[self.family.label]
        self.rows = np.concatenate(self.runs)
        self.slope = 0.4 * ("lags" in self.on)
        self.censored = ~np.isnan(LOWER) & ("censored" in self.on)
        self.gaps = (np.arange(10) == 7) & ("gaps" in self.on)
        self.mean = self.level + self.slope * np.roll(Y, 1)[:, None]
        self.predicted, self.smoothed = np.full((2, *self.E.shape), NAN)
        self.ahead = []
        for rows in self.runs:
            filtered = special.softmax(reference.forward(self.E[rows], self.matrix), axis=1)
            self.predicted[rows] = np.r_[[self.start], filtered[:-1] @ self.matrix]
            ahead = filtered[-1] @ self.matrix
            self.smoothed[rows] = reference.gradients(self.E[rows], self.matrix, self.start)[0]
            self.ahead.append((ahead, self.level + self.slope * Y[rows[-1]]))
        inexact = self.gaps | self.censored | (np.isnan(COUNTS) & ("Joint" in self.on))
        self.dropped = np.roll(inexact, 1) & ("lags" in self.on)
        self.scored = np.isin(range(10), self.rows) & ~(self.gaps | self.censored | self.dropped)

    def call(self, function, *arguments, draws=2, **options):
        result = posterior(sigma=[0.9] * draws)
        return getattr(pmhmm, function)(result, *arguments, model=self.model, **options)

    def normal_channel(self, result):
        return np.asarray(result)[..., 0] if "Joint" in self.on else np.asarray(result)

    def cdf(self, x, weights):
        return (weights * stats.norm.cdf(x[:, None], self.mean, 0.9)).sum(axis=1)

    def labels(self, paths):
        return np.asarray(paths["regime"] if self.name == "StateSpace" else paths)[0]

    def flows(self):
        return self.to_label.T @ (self.start[:, None] * self.matrix) @ self.to_label


MANY = 300
close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def assert_mean(drawn, mean, variance):
    assert (abs(drawn.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / MANY) + 1e-9).all()


def check_viterbi(exact):
    for rows in exact.runs:
        best = exact.family.label[reference.viterbi(exact.E[rows], exact.matrix)]
        np.testing.assert_array_equal(exact.labels(exact.call("viterbi"))[0, rows], best)


def check_sample_states(exact):
    drawn = exact.labels(exact.call("sample_states", draws=MANY, random_seed=0))[:, exact.rows]
    share = (exact.smoothed @ exact.to_label)[exact.rows, 1].clip(0, 1)
    assert_mean(drawn, share, share * (1 - share))


def check_sample_missing(exact):
    drawn = exact.normal_channel(exact.call("sample_missing", draws=MANY, random_seed=0))[0]
    low, high = (np.where(exact.gaps, end, Y) for end in (-INF, INF))
    low, high = np.where(exact.censored, [LOWER, UPPER], [low, high])
    assert ((low <= drawn) & (drawn <= high)).all()
    for t in np.flatnonzero(low < high):
        ends = ((end[t] - exact.level) / 0.9 for end in (low, high))
        means = stats.truncnorm.mean(*ends, exact.level, 0.9)
        assert_mean(drawn[:, t], exact.smoothed[t] @ means, drawn[:, t].var())


def check_forecast(exact):
    paths = exact.call("forecast", 2, draws=MANY, random_seed=0)
    drawn = exact.normal_channel(paths["y"]).reshape(MANY, -1, 2)
    for n, (weights, means) in enumerate(exact.ahead):
        second = weights @ exact.matrix @ exact.level + exact.slope * weights @ means
        assert_mean(drawn[:, n], [weights @ means, second], drawn[:, n].var(axis=0))


def check_predictive(exact):
    found = exact.normal_channel(exact.call("predictive", 1).quantile(0.3)).ravel()
    for x, (weights, means) in zip(found, exact.ahead, strict=True):
        close(weights @ stats.norm.cdf(x, means, 0.9), 0.3)


def check_log_likelihood(exact):
    found = exact.call("log_likelihood").values[0, 0]
    for rows in exact.runs:
        E = exact.E[rows]
        without = [reference.logp(reference.hiding(E, t), exact.matrix) for t in range(len(rows))]
        close(found[rows], reference.logp(E, exact.matrix) - np.array(without))


def check_pseudo_residuals(exact):
    found = exact.normal_channel(exact.call("pseudo_residuals", random_seed=0))
    weights = exact.predicted * (exact.E > -INF)
    weights /= weights.sum(axis=1, keepdims=True)
    close(stats.norm.cdf(found)[exact.scored], exact.cdf(Y, weights)[exact.scored])
    bounded = exact.censored & ~exact.dropped & np.isin(range(10), exact.rows)
    low, high = (exact.cdf(end, weights)[bounded] for end in (LOWER, UPPER))
    assert ((low < stats.norm.cdf(found[bounded])) & (stats.norm.cdf(found[bounded]) < high)).all()
    assert np.isnan(found[~exact.scored & ~bounded]).all()


def check_backtest(exact):
    limits = np.full(10, NAN)
    rows = np.concatenate(
        [run[run % (5 if "series" in exact.on else 10) >= 2] for run in exact.runs]
    )
    limits[rows] = exact.call("backtest", 2, 0.1)["value_at_risk"]
    close(exact.cdf(limits, exact.predicted)[rows], 0.1)


def covariances(exact):
    centred, later = exact.level - exact.start @ exact.level, np.arange(-60, 63)
    inputs = [np.linalg.matrix_power(exact.matrix, abs(lag)) @ centred for lag in later]
    inputs = np.array(inputs) @ (exact.start * centred) + 0.81 * (later == 0)
    return exact.slope ** abs(np.arange(3)[:, None] - later) @ inputs / (1 - exact.slope**2)


def nearly(exact):
    """With lags, moments are simulated."""
    return partial(np.testing.assert_allclose, rtol=0.03, atol=0.02) if exact.slope else close


def check_moments(exact):
    found = exact.call("moments")
    nearly(exact)(
        exact.normal_channel(found["mean"]), exact.start @ exact.level / (1 - exact.slope)
    )
    nearly(exact)(exact.normal_channel(found["variance"]), covariances(exact)[0])


def check_acf(exact):
    found = exact.normal_channel(exact.normal_channel(exact.call("acf", 2)))[0, 0]
    nearly(exact)(found, covariances(exact) / covariances(exact)[0])


def check_occupancy(exact):
    close(exact.call("occupancy")[0, 0], exact.start @ exact.to_label)


def check_expected_transitions(exact):
    found, flows = exact.call("expected_transitions", 5)[0, 0], exact.flows()
    if exact.name == "continuous time":  # where every jump counts
        flows = exact.start[:, None] * linalg.logm(P) * (1 - np.eye(2))
    close(found, 4 * flows)


def check_fitted(exact):
    found = exact.normal_channel(exact.call("fitted", "smoothed"))
    close(found[exact.scored], (exact.smoothed * exact.mean).sum(axis=1)[exact.scored])


def check_transition_counts(exact):
    found = exact.call("transition_counts").values.reshape(-1, 2, 2)
    for counts, rows in zip(found, exact.runs, strict=True):
        by_P = reference.gradients(exact.E[rows], exact.matrix, exact.start)[1]
        close(counts, exact.to_label.T @ (by_P * exact.matrix) @ exact.to_label)


def check_dwell_times(exact):
    found = exact.call("dwell_times", longest=3)[0, 0]
    if exact.name == "continuous time":
        close(found, -np.diff(np.exp(np.outer(linalg.logm(P).diagonal(), range(4)))))
        return
    for k, inside in enumerate(exact.to_label.T):
        alive = (exact.start * (1 - inside)) @ exact.matrix * inside
        alive /= alive.sum()
        for length in range(3):
            close(found[k, length], (alive := alive @ exact.matrix) @ (1 - inside))
            alive = alive * inside


def check_check_grid(exact):
    error = exact.call("check_grid", tolerance=0.001, draws=1)["error"].item()
    logps = []
    for family in (exact.family, families(cells=30, points=60, end=12)[exact.name]):
        _, E, runs = case(family, "all" if len(exact.on) > 1 else next(iter(exact.on)))
        start = reference.stationary(family.matrix).clip(0)  # far cells round to either sign
        logps.append(sum(reference.logp(E[rows], family.matrix, start) for rows in runs))
    assert error == pytest.approx(logps[0] - logps[1], abs=2e-3)


def check_plot_states(exact):
    ax, rows = exact.call("plot_states"), exact.runs[0]
    if exact.name == "StateSpace":
        median = exact.call("latent_path", quantiles=[0.5])["quantiles"][0, rows]
        close(ax.lines[0].get_ydata()[rows], median)
        return
    is_shown = ~(exact.gaps | exact.censored) & ((exact.smoothed @ exact.to_label)[:, 1] > 0.5)
    drawn = np.ma.filled(ax.collections[2].get_offsets()[:, 1], NAN)
    close(drawn[~np.isnan(drawn)], Y[rows][is_shown[rows]])


def check_plot_emissions(exact):
    x, total = exact.call("plot_emissions").lines[-1].get_data()
    shown = np.isin(range(10), exact.runs[0]) & ~(exact.gaps | exact.censored | exact.dropped)
    densities = stats.norm.pdf(x[:, None, None], exact.mean[shown], 0.9)
    close(total, (densities * exact.smoothed[shown]).sum(axis=(1, 2)) / max(shown.sum(), 1))


def check_plot_transitions(exact):
    found = exact.call("plot_transitions").images[0].get_array()
    close(found, exact.flows() / exact.flows().sum(axis=1, keepdims=True))


CHECKS = {n.removeprefix("check_"): f for n, f in dict(globals()).items() if n.startswith("check_")}
#: What the data rule out, whatever the family.
REFUSED = {
    ("Joint", "backtest"): "needs a scalar",
    ("all", "backtest"): "needs a scalar",
    ("all", "sample_missing"): "cannot be drawn",
}
QUICK = {("HMM", "censored"), ("HMM", "Joint"), ("HMM", "lags")}


@pytest.mark.filterwarnings(
    "ignore:The tested rows are the model's own", "ignore:.* is off by up to", "ignore:.*no formula"
)
@pytest.mark.parametrize(
    ("name", "option"),
    [
        pytest.param(name, option, marks=() if (name, option) in QUICK else pytest.mark.slow)
        for name in FAMILIES
        for option in OPTIONS
    ],
)
def test_every_function_gives_the_exact_value_or_says_why_not(name, option):
    exact = Exact(name, option)
    for function, check in CHECKS.items():
        limit = limit_on(type(exact.model["y"].owner.op).__name__.removesuffix("RV"), function)
        if reason := re.escape(limit.reason) if limit else REFUSED.get((option, function)):
            with pytest.raises(ValueError, match=reason):
                check(exact)
        else:
            check(exact)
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
