"""What the chain implies in the long run, whatever the data."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Unpack, cast

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import sparse

from pmhmm.distributions.higher_order import HigherOrder
from pmhmm.inputs.probe import current_value, known
from pmhmm.kernels import structure as seam
from pmhmm.kernels.gaussian import Gaussian, log_moves
from pmhmm.kernels.panel import SIZE_LIMIT
from pmhmm.ops.checks import obeying
from pmhmm.ops.layout import Shape, Tensor, broadcast, lengths
from pmhmm.posterior import spans
from pmhmm.posterior.arguments import Source, positive, public
from pmhmm.posterior.axes import Axes, model_axis
from pmhmm.posterior.fit import Fit


def _summing(group: np.ndarray, groups: int) -> sparse.csr_array:
    """Return the matrix that adds up the rows of each group."""
    items = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, items)), (groups, len(group)))


class Settled(NamedTuple):
    """One draw's chain, with the N cases on the last axis."""

    moves: np.ndarray  # (E, N) each edge's probability
    occupancy: np.ndarray  # (M, N) the stationary distribution; NaN if there are several
    mean_stay: np.ndarray  # (K, N)


def _has_a_matrix_per_series(fit: Fit) -> bool:
    """Whether P is `each[subject]` in long format, so that one row of a series stands for all."""
    if "index" not in fit.parts.parameters or fit.labels.series is None:
        return False
    index = current_value(fit.parts.parameters["index"])
    changes = np.flatnonzero(np.diff(index)) + 1
    return len(index) == fit.axes.shape[-1] and bool(np.isin(changes, fit.starts).all())


class LongRun:
    """The distinct cases of a chain: one, or one for each series or time along which it varies."""

    def __init__(self, fit: Fit, *also_varying: Shape, names_states: bool = True) -> None:
        """Unless results name the states, each draw of a model that states no grid has its own."""
        parts, self.rows = replace(fit.parts, lags=0), cast(Any, slice(None))
        if _has_a_matrix_per_series(fit) and all(
            shape[-1:] in ((), (1,)) for shape in also_varying
        ):
            index, series = parts.parameters["index"][fit.starts], np.arange(len(fit.starts))
            parts = replace(parts, parameters=parts.parameters | {"index": index})
            parts, self.rows = replace(parts, series=pt.constant(series)), series
        self.fit, chain = fit, parts.chain().without_start_rules()
        self._structure, self._own_span = chain.structure, None
        if fit.finds_grid:
            find = spans.finder(fit, with_data=False)
            # The moments of exp(g) lie far out in the tail, where an AR1 can always be evaluated.
            wider = 2.2 if "phi" in fit.parts.parameters else 1.5
            if names_states and not fit.has_regimes:
                fit.regrid(spans.common_span(fit, lambda n: spans.stretched(find(n), 1.3, 1.5)))
            else:
                self._own_span = lambda n: spans.stretched(find(n), wider, 1.6)
                fit.regrid(self._own_span(0))
        self.state_axis = fit.state_axis
        if fit.has_regimes:
            self.state_axis = model_axis(fit.model, "regime", fit.discrete.count)
        self._index()
        outer = broadcast((1,) * len(fit.axes.dims), lengths(chain.table)[:-1], *also_varying)
        self.outer = tuple(size or 1 for size in known(outer))

        def build() -> list[Tensor]:
            table = obeying(chain.table, chain.rules, is_logp=False)
            return [table, *parts.dynamics.long_run(parts.parameters)]

        key = None if isinstance(self.rows, slice) else fit.starts.tobytes()
        self._table = fit.graph.compile(("table", key), build)

    def _index(self) -> None:
        self.edges = seam.edges(seam.sized(self._structure, self.fit.states))
        source, target, _, state = self.edges
        #: The state of each cell as results name it: on a grid with regimes, the regime.
        self.named = state % self.state_axis.shape[0] if self.fit.has_regimes else state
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

    def at(self, number: int) -> Settled:
        """Return a draw's chain."""
        if self._own_span:
            self.fit.regrid(self._own_span(number))
            self.__dict__.pop("_by_pair", None)
            self._index()
        if (entries := len(self.edges.source) * prod(self.outer)) > SIZE_LIMIT:
            raise ValueError(
                f"the chain varies so much that this needs {entries:,} transition probabilities "
                "for each draw. Fix the covariates at a few rows by `data=`."
            )
        with np.errstate(divide="ignore"):
            theta, occupancy, mean_stay = (self.cases(values).T for values in self._table(number))
        theta = log_moves(theta.T).T if isinstance(self._structure, Gaussian) else theta
        moves = np.exp(theta) if seam.is_logarithmic(self._structure) else theta
        if not seam.has_rows(self._structure):
            moves = np.vstack([moves, np.ones(moves.shape[1])])[self.edges.factors].prod(axis=1)
        if self.fit.finds_grid and (ends := occupancy[[0, -1]].max()) > 1e-4:
            message = f"The stationary distribution reaches past the grid: an end has {ends:.2g}."
            warnings.warn(message, stacklevel=2)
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

    def result(self, compute: Callable[[int], np.ndarray], axes: Axes, name: str) -> xr.DataArray:
        """Compute and label something with one value per draw and case."""
        return self.fit.labelled(self.fit.stack(compute), self.axes + axes, name, per_draw=True)


