"""Stan's models for counts and its chains in continuous time, against PyMC and plain SciPy."""

import itertools
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import unbundled
from scipy import linalg
from scipy.special import logsumexp
from stan_harness import Expressions, assert_frequencies, close, rejects

import pmhmm

pytestmark = [pytest.mark.stan, pytest.mark.usefixtures("interpreted")]

# Each form of a statement, and how it takes its innovation or marginal.
FORMS = {"": "log(table)", "poisson_": "mu", "negative_binomial_": "mu, phi"}
# The name, the arguments around the law, and the same in PyMC.
MODELS = {
    "inma(beta, {})": lambda law, beta, **o: pmhmm.INMA.dist(beta, law, **o),
    "inarma(rho, beta, {})": lambda law, rho, beta, **o: pmhmm.INARMA.dist(rho, beta, law, **o),
    "dar(rho, {})": lambda law, rho, **o: pmhmm.DAR.dist(rho, law, **o),
    "darma(rho, beta, {})": lambda law, rho, beta, **o: pmhmm.DARMA.dist(rho, beta, law, **o),
    "ndarma(weights, {})": lambda law, weights, **o: pmhmm.NDARMA.dist(weights, law, **o),
    "dar(rho, {}, weights)": lambda law, rho, weights, **o: pmhmm.DAR.dist(rho, law, weights, **o),
    "inar(alpha, {})": lambda law, alpha, **o: pmhmm.INAR.dist(alpha, law, **o),
    "inar(alpha, {}, spread)": lambda law, alpha, spread, **o: pmhmm.INAR.dist(
        alpha, law, concentration=spread, **o
    ),
    "branching(offspring_poisson(rho), {})": lambda law, rho, **o: pmhmm.Branching.dist(
        pm.Poisson.dist(rho), law, **o
    ),
}
WHOLE = list(MODELS)[:5]


def call(form, model):
    return form + model.format(FORMS[form])


def rng(statement, past=False, steps=True):
    """Return the call that draws from a statement's law."""
    name, arguments = statement[:-1].split("(", 1)
    return f"{name}_rng({'counts, ' * past}{arguments}{', steps' * steps})"


SPREAD = "poisson_branching(offspring_negative_binomial(rhos, spread), mus)"
LITTERS = "negative_binomial_branching(offspring_binomial(n, rho), mu, phi)"
SEASONAL = "poisson_inar(rho, mus)"
BINOMIAL, MOVING = "binomial_ar(n, rho, beta)", "binomial_ar(n, rhos, mus)"
LEVEL, EXPOSED = (f"poisson_gamma_level(rho, spread, beta{more})" for more in ("", ", mus"))
COUNTS = [call(form, model) for model in MODELS for form in FORMS]
COUNTS += [SPREAD, LITTERS, SEASONAL, BINOMIAL, MOVING, LEVEL, EXPOSED]
# Whether a draw goes on from the past, and whether it is told the number of steps.
DRAWS = {call(form, model): (model not in WHOLE, True) for model in MODELS for form in FORMS}
DRAWS |= {SPREAD: (True, False), LITTERS: (True, True), BINOMIAL: (False, True)}
DRAWS |= {MOVING: (False, False), LEVEL: (False, True), EXPOSED: (False, False)}

VISITS = [
    f"{Q}, times{panel}{init}"
    for Q in ("Q", "Qs")
    for panel in ("", ", exact, series")
    for init in ("", ", init")
]
PANEL = "counts ~ continuous_time_chain(Q, times, exact, series)"
HIDDEN = "continuous_time_marginal_logp(E, {}, times, exact, series, init)"
DECODED = (
    "hmm_state_probs(continuous_time_log_emission(E, Q, times, exact, series), "
    "continuous_time_transitions(Q, times, exact, series, init), init)"
)
WALK = "continuous_time_chain_rng(Qs, to_array_1d(times), series, init)"

