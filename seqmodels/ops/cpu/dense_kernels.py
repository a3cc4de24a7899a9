"""Numba kernels for forward-backward and Viterbi on fully connected HMMs.

The N states are padded to P, one per SIMD lane, and all arcs into a state have the same pdf-id.
Each frame is then one vector-matrix product on scaled probabilities. A tiny floor is added to each
beta to bound the error from underflow. The arithmetic has the scores' own precision, so the caller
must recompute any sequence in which the floor contributes too much to the likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.cpu.simd import argmax, exp, maximum, reduce_max, reduce_sum, vectors
from seqmodels.ops.cpu.sparse_kernels import Results, clear
from seqmodels.ops.cpu.tiles import add_to, broadcast_rows, outer, sum_of_rows, tile_at

BLOCK = 128  # frames whose counts are summed before they go to float64


class Weights(NamedTuple):
    """An HMM's initial, transition and final weights, padded to the SIMD width P and at most 1.

    They are probabilities for forward-backward, and log probabilities for Viterbi.
    """

    lanes: tuple[int, ...]  # range(P); a tuple's length is known at compile time
    rows: tuple[int, ...]  # range(R), where R rows of the matrix fit in registers
    entry: ndarray  # [P] the weight of each state at the first frame
    matrix: ndarray  # [P,P] from row to column
    transposed: ndarray  # [P,P]
    final: ndarray  # [P]
    floor: float  # added to every beta, to bound the underflow
    tolerance: float  # the largest fraction of the total that may be due to the floor


class Workspace(NamedTuple):
    """One thread's working memory for the dense forward-backward and Viterbi kernels."""

    weighted_betas: ndarray  # [T,P] beta times the emission density at the same frame
    alphas: ndarray  # [T,P]; the backward pass leaves the scaled densities here
    posteriors: ndarray  # [BLOCK,P]
    moves: ndarray  # [P,P] float64; times `matrix`, these are the expected transition counts


class GraphIndices(NamedTuple):
    """Index tables between a graph and the N states of its transition matrix.

    `state` and `column` give each matrix state's graph state and score column. `source` and
    `destination` give the matrix states of each of the graph's A arcs.
    """

    in_order: bool  # whether the scores have exactly P columns, and state i uses column i
    state: ndarray  # [N]
    column: ndarray  # [N]
    source: ndarray  # [A]
    destination: ndarray  # [A]


@noalloc_kernel
def sum_paths(
    weights: Weights,
    indices: GraphIndices,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    shares: ndarray,
    work: Workspace,
) -> None:
    """Run scaled forward-backward on the listed `sequences`, and write into `results`.

    `shares[0]` `[A]` is each arc's weight in the transition matrix, and `shares[1]` is its fraction
    of its destination's initial weight. If `results` asks for no arc counts, `work.moves` sums over
    all the sequences. A sequence that loses too much to underflow gets a total of NaN.
    """
    lanes, columns, states, counts = weights.lanes, results.columns, results.states, results.counts
    in_place = indices.in_order and columns.shape[1] > 0
    for b in sequences:
        n_frames = lengths[b]
        rows = _scores_by_state(indices, scores[b], n_frames, work.alphas, lanes)
        log_total, first_total = _backward(weights, rows, n_frames, work)
        floor_mass = weights.floor / first_total
        clear(columns[b, n_frames if in_place else 0 :])
        for a in range(counts.shape[1]):
            work.moves[indices.source[a], indices.destination[a]] = 0.0
        for low in range(0, n_frames, BLOCK):
            high = min(low + BLOCK, n_frames)
            block = columns[b, low:high] if in_place else work.posteriors
            floor_mass += _forward(weights, low, high, n_frames, first_total, block, work)
            for a in range(counts.shape[1] if low == 0 else 0):
                counts[b, a] = shares[1, a] * block[0, indices.destination[a]]
            for i in range(len(indices.column) if columns.shape[1] and not in_place else 0):
                output, column = columns[b, low:high], indices.column[i]
                for t in range(high - low):
                    output[t, column] += block[t, i]
            for i in range(len(indices.state) if states.shape[1] else 0):
                for t in range(low, high):
                    states[b, t, indices.state[i]] = block[t - low, i]
        for a in range(counts.shape[1]):
            counts[b, a] += shares[0, a] * work.moves[indices.source[a], indices.destination[a]]
        results.totals[b] = log_total if floor_mass < weights.tolerance else np.nan


@noalloc_kernel
def best_paths(
    weights: Weights,
    indices: GraphIndices,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    arcs: ndarray,
    work: Workspace,
) -> None:
    """Run Viterbi on the listed `sequences`, and write their scores and paths into `results`.

    `arcs` `[P + 1, P]` gives the value to write in the path for each pair of states, usually the
    index of the arc between them. Its last row is for the first frame.
    """
    lanes = weights.lanes
    matrix, transposed = vectors(weights.matrix, lanes), vectors(weights.transposed, lanes)
    table, weighted = work.weighted_betas, vectors(work.weighted_betas, lanes)
    for b in sequences:
        rows = vectors(_scores_by_state(indices, scores[b], lengths[b], table, lanes), lanes)
        shift, beta = 0.0, vectors(weights.final, lanes)[0]
        for t in range(lengths[b] - 1, -1, -1):
            top = _max_or_nan(rows[t])
            beta, shift = beta + (rows[t] - top), shift + top
            if t % 16 == 0:  # renormalise often enough to keep the precision
                peak = reduce_max(beta)
                beta, shift = beta - peak, shift + peak
            weighted[t] = beta
            even = odd = -np.inf
            for i in range(0, len(lanes), 2):
                even = maximum(table[t, i] + transposed[i], even)
                odd = maximum(table[t, i + 1] + transposed[i + 1], odd)
            beta = maximum(even, odd)
        entering, state = vectors(weights.entry, lanes)[0], len(lanes)
        results.totals[b] = shift + reduce_max(entering + weighted[0])
        for t in range(lengths[b]):
            following = argmax(entering + weighted[t])
            results.paths[b, t] = arcs[state, following]
            entering, state = matrix[following], following


