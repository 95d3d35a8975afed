"""The conjugate-mixture HMM against quadrature over θ, which knows nothing of conjugacy."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient_is_right, posterior
from scipy import special, stats

import pmhmm
from pmhmm import conjugate
from pmhmm.ops import tails

pytestmark = pytest.mark.usefixtures("interpreted")

NAN, INIT, H = np.nan, np.array([0.2, 0.5, 0.3]), 0.8
NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)


class Case(NamedTuple):
    family: object  # of a number, which is 1
    priors: object
    emission: object  # of θ
    cuts: np.ndarray
    ends: tuple
    y: np.ndarray

    def moving_cuts(self, steps):
        return self.cuts * (1 + 0.05 * np.cos(np.arange(steps)))[:, None]


A, B = np.array([2.0, 5.0, 9.0]), np.array([8.0, 6.0, 3.0])
CASES = {
    "normal": Case(
        lambda s: conjugate.normal_normal(s * (A - 4) / 3, s * B / 9, 0.6 * s),
        stats.norm((A[:, None] - 4) / 3, B[:, None] / 9),
        lambda theta: stats.norm(theta, 0.6),
        np.array([-0.2, 0.9]),
        (-8, 8),
        np.array([0.3, -1.1, NAN, 1.9, 0.7]),
    ),
    "binomial": Case(
        lambda s: conjugate.beta_binomial(s * A, B / s, 6),
        stats.beta(A[:, None], B[:, None]),
        lambda theta: stats.binom(6, theta),
        np.array([0.3, 0.6]),
        (0, 1),
        np.array([1, 0, NAN, 6, 3]),
    ),
    "Poisson": Case(
        lambda s: conjugate.gamma_poisson(s * A, B / s, 2 * s),
        stats.gamma(A[:, None], scale=1 / B[:, None]),
        lambda theta: stats.poisson(2 * theta),
        np.array([0.5, 1.7]),
        (0, 22),
        np.array([1, 0, NAN, 7, 3]),
    ),
}


def every_case(*quick):
    marks = {name: () if not quick or name in quick else pytest.mark.slow for name in CASES}
    each = [pytest.param(case, id=name, marks=marks[name]) for name, case in CASES.items()]
    return pytest.mark.parametrize("case", each)


def quadrature(case, y, cuts, init=INIT, at=None, times=None, known=()):
    """Return p(y), with the row `at` replaced by `times(θ)`."""
    weights = init
    for t, x in enumerate(y):
        if t < len(known) and known[t] >= 0:
            weights = weights * (np.arange(3) == known[t])
        following = cuts[min(t + 1, len(cuts) - 1)]
        edges = np.sort([*case.ends, *following, 0.45, 0.55 * case.ends[1]])
        theta = (edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2).ravel()
        mass = weights @ case.priors.pdf(theta) * np.outer(np.diff(edges) / 2, WEIGHTS).ravel()
        law = case.emission(theta)
        if t == at:
            mass *= times(theta)
        elif not np.isnan(x):
            mass *= law.pdf(x) if case is CASES["normal"] else law.pmf(x)
        weights = mass @ ((1 - H) / 3 + H * np.eye(3)[np.searchsorted(following, theta)])
    return weights.sum()


def model_of(case, **options):
    with pm.Model() as model:
        s = pm.Normal("s", 1, 0.05)
        cuts, options = s * pm.Data("cuts", case.moving_cuts(5)), {"init": INIT} | options
        pmhmm.ConjugateHMM("y", case.family(s), cuts, h=H * s**0.5, observed=case.y, **options)
    return model


@every_case()
def test_likelihood_gradient_and_the_law_of_theta(case):
    model, cuts = model_of(case), case.moving_cuts(5)
    found = model.compile_logp(model["y"])({"s": 1.0})
    assert found == pytest.approx(np.log(quadrature(case, case.y, cuts)), 1e-9)
    assert_gradient_is_right(model)
    law = pmhmm.filtered_law({"s": 1.0}, model=model)
    for t, x in enumerate(case.y):
        own = lambda theta, x=x: 1 if np.isnan(x) else np.exp(logp_of(case, theta, x))  # noqa: E731
        total, above, mean = (
            quadrature(
                case, case.y[: t + 1], cuts, at=t, times=lambda th, f=f, own=own: own(th) * f(th)
            )
            for f in (np.ones_like, lambda theta: theta > 0.45, lambda theta: theta)
        )
        np.testing.assert_allclose(
            [law.sf(0.45)[t], law.mean()[t]], [above / total, mean / total], 1e-7
        )
    middle = law.quantile([0.3])[0].values
    np.testing.assert_allclose(np.diag(law.cdf(middle)), 0.3)
    slopes = (law.cdf(0.45 + 1e-6) - law.cdf(0.45 - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(law.logp(0.45)), slopes, 1e-5, 1e-9)


def logp_of(case, theta, x):
    law = case.emission(theta)
    return law.logpdf(x) if case is CASES["normal"] else law.logpmf(x)


@every_case("normal", "binomial")
@pytest.mark.parametrize("kind", ["loo", "one_step"])
def test_terms_and_residuals(case, kind):
    with model_of(case):
        terms = pmhmm.log_likelihood({"s": 1.0}, kind)
        upper = pmhmm.pseudo_residuals({"s": 1.0}, kind, discrete="segments")[:, 2]
    for t in (0, 1, 3, 4):
        y, cuts = case.y if kind == "loo" else case.y[: t + 1], case.moving_cuts(5)
        without = quadrature(case, y, cuts, at=t, times=np.ones_like)
        assert terms[t] == pytest.approx(np.log(quadrature(case, y, cuts) / without), 1e-8)
        below = quadrature(
            case, y, cuts, at=t, times=lambda th, t=t: case.emission(th).cdf(case.y[t])
        )
        assert stats.norm.cdf(upper[t]) == pytest.approx(below / without, 1e-8)


@every_case("normal")
def test_known_states(case):
    known, cuts, point = [-1, 0, 2, 1, -1], case.moving_cuts(5), {"s": 1.0}
    with model_of(case, known_states=known) as model:
        term, at_the_gap = pmhmm.log_likelihood(point, "loo")[1:3]
        upper = pmhmm.pseudo_residuals(point, "loo", discrete="segments")[1, 2]
        first = pmhmm.state_probs(point)[0, 1]
    whole = quadrature(case, case.y, cuts, known=known)
    assert model.compile_logp(model["y"])(point) == pytest.approx(np.log(whole), 1e-9)
    assert first == pytest.approx(quadrature(case, case.y, cuts, known=[1, *known[1:]]) / whole)

    unlabelled = quadrature(case, case.y, cuts, known=[-1, 0, -1, 1])
    assert at_the_gap == pytest.approx(np.log(whole / unlabelled))

    def replacing_row_1(times, state):
        return quadrature(case, case.y, cuts, at=1, times=times, known=[-1, state, *known[2:]])

    assert term == pytest.approx(np.log(whole / replacing_row_1(np.ones_like, -1)))
    below = replacing_row_1(lambda theta: case.emission(theta).cdf(case.y[1]), 0)
    assert stats.norm.cdf(upper) == pytest.approx(below / replacing_row_1(np.ones_like, 0))


@every_case("binomial")
def test_draws_given_known_states(case):
    known, cuts, unseen = [-1, 0, 2, -1, 1], case.moving_cuts(5), np.full(5, NAN)
    options = {"h": H, "init": INIT, "known_states": known, "size": 40_000}
    y = pm.draw(pmhmm.ConjugateHMM.dist(case.family(1.0), cuts, **options), random_seed=0)
    below = lambda theta: case.emission(theta).cdf(1)  # noqa: E731
    each = [quadrature(case, unseen, cuts, at=t, times=below, known=known) for t in range(5)]
    expected = each / quadrature(case, unseen, cuts, known=known)
    np.testing.assert_allclose((y <= 1).mean(axis=0), expected, atol=0.01)


@every_case("Poisson")
def test_forecasts(case):
    cuts, draws = case.moving_cuts(8), posterior(s=np.ones(500))
    with model_of(case):
        exact = pmhmm.predictive({"s": 1.0}, 3, data={"cuts": cuts[5:]})
        paths = pmhmm.forecast(draws, 3, data={"cuts": cuts[5:]}, random_seed=0)["y"]
    for h in range(3):
        y, below = np.r_[case.y, [NAN] * (h + 1)], lambda theta: case.emission(theta).cdf(1)
        expected = quadrature(case, y, cuts, at=5 + h, times=below) / quadrature(case, y, cuts)
        assert exact.cdf(1)[h] == pytest.approx(expected, 1e-8)
        assert (paths[..., h] <= 1).mean() == pytest.approx(expected, abs=0.08)


@every_case()
def test_draws_have_the_implied_moments(case):
    make = pmhmm.ConjugateHMM.dist(case.family(1.0), case.cuts, h=H, shape=(60_000, 4))
    y = pm.draw(make, random_seed=0)
    with pm.Model():
        pmhmm.ConjugateHMM("y", case.family(1.0), case.cuts, h=H, observed=y[0])
        moments, correlations = pmhmm.moments({}), pmhmm.acf({}, 3)
    np.testing.assert_allclose(y.mean(axis=0), moments["mean"], atol=0.02 * y.std())
    np.testing.assert_allclose(y.var(axis=0), moments["variance"], 0.03)
    np.testing.assert_allclose(np.corrcoef(y.T)[0], correlations, atol=0.015)


def test_short_series_sum_to_one_and_match_simulation():
    family, cuts = conjugate.beta_binomial(A, B, [2, 3, 1]), CASES["binomial"].moving_cuts(3)
    every = np.stack(np.meshgrid(range(3), range(4), range(2), indexing="ij"), -1).reshape(-1, 3)
    chances = np.exp(pm.logp(pmhmm.ConjugateHMM.dist(family, cuts), every).eval())
    assert chances.sum() == pytest.approx(1)
    drawn = pm.draw(pmhmm.ConjugateHMM.dist(family, cuts, size=50_000), random_seed=0)
    assert stats.chisquare(np.bincount(drawn @ [8, 2, 1]), 50_000 * chances).pvalue > 1e-3


def test_the_mice_figure():
    mice, mu = pmhmm.datasets.mice(), np.linspace(0.6, 1.3, 8)
    family, cuts = conjugate.normal_normal(mu, 0.1, 0.001**0.5), mu[:7] - [[0], [0.01], [0.04]]
    with pm.Model():
        weights, y = [0, 0.1, 0.8, 0.1, 0, 0, 0, 0], mice[["day15", "day18"]]
        pmhmm.ConjugateHMM("y", family, pm.Data("cuts", cuts[:2]), h=0.8, init=weights, observed=y)
        means = pmhmm.predictive({}, 1, data={"cuts": cuts[2:]}).mean()
    assert ((means[:, 0] - mice["day21"].values) ** 2).sum() == pytest.approx(0.02128, abs=5e-6)


def test_states_that_are_almost_never_left_have_a_stationary_start():
    series = pmhmm.ConjugateHMM.dist(conjugate.normal_normal([0, 10], 0.1, 1), [5.001], steps=1)
    leaving = stats.norm.logsf([50.01, 49.99])
    expected = stats.norm.logpdf(0, 0, 1.01**0.5) + special.log_softmax(-leaving)[0]
    assert pm.logp(series, [0.0]).eval() == pytest.approx(expected)


def test_a_move_too_rare_for_a_float_is_not_lost():
    family, y = conjugate.normal_normal([0, 100], 0.5, 0.5), np.array([0.0, 100.0])
    series = pmhmm.ConjugateHMM.dist(family, [30.0], init=[1, 0], steps=2)
    expected = 2 * stats.norm.logpdf(0, 0, 0.5**0.5) + stats.norm.logsf(30, 0, 0.125**0.5)
    assert pm.logp(series, y).eval() == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize(
    ("tail", "law"),
    [(tails.beta_tail, stats.beta), (tails.gamma_tail, lambda a, b: stats.gamma(a, scale=1 / b))],
)
def test_tails_and_their_gradients(tail, law):
    rng, point = np.random.default_rng(0), pt.dmatrix()
    a, b = np.r_[1, 2, 3, np.exp(rng.uniform(-3, 9, 300))], np.exp(rng.uniform(-1, 9, 303))
    b[:3], x = [1, 2, 3], law(a, b).ppf(special.expit(rng.uniform(-12, 12, 303)))
    x[:3] = 0.7
    x[3:9] = (a[3:9] + [0.5, 1] * 3) / (b[3:9] + (law is stats.beta) * (a[3:9] + 2))  # at the seams
    values = np.stack([a, b, x])[:, (x > 1e-100) & (abs(x - 1) > 1e-3)]
    logs = tails.log_between(tail(*(point[n, :, None] for n in range(3))))
    function = pytensor.function([point], [logs, pytensor.grad(logs[:, 1].sum(), point)])
    (below, above), gradient = function(values)[0].T, function(values)[1]
    np.testing.assert_allclose(below, law(*values[:2]).logcdf(values[2]), 1e-8, 1e-10)
    np.testing.assert_allclose(above, law(*values[:2]).logsf(values[2]), 1e-8, 1e-10)
    for n, nudge in enumerate(np.exp(1e-6 * np.eye(3))[..., None]):
        up, down = (law(*moved[:2]).logsf(moved[2]) for moved in (values * nudge, values / nudge))
        np.testing.assert_allclose(gradient[n] * values[n], (up - down) / 2e-6, 1e-5, 1e-7)


def test_there_are_no_labels_to_exchange():
    means = np.repeat([[0.0, 4.0], [4.0, 0.0]], 10, axis=0) + np.linspace(0, 0.1, 20)[:, None]
    draws = posterior(chains=2, mu=means)
    with pm.Model():
        family = conjugate.normal_normal(pm.Normal("mu", shape=2), 1, 1)
        pmhmm.ConjugateHMM("y", family, [2.0], h=0.1, observed=[0.1, 4.2, 3.9, -0.3, 0.2])
        assert pmhmm.check_modes(draws).verdict == "modes"
        assert pmhmm.relabel(draws, by="mu").equals(draws)


def test_states_and_the_long_run():
    with model_of(CASES["binomial"], init=None):
        point = {"s": 1.0}
        np.testing.assert_allclose(
            pmhmm.state_probs(point, "predicted")[0], pmhmm.occupancy(point)[0]
        )
        assert pmhmm.viterbi(point)[3] == 2


@pytest.mark.parametrize(
    ("family", "cuts", "y", "message"),
    [
        (conjugate.beta_binomial(A, B, 6), [0.3, 0.6], [1, 7], "is 7, which is outside"),
        (conjugate.gamma_poisson(A, B), [0.3, 0.6], [1, -1], "cannot be negative"),
        (conjugate.gamma_poisson(A, B), [0.6, 0.3], [1, 1], "below the cut before it"),
        (conjugate.gamma_poisson(A, B), [0.6], [1, 1], "1 cuts make 2 states"),
        (conjugate.gamma_poisson(A, B), np.ones((3, 2)), [1, 1], "the data have 2 steps"),
        (conjugate.beta_binomial(A, B, 6), [0.3, 25], [1, 1], "0 <= cuts <= 1"),
        ("normal", [0.6], [1, 1], "must come from `pmhmm.conjugate`"),
    ],
)
def test_mistakes_are_refused(family, cuts, y, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        pmhmm.ConjugateHMM("y", family, cuts, observed=y)
