"""The stationary distribution by state reduction (Grassmann, Taksar and Heyman 1985).

It reads only the off-diagonal entries and never subtracts, so it stays accurate for chains that
almost never switch, where a linear solve is singular to working precision.
"""

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats, Integers, total_of
from pmhmm.kernels.runtime.compilation import inlined, jit, reordered
from pmhmm.kernels.runtime.pointers import Pointer, address


@reordered
def _dot(left: Pointer, right: Pointer, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += left[j] * right[j]
    return total


@inlined
def _add_multiple(factor: float, values: Pointer, count: int, out: Pointer) -> None:
    for j in range(count):
        out[j] += factor * values[j]


@jit
def _solve(P: Floats, reduced: Floats, order: Integers, mass: Floats) -> float:
    """Fill `mass` with a multiple of the solution and return its sum, NaN if it is not unique.

    `reduced` and `mass` have the states in `order`; the diagonal gets each one's rate of leaving.
    """
    states = len(P)
    for i in range(states):
        order[i] = i
        for j in range(states):
            reduced[i, j] = 0.0 if i == j else P[i, j]
    for i in range(states):
        mass[i] = total_of(address(reduced[i]), states)  # for now, its rate of leaving
    for last in range(states - 1, 0, -1):
        # Removing the state that is quickest to leave keeps a closed class until the end.
        best, leaving = last, 0.0
        for i in range(last + 1):
            if mass[i] > leaving:
                best, leaving = i, mass[i]
        if leaving == 0.0:
            return np.nan
        order[best], order[last], mass[best] = order[last], order[best], mass[last]
        for j in range(states):
            reduced[best, j], reduced[last, j] = reduced[last, j], reduced[best, j]
        for i in range(states):
            reduced[i, best], reduced[i, last] = reduced[i, last], reduced[i, best]
        reduced[last, last] = leaving
        for i in range(last):
            if reduced[i, last] != 0.0:
                reduced[i, last] /= leaving
                _add_multiple(reduced[i, last], address(reduced[last]), last, address(reduced[i]))
                reduced[i, i] = 0.0
                mass[i] = total_of(address(reduced[i]), last)
    total = mass[0] = 1.0
    for last in range(1, states):
        mass[last] = 0.0
        for i in range(last):
            mass[last] += mass[i] * reduced[i, last]
        total += mass[last]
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
            result[n, order[k]] = mass[k] / total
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
        out, mean = np.zeros((states, states)), 0.0
        for k in range(states):
            mean += weights[n, order[k]] * mass[k] / total
        for k in range(states):
            by_mass[k] = (weights[n, order[k]] - mean) / total
        for last in range(states - 1, 0, -1):
            for i in range(last):
                out[i, last] += by_mass[last] * mass[i]
                by_mass[i] += by_mass[last] * reduced[i, last]
        for last in range(1, states):
            by_leaving = 0.0
            for i in range(last):
                out[i, last] += _dot(address(out[i]), address(reduced[last]), last)
                if reduced[i, last] != 0.0:
                    _add_multiple(reduced[i, last], address(out[i]), last, address(out[last]))
                out[i, last] /= reduced[last, last]
                by_leaving -= out[i, last] * reduced[i, last]
            for j in range(last):
                out[last, j] += by_leaving
        for i in range(states):
            for j in range(states):
                gradient[n, order[i], order[j]] = out[i, j]
    return (gradient,)
