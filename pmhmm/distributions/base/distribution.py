"""The user-facing side that all families share: reading the data and their options."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.data import is_valid_observed
from pymc.distributions.shape_utils import convert_dims
from pymc.pytensorf import convert_observed_data

from pmhmm.distributions.base.checks.data import check_covariates, row_names, warn_of_row_order
from pmhmm.distributions.base.checks.lags import check_lags
from pmhmm.distributions.base.checks.support import impossible_value
from pmhmm.distributions.base.covariates import UnknownCovariates
from pmhmm.distributions.base.options import all_arguments
from pmhmm.distributions.base.parts import Dynamics, Parameters, Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV, Labels
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import read_emission
from pmhmm.distributions.emissions.labelled_data import categories_of
from pmhmm.distributions.emissions.lags import called_on_past, initial_values, read_lags
from pmhmm.inputs.alignment import aligned, channel_labels, check_order, state_names
from pmhmm.inputs.categories import cells_of, encoded, has_labels
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.errors import errors_named_after, warn
from pmhmm.inputs.evidence import check_cdfs, check_within, read_censored
from pmhmm.inputs.known_states import read_known_states
from pmhmm.inputs.observed import (
    Support,
    axis_labels,
    cell_gaps,
    fill_gaps,
    per_observation,
    read_missing,
    read_observed,
    stated_shape,
    time_index,
)
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.series import ONE_SERIES, read_series
from pmhmm.inputs.shapes import as_shape, data_shape, fix_broadcasts
from pmhmm.inputs.trial_values import known, known_shape, trial_values
from pmhmm.limits import FAMILIES, check_supported
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.graphs.minibatches import minibatches_in, without_total_size


class Data(NamedTuple):
    """What `observed=` gives a named variable."""

    name: str  # the variable's
    observed: Any  # as it was passed
    value: Tensor
    labels: list[pd.Index | None]  # of the axes (..., T)


class HiddenStateDistribution(pm.Distribution):
    """The user-facing side: reads the options that every family takes."""

    variable: ClassVar[type[HiddenStateRV]]
    #: Whether any labels in the data are an emission's categories, and not the states themselves.
    labels_its_emission: ClassVar[bool] = True

    @classmethod
    def _named(cls, arguments: Mapping[str, Any], emission: Callable[[], Any]) -> Tensor:
        """Add the variable to the model in context, from the `locals()` of `__new__`."""
        name, options = arguments["name"], all_arguments(arguments)
        observed = options.pop("observed", None)
        with errors_named_after(f"{cls.__name__} {name!r}"):
            cls._check_options(options)
            if observed is None:
                stated = options.pop("categories", None) if cls.labels_its_emission else None
                rv = pm.Distribution.__new__(cls, name, **options)
                if stated is not None and not isinstance(stated, Mapping):
                    rv.owner.op.labels = rv.owner.op.labels._replace(categories=pd.Index(stated))
                return rv
            dims = convert_dims(options.get("dims"))
            if lags := read_lags(options.get("lags")):
                laid_out = _gaps_of(observed) if has_labels(observed) else observed
                law = called_on_past(emission(), lags, stated_shape(laid_out, dims))[0]
            else:
                law = read_emission(emission())
            support, categories = law.support, None
            if cls.labels_its_emission:
                law = cls._of_categories(law, options)
                categories = categories_of(law, observed, options.pop("categories", None))
                observed = encoded(observed, categories)
            is_named = categories is not None or has_labels(options.get("known_states"))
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
            outer = known_shape(value)[: value.ndim - support.event_ndim]
            labels = axis_labels(observed, support, dims, outer, pm.modelcontext(None).coords)
            options |= {"observed": _for_pymc(value), "_data": Data(name, observed, value, labels)}
            rv = pm.Distribution.__new__(cls, name, **options)
        _restore_value(rv, value)
        op = without_total_size(rv).owner.op
        op.labels = op.labels._replace(
            time=time_index(observed, support, dims),
            channels=stated if support.event_ndim and channels is None else channels,
        )
        if categories is not None:
            op.labels = op.labels._replace(categories=categories)
        if (
            is_named
            and op.labels.states is None
            and (names := state_names(op.template.dynamics.labelled))
        ):
            op.labels = op.labels._replace(states=pd.Index(names))
        return rv

    @classmethod
    def _of_categories(cls, emission: Emission, options: Mapping[str, Any]) -> Emission:
        """Return the law that tells how many categories the data have."""
        return emission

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
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        _data: Data | None = None,
        _names: Any = None,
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
        options |= state_options(known_states, late_entry, dynamics, shape, support, _names)
        parts = kind(dynamics, parameters, emission, (), codes, flags, options, lags)
        return cls._variable(parts, names, initial, _data, steps=steps, shape=shape, size=size)

    @classmethod
    def _variable(
        cls, parts: Parts, series: pd.Index | None, initial: Any, data: Data | None, **stated: Any
    ) -> Tensor:
        """Hold the parts against any data, and build the variable."""
        value = None if data is None else data.value
        parts = cls._shaped(parts, series, initial, value, **stated)
        unknown = UnknownCovariates.of(parts)
        filled = unknown.filled if unknown else parts
        if parts.lags:
            check_lags(filled, value)
        if data is not None:
            names = row_names(parts, data.labels, series)
            warn_of_row_order(data.name, parts, data.observed, names)
            if unknown:
                check_covariates(unknown, data.value, names)
            cls._check_support(filled, data, names)
        return cls.variable.build(parts, Labels(series))

    @staticmethod
    def _check_support(parts: Parts, data: Data, names: RowNames) -> None:
        """Only warn, as the support of the user's emission may depend on its parameters."""
        if message := impossible_value(parts, data.value, names):
            warn(f"{data.name!r}: {message}")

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
        if value is not None and (entries := parts.masks.entries(value)) is not None:
            options = options | {"entries": entries}
        parameters = parts.parameters | {
            key: fix_broadcasts(
                parts.parameters[key], len(argument.outer), now if argument.timed else now[:-1]
            )
            for key, argument in parts.dynamics.arguments(parts.parameters).items()
            if not is_distribution(parts.parameters[key]) or parts.parameters[key].name
        }
        return replace(parts, parameters=parameters, shape=outer, options=options)


