"""Forward-backward and Viterbi for fully connected HMMs: input packing and threads for Numba."""

from collections.abc import Callable
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np
from numpy import ndarray as Array

from seqmodels.base.weak_cache import weak_cache
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense_kernels as kernels
from seqmodels.ops.cpu.compiled import denormals_flushed, pooled_empty, run_in_threads, scratch
from seqmodels.ops.cpu.dense_kernels import BLOCK, GraphIndices, Weights, Workspace
from seqmodels.ops.cpu.sparse_kernels import FLOOR, LOWEST, TOLERANCE, Results
from seqmodels.ops.cpu.tiles import rows_that_fit
from seqmodels.ops.graph import NONE

MAX_STATES = 256  # the kernels are compiled for each power of two
BOUNDS = {4: (1e-33, 1e-7), 8: (FLOOR, TOLERANCE)}  # (underflow floor, tolerance) by float size
FRAMES_PER_THREAD = 2048  # fewer are not worth waking a thread for

_NO_SHARES = np.empty((2, 0))


def matrix_posteriors(
    table: Array, scores: Array, lengths: Array
) -> tuple[Array, Array, Array] | None:
    """Run forward-backward for an N-state HMM that is given as a table of probabilities.

    `table` `[1 + N, N]` is the initial distribution followed by the transition matrix, and `scores`
    is `[B, T, N]`. Returns log-likelihoods `[B]`, state posteriors `[B, T, N]`, and the batch's
    expected counts in the layout of `table`. Returns None if a sequence underflows or has no path,
    in which case the caller must work in log space.
    """
    n = table.shape[1]
    totals, columns = np.empty(len(scores)), pooled_empty(scores.shape, scores.dtype)
    results = Results(totals, columns, *_empty_results(len(scores), scores.dtype)[2:])
    weights, indices = _pack_weights(table, 1.0, scores.dtype), _identity_indices(n)
    move_sums = _run(kernels.sum_paths, weights, indices, scores, lengths, results, _NO_SHARES)
    if not np.add.reduce(totals) > -np.inf:
        return None
    counts = np.empty((n + 1, n))
    np.add.reduce(columns[:, 0], 0, float, out=counts[0])
    np.multiply(move_sums[:n, :n], table[1:], out=counts[1:])
    return totals, columns, counts


def matrix_best_states(log_table: Array, scores: Array, lengths: Array) -> Array:
    """Return the Viterbi states `[B, T]` of an N-state HMM; -1 on padding and with no path.

    `log_table` `[1 + N, N]` is the log of the initial distribution followed by the log of the
    transition matrix, and `scores` is `[B, T, N]`.
    """
    n, paths = log_table.shape[1], np.full(scores.shape[:2], NONE, np.int64)
    results = _empty_results(len(scores), scores.dtype)
    results = results._replace(totals=np.empty(len(scores)), paths=paths)
    weights = _pack_weights(log_table, 0.0, scores.dtype, logs=True)
    entered = np.tile(np.arange(_n_lanes(n)), (_n_lanes(n) + 1, 1))
    _run(kernels.best_paths, weights, _identity_indices(n), scores, lengths, results, entered)
    paths[~np.isfinite(results.totals)] = NONE
    return paths


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: Array,
    scores: Array,
    lengths: Array,
    viterbi: bool,
) -> Array:
    """Run forward-backward or Viterbi on a batch's one fully connected graph, into `results`.

    Returns the indices of the sequences that underflowed or have no finite total, which the caller
    must recompute with `sparse.fill`.
    """
    indices, can_recur = _graph_indices(graphs)
    n, size = len(indices.state), _n_lanes(len(indices.state))
    indices = indices._replace(in_order=indices.in_order and scores.shape[2] == size)
    # Each arc has one weight as a later arc of a path, and another as the first arc.
    as_first = graphs.start.numpy()[graphs.source.numpy()] + weights
    arc_weights = np.where(can_recur, weights, -np.inf), as_first
    ends = graphs.final.numpy()[indices.state]
    scales = [float(logs.max(initial=LOWEST)) for logs in (*arc_weights, ends)]
    logs, ends = np.stack(arc_weights) - np.array(scales[:2])[:, None], ends - scales[2]
    cells = np.stack([(indices.source + 1) * n + indices.destination, indices.destination]).ravel()
    if viterbi:
        order = np.lexsort((-logs.ravel(), cells))
        winners = order[np.diff(cells[order], prepend=NONE) > 0]
        rows, columns = np.divmod(cells[winners].astype(int), n)
        table, arcs = np.full((n + 1, n), -np.inf), np.zeros((size + 1, size), np.int64)
        table[rows, columns], arcs[rows - 1, columns] = logs.flat[winners], winners % len(weights)
        kernel, arc_tables = kernels.best_paths, arcs
    else:
        shares = np.exp(logs)
        table = np.bincount(cells, shares.ravel(), (n + 1) * n).reshape(n + 1, n)
        shares[1] /= table[0, indices.destination].clip(FLOOR)
        kernel, arc_tables, ends = kernels.sum_paths, shares, np.exp(ends)
    results.totals.fill(np.nan)
    packed = _pack_weights(table, ends, scores.dtype, viterbi)
    _run(kernel, packed, indices, scores, lengths, results, arc_tables)
    results.totals[:] += (lengths - 1) * scales[0] + scales[1] + scales[2]
    remaining = np.flatnonzero(~np.isfinite(results.totals))
    results.paths[remaining] = NONE
    return remaining


