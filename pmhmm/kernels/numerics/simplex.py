"""PyMC's map from K − 1 free numbers to K probabilities, and its gradient."""

import math

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted


@inlined
def _fill_row(free: Pointer, count: int, chances: Pointer, logs: Pointer) -> None:
    last, largest = 0.0, -np.inf
    for k in range(count):
        logs[k] = value = free[k]
        last -= value
        largest = value if value > largest else largest
    logs[count] = last
    largest, total = last if last > largest else largest, 0.0
    for k in range(count + 1):
        chances[k] = value = math.exp(logs[k] - largest)
        total += value
    log_total = math.log(total)
    for k in range(count + 1):
        chances[k] /= total
        logs[k] = (logs[k] - largest) - log_total


def simplex(free: Floats) -> tuple[Floats, Floats]:
    """Return probabilities and their logs, (N, K). The last logit is minus the sum of `free`."""
    rows, count = free.shape
    chances, logs = np.empty((rows, count + 1)), np.empty((rows, count + 1))
    for n in range(rows):
        row, own = n * (count + 1), shifted(address(free), n * count)
        _fill_row(own, count, shifted(address(chances), row), shifted(address(logs), row))
    return chances, logs


def simplex_gradient(chances: Floats, by_chance: Floats, by_log: Floats) -> tuple[Floats]:
    """Return the gradient for `free`, given the first result and the weights of both."""
    rows, count = len(chances), chances.shape[1] - 1
    if by_chance.size != chances.size or by_log.size != chances.size:
        raise ValueError("pmhmm: the gradient needs one weight per probability.")
    gradient = np.empty((rows, count))
    for n in range(rows):
        total = 0.0
        for k in range(count + 1):
            total += by_chance[n, k] * chances[n, k] + by_log[n, k]
        last = (by_chance[n, count] - total) * chances[n, count] + by_log[n, count]
        for k in range(count):
            gradient[n, k] = (by_chance[n, k] - total) * chances[n, k] + by_log[n, k] - last
    return (gradient,)
