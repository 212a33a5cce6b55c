"""Vectors of `LANES` floats for Numba: 16 with AVX-512, and otherwise 8.

`row[x]` loads the values from x on, `row[x] = v` stores them, and `row + n` is the row n values further.
A vector is one AVX-512 or AVX2 register, or two of NEON. Unlike automatic vectorisation this cannot
silently fall back to scalars, and every voxel takes the same instructions wherever a tile starts.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from ctdenoise.kernels.jit import inline
from ctdenoise.kernels.layout import LANES

LOG2_E = 1.4426950409
BACK_1, BACK_2, BACK_3, BACK_4 = (LANES - k for k in (1, 2, 3, 4))  # for `slide`
PACKED_ONE = 2.0**30
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in a float's low bits

Vec: TypeAlias = Any
Row: TypeAlias = Any

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _VecType(types.Type):
    pass


class _FlagsType(types.Type):
    pass


class _RowType(types.Type):
    pass


_vec, _flags, _row = _VecType("Vec"), _FlagsType("VecFlags"), _RowType("Row")
ROW_TYPE = _row


def _represent(kind: type, llvm_type: Any) -> None:
    register_model(kind)(lambda manager, front: models.PrimitiveModel(manager, front, llvm_type))


_represent(_VecType, _FLOATS)
_represent(_FlagsType, ir.VectorType(ir.IntType(1), LANES))
_represent(_RowType, ir.FloatType().as_pointer())


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A scalar of any type becomes float32 in every lane; nothing is ever promoted to float64."""
    if kind in (_vec, _flags):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _FLOATS(ir.Undefined), _INTEGERS(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *pair) for pair in zip(call.args, values, strict=True)))

    return generate


def _overload(function: Any, result: Any, generate: Callable[..., Any], *forms: tuple[type, ...]) -> None:
    class Template(AbstractTemplate):
        key = function
        metadata: ClassVar = {"target": "cpu"}  # so that it is tried before Numba's own dozens

        def generic(self, arguments: Any, keywords: Any) -> Any:
            fits = any(len(form) == len(arguments) and all(map(isinstance, arguments, form)) for form in forms)
            return signature(result, *arguments) if fits else None

    infer_global(function)(Template)
    for form in forms:
        lower_builtin(function, *form)(generate)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), values)

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_PAIRS = ((_VecType, _VecType), (_VecType, types.Number), (types.Number, _VecType))
for _name, _plain, _in_place in (
    ("fadd", operator.add, operator.iadd),
    ("fsub", operator.sub, operator.isub),
    ("fmul", operator.mul, operator.imul),
    ("fdiv", operator.truediv, operator.itruediv),
):
    _overload(_plain, _vec, _lanewise(_arithmetic(_name)), *_PAIRS)
    _overload(_in_place, _vec, _lanewise(_arithmetic(_name)), *_PAIRS)
for _symbol, _plain in (("<", operator.lt), (">", operator.gt), ("==", operator.eq)):
    _overload(_plain, _flags, _lanewise(_comparison(_symbol)), *_PAIRS)
_overload(operator.neg, _vec, _lanewise(lambda builder, a: builder.fneg(a)), (_VecType,))
_overload(abs, _vec, _lanewise(_llvm("fabs")), (_VecType,))


def _move(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], call.args[1], types.intp)])


