"""Stan's semi-Markov functions, against enumeration, the expanded matrix and PyMC."""

import numpy as np
import pymc as pm
import pytest
import reference
from scipy import stats
from scipy.special import logsumexp
from stan_harness import Expressions, assert_frequencies, close, for_logits, probed, rejects

import pmhmm

pytestmark = [pytest.mark.stan, pytest.mark.usefixtures("interpreted")]

OF_DATA = [
    "hsmm_state_probs",
    "hsmm_filtered_probs",
    "hsmm_predicted_probs",
    "hsmm_loo_probs",
    "hsmm_log_likelihood_loo",
    "hsmm_log_likelihood_one_step",
    "hsmm_viterbi",
    "hsmm_sample_states_rng",
]
FORECASTS = ["hsmm_forecast_probs", "hsmm_forecast_rng"]
COUNTS = "hsmm_marginal_logp(poisson_hmm_log_emission(counts, rate), {}, sizes, jump{})"
MIXED = "{dwell_geometric(p, n), dwell_poisson(mu[1], n), dwell_unstructured(probs, p, n)}"
LAWS = ["dwell_poisson(mu, n)", "dwell_negative_binomial(mu, alpha, n)", MIXED]
STARTS = ["", ", init"]
VARYING = ["dwells, sizes, jumps", "dwells, sizes, jump", "dwell, sizes, jumps"]
BY_STEP = ", ".join(f"dwell_poisson(dwell[{t}], n)" for t in range(1, 7))
SEASONAL = COUNTS.replace("jump", "jumps").replace("{}", "{{" + BY_STEP + "}}", 1)
stan = Expressions(
    smooth=[
        *(f"hsmm_marginal_logp(L, dwell, sizes, jump{start})" for start in STARTS),
        *(COUNTS.format(law, start) for law in LAWS for start in STARTS),
        *(f"hsmm_marginal_logp(L, {chain}{start})" for chain in VARYING for start in STARTS),
        *(SEASONAL.format(start) for start in STARTS),
        *LAWS[:2],
        "dwell_geometric(mu, n)",
    ],
    other=[
        MIXED,
        "dwell_negative_binomial(mu, p, n)",
        "hsmm_marginal_logp(L, dwell, sizes, by_row)",
        *(f"{name}(L, {VARYING[0]}{start})" for name in OF_DATA for start in STARTS),
        *(f"{name}(L, {VARYING[0]}{start}, steps)" for name in FORECASTS for start in STARTS),
        *(f"hsmm_simulate_rng({VARYING[0]}{start}, steps)" for start in STARTS),
        *(f"{name}(L, dwell, sizes, jump{start})" for name in OF_DATA for start in STARTS),
        *(f"{name}(L, dwell, sizes, jump{start}, steps)" for name in FORECASTS for start in STARTS),
        *(f"hsmm_simulate_rng(dwell, sizes, jump{start}, steps)" for start in STARTS),
    ],
    matrix="L jump",
    matrices="jumps",
    vectors="dwell by_row",
    schedule="dwells",
    vector="init rate mu alpha probs",
    real="p",
    ints="counts sizes",
    int="n steps",
)
QUAKES = pmhmm.datasets.earthquakes().to_numpy()
JUMP = np.array([[0, 0.5, 0.5], [0.7, 0, 0.3], [0.8, 0.2, 0]])
CYCLE = np.roll(np.eye(3), 1, axis=1)
SMOOTH = [stats.poisson(2, loc=1), stats.nbinom(0.5, 0.1, loc=1), stats.geom(0.3)]
RIGID = [stats.binom(3, 0.4, loc=1), stats.randint(2, 4), stats.geom(0.3)]
CHANGING = [[stats.poisson(t, loc=1), SMOOTH[1], stats.geom(0.9 / t)] for t in (2, 1, 5, 3, 4)]
JUMPS = np.array([JUMP, CYCLE, (JUMP + CYCLE) / 2, CYCLE.T, JUMP])


