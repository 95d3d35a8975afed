"""What each family cannot do, and why. The refusals, the manual and the tests all read `LIMITS`."""

from collections.abc import Collection
from typing import NamedTuple

_VOLATILITY = ("StochasticVolatility", "SVMt", "MSSVt", "SVVt", "GSVt")
_GRID = ("StateSpace", *_VOLATILITY)
_DISCRETE = ("HMM", "HSMM", "ContinuousTimeHMM", "MarkovChain")
_CARRYING = ("INMA", "INARMA", "DARMA", "NDARMA")
_DRIVEN = ("INAR", "Branching", "BinomialAR", "DAR", "PoissonGammaLevel")
_BUILT_IN_EMISSION = ("MarkovChain", "ConjugateHMM", *_CARRYING, *_DRIVEN)
FAMILIES = (*_DISCRETE, *_GRID, "ConjugateHMM", *_CARRYING, *_DRIVEN)
#: A `pm.Mixture` of any of those, which also lacks whatever its components lack.
MIXTURE = "pm.Mixture"
#: A chain whose log densities the user has computed.
MARGINAL = "marginal_logp"

_OF_A_CONTINUOUS_STATE = ("latent_path", "volatility", "plot_volatility")
_OF_MOMENTS = ("moments", "acf", "plot_acf")
_IN_TIME = ("transition_probs", "survival", "time_in_states", "plot_prevalence")
_BY_REGIME = ("transition_counts", "plot_effect", "plot_track")
_ONE_COMPONENT = (
    "{it} is a mixture, and this is about one chain. Declare a component by name in a model of its "
    "own, with the same priors, and pass that as `model=`; `component_probs` tells which series "
    "belong to it."
)
_NO_LOO_MEANS = (
    "the next move depends on a continuous value, so its mean given the other rows has no formula. "
    "Use the one-step means, or `pseudo_residuals`."
)
_OTHER_SAMPLERS = "with PyMC's own NUTS or nutpie's Numba backend"

#: The uses that are neither a function nor an argument.
ANY_TIMES = "forecast at given times"
LOO_MEANS, NEW_DATA, JAX = "fitted given the other rows", "observed on a result", "JAX"
#: What a variable may have, on which some limits depend.
NO_REGIMES, LEVERAGE = "without regimes", "with leverage"
DEFAULT_GRID, NORMAL_PAIR = "on the default grid", "normal-normal"
CONTINUOUS_COMPONENTS, OBSERVED_STATES = "of continuous states", "with no emission"


class Limit(NamedTuple):
    """Some families lack some functions or arguments, always or under one condition."""

    families: tuple[str, ...]
    lacks: tuple[str, ...]
    reason: str  # the error's message, in which {it} stands for the variable or its family
    when: str | None = None
    error: type[Exception] = ValueError


