"""What the chain implies in the long run, whatever the data."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from pmhmm.inputs.probe import known
from pmhmm.kernels import structure as seam
from pmhmm.kernels.compilation import run
from pmhmm.kernels.stationary import stationary
from pmhmm.ops.checks import obeying
from pmhmm.ops.layout import Shape, Tensor, broadcast, lengths
from pmhmm.posterior.axes import Axes, model_axis
from pmhmm.posterior.fit import Fit, Source, positive, public


class Settled(NamedTuple):
    """One draw's chain on M cells, for each of N cases."""

    matrix: np.ndarray  # (N, M, M)
    occupancy: np.ndarray  # (N, M) its stationary distribution


class LongRun:
    """The distinct cases of a chain: one, or one for each series or time along which it varies."""

    def __init__(self, fit: Fit, *also_varying: Shape) -> None:
        self.fit, chain = fit, fit.parts.chain()
        self.edges = seam.edges(seam.sized(chain.structure, fit.states))
        self.membership = np.eye(fit.states)[self.edges.state]  # (M, K)
        outer = broadcast((1,) * len(fit.axes.dims), lengths(chain.table)[:-1], *also_varying)
        self.outer = tuple(size or 1 for size in known(outer))
        rules = [rule for rule in chain.rules if not rule.about_start]

        def build() -> list[Tensor]:
            return [obeying(chain.table, rules, is_logp=False)]

        self._table = fit.graph.compile("table", build)
        self.rows: Any = slice(None)

    def by_series_if_possible(self, *others: Callable[[int], np.ndarray]) -> None:
        """Keep one row per series, if what varies along long-format rows is the same within each.

        `others` give a draw's further arrays of shape (..., T, n).
        """
        fit = self.fit
        if fit.labels.series is None or self.outer[-1] != fit.axes.shape[-1]:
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

    def matrix(self, number: int) -> np.ndarray:
        """Return a draw's matrices, (N, M, M)."""
        theta, cells = self.cases(self._table(number)[0]), len(self.edges.state)
        theta = np.exp(theta) if seam.is_logarithmic(self.fit.structure) else theta
        moves = np.c_[theta, np.ones(len(theta))][:, self.edges.factors].prod(axis=-1)
        matrix = np.zeros((len(theta), cells, cells))
        matrix[:, self.edges.source, self.edges.target] = moves
        return matrix

    def settled(self, number: int) -> Settled:
        """Return a draw's matrices and their stationary distributions."""
        matrix = self.matrix(number)
        (occupancy,) = run(stationary, matrix)
        if np.isnan(occupancy).any():
            raise ValueError(
                f"under {self.fit.draws.describe(number)} the chain has no unique stationary "
                "distribution, as some states never reach others."
            )
        return Settled(matrix, occupancy)

    def flows(self, number: int) -> np.ndarray:
        """Return Pr(state i, then state j), (N, K, K)."""
        matrix, occupancy = self.settled(number)
        return self.membership.T @ (occupancy[..., None] * matrix) @ self.membership

    def between_states(self, number: int) -> np.ndarray:
        """Return Pr(state j next | state i), (N, K, K); in the long run, if a state has cells."""
        if len(self.membership) == self.fit.states:
            return self.matrix(number)
        flows = self.flows(number)
        with np.errstate(invalid="ignore"):
            return flows / flows.sum(axis=-1, keepdims=True)

    def result(self, compute: Callable[[int], np.ndarray], axes: Axes, name: str) -> xr.DataArray:
        """Compute and label something with one value per draw and case."""
        return self.fit.labelled(self.fit.stack(compute), self.axes + axes, name, per_draw=True)


def long_run_of(fit: Fit) -> LongRun:
    """Return the cases of the chain alone."""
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
    chain = long_run_of(Fit(idata, **source))
    return chain.result(
        lambda number: chain.settled(number).occupancy @ chain.membership,
        chain.fit.state_axis,
        "occupancy",
    )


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
    moves, chain = positive("steps", steps) - 1, long_run_of(Fit(idata, **source))
    axes = chain.fit.state_axis + chain.fit.state_axis.renamed("_next")
    return chain.result(lambda number: moves * chain.flows(number), axes, "expected_transitions")


def _entries(chain: LongRun, matrix: np.ndarray) -> np.ndarray:
    """Return where a stay begins: (N, M), summing to 1 within each state."""
    state, membership = chain.edges.state, chain.membership
    firsts = np.isin(np.arange(len(state)), membership.argmax(axis=0))
    if len(state) == membership.shape[1]:
        return np.ones(matrix.shape[:2])
    inflow = np.einsum("ni,nij->nj", run(stationary, matrix)[0], matrix * (state[:, None] != state))
    total = (inflow @ membership)[:, state]
    return np.where(total > 0, inflow / np.where(total > 0, total, 1), firsts)


def stay_lengths(chain: LongRun, longest: int | None) -> xr.DataArray:
    """Do the work of `dwell_times`."""
    state, membership = chain.edges.state, chain.membership
    within = state[:, None] == state

    def mean(number: int) -> np.ndarray:
        # A chain that starts the stay afresh on leaving spends 1 / mean of its time leaving.
        matrix = chain.matrix(number)
        leaving, entries = (matrix * ~within).sum(axis=-1), _entries(chain, matrix)
        renewing = matrix * within + leaving[..., None] * entries[:, None, :]
        rates = [
            (run(stationary, renewing[:, cells][:, :, cells])[0] * leaving[:, cells]).sum(axis=-1)
            for cells in membership.T.astype(bool)
        ]
        with np.errstate(divide="ignore"):
            return 1 / np.stack(rates, axis=-1)

    def pmf(number: int) -> np.ndarray:
        matrix = chain.matrix(number)
        staying, leaving = matrix * within, (matrix * ~within).sum(axis=-1)
        alive, ended = _entries(chain, matrix), []
        for _ in range(longest or 0):
            ended.append((alive * leaving) @ membership)
            alive = (alive[:, None, :] @ staying)[:, 0]
        return np.stack(ended, axis=-1)

    if longest is None:
        return chain.result(mean, chain.fit.state_axis, "dwell_time")
    durations = Axes.of("duration", range(1, positive("longest", longest) + 1))
    return chain.result(pmf, chain.fit.state_axis + durations, "dwell_probability")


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
    return stay_lengths(long_run_of(Fit(idata, **source)), longest)