def table(laws, n):
    if isinstance(laws[0], list):
        return np.array([table(each, n) for each in laws])
    return np.array([np.r_[law.logpmf(np.arange(1, n + 1)), law.logsf(n)] for law in laws])


def expanded(laws, sizes, jump, init):
    """Return the ordinary chain on cells, and each cell's state. Laws and jump may both vary."""
    if np.ndim(jump) == 3:
        steps = [expanded(own, sizes, to, init) for own, to in zip(laws, jump, strict=True)]
        return np.array([P for P, _, _ in steps]), *steps[0][1:]
    hazards = [reference.hazards(law, size) for law, size in zip(laws, sizes, strict=True)]
    hazards = [np.where(each > 1 - 1e-12, 1, each) for each in hazards]
    P, state, firsts = reference.expanded_chain(hazards, jump)
    if init is None:
        start = reference.stationary(P)
        return P, np.where(start > 1e-14, start, 0), state
    return P, np.bincount(firsts, init, len(P)), state


def call(name, E, laws, sizes, jump, init, steps=None, how=stan):
    dwell = laws if isinstance(laws, np.ndarray) else table(laws, max(sizes) + 2)
    values = {"dwell" + "s" * (dwell.ndim == 3): dwell, "sizes": sizes}
    values["jump" + "s" * (np.ndim(jump) == 3)] = jump
    values = ({} if E is None else {"L": E.T}) | values
    values |= ({} if init is None else {"init": init}) | ({} if steps is None else {"steps": steps})
    return how(f"{name}({', '.join(values)})", **values)


def many(expression, **values):
    return stan.draws(expression, 10_000, **values)


def test_published_earthquakes():
    values = {"counts": QUAKES, "rate": [15, 26], "mu": [12, 6], "n": 30, "sizes": [30, 30]}
    for jump in (1 - np.eye(2), np.ones((2, 1))):
        found = stan(COUNTS.format(LAWS[0], ""), jump=jump, **values)
        assert found == pytest.approx(-355.3605469, abs=1e-7)


@pytest.mark.parametrize("init", [None, [0.2, 0, 0.8]])
def test_against_every_way_to_cut_the_series(init):
    E = np.random.default_rng(0).normal(size=(6, 3))
    found = call("hsmm_marginal_logp", E, SMOOTH, [40, 400, 1], JUMP, init)
    close(found, reference.segmented_logp(E, SMOOTH, JUMP, init))


@pytest.mark.parametrize("init", [None, [0.2, 0, 0.8]])
@pytest.mark.parametrize("spread", [1, 30, 300, 3000])
@pytest.mark.parametrize(
    ("laws", "sizes", "jump"),
    [
        (SMOOTH, [12, 7, 1], JUMP),
        (SMOOTH, [1, 1, 1], JUMP),
        (SMOOTH, [2, 30, 3], CYCLE),
        (RIGID, [6, 3, 2], CYCLE),
    ],
)
def test_value_and_gradient_are_those_of_log_sum_exp(laws, sizes, jump, spread, init):
    P, start, state = expanded(laws, sizes, jump, init)
    for seed, steps in enumerate([1, 2, 5, 80, 80, 80]):
        rng = np.random.default_rng(seed)
        E = spread * rng.normal(size=(steps, 3))
        if seed == 4:  # long runs, through which the other states' stays all but vanish
            E = np.repeat(E[:4], 20, axis=0)
        if seed == 5:
            E[:, :2][rng.random((steps, 2)) < 0.1] = -np.inf
        value, gradient = call("hsmm_marginal_logp", E, laws, sizes, jump, init, how=stan.gradient)
        close(value, reference.logp(E[:, state], P, start), 1e-11)
        assert all(np.isfinite(each).all() for each in gradient.values())
        smoothed = reference.gradients(E[:, state], P, start)[0] @ np.eye(3)[state]
        close(gradient["L"].T, smoothed)
        close(call("hsmm_state_probs", E, laws, sizes, jump, init).T, smoothed)


