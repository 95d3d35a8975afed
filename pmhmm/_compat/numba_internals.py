"""What pmhmm needs of Numba beyond `numba.extending`. It imports nothing of PyMC."""

from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir

from pmhmm._compat.private_names import private, reaching_into

_HELPERS = "numba.core.cgutils"
alloca_once = private(_HELPERS, "alloca_once")
alloca_once_value = private(_HELPERS, "alloca_once_value")
get_or_insert_function = private(_HELPERS, "get_or_insert_function")
if_unlikely = private(_HELPERS, "if_unlikely")
pack_struct = private(_HELPERS, "pack_struct")
unpack_tuple = private(_HELPERS, "unpack_tuple")

#: Numba compiles one function at a time, under this lock.
compiler_lock: AbstractContextManager[Any] = private(
    "numba.core.compiler_lock", "global_compiler_lock"
)


def supported_options(**options: bool) -> dict[str, bool]:
    """Keep those of `njit`'s undocumented options that exist. Each one only saves time."""
    known = private("numba.core.cpu", "CPUTargetOptions", otherwise=object)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def entry_point(dispatcher: Any) -> int:
    """Return the address of a dispatcher's only compiled function."""
    with reaching_into("numba"):
        (result,) = dispatcher.overloads.values()
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def function_type(context: Any, signature: Any) -> ir.FunctionType:
    """Return the LLVM type of the function at an `entry_point`."""
    with reaching_into("numba"):
        return context.call_conv.get_function_type(signature.return_type, signature.args)


def emit_call(context: Any, builder: Any, function: Any, signature: Any, arguments: Any) -> Any:
    """Call the function at an `entry_point`, and pass on any exception that it raises."""
    with reaching_into("numba"):
        status, result = context.call_conv.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )
        with if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
    return result


def emit_raise(context: Any, builder: Any, error: type[BaseException], message: str) -> None:
    """Leave the function with an exception."""
    with reaching_into("numba"):
        context.call_conv.return_user_exc(builder, error, (message,))
