"""Labels as data, states by name or by set, late entry, and vectors with missing cells."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from helpers import assert_gradient_is_right, fixed_model, posterior
from scipy import stats

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
NAN, P = np.nan, np.array([[0.9, 0.1], [0.2, 0.8]])
SHARES, COORDS = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]), {"state": ["calm", "storm"]}
SKY, CODES = ["sun", "rain", None, "hail", "sun"], [0, 1, NAN, 2, 0]
ORDER = ["sun", "rain", "hail"]


def logp(model):
    return model.compile_logp()({})


CATEGORICAL = {
    "HMM": lambda **own: pmhmm.HMM("y", P, pm.Categorical.dist(SHARES), **own),
    "lags": lambda **own: pmhmm.HMM(
        "y",
        P,
        lambda past: pm.Categorical.dist(pt.constant(np.stack([SHARES] * 3))[past[:, 0]]),
        lags=1,
        **own,
    ),
    "HSMM": lambda **own: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson([1, 2]), pm.Categorical.dist(SHARES), sizes=9, **own
    ),
    "ContinuousTimeHMM": lambda **own: pmhmm.ContinuousTimeHMM(
        "y", [[1], [2]], pm.Categorical.dist(SHARES), times=range(5), **own
    ),
    "StateSpace": lambda **own: pmhmm.StateSpace(
        "y",
        pmhmm.AR1(0.5, 1),
        lambda g: pm.OrderedLogistic.dist(g, [0, 1]),
        grid=pmhmm.Grid(-3, 3, 8),
        **own,
    ),
    "DAR": lambda **own: pmhmm.DAR("y", 0.4, SHARES[0], **own),
    "DARMA": lambda **own: pmhmm.DARMA("y", 0.4, 0.5, SHARES[0], **own),
}


@pytest.mark.parametrize("family", CATEGORICAL)
def test_labels_are_their_codes_and_results_carry_them(family):
    with pm.Model() as coded:
        CATEGORICAL[family](observed=CODES)
    with pm.Model() as model:
        CATEGORICAL[family](observed=pd.Series(pd.Categorical(SKY, ORDER)))
        filled, ahead = pmhmm.sample_missing({}, random_seed=0), pmhmm.predictive({}, 1)
        shares = pmhmm.fitted({}, observed=[*SKY[:4], "hail"]).sel(category="hail")
        assert shares[1] == pytest.approx(
            np.exp(pmhmm.log_likelihood({}, "one_step", observed=["sun", "hail", *SKY[2:]])[1])
        )
    assert logp(model) == pytest.approx(logp(coded))
    assert filled["label"].values.tolist() == [*SKY[:2], ORDER[int(filled[2])], *SKY[3:]]
    assert ahead.logp("hail") == pytest.approx(pmhmm.predictive({}, 1, model=coded).logp(2))


def test_the_order_of_labels_comes_from_the_dims_or_is_asked_for():
    with pm.Model(coords=COORDS | {"sky": ORDER}):
        shares = pm.Dirichlet("shares", np.ones((2, 3)), dims=("state", "sky"))
        pmhmm.HMM("y", P, pm.Categorical.dist(shares), observed=SKY[:3])
        assert pmhmm.fitted({"shares": SHARES})[0].values == pytest.approx([2 / 3, 1 / 3] @ SHARES)
        paths = pmhmm.forecast({"shares": SHARES}, 5, random_seed=0)
        ticks = pmhmm.plot_states({"shares": SHARES}).get_yticklabels()
    plt.close()
    assert [tick.get_text() for tick in ticks] == ORDER
    assert paths["state_label"].values.tolist() == [
        COORDS["state"][k] for k in paths["y_state"].values
    ]
    with pytest.raises(ValueError, match="Pass `categories`"):
        fixed_model(P, pm.Categorical.dist(SHARES), SKY[:3])


def test_a_joint_takes_labels_in_one_column():
    emission = pmhmm.Joint([pm.Normal.dist([0, 1]), pm.Categorical.dist(SHARES)])
    table = pd.DataFrame({"wind": np.arange(5.0), "sky": SKY})
    model = fixed_model(P, emission, table, categories={"sky": ORDER})
    assert logp(model) == pytest.approx(logp(fixed_model(P, emission, table.assign(sky=CODES))))
    assert pmhmm.sample_missing({}, model=model)["label"][3].values.tolist() == ["", "hail"]


@pytest.mark.parametrize(
    "known",
    [
        ["storm", None, NAN, "calm"],
        pd.Series(["storm", None, None, "calm"], dtype="category"),
        [{1}, {"calm", "storm"}, -1, "calm"],
        np.array([[0, 1], [1, 1], [1, 1], [1, 0]], bool),
        pd.DataFrame({"storm": [True, True, True, False], "calm": [False, True, True, True]}),
    ],
    ids=["names", "categorical", "sets", "flags", "columns"],
)
def test_known_states_by_name_or_by_set(known):
    y = np.array([0.1, 1, 2, 0.5])
    logs = stats.norm.logpdf(y[:, None], [0, 1]) + reference.log(
        np.array([[0, 1], [1, 1], [1, 1], [1, 0]])
    )
    model = fixed_model(P, pm.Normal.dist([0, 1]), y, COORDS, known_states=known)
    assert logp(model) == pytest.approx(reference.logp(logs, P))


def test_a_name_that_is_no_state_is_refused():
    with pytest.raises(ValueError, match=r"known_states\[1\] is 'strom'"):
        fixed_model(P, pm.Normal.dist([0, 1]), [0, 1], COORDS, known_states=["calm", "strom"])


VARYING = np.random.default_rng(0).dirichlet([2, 2], (6, 2))
START, COUNTS = {"init": [0.9, 0.1]}, pm.Poisson.dist([1, 3])
ENTERING = {
    "HMM": lambda rows, **own: pmhmm.HMM("y", P, COUNTS, **START, **own),
    "varying P": lambda rows, **own: pmhmm.HMM("y", VARYING[rows], COUNTS, **own),
    "lags": lambda rows, **own: pmhmm.HMM(
        "y", P, lambda past: pm.Poisson.dist(past + np.array([1, 3])), lags=1, **START, **own
    ),
    "memory": lambda rows, **own: pmhmm.HMM(
        "y", VARYING[rows], pm.Poisson.dist([1, 2, 3, 4]), memory=1, **own
    ),
    "HSMM": lambda rows, **own: pmhmm.HSMM(
        "y", pmhmm.dwell.poisson([1, 2]), COUNTS, sizes=9, **START, **own
    ),
    "MarkovChain": lambda rows, **own: pmhmm.MarkovChain("y", P, **START, **own),
    "ContinuousTimeHMM": lambda rows, **own: pmhmm.ContinuousTimeHMM(
        "y", [[1], [2]], COUNTS, times=np.arange(6)[rows] ** 1.5, **START, **own
    ),
    "ConjugateHMM": lambda rows, **own: pmhmm.ConjugateHMM(
        "y", pmhmm.conjugate.gamma_poisson([1, 4], 2), [1.0], **START, **own
    ),
    "StateSpace": lambda rows, **own: pmhmm.StateSpace(
        "y",
        pmhmm.AR1(0.5, 1),
        lambda g: pm.Poisson.dist(pt.exp(g)),
        init=pm.Normal.dist(1, 0.6),
        grid=pmhmm.Grid(-3, 3, 8),
        **own,
    ),
}


@pytest.mark.parametrize("family", ENTERING)
def test_a_late_entry_is_the_series_without_its_leading_gaps(family):
    y, total = np.array([[NAN, NAN, 1, 0, 1, 1], [0, 1, 1, NAN, 0, 1]]), 0
    with pm.Model() as model:
        ENTERING[family](slice(None), observed=y, late_entry=True)
        probs = pmhmm.state_probs({})
    for row, first in enumerate((2, 0)):
        with pm.Model() as alone:
            ENTERING[family](slice(first, None), observed=y[row, first:])
            np.testing.assert_allclose(probs[row, first:], pmhmm.state_probs({}), atol=1e-12)
        total += logp(alone)
    assert logp(model) == pytest.approx(total)
    assert np.isnan(probs[0, :2]).all()


def test_capture_histories_give_the_likelihood_of_cormack_jolly_and_seber():
    history, phi, p = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]]), 0.8, 0.6
    after_first = np.where(history.cumsum(axis=1) > history, history, NAN)
    own = {"init": [1, 0], "known_states": history - 1, "late_entry": True}
    with fixed_model(
        [[phi, 1 - phi], [0, 1]], pm.Bernoulli.dist([p, 0]), after_first, **own
    ) as model:
        alive = pmhmm.predictive({}, 1).state_probs[:, 0, 0]
    assert logp(model) == pytest.approx(np.log(phi**2 * (1 - p) * p * (1 - phi * p)))
    np.testing.assert_allclose(alive, [phi, phi**2 * (1 - p) / (1 - phi * p), phi])


def test_gradient_with_late_entry_in_long_format():
    with pm.Model() as model:
        chain = pmhmm.transitions.from_logits(
            pm.Normal("b", shape=(2, 1)) * np.r_[NAN, 1:7][:, None, None]
        )
        pmhmm.HMM(
            "y",
            chain,
            COUNTS,
            series=list("aaabbbb"),
            late_entry=True,
            observed=[NAN, 1, 2, 0, 4, NAN, 1],
        )
    assert_gradient_is_right(model)


ROWS = np.array([[0.1, 0.3], [NAN, 1.4], [2.2, 0.9], [1.7, NAN]])
MEANS, COV = np.array([[0.0, 0], [2, 1]]), np.array([[1, 0.6], [0.6, 1]])


def test_a_normal_vector_with_missing_cells():
    emission = pm.MvNormal.dist(MEANS, COV)
    assert logp(fixed_model(P, emission, ROWS)) == pytest.approx(-7.6053, abs=5e-5)
    flagged = fixed_model(P, emission, np.nan_to_num(ROWS), missing=np.isnan(ROWS))
    assert logp(flagged) == pytest.approx(-7.6053, abs=5e-5)
    beside = fixed_model(P, pmhmm.Joint([COUNTS, emission]), np.c_[[NAN] * 4, ROWS])
    assert logp(beside) == pytest.approx(-7.6053, abs=5e-5)


@pytest.mark.parametrize("size", [3, 7])
def test_student_vectors_with_missing_cells_and_their_gradient(size):
    rng = np.random.default_rng(size)
    y = np.where(rng.random((5, size)) < 0.4, NAN, rng.normal(size=(5, size)))
    y[:, 0], mu, scale = (
        rng.normal(size=5),
        rng.normal(size=(2, size)),
        np.cov(rng.normal(size=(size, 30))),
    )
    logs = [
        [stats.multivariate_t.logpdf(row[seen], own[seen], scale[seen][:, seen], 5) for own in mu]
        for row, seen in zip(y, ~np.isnan(y), strict=True)
    ]
    assert logp(fixed_model(P, pm.MvStudentT.dist(5, mu=mu, scale=scale), y)) == pytest.approx(
        reference.logp(np.array(logs), P)
    )
    with pm.Model() as model:
        spread = scale + pm.LogNormal("extra") * np.ones((size, size))
        pmhmm.HMM(
            "y",
            P,
            pm.MvStudentT.dist(pm.LogNormal("nu", 1), mu=mu * pm.Normal("b"), scale=spread),
            observed=y,
        )
    assert_gradient_is_right(model)


@pytest.mark.parametrize("nu", [None, 4])
def test_missing_cells_are_drawn_given_the_rest_of_their_row(nu):
    emission = pm.MvStudentT.dist(nu, mu=MEANS, scale=COV) if nu else pm.MvNormal.dist(MEANS, COV)
    y = np.tile([NAN, 3.5], (1500, 1))
    with fixed_model(P, emission, y, known_states=np.ones(1500)):
        filled = pmhmm.sample_missing({}, random_seed=0).values
    law = (
        stats.t(nu + 1, 3.5, 0.8 * np.sqrt((nu + 2.5**2) / (nu + 1)))
        if nu
        else stats.norm(3.5, 0.8)
    )
    assert (filled[:, 1] == 3.5).all()
    assert stats.kstest(filled[:, 0], law.cdf).pvalue > 0.01


def test_a_missing_cell_is_drawn_given_its_row_and_its_lags():
    with pm.Model():
        emission = lambda past: pm.MvNormal.dist(MEANS + pm.math.constant(0.5) * past[:, :1], COV)  # noqa: E731
        pm.Normal("unused")
        pmhmm.HMM(
            "y", P, emission, lags=1, known_states=[-1, 0, 0], observed=[[0, 0], [2, 4], [NAN, 5.0]]
        )
        filled = pmhmm.sample_missing(posterior(unused=np.zeros(150)), random_seed=0)
    assert filled[0, :, 2, 0].mean() == pytest.approx(1 + 0.6 * 3, abs=0.2)


def test_states_that_are_named_by_numbers():
    def first_state(known):
        model = fixed_model(P, COUNTS, [1, 1], {"state": [1, 2]}, known_states=known)
        return pmhmm.viterbi({}, model=model).values[0]

    assert [first_state([1, 2]), first_state([{1}, [1, 2]]), first_state([1, 0])] == [0, 0, 1]
    with pytest.warns(UserWarning, match="positions from 0, and not as their names"):
        assert first_state([1, None]) == 1


def test_a_table_of_possible_states_must_be_boolean_and_in_the_states_order():
    flags = xr.DataArray(np.eye(3, 2) == 0, {"state": ["storm", "calm"]}, ("t", "state"))
    with pytest.raises(ValueError, match="in another order"):
        fixed_model(P, COUNTS, [1, 1, 1], COORDS, known_states=flags)
    with pytest.raises(ValueError, match="make it boolean"):
        fixed_model(P, COUNTS, [1, 1, 1], COORDS, known_states=1 * flags.values)


def test_labels_that_are_the_states_names_take_their_order():
    model = fixed_model(P, pm.Categorical.dist(P), ["b", "a"], {"state": ["b", "a"]})
    assert logp(model) == pytest.approx(logp(fixed_model(P, pm.Categorical.dist(P), [0, 1])))
