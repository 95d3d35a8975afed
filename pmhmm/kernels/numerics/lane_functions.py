"""The exponential and the logarithm of SIMD lanes, for loops that are too short to vectorise."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.simd import exponent_of, if_below, nearest, power_of_two

#: Eight values in registers.
Vector: TypeAlias = Any

_LOG_2 = math.log(2)


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """Return the few coefficients that best stand for a power series on an interval."""
    short = Polynomial(series).convert(domain=[low, high], kind=Chebyshev).truncate(terms)
    return tuple(map(float, short.convert(kind=Polynomial).coef))


# (2^x - 1) / x up to a half, and atanh(s) / s in powers of s² up to that of √2.
_POWER = _economised([_LOG_2**n / math.factorial(n) for n in range(1, 20)], -0.5, 0.5, 11)
_ATANH = _economised([1 / n for n in range(1, 40, 2)], 0.0, (3 - math.sqrt(8)) ** 2, 8)


@inlined
def lanes_exp(x: Vector) -> Vector:
    """Return exp(x) for x < 709 to 3e-16 (1 + |x|) relative, and 0 where it would be denormal."""
    binary = x * (1 / _LOG_2)
    doublings = nearest(binary)
    r, c = binary - doublings, _POWER
    square = r * r
    fourth = square * square
    low = (r * c[1] + c[0]) + square * (r * c[3] + c[2])
    middle = (r * c[5] + c[4]) + square * (r * c[7] + c[6])
    high = (r * c[9] + c[8]) + square * c[10]
    series = (low + fourth * (middle + fourth * high)) * r + 1.0
    return if_below(x, -708.0, 0.0, series * power_of_two(doublings))


@inlined
def lanes_log1p(x: Vector) -> Vector:
    """Return log(1 + x) for x >= 0 to 1e-15 relative. From 1e307 on it is infinite."""
    doublings = exponent_of(x * math.sqrt(2) + math.sqrt(2))
    shrinking = power_of_two(doublings * -1.0)
    # This is exact for a small x, which 1 + x would round.
    excess = if_below(doublings, 0.5, x, x * shrinking + (shrinking - 1.0))
    s, c = excess / (excess + 2.0), _ATANH
    square = s * s
    fourth = square * square
    low = (square * c[1] + c[0]) + fourth * (square * c[3] + c[2])
    high = (square * c[5] + c[4]) + fourth * (square * c[7] + c[6])
    result = (s + s) * (low + fourth * fourth * high) + doublings * _LOG_2
    return if_below(x, 1e307, result, x + np.inf)