stan = Expressions(
    smooth=[
        *(f"counts ~ {each}" for each in COUNTS),
        *(f"counts ~ continuous_time_chain({each})" for each in VISITS),
        *(HIDDEN.format(Q) for Q in ("Q", "Qs")),
    ],
    other=[*(rng(each, *how) for each, how in DRAWS.items()), DECODED, WALK],
    real="rho beta mu phi spread",
    vector="alpha weights table rhos mus init",
    matrix="Q E",
    matrices="Qs",
    observed="times",
    ints="counts exact series",
    int="n steps",
)
TABLE = np.array([0.3, 0.25, 0.05, 0.2, 0.1, 0.04, 0.03, 0.02, 0.01])
USUAL = {"rho": 0.45, "beta": 0.3, "mu": 1.7, "phi": 2.5, "spread": 3.0, "n": 9, "table": TABLE}
USUAL |= {"alpha": [0.3, 0.2], "weights": [0.5, 0.3, 0.2]}
FULL = np.array([3, 3, 0, 5, 2, 2, 8, 2, 1, 1, 4, 0, 4, 4])
GAPS = np.array([-1, 3, 3, 5, 2, -1, 2, 8, 1, 1, -1, -1, 1, -1])


def words(expression):
    return re.findall(r"\w+", expression)


def used(expression, steps=None, **values):
    """Return the values that an expression names, the usual ones unless given."""
    if steps := steps or len(values.get("counts", ())):
        values = {
            "rhos": np.linspace(0.8, 0.3, steps),
            "mus": np.linspace(0.2, 0.9, steps),
        } | values
    return {k: v for k, v in (USUAL | values | {"steps": steps}).items() if k in words(expression)}


def logp(statement, counts, **values):
    expression = f"counts ~ {statement}"
    return stan(expression, **used(expression, counts=counts, **values))


def assert_equals_pymc(statement, dist, counts, **values):
    expression, data = f"counts ~ {statement}", np.where(np.less(counts, 0), np.nan, counts)
    stan.assert_logp_equals(
        expression,
        lambda **x: dist(**x, steps=len(counts)),
        pt.as_tensor(data),
        simplexes="table weights",
        **used(expression, counts=counts, **values),
    )


def in_pymc(model):
    def dist(table=None, mu=None, phi=None, **others):
        if table is not None:
            return MODELS[model](pm.Categorical.dist(table), **others)
        law = pm.Poisson.dist(mu) if phi is None else pm.NegativeBinomial.dist(mu, phi)
        return MODELS[model](law, **others)

    return dist


@pytest.mark.parametrize("counts", [pytest.param(FULL, marks=pytest.mark.slow), GAPS])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_counts_equal_pymc(model, form, counts):
    assert_equals_pymc(call(form, model), in_pymc(model), counts)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["poisson_", "negative_binomial_"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("counts", "values"),
    [
        ([60, 0, 1, 1, 90, -1, 2, 0, 0, 45, 45], {"mu": 0.4, "rho": 0.1, "beta": 0.9}),
        ([41, 50, 38, 38, -1, -1, 44, 52, 41, 47], {"mu": 3, "rho": 0.9, "phi": 30, "spread": 200}),
    ],
)
def test_outliers_and_long_memories_equal_pymc(model, form, counts, values):
    assert_equals_pymc(call(form, model), in_pymc(model), counts, **values)


OTHERS = {
    SPREAD: lambda rhos, spread, mus, **o: pmhmm.Branching.dist(
        pm.NegativeBinomial.dist(rhos, spread), pm.Poisson.dist(mus), **o
    ),
    LITTERS: lambda rho, mu, phi, **o: pmhmm.Branching.dist(
        pm.Binomial.dist(9, rho), pm.NegativeBinomial.dist(mu, phi), **o
    ),
    SEASONAL: lambda rho, mus, **o: pmhmm.INAR.dist(rho, pm.Poisson.dist(mus), **o),
    BINOMIAL: lambda rho, beta, **o: pmhmm.BinomialAR.dist(9, rho, beta, **o),
    MOVING: lambda rhos, mus, **o: pmhmm.BinomialAR.dist(9, rhos, mus, **o),
    LEVEL: lambda rho, spread, beta, **o: pmhmm.PoissonGammaLevel.dist(rho, spread, beta, **o),
    EXPOSED: lambda rho, spread, beta, mus, **o: pmhmm.PoissonGammaLevel.dist(
        rho, spread, beta, exposure=mus, **o
    ),
}


