"""Acoustic look-ahead: an estimate of how well the coming frames suit each state.

The decoding graph is reduced to a few thousand clusters of states, without word identities. One
backward Viterbi pass over the reduced graph gives each cluster's best future score at each frame.
The beam search adds that score to its tokens, and so prunes early those that are about to do badly.
Future scores affect only pruning, and change no complete path's score.
"""

from typing import NamedTuple

import numpy as np

from seqmodels.ops.cpu.compiled import noalloc_kernel
from seqmodels.ops.graph import Graph

JUNCTION_COST = 2.5  # nats for passing between units, in place of the language model's cost


class LookaheadGraph(NamedTuple):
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
        entries = _unique_rows(cluster_of[graph.destination], graph.column, graph.transition)
        costs = (JUNCTION_COST * (keys >= len(unit_of))).astype(np.float32)
        return cls(cluster_of.astype(np.int32), exits, entries, costs)

    def futures(self, scores: np.ndarray, transitions: np.ndarray, scale: float) -> np.ndarray:
        """Return the backward Viterbi score of each cluster of graph states, `[T, clusters]`.

        Row `t` covers the frames after `t`. `scores` `[T, U]` are multiplied by `scale`, and
        `transitions` must be scaled already. The results are relative to the best in each frame,
        so they are at most 0. The last row is 0.
        """
        futures = np.empty((len(scores) + 1, len(self.costs)), np.float32)
        weights = transitions[self.entries[:, 2]].astype(np.float32)
        by_column = np.empty(scores.shape[1], np.float32)
        _backward_pass(self, weights, scores, np.float32(scale), by_column, futures)
        return futures[1:]


def _unique_rows(*fields: np.ndarray) -> np.ndarray:
    """Return the sorted distinct rows `[N, len(fields)]` of integer columns that may have -1."""
    shape = [int(field.max(initial=0)) + 2 for field in fields]
    keys = np.unique(np.ravel_multi_index([field + 1 for field in fields], shape))
    return np.stack(np.unravel_index(keys, shape), 1).astype(np.int32) - 1


@noalloc_kernel
def _backward_pass(
    graph: LookaheadGraph,
    weights: np.ndarray,
    scores: np.ndarray,
    scale: np.float32,
    by_column: np.ndarray,
    futures: np.ndarray,
) -> None:
    """Fill `futures` `[T + 1, clusters]` with backward Viterbi scores on a `LookaheadGraph`.

    Each frame is normalised by its best score. `weights` has a transition weight for each row of
    `graph.entries`. `by_column` is scratch space with an entry for each pdf-id.
    """
    _, exits, entries, costs = graph
    for cluster in range(len(costs)):
        futures[len(scores), cluster] = 0
    for t in range(len(scores) - 1, -1, -1):
        now, later = futures[t], futures[t + 1]
        for column in range(len(by_column)):
            by_column[column] = -np.inf
        for entry in range(len(entries)):
            source, value = np.uint32(entries[entry, 1]), later[np.uint32(entries[entry, 0])]
            by_column[source] = max(by_column[source], value + weights[entry])
        best = -1e30  # finite, to avoid NaN in a frame that is impossible in every state
        for column in range(len(by_column)):
            by_column[column] += scale * np.float32(scores[t, column])
            best = max(best, by_column[column])
        for cluster in range(len(costs)):
            now[cluster] = -np.inf
        for index in range(len(exits)):
            target = np.uint32(exits[index, 1])
            now[target] = max(now[target], by_column[np.uint32(exits[index, 0])])
        for cluster in range(len(costs)):
            now[cluster] -= best + costs[cluster]
