"""Stan's fits as ArviZ results."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pmhmm


@pytest.fixture
def model():
    with pm.Model(coords={"year": [2001, 2002, 2003], "state": ["calm", "busy"]}) as model:
        rate = pm.LogNormal("rate", dims="state")
        pmhmm.HMM(
            "count", np.full((2, 2), 0.5), pm.Poisson.dist(rate), observed=[1, 5, 2], dims="year"
        )
    return model


DRAWS = {
    "lambda": np.random.default_rng(0).gamma([2, 5], size=(2, 30, 2)),
    "log_lik": np.random.default_rng(1).normal(size=(2, 30, 3)),
    "forecast": np.ones((2, 30)),
    "divergent__": np.zeros((2, 30)),
}


@pytest.mark.usefixtures("interpreted")
def test_draws_take_the_models_names_and_labels(model):
    idata = pmhmm.stan.to_arviz(DRAWS, model=model, rename={"lambda": "rate"})
    assert list(az.summary(idata).index) == ["rate[calm]", "rate[busy]"]
    assert idata.sample_stats["diverging"].dtype == bool
    last = idata.log_likelihood["count"].sel(year=2003)
    assert (last == DRAWS["log_lik"][..., 2]).all()
    assert pmhmm.state_probs(idata, model=model).sel(year=2002, state="busy") > 0.5
    assert list(pmhmm.stan.to_arviz(DRAWS).posterior.data_vars) == ["lambda", "forecast"]


@pytest.mark.parametrize(
    ("fit", "rename", "error", "message"),
    [
        (DRAWS, {}, ValueError, "Match them with `rename"),
        (DRAWS, {"mu": "rate"}, ValueError, r"rename has \['mu'\]"),
        (DRAWS, {"lambda": "forecast"}, ValueError, "same name"),
        (DRAWS, {"forecast": "rate"}, ValueError, r"shape \(\) in Stan but \(2,\)"),
        ({"rate": np.ones(2)}, {}, ValueError, r"begin with one \(chain, draw\)"),
        ("output.csv", {}, TypeError, "of type str"),
    ],
)
def test_draws_that_do_not_suit(model, fit, rename, error, message):
    with pytest.raises(error, match=f"to_arviz: .*{message}"):
        pmhmm.stan.to_arviz(fit, model=model, rename=rename)
