"""The user-facing side that all families share: reading the data and their options."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import convert_dims

from pmhmm.distributions.base.emission import Emission
from pmhmm.distributions.base.joint import read_emission
from pmhmm.distributions.base.lag_checks import check_lags
from pmhmm.distributions.base.lags import called_on_past, initial_values, read_lags
from pmhmm.distributions.base.options import all_arguments
from pmhmm.distributions.base.parts import Dynamics, Parameters, Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV, Labels
from pmhmm.inputs.alignment import aligned, channel_labels, check_order
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.errors import errors_named_after, warn
from pmhmm.inputs.evidence import check_cdfs, check_within, read_censored, read_known_states
from pmhmm.inputs.observed import (
    cell_gaps,
    fill_gaps,
    per_observation,
    read_missing,
    read_observed,
    stated_shape,
    time_index,
)
from pmhmm.inputs.series import ONE_SERIES, read_series
from pmhmm.inputs.shapes import as_shape, data_shape, fix_broadcasts
from pmhmm.inputs.trial_values import known, known_shape
from pmhmm.limits import FAMILIES, check_supported
from pmhmm.ops.graphs.layout import Tensor, lengths


class HiddenStateDistribution(pm.Distribution):
    """The user-facing side: reads the options that every family takes."""

    variable: ClassVar[type[HiddenStateRV]]

    @classmethod
    def _named(cls, arguments: Mapping[str, Any], emission: Callable[[], Any]) -> Tensor:
        """Add the variable to the model in context, from the `locals()` of `__new__`."""
        name, options = arguments["name"], all_arguments(arguments)
        observed = options.pop("observed", None)
        with errors_named_after(f"{cls.__name__} {name!r}"):
            cls._check_options(options)
            if observed is None:
                return pm.Distribution.__new__(cls, name, **options)
            dims = convert_dims(options.get("dims"))
            if lags := read_lags(options.get("lags")):
                support = called_on_past(emission(), lags, stated_shape(observed, dims))[0].support
            else:
                support = read_emission(emission()).support
            for key in {"missing", "known_states", "censored"} & options.keys():
                options[key] = aligned(key, options[key], observed, dims, support.event_ndim)
            channels = channel_labels(observed, dims) if support.event_ndim else None
            stated = pm.modelcontext(None).coords.get(dims[-1]) if dims else None
            check_order("observed", channels, stated, "its last dim")
            value = read_observed(observed, support, read_missing(options.get("missing")), dims)
            if dims is None and options.get("shape") is None and not support.event_ndim:
                _warn_of_a_column(name, value)
            _check_stated_shape(value, dims, options.get("shape"))
            if dims is None and options.get("shape") is None and options.get("size") is None:
                options["shape"] = lengths(value)
            options |= {"observed": value, "_value": value}
            rv = pm.Distribution.__new__(cls, name, **options)
        _restore_width(rv, value)
        if isinstance(rv.owner.op, HiddenStateRV):
            rv.owner.op.labels = rv.owner.op.labels._replace(
                time=time_index(observed, support, dims),
                channels=stated if support.event_ndim and channels is None else channels,
            )
        return rv

    @classmethod
    def _check_options(cls, options: Iterable[str], *conditions: str) -> None:
        """Refuse an option that the family lacks."""
        family = next(each.__name__ for each in cls.__mro__ if each.__name__ in FAMILIES)
        for option in options:
            check_supported(family, option, conditions)

    @classmethod
    def _unnamed(
        cls,
        dynamics: Dynamics,
        parameters: Parameters,
        emission: Any,
        kind: type[Parts] = Parts,
        *,
        series: Any = None,
        missing: Any = None,
        known_states: Any = None,
        censored: Any = None,
        lags: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        _value: Tensor | None = None,
        **unknown: Any,
    ) -> Tensor:
        """Check all shapes against each other, and build the variable."""
        if unknown:
            advice = " Only an `HMM` has an order." * ("order" in unknown)
            raise TypeError(f"there is no argument {next(iter(unknown))!r}.{advice}")
        flags, (codes, names), lags = read_missing(missing), read_series(series), read_lags(lags)
        if lags:
            emission, past = _of_past(emission, lags, codes, steps, shape, size)
            parameters, steps = (
                parameters | {"past": past},
                steps_in(codes, shape) if steps is None else steps,
            )
        elif initial is not None:
            raise ValueError("initial is where a draw's lags start, but there are no `lags`.")
        emission = read_emission(emission)
        support = emission.support
        ndim = 1 if shape is None else len(as_shape(shape, "shape")) - support.event_ndim
        flags = per_observation(flags, ndim, support)
        options = {} if censored is None else read_censored(censored, support)
        if options:
            check_cdfs(options, emission.cdf_by_column)
        if known_states is not None:
            options["known_states"] = read_known_states(known_states, dynamics.labelled)
        parts = kind(dynamics, parameters, emission, (), codes, flags, options, lags)
        parts = cls._shaped(parts, names, initial, _value, steps=steps, shape=shape, size=size)
        if lags:
            check_lags(parts, _value)
        return cls.variable.build(parts, Labels(names))

    @staticmethod
    def _shaped(
        parts: Parts, names: pd.Index | None, initial: Any, value: Tensor | None, **stated: Any
    ) -> Parts:
        """Give the parts the data's shape, and the values that a draw's lags start from."""
        support, codes, lags, options = (
            parts.emission.support,
            parts.series,
            parts.lags,
            parts.options,
        )
        outer = data_shape(parts.arguments(), parts.emission.event_shape, **stated)
        now = known(outer)
        parts.check_against(now)
        if names is not None and known_shape(codes) == (1,) and now[-1] not in (1, None):
            raise ValueError(f"series has one label but the data have {now[-1]} rows.")
        if value is not None and parts.masks.bounds:
            check_within(value, parts.masks.bounds, cell_gaps(value, parts.missing, support))
        if lags:
            filled = None if value is None else fill_gaps(value, parts.missing, support)[0]
            first = initial_values(initial, filled, lags, codes, now[-1], support)
            options = options | {"initial": first}
        parameters = parts.parameters | {
            key: fix_broadcasts(
                parts.parameters[key], len(argument.outer), now if argument.timed else now[:-1]
            )
            for key, argument in parts.dynamics.arguments(parts.parameters).items()
            if not is_distribution(parts.parameters[key]) or parts.parameters[key].name
        }
        return replace(parts, parameters=parameters, shape=outer, options=options)


def steps_in(codes: Tensor, shape: Any) -> Any:
    """Return the length that `series` gives, if nothing else states one."""
    return lengths(codes)[0] if shape is None and codes is not ONE_SERIES else None


def _of_past(
    function: Any, lags: int, codes: Tensor, steps: Any, shape: Any, size: Any
) -> tuple[Emission, Tensor]:
    if shape is not None:
        return called_on_past(function, lags, known(as_shape(shape, "shape")))
    if (steps := steps_in(codes, shape) if steps is None else steps) is None:
        raise ValueError("with `lags`, pass `steps` or `shape` for the length of the series.")
    outer = (*(() if size is None else as_shape(size, "size")), *as_shape(steps, "steps"))
    return called_on_past(function, lags, known(outer), may_be_vectors=False)


def _restore_width(rv: Tensor, value: Tensor) -> None:
    """PyMC passes observed integers through 32 bits, which loses gaps and very large counts."""
    model = pm.modelcontext(None)
    if model.rvs_to_values[rv] is not value:
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        rv.tag.observations = value


def _warn_of_a_column(name: str, value: Tensor) -> None:
    """Other libraries take one series as a column. Here the chain would never move."""
    if len(shape := known_shape(value)) == 2 and shape[1] == 1 and shape[0] != 1:
        warn(
            f"{name!r}: observed has shape {shape}, which is {shape[0]} series of one step each. "
            "For one series pass `y.ravel()`. If that is meant, state `shape` or `dims`."
        )


def _check_stated_shape(value: Tensor, dims: Any, shape: Any) -> None:
    model = pm.modelcontext(None)
    if shape is not None:
        source, stated = "shape is", known(as_shape(shape, "shape"))
    elif dims is not None and all(dim in model.dim_lengths for dim in dims):
        source, stated = f"dims {dims} have shape", known(tuple(model.dim_lengths[d] for d in dims))
    else:
        return
    seen = known_shape(value)
    pairs = zip(seen, stated, strict=False)
    if len(seen) != len(stated) or any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(f"observed has shape {seen} but {source} {stated}.")
