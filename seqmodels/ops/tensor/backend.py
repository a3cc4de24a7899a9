"""Forward-backward and Viterbi in log-space tensor operations: the specification of all back ends.

The backward pass computes `beta[t, s]`, the log weight of all paths from state `s` before frame
`t` to the end of the sequence. With `a` ranging over the arcs that leave `s`:

    beta[T, s] = final[s]
    arc[t, a]  = weight[a] + scores[t, column[a]] + beta[t + 1, destination[a]]
    beta[t, s] = logsumexp over a of arc[t, a]
    total      = logsumexp over s of start[s] + beta[0, s]

The forward pass needs no alphas. It propagates the state posteriors, since a path in state `s`
takes arc `a` with probability `exp(arc[t, a] - beta[t, s])`. Viterbi replaces logsumexp by max.

Every back end has the functions `total`, `posteriors` and `best_path`. Their arguments are a
`GraphBatch`, its arcs' log weights (fixed plus learned), scores `[B, T, U]` and lengths `[B]`.

Nothing here synchronises with the device. Each operation is a kernel launch, so work that does not
depend on the previous frame is done for a block of L frames at once.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from seqmodels.base.devices import widest_float
from seqmodels.base.memory import block_elements, segment_length
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE

MAX_BLOCK = 16  # frames per block; rounding error grows within a block of the forward pass
SHIFT_EVERY = 4  # frames between renormalisations of the betas, which lose digits far from 0


class _Trellis:
    """The backward (beta) scores of a batch, which the constructor computes.

    If the frames do not all fit in memory, only one segment's betas are stored, with a checkpoint
    at each segment boundary from which the others are recomputed.

    Attributes:
        total: The log weight `[B]` of all paths, or with `viterbi` of the best path.
        entry: The start weights plus the first frame's betas, `[B, S]`, up to a constant per row.
    """

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, viterbi: bool
    ) -> None:
        (n_sequences, n_frames, _), dtype, device = scores.shape, scores.dtype, scores.device

        def per_sequence(table: Tensor) -> Tensor:
            return table.expand(n_sequences, -1) if len(table) == 1 else table[graphs.graph_of]

        self.source = per_sequence(graphs.arc_table(graphs.source, 0).long())  # [B,A]
        self.destination = per_sequence(graphs.arc_table(graphs.destination, 0).long())
        self.column = per_sequence(graphs.arc_table(graphs.column, 0).long())
        self.weight = per_sequence(graphs.arc_table(weights, -math.inf).to(dtype))
        start = per_sequence(graphs.state_table(graphs.start, -math.inf).to(dtype))  # [B,S]
        self.final = per_sequence(graphs.state_table(graphs.final, -math.inf).to(dtype))
        self.frames, self.viterbi = scores.transpose(0, 1), viterbi
        self.lowest = torch.finfo(dtype).min
        self.is_padding = (torch.arange(n_frames, device=device)[:, None] >= lengths)[..., None]
        # The shortest length, or 0 if reading it would synchronise with a device.
        self.shortest = min(lengths.tolist(), default=0) if lengths.is_cpu else 0
        self.shifts = scores.new_zeros(n_frames, n_sequences, 1)  # subtracted from beta[t + 1]
        self.block = max(1, min(MAX_BLOCK, block_elements(device) // max(1, self.source.numel())))
        self.segment = segment_length(n_frames, self.final.numel() * scores.element_size(), device)

        self.betas = scores.new_empty(1 + self.segment, *self.final.shape)
        self.checkpoints = {n_frames: self.final}
        for first in reversed(range(0, n_frames, self.segment)):
            self.backward_pass(first)
            self.checkpoints[first] = self.betas[0].clone()
        self.entry = start + self.checkpoints[0]
        total = self.entry.amax(1) if viterbi else self.entry.logsumexp(1)
        shift = self.shifts.masked_fill(self.is_padding, 0).sum((0, 2), dtype=widest_float(device))
        self.total = (total + shift).to(dtype)

    def blocks(self, first: int) -> list[tuple[slice, slice]]:
        """Split the trellis segment that starts at frame `first` into blocks of a few frames.

        Returns each block's slice of the frames and its slice of `betas`.
        """
        last = min(first + self.segment, len(self.frames))
        edges = [(t, min(t + self.block, last)) for t in range(first, last, self.block)]
        return [(slice(t, end), slice(t - first, end - first + 1)) for t, end in edges]

    def arc_scores(self, frames: slice) -> Tensor:
        """Return each arc's log weight plus its emission score at the given frames, `[L, B, A]`."""
        scores = self.frames[frames]
        return scores.gather(2, self.column.expand(len(scores), -1, -1)).add_(self.weight)

    def backward_pass(self, first: int) -> None:
        """Compute `betas` for the trellis segment that starts at frame `first`."""
        blocks = self.blocks(first)
        last = blocks[-1][0].stop
        self.betas[last - first] = after = self.checkpoints[last]
        for frames, rows in reversed(blocks):
            betas = self.betas[rows][:-1].fill_(-math.inf if self.viterbi else self.lowest)
            sums = betas if self.viterbi else torch.zeros_like(betas)
            times = range(frames.start, frames.stop)
            parts = self.arc_scores(frames), betas, sums, self.is_padding[frames]
            for t, arcs, beta, ratios, is_padding in reversed([*zip(times, *parts, strict=True)]):
                if t % SHIFT_EVERY == 0:
                    shift = torch.amax(after, 1, keepdim=True, out=self.shifts[t])
                    after = after - shift.clamp_min_(self.lowest)
                arcs += after.gather(1, self.destination)
                beta.scatter_reduce_(1, self.source, arcs, "amax")
                if not self.viterbi:
                    arcs.sub_(beta.gather(1, self.source)).exp_()
                    beta += ratios.scatter_add_(1, self.source, arcs).log_()
                if t >= self.shortest:
                    torch.where(is_padding, self.final, beta, out=beta)
                after = beta

    def forward_blocks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield `(frames, arc scores, betas)` for each block of L frames, in order of time.

        An arc's score `[L, B, A]` includes the beta of its destination. The betas are `[L, B, S]`,
        and are recomputed for each segment after the first.
        """
        for first in range(0, len(self.frames), self.segment):
            if first:
                self.backward_pass(first)
            for frames, rows in self.blocks(first):
                betas, arcs = self.betas[rows], self.arc_scores(frames)
                next_betas = betas[1:] - self.shifts[frames]
                arcs += next_betas.gather(2, self.destination.expand_as(arcs))
                yield frames, arcs, betas[:-1]


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    """Return the log of the summed weight of all paths through each sequence's graph, `[B]`."""
    return _Trellis(graphs, weights, scores, lengths, viterbi=False).total


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Run forward-backward on each sequence's graph.

    Returns log-likelihoods `[B]`, pdf posteriors `[B, T, U]`, arc counts `[B, A]`, and state
    posteriors `[B, T, S]` if `states` is set, or else None.
    """
    trellis = _Trellis(graphs, weights, scores, lengths, viterbi=False)
    source, tiny = trellis.source, torch.finfo(scores.dtype).tiny
    columns = torch.zeros_like(scores)
    counts = scores.new_zeros(source.shape, dtype=widest_float(scores.device))
    state_posteriors = scores.new_empty((*scores.shape[:2], graphs.max_states)) if states else None
    occupancy = trellis.entry.softmax(1).nan_to_num(0)
    for frames, arcs, betas in trellis.forward_blocks():
        arcs -= betas.clamp_min(trellis.lowest).gather(2, source.expand_as(arcs))
        shares, entered = arcs.exp_(), torch.zeros_like(betas)
        if frames.stop > trellis.shortest:
            shares.masked_fill_(trellis.is_padding[frames], 0)
        for taken, after in zip(shares, entered, strict=True):
            taken *= occupancy.gather(1, source)
            occupancy = after.scatter_add_(1, trellis.destination, taken)
        frame_sums = entered.sum(2, keepdim=True).clamp_min_(tiny)
        shares /= frame_sums
        entered /= frame_sums  # this also normalises `occupancy`, a view of its last row
        columns[:, frames].transpose(0, 1).scatter_add_(2, trellis.column.expand_as(arcs), shares)
        counts += shares.sum(0) if len(shares) > 1 else shares[0]
        if state_posteriors is not None:
            state_posteriors[:, frames] = entered.transpose(0, 1)
    return trellis.total, columns, counts, state_posteriors


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, and return the best paths' log weights `[B]` and arc indices `[B, T]`.

    Indices are -1 on padding and where there is no path.
    """
    trellis = _Trellis(graphs, weights, scores, lengths, viterbi=True)
    path = lengths.new_empty(trellis.is_padding.shape)
    state = trellis.entry.argmax(1, keepdim=True)
    for frames, block, _ in trellis.forward_blocks():
        for arcs, arc in zip(block, path[frames], strict=True):
            torch.argmax(arcs.masked_fill_(trellis.source != state, -math.inf), 1, True, out=arc)
            state = trellis.destination.gather(1, arc)
    no_arc = trellis.is_padding | ~(trellis.total > -math.inf)[:, None]
    return trellis.total, path.masked_fill_(no_arc, NONE)[..., 0].T.contiguous()
