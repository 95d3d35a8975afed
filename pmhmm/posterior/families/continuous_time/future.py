"""The rows after the data, at any times."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.errors import warn
from pmhmm.inputs.times import unit_length
from pmhmm.inputs.trial_values import current_value
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.future import Future
from pmhmm.posterior.binding.graph import stand_in_for


class TimedFuture(Future):
    """Each series keeps the rates of its last row, unless `data` gives covariates of `Q`."""

    @cached_property
    def _holds_rates(self) -> bool:
        return not any(
            isinstance(v, SharedVariable) and v in self.graph.stand_ins for v in self._leaves("Q")
        )

    @property
    def _elapsed(self) -> np.ndarray:
        return np.arange(1.0, self.steps + 1) if self.horizon.times is None else self.horizon.times

    def _timing(self) -> dict[str, np.ndarray]:
        each = {"gaps": np.diff(self._elapsed, prepend=0), "exact": self.horizon.exact}
        shape = (*(self.fit.axes[:-1] + self.fit.series_axis).shape, self.steps)
        return {
            name: np.broadcast_to(values, shape).reshape(self.shape).copy()
            for name, values in each.items()
            if values is not None
        }

    def _by_step(self, parts: Parts) -> list[Tensor]:
        return [] if self._holds_rates else super()._by_step(parts)

    def _varying(self) -> list[str]:
        unneeded = {"times", "exact", "Q" if self._holds_rates else None}
        return [name for name in super()._varying() if name not in unneeded]

    def _extended(self) -> Parts:
        parts, stand_ins = super()._extended(), self.graph.stand_ins
        own = {"Q": parts.parameters["Q"]} | {
            n: v for n, v in parts.parameters.items() if n == "past"
        }
        for name, values in self._timing().items():
            own[name] = stand_ins[name] = stand_in_for(
                values, pt.TensorType(values.dtype, self.shape)
            )
        self._warn_of_unknown_rates()
        return replace(parts, parameters=own | ({"held": pt.ones(())} if self._holds_rates else {}))

    def _warn_of_unknown_rates(self) -> None:
        if not (fit := self.fit).unknown:
            return
        is_unknown = np.broadcast_to(current_value(fit.unknown.by_argument()["Q"]), fit.axes.shape)
        Q = current_value(fit.parts.parameters["Q"])
        is_alive = fit.likelihood(0).smoothed[Q.reshape(-1, *Q.shape[-2:]).any(axis=(0, 2))].any(0)
        if count := (is_unknown.ravel() & fit.is_last & is_alive).sum():
            warn(
                f"A covariate of Q is NaN in the last row of {count} series, whose forecasts use "
                "that of another row. Fill it in, as with the series' last known value."
            )

    @property
    def axes(self) -> Axes:
        fit, elapsed = self.fit, self._elapsed
        own = fit.series_axis + Axes.of("step", range(1, self.steps + 1))
        own = own.with_coord("elapsed", ("step",), elapsed)
        index = fit.labels.time
        is_own_times = isinstance(fit.parts.parameters["times"], pt.TensorConstant)
        is_own_times &= (
            self.end.is_of_fit and not fit.is_new and fit.parts.parameters["times"].ndim == 1
        )
        if is_own_times and index is not None and fit.times.equals(index):
            is_dated = index.dtype.kind in "mM"
            later = pd.Index(elapsed) * (unit_length(fit.labels.unit) if is_dated else 1)
            lasts = (
                pd.Series(index)
                .groupby(np.searchsorted(fit.starts, range(len(index)), "right"))
                .max()
            )
            if (is_dated or index.dtype.kind in "iuf") and fit.times.name not in own.coords:
                times = np.stack([np.asarray(last + later) for last in lasts])
                own = own.with_coord(fit.times.name, own.dims, times.reshape(own.shape))
        return fit.axes[:-1] + own
