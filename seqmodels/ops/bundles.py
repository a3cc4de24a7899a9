"""A large graph that a whole batch shares, laid out for the kernels that want no arc counts.

A bundle is all the arcs that read one column and enter one state. Its frame score is applied once,
so an arc costs one multiply-add, and posteriors are needed only of bundles. In the denominator of
lattice-free MMI, a bundle holds several arcs.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.ops.batch import GraphBatch

MIN_ARCS = 2_000  # a smaller graph does not repay the tables


class Bundles(NamedTuple):
    """K bundles of A arcs between S states. Both are numbered by their numbers of arcs, so that
    neighbours' loops are as long."""

    first_in: np.ndarray  # [K+1], where each bundle's arcs begin in the next two
    arc_in: np.ndarray  # [A], an arc's place in the graph
    source: np.ndarray  # [A]
    first_out: np.ndarray  # [S+1], where the arcs out of each state begin in the next two
    arc_out: np.ndarray  # [A]
    bundle: np.ndarray  # [A]
    destination: np.ndarray  # [K]
    column: np.ndarray  # [K]
    state: np.ndarray  # [S], a state's number in the graph


_known = WeakTensorKeyDictionary()


def suits(graphs: GraphBatch, scores: Tensor) -> bool:
    is_shared = graphs.n_graphs == 1 and graphs.max_arcs >= MIN_ARCS
    return is_shared and not graphs.dense and scores.numel() > 0


def bundles_of(graphs: GraphBatch) -> Bundles:
    """Made once for all the batches that share the graph's tensors."""
    if graphs.source not in _known:
        fields = graphs.source, graphs.destination, graphs.column
        source, destination, column = (x.numpy(force=True).astype(np.int64) for x in fields)
        state, source, first_out = _by_count(source, graphs.max_states)
        destination = np.argsort(state)[destination]
        keys, bundle = np.unique(destination * graphs.n_columns + column, return_inverse=True)
        order, bundle, first_in = _by_count(bundle, len(keys))
        arc_in, arc_out = np.lexsort((source, bundle)), np.lexsort((bundle, source))
        tables = first_in, arc_in, source[arc_in], first_out, arc_out, bundle[arc_out]
        ends = np.divmod(keys[order], graphs.n_columns)
        _known[graphs.source] = Bundles(*(x.astype(np.uint32) for x in (*tables, *ends, state)))
    return _known[graphs.source]


def _by_count(owners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Renumber the arcs' owners [A]: the old numbers, the new owners, and their first arcs."""
    counts = np.bincount(owners, minlength=size)
    order = np.argsort(counts, kind="stable")
    return order, np.argsort(order)[owners], np.append(0, counts[order].cumsum())