@pytest.mark.parametrize("init", [None, [0.2, 0.3, 0.5]])
@pytest.mark.parametrize(
    ("law", "values"),
    [
        (LAWS[0], {"mu": [3, 12, 0.01]}),
        (LAWS[0], {"mu": [900, 12, 40]}),
        (LAWS[1], {"mu": [70, 4, 0.5], "alpha": [0.007, 2, 1e4]}),
        (MIXED, {"mu": [4], "p": 0.2, "probs": [0.1, 0.3, 0.2]}),
    ],
)
@pytest.mark.parametrize("rate", [[13, 20, 30], [1, 20, 300]])
def test_value_and_gradient_equal_pymc(law, values, rate, init):
    sizes = [1, 30, 4] if law == MIXED else [30, 17, 25]

    def dist(rate, jump, mu, alpha=None, p=None, probs=None, init=None):
        dwell = pmhmm.dwell
        if p is not None:
            laws = [dwell.geometric(p), dwell.poisson(mu[0]), dwell.unstructured(probs, p)]
        else:
            laws = dwell.poisson(mu) if alpha is None else dwell.negative_binomial(mu, alpha)
        emission = pm.Poisson.dist(rate)
        return pmhmm.HSMM.dist(laws, emission, sizes=sizes, jump=jump, init=init, steps=107)

    values = values | {"rate": rate, "jump": JUMP[JUMP > 0].reshape(3, 2), "sizes": sizes, "n": 30}
    values |= {"counts": QUAKES} | ({} if init is None else {"init": init})
    expression = COUNTS.format(law, STARTS[init is not None])
    stan.assert_logp_equals(expression, dist, QUAKES, simplexes="jump init", **values)


def test_one_absurd_emission_does_not_blur_the_others():
    E = np.random.default_rng(3).normal(size=(40, 3))
    P, start, state = expanded(SMOOTH, [12, 7, 1], JUMP, None)
    E[[5, 9, 20], [0, 1, 2]] = -1e17
    found = call("hsmm_marginal_logp", E, SMOOTH, [12, 7, 1], JUMP, None)
    close(found, reference.logp(E[:, state], P, start), 1e-12)


def test_gradient_for_a_law_of_ones_own():
    rng = np.random.default_rng(1)
    E, law = 40 * rng.normal(size=(30, 3)), rng.dirichlet(np.ones(7), 3)

    def logp(logits):
        dwell = logits - logsumexp(logits, axis=1, keepdims=True)
        return call("hsmm_marginal_logp", E, dwell, [6, 3, 1], JUMP, None)

    found = call("hsmm_marginal_logp", E, np.log(law), [6, 3, 1], JUMP, None, how=stan.gradient)[1]
    close(
        for_logits(found["dwell"] / law, law), reference.numeric_gradient(logp, np.log(law)), 1e-6
    )


@pytest.mark.parametrize("n", [1, 5, 60, 400])
def test_laws_keep_their_tails(n):
    mu, alpha = np.array([1e-3, 3, 40, 900]), np.array([0.007, 0.5, 10, 300])
    far = np.arange(n, n + 20_000)[:, None]

    def expected(law):
        small = law.sf(n - 1) < 1e-5
        tail = np.where(small, logsumexp(law.logpmf(far), axis=0), law.logsf(n - 1))
        return np.c_[law.logpmf(np.arange(n)[:, None]).T, tail]

    close(stan(LAWS[0], mu=mu, n=n), expected(stats.poisson(mu)), 1e-9)
    close(
        stan(LAWS[1], mu=mu, alpha=alpha, n=n), expected(stats.nbinom(alpha, alpha / (mu + alpha)))
    )
    by_mu = stan.gradient(LAWS[0], mu=mu, n=n)[1]["mu"]
    slope = reference.numeric_gradient(
        lambda x: probed(stan(LAWS[0], mu=np.exp(x), n=n)), np.log(mu)
    )
    close(by_mu * mu, slope, 1e-4)


