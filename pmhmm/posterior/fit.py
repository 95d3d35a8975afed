"""What every function here starts from: a variable, its data, and the draws of its parameters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmhmm._compat import group
from pmhmm.distributions.grid_parts import GridParts
from pmhmm.distributions.grid_search import Span
from pmhmm.inputs.evidence import is_censored, open_ends
from pmhmm.inputs.observed import (
    NONE_MISSING,
    fill_gaps,
    leading_indexes,
    per_observation,
    read_observed,
    time_index,
)
from pmhmm.inputs.probe import current_value, known, known_shape
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.kernels.compilation import run
from pmhmm.kernels.panel import SIZE_LIMIT
from pmhmm.kernels.structure import general
from pmhmm.ops.layout import Tensor, broadcast, lengths
from pmhmm.posterior import spans
from pmhmm.posterior.arguments import in_context
from pmhmm.posterior.axes import Axes, model_axis, variable_axes
from pmhmm.posterior.draws import Draws
from pmhmm.posterior.graph import Graph, find_variable, holding


class Discrete(NamedTuple):
    """What has labels that could be exchanged: the states, or on a grid the regimes."""

    count: int  # type: ignore[assignment]
    of_state: np.ndarray  # (K,)

    def states_in(self, order: np.ndarray) -> np.ndarray:
        """Return the order of the states that puts these in that order."""
        return np.arange(len(self.of_state)).reshape(-1, self.count)[:, order].ravel()

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Add (K, ...) up to (count, ...)."""
        return weights.reshape(-1, self.count, *weights.shape[1:]).sum(axis=0)


