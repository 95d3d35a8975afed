"""Every model for counts against a plain chain that is written from its definition."""

import itertools
from typing import NamedTuple

import count_reference as plain
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from count_reference import COUNTS, summed, thinned
from helpers import assert_gradient_is_right, posterior
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

Y, NAN = np.array([1.0, 2, 0, 0, 3, 3, 1]), np.nan
POISSON, NEGBIN = stats.poisson.pmf(COUNTS, 0.7), stats.nbinom.pmf(COUNTS, 6, 6 / 6.7)
INFLATED = 0.8 * POISSON + 0.2 * (COUNTS == 0)
SHARES = np.array([0.4, 0.3, 0.1, 0.2])


class Case(NamedTuple):
    family: type
    arguments: object  # of `a`, which is 0.3, and `mu`, which is 0.7
    exact: object
    options: object = lambda a, mu: {}
    sums_gaps: bool = True


def negbin(mu):
    return pm.NegativeBinomial.dist(mu=mu, alpha=6 * mu / 0.7)


CASES = {
    "Poisson INAR": Case(
        pmhmm.INAR,
        lambda a, mu: (a, pm.Poisson.dist(mu)),
        plain.first_order(lambda x: summed(thinned(x, 0.3), POISSON)),
    ),
    "INAR(2)": Case(
        pmhmm.INAR,
        lambda a, mu: (pt.stack([a, a / 2]), negbin(mu)),
        plain.second_order(lambda x, w: summed(thinned(x, 0.3), thinned(w, 0.15), NEGBIN)),
        sums_gaps=False,
    ),
    "beta-binomial INAR": Case(
        pmhmm.INAR,
        lambda a, mu: (a, pm.ZeroInflatedPoisson.dist(0.8, mu)),
        plain.first_order(lambda x: summed(stats.betabinom.pmf(COUNTS, x, 2.1, 4.9), INFLATED), 1),
        lambda a, mu: {"concentration": 10 * mu},
        sums_gaps=False,
    ),
    "Poisson branching": Case(
        pmhmm.Branching,
        lambda a, mu: (pm.Poisson.dist(a), pm.Binomial.dist(3, mu)),
        plain.first_order(lambda x: summed(stats.poisson.pmf(COUNTS, 0.3 * x), thinned(3, 0.7)), 1),
        sums_gaps=False,
    ),
    "overdispersed branching": Case(
        pmhmm.Branching,
        lambda a, mu: (pm.NegativeBinomial.dist(mu=a / 2, alpha=2 * mu), pm.Poisson.dist(mu)),
        plain.first_order(
            lambda x: summed(POISSON, *[stats.nbinom.pmf(COUNTS, 1.4, 1.4 / 1.55)] * x), 1
        ),
        sums_gaps=False,
    ),
    "BinomialAR": Case(
        pmhmm.BinomialAR,
        lambda a, mu: (4, mu, a),
        plain.first_order(lambda x: summed(thinned(min(x, 4), 0.7), thinned(max(4 - x, 0), 0.3))),
    ),
    "INMA": Case(pmhmm.INMA, lambda a, mu: (a, negbin(mu)), plain.inarma(0, 0.3, NEGBIN)),
    "INARMA": Case(
        pmhmm.INARMA, lambda a, mu: (a, mu, pm.Poisson.dist(mu)), plain.inarma(0.3, 0.7, POISSON)
    ),
    "DAR": Case(
        pmhmm.DAR,
        lambda a, mu: (a, pm.Poisson.dist(mu)),
        plain.first_order(lambda x: 0.3 * (x == COUNTS) + 0.7 * POISSON),
    ),
    "DAR(2)": Case(
        pmhmm.DAR,
        lambda a, mu: (mu, pm.Poisson.dist(mu), [a, 1 - a]),
        plain.second_order(
            lambda x, w: 0.21 * (x == COUNTS) + 0.49 * (w == COUNTS) + 0.3 * POISSON
        ),
        sums_gaps=False,
    ),
    "DARMA": Case(pmhmm.DARMA, lambda a, mu: (mu, a, negbin(mu)), plain.darma(0.7, 0.3, NEGBIN)),
    "NDARMA": Case(
        pmhmm.NDARMA,
        lambda a, mu: ([a, 0.8 - a, 0.2], [0.1 + a, 0.3, mu / 7, 0.6 - a - mu / 7]),
        plain.ndarma([0.3, 0.5, 0.2], np.pad(SHARES, (0, plain.N - 4))),
    ),
    "level": Case(
        pmhmm.PoissonGammaLevel,
        lambda a, mu: (mu, 20 * a, 5 * mu),
        plain.Level(0.7, 6, 3.5),
        sums_gaps=False,
    ),
}
POINT = {"a": 0.3, "mu": 0.7}


