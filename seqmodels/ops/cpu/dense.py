"""Runs the dense kernels on a transition matrix, or on a graph that can be turned into one."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.compiled import denormals_flushed, in_threads, recycled, scratch
from seqmodels.ops.cpu.dense_kernels import (
    BLOCK,
    GraphIndices,
    Weights,
    Workspace,
    best_paths,
    sum_paths,
)
from seqmodels.ops.cpu.sparse_kernels import FLOOR, LOWEST, TOLERANCE, Results
from seqmodels.ops.cpu.tiles import rows_that_fit
from seqmodels.ops.graph import NONE

MAX_STATES = 256  # the kernels are compiled for each power of two
BOUNDS = {4: (1e-33, 1e-7), 8: (FLOOR, TOLERANCE)}  # the floor and the tolerance, by bytes
FRAMES_PER_THREAD = 2048  # fewer are not worth waking a thread for

_NO_SHARES = np.empty((2, 0))
_known: WeakKeyDictionary[GraphBatch, tuple[GraphIndices, np.ndarray]] = WeakKeyDictionary()


def matrix_posteriors(
    table: np.ndarray, scores: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Totals [B], posteriors [B,T,N] and all sequences' counts [1+N,N], or None if a sequence
    needs log space. `table` [1+N,N] has the probabilities of the start, then of each state's moves.
    """
    n, totals, columns = table.shape[1], np.empty(len(scores)), recycled(scores.shape, scores.dtype)
    results = Results(totals, columns, *_no_results(len(scores), scores.dtype)[2:])
    weights = _weights(table, 1.0, scores.dtype)
    moves = _run(sum_paths, weights, _own_columns(n), scores, lengths, results, _NO_SHARES)
    if not np.add.reduce(totals) > -np.inf:
        return None
    counts = np.empty((n + 1, n))
    np.add.reduce(columns[:, 0], 0, float, out=counts[0])
    np.multiply(moves[:n, :n], table[1:], out=counts[1:])
    return totals, columns, counts


