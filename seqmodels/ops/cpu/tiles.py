"""Several rows of lanes as one value, for matrix products whose sums stay in registers.

A sum over `t` of `outer(a, t * R, ROWS, b[t])` is the tile `a.T @ b`. Each number that is loaded
then serves a whole row or column of it.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from seqmodels.ops.cpu.compiled import inlined
from seqmodels.ops.cpu.lanes import FUSE, Lanes, Signed, indices, intrinsic

# About half of the processor's vector registers.
TILE_BYTES = 1024 if binding.get_host_cpu_features().get("avx512f") else 256


def rows_that_fit(width: int, most: int, dtype: Any = np.float64) -> tuple[int, ...]:
    """A tuple with an item for each row of a tile whose rows have `width` lanes."""
    return tuple(range(min(most, max(1, TILE_BYTES // (width * np.dtype(dtype).itemsize)))))


@inlined
def outer(array: Any, place: int, rows: Any, row: Any) -> Any:
    """The tile whose row `r` is `array.flat[place + r] * row`, for each of the `rows`."""
    return spread(array, place, rows, row) * _repeated(row, rows)


@intrinsic
def tile_at(_: Any, array: Any, place: Any, rows: Any, lanes: Any) -> Signed:
    """The rows that lie end to end from `array.flat[place]` on."""
    result = Lanes(array.dtype, len(rows) * len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.get_value_type(result).as_pointer()
        address = builder.bitcast(_address(context, builder, array, values, 0), kind)
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return result(array, types.int64, rows, lanes), generate


@intrinsic
def spread(_: Any, array: Any, place: Any, rows: Any, like: Any) -> Signed:
    """The tile whose row `r` is full of `array.flat[place + r]`. Rows are as wide as `like`, which
    is a vector or a tuple of lanes."""
    width = like.width if isinstance(like, Lanes) else len(like)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts = []
        for r in range(len(rows)):
            number = builder.load(_address(context, builder, array, values, r))
            empty = ir.VectorType(number.type, width)(None)
            first = builder.insert_element(empty, number, ir.IntType(32)(0))
            parts.append(builder.shuffle_vector(first, first, indices([0] * width)))
        return _joined(builder, parts)

    return Lanes(array.dtype, len(rows) * width)(array, types.int64, rows, like), generate


@intrinsic
def _repeated(_: Any, row: Any, rows: Any) -> Signed:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _joined(builder, [values[0]] * len(rows))

    return Lanes(row.dtype, len(rows) * row.width)(row, rows), generate


@intrinsic
def sum_of_rows(_: Any, tile: Any, lanes: Any) -> Signed | None:
    """For a tile whose rows have these `lanes`."""
    if not isinstance(tile, Lanes):  # a sum that starts as 0.0 is typed twice
        return None

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) >= len(lanes):
            halves = (indices(list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(
                *(builder.shuffle_vector(value, value, h) for h in halves), flags=FUSE
            )
        return value

    return Lanes(tile.dtype, len(lanes))(tile, lanes), generate


@intrinsic
def add_to(_: Any, array: Any, place: Any, tile: Any) -> Signed | None:
    """Add the tile's rows, end to end, to a float64 array from `array.flat[place]` on."""
    if not isinstance(tile, Lanes):
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        wide = ir.VectorType(ir.DoubleType(), tile.width)
        address = builder.bitcast(_address(context, builder, array, values, 0), wide.as_pointer())
        added = values[2] if tile.dtype == types.float64 else builder.fpext(values[2], wide)
        builder.store(builder.fadd(builder.load(address, align=8), added), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, tile), generate


def _address(context: Any, builder: Any, array: Any, values: Any, step: int) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.gep(builder.gep(data, [values[1]]), [values[1].type(step)])


def _joined(builder: Any, parts: list[Any]) -> Any:
    """A power of two of equal vectors, end to end."""
    while len(parts) > 1:
        both = indices(list(range(2 * parts[0].type.count)))
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(first, second, both) for first, second in pairs]
    return parts[0]
