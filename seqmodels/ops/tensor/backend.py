"""The recursion in log-space tensor operations, for any device. It specifies the kernels.

Sweep back from the last frame for `beta[t,s]`, the weight of all ways (or of the best way) from
state s before frame t to the end. Then walk forward: a path in state s takes each arc with that
arc's share of `beta[t,s]`. Nothing here reads a value back from the device.

Each operation is a kernel launch. So whatever does not depend on the frame before is done for a
block of L frames at once.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from seqmodels.base.devices import widest_float
from seqmodels.base.memory import block_elements, segment_length
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE

MAX_BLOCK = 16  # frames; rounding builds up within a block of the walk
SHIFT_EVERY = 4  # frames; in between, the betas drift from 0 and lose digits


class _Trellis:
    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, best: bool
    ) -> None:
        (n_sequences, n_frames, _), dtype, device = scores.shape, scores.dtype, scores.device

        def rows(table: Tensor) -> Tensor:
            return table.expand(n_sequences, -1) if len(table) == 1 else table[graphs.graph_of]

        self.source = rows(graphs.arc_table(graphs.source, 0).long())  # [B,A]
        self.destination = rows(graphs.arc_table(graphs.destination, 0).long())
        self.column = rows(graphs.arc_table(graphs.column, 0).long())
        self.weight = rows(graphs.arc_table(weights, -math.inf).to(dtype))
        start = rows(graphs.state_table(graphs.start, -math.inf).to(dtype))  # [B,S]
        self.final = rows(graphs.state_table(graphs.final, -math.inf).to(dtype))
        self.frames, self.best, self.lowest = scores.transpose(0, 1), best, torch.finfo(dtype).min
        self.outside = (torch.arange(n_frames, device=device)[:, None] >= lengths)[..., None]
        # No sequence ends before this frame. Only on the host is that known without a wait.
        self.shortest = min(lengths.tolist(), default=0) if lengths.is_cpu else 0
        self.shifts = scores.new_zeros(n_frames, n_sequences, 1)  # taken from beta[t + 1]
        self.block = max(1, min(MAX_BLOCK, block_elements(device) // max(1, self.source.numel())))
        self.span = segment_length(n_frames, self.final.numel() * scores.element_size(), device)

        self.betas = scores.new_empty(1 + self.span, *self.final.shape)
        self.checkpoints = {n_frames: self.final}
        for first in reversed(range(0, n_frames, self.span)):
            self.sweep(first)
            self.checkpoints[first] = self.betas[0].clone()
        self.entry = start + self.checkpoints[0]
        total = self.entry.amax(1) if best else self.entry.logsumexp(1)
        shift = self.shifts.masked_fill(self.outside, 0).sum((0, 2), dtype=widest_float(device))
        self.total = (total + shift).to(dtype)

    def blocks(self, first: int) -> list[tuple[slice, slice]]:
        """Those of the segment that starts at `first`: their frames, and their rows of `betas`."""
        last = min(first + self.span, len(self.frames))
        edges = [(t, min(t + self.block, last)) for t in range(first, last, self.block)]
        return [(slice(t, end), slice(t - first, end - first + 1)) for t, end in edges]

    def arc_scores(self, frames: slice) -> Tensor:
        """Each arc's own weight at these frames: [L,B,A]."""
        scores = self.frames[frames]
        return scores.gather(2, self.column.expand(len(scores), -1, -1)).add_(self.weight)

    def sweep(self, first: int) -> None:
        """Fill `betas` for the segment that starts at `first`."""
        blocks = self.blocks(first)
        last = blocks[-1][0].stop
        self.betas[last - first] = after = self.checkpoints[last]
        for frames, rows in reversed(blocks):
            betas = self.betas[rows][:-1].fill_(-math.inf if self.best else self.lowest)
            sums = betas if self.best else torch.zeros_like(betas)
            times = range(frames.start, frames.stop)
            parts = self.arc_scores(frames), betas, sums, self.outside[frames]
            for t, arcs, beta, ratios, outside in reversed([*zip(times, *parts, strict=True)]):
                if t % SHIFT_EVERY == 0:
                    shift = torch.amax(after, 1, keepdim=True, out=self.shifts[t])
                    after = after - shift.clamp_min_(self.lowest)
                arcs += after.gather(1, self.destination)
                beta.scatter_reduce_(1, self.source, arcs, "amax")
                if not self.best:
                    arcs.sub_(beta.gather(1, self.source)).exp_()
                    beta += ratios.scatter_add_(1, self.source, arcs).log_()
                if t >= self.shortest:
                    torch.where(outside, self.final, beta, out=beta)
                after = beta

    def walk(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each block's frames, its arcs' weights with all that follows them [L,B,A], and its betas
        [L,B,S]. Later segments are swept again."""
        for first in range(0, len(self.frames), self.span):
            if first:
                self.sweep(first)
            for frames, rows in self.blocks(first):
                betas, arcs = self.betas[rows], self.arc_scores(frames)
                onward = betas[1:] - self.shifts[frames]
                arcs += onward.gather(2, self.destination.expand_as(arcs))
                yield frames, arcs, betas[:-1]


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _Trellis(graphs, weights, scores, lengths, best=False).total


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Totals [B], and posteriors of columns [B,T,U], arcs [B,A] and states [B,T,S]."""
    trellis = _Trellis(graphs, weights, scores, lengths, best=False)
    source, tiny = trellis.source, torch.finfo(scores.dtype).tiny
    columns = torch.zeros_like(scores)
    counts = scores.new_zeros(source.shape, dtype=widest_float(scores.device))
    visits = scores.new_empty((*scores.shape[:2], graphs.max_states)) if states else None
    occupancy = trellis.entry.softmax(1).nan_to_num(0)
    for frames, arcs, betas in trellis.walk():
        arcs -= betas.clamp_min(trellis.lowest).gather(2, source.expand_as(arcs))
        shares, entered = arcs.exp_(), torch.zeros_like(betas)
        if frames.stop > trellis.shortest:
            shares.masked_fill_(trellis.outside[frames], 0)
        for taken, after in zip(shares, entered, strict=True):
            taken *= occupancy.gather(1, source)
            occupancy = after.scatter_add_(1, trellis.destination, taken)
        wholes = entered.sum(2, keepdim=True).clamp_min_(tiny)
        shares /= wholes
        entered /= wholes  # and so is `occupancy`, its last row
        columns[:, frames].transpose(0, 1).scatter_add_(2, trellis.column.expand_as(arcs), shares)
        counts += shares.sum(0) if len(shares) > 1 else shares[0]
        if visits is not None:
            visits[:, frames] = entered.transpose(0, 1)
    return trellis.total, columns, counts, visits


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """The best path's weight [B] and its arcs [B,T]."""
    trellis = _Trellis(graphs, weights, scores, lengths, best=True)
    path = lengths.new_empty(trellis.outside.shape)
    state = trellis.entry.argmax(1, keepdim=True)
    for frames, block, _ in trellis.walk():
        for arcs, arc in zip(block, path[frames], strict=True):
            torch.argmax(arcs.masked_fill_(trellis.source != state, -math.inf), 1, True, out=arc)
            state = trellis.destination.gather(1, arc)
    lost = trellis.outside | ~(trellis.total > -math.inf)[:, None]
    return trellis.total, path.masked_fill_(lost, NONE)[..., 0].T.contiguous()
