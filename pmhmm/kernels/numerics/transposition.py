"""Transposing a matrix eight rows and columns at a time, in SIMD registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmhmm._compat.numba_internals import pack_struct, unpack_tuple
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.pointers import POINTER, Pointer, shifted

SIDE = 8
_RUN = 256  # values written in a row, so that the processor sees where the next will go
_ROW = ir.VectorType(ir.DoubleType(), SIDE)


def _exchanged(builder: Any, rows: list[Any], bit: int) -> list[Any]:
    """Swap one bit of each element's row number with the same bit of its column number."""
    result = []
    for i in range(SIDE):
        picks = [(SIDE if j & bit else 0) + (j & ~bit | i & bit) for j in range(SIDE)]
        mask = ir.Constant(ir.VectorType(ir.IntType(32), SIDE), picks)
        result.append(builder.shuffle_vector(rows[i & ~bit], rows[i | bit], mask))
    return result


@intrinsic
def _transpose_tile(typer: Any, source: Any, source_stride: Any, out: Any, out_stride: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(pointer: Any, stride: Any, i: int) -> Any:
            start = builder.gep(pointer, [builder.mul(stride, stride.type(i))])
            return builder.bitcast(start, _ROW.as_pointer())

        rows = [builder.load(row(args[0], args[1], i), align=8) for i in range(SIDE)]
        for bit in (1, 2, 4):
            rows = _exchanged(builder, rows, bit)
        for i, values in enumerate(rows):
            builder.store(values, row(args[2], args[3], i), align=8)

    return types.void(POINTER, types.intp, POINTER, types.intp), emit


@intrinsic
def transposed(typer: Any, rows: Any) -> Any:
    """Transpose a tuple of eight EIGHTs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [rows.dtype.split(builder, row)[0] for row in unpack_tuple(builder, args[0])]
        for bit in (1, 2, 4):
            vectors = _exchanged(builder, vectors, bit)
        return context.make_tuple(builder, rows, [pack_struct(builder, [v]) for v in vectors])

    return rows(rows), emit


@jit
def transpose(
    source: Pointer, rows: int, columns: int, stride: int, out: Pointer, out_stride: int
) -> None:
    """Write `source[i * stride + j]` to `out[j * out_stride + i]`."""
    if min(rows, columns) < SIDE:
        for i in range(rows):
            for j in range(columns):
                out[j * out_stride + i] = source[i * stride + j]
        return
    for first in range(0, rows, _RUN):
        for column in range(0, columns, SIDE):
            for row in range(first, min(first + _RUN, rows), SIDE):
                i, j = min(row, rows - SIDE), min(column, columns - SIDE)
                tile = shifted(source, i * stride + j)
                _transpose_tile(tile, stride, shifted(out, j * out_stride + i), out_stride)
