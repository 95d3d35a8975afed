"""Each return against its law given all the others, when it is correlated with the next shock."""

import math

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.normal_moves import Gaussian
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.pointers import address

_NEGLIGIBLE = -80.0


def leave_out(
    log_predicted: Floats, log_ahead: Floats, plain: Floats, rho: Floats, scores: Floats
) -> tuple[Floats]:
    """Sum over the states at t and t + 1 as if y_t were missing.

    log_predicted  (R, K)      log Pr(state at t | earlier y)
    log_ahead      (R, K)      log p(later y | state at t + 1), up to a constant; 0 at the end
    plain          (R, K + 2)  the `Gaussian` move from t that knows nothing of y_t
    rho            (R,)        the correlation of that move with the score; 0 at the end
    scores         (R, K)      y_t's normal score in each state; (0, K) if only the first is wanted

    Return (3, R): the sum, and its parts in which a new y_t would be below and above the real one.
    """
    rows, states = log_predicted.shape
    fits = log_ahead.shape == (rows, states) and plain.shape == (rows, states + 2)
    if not (fits and len(rho) == rows and scores.shape[1] == states and len(scores) in (0, rows)):
        raise ValueError("pmhmm: the arrays disagree on the number of rows or states.")
    chain, row = seam.sized(Gaussian(0, False, 0.0, False), states), np.empty(states)
    sums = np.zeros((3, rows))
    for t in range(rows):
        pull, scale = rho[t] * math.sqrt(2 * plain[t, states]), math.sqrt(2 - 2 * rho[t] ** 2)
        for i in range(states):
            seam.log_row(chain, address(plain[t]), i, address(row))
            for j in range(states):
                log_weight = log_predicted[t, i] + row[j] + log_ahead[t, j]
                if not log_weight > _NEGLIGIBLE:
                    continue
                weight = math.exp(log_weight)
                sums[0, t] += weight
                if len(scores) > 0:
                    z = (scores[t, i] - pull * (j - plain[t, i])) / scale
                    tail = math.erfc(abs(z)) / 2
                    sums[1, t] += weight * (tail if z < 0 else 1 - tail)
                    sums[2, t] += weight * (1 - tail if z < 0 else tail)
    return (sums,)