def every_case(*quick):
    """Each graph takes seconds to build, so the quick tests take turns among the models."""
    marks = {name: () if not quick or name in quick else pytest.mark.slow for name in CASES}
    each = [pytest.param(case, id=name, marks=marks[name]) for name, case in CASES.items()]
    return pytest.mark.parametrize("case", each)


def model_of(case, y=Y, **options):
    with pm.Model() as model:
        own = [pm.Uniform(name, value - 0.05, value + 0.05) for name, value in POINT.items()]
        case.family("y", *case.arguments(*own), **case.options(*own), observed=y, **options)
    return model


def dist_of(case, **options):
    own = [pt.constant(value, dtype="float64") for value in POINT.values()]
    return case.family.dist(*case.arguments(*own), **case.options(*own), **options)


def logp_of(model):
    return model.compile_logp(model["y"], sum=False)(model.initial_point())[0]


def law_at(case, y, t):
    """The probability of each count at t, given the rest of y."""
    weights = np.array([case.exact.prob(np.r_[y[:t], x, y[t + 1 :]]) for x in COUNTS])
    return weights / weights.sum()


@every_case("INAR(2)", "beta-binomial INAR", "BinomialAR", "INARMA", "DAR", "NDARMA", "level")
def test_likelihood_and_gradient(case):
    gappy = np.where([0, 0, 0, 1, 1, 0, 0], NAN, Y[::-1]) if case.sums_gaps else Y[::-1]
    model = model_of(case, np.stack([Y, gappy]))
    expected = np.log([case.exact.prob(Y), case.exact.prob(gappy)])
    np.testing.assert_allclose(logp_of(model), expected, rtol=1e-9)
    assert_gradient_is_right(model)
    long = model_of(case, np.r_[Y, Y[::-1]], series=np.repeat(["a", "b"], 7))
    assert logp_of(long) == pytest.approx(expected[0] + np.log(case.exact.prob(Y[::-1])), 1e-9)


@every_case("Poisson INAR", "DAR(2)")
def test_steps_that_repeat_count_each_time(case):
    pieces = [Y, Y[2:], Y, Y[:3]]
    labels = np.repeat(range(4), [len(piece) for piece in pieces])
    model = model_of(case, np.concatenate(pieces), series=labels)
    assert logp_of(model) == pytest.approx(sum(np.log(case.exact.prob(y)) for y in pieces), 1e-9)
    assert_gradient_is_right(model)


@every_case("Poisson INAR", "Poisson branching", "INMA", "DAR(2)", "DARMA", "level")
def test_probabilities_sum_to_one_and_match_simulation(case):
    given, draws = case.exact.given, 40_000
    first = {"initial": Y[:given]} if given else {}
    every = np.array([[*Y[:given], *rest] for rest in itertools.product(range(24), repeat=3)], int)
    value = pt.lmatrix()
    logp = pm.logp(dist_of(case, steps=given + 3, **first), value)
    chances = np.exp(pytensor.function([value], logp)(every))
    assert chances.sum() == pytest.approx(1, abs=1e-7)
    drawn = pm.draw(dist_of(case, shape=(draws, given + 3), **first), random_seed=0)
    assert (drawn[:, :given] == Y[:given]).all()
    counts = np.bincount(drawn[:, given:] @ [24**2, 24, 1], minlength=len(every))
    common = draws * chances > 10
    tallies = [np.r_[n[common], n[~common].sum() + 1] for n in (counts, draws * chances)]
    assert stats.chisquare(*tallies, sum_check=False).pvalue > 1e-3


