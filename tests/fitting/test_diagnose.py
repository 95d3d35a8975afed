"""`diagnose` passes a right model, and names each fault that is planted in simulated data."""

import numpy as np
import pymc as pm
import pytest
from helpers import arviz_result, fixed_model, posterior
from scipy import signal
from simulated import normal_model, normal_series, sticky

import pmhmm

pytestmark = pytest.mark.usefixtures("interpreted")
MEANS, RNG = np.array([0.0, 5]), np.random.default_rng(0)
Y, LEVELS = normal_series(MEANS, 1500, 1), normal_series(MEANS, 1500, 1, sd=0)


def kinds(report):
    return [problem.kind for problem in report.problems]


def test_a_right_model_has_no_problems():
    report = pmhmm.diagnose({}, model=fixed_model(sticky(2), pm.Normal.dist(MEANS), Y))
    assert report.ok
    assert str(report).startswith("No problems found.")
    assert len(report.passed) == 4


FAULTS = {
    "residual distribution": (MEANS, LEVELS + RNG.standard_t(4, 1500) / np.sqrt(2)),
    "residual autocorrelation": (MEANS, LEVELS + signal.lfilter([0.8], [1, -0.6], Y - LEVELS)),
    "stays": (MEANS, Y - LEVELS + np.resize(MEANS, 200).repeat(RNG.poisson(12, 200) + 1)[:1500]),
    "empty state": ([0, 5, 20.0], Y),
    "duplicate states": ([0, 4.9, 5.1], Y),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_planted_fault_is_found(kind):
    means, y = FAULTS[kind]
    report = pmhmm.diagnose({}, model=fixed_model(sticky(len(means)), pm.Normal.dist(means), y))
    assert kind in kinds(report)
    assert not report.ok
    assert "Cure:" in str(report)
    assert report._repr_html_().count("Cure:") == len(report.problems)


def test_sizes_that_are_too_small():
    with pm.Model():
        dwell = pmhmm.dwell.poisson([12, 12])
        pmhmm.HSMM("y", dwell, pm.Normal.dist(MEANS), sizes=3, observed=FAULTS["stays"][1][:200])
        assert kinds(pmhmm.diagnose({}))[0] == "approximation"


@pytest.mark.parametrize(
    ("second", "kind"), [(MEANS, None), (MEANS[::-1], "labels"), (MEANS / 2, "modes")]
)
def test_chains_that_disagree(second, kind):
    rng, y = np.random.default_rng(0), Y[:200]
    draws = posterior(
        chains=2,
        mu=np.repeat([MEANS, second], 250, axis=0) + rng.normal(0, 0.05, (500, 2)),
        sigma=rng.normal(1, 0.02, (500, 2)),
        P=np.tile(sticky(2), (500, 1, 1)),
    )
    report = pmhmm.diagnose(arviz_result(draws), model=normal_model(y, 2))
    assert kinds(report)[:1] == ([kind] if kind else [])
