"""An exponential and a logarithm that vectorise. Numba's call libm one value at a time."""

import math

import numpy as np

from pmhmm.kernels.runtime.compilation import inlined

_LOG2_E = 1 / math.log(2)
# log 2 in two parts; the first has enough trailing zeros that multiples of it are exact.
_LOG_2_HIGH = 6.93147180369123816490e-01
_LOG_2_LOW = 1.90821492927058770002e-10
# Adding this rounds to a whole number, and leaves it as a biased exponent in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ODD_RECIPROCALS = tuple(1 / power for power in range(1, 20, 2))


@inlined
def fast_exp(x: float) -> float:
    """Return exp(x) for x < 709 to 1e-15 relative, and 0 where that would be denormal."""
    rounded = x * _LOG2_E + _ROUNDER
    doublings = rounded - _ROUNDER
    remainder = x - doublings * _LOG_2_HIGH - doublings * _LOG_2_LOW
    # Three short polynomials run side by side; one long one would wait on itself.
    square = remainder * remainder
    fourth, c = square * square, _TAYLOR
    low = (c[1] + remainder * c[2]) + square * (c[3] + remainder * c[4])
    middle = (c[5] + remainder * c[6]) + square * (c[7] + remainder * c[8])
    high = (c[9] + remainder * c[10]) + square * (c[11] + remainder * c[12])
    series = 1.0 + remainder * (low + fourth * (middle + fourth * high))
    power_of_two = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return 0.0 if x < -708.0 else series * power_of_two


@inlined
def fast_log1p(x: float) -> float:
    """Return log(1 + x) for x >= 0 to 1e-15 relative."""
    whole = 1.0 + x
    # Split it into 2^doublings times a part between √½ and √2.
    bits = np.float64(whole).view(np.int64)
    doublings = (bits - _ROOT_HALF_BITS) >> 52
    part = np.int64(bits - (doublings << 52)).view(np.float64)
    s = (part - 1.0) / (part + 1.0)
    square, c = s * s, _ODD_RECIPROCALS
    fourth = square * square
    low = (c[0] + square * c[1]) + fourth * (c[2] + square * c[3])
    high = (c[4] + square * c[5]) + fourth * (
        (c[6] + square * c[7]) + fourth * (c[8] + square * c[9])
    )
    rounded_off = (x - (whole - 1.0)) / whole
    result = doublings * math.log(2) + (2 * s * (low + fourth * fourth * high) + rounded_off)
    return result if x < np.inf else x