@every_case("Poisson INAR", "DAR(2)", "DARMA")
@pytest.mark.parametrize("kind", ["loo", "one_step"])
def test_terms_and_residuals(case, kind):
    y = np.r_[Y[:2], NAN, Y[3:]] if case.sums_gaps else Y
    with model_of(case, y):
        terms = pmhmm.log_likelihood(POINT, kind).values
        segments = pmhmm.pseudo_residuals(POINT, kind, discrete="segments").values
    for t, x in enumerate(y):
        if t < case.exact.given or np.isnan(x):
            assert terms[t] == 0
            assert np.isnan(segments[t]).all()
            continue
        law = law_at(case, y if kind == "loo" else y[: t + 1], t)
        assert terms[t] == pytest.approx(np.log(law[int(x)]), 1e-7)
        ends = np.r_[0, law.cumsum()][[int(x), int(x) + 1]]
        np.testing.assert_allclose(stats.norm.cdf(segments[t, ::2]), ends, atol=1e-8)


@every_case("Poisson INAR", "DARMA")
def test_fitted_values_are_the_means_of_those_laws(case):
    with model_of(case):
        one_step, loo = (pmhmm.fitted(POINT, kind).values for kind in ("one_step", "loo"))
    rows = range(case.exact.given, len(Y))
    assert np.isnan(one_step[: rows[0]]).all()
    expected = [[law_at(case, y, t) @ COUNTS for y in (Y[: t + 1], Y)] for t in rows]
    np.testing.assert_allclose(np.c_[one_step, loo][rows], expected, 1e-6)
    with model_of(case, np.where(np.arange(7) == 5, NAN, Y)):
        at_gap = [pmhmm.fitted(POINT, kind)[5] for kind in ("smoothed", "loo")]
    np.testing.assert_allclose(at_gap, loo[5], 1e-6)


@every_case("Poisson INAR", "INMA")
@pytest.mark.filterwarnings("ignore:.*missing or censored value among their lags")
def test_two_gaps_in_a_row_are_drawn_given_both_sides(case):
    y, values, count = np.r_[Y[:2], NAN, NAN, Y[4:]], np.arange(9), 300
    law = np.array([[case.exact.prob(np.r_[y[:2], a, b, y[4:]]) for b in values] for a in values])
    with model_of(case, np.tile(y, (count, 1))):
        drawn = pmhmm.sample_missing(POINT, random_seed=0)
    assert (drawn[..., [0, 1, 4, 5, 6]] == Y[[0, 1, 4, 5, 6]]).all()
    (first, second), law = drawn.values[:, 2:4].T, law / law.sum()
    for statistic in (lambda a, b: a, lambda a, b: b, lambda a, b: a == b):
        each = statistic(values[:, None], values)
        mean = (law * each).sum()
        error = np.sqrt((law * (each - mean) ** 2).sum() / count)
        assert statistic(first, second).mean() == pytest.approx(mean, abs=4 * error)


@every_case("INAR(2)", "beta-binomial INAR", "DAR(2)", "NDARMA", "level")
def test_forecasts(case):
    laws = np.array([law_at(case, np.r_[Y, [NAN] * h], 6 + h) for h in (1, 2, 3)])
    with model_of(case):
        exact = pmhmm.predictive(POINT, 3)
        one_step = pmhmm.predictive(POINT, 1)
        paths = pmhmm.forecast(posterior(a=[0.3] * 400, mu=[0.7] * 400), 3, random_seed=0)["y"]
    np.testing.assert_allclose(exact.cdf(np.arange(8)), laws.cumsum(axis=1).T[:8], atol=1e-8)
    np.testing.assert_allclose(exact.logp([2, 0, 1]), np.log(laws[[0, 1, 2], [2, 0, 1]]), 1e-7)
    np.testing.assert_allclose(exact.sf(1), laws[:, 2:].sum(axis=1), atol=1e-8)
    assert one_step.logp(2).item() == pytest.approx(np.log(laws[0, 2]))
    np.testing.assert_array_equal(exact.quantile(0.83), (laws.cumsum(axis=1) < 0.83).sum(axis=1))
    np.testing.assert_allclose(exact.mean(), laws @ COUNTS, 1e-6)
    errors = np.sqrt((laws @ COUNTS**2 - (laws @ COUNTS) ** 2) / 400)
    assert (abs(paths.mean(("chain", "draw")) - laws @ COUNTS) < 4 * errors).all()


