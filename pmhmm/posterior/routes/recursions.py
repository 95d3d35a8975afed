"""The kernels' recursions in NumPy, for all series of a block of draws at once.

The inputs are those of `kernels.recursions.panel`, with a first axis for the draw on the log
densities, `table` and `init`, as on each result. In between, arrays are (rows, cells, draws).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains.structure import Edges
from pmhmm.kernels.recursions.decoding import TIE, Decoded
from pmhmm.kernels.recursions.filtering import FILTERED, OTHERS, StateWeights

#: In the place of what `kernels.recursions.filtering` can be given: all the rows.
ALL_ROWS = -1


class Arithmetic(NamedTuple):
    """How the weights of paths are held and combined."""

    in_logs: bool
    times: np.ufunc
    over: np.ufunc
    total: Callable[[np.ndarray], np.ndarray]  # over the second axis

    def of(self, values: np.ndarray, are_logs: bool) -> np.ndarray:
        """Convert probabilities, or their logarithms."""
        return _converted(values, are_logs, self.in_logs)


def _converted(values: np.ndarray, are_logs: bool, to_logs: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return values if are_logs == to_logs else np.log(values) if to_logs else np.exp(values)


def _log_total(logs: np.ndarray) -> np.ndarray:
    largest = np.maximum(logs.max(axis=1), np.finfo(float).min)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


#: This is exact unless something underflows, so use it under `np.errstate(all="raise")`.
PROBABILITIES = Arithmetic(False, np.multiply, np.divide, lambda x: np.add.reduce(x, 1))
LOGARITHMS = Arithmetic(True, np.add, np.subtract, _log_total)
BEST_PATH = Arithmetic(True, np.add, np.subtract, lambda x: np.maximum.reduce(x, 1))


def _by_end(ends: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the n cells at which d edges end, and those edges in order, (d, n), for each d."""
    degrees, order = np.bincount(ends, minlength=count), np.argsort(ends, kind="stable")
    for degree in np.unique(degrees[degrees > 0]):
        cells = np.flatnonzero(degrees == degree)
        yield cells, order[(degrees.cumsum() - degrees)[cells] + np.arange(degree)[:, None]]


