"""Acoustic look-ahead: an estimate of how well the coming frames suit each state.

The decoding graph is reduced to a few thousand clusters of states, without word identities. One
backward Viterbi pass over the reduced graph gives each cluster's best future score at each frame.
The beam search adds that score to its tokens, and so prunes early those that are about to do badly.
Future scores affect only pruning, and change no complete path's score.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel
from seqmodels.ops.cpu.gather import gather
from seqmodels.ops.cpu.simd import LANES, NARROW, fill, maximum, reduce_max, vectors
from seqmodels.ops.graph import NONE, Graph

JUNCTION_COST = 2.5  # nats for passing between units, in place of the language model's cost


@dataclass(frozen=True, eq=False)
class LookaheadGraph:
    """A small approximation of a decoding graph, for estimating future scores in beam pruning.

    Word identities are removed, and similar states are merged into clusters.

    Attributes:
        cluster_of: The cluster of each state of the decoding graph, `[S]`.
        exits: The distinct (pdf-id, source cluster) pairs of the arcs, `[R, 2]`.
        entries: The distinct (destination cluster, pdf-id, transition index) triples, `[L, 3]`.
        costs: The cost of leaving each cluster, `[clusters]`.
    """

    cluster_of: np.ndarray
    exits: np.ndarray
    entries: np.ndarray
    costs: np.ndarray

    @classmethod
    def of(cls, graph: Graph, unit_of: np.ndarray) -> "LookaheadGraph":
        """Merge a decoding graph's states into clusters, given the phone `[U]` of each pdf-id.

        States with a self-loop are clustered by that loop's pdf-id. Other states lie between
        phones, and are clustered by the phones before and after them.
        """
        before, after = np.zeros((2, graph.n_states), np.int64)
        before[graph.destination] = after[graph.source] = unit_of[graph.column]
        loops = graph.source == graph.destination
        keys = len(unit_of) * (1 + before) + after
        keys[graph.source[loops]] = graph.column[loops]
        keys, cluster_of = np.unique(keys, return_inverse=True)
        exits = _unique_rows(graph.column, cluster_of[graph.source])
        order = _longest_first(exits[:, 1], len(keys))
        keys, numbers = np.pad(keys, (0, len(order) - len(keys)))[order], order.argsort()
        cluster_of, exits[:, 1] = numbers[cluster_of], numbers[exits[:, 1]]
        entries = _unique_rows(cluster_of[graph.destination], graph.column, graph.transition)
        costs = (JUNCTION_COST * (keys >= len(unit_of))).astype(np.float32)
        return cls(cluster_of.astype(np.int32), exits, entries, costs)

    def futures(self, scores: np.ndarray, transitions: np.ndarray, scale: float) -> np.ndarray:
        """Return the backward Viterbi score of each cluster of graph states, `[T, clusters]`.

        Row `t` covers the frames after `t`. `scores` `[T, U]` are multiplied by `scale`, and
        `transitions` must be scaled already. The results are relative to the best in each frame,
        so they are at most 0. The last row is 0.
        """
        entries, exits, rewards, columns = self._matrices
        futures = np.empty((len(scores) + 1, len(self.costs)), np.float32)
        futures[-1] = 0
        _backward_pass(
            *(entries, entries.arranged(transitions[self.entries[:, 2]]), exits, rewards, columns),
            *(np.ascontiguousarray(scores, np.float32), np.float32(scale)),
            *(np.empty(len(columns), np.float32), futures),
        )
        return futures[1:]

    @cached_property
    def _matrices(self) -> tuple["_SlicedMatrix", "_SlicedMatrix", np.ndarray, np.ndarray]:
        """The entries and exits as matrices, the exits' weights, and each entry row's pdf-id."""
        last = int(self.entries[:, 1].max(initial=0))
        columns = _longest_first(self.entries[:, 1], last + 1)
        row_of = columns.argsort()
        entries = _SlicedMatrix.of(row_of[self.entries[:, 1]], self.entries[:, 0], len(columns))
        exits = _SlicedMatrix.of(self.exits[:, 1], row_of[self.exits[:, 0]], len(self.costs))
        rewards = exits.arranged(-self.costs[self.exits[:, 1]])
        return entries, exits, rewards, columns.clip(max=last).astype(np.uint32)


def _unique_rows(*fields: np.ndarray) -> np.ndarray:
    """Return the sorted distinct rows `[N, len(fields)]` of integer columns that may have -1."""
    shape = [int(field.max(initial=0)) + 2 for field in fields]
    keys = np.unique(np.ravel_multi_index([field + 1 for field in fields], shape))
    return np.stack(np.unravel_index(keys, shape), 1).astype(np.int32) - 1


class _SlicedMatrix(NamedTuple):
    """A sparse matrix in sliced ELLPACK form, in which each SIMD lane holds one row.

    A slice has eight rows, padded to the length of the longest. Little padding is needed if the
    rows are sorted by length.

    Attributes:
        first: Where each slice's vectors begin, `[slices + 1]`.
        columns: The column of each element, `[8 * vectors]`.
        elements: The place of each element in the list that it came from, or NONE for padding.
    """

    first: np.ndarray
    columns: np.ndarray
    elements: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, n_rows: int) -> "_SlicedMatrix":
        """Arrange the elements at `rows` and `columns` `[N]`. `n_rows` is a multiple of eight."""
        lengths, order = np.bincount(rows, minlength=n_rows), np.argsort(rows, kind="stable")
        first = np.append(0, lengths.reshape(-1, NARROW).max(1).cumsum())
        rows = rows[order]
        depths = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        elements = np.full(NARROW * first[-1], NONE)
        elements[NARROW * (first[rows // NARROW] + depths) + rows % NARROW] = order
        return cls(first, np.append(columns, 0)[elements].astype(np.uint32), elements)

    def arranged(self, weights: np.ndarray) -> np.ndarray:
        """Return the elements' log weights `[N]` in sliced order, with -inf for padding."""
        return np.append(weights, -np.inf).astype(np.float32)[self.elements]


