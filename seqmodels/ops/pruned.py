"""Beam-pruned forward-backward and Viterbi on the CPU, with sparse posteriors.

Only the states within the beam are scored. If no path of a sequence survives, it is run again with
wider beams and finally with none, so pruning never loses a sequence that has a path.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.tracing import not_compiled
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import pruned_kernels as kernels
from seqmodels.ops.cpu.compiled import run_in_threads, scratch
from seqmodels.ops.cpu.pruned_kernels import ENTRY, LINK, OVERFLOW, TILE, TOKEN
from seqmodels.ops.graph import NONE
from seqmodels.ops.recursion import BestPath, Posteriors

BEAM_FACTORS = (1, 3, 9, np.inf)
LINKS_PER_FRAME = 128  # the initial buffer size, in surviving arcs; it grows on overflow


class DeferredScores:
    """An interface for emission scores `[B, T, U]` that a beam search computes only as needed."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    def scorer(self) -> Any:
        """Return a named tuple of the arrays from which one thread's Numba kernel computes scores.

        Its type must overload `open_tile` and `score_tile` of `ops/cpu/pruned_kernels.py`.
        """
        raise NotImplementedError

    def gradient_of(self, weights: Tensor) -> Tensor:
        """Return zeros `[B]` whose gradient is that of `(weights * scores).sum((1, 2))`.

        `weights` is a sparse tensor `[B, T, U]`.
        """
        raise NotImplementedError

    def statistics(self, posteriors: Tensor) -> dict[str, Tensor]:
        """Return the emission's sufficient statistics under sparse `posteriors` `[B, T, U]`."""
        raise NotImplementedError


class _PrecomputedScores(DeferredScores):
    """An adapter that gives an ordinary score tensor the interface of lazily computed scores."""

    def __init__(self, values: Tensor) -> None:
        self.values = values.to(torch.promote_types(values.dtype, torch.float32))
        self.shape, self.dtype = values.shape, self.values.dtype

    def scorer(self) -> kernels.TableScorer:
        return kernels.TableScorer(self.values.detach().flatten(0, 1).contiguous().numpy())

    def gradient_of(self, weights: Tensor) -> Tensor:
        terms = self.values[*weights.indices()] * weights.values()
        sequences = weights.indices()[0]
        return terms.new_zeros(len(weights)).index_add(0, sequences, terms - terms.detach())


@not_compiled
def pruned_recursion(
    graphs: GraphBatch,
    scores: Tensor | DeferredScores,
    lengths: Tensor,
    transitions: Tensor,
    scale: float,
    beam: float,
    viterbi: bool,
) -> tuple[Posteriors, BestPath]:
    """Run forward-backward, or Viterbi if `viterbi` is set, with beam pruning on the CPU.

    `scores` is `[B, T, U]`, `lengths` is `[B]`, and `transitions` `[K]` are learned log weights.
    `scale` multiplies the scores and the transitions, and `beam` is in nats after that scaling.

    Returns the posteriors, with a differentiable `total` and sparse `columns`, and the best paths,
    which have no frames unless `viterbi` is set.
    """
    deferred = _PrecomputedScores(scores) if isinstance(scores, Tensor) else scores
    (n_sequences, n_frames, _), sizes = deferred.shape, lengths.tolist()
    weights = graphs.arc_weights(transitions.detach().double() * scale).numpy()
    totals, counts = np.empty(n_sequences), np.zeros((n_sequences, graphs.max_arcs))
    paths = np.full((n_sequences, n_frames * viterbi), NONE)
    entries, arrays = [b""] * n_sequences, _arrays_of(graphs, weights)

    def work(thread: int, n_threads: int) -> None:
        scorer = deferred.scorer()
        for b in range(thread, n_sequences, n_threads):
            graph, capacity = arrays[b], LINKS_PER_FRAME * sizes[b]
            for factor in BEAM_FACTORS:
                n_entries = OVERFLOW
                while n_entries == OVERFLOW:
                    workspace, buffer = _workspace(graph, deferred.shape, capacity)
                    counts[b] = 0
                    totals[b], n_entries = kernels.forward_backward(
                        *(graph, scorer, b * n_frames, sizes[b], float(scale)),
                        *(float(beam * factor), workspace, paths[b], counts[b], buffer),
                    )
                    capacity *= 4 if n_entries == OVERFLOW else 1
                if totals[b] > -np.inf:
                    break
            entries[b] = buffer[len(buffer) - n_entries :].tobytes()

    run_in_threads(work, n_sequences)
    columns, total = _to_sparse(entries, deferred), torch.from_numpy(totals).to(deferred.dtype)
    arcs = torch.from_numpy(counts)
    if torch.is_grad_enabled():
        total = total + scale * deferred.gradient_of(columns)
    if torch.is_grad_enabled() and transitions.requires_grad:
        slots = graphs.arc_table(graphs.transition, NONE)[graphs.graph_of].long() - NONE
        used = torch.zeros(n_sequences, len(transitions) + 1, dtype=torch.float64)
        used = used.scatter_add_(1, slots, arcs)[:, 1:].to(transitions)
        finite = transitions.nan_to_num(neginf=0)
        total = total + scale * (used @ (finite - finite.detach()))
    found = Posteriors(total, columns, graphs.transition_counts(arcs, transitions), arcs, None)
    return found, BestPath.of(graphs, total, torch.from_numpy(paths))


