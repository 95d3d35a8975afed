"""The graphs of a variable's random draws and of its support point."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm._compat.versions import new_rng, uniforms
from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.emissions.lags import ages, series_numbers
from pmhmm.inputs.series import first_rows
from pmhmm.ops.chain import Chain, path_given, simulated_path
from pmhmm.ops.graphs.layout import Tensor, expanded, lengths
from pmhmm.ops.graphs.loops import scan_graph


@dataclass(frozen=True)
class Simulator:
    """Draws a path of states first, and then data given the path."""

    parts: Parts

    def emitted(self, path: Tensor) -> Tensor:
        """Return random data, given the state at each step and the lags that the emission has."""
        return self.parts.emission.along(path, self.parts.states)

    def fed_back(self, path: Tensor, rows: Tensor, given: Tensor, is_given: Tensor) -> Tensor:
        """Draw data step by step, each from the last few, but keep those that are given.

        `rows`, (L,), is the emission's row for each step. The others are (..., L), and then for the
        last two any channels. An emission that varies in time is drawn whole at every step.
        """
        parts = self.parts
        axis, dtype = path.ndim - 1, parts.emission.support.dtype
        by_time = [pt.moveaxis(each, axis, 0) for each in (path, given.astype(dtype), is_given)]
        state, value, keep, row = now = [each[0].type() for each in (*by_time, rows)]
        outer = lengths(state)
        shape = (*lengths(path)[:-1], parts.lags, *parts.emission.event_shape)
        first = pt.broadcast_to(pt.expand_dims(by_time[1][0], axis), shape)
        window, alone = first.type(), parts.with_constant_lags()
        varies = alone.emission.varies_in_time(parts.dynamics.states)
        steps, every = parts.shape[-1] if varies else 1, (slice(None),) * axis
        past = expanded(pt.expand_dims(window, axis), (*outer, steps, *lengths(window)[axis:]))
        fed, states = parts.with_past(past), expanded(state[..., None], (*outer, steps))
        if parts.emission.has_partial_vectors:
            seen = (pt.expand_dims(each, axis) for each in (value, keep))
            drawn = fed.emission.completed(states, fed.states, *seen)
        else:
            drawn = simulator_of(fed).emitted(states)
        new = pt.switch(keep, value, drawn[(*every, row if varies else 0)])
        after = pt.concatenate([pt.expand_dims(new, axis), window[(*every, slice(-1))]], axis=axis)
        after = pt.specify_shape(after, first.type.shape)
        made = [*parts.parameters.values(), *parts.emission.components]
        windows = scan_graph(
            (first, window, after), dict(zip(now, (*by_time, rows), strict=True)), made_before=made
        )
        return pt.moveaxis(windows[(slice(None), *every, 0)], 0, axis)

    def from_initial(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """Return `initial` laid along the rows, and which rows those are."""
        parts = self.parts
        steps, event_ndim = parts.shape[-1], parts.emission.support.event_ndim
        age, initial = ages(first_rows(parts.series), steps), parts.options["initial"]
        axis = initial.ndim - event_ndim - 2
        number = series_numbers(age) % initial.shape[axis]
        rows = initial[(slice(None),) * axis + (number, pt.minimum(age, parts.lags - 1))]
        full = (*lengths(path), *parts.emission.event_shape)
        leading = pt.shape_padright(age < parts.lags, event_ndim)
        return pt.broadcast_to(rows, full), pt.broadcast_to(leading, full)

    def _path(self, noise: Tensor, chain: Chain, panel: Any) -> Tensor:
        parts = self.parts
        if "known_states" not in parts.options:
            return simulated_path(chain.structure, panel, noise, parts.shape)
        logs = chain.densities(
            pt.switch(
                parts.masks.ruled_out(parts.state_labels, parts.shape), -np.inf, np.float64(0)
            ),
            parts.shape,
        )
        return path_given(chain.structure, logs, panel, noise, parts.shape)

    def drawn_path(self) -> Tensor:
        """Return random states, given those that are known."""
        parts = self.parts
        chain = parts.chain(entries=parts.options.get("entries")).as_written()
        noise = uniforms(new_rng(), parts.shape)[1]
        return self._path(noise, chain, chain.checked_panel(parts.shape))

    def drawn(self) -> Tensor:
        """Return random data, given the states that are known. They are not censored."""
        path = self.drawn_path()
        if not self.parts.lags:
            return self.emitted(path)
        return self.fed_back(path, pt.arange(self.parts.shape[-1]), *self.from_initial(path))

    def support_point(self) -> Tensor:
        """Return support points along the median move from each state: a path it can take."""
        parts = self.parts
        chain = parts.chain(entries=parts.options.get("entries"))
        path = self._path(pt.full(parts.shape, 0.5), chain, chain.panel(parts.shape))
        return parts.with_constant_lags().emission.along(path, parts.states, typical=True)


@singledispatch
def simulator_of(parts: Parts) -> Simulator:
    """Return the family's `Simulator`."""
    return Simulator(parts)
