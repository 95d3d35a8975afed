"""The states that the user declared, where the recursion has several of its own for each."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pmhmm.distributions.base.parts import Parts
from pmhmm.transitions.memory import memory_states


class Regimes(NamedTuple):
    """What has labels that could be exchanged: the states, or on a grid the regimes."""

    count: int  # type: ignore[assignment]
    of_state: np.ndarray  # (K,)
    memory: int  # how many earlier regimes a state holds too

    @classmethod
    def of(cls, parts: Parts, states: int) -> "Regimes":
        """Find those of a variable whose recursion has that many states."""
        count = parts.dynamics.labelled or states
        return cls(count, np.arange(states) % count, parts.memory)

    def states_in(self, order: np.ndarray) -> np.ndarray:
        """Return the order of the states that puts these in that order."""
        digits = [order] * (1 + self.memory)
        states = np.arange(len(self.of_state)).reshape(-1, *map(len, digits))
        return states[(slice(None), *np.ix_(*digits))].ravel()

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Add (K, ...) up to (count, ...)."""
        return weights.reshape(-1, self.count, *weights.shape[1:]).sum(axis=0)

    def over_tuples(self, weights: np.ndarray) -> np.ndarray:
        """Turn weights (count, R) into (K, R), as if each row's regime were independent."""
        if not self.memory:
            return weights
        digits = memory_states(self.count, self.memory).T
        return np.prod([np.roll(weights, lag, 1)[own] for lag, own in enumerate(digits)], axis=0)

    def log_densities(self, logs: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
        """Turn (K, R) into (count, R), mixing over the earlier regimes by their probabilities."""
        if not self.memory:
            return logs
        earlier = smoothed.reshape(-1, self.count, logs.shape[1]).sum(axis=1, keepdims=True)
        return logsumexp(logs.reshape(len(earlier), self.count, -1) + np.log(earlier + 1e-300), 0)
