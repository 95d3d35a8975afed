"""The kernels' recursions in NumPy, for all series of a block of draws at once.

The inputs are those of `kernels.recursions.panel`, with a first axis for the draw on the log
densities, `table` and `init`, as on each result. In between, arrays are (rows, cells, draws).
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains.structure import Edges
from pmhmm.kernels.recursions.decoding import TIE, Decoded
from pmhmm.kernels.recursions.filtering import FILTERED, OTHERS, StateWeights

#: Two tasks besides those of `kernels.recursions.filtering`: smoothing, and Viterbi's.
ALL_ROWS, BEST_PATH = -1, -2
_UNSCALED_STEPS = 4  # so few seldom underflow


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
MAXIMA = Arithmetic(True, np.add, np.subtract, lambda x: np.maximum.reduce(x, 1))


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

    def _carrier(self, origin: np.ndarray, end: np.ndarray) -> Callable[..., np.ndarray]:
        """Return what carries weights along each edge, by the moves into some rows."""
        times, total, count = self.arithmetic.times, self.arithmetic.total, len(self.edges.state)
        groups = [
            (cells, origin[own], self.moves.take(own, 1)) for cells, own in _by_end(end, count)
        ]

        def arriving(weights: np.ndarray, rows: slice, *group: np.ndarray) -> np.ndarray:
            _, origins, moves = group
            terms = weights.take(origins, axis=1)
            times(terms, moves if len(moves) == 1 else moves[self.which[rows]], terms)
            return terms[:, 0] if len(origins) == 1 else total(terms)

        def carry(weights: np.ndarray, rows: slice) -> np.ndarray:
            if len(groups[0][0]) == count:
                return arriving(weights, rows, *groups[0])
            carried = np.full(weights.shape, self.zero)
            for group in groups:
                carried[:, group[0]] = arriving(weights, rows, *group)
            return carried

        return carry

    def _forward(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' weights given the earlier rows, and what each row is divided by."""
        in_logs, times, over, total = self.arithmetic
        carry = self._carrier(self.edges.source, self.edges.target)
        scale, now = np.full_like(self.peak, self.one), self.init.transpose(1, 2, 0)
        predicted = np.empty((len(scale), *now.shape[1:]))
        for t, (rows, following) in enumerate(pairwise([*self.steps, slice(0, 0)])):
            predicted[rows], going_on = now, following.stop - following.start
            now = times(now, self._by_cell(self.density[rows]))
            if in_logs or t % _UNSCALED_STEPS == 0 or going_on < len(now):
                scale[rows] = own = total(now)
                now = over(now, own[:, None], now)[:going_on]
            now = carry(now, following)
        return predicted, scale

    def _backward(self, scale: np.ndarray, weights: np.ndarray) -> None:
        """Multiply the cells' weights by the likelihood of the later rows."""
        _, times, over, _ = self.arithmetic
        carry = self._carrier(self.edges.target, self.edges.source)
        future = np.full_like(weights[self.steps[0]], self.one)
        density = over(self.density, scale[:, None])
        for rows in self.steps[:0:-1]:
            own, cells = future[: rows.stop - rows.start], weights[rows]
            times(cells, own, cells)
            own[:] = carry(times(own, self._by_cell(density[rows])), rows)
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
        weights, terms = map(self._in_order, (_converted(weights, in_logs, False), terms))
        return StateWeights(self._logp(scale), weights, terms, last.transpose(2, 0, 1))

    def viterbi(self) -> Decoded:
        """Do what `kernels.recursions.decoding.viterbi` does, under `MAXIMA`."""
        scores, scale = self._forward()
        scores += self._by_cell(self.density - scale[:, None])
        (rows, count, draws), target = scores.shape, self.edges.target
        # Each cell's edges are padded by a further one that no path can take.
        arrivals = np.full((np.bincount(target).max(), count), len(target))
        for cells, own in _by_end(target, count):
            arrivals[: len(own), cells] = own
        sources, lanes = np.append(self.edges.source, 0)[arrivals], np.arange(draws)
        moves = np.concatenate([self.moves, np.full_like(self.moves[:, :1], -np.inf)], axis=1)
        # By option, and then by the cell entered and the draw: its place in one row's arrays.
        at_source, at_move = (
            (each[..., None] * draws + lanes).reshape(len(each), -1) for each in (sources, arrivals)
        )
        first_score, first_move = np.arange(rows) * scores[0].size, self.which * moves[0].size
        place = np.empty((rows, draws), np.int64)
        place[self.ends] = _first_best(scores[self.ends].swapaxes(0, 1)) * draws + lanes
        for later, earlier in pairwise(self.steps[::-1]):
            entered = place[later]
            before = slice(earlier.start, earlier.start + len(entered))
            options = scores.take(at_source.take(entered, axis=1) + first_score[before, None])
            options += moves.take(at_move.take(entered, axis=1) + first_move[later, None])
            place[before] = at_source.take(_first_best(options) * at_source.shape[1] + entered)
        path = self.edges.state.repeat(draws).take(place)
        return Decoded(self._logp(scale), self._in_order(path))


def _first_best(options: np.ndarray) -> np.ndarray:
    """Return the first place on the first axis that is as good as the best, but for rounding."""
    best = np.maximum.reduce(options)
    return (options >= best - TIE * (1 + np.abs(best))).argmax(axis=0)