def matrix_best_states(
    log_table: np.ndarray, scores: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The best states [B,T], NONE on padding and with no path, from the log of such a table."""
    n, paths = log_table.shape[1], np.full(scores.shape[:2], NONE, np.int64)
    results = _no_results(len(scores), scores.dtype)
    results = results._replace(totals=np.empty(len(scores)), paths=paths)
    weights = _weights(log_table, 0.0, scores.dtype, logs=True)
    entered = np.tile(np.arange(_n_lanes(n)), (_n_lanes(n) + 1, 1))
    _run(best_paths, weights, _own_columns(n), scores, lengths, results, entered)
    paths[~np.isfinite(results.totals)] = NONE
    return paths


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    best: bool,
) -> np.ndarray:
    """Write the results that these kernels can vouch for. Returns the other sequences."""
    indices, recurs = _indices(graphs)
    n, size = len(indices.state), _n_lanes(len(indices.state))
    indices = indices._replace(in_order=indices.in_order and scores.shape[2] == size)
    # Each arc may be a later one of a path, or its first.
    roles = (
        np.where(recurs, weights, -np.inf),
        graphs.start.numpy()[graphs.source.numpy()] + weights,
    )
    ends = graphs.final.numpy()[indices.state]
    scales = [float(logs.max(initial=LOWEST)) for logs in (*roles, ends)]
    logs, ends = np.stack(roles) - np.array(scales[:2])[:, None], ends - scales[2]
    cells = np.stack([(indices.source + 1) * n + indices.destination, indices.destination]).ravel()
    if best:
        order = np.lexsort((-logs.ravel(), cells))
        winners = order[np.diff(cells[order], prepend=NONE) > 0]
        rows, columns = np.divmod(cells[winners].astype(int), n)
        table, arcs = np.full((n + 1, n), -np.inf), np.zeros((size + 1, size), np.int64)
        table[rows, columns], arcs[rows - 1, columns] = logs.flat[winners], winners % len(weights)
        kernel, parts = best_paths, arcs
    else:
        shares = np.exp(logs)
        table = np.bincount(cells, shares.ravel(), (n + 1) * n).reshape(n + 1, n)
        shares[1] /= table[0, indices.destination].clip(FLOOR)
        kernel, parts, ends = sum_paths, shares, np.exp(ends)
    results.totals.fill(np.nan)
    _run(
        kernel, _weights(table, ends, scores.dtype, best), indices, scores, lengths, results, parts
    )
    results.totals[:] += (lengths - 1) * scales[0] + scales[1] + scales[2]
    others = np.flatnonzero(~np.isfinite(results.totals))
    results.paths[others] = NONE
    return others


def _run(
    kernel: Callable[..., None],
    weights: Weights,
    indices: GraphIndices,
    scores: np.ndarray,
    lengths: np.ndarray,
    results: Results,
    parts: np.ndarray,
) -> np.ndarray:
    """Give each thread a run of the sequences. Returns the sum of their `Workspace.moves`."""
    n_frames, size = scores.shape[1], len(weights.lanes)

    def work(thread: int, n_threads: int) -> np.ndarray:
        rows = scratch("trellis", (2 * n_frames + BLOCK, size), scores.dtype)
        betas, alphas, rest = rows[:n_frames], rows[n_frames : 2 * n_frames], rows[2 * n_frames :]
        memory = Workspace(betas, alphas, rest, np.zeros((size, size)))
        mine = lengths
        if n_threads > 1:
            middles = lengths.cumsum() - lengths // 2 - 1
            mine = lengths * (middles * n_threads // max(lengths.sum(), 1) == thread)
        with denormals_flushed():
            kernel(weights, indices, scores, lengths, mine.nonzero()[0], results, parts, memory)
        return memory.moves

    moves, *others = in_threads(work, min(len(scores), len(scores) * n_frames // FRAMES_PER_THREAD))
    return sum(others, moves)


def _n_lanes(n_states: int) -> int:
    return max(4, 1 << (n_states - 1).bit_length())


def _weights(table: np.ndarray, final: Any, dtype: np.dtype, logs: bool = False) -> Weights:
    """From the entry, then the matrix's rows [1+N,N], and the final weights [N]."""
    n, size = table.shape[1], _n_lanes(table.shape[1])
    rows = scratch("dense_weights", (2 * size + 2, size), dtype)
    rows.fill(-np.inf if logs else 0)
    entry, matrix, transposed, ends = rows[0], rows[1 : size + 1], rows[size + 1 : -1], rows[-1]
    rows[: n + 1, :n], transposed[:n, :n], ends[:n] = table, table[1:].T, final
    lanes = tuple(range(size)), rows_that_fit(size, size, dtype)
    return Weights(*lanes, entry, matrix, transposed, ends, *BOUNDS[dtype.itemsize])


@lru_cache(maxsize=8)
def _no_results(n_sequences: int, dtype: np.dtype) -> Results:
    none, counts = np.empty((n_sequences, 0, 0), dtype), np.empty((n_sequences, 0))
    return Results(counts, none, none, counts, np.empty((n_sequences, 0), np.int64))


@cache
def _own_columns(n_states: int) -> GraphIndices:
    states = np.arange(n_states, dtype=np.uint32)
    return GraphIndices(n_states == _n_lanes(n_states), states, states, states[:0], states[:0])


def _indices(graphs: GraphBatch) -> tuple[GraphIndices, np.ndarray]:
    """Of the states that arcs enter. Also returns which arcs leave such a state [A]."""
    if graphs not in _known:
        state, arc, destination = np.unique(graphs.destination.numpy(), True, True)
        lane = np.full(graphs.max_states, NONE)
        lane[state] = np.arange(len(state))
        source, column = lane[graphs.source.numpy()], graphs.column.numpy()[arc]
        in_order = np.array_equal(column, np.arange(_n_lanes(len(state))))
        indices = (x.astype(np.uint32) for x in (state, column, source.clip(0), destination))
        _known[graphs] = GraphIndices(in_order, *indices), source != NONE
    return _known[graphs]