def _run(
    kernel: Callable[..., None],
    weights: Weights,
    indices: GraphIndices,
    scores: Array,
    lengths: Array,
    results: Results,
    arc_tables: Array,
) -> Array:
    """Run a forward-backward or Viterbi `kernel`, with a share of the sequences on each thread.

    Returns the threads' summed `Workspace.moves`. Multiplied element-wise by the transition matrix,
    this gives the expected transition counts.
    """
    n_frames, size = scores.shape[1], len(weights.lanes)

    def work(thread: int, n_threads: int) -> Array:
        rows = scratch("trellis", (2 * n_frames + BLOCK, size), scores.dtype)
        betas, alphas, rest = rows[:n_frames], rows[n_frames : 2 * n_frames], rows[2 * n_frames :]
        memory = Workspace(betas, alphas, rest, np.zeros((size, size)))
        thread_lengths = lengths
        if n_threads > 1:
            middles = lengths.cumsum() - lengths // 2 - 1
            thread_lengths = lengths * (middles * n_threads // max(lengths.sum(), 1) == thread)
        sequences = thread_lengths.nonzero()[0]
        with denormals_flushed():
            kernel(weights, indices, scores, lengths, sequences, results, arc_tables, memory)
        return memory.moves

    max_threads = min(len(scores), len(scores) * n_frames // FRAMES_PER_THREAD)
    return reduce(np.add, run_in_threads(work, max_threads))


def _n_lanes(n_states: int) -> int:
    """Return the SIMD width for an HMM of this many states: the next power of two, at least 4."""
    return max(4, 1 << (n_states - 1).bit_length())


def _pack_weights(table: Array, final: Any, dtype: np.dtype, logs: bool = False) -> Weights:
    """Pad an N-state HMM's initial, transition and final weights to the SIMD vector width.

    `table` `[1 + N, N]` is the initial weights followed by the transition matrix, and `final` is
    `[N]` or a scalar. `logs` says whether they are log weights or probabilities.
    """
    n, size = table.shape[1], _n_lanes(table.shape[1])
    rows = scratch("dense_weights", (2 * size + 2, size), dtype)
    rows.fill(-np.inf if logs else 0)
    entry, matrix, transposed, ends = rows[0], rows[1 : size + 1], rows[size + 1 : -1], rows[-1]
    rows[: n + 1, :n], transposed[:n, :n], ends[:n] = table, table[1:].T, final
    lanes = tuple(range(size)), rows_that_fit(size, size, dtype)
    return Weights(*lanes, entry, matrix, transposed, ends, *BOUNDS[dtype.itemsize])


@lru_cache(maxsize=8)
def _empty_results(n_sequences: int, dtype: np.dtype) -> Results:
    none, counts = np.empty((n_sequences, 0, 0), dtype), np.empty((n_sequences, 0))
    return Results(counts, none, none, counts, np.empty((n_sequences, 0), np.int64))


@cache
def _identity_indices(n_states: int) -> GraphIndices:
    """Return the `GraphIndices` of a plain HMM, in which state `i` has pdf-id `i`."""
    states = np.arange(n_states, dtype=np.uint32)
    return GraphIndices(n_states == _n_lanes(n_states), states, states, states[:0], states[:0])


@weak_cache(maxsize=1)
def _graph_indices(graphs: GraphBatch) -> tuple[GraphIndices, Array]:
    """Return indices from a fully connected graph's states and arcs into its transition matrix.

    The matrix covers only the states that some arc enters. Also returns a mask `[A]` of the arcs
    that leave such a state. Other arcs can only start a path.
    """
    state, arc, destination = np.unique(graphs.destination.numpy(), True, True)
    lane = np.full(graphs.max_states, NONE)
    lane[state] = np.arange(len(state))
    source, column = lane[graphs.source.numpy()], graphs.column.numpy()[arc]
    in_order = np.array_equal(column, np.arange(_n_lanes(len(state))))
    indices = (x.astype(np.uint32) for x in (state, column, source.clip(0), destination))
    return GraphIndices(in_order, *indices), source != NONE
