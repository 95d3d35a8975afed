"""The semi-Markov model, against the expanded matrix and against sums over segmentations."""

import itertools
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import SERIES_PLOTS, assert_gradient_is_right, fixed_model, posterior
from hypothesis import given
from hypothesis import strategies as st
from sampled_models import PRIORS, free_model
from scipy import stats

import pmhmm
from pmhmm import dwell
from pmhmm.kernels.chains import structure
from pmhmm.kernels.chains.aggregates import Aggregates
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.runtime.compilation import run

pytestmark = pytest.mark.usefixtures("interpreted")

JUMP = np.array([[0, 0.5, 0.5], [0.7, 0, 0.3], [0.8, 0.2, 0]])
RATE, STAY, SIZES = np.array([2.0, 6.0, 12.0]), np.array([1.5, 4.0, 2.5]), [3, 11, 8]
LAWS = [stats.poisson(mu, loc=1) for mu in STAY]
Y = np.array([1, 3, 7, np.nan, 5, 6, 8, 14, 11, 2, 1, 0, 6, 5, 13])


def logp(law, emission, y, **options):
    return pm.logp(pmhmm.HSMM.dist(law, emission, shape=np.shape(y), **options), y).eval()


def hsmm_model(law=None, emission=None, y=Y, **options):
    options = {"sizes": SIZES, "jump": JUMP} | options
    with pm.Model() as model:
        emission = pm.Poisson.dist(RATE) if emission is None else emission
        pmhmm.HSMM(
            "y", dwell.poisson(STAY) if law is None else law, emission, observed=y, **options
        )
    return model


@cache
def expanded():
    return reference.expanded_chain(list(map(reference.hazards, LAWS, SIZES)), JUMP)


def test_published_figure():
    y, emission = pmhmm.datasets.earthquakes().to_numpy(), pm.Poisson.dist(np.array([15.0, 26.0]))
    assert logp(dwell.poisson([12, 6]), emission, y, sizes=30) == pytest.approx(
        -355.3605469, abs=5e-8
    )


@pytest.mark.parametrize("init", [None, [0.3, 0.0, 0.7]])
def test_sum_over_segmentations(init):
    y, laws = np.array([1, 7, 5, 14, 2]), [LAWS[0], stats.nbinom(2, 0.4, loc=1), stats.geom(0.3)]
    listed = [dwell.poisson(STAY[0]), dwell.negative_binomial(3, 2), dwell.geometric(0.3)]
    found = logp(listed, pm.Poisson.dist(RATE), y, sizes=[40, 90, 1], jump=JUMP, init=init)
    E = stats.poisson.logpmf(y[:, None], RATE)
    assert found == pytest.approx(reference.segmented_logp(E, laws, JUMP, init), rel=1e-12)


