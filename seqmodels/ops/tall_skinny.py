"""Products of tall-and-skinny float64 matrices, for which BLAS is several times slower on a CPU."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.cpu.compiled import denormals_flushed, noalloc_kernel, pooled_empty
from seqmodels.ops.cpu.simd import LANES, NARROW, vectors

MAX_ELEMENTS = 1024  # in the small matrix; BLAS is faster for a larger one


def product(tall: Tensor, small: Tensor, offsets: Tensor | None) -> Tensor:
    """Return `tall @ small`, `[N, U]`, for `[N, K]` and `[K, U]`, plus any `offsets` `[N, 1]`."""
    if torch.is_grad_enabled() or not uses_cpu_kernels(tall) or small.numel() > MAX_ELEMENTS:
        return tall @ small if offsets is None else torch.addmm(offsets, tall, small)
    n_columns = small.shape[1]
    table = np.zeros((len(small), n_columns + -n_columns % NARROW))
    table[:, :n_columns] = small.numpy(force=True)
    added = np.empty(0) if offsets is None else offsets.numpy(force=True).ravel()
    result = pooled_empty((len(tall), table.shape[1]), float)
    _product(tall.contiguous().numpy(force=True), table, added, result)
    return torch.from_numpy(np.ascontiguousarray(result[:, :n_columns]))


def transposed_product(first: Tensor, second: Tensor) -> Tensor:
    """Return `first.T @ second`, `[K, U]`, for `[N, K]` and `[N, U]`. Not differentiable."""
    n_rows, n_columns = first.shape[1], second.shape[1]
    if not uses_cpu_kernels(first) or n_columns % NARROW or n_rows * n_columns > MAX_ELEMENTS:
        return first.T @ second
    sums = np.zeros((n_rows, n_columns))
    with denormals_flushed():
        _add_outer(*(side.contiguous().numpy(force=True) for side in (first, second)), sums)
    return torch.from_numpy(sums)


@noalloc_kernel
def _product(tall: Array, table: Array, offsets: Array, result: Array) -> None:
    rows, out, step = vectors(table, LANES), vectors(result, LANES), table.shape[1] // NARROW
    for t in range(len(tall)):
        for v in range(step):
            total = offsets[t] if len(offsets) else 0.0
            for k in range(tall.shape[1]):
                total += tall[t, k] * rows[np.uint64(k * step + v)]
            out[np.uint64(t * step + v)] = total


@noalloc_kernel
def _add_outer(first: Array, second: Array, sums: Array) -> None:
    rows, out, step = vectors(second, LANES), vectors(sums, LANES), sums.shape[1] // NARROW
    for t in range(len(first)):
        for v in range(step):
            row = rows[np.uint64(t * step + v)]
            for k in range(first.shape[1]):
                out[np.uint64(k * step + v)] += first[t, k] * row