def test_laws_at_the_ends_of_their_range():
    once = [[0, -np.inf, -np.inf]]
    for expression, mu in [(LAWS[0], 0), (LAWS[1], 0), ("dwell_geometric(mu, n)", 1)]:
        close(stan(expression, mu=[mu], alpha=[2], n=2), once)
        assert np.isfinite(stan.gradient(expression, mu=[mu], alpha=[2], n=2)[1]["mu"]).all()


@pytest.mark.parametrize("init", [None, [0.2, 0, 0.8]])
@pytest.mark.parametrize(
    ("laws", "sizes", "jump"),
    [(SMOOTH, [3, 2, 1], JUMP), (RIGID, [2, 3, 1], JUMP), (CHANGING, [3, 2, 1], JUMPS)],
)
def test_decoding_and_forecasts_against_enumeration(laws, sizes, jump, init):
    E, chain = np.random.default_rng(2).normal(size=(5, 3)), (laws, sizes, jump, init)
    P, start, state = expanded(*chain)

    def marginal(t, hidden):
        cells = reference.path_marginals(reference.hiding(E, hidden)[:, state], P, start)
        return (cells @ np.eye(3)[state])[t]

    def logp(hidden):
        return reference.logp(reference.hiding(E, hidden)[:, state], P, start)

    def of_states(hidden, steps):
        paths, logs = reference.all_paths(reference.hiding(E, hidden)[:, state], P, start)
        outcomes, which = np.unique(state[paths][:, steps], axis=0, return_inverse=True)
        return outcomes + 1, np.bincount(which.ravel(), np.exp(logs - logsumexp(logs)))

    expected = {
        "hsmm_state_probs": [marginal(t, []) for t in range(5)],
        "hsmm_filtered_probs": [marginal(t, slice(t + 1, None)) for t in range(5)],
        "hsmm_predicted_probs": [marginal(t, slice(t, None)) for t in range(5)],
        "hsmm_loo_probs": [marginal(t, t) for t in range(5)],
        "hsmm_log_likelihood_loo": [logp([]) - logp(t) for t in range(5)],
        "hsmm_log_likelihood_one_step": np.diff([logp(slice(t, None)) for t in range(6)]),
    }
    for name, values in expected.items():
        close(call(name, E, *chain).T, values)
    paths, logs = reference.all_paths(E[:, state], P, start)
    assert (call("hsmm_viterbi", E, *chain) == state[paths[logs.argmax()]] + 1).all()
    close(call("hsmm_forecast_probs", E[:3], *chain, 2).T, marginal([3, 4], [3, 4]))
    whole = slice(None)
    assert_frequencies(call("hsmm_sample_states_rng", E, *chain, how=many), *of_states([], whole))
    assert_frequencies(
        call("hsmm_forecast_rng", E[:3], *chain, 2, many), *of_states([3, 4], [3, 4])
    )
    assert_frequencies(call("hsmm_simulate_rng", None, *chain, 5, many), *of_states(whole, whole))


@pytest.mark.parametrize("init", [None, [0.2, 0, 0.8]])
@pytest.mark.parametrize("sizes", [[3, 2, 1], [1, 1, 1]])
@pytest.mark.parametrize("spread", [1, 3000])
@pytest.mark.parametrize(("laws", "jump"), [(CHANGING, JUMPS), (CHANGING, JUMP), (RIGID, JUMPS)])
def test_hazards_that_vary_are_those_of_the_expanded_matrices(laws, jump, spread, sizes, init):
    sizes = [2, 3, 1] if laws is RIGID else sizes
    each_step = (CHANGING if laws is CHANGING else [laws] * 5), np.broadcast_to(jump, (5, 3, 3))
    P, start, state = expanded(each_step[0], sizes, each_step[1], init)
    E = spread * np.random.default_rng(4).normal(size=(5, 3))
    value, gradient = call("hsmm_marginal_logp", E, laws, sizes, jump, init, how=stan.gradient)
    close(value, reference.logp(E[:, state], P, start), 1e-11)
    assert all(np.isfinite(each).all() for each in gradient.values())
    close(gradient["L"].T, reference.gradients(E[:, state], P, start)[0] @ np.eye(3)[state])


