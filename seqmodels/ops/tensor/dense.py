"""Forward-backward and Viterbi on a fully connected graph in PyTorch, parallel in time.

A long sequence would need a few tiny operations per frame, so it is cut into chunks. A first pass
computes each chunk's transfer matrix, the weight of crossing it from any state to any other. A
short pass over those gives the boundary conditions of each chunk, and the chunks then run as one
batch. The batch is the last axis. The interface is that of `ops/tensor/backend.py`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from seqmodels.base.devices import widest_float
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE

# Chunking multiplies the arithmetic by S, so it is used only while B * S**3 is below these.
CHUNK_BELOW = {"cpu": 20_000, "gpu": 5_000_000}
LARGE_BATCH_ARCS = 1 << 22  # arcs per frame of a batch, above which launch overhead is negligible
MIN_LOG_RATIO = -60  # nats below the maximum, at which a term cannot change a sum


def is_preferred(graphs: GraphBatch, scores: Tensor) -> bool:
    """Return whether forward-backward is faster with a transition matrix than with a list of arcs.

    Unless sequences are cut into chunks that run in parallel, the matrix needs twice as many
    operations per frame, though each is cheaper.
    """
    is_large = len(scores) * graphs.max_arcs > LARGE_BATCH_ARCS
    return graphs.dense and (scores.is_cpu or is_large or _is_chunked(graphs, scores))


def _is_chunked(graphs: GraphBatch, scores: Tensor) -> bool:
    return len(scores) * graphs.max_states**3 < CHUNK_BELOW["cpu" if scores.is_cpu else "gpu"]


class _Trellis:
    """The backward (beta) scores of a batch on a dense graph, which the constructor computes.

    There are S states. Each of the B sequences is cut into C chunks of L frames, and the
    `N = C * B` chunks form the last axis of each tensor.
    """

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, viterbi: bool
    ) -> None:
        (self.n_sequences, self.n_frames, _), n_states = scores.shape, graphs.max_states
        self.viterbi, self.lowest = viterbi, torch.finfo(scores.dtype).min
        self.pairs = graphs.source.long(), graphs.destination.long()
        self.matrix = scores.new_full((n_states, n_states), -math.inf)
        self.matrix[self.pairs] = weights.to(scores.dtype)
        self.column = lengths.new_zeros(n_states).scatter_(0, self.pairs[1], graphs.column.long())

        self.n_chunks = max(1, math.isqrt(self.n_frames)) if _is_chunked(graphs, scores) else 1
        frames = torch.arange(self.n_frames, device=scores.device)
        self.inside = self.chunked((frames < lengths[:, None])[..., None])[:, 0]  # [L,N]
        emissions = self.chunked(scores).index_select(1, self.column)  # [L,S,N]
        self.emissions = emissions.masked_fill_(~self.inside[:, None], 0)

        start = graphs.start.to(scores.dtype)[:, None].expand(-1, len(scores))
        final = graphs.final.to(scores.dtype)[:, None].expand(-1, len(scores))
        if self.n_chunks == 1:
            self.betas = [final]
            beta, shift = self.backward_pass(final, self.betas)
            self.total, self.occupancy = self.apply_start(start + beta, shift)
        else:
            self.join_chunks(start, final)

    def chunked(self, values: Tensor) -> Tensor:
        """Cut sequences `[B, T, X]` into N padded chunks of L frames, `[L, X, N]`."""
        values = pad(values, (0, 0, 0, -self.n_frames % self.n_chunks))
        shape = len(values), self.n_chunks, values.shape[1] // self.n_chunks, values.shape[2]
        return values.view(shape).permute(2, 3, 1, 0).flatten(2).contiguous()

    def unchunked(self, values: Tensor) -> Tensor:
        """Join N chunks of L frames, `[L, X, N]`, back into whole sequences `[B, T, X]`."""
        values = values.unflatten(2, (self.n_chunks, self.n_sequences)).permute(3, 2, 0, 1)
        return values.flatten(1, 2)[:, : self.n_frames].contiguous()

    def ratios(self, values: Tensor, peak: Tensor) -> Tensor:
        """Compute `exp(values - peak)` in place, clamping very low exponents, where exp is slow."""
        return values.sub_(peak.clamp_min(self.lowest)[:, None]).clamp_min_(MIN_LOG_RATIO).exp_()

    def reduce(self, values: Tensor) -> Tensor:
        """Return the logsumexp over axis 1, or for Viterbi the maximum. Overwrites `values`."""
        peak = values.amax(1)
        return peak if self.viterbi else peak + self.ratios(values, peak).sum(1).log_()

    def distribute(self, values: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Return `mass * softmax(values)` over axis 1, or for Viterbi a one-hot of the maximum.

        Overwrites `values`.
        """
        if self.viterbi:
            return one_hot(values.argmax(1), values.shape[1]).movedim(-1, 1).to(values.dtype)
        ratios = self.ratios(values, values.amax(1))
        torch.threshold_(ratios, math.exp(MIN_LOG_RATIO + 1), 0)
        return ratios.mul_((mass / ratios.sum(1).clamp_min_(1))[:, None])

    def backward_pass(
        self, beta: Tensor, history: list[Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Propagate betas `[S, ..., N]` backward through N chunks of frames in parallel.

        Returns the normalised betas and the log normalisers `[N]`. Each frame's betas are appended
        to `history`, if given.
        """
        shifts = beta.new_zeros(beta.shape[-1], dtype=widest_float(beta.device))
        new_axes = (None,) * (beta.ndim - 2)
        matrix, leading = self.matrix[..., *new_axes, None], tuple(range(beta.ndim - 1))
        for t in reversed(range(len(self.inside))):
            before = self.reduce(matrix + (beta + self.emissions[t, :, *new_axes]))
            shift = before.amax(leading).clamp_min(self.lowest)
            beta = (before - shift).where(self.inside[t], beta)
            shifts += shift.where(self.inside[t], 0)
            if history is not None:
                history.append(beta)
        return beta, shifts

    def apply_start(self, entry: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return log totals `[B]` and initial state posteriors `[S, B]`.

        `entry` `[S, B]` is the start weights plus the first betas, less the normaliser `shift`.
        """
        total = self.reduce(entry[None].clone())[0] + shift
        return total.to(entry.dtype), self.distribute(entry[None])[0]

    def join_chunks(self, start: Tensor, final: Tensor) -> None:
        """Join the time chunks: compute the log-likelihoods, and each chunk's boundary conditions.

        Those are its initial state posteriors and its final betas, from which its betas are filled.
        """
        identity = torch.eye(len(final), dtype=final.dtype, device=final.device).log()
        identities = identity[..., None].expand(-1, -1, self.inside.shape[1])
        transfers, shifts = self.backward_pass(identities)
        shift, beta, steps, finals = shifts.view(self.n_chunks, -1).sum(0), final, [], []
        for transfer in reversed(transfers.split(self.n_sequences, 2)):
            finals.append(beta)
            steps.append(self.distribute(transfer + beta))
            beta = self.reduce(transfer + beta)
            peak = beta.amax(0).clamp_min(self.lowest)
            beta, shift = beta - peak, shift + peak
        self.total, occupancy = self.apply_start(start + beta, shift)
        occupancies = [occupancy]
        for step in reversed(steps):
            occupancies.append((occupancies[-1][:, None] * step).sum(0))
        self.occupancy = torch.cat(occupancies[:-1], 1)
        # A best path must end each chunk in the state in which it starts the next.
        ends = torch.cat(occupancies[1:], 1).log() if self.viterbi else torch.cat(finals[::-1], 1)
        self.betas = [ends]
        self.backward_pass(ends, self.betas)

    def weighted_beta(self, t: int) -> Tensor:
        """Return each state's emission score at frame `t` plus its following beta, `[S, N]`."""
        return self.emissions[t] + self.betas[-2 - t]


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    """Return the log-likelihoods `[B]` of a batch that shares one fully connected graph."""
    return _Trellis(graphs, weights, scores, lengths, viterbi=False).total


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Run forward-backward on a batch that shares one fully connected graph.

    Returns log-likelihoods `[B]`, pdf posteriors `[B, T, U]`, arc counts `[B, A]`, and state
    posteriors `[B, T, S]` if `states` is set, or else None.
    """
    trellis = _Trellis(graphs, weights, scores, lengths, viterbi=False)
    occupancy, visits = trellis.occupancy, torch.empty_like(trellis.emissions)
    counts = scores.new_zeros((len(occupancy), *occupancy.shape), dtype=widest_float(scores.device))
    recent = torch.zeros_like(counts, dtype=scores.dtype)  # adding in float64 each time is slow
    for t, inside in enumerate(trellis.inside):
        occupancy = occupancy * inside / occupancy.sum(0).clamp_min(0.5)
        taken = trellis.distribute(trellis.matrix[..., None] + trellis.weighted_beta(t), occupancy)
        visits[t] = occupancy = taken.sum(0)
        recent += taken
        if t % 64 == 63:
            counts += recent
            recent.zero_()
    counts = (counts + recent)[trellis.pairs].unflatten(1, (trellis.n_chunks, len(scores))).sum(1)
    columns = visits.new_zeros(len(visits), scores.shape[2], occupancy.shape[1])
    columns = trellis.unchunked(columns.index_add_(1, trellis.column, visits))
    return trellis.total, columns, counts.T, trellis.unchunked(visits) if states else None


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run Viterbi on one fully connected graph; return log weights `[B]` and arcs `[B, T]`."""
    trellis = _Trellis(graphs, weights, scores, lengths, viterbi=True)
    arc_of = torch.zeros_like(trellis.matrix, dtype=torch.int64)
    arc_of[trellis.pairs] = torch.arange(graphs.max_arcs, device=scores.device)
    state, path = trellis.occupancy.argmax(0), lengths.new_empty(trellis.inside.shape)
    for t in range(len(path)):
        after = (trellis.matrix[state] + trellis.weighted_beta(t).T).argmax(1)
        path[t], state = arc_of[state, after], after
    path = trellis.unchunked(path.where(trellis.inside, NONE)[:, None])[..., 0]
    return trellis.total, path.where(trellis.total[:, None] > -math.inf, NONE)
