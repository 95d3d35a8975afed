"""Data that no state can emit are named while the model is built."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
P = np.array([[0.9, 0.1], [0.2, 0.8]])
DAYS = pd.date_range("2020-01-01", periods=5)

CASES = {
    "hurdle": (lambda a: pm.Gamma.dist(a, 1), [0.4, 2, 1, 0, 3]),
    "`pm.HurdleLogNormal`": (pm.LogNormal.dist, [0.4, 2, 1, 0, 3]),
    "make it NaN": (pm.Exponential.dist, [0.4, 2, 0, -999, 3]),
    "`y - 1`": (lambda a: pm.Categorical.dist(logit_p=a[:, None] * [0, 1, 2]), [1, 2, 1, 3, 2]),
    "count from 1": (lambda a: pm.Bernoulli.dist(logit_p=a), [1, 1, 1, 2, 1]),
    "% (2 * np.pi)": (lambda a: pm.VonMises.dist(0, a), [0.1, 3, 1, 5, 2]),
    "deg2rad": (lambda a: pm.VonMises.dist(0, a), [0.1, 3, 1, 90, 2]),
    "DiracDelta.dist(1.0)": (lambda a: pm.Beta.dist(2, a), [0.1, 0.3, 0.2, 1, 0.5]),
    "DiracDelta.dist(0.0)": (pm.LogitNormal.dist, [0.1, 0.3, 0.2, 0, 0.5]),
    "number of trials": (lambda a: pm.Binomial.dist(4, logit_p=a), [1, 4, 0, 5, np.nan]),
    "Check the support": (lambda a: pm.TruncatedNormal.dist(a, upper=3), [1, 2, 0, 4, 1]),
}


@pytest.mark.parametrize("cure", CASES)
def test_the_warning_has_the_label_the_value_and_the_cure(cure):
    emission, y = CASES[cure]
    message = rf"'y': observed\[3\] \(2020-01-04\) is {y[3]}.*{re.escape(cure)}"
    with pm.Model(), pytest.warns(UserWarning, match=message):
        pmhmm.HMM("y", P, emission(pm.Gamma("a", 2, 2, shape=2)), observed=pd.Series(y, DAYS))


def test_in_other_families_and_layouts():
    y, gamma = np.array([0.4, 2, 1, 0, 3]), pm.Gamma.dist([2, 3], 1)
    joint = pmhmm.Joint([pm.Normal.dist([0, 1]), gamma])
    emission = [pm.DiracDelta.dist(0.0), pm.Exponential.dist(1)]
    with pm.Model():
        with pytest.warns(UserWarning, match=r"observed\[3, 1\] \(series b\) is 0.*hurdle"):
            pmhmm.HMM("a", P, joint, observed=np.c_[y, y], series=list("aaabb"))
        with pytest.warns(UserWarning, match=r"observed\[1, 3\] is 0.*hurdle"):
            pmhmm.HSMM("b", pmhmm.dwell.geometric([0.2, 0.4]), gamma, sizes=2, observed=[y + 1, y])
        with pytest.warns(UserWarning, match=r"observed\[3\] is 0.*hurdle"):
            pmhmm.StateSpace(
                "c", pmhmm.AR1(0.5, 1), lambda g: pm.Gamma.dist(2, pt.exp(g)), observed=y
            )
        with pytest.warns(UserWarning, match=r"observed\[0\] is 0.4.*known_states"):
            pmhmm.HMM("d", P, emission, observed=y, known_states=[0, 1, 1, 0, -1])
        with pytest.raises(ValueError, match=r"observed\[1\] \(2020-01-02\) is 2.*`y - 1`"):
            pmhmm.MarkovChain("e", P, observed=pd.Series([1, 2, 2, 1, 1], DAYS))


def test_what_is_possible_gives_no_warning_and_new_data_are_named_too():
    y = np.array([0.4, 2, 1, 0, 3])
    with pm.Model():
        pmhmm.HMM("y", P, pm.Gamma.dist([2, 3], 1), observed=y, missing=y == 0)
        pmhmm.HMM("z", P, [pm.Gamma.dist(2, 1), pm.Normal.dist()], observed=y - 1.5)
        moving = lambda g: pm.Uniform.dist(g - 1, g + 1)  # noqa: E731
        pmhmm.StateSpace("u", pmhmm.AR1(0.5, 30), moving, observed=20 * y)
        with pytest.raises(ValueError, match=r"impossible.*observed\[3\] \(2020-01-04\).*hurdle"):
            pmhmm.state_probs({}, var_name="y", observed=pd.Series(y, DAYS))
