"""A survival function from probabilities, in logarithms and without subtracting."""

import math

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats


def log_survival(log_mass: Floats) -> tuple[Floats]:
    """Return log Σ exp(`log_mass[n, r:]`) for each n and r. Shape: (N, L)."""
    result = np.empty(log_mass.shape)
    for n in range(len(log_mass)):
        total = -np.inf
        for r in range(log_mass.shape[1] - 1, -1, -1):
            total = np.logaddexp(total, log_mass[n, r])
            result[n, r] = total
    return (result,)


def log_survival_gradient(log_mass: Floats, survival: Floats, weights: Floats) -> tuple[Floats]:
    """Return the gradient of Σ `weights` × `survival`; 0 where there is no mass. Shapes: (N, L)."""
    if log_mass.shape != survival.shape or log_mass.shape != weights.shape:
        raise ValueError("pmhmm: the gradient needs one weight per duration.")
    gradient = np.zeros(log_mass.shape)
    for n in range(len(log_mass)):
        carried = 0.0
        for r in range(log_mass.shape[1]):
            if survival[n, r] == -np.inf:
                break
            if r > 0:
                carried *= math.exp(survival[n, r] - survival[n, r - 1])
            carried += weights[n, r]
            gradient[n, r] = carried * math.exp(log_mass[n, r] - survival[n, r])
    return (gradient,)