@pytest.mark.parametrize("init", [None, [0.2, 0.3, 0.5]])
def test_hazards_that_vary_equal_pymc(init):
    rng, sizes = np.random.default_rng(5), [4, 2, 7]
    y = QUAKES[38:44]
    values = {"dwell": rng.gamma(2, size=(6, 3)), "jumps": rng.dirichlet([1, 1], (6, 3))}
    values |= {"counts": y, "rate": [13, 20, 30], "sizes": sizes, "n": 7}

    def logp(rate, dwell, jumps, init=None):
        emission = pm.Poisson.dist(rate)
        chain = {"sizes": sizes, "jump": jumps, "init": init, "steps": 6}
        return pm.logp(pmhmm.HSMM.dist(pmhmm.dwell.poisson(dwell), emission, **chain), y).sum()

    stan.assert_equals(
        SEASONAL.format(STARTS[init is not None]),
        logp,
        simplexes="jumps init",
        **values | ({} if init is None else {"init": init}),
    )


def test_bad_hazards_that_vary():
    E, dwells = np.zeros((5, 3)), table(CHANGING, 3)
    with rejects(r"hsmm_viterbi: .* dims \[3,5\]\[4,3,4\]\[5,3,3\]"):
        call("hsmm_viterbi", E, dwells[:4], [3, 2, 1], JUMPS, None)
    with rejects(r"hsmm_forecast_probs: .* \[1 or T\+steps,K,n\+1\]"):
        call("hsmm_forecast_probs", E, dwells, [3, 2, 1], JUMPS, None, 1)
    with rejects(r"jump\[4,1\] is not a simplex"):
        call("hsmm_viterbi", E, dwells, [3, 2, 1], JUMPS * np.c_[[1, 1, 1, 2, 1]][..., None], None)
    dwells[2, 1] -= 1
    with rejects(r"exp\(dwell\[3,2\]\) does not sum to 1"):
        call("hsmm_marginal_logp", E, dwells, [3, 2, 1], JUMPS, None)


@pytest.mark.parametrize("name", ["hsmm_marginal_logp", "hsmm_state_probs"])
@pytest.mark.parametrize("init", [None, np.array([0.2, 0.3, 0.5])])
@pytest.mark.parametrize(("laws", "jump"), [(SMOOTH, JUMP), (CHANGING, JUMPS)])
def test_rounded_probabilities_are_rescaled(name, laws, jump, init):
    E, dwell = np.random.default_rng(6).normal(size=(5, 3)), table(laws, 4)
    off = 1 + np.c_[[4e-6, -3e-6, 1e-6]]
    rounded = (dwell + np.log(off), [3, 2, 1], jump * off, init if init is None else init * off[0])
    close(call(name, E, *rounded), call(name, E, dwell, [3, 2, 1], jump, init), 1e-12)


def test_an_array_of_rows_and_one_alpha():
    E, dwell = np.random.default_rng(7).normal(size=(9, 3)), table(SMOOTH, 4)
    values = {"L": E.T, "dwell": dwell, "sizes": [3, 2, 1], "by_row": JUMP[JUMP > 0].reshape(3, 2)}
    P, start, state = expanded(SMOOTH, [3, 2, 1], JUMP, None)
    found = stan("hsmm_marginal_logp(L, dwell, sizes, by_row)", **values)
    close(found, reference.logp(E[:, state], P, start))
    found = stan("dwell_negative_binomial(mu, p, n)", mu=[1, 6], p=2, n=5)
    close(found, table([stats.nbinom(2, 2 / (2 + mu), loc=1) for mu in (1, 6)], 5))


