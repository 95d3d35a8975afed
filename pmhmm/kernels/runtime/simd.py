"""Short vectors in SIMD registers, which Numba does not make by itself.

A vector's length is that of a tuple, `lanes` below, because Numba knows that when it compiles.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pmhmm._compat.numba_internals import get_or_insert_function, pack_struct, unpack_tuple
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import POINTER

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)

#: The `lanes` of a loop that takes eight values at a time.
EIGHT = (0,) * 8


@inlined
def padded(count: int) -> int:
    """Round up to a multiple of eight."""
    return (count + 7) & -8


class Lanes(types.Type):
    """`count` float64 values, with `+` and `*` lane by lane."""

    def __init__(self, count: int) -> None:
        self.count = count
        # LLVM takes a longer vector of odd size apart into scalars at the end of every loop turn.
        self.pieces = [range(first, min(first + 8, count)) for first in range(0, count, 8)]
        self.piece_types = [ir.VectorType(_DOUBLE, len(piece)) for piece in self.pieces]
        super().__init__(name=f"Lanes{count}")

    def split(self, builder: Any, value: Any) -> list[Any]:
        """Return the LLVM vectors that a value consists of."""
        return unpack_tuple(builder, value, len(self.pieces))

    def pack(self, builder: Any, scalars: list[Any]) -> Any:
        """Make a value from one scalar per lane."""
        vectors = [ir.Constant(kind, ir.Undefined) for kind in self.piece_types]
        for n, piece in enumerate(self.pieces):
            for place, lane in enumerate(piece):
                vectors[n] = builder.insert_element(vectors[n], scalars[lane], _INT32(place))
        return pack_struct(builder, vectors)

    def places(self, builder: Any, pointer: Any) -> list[Any]:
        """Point at each piece of a value in memory."""
        return [
            builder.bitcast(builder.gep(pointer, [_INT32(piece[0])]), kind.as_pointer())
            for piece, kind in zip(self.pieces, self.piece_types, strict=True)
        ]


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.LiteralStructType(kind.piece_types))


def _strided(builder: Any, pointer: Any, stride: Any, lane: int) -> Any:
    return builder.gep(pointer, [builder.mul(stride, stride.type(lane))])


@intrinsic
def load(typer: Any, pointer: Any, lanes: Any) -> Any:
    """Read adjacent values."""
    kind = Lanes(lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [builder.load(place, align=8) for place in kind.places(builder, args[0])]
        return pack_struct(builder, vectors)

    return kind(POINTER, lanes), emit


@intrinsic
def store(typer: Any, pointer: Any, values: Any) -> Any:
    """Write adjacent values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = values.places(builder, args[0])
        for vector, place in zip(values.split(builder, args[1]), places, strict=True):
            builder.store(vector, place, align=8)

    return types.void(POINTER, values), emit


@intrinsic
def gather(typer: Any, pointer: Any, stride: Any, lanes: Any) -> Any:
    """Read values that lie `stride` apart."""
    kind = Lanes(lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = [_strided(builder, args[0], args[1], lane) for lane in range(kind.count)]
        return kind.pack(builder, [builder.load(place) for place in places])

    return kind(POINTER, types.intp, lanes), emit


@intrinsic
def scatter(typer: Any, pointer: Any, stride: Any, values: Any) -> Any:
    """Write values `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for vector, piece in zip(values.split(builder, args[2]), values.pieces, strict=True):
            for place, lane in enumerate(piece):
                value = builder.extract_element(vector, _INT32(place))
                builder.store(value, _strided(builder, args[0], args[1], lane))

    return types.void(POINTER, types.intp, values), emit


@intrinsic
def filled(typer: Any, value: Any, lanes: Any) -> Any:
    """Repeat one value."""
    kind = Lanes(lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return kind.pack(builder, [args[0]] * kind.count)

    return kind(types.float64, lanes), emit


@intrinsic
def windows(typer: Any, left: Any, right: Any) -> Any:
    """Return the eight lanes from lane 0, 1, ... 7 on, of two EIGHTs laid end to end."""
    kind = types.UniTuple(left, 8)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (low,), (high,) = left.split(builder, args[0]), right.split(builder, args[1])
        masks = [ir.Constant(ir.VectorType(_INT32, 8), list(range(n, n + 8))) for n in range(8)]
        each = [pack_struct(builder, [builder.shuffle_vector(low, high, m)]) for m in masks]
        return context.make_tuple(builder, kind, each)

    return kind(left, right), emit


@intrinsic
def lane_sum(typer: Any, values: Any) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = _DOUBLE(-0.0)
        for vector in values.split(builder, args[0]):
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE, vector.type])
            name = f"llvm.vector.reduce.fadd.v{vector.type.count}f64"
            reduce = get_or_insert_function(builder.module, kind, name)
            total = builder.call(reduce, [total, vector], fastmath=("reassoc",))
        return total

    return types.float64(values), emit


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    # An `overload` would be compiled as a function of its own at every use.
    @type_callable(symbol)
    def typed(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            return left if isinstance(left, Lanes) and right in (left, types.float64) else None

        return result

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.float64)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        other = args[1] if right == left else left.pack(builder, [args[1]] * left.count)
        pairs = zip(left.split(builder, args[0]), left.split(builder, other), strict=True)
        combine, flags = getattr(builder, instruction), ("contract", "reassoc")
        return pack_struct(builder, [combine(*pair, flags=flags) for pair in pairs])


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")
