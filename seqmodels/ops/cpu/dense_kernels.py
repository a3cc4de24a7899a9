"""Numba kernels for forward-backward and Viterbi on fully connected HMMs.

The N states are padded to P, one per SIMD lane, and all arcs into a state have the same pdf-id.
Each frame is then one vector-matrix product on scaled probabilities. A tiny floor is added to each
beta to bound the error from underflow. The arithmetic has the scores' own precision, so the caller
must recompute any sequence in which the floor contributes too much to the likelihood.

Each step waits for the one before, so a group of chunks (see `chunks.py`) take their steps in turn,
which lets the processor overlap them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.chunks import BLOCK
from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.cpu.simd import argmax, exp, maximum, reduce_max, reduce_sum, vectors
from seqmodels.ops.cpu.sparse_kernels import Results, clear
from seqmodels.ops.cpu.tiles import add_to, broadcast_rows, outer, sum_of_rows, tile_at
from seqmodels.ops.graph import NONE

RENORMALISED = 16  # frames between Viterbi's subtractions of the maximum; divides BLOCK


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
    """One thread's working memory for a group of G chunks, which have R frames in all."""

    weighted_betas: ndarray  # [R,P] beta times the emission density at the same frame
    alphas: ndarray  # [R,P]; before the forward pass it has the scaled densities
    posteriors: ndarray  # [G*BLOCK,P]
    norms: ndarray  # [R] what the betas were divided by; the first has the initial weights too
    states: ndarray  # [R] the best path
    moves: ndarray  # [G,1+P,P] float64: initial counts, then transition counts over `matrix`
    edges: ndarray  # [C,2,2,P], shared by the threads; see `chunks.are_joined`


class GraphIndices(NamedTuple):
    """Index tables between a graph and the N states of its transition matrix.

    `state` and `column` give each matrix state's graph state and score column. `source` and
    `destination` give the matrix states of each of the graph's A arcs.
    """

    in_order: bool  # whether the scores have exactly P columns, and state i uses column i
    densities: bool  # whether the scores are already exp(log score - the frame's largest)
    state: ndarray  # [N]
    column: ndarray  # [N]
    source: ndarray  # [A]
    destination: ndarray  # [A]


@noalloc_kernel
def sum_paths(
    weights: Weights,
    indices: GraphIndices,
    scores: ndarray,
    chunks: ndarray,
    results: Results,
    shares: ndarray,
    work: Workspace,
) -> None:
    """Run scaled forward-backward on `chunks`, and write into `results`.

    The totals and counts have a row for each chunk. `shares[0]` `[A]` is each arc's weight in the
    transition matrix, and `shares[1]` is its fraction of its destination's initial weight. If
    `results` asks for no arc counts, `work.moves` sums over all the chunks. A chunk that loses too
    much to underflow gets a total of NaN.
    """
    lanes, totals, counts = weights.lanes, results.totals, results.counts
    alphas, weighted = vectors(work.alphas, lanes), vectors(work.weighted_betas, lanes)
    is_direct = indices.in_order and results.columns.shape[1] > 0
    for first in range(0, len(chunks), len(work.moves)):
        group = chunks[first : first + len(work.moves)]
        longest = _load_scores(indices, scores, group, lanes, work.alphas, totals, True)
        _backward(weights, group, longest, work)
        for low in range(0, longest, BLOCK):
            _forward(weights, group, low, work, results.columns, is_direct)
            for g in range(len(group)):
                chunk, block = group[g], work.posteriors[g * BLOCK :]
                if chunk.low <= low < chunk.high:
                    high = min(low + BLOCK, chunk.high)
                    totals[chunk.number] += _log_scale(weights, chunk, low, high, work)
                    _add_moves(weights, chunk.row + max(low, 1), chunk.row + high, g, work)
                    _store(indices, chunk, low, block[: high - low], results)
                    if low == 0:
                        add_to(work.moves[g], 0, vectors(block, lanes)[0])
        for g in range(len(group)):
            chunk, moves = group[g], work.moves[g]
            for a in range(counts.shape[1]):
                source, destination = 1 + indices.source[a], indices.destination[a]
                later, initial = moves[source, destination], moves[0, destination]
                counts[chunk.number, a] = shares[0, a] * later + shares[1, a] * initial
            if counts.shape[1]:
                clear(moves)
            edges = vectors(work.edges[chunk.number], lanes)
            for side, cut in enumerate((chunk.low, chunk.high)):
                if 0 < cut < chunk.size:
                    at = chunk.row + cut
                    edges[2 * side], edges[2 * side + 1] = alphas[at - 1], weighted[at]