@every_case("INAR(2)", "beta-binomial INAR", "overdispersed branching", "INARMA", "level")
def test_moments_and_correlations(case):
    with model_of(case):
        if case.family is pmhmm.PoissonGammaLevel:
            with pytest.raises(ValueError, match="no stationary moments"):
                pmhmm.acf(POINT, 4)
            return
        found, correlations = pmhmm.moments(POINT), pmhmm.acf(POINT, 4)
    mean, covariances = case.exact.covariances(4)
    np.testing.assert_allclose([found["mean"], found["variance"]], [mean, covariances[0]], 1e-7)
    np.testing.assert_allclose(correlations, covariances / covariances[0], atol=1e-7)


def test_beta_binomial_thinning_at_two_lags_is_forecast_by_simulation():
    def survivors(x, alpha):
        return stats.betabinom.pmf(COUNTS, x, 4 * alpha, 4 * (1 - alpha))

    def law(x, w):
        return summed(survivors(x, 0.5), survivors(w, 0.2), POISSON)

    with pm.Model():
        pmhmm.INAR("y", [0.5, 0.2], pm.Poisson.dist(0.7), concentration=4, observed=Y)
        with pytest.warns(UserWarning, match="40,000 simulated paths"):
            ahead = pmhmm.predictive({}, 2)
    second = law(1, 3) @ np.array([law(x, 1) for x in COUNTS])
    assert ahead.method == "simulation"
    np.testing.assert_allclose(ahead.cdf(np.arange(6))[:, 0], law(1, 3).cumsum()[:6], 1e-9)
    np.testing.assert_allclose(ahead.cdf(np.arange(6))[:, 1], second.cumsum()[:6], atol=0.008)


def test_a_level_survives_a_long_run_of_zeros():
    y, omega, (a, b), expected = np.r_[3, np.zeros(120, int), 1], 0.5, (2.0, 1.0), 0.0
    for x in y:
        a, b = omega * a, omega * b
        expected += np.log((a + np.arange(x)) / np.arange(1, x + 1) / (b + 1)).sum()
        expected -= a * np.log1p(1 / b)
        a, b = a + x, b + 1
    series = pmhmm.PoissonGammaLevel.dist(omega, 2, 1, steps=len(y))
    assert pm.logp(series, y).eval() == pytest.approx(expected)


def test_correlations_in_closed_form():
    k, rho, beta = np.arange(1, 5), 0.7, 0.3
    forms = {
        "Poisson INAR": 0.3**k,
        "DARMA": rho ** (k - 1) * (1 - beta) * (beta * (1 - rho) + (1 - beta) * rho),
    }
    for name, expected in forms.items():
        np.testing.assert_allclose(pmhmm.acf(POINT, k, model=model_of(CASES[name])), expected)
    with pm.Model():
        pmhmm.INMA("y", beta, pm.Poisson.dist(2), observed=Y)
        np.testing.assert_allclose(pmhmm.acf({}, k), (k == 1) * beta / (1 + beta), atol=1e-15)


@pytest.mark.filterwarnings("ignore:The tested rows are the model's own")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "Poisson INAR" else pytest.mark.slow)
        for name in CASES
    ],
)
def test_the_other_functions_answer_or_say_why_not(name):
    draws, case = posterior(a=[0.3, 0.3], mu=[0.7, 0.7]), CASES[name]
    with model_of(case, np.stack([Y, Y[::-1]])):
        tested = pmhmm.backtest(draws, 3, 0.6)
        assert np.isfinite(tested["residual"]).all()
        for t in range(3, len(Y)):
            cdf, level = (
                law_at(case, Y[: t + 1], t).cumsum(),
                stats.norm.cdf(tested["residual"][0, t - 3]),
            )
            assert tested["value_at_risk"][0, t - 3] == np.searchsorted(cdf, 0.6)
            assert np.r_[0, cdf][int(Y[t])] <= level <= cdf[int(Y[t])]
        median = np.searchsorted(law_at(case, np.r_[Y, 0], len(Y)).cumsum(), 0.5)
        assert pmhmm.plot_forecast(draws, 1).lines[1].get_ydata() == [median]
        assert pmhmm.plot_forecast(draws).has_data()
        assert pmhmm.plot_emissions(draws).has_data()
        plt.close("all")
        np.testing.assert_array_equal(pmhmm.sample_missing(draws)[0, 0, 0], Y)
        if "MA" in name:
            np.testing.assert_allclose(pmhmm.state_probs(draws).sum("state"), 1)
            assert (pmhmm.viterbi(draws) >= 0).all()
            np.testing.assert_allclose(pmhmm.occupancy(draws).sum("state"), 1)
            return
        for function in (pmhmm.state_probs, pmhmm.viterbi, pmhmm.occupancy):
            with pytest.raises(ValueError, match="has no hidden states"):
                function(draws)


