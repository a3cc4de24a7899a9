"""Forward-backward and Viterbi on a GPU, with at most two Triton kernel launches for any length.

The kernels store the trellis of every frame. A batch is therefore split into parts that fit in
memory. If a single sequence does not fit, `ops/tensor/backend.py`, whose interface this module
shares, is used instead.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.base.devices import to_device
from seqmodels.base.memory import trellis_bytes
from seqmodels.ops.arc_groups import ArcGroups, arc_groups_of, is_worth_grouping
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from seqmodels.ops.tensor import backend as tensor_backend
from seqmodels.ops.triton import kernels
from seqmodels.ops.triton.launch import launch

COPIES = 4  # the most values stored at once for each arc group and frame


class ArcLists(NamedTuple):
    """Adjacency lists of all N states of a batch's graphs: outgoing arcs, then incoming arcs.

    A hub is a state whose list is long, which the kernels process separately.
    """

    first: Tensor  # [2N+1] int32, where each state's list begins
    arc: Tensor  # [2A] int64, each entry's index among the batch's arcs
    other: Tensor  # [2A] int32, the state at the arc's other end, numbered within its graph
    column: Tensor  # [2A] int32
    hubs: Tensor  # [2N] int64, list indices, with those of the hubs first
    first_hub: Tensor  # [2N+1] int64, the number of hubs before each list

    @staticmethod
    def of(graphs: GraphBatch) -> "ArcLists":
        if graphs.source in _lists:  # reused across epochs
            return _lists[graphs.source]
        n_arcs, n_states, device = len(graphs.source), len(graphs.start), graphs.start.device
        states = torch.stack([graphs.source, graphs.destination + n_states])
        if graphs.n_graphs > 1:
            sizes = graphs.first_arc.diff()
            states += graphs.first_state[:-1].repeat_interleave(sizes, output_size=n_arcs)
        states, order = states.flatten().sort(stable=True)
        lists = torch.arange(2 * n_states + 1, dtype=states.dtype, device=device)
        first, arc = torch.searchsorted(states, lists, out_int32=True), order % n_arcs
        other = torch.cat([graphs.destination, graphs.source])[order]
        is_hub = first.diff() >= kernels.MIN_HUB_ARCS.value
        hubs = is_hub.byte().argsort(descending=True, stable=True)
        first_hub = pad(is_hub.cumsum(0), (1, 0))
        _lists[graphs.source] = ArcLists(first, arc, other, graphs.column[arc], hubs, first_hub)
        return _lists[graphs.source]


class GroupTables(NamedTuple):
    """One large graph as two sparse matrices, for the backward and then the forward recursion.

    Each has R rows: one for each of K groups of arcs with the same destination and pdf-id, followed
    by one for each state.
    """

    first: Tensor  # [2R+1] int32, the offset of each row's terms in `other` and `arc`
    other: Tensor  # int32, the row whose value a term uses
    arc: Tensor  # int64, the arc whose weight the term adds; one past the last for none
    column: Tensor  # [K] int64
    state: Tensor  # [S] int64, each state's index in the original graph

    @classmethod
    def of(cls, graphs: GraphBatch) -> "GroupTables":
        if graphs.source not in _tables:
            groups = ArcGroups(*(table.astype(np.int64) for table in arc_groups_of(graphs)))
            n_groups = len(groups.column)
            none, entering = np.full(n_groups, len(groups.source)), groups.destination.argsort()
            entered = np.bincount(groups.destination, minlength=len(groups.state))
            n_out, n_in = np.diff(groups.first_out), np.diff(groups.first_in)
            counts = [0], np.ones_like(none), n_out, n_in, entered
            other = n_groups + groups.destination, groups.group, n_groups + groups.source, entering
            tables = [np.concatenate(counts).cumsum(), np.concatenate(other)]
            tables = [table.astype(np.int32) for table in tables]
            arc = np.concatenate([none, groups.arc_out, groups.arc_in, none])
            tables += [arc, groups.column, groups.state]
            device = graphs.source.device
            _tables[graphs.source] = cls(*(to_device(torch.from_numpy(x), device) for x in tables))
        return _tables[graphs.source]


_lists, _tables = WeakTensorKeyDictionary(), WeakTensorKeyDictionary()


class _Problem:
    """The graphs, scores and lengths for forward-backward on as many sequences as fit on a GPU."""

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, graph_of: Tensor, scores: Tensor, lengths: Tensor
    ) -> None:
        self.graphs, self.weights = graphs, weights.to(scores.dtype)
        self.graph_of, self.scores, self.lengths = graph_of.contiguous(), scores, lengths
        self.sizes = *scores.shape[1:], graphs.max_states

    def sweep(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Launch the backward recursion, and also the forward one if `n_directions` is 2.

        Returns the trellis `[n_directions, B, T + 1, S]`, the start weights plus the first betas
        `[B, S]`, and the log normalisers `[B]` to add to those. `best` selects Viterbi.
        """
        graphs, scores, grid = self.graphs, self.scores, (len(self.scores), n_directions)
        trellis = scores.new_empty(n_directions, len(scores), scores.shape[1] + 1, self.sizes[2])
        shifts = graphs.weight.new_empty(n_directions, len(scores))
        ends = torch.cat([graphs.final, graphs.start]).to(scores.dtype)
        problem = scores, self.lengths, trellis, shifts, *self.sizes
        if graphs.dense and graphs.max_states <= kernels.MATRIX_STATES.value:
            matrix = scores.new_full((graphs.max_states, graphs.max_states), -math.inf)
            matrix[graphs.source, graphs.destination] = self.weights
            column_of = graphs.column.new_full((graphs.max_states,), NONE)
            column_of[graphs.destination] = graphs.column
            launch(kernels.sweep_matrix, grid, matrix, column_of, ends, *problem, best)
        else:
            first, arc, other, column, *hubs = ArcLists.of(graphs)
            launch(
                kernels.sweep, grid, first, other, column, self.weights[arc], *hubs, ends,
                graphs.first_state, self.graph_of, *problem, len(graphs.start), best,
            )  # fmt: skip
        start = graphs.state_table(ends[len(graphs.start) :], -math.inf)
        if graphs.n_graphs == 1:
            return trellis, start + trellis[0, :, 0], shifts[0]
        start = start[self.graph_of]  # smaller graphs leave the ends of their rows unwritten
        return trellis, (start + trellis[0, :, 0]).where(start > -math.inf, start), shifts[0]


