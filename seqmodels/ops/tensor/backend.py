"""The recursion in log-space tensor operations, for any device. It specifies the kernels.

Sweep back from the last frame for `beta[t,s]`, the weight of all ways (or of the best way) from
state s before frame t to the end. Then walk forward: a path in state s takes each arc with that
arc's share of `beta[t,s]`. Nothing here reads a value back from the device.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.memory import segment_length


class _Trellis:
    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, best: bool
    ) -> None:
        of, dtype = graphs.graph_of, scores.dtype
        self.source = graphs.arc_table(graphs.source, 0).long()[of]  # [B,A]
        self.destination = graphs.arc_table(graphs.destination, 0).long()[of]
        self.column = graphs.arc_table(graphs.column, 0).long()[of]
        self.weight = graphs.arc_table(weights, -math.inf).to(dtype)[of]
        self.start = graphs.state_table(graphs.start, -math.inf).to(dtype)[of]  # [B,S]
        self.final = graphs.state_table(graphs.final, -math.inf).to(dtype)[of]
        self.scores, self.best, self.lowest = scores, best, torch.finfo(dtype).min
        frames = torch.arange(scores.shape[1], device=scores.device)
        self.inside = (frames[:, None] < lengths)[..., None]  # [T,B,1]
        self.shifts = scores.new_zeros(self.inside.shape)
        self.span = segment_length(len(frames), self.final.numel() * scores.element_size())

        self.checkpoints, beta = {len(frames): self.final}, self.final
        self.kept = []
        for first in reversed(range(0, len(frames), self.span)):
            self.kept = self.sweep(first)
            self.checkpoints[first] = beta = self.kept[0]
        self.entry = self.start + beta
        total = self.entry.amax(1) if best else self.entry.logsumexp(1)
        shift = self.shifts.where(self.inside, 0).sum((0, 2), dtype=torch.float64)
        self.total = (total + shift).to(dtype)

    def arc_values(self, t: int, beta: Tensor) -> Tensor:
        """The weight of each arc at frame t, with all that follows it: [B,A]."""
        onward = beta.gather(1, self.destination).add_(self.weight)
        return onward.add_(self.scores[:, t].gather(1, self.column))

    def peaks(self, arcs: Tensor) -> Tensor:
        """The best arc out of each state: [B,S]."""
        return torch.full_like(self.final, -math.inf).scatter_reduce_(1, self.source, arcs, "amax")

    def exponentials(self, arcs: Tensor, peaks: Tensor) -> tuple[Tensor, Tensor]:
        """Each arc over its state's best [B,A], and each state's sum of those [B,S]."""
        ratios = (arcs - peaks.clamp_min(self.lowest).gather(1, self.source)).exp_()
        return ratios, torch.zeros_like(peaks).scatter_add_(1, self.source, ratios)

    def sweep(self, first: int) -> list[Tensor]:
        """The betas of the segment that starts at `first`, each with its best state at 0."""
        last = min(first + self.span, len(self.inside))
        betas = [self.checkpoints[last]]
        for t in reversed(range(first, last)):
            arcs = self.arc_values(t, betas[-1])
            beta = self.peaks(arcs)
            if not self.best:
                beta = beta + self.exponentials(arcs, beta)[1].log_()
            self.shifts[t] = shift = beta.amax(1, keepdim=True)
            betas.append((beta - shift.clamp_min(self.lowest)).where(self.inside[t], self.final))
        return betas[::-1]

    def walk(self) -> Iterator[tuple[int, Tensor]]:
        """Every frame's arc values, in order. Later segments are swept again."""
        for first in range(0, len(self.inside), self.span):
            if first:
                self.kept = self.sweep(first)
            for t, beta in enumerate(self.kept[1:], first):
                yield t, self.arc_values(t, beta).where(self.inside[t], -math.inf)


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _Trellis(graphs, weights, scores, lengths, best=False).total


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Totals [B], and posteriors of columns [B,T,U], arcs [B,A] and states [B,T,S]."""
    trellis = _Trellis(graphs, weights, scores, lengths, best=False)
    columns = torch.zeros_like(scores)
    counts = torch.zeros_like(trellis.weight, dtype=torch.float64)
    visits = scores.new_zeros((*scores.shape[:2], graphs.max_states)) if states else None
    occupancy = trellis.entry.softmax(1).nan_to_num(0)
    for t, arcs in trellis.walk():
        ratios, sums = trellis.exponentials(arcs, trellis.peaks(arcs))
        taken = ratios * (occupancy / sums.clamp_min(1)).gather(1, trellis.source)
        taken /= taken.sum(1, keepdim=True).clamp_min(0.5)  # or rounding would build up
        occupancy = torch.zeros_like(occupancy).scatter_add_(1, trellis.destination, taken)
        columns[:, t].scatter_add_(1, trellis.column, taken)
        counts += taken
        if visits is not None:
            visits[:, t] = occupancy
    return trellis.total, columns, counts, visits


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """The best path's weight [B] and its arcs [B,T]."""
    trellis = _Trellis(graphs, weights, scores, lengths, best=True)
    path = lengths.new_empty(scores.shape[:2])
    state = trellis.entry.argmax(1, keepdim=True)
    for t, arcs in trellis.walk():
        arc = arcs.where(trellis.source == state, -math.inf).argmax(1, keepdim=True)
        path[:, t : t + 1] = arc
        state = trellis.destination.gather(1, arc)
    found = trellis.inside[..., 0].T & (trellis.total > -math.inf)[:, None]
    return trellis.total, path.where(found, NONE)
