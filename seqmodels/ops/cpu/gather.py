"""A SIMD gather for Numba kernels: one vector from the elements of an array at given indices."""

from typing import Any

from numba import types

from seqmodels.ops.cpu.simd import INT32, NARROW, Intrinsic, Vector, intrinsic


@intrinsic
def gather(_: Any, array: Any, indices: Any, k: Any) -> Intrinsic:
    """Return `array[indices[8 * k : 8 * k + 8]]`, for contiguous 1-D arrays and unsigned indices.

    It uses eight loads, since many processors' gather instruction is slower than that.
    """
    result = Vector(array.dtype, NARROW)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0]).data
        places = context.make_array(indices)(context, builder, values[1]).data
        integer, lanes = values[2].type, context.get_value_type(result)(None)
        first = builder.mul(values[2], integer(NARROW))
        for lane in range(NARROW):
            index = builder.load(builder.gep(places, [builder.add(first, integer(lane))]))
            element = builder.load(builder.gep(source, [builder.zext(index, integer)]))
            lanes = builder.insert_element(lanes, element, INT32(lane))
        return lanes

    return result(array, indices, types.int64), generate
