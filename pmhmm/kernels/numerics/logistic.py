"""Transition matrices from the log odds of each move against staying, and their gradient.

Logits are (K, K − 1, N), so that loops over the N matrices vectorise however small K is.
"""

import numpy as np

from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.pointers import address, shifted

_BLOCK = 128  # matrices that are made at once


def logistic_rows(logits: Floats, barred: Floats) -> tuple[Floats, Floats]:
    """Return P, (N, K, K), and a number, (1,), which is NaN if a row has no meaning.

    `barred`, (K, K), is −inf for an impossible move and otherwise 0.
    """
    states, others, count = logits.shape
    if others != states - 1 or barred.shape != (states, states):
        raise ValueError("pmhmm: each state needs one logit for each other state.")
    width, block = states * states, max(min(_BLOCK, count), 1)
    P, room, is_sound = np.empty((count, states, states)), np.empty((width + 2) * block), True
    for first in range(0, count, block):
        size, largest = min(block, count - first), shifted(address(room), width * block)
        total = shifted(largest, block)
        for i in range(states):
            row = shifted(address(room), i * states * block)
            for n in range(size):
                largest[n], total[n] = -np.inf, 0.0
            for j in range(states):
                own = shifted(address(logits), (i * others + j - (j > i)) * count + first)
                entry, fixed = shifted(row, j * block), barred[i, j]
                for n in range(size):
                    entry[n] = value = fixed if j == i or fixed != 0.0 else own[n]
                    largest[n] = value if value > largest[n] else largest[n]
            for j in range(states):
                entry = shifted(row, j * block)
                for n in range(size):
                    entry[n] = value = fast_exp(entry[n] - largest[n])
                    total[n] += value
            for n in range(size):
                is_sound &= total[n] > 0.0
                total[n] = 1 / total[n]
            for j in range(states):
                entry = shifted(row, j * block)
                for n in range(size):
                    entry[n] *= total[n]
        transpose(address(room), width, size, block, shifted(address(P), first * width), width)
    return P, np.full(1, 0.0 if is_sound else np.nan)


def logistic_rows_gradient(P: Floats, weights: Floats) -> tuple[Floats]:
    """Return d(`P` · `weights`)/d`logits`. Both are (N, K, K)."""
    count, states, _ = P.shape
    if weights.shape != P.shape:
        raise ValueError("pmhmm: the gradient needs one weight per entry.")
    width, block = states * states, max(min(_BLOCK, count), 1)
    gradient, room = np.empty((states, states - 1, count)), np.empty((2 * width + 1) * block)
    for first in range(0, count, block):
        size, entries = min(block, count - first), address(room)
        by, mean = shifted(entries, width * block), shifted(entries, 2 * width * block)
        transpose(shifted(address(P), first * width), size, width, width, entries, block)
        transpose(shifted(address(weights), first * width), size, width, width, by, block)
        for i in range(states):
            for n in range(size):
                mean[n] = 0.0
            for place in range(i * states * block, (i + 1) * states * block, block):
                for n in range(size):
                    mean[n] += entries[place + n] * by[place + n]
            for j in range(states - 1):
                out = shifted(address(gradient), (i * (states - 1) + j) * count + first)
                place = (i * states + j + (j >= i)) * block
                for n in range(size):
                    out[n] = entries[place + n] * (by[place + n] - mean[n])
    return (gradient,)
