"""Stan's HMM functions and statements, against enumeration, log-sum-exp and PyMC."""

import itertools

import numpy as np
import pymc as pm
import pytest
import reference
from helpers import fixed_model
from scipy import stats
from scipy.special import logsumexp
from stan_harness import Expressions, assert_frequencies, close, for_logits, rejects

import pmhmm

pytestmark = [pytest.mark.stan, pytest.mark.usefixtures("interpreted")]

OF_DATA = [
    "hmm_state_probs",
    "hmm_filtered_probs",
    "hmm_predicted_probs",
    "hmm_loo_probs",
    "hmm_log_likelihood_loo",
    "hmm_log_likelihood_one_step",
    "hmm_viterbi",
    "hmm_sample_states_rng",
]
FORECASTS = ["hmm_forecast_probs", "hmm_forecast_rng"]
BY_ROW = [
    "hmm_marginal_logp(L, by_row, init)",
    "hmm_marginal_logp(L, by_row, init, series)",
    "hmm_state_probs(L, by_row, init)",
    "hmm_forecast_probs(L, by_row, init, steps)",
    "hmm_marginal_logp(L, by_row, transitions_stationary(by_row))",
]
stan = Expressions(
    smooth=[
        "hmm_marginal_logp(L, P, init)",
        "hmm_marginal_logp(L, Ps, init)",
        "hmm_marginal_logp(L, P, init, series)",
        "hmm_marginal_logp(L, Ps, init, series)",
        "hmm_marginal_logp(hmm_with_missing(L, missing), P, init)",
        "hmm_marginal_logp(L, P, transitions_stationary(P))",
        "counts ~ poisson_hmm(P, rate)",
        "counts ~ poisson_hmm(P, rate, init)",
        "counts ~ poisson_hmm(Ps, rate, init)",
        "y ~ normal_hmm(P, mu, sigma)",
        "y ~ normal_hmm(P, mu, sigma, init)",
        "y ~ normal_hmm(Ps, mu, sigma, init)",
        "to_array_1d(y) ~ normal_hmm(by_row, mu, sigma[1])",
    ],
    other=[
        "hmm_marginal(L, P, init)",
        "hmm_hidden_state_prob(L, P, init)",
        "pmhmm_rescaled_logp(L, P, log(init))",
        *(f"{name}(L, {P}, init)" for name in OF_DATA for P in ("P", "Ps")),
        *(f"{name}(L, {P}, init, steps)" for name in FORECASTS for P in ("P", "Ps")),
        "hmm_simulate_rng(P, init, steps)",
        "hmm_simulate_rng(Ps, init, steps)",
        "hmm_pseudo_residuals(hmm_predicted_probs(L, P, init), cdf)",
        "hmm_state_probs(L, transitions_restarting(P, init, series), init)",
        "series_bounds(series)",
        *BY_ROW,
        "transitions_mtd(P, init)",
        "transitions_dar(0.3, init, init)",
        "transitions_with_memory(P, 1)",
        "transitions_periodic_stationary(Ps)",
        "poisson_hmm_rng(P, rate, steps)",
        "poisson_hmm_rng(P, rate, init, steps)",
        "normal_hmm_rng(P, mu, sigma, steps)",
    ],
    matrix="L P cdf",
    matrices="Ps",
    vectors="by_row",
    vector="init rate mu sigma",
    observed="y",
    ints="counts series missing",
    int="steps",
)