@pytest.mark.parametrize("counts", [pytest.param(FULL, marks=pytest.mark.slow), GAPS])
@pytest.mark.parametrize("statement", OTHERS)
def test_the_other_counts_equal_pymc(statement, counts):
    assert_equals_pymc(statement, OTHERS[statement], counts)


def test_poisson_inar_with_one_mean_sums_gaps_as_pymc_does():
    model = "inar(alpha, {})"
    assert_equals_pymc(call("poisson_", model), in_pymc(model), GAPS, alpha=[0.6])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", WHOLE)
@pytest.mark.parametrize("last", [2, 8])
def test_a_gap_is_the_sum_over_its_values_and_the_start_is_stationary(model, form, last):
    statement, table = call(form, model), np.r_[TABLE, np.zeros(70)]
    for counts in ([4, -1, last], [-1, last]):
        filled = [[k if y < 0 else y for y in counts] for k in range(70)]
        whole = logsumexp([logp(statement, each, table=table) for each in filled])
        close(logp(statement, counts, table=table), whole, 1e-11)


def test_a_short_table_reaches_a_large_first_count():
    # X is a sum of Bernoulli(0.5^k / 2) over k from 0.
    law = np.r_[0, np.full(25, -np.inf)]
    for k in range(200):
        p = 0.5**k / 2
        law = np.logaddexp(law + np.log1p(-p), np.r_[-np.inf, law[:-1]] + np.log(p))
    found = logp("inarma(rho, beta, log(table))", [25], rho=0.5, beta=0, table=[0.5, 0.5])
    close(found, law[25], 1e-10)


@pytest.mark.parametrize("statement", DRAWS)
def test_draws_follow_the_likelihood(statement):
    is_conditional, _ = DRAWS[statement]
    past = [2, 1, 1][-3 if "weights" in statement else -2 if "alpha" in statement else -1 :]
    past, expression = past * is_conditional, rng(statement, *DRAWS[statement])
    values = {"mu": 0.7, "beta": 0.8, "n": 3, "rhos": [0.7, 0.2], "mus": [0.3, 0.9], "spread": 1.5}
    drawn = stan.draws(expression, 20_000, **used(expression, 2, counts=past, **values))
    values |= {name: [0.5] * len(past) + values[name] for name in ("rhos", "mus")}
    outcomes = np.array(list(itertools.product(range(4), repeat=2)))
    expected = np.exp([logp(statement, [*past, *y], **values) for y in outcomes])
    assert expected.sum() > 0.1
    assert_frequencies(drawn, outcomes, expected)


EDGES = {"rho": [0, 1], "beta": [0, 1], "mu": [0, 1e-300, 1e300, np.inf], "alpha": [[0, 1], [1]]}
EDGES |= {"phi": [0, 1e-300, 1e300, np.inf], "spread": [0, 1e-300, 1e300, np.inf]}


@pytest.mark.parametrize("statement", COUNTS)
def test_the_edges_of_a_range_are_not_rejected(statement):
    for name in used(statement).keys() & EDGES.keys():
        for edge in EDGES[name]:
            values = used(statement, GAPS.size, **{name: edge})
            value, gradient = stan.gradient(f"counts ~ {statement}", counts=GAPS, **values)
            assert value <= 0, (name, edge)
            assert value == -np.inf or np.isfinite(np.hstack([*gradient.values()])).all()


@pytest.mark.parametrize("model", MODELS)
def test_edges_have_their_limits(model):
    poisson, mixed = call("poisson_", model), call("negative_binomial_", model)
    for phi in (1e14, np.inf):
        close(logp(mixed, GAPS, phi=phi), logp(poisson, GAPS))
    close(logp(poisson, [0, 0, 0, 0], mu=0), 0)
    assert logp(poisson, FULL, mu=np.inf) == logp(mixed, FULL, phi=0) == -np.inf


def test_a_large_concentration_is_binomial_thinning():
    for spread in (1e14, np.inf):
        found = logp("poisson_inar(alpha, mu, spread)", FULL, spread=spread)
        close(found, logp("poisson_inar(alpha, mu)", FULL))


