"""Compiled scores and statistics of exponential families and of symbols.

`ExponentialFamily` and `Categorical` have the plain tensor versions.
"""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.ops.cpu.compiled import noalloc_kernel, scratch
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.cpu.simd import LANES, NARROW, vectors
from seqmodels.ops.cpu.tiles import add_to, broadcast_padded, repeat_row
from seqmodels.ops.rows import add_rows, copy_rows

IMPOSSIBLE = -1e100  # replaces log 0 in matrix products, where 0 times infinity is NaN
MAX_ELEMENTS = 1024  # parameters of a `Linear` model; BLAS is faster with more
BLOCK = 128  # frames
GROUP = tuple(range(4))  # terms whose sums are in registers together


class Linear(FrameKernel):
    """Scores `[rows, 1] @ table + base` and sums `posteriors.T @ [rows, 1]`, in float64.

    BLAS is several times slower for such tall and skinny matrices.

    Args:
        shape: That of the scores, `[B, T, U]`.
        rows: Each frame's terms, `[B * T, K]`.
        table: Each state's coefficients and then its intercept, `[K + 1, U]`.
        base: Each frame's term `[B * T, 1]` that is the same in all states, or None.
        convert: Turns the sums `[U, K + 1]` into the emission's statistics.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        rows: Tensor,
        table: Tensor,
        base: Tensor | None,
        convert: Callable[[Tensor], Statistics],
    ) -> None:
        self.shape, self.dtype, self.convert = shape, np.dtype(float), convert
        self.rows = rows.contiguous().numpy(force=True)
        self.base = np.empty(0) if base is None else base.numpy(force=True).ravel()
        self.table = np.zeros((len(table), shape[2] + -shape[2] % NARROW))
        np.maximum(table.numpy(force=True), IMPOSSIBLE, out=self.table[:, : shape[2]])
        self.cost, self.has_zeros = self.table.size, self.table.min() == IMPOSSIBLE

    def score_range(self, begin: int, end: int, scores: Array) -> None:
        own = scores.reshape(-1, self.shape[2])[begin:end]
        padded = self._whole_vectors(own)
        _product(self.rows[begin:end], self.table, self.base[begin:end], padded)
        if padded is not own:
            own[:] = padded[:, : self.shape[2]]
        if self.has_zeros:
            np.putmask(own, own < IMPOSSIBLE / 2, -np.inf)

    def sum_range(self, begin: int, end: int, posteriors: Array) -> Array:
        own = posteriors.reshape(-1, self.shape[2])[begin:end]
        if (padded := self._whole_vectors(own)) is not own:
            padded[:, : self.shape[2]], padded[:, self.shape[2] :] = own, 0
        sums = np.zeros((padded.shape[1] // NARROW, len(self.table) + len(GROUP), NARROW))
        _add_outer(self.rows[begin:end], padded, sums)
        return sums

    def to_statistics(self, sums: Array) -> Statistics:
        by_state = np.concatenate([sums[:, : self.rows.shape[1]], sums[:, -1:]], 1).mT
        by_state = by_state.reshape(-1, len(self.table))[: self.shape[2]]
        return self.convert(torch.from_numpy(by_state))

    def _whole_vectors(self, values: Array) -> Array:
        """Return `values` `[N, U]` if U is whole SIMD vectors, or else a scratch array that is."""
        shape = len(values), self.table.shape[1]
        return values if shape == values.shape else scratch("whole_vectors", shape)


class Lookup(FrameKernel):
    """Scores `table[symbols]`, and the expected `counts` `[U, V]` of each symbol in each state.

    `log_probs` is `[U, V]`. In `symbols` `[B, T]`, V stands for padding and missing values.
    """

    tops: Array  # [V+1,1] each symbol's largest log score, if the table has been divided by it

    def __init__(self, log_probs: Tensor, symbols: Tensor) -> None:
        values, self.symbols = log_probs.numpy(force=True).T, symbols.numpy().ravel()
        self.shape, self.dtype = (*symbols.shape, values.shape[1]), values.dtype
        self.table = np.zeros((len(values) + 1, values.shape[1]), self.dtype)
        self.table[:-1], self.cost = values, values.shape[1]

    def score_range(self, begin: int, end: int, scores: Array) -> None:
        copy_rows(self.table, self.symbols[begin:end], scores.reshape(-1, self.shape[2])[begin:end])

    def sum_range(self, begin: int, end: int, posteriors: Array) -> Array:
        sums = np.zeros(self.table.shape)
        add_rows(posteriors.reshape(-1, self.shape[2])[begin:end], self.symbols[begin:end], sums)
        return sums

    def to_statistics(self, sums: Array) -> Statistics:
        return {"counts": torch.from_numpy(sums[:-1].T)}

    def for_forward_backward(self) -> Self:
        scaled = copy(self)
        scaled.tops = self.table.max(1, initial=np.finfo(self.dtype).min, keepdims=True)
        scaled.table, scaled.gives_densities = np.exp(self.table - scaled.tops), True
        return scaled

    def log_scale(self, sums: Array) -> float:
        return float(np.add.reduce(sums * self.tops, None)) if self.gives_densities else 0.0


@noalloc_kernel
def _product(x: Array, table: Array, base: Array, result: Array) -> None:
    """Write `[x, 1] @ table + base` into `result`, four frames at a time to hide latency."""
    rows, out, step = vectors(table, LANES), vectors(result, LANES), table.shape[1] // NARROW
    for t in range(0, len(x), 4):
        times = t, min(t + 1, len(x) - 1), min(t + 2, len(x) - 1), min(t + 3, len(x) - 1)
        p, q, r, s = x[times[0]], x[times[1]], x[times[2]], x[times[3]]
        for v in range(step):
            a = b = c = d = rows[np.uint64(x.shape[1] * step + v)]
            for k in range(x.shape[1]):
                prefetch(p, 4 * (4 * x.shape[1] + k))
                row = rows[np.uint64(k * step + v)]
                a, b, c, d = a + p[k] * row, b + q[k] * row, c + r[k] * row, d + s[k] * row
            if len(base):
                a, b = a + base[times[0]], b + base[times[1]]
                c, d = c + base[times[2]], d + base[times[3]]
            out[np.uint64(times[0] * step + v)], out[np.uint64(times[1] * step + v)] = a, b
            out[np.uint64(times[2] * step + v)], out[np.uint64(times[3] * step + v)] = c, d


@noalloc_kernel
def _add_outer(x: Array, weights: Array, sums: Array) -> None:
    """Add `x.T @ weights` to the first rows of `sums` `[V, R, 8]`, and the weights to the last."""
    for low in range(0, len(x), BLOCK):
        block = x[low : low + BLOCK]
        for v in range(len(sums)):
            shares, count = vectors(weights[low:], LANES)[v:], 0.0
            for t in range(len(block)):
                count += shares[np.uint64(t * len(sums))]
            add_to(sums[v, -1], 0, count)
            for k in range(0, x.shape[1], len(GROUP)):
                tile = 0.0
                for t in range(len(block)):
                    prefetch(block, block.size + k * len(block) + len(GROUP) * t)  # the next block
                    terms = broadcast_padded(block[t], k, GROUP, LANES)
                    tile += terms * repeat_row(shares[np.uint64(t * len(sums))], GROUP)
                add_to(sums[v, k], 0, tile)