def _arrays_of(graphs: GraphBatch, weights: np.ndarray) -> list[kernels.Arcs]:
    """Return each sequence's graph as arrays, with its part of the batch's arc `weights`."""
    by_arc = [*(x.numpy() for x in (graphs.source, graphs.destination, graphs.column)), weights]
    by_state = graphs.start.numpy(), graphs.final.numpy()
    bounds = zip(
        pairwise(graphs.first_arc.tolist()), pairwise(graphs.first_state.tolist()), strict=True
    )
    distinct = [
        kernels.Arcs(*(x[slice(*arcs)] for x in by_arc), *(x[slice(*states)] for x in by_state))
        for arcs, states in bounds
    ]
    return [distinct[graph] for graph in graphs.graph_of.tolist()]


def _workspace(
    graph: kernels.Arcs, shape: tuple[int, ...], capacity: int
) -> tuple[kernels.Workspace, np.ndarray]:
    """Allocate working memory for beam-pruned forward-backward, and a buffer for its posteriors.

    `shape` is that of the scores, `[B, T, U]`. The buffers have at least `capacity` records each.
    """
    (_, n_frames, n_columns), n_states = shape, len(graph.start)
    capacity += n_states + len(graph.source) // 8
    workspace = kernels.Workspace(
        first_out=np.empty(n_states + 2, np.int32),
        by_source=np.empty(len(graph.source), np.int32),
        token_of=np.empty(n_states, np.int32),
        tokens=scratch("tokens", (capacity,), TOKEN),
        links=scratch("links", (capacity,), LINK),
        first_link=np.empty(n_frames + 1, np.int64),
        tile=scratch("tile", (n_columns, TILE)),
        tile_of=np.empty(n_columns, np.int64),
        sums=np.zeros(n_columns),
    )
    return workspace, scratch("entries", (capacity,), ENTRY)


def _to_sparse(entries: list[bytes], scores: DeferredScores) -> Tensor:
    """Join each sequence's (frame, column, posterior) records into a sparse tensor `[B, T, U]`."""
    sequences = np.arange(len(entries)).repeat([len(part) // ENTRY.itemsize for part in entries])
    joined = np.frombuffer(b"".join(entries), ENTRY)  # NumPy would join records field by field
    indices = torch.from_numpy(np.stack([sequences, joined["frame"], joined["column"]]))
    values = torch.from_numpy(joined["posterior"].copy()).to(scores.dtype)
    return torch.sparse_coo_tensor(
        indices, values, scores.shape, check_invariants=False, is_coalesced=True
    )