def _load(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address = builder.bitcast(_move(context, builder, call, values), _FLOATS.as_pointer())
    return builder.load(address, align=4)


def _store(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address = builder.bitcast(_move(context, builder, call, values), _FLOATS.as_pointer())
    builder.store(_widen(context, builder, call.args[2], values[2]), address, align=4)
    return context.get_dummy_value()


_overload(operator.add, _row, _move, (_RowType, types.Integer))
_overload(operator.getitem, _vec, _load, (_RowType, types.Integer))
_overload(
    operator.setitem, types.none, _store, (_RowType, types.Integer, _VecType), (_RowType, types.Integer, types.Number)
)


@intrinsic
def start_of(typing: Any, array: Any) -> Any:
    """The row that begins at a float32 array's first value."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (_row(array), generate) if array.dtype == types.float32 else None


@intrinsic
def load_scalar(typing: Any, row: Any, x: Any) -> Any:
    """One value of a row."""
    return types.float32(row, x), lambda context, builder, *rest: builder.load(_move(context, builder, *rest))


@intrinsic
def store_scalar(typing: Any, row: Any, x: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        builder.store(values[2], _move(context, builder, call, values))
        return context.get_dummy_value()

    return types.none(row, x, types.float32), generate


@intrinsic
def prefetch(typing: Any, row: Any, x: Any) -> Any:
    """Ask for a cache line early. Any address is safe."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address, word = _move(context, builder, call, values), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(row, x), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _vec(value), _lanewise(lambda builder, a: a)


@intrinsic(prefer_literal=True)
def slide(typing: Any, a: Any, b: Any, lanes: Any) -> Any:
    """The values that start a constant number of lanes into a, and go on in b."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    picked = _INTEGERS([lanes.literal_value + lane for lane in range(LANES)])
    return _vec(a, b, lanes), lambda context, builder, call, values: builder.shuffle_vector(*values[:2], picked)


def _shuffle(lanes: list[int]) -> Any:
    """Picks lanes of two vectors, counted on from the first into the second."""

    @intrinsic
    def pick(typing: Any, a: Any, b: Any) -> Any:
        return _vec(a, b), lambda context, builder, call, values: builder.shuffle_vector(*values, _INTEGERS(lanes))

    return pick


evens, odds = (_shuffle(list(range(first, 2 * LANES, 2))) for first in (0, 1))
zip_low, zip_high = (_shuffle([first + k // 2 + k % 2 * LANES for k in range(LANES)]) for first in (0, LANES // 2))


@intrinsic
def where(typing: Any, flags: Any, a: Any, b: Any) -> Any:
    return _vec(flags, a, b), _lanewise(lambda builder, *values: builder.select(*values))


@intrinsic
def lesser(typing: Any, a: Any, b: Any) -> Any:
    """The minimum; b if a is NaN."""
    return _vec(a, b), _lanewise(_extreme("<"))


@intrinsic
def greater(typing: Any, a: Any, b: Any) -> Any:
    """The maximum; b if a is NaN."""
    return _vec(a, b), _lanewise(_extreme(">"))


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _vec(a), _lanewise(_llvm("sqrt"))


@intrinsic
def _low_bits_as_exponent(typing: Any, a: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES)), _FLOATS)

    return _vec(a), _lanewise(emit)


@intrinsic
def _joined(typing: Any, high: Any, low: Any) -> Any:
    """The bits of high × 2¹⁶ + low, from two whole numbers that have had `_ROUNDER` added."""

    def emit(builder: Any, *values: Any) -> Any:
        high, low = (builder.bitcast(value, _INTEGERS) for value in values)
        rounder = builder.bitcast(_FLOATS([_ROUNDER] * LANES), _INTEGERS)
        word = builder.add(builder.shl(high, _INTEGERS([16] * LANES)), builder.sub(low, rounder))
        return builder.bitcast(word, _FLOATS)

    return _vec(high, low), _lanewise(emit)


def _half(shift: int) -> Any:
    """Reads one of the numbers that `pack_halves` holds, times `PACKED_ONE`."""

    def emit(builder: Any, word: Any) -> Any:
        return builder.sitofp(builder.shl(builder.bitcast(word, _INTEGERS), _INTEGERS([shift] * LANES)), _FLOATS)

    @intrinsic
    def read(typing: Any, word: Any) -> Any:
        return _vec(word), _lanewise(emit)

    return read


# The low half stays in the high one, where it is smaller than the rounding.
high_half, low_half = _half(0), _half(16)


@inline
def exp2_negative(times: Vec) -> Vec:
    """2 to the power −x for x ≥ 0, to 3e-6. It levels off at 1e-18, far above the slow subnormal numbers."""
    power = lesser(times, 59.0)
    # Adding 1.5 × 2²³ rounds to a whole number, which lands in the low bits; 127 is the exponent's bias.
    shifted = 12583039.0 - power
    f = (12583039.0 - shifted) - power
    return (
        1.0 + f * (0.6931241927 + f * (0.2402409865 + f * (0.0559064302 + f * 0.0095828531)))
    ) * _low_bits_as_exponent(shifted)


@inline
def nan_to_zero(a: Vec) -> Vec:
    """0 in place of NaN. A difference with a closed voxel is NaN, so this is how no flux crosses a border."""
    return where(a == a, a, 0.0)


@inline
def pack_halves(high: Vec, low: Vec) -> Vec:
    """Two numbers between −2 and 2 in the bits of one float, each to 5e-5. NaN becomes 0."""
    return _joined(
        nan_to_zero(high) * (PACKED_ONE / 2**16) + _ROUNDER, nan_to_zero(low) * (PACKED_ONE / 2**16) + _ROUNDER
    )
