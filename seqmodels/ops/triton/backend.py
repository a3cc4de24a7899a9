"""The graph recursion in fused GPU kernels: at most two of them for any number of frames.

They keep every frame. So a batch is taken in as many parts as its trellis needs, and a sequence
that does not fit by itself goes to the tensor path.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.base.devices import to_device
from seqmodels.base.memory import trellis_bytes
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.bundles import Bundles, bundles_of, suits
from seqmodels.ops.graph import NONE
from seqmodels.ops.tensor import backend as tensor_backend
from seqmodels.ops.triton import kernels
from seqmodels.ops.triton.launch import launch

COPIES = 4  # of a value for each bundle and frame, at the most


class ArcLists(NamedTuple):
    """The arcs out of each of all N states of a batch's graphs, and then those into each."""

    first: Tensor  # [2N+1] int32, where each state's list begins
    arc: Tensor  # [2A] int64, an entry's place among the batch's arcs
    other: Tensor  # [2A] int32, its other state, in its graph's own numbering
    column: Tensor  # [2A] int32
    hubs: Tensor  # [2N] int64, which begins with the places in `first` of the long lists
    first_hub: Tensor  # [2N+1] int64, how many of those come before each list

    @classmethod
    def of(cls, graphs: GraphBatch) -> "ArcLists":
        n_arcs, n_states, device = len(graphs.source), len(graphs.start), graphs.start.device
        own = torch.stack([graphs.source, graphs.destination + n_states])
        if graphs.n_graphs > 1:
            sizes = graphs.first_arc.diff()
            own += graphs.first_state[:-1].repeat_interleave(sizes, output_size=n_arcs)
        own, order = own.flatten().sort(stable=True)
        lists = torch.arange(2 * n_states + 1, dtype=own.dtype, device=device)
        first, arc = torch.searchsorted(own, lists, out_int32=True), order % n_arcs
        other = torch.cat([graphs.destination, graphs.source])[order]
        is_hub = first.diff() >= kernels.MIN_HUB_ARCS.value
        hubs = is_hub.byte().argsort(descending=True, stable=True)
        first_hub = pad(is_hub.cumsum(0), (1, 0))
        return cls(first, arc, other, graphs.column[arc], hubs, first_hub)


_lists = WeakKeyDictionary[GraphBatch, ArcLists]()  # they last from epoch to epoch


class BundleTables(NamedTuple):
    """A shared graph's R rows, its K bundles and then its states, in each of the two directions."""

    first: Tensor  # [2R+1] int32, where each row's terms begin in the next two
    other: Tensor  # int32, the row that a term reads
    arc: Tensor  # int64, the arc whose weight it adds; one past the last for none
    column: Tensor  # [K] int64
    state: Tensor  # [S] int64, a state's number in the graph

    @classmethod
    def of(cls, graphs: GraphBatch) -> "BundleTables":
        if graphs.source not in _tables:
            own = Bundles(*(table.astype(np.int64) for table in bundles_of(graphs)))
            n_bundles = len(own.column)
            none, entering = np.full(n_bundles, len(own.source)), own.destination.argsort()
            entered = np.bincount(own.destination, minlength=len(own.state))
            counts = [0], np.ones_like(none), np.diff(own.first_out), np.diff(own.first_in), entered
            other = n_bundles + own.destination, own.bundle, n_bundles + own.source, entering
            tables = [np.concatenate(counts).cumsum(), np.concatenate(other)]
            tables = [table.astype(np.int32) for table in tables]
            tables += [np.concatenate([none, own.arc_out, own.arc_in, none]), own.column, own.state]
            device = graphs.source.device
            _tables[graphs.source] = cls(*(to_device(torch.from_numpy(x), device) for x in tables))
        return _tables[graphs.source]


_tables = WeakTensorKeyDictionary()


