"""The user's own expressions stay in the logp's graph, and shortcuts are taken when it compiles."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REWRITTEN
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

import pmhmm
from pmhmm.ops.likelihood import Likelihood
from pmhmm.transitions import from_logits

pytestmark = pytest.mark.usefixtures("interpreted")
P, Y, X = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([1, 0, 1, 1, 0]), np.linspace(-1, 1, 5)
COUNT, INDEX, b = pm.Poisson.dist([1, 2]), np.array([0, 0, 1, 1, 0]), pt.dvector("b")
by_state, logits = b * X[:, None] + 0.3, (b * X[:, None])[..., None] - np.array([[1.0], [2]])
EACH = pt.special.softmax(b[:, None, None] * np.eye(2), axis=-1)


def hmm(P, emission):
    return pm.logp(pmhmm.HMM.dist(P, emission, steps=5), Y)


def shifted(mu, size):
    return pm.Normal.dist(mu, size=size) + 1


CASES = {
    "logits": (logits, lambda v: hmm(from_logits(v), COUNT)),
    "from_logits": (from_logits(logits), lambda v: hmm(v, COUNT)),
    "lookup": (EACH[INDEX], lambda v: hmm(v, COUNT)),
    "observed chain": (EACH[INDEX], lambda v: pm.logp(pmhmm.MarkovChain.dist(v), Y)),
    "mean": (by_state, lambda v: hmm(P, pm.Normal.dist(v))),
    "scale": (pt.exp(b), lambda v: hmm(P, pm.StudentT.dist(3, sigma=v))),
    "probability": (pt.sigmoid(by_state), lambda v: hmm(P, pm.Bernoulli.dist(v))),
    "censored": (by_state, lambda v: hmm(P, pm.Censored.dist(pm.Normal.dist(v), 0, None))),
    "custom": (by_state, lambda v: hmm(P, pm.CustomDist.dist(v, dist=shifted))),
    "log densities": (by_state, lambda v: pmhmm.marginal_logp(v, P)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_computed_argument_can_be_differentiated_and_replaced(name):
    computed, logp_of = CASES[name]
    free, at = pt.tensor(shape=computed.type.shape), np.array([0.4, -0.7])
    value = computed.eval({b: at})
    other = value[..., ::-1].copy() if value.shape[-1] > 1 else value + 1
    plain, logp = logp_of(free), logp_of(computed)
    expected = pytensor.function([free], [plain, pt.grad(plain, free)])
    gradient = pt.grad(logp + (computed**2).sum(), computed).eval({b: at})
    np.testing.assert_allclose(gradient, expected(value)[1] + 2 * value)
    swapped = graph_replace(logp, {computed: free})
    replaced = pytensor.function([b, free], swapped, REWRITTEN, on_unused_input="ignore")
    assert replaced(at, other) == pytest.approx(expected(other)[0])


def test_shared_matrices_are_never_written_out():
    logp = rewrite_pregrad(hmm(EACH[INDEX], COUNT))
    made = (v.owner for v in ancestors([logp]) if v.owner)
    (node,) = {node for node in made if isinstance(node.op, Likelihood)}
    assert node.inputs[1].eval({b: [0.4, -0.7]}).shape == (2, 4)


def test_a_saturated_sigmoid_keeps_its_value_and_gradient():
    logp = hmm([[1]], pm.Bernoulli.dist(logit_p=b))
    for graph in (logp, rewrite_pregrad(logp)):
        value, gradient = pytensor.function([b], [graph, pt.grad(graph, b)])([50.0])
        assert (value, *gradient) == pytest.approx((-100, -2))


def test_a_failed_approximation_is_not_a_bounds_check():
    with pm.Model(check_bounds=False) as model:
        y = np.random.default_rng(0).normal(size=30)
        pmhmm.StateSpace("y", pmhmm.AR1(0.9, 1), lambda g: pm.Normal.dist(g, 0.001), observed=y)
        assert model.compile_logp()({}) == -np.inf
        with pytest.raises(ValueError, match="no grid within"):
            pmhmm.latent_path({})
    with pm.Model(check_bounds=False) as model:
        pmhmm.INMA("y", 0.5, pm.Poisson.dist(pm.HalfFlat("mu")), observed=[1, np.nan, 2])
        assert model.compile_logp()({"mu_log__": np.log(5000)}) == -np.inf
