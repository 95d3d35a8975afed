"""`ContinuousTimeHMM` against SciPy's matrix exponential, and against msm's figures."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient_is_right, posterior, unbundled
from reference import numeric_gradient
from scipy import integrate, linalg, stats

import pmhmm
from pmhmm.inputs.errors import PmhmmWarning
from pmhmm.transitions import continuous_time, generator

pytestmark = pytest.mark.usefixtures("interpreted")
NAN, NAMES = np.nan, ["well", "ill", "dead"]
Q = np.array([[-0.3, 0.2, 0.1], [0.1, -0.5, 0.4], [0, 0, 0]])
CAV_MOVES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)]
TIMES, AGE = np.array([0, 1, 1.5, 4, 4.5]), np.array([0.0, 1, -1, 0.5, 2])


def logp(model):
    return model.compile_logp()({})


def moves(Q, times, exact):
    Q = np.broadcast_to(Q, (len(times), *np.shape(Q)[-2:]))
    for t in range(1, len(times)):
        P = linalg.expm(Q[t - 1] * (times[t] - times[t - 1]))
        yield P @ (Q[t - 1] - np.diag(Q[t - 1].diagonal())) if exact[t] else P


def path_weights(Q, times, exact, init, density):
    """Return every path, and its joint density with the data."""
    paths = np.array(list(itertools.product(range(len(init)), repeat=len(times))))
    weights = np.asarray(init)[paths[:, 0]] * density[np.arange(len(times)), paths].prod(axis=1)
    for t, P in enumerate(moves(Q, times, exact)):
        weights *= P[paths[:, t], paths[:, t + 1]]
    return paths, weights


@pytest.mark.parametrize("death", ["known", "code"])
def test_the_small_case_and_its_death_row(death):
    normals = [pm.Normal.dist(0, 1), pm.Normal.dist(2, 1)]
    own = {
        "known": (
            pm.Normal.dist([0, 2, 0]),
            {"observed": [0.1, 1.8, NAN], "known_states": [None, None, "dead"]},
        ),
        "code": ([*normals, pm.DiracDelta.dist(99.0)], {"observed": [0.1, 1.8, 99]}),
    }[death]
    with pm.Model(coords={"state": NAMES}) as model:
        pmhmm.ContinuousTimeHMM(
            "y", Q, own[0], times=[0, 1, 2.5], exact=[0, 0, 1], init=[1, 0, 0], **own[1]
        )
        assert pmhmm.viterbi({})["label"].values.tolist() == NAMES
        assert pmhmm.log_likelihood({}, "one_step").sum() == pytest.approx(-4.918467, abs=5e-7)
    assert logp(model) == pytest.approx(-4.918467, abs=5e-7)


def test_covariates_sets_and_exact_entries_against_enumeration():
    varying, exact, init = Q * np.exp(0.4 * AGE)[:, None, None], [0, 0, 1, 0, 1], [0.7, 0.3, 0]
    y, known = np.array([0.2, NAN, 1.5, 0.7, NAN]), [None, {"well", "ill"}, "ill", {0, 1}, "dead"]
    density = np.nan_to_num(stats.norm.pdf(y[:, None], [0, 2, 1]), nan=1)
    density *= [[1, 1, 1], [1, 1, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]]
    paths, weights = path_weights(varying, TIMES, exact, init, density)
    with pm.Model(coords={"state": NAMES}) as model:
        pmhmm.ContinuousTimeHMM(
            "y",
            varying,
            pm.Normal.dist([0, 2, 1]),
            times=TIMES,
            exact=exact,
            init=init,
            known_states=known,
            observed=y,
        )
        shares = np.einsum("p,ptk->tk", weights / weights.sum(), np.eye(3)[paths])
        np.testing.assert_allclose(pmhmm.state_probs({}), shares, atol=1e-12)
        np.testing.assert_array_equal(pmhmm.viterbi({}), paths[weights.argmax()])
        one_step, loo = (pmhmm.log_likelihood({}, kind).values for kind in ("one_step", "loo"))
    assert logp(model) == pytest.approx(np.log(weights.sum()), rel=1e-12)
    for t in range(5):
        blind, visit = np.where(np.arange(5)[:, None] == t, 1, density), exact * (np.arange(5) != t)
        without = path_weights(varying, TIMES, visit, init, blind)[1].sum()
        assert loo[t] == pytest.approx(np.log(weights.sum() / without))
        so_far = path_weights(varying[: t + 1], TIMES[: t + 1], exact, init, density)[1].sum()
        assert one_step[: t + 1].sum() == pytest.approx(np.log(so_far))


@pytest.mark.parametrize("layout", ["generator", "rates"])
def test_gradient(layout):
    with pm.Model() as model:
        base, slope = pm.Normal("base", -1, shape=6), pm.Normal("slope", 0.5, shape=6)
        rates = pt.exp(base + slope * np.r_[AGE[:4], NAN, AGE[:2], NAN, 3, NAN][:, None])
        own = (
            rates.reshape((10, 3, 2))
            if layout == "rates"
            else generator(rates, np.argwhere(1 - np.eye(3)))
        )
        pmhmm.ContinuousTimeHMM(
            "y",
            own,
            times=np.r_[TIMES, 0, 9, 9.1, 2, 3],
            series=list("aaaaabbbcc"),
            exact=np.arange(10) % 3 == 1,
            observed=[0, 1, NAN, 1, 2, 1, 0, 2, 2, 2],
        )
    assert_gradient_is_right(model)


def test_generators_for_each_row_agree_with_scipy_in_value_and_gradient():
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 2, (19, 3, 3)) * (rng.random((19, 3, 3)) < 0.8) * (1 - np.eye(3))
    dt, weights = np.r_[1, 0, rng.lognormal(-1, 2, 17)], rng.normal(size=rates.shape)

    def exact(rates, dt):
        rates = rates * (1 - np.eye(3))
        return linalg.expm((rates - rates.sum(-1)[..., None] * np.eye(3)) * dt[:, None, None])

    inputs = pt.tensor(shape=(19, 3, 3)), pt.vector()
    P = pmhmm.ops.uniformisation.exponentials(*inputs)
    given = dict(zip(inputs, (rates, dt), strict=True))
    np.testing.assert_allclose(P.eval(given), exact(rates, dt), rtol=1e-9, atol=1e-15)
    by_rates, by_dt = (each.eval(given) for each in pt.grad((P * weights).sum(), inputs))
    np.testing.assert_allclose(
        by_rates, numeric_gradient(lambda x: (exact(x, dt) * weights).sum(), rates), atol=1e-6
    )
    np.testing.assert_allclose(
        by_dt, numeric_gradient(lambda x: (exact(rates, x) * weights).sum(), dt), atol=1e-6
    )


def test_padded_dated_and_long_tables_agree():
    long = {
        "observed": [*NAMES, "ill", "ill"],
        "times": [0, 7, 10.5, 3, 17],
        "series": list("aaabb"),
    }
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.multiply(long["times"], 7), "D")
    padded = {
        "observed": [[0, 1, 2, NAN], [NAN, 1, 1, NAN]],
        "times": [[0, 7, 10.5, NAN], [0, 3, 17, NAN]],
    }
    P = [linalg.expm(Q * dt) for dt in (7, 3.5, 14)]
    for table in (long, long | {"times": days, "unit": "7D"}, padded):
        with pm.Model(coords={"state": NAMES}) as model:
            pmhmm.ContinuousTimeHMM("y", Q, **table)
            assert pmhmm.transition_counts({}).sum() == pytest.approx(3)
        assert logp(model) == pytest.approx(np.log(P[0][0, 1] * P[1][1, 2] * P[2][1, 1]))


@pytest.fixture
def followed():
    with pm.Model(coords={"state": NAMES}) as model:
        rates = pm.LogNormal("scale") * pt.exp(pm.Data("x", [0.0, 1, 0, 0, 0]))[:, None, None] * Q
        pmhmm.ContinuousTimeHMM(
            "y",
            rates,
            times=[0, 2, 1, 2, 3.5],
            unit="years",
            series=list("aabbb"),
            exact=[0, 0, 0, 0, 1],
            observed=["well", "ill", "well", "well", "dead"],
        )
        yield model


def test_long_run_results_are_in_time(followed):
    point, at = {"scale": 1.0}, {"data": {"x": [0.0]}}
    stays = pmhmm.dwell_times(point, **at)
    np.testing.assert_allclose(stays, [1 / 0.3, 2, np.inf])
    assert stays.attrs["units"] == "years"
    np.testing.assert_allclose(
        pmhmm.dwell_times(point, longest=2, **at)[1], np.diff(stats.expon.cdf([0, 1, 2], scale=2))
    )
    np.testing.assert_allclose(
        pmhmm.transition_probs(point, 2.5, **at), linalg.expm(2.5 * Q), atol=1e-14
    )
    alive = pmhmm.survival(point, [0, 4], **at).sel(start="ill")
    np.testing.assert_allclose(alive, [1, 1 - linalg.expm(4 * Q)[1, 2]])
    total = integrate.quad_vec(lambda t: linalg.expm(t * Q), 0, 6)[0]
    np.testing.assert_allclose(pmhmm.time_in_states(point, 6, **at), total, atol=1e-12)
    ever = pmhmm.time_in_states(point, **at)
    np.testing.assert_allclose(ever[:2, :2], np.linalg.inv(-Q[:2, :2]))
    np.testing.assert_array_equal(ever[2], [0, 0, np.inf])


def test_forecasts_at_any_times_hold_the_last_rates_or_follow_new_ones(followed):
    point, first = {"scale": 1.0}, linalg.expm(np.e * Q * 0.5)[1]
    held = pmhmm.predictive(point, times=[0.5, 3]).state_probs
    np.testing.assert_allclose(
        held, [[first, linalg.expm(np.e * Q * 3)[1]], [[0, 0, 1]] * 2], atol=1e-14
    )
    np.testing.assert_allclose(held["time"], [[2.5, 5], [4, 6.5]])
    changed = pmhmm.predictive(point, times=[0.5, 3], data={"x": [-1, 5, 0, 0]}).state_probs
    np.testing.assert_allclose(changed[0], [first, first @ linalg.expm(Q / np.e * 2.5)])
    paths = pmhmm.forecast(posterior(scale=np.ones(300)), times=[0.5], random_seed=0)
    assert (paths["label"].sel(series="a") == "dead").mean() == pytest.approx(first[2], abs=0.09)


def test_a_monitor_takes_the_time_since_the_last_row(followed):
    watch = pmhmm.monitor({"scale": 1.0})
    stayed = watch.update(["ill", None], after=[0.7, 1])
    assert stayed[0] == pytest.approx(np.log(linalg.expm(np.e * Q * 0.7)[1, 1]))
    died = watch.update(["dead", None], after=2, exact=[True, False])
    assert died[0] == pytest.approx(np.log(linalg.expm(np.e * Q * 2)[1] @ (np.e * Q[:, 2])))


def test_prior_draws_start_from_the_first_states_that_were_seen(followed):
    drawn = pm.draw(pm.do(followed, {"scale": 1.0})["y"], 300, random_seed=0)
    assert (drawn[:, [0, 2]] == 0).all()
    assert (drawn[:, 1] == 0).mean() == pytest.approx(linalg.expm(2 * Q)[0, 0], abs=0.09)


def test_a_right_model_with_timed_deaths_has_normal_residuals_and_its_prevalence():
    rng, rows = np.random.default_rng(1), []
    for subject in range(1000):
        time, state, visit = 0.0, 0, 0.0
        while state < 2 and visit < 5:
            time += rng.exponential(-1 / Q[state, state])
            while visit < min(time, 5):
                rows.append((subject, visit, state))
                visit += 0.5
            state = rng.choice(3, p=Q[state].clip(0) / -Q[state, state])
        rows += [(subject, time, 2)] * int(state == 2 and time < 4.5)
    subject, times, states = np.transpose(rows)
    with pm.Model():
        pmhmm.ContinuousTimeHMM(
            "y", Q, times=times, series=subject, exact=states == 2, observed=states
        )
        assert pmhmm.diagnose({}).ok
        assert np.isnan(pmhmm.pseudo_residuals({})[states == 2]).all()
        seen, expected = (line.get_data() for line in pmhmm.plot_prevalence({})[2].lines)
    plt.close()
    np.testing.assert_allclose(
        expected[1], [linalg.expm(Q * t)[0, 2] for t in expected[0]], atol=1e-12
    )
    np.testing.assert_allclose(seen[1], expected[1], atol=0.05)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"times": [0, 1, 2, 1, 3]}, r"times\[3\] \(series b\) is 1, but the row above it has 2"),
        ({"times": [0, 1, 0, NAN, 3]}, r"times\[3\] \(series b\) is missing"),
        (
            {"observed": [0, 1, 0, 2, 1]},
            r"observed\[4\] \(series b\) comes after 'dead', which is an absorbing",
        ),
        (
            {"observed": [0, 1, 1, NAN, 0]},
            r"observed\[4\] \(series b\) is 'well' after 'ill' or 'dead', and no moves",
        ),
        ({"times": [0, 0, 0, 1, 2]}, r"observed\[1\] \(series a\) is 'ill' at the same time"),
        ({"exact": [0, 0, 1, 0, 0]}, r"exact\[2\] \(series b\) is True where a series starts"),
        ({"exact": [0, 1, 0, 0, 0], "observed": [0, NAN, 0, 1, 2]}, "nothing says which state"),
        ({"observed": [1, 2, 1, 2, 3]}, "If yours count from 1"),
        (
            {"known_states": [None, {0, 2}, None, None, None]},
            r"\(series a\) is a state that `known",
        ),
        ({"init": [0, 1, 0]}, r"observed\[0\] \(series a\) is in a state to which `init` gives no"),
        ({"emission": pm.Poisson.dist([1, 2])}, "For a state that emits nothing"),
        ({"emission": pm.Poisson.dist([1, 2, 3])}, "Pass `init`"),
    ],
)
def test_a_history_that_cannot_be_is_named(changed, message):
    table = {"times": [0, 1, 0, 1, 2], "series": list("aabbb"), "observed": [0, 1, 0, 1, 2]}
    with pm.Model(coords={"state": NAMES}), pytest.raises(ValueError, match=message):
        pmhmm.ContinuousTimeHMM("y", generator([1, 1], [NAMES[:2], NAMES[1:]]), **table | changed)


def test_new_data_on_a_result_are_checked_too():
    with pm.Model(coords={"state": NAMES}):
        pmhmm.ContinuousTimeHMM("y", Q, times=pm.Data("t", [0.0, 1]), observed=["well", "ill"])
        with pytest.raises(ValueError, match=r"times\[1\].* is 1.0, but the row above it has 3"):
            pmhmm.viterbi({}, data={"t": [3, 1.0]})
        with pytest.raises(ValueError, match=r"observed\[1\].* comes after 'dead'"):
            pmhmm.viterbi({}, observed=["dead", "well"])


def test_periods_nullable_columns_and_numbered_states():
    state = pd.Series([1, None, 3], dtype="Int64")
    table = {"times": pd.period_range("2020-01-01", periods=3), "exact": state == 3}
    with pm.Model() as model:
        own = {"categories": [1, 2, 3], "known_states": [None, {2}, None]}
        pmhmm.ContinuousTimeHMM("y", Q, observed=state, **own, **table)
    P = linalg.expm(Q)
    assert logp(model) == pytest.approx(np.log(P[0, 1] * P[1] @ Q[:, 2]))


def test_a_second_row_in_an_absorbing_state_is_pointed_out():
    with pm.Model(), pytest.warns(PmhmmWarning, match=r"observed\[2\] \(series a\) comes after 2"):
        pmhmm.ContinuousTimeHMM("y", Q, times=[0, 1, 2], series=["a"] * 3, observed=[0, 2, 2])


def test_the_route_through_a_plain_hmm_says_that_it_counts_visits():
    with pm.Model():
        pmhmm.MarkovChain(
            "y", continuous_time(Q, times=[0, 1, 3]), init=[1, 0, 0], observed=[0, 0, 1]
        )
        with pytest.warns(PmhmmWarning, match="counted in visits"):
            assert pmhmm.dwell_times({}).attrs["units"] == "visits"


def cav_model(rates, moves=CAV_MOVES, by_age=0, **options):
    cav = unbundled("cav")
    with pm.Model() as model:
        rates = rates() if callable(rates) else np.array(rates)
        Q = generator(rates * np.exp(by_age * cav.age.values[:, None]) if by_age else rates, moves)
        table = {
            "times": cav.years,
            "series": cav.patient,
            "exact": cav.state == 4,
            "observed": cav.state - 1,
        }
        pmhmm.ContinuousTimeHMM("grade", Q, **table | options)
    return model


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 3969.185668293), ({"exact": None}, 3998.424986569), ({"by_age": 0.01}, 4107.876769070)],
)
def test_msm_likelihoods(options, expected):
    model = cav_model([0.13, 0.04, 0.23, 0.34, 0.04, 0.13, 0.31], **options)
    assert -2 * logp(model) == pytest.approx(expected, abs=1e-8)


def test_msm_likelihood_with_misread_grades():
    read = [[0.97, 0.03, 0, 0], [0.17, 0.77, 0.06, 0], [0, 0.11, 0.89, 0], [0, 0, 0, 1]]
    options = {
        "emission": pm.Categorical.dist(read),
        "init": [1, 0, 0, 0],
        "missing": unbundled("cav").years == 0,
    }
    model = cav_model(
        [0.1, 0.04, 0.23, 0.06, 0.37], [(i, j) for i, j in CAV_MOVES if i < j], **options
    )
    assert -2 * logp(model) == pytest.approx(3942.693576221, abs=1e-8)


@pytest.mark.slow
def test_msm_fit():
    with cav_model(lambda: pt.exp(pm.Normal("log_rate", -2, shape=7))):
        best = pmhmm.maximum_likelihood(random_seed=0)
        np.testing.assert_allclose(pmhmm.dwell_times(best)[:3], [5.870, 1.645, 2.288], atol=1e-3)
        np.testing.assert_allclose(
            pmhmm.time_in_states(best)[0, :3], [8.816, 2.230, 1.748], atol=1e-3
        )
        np.testing.assert_allclose(
            pmhmm.transition_probs(best, 10)[0], [0.3094, 0.0975, 0.0879, 0.5052], atol=1e-4
        )
    assert -2 * best.loglik == pytest.approx(3968.7978812, abs=1e-6)
    errors = [0.0706, 0.1121, 0.1507, 0.1155, 0.647, 0.2533, 0.1285]
    np.testing.assert_allclose(best.standard_errors["log_rate"], errors, rtol=2e-3)
