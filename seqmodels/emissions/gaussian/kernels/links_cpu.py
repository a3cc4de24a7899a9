"""Compiled CPU code for an AR-HMM with links: regressions on the past of all features.

Each group of states shares a regression matrix; `links_tensor.py` defines the density. Scoring
subtracts a group's prediction from a tile of frames (one per SIMD lane), then scores plain
mixtures. For gradients and statistics, each weighted (frame, state) pair becomes a short sequence.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba.extending import overload
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged
from seqmodels.emissions.gaussian.kernels.diagonal_cpu import (
    FRAMES_PER_THREAD,
    aligned_zeros,
    kernel_array,
)
from seqmodels.emissions.gaussian.kernels.diagonal_numba import TILE as WIDE_LANES
from seqmodels.emissions.gaussian.kernels.diagonal_numba import load_lane, score_state
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.emissions.gaussian.kernels.links_tensor import Links
from seqmodels.emissions.gaussian.kernels.pruned import (
    LANES,
    DeferredGaussians,
    GaussianScorer,
    row_of_scores,
)
from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, run_in_threads
from seqmodels.ops.cpu.pruned_kernels import NOALLOC_OPTIONS, TILE, open_tile, score_tile
from seqmodels.ops.cpu.simd import WIDE, vectors
from seqmodels.ops.pruned import DeferredScores

UNROLL = 4  # inputs that `_subtract` processes in one loop iteration


class LinkedScorer(NamedTuple):
    """One thread's arrays for scoring an AR-HMM with cross-feature regressions, in SIMD."""

    gaussians: GaussianScorer
    inputs: Array  # [B*T,R], with R a multiple of UNROLL
    matrices: Array  # [G,R,D]
    groups: Array  # [U]
    loaded: Array  # [D+R, lanes], the tile's original frames and then its inputs


