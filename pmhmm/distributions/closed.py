"""What the families share whose emission is their own, and not the user's."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.emission import Emission
from pmhmm.distributions.hidden import HiddenStateDistribution, Labels, steps_in
from pmhmm.distributions.lag_checks import check_lags
from pmhmm.distributions.parts import Dynamics, Parameters, Parts
from pmhmm.inputs.observed import read_missing
from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.probe import trial_values
from pmhmm.inputs.series import read_series
from pmhmm.ops.layout import Tensor

_FOR_HIDDEN_STATES = ("lags", "censored", "known_states")


def check_possible(parts: Parts, value: Tensor) -> None:
    """Refuse a value that the model cannot produce, whatever its parameters seem to be."""
    chain, log_density, shape = parts.given(value)
    if parts.dynamics.states is None:  # they are counts, of which some may never occur
        log_density += pt.moveaxis(pt.atleast_Nd(chain.init, n=log_density.ndim), -1, 0)
    trials = trial_values(pt.broadcast_to(pt.isneginf(log_density).all(axis=0), shape))
    if trials and (wrong := np.all(trials, axis=0)).any():
        at = first_where(wrong)
        raise ValueError(
            f"{element('observed', at)} is {trial_values(value)[0][at]}, which is outside the "
            f"model's support{' given the values before it' * (parts.dynamics.states == 1)}."
        )


class ClosedDistribution(HiddenStateDistribution):
    """It takes `missing` and `series`, and none of the options that change an emission."""

    @classmethod
    def _named(cls, name: str, emission: Any, *args: Any, **options: Any) -> Tensor:
        cls._refuse(options.keys() & _FOR_HIDDEN_STATES)
        return super()._named(name, emission, *args, **options)

    @classmethod
    def _refuse(cls, unknown: Any) -> None:
        for name in unknown:
            raise TypeError(f"{cls.__name__} has no argument {name!r}.")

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
        _value: Tensor | None = None,
        **unknown: Any,
    ) -> Tensor:
        """Return the variable, whose likelihood is `conditioned` on that many first values."""
        cls._refuse(unknown)
        if initial is not None and not conditioned:
            raise ValueError("initial is for a model that is conditional on its first values.")
        codes, names = read_series(series)
        if conditioned and steps is None:
            steps = steps_in(codes, shape)
        parts = kind(
            dynamics, parameters, emission, (), codes, read_missing(missing), {}, conditioned
        )
        parts = cls._shaped(parts, names, initial, _value, steps=steps, shape=shape, size=size)
        if conditioned:
            check_lags(parts, _value)
        if _value is not None:
            check_possible(parts, _value)
        return cls.variable.build(parts, Labels(names))
