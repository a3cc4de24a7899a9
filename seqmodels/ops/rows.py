"""Gathering and summing the rows of a matrix, with Numba kernels that beat PyTorch on a CPU."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.cpu.compiled import noalloc_kernel, pooled_empty, run_in_threads
from seqmodels.ops.cpu.simd import LANES, NARROW, as_double, vectors

VALUES_PER_THREAD = 2**17  # the least work that justifies another thread


def gather_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`, `[..., U]`, for a matrix `[R, U]`. The indices must be in range."""
    if torch.is_grad_enabled() or not uses_cpu_kernels(table):
        return torch.nn.functional.embedding(rows, table)
    values = table.contiguous().numpy(force=True)
    result = pooled_empty((rows.numel(), table.shape[1]), values.dtype)
    _copy_rows(values, rows.numpy().ravel(), result)
    return torch.from_numpy(result).view(*rows.shape, table.shape[1])


def scatter_add_rows(values: Tensor, rows: Tensor, n_rows: int) -> Tensor:
    """Scatter-add `values` `[N, U]` into a float64 table `[n_rows, U]`, at `rows` `[N]`."""
    sums = values.new_zeros((n_rows, values.shape[1]), dtype=torch.float64)
    if not uses_cpu_kernels(values):
        return sums.index_add_(0, rows, values.double())
    _add_rows(values.contiguous().numpy(force=True), rows.contiguous().numpy(), sums.numpy())
    return sums


def mean_and_variance(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the float64 mean and variance `[D]` of each column of `values` `[N, D]`.

    NaN entries are ignored. A column that is all NaN gives 0 for both.
    """
    if uses_cpu_kernels(values):
        x = values.contiguous().numpy(force=True)

        def work(thread: int, n_threads: int) -> np.ndarray:
            begin, end = (len(x) * part // n_threads for part in (thread, thread + 1))
            _add_moments(x[begin:end], x[0], *(sums := np.zeros((2, x.shape[1]))))
            return sums

        shift, square = np.sum(run_in_threads(work, x.size // VALUES_PER_THREAD), 0) / len(x)
        if np.isfinite(square).all():
            return torch.from_numpy(x[0] + shift), torch.from_numpy((square - shift**2).clip(0))
    mean = values.double().nanmean(0).nan_to_num()
    return mean, (values - mean).square_().nanmean(0).nan_to_num()


@noalloc_kernel
def _add_moments(x: np.ndarray, origin: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    """Add the column sums of `x - origin` to `sums`, and those of its square to `squares`."""
    for t in range(len(x)):
        for i in range(x.shape[1]):
            distance = np.float64(x[t, i]) - origin[i]
            sums[i] += distance
            squares[i] += distance * distance


@noalloc_kernel
def _copy_rows(table: np.ndarray, rows: np.ndarray, result: np.ndarray) -> None:
    if table.shape[1] % NARROW == 0:
        source, target = vectors(table, LANES), vectors(result, LANES)
        step = table.shape[1] // NARROW
        for v in range(step):
            for t in range(len(rows)):
                target[np.uint64(t * step + v)] = source[np.uint64(rows[t] * step + v)]
        return
    for t in range(len(rows)):
        for u in range(table.shape[1]):
            result[t, u] = table[np.uint64(rows[t]), u]


@noalloc_kernel
def _add_rows(values: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    if sums.shape[1] % NARROW == 0:
        source, target, step = vectors(values, LANES), vectors(sums, LANES), sums.shape[1] // NARROW
        for v in range(step):
            for t in range(len(rows)):
                target[np.uint64(rows[t] * step + v)] += as_double(source[np.uint64(t * step + v)])
        return
    for t in range(len(rows)):
        row = np.uint64(rows[t])
        for u in range(values.shape[1]):
            sums[row, u] += values[t, u]
