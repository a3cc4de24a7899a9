"""Register tiles for matrix products in Numba kernels.

A tile is a small matrix stored row by row in one long SIMD vector, so that partial sums stay in
registers. The sum over `t` of `outer(a, t * R, ROWS, b[t])` is the tile `a.T @ b`. Each number
that is loaded then serves a whole row or column of the product.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from seqmodels.ops.cpu.compiled import inlined
from seqmodels.ops.cpu.simd import FMA_FLAGS, Intrinsic, Vector, intrinsic, shuffle_mask, splat

# About half of the processor's vector registers.
TILE_BYTES = 1024 if binding.get_host_cpu_features().get("avx512f") else 256


def rows_that_fit(width: int, most: int, dtype: Any = np.float64) -> tuple[int, ...]:
    """Return `tuple(range(R))`, where R <= `most` rows of `width` numbers fit in SIMD registers.

    A tuple's length is part of its Numba type, so R is a constant at compile time.
    """
    return tuple(range(min(most, max(1, TILE_BYTES // (width * np.dtype(dtype).itemsize)))))


@inlined
def outer(array: Any, offset: int, rows: Any, row: Any) -> Any:
    """Return an outer product as one SIMD vector: row `r` is `array.flat[offset + r] * row`."""
    return broadcast_rows(array, offset, rows, row) * repeat_row(row, rows)


@intrinsic
def add_products(_: Any, tiles: Any, array: Any, offset: Any, step: Any, rows: Any) -> Intrinsic:
    """Return `tiles` with `rows[j] * array.flat[offset + r * step:]` added to row r of tile j.

    It works through all the tiles row by row, and so needs fewer registers than separate sums.
    """
    width = rows.dtype.width

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sums, factors = (cgutils.unpack_tuple(builder, values[i]) for i in (0, 4))
        address = _address(context, builder, array, values[1:], 0)
        parts: list[list[Any]] = [[] for _ in sums]
        for first in range(0, tiles.dtype.width, width):
            loaded = builder.load(builder.bitcast(address, factors[0].type.as_pointer()), align=8)
            address, own = builder.gep(address, [values[3]]), list(range(first, first + width))
            for part, tile, row in zip(parts, sums, factors, strict=True):
                before = builder.shuffle_vector(tile, tile, shuffle_mask(own))
                product = builder.fmul(loaded, row, flags=FMA_FLAGS)
                part.append(builder.fadd(before, product, flags=FMA_FLAGS))
        return context.make_tuple(builder, tiles, [_concatenate(builder, part) for part in parts])

    return tiles(tiles, array, types.int64, types.int64, rows), generate


@intrinsic
def tile_at(_: Any, array: Any, offset: Any, rows: Any, lanes: Any) -> Intrinsic:
    """Load a `len(rows)` by `len(lanes)` matrix from `array.flat[offset:]` as one SIMD vector."""
    result = Vector(array.dtype, len(rows) * len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.get_value_type(result).as_pointer()
        address = builder.bitcast(_address(context, builder, array, values, 0), kind)
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return result(array, types.int64, rows, lanes), generate


@intrinsic
def broadcast_rows(_: Any, array: Any, offset: Any, rows: Any, like: Any) -> Intrinsic:
    """Return a small matrix, as one SIMD vector, whose row `r` repeats `array.flat[offset + r]`.

    There are `len(rows)` rows, as wide as `like`, which is a SIMD vector or a tuple.
    """
    width = like.width if isinstance(like, Vector) else len(like)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        addresses = [_address(context, builder, array, values, r) for r in range(len(rows))]
        return _concatenate(builder, [splat(builder, builder.load(a), width) for a in addresses])

    return Vector(array.dtype, len(rows) * width)(array, types.int64, rows, like), generate


@intrinsic
def broadcast_padded(_: Any, array: Any, offset: Any, rows: Any, lanes: Any) -> Intrinsic:
    """Return the same as `broadcast_rows`, but with the array's last item for those beyond it."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        items, parts = context.make_array(array)(context, builder, values[0]), []
        last = builder.sub(items.nitems, items.nitems.type(1))
        for r in range(len(rows)):
            index = builder.add(values[1], last.type(r))
            index = builder.select(builder.icmp_signed("<", index, last), index, last)
            parts.append(splat(builder, builder.load(builder.gep(items.data, [index])), len(lanes)))
        return _concatenate(builder, parts)

    return Vector(array.dtype, len(rows) * len(lanes))(array, types.int64, rows, lanes), generate


@intrinsic
def repeat_row(_: Any, row: Any, rows: Any) -> Intrinsic:
    """Return a small matrix, as one SIMD vector, that has `len(rows)` copies of `row`."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _concatenate(builder, [values[0]] * len(rows))

    return Vector(row.dtype, len(rows) * row.width)(row, rows), generate


@intrinsic
def sum_of_rows(_: Any, tile: Any, lanes: Any) -> Intrinsic | None:
    """Sum the rows, each `len(lanes)` wide, of a small matrix stored in one SIMD vector."""
    if not isinstance(tile, Vector):  # a sum that starts as 0.0 is typed twice
        return None

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) >= len(lanes):
            halves = (shuffle_mask(list(range(start, start + half))) for start in (0, half))
            low, high = (builder.shuffle_vector(value, value, h) for h in halves)
            value = builder.fadd(low, high, flags=FMA_FLAGS)
        return value

    return Vector(tile.dtype, len(lanes))(tile, lanes), generate


@intrinsic
def sum_of_columns(_: Any, tile: Any, rows: Any) -> Intrinsic:
    """Sum each of the `len(rows)` rows of a small matrix stored in one SIMD vector."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        while (count := value.type.count) > len(rows):
            places = np.arange(count).reshape(len(rows), 2, -1)  # each row's two halves
            halves = (shuffle_mask(places[:, half].ravel().tolist()) for half in (0, 1))
            low, high = (builder.shuffle_vector(value, value, h) for h in halves)
            value = builder.fadd(low, high, flags=FMA_FLAGS)
        return value

    return Vector(tile.dtype, len(rows))(tile, rows), generate


@intrinsic
def add_to(_: Any, array: Any, offset: Any, tile: Any) -> Intrinsic | None:
    """Add the SIMD vector `tile`, a small matrix in row order, to float64 `array.flat[offset:]`."""
    if not isinstance(tile, Vector):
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


def _concatenate(builder: Any, parts: list[Any]) -> Any:
    """Emit LLVM code that concatenates 1, 2, 4, 8, ... SIMD vectors of equal width."""
    while len(parts) > 1:
        both = shuffle_mask(list(range(2 * parts[0].type.count)))
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(first, second, both) for first, second in pairs]
    return parts[0]
