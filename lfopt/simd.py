"""SIMD vectors of 32 lanes, for kernels whose loops LLVM would not vectorise by itself.

They are LLVM's portable vectors, which it splits into the registers of whatever processor it compiles for. `+`, `-`,
`*` and `/` work lane by lane, and broadcast a scalar. Integer division rounds towards 0, and integer lanes do not mix
with floats. Only kernels can call the functions here, except `aligned`. Any edit of this file recompiles every
kernel.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32  # several registers' worth, so that the processor has independent instructions to overlap
Lanes = Any
"""In annotations: 32 float32, or 32 int32."""

_CACHE_LINE = 64  # bytes
_FAST_MATH = ("nnan", "ninf", "nsz", "contract")
_INDEX = ir.IntType(32)
_intrinsic: Callable[[Any], Any] = intrinsic  # Numba's own annotation would have callers pass the typing context


def aligned(count: int, dtype: type = np.float32) -> np.ndarray:
    """Room for `count` words that begins with a cache line, so that no vector straddles two. NumPy's own does not."""
    room: np.ndarray = np.empty(count + _CACHE_LINE // 4, dtype)
    return room[-room.ctypes.data % _CACHE_LINE // 4 :][:count]


class _LanesType(types.Type):
    def __init__(self, element: types.Type) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")


_FLOATS, _INTEGERS = _LanesType(types.float32), _LanesType(types.int32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), LANES))


def _vector(context: Any, kind: _LanesType) -> ir.VectorType:
    return context.get_value_type(kind)


def _broadcast(context: Any, builder: Any, value: Any, given: types.Type, wanted: _LanesType) -> Any:
    if given == wanted:
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.element), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


# Arithmetic


def _common_kind(left: Any, right: Any) -> Any:
    kind = left if isinstance(left, _LanesType) else right
    if kind == _INTEGERS and types.Float in (type(left), type(right)):
        raise TypingError("Integer lanes do not mix with a float. Convert them with `as_floats`.")
    return kind if isinstance(kind, _LanesType) else None


def _emitter(instruction: Callable[[Any, bool, Any, Any], Any]) -> Any:
    """The code generator of a binary operation: it broadcasts scalars and calls `instruction`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, pairs = signature.return_type, zip(arguments, signature.args, strict=True)
        return instruction(builder, kind == _FLOATS, *(_broadcast(context, builder, *p, kind) for p in pairs))

    return emit


def _define_operator(symbol: Any, on_floats: str, on_integers: str) -> None:
    """Lowers an operator directly. `overload` would compile a function for each pair of types, which is slow."""

    def instruction(builder: Any, floats: bool, left: Any, right: Any) -> Any:
        if floats:
            return getattr(builder, on_floats)(left, right, flags=_FAST_MATH)
        return getattr(builder, on_integers)(left, right)

    type_callable(symbol)(lambda _: _common_kind)
    for scalar in (types.Number, types.Boolean):
        lower_builtin(symbol, _LanesType, scalar)(_emitter(instruction))
        lower_builtin(symbol, scalar, _LanesType)(_emitter(instruction))
    lower_builtin(symbol, _LanesType, _LanesType)(_emitter(instruction))


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")


def _selector(relation: str, outcomes: Callable[[Any, Any], tuple[Any, Any]] = lambda *both: both) -> Any:
    """An intrinsic that gives the first of the `outcomes` in the lanes where `relation` holds, and else the second."""

    def select(builder: Any, floats: bool, left: Any, right: Any) -> Any:
        compare = builder.fcmp_ordered if floats else builder.icmp_signed
        return builder.select(compare(relation, left, right), *outcomes(left, right))

    return _intrinsic(lambda _, left, right: (_common_kind(left, right)(left, right), _emitter(select)))


# Both return their second argument where the first is NaN, unless the kernel's fast math rules NaN out.
minimum, maximum = _selector("<"), _selector(">")
greater = _selector(">", lambda left, _: (left.type([1] * LANES), left.type([0] * LANES)))
"""A mask to multiply by: 1 where the first argument is greater than the second, and 0 elsewhere."""


def _llvm_function(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), arguments)

    return _intrinsic(lambda _, floats: (_FLOATS(_FLOATS), emit))


sqrt, absolute = _llvm_function("sqrt"), _llvm_function("fabs")


@_intrinsic
def reduce_sum(typing_context: Any, floats: Any) -> Any:
    """The sum of the lanes. It is added pairwise, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width > 1:
            width //= 2
            halves = (ir.VectorType(_INDEX, width)(list(range(first, first + width))) for first in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, _INDEX(0))

    return types.float32(_FLOATS), emit


# Conversions


@_intrinsic
def broadcast(typing_context: Any, value: Any) -> Any:
    """A float in every lane."""
    return _FLOATS(value), lambda context, builder, _, given: _broadcast(context, builder, given[0], value, _FLOATS)


@_intrinsic
def truncated(typing_context: Any, floats: Any) -> Any:
    """Integers, rounded towards 0."""
    return _INTEGERS(_FLOATS), lambda context, builder, _, given: builder.fptosi(given[0], _vector(context, _INTEGERS))


