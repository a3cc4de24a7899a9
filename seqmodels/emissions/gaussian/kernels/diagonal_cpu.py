"""Scores, statistics and gradients of diagonal mixtures, using the loops in `diagonal_numba.py`.

The results match `diagonal_tensor.py`. Padding, inactive states, unused components and negligible
posteriors are skipped. The backward pass computes the same moments, weighted by the gradient.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels import diagonal_numba, diagonal_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_numba import Frames, Mixtures, Moments
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.ops.cpu.compiled import pooled_empty, run_on_ranges
from seqmodels.ops.cpu.simd import NARROW, WIDE, aligned_empty
from seqmodels.ops.recursion import gradients_with_graph

NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-13}  # relative to a frame's largest weight
NEGLIGIBLE_GRADIENT = {torch.float32: 1e-6, torch.float64: 1e-14}  # relative to the batch's largest
FRAMES_PER_THREAD = 1024  # fewer are not worth waking a thread for


def scores(parts: Components, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
    """Compute log densities `[B, T, U]` on the CPU, with 0 for padding and inactive states."""
    if torch.is_grad_enabled():
        return ScoresWithGradient.apply(lengths, active, x, *parts)
    return PackedBatch(parts, x, lengths).scores(active)


def scorer(parts: Components) -> Callable[[Tensor, Tensor], Tensor]:
    """Return `scores` as a function of frames and lengths, which packs the components only once."""
    packed = PackedBatch(parts, parts.centre[None, None], torch.ones(1))
    return lambda x, lengths: copy.copy(packed).set_frames(x, lengths).scores(None)


def moments(parts: Components, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
    """Compute the posterior-weighted `counts`, `sums` and `products` of residuals and lags."""
    return PackedBatch(parts, x, lengths).moments(posteriors, len(parts.lags) + 1, False)


class PackedBatch:
    """A batch of frames and the mixture components in use, as NumPy arrays for compiled kernels."""

    columns = np.empty((0, 0), np.int64)  # [B*T,K], each frame's states if weights are sparse

    def __init__(self, parts: Components, x: Tensor, lengths: Tensor) -> None:
        self.set_frames(x, lengths)
        n_features = x.shape[2]
        self.width = n_features + -n_features % NARROW
        self.centre, self.lags = kernel_array(parts.centre), np.array([0, *parts.lags])

        constants, coefficients = kernel_array(parts.constants), kernel_array(parts.coefficients)
        self.live = constants != -np.inf
        self.n_columns, self.n_components = self.live.shape
        self.first = np.concatenate([[0], self.live.sum(1).cumsum()])
        n_sets = coefficients.shape[0] * coefficients.shape[1]
        sets = np.arange(n_sets).reshape(coefficients.shape[:2])
        self.owners = (sets * self.live)[self.live]
        self.constants = constants[self.live]
        self.means = self._padded(kernel_array(parts.means)[self.live])
        self.scales = self._padded(kernel_array(parts.scales)[self.live])
        self.coefficients = self._padded(coefficients.reshape(n_sets, len(parts.lags), n_features))

    def set_frames(self, x: Tensor, lengths: Tensor) -> "PackedBatch":
        """Replace the frames `[B, T, D]`, and return this batch."""
        self.shape, self.dtype = x.shape, x.dtype
        n_sequences, n_frames, n_features = x.shape
        self.real = np.arange(n_frames) < np.asarray(lengths).reshape(n_sequences, 1)
        self.rows = np.flatnonzero(self.real)
        self.x = kernel_array(x).reshape(-1, n_features)
        return self

    def scores(self, active: Tensor | None) -> Tensor:
        """Compute log densities `[B, T, U]` for the states in the mask `active` `[B, U]`."""
        if active is None or kernel_array(active).all():
            mask, starts = np.empty((0, 0), bool), np.arange(0, len(self.rows), WIDE)
        else:  # each tile must stay within one sequence
            mask = kernel_array(active.expand(self.shape[0], self.n_columns))
            opens = np.broadcast_to(np.arange(self.shape[1]) % WIDE == 0, self.real.shape)
            starts = np.flatnonzero(opens[self.real])
        tiles = np.concatenate([starts, [len(self.rows)]])
        edges = np.concatenate([[0], self.rows[starts[1:]], [len(self.x)]])
        result = pooled_empty((len(self.x), self.n_columns), self.x.dtype)
        result[~self.real.ravel()] = 0
        arguments = self.frames_at(self.rows), self.mixtures(self.means * self.scales)

        def work(begin: int, end: int) -> None:
            if len(mask):
                result[edges[begin] : edges[end] if end < len(starts) else None].fill(0)
            scratch = self.new_tile(WIDE)
            diagonal_numba.score_tiles(*arguments, tiles[begin : end + 1], mask, scratch, result)

        run_on_ranges(work, len(starts), len(self.rows) // FRAMES_PER_THREAD)
        return torch.from_numpy(result.reshape(*self.shape[:2], self.n_columns))

    def moments(
        self, weights: Tensor, n_product_rows: int, with_frames: bool, floor: float = 0.0
    ) -> Statistics:
        """Sum the moments of residuals and lagged frames under state `weights` `[B, T, U]`.

        Only the first `n_product_rows` rows of the second moments are computed. `with_frames`
        adds `frame_gradients`, the gradient of the weighted scores with respect to the frames.
        Weights whose size is under `floor` are skipped.
        """
        table = kernel_array(weights.to(self.dtype)).reshape(len(self.x), -1)
        n_live, n_values = len(self.constants), len(self.lags)
        mixtures, limits = self.mixtures(self.means), (NEGLIGIBLE[self.dtype], floor)

        def work(begin: int, end: int) -> dict[str, np.ndarray]:
            sums = {
                "counts": np.zeros(n_live),
                "sums": aligned_zeros((n_live, n_values, self.width)),
                "products": aligned_zeros((n_live, n_product_rows, n_values, self.width)),
                "frame_gradients": np.zeros((len(self.x) * with_frames, self.width), self.x.dtype),
            }
            inputs = self.frames_at(self.rows[begin:end]), mixtures, table, self.columns, *limits
            scratch = aligned_zeros((n_values + 1, self.width), self.x.dtype)
            shares = np.empty(self.n_components + NARROW, self.x.dtype)
            heavy = np.empty(self.n_columns + 1, np.int64)
            diagonal_numba.add_moments(*inputs, scratch, shares, heavy, Moments(**sums))
            return sums

        total, *others = run_on_ranges(work, len(self.rows), len(self.rows) // FRAMES_PER_THREAD)
        for other in others:
            for name, values in other.items():
                total[name] += values
        for j in range(1, n_product_rows):
            total["products"][:, j, :j] = total["products"][:, :j, j]
        if not with_frames:
            del total["frame_gradients"]
        return {
            name: torch.from_numpy(values if name == "counts" else values[..., : self.shape[2]])
            for name, values in total.items()
        }

    def largest(self, weights: Tensor) -> float:
        """Return the largest size in `weights` `[B, T, U]`, over the frames where it is finite."""
        peaks = kernel_array(weights.amax(2).maximum(-weights.amin(2)))[self.real]
        return float(peaks[np.isfinite(peaks)].max(initial=0))

    def new_tile(self, lanes: int) -> np.ndarray:
        """Allocate the scratch array in which `score_state` scores `lanes` frames at once.

        Its shape is `[(K + 1) * D + M, lanes]`, for K - 1 lags, D features and M components.
        """
        height = (len(self.lags) + 1) * self.shape[2] + self.n_components
        return aligned_zeros((height, lanes), self.x.dtype)

    def frames_at(self, rows: np.ndarray) -> Frames:
        """Pack the frames for the Numba loops, selecting the indices `rows` of the flat batch."""
        return Frames(self.x, rows, self.shape[1], self.centre, self.lags)

    def mixtures(self, means: np.ndarray) -> Mixtures:
        """Pack the Gaussians for the Numba loops, with the given (possibly prescaled) `means`."""
        return Mixtures(
            self.first, self.owners, self.constants, means, self.scales, self.coefficients
        )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Copy `values` into aligned memory, zero-padding the last axis to whole SIMD vectors."""
        wider = aligned_zeros((*values.shape[:-1], self.width), values.dtype)
        wider[..., : values.shape[-1]] = values
        return wider