def test_a_level_survives_a_run_of_zeros_that_underflows_its_shape():
    values = {"counts": [0] * 400 + [1], "rho": 0.1, "spread": 1, "beta": 10 / 9}
    value, gradient = stan.gradient(f"counts ~ {LEVEL}", **values)
    # The rate stays at 1/9 after each discount, and the shape is 0.1^t.
    close(value, -np.log(10) / 9 + 401 * np.log(0.1) + np.log(0.9))
    assert all(np.isfinite(each) for each in gradient.values())


@pytest.mark.parametrize("model", MODELS)
def test_rounded_probabilities_are_rescaled(model):
    statement, off = call("", model), 1 + 4e-6
    rounded = {"table": TABLE * off, "weights": np.array(USUAL["weights"]) / off}
    close(logp(statement, FULL, **rounded), logp(statement, FULL), 1e-12)
    expression = rng(statement, *DRAWS[statement])
    assert len(stan(expression, **used(expression, 5, counts=FULL, **rounded))) == 5


@pytest.mark.parametrize(
    ("statement", "values", "message"),
    [
        ("poisson_inma(beta, mu)", {"beta": 1.5}, "inma.*beta is 1.5"),
        ("poisson_inma(beta, mu)", {"mu": -1}, r"inma.*mu is \[-1\]"),
        ("poisson_inma(beta, mu)", {"counts": [1, -2]}, "inma.*y is"),
        ("inma(beta, log(table))", {"table": [0.5, 0.4]}, "inma.*sums to 0.9"),
        ("negative_binomial_inarma(rho, beta, mu, phi)", {"phi": -1}, "inarma: phi is -1"),
        ("poisson_inarma(rho, beta, mu)", {"rho": -0.1}, "inarma: alpha is -0.1"),
        ("inarma(rho, beta, log(table))", {"rho": 0.998, "counts": [200]}, "inarma: .*harmless"),
        ("poisson_inar(alpha, mu, spread)", {"spread": -1}, "inar: concentration is -1"),
        ("dar(rho, log(table))", {"table": [0.5, 0.5]}, "dar: .*2 entries, but y needs 9"),
        ("poisson_dar(rho, mu)", {"rho": 2}, "dar: rho is 2"),
        ("poisson_dar(rho, mu, weights)", {"weights": [1, 1]}, "dar: weights is"),
        ("darma(rho, beta, log(table))", {"table": 2 * TABLE}, "darma.*sums to 2"),
        ("poisson_darma(rho, beta, mu)", {"beta": 2}, "darma: .*beta is 2"),
        ("poisson_ndarma(weights, mu)", {"weights": [0.5, 0.5]}, "ndarma: .*simplex of 3"),
        (SPREAD, {"rhos": [1, 1]}, "branching: offspring has dims"),
        (SPREAD, {"spread": -1}, "branching: offspring .*phi = -1"),
        (LITTERS, {"rho": 2}, "branching: offspring has n = 9"),
        (BINOMIAL, {"n": 7}, "binomial_ar: y runs from 0 to 8"),
        (MOVING, {"rhos": [0.5, 0.5]}, "binomial_ar: alpha is"),
        (LEVEL, {"rho": 1.1}, "poisson_gamma_level: omega"),
        (EXPOSED, {"mus": [1, 1]}, "poisson_gamma_level: exposure"),
    ],
)
def test_bad_counts_and_parameters_are_rejected(statement, values, message):
    with rejects(message):
        logp(statement, **{"counts": FULL} | values)


@pytest.mark.parametrize(
    ("statement", "values", "message"),
    [
        ("poisson_inarma(rho, beta, mu)", {"rho": 1}, "inarma_rng: alpha is 1"),
        ("poisson_dar(rho, mu)", {"mu": np.inf}, "dar: mu is"),
        ("poisson_dar(rho, mu, weights)", {"counts": GAPS}, "dar_rng: .*known"),
        ("poisson_inar(alpha, mu)", {"counts": GAPS}, "inar: .*needs the last 2"),
        (LITTERS, {"counts": GAPS}, "branching: .*needs the last"),
        (BINOMIAL, {"rho": 1, "beta": 0}, "binomial_ar_rng: .*no stationary start"),
        (LEVEL, {"spread": 0}, "poisson_gamma_level_rng: "),
    ],
)
def test_draws_reject_edges_and_an_unknown_past(statement, values, message):
    expression = rng(statement, *DRAWS[statement])
    with rejects(message):
        stan(expression, **used(expression, 3, **values))


