"""The recursion on a fully connected graph of up to 64 states, on a GPU and parallel in time.

One long sequence would occupy a single multiprocessor, so it is cut into C chunks of L frames:

1. Every chunk is swept backward from each of the S states at once. This gives its transfer matrix,
   the log weight of crossing it from any state to any other.
2. A recursion over the C matrices gives the exact alphas and betas at the chunks' boundaries.
3. The chunks run as a batch of ordinary sequences that start and end with those values.

That takes 2L + C steps instead of T, for S times the arithmetic. `ops/tensor/dense.py` does the
same in plain PyTorch.
"""

import math

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.triton import dense_kernels
from seqmodels.ops.triton.launch import launch
from seqmodels.ops.triton.sparse import Sweeps

MAX_STATES = 64
MIN_SIZE = 4  # of a tile's side, in states
TILE_ARCS = 512  # a program runs as many sequences as make up this many arcs
MIN_CHUNKED_FRAMES = 256  # a shorter sweep takes no longer than the extra launches
MAX_CHUNKED_ARCS = 1 << 18  # per frame of step 1; about what a large GPU does in one step's latency


class DenseSweeps(Sweeps):
    """The sweeps of a batch on one fully connected graph. Long sequences are cut into chunks."""

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, graph_of: Tensor, scores: Tensor, lengths: Tensor
    ) -> None:
        super().__init__(graphs, weights, graph_of, scores, lengths)
        (n_sequences, n_frames, n_columns), n_states = scores.shape, graphs.max_states
        self.size = max(MIN_SIZE, triton.next_power_of_2(n_states))
        self.arc_tile, self.degree_tile = min(self.arc_tile, self.size**2), self.size
        self.matrix = scores.new_full((n_states, n_states), -math.inf)
        self.matrix[graphs.source, graphs.destination] = self.weights
        self.column_of = graphs.column.new_full((n_states,), NONE)
        self.column_of[graphs.destination] = graphs.column
        is_few = n_sequences * n_states * self.size**2 <= MAX_CHUNKED_ARCS
        if is_few and n_frames >= MIN_CHUNKED_FRAMES:
            span = math.isqrt(n_frames // 2)  # which minimises 2L + C
            self.n_chunks = math.ceil(n_frames / span)
            self.scores = pad(scores, (0, 0, 0, -n_frames % span)).view(-1, span, n_columns)
            firsts = torch.arange(0, n_frames, span, device=scores.device)
            self.lengths = (lengths[:, None] - firsts).clamp_(0, span).flatten()
            self.graph_of = graph_of.new_zeros(len(self.scores))

    def totals(self) -> Tensor:
        if self.n_chunks == 1:
            return super().totals()
        _, _, entries, shifts = self._join(1, best=False)
        return entries.logsumexp(1) + shifts

    def forward_backward(self) -> tuple[Tensor, Tensor]:
        if self.n_chunks == 1:
            return super().forward_backward()
        _, (betas, alphas), entries, shifts = self._join(2, best=False)
        ends = torch.stack([betas[:, 1:], alphas[:, :-1]]).flatten(1, 2)
        return entries.logsumexp(1) + shifts, self._sweep_from(ends, best=False)[0]

    def viterbi(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.n_chunks == 1:
            return super().viterbi()
        transfers, betas, entries, shifts = self._join(1, best=True)
        (peaks, starts), n_states = entries.max(1), len(self.matrix)
        states = starts.new_empty(len(starts), self.n_chunks + 1)
        launch(
            dense_kernels.trace_chunks, (len(starts),), transfers, betas, starts, states,
            self.n_chunks, n_states, self.size,
        )  # fmt: skip
        # Paths may tie, so each chunk is made to end in the state in which the next one starts.
        ends = states[:, 1:].reshape(1, -1, 1) == torch.arange(n_states, device=states.device)
        trellis, _ = self._sweep_from(ends.log(), best=True)
        return peaks + shifts, trellis, states[:, :-1].contiguous()

    def _sweep(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor]:
        return self._sweep_from(
            self.ends[:n_directions, None].expand(-1, len(self.scores), -1), best
        )

    def _sweep_from(self, ends: Tensor, best: bool, store: bool = True) -> tuple[Tensor, Tensor]:
        """Run N recursions from `ends` `[directions, N, S]`, an equal number on each sequence.

        Returns the trellis `[directions, N, T + 1, S]`, which without `store` has only the last
        frame computed, and the log normalisers `[N]` of the first betas.
        """
        (n_directions, n_lanes, n_states), scores = ends.shape, self.scores
        trellis = scores.new_empty(n_directions, n_lanes, 1 + store * scores.shape[1], n_states)
        shifts = scores.new_empty(n_directions, n_lanes, dtype=self.wide)
        lanes = max(1, TILE_ARCS // self.size**2)
        launch(
            dense_kernels.sweep_matrix, (math.ceil(n_lanes / lanes), n_directions), self.matrix,
            self.column_of, ends.to(scores.dtype).contiguous(), scores, self.lengths, trellis,
            shifts, n_lanes, n_lanes // len(scores), *self.sizes, best, store, self.size, lanes,
        )  # fmt: skip
        return trellis, shifts[0]

    def _join(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Run steps 1 and 2.

        Returns the transfer matrices, the boundaries `[directions, B, C + 1, S]`, the start weights
        plus the first betas `[B, S]`, and the log normalisers `[B]` to add to those.
        """
        n_sequences, n_states = len(self.scores) // self.n_chunks, len(self.matrix)
        identity = torch.eye(n_states, dtype=self.matrix.dtype, device=self.matrix.device).log()
        crossed, shifts = self._sweep_from(identity.repeat(1, len(self.scores), 1), best, False)
        transfers, ends = crossed[0, :, 0] + shifts[:, None], self.ends.to(self.wide)
        boundaries = transfers.new_empty(n_directions, n_sequences, self.n_chunks + 1, n_states)
        shifts = transfers.new_empty(n_directions, n_sequences)
        launch(
            dense_kernels.join_chunks, (n_sequences, n_directions), transfers, ends, boundaries,
            shifts, self.n_chunks, n_states, best, self.size,
        )  # fmt: skip
        return transfers, boundaries, ends[1] + boundaries[0, :, 0], shifts[0]
