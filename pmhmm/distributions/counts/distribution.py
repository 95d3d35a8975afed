"""The user-facing side that the models for counts share."""

from typing import Any

from pmhmm.distributions.base.built_in_emission import BuiltInEmissionDistribution
from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.counts.carrying import LARGEST_COUNT, TOO_LARGE, Carrying, CarryingParts
from pmhmm.distributions.counts.driven import Driven, Windowed
from pmhmm.distributions.counts.driven_parts import DrivenParts
from pmhmm.distributions.counts.emissions import Counted
from pmhmm.inputs.observed import fill_gaps, read_missing
from pmhmm.inputs.trial_values import known_shape, trial_values
from pmhmm.ops.graphs.layout import Tensor


def check_constant_in_time(**parameters: Tensor) -> None:
    """Refuse parameters, each broadcasting to (..., T), that vary along T."""
    for name, value in parameters.items():
        if known_shape(value)[-1:] not in ((), (1,)):
            raise ValueError(
                f"{name} has batch shape {known_shape(value)}, but cannot vary in time in this "
                "model. For one per series, pad the data to (N, T) and use shape (N, 1)."
            )


class CountDistribution(BuiltInEmissionDistribution):
    """A subclass has `dist`, and a `variable` that names it."""

    @classmethod
    def _driven(cls, dynamics: Driven, parameters: Parameters, **options: Any) -> Tensor:
        conditioned = dynamics.order if isinstance(dynamics, Windowed) else 0
        return cls._built(DrivenParts, dynamics, parameters, Counted(), conditioned, **options)

    @classmethod
    def _carrying(cls, dynamics: Carrying, parameters: Parameters, **options: Any) -> Tensor:
        arguments = dynamics.arguments(parameters)
        check_constant_in_time(
            **{n: v[..., 0] if arguments[n].core else v for n, v in parameters.items()}
        )
        if (data := options.get("_data")) is not None:
            missing = read_missing(options.get("missing"))
            filled = fill_gaps(data.value, missing, Counted().support)[0]
            for largest in trial_values(filled.max()):
                if largest > LARGEST_COUNT:
                    raise ValueError(f"observed reaches {largest}, but {TOO_LARGE}")
        return cls._built(CarryingParts, dynamics, parameters, Counted(), **options)
