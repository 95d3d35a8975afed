"""Independent normal channels, from each value's own distance to each mean.

Sums of y and y² would cancel wherever a mean is many standard deviations from their origin.
"""

import numpy as np

from pmhmm.kernels.densities.blocks import ROWS, check_blocks, read_block
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined, reordered
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted


@inlined
def _check(means: Floats, slopes: Floats, peaks: Floats, values: Floats, rows: int) -> None:
    check_blocks(values, rows, means.shape[1])
    if slopes.shape != means.shape or peaks.shape != means.shape:
        raise ValueError("pmhmm: each channel needs one mean and one sd for each state.")


def normal_logs(
    means: Floats, slopes: Floats, peaks: Floats, values: Floats, common: Floats
) -> tuple[Floats]:
    """Return `common` plus the sum of `peak - (slope * (y - mean)) ** 2` over the channels, (K, R).

    The parameters are (K, C), and `values` are in blocks, with NaN at a gap.
    """
    (states, channels), rows = means.shape, len(common)
    _check(means, slopes, peaks, values, rows)
    result, sums = np.empty((states, rows)), aligned(states, ROWS)
    for first in range(0, rows, ROWS):
        fill(address(sums), 0.0, sums.size)
        for c in range(channels):
            y = shifted(address(values), first * channels + c * ROWS)
            for k in range(states):
                mean, slope, peak = means[k, c], slopes[k, c], peaks[k, c]
                own = shifted(address(sums), k * ROWS)
                for t in range(ROWS):
                    score = (y[t] - mean) * slope
                    own[t] += peak - score * score if y[t] == y[t] else 0.0
        shared = shifted(address(common), first)
        for k in range(states):
            own, out = shifted(address(sums), k * ROWS), shifted(address(result), k * rows + first)
            for t in range(min(ROWS, rows - first)):
                out[t] = own[t] + shared[t]
    return (result,)


@reordered
def _moments(y: Pointer, mean: float, weights: Pointer) -> tuple[float, float, float]:
    total = first = second = 0.0
    for t in range(ROWS):
        weight = weights[t] if y[t] == y[t] else 0.0
        offset = y[t] - mean if weight != 0.0 else 0.0
        total += weight
        first += weight * offset
        second += weight * offset * offset
    return total, first, second


def normal_logs_gradient(
    means: Floats, slopes: Floats, peaks: Floats, values: Floats, common: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return d(`normal_logs` · `weights`) by `means`, `slopes` and `peaks`."""
    (states, channels), rows = means.shape, weights.shape[1]
    _check(means, slopes, peaks, values, rows)
    if len(weights) != states:
        raise ValueError("pmhmm: the gradient needs one weight per state.")
    by_mean, by_slope = np.zeros(means.shape), np.zeros(means.shape)
    by_peak, block = np.zeros(means.shape), aligned(states, ROWS)
    for first in range(0, rows, ROWS):
        read_block(weights, first, ROWS, address(block))
        for c in range(channels):
            y = shifted(address(values), first * channels + c * ROWS)
            for k in range(states):
                total, offset, square = _moments(y, means[k, c], shifted(address(block), k * ROWS))
                by_peak[k, c] += total
                by_mean[k, c] += 2 * offset * slopes[k, c] * slopes[k, c]
                by_slope[k, c] -= 2 * square * slopes[k, c]
    return by_mean, by_slope, by_peak