class DeferredLinked(DeferredScores):
    """Lazy log densities `[B, T, U]` of an AR-HMM with cross-feature regressions (links).

    They are computed only for the frames and states that a beam search requests.
    """

    def __init__(self, parts: Components, links: Links, x: Tensor, lengths: Tensor) -> None:
        self._parts, self._links, self._x = parts, links, x
        self._plain = DeferredGaussians(parts, x, lengths)
        self.shape, self.dtype = self._plain.shape, self._plain.dtype
        more = -links.inputs.shape[2] % UNROLL
        self._inputs = kernel_array(torch.nn.functional.pad(links.inputs.flatten(0, 1), (0, more)))
        self._matrices = kernel_array(torch.nn.functional.pad(links.matrices, (0, 0, 0, more)))

    def scorer(self, lanes: int = TILE) -> LinkedScorer:
        loaded = aligned_zeros((sum(self._matrices.shape[1:]), lanes), self._inputs.dtype)
        tables = self._inputs, self._matrices, kernel_array(self._links.groups)
        return LinkedScorer(self._plain.scorer(lanes), *tables, loaded)

    def all_scores(self, active: Tensor | None) -> Tensor:
        """Compute log densities `[B, T, U]` without gradients.

        Padding scores 0, and so does a state that is False in every row of `active` `[B, U]`.
        """
        order = self._links.groups.argsort(stable=True)
        states = kernel_array(order if active is None else order[active.any(0)[order]])
        scores = np.zeros((len(self._inputs), self.shape[2]), self._inputs.dtype)

        def work(thread: int, n_threads: int) -> None:
            scorer = self.scorer(WIDE)
            rows = np.array_split(scorer.gaussians.frames.rows, n_threads)[thread]
            _score_rows(scorer, rows, states, scores)

        run_in_threads(work, len(scores) // FRAMES_PER_THREAD)
        return torch.from_numpy(scores).view(self.shape)

    def gradient_of(self, weights: Tensor) -> Tensor:
        pairs, pair_weights = self._pairs(weights)
        zeros = pairs.gradient_of(pair_weights)
        return zeros.new_zeros(len(weights)).index_add(0, weights.indices()[0], zeros)

    def statistics(self, posteriors: Tensor) -> Statistics:
        pairs, pair_weights = self._pairs(posteriors)
        return pairs.statistics(pair_weights)

    def _pairs(self, weights: Tensor) -> tuple[DeferredGaussians, Tensor]:
        """Restate sparse weights on P (frame, state) pairs without the cross-feature regression.

        Each pair becomes a sequence of its L lagged frames, then its frame minus the regression's
        prediction. Return those sequences' lazy scores, and weights `[P, L + 1, U]` on their last
        frames.
        """
        (sequences, frames, states), parts = weights.indices(), self._parts
        rows, n_lags = sequences * self.shape[1] + frames, len(parts.lags)
        centred = lagged(self._x - parts.centre, (*parts.lags[::-1], 0)).flatten(0, 1)
        windows = centred.index_select(0, rows) + parts.centre
        last = windows[:, -1] - self._predictions(rows, self._links.groups[states])
        short = torch.cat([windows[:, :-1], last[:, None]], 1)
        places = torch.stack([torch.arange(len(rows)), torch.full_like(rows, n_lags), states])
        shape = *short.shape[:2], self.shape[2]
        sparse = torch.sparse_coo_tensor(
            places, weights.values(), shape, check_invariants=False, is_coalesced=True
        )
        parts = parts._replace(lags=tuple(range(1, n_lags + 1)))
        return DeferredGaussians(parts, short, torch.full_like(rows, n_lags + 1)), sparse

    def _predictions(self, rows: Tensor, groups: Tensor) -> Tensor:
        """Predict P frames `[P, D]`, the `rows`, with the regression matrices of state `groups`."""
        order, matrices = groups.argsort(stable=True), self._links.matrices
        inputs = self._links.inputs.flatten(0, 1).index_select(0, rows[order])
        by_group = inputs.split(groups.bincount(minlength=len(matrices)).tolist())
        products = torch.cat(list(map(torch.mm, by_group, matrices.unbind())))
        return products.index_select(0, order.argsort())


@inlined
def _load(scorer: LinkedScorer, row: int, lane: int) -> None:
    """Copy a frame, its lagged frames and its regression inputs into one SIMD lane of scratch."""
    frames, _, tile = scorer.gaussians
    load_lane(frames, row, lane, tile)
    n_features = frames.x.shape[1]
    for d in range(n_features):
        scorer.loaded[d, lane] = tile[d, lane]
    for r in range(scorer.inputs.shape[1]):
        scorer.loaded[n_features + r, lane] = scorer.inputs[row, r]


@inlined
def _subtract(scorer: LinkedScorer, group: int, lanes: tuple[int, ...]) -> None:
    """Set the frames to be scored to the loaded ones minus one state group's linear prediction."""
    matrix, frame = scorer.matrices[group], vectors(scorer.gaussians.tile, lanes)
    loaded, n_features = vectors(scorer.loaded, lanes), matrix.shape[1]
    for d in range(n_features):
        frame[d] = loaded[d]
    for r in range(0, len(matrix), UNROLL):
        inputs, m = loaded[n_features + r :], matrix[r:]
        a, b, c, e = inputs[0], inputs[1], inputs[2], inputs[3]
        for d in range(n_features):
            frame[d] = frame[d] - m[0, d] * a - m[1, d] * b - m[2, d] * c - m[3, d] * e


@noalloc_kernel
def _score_rows(scorer: LinkedScorer, rows: Array, states: Array, scores: Array) -> None:
    """Write `scores` `[B * T, U]` for frame indices `rows` and for `states` sorted by group."""
    frames, mixtures, tile = scorer.gaussians
    result = tile[row_of_scores(frames)]
    for first in range(0, len(rows), WIDE):
        tile_rows, group, owner = rows[first : first + WIDE], -1, -1
        for lane in range(len(tile_rows)):
            _load(scorer, tile_rows[lane], lane)
        for u in states:
            if scorer.groups[u] != group:
                group, owner = scorer.groups[u], -1
                _subtract(scorer, group, WIDE_LANES)
            owner = score_state(frames, mixtures, u, owner, tile, WIDE_LANES)
            for lane in range(len(tile_rows)):
                scores[np.uint64(tile_rows[lane]), u] = result[lane]


@overload(open_tile, jit_options=NOALLOC_OPTIONS)
def _open(scorer, row, count):  # type: ignore[no-untyped-def]
    """Implement `open_tile` for a `LinkedScorer`: load `count` frames from index `row` on."""

    def load(scorer, row, count):  # type: ignore[no-untyped-def]
        for lane in range(count):
            _load(scorer, row + lane, lane)

    return load if scorer.instance_class is LinkedScorer else None


@overload(score_tile, jit_options=NOALLOC_OPTIONS)
def _score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
    """Implement `score_tile` for a `LinkedScorer`: score the loaded frames in state `column`."""

    def score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
        _subtract(scorer, scorer.groups[column], LANES)
        score_tile(scorer.gaussians, row, count, column, scores)

    return score if scorer.instance_class is LinkedScorer else None