@_intrinsic
def as_floats(typing_context: Any, integers: Any) -> Any:
    return _FLOATS(_INTEGERS), lambda context, builder, _, given: builder.sitofp(given[0], _vector(context, _FLOATS))


@_intrinsic
def bits_as_floats(typing_context: Any, words: Any) -> Any:
    """Reinterprets gathered 32-bit words as floats."""
    return _FLOATS(_INTEGERS), lambda context, builder, _, given: builder.bitcast(given[0], _vector(context, _FLOATS))


@_intrinsic
def byte(typing_context: Any, words: Any, place: Any) -> Any:
    """One of the four bytes of each word, as floats. Place 0 is the lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _broadcast(context, builder, arguments[1], signature.args[1], _INTEGERS)
        shifted = builder.lshr(arguments[0], builder.mul(places, places.type([8] * LANES)))
        return builder.sitofp(builder.and_(shifted, places.type([255] * LANES)), _vector(context, _FLOATS))

    return _FLOATS(_INTEGERS, place), emit


# Memory. No index is checked.


def _require_contiguous(array: Any, *elements: types.Type) -> None:
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype in elements):
        raise TypingError(f"Expected a contiguous array of {' or '.join(map(str, elements))}, not {array}.")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


@_intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """The 32 values of a contiguous array from the flat index `start`: floats of float32, and else integers."""
    _require_contiguous(array, types.float32, types.int32, types.uint8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), LANES)
        address = builder.bitcast(_address(context, builder, signature, arguments), stored.as_pointer())
        values = builder.load(address, align=array.dtype.bitwidth // 8)
        return builder.zext(values, _vector(context, _INTEGERS)) if array.dtype == types.uint8 else values

    return (_FLOATS if array.dtype == types.float32 else _INTEGERS)(array, start), emit


@_intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The opposite of `load`. A uint8 array takes the lowest byte of each integer."""
    _require_contiguous(array, types.float32, types.int32, types.uint8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(array.dtype), LANES)
        address = builder.bitcast(_address(context, builder, signature, arguments), stored.as_pointer())
        values = builder.trunc(arguments[2], stored) if array.dtype == types.uint8 else arguments[2]
        builder.store(values, address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, start, _FLOATS if array.dtype == types.float32 else _INTEGERS), emit


def _emit_prefetch(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
    builder.call(hint, [pointer, _INDEX(0), _INDEX(3), _INDEX(1)])  # a read, all cache levels, data


@_intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Prefetches the cache line at a flat index of a contiguous array. An index out of range is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_prefetch(builder, builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(array, index), emit


@_intrinsic
def prefetch_at(typing_context: Any, address: Any) -> Any:
    """As `prefetch`, at a raw address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_prefetch(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(types.int64), emit


def _gathered(builder: Any, words: Any, offsets: Any, element: ir.IntType) -> Any:
    """Loads an `element` at each of the `offsets` from the pointer `words`, with one scalar load a lane."""
    # The offsets go through memory, since reading one back is cheaper than moving it out of a register. The empty
    # assembly keeps LLVM from undoing that.
    spilled = cgutils.alloca_once(builder, offsets.type)
    builder.store(offsets, spilled)
    first = builder.bitcast(spilled, _INDEX.as_pointer())
    builder.asm(ir.FunctionType(ir.VoidType(), [first.type]), "", "r,~{memory}", [first], side_effect=True)
    values = ir.Constant(ir.VectorType(element, LANES), ir.Undefined)
    for lane in range(LANES):
        offset = builder.zext(builder.load(builder.gep(first, [_INDEX(lane)])), cgutils.intp_t)
        address = builder.bitcast(builder.gep(words, [offset]), element.as_pointer())
        values = builder.insert_element(values, builder.load(address, align=4), _INDEX(lane))
    return values


@_intrinsic
def gather(typing_context: Any, array: Any, start: Any, offsets: Any) -> Any:
    """The words of a contiguous 32-bit array at the flat indices `start` + `offsets`, which are not negative."""
    _require_contiguous(array, types.float32, types.int32, types.uint32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _gathered(builder, _address(context, builder, signature, arguments), arguments[2], _INDEX)

    return _INTEGERS(array, start, _INTEGERS), emit


@_intrinsic
def gather_at(typing_context: Any, address: Any, offsets: Any) -> Any:
    """As `gather`, from a raw address. That lets one kernel read any number of images of any sizes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _gathered(builder, builder.inttoptr(arguments[0], _INDEX.as_pointer()), arguments[1], _INDEX)

    return _INTEGERS(types.int64, _INTEGERS), emit


@_intrinsic
def gather_pairs_at(typing_context: Any, address: Any, offsets: Any) -> Any:
    """The words at `offsets` and at `offsets` + 1 from a raw address, with one 64-bit load a lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = _gathered(builder, builder.inttoptr(arguments[0], _INDEX.as_pointer()), arguments[1], ir.IntType(64))
        words = builder.bitcast(pairs, ir.VectorType(_INDEX, 2 * LANES))
        picks = (ir.VectorType(_INDEX, LANES)(list(range(first, 2 * LANES, 2))) for first in (0, 1))
        halves = [builder.shuffle_vector(words, words, pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_INTEGERS, 2)(types.int64, _INTEGERS), emit
