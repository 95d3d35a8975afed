"""The variable that a call is about: its parts, its data, and the axes of its results."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pmhmm._compat.versions import group
from pmhmm.distributions.base.checks.data import check_covariates, row_names, warn_of_row_order
from pmhmm.distributions.base.covariates import UnknownCovariates
from pmhmm.distributions.emissions.lags import check_lengths
from pmhmm.inputs.alignment import channel_labels, check_order
from pmhmm.inputs.categories import decoded, encoded
from pmhmm.inputs.evidence import is_censored, open_ends
from pmhmm.inputs.observed import (
    NONE_MISSING,
    fill_gaps,
    leading_indexes,
    per_observation,
    read_observed,
    time_index,
)
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.inputs.trial_values import current_value, known, known_shape
from pmhmm.ops.graphs.layout import Tensor, broadcast, lengths
from pmhmm.posterior.binding.arguments import Source, in_context
from pmhmm.posterior.binding.axes import Axes, variable_axes
from pmhmm.posterior.binding.draws import Draws
from pmhmm.posterior.binding.graph import Graph, stand_in_for
from pmhmm.posterior.binding.lookup import chains_of, find_variable, observed_value


class Observations(NamedTuple):
    """A variable's data."""

    values: np.ndarray  # with each gap filled in by some observed value
    gaps: np.ndarray  # (..., T) the rows with no exact value