def test_parameters_that_have_rounded_to_an_edge_give_the_limit():
    endless = [[-np.inf, -np.inf, 0]]
    close(stan(LAWS[0], mu=[np.inf], n=2), endless)
    close(stan("dwell_geometric(mu, n)", mu=[0], n=2), endless)
    close(stan(LAWS[1], mu=[3], alpha=[np.inf], n=2), table([stats.poisson(3, loc=1)], 2))
    close(stan(LAWS[1], mu=[3], alpha=[0], n=2), [[0, -np.inf, -np.inf]])
    first = 1e-9 * 309 * np.log(10)
    found = stan(LAWS[1], mu=[1e300], alpha=[1e-9], n=2)
    close(np.exp(found), [[1 - first, 1e-9, first - 1e-9]], 1e-12)
    rounded = stan(MIXED, mu=[1], p=0.5, probs=[0.500003, 0.500003], n=3)[2]
    close(np.exp(rounded), [0.5, 0.5, 0, 0], 1e-14)
    values = {"counts": [1, 2], "rate": [1, 2], "mu": [np.inf, 2], "n": 3, "sizes": [3, 3]}
    assert stan(COUNTS.format(LAWS[0], ""), jump=[[1], [1]], **values) == -np.inf
    found = stan(COUNTS.format(LAWS[0], ", init"), jump=[[1], [1]], init=[1, 0], **values)
    close(found, stats.poisson.logpmf([1, 2], 1).sum())


def test_impossible_data():
    E = np.tile([0, -np.inf, -np.inf], (5, 1))
    assert call("hsmm_marginal_logp", E, RIGID, [6, 3, 2], CYCLE, None) == -np.inf


@pytest.mark.parametrize("name", ["hsmm_marginal_logp", *OF_DATA, *FORECASTS])
def test_bad_arguments_name_the_function_and_the_cause(name):
    good = {"E": np.zeros((4, 3)), "laws": table(SMOOTH, 3), "sizes": [3, 2, 1], "jump": JUMP}
    good |= {"init": None, "steps": 2 if name in FORECASTS else None}
    never_ends = np.tile([np.log(0.5), -np.inf, -np.inf, np.log(0.5)], (3, 1))
    for bad, cause in [
        ({"sizes": [4, 2, 1]}, r"log_emission, dwell, .* sizes is \[4,2,1\]"),
        ({"E": np.zeros((3, 4))}, r"log_emission, dwell, jump and init have dims \[4,3\]"),
        ({"jump": np.full((3, 3), 1 / 3)}, r"jump\[1\] is not a simplex off the diagonal"),
        ({"init": [1, 1, 1]}, "init is"),
        ({"E": np.full((4, 3), np.nan)}, r"log_emission\[1,1\] is NaN"),
        ({"laws": table(SMOOTH, 3) - [[0], [1], [0]]}, r"exp\(dwell\[2\]\) does not sum to 1"),
        ({"jump": [[0, 1, 0], [1, 0, 0], [1, 0, 0]]}, "jump or dwell has no stationary start"),
        ({"laws": never_ends}, "jump or dwell has no stationary start"),
    ]:
        with rejects(f"{name}: {cause}"):
            call(name, **good | bad)


@pytest.mark.parametrize(
    ("law", "values", "message"),
    [
        (LAWS[0], {"mu": [-1]}, "dwell_poisson: mu is -1"),
        (LAWS[0], {"n": 0}, "dwell_poisson: n is 0"),
        (LAWS[1], {"alpha": [-1]}, "dwell_negative_binomial: .* alpha is -1"),
        (MIXED, {"p": 2}, "dwell_geometric: p is 2"),
        (MIXED, {"probs": [0.7, 0.7]}, "dwell_unstructured: probs is"),
        (MIXED, {"n": 2}, "dwell_unstructured: n is 2"),
    ],
)
def test_bad_laws(law, values, message):
    with rejects(message):
        stan(law, **{"mu": [1], "alpha": [1], "p": 0.5, "probs": [0.1, 0.2], "n": 4} | values)
