"""What tensor.py computes, on compiled CPU kernels that skip what does not count.

Scores are computed only for real frames, active columns and live components. Moments are summed
only where a weight matters. The backward pass is those same moments, weighted by the gradient.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels import diagonal_numba, diagonal_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_numba import Frames, Mixtures, Moments
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.ops.cpu.compiled import in_threads
from seqmodels.ops.cpu.lanes import NARROW, WIDE, aligned_empty
from seqmodels.ops.recursion import gradients_with_graph

NEGLIGIBLE = {torch.float32: 1e-5, torch.float64: 1e-13}  # beside a frame's largest weight
FRAMES_PER_THREAD = 1024  # fewer are not worth waking a thread for


def scores(parts: Components, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
    """Log densities [B,T,U], and 0 on padding and inactive columns."""
    if torch.is_grad_enabled():
        return ScoresWithGradient.apply(lengths, active, x, *parts)
    return PackedBatch(parts, x, lengths).scores(active)


def moments(parts: Components, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
    return PackedBatch(parts, x, lengths).moments(
        posteriors, len(parts.lags) + 1, with_frames=False
    )


class PackedBatch:
    """A batch and the live components, as the kernels take them."""

    columns = np.empty((0, 0), np.int64)  # [B*T,K], if weights come for K states of each frame

    def __init__(self, parts: Components, x: Tensor, lengths: Tensor) -> None:
        self.shape, self.dtype = x.shape, x.dtype
        n_sequences, n_frames, n_features = x.shape
        self.width = n_features + -n_features % NARROW
        self.real = np.arange(n_frames) < np.asarray(lengths).reshape(n_sequences, 1)
        self.rows = np.flatnonzero(self.real)
        self.x = kernel_array(x).reshape(-1, n_features)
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

    def scores(self, active: Tensor | None) -> Tensor:
        if active is None or kernel_array(active).all():
            mask, starts = np.empty((0, 0), bool), np.arange(0, len(self.rows), WIDE)
        else:  # a tile then keeps to one sequence
            mask = kernel_array(active.expand(self.shape[0], self.n_columns))
            opens = np.broadcast_to(np.arange(self.shape[1]) % WIDE == 0, self.real.shape)
            starts = np.flatnonzero(opens[self.real])
        tiles = np.concatenate([starts, [len(self.rows)]])
        edges = np.concatenate([[0], self.rows[starts[1:]], [len(self.x)]])
        result = np.empty((len(self.x), self.n_columns), self.x.dtype)
        arguments = self.frames_at(self.rows), self.mixtures(self.means * self.scales)

        def work(thread: int, n_threads: int) -> None:
            begin, end = (len(starts) * part // n_threads for part in (thread, thread + 1))
            result[edges[begin] : edges[end] if end < len(starts) else None].fill(0)
            scratch = self.new_tile(WIDE)
            diagonal_numba.score_tiles(*arguments, tiles[begin : end + 1], mask, scratch, result)

        in_threads(work, len(self.rows) // FRAMES_PER_THREAD)
        return torch.from_numpy(result.reshape(*self.shape[:2], self.n_columns))

    def moments(self, weights: Tensor, n_product_rows: int, with_frames: bool) -> Statistics:
        table = kernel_array(weights.to(self.dtype)).reshape(len(self.x), -1)
        n_live, n_values = len(self.constants), len(self.lags)

        def work(thread: int, n_threads: int) -> dict[str, np.ndarray]:
            begin, end = (len(self.rows) * part // n_threads for part in (thread, thread + 1))
            sums = {
                "counts": np.zeros(n_live),
                "sums": aligned_zeros((n_live, n_values, self.width), np.float64),
                "products": aligned_zeros(
                    (n_live, n_product_rows, n_values, self.width), np.float64
                ),
                "frame_gradients": np.zeros((len(self.x) * with_frames, self.width), self.x.dtype),
            }
            diagonal_numba.add_moments(
                self.frames_at(self.rows[begin:end]),
                self.mixtures(self.means),
                table,
                self.columns,
                NEGLIGIBLE[self.dtype],
                aligned_zeros((n_values + 1, self.width), self.x.dtype),
                np.empty(self.n_components + NARROW, self.x.dtype),
                np.empty(self.n_columns + 1, np.int64),
                Moments(**sums),
            )
            return sums

        total, *others = in_threads(work, len(self.rows) // FRAMES_PER_THREAD)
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

    def new_tile(self, lanes: int) -> np.ndarray:
        """Scratch for `score_state`: [(K+1)*D + M, lanes]."""
        height = (len(self.lags) + 1) * self.shape[2] + self.n_components
        return aligned_zeros((height, lanes), self.x.dtype)

    def frames_at(self, rows: np.ndarray) -> Frames:
        return Frames(self.x, rows, self.shape[1], self.centre, self.lags)

    def mixtures(self, means: np.ndarray) -> Mixtures:
        return Mixtures(
            self.first, self.owners, self.constants, means, self.scales, self.coefficients
        )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        wider = aligned_zeros((*values.shape[:-1], self.width), values.dtype)
        wider[..., : values.shape[-1]] = values
        return wider


class ScoresWithGradient(torch.autograd.Function):
    """Keeps only its inputs for the backward pass."""

    @staticmethod
    def forward(
        context: Any, lengths: Tensor, active: Tensor | None, x: Tensor, *parts: Any
    ) -> Tensor:
        context.problem = PackedBatch(Components(*parts), x, lengths)
        context.active, context.sets = active, Components(*parts).coefficients.shape
        context.lengths, context.lags = lengths, Components(*parts).lags
        context.save_for_backward(x, *parts[:-1])
        return context.problem.scores(active)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, problem = context.saved_tensors[0], context.problem
        with_frames = context.needs_input_grad[2]
        if context.active is not None:
            gradient = gradient * context.active[:, None]
        if torch.is_grad_enabled():  # the gradient is itself to be differentiated
            x, *parts = inputs = [value.view_as(value) for value in context.saved_tensors]
            components = Components._make([*parts, context.lags])
            again = diagonal_tensor.scores(components, x, context.lengths, None)
            gradient = gradient * torch.from_numpy(problem.real)[..., None]
            return None, None, *gradients_with_graph(again, inputs, gradient), None
        found = problem.moments(gradient, 1, with_frames)
        live, products = torch.from_numpy(problem.live), found["products"][:, 0]
        scales = torch.from_numpy(problem.scales)[:, : x.shape[2]]

        def spread_out(values: Tensor) -> Tensor:
            return x.new_zeros(live.shape + values.shape[1:]).index_put_(
                (live,), values.to(x.dtype)
            )

        to_coefficients = x.new_zeros(context.sets)
        slopes = (products[:, 1:] * scales[:, None] ** 2).to(x.dtype)
        to_coefficients.flatten(0, 1).index_add_(0, torch.from_numpy(problem.owners), slopes)
        to_x = found["frame_gradients"].reshape(x.shape) if with_frames else None
        to_parts = (found["counts"], found["sums"][:, 0] * scales**2, -products[:, 0] * scales)
        return None, None, to_x, *map(spread_out, to_parts), to_coefficients, None, None


def kernel_array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True))


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array
