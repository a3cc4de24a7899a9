"""A software prefetch for Numba kernels whose memory accesses the processor cannot predict."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from seqmodels.ops.cpu.simd import Intrinsic, intrinsic


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Intrinsic:
    """Start loading `array.flat[index]` into the cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, integer = context.make_array(array)(context, builder, values[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, integer, integer, integer])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, integer(0), integer(2), integer(1)])  # read, locality 2, data
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
