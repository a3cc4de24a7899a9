"""`tensor.backend` for a dense graph: a matrix in place of gathers, and chunks of time at once.

A long sequence would take a few tiny operations for each frame. So it is cut into chunks. One pass
finds the weight of crossing each chunk from any state to any other, a short one over those says
how each chunk starts and ends, and then the chunks are a batch. The batch is the last axis.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from seqmodels.base.devices import widest_float
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE

# Chunks multiply the arithmetic by the number of states. That pays while one frame's is this small.
CHUNK_BELOW = {"cpu": 20_000, "gpu": 5_000_000}
BUSY_ABOVE = 1 << 22  # arcs in one frame of a batch; a device's launches then cost nothing
FAINT = -60  # this far below the best, a term cannot change a sum


def pays(graphs: GraphBatch, scores: Tensor) -> bool:
    """Without chunks, a frame takes twice the operations here, though they are lighter ones."""
    is_busy = len(scores) * graphs.max_arcs > BUSY_ABOVE
    return graphs.dense and (scores.is_cpu or is_busy or _is_chunked(graphs, scores))


def _is_chunked(graphs: GraphBatch, scores: Tensor) -> bool:
    return len(scores) * graphs.max_states**3 < CHUNK_BELOW["cpu" if scores.is_cpu else "gpu"]


class _Trellis:
    """S states, and N = C * B chunks of L frames."""

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, best: bool
    ) -> None:
        (self.n_sequences, self.n_frames, _), n_states = scores.shape, graphs.max_states
        self.best, self.lowest = best, torch.finfo(scores.dtype).min
        self.pairs = graphs.source.long(), graphs.destination.long()
        self.matrix = scores.new_full((n_states, n_states), -math.inf)
        self.matrix[self.pairs] = weights.to(scores.dtype)
        self.column = lengths.new_zeros(n_states).scatter_(0, self.pairs[1], graphs.column.long())

        self.n_chunks = max(1, math.isqrt(self.n_frames)) if _is_chunked(graphs, scores) else 1
        frames = torch.arange(self.n_frames, device=scores.device)
        self.inside = self.chunked((frames < lengths[:, None])[..., None])[:, 0]  # [L,N]
        emissions = self.chunked(scores).index_select(1, self.column)  # [L,S,N]
        self.emissions = emissions.masked_fill_(~self.inside[:, None], 0)

        start, final = (
            ends.to(scores.dtype)[:, None].expand(-1, len(scores))
            for ends in (graphs.start, graphs.final)
        )
        if self.n_chunks == 1:
            self.betas = [final]
            beta, shift = self.sweep(final, self.betas)
            self.total, self.occupancy = self.enter(start + beta, shift)
        else:
            self.join_chunks(start, final)

    def chunked(self, values: Tensor) -> Tensor:
        """[B,T,X] to [L,X,N]"""
        values = pad(values, (0, 0, 0, -self.n_frames % self.n_chunks))
        shape = len(values), self.n_chunks, values.shape[1] // self.n_chunks, values.shape[2]
        return values.view(shape).permute(2, 3, 1, 0).flatten(2).contiguous()

    def whole(self, values: Tensor) -> Tensor:
        """[L,X,N] to [B,T,X]"""
        values = values.unflatten(2, (self.n_chunks, self.n_sequences)).permute(3, 2, 0, 1)
        return values.flatten(1, 2)[:, : self.n_frames].contiguous()

    def ratios(self, values: Tensor, peak: Tensor) -> Tensor:
        """In place, exp(values - peak), but no less than exp(FAINT), where exp is slow."""
        return values.sub_(peak.clamp_min(self.lowest)[:, None]).clamp_min_(FAINT).exp_()

    def reduce(self, values: Tensor) -> Tensor:
        """The best or the log-sum over the second axis. Overwrites `values`."""
        peak = values.amax(1)
        return peak if self.best else peak + self.ratios(values, peak).sum(1).log_()

    def choose(self, values: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Share `mass` out along the second axis, or give all to the best. Overwrites `values`."""
        if self.best:
            return one_hot(values.argmax(1), values.shape[1]).movedim(-1, 1).to(values.dtype)
        ratios = torch.threshold_(self.ratios(values, values.amax(1)), math.exp(FAINT + 1), 0)
        return ratios.mul_((mass / ratios.sum(1).clamp_min_(1))[:, None])

    def sweep(self, beta: Tensor, kept: list[Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """From betas [S,...,N] after each chunk to those before it, less a shift [N]."""
        shifts = beta.new_zeros(beta.shape[-1], dtype=widest_float(beta.device))
        spare = (None,) * (beta.ndim - 2)
        matrix, leading = self.matrix[..., *spare, None], tuple(range(beta.ndim - 1))
        for t in reversed(range(len(self.inside))):
            before = self.reduce(matrix + (beta + self.emissions[t, :, *spare]))
            shift = before.amax(leading).clamp_min(self.lowest)
            beta = (before - shift).where(self.inside[t], beta)
            shifts += shift.where(self.inside[t], 0)
            if kept is not None:
                kept.append(beta)
        return beta, shifts

    def enter(self, entry: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The totals [B], and the first state's posteriors [S,B]."""
        total = self.reduce(entry[None].clone())[0] + shift
        return total.to(entry.dtype), self.choose(entry[None])[0]

    def join_chunks(self, start: Tensor, final: Tensor) -> None:
        stay = torch.eye(len(final), dtype=final.dtype, device=final.device).log()
        crossings, shifts = self.sweep(stay[..., None].expand(-1, -1, self.inside.shape[1]))
        shift, beta, steps, finals = shifts.view(self.n_chunks, -1).sum(0), final, [], []
        for crossing in reversed(crossings.split(self.n_sequences, 2)):
            finals.append(beta)
            steps.append(self.choose(crossing + beta))
            beta = self.reduce(crossing + beta)
            peak = beta.amax(0).clamp_min(self.lowest)
            beta, shift = beta - peak, shift + peak
        self.total, occupancy = self.enter(start + beta, shift)
        occupancies = [occupancy]
        for step in reversed(steps):
            occupancies.append((occupancies[-1][:, None] * step).sum(0))
        self.occupancy = torch.cat(occupancies[:-1], 1)
        # A best path must end each chunk in the very state that it starts the next one in.
        self.betas = [
            torch.cat(occupancies[1:], 1).log() if self.best else torch.cat(finals[::-1], 1)
        ]
        self.sweep(self.betas[0], self.betas)

    def weighted_beta(self, t: int) -> Tensor:
        """The weight of entering each state at frame t, with all that follows: [S,N]."""
        return self.emissions[t] + self.betas[-2 - t]


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _Trellis(graphs, weights, scores, lengths, best=False).total


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    trellis = _Trellis(graphs, weights, scores, lengths, best=False)
    occupancy, visits = trellis.occupancy, torch.empty_like(trellis.emissions)
    counts = scores.new_zeros((len(occupancy), *occupancy.shape), dtype=widest_float(scores.device))
    recent = torch.zeros_like(counts, dtype=scores.dtype)  # adding in float64 each time is slow
    for t, inside in enumerate(trellis.inside):
        occupancy = occupancy * inside / occupancy.sum(0).clamp_min(0.5)
        taken = trellis.choose(trellis.matrix[..., None] + trellis.weighted_beta(t), occupancy)
        visits[t] = occupancy = taken.sum(0)
        recent += taken
        if t % 64 == 63:
            counts += recent
            recent.zero_()
    counts = (counts + recent)[trellis.pairs].unflatten(1, (trellis.n_chunks, len(scores))).sum(1)
    columns = visits.new_zeros(len(visits), scores.shape[2], occupancy.shape[1])
    columns = trellis.whole(columns.index_add_(1, trellis.column, visits))
    return trellis.total, columns, counts.T, trellis.whole(visits) if states else None


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    trellis = _Trellis(graphs, weights, scores, lengths, best=True)
    arc_of = torch.zeros_like(trellis.matrix, dtype=torch.int64)
    arc_of[trellis.pairs] = torch.arange(graphs.max_arcs, device=scores.device)
    state, path = trellis.occupancy.argmax(0), lengths.new_empty(trellis.inside.shape)
    for t in range(len(path)):
        after = (trellis.matrix[state] + trellis.weighted_beta(t).T).argmax(1)
        path[t], state = arc_of[state, after], after
    path = trellis.whole(path.where(trellis.inside, NONE)[:, None])[..., 0]
    return trellis.total, path.where(trellis.total[:, None] > -math.inf, NONE)
