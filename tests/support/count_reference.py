"""Models for counts as big plain Markov chains, written from their definitions."""

from functools import cached_property

import numpy as np
from scipy import stats

N = 30
COUNTS = np.arange(N)


def summed(*pmfs):
    total = pmfs[0]
    for pmf in pmfs[1:]:
        total = np.convolve(total, pmf)[:N]
    return total


def thinned(n, p):
    return stats.binom.pmf(COUNTS, n, p)


class Chain:
    """A stationary chain on pairs whose first is the count, given its first `given` values."""

    def __init__(self, moves, given=0, others=N):
        self.moves, self.given, self.others = moves, given, others
        self.shown = COUNTS.repeat(others)

    @cached_property
    def P(self):
        rows = [self.moves(x, other).ravel() for x in COUNTS for other in range(self.others)]
        return np.array(rows)

    @cached_property
    def start(self):
        weights = np.eye(len(self.P))[0]
        for _ in range(150):
            weights = weights @ self.P
        return weights / weights.sum()

    def _forward(self, y):
        weights = self.start
        for t, x in enumerate(y):
            weights = (weights @ self.P if t else weights) * (np.isnan(x) | (self.shown == x))
        return weights.sum()

    def prob(self, y):
        return self._forward(y) / (self._forward(y[: self.given]) if self.given else 1)

    def covariances(self, longest):
        mean = self.start @ self.shown
        ahead, found = self.shown - mean, []
        for _ in range(longest + 1):
            found.append(self.start @ ((self.shown - mean) * ahead))
            ahead = self.P @ ahead
        return mean, np.array(found)


def first_order(law, given=0):
    return Chain(lambda x, _: law(x), given, others=1)


def second_order(law):
    return Chain(lambda x, before: np.outer(law(x, before), x == COUNTS), given=2)


def inarma(alpha, beta, pmf):
    """The pair is the count and its innovation."""

    def moves(x, innovation):
        kept, rest = summed(thinned(x, alpha), thinned(innovation, beta)), COUNTS[:, None] - COUNTS
        return np.where(rest >= 0, kept[rest], 0) * pmf

    return Chain(moves)


def darma(rho, beta, pmf):
    """The pair is X and Z."""

    def moves(_, z):
        old = z == COUNTS
        fresh = rho * np.outer(pmf, old) + (1 - rho) * np.diag(pmf)
        return beta * fresh + (1 - beta) * np.outer(old, rho * old + (1 - rho) * pmf)

    return Chain(moves)


def ndarma(weights, pmf):
    """The pair is X and Y."""

    def moves(x, y):
        copied = weights[0] * (x == COUNTS) + weights[2] * (y == COUNTS)
        return np.outer(copied, pmf) + weights[1] * np.diag(pmf)

    return Chain(moves)


class Level:
    given = 0

    def __init__(self, omega, a, b):
        self.omega, self.first = omega, (a, b)

    def prob(self, y):
        """Sum over every value of each gap."""
        (a, b), weights = self.first, 1.0
        for x in y:
            if np.isnan(x):
                a, weights, x = np.expand_dims(a, -1), np.expand_dims(weights, -1), np.arange(60)
            a, b = self.omega * a, self.omega * b
            weights = weights * stats.nbinom.pmf(x, a, b / (b + 1))
            a, b = a + x, b + 1
        return np.sum(weights)