@pytest.mark.parametrize("sizes", [1, [2, 9, 20]])
def test_geometric_stays_give_the_plain_hmm(sizes):
    p = np.array([0.2, 0.5, 0.9])
    plain = fixed_model(np.diag(1 - p) + p[:, None] * JUMP, pm.Poisson.dist(RATE), Y)
    found = hsmm_model(dwell.geometric(p), sizes=sizes).compile_logp()({})
    assert found == pytest.approx(plain.compile_logp()({}), rel=1e-12)


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("layout", ["time", "series", "time and series", "long"])
def test_covariates_and_panels_equal_the_expanded_matrix(layout, fresh):
    rng = np.random.default_rng(0)
    outer = {"series": (2, 1), "time and series": (2, 15)}.get(layout, (15,))
    y, series = (Y, np.arange(15) // 6) if layout == "long" else ([Y, Y[::-1]], None)
    stay, rate = STAY * rng.lognormal(0, 0.3, (*outer, 3)), RATE * rng.lognormal(0, 0.3, (15, 3))
    jump = JUMP * rng.random((*outer, 3, 3))
    jump /= jump.sum(axis=-1, keepdims=True)
    matrices = np.empty((*outer, sum(SIZES), sum(SIZES)))
    for at in np.ndindex(outer):
        hazards = [
            reference.hazards(stats.poisson(mu, loc=1), m)
            for mu, m in zip(stay[at], SIZES, strict=True)
        ]
        matrices[at], state, firsts = reference.expanded_chain(hazards, jump[at])
    init = np.array([0.2, 0.5, 0.3]) if fresh else None
    on_cells = np.bincount(firsts, init, len(state)) if fresh else None
    ours = hsmm_model(
        dwell.poisson(stay), pm.Poisson.dist(rate), y, jump=jump, init=init, series=series
    )
    dense = fixed_model(matrices, pm.Poisson.dist(rate[:, state]), y, init=on_cells, series=series)
    np.testing.assert_allclose(*(m.compile_logp(sum=False)({}) for m in (ours, dense)), rtol=1e-10)


@given(seed=st.integers(0, 2**32), spread=st.sampled_from([1, 30, 400]), varying=st.booleans())
def test_kernel_equals_log_sum_exp_on_hard_problems(seed, spread, varying):
    rng = np.random.default_rng(seed)
    chain, steps = (
        Aggregates(tuple((8 * rng.integers(1, 4, 3)).cumsum().tolist())),
        rng.integers(1, 70),
    )
    source, target, factors, state = structure.edges(chain)
    cells, moves = len(state), steps if varying else 1
    odds = rng.normal(size=(moves, cells)) * rng.choice([1, 100])
    odds[rng.random(odds.shape) < 0.02] = np.inf
    table = np.c_[
        -np.logaddexp(0, odds),
        -np.logaddexp(0, -odds),
        np.tile(reference.log(JUMP).ravel(), (moves, 1)),
    ]
    init = reference.log(rng.dirichlet(np.ones(cells)) * (rng.random(cells) < 0.7))
    E = (rng.normal(size=(steps, 3)) * spread)[np.cumsum(rng.random(steps) < 0.2) % steps]
    panel = (table, np.arange(moves), init[None], np.zeros(1, int))
    value, by_emission, by_table, by_init = run(log_likelihood, chain, E.T, *panel, np.ones(1))

    theta = np.exp(np.c_[table, np.zeros(moves)])
    matrices = np.zeros((moves, cells, cells))
    matrices[:, source, target] = theta[:, factors].prod(axis=-1)
    matrices = matrices if varying else matrices[0]
    assert value == pytest.approx([reference.logp(E[:, state], matrices, np.exp(init))], rel=1e-9)
    smoothed, by_matrix, _ = reference.gradients(E[:, state], matrices, np.exp(init))
    with np.errstate(invalid="ignore"):
        counts = np.where(matrices > 0, by_matrix * matrices, 0).reshape(-1, cells, cells)[
            :, source, target
        ]
    uses = (factors[..., None] == np.arange(table.shape[1])).sum(axis=1)
    close = {"rtol": 1e-9, "atol": 1e-40}
    np.testing.assert_allclose(by_emission.T, smoothed @ np.eye(3)[state], **close)
    np.testing.assert_allclose(by_init[0], smoothed[0], **close)
    np.testing.assert_allclose(by_table, counts @ uses, **close)


@pytest.mark.parametrize("steps", [4096, 4100])
def test_a_long_chain_that_is_replayed_in_the_backward_pass(steps):
    """Geometric stays spread over 600 cells are still a plain HMM."""
    p, rng = np.array([0.2, 0.5, 0.9]), np.random.default_rng(0)
    y = rng.poisson(RATE[rng.integers(3, size=(2, steps))])
    P = np.diag(1 - p) + p[:, None] * JUMP
    found = pmhmm.state_probs({}, model=hsmm_model(dwell.geometric(p), y=y, sizes=200))
    np.testing.assert_allclose(
        found, pmhmm.state_probs({}, model=fixed_model(P, pm.Poisson.dist(RATE), y)), 1e-9
    )
    with pm.Model() as model:
        law = dwell.poisson(pm.Gamma("stay", STAY, 1))
        pmhmm.HSMM("y", law, pm.Poisson.dist(RATE), sizes=200, jump=JUMP, observed=y)
    assert_gradient_is_right(model)


def test_a_mean_stay_far_beyond_its_size_has_a_stationary_start():
    dwell, emission = pmhmm.dwell.poisson([900, 12, 40]), pm.Normal.dist([0, 0, 0])
    series = pmhmm.HSMM.dist(dwell, emission, sizes=[30, 17, 25], jump=JUMP, steps=2)
    assert pm.logp(series, [0.0, 1.0]).eval() == pytest.approx(stats.norm.logpdf([0, 1]).sum())


def test_a_stay_far_shorter_than_a_float_can_express():
    """Only one path is possible, and its first stay has probability exp(-2000)."""
    y, exact = np.array([0, 1, 1]), pm.DiracDelta.dist(np.arange(2))
    assert logp(dwell.poisson([2000, 0.5]), exact, y, sizes=5, init=[1, 0]) == pytest.approx(
        -2000 + stats.poisson.logsf(0, 0.5), rel=1e-14
    )


@pytest.mark.parametrize(("law", "fresh"), [(law, False) for law in PRIORS] + [("poisson", True)])
def test_gradient(law, fresh):
    assert_gradient_is_right(free_model(law, fresh))


def test_simulated_stays_follow_the_law_and_the_jumps():
    laws = [stats.poisson(3, loc=1), stats.nbinom(2, 0.4, loc=1), stats.binom(4, 0.5, loc=1)]
    listed = [
        dwell.poisson(3),
        dwell.negative_binomial(3, 2),
        dwell.from_dist(pm.Binomial.dist(4, 0.5)),
    ]
    series = pmhmm.HSMM.dist(
        listed, pm.DiracDelta.dist(np.arange(3)), sizes=40, jump=JUMP, steps=60_000
    )
    stays = np.array(
        [(k, len(list(run))) for k, run in itertools.groupby(pm.draw(series, random_seed=0))]
    )
    for k, law in enumerate(laws):
        own = np.flatnonzero(stays[1:-1, 0] == k) + 1
        expected = np.r_[law.pmf(range(1, 5)), law.sf(4)] * len(own)
        assert stats.chisquare(np.bincount(stays[own, 1].clip(max=5))[1:], expected).pvalue > 0.005
        assert np.bincount(stays[own + 1, 0], minlength=3) / len(own) == pytest.approx(
            JUMP[k], abs=0.03
        )


def test_functions_on_results_speak_of_states_and_equal_the_expanded_matrix():
    matrix, state, _ = expanded()
    ours, dense = hsmm_model(), fixed_model(matrix, pm.Poisson.dist(RATE[state]), Y)
    members = np.eye(3)[state]
    same = [
        lambda m: pmhmm.log_likelihood({}, model=m),
        lambda m: pmhmm.log_likelihood({}, "one_step", model=m, observed=Y[:6]),
        lambda m: pmhmm.pseudo_residuals({}, model=m, random_seed=0),
        lambda m: pmhmm.predictive({}, 12, model=m).cdf(5),
        lambda m: pmhmm.moments({}, model=m),
        lambda m: pmhmm.acf({}, model=m),
    ]
    for function in same:
        xr.testing.assert_allclose(function(ours), function(dense), rtol=1e-9)
    summed = [
        lambda m, k=k: pmhmm.state_probs({}, k, model=m)
        for k in ("smoothed", "filtered", "predicted")
    ]
    for function in (*summed, lambda m: pmhmm.occupancy({}, model=m)):
        np.testing.assert_allclose(function(ours), function(dense).values @ members, rtol=1e-9)
    moves = [pmhmm.expected_transitions({}, 9, model=m).values for m in (ours, dense)]
    np.testing.assert_allclose(moves[0], members.T @ moves[1] @ members, rtol=1e-9)
    np.testing.assert_array_equal(
        pmhmm.viterbi({}, model=ours), state[pmhmm.viterbi({}, model=dense)]
    )


def test_random_results_follow_the_exact_ones():
    with hsmm_model():
        many = {"observed": [Y] * 4000, "random_seed": 0}
        paths, future = pmhmm.sample_states({}, **many), pmhmm.forecast({}, 4, **many)
        smoothed, exact = pmhmm.state_probs({}), pmhmm.predictive({}, 4)
        filled = pmhmm.sample_missing({}, **many)
    np.testing.assert_allclose(np.eye(3)[paths].mean(axis=0), smoothed, atol=0.03)
    np.testing.assert_allclose(
        np.eye(3)[future["y_state"]].mean(axis=0), exact.state_probs, atol=0.03
    )
    assert filled[:, 3].mean() == pytest.approx(smoothed[3].values @ RATE, abs=0.15)


def test_dwell_times_and_their_plot():
    with hsmm_model(sizes=40):
        np.testing.assert_allclose(pmhmm.dwell_times({}), 1 + STAY, rtol=1e-12)
        expected = [law.pmf(range(1, 16)) for law in LAWS]
        np.testing.assert_allclose(pmhmm.dwell_times({}, longest=15), expected, rtol=1e-10)
        lines = pmhmm.plot_dwell({}, 15).lines
    np.testing.assert_allclose(lines[2].get_ydata(), expected[1])
    np.testing.assert_allclose(lines[3].get_ydata(), stats.geom.pmf(range(1, 16), 1 / 5))


@pytest.mark.parametrize("name", SERIES_PLOTS)
def test_every_plot_draws(name):
    figure = np.ravel(getattr(pmhmm, name)({}, model=hsmm_model()))[0].figure
    assert figure.axes[0].has_data()


def test_forecast_with_a_covariate_on_the_stays():
    with pm.Model():
        law = dwell.poisson(pm.Data("mean", np.ones(3))[:, None])
        pmhmm.HSMM("y", law, pm.DiracDelta.dist(np.arange(2)), sizes=5, observed=[0, 1, 0])
        assert pmhmm.forecast({}, 4, data={"mean": [0, 0, 1e9, 0]})["y"].values.tolist() == [
            1,
            0,
            0,
            1,
        ]
        with pytest.raises(ValueError, match=r"dwell.mu varies in time through the pm.Data 'mean'"):
            pmhmm.forecast({}, 4)


def test_relabel_and_find_starts():
    with pm.Model():
        law, emission = (
            dwell.poisson(pm.Gamma("stay", 3, 1, shape=3)),
            pm.Poisson.dist(pm.Gamma("rate", 2, 0.3, shape=3)),
        )
        pmhmm.HSMM(
            "y", law, emission, sizes=12, jump=pm.Dirichlet("jump", np.ones((3, 2))), observed=Y
        )
        order, kept = [2, 0, 1], ~np.eye(3, dtype=bool)
        mixed = {
            "stay": STAY[order],
            "rate": RATE[order],
            "jump": JUMP[order][:, order][kept].reshape(3, 2),
        }
        found, best = pmhmm.relabel(mixed, by="rate"), pmhmm.find_starts(3, random_seed=0)[0]
    np.testing.assert_array_equal(found["stay"], STAY)
    np.testing.assert_array_equal(found["jump"].ravel(), JUMP[kept])
    assert np.ptp(best["rate"]) > 5


def test_check_grid_measures_the_error_and_its_advice_mends_it():
    emission = pm.Normal.dist(np.array([0.0, 3.0]))
    y = pm.draw(
        pmhmm.HSMM.dist(dwell.poisson([19, 1]), emission, sizes=60, steps=400), random_seed=0
    )
    means = np.array([19.0, 18.0])

    def model_with(sizes):
        with pm.Model() as model:
            laws = [dwell.poisson(pm.HalfFlat("mu")), dwell.geometric(0.5)]
            pmhmm.HSMM("y", laws, emission, sizes=sizes, observed=y)
        return model

    def logps(sizes):
        function = model_with(sizes).compile_logp(jacobian=False)
        return np.array([function({"mu_log__": np.log(mu)}) for mu in means])

    with pytest.warns(UserWarning, match=r"Refit with sizes=\[\d\d, 1\]"):
        found = pmhmm.check_grid(posterior(mu=means), model=model_with([5, 1]))
    np.testing.assert_allclose(found["error"], logps([5, 1]) - logps([300, 1]), rtol=1e-9)
    assert not found["ok"]
    assert pmhmm.check_grid(posterior(mu=means), model=model_with(found["suggested_sizes"].values))[
        "ok"
    ]
    assert pmhmm.check_grid({}, model=fixed_model(np.eye(1), pm.Normal.dist(), y))["max_error"] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jump": None}, "with 3 states, `jump` must"),
        ({"jump": np.full((3, 3), 1 / 3)}, r"jump\[0, 0\] is 0.33.*diagonal must be zero"),
        ({"jump": JUMP.T}, "transpose"),
        ({"jump": 1 - np.eye(2)}, "dwell.mu has 3, jump has 2"),
        ({"jump": [[0, 1, 0], [1, 0, 0], [1, 0, 0]]}, "jump leaves state 2 unreachable.*`init`"),
        ({"sizes": [5, 5]}, "sizes has 2"),
        ({"sizes": 0}, "sizes is 0"),
        ({"sizes": 2.5}, "sizes is 2.5"),
        ({"sizes": 10**8}, "exceed the limit"),
        (
            {"law": dwell.poisson(np.ones((4, 3)))},
            r"dwell.mu has shape \(4, 3\) but the data have 15",
        ),
        ({"law": [dwell.poisson(1)] * 2}, "dwell has 2"),
        ({"law": pm.Poisson.dist(STAY)}, "from_dist"),
        ({"law": dwell.unstructured([0.1] * 3, 0.5)}, "sizes is 3 for state 0.*need 4"),
        ({"init": [0.5, 0.5]}, "init has shape"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"^HSMM 'y': .*{message}"):
        hsmm_model(**changes)


def test_a_diagonal_that_only_shows_at_run_time():
    jump = pt.matrix(shape=(3, 3))
    series = pmhmm.HSMM.dist(
        dwell.poisson(STAY), pm.Poisson.dist(RATE), sizes=5, jump=jump, steps=1
    )
    with pytest.raises(ValueError, match="zero diagonal"):
        pytensor.function([jump], pm.logp(series, [1]))(np.full((3, 3), 1 / 3))
