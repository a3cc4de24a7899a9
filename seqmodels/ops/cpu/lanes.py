"""Vector registers as values in compiled kernels, since Numba does not vectorise recursions.

`vectors(array, LANES)[k]` is `array.flat[8 * k : 8 * k + 8]` in a register. Arithmetic works lane
by lane, and a plain number stands for itself in every lane. The functions here take plain numbers
too, so one kernel's source serves one lane or eight. LLVM picks the processor's instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

NARROW = 8
WIDE = 32  # enough independent sums to hide the latency of a multiply-add
LANES = tuple(range(NARROW))  # a tuple, because the compiler knows a tuple's length

# Numba's own type hints would give every intrinsic one more argument than its callers pass.
intrinsic: Callable[[Any], Any] = extending.intrinsic
Signed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator
FUSE = ("contract",)  # an instruction with no flags would get the kernel's, and be reordered


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that no vector lies across two."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}x{width})")

    def can_convert_from(self, _: Any, other: types.Type) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, _: Any, other: types.Type) -> Any:
        return self if isinstance(other, types.Float) else None


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


@lower_cast(types.Float, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    value = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, indices([0] * target.width))


@intrinsic
def vectors(_: Any, array: Any, lanes: Any) -> Signed | None:
    """A contiguous array as a flat row of vectors with `len(lanes)` numbers each."""
    if array.layout != "C":
        return None
    kind = array.dtype if len(lanes) == 1 else Lanes(array.dtype, len(lanes))
    result = types.Array(kind, 1, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        new, integer = context.make_array(result)(context, builder), old.nitems.type
        count = builder.udiv(old.nitems, integer(len(lanes)))
        size = integer(len(lanes) * array.dtype.bitwidth // 8)
        populate_array(new, builder.bitcast(old.data, new.data.type), [count], [size], size, None)
        return new._getvalue()

    return result(array, lanes), generate


def indices(values: list[int]) -> ir.Constant:
    return ir.VectorType(ir.IntType(32), len(values))(values)


def _constant(kind: Any, number: float) -> ir.Constant:
    return kind([number] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def _common(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None) or max(kinds)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Calls `emit(builder, *values)` with the values cast to one type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, common = zip(values, signature.args, strict=True), _common(*signature.args)
        return emit(builder, *(context.cast(builder, x, kind, common) for x, kind in pairs))

    return generate


def _arithmetic(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(
        lambda _: lambda a, b: _common(a, b) if Lanes in (type(a), type(b)) else None
    )
    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FUSE))
    for pair in (Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes):
        lower_builtin(symbol, *pair)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    _arithmetic(getattr(operator, _name), f"f{_name[-3:]}")
    _arithmetic(getattr(operator, f"i{_name}"), f"f{_name[-3:]}")


@intrinsic
def fill(_: Any, like: Any, number: Any) -> Signed:
    """A vector of `like`'s type with the number in every lane."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector, index = values[0].type, ir.IntType(32)
        first = builder.insert_element(vector(None), values[1], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, like.width)(None))

    return like(like, like.dtype), generate


@intrinsic
def as_double(_: Any, lanes: Any) -> Signed:
    result = Lanes(types.float64, lanes.width) if isinstance(lanes, Lanes) else types.float64

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(result))

    return result(lanes), generate


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Signed:
    """The larger in each lane, and `b` where either is NaN."""
    return _common(a, b)(a, b), _generator(_larger)


@intrinsic
def magnitude(_: Any, lanes: Any) -> Signed:
    return lanes(lanes), lambda _, builder, __, v: _larger(builder, v[0], builder.fneg(v[0]))


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    if not isinstance(value.type, ir.VectorType):
        return value
    while half := value.type.count // 2:
        halves = [indices(list(range(start, start + half))) for start in (0, half)]
        value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
    return builder.extract_element(value, ir.IntType(32)(0))


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(_: Any, lanes: Any) -> Signed:
        generate = _generator(lambda builder, value: _fold(builder, value, combine))
        return getattr(lanes, "dtype", lanes)(lanes), generate

    return intrinsic(reduce)


total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def leader(_: Any, lanes: Any) -> Signed:
    """The first lane that holds the largest number, or that holds NaN."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        top = _broadcast(context, builder, lanes.dtype, lanes, _fold(builder, values[0], _larger))
        bits = builder.bitcast(
            builder.fcmp_unordered("==", values[0], top), ir.IntType(lanes.width)
        )
        resize = builder.zext if lanes.width < 64 else builder.trunc
        return resize(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(lanes), generate


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(result, x, flags=FUSE)
        result = builder.fadd(product, _constant(x.type, coefficient), flags=FUSE)
    return result


def _format(lanes: Any) -> tuple[Any, int, int]:
    """The integer type of the same size, the bits in a mantissa, and the exponent's bias."""
    bits = getattr(lanes, "dtype", lanes).bitwidth
    integer = ir.IntType(bits)
    integers = ir.VectorType(integer, lanes.width) if isinstance(lanes, Lanes) else integer
    return integers, *{32: (23, 127), 64: (52, 1023)}[bits]


@intrinsic
def exp(_: Any, lanes: Any) -> Signed:
    """exp(x) = 2^n * exp(x - n ln 2), for x <= 0. It is 0 for NaN, and near and below underflow."""
    integers, mantissa, bias = _format(lanes)
    series = [1 / math.factorial(k) for k in range(7 if mantissa == 23 else 13)]

    def emit(builder: Any, x: Any) -> Any:
        # Adding this number rounds to a whole n, and leaves n + bias in the lowest bits.
        rounder = 1.5 * 2**mantissa + bias
        shifted = _polynomial(builder, x, [rounder, 1 / math.log(2)])
        n = builder.fsub(shifted, _constant(x.type, rounder), flags=FUSE)
        whole = builder.fmul(n, _constant(x.type, math.log(2)), flags=FUSE)
        power = builder.shl(builder.bitcast(shifted, integers), _constant(integers, mantissa))
        rest = _polynomial(builder, builder.fsub(x, whole, flags=FUSE), series)
        value = builder.fmul(rest, builder.bitcast(power, x.type), flags=FUSE)
        normal = builder.fcmp_ordered(">", x, _constant(x.type, (2 - bias) * math.log(2)))
        return builder.select(normal, value, _constant(x.type, 0.0))

    return lanes(lanes), _generator(emit)


@intrinsic
def log(_: Any, lanes: Any) -> Signed:
    """log(2^n * m) = n ln 2 + 2 atanh((m - 1) / (m + 1)), for positive, finite, normal numbers."""
    integers, mantissa, bias = _format(lanes)
    series = [2 / (2 * k + 1) for k in range(4 if mantissa == 23 else 10)]

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector = values[0].type
        bits, shift = builder.bitcast(values[0], integers), _constant(integers, mantissa)
        root_half = int((bias - 2 + math.sqrt(2)) * 2**mantissa)  # the bits of sqrt(1/2)
        n = builder.ashr(builder.sub(bits, _constant(integers, root_half)), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(n, shift)), vector)
        one = _constant(vector, 1.0)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        rest = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), series))
        whole = builder.fmul(builder.sitofp(n, vector), _constant(vector, math.log(2)))
        return builder.fadd(whole, rest)

    return lanes(lanes), generate
