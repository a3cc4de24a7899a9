"""Explicit SIMD vectors for Numba kernels, since Numba does not auto-vectorise recursions.

`vectors(array, LANES)[k]` is `array.flat[8 * k : 8 * k + 8]` in a register. Arithmetic is
element-wise, and a scalar is broadcast to every lane (element) of a vector. Most functions here
also accept scalars, so one kernel can run with one lane or eight. LLVM selects the instructions.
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

NARROW = 8  # lanes in a standard vector
WIDE = 32  # lanes in a wide vector: enough independent sums to hide a multiply-add's latency
LANES = tuple(range(NARROW))  # widths are passed as tuples, whose length is known when compiling
TILE = tuple(range(WIDE))

# Numba's own type hints would give every intrinsic one more argument than its callers pass.
intrinsic: Callable[[Any], Any] = extending.intrinsic
INT32 = ir.IntType(32)
Intrinsic = tuple[Any, Callable[..., Any]]  # a signature and its code generator
FMA_FLAGS = ("contract",)  # with no flags it would inherit fast-math, and be reordered


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return an uninitialised array aligned to a 64-byte cache line, so no vector straddles two."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


class Vector(types.Type):
    """The Numba type of a SIMD vector of `width` floats."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}x{width})")

    def can_convert_from(self, _: Any, other: types.Type) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, _: Any, other: types.Type) -> Any:
        return self if isinstance(other, types.Float) else None


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Vector) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


@lower_cast(types.Float, Vector)
def _broadcast(context: Any, builder: Any, source: Any, target: Vector, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, target.dtype), target.width)


def splat(builder: Any, scalar: Any, width: int) -> Any:
    """Emit LLVM code for a vector with `scalar` in each of its `width` lanes."""
    first = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, INT32(0))
    return builder.shuffle_vector(first, first, shuffle_mask([0] * width))


