"""A variable's chain and emission over the steps after its data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from pmhmm.distributions.hidden import Parts
from pmhmm.inputs.probe import current_value, known, known_shape
from pmhmm.inputs.shapes import check_size
from pmhmm.kernels.weights import FILTERED, state_weights
from pmhmm.ops.chain import Panel
from pmhmm.ops.checks import obeying
from pmhmm.ops.layout import Tensor
from pmhmm.posterior.axes import Axes, continued
from pmhmm.posterior.fit import Fit, positive
from pmhmm.posterior.graph import Graph, holding, tensors_of


def _time_lengths(parts: Parts) -> dict[str, Any]:
    """Return the length of the time axis of each parameter and of the emission, where it varies."""
    arguments = parts.dynamics.arguments(parts.parameters)
    found = {name: argument.against_data[-1:] for name, argument in arguments.items()}
    found["emission"] = parts.emission.varying_shape()[-1:]
    return {name: size[0] for name, size in found.items() if size and size[0] != 1}


class Future:
    """The next `steps` of each series: in long format, S × `steps` rows, series by series."""

    def __init__(self, fit: Fit, steps: int, data: Mapping[str, Any] | None) -> None:
        self.fit, self.steps = fit, positive("steps", steps)
        self.past_rows = fit.observations[1].shape[-1]
        self.shape = (*fit.axes.shape[:-1], len(fit.starts) * self.steps)
        check_size(self.shape, fit.parts.dynamics.cells)
        self.graph = Graph(fit.draws, fit.rv, data)
        self.parts = self._extended()
        series = pt.constant(np.repeat(np.arange(len(fit.starts)), self.steps))
        self.parts = replace(self.parts, series=series)
        self._moves = self.graph.compile(("moves", self.shape, self.steps), self._build_moves)

    def _covariates(self, name: str) -> list[Tensor]:
        """Return what may bring time into an argument, among the model's own variables."""
        parts = self.fit.rv.owner.op.parts(self.fit.rv.owner.inputs)
        tensors = (
            [parts.parameters[name]] if name in parts.parameters else parts.emission.components
        )
        leaves = [v for v in self.graph.leaves(list(tensors)) if isinstance(v, pt.TensorVariable)]
        given = self.graph.stand_ins.keys() - self.graph.free.keys()
        return [v for v in leaves if v in given or self.past_rows in known_shape(v)]

    def _carry_over(self, names: list[str]) -> None:
        """Extend constants and indices that are the same all along each series: `P[subject]`."""
        starts, sizes = self.fit.starts, np.diff([*self.fit.starts, self.past_rows])
        for leaf in dict.fromkeys(leaf for name in names for leaf in self._covariates(name)):
            is_index = isinstance(leaf, SharedVariable) and "int" in leaf.dtype
            if (is_index or isinstance(leaf, Constant)) and leaf not in self.graph.stand_ins:
                values = current_value(leaf)
                if len(values) != self.past_rows:
                    continue
                if np.array_equal(values, values[starts].repeat(sizes, axis=0)):
                    kind = leaf.type.clone(shape=(None, *leaf.type.shape[1:]))
                    self.graph.stand_ins[leaf] = holding(
                        values[starts].repeat(self.steps, axis=0), kind
                    )

    def _extended(self) -> Parts:
        varying = list(_time_lengths(self.fit.parts))
        if len(self.fit.starts) > 1:
            self._carry_over(varying)
        given, rows = set(self.graph.stand_ins), self.shape[-1]
        try:
            parts = self.graph.parts(with_options=False)
            found = {name: known((size,))[0] for name, size in _time_lengths(parts).items()}
        except (ValueError, TypeError, AssertionError):  # PyTensor's, on lengths that disagree
            found = dict.fromkeys(varying)
        for name in varying:
            covariates = self._covariates(name)
            stale = [leaf for leaf in covariates if leaf not in given]
            # A length can match by chance: the future's may be the past's, and that may be K.
            by_chance = self.past_rows == self.fit.states and len(stale) < len(covariates)
            must_be_stale = rows == self.past_rows and not by_chance
            if stale and (must_be_stale or found.get(name, rows) != rows or not self._runs(name)):
                raise ValueError(self._cannot_extend(name, stale))
            if found.get(name, rows) != rows:
                shapes = {leaf.name: known_shape(self.graph.stand_ins[leaf]) for leaf in covariates}
                raise ValueError(f"{name} needs {self._rows_needed}, but data has shapes {shapes}.")
        return parts

    def _runs(self, name: str) -> bool:
        parts = self.graph.parts(with_options=False)
        tensors = [parts.parameters[name]] if name in parts.parameters else tensors_of(parts)
        try:
            for tensor in tensors:
                current_value(tensor)
        except (ValueError, AssertionError):
            return False
        except NotImplementedError:  # an emission that cannot draw
            pass
        return True

    @property
    def _rows_needed(self) -> str:
        count = len(self.fit.starts)
        each = f" ({self.steps} for each of {count} series, series by series)" if count > 1 else ""
        return f"{self.shape[-1]} future rows{each}"

    def _cannot_extend(self, name: str, stale: list[Tensor]) -> str:
        if names := [leaf.name for leaf in stale if isinstance(leaf, SharedVariable)]:
            return (
                f"{name} varies in time through the pm.Data {', '.join(map(repr, names))}. "
                f"Give {self._rows_needed} by `data={{{names[0]!r}: ...}}`."
            )
        if isinstance(stale[0], Constant):
            return (
                f"{name} varies in time through a constant of shape {stale[0].data.shape}, which "
                "cannot be extended. Hold it in a pm.Data, and give its future rows by `data=`."
            )
        return f"{name} varies in time through {stale[0].name!r}, which has no future rows."

    def _build_moves(self) -> list[Tensor]:
        chain = self.parts.chain()
        table, which, *_ = chain.panel(self.shape)
        rules = [rule for rule in chain.rules if not rule.about_start]
        return [obeying(table, rules, is_logp=False), which]

    def panel(self, number: int) -> Panel:
        """Return one draw's chain for `steps` + 1 rows of each series: its last row, and on."""
        last = self.fit.solve(state_weights, number, FILTERED)[3]
        table, which = self._moves(number)
        if len(which) != len(last):
            which = which.reshape(len(last), self.steps)[:, np.r_[0, : self.steps]].ravel()
        return Panel(table, which, last, np.arange(len(last)) * (self.steps + 1))

    def without_last_rows(self, values: np.ndarray) -> np.ndarray:
        """Drop what `panel` added from the last axis."""
        by_series = values.reshape(*values.shape[:-1], -1, self.steps + 1)
        return by_series[..., 1:].reshape(*values.shape[:-1], -1)

    @property
    def axes(self) -> Axes:
        """The axes (..., step), with `series` before `step` in long format."""
        own = self.fit.series_axis + Axes.of("step", range(1, self.steps + 1))
        name, index = self.fit.times
        times = continued(index, self.fit.starts, self.steps)
        if times is not None and name not in own.dims:
            own = own.with_coord(name, own.dims, times.reshape(own.shape))
        return self.fit.axes[:-1] + own
