"""Acoustic look-ahead: how well the frames to come suit each state.

A sketch of the graph merges states into a few thousand kinds, and forgets the words. One backward
pass over it gives each kind's best future. A token that is about to do badly is then pruned before
it has cost anything. The futures steer pruning only, and change no path's score.
"""

from typing import NamedTuple

import numpy as np

from seqmodels.ops.cpu.compiled import lean_kernel
from seqmodels.ops.graph import Graph

HOP_COST = 2.5  # of entering a unit, in place of what the forgotten words would charge


class LookaheadGraph(NamedTuple):
    """Kinds read columns, and columns lead to kinds."""

    kind_of: np.ndarray  # [S]
    reads: np.ndarray  # [R,2] of (column, kind)
    leads: np.ndarray  # [L,3] of (kind, column, transition)
    costs: np.ndarray  # [kinds]

    @classmethod
    def of(cls, graph: Graph, unit_of: np.ndarray) -> "LookaheadGraph":
        """A state that loops is of its column's kind, and a junction of its two units'.

        `unit_of` [U] names the unit that each column belongs to.
        """
        before, after = np.zeros((2, graph.n_states), np.int64)
        before[graph.destination] = after[graph.source] = unit_of[graph.column]
        loops = graph.source == graph.destination
        keys = len(unit_of) * (1 + before) + after
        keys[graph.source[loops]] = graph.column[loops]
        keys, kind_of = np.unique(keys, return_inverse=True)
        reads = _distinct(graph.column, kind_of[graph.source])
        leads = _distinct(kind_of[graph.destination], graph.column, graph.transition)
        costs = (HOP_COST * (keys >= len(unit_of))).astype(np.float32)
        return cls(kind_of.astype(np.int32), reads, leads, costs)

    def futures(self, scores: np.ndarray, transitions: np.ndarray, scale: float) -> np.ndarray:
        """Each kind's [T,kinds] after each frame of scores [T,U]: at most 0, and 0 at the end."""
        futures = np.empty((len(scores) + 1, len(self.costs)), np.float32)
        weights = transitions[self.leads[:, 2]].astype(np.float32)
        _fill(
            self, weights, scores, np.float32(scale), np.empty(scores.shape[1], np.float32), futures
        )
        return futures[1:]


def _distinct(*fields: np.ndarray) -> np.ndarray:
    shape = [int(field.max(initial=0)) + 2 for field in fields]
    keys = np.unique(np.ravel_multi_index([field + 1 for field in fields], shape))
    return np.stack(np.unravel_index(keys, shape), 1).astype(np.int32) - 1


@lean_kernel
def _fill(
    sketch: LookaheadGraph,
    weights: np.ndarray,
    scores: np.ndarray,
    scale: np.float32,
    by_column: np.ndarray,
    futures: np.ndarray,
) -> None:
    _, reads, leads, costs = sketch
    for kind in range(len(costs)):
        futures[len(scores), kind] = 0
    for t in range(len(scores) - 1, -1, -1):
        now, later = futures[t], futures[t + 1]
        for column in range(len(by_column)):
            by_column[column] = -np.inf
        for lead in range(len(leads)):
            source, value = np.uint32(leads[lead, 1]), later[np.uint32(leads[lead, 0])]
            by_column[source] = max(by_column[source], value + weights[lead])
        best = -1e30  # finite, so that a frame that no state can take gives no NaN
        for column in range(len(by_column)):
            by_column[column] += scale * np.float32(scores[t, column])
            best = max(best, by_column[column])
        for kind in range(len(costs)):
            now[kind] = -np.inf
        for read in range(len(reads)):
            reader = np.uint32(reads[read, 1])
            now[reader] = max(now[reader], by_column[np.uint32(reads[read, 0])])
        for kind in range(len(costs)):
            now[kind] -= best + costs[kind]
