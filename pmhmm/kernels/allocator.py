"""Keeps glibc from handing a gradient's arrays back to the system between calls.

By default it does so, and for a long series mapping the pages in again takes longer than the
arithmetic. The setting is the whole process's, so it is left alone for short series, and for users
who tune the allocator themselves.
"""

from numba import types

from pmhmm.kernels.compilation import TUNES_ALLOCATOR, jit

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MEGABYTE = 1 << 20
_mallopt = types.ExternalFunction("mallopt", types.int32(types.int32, types.int32))


@jit
def keep_freed_arrays(elements: int) -> None:
    """Let the process keep a dozen freed float64 arrays of that size, and at most 1 GB."""
    size = 8 * elements
    if TUNES_ALLOCATOR and size > _MEGABYTE // 16:
        # The floors are the most that glibc would choose by itself.
        _mallopt(_MMAP_THRESHOLD, min(max(2 * size, 32 * _MEGABYTE), 512 * _MEGABYTE))
        _mallopt(_TRIM_THRESHOLD, min(max(12 * size, 64 * _MEGABYTE), 1024 * _MEGABYTE))