class ScoresWithGradient(torch.autograd.Function):
    """The autograd function of the compiled diagonal Gaussian scores. It saves only its inputs."""

    @staticmethod
    def forward(
        context: Any, lengths: Tensor, active: Tensor | None, x: Tensor, *parts: Any
    ) -> Tensor:
        context.batch = PackedBatch(Components(*parts), x, lengths)
        context.active, context.sets = active, Components(*parts).coefficients.shape
        context.lengths, context.lags = lengths, Components(*parts).lags
        context.save_for_backward(x, *parts[:-1])
        return context.batch.scores(active)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, batch = context.saved_tensors[0], context.batch
        with_frames = context.needs_input_grad[2]
        if context.active is not None:
            gradient = gradient * context.active[:, None]
        if torch.is_grad_enabled():  # the gradient is itself to be differentiated
            x, *parts = inputs = [value.view_as(value) for value in context.saved_tensors]
            components = Components._make([*parts, context.lags])
            recomputed = diagonal_tensor.scores(components, x, context.lengths, None)
            gradient = gradient * torch.from_numpy(batch.real)[..., None]
            return None, None, *gradients_with_graph(recomputed, inputs, gradient), None
        # The parameters' gradient is a sum over frames, to which most of MMI's add almost nothing.
        floor = 0.0 if with_frames else NEGLIGIBLE_GRADIENT[x.dtype] * batch.largest(gradient)
        sums = batch.moments(gradient, 1, with_frames, floor)
        live, products = torch.from_numpy(batch.live), sums["products"][:, 0]
        scales = torch.from_numpy(batch.scales)[:, : x.shape[2]]

        def to_all_slots(values: Tensor) -> Tensor:
            return x.new_zeros(live.shape + values.shape[1:]).index_put_((live,), values.to(x))

        to_coefficients = x.new_zeros(context.sets)
        slopes = (products[:, 1:] * scales[:, None] ** 2).to(x.dtype)
        to_coefficients.flatten(0, 1).index_add_(0, torch.from_numpy(batch.owners), slopes)
        to_x = sums["frame_gradients"].reshape(x.shape) if with_frames else None
        to_parts = (sums["counts"], sums["sums"][:, 0] * scales**2, -products[:, 0] * scales)
        return None, None, to_x, *map(to_all_slots, to_parts), to_coefficients, None, None


def kernel_array(values: Tensor) -> np.ndarray:
    """Convert a tensor to a contiguous NumPy array, sharing its memory if possible."""
    return np.ascontiguousarray(values.numpy(force=True))


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array