class Fit:
    """A pmhmm variable at each draw of a result."""

    def __init__(
        self,
        idata: Any,
        for_data: bool = True,
        /,
        *,
        model: pm.Model | None = None,
        var_name: str | None = None,
        observed: Any = None,
        data: Mapping[str, Any] | None = None,
        series: Any = None,
        progressbar: bool = True,
    ) -> None:
        """Without `for_data`, a model that states no grid gets none until `regrid`."""
        self.model = in_context(model)
        self.rv = find_variable(self.model, var_name)
        self.name: str = self.rv.name
        self.draws = Draws(idata, self.model, progressbar)
        self.graph = Graph(self.draws, self.rv, data, repeat=True)
        self.parts = self.graph.parts()
        self.support, self.labels = self.parts.emission.support, self.rv.owner.op.labels
        self.is_new = observed is not None
        self._check_origin(idata)

        self._value: Tensor | None = None
        self._new_labels: dict[int, pd.Index] = {}  # of a new `observed`, by leading axis
        if series is not None and observed is None:
            raise ValueError("series labels a new `observed`, but none was given.")
        if observed is not None:
            self._use(observed, series)
        elif self.rv in self.model.observed_RVs:
            (self._value,) = self.graph.cut([self.model.rvs_to_values[self.rv]])
        if self._value is not None:
            self.parts = replace(self.parts, shape=self.parts.outer(self._value)).after(self._value)
        self.gridless, self.parts = self.parts, self.graph.on_grid(self.parts)
        self.holds_init = True
        self.is_gridded = isinstance(self.parts, GridParts)
        self.finds_grid = isinstance(self.parts, GridParts) and not self.parts.stated_span
        (self.states,) = map(int, known((self.parts.states,)))  # type: ignore[arg-type]
        if self.finds_grid and for_data:
            self.regrid(spans.common_span(self, spans.finder(self, with_data=True)))
            spans.hold_the_filter(self)

    @property
    def span(self) -> Span:
        """The grid in use, for a model that states none."""
        first, spacing, size = self.graph.span.get_value()
        return Span(first, spacing, int(size))

    def regrid(self, span: Span) -> None:
        """Change that grid, for the functions that are already compiled too."""
        self.states = span.size * self.discrete.count
        self.graph.span.get_value(borrow=True)[:] = span

    @property
    def has_regimes(self) -> bool:
        """Whether a continuous state comes with a discrete one."""
        return "regimes" in self.parts.parameters

    @property
    def discrete(self) -> Discrete:
        """The states, or on a grid the regimes."""
        count = self.parts.dynamics.regimes if isinstance(self.parts, GridParts) else self.states
        return Discrete(count, np.arange(self.states) % count)

    @cached_property
    def points(self) -> Callable[[int], np.ndarray]:
        """A function from a draw to the value of g in each state."""
        function = self.graph.compile("points", lambda: [self.parts.parameters["g"]])
        return lambda number: function(number)[0]

    def labelled_paths(self, paths: np.ndarray, axes: Axes) -> xr.DataArray:
        """Label each draw's path of states. On a grid, give g and a coordinate for the regime."""
        name = f"{self.name}_state"  # -1 stands for none
        if not self.is_gridded:
            return self.labelled(paths, axes, name, per_draw=True)
        values = np.stack([self.points(number)[path] for number, path in enumerate(paths)])
        result = self.labelled(np.where(paths < 0, np.nan, values), axes, name, per_draw=True)
        regimes = (result.dims, np.fmod(paths, self.discrete.count).reshape(result.shape))
        return result.assign_coords(regime=regimes) if self.has_regimes else result

    def _check_origin(self, idata: Any) -> None:
        fitted = group(idata, "observed_data")
        if fitted and self.rv in self.model.observed_RVs and self.name not in fitted:
            raise ValueError(
                f"the result was fitted to {list(fitted)}, not to {self.name!r}. "
                "Is it from another model?"
            )
        self.draws.warn_of_strangers()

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
        options = {n: v for n, v in self.parts.options.items() if n.split("[")[0] in kept}
        self.parts = replace(self.parts, options=options)
        dims = self.model.named_vars_to_dims.get(self.name)
        values = current_value(read_observed(observed, self.support, self.parts.missing, dims))
        outer = values.ndim - self.support.event_ndim
        if values.shape[outer:] != known(self.parts.emission.event_shape):
            event = known(self.parts.emission.event_shape)
            raise ValueError(
                f"observed has shape {values.shape}, but each observation has {event}."
            )
        kind = pt.TensorType(values.dtype, (None,) * outer + values.shape[outer:])
        self._value = self.graph.stand_ins["observed"] = holding(values, kind)
        self.labels = self.labels._replace(time=time_index(observed, self.support, dims))
        self._new_labels = leading_indexes(observed, self.support, dims)
        if not self.graph.has_data:
            self._check_same_series(outer, series)
        if series is not None:
            codes, names = read_series(np.asarray(series))
            self.graph.stand_ins["series"] = holding(codes.data)
            self.parts = replace(self.parts, series=self.graph.stand_ins["series"])
            self.labels = self.labels._replace(series=names)

    def _check_same_series(self, ndim: int, series: Any) -> None:
        """Refuse new labels for rows or series whose parameters go by position."""
        arguments = [*self.parts.dynamics.arguments(self.parts.parameters).values()]
        arguments += self.parts.emission.arguments(self.parts.dynamics.states)
        sizes = known(broadcast((1,) * ndim, *(a.against_data for a in arguments)))[-ndim:]
        dims = variable_axes(self.model, self.name, known_shape(self._value)).dims  # type: ignore[arg-type]
        for axis, labels in self._new_labels.items():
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
        if self._value is None:
            raise ValueError(f"{self.name!r} is not observed in the model. Pass `observed=`.")
        try:
            self.parts.check_against(known(lengths(self._value))[: self._outer_ndim])
        except ValueError as error:
            advice = "Give covariates by `data=`, or `pm.set_data` if forecasting,"
            raise ValueError(f"{error} {advice} and labels by `series=`.") from None
        return self._value

    @property
    def _outer_ndim(self) -> int:
        return (self.rv if self._value is None else self._value).ndim - self.support.event_ndim

    @cached_property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """The data with gaps filled in by some observed value, and the rows with no exact value."""
        filled = current_value(fill_gaps(self.value, self.parts.missing, self.support)[0])
        return filled, self.inexact.all(axis=self.support.event_axes)

    def _like_the_data(self, tensor: Tensor) -> np.ndarray:
        return np.broadcast_to(current_value(tensor), known_shape(self.value))  # type: ignore[arg-type]

    @cached_property
    def inexact(self) -> np.ndarray:
        """Which numbers in the data are missing or censored."""
        return self._like_the_data(self.parts.inexact(self.value))

    @cached_property
    def censored(self) -> np.ndarray:
        """Which are censored."""
        bounds = self.parts.bounds
        return self._like_the_data(is_censored(*bounds) if bounds else pt.constant(np.False_))

    @cached_property
    def bounds(self) -> list[np.ndarray]:
        """Their intervals' lower and upper ends, which are infinite elsewhere."""
        return [self._like_the_data(end).copy() for end in open_ends(*self.parts.bounds)]

    @cached_property
    def leading(self) -> np.ndarray:
        """The rows that only serve as lags, (T,)."""
        steps = self.axes.shape[-1]
        return (
            current_value(self.parts.leading_rows(steps))
            if self.parts.lags
            else np.zeros(steps, bool)
        )

    @cached_property
    def unscored(self) -> np.ndarray:
        """The rows whose values add nothing to the likelihood, (..., T)."""
        gaps = (self.inexact & ~self.censored).all(axis=self.support.event_axes)
        return gaps | current_value(self.parts.lacks_past(self.value)) if self.parts.lags else gaps

    @cached_property
    def ruled_out(self) -> np.ndarray:
        """The states that `known_states` excludes, (K, ..., T)."""
        shape, is_known = self.axes.shape, "known_states" in self.parts.options
        found = current_value(self.parts.ruled_out(shape)) if is_known else False
        return np.broadcast_to(found, (self.states, *shape))

    @property
    def one_observation(self) -> np.ndarray:
        """Some value from the data."""
        return np.asarray(self.observations[0][(0,) * self._outer_ndim])

    @cached_property
    def starts(self) -> np.ndarray:
        """The row at which each long-format series begins."""
        return self._first_rows()

    @cached_property
    def unit_weights(self) -> np.ndarray:
        """A one for each series, under which the likelihood's gradient is the smoother."""
        return np.ones(
            prod(self.axes.shape[:-1]) * len(self.starts) * (2 if self.parts.lags else 1)
        )

    @cached_property
    def _all_axes(self) -> Axes:
        shape = known(lengths(self.rv if self._value is None else self._value))
        axes = variable_axes(self.model, self.name, tuple(map(int, shape)))  # type: ignore[arg-type]
        for axis, labels in self._new_labels.items():
            axes = axes[:axis] + Axes.of(axes.dims[axis], labels) + axes[axis + 1 :]
        at, index = self._outer_ndim - 1, self.labels.time
        dim = axes.dims[at]
        if index is None or len(index) != axes.shape[at] or self.time_name is None:
            return axes
        return axes.with_coord(self.time_name, (dim,), Axes.of(dim, index).coords[dim][1])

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
    def state_axis(self) -> Axes:
        """The axis `state`, labelled by the model's coordinate of that name if there is one."""
        taken = "state" in self._all_axes.dims
        axis = model_axis(self.model, "hidden_state" if taken else "state", self.states)
        if self.is_gridded and np.array_equal(self.points(0), self.points(len(self.draws) - 1)):
            axis = axis.with_coord("g", axis.dims, self.points(0).copy())
        if self.has_regimes:
            axis = axis.with_coord("regime", axis.dims, self.discrete.of_state)
        return axis

    @property
    def series_axis(self) -> Axes:
        """The axis `series` for long-format data, and no axis otherwise."""
        if self.labels.series is None:
            return Axes()
        if "series" in self.graph.stand_ins or isinstance(self.parts.series, pt.TensorConstant):
            return Axes.of("series", self.labels.series)
        return Axes.of("series", current_value(self.parts.series)[self.starts])

    @property
    def times(self) -> tuple[str, pd.Index]:
        """The name and values of the coordinate that best labels time."""
        coords = self.axes.coords
        name = self.time_name if self.time_name in coords else self.axes.dims[-1]
        return name, pd.Index(coords[name][1])

    @cached_property
    def structure(self) -> Any:
        """The chain's structure."""
        return self.parts.given(self.value)[0].structure

    @cached_property
    def panel_at(self) -> Callable[..., list[np.ndarray]]:
        """A function from a draw to the kernels' `log_emission` and `Panel`."""
        value = self.value

        def build() -> list[Tensor]:
            chain, log_density, shape = self.parts.given(value)
            return [chain.densities(log_density, shape), *chain.checked_panel(shape)]

        return self.graph.compile("panel", build)

    def solve(
        self,
        kernel: Callable[..., Any],
        number: int,
        *more: Any,
        specialised: bool = False,
        path: np.ndarray | None = None,
    ) -> tuple[Any, ...]:
        """Run a kernel on one draw, given any `path`. Its first result must be finite."""
        log_emission, *panel = self.panel_at(number)
        if path is not None:
            log_emission = np.where(np.arange(self.states)[:, None] == path, 0.0, -np.inf)
        structure = self.structure if specialised else general(self.structure)
        results = run(kernel, structure, log_emission, *panel, *more)
        if not np.isfinite(results[0]).all():
            raise ValueError(
                f"the data are impossible under {self.draws.describe(number)}: the log-likelihood "
                f"of {self.name!r} is {results[0].sum()}."
            )
        return results

    def numbers(self) -> Iterator[int]:
        """Count through the draws."""
        return self.draws.numbers(self.name)

    def stack(self, compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return `compute` at each draw, along a new first axis."""
        for number in self.numbers():
            result = compute(number)
            if number == 0:
                check_result_size(len(self.draws), result.shape)
                results = np.empty((len(self.draws), *result.shape), result.dtype)
            results[number] = result
        return results

    def mean(self, compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return the mean of `compute` over the draws, in memory that does not grow with them."""
        for number in self.numbers():
            if number == 0:
                total = np.array(compute(number), dtype=float)
            else:
                total += compute(number)
        return total / len(self.draws)

    def labelled(self, values: np.ndarray, axes: Axes, name: str, per_draw: bool) -> xr.DataArray:
        """Shape and label a result."""
        shape, dims, coords = axes.shape, axes.dims, dict(axes.coords)
        if per_draw:
            shape, dims = (*self.draws.shape, *shape), (*self.draws.dims, *dims)
        labelled = xr.DataArray(values.reshape(shape), coords, dims, name)
        return labelled.assign_coords(self.draws.coords) if per_draw else labelled


def check_result_size(draws: int, shape: tuple[int, ...]) -> None:
    """Refuse a result that would exhaust memory."""
    if draws * prod(shape) > 4 * SIZE_LIMIT:
        raise ValueError(
            f"{draws:,} draws of {prod(shape):,} values each exceed the limit of "
            f"{4 * SIZE_LIMIT:,}. Use fewer draws, as in `idata.isel(draw=slice(None, None, 10))`."
        )