class _Problem:
    """Those sequences of a batch whose graphs are `graph_of`."""

    def __init__(
        self, graphs: GraphBatch, weights: Tensor, graph_of: Tensor, scores: Tensor, lengths: Tensor
    ) -> None:
        self.graphs, self.weights = graphs, weights.to(scores.dtype)
        self.graph_of, self.scores, self.lengths = graph_of.contiguous(), scores, lengths
        self.sizes = *scores.shape[1:], graphs.max_states

    @property
    def lists(self) -> ArcLists:
        if self.graphs not in _lists:
            _lists[self.graphs] = ArcLists.of(self.graphs)
        return _lists[self.graphs]

    def sweep(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The trellis, the weight of starting in each state [B,S], and what that lacks [B]."""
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
            first, arc, other, column, *hubs = self.lists
            launch(
                kernels.sweep, grid, first, other, column, self.weights[arc], *hubs, ends,
                graphs.first_state, self.graph_of, *problem, len(graphs.start), best,
            )  # fmt: skip
        start = graphs.state_table(ends[len(graphs.start) :], -math.inf)
        if graphs.n_graphs == 1:
            return trellis, start + trellis[0, :, 0], shifts[0]
        start = start[self.graph_of]  # a smaller graph leaves the end of its rows unwritten
        return trellis, (start + trellis[0, :, 0]).where(start > -math.inf, start), shifts[0]


def _in_parts(n_directions: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a function of a `_Problem` the arguments that every back end takes."""

    def decorate(question: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(question)
        def answer(
            graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, **wanted: bool
        ) -> Any:
            n_cells = n_directions * (scores.shape[1] + 1) * graphs.max_states
            size = trellis_bytes(scores.device) // (n_cells * scores.element_size())
            if not (size and scores.numel() and len(weights)):
                exactly = getattr(tensor_backend, question.__name__)
                return exactly(graphs, weights, scores, lengths, **wanted)
            parts = zip(*(x.split(size) for x in (graphs.graph_of, scores, lengths)), strict=True)
            found = [question(_Problem(graphs, weights, *part), **wanted) for part in parts]
            if len(found) == 1:
                return found[0]
            if isinstance(found[0], Tensor):
                return torch.cat(found)
            return tuple(None if x[0] is None else torch.cat(x) for x in zip(*found, strict=True))

        return answer

    return decorate


@_in_parts(n_directions=1)
def total(problem: _Problem) -> Tensor:
    _, entries, shifts = problem.sweep(1, best=False)
    return (entries.logsumexp(1) + shifts).to(entries.dtype)


@_in_parts(n_directions=2)
def posteriors(problem: _Problem, states: bool) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    graphs, scores = problem.graphs, problem.scores
    n_sequences, n_frames, _ = scores.shape
    trellis, entries, shifts = problem.sweep(2, best=False)
    columns, counts = torch.zeros_like(scores), shifts.new_zeros(n_sequences, graphs.max_arcs)
    visits = scores.new_zeros(n_sequences, n_frames, graphs.max_states) if states else columns
    launch(
        kernels.occupy, (n_sequences * math.ceil(n_frames / kernels.FRAMES.value),),
        graphs.source, graphs.destination, graphs.column, problem.weights, graphs.first_arc,
        problem.graph_of, scores, problem.lengths, trellis, columns, counts, visits,
        n_sequences, *problem.sizes, graphs.max_arcs, states,
    )  # fmt: skip
    totals = (entries.logsumexp(1) + shifts).to(scores.dtype)
    return totals, columns, counts, visits if states else None


def column_posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """A large shared graph needs no pass over its arcs for these."""
    size = 0
    if suits(graphs, scores):
        tables = BundleTables.of(graphs)
        n_cells = COPIES * scores.shape[1] * len(tables.column)
        size = trellis_bytes(scores.device) // (n_cells * scores.element_size())
    if not size:
        return posteriors(graphs, weights, scores, lengths, states=False)[:2]
    parts = zip(scores.split(size), lengths.split(size), strict=True)
    totals, columns = zip(
        *(_by_bundles(graphs, tables, weights, *part) for part in parts), strict=True
    )
    return (totals[0], columns[0]) if len(totals) == 1 else (torch.cat(totals), torch.cat(columns))


def _by_bundles(
    graphs: GraphBatch, tables: BundleTables, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    (n_sequences, n_frames, n_columns), n_bundles = scores.shape, len(tables.column)
    ends = torch.stack([graphs.final, graphs.start])[:, tables.state].to(scores.dtype)
    values = pad(ends, (n_bundles, 0))[:, None].repeat(1, n_sequences, 1)
    history = scores.new_full((2, n_sequences, n_frames, n_bundles), -math.inf)
    shifts = graphs.weight.new_empty(2, n_sequences)
    launch(
        kernels.sweep_bundles, (n_sequences, 2), tables.first, tables.other,
        pad(weights, (0, 1)).to(scores.dtype)[tables.arc], tables.column, scores, lengths, values,
        history, shifts, n_frames, n_columns, n_bundles, values.shape[2],
    )  # fmt: skip
    totals = (ends[1] + values[0, :, n_bundles:]).logsumexp(1) + shifts[0]
    through = history[0].add_(history[1]).add_(scores.index_select(2, tables.column))
    shares = through.softmax(2).nan_to_num_(0)  # padding has no bundle with any weight
    return totals.to(scores.dtype), torch.zeros_like(scores).index_add_(2, tables.column, shares)


@_in_parts(n_directions=1)
def best_path(problem: _Problem) -> tuple[Tensor, Tensor]:
    graphs, scores, lists = problem.graphs, problem.scores, problem.lists
    betas, entries, shifts = problem.sweep(1, best=True)
    peaks, starts = entries.max(1)
    paths = problem.lengths.new_full(scores.shape[:2], NONE)
    launch(
        kernels.trace, (len(scores),), lists.first, lists.other, lists.column,
        problem.weights[lists.arc], lists.arc, graphs.first_state, graphs.first_arc,
        problem.graph_of, scores, problem.lengths * (peaks > -math.inf), betas, starts, paths,
        *problem.sizes,
    )  # fmt: skip
    return (peaks + shifts).to(scores.dtype), paths
