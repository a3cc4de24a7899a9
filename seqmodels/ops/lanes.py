"""Short vectors as values in compiled kernels, so that inner loops stay in registers.

Numba vectorises a loop only through memory, and has no vector `exp` or `log`. Here a vector is
loaded from a C-contiguous float array at a flat position, with no bounds check, and `+ - *` work
between vectors of one type. LLVM maps them onto whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

NARROW = 8
WIDE = 32  # enough independent sums to hide the latency of a multiply-add

Signed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator
FUSE = ("contract",)  # an instruction with no flags would get the kernel's, and be reordered


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}x{width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _arithmetic(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, Lanes) and a == b else None)
    lower_builtin(symbol, Lanes, Lanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=FUSE)
    )


for _name in ("add", "sub", "mul"):
    _arithmetic(getattr(operator, _name), f"f{_name}")
    _arithmetic(getattr(operator, f"i{_name}"), f"f{_name}")


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


def _loader(width: int) -> Any:
    def load(_: Any, array: Any, position: Any) -> Signed:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            return builder.load(_address(context, builder, signature, values, vector), align=1)

        return Lanes(array.dtype, width)(array, types.intp), generate

    return intrinsic(load)


load_narrow, load_wide = _loader(NARROW), _loader(WIDE)


@intrinsic
def store(_: Any, array: Any, position: Any, lanes: Any) -> Signed | None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, values[2].type)
        builder.store(values[2], address, align=1)

    return (types.void(array, types.intp, lanes), generate) if array.dtype == lanes.dtype else None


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
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(signature.return_type))

    return Lanes(types.float64, lanes.width)(lanes), generate


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Signed:
    """The larger in each lane, and `b` where either is NaN."""
    return a(a, a), lambda _, builder, __, values: _larger(builder, *values)


@intrinsic
def magnitude(_: Any, lanes: Any) -> Signed:
    return lanes(lanes), lambda _, builder, __, v: _larger(builder, v[0], builder.fneg(v[0]))


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(_: Any, lanes: Any) -> Signed:
        def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
            value, index = values[0], ir.IntType(32)
            while half := value.type.count // 2:
                picks = [list(range(start, start + half)) for start in (0, half)]
                masks = [ir.VectorType(index, half)(pick) for pick in picks]
                value = combine(builder, *(builder.shuffle_vector(value, value, m) for m in masks))
            return builder.extract_element(value, index(0))

        return lanes.dtype(lanes), generate

    return intrinsic(reduce)


total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


def _constant(vector: Any, number: float) -> Any:
    return vector([number] * vector.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(result, x, flags=FUSE)
        result = builder.fadd(product, _constant(x.type, coefficient), flags=FUSE)
    return result


def _format(lanes: Lanes) -> tuple[Any, int, int]:
    """The integer vector of the same size, the bits in a mantissa, and the exponent's bias."""
    bits = lanes.dtype.bitwidth
    return ir.VectorType(ir.IntType(bits), lanes.width), *{32: (23, 127), 64: (52, 1023)}[bits]


@intrinsic
def exp(_: Any, lanes: Any) -> Signed:
    """exp(x) = 2^n * exp(x - n ln 2), for x <= 0. Below -80, and for NaN, it gives exp(-80)."""
    integers, mantissa, bias = _format(lanes)
    series = [1 / math.factorial(k) for k in range(7 if mantissa == 23 else 13)]

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector = values[0].type
        x = _larger(builder, values[0], _constant(vector, -80.0))
        # Adding this number rounds to a whole n, and leaves n + bias in the lowest bits.
        rounder = 1.5 * 2**mantissa + bias
        shifted = _polynomial(builder, x, [rounder, 1 / math.log(2)])
        n = builder.fsub(shifted, _constant(vector, rounder), flags=FUSE)
        whole = builder.fmul(n, _constant(vector, math.log(2)), flags=FUSE)
        power = builder.shl(builder.bitcast(shifted, integers), _constant(integers, mantissa))
        rest = _polynomial(builder, builder.fsub(x, whole, flags=FUSE), series)
        return builder.fmul(rest, builder.bitcast(power, vector))

    return lanes(lanes), generate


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
