"""The recursion in compiled kernels, with the sequences dealt out to threads."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops import sparse_kernels
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.compiled import in_threads
from seqmodels.ops.graph import NONE
from seqmodels.ops.memory import segment_length
from seqmodels.ops.sparse_kernels import Graphs, Workspace


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _sum_paths(graphs, weights, scores, lengths, columns=False, states=False)[0]


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    totals, columns, counts, visits = _sum_paths(graphs, weights, scores, lengths, True, states)
    return totals, columns, counts, visits if states else None


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    totals, paths = np.empty(len(scores)), np.full(scores.shape[:2], NONE, np.int64)
    _run(sparse_kernels.best_paths, graphs, weights, scores, lengths, totals, paths)
    return torch.from_numpy(totals).to(scores), torch.from_numpy(paths).to(scores.device)


def _sum_paths(
    graphs: GraphBatch,
    weights: Tensor,
    scores: Tensor,
    lengths: Tensor,
    columns: bool,
    states: bool,
) -> list[Tensor]:
    n_sequences, n_frames, n_columns = scores.shape
    dtype = np.float64 if scores.dtype == torch.float64 else np.float32
    results = (
        np.empty(n_sequences),
        np.zeros((n_sequences, n_frames * columns, n_columns), dtype),
        np.zeros((n_sequences, graphs.max_arcs)),
        np.zeros((n_sequences, n_frames * states, graphs.max_states), dtype),
    )
    _run(sparse_kernels.sum_paths, graphs, weights, scores, lengths, *results)
    totals, *others = (torch.from_numpy(result).to(scores.device) for result in results)
    return [totals.to(scores.dtype), *others]


def _run(
    kernel,
    graphs: GraphBatch,
    weights: Tensor,
    scores: Tensor,
    lengths: Tensor,
    *results: np.ndarray,
) -> None:
    tensors = vars(graphs) | {"weight": weights}
    arrays = Graphs(*(tensors[name].numpy(force=True) for name in Graphs._fields))
    frames, counts = scores.numpy(force=True), lengths.numpy(force=True)

    def work(thread: int, n_threads: int) -> None:
        sequences = np.arange(thread, len(frames), n_threads)
        kernel(arrays, frames, counts, sequences, _workspace(graphs, frames.shape[1]), *results)

    in_threads(work, len(frames))


def _workspace(graphs: GraphBatch, n_frames: int) -> Workspace:
    n_states, n_arcs = graphs.max_states, graphs.max_arcs
    n_used = min(graphs.n_columns, n_arcs)
    span = segment_length(n_frames, 8 * (n_states + n_used))
    return Workspace(
        first=np.empty(n_states + 2, np.uint32),
        arc=np.empty(n_arcs, np.uint32),
        destination=np.empty(n_arcs, np.uint32),
        column=np.empty(n_arcs, np.uint32),
        slot=np.empty(n_arcs, np.uint32),
        used=np.empty(n_used, np.uint32),
        slot_of=np.zeros(graphs.n_columns, np.uint32),
        weight=np.empty(n_arcs),
        factor=np.empty(n_arcs),
        shares=np.empty(n_arcs),
        futures=np.empty((span + 1, n_states)),
        checkpoints=np.empty((n_frames // span + 2, n_states)),
        emissions=np.empty((span, n_used)),
        norms=np.empty(span),
        here=np.zeros((2, n_states)),
        taken=np.zeros(n_used),
    )
