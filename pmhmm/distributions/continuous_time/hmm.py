"""The multi-state model in continuous time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.distributions.base.built_in_emission import check_possible
from pmhmm.distributions.base.checks.data import row_names
from pmhmm.distributions.base.covariates import with_stand_ins
from pmhmm.distributions.base.distribution import Data, HiddenStateDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Parameters, Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.continuous_time import histories
from pmhmm.distributions.continuous_time.dynamics import GivenFirstParts, JumpParts, Jumps
from pmhmm.distributions.discrete.markov import read_start
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import read_emission
from pmhmm.inputs.alignment import aligned, state_names
from pmhmm.inputs.categories import encoded, read_categories
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.inputs.trial_values import known_shape, trial_values
from pmhmm.limits import OBSERVED_STATES
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.transitions.continuous import read_generator


class ContinuousTimeHMMRV(HiddenStateRV):
    """The Op behind `ContinuousTimeHMM`."""


def _count(Q: Any) -> int:
    if not (count := known_shape(read_generator(Q, may_be_padded=True)[0])[-1]):
        raise ValueError("Q needs state axes of known length.")
    return count


def _own_states(count: int) -> Emission:
    return Emission.read(pm.DiracDelta.dist(np.arange(count)))


def _read_exact(exact: Any) -> Parameters:
    if exact is None:
        return {}
    if isinstance(getattr(exact, "dtype", None), pd.BooleanDtype):
        exact = exact.fillna(False).astype(bool)  # as a comparison leaves where a state is missing
    flags = exact if isinstance(exact, Variable) else np.asarray(exact)
    trials = trial_values(flags) if isinstance(flags, Variable) else [flags]
    if flags.ndim == 0 or any(pd.isna(x).any() or not np.isin(x, (0, 1)).all() for x in trials):
        raise ValueError('exact must be True or False for each row, as `data.state == "dead"` is.')
    return {"exact": pt.as_tensor(flags.astype("bool"))}


def _check_emission(emission: Any, count: int) -> None:
    if 1 < (emitting := read_emission(emission).states or count) < count:
        raise ValueError(
            f"emission has {emitting} distributions but Q has {count} states. For a state that "
            "emits nothing, such as death, list `pm.DiracDelta.dist(code)`, and give its rows a "
            "code that no other state can emit, or any code if the others are continuous."
        )


class ContinuousTimeHMM(HiddenStateDistribution):
    r"""A chain that jumps between states in continuous time, and is seen at any times.

    From one row to the next it moves by :math:`P = \exp(Q \, dt)`. If state j is entered at the
    very time of a row, the factor is the density :math:`\sum_{k \ne j} P_{ik} Q_{kj}`.

    Parameters
    ----------
    name : str
    Q : tensor_like, broadcasts to (..., T, K, K) or (..., T, K, K-1)
        A generator, as from `transitions.generator`, or its off-diagonal rates row by row.
        ``Q[t]`` holds from row t until the next. A state with no rates is absorbing.
    emission : unnamed distribution, or a list of K, optional
        As for `HMM`. With none the data are the states, as codes from 0 or as labels.
    times : array_like or pm.Data, shape (..., T)
        Numbers, timestamps or timedeltas, in order within each series. Padding may have NaN.
    unit : str or timedelta, default one day
        For timestamps and timedeltas, the time that the rates are per, such as "h" or "365.25D".
        For numbers it only names their unit in results.
    exact : boolean array_like or pm.Data, shape (..., T), optional
        True where the state was entered at that very instant, as death is. A random draw takes
        every row as a visit.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first state. If the states are observed, the default is to take each
        series' first as given. Otherwise it is the stationary distribution of the first `Q`.
    categories : list, optional
        With no `emission`, the label of each state, as for `MarkovChain`. Otherwise as for `HMM`.
    known_states : array_like or pm.Data, optional
        As for `HMM`. A row whose state is only known to be in a set, such as the living ones, has
        that set here and a missing value.
    observed, missing, series, censored, lags, initial, late_entry
        As for `HMM`.
    steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> with pm.Model(coords={"state": ["alive", "dead"]}) as model:
    ...     Q = pmhmm.transitions.generator([0.5], [("alive", "dead")])
    ...     status = pmhmm.ContinuousTimeHMM(
    ...         "status", Q, times=[0, 1, 4], exact=[0, 0, 1], observed=["alive", "alive", "dead"]
    ...     )
    >>> print(np.isclose(model.compile_logp()({}), np.log(0.5) - 0.5 * 4))
    True
    """

    rv_type = variable = ContinuousTimeHMMRV

    def __new__(
        cls,
        name: str,
        Q: Any,
        emission: Any = None,
        *,
        times: Any,
        unit: Any = None,
        exact: Any = None,
        init: Any = None,
        observed: Any = None,
        categories: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        with errors_named_after(f"ContinuousTimeHMM {name!r}"):
            times = aligned("times", times, observed, None, 0)
            exact = aligned("exact", exact, observed, None, 0)
            if emission is None:
                cls._check_options(["lags"] if lags else [], OBSERVED_STATES)
                kwargs["_names"] = read_categories(categories, observed, _count(Q))
                observed, categories = encoded(observed, kwargs["_names"]), None
        rv = cls._named(locals(), lambda: _own_states(_count(Q)) if emission is None else emission)
        if (
            not isinstance(times, Variable)
            and np.ndim(times) == 1
            and hasattr(rv.owner.op, "labels")
        ):
            index = pd.Index(times, name=getattr(times, "name", None) or "time")
            rv.owner.op.labels = rv.owner.op.labels._replace(time=index)
        return rv

    @classmethod
    def dist(
        cls,
        Q: Any,
        emission: Any = None,
        *,
        times: Any,
        unit: Any = None,
        exact: Any = None,
        init: Any = None,
        series: Any = None,
        missing: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed ContinuousTimeHMM. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("ContinuousTimeHMM"):
            count, (codes, _), kind = _count(Q), read_series(series), JumpParts
            read = histories.read_times(times, unit, codes)
            if is_observed := emission is None:
                cls._check_options(options, OBSERVED_STATES)
                emission = _own_states(count)
                if init is None:
                    kind, init, options["late_entry"] = (
                        GivenFirstParts,
                        np.ones(count) / count,
                        True,
                    )
            elif lags is None:
                _check_emission(emission, count)
            own = {"Q": as_floats(Q, "Q"), "times": read.numbers} | _read_exact(exact)
            dynamics = Jumps(count, False, known_shape(own["Q"])[-1] != count, is_observed)
            trials = trial_values(dynamics.rates(own)) if init is None else []
            start, per_series = read_start(
                init, count, trials, "Q", first_rows(codes), series is not None
            )
            dynamics = replace(dynamics, init_per_series=per_series)
            rv = cls._unnamed(dynamics, own | start, emission, kind, **options)
            _label_and_check(rv, read, options.get("_names"), options.get("_data"))
        return rv

    @staticmethod
    def _shaped(
        parts: Parts, names: pd.Index | None, initial: Any, value: Tensor | None, **stated: Any
    ) -> Parts:
        parts = HiddenStateDistribution._shaped(parts, names, initial, value, **stated)
        if value is None or not isinstance(parts, GivenFirstParts):
            return parts
        is_given = parts.conditioned_rows(value) & ~parts.masks.inexact(value)
        return replace(
            parts, options=parts.options | {"first_states": pt.switch(is_given, value, -1)}
        )

    @staticmethod
    def _check_support(parts: Parts, data: Data, names: RowNames) -> None:
        if parts.has_labels:
            HiddenStateDistribution._check_support(parts, data, names)
        else:  # which needs no chain
            visits = {name: value for name, value in parts.parameters.items() if name != "exact"}
            options = {name: v for name, v in parts.options.items() if name != "known_states"}
            check_possible(replace(parts, parameters=visits, options=options), data.value, names)


def _label_and_check(rv: Tensor, times: histories.Times, labels: Any, data: Data | None) -> None:
    op = rv.owner.op
    parts = with_stand_ins(op.parts(rv.owner.inputs))
    assert isinstance(parts, JumpParts)
    states = state_names(parts.states) if labels is None else labels.tolist()
    op.labels = op.labels._replace(
        categories=labels,
        states=states and pd.Index(states) if labels is None else labels,
        unit=times.unit,
    )
    names = row_names(parts, data.labels if data else (), op.labels.series)
    histories.check_order(parts, times, names)
    if data:
        histories.check_histories(
            data.name, parts, data.value, times, names, states or range(parts.states)
        )
