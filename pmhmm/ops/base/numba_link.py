"""Calls a kernel from a graph that Numba compiles.

An ordinary call would copy the kernel's code into the graph, to be optimised again for every model
and once more by nutpie. Calling it through a named symbol costs nothing, and stays cacheable.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba.extending import intrinsic
from pytensor.graph.basic import Apply

from pmhmm._compat.numba_internals import (
    emit_call,
    entry_point,
    function_type,
    get_or_insert_function,
    unpack_tuple,
)
from pmhmm._compat.pymc_internals import compile_numba_function_src, numba_njit
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.runtime.compilation import argument_type, compiled


def _external(symbol: str, wanted: Any) -> Any:
    """Return an intrinsic that calls `symbol`, of that signature, with a tuple of arguments."""

    @intrinsic
    def call(typer: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = zip(unpack_tuple(builder, args[0]), given, wanted.args, strict=True)
            arguments = [context.cast(builder, *value) for value in values]
            function = get_or_insert_function(
                builder.module, function_type(context, wanted), symbol
            )
            return emit_call(context, builder, function, wanted, arguments)

        return wanted.return_type(given), emit

    return call


def link(
    kernel: Callable[..., Any], fixed: tuple[Structure, ...], node: Apply
) -> tuple[Callable[..., Any], str]:
    """Return a jitted function of the node's inputs that runs the kernel, and its cache key."""
    examples = [np.empty((0,) * value.type.ndim, value.type.dtype) for value in node.inputs]
    dispatcher = compiled(kernel, tuple(map(argument_type, [*fixed, *examples])))
    symbol = f"pmhmm_{dispatcher.py_func.__qualname__}"
    llvmlite.binding.add_symbol(symbol, entry_point(dispatcher))

    constants = {f"fixed_{n}": value for n, value in enumerate(fixed)}
    names = [f"input_{n}" for n in range(len(node.inputs))]
    arguments = [*constants, *(f"np.ascontiguousarray({name})" for name in names)]
    source = (
        f"def {kernel.__name__}({', '.join(names)}):\n"
        f"    return call(({', '.join(arguments)},)){'[0]' if len(node.outputs) == 1 else ''}"
    )
    scope = {"np": np, "call": _external(symbol, dispatcher.nopython_signatures[0]), **constants}
    function = compile_numba_function_src(source, kernel.__name__, scope)
    return numba_njit(function), hashlib.sha256(f"{symbol}{fixed}{source}".encode()).hexdigest()
