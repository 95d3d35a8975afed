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
    """`count` float64 values, with `+`, `-`, `*` and `/` lane by lane."""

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


def _vectors(builder: Any, kind: Lanes, given: Any, value: Any) -> list[Any]:
    """Return the LLVM vectors of some lanes, or of one number that stands for all."""
    return kind.split(builder, value if given == kind else kind.pack(builder, [value] * kind.count))


def _lane_by_lane(emit_piece: Callable[..., Any], first: Lanes, *others: Any) -> Any:
    """Type an intrinsic, of lanes and then lanes or numbers, from its code for LLVM vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        each = [_vectors(builder, first, *pair) for pair in zip(signature.args, args, strict=True)]
        return pack_struct(builder, [emit_piece(builder, *own) for own in zip(*each, strict=True)])

    return first(first, *(first if kind == first else types.float64 for kind in others)), emit


def _llvm(name: str) -> Callable[..., Any]:
    def emit_piece(builder: Any, *vectors: Any) -> Any:
        own = vectors[0].type
        kind, full = ir.FunctionType(own, [own] * len(vectors)), f"llvm.{name}.v{own.count}f64"
        return builder.call(get_or_insert_function(builder.module, kind, full), vectors)

    return emit_piece


@intrinsic
def fused(typer: Any, values: Any, factor: Any, added: Any) -> Any:
    """Return `values * factor + added`, which LLVM does not merge into one long chain of sums."""
    return _lane_by_lane(_llvm("fmuladd"), values, factor, added)


@intrinsic
def square_root(typer: Any, values: Any) -> Any:
    """Take each lane's square root."""
    return _lane_by_lane(_llvm("sqrt"), values)


@intrinsic
def nearest(typer: Any, values: Any) -> Any:
    """Round each lane to a whole number."""
    return _lane_by_lane(_llvm("rint"), values)


@intrinsic
def rounded_down(typer: Any, values: Any) -> Any:
    """Round each lane down to a whole number."""
    return _lane_by_lane(_llvm("floor"), values)


@intrinsic
def if_below(typer: Any, values: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Choose in each lane. NaN is not below anything."""

    def emit_piece(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _lane_by_lane(emit_piece, values, limit, then, otherwise)


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(64), vector.type.count))


def _repeated(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


@intrinsic
def power_of_two(typer: Any, exponents: Any) -> Any:
    """Raise 2 to whole numbers from -1022 to 1023."""

    def emit_piece(builder: Any, vector: Any) -> Any:
        # The sum has the biased exponent in its lowest bits.
        bits = _bits(builder, builder.fadd(vector, _repeated(vector, 1.5 * 2.0**52 + 1023)))
        return builder.bitcast(builder.shl(bits, _repeated(bits, 52)), vector.type)

    return _lane_by_lane(emit_piece, exponents)


@intrinsic
def exponent_of(typer: Any, values: Any) -> Any:
    """Return the whole part of the binary logarithm of positive numbers."""

    def emit_piece(builder: Any, vector: Any) -> Any:
        bits, large = _bits(builder, vector), _repeated(vector, 2.0**52)
        placed = builder.or_(builder.lshr(bits, _repeated(bits, 52)), _bits(builder, large))
        return builder.fsub(builder.bitcast(placed, vector.type), _repeated(vector, 2.0**52 + 1023))

    return _lane_by_lane(emit_piece, values)


@intrinsic
def lane_max(typer: Any, values: Any) -> Any:
    """Return the largest of EIGHT lanes, of which none is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (vector,) = values.split(builder, args[0])
        kind = ir.FunctionType(_DOUBLE, [vector.type])
        reduce = get_or_insert_function(builder.module, kind, "llvm.vector.reduce.fmax.v8f64")
        return builder.call(reduce, [vector], fastmath=("nnan", "nsz"))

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
_define_operator(operator.sub, "fsub")
_define_operator(operator.truediv, "fdiv")


@inlined
def smaller(left: Any, right: Any) -> Any:
    """Return the smaller in each lane, or `right` if either is NaN."""
    return if_below(left, right, left, right)


@inlined
def larger(left: Any, right: Any) -> Any:
    """Return the larger in each lane, or `left` if either is NaN."""
    return if_below(left, right, right, left)


@inlined
def dot_of_four(a: Any, b: Any, c: Any, d: Any, factors: Any) -> Any:
    """Return the sum of four vectors times adjacent numbers."""
    return fused(d, factors[3], fused(c, factors[2], fused(b, factors[1], a * factors[0])))


@inlined
def add_to(pointer: Any, values: Any) -> None:
    """Add EIGHT lanes to adjacent values."""
    store(pointer, load(pointer, EIGHT) + values)
