"""The recursion on any graphs, on a GPU, with one program for each sequence and direction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.base.devices import widest_float
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.triton import kernels
from seqmodels.ops.triton.launch import launch


class ArcLists(NamedTuple):
    """Adjacency lists of all N states of a batch's graphs: outgoing arcs, then incoming arcs.

    A hub is a state whose list is long, which the kernels process separately.
    """

    first: Tensor  # [2N+1] int32, where each state's list begins
    arc: Tensor  # [2A] int64, each entry's index among the batch's arcs
    other: Tensor  # [2A] int32, the state at the arc's other end, numbered within its graph
    column: Tensor  # [2A] int32
    hubs: Tensor  # [2N] int64, list indices, with those of the hubs first
    first_hub: Tensor  # [2N+1] int64, the number of hubs before each list

    @staticmethod
    def of(graphs: GraphBatch) -> "ArcLists":
        if graphs.source in _lists:  # reused across epochs
            return _lists[graphs.source]
        n_arcs, n_states, device = len(graphs.source), len(graphs.start), graphs.start.device
        states = torch.stack([graphs.source, graphs.destination + n_states])
        if graphs.n_graphs > 1:
            sizes = graphs.first_arc.diff()
            states += graphs.first_state[:-1].repeat_interleave(sizes, output_size=n_arcs)
        states, order = states.flatten().sort(stable=True)
        lists = torch.arange(2 * n_states + 1, dtype=states.dtype, device=device)
        first, arc = torch.searchsorted(states, lists, out_int32=True), order % n_arcs
        other = torch.cat([graphs.destination, graphs.source])[order]
        is_hub = first.diff() >= kernels.MIN_HUB_ARCS.value
        hubs = is_hub.byte().argsort(descending=True, stable=True)
        first_hub = pad(is_hub.cumsum(0), (1, 0))
        _lists[graphs.source] = ArcLists(first, arc, other, graphs.column[arc], hubs, first_hub)
        return _lists[graphs.source]


_lists = WeakTensorKeyDictionary()


class Sweeps:
    """The backward and forward sweeps of a batch. Subclasses are faster on some kinds of graph.

    Attributes:
        n_chunks: The number C of chunks into which a subclass has cut each of the B sequences.
            `scores`, `lengths`, `graph_of` and every trellis have a row for each chunk.
        ends: The final and the start weights of all states, `[2, N]`.
        arc_tile: How many arcs' posteriors to compute at once.
        degree_tile: How many of a state's arcs to compare at once.
    """

    n_chunks, arc_tile, degree_tile = 1, 128, 128
    n_copies = 1  # of the trellis, at the peak of memory use

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, graph_of: Tensor, scores: Tensor, lengths: Tensor
    ) -> None:
        self.graphs, self.weights = graphs, weights.to(scores.dtype)
        self.graph_of, self.scores, self.lengths = graph_of.contiguous(), scores, lengths
        self.ends = torch.stack([graphs.final, graphs.start]).to(scores.dtype)
        self.n_frames, self.wide = scores.shape[1], widest_float(scores.device)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of frames and score columns in a row of `scores`, and of states."""
        return *self.scores.shape[1:], self.graphs.max_states

    def totals(self) -> Tensor:
        """Return the float64 log totals `[B]`."""
        trellis, shifts = self._sweep(1, best=False)
        return self._entries(trellis).logsumexp(1) + shifts

    def forward_backward(self) -> tuple[Tensor, Tensor]:
        """Return the float64 log totals `[B]`, and the betas and alphas `[2, B * C, T + 1, S]`."""
        trellis, shifts = self._sweep(2, best=False)
        return self._entries(trellis).logsumexp(1) + shifts, trellis

    def viterbi(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the best paths' float64 log weights `[B]`, betas, and each chunk's first state."""
        trellis, shifts = self._sweep(1, best=True)
        peaks, starts = self._entries(trellis).max(1)
        return peaks + shifts, trellis, starts

    def joined(self, values: Tensor) -> Tensor:
        """Join the chunks' per-frame `values` `[B * C, L, ...]` into sequences `[B, T, ...]`."""
        return values.unflatten(0, (-1, self.n_chunks)).flatten(1, 2)[:, : self.n_frames]

    def _entries(self, trellis: Tensor) -> Tensor:
        """Return the start weights plus the first betas, `[B, S]`."""
        start = self.graphs.state_table(self.ends[1], -math.inf)
        if self.graphs.n_graphs == 1:
            return start + trellis[0, :, 0]
        start = start[self.graph_of]  # smaller graphs leave the ends of their rows unwritten
        return (start + trellis[0, :, 0]).where(start > -math.inf, start)

    def _sweep(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor]:
        """Launch the backward recursion, and also the forward one if `n_directions` is 2.

        Returns the trellis `[n_directions, B, T + 1, S]`, and the log normalisers `[B]` of the
        first betas. `best` selects Viterbi.
        """
        graphs, scores = self.graphs, self.scores
        trellis = scores.new_empty(n_directions, len(scores), self.n_frames + 1, graphs.max_states)
        shifts = scores.new_empty(n_directions, len(scores), dtype=self.wide)
        first, arc, other, column, *hubs = ArcLists.of(graphs)
        launch(
            kernels.sweep, (len(scores), n_directions), first, other, column, self.weights[arc],
            *hubs, self.ends, graphs.first_state, self.graph_of, scores, self.lengths, trellis,
            shifts, *self.sizes, len(graphs.start), best,
        )  # fmt: skip
        return trellis, shifts[0]