@noalloc_kernel
def best_paths(
    weights: Weights,
    indices: GraphIndices,
    scores: ndarray,
    chunks: ndarray,
    results: Results,
    arcs: ndarray,
    work: Workspace,
) -> None:
    """Run Viterbi on `chunks`, and write each one's score and its part of the path into `results`.

    `arcs` `[P + 1, P]` gives the value to write in the path for each pair of states, usually the
    index of the arc between them. Its last row is for the first frame. At a cut, the state stands
    in for the alphas.
    """
    lanes, totals, states = weights.lanes, results.totals, work.states
    matrix, transposed = vectors(weights.matrix, lanes), vectors(weights.transposed, lanes)
    table, weighted = work.weighted_betas, vectors(work.weighted_betas, lanes)
    for first in range(0, len(chunks), len(work.moves)):
        group = chunks[first : first + len(work.moves)]
        longest = _load_scores(indices, scores, group, lanes, table, totals, None)
        for t in range(longest - 1, -1, -1):
            for chunk in group:
                if t >= chunk.size:
                    continue
                at, after = np.uint64(chunk.row + t), np.uint64(chunk.row + t + 1)
                if t == chunk.size - 1:
                    beta = vectors(weights.final, lanes)[0] if t < chunk.high else 0.0
                else:
                    even = table[after, 0] + transposed[0]
                    odd = table[after, 1] + transposed[1]
                    for i in range(2, len(lanes), 2):
                        even = maximum(table[after, i] + transposed[i], even)
                        odd = maximum(table[after, i + 1] + transposed[i + 1], odd)
                    beta = maximum(even, odd)
                beta += weighted[at]
                if t % RENORMALISED == 0:
                    peak = reduce_max(beta)
                    beta -= peak
                    totals[chunk.number] += peak if chunk.low <= t < chunk.high else 0.0
                weighted[at] = beta
        for chunk in group:
            if chunk.size:
                entering = vectors(weights.entry, lanes)[0] if chunk.low == 0 else 0.0
                states[chunk.row] = argmax(entering + weighted[chunk.row])
                totals[chunk.number] += reduce_max(entering + weighted[chunk.row])
        for t in range(1, longest):
            for chunk in group:
                if t < chunk.high:
                    at, before = np.uint64(chunk.row + t), np.uint64(chunk.row + t - 1)
                    states[at] = argmax(matrix[states[before]] + weighted[at])
        for chunk in group:
            path, own = results.paths[chunk.sequence, chunk.begin :], states[chunk.row :]
            state = own[chunk.low - 1] if chunk.low else np.uint32(len(lanes))
            for t in range(chunk.low, chunk.high):
                path[np.uint64(t)], state = arcs[state, own[np.uint64(t)]], own[np.uint64(t)]
            if chunk.high == chunk.size:
                for t in range(chunk.size, len(path)):
                    path[t] = NONE
            edges = vectors(work.edges[chunk.number], lanes)
            for side, cut in enumerate((chunk.low, chunk.high)):
                if 0 < cut < chunk.size:
                    at = chunk.row + cut
                    edges[2 * side], edges[2 * side + 1] = float(states[at - 1]), weighted[at]


