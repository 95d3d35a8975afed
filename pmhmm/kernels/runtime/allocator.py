"""Keeps glibc from handing a gradient's arrays back to the system between calls.

By default it does so, and for a long series mapping the pages in again takes longer than the
arithmetic. The setting is the whole process's, so it is left alone for short series, and for users
who tune the allocator themselves.
"""

import ctypes
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmhmm.kernels.runtime.compilation import TUNES_ALLOCATOR, jit
from pmhmm.kernels.runtime.pointers import POINTER

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MEGABYTE = 1 << 20
_mallopt = types.ExternalFunction("mallopt", types.int32(types.int32, types.int32))

# The thresholds only rise, or a short series would undo them for a long one in the same model.
# All kernels share this value through its name, as an address could not be cached on disk.
_SYMBOL, _largest = "pmhmm_largest_array", ctypes.c_double(_MEGABYTE // 16)
llvmlite.binding.add_symbol(_SYMBOL, ctypes.addressof(_largest))


@intrinsic
def _largest_so_far(typer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        declared = builder.module.globals.get(_SYMBOL)
        return declared or ir.GlobalVariable(builder.module, ir.DoubleType(), _SYMBOL)

    return POINTER(), emit


@jit
def keep_freed_arrays(elements: int) -> None:
    """Let the process keep a dozen freed float64 arrays of that size, and at most 1 GB."""
    size, largest = 8 * elements, _largest_so_far()
    if TUNES_ALLOCATOR and size > largest[0]:
        largest[0] = size
        # The floors are the most that glibc would choose by itself.
        _mallopt(_MMAP_THRESHOLD, min(max(2 * size, 32 * _MEGABYTE), 512 * _MEGABYTE))
        _mallopt(_TRIM_THRESHOLD, min(max(12 * size, 64 * _MEGABYTE), 1024 * _MEGABYTE))