RATES = np.array([[0.5, 0.1], [0.3, 0.8], [0.05, 0.2]])
ROWS = {
    "times": np.array([0, 1, 2, 2.5, 9, 0.5, 1.5, 2.5, 2.6, 30]),
    "series": np.repeat([7, 3], 5),
    "exact": np.array([0, 0, 0, 0, 1, 0, 0, 1, 1, 0]),
    "init": np.array([0.6, 0.3, 0.1]),
    "Q": RATES,
    "Qs": RATES * np.random.default_rng(0).lognormal(size=(10, 3, 2)),
    "E": np.random.default_rng(1).normal(size=(3, 10)),
    "counts": np.array([1, 2, -1, 1, 3, -1, 2, -1, 3, 1]),
}


def rows(expression, **values):
    return {name: value for name, value in (ROWS | values).items() if name in words(expression)}


def generator(rates):
    Q = np.zeros((len(rates), len(rates)))
    Q[~np.eye(len(rates), dtype=bool)] = rates.ravel()
    return Q - np.diag(Q.sum(axis=1))


@pytest.mark.parametrize("arguments", VISITS)
def test_observed_visits_equal_pymc(arguments):
    expression = f"counts ~ continuous_time_chain({arguments})"
    values = (
        rows(expression) if "series" in arguments else rows(expression, times=np.r_[0:10] ** 1.2)
    )
    table = {name: values[name] for name in ("times", "exact", "series") if name in values}

    def dist(Q=None, Qs=None, init=None):
        return pmhmm.ContinuousTimeHMM.dist(Qs if Q is None else Q, init=init, **table)

    codes = pt.as_tensor(np.where(ROWS["counts"] < 0, np.nan, ROWS["counts"] - 1))
    stan.assert_logp_equals(expression, dist, codes, simplexes="init", **values)


@pytest.mark.parametrize("name", ["Q", "Qs"])
def test_hidden_visits_equal_pymc(name):
    table = {each: ROWS[each] for each in ("times", "exact", "series")}

    def graph(E, init, **Q):
        # An exponential's log density at 0 is the log of its rate.
        emission = [pm.Exponential.dist(pt.exp(E[k])) for k in range(3)]
        dist = pmhmm.ContinuousTimeHMM.dist(Q[name], emission, init=init, **table)
        return pm.logp(dist, np.zeros(10)).sum()

    expression = HIDDEN.format(name)
    stan.assert_equals(expression, graph, simplexes="init", **rows(expression))


def test_decoding_with_exact_times_against_enumeration():
    Q = generator(np.array([[0.5, 0.1], [0.3, 0.8], [0, 0]]))
    values = {"times": [0, 1, 1.5, 0, 2], "series": [1, 1, 1, 2, 2], "exact": [0, 1, 1, 1, 1]}
    values |= {"Q": Q, "E": ROWS["E"][:, :5], "init": ROWS["init"]}
    first, second, third = (linalg.expm(Q * dt) @ np.maximum(Q, 0) for dt in (1, 0.5, 2))
    e, init = np.exp(values["E"]).T, values["init"]
    joint = np.einsum(
        "a,ab,b,bc,c,d,de,e->abcde",
        init * e[0],
        first,
        e[1],
        second,
        e[2],
        init * e[3],
        third,
        e[4],
    )
    margins = [np.moveaxis(joint, t, 0).reshape(3, -1).sum(axis=1) for t in range(5)]
    close(stan(DECODED, **values), np.transpose(margins) / joint.sum())
    value, gradient = stan.gradient(HIDDEN.format("Q"), **values)
    close(value, np.log(joint.sum()))
    assert np.isfinite(gradient["Q"]).all()


def test_the_first_row_of_a_series_has_no_move_to_be_exact():
    found = stan(PANEL, **rows(PANEL, exact=ROWS["exact"] | (np.arange(10) % 5 == 0)))
    assert found == stan(PANEL, **rows(PANEL))


