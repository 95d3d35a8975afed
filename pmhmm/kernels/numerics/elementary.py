"""Elementary functions of whole arrays of any numbers, to about 2e-15, in loops that vectorise."""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.numerics.exponential import fast_exp, fast_log1p
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import address

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
#: What `each_of` can compute, under PyTensor's names.
NAMES = ("exp", "log", "log1p", "softplus", "sigmoid")
_LEAST_NORMAL, _LIFT = float(np.finfo(float).tiny), 54


@inlined
def _exp(x: float) -> float:
    """Squaring reaches the denormals and infinity."""
    root = fast_exp(0.5 * x if not x > 1000.0 else 500.0)
    return root * root


@inlined
def _log(x: float) -> float:
    """Split x into a power of two and a part near 1."""
    is_denormal = x < _LEAST_NORMAL
    bits = np.float64(x * 2.0**_LIFT if is_denormal else x).view(np.int64)
    doublings = (bits - _ROOT_HALF_BITS) >> 52
    part = np.int64(bits - (doublings << 52)).view(np.float64)
    result = (doublings - _LIFT * is_denormal) * math.log(2) + fast_log1p(part - 1.0)
    at_edge = -np.inf if x == 0.0 else (np.nan if x < 0.0 else x)
    return result if (x > 0.0) & (x < np.inf) else at_edge


@inlined
def _log1p(x: float) -> float:
    result = fast_log1p(x)
    return result if x > -1.0 else (-np.inf if x == -1.0 else np.nan)


@inlined
def _softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + _log1p(_exp(-abs(x)))


@inlined
def _sigmoid(x: float) -> float:
    lesser = _exp(-abs(x))
    return (1.0 if x > 0.0 else lesser) / (1.0 + lesser)


class Function(NamedTuple):
    """One of NAMES, by its place there."""

    number: int


def each_of(function: Function, values: Floats) -> tuple[Floats]:
    """Apply the function to each value."""
    result = np.empty(values.shape)
    x, out = address(values), address(result)
    if function.number == 0:
        for n in range(values.size):
            out[n] = _exp(x[n])
    elif function.number == 1:
        for n in range(values.size):
            out[n] = _log(x[n])
    elif function.number == 2:
        for n in range(values.size):
            out[n] = _log1p(x[n])
    elif function.number == 3:
        for n in range(values.size):
            out[n] = _softplus(x[n])
    else:
        for n in range(values.size):
            out[n] = _sigmoid(x[n])
    return (result,)
