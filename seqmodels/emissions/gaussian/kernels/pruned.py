"""Diagonal Gaussians for the pruned recursion: scores of live states only, and sums under sparse
weights. They come from the kernels that score every state."""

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
from seqmodels.ops.cpu.pruned_kernels import LEAN, TILE, open_tile, score_tile
from seqmodels.ops.pruned import DeferredScores

LANES = tuple(range(TILE))


class GaussianScorer(NamedTuple):
    frames: Frames
    mixtures: Mixtures
    tile: np.ndarray  # [(K+1)*D + M, TILE]


@inlined
def row_of_scores(frames: Frames) -> int:
    """Where `score_state` leaves them in the tile."""
    return (len(frames.lags) + 1) * frames.x.shape[1]


@overload(open_tile, jit_options=LEAN)
def _load(scorer, row, count):  # type: ignore[no-untyped-def]
    def load(scorer, row, count):  # type: ignore[no-untyped-def]
        for lane in range(count):
            load_lane(scorer.frames, row + lane, lane, scorer.tile)

    return load if scorer.instance_class is GaussianScorer else None


@overload(score_tile, jit_options=LEAN)
def _score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
    def score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
        frames, mixtures, tile = scorer
        score_state(frames, mixtures, column, -1, tile, LANES)
        found = tile[row_of_scores(frames)]
        for lane in range(TILE):
            scores[lane] = found[lane]

    return score if scorer.instance_class is GaussianScorer else None


class DeferredGaussians(DeferredScores):
    def __init__(self, parts: Components, x: Tensor, lengths: Tensor) -> None:
        self._parts, self._x, self._problem = parts, x, PackedBatch(parts, x, lengths)
        self.shape, self.dtype = (*x.shape[:2], len(parts.constants)), x.dtype
        self._mixtures = self._problem.mixtures(self._problem.means * self._problem.scales)

    def scorer(self, lanes: int = TILE) -> GaussianScorer:
        problem, tile = self._problem, self._problem.new_tile(lanes)
        return GaussianScorer(problem.frames_at(problem.rows), self._mixtures, tile)

    def gradient_of(self, weights: Tensor) -> Tensor:
        problem, table = self._narrowed(weights)
        return (_Unscored.apply(problem, table.shape, self._x, *self._parts) * table).sum((1, 2))

    def statistics(self, posteriors: Tensor) -> Statistics:
        problem, table = self._narrowed(posteriors)
        return problem.moments(table, len(problem.lags), False)

    def _narrowed(self, weights: Tensor) -> tuple[PackedBatch, Tensor]:
        """Sparse weights [B,T,U] as a table [B,T,K], and a problem that knows its columns."""
        (sequences, frames, columns), problem = weights.indices().numpy(), copy.copy(self._problem)
        rows = sequences * self.shape[1] + frames
        counts = np.bincount(rows, minlength=len(problem.x))
        places = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        problem.columns = np.zeros((len(counts), counts.max(initial=1)), np.int64)
        table = np.zeros(problem.columns.shape, problem.x.dtype)
        problem.columns[rows, places], table[rows, places] = columns, weights.values().numpy()
        return problem, torch.from_numpy(table).unflatten(0, self.shape[:2])


class _Unscored(ScoresWithGradient):
    """Zeros that have the gradient of the scores of the problem's columns."""

    @staticmethod
    def forward(context: Any, problem: Any, shape: Any, x: Tensor, *parts: Any) -> Tensor:
        context.problem, context.active = problem, None
        context.sets = Components(*parts).coefficients.shape
        context.save_for_backward(x)
        return x.new_zeros(shape)
