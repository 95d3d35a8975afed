"""What Numba lacks for tight loops: raw pointers, SIMD values and control of denormals."""

import operator
import platform
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

#: The address of a float64. Indexing it is unchecked, and costs no reference counting.
Pointer: TypeAlias = Any

_POINTER = types.CPointer(types.float64)
_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_FLUSH_TO_ZERO = 0x8000
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


@intrinsic
def address(typer: Any, array: Any) -> Any:
    """Point at the first element of a contiguous array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return _POINTER(array), emit


@intrinsic
def shifted(typer: Any, pointer: Any, count: Any) -> Any:
    """Point `count` elements further on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return _POINTER(_POINTER, types.intp), emit


@intrinsic
def scratch(typer: Any, structure: Any, spare: Any) -> Any:
    """Return room for one value per cell: registers if `structure` has `lanes`, else `spare`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "lanes" not in structure.fields:
            return args[1]
        count = structure[structure.fields.index("lanes")].count
        slot = cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, count))
        return builder.bitcast(slot, _DOUBLE.as_pointer())

    return _POINTER(structure, _POINTER), emit


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [slot.type])
    name = f"llvm.x86.sse.{instruction}"
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [slot])


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Make x86 round denormal results, which it is slow on, to zero. Return the old mode."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _IS_X86:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _INT32(_FLUSH_TO_ZERO)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), emit


@intrinsic
def restore_denormals(typer: Any, mode: Any) -> Any:
    """Undo `flush_denormals`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.void(types.int32), emit


class Lanes(types.Type):
    """`count` float64 values in SIMD registers, with `+` and `*` lane by lane.

    The count is the length of a tuple, `lanes` below, because Numba knows that when it compiles.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.count))


def _pack(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_DOUBLE, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT32(lane))
    return vector


def _strided(builder: Any, pointer: Any, stride: Any, count: int) -> list[Any]:
    return [builder.gep(pointer, [builder.mul(stride, stride.type(k))]) for k in range(count)]


@intrinsic
def load(typer: Any, pointer: Any, lanes: Any) -> Any:
    """Read adjacent values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_DOUBLE, lanes.count)
        return builder.load(builder.bitcast(args[0], vector.as_pointer()), align=8)

    return Lanes(lanes.count)(_POINTER, lanes), emit


@intrinsic
def store(typer: Any, pointer: Any, values: Any) -> Any:
    """Write adjacent values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()), align=8)

    return types.void(_POINTER, values), emit


@intrinsic
def gather(typer: Any, pointer: Any, stride: Any, lanes: Any) -> Any:
    """Read values that lie `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _strided(builder, args[0], args[1], lanes.count)
        return _pack(builder, [builder.load(place) for place in places])

    return Lanes(lanes.count)(_POINTER, types.intp, lanes), emit


@intrinsic
def scatter(typer: Any, pointer: Any, stride: Any, values: Any) -> Any:
    """Write values `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, place in enumerate(_strided(builder, args[0], args[1], values.count)):
            builder.store(builder.extract_element(args[2], _INT32(lane)), place)

    return types.void(_POINTER, types.intp, values), emit


@intrinsic
def lane_sum(typer: Any, values: Any) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, args[0].type])
        name = f"llvm.vector.reduce.fadd.v{values.count}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [_DOUBLE(-0.0), args[0]], fastmath=("reassoc",))

    return types.float64(values), emit


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = args[1] if right == left else _pack(builder, [args[1]] * left.count)
            return getattr(builder, instruction)(args[0], other, flags=("contract", "reassoc"))

        return left(left, right), emit

    @overload(symbol, inline="always", strict=False)
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) and right in (left, types.float64):
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")
