"""A variable's chain and emission over the steps after its data."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pmhmm.distributions.base.continuation import continuation_of
from pmhmm.distributions.base.covariates import with_stand_ins
from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.shapes import check_size
from pmhmm.inputs.trial_values import current_value, known, known_shape
from pmhmm.kernels.chains.structure import general
from pmhmm.ops.chain import Panel
from pmhmm.ops.graphs.layout import Tensor, lengths, static
from pmhmm.posterior.binding.axes import Axes, continued
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.graph import Graph, stand_in_for
from pmhmm.posterior.binding.horizon import Horizon
from pmhmm.posterior.binding.series_end import SeriesEnd


def _parts_of(graph: Graph) -> Parts:
    return graph.sized(with_stand_ins(graph.parts(with_options=False), graph.parameters))


class Future:
    """The next `steps` of each series: in long format, S × `steps` rows, series by series."""

    def __init__(
        self,
        fit: Fit,
        horizon: Horizon,
        data: Mapping[str, Any] | None,
        end: SeriesEnd | None = None,
    ) -> None:
        self.fit, self.horizon, self.steps = fit, horizon, horizon.steps
        self.past_rows = fit.observations.gaps.shape[-1]
        self.shape = (*fit.axes.shape[:-1], len(fit.starts) * self.steps)
        check_size(self.shape, fit.parts.dynamics.cells)
        self.graph = Graph(fit.draws, fit.rv, data, span=fit.graph.span)
        self._warn_of_unused_data()
        self.parts = self._extended()
        series = pt.constant(np.repeat(np.arange(len(fit.starts)), self.steps))
        self.parts = replace(self.parts, series=series, shape=self.shape)
        self.end = SeriesEnd(fit) if end is None else end
        self.structure = general(
            continuation_of(self.parts).chain_ahead([kind() for kind in self.end.kinds]).structure
        )

    def renewed(self, horizon: Horizon, data: Mapping[str, Any] | None, end: SeriesEnd) -> Self:
        """Return as many steps after another end, with `data` of the same names and shapes."""
        other = copy(self)
        other.horizon = horizon
        other.graph, other.end = self.graph.renewed(data, **other._timing()), end
        other.__dict__.pop("_moves", None)
        return other

    def _timing(self) -> dict[str, np.ndarray]:
        """Return the parameters that the horizon sets."""
        return {}

    def _by_step(self, parts: Parts) -> list[Tensor]:
        return continuation_of(parts).by_step()

    def _over_time(self, parts: Parts) -> list[np.ndarray]:
        """Return the moves and one observation's log densities as they are now, with time last."""
        densities = parts.with_constant_lags().emission.at_one_value(self.fit.one_observation)
        return [current_value(each) for each in (*self._by_step(parts), densities)]

    def _past(self, leaf: Tensor) -> Tensor:
        """Return what a model's variable is in the data before the forecast."""
        return self.fit.graph.stand_ins.get(leaf, leaf)

    def _leaves(self, name: str | None = None) -> list[Tensor]:
        """Return the model's variables that go into one argument, or into any."""
        parts = self.fit.rv.owner.op.parts(self.fit.rv.owner.inputs)
        each = {key: [value] for key, value in parts.parameters.items()}
        each["emission"] = list(parts.emission.components)
        leaves = self.graph.leaves(parts.tensors if name is None else each[name])
        points = [parts.parameters.get(placeholder) for placeholder in ("g", "regime", "past")]
        return [v for v in leaves if isinstance(v, pt.TensorVariable) and v not in points]

    def _covariates(self, name: str) -> list[Tensor]:
        """Return what may bring time into an argument."""
        return [
            leaf for leaf in self._leaves(name) if self.past_rows in known_shape(self._past(leaf))
        ]

    def _warn_of_unused_data(self) -> None:
        observed = self.graph.leaves([self.fit.model.rvs_to_values[self.fit.named]])
        for leaf in (self.graph.stand_ins.keys() & set(observed)) - set(self._leaves()):
            message = (
                f"data[{leaf.name!r}] is not used. To forecast from other data, pass `observed=`."
            )
            warn(message)

    def _varying(self) -> list[str]:
        """Name the arguments that vary in time."""
        parts = self.fit.parts.with_constant_lags()
        arguments = parts.dynamics.arguments(parts.parameters)
        sizes = {name: argument.against_data[-1:] for name, argument in arguments.items()}
        sizes["emission"] = lengths(parts.emission.at_one_value(self.fit.one_observation))[-1:]
        told = known if self.past_rows > 1 else static
        return [name for name, size in sizes.items() if size and told(size) != (1,)]

    def _carry_over(self, names: list[str]) -> None:
        """Extend constants and indices that are the same all along each series: `P[subject]`."""
        starts, sizes = self.fit.starts, np.diff([*self.fit.starts, self.past_rows])
        for leaf in dict.fromkeys(leaf for name in names for leaf in self._covariates(name)):
            is_index = isinstance(leaf, SharedVariable) and "int" in leaf.dtype
            if (is_index or isinstance(leaf, Constant)) and leaf not in self.graph.stand_ins:
                values = current_value(self._past(leaf))
                if len(values) != self.past_rows:
                    continue
                if np.array_equal(values, values[starts].repeat(sizes, axis=0)):
                    kind = leaf.type.clone(shape=(None, *leaf.type.shape[1:]))
                    self.graph.stand_ins[leaf] = stand_in_for(
                        values[starts].repeat(self.steps, axis=0), kind
                    )

    def _extended(self) -> Parts:
        varying = self._varying()
        if len(self.fit.starts) > 1 or self.fit.graph.has_data:
            self._carry_over(varying)
        given = dict(self.graph.stand_ins)
        self.graph.check_indices()
        if varying and not any(self._goes_on_from_the_past(given, side) for side in (0, -1)):
            raise ValueError(self._cannot_extend(varying, given))
        return self.graph.sized(self.graph.parts(with_options=False))

    def _goes_on_from_the_past(self, given: dict[Tensor, Tensor], side: int) -> bool:
        """Whether the future rows alone give what they give when they follow the past ones.

        Of several axes that could be time in one array, `side` takes the first or the last.
        """
        rows, whole = self.shape[-1], Graph(self.fit.draws, self.fit.rv, None, span=self.graph.span)
        try:
            for leaf, stand_in in given.items():
                past, future = current_value(self._past(leaf)), stand_in.get_value()
                pairs = enumerate(zip(past.shape, future.shape, strict=True))
                axes = [axis for axis, pair in pairs if pair == (self.past_rows, rows)]
                joined = np.concatenate([past, future], axes[side]) if axes else future
                whole.stand_ins[leaf] = stand_in_for(joined, stand_in.type)
            alone, following = (self._over_time(_parts_of(g)) for g in (self.graph, whole))
        except (ValueError, TypeError, AssertionError, IndexError):  # lengths that disagree
            return False
        before = self._over_time(self.fit.parts)
        return all(
            old.shape[-1] == new.shape[-1] == both.shape[-1] == 1
            or (
                (new.shape[-1], both.shape[-1]) == (rows, self.past_rows + rows)
                and np.allclose(new, both[..., -rows:], equal_nan=True)
            )
            for old, new, both in zip(before, alone, following, strict=True)
        )

    @property
    def _rows_needed(self) -> str:
        count = len(self.fit.starts)
        each = f" ({self.steps} for each of {count} series, series by series)" if count > 1 else ""
        return f"{self.shape[-1]} future rows{each}"

    def _cannot_extend(self, varying: list[str], given: dict[Tensor, Tensor]) -> str:
        stale = [(name, v) for name in varying for v in self._covariates(name) if v not in given]
        for name, leaf in stale:
            if isinstance(leaf, SharedVariable):
                return (
                    f"{name} varies in time through the pm.Data {leaf.name!r}. "
                    f"Give {self._rows_needed} by `data={{{leaf.name!r}: ...}}`."
                )
        for name in varying:
            shapes = {v.name: known_shape(given[v]) for v in self._covariates(name) if v in given}
            if any(self.shape[-1] not in shape for shape in shapes.values()):
                return f"{name} needs {self._rows_needed}, but data has shapes {shapes}."
        advice = (
            "Hold each covariate's final values in a pm.Data, and give its future rows by `data=`."
        )
        for name, leaf in stale:
            what = (
                f"a constant of shape {leaf.data.shape}"
                if isinstance(leaf, Constant)
                else repr(leaf.name)
            )
            return f"{name} varies in time through {what}, which cannot be extended. {advice}"
        return (
            f"{' or '.join(varying)} is computed along time, as by a mean, a running sum, a lag or "
            f"`arange`, so future rows alone do not give it. {advice}"
        )

    @cached_property
    def _moves(self) -> Callable[..., list[np.ndarray]]:
        def build(*carried: Tensor) -> list[Tensor]:
            return [
                *continuation_of(self.parts)
                .chain_ahead(carried)
                .without_start_rules()
                .checked_panel(self.shape)[:2]
            ]

        return self.graph.compile("moves", build, self.end.kinds)

    def panel(self, number: int, path: np.ndarray | None = None) -> Panel:
        """Return one draw's chain for `steps` + 1 rows of each series: its last row, and on."""
        last = self.end.filtered(number, path)
        table, which = self._moves(number, *self.end.carried(number))
        if len(which) != len(last):
            which = which.reshape(len(last), self.steps)[:, np.r_[0, : self.steps]].ravel()
        return Panel(table, which, last, np.arange(len(last)) * (self.steps + 1))

    @property
    def knows_its_lags(self) -> bool:
        """Whether the last values that the next step takes are exact."""
        return not (self.parts.lags and self.end.window.inexact.any())

    def check_knows_its_lags(self) -> None:
        """Refuse to go on from a gap."""
        if not self.knows_its_lags:
            raise ValueError(
                f"the next step takes the last {self.parts.lags} values, and one is missing. "
                "Forecast from before that gap, by `observed=`."
            )

    def without_last_rows(self, values: np.ndarray) -> np.ndarray:
        """Drop what `panel` added from the last axis."""
        by_series = values.reshape(*values.shape[:-1], -1, self.steps + 1)
        return by_series[..., 1:].reshape(*values.shape[:-1], -1)

    @property
    def axes(self) -> Axes:
        """The axes (..., step), with `series` before `step` in long format."""
        own = self.fit.series_axis + Axes.of("step", range(1, self.steps + 1))
        name, index = self.fit.times.name, self.fit.times
        times = continued(index, self.fit.starts, self.steps) if self.end.is_of_fit else None
        if times is not None and name not in own.dims:
            own = own.with_coord(name, own.dims, times.reshape(own.shape))
        return self.fit.axes[:-1] + own
