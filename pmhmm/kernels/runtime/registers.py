"""The width of this processor's SIMD registers, and access to the last, partly filled one."""

from contextlib import suppress
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from pmhmm._compat.numba_internals import get_or_insert_function, pack_struct
from pmhmm.kernels.runtime.pointers import POINTER
from pmhmm.kernels.runtime.simd import EIGHT, Lanes

_ALIGNMENT = ir.IntType(32)(8)


def _width() -> int:
    features = config.CPU_FEATURES  # set only if the user has Numba compile for another processor
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot tell on every platform
            features = llvmlite.binding.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in (features or "") else 4


#: The `lanes` of one register. Numba's cache is kept apart for each kind of processor.
REGISTER = (0,) * _width()
#: The `lanes` of as many sums as it takes for none to wait on its own last step.
EIGHT_REGISTERS = REGISTER * 8


def _is_before(builder: Any, piece: range, count: Any) -> Any:
    kind = ir.VectorType(count.type, len(piece))
    single = builder.insert_element(ir.Constant(kind, None), count, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), len(piece)), None)
    counts = builder.shuffle_vector(single, single, everywhere)
    return builder.icmp_signed("<", ir.Constant(kind, list(piece)), counts)


def _masked(builder: Any, access: str, vector: Any, returned: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returned, [each.type for each in arguments])
    name = f"llvm.masked.{access}.v{vector.count}f64.p0"
    return builder.call(get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load_first(typer: Any, pointer: Any, count: Any) -> Any:
    """Read an EIGHT, with zeros in place of all but the first `count` values."""
    kind = Lanes(len(EIGHT))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (place,), (vector,) = kind.places(builder, args[0]), kind.piece_types
        mask, zeros = _is_before(builder, kind.pieces[0], args[1]), ir.Constant(vector, None)
        found = _masked(builder, "load", vector, vector, place, _ALIGNMENT, mask, zeros)
        return pack_struct(builder, [found])

    return kind(POINTER, types.intp), emit


@intrinsic
def store_first(typer: Any, pointer: Any, values: Any, count: Any) -> Any:
    """Write no more than the first `count` values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors, places = values.split(builder, args[1]), values.places(builder, args[0])
        for vector, place, piece in zip(vectors, places, values.pieces, strict=True):
            # Without AVX-512 a masked store can cost twenty plain ones.
            first, end = args[2].type(piece.start), args[2].type(piece.stop)
            with builder.if_else(builder.icmp_signed(">=", args[2], end)) as (whole, part):
                with whole:
                    builder.store(vector, place, align=8)
                with part, builder.if_then(builder.icmp_signed(">", args[2], first)):
                    given = vector, place, _ALIGNMENT, _is_before(builder, piece, args[2])
                    _masked(builder, "store", vector.type, ir.VoidType(), *given)

    return types.void(POINTER, values, types.intp), emit