def long_run_of(fit: Fit) -> LongRun:
    """Return the cases of the chain alone."""
    fit.check_has_states()
    long_run = LongRun(fit)
    long_run.by_series_if_possible()
    return long_run


@public
def occupancy(idata: Any, **source: Unpack[Source]) -> xr.DataArray:
    """Return the long-run share of time in each state: the stationary distribution.

    A chain that differs between series has one for each. One that varies in time has one for each
    time: the share if that step's transition probabilities were to last.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    DataArray, dims (chain, draw, ..., state)
    """
    chain = long_run_of(Fit(idata, False, **source))

    def shares(number: int) -> np.ndarray:
        by_cell = chain.settled(number).occupancy
        return (chain.by_state @ by_cell).T

    return chain.result(shares, chain.state_axis, "occupancy")


@public
def expected_transitions(idata: Any, steps: int, **source: Unpack[Source]) -> xr.DataArray:
    """Return the expected number of moves between each pair of states, from a stationary start.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    steps : int
        The length of the series, which then has ``steps - 1`` moves.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state, state_next), with ... as in `occupancy`
    """
    moves, chain = positive("steps", steps) - 1, long_run_of(Fit(idata, False, **source))
    axes = chain.state_axis + chain.state_axis.renamed("_next")
    return chain.result(lambda number: moves * chain.flows(number), axes, "expected_transitions")


def stay_lengths(chain: LongRun, longest: int | None) -> xr.DataArray:
    """Do the work of `dwell_times`."""

    def pmf(number: int) -> np.ndarray:
        moves = chain.at(number).moves
        source, target, _, _ = chain.edges
        within = (chain.named[source] == chain.named[target])[:, None]
        leaving, ended = chain.by_source @ (moves * ~within), []
        alive = np.zeros((len(chain.named), 1))  # a stay begins in its state's first cell
        alive[np.unique(chain.named, return_index=True)[1]] = 1.0
        if isinstance(chain.fit.parts.dynamics, HigherOrder):  # or wherever the past puts it
            alive = chain.by_target @ (chain.settled(number).occupancy[source] * moves * ~within)
            alive /= (chain.by_state @ alive)[chain.named]
        for _ in range(longest or 0):
            ended.append(chain.by_state @ (alive * leaving))
            alive = chain.by_target @ (alive[source] * moves * within)
        return np.stack(ended).T

    if longest is None:
        return chain.result(lambda n: chain.at(n).mean_stay.T, chain.state_axis, "dwell_time")
    durations = Axes.of("duration", range(1, positive("longest", longest) + 1))
    return chain.result(pmf, chain.state_axis + durations, "dwell_probability")


@public
def dwell_times(
    idata: Any, *, longest: int | None = None, **source: Unpack[Source]
) -> xr.DataArray:
    """Return the mean length of a stay in each state, or its distribution.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    longest : int, optional
        If given, return the probability of each length from 1 to this, along a dim `duration`.

    Returns
    -------
    DataArray, dims (chain, draw, ..., state), with ... as in `occupancy`
    """
    return stay_lengths(long_run_of(Fit(idata, False, **source)), longest)
