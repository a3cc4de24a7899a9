"""Forward-backward and Viterbi on a GPU, with at most five Triton kernel launches for any length.

The kernels store the trellis of every frame. A batch is therefore split into parts that fit in
memory. If a single sequence does not fit, `ops/tensor/backend.py`, whose interface this module
shares, is used instead.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.memory import trellis_bytes
from seqmodels.ops.arc_groups import is_worth_grouping
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.tensor import backend as tensor_backend
from seqmodels.ops.triton import dense, kernels
from seqmodels.ops.triton.launch import launch
from seqmodels.ops.triton.shared_graph import SharedSweeps
from seqmodels.ops.triton.sparse import ArcLists, Sweeps

POSTERIOR_TILE = 1024  # frames times arcs


def sweeps_for(graphs: GraphBatch, scores: Tensor) -> type[Sweeps]:
    """Return the implementation of the sweeps that suits a batch's graphs."""
    if graphs.dense and graphs.max_states <= dense.MAX_STATES:
        return dense.DenseSweeps
    return SharedSweeps if is_worth_grouping(graphs, scores) else Sweeps


def _concatenate(results: list[Any]) -> Any:
    """Join the results for the parts of a batch. Each is a tensor, or a tuple of them and None."""
    if len(results) == 1 or results[0] is None:
        return results[0]
    if isinstance(results[0], Tensor):
        return torch.cat(results)
    return tuple(_concatenate(list(field)) for field in zip(*results, strict=True))


def _split_to_fit(n_directions: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that runs forward-backward or Viterbi on parts of a batch that fit a GPU.

    The function takes the `Sweeps`. The decorated version takes `(graphs, weights, scores,
    lengths)` and concatenates the parts' results. It falls back on plain PyTorch if the batch is
    empty, or if one sequence's betas (and alphas, if `n_directions` is 2) do not fit.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def wrapper(
            graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, **options: bool
        ) -> Any:
            kind = sweeps_for(graphs, scores)
            n_cells = kind.n_copies * n_directions * (scores.shape[1] + 1) * graphs.max_states
            size = trellis_bytes(scores.device) // (n_cells * scores.element_size())
            if not (size and scores.numel() and len(weights)):
                fallback = getattr(tensor_backend, function.__name__)
                return fallback(graphs, weights, scores, lengths, **options)
            parts = zip(*(x.split(size) for x in (graphs.graph_of, scores, lengths)), strict=True)
            results = [function(kind(graphs, weights, *part), **options) for part in parts]
            return _concatenate(results)

        return wrapper

    return decorate


@_split_to_fit(n_directions=1)
def total(sweeps: Sweeps) -> Tensor:
    """Return the log of the summed weight of all paths through each sequence's graph, `[B]`."""
    return sweeps.totals().to(sweeps.scores.dtype)


@_split_to_fit(n_directions=2)
def posteriors(sweeps: Sweeps, states: bool) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Run forward-backward with Triton kernels.

    Returns log-likelihoods `[B]`, pdf posteriors `[B, T, U]`, arc counts `[B, A]`, and state
    posteriors `[B, T, S]` if `states` is set, or else None.
    """
    graphs, scores, frame_tile = sweeps.graphs, sweeps.scores, POSTERIOR_TILE // sweeps.arc_tile
    n_rows, n_frames, _ = scores.shape
    totals, trellis = sweeps.forward_backward()
    columns, counts = torch.zeros_like(scores), totals.new_zeros(n_rows, graphs.max_arcs)
    occupancy = scores.new_zeros(n_rows, n_frames, graphs.max_states) if states else columns
    launch(
        kernels.add_posteriors, (n_rows * math.ceil(n_frames / frame_tile),),
        graphs.source, graphs.destination, graphs.column, sweeps.weights, graphs.first_arc,
        sweeps.graph_of, scores, sweeps.lengths, trellis, columns, counts, occupancy,
        n_rows, *sweeps.sizes, graphs.max_arcs, states, frame_tile, sweeps.arc_tile,
    )  # fmt: skip
    if sweeps.n_chunks > 1:
        counts = counts.unflatten(0, (-1, sweeps.n_chunks)).sum(1)
    by_state = sweeps.joined(occupancy) if states else None
    return totals.to(scores.dtype), sweeps.joined(columns), counts, by_state


@_split_to_fit(n_directions=1)
def best_path(sweeps: Sweeps) -> tuple[Tensor, Tensor]:
    """Run Viterbi, and return the best paths' log weights `[B]` and arc indices `[B, T]`."""
    graphs, scores, lists = sweeps.graphs, sweeps.scores, ArcLists.of(sweeps.graphs)
    totals, betas, starts = sweeps.viterbi()
    lengths = sweeps.lengths.view(len(totals), -1) * (totals > -math.inf)[:, None]
    paths = lengths.new_full(scores.shape[:2], NONE)
    launch(
        kernels.trace_path, (len(scores),), lists.first, lists.other, lists.column,
        sweeps.weights[lists.arc], lists.arc, graphs.first_state, graphs.first_arc,
        sweeps.graph_of, scores, lengths, betas, starts, paths, *sweeps.sizes, sweeps.degree_tile,
    )  # fmt: skip
    return totals.to(scores.dtype), sweeps.joined(paths)