def test_visit_draws_follow_the_likelihood():
    values = {"times": [0, 1, 3, 0], "series": [1, 1, 1, 2], "Qs": ROWS["Qs"][:4]}
    moves = [linalg.expm(generator(Q) * dt) for Q, dt in zip(ROWS["Qs"], (1, 2), strict=False)]
    expected = np.einsum("a,ab,bc,d->abcd", ROWS["init"], *moves, ROWS["init"]).ravel()
    drawn = stan.draws(WALK, 20_000, init=ROWS["init"] * (1 + 4e-6), **values)
    assert_frequencies(drawn, np.array(list(itertools.product([1, 2, 3], repeat=4))), expected)


def cav_rows():
    cav = unbundled("cav")
    return cav, {"times": cav.years, "series": cav.patient, "exact": cav.state == 4}


@pytest.mark.parametrize(
    ("is_exact", "by_age", "published"),
    [(1, 0, 3969.185668293), (0, 0, 3998.424986569), (1, 0.01, 4107.876769070)],
)
def test_msm_likelihoods(is_exact, by_age, published):
    cav, values = cav_rows()
    rates = np.array([[0.13, 0, 0.04], [0.23, 0.34, 0.04], [0, 0.13, 0.31], [0, 0, 0]])
    name, Q = (
        ("Qs", np.multiply.outer(np.exp(by_age * cav.age.values), rates))
        if by_age
        else ("Q", rates)
    )
    values |= {"exact": values["exact"] * is_exact, "counts": cav.state, name: Q}
    value, gradient = stan.gradient(PANEL.replace("Q", name), **values)
    assert -2 * value == pytest.approx(published, abs=1e-8)
    assert np.isfinite(gradient[name]).all()


def test_msm_likelihood_with_misread_grades():
    cav, values = cav_rows()
    read = np.array([[0.97, 0.03, 0, 0], [0.17, 0.77, 0.06, 0], [0, 0.11, 0.89, 0], [0, 0, 0, 1]])
    with np.errstate(divide="ignore"):
        E = np.where(cav.years == 0, 0, np.log(read[:, cav.state - 1]))
    Q = [[0.1, 0, 0.04], [0, 0.23, 0.06], [0, 0, 0.37], [0, 0, 0]]
    value, gradient = stan.gradient(HIDDEN.format("Q"), E=E, Q=Q, init=[1, 0, 0, 0], **values)
    assert -2 * value == pytest.approx(3942.693576221, abs=1e-8)
    assert np.isfinite(gradient["Q"]).all()


@pytest.mark.parametrize("expression", [PANEL.replace(")", ", init)"), HIDDEN.format("Q")])
def test_rounded_and_extreme_visits(expression):
    Q = generator(RATES * np.pi)
    rounded = {"Q": Q * (1 + 9e-6 * np.eye(3)), "init": ROWS["init"] * (1 + 4e-6)}
    found = stan.gradient(expression, **rows(expression, **rounded))[0]
    close(found, stan.gradient(expression, **rows(expression, Q=Q))[0], 1e-12)
    for rate in (1e30, np.inf):
        extreme = generator(RATES * [[rate], [1], [1]])
        assert stan(expression, **rows(expression, Q=extreme)) == -np.inf
        with rejects("continuous_time: .*harmless"):
            stan(DECODED, **rows(DECODED, Q=extreme))


@pytest.mark.parametrize(
    ("expression", "values", "cause"),
    [
        (PANEL, {"series": np.ones(10)}, r"times\[6\] is 0.5 in series 1"),
        (PANEL, {"times": [0, 1]}, "have sizes 1, 2, 10 and 10"),
        (PANEL, {"exact": np.full(10, 2)}, r"exact\[1\] is 2"),
        (PANEL, {"counts": np.zeros(10)}, r"y\[1\] is 0"),
        (PANEL, {"Q": -RATES}, "must not be negative"),
        (PANEL, {"Q": np.ones((3, 3))}, "must sum to 0"),
        (PANEL, {"Q": np.ones((3, 1))}, "Q has dims"),
        (HIDDEN.format("Q"), {"init": [1, 0]}, "init is"),
        (HIDDEN.format("Q"), {"E": np.zeros((2, 10))}, "log_emission has 2 rows"),
        (HIDDEN.format("Q"), {"E": np.full((3, 10), np.nan)}, "is NaN"),
    ],
)
def test_bad_visits_are_rejected(expression, values, cause):
    with rejects(f"continuous_time.*{cause}"):
        stan(expression, **rows(expression, **values))