def _concatenate(results: list[Any]) -> Any:
    """Join the results for the parts of a batch. Each is a tensor, or a tuple of them and None."""
    if len(results) == 1 or results[0] is None:
        return results[0]
    if isinstance(results[0], Tensor):
        return torch.cat(results)
    return tuple(_concatenate(list(field)) for field in zip(*results, strict=True))


def _split_to_fit(n_directions: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that runs forward-backward or Viterbi on parts of a batch that fit a GPU.

    The function takes a `_Problem`. The decorated version takes `(graphs, weights, scores,
    lengths)` and concatenates the parts' results. It falls back on plain PyTorch if the batch is
    empty, or if one sequence's betas (and alphas, if `n_directions` is 2) do not fit.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def wrapper(
            graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, **options: bool
        ) -> Any:
            n_cells = n_directions * (scores.shape[1] + 1) * graphs.max_states
            size = trellis_bytes(scores.device) // (n_cells * scores.element_size())
            if not (size and scores.numel() and len(weights)):
                fallback = getattr(tensor_backend, function.__name__)
                return fallback(graphs, weights, scores, lengths, **options)
            parts = zip(*(x.split(size) for x in (graphs.graph_of, scores, lengths)), strict=True)
            results = [function(_Problem(graphs, weights, *part), **options) for part in parts]
            return _concatenate(results)

        return wrapper

    return decorate


@_split_to_fit(n_directions=1)
def total(problem: _Problem) -> Tensor:
    """Return the log of the summed weight of all paths through each sequence's graph, `[B]`."""
    _, entries, shifts = problem.sweep(1, best=False)
    return (entries.logsumexp(1) + shifts).to(entries.dtype)