def state_options(
    known_states: Any,
    late_entry: Any,
    dynamics: Dynamics,
    shape: Any,
    support: Support,
    names: Any = None,
) -> Parameters:
    """Read the options that are about the chain's states. `names` replaces the model's own."""
    if not isinstance(late_entry, bool | np.bool_):
        raise TypeError(
            f"late_entry is {late_entry!r}, but must be True or False. A series enters at its "
            "first row that is not missing."
        )
    options = {"entries": pt.constant(np.zeros(1, "int64"))} if late_entry else {}
    if known_states is not None:
        data = (
            None
            if shape is None
            else known(as_shape(shape, "shape"))[: -support.event_ndim or None]
        )
        options["known_states"] = read_known_states(known_states, dynamics.labelled, data, names)
    return options


def _gaps_of(labels: Any) -> Any:
    """Return numbers in a container of the same kind and shape."""
    return labels.isnull() if hasattr(labels, "isnull") else pd.isna(cells_of(labels))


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


def _for_pymc(value: Tensor) -> Tensor:
    """PyMC refuses a minibatch that has been cast, and itself casts one of integers."""
    if not minibatches_in([value]) or is_valid_observed(convert_observed_data(value)):
        return value
    return pt.constant(trial_values(value)[0])


def _restore_value(rv: Tensor, value: Tensor) -> None:
    """PyMC passes observed integers through 32 bits, which loses gaps and very large counts.

    This also puts back a minibatch that `_for_pymc` held back.
    """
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
