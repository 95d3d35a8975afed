"""A result depends on its arguments alone: not on earlier calls, nor on those in other threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from scipy import stats

import pmhmm
from pmhmm.ops.graphs.fingerprints import fingerprint

P = np.array([[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.usefixtures("interpreted")
def test_forecasts_with_as_many_rows_in_another_layout():
    with pm.Model():
        pmhmm.DAR("y", 0.999, pm.Poisson.dist(3), observed=[1, 2, 2])
        pmhmm.forecast({}, 3, observed=[1, 5, 2, 7], series=[0, 0, 1, 1], random_seed=0)
        ends = {"observed": [1, 10, 1, 20, 1, 30], "series": np.repeat([0, 1, 2], 2)}
        found = pmhmm.forecast({}, 2, **ends, random_seed=0)
    assert found["y"].values.tolist() == [[10, 10], [20, 20], [30, 30]]


def test_graphs_share_a_fingerprint_only_if_they_are_the_same():
    x, held = pt.dvector(), [pytensor.shared(1.0), pytensor.shared(1.0)]

    def of(constant=(1, 2), shared=0, step=pt.exp, swapped=False):
        def looped(v):
            return pytensor.scan(step, outputs_info=[v], n_steps=2, return_updates=False)[-1]

        terms = [looped(x) * np.array(constant), held[shared]]
        return fingerprint([x], [pt.sub(*(terms[::-1] if swapped else terms))])

    assert of() == of()
    assert len({of(), of((2, 1)), of(shared=1), of(step=pt.sin), of(swapped=True)}) == 5


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "build",
    [
        lambda y: pmhmm.HMM("y", P, pm.ZeroInflatedPoisson.dist(0.8, [1, 2]), observed=y),
        lambda y: pmhmm.HMM("y", P, lambda past: pm.Normal.dist(past * [0, 1]), lags=1, observed=y),
        lambda y: pmhmm.StochasticVolatility("y", 0.5, 1, 1, observed=y),
        lambda y: pmhmm.INAR("y", 0.3, pm.Poisson.dist(1), observed=y),
        lambda y: pmhmm.INMA("y", 0.3, pm.Poisson.dist(1), observed=y),
    ],
    ids=["HMM", "lags", "grid", "driven", "feedback"],
)
def test_the_same_call_compiles_nothing_again(build, monkeypatch):
    def calls(y):
        pmhmm.pseudo_residuals({}, observed=y)
        pmhmm.predictive({}, 1, observed=y).cdf(1)
        return pmhmm.forecast({}, 2, observed=y, random_seed=0)

    with pm.Model():
        build([1, 0, 2, 1])
        first = calls([2, 1, 1, 3])
        monkeypatch.delattr(pm, "compile")
        calls([1, 2, 2, 3])
        assert calls([2, 1, 1, 3]).identical(first)


def test_threads_get_their_own_answers_and_leave_the_settings_alone():
    with pm.Model() as model:
        pmhmm.HMM("y", P, pm.Normal.dist(pm.Normal("mu", shape=2)), observed=np.zeros(6))
    data = np.random.default_rng(0).normal(size=(24, 6))
    before = pytensor.config.mode, pytensor.config.cxx
    with ThreadPoolExecutor(4) as pool:
        found = [
            *pool.map(lambda y: pmhmm.state_probs({"mu": [0, 1]}, model=model, observed=y), data)
        ]
    assert (pytensor.config.mode, pytensor.config.cxx) == before
    expected = [reference.path_marginals(stats.norm.logpdf(y[:, None], [0, 1]), P) for y in data]
    np.testing.assert_allclose(found, expected)