LIMITS = (
    Limit(
        _BUILT_IN_EMISSION,
        ("lags",),
        "{it} has no argument 'lags', as the model itself says how a value depends on the past.",
        error=TypeError,
    ),
    Limit(_VOLATILITY, ("lags",), "`lags` needs a `StateSpace` of your own."),
    Limit(
        _BUILT_IN_EMISSION,
        ("censored",),
        "{it} has no argument 'censored', as later steps depend on the exact value.",
        error=TypeError,
    ),
    Limit(
        ("StochasticVolatility",),
        ("censored",),
        "leverage needs each return's value, so none can be censored.",
        LEVERAGE,
    ),
    Limit(
        ("MarkovChain", *_CARRYING, *_DRIVEN),
        ("known_states",),
        "{it} has no argument 'known_states', as it has no state that could be known apart from "
        "the data.",
        error=TypeError,
    ),
    Limit(
        tuple(family for family in _GRID if family != "MSSVt"),
        ("known_states",),
        "known_states names regimes, and there are none: g cannot be known.",
        NO_REGIMES,
    ),
    Limit(
        _DRIVEN,
        (
            *("state_probs", "viterbi", "sample_states", "plot_states"),
            *("occupancy", "expected_transitions", "dwell_times", "plot_transitions", "plot_dwell"),
            *_BY_REGIME,
            *_OF_A_CONTINUOUS_STATE,
        ),
        "{it} has no hidden states.",
    ),
    Limit(
        (*_DISCRETE, "ConjugateHMM", *_CARRYING),
        _OF_A_CONTINUOUS_STATE,
        "{it} has discrete states. For those, use `state_probs`.",
    ),
    Limit(
        tuple(family for family in _GRID if family != "MSSVt"),
        ("plot_dwell", *_BY_REGIME),
        "{it} has a continuous state and no regimes, so it never stays.",
        NO_REGIMES,
    ),
    Limit(
        tuple(family for family in FAMILIES if family != "ConjugateHMM"),
        ("filtered_law",),
        "{it} is not a ConjugateHMM. For other families see `state_probs` and `latent_path`.",
    ),
    Limit(
        ("ConjugateHMM",),
        ("sample_missing",),
        "gaps cannot be drawn in this model, whose moves depend on its data.",
    ),
    Limit(
        ("ContinuousTimeHMM",),
        ("lags", "censored"),
        "that needs an emission. Give a state that is only known to be in a set as `known_states`.",
        OBSERVED_STATES,
    ),
    Limit(
        (*_VOLATILITY, *_CARRYING, *_DRIVEN),
        ("late_entry",),
        "{it} has no argument 'late_entry', as it has no `init`. To start a series later, leave "
        "out its first rows and pass `series=`.",
        error=TypeError,
    ),
    Limit(
        (*(family for family in FAMILIES if family != "ContinuousTimeHMM"), MIXTURE, MARGINAL),
        (*_IN_TIME, ANY_TIMES),
        "{it} moves in whole steps. For a chain that moves at any time, use `ContinuousTimeHMM`.",
    ),
    Limit(("StochasticVolatility",), (LOO_MEANS,), _NO_LOO_MEANS, LEVERAGE),
    Limit(("ConjugateHMM",), (LOO_MEANS,), _NO_LOO_MEANS, NORMAL_PAIR),
    Limit(
        (MARGINAL,),
        (
            *("forecast", "predictive", "monitor", "backtest", "sample_missing", "fitted"),
            *("pseudo_residuals", "plot_states", "plot_emissions", "plot_residuals"),
            *("plot_forecast", "plot_backtest", LOO_MEANS, NEW_DATA),
            *("filtered_law", "component_probs", *_OF_MOMENTS, *_OF_A_CONTINUOUS_STATE),
        ),
        "{it} is a `marginal_logp`, which has log densities and no emission or data. Write it as "
        "an `HMM`, with a `pm.CustomDist` if need be.",
    ),
    Limit(
        ("PoissonGammaLevel",),
        _OF_MOMENTS,
        "this model's level drifts, so it has no stationary moments or correlations. Look at the "
        "correlations of `pseudo_residuals`, or of simulated series.",
    ),
    Limit(FAMILIES, ("component_probs",), "{it} is not a `pm.Mixture` of pmhmm variables."),
    Limit(
        (MIXTURE,),
        (
            *("sample_missing", "predictive", "monitor", "backtest", "check_grid"),
            *("occupancy", "expected_transitions", "dwell_times", "filtered_law"),
            *("relabel", "check_modes", "plot_transitions", "plot_dwell", "plot_emissions"),
            *("plot_forecast", "plot_backtest", *_OF_MOMENTS, *_OF_A_CONTINUOUS_STATE),
            *("fitted", LOO_MEANS, "fresh", *_BY_REGIME),
        ),
        _ONE_COMPONENT,
    ),
    Limit(
        (MIXTURE,),
        ("state_probs", "viterbi", "sample_states", "plot_states"),
        _ONE_COMPONENT,
        CONTINUOUS_COMPONENTS,
    ),
    Limit(
        _GRID,
        (JAX,),
        "pmhmm's default grid changes its size with the parameters, which JAX cannot compile. Pass "
        "`grid=pmhmm.Grid(lower, upper, size)` and test it with `pmhmm.check_grid`, or sample "
        f"{_OTHER_SAMPLERS}.",
        DEFAULT_GRID,
        NotImplementedError,
    ),
    Limit(
        ("INMA", "INARMA"),
        (JAX,),
        "pmhmm's INMA and INARMA change their number of states with the parameters, which JAX "
        f"cannot compile. Sample {_OTHER_SAMPLERS}.",
        error=NotImplementedError,
    ),
)


def limit_on(family: str, feature: str, conditions: Collection[str] = ()) -> Limit | None:
    """Return the row that rules a function, argument or use out, if there is one."""
    applying = (row for row in LIMITS if row.when is None or row.when in conditions)
    return next((row for row in applying if family in row.families and feature in row.lacks), None)


def check_supported(
    family: str, feature: str, conditions: Collection[str] = (), name: str | None = None
) -> None:
    """Raise the table's error if it has one. `name` is the variable's."""
    if row := limit_on(family, feature, conditions):
        raise row.error(row.reason.format(it=family if name is None else repr(name)))
