"""Scores, statistics and the M-step of small Gaussian models, using `dense_numba.py`.

Every state is scored at every frame. Nothing here supports gradients.
"""

from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels import dense_numba
from seqmodels.emissions.gaussian.kernels.dense_numba import BLOCK, COLUMNS, GROUP, SCORED, WHITENED
from seqmodels.emissions.gaussian.kernels.diagonal_cpu import aligned_zeros, kernel_array
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.cpu.compiled import scratch
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.cpu.simd import NARROW
from seqmodels.ops.cpu.tiles import rows_that_fit

MAX_DIAGONAL_STATES = 64  # with more, it is faster to skip states of negligible posterior
NEGLIGIBLE = {4: 1e-6, 8: 1e-11}  # by float size; smaller posteriors may be skipped
MOMENTS_BLOCK = 33 * NARROW  # frames; with a power of two, rows would collide in the cache


class Diagonal(FrameKernel):
    """The CPU kernel for diagonal mixtures with few states, which scores one state per SIMD lane.

    It shares the parameters' memory, so `packed` brings it up to date after an update in place.
    """

    def __init__(
        self, logits: Tensor, means: Tensor, log_variances: Tensor, x: Tensor, lengths: Tensor
    ) -> None:
        self.parameters = tuple(kernel_array(value) for value in (logits, means, log_variances))
        self.batch, (n_states, n_components, n_features) = _arrays(x, lengths), means.shape
        self.shape, self.dtype = (*x.shape[:2], n_states), self.batch[0].dtype
        n_vectors, width = -(-n_states // NARROW), n_features + -n_features % GROUP
        self.table = aligned_zeros((n_components, n_vectors, 2 * width + 1, NARROW), self.dtype)
        self.features, self.cost = rows_that_fit(2 * NARROW, GROUP, self.dtype), self.table.size

    def packed(self) -> Self:
        """Read the parameters' present values, and return this kernel."""
        dense_numba.pack_diagonal(*self.parameters, self.table)
        return self

    def score_range(self, begin: int, end: int, scores: Array) -> None:
        dense_numba.diagonal_scores(*self.batch, begin, end, *self._memory(), scores)

    def sum_range(self, begin: int, end: int, posteriors: Array) -> Array:
        sums, inputs = np.zeros(self.table.shape), (*self.batch, begin, end, *self._memory())
        dense_numba.diagonal_moments(*inputs, self.features, posteriors, sums)
        return sums

    def to_statistics(self, sums: Array) -> Statistics:
        """Return each component's posterior-weighted residual `counts`, `sums` and `products`."""
        logits, n_features, width = self.parameters[0], self.batch[0].shape[2], sums.shape[2] // 2
        sums = sums.transpose(1, 3, 0, 2).reshape(-1, sums.shape[2])[: logits.size]
        if logits.shape[1] > 1:
            sums = sums[logits.ravel() > -np.inf]
        return {
            "counts": torch.from_numpy(sums[:, -1]),
            "sums": torch.from_numpy(sums[:, None, :n_features]),
            "products": torch.from_numpy(sums[:, None, None, width : width + n_features]),
        }

    def _memory(self) -> tuple[Array, Array, int | None]:
        """Return the kernels' arguments `table`, `parts` and `mixed`."""
        n_components = len(self.table)
        parts = scratch("diagonal_parts", (n_components + 1, BLOCK, NARROW), self.dtype)
        return self.table, parts, n_components if n_components > 1 else None


class Full(FrameKernel):
    """The CPU kernel for Gaussians with full covariances or regression means.

    The predictors are the lagged frames, then the last E values of each frame `[B, T, D + E]`.
    """

    def __init__(
        self, normals: Normals, centre: Tensor, lags: tuple[int, ...], x: Tensor, lengths: Tensor
    ) -> None:
        self.batch = _arrays(x, lengths)
        self.design = kernel_array(centre), np.array(lags, np.int64)
        self.constants, means, whitening, slopes = (kernel_array(v).astype(float) for v in normals)
        n_states, n_components, n_features = means.shape
        self.shape, self.dtype = (*x.shape[:2], n_states), self.batch[0].dtype
        # Each matrix maps a row [1, predictors, frame] to a component's residual.
        self.width = 1 + slopes.shape[3] + n_features
        self.residual_maps = maps = np.empty((*means.shape, self.width))
        maps[..., 0], maps[..., 1:-n_features] = -means, -slopes
        maps[..., -n_features:] = np.eye(n_features)
        # Pad the first group, which depends on the fewest inputs, with rows of zeros.
        size = len(WHITENED)
        white = np.zeros((n_states, n_components, n_features + -n_features % size, self.width))
        white[:, :, -n_features:] = (0.5**0.5 * whitening) @ maps
        self.maps = white.reshape(n_states, n_components, -1, size, self.width).mT.copy()
        self.cost = self.maps.size

    def score_range(self, begin: int, end: int, scores: Array) -> None:
        self._score(begin, end, scores.reshape(-1, self.shape[2])[begin:end])

    def sum_range(self, begin: int, end: int, posteriors: Array) -> Array:
        weights, n_gaussians = posteriors.reshape(-1, self.shape[2])[begin:end], self.constants.size
        if n_gaussians > self.shape[2]:
            self._score(begin, end, shares := np.empty((end - begin, n_gaussians), self.dtype))
            weights = weights.repeat(self.constants.shape[1], 1) * shares
        width = self.width + -self.width % len(COLUMNS)
        rows = aligned_zeros((width + 4, MOMENTS_BLOCK))
        memory = rows[:width], rows[width:], np.empty(MOMENTS_BLOCK, np.uint64)
        sums = np.zeros((n_gaussians, self.width, width))
        inputs = *self.batch, begin, end, *self.design, NEGLIGIBLE[self.dtype.itemsize]
        dense_numba.full_moments(*inputs, *memory, weights, sums)
        return sums

    def to_statistics(self, sums: Array) -> Statistics:
        """Return the weighted `counts`, `sums` and `products` of `[residual, predictors]`."""
        live, n_features = self.constants > -np.inf, self.residual_maps.shape[2]
        lower = sums[live.ravel(), :, : self.width]
        raw = np.where(np.tri(self.width, dtype=bool), lower, lower.mT)
        # Change the variables to [1, residual, regressors].
        change = np.zeros_like(raw)
        change[:, 0, 0], change[:, 1 : 1 + n_features] = 1, self.residual_maps[live]
        change[:, 1 + n_features :] = np.eye(self.width)[1:-n_features]
        table = change @ raw @ change.mT
        parts = {"counts": table[:, 0, 0], "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}
        return {name: torch.from_numpy(part) for name, part in parts.items()}

    def _score(self, begin: int, end: int, scores: Array) -> None:
        tile = scratch("full_tile", (self.width + self.constants.size, SCORED))
        inputs = *self.batch, begin, end, *self.design, self.constants, self.maps
        dense_numba.full_scores(*inputs, tile, np.empty(SCORED, np.uint64), scores)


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


def _arrays(x: Tensor, lengths: Tensor) -> tuple[Array, Array]:
    sizes = lengths.numpy() if torch.is_tensor(lengths) else lengths
    return kernel_array(x), np.ascontiguousarray(sizes, np.int64)
