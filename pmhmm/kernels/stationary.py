"""The stationary distribution by state reduction (Grassmann, Taksar and Heyman 1985).

It reads only the off-diagonal entries and never subtracts, so it stays accurate for chains that
almost never switch, where a linear solve is singular to working precision.
"""

import numpy as np

from pmhmm.kernels.compilation import jit
from pmhmm.kernels.structure import Floats, Integers


@jit
def _leaving(reduced: Floats, order: Integers, place: int, remaining: int) -> float:
    total = 0.0
    for other in range(remaining):
        if other != place:
            total += reduced[order[place], order[other]]
    return total


@jit
def _solve(P: Floats, reduced: Floats, order: Integers, mass: Floats) -> float:
    """Fill `mass` with a multiple of the solution and return its sum, NaN if it is not unique."""
    states = len(P)
    for i in range(states):
        order[i] = i
        for j in range(states):
            reduced[i, j] = P[i, j]
    for last in range(states - 1, 0, -1):
        # Removing the state that is quickest to leave keeps a closed class until the end.
        best, leaving = last, 0.0
        for place in range(last + 1):
            candidate = _leaving(reduced, order, place, last + 1)
            if candidate > leaving:
                best, leaving = place, candidate
        if leaving == 0.0:
            return np.nan
        order[best], order[last] = order[last], order[best]
        removed = order[last]
        for i in order[:last]:
            reduced[i, removed] /= leaving
            for j in order[:last]:
                reduced[i, j] += reduced[i, removed] * reduced[removed, j]
    total = mass[order[0]] = 1.0
    for last in range(1, states):
        arriving = 0.0
        for i in order[:last]:
            arriving += mass[i] * reduced[i, order[last]]
        mass[order[last]] = arriving
        total += arriving
    return total


@jit
def _room(P: Floats) -> tuple[Floats, Integers, Floats]:
    _, states, columns = P.shape
    if states != columns or states == 0:
        raise ValueError("pmhmm: P must be square.")
    return np.empty((states, states)), np.empty(states, np.int64), np.ones(states)


def stationary(P: Floats) -> tuple[Floats]:
    """Return δ with δP = δ, or NaN where there are several. Shapes: (N, K, K), (N, K)."""
    reduced, order, mass = _room(P)
    result = np.empty(P.shape[:2])
    for n in range(len(P)):
        total = _solve(P[n], reduced, order, mass)
        for k in range(len(mass)):
            result[n, k] = mass[k] / total
    return (result,)


def stationary_gradient(P: Floats, weights: Floats) -> tuple[Floats]:
    """Return d(δ · `weights`)/dP, by retracing the reduction. Shapes: (N, K, K), (N, K)."""
    reduced, order, mass = _room(P)
    states = len(mass)
    if weights.shape != P.shape[:2]:
        raise ValueError("pmhmm: the gradient needs one weight per state.")
    gradient, by_mass = np.zeros(P.shape), np.empty(states)
    for n in range(len(P)):
        total = _solve(P[n], reduced, order, mass)
        if np.isnan(total):
            continue
        out, mean = gradient[n], 0.0
        for k in range(states):
            mean += weights[n, k] * mass[k] / total
        for k in range(states):
            by_mass[k] = (weights[n, k] - mean) / total
        for last in range(states - 1, 0, -1):
            removed = order[last]
            for i in order[:last]:
                out[i, removed] += by_mass[removed] * mass[i]
                by_mass[i] += by_mass[removed] * reduced[i, removed]
        for last in range(1, states):
            removed, leaving, by_leaving = order[last], _leaving(reduced, order, last, last), 0.0
            for i in order[:last]:
                for j in order[:last]:
                    out[i, removed] += out[i, j] * reduced[removed, j]
                    out[removed, j] += out[i, j] * reduced[i, removed]
                out[i, removed] /= leaving
                by_leaving -= out[i, removed] * reduced[i, removed]
            for j in order[:last]:
                out[removed, j] += by_leaving
    return (gradient,)
