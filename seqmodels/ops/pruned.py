"""The recursion within a beam: only live states are scored, and posteriors come out sparse.

A sequence whose every path falls off the beam is tried again with wider ones, and at last with
none, so pruning never loses a sequence that has a path. It runs on the CPU.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import pruned_kernels as kernels
from seqmodels.ops.cpu.compiled import in_threads, scratch
from seqmodels.ops.cpu.pruned_kernels import ENTRY, LINK, NO_ROOM, TILE, TOKEN
from seqmodels.ops.graph import NONE

WIDENINGS = (1, 3, 9, np.inf)
LINKS_PER_FRAME = 128  # at first; the room grows as a sequence needs it


class DeferredScores:
    """Scores [B,T,U] that are worked out only where they are asked for."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    def scorer(self) -> Any:
        """For one thread: a named tuple for which `open_tile` and `score_tile` are overloaded."""
        raise NotImplementedError

    def gradient_of(self, weights: Tensor) -> Tensor:
        """Zeros [B] with the gradient of each sequence's sum of scores times sparse weights."""
        raise NotImplementedError

    def statistics(self, posteriors: Tensor) -> dict[str, Tensor]:
        """What their emission's `statistics` gives, from sparse posteriors."""
        raise NotImplementedError


class _Ready(DeferredScores):
    def __init__(self, values: Tensor) -> None:
        self.values = values.to(torch.promote_types(values.dtype, torch.float32))
        self.shape, self.dtype = values.shape, self.values.dtype

    def scorer(self) -> kernels.Table:
        return kernels.Table(self.values.detach().flatten(0, 1).contiguous().numpy())

    def gradient_of(self, weights: Tensor) -> Tensor:
        terms = self.values[*weights.indices()] * weights.values()
        return terms.new_zeros(len(weights)).index_add(
            0, weights.indices()[0], terms - terms.detach()
        )


class Pruned(NamedTuple):
    total: Tensor  # [B], with the gradient that its posteriors give
    columns: Tensor  # sparse [B,T,U]
    counts: Tensor  # [B,Amax] float64, of each sequence's arcs
    arcs: Tensor  # [B,T] of the best path, NONE on padding; empty without `viterbi`


def pruned(
    graphs: GraphBatch,
    scores: Tensor | DeferredScores,
    lengths: Tensor,
    transitions: Tensor,
    scale: float,
    beam: float,
    viterbi: bool,
) -> Pruned:
    """`scale` multiplies scores and transitions. `beam` is in nats, after that."""
    deferred = _Ready(scores) if isinstance(scores, Tensor) else scores
    (n_sequences, n_frames, _), sizes = deferred.shape, lengths.tolist()
    learned = np.append(transitions.double().numpy(force=True) * scale, 0)
    weights = graphs.weight.numpy() + learned[graphs.transition.numpy()]
    totals, counts = np.empty(n_sequences), np.zeros((n_sequences, graphs.max_arcs))
    paths = np.full((n_sequences, n_frames * viterbi), NONE)
    entries: list[Any] = [None] * n_sequences

    def work(thread: int, n_threads: int) -> None:
        scorer = deferred.scorer()
        for b in range(thread, n_sequences, n_threads):
            graph, room = _graph_of(graphs, weights, b), LINKS_PER_FRAME * sizes[b]
            for widening in WIDENINGS:
                n_entries = NO_ROOM
                while n_entries == NO_ROOM:
                    space, found = _workspace(graph, deferred.shape, room)
                    counts[b] = 0
                    totals[b], n_entries = kernels.within_beam(
                        *(graph, scorer, b * n_frames, sizes[b], float(scale)),
                        *(float(beam * widening), space, paths[b], counts[b], found),
                    )
                    room *= 4 if n_entries == NO_ROOM else 1
                if totals[b] > -np.inf:
                    break
            entries[b] = found[len(found) - n_entries :].copy()

    in_threads(work, n_sequences)
    columns, total = _sparse(entries, deferred), torch.from_numpy(totals).to(deferred.dtype)
    if torch.is_grad_enabled():
        total = total + scale * deferred.gradient_of(columns)
    if torch.is_grad_enabled() and transitions.requires_grad:
        named = graphs.arc_table(graphs.transition, NONE)[graphs.graph_of].long() - NONE
        used = torch.zeros(n_sequences, len(transitions) + 1, dtype=torch.float64)
        used = used.scatter_add_(1, named, torch.from_numpy(counts))[:, 1:].to(transitions)
        allowed = transitions.nan_to_num(neginf=0)
        total = total + scale * (used @ (allowed - allowed.detach()))
    return Pruned(total, columns, torch.from_numpy(counts), torch.from_numpy(paths))


def _graph_of(graphs: GraphBatch, weights: np.ndarray, sequence: int) -> kernels.Arcs:
    graph = int(graphs.graph_of[sequence])
    arcs, states = (
        slice(*first[graph : graph + 2].tolist())
        for first in (graphs.first_arc, graphs.first_state)
    )
    fields = [values.numpy()[arcs] for values in (graphs.source, graphs.destination, graphs.column)]
    ends = [values.numpy()[states] for values in (graphs.start, graphs.final)]
    return kernels.Arcs._make([*fields, weights[arcs], *ends])


def _workspace(
    graph: kernels.Arcs, shape: tuple[int, ...], room: int
) -> tuple[kernels.Workspace, np.ndarray]:
    (_, n_frames, n_columns), n_states = shape, len(graph.start)
    room += n_states + len(graph.source) // 8
    space = kernels.Workspace(
        first_out=np.empty(n_states + 2, np.int32),
        by_source=np.empty(len(graph.source), np.int32),
        token_of=np.empty(n_states, np.int32),
        tokens=scratch("tokens", (room,), TOKEN),
        links=scratch("links", (room,), LINK),
        first_link=np.empty(n_frames + 1, np.int64),
        tile=scratch("tile", (n_columns, TILE)),
        tile_of=np.empty(n_columns, np.int64),
        sums=np.zeros(n_columns),
    )
    return space, scratch("entries", (room,), ENTRY)


def _sparse(entries: list[np.ndarray], scores: DeferredScores) -> Tensor:
    sequences = np.arange(len(entries)).repeat([len(own) for own in entries])
    joined = np.concatenate([np.empty(0, ENTRY), *entries])
    indices = torch.from_numpy(np.stack([sequences, joined["frame"], joined["column"]]))
    values = torch.from_numpy(joined["posterior"].copy()).to(scores.dtype)
    return torch.sparse_coo_tensor(
        indices, values, scores.shape, check_invariants=False, is_coalesced=True
    )
