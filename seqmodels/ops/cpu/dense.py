"""Turns a dense graph into a transition matrix, and runs the dense kernels on it."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense_kernels
from seqmodels.ops.cpu.compiled import denormals_flushed, in_threads, scratch
from seqmodels.ops.cpu.dense_kernels import BLOCK, Model, Places, Room
from seqmodels.ops.cpu.lanes import aligned_empty
from seqmodels.ops.cpu.sparse_kernels import FLOOR, LOWEST, TOLERANCE, Results
from seqmodels.ops.graph import NONE

MAX_STATES = 256  # the kernels are compiled for each power of two
BOUNDS = {4: (1e-33, 1e-7), 8: (FLOOR, TOLERANCE)}  # the floor and the tolerance, by bytes
FRAMES_PER_THREAD = 2048  # fewer are not worth waking a thread for

_known: WeakKeyDictionary[GraphBatch, tuple[Places, np.ndarray]] = WeakKeyDictionary()


def n_lanes(n_states: int) -> int:
    return max(4, 1 << (n_states - 1).bit_length())


def model_of(table: np.ndarray, final: Any, dtype: np.dtype, logs: bool = False) -> Model:
    """From the entry, then the matrix's rows [1+N,N], and the final weights [N]."""
    n, size = table.shape[1], n_lanes(table.shape[1])
    rows = aligned_empty((2 * size + 2, size), dtype)
    rows.fill(-np.inf if logs else 0)
    entry, matrix, transposed, ends = rows[0], rows[1 : size + 1], rows[size + 1 : -1], rows[-1]
    rows[: n + 1, :n], transposed[:n, :n], ends[:n] = table, table[1:].T, final
    return Model(tuple(range(size)), entry, matrix, transposed, ends, *BOUNDS[dtype.itemsize])


def room_for(n_frames: int, size: int, dtype: np.dtype) -> Room:
    """This thread's, until it next asks."""
    rows = scratch("trellis", (2 * n_frames + BLOCK + 3, size), dtype)
    ahead, futures, block = rows[:n_frames], rows[n_frames : 2 * n_frames], rows[2 * n_frames : -2]
    return Room(ahead, futures, block, rows[-2:], np.zeros((size, size)))


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    best: bool,
) -> np.ndarray:
    """Write the results that these kernels can vouch for. Returns the other sequences."""
    places, recurs = _places(graphs)
    n = len(places.state)
    # Each arc may be a later one of a path, or its first.
    roles = (
        np.where(recurs, weights, -np.inf),
        graphs.start.numpy()[graphs.source.numpy()] + weights,
    )
    ends = graphs.final.numpy()[places.state]
    scales = [float(logs.max(initial=LOWEST)) for logs in (*roles, ends)]
    logs, ends = np.stack(roles) - np.array(scales[:2])[:, None], ends - scales[2]
    cells = np.stack([(places.source + 1) * n + places.destination, places.destination]).ravel()
    if best:
        order = np.lexsort((-logs.ravel(), cells))
        winners = order[np.diff(cells[order], prepend=NONE) > 0]
        rows, columns = np.divmod(cells[winners].astype(int), n)
        table, arcs = np.full((n + 1, n), -np.inf), np.zeros((n_lanes(n) + 1, n_lanes(n)), np.int64)
        table[rows, columns], arcs[rows - 1, columns] = logs.flat[winners], winners % len(weights)
        kernel, parts = dense_kernels.best_paths, arcs
    else:
        shares = np.exp(logs)
        table = np.bincount(cells, shares.ravel(), (n + 1) * n).reshape(n + 1, n)
        shares[1] /= table[0, places.destination].clip(FLOOR)
        kernel, parts, ends = dense_kernels.sum_paths, shares, np.exp(ends)
    model = model_of(table, ends, scores.dtype, logs=best)
    results.totals.fill(np.nan)

    def work(thread: int, n_threads: int) -> None:
        room = room_for(scores.shape[1], n_lanes(n), scores.dtype)
        mine = share_of(lengths, thread, n_threads)
        with denormals_flushed():
            kernel(model, places, scores, lengths, mine, results, parts, room)

    in_threads(work, min(len(lengths), lengths.sum() // FRAMES_PER_THREAD))
    results.totals[:] += (lengths - 1) * scales[0] + scales[1] + scales[2]
    others = np.flatnonzero(~np.isfinite(results.totals))
    results.paths[others] = NONE
    return others


def share_of(lengths: np.ndarray, thread: int, n_threads: int) -> np.ndarray:
    """A run of the sequences that have frames, with about an equal part of all frames."""
    reached = lengths.cumsum()
    owner = (reached - lengths // 2 - 1) * n_threads // max(lengths.sum(), 1)
    return np.flatnonzero((owner == thread) & (lengths > 0))


def _places(graphs: GraphBatch) -> tuple[Places, np.ndarray]:
    """The model has the states that arcs enter. Also returns which arcs leave such a state [A]."""
    if graphs not in _known:
        state, arc, destination = np.unique(graphs.destination.numpy(), True, True)
        place = np.full(graphs.max_states, NONE)
        place[state] = np.arange(len(state))
        source, column = place[graphs.source.numpy()], graphs.column.numpy()[arc]
        in_order = np.array_equal(column, np.arange(n_lanes(len(state))))
        indices = (x.astype(np.uint32) for x in (state, column, source.clip(0), destination))
        _known[graphs] = Places(in_order, *indices), source != NONE
    return _known[graphs]
