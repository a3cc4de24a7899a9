"""Forward-backward and Viterbi on the CPU: the choice among Numba kernels, and their outputs.

Specialised kernels handle a fully connected graph, or a large graph that the batch shares. The
general kernel in `sparse_kernels.py` handles all other graphs, and any sequence on which those lose
accuracy. The interface is that of `ops/tensor/backend.py`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.arc_groups import is_worth_grouping
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense, shared_graph, sparse
from seqmodels.ops.cpu.sparse_kernels import Results
from seqmodels.ops.graph import NONE


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    """Return the log of the summed weight of all paths through each sequence's graph, `[B]`."""
    return _run(graphs, weights, scores, lengths)[0]


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Run forward-backward with Numba kernels.

    Returns log-likelihoods `[B]`, pdf posteriors `[B, T, U]`, arc counts `[B, A]`, and state
    posteriors `[B, T, S]` if `states` is set, or else None.
    """
    if states:
        return _run(graphs, weights, scores, lengths, "columns", "counts", "states")
    totals, columns, counts = _run(graphs, weights, scores, lengths, "columns", "counts")
    return totals, columns, counts, None


def column_posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run forward-backward, and return log-likelihoods `[B]` and pdf posteriors `[B, T, U]`."""
    return _run(graphs, weights, scores, lengths, "columns")


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run Viterbi, and return the best paths' log weights `[B]` and arc indices `[B, T]`."""
    return _run(graphs, weights, scores, lengths, "paths")


def _run(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, *wanted: str) -> Any:
    """Run forward-backward, or Viterbi if "paths" is wanted, with the fastest suitable kernels.

    Returns the log totals `[B]`, followed by the fields of `Results` that `wanted` names.
    """
    graphs = graphs.to("cpu")
    problem = weights.numpy(force=True), scores.numpy(force=True), lengths.numpy(force=True)
    n_sequences, n_frames, n_columns = scores.shape
    dtype, viterbi = problem[1].dtype, "paths" in wanted
    results = Results(
        totals=np.empty(n_sequences),
        columns=np.empty((n_sequences, n_frames * ("columns" in wanted), n_columns), dtype),
        states=np.zeros((n_sequences, n_frames * ("states" in wanted), graphs.max_states), dtype),
        counts=np.zeros((n_sequences, graphs.max_arcs * ("counts" in wanted))),
        paths=np.full((n_sequences, n_frames * viterbi), NONE, np.int64),
    )
    sequences = np.arange(n_sequences)
    if graphs.dense and graphs.max_states - 1 <= dense.MAX_STATES:
        sequences = dense.fill(results, graphs, *problem, viterbi)
    elif is_worth_grouping(graphs, scores) and shared_graph.suits(wanted, problem[1]):
        sequences = shared_graph.fill_results(results, graphs, *problem)
    if len(sequences):
        sparse.fill(results, graphs, *problem, sequences, viterbi)
    outputs = [torch.from_numpy(getattr(results, name)).to(scores.device) for name in wanted]
    return torch.from_numpy(results.totals).to(scores), *outputs
