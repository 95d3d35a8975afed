"""Every family against every function: it answers, or refuses as `pmhmm.limits` says.

Running this file writes the table into the manual.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pmhmm
from pmhmm import limits

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore:The tested rows are the model's own"),
]
PAGE = Path(__file__).parents[1] / "docs" / "limits.md"
Y, P = np.array([1, 0, 1, 1, 0, 1]), np.array([[0.8, 0.2], [0.4, 0.6]])
GRID = {"grid": pmhmm.Grid(-2, 2, 8)}


def arguments(family, when):
    """Return those of a small model for which a condition holds."""
    count, emits, grid = pm.Poisson.dist(1), pm.Poisson.dist([1.0, 2]), GRID
    leverage = {"rho": -0.5} if when == limits.LEVERAGE else {}
    in_time = {"times": np.arange(len(Y)) ** 1.5, "init": [0.5, 0.5]}
    pair = pmhmm.conjugate.normal_normal if when else pmhmm.conjugate.gamma_poisson
    return {
        "HMM": ((P, emits), {}),
        "HSMM": ((pmhmm.dwell.geometric([0.2, 0.4]), emits), {"sizes": 2}),
        "ContinuousTimeHMM": (([[0.3], [0.0]], None if when else emits), in_time),
        "MarkovChain": ((P,), {}),
        "StateSpace": ((pmhmm.AR1(0.5, 1), pm.Normal.dist), grid),
        "StochasticVolatility": ((0.5, 1, 1), grid | leverage),
        "SVMt": ((0.5, [0.5, 0.6], [1, 2], 1, None), grid),
        "MSSVt": ((P, 0.5, [1, 2], 1, None), grid),
        "SVVt": ((0.5, 1, 0.1, 1, None), grid),
        "GSVt": ((0.5, 2, 1, None), {"grid": pmhmm.Grid(0, 12, 8)}),
        "ConjugateHMM": ((pair([1, 4], 2, *[1] * bool(when)), [1.0]), {}),
        "INMA": ((0.3, count), {}),
        "INARMA": ((0.3, 0.3, count), {}),
        "DARMA": ((0.3, 0.3, [0.5, 0.5]), {}),
        "NDARMA": (([0.3, 0.3, 0.4], [0.5, 0.5]), {}),
        "INAR": ((0.3, count), {}),
        "Branching": ((pm.Poisson.dist(0.5), count), {}),
        "BinomialAR": ((3, 0.5, 0.2), {}),
        "DAR": ((0.3, count), {}),
        "PoissonGammaLevel": ((0.9, 2, 2), {}),
    }[family]


def model_of(family, when=None, **options):
    with pm.Model() as model:
        if family == limits.MIXTURE:
            inner = "StateSpace" if when else "HMM"
            positional, own = arguments(inner, None)
            each = [getattr(pmhmm, inner).dist(*positional, steps=len(Y), **own) for _ in range(2)]
            pm.Mixture("y", [0.4, 0.6], each, observed=Y)
            return model
        if family == limits.MARGINAL:
            pm.Potential("y", pmhmm.marginal_logp(np.log(P)[Y], P))
            return model
        positional, own = arguments(family, when)
        getattr(pmhmm, family)("y", *positional, observed=Y, **own, **options)
    return model


OPTIONS = {"lags": 1, "censored": (Y - 1.0, Y + 1.0), "known_states": Y, "late_entry": True}
FURTHER = {"steps": 2, "start": 2, "x": Y, "y": Y, "covariate": Y}
USES = {
    limits.ANY_TIMES: lambda: pmhmm.forecast({}, times=[0.5]),
    limits.LOO_MEANS: lambda: pmhmm.fitted({}, "loo"),
    limits.NEW_DATA: lambda: pmhmm.log_likelihood({}, observed=Y),
    "fresh": lambda: pmhmm.log_likelihood({}, fresh=["own"]),
}
EVERY = [*limits.FAMILIES, limits.MIXTURE, limits.MARGINAL]
FUNCTIONS = [
    name
    for name in pmhmm.__all__
    if "idata" in getattr(getattr(getattr(pmhmm, name), "__wrapped__", None), "__annotations__", ())
]


def use(model, feature):
    with model:
        if feature in USES:
            return USES[feature]()
        function = getattr(pmhmm, feature)
        own = {
            name: FURTHER[name] for name in function.__wrapped__.__annotations__.keys() & FURTHER
        }
        return function(
            {}, **{"times": [1.0]} if feature in ("transition_probs", "survival") else own
        )


@pytest.mark.parametrize("family", EVERY)
def test_what_the_table_rules_out_is_refused_with_its_reason(family):
    models = {}
    for row in (row for row in limits.LIMITS if family in row.families):
        for feature in set(row.lacks) - {limits.JAX}:  # which `test_jax` tries
            is_option = feature in OPTIONS
            if not (is_option or row.when in models):
                models[row.when] = model_of(family, row.when)
            if family == limits.MARGINAL and feature == limits.ANY_TIMES:
                continue  # it has no forecast at all
            reason = row.reason.format(it=family if is_option else "'y'")
            with pytest.raises(row.error, match=re.escape(reason)):  # noqa: PT012
                if is_option:
                    model_of(family, row.when, **{feature: OPTIONS[feature]})
                else:
                    use(models[row.when], feature)


@pytest.mark.slow
@pytest.mark.parametrize("family", EVERY)
def test_what_the_table_allows_raises_nothing(family):
    model = model_of(family)
    conditions = [] if family == "MSSVt" else [limits.NO_REGIMES]
    allowed = [f for f in (*FUNCTIONS, *USES) if not limits.limit_on(family, f, conditions)]
    assert len(allowed) > 5
    for feature in allowed:
        # These need a grid, chains, parameters, a covariate and a hierarchy.
        if feature not in ("check_grid", "check_modes", "relabel", "plot_effect", "fresh"):
            use(model, feature)
        plt.close("all")
    terms = pmhmm.log_likelihood({}, "one_step", model=model)
    assert terms.sum() == pytest.approx(model.compile_logp()({}))


def test_the_table_names_only_what_exists():
    known = {*FUNCTIONS, *OPTIONS, *USES, limits.JAX}
    assert {feature for row in limits.LIMITS for feature in row.lacks} <= known
    distributions = {name for name in pmhmm.__all__ if hasattr(getattr(pmhmm, name), "dist")}
    assert set(limits.FAMILIES) == distributions - {"WrappedCauchy"}


def with_table(page):
    def listed(names):
        written = ", ".join(name if name == limits.JAX else f"`{name}`" for name in names)
        return re.sub(r"`(\w+) ([^`]+)`", r"`\1` \2", written)

    lines = ["| families | what they lack | why, and what to do |", "|---|---|---|"]
    for row in limits.LIMITS:
        others = [family for family in limits.FAMILIES if family not in row.families]
        who = f"all but {listed(others)}" if len(others) == 1 else listed(row.families)
        who, lacks = who if others else "all", listed(row.lacks)
        reason = row.reason.format(it="it")
        reason = (
            reason if reason.startswith(("pmhmm", "known_")) else reason[0].upper() + reason[1:]
        )
        lines.append(f"| {who}{f', {row.when}' if row.when else ''} | {lacks} | {reason} |")
    return re.sub(r"\| families \|.*\n(\|.*\n)*", lambda _: "\n".join(lines) + "\n", page)


def test_the_manual_shows_the_table():
    assert "| families |" in PAGE.read_text()
    assert PAGE.read_text() == with_table(PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text()))