def _longest_first(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Sort a sparse matrix's rows by decreasing length, given each element's row `[N]`.

    Empty rows are added to make a multiple of eight.
    """
    return np.argsort(-np.bincount(rows, minlength=n_rows + -n_rows % NARROW), kind="stable")


@inlined
def _row_maxima(matrix: _SlicedMatrix, weights: np.ndarray, values: np.ndarray, index: int) -> Any:
    """Return the largest `weight + values[column]` in each of the eight rows of one slice."""
    sliced, best = vectors(weights, LANES), fill(vectors(values, LANES)[0], np.float32(-np.inf))
    for k in range(matrix.first[index], matrix.first[index + 1]):
        best = maximum(gather(values, matrix.columns, k) + sliced[np.uint64(k)], best)
    return best


@noalloc_kernel
def _backward_pass(
    entries: _SlicedMatrix,
    transitions: np.ndarray,
    exits: _SlicedMatrix,
    rewards: np.ndarray,
    columns: np.ndarray,
    scores: np.ndarray,
    scale: np.float32,
    by_column: np.ndarray,
    futures: np.ndarray,
) -> None:
    """Fill all but the last row of `futures` `[T + 1, clusters]` with backward Viterbi scores.

    Each step is two products of a sparse matrix and a vector, with the maximum in place of the sum.
    `entries`, whose weights are `transitions`, has a row for each pdf-id in `columns`. `exits` has
    a row for each cluster. Each frame is normalised by its best score. `by_column` is scratch.
    """
    for t in range(len(scores) - 1, -1, -1):
        sums, now = vectors(by_column, LANES), vectors(futures[t], LANES)
        peaks = fill(sums[0], np.float32(-1e30))  # finite, to avoid NaN in an impossible frame
        for index in range(len(sums)):
            own = scale * gather(scores[t], columns, index)
            sums[index] = _row_maxima(entries, transitions, futures[t + 1], index) + own
            peaks = maximum(sums[index], peaks)
        best = reduce_max(peaks)
        for index in range(len(now)):
            now[index] = _row_maxima(exits, rewards, by_column, index) - best
