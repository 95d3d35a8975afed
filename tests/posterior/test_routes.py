"""A result is the same whether NumPy works it out or compiled code does."""

from collections import defaultdict

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import posterior
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

import pmhmm
from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.aggregates import Aggregates
from pmhmm.kernels.chains.dense import Dense
from pmhmm.kernels.recursions.filtering import FILTERED, OTHERS, PREDICTED
from pmhmm.kernels.runtime.compilation import is_compiled, run
from pmhmm.posterior.routes import functions, solver
from pmhmm.posterior.routes.interpreter import Interpreter, Value
from pmhmm.posterior.routes.recursions import ALL_ROWS, BEST_PATH

DRAWS = 5


def use_numpy(patch):
    patch.setattr(solver, "COMPILING_SECONDS", np.inf)
    patch.setattr(solver, "is_compiled", lambda *arguments: False)
    patch.delattr(solver, "run")


def random_panels(rng, structure):
    """Each draw's inputs, with zeros, gaps, ties, wild densities and series of several lengths."""
    states, cells, width = seam.dimensions(structure)
    starts = np.r_[0, rng.integers(1, 12, rng.integers(3)).cumsum()]
    rows, moves = starts[-1] + rng.integers(1, 12), rng.integers(1, 3)
    which = rng.integers(moves, size=rng.choice([len(starts), rows]))
    zeros, spread = rng.choice([0, 0.3]), rng.choice([1, 1, 500])

    def logs(shape, scale=1):
        # Few distinct values make many paths equally probable, but for rounding.
        values = -scale * rng.choice([0.1, 0.2, 0.3, 1.7], shape)
        return np.where(rng.random(shape) < zeros, -np.inf, values)

    def panel():
        densities = np.where(rng.random(rows) < 0.2, 0, logs((states, rows), spread))
        table, init = logs((moves, width)), logs((len(starts), cells))
        if isinstance(structure, Aggregates):
            table[:, 2 * cells :: states + 1] = -np.inf  # a jump leads to another state
        if not seam.is_logarithmic(structure):
            table, init = np.exp(table), np.exp(init)
        return densities, table, which, init, starts

    return [panel() for _ in range(DRAWS)]


@pytest.mark.parametrize("structure", [Dense(3), Dense(2, True), Aggregates((8, 24))], ids=repr)
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_each_recursion_gives_what_its_kernel_does(structure, seed):
    panels = random_panels(np.random.default_rng(seed), structure)
    rows, starts = panels[0][0].shape[1], panels[0][-1]
    for kind in (PREDICTED, FILTERED, OTHERS, ALL_ROWS, BEST_PATH):
        by_kernel, by_numpy = (
            solver.Solver(structure, panels.__getitem__, DRAWS, kind) for _ in range(2)
        )
        expected = [*map(by_kernel, range(DRAWS))]
        with pytest.MonkeyPatch.context() as patch:
            use_numpy(patch)
            patch.setattr(solver, "_BLOCK_SIZE", 3 * rows * seam.dimensions(structure)[1] + 600)
            found = [*map(by_numpy, range(DRAWS))]
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours.logp, theirs.logp, rtol=1e-9, atol=1e-12)
            is_possible = np.isfinite(theirs.logp)
            by_row = is_possible.repeat(np.diff([*starts, rows]))
            for name in {"smoothed", "weights", "terms", "path", "last"} & {*theirs._fields}:
                used = is_possible if name == "last" else (..., by_row)
                pair = (getattr(each, name)[used] for each in (ours, theirs))
                if name == "last" and seam.is_logarithmic(structure):
                    pair = map(np.exp, pair)
                np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12, err_msg=name)


Y = np.array([2, 0, np.nan, 5, 1, 7, 6, np.nan, 0, 1, 3, 9])


def with_covariate(rate, stay):
    x = pm.Data("x", np.linspace(0, 1, len(Y)))
    P = pmhmm.transitions.from_logits((x[:, None] - stay)[..., None])
    pmhmm.HMM("y", P, pm.Normal.dist(rate, 2), observed=Y, series=np.arange(len(Y)) // 7)
    return {"x": np.ones(4)}


def semi_markov(rate, stay):
    dwell = pmhmm.dwell.poisson(stay)
    pmhmm.HSMM("y", dwell, pm.Poisson.dist(rate), sizes=8, observed=Y.reshape(2, -1))


def one_way(rate, stay):
    leaves = pt.sigmoid(-stay[0])
    P = pt.stack([[1 - leaves, leaves], [0, 1]])
    pmhmm.HMM("y", P, pm.NegativeBinomial.dist(rate, 5), init=[1, 0], observed=Y)


def results(draws, future):
    return [
        pmhmm.state_probs(draws, average=False),
        pmhmm.viterbi(draws),
        pmhmm.log_likelihood(draws),
        pmhmm.pseudo_residuals(draws, random_seed=0),
        pmhmm.forecast(draws, 2, data=future, random_seed=0),
        pmhmm.predictive(draws, 2, data=future).state_probs,
    ]


@pytest.mark.parametrize("build", [with_covariate, semi_markov, one_way])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param(None, marks=pytest.mark.slow)])
def test_results_and_random_draws_do_not_depend_on_the_route(build, mode, monkeypatch):
    rng = np.random.default_rng(0)
    draws = posterior(rate=rng.gamma(9, [0.1, 0.7], (DRAWS, 2)), stay=rng.gamma(9, 0.2, (DRAWS, 2)))
    flags = {"mode": mode, "cxx": ""} if mode else {}
    with pm.Model(), pytensor.config.change_flags(**flags):
        future = build(pm.LogNormal("rate", shape=2), pm.LogNormal("stay", shape=2))
        with monkeypatch.context() as patch:
            use_numpy(patch)
            patch.setattr(functions.Routes, "compiled", property(pytest.fail))
            by_numpy = results(draws, future)
        monkeypatch.setattr(functions, "COMPILING_SECONDS", 0)
        compiled = results(draws, future)
    for pair in zip(by_numpy, compiled, strict=True):
        xr.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12)


