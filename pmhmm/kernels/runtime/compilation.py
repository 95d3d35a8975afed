"""How kernels are compiled, specialised by type and cached on disk."""

import gc
import hashlib
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, singledispatch
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba import types
from numba.extending import overload

from pmhmm._compat.numba_internals import compiler_lock, supported_options

Function = TypeVar("Function", bound=Callable[..., Any])

#: See `allocator`. It is compiled into the kernels, so it is part of their name on disk.
TUNES_ALLOCATOR = platform.libc_ver()[0] == "glibc" and not (
    {"GLIBC_TUNABLES", "MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"} & os.environ.keys()
)

# No flag here lets LLVM assume that infinities and NaNs are absent.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
_REORDERED = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_INTERNAL = supported_options(no_cpython_wrapper=True, no_cfunc_wrapper=True)
_FROM_PYTHON = supported_options(no_cfunc_wrapper=True)
_LONGEST_WAIT = 120  # seconds, for another process that is compiling the same kernel


def jit(function: Function) -> Function:
    """Compile a helper that only other kernels call."""
    return cast(Function, numba.njit(**_OPTIONS, **_INTERNAL)(function))


def borrowing(function: Function) -> Function:
    """Like `inlined`, without counting references. The helper must not make or return arrays."""
    options = {**supported_options(_nrt=False), "forceinline": True, **_OPTIONS, **_INTERNAL}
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


def _source_digest() -> str:
    kernels = Path(__file__).parents[1]
    sources = [*sorted(kernels.rglob("*.py")), kernels.parent / "_compat" / "numba_internals.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


# Read at import, so that an upgrade under a live process cannot store old code under a new name.
SOURCE_DIGEST = _source_digest()


@contextmanager
def _one_process_at_a_time(dispatcher: Any) -> Iterator[None]:
    """Have other processes, such as a sampler's chains, wait and then load the result."""
    with ExitStack() as stack:
        if folder := dispatcher.stats.cache_path:
            lock = FileLock(Path(folder) / f"{dispatcher.py_func.__qualname__}.lock", _LONGEST_WAIT)
            with suppress(OSError, NotImplementedError):  # a timeout, or a disk without locks
                stack.enter_context(lock)
        yield


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Looking for garbage among PyMC's and Numba's objects can take a third of a compilation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _dispatcher(
    kernel: Callable[..., Any], signature: tuple[types.Type, ...], from_python: bool
) -> Any:
    # Numba names cache files after the function and watches only its own source file. A name of
    # its own for each signature and version of this package keeps stale code out, and keeps
    # processes that compile different signatures at once from sharing an index file.
    identity = f"{SOURCE_DIGEST}{TUNES_ALLOCATOR}{signature}{from_python}"
    renamed = FunctionType(kernel.__code__, kernel.__globals__)
    renamed.__qualname__ = f"{kernel.__name__}_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
    options = {"nogil": True, **(_FROM_PYTHON if from_python else _INTERNAL), **_OPTIONS}
    try:
        return numba.njit(cache=True, **options)(renamed)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**options)(renamed)


def is_compiled(kernel: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `run` would find the kernel in this process or in the disk cache."""
    dispatcher = _dispatcher(kernel, tuple(map(argument_type, arguments)), True)
    folder, index = dispatcher.stats.cache_path, f"*{dispatcher.py_func.__qualname__}*.nbi"
    return bool(dispatcher.signatures or (folder and any(Path(folder).glob(index))))


@cache
def compiled(
    kernel: Callable[..., Any], signature: tuple[types.Type, ...], from_python: bool = True
) -> Any:
    """Return `kernel` compiled for one signature, from the disk cache if it is there."""
    dispatcher = _dispatcher(kernel, signature, from_python)
    # Numba's lock comes first, or two threads could each hold the lock that the other needs.
    with compiler_lock, _one_process_at_a_time(dispatcher), _collector_paused():
        if not dispatcher.signatures:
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