@_split_to_fit(n_directions=2)
def posteriors(problem: _Problem, states: bool) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Run forward-backward with Triton kernels.

    Returns log-likelihoods `[B]`, pdf posteriors `[B, T, U]`, arc counts `[B, A]`, and state
    posteriors `[B, T, S]` if `states` is set, or else None.
    """
    graphs, scores = problem.graphs, problem.scores
    n_sequences, n_frames, _ = scores.shape
    trellis, entries, shifts = problem.sweep(2, best=False)
    columns, counts = torch.zeros_like(scores), shifts.new_zeros(n_sequences, graphs.max_arcs)
    occupancy = scores.new_zeros(n_sequences, n_frames, graphs.max_states) if states else columns
    launch(
        kernels.add_posteriors, (n_sequences * math.ceil(n_frames / kernels.FRAMES.value),),
        graphs.source, graphs.destination, graphs.column, problem.weights, graphs.first_arc,
        problem.graph_of, scores, problem.lengths, trellis, columns, counts, occupancy,
        n_sequences, *problem.sizes, graphs.max_arcs, states,
    )  # fmt: skip
    totals = (entries.logsumexp(1) + shifts).to(scores.dtype)
    return totals, columns, counts, occupancy if states else None


def column_posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run forward-backward, and return only log-likelihoods `[B]` and pdf posteriors `[B, T, U]`.

    If the batch shares one large graph this is faster, since no arc posteriors are computed.
    """
    size = 0
    if is_worth_grouping(graphs, scores):
        tables = GroupTables.of(graphs)
        n_cells = COPIES * scores.shape[1] * len(tables.column)
        size = trellis_bytes(scores.device) // (n_cells * scores.element_size())
    if not size:
        return posteriors(graphs, weights, scores, lengths, states=False)[:2]
    parts = zip(scores.split(size), lengths.split(size), strict=True)
    return _concatenate([_grouped_posteriors(graphs, tables, weights, *part) for part in parts])


def _grouped_posteriors(
    graphs: GraphBatch, tables: GroupTables, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Run forward-backward on one large graph, with its arcs grouped by destination and pdf-id.

    Returns log-likelihoods `[B]` and pdf posteriors `[B, T, U]`.
    """
    (n_sequences, n_frames, n_columns), n_groups = scores.shape, len(tables.column)
    ends = torch.stack([graphs.final, graphs.start])[:, tables.state].to(scores.dtype)
    values = pad(ends, (n_groups, 0))[:, None].repeat(1, n_sequences, 1)
    history = scores.new_full((2, n_sequences, n_frames, n_groups), -math.inf)
    shifts = graphs.weight.new_empty(2, n_sequences)
    launch(
        kernels.sweep_groups, (n_sequences, 2), tables.first, tables.other,
        pad(weights, (0, 1)).to(scores.dtype)[tables.arc], tables.column, scores, lengths, values,
        history, shifts, n_frames, n_columns, n_groups, values.shape[2],
    )  # fmt: skip
    totals = (ends[1] + values[0, :, n_groups:]).logsumexp(1) + shifts[0]
    through = history[0].add_(history[1]).add_(scores.index_select(2, tables.column))
    shares = through.softmax(2).nan_to_num_(0)  # padded frames are all -inf, which gives NaN
    return totals.to(scores.dtype), torch.zeros_like(scores).index_add_(2, tables.column, shares)


@_split_to_fit(n_directions=1)
def best_path(problem: _Problem) -> tuple[Tensor, Tensor]:
    """Run Viterbi, and return the best paths' log weights `[B]` and arc indices `[B, T]`."""
    graphs, scores, lists = problem.graphs, problem.scores, ArcLists.of(problem.graphs)
    betas, entries, shifts = problem.sweep(1, best=True)
    peaks, starts = entries.max(1)
    paths = problem.lengths.new_full(scores.shape[:2], NONE)
    launch(
        kernels.trace_path, (len(scores),), lists.first, lists.other, lists.column,
        problem.weights[lists.arc], lists.arc, graphs.first_state, graphs.first_arc,
        problem.graph_of, scores, problem.lengths * (peaks > -math.inf), betas, starts, paths,
        *problem.sizes,
    )  # fmt: skip
    return (peaks + shifts).to(scores.dtype), paths
