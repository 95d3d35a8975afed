"""The observed chain: by counting, by enumeration, and against published maxima."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from helpers import assert_gradient_is_right, unbundled
from scipy import optimize, stats

import pmhmm
from pmhmm.transitions import dar, mtd

pytestmark = pytest.mark.usefixtures("interpreted")

P = np.array([[0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.1, 0.4, 0.5]])
P2 = np.random.default_rng(0).dirichlet(np.ones(3), (3, 3))


def maximum(y, make, shape, **options):
    """Maximise over logits of that shape."""
    logits = pt.tensor(shape=shape)
    logp = pm.logp(pmhmm.MarkovChain.dist(make(logits), steps=len(y), **options), y)
    function = pytensor.function([logits], [-logp, -pytensor.grad(logp, logits).ravel()])
    start = np.zeros(shape).ravel()
    return -optimize.minimize(
        lambda x: function(x.reshape(shape)), start, jac=True, method="L-BFGS-B"
    ).fun


def softmax(logits):
    return pt.special.softmax(logits, axis=-1)


@pytest.mark.parametrize(("order", "expected"), [(1, -134.24), (2, -127.12)])
def test_the_geyser_figures(order, expected):
    y = (pmhmm.datasets.geyser()["duration"] >= 3).to_numpy(int)
    assert maximum(y, softmax, (2,) * (order + 1), order=order) == pytest.approx(
        expected, abs=0.005
    )


def test_the_gene_figures():
    y = unbundled("bnrf1").iloc[:, -1].to_numpy()

    def deviance(make, shape, order):
        return -2 * maximum(y, make, shape, order=order, conditional=4)

    assert deviance(softmax, (4, 4), 1) == pytest.approx(2677.76, abs=0.005)
    assert deviance(softmax, (4, 4, 4), 2) == pytest.approx(2627.68, abs=0.005)
    one_matrix = deviance(lambda x: mtd(softmax(x[:4]), softmax(x[4])), (5, 4), 4)
    by_lag = deviance(lambda x: mtd(softmax(x[:, :4]), softmax(x[:, 4, 0])), (2, 5, 4), 2)
    assert 2627.68 < by_lag <= 2664.275
    assert by_lag < one_matrix <= 2676.185


@pytest.mark.parametrize(("matrix", "order"), [(P, 1), (P2, 2), (dar(0.6, P[0], [0.7, 0.3]), 2)])
def test_short_series_sum_to_one_and_match_simulation_and_gaps(matrix, order):
    every = np.array(list(itertools.product(range(3), repeat=4)))
    series = pmhmm.MarkovChain.dist(matrix, order=order, steps=4)
    chances = np.exp(pm.logp(series, every).eval())
    assert chances.sum() == pytest.approx(1)
    drawn = pm.draw(pmhmm.MarkovChain.dist(matrix, order=order, shape=(50_000, 4)), random_seed=0)
    counts = np.bincount(drawn @ [27, 9, 3, 1], minlength=81)
    assert stats.chisquare(counts, 50_000 * chances).pvalue > 1e-3
    with pm.Model() as model:
        pmhmm.MarkovChain("y", matrix, order=order, observed=[2, None, 0, 1])
        loo = pmhmm.log_likelihood({}, "loo")
    by_value = chances.reshape(3, 3, 3, 3).sum(axis=1)
    assert model.compile_logp()({}) == pytest.approx(np.log(by_value[2, 0, 1]))
    assert loo[2] == pytest.approx(np.log(by_value[2, 0, 1] / by_value[2, :, 1].sum()))


@pytest.mark.parametrize("varies", [False, True])
def test_a_conditional_likelihood_leaves_the_first_values_out(varies):
    y = np.array([0, 2, 1, 1, 0, 2, 2, 1, 0, 0])
    with pm.Model() as model:
        matrix = pm.Dirichlet("P", 50 * P2)
        own = pt.stack([matrix] * 10) if varies else matrix
        pmhmm.MarkovChain("y", own, order=2, conditional=3, series=list("aaaaabbbbb"), observed=y)
        terms = pmhmm.log_likelihood({"P": P2}, "one_step")
    expected = np.log(P2[np.roll(y, 2), np.roll(y, 1), y]) * (np.arange(10) % 5 >= 3)
    np.testing.assert_allclose(terms, expected)
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(expected.sum())
    assert_gradient_is_right(model)


@pytest.mark.parametrize(
    ("y", "options", "coords", "labels"),
    [
        (["sun", None, "fog", "rain"], {}, None, ["fog", "rain", "sun"]),
        (
            ["sun", np.nan, "fog", "fog"],
            {},
            {"state": ["sun", "rain", "fog"]},
            ["sun", "rain", "fog"],
        ),
        (
            pd.Series(["b", None, "a", "a"], dtype=pd.CategoricalDtype(list("cba"))),
            {},
            None,
            list("cba"),
        ),
        ([30, None, 10, 10], {"categories": [10, 20, 30]}, None, [10, 20, 30]),
    ],
)
def test_values_may_be_labels(y, options, coords, labels):
    first, third, last = (labels.index(y[t]) for t in (0, 2, 3))
    with pm.Model(coords=coords) as model:
        pmhmm.MarkovChain("y", P, observed=y, **options)
        ahead, paths = pmhmm.predictive({}, 2), pmhmm.forecast({}, 2)
        filled = pmhmm.sample_missing({})
        elsewhere = pmhmm.predictive({}, 1, observed=labels[:2])
    expected = reference.stationary(P)[first] * (P @ P)[first, third] * P[third, last]
    assert model.compile_logp()({}) == pytest.approx(np.log(expected))
    np.testing.assert_allclose(
        ahead.state_probs.sel(state=labels[1]), [P[last, 1], (P @ P)[last, 1]]
    )
    np.testing.assert_allclose(np.exp(ahead.logp(labels[1])), ahead.state_probs[:, 1])
    assert ahead.cdf(ahead.quantile(0.9)[0].item())[0] >= 0.9
    np.testing.assert_allclose(elsewhere.state_probs[0], P[1])
    assert paths["label"].values.tolist() == [labels[code] for code in paths["y"].values]
    assert filled["label"].values.tolist()[2:] == list(y[2:])


def test_the_models_labels_for_the_states_decide():
    y = pd.Series(["wet", "dry", "dry"], dtype="category")
    with pm.Model(coords={"state": ["wet", "dry"]}) as model:
        pmhmm.MarkovChain("y", [[0.9, 0.1], [0.3, 0.7]], observed=y)
        with pytest.raises(ValueError, match="in another order"):
            pmhmm.MarkovChain("z", np.eye(2), categories=["dry", "wet"], observed=y)
    assert model.compile_logp()({}) == pytest.approx(np.log(0.75 * 0.1 * 0.7))
    with pm.Model(coords={"state": [1, 2, 3]}), pytest.raises(ValueError, match="Say which"):
        pmhmm.MarkovChain("y", P, observed=[1, 2, 1])


def test_a_string_is_read_by_letter_and_correlations_are_geometric():
    with pm.Model():
        pmhmm.MarkovChain("y", dar(0.6, P[0]), observed="GATTAGA")
        np.testing.assert_allclose(pmhmm.acf({}, 3), 0.6 ** np.arange(4))
        assert pmhmm.viterbi({}).values.tolist() == [1, 0, 2, 2, 0, 1, 0]
        found = pmhmm.pseudo_residuals({}, discrete="segments").sel(bound="upper")
        assert np.isfinite(pmhmm.pseudo_residuals({})).all()
    codes = [1, 0, 2, 2, 0, 1, 0]
    laws = np.r_[[P[0]], 0.6 * np.eye(3)[codes[:-1]] + 0.4 * P[0]]
    np.testing.assert_allclose(stats.norm.cdf(found), laws.cumsum(axis=1)[range(7), codes])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0, 3, 1], {}, r"observed\[1\] is 3, which is outside the model's support"),
        ([0, -1, 1], {}, r"observed\[1\] is -1, which is outside"),
        (["a", "b"], {}, "but there are 3 states. Pass `categories`"),
        (["a", "x"], {"categories": list("abc")}, r"observed\[1\] is 'x', which is not among"),
        (pt.constant([1, 2]), {"categories": [1, 2, 3]}, "a tensor must hold codes"),
        ([0, 1], {"conditional": 0}, "at least the order"),
        ([0, 1], {"conditional": 1, "init": P[0]}, "need no `init`"),
    ],
)
def test_mistakes_are_refused(y, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmhmm.MarkovChain("y", P, observed=y, **options)