class Sweeps:
    """One block. Its rows are ordered by step, and within a step from the longest series down."""

    def __init__(
        self,
        arithmetic: Arithmetic,
        edges: Edges,
        is_logarithmic: bool,
        log_emission: np.ndarray,
        table: np.ndarray,
        which: np.ndarray,
        init: np.ndarray,
        starts: np.ndarray,
    ) -> None:
        self.arithmetic, self.edges, self.is_logarithmic = arithmetic, edges, is_logarithmic
        self.starts, rows = starts, log_emission.shape[-1]
        sizes = np.diff(starts, append=rows)
        series = np.arange(len(starts)).repeat(sizes)
        age = np.arange(rows) - starts[series]
        order = np.lexsort((-sizes[series], age))
        self.places = np.argsort(order)
        self.ends = self.places[starts + sizes - 1]
        bounds = np.bincount(age).cumsum().tolist()
        self.steps = [*map(slice, [0, *bounds], bounds)]
        self.which = (which[series] if len(which) == len(starts) else which)[order]

        logs = (log_emission if len(starts) == 1 else log_emission[..., order]).T.copy()
        self.peak = np.maximum(logs.max(axis=1), np.finfo(float).min)
        self.density = arithmetic.of(np.subtract(logs, self.peak[:, None], out=logs), True)
        self.init = arithmetic.of(init[:, series[order[self.steps[0]]]], is_logarithmic)
        self.zero, self.one = arithmetic.of(np.array([0.0, 1.0]), False)
        theta = arithmetic.of(table, is_logarithmic).transpose(1, 2, 0)
        theta = np.concatenate([theta, np.full_like(theta[:, :1], self.one)], axis=1)
        self.moves = arithmetic.times.reduce(theta[:, edges.factors], axis=2)
        self.cells_are_states = np.array_equal(edges.state, np.arange(logs.shape[1]))

    def _by_cell(self, by_state: np.ndarray) -> np.ndarray:
        return by_state if self.cells_are_states else by_state.take(self.edges.state, axis=1)

    def _carrier(self, origin: np.ndarray, end: np.ndarray) -> Callable[..., None]:
        """Return what carries weights along each edge, by the moves into some rows."""
        times, total, count = self.arithmetic.times, self.arithmetic.total, len(self.edges.state)
        groups = [
            (slice(None) if len(cells) == count else cells, origin[own], self.moves.take(own, 1))
            for cells, own in _by_end(end, count)
        ]

        def carry(weights: np.ndarray, rows: slice, out: np.ndarray) -> None:
            for cells, origins, moves in groups:
                terms = weights.take(origins, axis=1)
                times(terms, moves if len(moves) == 1 else moves[self.which[rows]], out=terms)
                out[:, cells] = terms[:, 0] if len(origins) == 1 else total(terms)

        return carry

    def _forward(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' weights given the earlier rows, and each row's scale."""
        _, times, over, total = self.arithmetic
        carry, scale = self._carrier(self.edges.source, self.edges.target), np.empty_like(self.peak)
        predicted = np.full((len(scale), len(self.edges.state), scale.shape[1]), self.zero)
        predicted[self.steps[0]] = self.init.transpose(1, 2, 0)
        for rows, following in zip(self.steps, [*self.steps[1:], slice(0, 0)], strict=True):
            filtered = times(predicted[rows], self._by_cell(self.density[rows]))
            scale[rows] = own = total(filtered)
            over(filtered, own[:, None], out=filtered)
            carry(filtered[: following.stop - following.start], following, predicted[following])
        return predicted, scale

    def _backward(self, scale: np.ndarray, weights: np.ndarray) -> None:
        """Multiply the cells' weights by the likelihood of the later rows."""
        _, times, over, _ = self.arithmetic
        carry = self._carrier(self.edges.target, self.edges.source)
        future = np.full_like(weights[self.steps[0]], self.one)
        for rows in self.steps[:0:-1]:
            own = future[: rows.stop - rows.start]
            times(weights[rows], own, out=weights[rows])
            ahead = times(own, self._by_cell(over(self.density[rows], scale[rows, None])))
            own.fill(self.zero)
            carry(ahead, rows, own)
        times(weights[self.steps[0]], future, out=weights[self.steps[0]])

    def _in_order(self, by_row: np.ndarray) -> np.ndarray:
        """Put the draws first, and the rows last and as they came."""
        return (by_row if len(self.starts) == 1 else by_row[self.places]).T

    def _logp(self, scale: np.ndarray) -> np.ndarray:
        logs = self._in_order(_converted(scale, self.arithmetic.in_logs, True) + self.peak)
        logp = np.add.reduceat(logs, self.starts, axis=1)
        if np.isnan(logp).any():  # all is NaN after an impossible row
            logp[np.logical_or.reduceat(logs == -np.inf, self.starts, axis=1)] = -np.inf
        return logp

    def state_weights(self, given: int) -> StateWeights:
        """Do what `kernels.recursions.filtering.state_weights` does."""
        in_logs, times, over, total = self.arithmetic
        cells, scale = self._forward()
        last = times(cells[self.ends], self._by_cell(self.density[self.ends]))
        last = _converted(over(last, scale[self.ends, None]), in_logs, self.is_logarithmic)
        if given in (OTHERS, ALL_ROWS):
            self._backward(scale, cells)
        weights = cells if self.cells_are_states else np.full_like(self.density, self.zero)
        for state in () if self.cells_are_states else np.unique(self.edges.state):
            weights[:, state] = total(cells[:, self.edges.state == state])
        if given in (FILTERED, ALL_ROWS):
            times(weights, self.density, out=weights)
        over(weights, total(weights)[:, None], out=weights)
        terms = _converted(total(times(weights, self.density)), in_logs, True) + self.peak
        by_row = map(self._in_order, (_converted(weights, in_logs, False), terms))
        return StateWeights(self._logp(scale), *by_row, last.transpose(2, 0, 1))

    def viterbi(self) -> Decoded:
        """Do what `kernels.recursions.decoding.viterbi` does, under `BEST_PATH`."""
        scores, scale = self._forward()
        scores += self._by_cell(self.density - scale[:, None])
        (rows, count, draws), target = scores.shape, self.edges.target
        # Each cell's edges are padded by a further one that no path can take.
        arrivals = np.full((np.bincount(target).max(), count), len(target))
        for cells, own in _by_end(target, count):
            arrivals[: len(own), cells] = own
        sources, lanes = np.append(self.edges.source, 0)[arrivals], np.arange(draws)
        moves = np.concatenate([self.moves, np.full_like(self.moves[:, :1], -np.inf)], axis=1)
        first_move = self.which[:, None] * moves[0].size + lanes
        first_score = np.arange(rows)[:, None] * scores[0].size + lanes
        path = np.empty((rows, draws), np.int64)
        path[self.ends] = _first_best(scores[self.ends].swapaxes(0, 1))
        for earlier, later in zip(self.steps[-2::-1], self.steps[:0:-1], strict=True):
            before, cell = (
                slice(earlier.start, earlier.start + later.stop - later.start),
                path[later],
            )
            options = scores.take(sources.take(cell, axis=1) * draws + first_score[before])
            options += moves.take(arrivals.take(cell, axis=1) * draws + first_move[later])
            path[before] = sources.take(_first_best(options) * count + cell)
        return Decoded(self._logp(scale), self._in_order(self.edges.state[path]))


def _first_best(options: np.ndarray) -> np.ndarray:
    """Return the first place on the first axis that is as good as the best, but for rounding."""
    best = np.maximum.reduce(options)
    return (options >= best - TIE * (1 + np.abs(best))).argmax(axis=0)