def test_numpy_has_the_rewrites_that_keep_compiled_code_accurate(monkeypatch):
    monkeypatch.setattr(functions.Routes, "compiled", property(pytest.fail))
    logits = np.arange(50.0, 55.0)
    with pm.Model():
        emission = pm.Bernoulli.dist(logit_p=pm.Normal("logit"))
        pmhmm.HMM("y", [[1]], emission, init=[1], observed=[0, 0])
        terms = pmhmm.log_likelihood(posterior(logit=logits), "one_step")
    np.testing.assert_allclose(terms[0, :, 0], -logits, rtol=1e-9)


def test_the_interpreter_gives_what_pytensor_does_at_each_draw():
    rng, x, fixed = np.random.default_rng(0), pt.dmatrix(), pt.lvector()
    outputs = [
        pt.switch(x > 0, pt.softplus(x), pt.log1mexp(-abs(x))).T[::-1, None],
        pt.clip(x, -0.5, 0.5).reshape((-1,))[fixed].astype("float32"),
        pt.add(x > 0, np.int8(1), x > -1).sum(axis=0) + pt.log(fixed.astype("int8")).max(),
        pt.alloc(x.prod(), x.shape[1], 2).cumsum(axis=0),
        x[x[0].argmax() % 2] @ x.T,
        pt.switch(pt.isnan(x), 0, fixed[0]),
    ]
    function = pytensor.function([x, fixed], outputs, mode=Mode("py", None))
    draws, places = rng.normal(size=(DRAWS, 2, 3)), np.array([5, 3])
    block = Interpreter(function.maker.fgraph)([Value(draws, True), Value(places, False)], DRAWS)
    for n, values in enumerate(draws):
        for (found, _), expected in zip(block.outputs, function(values, places), strict=True):
            np.testing.assert_allclose(found[n], expected, rtol=1e-12, strict=True)


@pytest.fixture
def normal_model(interpreted):
    with pm.Model() as model:
        P = pm.Dirichlet("P", np.ones((2, 2)))
        pmhmm.HMM("y", P, pm.Normal.dist([0, 4]), observed=pm.Data("seen", np.nan_to_num(Y)))
        yield model


def test_code_is_generated_once_it_has_paid(normal_model, monkeypatch):
    draws = posterior(P=np.random.default_rng(0).dirichlet([3, 3], (DRAWS, 2)))
    first = pmhmm.state_probs(draws)
    (routes,) = functions._kept[normal_model["y"]].values()
    price = 2.5 * routes.seconds_lost / len(routes.interpreter.graph.apply_nodes)
    monkeypatch.setattr(functions, "COMPILING_SECONDS", price)
    for is_due in (False, True):
        xr.testing.assert_allclose(pmhmm.state_probs(draws), first, rtol=1e-9)
        assert routes.is_compiled == is_due


def test_a_kernel_takes_over_once_it_has_paid(monkeypatch):
    panels, calls = random_panels(np.random.default_rng(0), Dense(3)), []
    use_numpy(monkeypatch)
    monkeypatch.setattr(solver, "run", lambda *call: calls.append(call), raising=False)
    monkeypatch.setattr(solver, "_seconds_lost", defaultdict(float))
    solver.Solver(Dense(3), panels.__getitem__, DRAWS, BEST_PATH)(0)
    monkeypatch.setattr(solver, "COMPILING_SECONDS", 2.5 * sum(solver._seconds_lost.values()))
    for expected in (0, 1):
        solver.Solver(Dense(3), panels.__getitem__, DRAWS, BEST_PATH)(0)
        assert len(calls) == expected


def test_a_kernel_is_known_to_be_compiled_once_it_has_run(tmp_path, monkeypatch):
    def halve(x):
        return x / 2

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert not is_compiled(halve, 1.0)
    run(halve, 1.0)
    assert is_compiled(halve, 1.0)
    assert not is_compiled(halve, 1)


def test_new_data_and_a_bad_draw_are_noticed(normal_model, monkeypatch):
    P = np.random.default_rng(0).dirichlet([3, 3], (DRAWS, 2))
    expected = pmhmm.state_probs(posterior(P=P), observed=np.arange(4.0))
    pmhmm.state_probs(posterior(P=P))
    pm.set_data({"seen": np.arange(4.0)})
    np.testing.assert_allclose(pmhmm.state_probs(posterior(P=P)), expected)
    P[3] *= 2
    with pytest.raises(ValueError, match="sums to 1"):
        pmhmm.state_probs(posterior(P=P))
