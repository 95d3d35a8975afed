"""What Numba lacks for tight loops: raw pointers and control of denormals."""

import platform
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmhmm._compat.numba_internals import alloca_once, alloca_once_value, get_or_insert_function

#: The address of a float64. Indexing it is unchecked, and costs no reference counting.
Pointer: TypeAlias = Any

POINTER = types.CPointer(types.float64)
_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_FLUSH_TO_ZERO = 0x8000
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


@intrinsic
def address(typer: Any, array: Any) -> Any:
    """Point at the first element of a contiguous array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return POINTER(array), emit


@intrinsic
def shifted(typer: Any, pointer: Any, count: Any) -> Any:
    """Point `count` elements further on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return POINTER(POINTER, types.intp), emit


def _on_stack(builder: Any, count: int) -> Any:
    slot = alloca_once(builder, ir.ArrayType(_DOUBLE, count))
    return builder.bitcast(slot, _DOUBLE.as_pointer())


@intrinsic
def scratch(typer: Any, structure: Any, spare: Any) -> Any:
    """Return room for one value per cell: registers if `structure` has `lanes`, else `spare`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "lanes" not in structure.fields:
            return args[1]
        return _on_stack(builder, structure[structure.fields.index("lanes")].count)

    return POINTER(structure, POINTER), emit


@intrinsic
def local(typer: Any, like: Any) -> Any:
    """Return room on the stack for as many values as a tuple has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _on_stack(builder, like.count)

    return POINTER(like), emit


def stack_room(count: int) -> Any:
    """Make a function that returns room on the stack for that many values."""

    @intrinsic
    def room(typer: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # Not as one array, all of which Numba would clear at each call.
            slot = alloca_once(builder, _DOUBLE, size=count)
            slot.align = 64
            return slot

        return POINTER(), emit

    return room


@intrinsic
def keep_rolled(typer: Any) -> Any:
    """Keep LLVM from unrolling the loop around this, which slows one of only a few turns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [])
        nothing = get_or_insert_function(builder.module, kind, "llvm.sideeffect")
        builder.call(nothing, [], attrs=("convergent",))

    return types.void(), emit


@intrinsic
def keep_own_frame(typer: Any) -> Any:
    """Keep LLVM from inlining this function, which would add its stack to each caller's."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.discard("alwaysinline")  # which it takes from its caller
        builder.function.attributes.add("noinline")

    return types.void(), emit


@intrinsic
def prefetch(typer: Any, pointer: Any) -> Any:
    """Ask for a line of memory to be brought into the cache. Any address is allowed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [args[0].type, _INT32, _INT32, _INT32])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [args[0], _INT32(0), _INT32(3), _INT32(1)])

    return types.void(POINTER), emit


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [slot.type])
    name = f"llvm.x86.sse.{instruction}"
    builder.call(get_or_insert_function(builder.module, kind, name), [slot])


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Make x86 round denormal results, which it is slow on, to zero. Return the old mode."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _IS_X86:
            return _INT32(0)
        slot = alloca_once(builder, _INT32)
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
            _control_register(builder, "ldmxcsr", alloca_once_value(builder, args[0]))

    return types.void(types.int32), emit
