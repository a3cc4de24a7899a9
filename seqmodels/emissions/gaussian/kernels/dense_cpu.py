"""Scores, statistics and the M-step of small Gaussian models, using `dense_numba.py`.

Every state is scored at every frame. Nothing here supports gradients.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels import dense_numba
from seqmodels.emissions.gaussian.kernels.dense_numba import BLOCK, GROUP, PAIR
from seqmodels.emissions.gaussian.kernels.diagonal_cpu import kernel_array
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.cpu.compiled import denormals_flushed, pooled_empty, run_in_threads, scratch
from seqmodels.ops.cpu.simd import NARROW, WIDE, aligned_empty
from seqmodels.ops.cpu.tiles import rows_that_fit

MAX_DIAGONAL_STATES = 64  # with more, it is faster to skip states of negligible posterior
NEGLIGIBLE = {torch.float32: 1e-6, torch.float64: 1e-11}  # smaller posteriors are skipped
WORK_PER_THREAD = 2**17  # multiply-adds; fewer are not worth waking a thread for


class Diagonal:
    """The CPU kernel for diagonal mixtures with few states, which scores one state per SIMD lane.

    It shares the parameters' memory, so it stays valid when they are updated in place.
    """

    def __init__(self, logits: Tensor, means: Tensor, log_variances: Tensor) -> None:
        self.parameters = tuple(kernel_array(value) for value in (logits, means, log_variances))
        (self.n_states, n_components, n_features), dtype = means.shape, self.parameters[1].dtype
        n_vectors = -(-self.n_states // NARROW)
        self.table = aligned_empty((n_components, n_vectors, 2 * n_features + 1, NARROW), dtype)

    def scores(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute every state's log density `[B, T, U]`, with 0 for padding."""
        frames, sizes = kernel_array(x), _lengths(lengths)
        scores = pooled_empty((*frames.shape[:2], self.n_states), frames.dtype)
        dense_numba.pack_diagonal(*self.parameters, self.table)

        def work(begin: int, end: int) -> None:
            batch = frames, sizes, begin, end
            dense_numba.diagonal_scores(*batch, self.table, self._scratch(), scores)

        _in_blocks(work, frames, self.table.size)
        return torch.from_numpy(scores)

    def moments(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute each component's posterior-weighted residual `counts`, `sums` and `products`."""
        frames, sizes, n_features = kernel_array(x), _lengths(lengths), x.shape[2]
        weights = kernel_array(posteriors).astype(frames.dtype, copy=False)
        shape = (*self.table.shape[:2], 2 * (n_features + -n_features % GROUP) + 1, NARROW)
        dense_numba.pack_diagonal(*self.parameters, self.table)

        def work(begin: int, end: int) -> np.ndarray:
            batch, sums = (frames, sizes, begin, end), np.zeros(shape)
            dense_numba.diagonal_moments(*batch, self.table, self._scratch(), weights, sums)
            return sums

        first, *others = _in_blocks(work, frames, self.table.size)
        sums = sum(others, first).transpose(1, 3, 0, 2).reshape(-1, shape[2])
        sums = sums[: self.n_states * shape[0]]
        if shape[0] > 1:
            sums = sums[self.parameters[0].ravel() > -np.inf]
        return {
            "counts": torch.from_numpy(sums[:, -1]),
            "sums": torch.from_numpy(sums[:, None, 0 : 2 * n_features : 2]),
            "products": torch.from_numpy(sums[:, None, None, 1 : 2 * n_features : 2]),
        }

    def _scratch(self) -> np.ndarray:
        return scratch("diagonal_parts", (len(self.table) + 1, BLOCK, NARROW), self.table.dtype)


class Full:
    """The CPU kernel for Gaussians with full covariances or regression means.

    The predictors are the lagged frames, then the last E values of each frame `[B, T, D + E]`.
    """

    def __init__(self, normals: Normals, centre: Tensor, lags: tuple[int, ...]) -> None:
        self.centre, self.lags = kernel_array(centre), np.array(lags, np.int64)
        self.constants, means, whitening, slopes = (kernel_array(x).astype(float) for x in normals)
        identity = np.broadcast_to(np.eye(len(centre)), whitening.shape)
        # Each matrix maps a row [1, predictors, frame] to a component's residual.
        self.residual_maps = np.concatenate([-means[..., None], -slopes, identity], 3)
        self.maps, self.width = whitening @ self.residual_maps, self.residual_maps.shape[3]

    def scores(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute every state's log density `[B, T, U]`, with 0 for padding."""
        scores = self._scores(kernel_array(x), _lengths(lengths), self.constants, self.maps)
        return torch.from_numpy(scores)

    def moments(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute the weighted `counts`, `sums` and `products` of `[residual, predictors]`."""
        frames, sizes = kernel_array(x), _lengths(lengths)
        weights = kernel_array(posteriors).astype(frames.dtype, copy=False)
        live = self.constants > -np.inf
        if live.shape[1] > 1:
            components = self.constants.reshape(-1, 1), np.concatenate(self.maps)[:, None]
            each = self._scores(frames, sizes, *components)
            shares = torch.from_numpy(each).unflatten(2, live.shape).softmax(3).numpy()
            weights = (weights[..., None] * shares).reshape(each.shape)

        def work(begin: int, end: int) -> np.ndarray:
            rows, size = self._rows(), len(PAIR)
            strips = np.zeros((live.size, -(-rows.shape[1] // size), rows.shape[1], size))
            batch = frames, sizes, begin, end, self.centre, self.lags
            memory = rows, np.empty(BLOCK + 1, np.int64), np.empty(BLOCK + 1)
            dense_numba.full_moments(*batch, NEGLIGIBLE[x.dtype], *memory, weights, strips)
            return strips

        first, *others = _in_blocks(work, frames, self.maps.size)
        raw = sum(others, first).reshape(live.size, -1)[:, _places_in_strips(self.width)]
        raw = raw[live.ravel()]
        # Change the variables to [1, residual, regressors].
        n_features, identity = len(self.centre), np.eye(self.width)
        change = np.tile(identity, (len(raw), 1, 1))
        change[:, 1 : 1 + n_features] = self.residual_maps[live]
        change[:, 1 + n_features :] = identity[1:-n_features]
        table = torch.from_numpy(change @ raw @ change.mT)
        return {"counts": table[:, 0, 0], "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}

    def _scores(
        self, frames: np.ndarray, sizes: np.ndarray, constants: np.ndarray, maps: np.ndarray
    ) -> np.ndarray:
        """Compute mixture log densities `[B, T, U]` from log constants `[U, M]` and whitening maps.

        `maps` `[U, M, D, K]` turn rows `[1, predictors, frame]` into whitened residuals.
        """
        scores = pooled_empty((*frames.shape[:2], len(maps)), frames.dtype)
        # Pad the first group, which depends on the fewest inputs, with rows of zeros.
        group = rows_that_fit(WIDE, GROUP)
        size, (*owners, n_features, width) = len(group), maps.shape
        padded = np.concatenate([np.zeros((*owners, -n_features % size, width)), maps], 2)
        groups = np.ascontiguousarray(padded.reshape(*owners, -1, size, width).mT)

        def work(begin: int, end: int) -> None:
            tile = scratch("full_tile", (self.width + maps.shape[1], WIDE))
            batch = frames, sizes, begin, end, self.centre, self.lags
            dense_numba.full_scores(*batch, constants, groups, group, self._rows(), tile, scores)

        _in_blocks(work, frames, maps.size)
        return scores

    def _rows(self) -> np.ndarray:
        """Return this thread's scratch array for a block of rows `[1, predictors, frame]`.

        The columns that pad it to whole SIMD vectors are zeroed.
        """
        rows = scratch("full_rows", (BLOCK, self.width + -self.width % NARROW))
        rows[:, self.width :] = 0
        return rows


def update_diagonal(
    statistics: Statistics, logits: Tensor, floor: np.ndarray, means: Tensor, log_variances: Tensor
) -> bool:
    """Run the compiled M-step for diagonal means and variances in place, and return True.

    Return False and change nothing if the parameters are not contiguous or the shapes differ.
    """
    counts, sums, squares = (
        np.ascontiguousarray(statistics[name].numpy(force=True), float).ravel()
        for name in ("counts", "sums", "products")
    )
    arrays = kernel_array(logits), means.numpy(force=True), log_variances.numpy(force=True)
    is_contiguous = means.is_contiguous() and log_variances.is_contiguous()
    if not (is_contiguous and len(sums) == len(squares) == len(counts) * len(floor)):
        return False
    learns = means.requires_grad, log_variances.requires_grad
    dense_numba.update_diagonal(counts, sums, squares, NO_DATA, floor, *learns, *arrays)
    return True


@cache
def _places_in_strips(width: int) -> np.ndarray:
    """Return where `full_moments` stores each entry of a symmetric matrix, as indices `[K, K]`."""
    padded, places, size = width + -width % NARROW, np.arange(width), len(PAIR)
    row, column = np.maximum.outer(places, places), np.minimum.outer(places, places)
    strip, lane = np.divmod(column, size)
    return strip * padded * size + row * np.minimum(size, padded - strip * size) + lane


def _in_blocks(work: Callable[[int, int], Any], x: np.ndarray, work_per_frame: int) -> list[Any]:
    """Call `work(begin, end)` in threads, each on a range of frame blocks, and list the results."""
    n_blocks = len(x) * -(-x.shape[1] // BLOCK)

    def share(thread: int, n_threads: int) -> Any:
        with denormals_flushed():
            return work(n_blocks * thread // n_threads, n_blocks * (thread + 1) // n_threads)

    max_threads = len(x) * x.shape[1] * work_per_frame // WORK_PER_THREAD
    return run_in_threads(share, min(n_blocks, max_threads))


def _lengths(lengths: Tensor) -> np.ndarray:
    return np.ascontiguousarray(lengths.numpy() if torch.is_tensor(lengths) else lengths, np.int64)
