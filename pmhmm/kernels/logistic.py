"""Transition matrices from the log odds of each move against staying, and their gradient."""

import numpy as np

from pmhmm.kernels.exponential import fast_exp
from pmhmm.kernels.machine import address, shifted
from pmhmm.kernels.structure import Floats

_BLOCK = 64  # matrices whose exponentials are taken at once


def logistic_rows(logits: Floats, barred: Floats) -> tuple[Floats, Floats]:
    """Return P, (N, K, K), and a number, (1,), which is NaN if a row has no meaning.

    `logits` is (N, K, K − 1). `barred`, (K, K), is −inf for an impossible move and otherwise 0.
    """
    count, states, others = logits.shape
    if others != states - 1 or barred.shape != (states, states):
        raise ValueError("pmhmm: each state needs one logit for each other state.")
    P, bars, check = np.empty((count, states, states)), address(barred), 0.0
    for first in range(0, count, _BLOCK):
        size, out = min(_BLOCK, count - first), shifted(address(P), first * states * states)
        for i in range(states):
            for n in range(size):
                row, largest = shifted(out, (n * states + i) * states), -np.inf
                own = shifted(address(logits), ((first + n) * states + i) * others)
                for j in range(states):
                    value = 0.0 if j == i else own[j - (j > i)]
                    row[j] = value if bars[i * states + j] == 0.0 else -np.inf
                    largest = row[j] if row[j] > largest else largest
                for j in range(states):
                    row[j] -= largest
        for place in range(size * states * states):
            out[place] = fast_exp(out[place])
        for place in range(size * states):
            row, total = shifted(out, place * states), 0.0
            for j in range(states):
                total += row[j]
            share, check = 1 / total, check + total
            for j in range(states):
                row[j] *= share
    return P, np.full(1, check)


def logistic_rows_gradient(P: Floats, weights: Floats) -> tuple[Floats]:
    """Return d(`P` · `weights`)/d`logits`. Shapes: (N, K, K), (N, K, K), (N, K, K − 1)."""
    count, states, _ = P.shape
    if weights.shape != P.shape:
        raise ValueError("pmhmm: the gradient needs one weight per entry.")
    gradient = np.empty((count, states, states - 1))
    for n in range(count):
        for i in range(states):
            place, mean = n * states + i, 0.0
            row, by = shifted(address(P), place * states), shifted(address(weights), place * states)
            for j in range(states):
                mean += row[j] * by[j]
            out = shifted(address(gradient), place * (states - 1))
            for j in range(states - 1):
                out[j] = row[j + (j >= i)] * (by[j + (j >= i)] - mean)
    return (gradient,)
