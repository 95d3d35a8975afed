"""Guesses at which state each row is in. Fitting the emissions to one gives a starting point."""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy


def _running_mean(values: np.ndarray, width: int | np.integer) -> np.ndarray:
    return scipy.ndimage.uniform_filter1d(values, int(width), axis=0)


class Allocator:
    """Makes weights (K, R) for R rows of data, which have any number of channels."""

    def __init__(self, values: np.ndarray, present: np.ndarray, states: int) -> None:
        self.states, self.present, self.first_channel = states, present, values[:, 0]
        self.scores = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

    def _weights(self, guess: np.ndarray) -> np.ndarray:
        return self.by_level(np.eye(self.states)[guess].T)

    def levels(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean of the first channel in each state."""
        weights = weights * self.present
        return weights @ self.first_channel / (weights.sum(axis=1) + 1e-12)

    def by_level(self, weights: np.ndarray) -> np.ndarray:
        """Number the states by their mean, which is also what an ordered prior usually asks."""
        return weights[np.argsort(self.levels(weights), kind="stable")]

    def _clusters(self, rng: np.random.Generator) -> np.ndarray:
        scores = _running_mean(self.scores, rng.choice([1, 3, 5]))
        scores = scores + rng.normal(0, 1e-6, scores.shape)  # as there may be fewer than K values
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster
            return scipy.cluster.vq.kmeans2(scores, self.states, minit="++", rng=rng)[1]

    def _slices(self, rng: np.random.Generator, by_spread: bool) -> np.ndarray:
        score = self.scores @ rng.dirichlet(np.full(self.scores.shape[1], 0.3))
        if by_spread:
            score = np.abs(score - np.median(score))
        score = _running_mean(score, rng.choice([1, 5, 15]))
        levels = np.cumsum(rng.dirichlet(np.full(self.states, 3.0)))[:-1]
        evenly = np.ptp(score) * levels + score.min()
        return np.searchsorted(np.quantile(score, levels) if rng.random() < 0.5 else evenly, score)

    def at_random(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Guess by clusters, by level or by spread, in turn."""
        if number % 4 == 3:
            return np.eye(self.states)[self._slices(rng, by_spread=True)].T
        return self._weights(self._slices(rng, False) if number % 2 else self._clusters(rng))

    def _halves(self, weights: np.ndarray, fit: np.ndarray) -> tuple[float, np.ndarray]:
        """Return about how much splitting one state would gain, and the rows of one half.

        Two regimes that share a state leave runs: in its values, or in how well those are fitted.
        """
        count, best = weights.sum(), (0.0, np.zeros(len(weights), bool))
        if count < 4:
            return best
        centred = self.scores - weights @ self.scores / count
        direction = np.linalg.eigh((centred.T * weights) @ centred)[1][:, -1]
        for score in (centred @ direction, fit - weights @ fit / count):
            score = score * weights
            correlation = score[1:] @ score[:-1] / (score @ score + 1e-300)
            gain = count * (correlation**2 + 1e-3)
            if gain > best[0]:
                best = gain, _running_mean(score, 3) > 0
        return best

    def moves(self, smoothed: np.ndarray, logs: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Give up a state that others could replace, and use it to split one that fits badly."""
        weights, logs = smoothed * self.present, np.maximum(logs, logs.max(axis=0) - 50)
        cross = weights @ logs.T
        losses = cross.diagonal()[:, None] - cross + np.diag(np.full(self.states, np.inf))
        halves = [self._halves(own, fit) for own, fit in zip(weights, logs, strict=True)]
        drops = np.argsort(losses.min(axis=1)).argsort()
        splits = np.argsort([-gain for gain, _ in halves]).argsort()
        pairs = [(j, k) for j in range(self.states) for k in range(self.states) if j != k]
        for dropped, split in sorted(pairs, key=lambda p: drops[p[0]] + splits[p[1]])[:count]:
            new = smoothed.copy()
            new[losses[dropped].argmin()] += new[dropped]
            new[dropped], new[split] = new[split] * halves[split][1], new[split] * ~halves[split][1]
            yield self.by_level(new)
