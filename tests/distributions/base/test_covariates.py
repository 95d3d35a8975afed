"""NaN in a covariate: harmless where it cannot matter, and named where it does."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import logp_and_gradient
from pymc.logprob.utils import ParameterValueError

import pmhmm
from pmhmm.transitions import from_logits

pytestmark = pytest.mark.usefixtures("interpreted")
P, LEVELS, NAN = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, 1.0]), np.nan
Y = np.array([[1, 0, 2, 1, 3], [2, 0, 1, NAN, NAN]])
X = np.array([[0.3, -1, 0.5, 0.2, 0.9], [1.1, -0.4, 0.1, NAN, NAN]])
COUNT = pm.Poisson.dist([1, 2])


def logits(effect):
    return effect[..., None, None] - np.array([[1.0], [2.0]])


FAMILIES = {
    "emission": lambda e, **o: pmhmm.HMM(
        "y", P, pm.Poisson.dist(pt.exp(e[..., None] + LEVELS)), **o
    ),
    "nested checks": lambda e, **o: pmhmm.HMM(
        "y", P, pm.NegativeBinomial.dist(pt.exp(e[..., None] + LEVELS), 3), **o
    ),
    "P": lambda e, **o: pmhmm.HMM("y", from_logits(logits(e)), COUNT, **o),
    "dwell": lambda e, **o: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson(pt.exp(e[..., None] + LEVELS)), COUNT, sizes=3, **o
    ),
    "grid": lambda e, **o: pmhmm.StateSpace(
        "y",
        pmhmm.AR1(0.5, 1, constant=e),
        lambda g: pm.Normal.dist(g),
        grid=pmhmm.Grid(-3, 3, 8),
        **o,
    ),
    "innovation": lambda e, **o: pmhmm.INAR("y", 0.3, pm.NegativeBinomial.dist(pt.exp(e), 3), **o),
}


def model_of(family, x, y=Y, **options):
    with pm.Model() as model:
        effect = pt.dot(x[..., None], pm.Normal("b", 0.3, shape=1))
        FAMILIES[family](effect, observed=y, **options)
    return model


def value_and_gradient(model):
    function, point = logp_and_gradient(model)
    return np.hstack(function(point))


@pytest.mark.parametrize("family", FAMILIES)
def test_padding_does_no_harm_and_a_needed_row_is_named(family):
    padded, plain = model_of(family, X), model_of(family, np.nan_to_num(X, nan=7))
    np.testing.assert_allclose(value_and_gradient(padded), value_and_gradient(plain))
    found, expected = (pmhmm.log_likelihood({"b": [0.2]}, model=m) for m in (padded, plain))
    np.testing.assert_allclose(found, expected)
    first, second = pm.draw(padded["y"], 2, random_seed=0)
    assert first.shape == Y.shape
    assert (first != second).any()

    frame = pd.DataFrame(Y, ["ann", "bo"], pd.date_range("2020-01-01", periods=5))
    with pytest.raises(ValueError, match=r"NaN in the row of observed\[1, 2\] \(bo, 2020-01-03\)"):
        model_of(family, np.where(X == 0.1, NAN, X), frame)


def test_a_gap_needs_its_move_but_not_its_emission():
    y, x = np.array([1, NAN, 2, 0]), np.array([0.5, NAN, 0.1, 1])
    model, plain = model_of("emission", x, y), model_of("emission", np.nan_to_num(x), y)
    np.testing.assert_allclose(value_and_gradient(model), value_and_gradient(plain))
    with pytest.raises(ValueError, match=r"P is NaN in the row of observed\[1\]"):
        model_of("P", x, y)
    with pytest.raises(ValueError, match=r"emission is NaN in the row of observed\[1\]"):
        pmhmm.state_probs({"b": [0.2]}, model=model, observed=[1, 1, 2, 0])
    with pytest.warns(UserWarning, match="covariate of 'y' is NaN in some rows"):
        pmhmm.sample_missing({"b": [0.2]}, model=model)


def test_the_first_move_of_each_series_is_needed_only_for_a_stationary_start():
    y, lagged, ids = [1, 0, 2, 0], np.array([NAN, 1, NAN, 2]), list("aabb")
    models = [model_of("P", x, y, init=P[0], series=ids) for x in (lagged, np.nan_to_num(lagged))]
    np.testing.assert_allclose(*map(value_and_gradient, models))
    with pytest.raises(ValueError, match=r"observed\[0\] \(series a\) and 1 more"):
        model_of("P", lagged, y, series=ids)


def test_an_unnamed_variable_is_checked_as_it_runs():
    b, y = pt.dscalar("b"), pt.dmatrix("y")
    logp = pm.logp(pmhmm.HMM.dist(from_logits(logits(b * X)), COUNT), y).sum()
    function = pytensor.function([b, y], [logp, pt.grad(logp, b)])
    assert np.isfinite(function(0.2, Y)).all()
    for fixed in (from_logits(logits(0.2 * X)), np.where(np.isnan(X)[..., None, None], NAN, P)):
        filled = P if isinstance(fixed, np.ndarray) else from_logits(logits(0.2 * np.nan_to_num(X)))
        found, expected = (pm.logp(pmhmm.HMM.dist(m, COUNT, steps=5), Y) for m in (fixed, filled))
        np.testing.assert_allclose(found.eval(), expected.eval())
    with pytest.raises(ParameterValueError, match="no covariate is NaN in a row that needs it"):
        function(0.2, np.nan_to_num(Y))


def test_the_users_own_handling_of_nan_stands():
    b, y = pt.dscalar("b"), np.nan_to_num(Y)
    means = [pt.switch(pt.isnan(x), 5, b * X) for x in (X, b * X)] + [np.nan_to_num(0.2 * X, nan=5)]
    logps = [pm.logp(pmhmm.HMM.dist(P, pm.Normal.dist(m[..., None] + LEVELS)), y) for m in means]
    first, second, expected = pytensor.function([b], logps)(0.2)
    np.testing.assert_allclose([first, second], [expected, expected])
