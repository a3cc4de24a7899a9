"""On-demand scores of diagonal Gaussian mixtures, for beam-pruned forward-backward on the CPU.

Only the states within the beam are scored, and statistics come from sparse posteriors. The loops
are those of `diagonal_numba.py`.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.extending import overload
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels.diagonal_cpu import PackedBatch, ScoresWithGradient
from seqmodels.emissions.gaussian.kernels.diagonal_numba import (
    Frames,
    Mixtures,
    load_lane,
    score_state,
)
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.ops.cpu.compiled import inlined
from seqmodels.ops.cpu.pruned_kernels import NOALLOC_OPTIONS, TILE, open_tile, score_tile
from seqmodels.ops.pruned import DeferredScores

LANES = tuple(range(TILE))


class GaussianScorer(NamedTuple):
    """One thread's arrays for scoring diagonal mixtures on a tile: a frame in each SIMD lane."""

    frames: Frames
    mixtures: Mixtures
    tile: np.ndarray  # [(K+1)*D + M, TILE]


@inlined
def row_of_scores(frames: Frames) -> int:
    """Return the row of its scratch array in which `score_state` writes the log densities."""
    return (len(frames.lags) + 1) * frames.x.shape[1]


@overload(open_tile, jit_options=NOALLOC_OPTIONS)
def _load(scorer, row, count):  # type: ignore[no-untyped-def]
    """Implement `open_tile` for Gaussians: copy `count` frames, from `row` on, into the tile."""

    def load(scorer, row, count):  # type: ignore[no-untyped-def]
        for lane in range(count):
            load_lane(scorer.frames, row + lane, lane, scorer.tile)

    return load if scorer.instance_class is GaussianScorer else None


@overload(score_tile, jit_options=NOALLOC_OPTIONS)
def _score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
    """Implement `score_tile` for Gaussians: write one state's scores of the loaded frames."""

    def score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
        frames, mixtures, tile = scorer
        score_state(frames, mixtures, column, -1, tile, LANES)
        result = tile[row_of_scores(frames)]
        for lane in range(TILE):
            scores[lane] = result[lane]

    return score if scorer.instance_class is GaussianScorer else None


class DeferredGaussians(DeferredScores):
    """Lazy log densities `[B, T, U]` of diagonal mixtures, computed only where requested."""

    def __init__(self, parts: Components, x: Tensor, lengths: Tensor) -> None:
        self._parts, self._x, self._batch = parts, x, PackedBatch(parts, x, lengths)
        self.shape, self.dtype = (*x.shape[:2], len(parts.constants)), x.dtype
        self._mixtures = self._batch.mixtures(self._batch.means * self._batch.scales)

    def scorer(self, lanes: int = TILE) -> GaussianScorer:
        batch, tile = self._batch, self._batch.new_tile(lanes)
        return GaussianScorer(batch.frames_at(batch.rows), self._mixtures, tile)

    def gradient_of(self, weights: Tensor) -> Tensor:
        batch, table = self._narrowed(weights)
        return (_GradientOnly.apply(batch, table.shape, self._x, *self._parts) * table).sum((1, 2))

    def statistics(self, posteriors: Tensor) -> Statistics:
        batch, table = self._narrowed(posteriors)
        return batch.moments(table, len(batch.lags), False)

    def _narrowed(self, weights: Tensor) -> tuple[PackedBatch, Tensor]:
        """Pack sparse state weights `[B, T, U]` into a dense array `[B, T, K]`, K states a frame.

        Return a copy of the `PackedBatch` whose `columns` list those states, and that array.
        """
        (sequences, frames, columns), batch = weights.indices().numpy(), copy.copy(self._batch)
        rows = sequences * self.shape[1] + frames
        counts = np.bincount(rows, minlength=len(batch.x))
        places = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        batch.columns = np.zeros((len(counts), counts.max(initial=1)), np.int64)
        table = np.zeros(batch.columns.shape, batch.x.dtype)
        batch.columns[rows, places], table[rows, places] = columns, weights.values().numpy()
        return batch, torch.from_numpy(table).unflatten(0, self.shape[:2])


class _GradientOnly(ScoresWithGradient):
    """An autograd function that returns zeros but backpropagates as the Gaussian scores would."""

    @staticmethod
    def forward(context: Any, batch: Any, shape: Any, x: Tensor, *parts: Any) -> Tensor:
        context.batch, context.active = batch, None
        context.sets = Components(*parts).coefficients.shape
        context.save_for_backward(x)
        return x.new_zeros(shape)
