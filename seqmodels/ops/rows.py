"""Gathering, summing and checking a matrix's rows, with kernels that beat PyTorch on a CPU."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.cpu.compiled import Result, inlined, noalloc_kernel, pooled_empty, run_on_ranges
from seqmodels.ops.cpu.simd import LANES, NARROW, WIDE, as_double, vectors

VALUES_PER_THREAD = 2**17  # the least work that justifies another thread
LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(4096)])


def gather_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`, `[..., U]`, for a matrix `[R, U]`. The indices must be in range."""
    if torch.is_grad_enabled() or not uses_cpu_kernels(table):
        return torch.nn.functional.embedding(rows, table)
    values = table.contiguous().numpy(force=True)
    result = pooled_empty((rows.numel(), table.shape[1]), values.dtype)
    copy_rows(values, rows.numpy().ravel(), result)
    return torch.from_numpy(result).view(*rows.shape, table.shape[1])


def scatter_add_rows(values: Tensor, rows: Tensor, n_rows: int) -> Tensor:
    """Scatter-add `values` `[N, U]` into a float64 table `[n_rows, U]`, at `rows` `[N]`."""
    sums = values.new_zeros((n_rows, values.shape[1]), dtype=torch.float64)
    if not uses_cpu_kernels(values):
        return sums.index_add_(0, rows, values.double())
    add_rows(values.contiguous().numpy(force=True), rows.contiguous().numpy(), sums.numpy())
    return sums


def has_finite_sum(values: Tensor) -> bool:
    """Return whether `values` sum to a finite number, which rules out NaN and infinity."""
    if not uses_cpu_kernels(values):
        return math.isfinite(values.detach().sum())
    x = values.numpy(force=True).ravel("K")
    return math.isfinite(sum(_in_threads(lambda part: _sum(x[part]), x)))


def are_counts(values: Tensor, largest: float = math.inf) -> bool:
    """Return whether each of the `values` is NaN or a whole number from 0 to `largest`."""
    if not uses_cpu_kernels(values):
        return bool(((values == values.round().clamp(0, largest)) | values.isnan()).all())
    x = values.numpy(force=True).ravel()
    return not any(_in_threads(lambda part: _count_others(x[part], float(largest)), x))


def as_indices(values: Tensor, size: int) -> Tensor | None:
    """Convert whole numbers below `size` to int64, and NaN to `size`. Other values give None."""
    if not uses_cpu_kernels(values):
        return values.nan_to_num(size).long() if are_counts(values, size - 1) else None
    indices = pooled_empty(values.shape, np.int64)
    n_others = _to_indices(values.numpy(force=True).ravel(), size, indices.ravel())
    return None if n_others else torch.from_numpy(indices)


def log_factorial_sums(counts: Tensor) -> Tensor:
    """Return the sum `[N, 1]` of the log factorials in each row of float64 `counts` `[N, D]`."""
    if not uses_cpu_kernels(counts):
        return (counts.detach() + 1).lgamma().sum(1, keepdim=True)
    x, sums = counts.contiguous().numpy(force=True), np.empty(len(counts))
    _in_threads(lambda part: _sum_log_factorials(x[part], LOG_FACTORIALS, sums[part]), x)
    return torch.from_numpy(sums[:, None])


def mean_and_variance(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the float64 mean and variance `[D]` of each column of `values` `[N, D]`.

    NaN entries are ignored. A column that is all NaN gives 0 for both.
    """
    if uses_cpu_kernels(values):
        x = values.contiguous().numpy(force=True)

        def work(part: slice) -> np.ndarray:
            _add_moments(x[part].ravel(), origins, *(sums := np.zeros((2, len(origins)))))
            return sums.reshape(2, -1, x.shape[1]).sum(1)

        origins = np.tile(x[0], WIDE)  # a long row, so that the kernel's inner loop is vectorised
        shift, square = np.sum(_in_threads(work, x), 0) / len(x)
        if np.isfinite(square).all():
            return torch.from_numpy(x[0] + shift), torch.from_numpy((square - shift**2).clip(0))
    mean = values.double().nanmean(0).nan_to_num()
    return mean, (values - mean).square_().nanmean(0).nan_to_num()


def _in_threads(work: Callable[[slice], Result], rows: np.ndarray) -> list[Result]:
    """Call `work` on a slice of the `rows` on each thread that they justify; list the results."""
    if (most_threads := rows.size // VALUES_PER_THREAD) < 2:
        return [work(slice(None))]
    return run_on_ranges(lambda *ends: work(slice(*ends)), len(rows), most_threads)


@noalloc_kernel
def _sum(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total


@noalloc_kernel
def _count_others(x: np.ndarray, largest: float) -> int:
    n = 0
    for i in range(len(x)):
        n += _is_other(x[i], largest)
    return n


@noalloc_kernel
def _to_indices(x: np.ndarray, size: int, indices: np.ndarray) -> int:
    """Fill `indices` as in `as_indices`, and return the number of values that have none."""
    n = 0
    for i in range(len(x)):
        n += _is_other(x[i], size - 1.0)
        indices[i] = np.int32(x[i] if 0 <= x[i] < size else size)
    return n


@inlined
def _is_other(value: float, largest: float) -> bool:
    """Return whether a value is neither NaN nor a whole number from 0 to `largest`."""
    return (value > np.floor(value)) | (value < 0) | (value > largest)


@noalloc_kernel
def _sum_log_factorials(x: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    for t in range(len(x)):
        total = 0.0
        for i in range(x.shape[1]):
            count = x[t, i]
            total += table[np.uint32(count)] if 0 <= count < len(table) else math.lgamma(count + 1)
        sums[t] = total


@noalloc_kernel
def _add_moments(x: np.ndarray, origin: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    """Cut `x` into rows like `origin`, and add up their distances from it, and their squares."""
    for first in range(0, len(x), len(origin)):
        row = x[first : first + len(origin)]
        for i in range(len(row)):
            distance = np.float64(row[i]) - origin[i]
            sums[i] += distance
            squares[i] += distance * distance


@noalloc_kernel
def copy_rows(table: np.ndarray, rows: np.ndarray, result: np.ndarray) -> None:
    """Write `table[rows]` into `result`."""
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
def add_rows(values: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """Add each row of `values` to the row of `sums` that `rows` gives."""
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
