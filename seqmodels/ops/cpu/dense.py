"""Forward-backward and Viterbi for fully connected HMMs: the packing of their inputs for Numba."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.weak_cache import weak_cache
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense_kernels as kernels
from seqmodels.ops.cpu.chunks import History
from seqmodels.ops.cpu.compiled import pooled_empty, scratch
from seqmodels.ops.cpu.dense_kernels import GraphIndices, Weights
from seqmodels.ops.cpu.dense_threads import Recursion
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.cpu.sparse_kernels import FLOOR, LOWEST, TOLERANCE, Results
from seqmodels.ops.cpu.tiles import rows_that_fit
from seqmodels.ops.graph import NONE

MAX_STATES = 256  # the kernels are compiled for each power of two
BOUNDS = {4: (1e-33, 1e-7), 8: (FLOOR, TOLERANCE)}  # (underflow floor, tolerance) by float size

_NO_SHARES = np.empty((2, 0))


class EStep(NamedTuple):
    """The result of `matrix_statistics`."""

    total: float  # the batch's log-likelihood
    counts: Array  # [1+N,N] of the initial states and the transitions
    statistics: dict[str, Tensor]  # the emission's


def matrix_posteriors(
    table: Array, scores: Array, lengths: Array
) -> tuple[Array, Array, Array] | None:
    """Run forward-backward for an N-state HMM that is given as a table of probabilities.

    `table` `[1 + N, N]` is the initial distribution followed by the transition matrix, and `scores`
    is `[B, T, N]`. Returns log-likelihoods `[B]`, state posteriors `[B, T, N]`, and the batch's
    expected counts in the layout of `table`. Returns None if a sequence underflows or has no path,
    in which case the caller must work in log space.
    """
    results = _new_results(scores, columns=pooled_empty(scores.shape, scores.dtype))
    moves = _forward_backward(table, scores.dtype).run(scores, lengths, results).moves
    if not np.add.reduce(results.totals) > -np.inf:
        return None
    return results.totals, results.columns, _counts(moves, table)


def matrix_statistics(
    table: Array, emission: FrameKernel, lengths: Array, history: History
) -> EStep | None:
    """Do as `matrix_posteriors` on an emission's scores, and sum its statistics for EM."""
    emission, results = emission.for_forward_backward(), _new_results(emission)
    recursion = _forward_backward(table, emission.dtype, emission.gives_densities)
    moves, sums = recursion.run(emission, lengths, results, history)
    if not (total := np.add.reduce(results.totals)) > -np.inf:
        return None
    total += emission.log_scale(sums)
    return EStep(total, _counts(moves, table), emission.to_statistics(sums))


def matrix_best_states(log_table: Array, scores: Array | FrameKernel, lengths: Array) -> Array:
    """Return the Viterbi states `[B, T]` of an N-state HMM; -1 on padding and with no path.

    `log_table` `[1 + N, N]` is the log of the initial distribution followed by the log of the
    transition matrix. `scores` is `[B, T, N]`, or the kernel that computes them.
    """
    n, paths = log_table.shape[1], pooled_empty(scores.shape[:2], np.int64)
    results = _new_results(scores, paths=paths)
    weights = _pack_weights(log_table, 0.0, scores.dtype, logs=True)
    viterbi = Recursion(kernels.best_paths, weights, _identity_indices(n), _entered(_n_lanes(n)))
    viterbi.run(scores, lengths, results)
    if not np.isfinite(np.add.reduce(results.totals)):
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
    packed = _pack_weights(table, ends, scores.dtype, viterbi)
    Recursion(kernel, packed, indices, arc_tables).run(scores, lengths, results)
    results.totals[:] += (lengths - 1) * scales[0] + scales[1] + scales[2]
    remaining = np.flatnonzero(~np.isfinite(results.totals))
    results.paths[remaining] = NONE
    return remaining


def _forward_backward(table: Array, dtype: np.dtype, densities: bool = False) -> Recursion:
    """Return the recursion of a plain HMM, whose scores are log scores or else `densities`."""
    indices = _identity_indices(table.shape[1], densities)
    return Recursion(kernels.sum_paths, _pack_weights(table, 1.0, dtype), indices, _NO_SHARES)


def _counts(moves: Array, table: Array) -> Array:
    """Convert `Workspace.moves` to expected counts in the layout of `table`."""
    counts = moves[: len(table), : table.shape[1]].copy()
    counts[1:] *= table[1:]
    return counts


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


def _new_results(scores: Array | FrameKernel, **outputs: Array) -> Results:
    """Return `Results` with totals and the given `outputs` only."""
    n = scores.shape[0]
    none = np.empty((n, 0, 0), scores.dtype)
    columns, paths = outputs.get("columns", none), outputs.get("paths", np.empty((n, 0), np.int64))
    return Results(np.empty(n), columns, none, np.empty((n, 0)), paths)


@cache
def _entered(n_lanes: int) -> Array:
    """Return the `arcs` with which `best_paths` writes each frame's state."""
    return np.tile(np.arange(n_lanes), (n_lanes + 1, 1))


@cache
def _identity_indices(n_states: int, densities: bool = False) -> GraphIndices:
    """Return the `GraphIndices` of a plain HMM, in which state `i` has pdf-id `i`."""
    states = np.arange(n_states, dtype=np.uint32)
    in_order = n_states == _n_lanes(n_states)
    return GraphIndices(in_order, densities, states, states, states[:0], states[:0])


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
    return GraphIndices(in_order, False, *indices), source != NONE
