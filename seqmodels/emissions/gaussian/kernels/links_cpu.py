"""What links.py computes, on the CPU's kernels for plain mixtures.

Scores come from those kernels once a group's prediction is off the tile. For gradients and
statistics, each weighted pair of a frame and a state becomes a short sequence of its own.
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
from seqmodels.ops.cpu.compiled import in_threads, inlined, lean_kernel
from seqmodels.ops.cpu.lanes import WIDE, vectors
from seqmodels.ops.cpu.pruned_kernels import LEAN, TILE, open_tile, score_tile
from seqmodels.ops.pruned import DeferredScores

AT_ONCE = 4  # inputs that `_subtract` takes in one step


class LinkedScorer(NamedTuple):
    gaussians: GaussianScorer
    inputs: Array  # [B*T,R], with R a multiple of AT_ONCE
    matrices: Array  # [G,R,D]
    groups: Array  # [U]
    held: Array  # [D+R, lanes], the tile's own frames and then its inputs


class DeferredLinked(DeferredScores):
    def __init__(self, parts: Components, links: Links, x: Tensor, lengths: Tensor) -> None:
        self._parts, self._links, self._x = parts, links, x
        self._plain = DeferredGaussians(parts, x, lengths)
        self.shape, self.dtype = self._plain.shape, self._plain.dtype
        more = -links.inputs.shape[2] % AT_ONCE
        self._inputs = kernel_array(torch.nn.functional.pad(links.inputs.flatten(0, 1), (0, more)))
        self._matrices = kernel_array(torch.nn.functional.pad(links.matrices, (0, 0, 0, more)))

    def scorer(self, lanes: int = TILE) -> LinkedScorer:
        held = aligned_zeros((sum(self._matrices.shape[1:]), lanes), self._inputs.dtype)
        tables = self._inputs, self._matrices, kernel_array(self._links.groups)
        return LinkedScorer(self._plain.scorer(lanes), *tables, held)

    def all_scores(self, active: Tensor | None) -> Tensor:
        """[B,T,U] without gradients. Padding, and states that no sequence reads, score 0."""
        order = self._links.groups.argsort(stable=True)
        states = kernel_array(order if active is None else order[active.any(0)[order]])
        found = np.zeros((len(self._inputs), self.shape[2]), self._inputs.dtype)

        def work(thread: int, n_threads: int) -> None:
            scorer = self.scorer(WIDE)
            rows = np.array_split(scorer.gaussians.frames.rows, n_threads)[thread]
            _score_rows(scorer, rows, states, found)

        in_threads(work, len(found) // FRAMES_PER_THREAD)
        return torch.from_numpy(found).view(self.shape)

    def gradient_of(self, weights: Tensor) -> Tensor:
        pairs, own = self._pairs(weights)
        zeros = pairs.gradient_of(own)
        return zeros.new_zeros(len(weights)).index_add(0, weights.indices()[0], zeros)

    def statistics(self, posteriors: Tensor) -> Statistics:
        pairs, own = self._pairs(posteriors)
        return pairs.statistics(own)

    def _pairs(self, weights: Tensor) -> tuple[DeferredGaussians, Tensor]:
        """For P sparse weights: sequences of the L lagged frames and then the frame less its
        prediction, and the weights [P,L+1,U] on those last frames."""
        (sequences, frames, states), parts = weights.indices(), self._parts
        rows, n_lags = sequences * self.shape[1] + frames, len(parts.lags)
        centred = lagged(self._x - parts.centre, (*parts.lags[::-1], 0)).flatten(0, 1)
        own = centred.index_select(0, rows) + parts.centre
        last = own[:, -1] - self._predictions(rows, self._links.groups[states])
        short = torch.cat([own[:, :-1], last[:, None]], 1)
        places = torch.stack([torch.arange(len(rows)), torch.full_like(rows, n_lags), states])
        shape = *short.shape[:2], self.shape[2]
        return (
            DeferredGaussians(
                parts._replace(lags=tuple(range(1, n_lags + 1))),
                short,
                torch.full_like(rows, n_lags + 1),
            ),
            torch.sparse_coo_tensor(
                places, weights.values(), shape, check_invariants=False, is_coalesced=True
            ),
        )

    def _predictions(self, rows: Tensor, groups: Tensor) -> Tensor:
        """[P,D], with one product for each group."""
        order, matrices = groups.argsort(stable=True), self._links.matrices
        inputs = self._links.inputs.flatten(0, 1).index_select(0, rows[order])
        shares = inputs.split(groups.bincount(minlength=len(matrices)).tolist())
        found = torch.cat(list(map(torch.mm, shares, matrices.unbind())))
        return found.index_select(0, order.argsort())


@inlined
def _load(scorer: LinkedScorer, row: int, lane: int) -> None:
    frames, _, tile = scorer.gaussians
    load_lane(frames, row, lane, tile)
    n_features = frames.x.shape[1]
    for d in range(n_features):
        scorer.held[d, lane] = tile[d, lane]
    for r in range(scorer.inputs.shape[1]):
        scorer.held[n_features + r, lane] = scorer.inputs[row, r]


@inlined
def _subtract(scorer: LinkedScorer, group: int, lanes: tuple[int, ...]) -> None:
    """The tile's frames become those that were loaded, less this group's prediction."""
    matrix, frame = scorer.matrices[group], vectors(scorer.gaussians.tile, lanes)
    held, n_features = vectors(scorer.held, lanes), matrix.shape[1]
    for d in range(n_features):
        frame[d] = held[d]
    for r in range(0, len(matrix), AT_ONCE):
        inputs, m = held[n_features + r :], matrix[r:]
        a, b, c, e = inputs[0], inputs[1], inputs[2], inputs[3]
        for d in range(n_features):
            frame[d] = frame[d] - m[0, d] * a - m[1, d] * b - m[2, d] * c - m[3, d] * e


@lean_kernel
def _score_rows(scorer: LinkedScorer, rows: Array, states: Array, scores: Array) -> None:
    """Write `scores` [B*T,U] for these rows and `states`, which are in order of group."""
    frames, mixtures, tile = scorer.gaussians
    found = tile[row_of_scores(frames)]
    for first in range(0, len(rows), WIDE):
        own, group, owner = rows[first : first + WIDE], -1, -1
        for lane in range(len(own)):
            _load(scorer, own[lane], lane)
        for u in states:
            if scorer.groups[u] != group:
                group, owner = scorer.groups[u], -1
                _subtract(scorer, group, WIDE_LANES)
            owner = score_state(frames, mixtures, u, owner, tile, WIDE_LANES)
            for lane in range(len(own)):
                scores[np.uint64(own[lane]), u] = found[lane]


@overload(open_tile, jit_options=LEAN)
def _open(scorer, row, count):  # type: ignore[no-untyped-def]
    def load(scorer, row, count):  # type: ignore[no-untyped-def]
        for lane in range(count):
            _load(scorer, row + lane, lane)

    return load if scorer.instance_class is LinkedScorer else None


@overload(score_tile, jit_options=LEAN)
def _score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
    def score(scorer, row, count, column, scores):  # type: ignore[no-untyped-def]
        _subtract(scorer, scorer.groups[column], LANES)
        score_tile(scorer.gaussians, row, count, column, scores)

    return score if scorer.instance_class is LinkedScorer else None