@intrinsic
def vectors(_: Any, array: Any, lanes: Any) -> Intrinsic | None:
    """View a contiguous array as a 1-D array of SIMD vectors with `len(lanes)` elements each."""
    if array.layout != "C":
        return None
    kind = array.dtype if len(lanes) == 1 else Vector(array.dtype, len(lanes))
    result = types.Array(kind, 1, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        new, integer = context.make_array(result)(context, builder), old.nitems.type
        count = builder.udiv(old.nitems, integer(len(lanes)))
        size = integer(len(lanes) * array.dtype.bitwidth // 8)
        populate_array(new, builder.bitcast(old.data, new.data.type), [count], [size], size, None)
        return new._getvalue()

    return result(array, lanes), generate


def shuffle_mask(values: list[int]) -> ir.Constant:
    """Return `values` as a constant LLVM vector of int32, the mask of a shuffle instruction."""
    return ir.VectorType(INT32, len(values))(values)


def _constant(kind: Any, number: float) -> ir.Constant:
    return kind([number] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def _common_type(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None) or max(kinds)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a Numba code generator that casts its operands to one type and calls `emit`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, common = zip(values, signature.args, strict=True), _common_type(*signature.args)
        return emit(builder, *(context.cast(builder, x, kind, common) for x, kind in pairs))

    return generate


def _register_operator(symbol: Any, opcode: str) -> None:
    """Implement the Python operator `symbol` on SIMD vectors with the named LLVM `opcode`."""
    type_callable(symbol)(
        lambda _: lambda a, b: _common_type(a, b) if Vector in (type(a), type(b)) else None
    )
    generate = _generator(lambda builder, a, b: getattr(builder, opcode)(a, b, flags=FMA_FLAGS))
    for pair in (Vector, Vector), (Vector, types.Float), (types.Float, Vector):
        lower_builtin(symbol, *pair)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    _register_operator(getattr(operator, _name), f"f{_name[-3:]}")
    _register_operator(getattr(operator, f"i{_name}"), f"f{_name[-3:]}")


@intrinsic
def fill(_: Any, like: Any, number: Any) -> Intrinsic:
    """Return a SIMD vector of the same type as `like`, with `number` in every lane."""
    return like(like, like.dtype), lambda _, builder, __, v: splat(builder, v[1], like.width)


@intrinsic
def as_double(_: Any, lanes: Any) -> Intrinsic:
    """Convert a SIMD vector or a scalar to float64."""
    result = Vector(types.float64, lanes.width) if isinstance(lanes, Vector) else types.float64

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(result))

    return result(lanes), generate


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Intrinsic:
    """Return the element-wise maximum of two SIMD vectors or scalars; `b` where either is NaN."""
    return _common_type(a, b)(a, b), _generator(_larger)


@intrinsic
def absolute(_: Any, lanes: Any) -> Intrinsic:
    """Return the element-wise absolute value of a SIMD vector or a scalar."""
    return lanes(lanes), lambda _, builder, __, v: _larger(builder, v[0], builder.fneg(v[0]))


def _reduce_lanes(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    if not isinstance(value.type, ir.VectorType):
        return value
    while half := value.type.count // 2:
        halves = [shuffle_mask(list(range(start, start + half))) for start in (0, half)]
        value = combine(builder, *(builder.shuffle_vector(value, value, h) for h in halves))
    return builder.extract_element(value, INT32(0))


def _reduction(combine: Callable[..., Any]) -> Any:
    """Return a Numba intrinsic that reduces a SIMD vector to a scalar with `combine`."""

    def reduce(_: Any, lanes: Any) -> Intrinsic:
        generate = _generator(lambda builder, value: _reduce_lanes(builder, value, combine))
        return getattr(lanes, "dtype", lanes)(lanes), generate

    return intrinsic(reduce)


reduce_sum, reduce_max = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def argmax(_: Any, lanes: Any) -> Intrinsic:
    """Return the index of the first element of a SIMD vector that is its maximum or is NaN."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        top = splat(builder, _reduce_lanes(builder, values[0], _larger), lanes.width)
        is_top = builder.fcmp_unordered("==", values[0], top)
        bits = builder.bitcast(is_top, ir.IntType(lanes.width))
        resize = builder.zext if lanes.width < 64 else builder.trunc
        return resize(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(lanes), generate


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Emit LLVM code for a polynomial in `x` by Horner's rule. The constant term comes first."""
    result = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(result, x, flags=FMA_FLAGS)
        result = builder.fadd(product, _constant(x.type, coefficient), flags=FMA_FLAGS)
    return result


def _long_polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Do as `_polynomial` with half the latency, by summing the even and odd terms separately."""
    square = builder.fmul(x, x, flags=FMA_FLAGS)
    even, odd = (_polynomial(builder, square, coefficients[i::2]) for i in (0, 1))
    return builder.fadd(even, builder.fmul(x, odd, flags=FMA_FLAGS), flags=FMA_FLAGS)


def _float_format(lanes: Any) -> tuple[Any, int, int]:
    """Return a float type's LLVM integer type of equal size, mantissa bits and exponent bias."""
    bits = getattr(lanes, "dtype", lanes).bitwidth
    integer = ir.IntType(bits)
    integers = ir.VectorType(integer, lanes.width) if isinstance(lanes, Vector) else integer
    return integers, *{32: (23, 127), 64: (52, 1023)}[bits]


@intrinsic
def exp(_: Any, lanes: Any) -> Intrinsic:
    """Return the element-wise exponential of a SIMD vector or scalar `x <= 0`.

    It is computed as `2^n * exp(x - n ln 2)`. The result is 0 for NaN, and near or below underflow.
    """
    integers, mantissa, bias = _float_format(lanes)
    series = [1 / math.factorial(k) for k in range(7 if mantissa == 23 else 13)]
    polynomial = _polynomial if mantissa == 23 else _long_polynomial

    def emit(builder: Any, x: Any) -> Any:
        # Adding this number rounds to an integer n, and leaves n + bias in the lowest bits.
        rounder = 1.5 * 2**mantissa + bias
        shifted = _polynomial(builder, x, [rounder, 1 / math.log(2)])
        n = builder.fsub(shifted, _constant(x.type, rounder), flags=FMA_FLAGS)
        whole = builder.fmul(n, _constant(x.type, math.log(2)), flags=FMA_FLAGS)
        power = builder.shl(builder.bitcast(shifted, integers), _constant(integers, mantissa))
        rest = polynomial(builder, builder.fsub(x, whole, flags=FMA_FLAGS), series)
        value = builder.fmul(rest, builder.bitcast(power, x.type), flags=FMA_FLAGS)
        normal = builder.fcmp_ordered(">", x, _constant(x.type, (2 - bias) * math.log(2)))
        return builder.select(normal, value, _constant(x.type, 0.0))

    return lanes(lanes), _generator(emit)


@intrinsic
def log(_: Any, lanes: Any) -> Intrinsic:
    """Return the element-wise logarithm of a SIMD vector or scalar of positive, normal floats.

    It is computed as `log(2^n * m) = n ln 2 + 2 atanh((m - 1) / (m + 1))`.
    """
    integers, mantissa, bias = _float_format(lanes)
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
