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
stan = Expressions(
    smooth=[
        *(f"hsmm_marginal_logp(L, dwell, sizes, jump{start})" for start in STARTS),
        *(COUNTS.format(law, start) for law in LAWS for start in STARTS),
        *LAWS[:2],
        "dwell_geometric(mu, n)",
    ],
    other=[
        MIXED,
        *(f"{name}(L, dwell, sizes, jump{start})" for name in OF_DATA for start in STARTS),
        *(f"{name}(L, dwell, sizes, jump{start}, steps)" for name in FORECASTS for start in STARTS),
        *(f"hsmm_simulate_rng(dwell, sizes, jump{start}, steps)" for start in STARTS),
    ],
    matrix="L jump",
    vectors="dwell",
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


def table(laws, n):
    return np.array([np.r_[law.logpmf(np.arange(1, n + 1)), law.logsf(n)] for law in laws])


def expanded(laws, sizes, jump, init):
    """Return the ordinary chain on cells, and each cell's state."""
    hazards = [reference.hazards(law, size) for law, size in zip(laws, sizes, strict=True)]
    hazards = [np.where(each > 1 - 1e-12, 1, each) for each in hazards]
    P, state, firsts = reference.expanded_chain(hazards, jump)
    if init is None:
        start = reference.stationary(P)
        return P, np.where(start > 1e-14, start, 0), state
    return P, np.bincount(firsts, init, len(P)), state


def call(name, E, laws, sizes, jump, init, steps=None, how=stan):
    dwell = laws if isinstance(laws, np.ndarray) else table(laws, max(sizes) + 2)
    values = {"dwell": dwell, "sizes": sizes, "jump": jump}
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
@pytest.mark.parametrize(("laws", "sizes"), [(SMOOTH, [3, 2, 1]), (RIGID, [2, 3, 1])])
def test_decoding_and_forecasts_against_enumeration(laws, sizes, init):
    E, chain = np.random.default_rng(2).normal(size=(5, 3)), (laws, sizes, JUMP, init)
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
        (LAWS[1], {"alpha": [0]}, "dwell_negative_binomial: .* alpha is 0"),
        (MIXED, {"p": 0}, "dwell_geometric: p is 0"),
        (MIXED, {"probs": [0.7, 0.7]}, "dwell_unstructured: probs is"),
        (MIXED, {"n": 2}, "dwell_unstructured: n is 2"),
    ],
)
def test_bad_laws(law, values, message):
    with rejects(message):
        stan(law, **{"mu": [1], "alpha": [1], "p": 0.5, "probs": [0.1, 0.2], "n": 4} | values)