def chain(seed, states=3, steps=5, varying=False, zeros=0.0, spread=1.0):
    """Return a random problem: log emissions (T, K), P and init."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.ones(states), size=(steps if varying else 1, states))
    P = P * ((rng.random(P.shape) >= zeros) | np.eye(states, dtype=bool))
    P /= P.sum(axis=-1, keepdims=True)
    init = rng.dirichlet(np.ones(states)) * np.r_[1, rng.random(states - 1) >= zeros]
    return spread * rng.normal(size=(steps, states)), P if varying else P[0], init / init.sum()


def call(name, E, P, init, steps=None, how=stan):
    matrix = "P" if np.ndim(P) == 2 else "Ps"
    values = {"L": np.transpose(E), matrix: P, "init": init}
    if steps is None:
        return how(f"{name}(L, {matrix}, init)", **values)
    return how(f"{name}(L, {matrix}, init, steps)", steps=steps, **values)


def many(expression, **values):
    return stan.draws(expression, 20_000, **values)


def assert_is_log_sum_exp(E, P, init):
    value, gradient = call("hmm_marginal_logp", E, P, init, how=stan.gradient)
    close(value, reference.logp(E, P, init), 1e-11)
    close(call("hmm_marginal_logp", E, P, init), value, 1e-11)
    assert all(np.isfinite(each).all() for each in gradient.values())
    by_E, by_P, by_init = reference.gradients(E, P, init)
    close(gradient["L"].T, by_E)
    close(for_logits(gradient["P" if P.ndim == 2 else "Ps"], P), for_logits(by_P, P))
    close(for_logits(gradient["init"], init), for_logits(by_init, init))
    close(call("hmm_state_probs", E, P, init).T, by_E)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.3, 0.8])
@pytest.mark.parametrize("spread", [1, 30, 300, 3000])
def test_value_and_gradient_are_those_of_log_sum_exp(varying, zeros, spread):
    for seed, (states, steps) in enumerate(itertools.product([1, 2, 3, 7], [1, 2, 3, 40])):
        assert_is_log_sum_exp(*chain(seed, states, steps, varying, zeros, spread))


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.5])
def test_impossible_emissions(varying, zeros):
    for seed in range(10):
        E, P, init = chain(seed, 4, 30, varying, zeros, 100)
        E[:, 1:][np.random.default_rng(seed).random((30, 3)) < 0.4] = -np.inf
        assert_is_log_sum_exp(E, P, init)


@pytest.mark.parametrize("offset", [-730, -101, -98, 97, 700, 730])
@pytest.mark.parametrize("steps", [1, 20])
def test_emissions_near_the_ends_of_the_floating_point_range(offset, steps):
    E, P, init = chain(0, 3, steps)
    assert_is_log_sum_exp(E + offset, P, init)


def test_a_nan_anywhere_is_rejected():
    E, P, init = chain(0, 5, 7)
    for each in E.ravel():
        with rejects("hmm_marginal_logp: log_emission.* is NaN"):
            call("hmm_marginal_logp", np.where(each == E, np.nan, E), P, init, how=stan.gradient)


@pytest.mark.parametrize("tiny", [1e-30, 1e-79, 1e-90, 1e-101, 1e-200, 1e-300])
@pytest.mark.parametrize("margin", [5, 12, 50])
def test_a_move_that_is_almost_impossible_but_needed(tiny, margin):
    E = -margin * np.repeat([[0.0, 1], [1, 0], [0, 1]], [5, 20, 40], axis=0)
    assert_is_log_sum_exp(E, np.array([[0.99, 0.01], [tiny, 1]]), np.array([1.0, 0]))


@pytest.mark.parametrize("varying", [False, True])
def test_the_case_that_the_built_in_gets_wrong(varying):
    y, means, P, init = reference.rescaling_trap()
    E = stats.norm.logpdf(y[:, None], means)
    assert call("hmm_marginal", E, P, init) < -2000
    P = np.tile(P, (len(y), 1, 1)) if varying else P
    close(call("hmm_marginal_logp", E, P, init), -1060.3742261529, 1e-12)
    assert_is_log_sum_exp(E, P, init)


def test_zeros_alone_do_not_force_log_space():
    banded = np.triu(np.tril(np.ones((8, 8)), 1), -1)
    E, _, init = chain(0, 8, 500, spread=3)
    P = banded / banded.sum(axis=1, keepdims=True)
    found = stan("pmhmm_rescaled_logp(L, P, log(init))", L=E.T, P=P, init=init)
    close(found, reference.logp(E, P, init))


def test_switching_from_the_built_ins_is_a_rename():
    problem = chain(1, 4, 50)
    close(call("hmm_marginal_logp", *problem), call("hmm_marginal", *problem))
    close(call("hmm_state_probs", *problem), call("hmm_hidden_state_prob", *problem))


@pytest.mark.parametrize("P", [np.eye(2), np.tile(np.eye(2), (3, 1, 1))])
@pytest.mark.parametrize("last", [0, -np.inf])
def test_impossible_data(P, last):
    E = [[0, -np.inf], [0, 0], [-np.inf, last]]
    assert call("hmm_marginal_logp", E, P, [0.5, 0.5]) == -np.inf
    for name in OF_DATA:
        with rejects("no path of states can produce the data up to step 3"):
            call(name, E, P, [0.5, 0.5])


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(("zeros", "spread"), [(0, 1), (0.4, 1), (0.4, 500)])
def test_decoding_against_enumeration(varying, zeros, spread):
    E, P, init = chain(2, 3, 5, varying, zeros, spread)

    def marginal(t, hidden):
        return reference.path_marginals(reference.hiding(E, hidden), P, init)[t]

    def logp(hidden):
        return reference.enumerated_logp(reference.hiding(E, hidden), P, init)

    expected = {
        "hmm_state_probs": [marginal(t, []) for t in range(5)],
        "hmm_filtered_probs": [marginal(t, slice(t + 1, None)) for t in range(5)],
        "hmm_predicted_probs": [marginal(t, slice(t, None)) for t in range(5)],
        "hmm_loo_probs": [marginal(t, t) for t in range(5)],
        "hmm_log_likelihood_loo": [logp([]) - logp(t) for t in range(5)],
        "hmm_log_likelihood_one_step": np.diff([logp(slice(t, None)) for t in range(6)]),
    }
    for name, values in expected.items():
        close(call(name, E, P, init).T, values)
    paths, logs = reference.all_paths(E, P, init)
    assert (call("hmm_viterbi", E, P, init) == paths[logs.argmax()] + 1).all()
    drawn = call("hmm_sample_states_rng", E, P, init, how=many)
    assert_frequencies(drawn, paths + 1, np.exp(logs - logsumexp(logs)))


@pytest.mark.parametrize("varying", [False, True])
def test_forecasts_and_simulation_against_enumeration(varying):
    E, P, init = chain(3, 3, 5, varying, 0.3)
    hidden = reference.hiding(E, [3, 4])
    found = call("hmm_forecast_probs", E[:3], P, init, 2)
    close(found.T, reference.path_marginals(hidden, P, init)[3:])
    paths, logs = reference.all_paths(hidden, P, init)
    ends = np.exp(logs - logsumexp(logs)).reshape(27, 9).sum(axis=0)
    assert_frequencies(call("hmm_forecast_rng", E[:3], P, init, 2, many), paths[:9, 3:] + 1, ends)
    name = "Ps" if varying else "P"
    drawn = many(f"hmm_simulate_rng({name}, init, steps)", init=init, steps=5, **{name: P})
    assert_frequencies(drawn, paths + 1, np.exp(reference.all_paths(0 * E, P, init)[1]))


def test_results_equal_pmhmm():
    _, P, init = chain(4)
    y, mu = np.array([0.3, 2.1, np.nan, -1.2, 0.4, 1.9]), np.array([-1.0, 0, 2])
    E = np.nan_to_num(stats.norm.logpdf(y[:, None], mu))
    with fixed_model(P, pm.Normal.dist(mu), y, init=init):
        close(call("hmm_filtered_probs", E, P, init).T, pmhmm.state_probs({}, "filtered"))
        close(call("hmm_viterbi", E, P, init) - 1, pmhmm.viterbi({}))
        close(call("hmm_log_likelihood_loo", E, P, init), pmhmm.log_likelihood({}))
        close(
            call("hmm_forecast_probs", E, P, init, 3).T, pmhmm.predictive({}, steps=3).state_probs
        )
        expected = pmhmm.pseudo_residuals({}).values
    cdf = stats.norm.cdf(np.nan_to_num(y), mu[:, None])
    expression = "hmm_pseudo_residuals(hmm_predicted_probs(L, P, init), cdf)"
    found = stan(expression, L=E.T, P=P, init=init, cdf=cdf)
    close(found[~np.isnan(y)], expected[~np.isnan(y)])


def test_missing_columns_are_ignored():
    E, P, init = chain(5)
    spoilt = np.where([[0], [1], [0], [0], [1]], np.nan, E)
    expression = "hmm_marginal_logp(hmm_with_missing(L, missing), P, init)"
    value, gradient = stan.gradient(expression, L=spoilt.T, P=P, init=init, missing=[0, 1, 0, 0, 1])
    close(value, reference.enumerated_logp(reference.hiding(E, [1, 4]), P, init))
    assert not gradient["L"][:, [1, 4]].any()
    with rejects("hmm_with_missing: missing has 2 entries"):
        stan(expression, L=E.T, P=P, init=init, missing=[0, 1])


@pytest.mark.parametrize("varying", [False, True])
def test_ragged_panel(varying):
    E, P, init = chain(6, 3, 9, varying)
    series, name = [7, 7, 7, 2, 5, 5, 5, 5, 7], "Ps" if varying else "P"
    pieces = [slice(0, 3), slice(3, 4), slice(4, 8), slice(8, 9)]
    assert stan("series_bounds(series)", series=series).tolist() == [[1, 3], [4, 4], [5, 8], [9, 9]]
    stan.assert_equals(
        f"hmm_marginal_logp(L, {name}, init, series)",
        lambda L, init, **P: sum(
            pmhmm.marginal_logp(L.T[s], P[name][s] if varying else P[name], init) for s in pieces
        ),
        simplexes="P Ps init",
        **{"L": E.T, name: P, "init": init, "series": series},
    )
    if not varying:
        expression = "hmm_state_probs(L, transitions_restarting(P, init, series), init)"
        expected = np.concatenate([reference.path_marginals(E[s], P, init) for s in pieces])
        close(stan(expression, L=E.T, P=P, init=init, series=series).T, expected)


QUAKES = pmhmm.datasets.earthquakes().to_numpy()


@pytest.mark.parametrize("arguments", ["P, {}", "P, {}, init", "Ps, {}, init"])
def test_statements_equal_pymc(arguments):
    name, gaps = arguments.split(",")[0], np.arange(107) % 11 == 0
    _, P, init = chain(7, 3, 107, varying=name == "Ps")
    values = {name: P, "simplexes": "P Ps init"} | ({"init": init} if "init" in arguments else {})

    def hmm(emission, P=None, Ps=None, init=None):
        return pmhmm.HMM.dist(Ps if P is None else P, emission, init=init, missing=gaps, steps=107)

    stan.assert_logp_equals(
        f"counts ~ poisson_hmm({arguments.format('rate')})",
        lambda rate, **chain: hmm(pm.Poisson.dist(rate), **chain),
        QUAKES,
        counts=np.where(gaps, -1, QUAKES),
        rate=[13, 20, 30],
        **values,
    )
    stan.assert_logp_equals(
        f"y ~ normal_hmm({arguments.format('mu, sigma')})",
        lambda mu, sigma, **chain: hmm(pm.Normal.dist(mu, sigma), **chain),
        QUAKES.astype(float),
        y=np.where(gaps, np.nan, QUAKES),
        mu=[13, 20, 30],
        sigma=[0.2, 3, 0.5],
        **values,
    )


def test_a_rate_of_zero_and_counts_that_share_a_slot():
    _, P, init = chain(8, 2)
    counts, rate = np.array([0, 3, 259, 3, 0, 256]), np.array([0, 100.0])
    value, gradient = stan.gradient(
        "counts ~ poisson_hmm(P, rate, init)", counts=counts, P=P, rate=rate, init=init
    )
    close(value, reference.logp(stats.poisson.logpmf(counts[:, None], rate), P, init))
    assert np.isfinite(gradient["rate"]).all()


@pytest.mark.parametrize(("states", "order"), [(2, 2), (3, 3), (2, 6)])
@pytest.mark.parametrize("start", ["", "state", "tuple"])
def test_higher_orders_equal_pymc(states, order, start):
    rng, cells = np.random.default_rng(9), states**order
    values = {"P": rng.dirichlet(np.ones(states), cells), "rate": np.linspace(12, 30, states)}
    if start:
        values["init"] = rng.dirichlet(np.ones(cells if start == "tuple" else states))

    def dist(P, rate, init=None):
        P = P.reshape((states,) * (order + 1))
        return pmhmm.HMM.dist(P, pm.Poisson.dist(rate), init=init, order=order, steps=107)

    expression = f"counts ~ poisson_hmm(P, rate{', init' if start else ''})"
    stan.assert_logp_equals(expression, dist, QUAKES, counts=QUAKES, simplexes="P init", **values)


def test_second_order_geyser_and_its_decoding():
    y = (pmhmm.datasets.geyser()["duration"] >= 3).to_numpy(int)
    E, up = stats.bernoulli.logpmf(y[:, None], [0.072, 1]), np.array([1, 0.283, 1, 0.559])
    P = np.c_[1 - up, up]
    found = stan("hmm_marginal_logp(L, P, transitions_stationary(P))", L=E.T, P=P)
    assert found == pytest.approx(-126.9002, abs=1e-4)
    with fixed_model(
        P.reshape(2, 2, 2), pm.Bernoulli.dist([0.072, 1]), y, order=2, init=[0.4, 0.6]
    ):
        close(call("hmm_state_probs", E, P, [0.4, 0.6]).T, pmhmm.state_probs({}))
        close(call("hmm_log_likelihood_loo", E, P, [0.4, 0.6]), pmhmm.log_likelihood({}))
        close(call("hmm_viterbi", E, P, [0.4, 0.6]) - 1, pmhmm.viterbi({}))


def test_a_first_state_that_the_long_run_never_visits():
    P = np.array([[0.7, 0.3], [0, 1], [0.2, 0.8], [0, 1]])
    E = chain(10, 2, 6)[0]
    close(call("hmm_marginal_logp", E, P, [1, 0]), call("hmm_marginal_logp", E, P, [1, 0, 0, 0]))


def test_statements_simulate_their_own_law():
    P, rate = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([0, 1.5])
    outcomes = np.array(list(itertools.product(range(3), repeat=3)))
    for init in (None, [0.1, 0.9]):
        logs = [reference.logp(stats.poisson.logpmf(y[:, None], rate), P, init) for y in outcomes]
        expression = f"poisson_hmm_rng(P, rate, {'init, ' if init else ''}steps)"
        drawn = many(expression, P=P, rate=rate, init=init or [], steps=3)
        assert_frequencies(drawn, outcomes, np.exp(logs))
    drawn = many("normal_hmm_rng(P, mu, sigma, steps)", P=P, mu=[0, 3], sigma=[1, 2], steps=2)
    high = stats.norm.sf(1, [0, 3], [1, 2])
    pairs = np.array(list(itertools.product([0, 1], repeat=2)))
    logs = [reference.logp(stats.bernoulli.logpmf(y[:, None], high), P) for y in pairs]
    assert_frequencies(drawn > 1, pairs, np.exp(logs))


def test_an_array_of_rows_an_array_of_reals_and_one_sigma():
    E, P, init = chain(12)
    values = {"L": E.T, "P": P, "by_row": P, "init": init, "series": [1, 1, 2, 2, 2], "steps": 2}
    for expression in BY_ROW:
        close(stan(expression, **values), stan(expression.replace("by_row", "P"), **values), 1e-14)
    stan.assert_logp_equals(
        "to_array_1d(y) ~ normal_hmm(by_row, mu, sigma[1])",
        lambda by_row, mu, sigma: pmhmm.HMM.dist(by_row, pm.Normal.dist(mu, sigma[0]), steps=107),
        QUAKES.astype(float),
        simplexes="by_row",
        **{"y": QUAKES, "by_row": P, "mu": [13, 20, 30], "sigma": [4]},
    )


@pytest.mark.parametrize(
    "expression",
    [
        *(f"{name}(L, {P}, init)" for name in OF_DATA[:6] for P in ("P", "Ps")),
        *(f"hmm_marginal_logp(L, {P}, init)" for P in ("P", "Ps")),
        "hmm_marginal_logp(L, P, transitions_stationary(P))",
        "counts ~ poisson_hmm(P, rate)",
        "counts ~ poisson_hmm(Ps, rate, init)",
        "transitions_mtd(P, init)",
        "transitions_dar(0.3, init, init)",
        "transitions_with_memory(P, 1)",
        "transitions_periodic_stationary(Ps)",
    ],
)
def test_a_rounded_simplex_is_rescaled(expression):
    E, Ps, init = chain(13, 3, 107, varying=True)
    exact = {"P": Ps[0], "Ps": Ps, "init": init}
    rng = np.random.default_rng(0)
    off = {k: v * rng.uniform(1 - 5e-6, 1 + 5e-6, (*v.shape[:-1], 1)) for k, v in exact.items()}
    data = {"L": E.T, "counts": QUAKES, "rate": [13, 20, 30]}
    close(stan(expression, **off, **data), stan(expression, **exact, **data), 2e-8)


def test_only_an_extreme_proposal_may_lack_a_stationary_start_in_silence():
    values = {"counts": [1, 2], "rate": [1, 2]}
    assert stan("counts ~ poisson_hmm(P, rate)", P=[[1, 1e-200], [0, 1]], **values) == -np.inf
    with rejects("pass init. This is harmless if it appears only in warm-up"):
        stan("counts ~ poisson_hmm(P, rate)", P=[[0.9, 0.1], [0, 1]], **values)
    with rejects("pass init"):
        stan("poisson_hmm_rng(P, rate, steps)", P=[[1, 1e-200], [0, 1]], steps=2, **values)


@pytest.mark.parametrize("name", ["hmm_marginal_logp", *OF_DATA, *FORECASTS])
def test_bad_arguments_name_the_function_and_the_cause(name):
    E, P, init = chain(11)
    steps = 2 if name in FORECASTS else None
    for bad, cause in [
        ((E.T, P, init), r"log_emission, P and init have dims \[5,3\]\[1,3,3\]\[3\],"),
        ((E, [P] * 4, init), r"log_emission, P and init have dims \[3,5\]\[4,3,3\]"),
        ((E, P * [[1], [0.5], [1]], init), r"P\[1,2\] is .* not a simplex"),
        ((E, [[1.5, -0.5, 0]] * 3, init), r"P\[1,1\] is .* not a simplex"),
        ((E, P, [0.5, 0.5, np.nan]), "init is .* not a simplex"),
        ((np.where(E[3, 1] == E, np.nan, E), P, init), r"log_emission\[2,4\] is NaN"),
        ((np.where(E[0, 2] == E, np.inf, E), P, init), r"log_emission\[3,1\] is NaN or \+inf"),
    ]:
        with rejects(f"{name}: {cause}"):
            call(name, *bad, steps)
    if steps:
        with rejects(f"{name}: steps is 0"):
            call(name, E, P, init, 0)


@pytest.mark.parametrize(
    ("expression", "values", "message"),
    [
        ("counts ~ poisson_hmm(P, rate)", {"counts": [1, -2]}, r"poisson_hmm: y\[2\] is -2"),
        ("counts ~ poisson_hmm(P, rate)", {"rate": [1, -1]}, "poisson_hmm: rate is"),
        ("counts ~ poisson_hmm(P, rate)", {"rate": [1, 2, 3]}, "poisson_hmm: P .* K = 3"),
        ("counts ~ poisson_hmm(P, rate)", {"P": np.eye(2)}, "poisson_hmm: .* pass init"),
        ("counts ~ poisson_hmm(P, rate)", {"P": [[0.5, 0.5], [0, 1]]}, "poisson_hmm: .* pass init"),
        ("y ~ normal_hmm(P, mu, sigma)", {"sigma": [1, -1]}, "normal_hmm: .* sigma above 0"),
        ("y ~ normal_hmm(P, mu, sigma)", {"y": [np.inf]}, r"normal_hmm: y\[1\] is infinite"),
        ("y ~ normal_hmm(P, mu, sigma, init)", {"init": [1, 1]}, "normal_hmm: init is"),
        ("poisson_hmm_rng(P, rate, steps)", {"steps": 0}, "poisson_hmm: .* T = 0"),
        ("hmm_simulate_rng(P, init, steps)", {"init": [1]}, "hmm_simulate_rng: P and init"),
        ("hmm_marginal_logp(L, P, init, series)", {"series": [1]}, "1 labels in series"),
    ],
)
def test_bad_statements(expression, values, message):
    good = {"P": np.full((2, 2), 0.5), "init": [1, 0], "L": np.zeros((2, 2)), "steps": 2}
    good |= {"counts": [1, 2], "y": [1, 2], "rate": [1, 2], "mu": [1, 2], "sigma": [1, 2]}
    with rejects(message):
        stan(expression, **good | values)