class BoundVariable:
    """A pmhmm variable with the model's data, or with those that a call gives."""

    def __init__(self, idata: Any, source: Source, component: int = 0) -> None:
        """If the model's variable is a mixture of several, this is that `component`."""
        model, var_name, observed, data, series, progressbar, fresh, *_ = source
        self.model = in_context(model)
        self.named = find_variable(self.model, var_name)
        self.rv = chains_of(self.named)[component]
        self.name: str = self.named.name
        self.draws = idata if isinstance(idata, Draws) else Draws(idata, self.model, progressbar)
        self._has_new_subjects = bool(fresh)
        self.graph = Graph(self.draws, self.rv, data, repeat=True)
        self.graph.check_indices()
        self.parts = self.graph.parts()
        self.support, self.labels = self.parts.emission.support, self.rv.owner.op.labels
        self.is_new = observed is not None
        self._check_origin(idata)

        self.value_if_any: Tensor | None = None
        self._new_labels: dict[int, pd.Index] = {}  # of a new `observed`, by leading axis
        if series is not None and observed is None:
            raise ValueError("series labels a new `observed`, but none was given.")
        if observed is not None:
            self._use(observed, series)
        elif (own := observed_value(self.model, self.named)) is not None:
            (self.value_if_any,) = self.graph.cut([own])
        #: The covariates that are NaN, for which `parts` has stand-ins.
        self.unknown = self._settle_parts()
        if isinstance(observed, pd.Series | pd.DataFrame | xr.DataArray):
            warn_of_row_order(self.name, self.parts, observed, self.row_names)
        if self.value_if_any is not None and not (self.is_new or data):
            self._check_own_series(idata)

    def _settle_parts(self) -> UnknownCovariates | None:
        """Give the parts the data's shape and lags."""
        value = self.value_if_any
        if value is not None:
            self.parts = replace(self.parts, shape=self.parts.outer(value))
        if unknown := UnknownCovariates.of(self.parts, self.graph.parameters):
            self.parts = unknown.filled
        if value is not None:
            self.parts = self.parts.with_lags_from(value)
            check_lengths(self.parts.series, known(self.parts.shape)[-1], self.parts.lags)
        return unknown

    @property
    def row_names(self) -> RowNames:
        """The labels by which a message names a row."""
        labels = [self._new_labels.get(n) for n in range(self._outer_ndim - 1)]
        time = self.labels.time
        time = time if time is not None and len(time) == self.axes.shape[-1] else None
        return row_names(self.parts, [*labels, time], self.labels.series)

    def _check_origin(self, idata: Any) -> None:
        fitted = group(idata, "observed_data")
        if fitted and fitted.attrs.get("inference_library") == "stan":
            fitted = None  # a Stan program has its own names for the data
        if fitted and self.named in self.model.observed_RVs and self.name not in fitted:
            raise ValueError(
                f"the result was fitted to {list(fitted)}, not to {self.name!r}. "
                "Is it from another model?"
            )
        self.draws.warn_of_strangers()

    def _check_own_series(self, idata: Any) -> None:
        """A result of `fit_each` is for one series, and its model holds a placeholder."""
        fitted = group(idata, "observed_data")
        if not (fitted and self.name in fitted and "pmhmm_fit_each" in fitted.attrs):
            return
        theirs, (ours, _) = fitted[self.name].values, self.observations
        if theirs.shape != ours.shape or not np.all((theirs == ours) | self.inexact):
            raise ValueError(
                "the result was fitted to another series than the model holds. Call inside "
                "`with fits.model_for(label):`, or pass `observed=`."
            )

    def _use(self, observed: Any, series: Any) -> None:
        """Put new data in place of the model's, and forget what else was known of those."""
        overridden = set(self.graph.stand_ins.values())
        if not overridden.intersection(self.graph.leaves([self.parts.missing])):
            self.parts = replace(self.parts, missing=per_observation(NONE_MISSING, 1, self.support))
        kept = {
            name.split("[")[0]
            for name, value in self.parts.options.items()
            if overridden.intersection(self.graph.leaves([value]))
        }
        options = {
            n: v for n, v in self.parts.options.items() if n.split("[")[0] in kept | {"entries"}
        }
        self.parts = replace(self.parts, options=options)
        dims = self.model.named_vars_to_dims.get(self.name)
        observed = encoded(observed, self.labels.categories)
        values = current_value(read_observed(observed, self.support, self.parts.missing, dims))
        outer = values.ndim - self.support.event_ndim
        if values.shape[outer:] != known(self.parts.emission.event_shape):
            event = known(self.parts.emission.event_shape)
            raise ValueError(
                f"observed has shape {values.shape}, but each observation has {event}."
            )
        kind = pt.TensorType(values.dtype, (None,) * outer + values.shape[outer:])
        self.value_if_any = self.graph.stand_ins["observed"] = stand_in_for(values, kind)
        self.labels = self.labels._replace(time=time_index(observed, self.support, dims))
        channels = channel_labels(observed, dims) if self.support.event_ndim else None
        check_order("observed", channels, self.labels.channels, "the model's channels")
        self._new_labels = leading_indexes(observed, self.support, dims)
        if not self.graph.has_data:
            self._check_same_series(outer, series)
        if series is not None:
            codes, names = read_series(np.asarray(series))
            self.graph.stand_ins["series"] = stand_in_for(codes.data)
            self.parts = replace(self.parts, series=self.graph.stand_ins["series"])
            self.labels = self.labels._replace(series=names)

    def _check_same_series(self, ndim: int, series: Any) -> None:
        """Refuse new labels for rows or series whose parameters go by position."""
        arguments = [*self.parts.dynamics.arguments(self.parts.parameters).values()]
        arguments += self.parts.emission.arguments(self.parts.dynamics.states)
        sizes = known(broadcast((1,) * ndim, *(a.against_data for a in arguments)))[-ndim:]
        dims = variable_axes(self.model, self.name, known_shape(self.value_if_any)).dims  # type: ignore[arg-type]
        for axis, labels in ({} if self._has_new_subjects else self._new_labels).items():
            fitted = self.model.coords.get(dims[axis])
            if sizes[axis] != 1 and fitted is not None and list(fitted) != list(labels):
                raise ValueError(
                    f"observed has other labels for {dims[axis]!r} than the model, or another "
                    "order, but the parameters differ along it. Use the model's labels and order."
                )
        if series is None or self.labels.series is None or sizes[-1] != len(series):
            return
        fitted = np.repeat(self.labels.series, np.diff([*self._first_rows(), len(series)]))
        if sizes[-1] != 1 and list(fitted) != list(series):
            raise ValueError(
                "series differs from the model's, but the parameters differ from row to row. "
                "Hold what they depend on in pm.Data, and give its new rows by `data=`."
            )

    def _first_rows(self) -> np.ndarray:
        return current_value(first_rows(self.parts.series))

    @cached_property
    def value(self) -> Tensor:
        """The data, which have been checked against the parameters' shapes."""
        if self.value_if_any is None:
            raise ValueError(f"{self.name!r} is not observed in the model. Pass `observed=`.")
        try:
            self.parts.check_against(known(lengths(self.value_if_any))[: self._outer_ndim])
        except ValueError as error:
            advice = "Hold what goes with the rows in `pm.Data` and give its new values by `data=`,"
            raise ValueError(f"{error} {advice} and labels by `series=`.") from None
        if self.unknown:
            check_covariates(self.unknown, self.value_if_any, self.row_names)
        return self.value_if_any

    @property
    def _outer_ndim(self) -> int:
        return (
            self.rv if self.value_if_any is None else self.value_if_any
        ).ndim - self.support.event_ndim

    @cached_property
    def observations(self) -> Observations:
        """The data as numbers."""
        filled = current_value(fill_gaps(self.value, self.parts.missing, self.support)[0])
        return Observations(filled, self.inexact.all(axis=self.support.event_axes))

    def _like_the_data(self, tensor: Tensor) -> np.ndarray:
        return np.broadcast_to(current_value(tensor), known_shape(self.value))  # type: ignore[arg-type]

    @cached_property
    def inexact(self) -> np.ndarray:
        """Which numbers in the data are missing or censored."""
        return self._like_the_data(self.parts.masks.inexact(self.value))

    @cached_property
    def censored(self) -> np.ndarray:
        """Which are censored."""
        bounds = self.parts.masks.bounds
        return self._like_the_data(is_censored(*bounds) if bounds else pt.constant(np.False_))

    @cached_property
    def bounds(self) -> list[np.ndarray]:
        """Their intervals' lower and upper ends, which are infinite elsewhere."""
        return [self._like_the_data(end).copy() for end in open_ends(*self.parts.masks.bounds)]

    @cached_property
    def leading(self) -> np.ndarray:
        """The rows that have no state, as they only serve as lags or precede an entry, (..., T)."""
        if not (self.parts.lags or "entries" in self.parts.options):
            return np.zeros(self.axes.shape, bool)
        return np.broadcast_to(
            current_value(self.parts.masks.modelled_ages(self.value)) < 0, self.axes.shape
        )

    @cached_property
    def modelled(self) -> np.ndarray:
        """The places among the kernels' series of those that are not made of `leading` rows."""
        return np.cumsum(1 + self.leading[..., self.starts].ravel()) - 1

    @cached_property
    def unscored(self) -> np.ndarray:
        """The rows whose values add nothing to the likelihood, (..., T)."""
        gaps = (self.inexact & ~self.censored).all(axis=self.support.event_axes)
        return gaps | current_value(self.parts.conditioned_rows(self.value))

    @property
    def one_observation(self) -> np.ndarray:
        """Some value from the data."""
        return np.asarray(self.observations.values[(0,) * self._outer_ndim])

    @cached_property
    def starts(self) -> np.ndarray:
        """The row at which each long-format series begins."""
        return self._first_rows()

    def _named_axes(self, shape: tuple[int, ...]) -> Axes:
        return variable_axes(self.model, self.name, shape)

    @cached_property
    def _all_axes(self) -> Axes:
        shape = known(lengths(self.rv if self.value_if_any is None else self.value_if_any))
        axes = self._named_axes(tuple(map(int, shape)))  # type: ignore[arg-type]
        for axis, labels in self._new_labels.items():
            axes = axes[:axis] + Axes.of(axes.dims[axis], labels) + axes[axis + 1 :]
        at, index = self._outer_ndim - 1, self.labels.time
        dim = axes.dims[at]
        if index is None or len(index) != axes.shape[at] or self.time_name is None:
            return axes
        return axes.with_coord(self.time_name, (dim,), Axes.of(dim, index).labels(dim))

    @cached_property
    def time_name(self) -> str | None:
        """The coordinate that takes a pandas index's labels, if they are to be used."""
        named = self.model.named_vars_to_dims.get(self.name)
        if named and (
            self.is_new or self.model.coords.get(named[-1 - self.support.event_ndim]) is None
        ):
            return named[-1 - self.support.event_ndim]
        return None if named else str(getattr(self.labels.time, "name", None) or "time")

    @cached_property
    def axes(self) -> Axes:
        """The axes (..., T)."""
        return self._all_axes[: self._outer_ndim]

    @property
    def event_axes(self) -> Axes:
        """The axes of one observation."""
        return self._all_axes[self._outer_ndim :]

    @property
    def series_axis(self) -> Axes:
        """The axis `series` for long-format data, and no axis otherwise."""
        if self.labels.series is None:
            return Axes()
        if "series" in self.graph.stand_ins or isinstance(self.parts.series, pt.TensorConstant):
            return Axes.of("series", self.labels.series)
        return Axes.of("series", current_value(self.parts.series)[self.starts])

    @property
    def times(self) -> pd.Index:
        """The coordinate that best labels time, with its name."""
        coords = self.axes.coords
        name = self.time_name if self.time_name in coords else self.axes.dims[-1]
        return pd.Index(self.axes.labels(name), name=name)

    def with_categories(self, codes: xr.DataArray) -> xr.DataArray:
        """Add a coordinate `label`, if the values stand for categories."""
        if self.labels.categories is None:
            return codes
        return codes.assign_coords(
            label=(codes.dims, decoded(codes.values, self.labels.categories))
        )

    def labelled(self, values: np.ndarray, axes: Axes, name: str, per_draw: bool) -> xr.DataArray:
        """Shape and label a result."""
        shape, dims, coords = axes.shape, axes.dims, dict(axes.coords)
        if per_draw:
            shape, dims = (*self.draws.shape, *shape), (*self.draws.dims, *dims)
        labelled = xr.DataArray(values.reshape(shape), coords, dims, name)
        return labelled.assign_coords(self.draws.coords) if per_draw else labelled