@subroutine
def _load_scores(
    indices: GraphIndices,
    scores: ndarray,
    group: ndarray,
    lanes: tuple[int, ...],
    table: ndarray,
    totals: ndarray,
    exponentiate: bool | None,
) -> int:
    """Copy a group's scores to `table` `[R, P]` by HMM state, less each frame's maximum.

    They become densities unless `exponentiate` is None, for which Numba omits that code.

    A chunk's total becomes the sum of its own frames' maxima, or NaN if it has a NaN score or no
    frames. Returns the size of the longest chunk.
    """
    longest = 0
    for chunk in group:
        given, own = scores[chunk.sequence, chunk.begin :], table[chunk.row :]
        rows, shift, nan_check = vectors(own, lanes), 0.0, 0.0
        if not indices.in_order:
            for t in range(chunk.size):
                rows[t] = 0.0 if indices.densities else -np.inf
                for i in range(len(indices.column)):
                    own[t, i] = given[t, indices.column[i]]
        by_state = vectors(given, lanes) if indices.in_order else rows
        for t in range(chunk.size):
            row, nan_check = by_state[t], nan_check + by_state[t]
            if not indices.densities:
                top = reduce_max(row)
                row, shift = row - top, shift + (top if chunk.low <= t < chunk.high else 0.0)
                if exponentiate is not None:
                    row = exp(row)
            rows[t] = row
        is_valid = chunk.size > 0 and not math.isnan(reduce_sum(nan_check))
        totals[chunk.number], longest = shift if is_valid else np.nan, max(longest, chunk.size)
    return longest


@subroutine
def _backward(weights: Weights, group: ndarray, longest: int, work: Workspace) -> None:
    """Run the scaled backward pass on the densities in `work.alphas`, filling `work`."""
    lanes, norms = weights.lanes, work.norms
    weighted, densities = vectors(work.weighted_betas, lanes), vectors(work.alphas, lanes)
    for t in range(longest - 1, -1, -1):
        for chunk in group:
            at, after = np.uint64(chunk.row + t), np.uint64(chunk.row + t + 1)
            if t < chunk.size - 1:
                # Scaling by the next frame's sum lets the division overlap with the matrix product.
                beta = _vecmat(weights, work.weighted_betas, chunk.row + t + 1, weights.transposed)
                norms[after] = norm = reduce_sum(weighted[after])
                densities[at] = density = densities[at] * (1 / norm)
                weighted[at] = (beta + weights.floor) * density
            elif t == chunk.size - 1:
                beta = vectors(weights.final, lanes)[0] if t < chunk.high else 1.0
                weighted[at] = beta * densities[at]


@subroutine
def _forward(
    weights: Weights, group: ndarray, low: int, work: Workspace, columns: ndarray, is_direct: bool
) -> None:
    """Run the forward pass over a group's next BLOCK frames from `low`, to `work.posteriors`.

    If `is_direct`, each chunk's own posteriors also go to `columns` `[B, T, P]`. Copying them
    afterwards would leave the processor waiting for memory.
    """
    lanes = weights.lanes
    alphas, weighted = vectors(work.alphas, lanes), vectors(work.weighted_betas, lanes)
    posteriors, high = vectors(work.posteriors, lanes), 0
    for g in range(len(group)):
        chunk = group[g]
        high = max(high, min(low + BLOCK, chunk.high))
        if low == 0 and chunk.size:
            entry = vectors(weights.entry, lanes)[0] if chunk.low == 0 else 1.0
            work.norms[chunk.row] = norm = reduce_sum(entry * weighted[chunk.row]) + weights.floor
            posteriors[g * BLOCK] = entry / norm * weighted[chunk.row]
            alphas[chunk.row] *= entry / norm
            if is_direct and chunk.low == 0:
                vectors(columns[chunk.sequence], lanes)[0] = posteriors[g * BLOCK]
        elif low < chunk.high:  # this stops rounding drift
            alphas[chunk.row + low - 1] /= reduce_sum(posteriors[(g + 1) * BLOCK - 1])
    for t in range(max(low, 1), high):
        for g in range(len(group)):
            chunk = group[g]
            if t < chunk.high:
                at = np.uint64(chunk.row + t)
                entering = _vecmat(weights, work.alphas, chunk.row + t - 1, weights.matrix)
                posteriors[np.uint64(g * BLOCK + t - low)] = posterior = entering * weighted[at]
                alphas[at] *= entering
                if is_direct and t >= chunk.low:
                    frame = chunk.sequence * columns.shape[1] + chunk.begin + t
                    vectors(columns, lanes)[np.uint64(frame)] = posterior


