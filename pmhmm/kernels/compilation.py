"""How kernels are compiled, specialised by type and cached on disk."""

import hashlib
import os
import platform
from collections.abc import Callable
from functools import cache, singledispatch
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

#: See `allocator`. It is compiled into the kernels, so it is part of their name on disk.
TUNES_ALLOCATOR = platform.libc_ver()[0] == "glibc" and not (
    {"GLIBC_TUNABLES", "MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"} & os.environ.keys()
)

# No flag here lets LLVM assume that infinities and NaNs are absent.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_REORDERED = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def jit(function: Function) -> Function:
    """Compile a helper that only other kernels call."""
    return cast(Function, numba.njit(**_OPTIONS, **_INTERNAL)(function))


def borrowing(function: Function) -> Function:
    """Like `inlined`, without counting references. The helper must not make or return arrays."""
    options = {"_nrt": False, "forceinline": True, **_OPTIONS, **_INTERNAL}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Like `jit`, for a helper that belongs inside its caller's loop."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS, **_INTERNAL)(function))


def reordered(function: Function) -> Function:
    """Like `jit`, and sums may be taken in any order, which lets them vectorise."""
    return cast(Function, numba.njit(**_REORDERED, **_INTERNAL)(function))


def by_structure(default: Callable[..., Any]) -> Any:
    """Dispatch on the class of the first argument, in Python and in compiled code alike."""
    generic = singledispatch(default)

    def choose(structure: Any, *args: Any) -> Callable[..., Any]:
        return generic.dispatch(structure.instance_class)

    overload(generic, strict=False, jit_options={"forceinline": True, **_REORDERED})(choose)
    return generic


def argument_type(value: Any) -> types.Type:
    """Return the type a kernel is compiled for: arrays are contiguous and never written."""
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C", readonly=True)
    return numba.typeof(value)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def compiled(kernel: Callable[..., Any], signature: tuple[types.Type, ...]) -> Any:
    """Return `kernel` compiled for one signature, from the disk cache if it is there."""
    # Numba names cache files after the function and watches only its own source file. A name of
    # its own for each signature and version of this package keeps stale code out, and keeps
    # processes that compile different signatures at once from sharing an index file.
    digest = hashlib.sha256(f"{_source_digest()}{TUNES_ALLOCATOR}{signature}".encode()).hexdigest()[
        :16
    ]
    renamed = FunctionType(kernel.__code__, kernel.__globals__)
    renamed.__qualname__ = f"{kernel.__name__}_{digest}"
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        dispatcher = numba.njit(cache=True, **options)(renamed)
    except RuntimeError:  # no folder can be written to
        dispatcher = numba.njit(**options)(renamed)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


_by_python_types: dict[tuple[Any, ...], Any] = {}


def run(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel from Python."""
    ready = [np.ascontiguousarray(a) if isinstance(a, np.ndarray) else a for a in arguments]
    # Asking Numba for the types takes longer than a short series does.
    key = (
        kernel,
        *[(a.dtype, a.ndim) if isinstance(a, np.ndarray) else (type(a), a) for a in ready],
    )
    if key not in _by_python_types:
        _by_python_types[key] = compiled(kernel, tuple(map(argument_type, ready)))
    return _by_python_types[key](*ready)