@subroutine
def _backward(weights: Weights, scores: ndarray, n_frames: int, work: Workspace) -> tuple[Any, Any]:
    """Run the scaled backward pass of a dense HMM on scores `[T, P]`, filling `work`.

    Returns the log-likelihood, and the likelihood in the scale of the first frame's betas.
    """
    lanes, last = weights.lanes, n_frames - 1
    weighted, densities = vectors(work.weighted_betas, lanes), vectors(work.alphas, lanes)
    shift, scale = _exponentiate(vectors(scores, lanes)[:n_frames], densities), 1.0
    weighted[last] = after = densities[last] * vectors(weights.final, lanes)[0]
    for t in range(last - 1, -1, -1):
        # Scaling by the next frame's sum lets the division overlap with the matrix product.
        at, norm = np.uint64(t), reduce_sum(after)
        densities[at] = density = densities[at] / norm
        beta = _vecmat(weights, work.weighted_betas, t + 1, weights.transposed) + weights.floor
        weighted[at] = after = beta * density
        scale *= norm
        if not 1e-15 < scale < 1e15:  # a logarithm for every frame would be slow
            shift, scale = shift + math.log(scale), 1.0
    first_total = reduce_sum(vectors(weights.entry, lanes)[0] * after) + weights.floor
    return shift + math.log(scale) + math.log(first_total), first_total


@inlined
def _exponentiate(scores: ndarray, densities: ndarray) -> float:
    """Write `exp(score - frame's maximum)` into `densities`, and return the sum of the maxima.

    The result is NaN if any score is. This is a separate pass because the latency of `exp` would
    stall the recursion.
    """
    shift = nan_check = 0.0
    for t in range(len(scores)):
        top, nan_check = reduce_max(scores[t]), nan_check + scores[t]
        densities[t], shift = exp(scores[t] - top), shift + top
    return np.nan if math.isnan(reduce_sum(nan_check)) else shift


@subroutine
def _forward(
    weights: Weights,
    low: int,
    high: int,
    n_frames: int,
    first_total: float,
    block: ndarray,
    work: Workspace,
) -> float:
    """Run the forward pass of a fully connected HMM over frames `low` to `high`.

    Writes their state posteriors into `block`, and adds their transitions to `work.moves`. Returns
    the fraction of the likelihood that is due to the floor added to these betas against underflow.
    """
    lanes, alpha_sum = weights.lanes, 0.0
    alphas, weighted = vectors(work.alphas, lanes), vectors(work.weighted_betas, lanes)
    posteriors = vectors(block, lanes)
    if low == 0:
        entering = vectors(weights.entry, lanes)[0] / first_total
        posteriors[0] = entering * weighted[0]
        alphas[0] *= entering
    low, first = max(low, 1), low
    for t in range(low, high):
        at = np.uint64(t)
        alpha_sum += alphas[np.uint64(t - 1)]
        entering = _vecmat(weights, work.alphas, t - 1, weights.matrix)
        posteriors[np.uint64(t - first)] = entering * weighted[at]
        alphas[at] *= entering
    _add_moves(weights, low, high, work)
    if high < n_frames:
        alphas[high - 1] /= reduce_sum(posteriors[high - 1 - first])  # stops rounding drift
    return reduce_sum(alpha_sum) * weights.floor


@inlined
def _add_moves(weights: Weights, low: int, high: int, work: Workspace) -> None:
    """Accumulate the transition statistics of frames `low` to `high` into `work.moves`.

    Each frame adds `outer(alpha[t - 1], emission[t] * beta[t])`.
    """
    size, after = len(weights.lanes), vectors(work.weighted_betas, weights.lanes)
    for i in range(0, size, len(weights.rows)):
        sums = 0.0
        for t in range(low, high):
            sums += outer(work.alphas, (t - 1) * size + i, weights.rows, after[np.uint64(t)])
        add_to(work.moves, i * size, sums)


@inlined
def _scores_by_state(
    indices: GraphIndices, scores: ndarray, n_frames: int, buffer: ndarray, lanes: tuple[int, ...]
) -> ndarray:
    """Return a sequence's emission scores by HMM state, padded to the SIMD width P: `[T, P]`.

    The result is `scores` itself if it already has that layout, and otherwise a copy in `buffer`.
    """
    if indices.in_order:
        return scores
    for t in range(n_frames):
        vectors(buffer, lanes)[t] = -np.inf
        for i in range(len(indices.column)):
            buffer[t, i] = scores[t, indices.column[i]]
    return buffer


@inlined
def _max_or_nan(scores: Any) -> float:
    """Return the maximum of a SIMD vector, or NaN if any element is NaN."""
    return np.nan if math.isnan(reduce_sum(scores)) else reduce_max(scores)


@inlined
def _vecmat(weights: Weights, values: ndarray, t: int, matrix: ndarray) -> Any:
    """Return `values[t] @ matrix`, using several independent partial sums to hide latency."""
    lanes, rows = weights.lanes, weights.rows
    sums = broadcast_rows(values, t * len(lanes), rows, lanes) * tile_at(matrix, 0, rows, lanes)
    for i in range(len(rows), len(lanes), len(rows)):
        part = tile_at(matrix, i * len(lanes), rows, lanes)
        sums += broadcast_rows(values, t * len(lanes) + i, rows, lanes) * part
    return sum_of_rows(sums, lanes)
