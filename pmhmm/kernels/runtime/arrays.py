"""The kernels' array types, and small helpers on arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pmhmm.kernels.runtime.compilation import inlined, jit, reordered
from pmhmm.kernels.runtime.pointers import Pointer

Floats: TypeAlias = NDArray[np.float64]

Integers: TypeAlias = NDArray[np.int64]


@jit
def aligned(rows: int, columns: int) -> Floats:
    """Allocate on a cache line's edge, so that eight values load as one."""
    room = np.empty(rows * columns + 7)
    first = -np.int64(room.ctypes.data) % 64 // 8
    return room[first : first + rows * columns].reshape(rows, columns)


@reordered
def total_of(values: Pointer, count: int) -> float:
    """Add up adjacent values."""
    total = 0.0
    for place in range(count):
        total += values[place]
    return total


@inlined
def fill(out: Pointer, value: float, count: int) -> None:
    """Write one value throughout."""
    for place in range(count):
        out[place] = value
