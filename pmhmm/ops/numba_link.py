"""Calls a kernel from a graph that Numba compiles.

An ordinary call would copy the kernel's code into the graph, to be optimised again for every model
and once more by nutpie. Calling it through a named symbol costs nothing, and stays cacheable.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.graph.basic import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit

from pmhmm.kernels.compilation import argument_type, compiled
from pmhmm.kernels.structure import Structure


def _external(symbol: str, kernel: Any) -> Any:
    """Return an intrinsic that calls `symbol` with a tuple of the kernel's arguments."""
    wanted, returned = kernel.signature.args, kernel.signature.return_type

    @intrinsic
    def call(typer: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, args[0]), given, wanted, strict=True)
            arguments = [context.cast(builder, *value) for value in values]
            convention = context.call_conv
            kind = convention.get_function_type(returned, wanted)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            status, result = convention.call_function(
                builder, function, returned, wanted, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(given), emit

    return call


def link(
    kernel: Callable[..., Any], fixed: tuple[Structure, ...], node: Apply
) -> tuple[Callable[..., Any], str]:
    """Return a jitted function of the node's inputs that runs the kernel, and its cache key."""
    examples = [np.empty((0,) * value.type.ndim, value.type.dtype) for value in node.inputs]
    dispatcher = compiled(kernel, tuple(map(argument_type, [*fixed, *examples])))
    (machine_code,) = dispatcher.overloads.values()
    symbol = f"pmhmm_{dispatcher.py_func.__qualname__}"
    place = machine_code.library.get_pointer_to_function(machine_code.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, place)

    constants = {f"fixed_{n}": value for n, value in enumerate(fixed)}
    names = [f"input_{n}" for n in range(len(node.inputs))]
    arguments = [*constants, *(f"np.ascontiguousarray({name})" for name in names)]
    source = (
        f"def {kernel.__name__}({', '.join(names)}):\n"
        f"    return call(({', '.join(arguments)},)){'[0]' if len(node.outputs) == 1 else ''}"
    )
    scope = {"np": np, "call": _external(symbol, machine_code), **constants}
    function = compile_numba_function_src(source, kernel.__name__, scope)
    return numba_njit(function), hashlib.sha256(f"{symbol}{fixed}{source}".encode()).hexdigest()