@pytest.mark.parametrize("name", ["INMA", "DAR", "BinomialAR"])
def test_parameters_may_differ_between_series(name):
    case, a = CASES[name], np.array([[0.3], [0.6]])
    y = np.stack([Y, np.r_[Y[:3], NAN, Y[4:]]])

    def logp(a, y):
        with pm.Model() as model:
            case.family("y", *case.arguments(a, 0.7), observed=y)
        return logp_of(model)

    np.testing.assert_allclose(logp(a, y), [logp(a[n, 0], y[n]) for n in range(2)])


@pytest.mark.parametrize(
    ("name", "y", "options", "message"),
    [
        ("Poisson INAR", [1, -2, 0], {}, r"observed\[1\] is -2. Counts cannot be negative"),
        ("DARMA", [1, 2.5, 0], {}, r"observed\[1\] is 2.5. A discrete emission needs whole"),
        ("BinomialAR", [1, 2, 5], {}, r"observed\[2\] is 5, which is outside the model's support"),
        ("NDARMA", [1, 4, 0], {}, r"observed\[1\] is 4, which is outside the model's support"),
        ("Poisson branching", [1, 0, 4], {}, "support given the values before it"),
        ("INMA", [1, 201], {}, "observed reaches 201, but this model takes counts of at most 200"),
        ("INAR(2)", [1, 2], {}, "at row 0 has only 2"),
        ("level", Y, {"lags": 1}, "has no argument 'lags'"),
        ("Poisson INAR", Y, {"initial": [1]}, "initial is for a model that is conditional"),
    ],
)
def test_bad_data_are_refused(name, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(CASES[name], y, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmhmm.INAR.dist(1.2, pm.Poisson.dist(1), steps=5), "0 <= alpha <= 1"),
        (lambda: pmhmm.INAR.dist(0.2, pm.Normal.dist(), steps=5), "distribution of single counts"),
        (lambda: pmhmm.INAR.dist(0.2, pm.DiscreteUniform.dist(-1, 3), steps=5), "can be negative"),
        (lambda: pmhmm.INAR.dist(0.2, 3.0, steps=5), "made with `.dist"),
        (lambda: pmhmm.INMA.dist(np.full(5, 0.2), pm.Poisson.dist(1)), "cannot vary in time"),
        (lambda: pmhmm.DAR.dist(0.2, [0.5, 0.6], steps=5), "marginal sums to 1.1"),
        (lambda: pmhmm.NDARMA.dist([0.5, 0.5], [0.5, 0.5], steps=5), "but needs 3"),
        (lambda: pmhmm.BinomialAR.dist(2.5, 0.5, 0.5, steps=5), "must be a whole number"),
        (
            lambda: pmhmm.Branching.dist(pm.Geometric.dist(0.5), pm.Poisson.dist(1), steps=5),
            "closed under sums",
        ),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_plots_leave_out_carried_counts_that_never_occur():
    carried = stats.poisson(0.4 * 2)
    likely = (carried.pmf(np.arange(20)) > 0.005).sum()
    with pm.Model():
        pmhmm.INMA("y", 0.4, pm.Poisson.dist(2), observed=[0, 2, 2, 1, 2, 0])
        states, dwell = (
            plot({}).get_legend_handles_labels()[1]
            for plot in (pmhmm.plot_states, pmhmm.plot_dwell)
        )
        assert states == ["state 0", "state 1", "state 2"]
        assert dwell == [f"state {k}" for k in range(likely)] + ["geometric"]
        assert pmhmm.plot_transitions({}).images[0].get_array().shape == (likely, likely)
    plt.close("all")
