"""A chain in a PyTensor graph: from the user's shape rule to the kernels' flat panels."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import config
from pytensor.graph.basic import Apply

from pmhmm.kernels.chains.structure import Structure, dimensions, general
from pmhmm.kernels.recursions.decoding import sample_paths
from pmhmm.kernels.recursions.simulation import simulate
from pmhmm.ops import simplex  # noqa: F401  # its rewrite acts on `Likelihood`
from pmhmm.ops.base.kernel_op import KernelOp
from pmhmm.ops.base.value_and_gradient import NO_WEIGHTS
from pmhmm.ops.emissions import vectorised  # noqa: F401  # likewise
from pmhmm.ops.emissions.flattening import series_end_to_end
from pmhmm.ops.graphs.checks import Rule, require, with_parameter_checks
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import (
    Shape,
    Tensor,
    broadcast,
    expanded,
    flatten_leading,
    lengths,
    positions,
)
from pmhmm.ops.graphs.lookups import Lookup
from pmhmm.ops.likelihood import likelihood


class Panel(NamedTuple):
    """The arrays that `kernels.recursions.panel` describes."""

    table: Any
    which: Any
    init: Any
    starts: Any


class Simulate(KernelOp):
    """A panel and (R,) uniform numbers to (R,) states."""

    kernel = simulate
    input_dtypes = ("float64", "int64", "float64", "int64", "float64")

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[-1].type.clone(dtype="int64")]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[-1]]


class SamplePaths(KernelOp):
    """Log densities, a panel and (R,) uniform numbers to (S,) log-likelihoods and (R,) states."""

    kernel = sample_paths
    input_dtypes = ("float64", *Simulate.input_dtypes)

    def output_types(self, *inputs: Tensor) -> list[pt.TensorType]:
        return [inputs[-2].type.clone(dtype="float64"), inputs[-1].type.clone(dtype="int64")]

    def output_shapes(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes[-2:]


@dataclass(frozen=True)
class Chain:
    """A Markov chain on M cells for data of shape (..., T), with S series along the time axis."""

    structure: Structure
    table: Tensor  # broadcasts to (..., T, W): the move into each step
    init: Tensor  # broadcasts to (..., S, M)
    starts: Tensor  # (S,) where each series begins
    rules: list[Rule]
    # So many rows before each start are laid out as a series of their own, which has no densities.
    lead: int = 0
    # If `table` is `distinct[index]`, those two: (N, W) and (..., T). Then it is never computed.
    shared: tuple[Tensor, Tensor] | None = None
    # The user's own lookup, if `shared` was found by looking through it.
    lookup: Lookup | None = None
    # Each chain starts so many rows later, (..., S). Those rows join any that `lead`.
    entries: Tensor | None = None

    def data_shape(self, *shapes: Shape) -> Shape:
        """Broadcast the shapes, each (..., T), against the chain's own."""
        return broadcast(*shapes, lengths(self.table)[:-1], (*lengths(self.init)[:-2], 1))

    def panel(self, shape: Shape) -> Panel:
        """Lay the chain out for data of that shape."""
        *batch, steps = shape
        per_series = (*batch, *lengths(self.starts))
        table, which = self._moves(shape, per_series)
        init = pt.broadcast_to(self.init, (*per_series, lengths(self.init)[-1]))
        starts = positions((*batch, 1), (False,) * len(batch) + (True,)) * steps + self.starts
        init, starts = flatten_leading(init, 1), starts.ravel()
        if self.entries is not None:
            late, owners, is_modelled = self._pieces(shape)
            init, starts = (
                init[owners],
                starts[owners] + pt.switch(is_modelled, late[owners], -self.lead),
            )
        elif self.lead:
            init, starts = init.repeat(2, axis=0), (starts[:, None] - [self.lead, 0]).ravel()
        return Panel(table, which.ravel(), init, starts)

    def _pieces(self, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
        """Return each series' entry; and for each in the panel, whose it is and if it has data."""
        late = pt.broadcast_to(self.entries, (*shape[:-1], *lengths(self.starts))).ravel()
        pieces = pt.flatnonzero(pt.stack([late + self.lead > 0, late >= 0], axis=1))
        return late, pieces // 2, pieces % 2

    def _moves(self, shape: Shape, per_series: Shape) -> tuple[Tensor, Tensor]:
        message = "A P that varies needs one matrix for each step and series of the data."
        if self.shared:
            table, index = self.shared
            index = require(index, pt.eq(index.shape[-1], shape[-1]), message)
            return table, expanded(pt.switch(index < 0, index + table.shape[0], index), shape)
        table = pt.atleast_Nd(self.table, n=len(shape) + 1)
        repeated = table.type.broadcastable[:-1]
        sizes = zip(lengths(table), shape, repeated, strict=False)
        fits = [pt.eq(own, wanted) for own, wanted, repeats in sizes if not repeats]
        table = require(table, fits, message) if fits else table
        each = (*per_series[:-1], per_series[-1] * (2 if self.lead else 1))
        is_by_series = repeated[-1] and self.entries is None
        which = pt.broadcast_to(positions(shape, repeated), each if is_by_series else shape)
        return flatten_leading(table, 1), which

    def densities(self, log_emission: Tensor, shape: Shape) -> Tensor:
        """Lay log densities that broadcast to (K, ..., T) out as (K, R)."""
        states = dimensions(self.structure)[0] or lengths(self.init)[-1]
        flat = series_end_to_end(expanded(log_emission, (states, *shape)))
        message = "The emission needs one distribution for each step and series of the data."
        return require(flat, pt.eq(flat.shape[1], prod(shape)), message)

    def logp(self, log_emission: Tensor, shape: Shape, series: int = 1) -> Tensor:
        """Return log p(y), shape (...), from log densities that broadcast to (K, ..., T).

        The number of `series` that the data now have only chooses the kernel.
        """
        moves_by_row = (1, *self.table.type.shape)[-2] != 1
        op = likelihood(self.structure, series if self.entries is None else 1, moves_by_row)
        densities = self.densities(guard_gradient(log_emission), shape)
        by_series = op(densities, *self.panel(shape), NO_WEIGHTS)
        if self.shared and self.lookup:
            panel = self.as_written().panel(shape)
            written = op(densities, *panel, NO_WEIGHTS)
            by_series = self.lookup.shortcut(written, by_series)
        if self.entries is not None:
            late, owners, _ = self._pieces(shape)
            by_series = pt.zeros(late.shape, by_series.dtype)[owners].inc(by_series)
        logp = by_series.reshape((*shape[:-1], -1)).sum(axis=-1)
        return with_parameter_checks(logp.astype(config.floatX), self.rules, is_logp=True)

    def as_written(self) -> "Chain":
        """Return the chain that depends on the user's `P` itself, and not on its parts."""
        return replace(self, shared=None, lookup=None) if self.lookup else self

    def without_start_rules(self) -> "Chain":
        """Return the chain for uses that never read `init`, such as a forecast."""
        return replace(self, rules=[rule for rule in self.rules if not rule.about_start])

    def checked_panel(self, shape: Shape) -> Panel:
        """Like `panel`, and a broken rule is an error."""
        panel = self.panel(shape)
        return panel._replace(table=with_parameter_checks(panel.table, self.rules, is_logp=False))


def simulated_path(structure: Structure, panel: Panel, uniforms: Tensor, shape: Shape) -> Tensor:
    """Return states, shape (..., T), from as many uniform numbers."""
    return Simulate(general(structure))(*panel, uniforms.ravel()).reshape(shape)


def path_given(
    structure: Structure, log_emission: Tensor, panel: Panel, uniforms: Tensor, shape: Shape
) -> Tensor:
    """Like `simulated_path`, given log densities (K, R) that rule some states out."""
    logp, path = SamplePaths(general(structure))(log_emission, *panel, uniforms.ravel())
    return require(path, logp > -np.inf, "The chain cannot take the known states.").reshape(shape)