@inlined
def _log_scale(weights: Weights, chunk: Any, low: int, high: int, work: Workspace) -> float:
    """Return the sum of the log norms of a chunk's frames `low` to `high`.

    It is NaN if too much of the likelihood is due to the floor that was added to their betas.
    """
    alphas, norms = vectors(work.alphas[chunk.row :], weights.lanes), work.norms[chunk.row :]
    shift, scale, alpha_sum = 0.0, 1.0, 0.0
    for t in range(low, high):
        norm = norms[np.uint64(t)]
        if 1e-280 < scale * norm < 1e280:
            scale *= norm
        else:  # a logarithm for every frame would be slow
            shift, scale = shift + math.log(scale) + math.log(norm), 1.0
        alpha_sum += alphas[np.uint64(t)] if t < chunk.size - 1 else 0.0
    floor_mass = weights.floor * (reduce_sum(alpha_sum) + (1 / norms[0] if low == 0 else 0.0))
    is_exact = floor_mass * chunk.size < weights.tolerance * (high - low)
    return shift + math.log(scale) if is_exact else np.nan


@inlined
def _add_moves(weights: Weights, low: int, high: int, g: int, work: Workspace) -> None:
    """Accumulate the transition statistics of rows `low` to `high` into `work.moves[g]`.

    Each frame adds `outer(alpha[t - 1], emission[t] * beta[t])`.
    """
    size, after = len(weights.lanes), vectors(work.weighted_betas, weights.lanes)
    for i in range(0, size, len(weights.rows)):
        sums = 0.0
        for t in range(low, high):
            sums += outer(work.alphas, (t - 1) * size + i, weights.rows, after[np.uint64(t)])
        add_to(work.moves[g], (1 + i) * size, sums)


@inlined
def _store(indices: GraphIndices, chunk: Any, low: int, block: ndarray, results: Results) -> None:
    """Write the state posteriors `block` of a chunk's frames from `low` on into `results`.

    `_forward` has written the columns if they are in order. The padding's columns are cleared.
    """
    columns = results.columns[chunk.sequence, chunk.begin + low :]
    states = results.states[chunk.sequence, chunk.begin + low :]
    n_written, is_last = len(block) if indices.in_order else 0, low + len(block) == chunk.size
    clear(columns[n_written : len(columns) if is_last else len(block)])
    if len(columns) and not indices.in_order:
        for i in range(len(indices.column)):
            for t in range(len(block)):
                columns[t, indices.column[i]] += block[t, i]
    if len(states):
        for i in range(len(indices.state)):
            for t in range(len(block)):
                states[t, indices.state[i]] = block[t, i]


@inlined
def _vecmat(weights: Weights, values: ndarray, t: int, matrix: ndarray) -> Any:
    """Return `values[t] @ matrix`, using several independent partial sums to hide latency."""
    lanes, rows = weights.lanes, weights.rows
    sums = broadcast_rows(values, t * len(lanes), rows, lanes) * tile_at(matrix, 0, rows, lanes)
    for i in range(len(rows), len(lanes), len(rows)):
        part = tile_at(matrix, i * len(lanes), rows, lanes)
        sums += broadcast_rows(values, t * len(lanes) + i, rows, lanes) * part
    return sum_of_rows(sums, lanes)
