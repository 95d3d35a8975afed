"""Containers, gaps, and the errors for bad input."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import assert_gradient_is_right
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")

P, RATE = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.5, 2.0])
Y = np.array([1, 0, 0, 1, 1])
GAPS = np.array([True, False, False, True, False])
WITH_NAN = np.where(GAPS, np.nan, Y)


def expected(gaps=False):
    return reference.logp(np.where(np.c_[gaps], 0, stats.poisson.logpmf(Y[:, None], RATE)), P)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


def model_logp(observed, **options):
    with pm.Model() as model:
        observed = observed() if callable(observed) else observed
        options = {key: value() if callable(value) else value for key, value in options.items()}
        pmhmm.HMM("y", P, pm.Poisson.dist(RATE), observed=observed, **options)
    assert not model.free_RVs
    return model.compile_logp()({})


WHOLE = {
    "list": Y.tolist(),
    "tuple": tuple(Y),
    "Series": pd.Series(Y, index=list("abcde")),
    "nullable": pd.Series(Y, dtype="Int64"),
    "categorical": pd.Series(Y, dtype="category"),
    "DataFrame": pd.DataFrame({"y": Y}),
    "DataArray": xr.DataArray(Y, dims="t"),
    "bool": Y.astype(bool),
    "uint8": Y.astype("uint8"),
    "float32": Y.astype("float32"),
    "big-endian": Y.astype(">f8"),
    "read-only": read_only(Y),
    "strided": np.repeat(Y[::-1], 2)[::-2],
    "unmasked": np.ma.masked_array(Y, False),
}
GAPPED = {
    "NaN": WITH_NAN,
    "NaN in a list": WITH_NAN.tolist(),
    "None": [None, 0, 0, None, 1],
    "pd.NA": [pd.NA, 0, 0, pd.NA, 1],
    "Int64": pd.Series(WITH_NAN).astype("Int64"),
    "Float32": pd.Series(WITH_NAN).astype("Float32"),
    "boolean": pd.Series([None, False, False, None, True], dtype="boolean"),
    "extension array": pd.array([None, 0, 0, None, 1], dtype="Int8"),
    "DataFrame": pd.DataFrame({"y": WITH_NAN}).astype("Int64"),
    "DataArray": xr.DataArray(WITH_NAN, dims="t"),
    "mask": np.ma.masked_array(np.where(GAPS, -99, Y), GAPS),
    "mask over inf": np.ma.masked_invalid(np.where(GAPS, np.inf, Y)),
    "read-only": read_only(WITH_NAN),
}


@pytest.mark.parametrize(
    ("observed", "gaps"),
    [pytest.param(value, False, id=key) for key, value in WHOLE.items()]
    + [pytest.param(value, GAPS, id=f"gaps: {key}") for key, value in GAPPED.items()],
)
def test_every_container_gives_the_same_answer_and_is_left_alone(observed, gaps):
    before = copy.deepcopy(observed)
    assert model_logp(observed) == pytest.approx(expected(gaps), rel=1e-12)
    assert repr(observed) == repr(before)


@pytest.mark.parametrize("placeholder", [0, -999, 0.5, np.inf])
def test_missing_flags_gaps_in_pm_data(placeholder):
    y = np.where(GAPS, placeholder, Y)
    in_data = model_logp(lambda: pm.Data("data", y), missing=lambda: pm.Data("gaps", GAPS))
    assert in_data == pytest.approx(expected(GAPS))
    assert model_logp(y, missing=GAPS.tolist()) == pytest.approx(expected(GAPS))


def test_a_placeholder_outside_the_support_leaves_the_gradient_finite():
    with pm.Model() as model:
        emission = pm.Gamma.dist(pm.HalfNormal("alpha", shape=2), 1)
        pmhmm.HMM("y", P, emission, observed=pm.Data("data", 1.5 * ~GAPS), missing=GAPS)
    assert_gradient_is_right(model)


def test_a_series_that_is_all_gaps_has_probability_one():
    with pm.Model() as model:
        emission = pm.Beta.dist(pm.HalfNormal("alpha", shape=2), 2)
        pmhmm.HMM("y", P, emission, observed=[None] * 3)
    assert model.compile_logp(model["y"])(model.initial_point()) == pytest.approx(0, abs=1e-15)
    assert_gradient_is_right(model)


def test_logp_of_a_value_with_nan():
    series = pmhmm.HMM.dist(P, pm.Poisson.dist(RATE), steps=5)
    assert pm.logp(series, pt.as_tensor(WITH_NAN)).eval() == pytest.approx(expected(GAPS))


def test_counts_beyond_32_bits():
    y, rate = [5_000_000_000, None], np.array([5e9, 5.0001e9])
    with pm.Model() as model:
        pmhmm.HMM("y", P, pm.Poisson.dist(rate), observed=y)
    E = [stats.poisson.logpmf(y[0], rate)]
    assert model.compile_logp()({}) == pytest.approx(reference.logp(E, P), abs=1e-4)


def test_gaps_are_stored_as_nan():
    with pm.Model():
        pmhmm.HMM("y", P, pm.Poisson.dist(RATE), observed=WITH_NAN)
        idata = pm.sample_prior_predictive(2)
    np.testing.assert_array_equal(idata.observed_data["y"], WITH_NAN)
    assert (idata.prior_predictive["y"] >= 0).all()


def test_a_data_array_is_read_by_dimension_name():
    with pm.Model(coords={"site": range(2), "t": range(5)}) as model:
        y = xr.DataArray(np.c_[Y, Y], dims=("t", "site"))
        pmhmm.HMM("y", P, pm.Poisson.dist(RATE), observed=y, dims=("site", "t"))
    assert model.compile_logp()({}) == pytest.approx(2 * expected())


def test_later_changes_to_the_users_arrays_do_not_reach_the_model():
    y, matrix = Y.copy(), P.copy()
    with pm.Model() as model:
        pmhmm.HMM("y", matrix, pm.Poisson.dist(RATE), observed=y)
    y[:], matrix[:] = 7, 0.5
    assert model.compile_logp()({}) == pytest.approx(expected())


def left_to_right():
    stay = pm.Beta("stay", 9, 1)
    return [[stay, 1 - stay], [0, 1]]


BAD = {
    "P is not square": ({"P": np.ones((2, 3)) / 3}, r"P has shape \(2, 3\).*square"),
    "P is a vector": ({"P": [0.5, 0.5]}, "P has shape .*square"),
    "P is ragged": ({"P": [[1.0], [0.5, 0.5]]}, "P must be a rectangular"),
    "row sums": ({"P": [[0.8, 0.2], [0.3, 0.6]]}, r"P\[1\] sums to 0.9, but each row[^.]*\.$"),
    "transposed": ({"P": P.T}, "transpose"),
    "transposed prior": ({"P": lambda: pm.Dirichlet("P", np.ones((2, 2))).T}, "transpose"),
    "negative": ({"P": [[1.2, -0.2], [0.5, 0.5]]}, r"P\[0, 1\] is -0.2"),
    "NaN in P": ({"P": [[np.nan, 1], [0.5, 0.5]]}, r"P\[0, 0\] is nan"),
    "P too short": (
        {"P": np.tile(P, (4, 1, 1))},
        r"P has shape \(4, 2, 2\) but the data have 5 steps",
    ),
    "P too long": ({"P": lambda: pm.Data("P", np.tile(P, (6, 1, 1)))}, r"P has shape \(6, 2, 2\)"),
    "P per series": ({"P": np.tile(P, (3, 1, 1)), "observed": [Y] * 3}, r"\(3, 1, 2, 2\)"),
    "P has extra axes": ({"P": np.tile(P, (3, 1, 1, 1))}, "P has shape .* does not broadcast"),
    "not unique": ({"P": np.eye(2)}, "no unique stationary.*`init`"),
    "unreachable": ({"P": [[0.9, 0.1], [0, 1]]}, "state 0 unreachable.*`init`"),
    "unreachable prior": ({"P": left_to_right}, "state 0 unreachable.*`init`"),
    "init length": ({"init": [0.2, 0.3, 0.5]}, r"init has shape \(3,\) but there are 2 states"),
    "init sum": ({"init": [0.2, 0.3]}, "init sums to 0.5"),
    "init axes": ({"init": np.full((3, 2), 0.5)}, "init has shape .* does not broadcast"),
    "init rows": ({"init": np.full((3, 2), 0.5), "series": list("aabbb")}, "series has 2 labels"),
    "emission K": (
        {"emission": lambda: pm.Poisson.dist([1, 2, 3])},
        r"emission .*\(3,\).* 2 states",
    ),
    "emission T": ({"emission": lambda: pm.Poisson.dist(np.ones((4, 2)))}, "emission .* 5 steps"),
    "emission K by dims": (
        {"emission": lambda: pm.Poisson.dist(pm.HalfNormal("rate", dims="three"))},
        r"emission .*\(3,\).* 2 states",
    ),
    "list length": ({"emission": lambda: [pm.Poisson.dist(1)] * 3}, "lists 3 .* 2 states"),
    "list of kinds": (
        {"emission": lambda: [pm.Poisson.dist(1), pm.Normal.dist()]},
        "mixes discrete",
    ),
    "empty list": ({"emission": []}, "empty list"),
    "named": ({"emission": lambda: pm.Poisson("z", RATE)}, "emission is the named variable 'z'"),
    "not a distribution": ({"emission": RATE}, r"emission must be .*\.dist\(\)"),
    "fraction": ({"observed": [1, 2.5]}, r"observed\[1\] is 2.5.*whole numbers"),
    "fraction in pm.Data": ({"observed": lambda: pm.Data("d", [1, 2.5])}, r"observed\[1\] is 2.5"),
    "negative count": ({"observed": [1, -2]}, r"observed\[1\] is -2.*negative"),
    "negative zero-inflated": (
        {"observed": [-1], "emission": lambda: pm.ZeroInflatedPoisson.dist(0.5, RATE)},
        "negative",
    ),
    "infinite": ({"observed": [1, np.inf]}, r"observed\[1\] is inf.*finite"),
    "empty": ({"observed": []}, "observed is empty"),
    "scalar": ({"observed": 3}, "no axis for time"),
    "text": ({"observed": ["1", "2"]}, "observed must hold numbers"),
    "ragged": ({"observed": [[1, 2], [3]]}, "pad with NaN"),
    "dims": ({"dims": "three"}, r"observed has shape \(5,\) but dims"),
    "steps": ({"steps": 4}, "steps is 4 but the data have 5"),
    "no length": ({"observed": None}, "Pass `steps` or `shape`"),
    "zero steps": ({"observed": None, "steps": 0}, "at least 1"),
    "too large": ({"observed": None, "steps": 10**11}, "exceed the limit of 250,000,000"),
    "label returns": ({"series": list("aabba")}, "label 'a' returns at row 4"),
    "label absent": ({"series": ["a", None, "b", "b", "b"]}, "no label at row 1"),
    "too few labels": ({"series": list("aab")}, r"series has shape \(3,\) but the data have 5"),
    "one label": ({"series": ["a"]}, "series has one label"),
    "missing shape": ({"missing": [True, False]}, r"missing has shape \(2,\)"),
    "missing as indices": ({"missing": [0, 1, 2, 3, 4]}, "missing must be a boolean"),
    "event shape": (
        {
            "emission": lambda: pm.MvNormal.dist(np.zeros((2, 3)), np.eye(3)),
            "observed": np.ones((5, 4)),
        },
        r"needs \(\.\.\., T, 3\)",
    ),
    "partly missing": (
        {
            "emission": lambda: pm.Multinomial.dist(2, P),
            "observed": [[1, 1], [1, None]],
        },
        r"observed\[1\] is partly missing",
    ),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(case):
    changes, message = BAD[case]
    with pm.Model(coords={"three": range(3)}) as model:
        arguments = {"P": P, "emission": pm.Poisson.dist(RATE), "observed": Y} | changes
        arguments = {key: value() if callable(value) else value for key, value in arguments.items()}
        with pytest.raises((ValueError, TypeError), match=f"^HMM 'y': .*{message}"):
            pmhmm.HMM("y", **arguments)
    assert "y" not in model.named_vars


@pytest.mark.parametrize(
    ("E", "message"),
    [
        (np.zeros((2, 5)), "P has 2 states"),
        (np.zeros(2), r"must be \(\.\.\., T, K\)"),
        (np.zeros((0, 2)), "empty"),
    ],
)
def test_marginal_logp_names_a_bad_log_emission(E, message):
    with pytest.raises(ValueError, match=f"^marginal_logp: log_emission.*{message}"):
        pmhmm.marginal_logp(E, P)


@pytest.mark.parametrize(("matrix", "message"), [(P.T, "sums to 1"), (np.eye(2), "pass `init`")])
def test_a_bad_symbolic_P_is_an_error_to_a_person_and_minus_inf_to_a_sampler(matrix, message):
    symbol = pt.matrix()
    series = pmhmm.HMM.dist(symbol, pm.Poisson.dist(RATE), steps=5)
    assert pm.compile([symbol], pm.logp(series, Y))(matrix) == -np.inf
    with pytest.raises(ValueError, match=message):
        pm.logp(series, Y).eval({symbol: matrix})
    with pytest.raises(ValueError, match=message):
        pm.compile([symbol], series)(matrix)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"data": [1, 0, 0.5, 1, 1]}, "whole numbers"),
        ({"P": np.tile(P, (6, 1, 1))}, "one matrix for each step"),
        ({"id": [0, 0, 1]}, "one label for each row"),
    ],
)
def test_bad_data_set_later_are_refused(new, message):
    with pm.Model() as model:
        matrices, labels = pm.Data("P", np.tile(P, (5, 1, 1))), pm.Data("id", [0, 0, 0, 1, 1])
        data = pm.Data("data", Y.astype(float))
        pmhmm.HMM("y", matrices, pm.Poisson.dist(RATE), series=labels, observed=data)
        pm.set_data(new)
    with pytest.raises(ValueError, match=message):
        model.compile_logp()({})
