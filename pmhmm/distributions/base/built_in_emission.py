"""What the families share whose emission is their own, and not the user's."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.distribution import (
    Data,
    HiddenStateDistribution,
    state_options,
    steps_in,
)
from pmhmm.distributions.base.parts import Dynamics, Parameters, Parts
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.observed import read_missing
from pmhmm.inputs.probabilities import first_where
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.series import read_series
from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops.graphs.layout import Tensor


def _support_of(parts: Parts) -> str:
    if "n" in parts.parameters:
        return ", 0 to n"
    if parts.parameters.keys() & {"P", "Q"}:
        cure = "If yours count from 1, pass `y - 1` or name them in `categories`"
        return f", the states 0 to {parts.states - 1}. {cure}"
    return " given the values before it" * (parts.dynamics.states == 1)


def check_possible(parts: Parts, value: Tensor, names: RowNames) -> None:
    """Refuse a value that the model cannot produce, whatever its parameters seem to be."""
    chain, log_density, shape = parts.chain_and_log_densities(value)
    if parts.dynamics.states is None:  # they are counts, of which some may never occur
        log_density += pt.moveaxis(pt.atleast_Nd(chain.init, n=log_density.ndim), -1, 0)
    trials = trial_values(pt.broadcast_to(pt.isneginf(log_density).all(axis=0), shape))
    if trials and (wrong := np.all(trials, axis=0)).any():
        at = first_where(wrong)
        raise ValueError(
            f"{names.element('observed', at)} is {trial_values(value)[0][at]}, which is outside "
            f"the model's support{_support_of(parts)}."
        )


class BuiltInEmissionDistribution(HiddenStateDistribution):
    """It takes none of the options that change an emission."""

    @classmethod
    def _built(
        cls,
        kind: type[Parts],
        dynamics: Dynamics,
        parameters: Parameters,
        emission: Emission,
        conditioned: int = 0,
        /,
        *,
        series: Any = None,
        missing: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        _data: Data | None = None,
        **unknown: Any,
    ) -> Tensor:
        """Return the variable, whose likelihood is `conditioned` on that many first values."""
        cls._check_options(unknown)
        given, late_entry = unknown.pop("known_states", None), unknown.pop("late_entry", False)
        for name in unknown:
            raise TypeError(f"{cls.__name__} has no argument {name!r}.")
        if initial is not None and not conditioned:
            raise ValueError("initial is for a model that is conditional on its first values.")
        codes, names = read_series(series)
        if conditioned and steps is None:
            steps = steps_in(codes, shape)
        flags = read_missing(missing)
        options = state_options(given, late_entry, dynamics, shape, emission.support)
        parts = kind(dynamics, parameters, emission, (), codes, flags, options, conditioned)
        return cls._variable(parts, names, initial, _data, steps=steps, shape=shape, size=size)

    @staticmethod
    def _check_support(parts: Parts, data: Data, names: RowNames) -> None:
        check_possible(parts, data.value, names)
