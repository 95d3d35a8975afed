"""A chain's moves and stationary distribution at each draw, whatever the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.trial_values import current_value, known
from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.normal_moves import Gaussian, log_moves
from pmhmm.kernels.recursions.panel import SIZE_LIMIT
from pmhmm.ops.graphs.checks import with_parameter_checks
from pmhmm.ops.graphs.layout import Shape, Tensor, broadcast, lengths
from pmhmm.ops.uniformisation import Exponentials
from pmhmm.posterior.binding.axes import Axes, model_axis
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.states import States

#: The unit of a chain in discrete time whose steps are of unequal length.
VISITS = "visits"


def _summing(group: np.ndarray, groups: int) -> sparse.csr_array:
    """Return the matrix that adds up the rows of each group."""
    items = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, items)), (groups, len(group)))


class Settled(NamedTuple):
    """One draw's chain, with the N cases on the last axis."""

    moves: np.ndarray  # (E, N) each edge's probability
    occupancy: np.ndarray  # (M, N) the stationary distribution; NaN if there are several
    mean_stay: np.ndarray  # (K, N)


def _matrix_per_series(fit: Fit) -> Tensor | None:
    """If P is `each[subject]` in long format, return one matrix for each series."""
    if fit.labels.series is None or not (lookup := fit.parts.chain().lookup):
        return None
    index = current_value(lookup.index)
    changes = np.flatnonzero(np.diff(index)) + 1
    is_by_series = len(index) == fit.axes.shape[-1] and np.isin(changes, fit.starts).all()
    return lookup.each[lookup.index[fit.starts]] if is_by_series else None


