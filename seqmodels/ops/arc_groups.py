"""Grouping of the arcs of a large graph that a whole batch shares, such as LF-MMI's denominator.

An arc group is all the arcs with the same destination state and score column (pdf-id). The frame's
score is applied once per group, so an arc costs one multiply-add in forward-backward.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.ops.batch import GraphBatch

MIN_ARCS = 2_000  # for a smaller graph, building the tables costs more than it saves


class ArcGroups(NamedTuple):
    """Compressed sparse row tables of a graph's A arcs, by arc group and by source state.

    Each of the K groups contains the arcs that share a destination and a score column. Groups and
    the S states are renumbered by their arc counts, so that consecutive loops have similar lengths.
    """

    first_in: np.ndarray  # [K+1] the offset of each group's arcs in `arc_in` and `source`
    arc_in: np.ndarray  # [A] arc indices in the original graph, sorted by group
    source: np.ndarray  # [A]
    first_out: np.ndarray  # [S+1] the offset of each state's arcs in `arc_out` and `group`
    arc_out: np.ndarray  # [A]
    group: np.ndarray  # [A]
    destination: np.ndarray  # [K]
    column: np.ndarray  # [K]
    state: np.ndarray  # [S] each state's index in the original graph


_cache = WeakTensorKeyDictionary()


def is_worth_grouping(graphs: GraphBatch, scores: Tensor) -> bool:
    """Return whether the batch is not empty and shares one large sparse graph.

    Only then are the kernels that group arcs by destination and score column faster.
    """
    is_shared = graphs.n_graphs == 1 and graphs.max_arcs >= MIN_ARCS
    return is_shared and not graphs.dense and scores.numel() > 0


def arc_groups_of(graphs: GraphBatch) -> ArcGroups:
    """Group the arcs of the batch's single graph by destination state and score column.

    The result is cached for all batches that share the graph's tensors.
    """
    if graphs.source not in _cache:
        fields = graphs.source, graphs.destination, graphs.column
        source, destination, column = (x.numpy(force=True).astype(np.int64) for x in fields)
        state, source, first_out = _sort_by_arc_count(source, graphs.max_states)
        destination = np.argsort(state)[destination]
        keys, group = np.unique(destination * graphs.n_columns + column, return_inverse=True)
        order, group, first_in = _sort_by_arc_count(group, len(keys))
        arc_in, arc_out = np.lexsort((source, group)), np.lexsort((group, source))
        tables = first_in, arc_in, source[arc_in], first_out, arc_out, group[arc_out]
        ends = np.divmod(keys[order], graphs.n_columns)
        _cache[graphs.source] = ArcGroups(*(x.astype(np.uint32) for x in (*tables, *ends, state)))
    return _cache[graphs.source]


def _sort_by_arc_count(owners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Renumber `size` sets of arcs, such as those leaving each state, from the smallest up.

    `owners` `[A]` gives the set of each arc. Returns the old index of each new set `[size]`, the
    renumbered `owners` `[A]`, and the offsets of the sets' arcs once sorted `[size + 1]`.
    """
    counts = np.bincount(owners, minlength=size)
    order = np.argsort(counts, kind="stable")
    return order, np.argsort(order)[owners], np.append(0, counts[order].cumsum())
