"""The recursion in compiled kernels: dense ones where they apply, and sparse for the rest."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops import bundles
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense, shared, sparse
from seqmodels.ops.cpu.sparse_kernels import Results
from seqmodels.ops.graph import NONE


def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _run(graphs, weights, scores, lengths, set())["totals"]


def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    wanted = {"columns", "counts", "states"} if states else {"columns", "counts"}
    found = _run(graphs, weights, scores, lengths, wanted)
    return found["totals"], found["columns"], found["counts"], found.get("states")


def column_posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    found = _run(graphs, weights, scores, lengths, {"columns"})
    return found["totals"], found["columns"]


def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    found = _run(graphs, weights, scores, lengths, {"paths"})
    return found["totals"], found["paths"]


def _run(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, wanted: set[str]
) -> dict[str, Tensor]:
    graphs = graphs.to("cpu")
    problem = weights.numpy(force=True), scores.numpy(force=True), lengths.numpy(force=True)
    n_sequences, n_frames, n_columns = scores.shape
    dtype, best = problem[1].dtype, "paths" in wanted
    results = Results(
        totals=np.empty(n_sequences),
        columns=np.empty((n_sequences, n_frames * ("columns" in wanted), n_columns), dtype),
        states=np.zeros((n_sequences, n_frames * ("states" in wanted), graphs.max_states), dtype),
        counts=np.zeros((n_sequences, graphs.max_arcs * ("counts" in wanted))),
        paths=np.full((n_sequences, n_frames * best), NONE, np.int64),
    )
    sequences = np.arange(n_sequences)
    if graphs.dense and graphs.max_states - 1 <= dense.MAX_STATES:
        sequences = dense.fill(results, graphs, *problem, best)
    elif wanted == {"columns"} and dtype == np.float32 and bundles.suits(graphs, scores):
        sequences = shared.fill_columns(results, graphs, *problem)
    if len(sequences):
        sparse.fill(results, graphs, *problem, sequences, best)
    found = {name: torch.from_numpy(getattr(results, name)).to(scores.device) for name in wanted}
    return found | {"totals": torch.from_numpy(results.totals).to(scores)}
