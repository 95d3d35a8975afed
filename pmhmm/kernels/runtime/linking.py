"""Helpers that are compiled apart from the kernels that call them.

Numba copies a helper's code into each caller and optimises it there again. A call through an
address avoids that. The helper is then compiled and cached once for all its callers, and if it
returns nothing, only when it is first called. The rare log-space path costs nothing until then.
"""

import ctypes
import inspect
import pickle
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmhmm._compat.numba_internals import (
    emit_call,
    emit_raise,
    entry_point,
    function_type,
    get_or_insert_function,
    if_unlikely,
)
from pmhmm.kernels.runtime.compilation import Function, compiled

_FAILED, _INTERRUPTED = 0, 1  # in place of an address
_BYTES, _INT64 = ir.IntType(8).as_pointer(), ir.IntType(64)
_RESOLVER = "pmhmm_address_of_helper"
_helpers: dict[str, Callable[..., Any]] = {}


def _address(request: bytes) -> int:
    name, argument_types = pickle.loads(request)
    return entry_point(compiled(_helpers[name], argument_types, False))


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
def _resolve(request: int, size: int) -> int:
    """Compiled code calls this once for each helper. No exception can pass back through it."""
    try:
        if threading.current_thread() is threading.main_thread():
            return _address(ctypes.string_at(request, size))
        # The threads of a sampler such as nutpie have too small a stack for the compiler.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_address, ctypes.string_at(request, size)).result()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BaseException:
        traceback.print_exc()
        return _FAILED


llvmlite.binding.add_symbol(_RESOLVER, ctypes.cast(_resolve, ctypes.c_void_p).value)


def _emit_address(context: Any, builder: Any, request: bytes) -> Any:
    """Ask `_resolve` at the first call, and keep its answer. No address goes into the cache."""
    module = builder.module
    slot = ir.GlobalVariable(module, _INT64, module.get_unique_name("pmhmm_helper"))
    slot.linkage, slot.initializer, slot.align = "private", _INT64(0), 8
    with if_unlikely(builder, builder.icmp_unsigned("==", _loaded(builder, slot), _INT64(0))):
        resolve = get_or_insert_function(
            module, ir.FunctionType(_INT64, [_BYTES, _INT64]), _RESOLVER
        )
        text = ir.Constant(ir.ArrayType(ir.IntType(8), len(request)), bytearray(request))
        stored = ir.GlobalVariable(module, text.type, module.get_unique_name("pmhmm_request"))
        stored.linkage, stored.initializer, stored.global_constant = "private", text, True
        found = builder.call(resolve, [builder.bitcast(stored, _BYTES), _INT64(len(request))])
        for code, error, message in (
            (_FAILED, RuntimeError, "pmhmm: a kernel did not compile. The cause is printed above."),
            (_INTERRUPTED, KeyboardInterrupt, "pmhmm was compiling a kernel."),
        ):
            with if_unlikely(builder, builder.icmp_unsigned("==", found, _INT64(code))):
                emit_raise(context, builder, error, message)
        builder.store_atomic(found, slot, "release", 8)
    return _loaded(builder, slot)


def _loaded(builder: Any, slot: Any) -> Any:
    return builder.load_atomic(slot, "acquire", 8)


def compiled_apart(helper: Function) -> Function:
    """Like `jit`, for a helper that is large or rarely needed, and is not called in a hot loop."""
    return compiled_when_called(
        helper, types.none if helper.__annotations__["return"] is None else None
    )


def compiled_when_called(helper: Function, returns: types.Type | None) -> Function:
    """Like `compiled_apart`. Given the type that it `returns`, it waits for its first call."""
    name = f"{helper.__module__}.{helper.__name__}"
    _helpers[name] = helper

    def typed(typer: Any, *given: Any) -> Any:
        wanted = tuple(map(types.unliteral, given))
        returned = returns or compiled(helper, wanted, False).nopython_signatures[0].return_type

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            place = _emit_address(context, builder, pickle.dumps((name, wanted)))
            function = builder.inttoptr(place, function_type(context, signature).as_pointer())
            return emit_call(context, builder, function, signature, arguments)

        return returned(*wanted), emit

    # Numba reads an intrinsic's number of arguments from its signature.
    first = inspect.Parameter("typer", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    own = inspect.signature(helper).parameters.values()
    typed.__dict__["__signature__"] = inspect.Signature([first, *own])
    return cast(Function, intrinsic(typed))
