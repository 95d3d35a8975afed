"""Elementary functions of any number, to about 2e-15, in forms that vectorise."""

import math

import numpy as np

from pmhmm.kernels.numerics.exponential import fast_exp, fast_log1p
from pmhmm.kernels.runtime.compilation import inlined

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LEAST_NORMAL, _LIFT = float(np.finfo(float).tiny), 54


@inlined
def exp(x: float) -> float:
    """Squaring reaches the denormals and infinity."""
    root = fast_exp(0.5 * x if not x > 1000.0 else 500.0)
    return root * root


@inlined
def log(x: float) -> float:
    """Split x into a power of two and a part near 1."""
    is_denormal = x < _LEAST_NORMAL
    bits = np.float64(x * 2.0**_LIFT if is_denormal else x).view(np.int64)
    doublings = (bits - _ROOT_HALF_BITS) >> 52
    part = np.int64(bits - (doublings << 52)).view(np.float64)
    result = (doublings - _LIFT * is_denormal) * math.log(2) + fast_log1p(part - 1.0)
    at_edge = -np.inf if x == 0.0 else (np.nan if x < 0.0 else x)
    return result if (x > 0.0) & (x < np.inf) else at_edge


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    result = fast_log1p(x)
    return result if x > -1.0 else (-np.inf if x == -1.0 else np.nan)


@inlined
def softplus(x: float) -> float:
    """Return log(1 + exp(x))."""
    return (x if x > 0.0 else 0.0) + log1p(exp(-abs(x)))


@inlined
def sigmoid(x: float) -> float:
    """Return 1 / (1 + exp(−x))."""
    lesser = exp(-abs(x))
    return (1.0 if x > 0.0 else lesser) / (1.0 + lesser)