class LongRun:
    """The distinct cases of a chain: one, or one for each series or time along which it varies."""

    #: Whether a stay may have any length, and not only a whole number of steps.
    is_in_time = False

    def __init__(self, states: States, *also_varying: Shape, names_states: bool = True) -> None:
        """Unless results name the states, each draw of a model that states no grid has its own."""
        fit = states.fit
        parts, self.rows = self._one_step(fit), cast(Any, slice(None))
        is_steady = all(shape[-1:] in ((), (1,)) for shape in also_varying)
        if is_steady and (P := _matrix_per_series(fit)) is not None:
            series = np.arange(len(fit.starts))
            parts = replace(parts, parameters=parts.parameters | {"P": P})
            parts, self.rows = replace(parts, series=pt.constant(series)), series
        self.fit, chain = fit, parts.chain().without_start_rules()
        self.structure, self.state_axis = chain.structure, self._prepare(states, names_states)
        self.covariates = fit.graph.leaves([chain.table])
        self._moves = chain.table
        self._index()
        outer = broadcast((1,) * len(fit.axes.dims), lengths(chain.table)[:-1], *also_varying)
        self.outer = tuple(size or 1 for size in known(outer))

        def build() -> list[Tensor]:
            table = with_parameter_checks(chain.table, chain.rules, is_logp=False)
            return [table, *parts.dynamics.long_run(parts.parameters)]

        self._table = fit.graph.compile(("table", isinstance(self.rows, slice)), build)

    def _one_step(self, fit: Fit) -> Parts:
        """Return the parts whose chain's moves are described."""
        return replace(fit.parts, lags=0)

    @property
    def unit(self) -> str:
        """What a length of time is counted in."""
        ops = (v.owner.op for v in ancestors([self._moves]) if v.owner)
        return VISITS if any(isinstance(op, Exponentials) for op in ops) else "steps"

    def _prepare(self, states: States, names_states: bool) -> Axes:
        """Size the states for the long run, and return the axis on which results name them."""
        return states.axis

    def _names(self, state: np.ndarray) -> np.ndarray:
        return state % self.fit.regimes.count

    def _index(self) -> None:
        self.__dict__.pop("_by_pair", None)
        self.edges = seam.edges(seam.sized(self.structure, self.fit.states))
        source, target, _, state = self.edges
        #: The state of each cell as results name it: on a grid with regimes, the regime.
        self.named = self._names(state)
        self.count = count = int(self.named.max()) + 1
        self.by_source, self.by_target = _summing(source, len(state)), _summing(target, len(state))
        self.by_state = _summing(self.named, count)

    @cached_property
    def _by_pair(self) -> sparse.csr_array:
        pairs = self.named[self.edges.source] * self.count + self.named[self.edges.target]
        return _summing(pairs, self.count**2)

    def by_series_if_possible(self, *others: Callable[[int], np.ndarray]) -> None:
        """Keep one row per series, if what varies along long-format rows is the same within each.

        `others` give a draw's further arrays of shape (..., T, n).
        """
        fit = self.fit
        is_by_row = isinstance(self.rows, slice) and self.outer[-1] == fit.axes.shape[-1]
        if fit.labels.series is None or not is_by_row:
            return
        firsts = np.repeat(fit.starts, np.diff([*fit.starts, self.outer[-1]]))
        for number in {0, len(fit.draws) - 1}:
            for values in (self._table(number)[0], *(other(number) for other in others)):
                full = np.broadcast_to(values, (*self.outer, values.shape[-1]))
                if not np.array_equal(full, full[..., firsts, :], equal_nan=True):
                    return
        self.rows = fit.starts

    @property
    def varies_in_time(self) -> bool:
        """Whether there is a case for each time."""
        return self.outer[-1] > 1 and isinstance(self.rows, slice)

    @property
    def axes(self) -> Axes:
        """The axes along which the cases lie."""
        own, axes = self.fit.axes, Axes()
        for n, size in enumerate(self.outer[-len(own.dims) :]):
            if n == len(own.dims) - 1 and not isinstance(self.rows, slice):
                axes += self.fit.series_axis
            elif size > 1:
                same = size == own.shape[n]
                axes += own[n : n + 1] if same else model_axis(self.fit.model, own.dims[n], size)
        return axes

    def cases(self, values: np.ndarray) -> np.ndarray:
        """Turn what broadcasts to (..., T, n) into (N, n)."""
        full = np.broadcast_to(values, (*self.outer, values.shape[-1]))
        return full[..., self.rows, :].reshape(-1, values.shape[-1])

    def table(self, number: int) -> np.ndarray:
        """Return a draw's moves as the kernels take them, (N, W)."""
        with np.errstate(divide="ignore"):
            return self.cases(self._table(number)[0])

    def rates(self, number: int) -> np.ndarray:
        """Return a draw's Q with a diagonal of zeros, (N, K, K)."""
        raise NotImplementedError  # `pmhmm.limits` lets only a chain in continuous time get here

    def at(self, number: int) -> Settled:
        """Return a draw's chain."""
        if (entries := len(self.edges.source) * prod(self.outer)) > SIZE_LIMIT:
            raise ValueError(
                f"the chain varies so much that this needs {entries:,} transition probabilities "
                "for each draw. Fix the covariates at a few rows by `data=`."
            )
        with np.errstate(divide="ignore"):
            theta, occupancy, mean_stay = (self.cases(values).T for values in self._table(number))
        theta = log_moves(theta.T).T if isinstance(self.structure, Gaussian) else theta
        moves = np.exp(theta) if seam.is_logarithmic(self.structure) else theta
        if not seam.has_rows(self.structure):
            moves = np.vstack([moves, np.ones(moves.shape[1])])[self.edges.factors].prod(axis=1)
        return Settled(moves, occupancy, mean_stay)

    def settled(self, number: int) -> Settled:
        """Like `at`, for uses that need a stationary distribution."""
        found = self.at(number)
        if np.isnan(found.occupancy).any():
            raise ValueError(
                f"under {self.fit.draws.describe(number)} the chain has no unique stationary "
                "distribution, as some states never reach others."
            )
        return found

    def _flows(self, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        flows = self._by_pair @ (weights[self.edges.source] * moves)
        return flows.T.reshape(-1, self.count, self.count)

    def flows(self, number: int) -> np.ndarray:
        """Return Pr(state i, then state j), (N, K, K)."""
        return self._flows(*self.settled(number)[:2])

    def between_states(self, number: int) -> np.ndarray:
        """Return Pr(state j next | state i), (N, K, K); in the long run, if a state has cells."""
        if len(self.edges.state) == self.count:
            return self._flows(self.at(number).moves, np.ones((self.count, 1)))
        flows = self.flows(number)
        with np.errstate(invalid="ignore"):
            return flows / flows.sum(axis=-1, keepdims=True)

    def entries(self, number: int, leaving: np.ndarray) -> np.ndarray:
        """Return the cells in which each state's stays begin, given the moves that end one."""
        cells = np.zeros((len(self.named), 1))
        cells[np.unique(self.named, return_index=True)[1]] = 1.0
        return cells

    def stay_probabilities(self, number: int, longest: int) -> np.ndarray:
        """Return the probability that a stay ends in each of its steps, (N, K, longest)."""
        moves, (source, target, _, _) = self.at(number).moves, self.edges
        within = (self.named[source] == self.named[target])[:, None]
        leaving, ended = self.by_source @ (moves * ~within), []
        alive = self.entries(number, moves * ~within)
        for _ in range(longest):
            ended.append(self.by_state @ (alive * leaving))
            alive = self.by_target @ (alive[source] * moves * within)
        return np.stack(ended).T

    def result(self, compute: Callable[[int], np.ndarray], axes: Axes, name: str) -> xr.DataArray:
        """Compute and label something with one value per draw and case."""
        return self.fit.labelled(self.fit.stack(compute), self.axes + axes, name, per_draw=True)
