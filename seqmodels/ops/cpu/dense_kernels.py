"""The recursion for fully connected models, compiled, with a state in each lane of one vector.

There are N states, padded to P, and the arcs into a state all read one column. A frame is then one
product of a vector and the transition matrix. Sums are scaled and bounded as in `sparse_kernels`,
but in the scores' own precision, so the caller must do again a sequence that leaks too much.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.compiled import inlined, lean_kernel, subroutine
from seqmodels.ops.cpu.lanes import exp, largest, leader, maximum, total, vectors
from seqmodels.ops.cpu.sparse_kernels import Results, clear
from seqmodels.ops.cpu.tiles import add_to, outer, spread, sum_of_rows, tile_at

BLOCK = 128  # frames whose counts are summed before they go to float64


class Weights(NamedTuple):
    """They are at most 1: probabilities for sums, and their logs for best paths."""

    lanes: tuple[int, ...]  # P of them
    rows: tuple[int, ...]  # as many of the matrix's as fit in registers
    entry: ndarray  # [P] of being in each state after the first frame
    matrix: ndarray  # [P,P] from row to column
    transposed: ndarray  # [P,P]
    final: ndarray  # [P]
    floor: float
    tolerance: float


class Workspace(NamedTuple):
    """One thread's memory."""

    weighted_betas: ndarray  # [T,P] beta times the frame's own density
    alphas: ndarray  # [T,P]; the backward pass leaves the scaled densities here
    posteriors: ndarray  # [BLOCK,P]
    moves: ndarray  # [P,P] float64; times `matrix`, these are the expected counts of moves


class GraphIndices(NamedTuple):
    """Where the N states and A arcs are in the Graph."""

    in_order: bool  # whether the scores have P columns, and state i reads column i
    state: ndarray  # [N]
    column: ndarray  # [N]
    source: ndarray  # [A]
    destination: ndarray  # [A]


@lean_kernel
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
    """`shares` [2,A] is each arc's part of `matrix`, and its share of its destination's `entry`.

    If no counts of arcs are wanted, `work.moves` sums over all the sequences. The total of a
    sequence that leaks too much is NaN.
    """
    lanes, columns, states, counts = weights.lanes, results.columns, results.states, results.counts
    in_place = indices.in_order and columns.shape[1] > 0
    for b in sequences:
        n_frames = lengths[b]
        rows = _in_lanes(indices, scores[b], n_frames, work.alphas, lanes)
        level, first_total = _backward(weights, rows, n_frames, work)
        leak = weights.floor / first_total
        clear(columns[b, n_frames if in_place else 0 :])
        for a in range(counts.shape[1]):
            work.moves[indices.source[a], indices.destination[a]] = 0.0
        for low in range(0, n_frames, BLOCK):
            high = min(low + BLOCK, n_frames)
            block = columns[b, low:high] if in_place else work.posteriors
            leak += _forward(weights, low, high, n_frames, first_total, block, work)
            for a in range(counts.shape[1] if low == 0 else 0):
                counts[b, a] = shares[1, a] * block[0, indices.destination[a]]
            for i in range(len(indices.column) if columns.shape[1] and not in_place else 0):
                own, column = columns[b, low:high], indices.column[i]
                for t in range(high - low):
                    own[t, column] += block[t, i]
            for i in range(len(indices.state) if states.shape[1] else 0):
                for t in range(low, high):
                    states[b, t, indices.state[i]] = block[t - low, i]
        for a in range(counts.shape[1]):
            counts[b, a] += shares[0, a] * work.moves[indices.source[a], indices.destination[a]]
        results.totals[b] = level if leak < weights.tolerance else np.nan


@lean_kernel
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
    """`arcs` [P+1,P] names the arc between two states, and last the best arc to start with."""
    lanes = weights.lanes
    matrix, transposed = vectors(weights.matrix, lanes), vectors(weights.transposed, lanes)
    table, weighted = work.weighted_betas, vectors(work.weighted_betas, lanes)
    for b in sequences:
        rows = vectors(_in_lanes(indices, scores[b], lengths[b], table, lanes), lanes)
        shift, beta = 0.0, vectors(weights.final, lanes)[0]
        for t in range(lengths[b] - 1, -1, -1):
            top = _top(rows[t])
            beta, shift = beta + (rows[t] - top), shift + top
            if t % 16 == 0:  # often enough to keep the precision
                peak = largest(beta)
                beta, shift = beta - peak, shift + peak
            weighted[t] = beta
            even = odd = -np.inf
            for i in range(0, len(lanes), 2):
                even = maximum(table[t, i] + transposed[i], even)
                odd = maximum(table[t, i + 1] + transposed[i + 1], odd)
            beta = maximum(even, odd)
        entering, state = vectors(weights.entry, lanes)[0], len(lanes)
        results.totals[b] = shift + largest(entering + weighted[0])
        for t in range(lengths[b]):
            following = leader(entering + weighted[t])
            results.paths[b, t] = arcs[state, following]
            entering, state = matrix[following], following


@subroutine
def _backward(weights: Weights, scores: ndarray, n_frames: int, work: Workspace) -> tuple[Any, Any]:
    """From scores [T,P]: the log total, and the total in the scale of the first frame's betas."""
    lanes, last = weights.lanes, n_frames - 1
    weighted, densities = vectors(work.weighted_betas, lanes), vectors(work.alphas, lanes)
    shift, scale = _exponentiate(vectors(scores, lanes)[:n_frames], densities), 1.0
    weighted[last] = after = densities[last] * vectors(weights.final, lanes)[0]
    for t in range(last - 1, -1, -1):
        # Scaling by the next frame's sum lets the division run beside the product, not after it.
        at, norm = np.uint64(t), total(after)
        densities[at] = density = densities[at] / norm
        beta = _product(weights, work.weighted_betas, t + 1, weights.transposed) + weights.floor
        weighted[at] = after = beta * density
        scale *= norm
        if not 1e-15 < scale < 1e15:  # a logarithm for every frame would be slow
            shift, scale = shift + math.log(scale), 1.0
    first_total = total(vectors(weights.entry, lanes)[0] * after) + weights.floor
    return shift + math.log(scale) + math.log(first_total), first_total


@inlined
def _exponentiate(scores: ndarray, densities: ndarray) -> float:
    """Write each frame's densities over its best one. Returns the sum of the best scores, or NaN
    if any score is. Inside the recursion, these long series would hold up its short steps."""
    shift = everything = 0.0
    for t in range(len(scores)):
        top, everything = largest(scores[t]), everything + scores[t]
        densities[t], shift = exp(scores[t] - top), shift + top
    return np.nan if math.isnan(total(everything)) else shift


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
    """Write the posteriors of frames `low` to `high` in `block`, and add to `work.moves`.

    Returns the share of the total that the floor under these frames' betas accounts for.
    """
    lanes, leaks = weights.lanes, 0.0
    alphas, weighted = vectors(work.alphas, lanes), vectors(work.weighted_betas, lanes)
    posteriors = vectors(block, lanes)
    if low == 0:
        entering = vectors(weights.entry, lanes)[0] / first_total
        posteriors[0] = entering * weighted[0]
        alphas[0] *= entering
    low, first = max(low, 1), low
    for t in range(low, high):
        at = np.uint64(t)
        leaks += alphas[np.uint64(t - 1)]
        entering = _product(weights, work.alphas, t - 1, weights.matrix)
        posteriors[np.uint64(t - first)] = entering * weighted[at]
        alphas[at] *= entering
    _add_moves(weights, low, high, work)
    if high < n_frames:
        alphas[high - 1] /= total(posteriors[high - 1 - first])  # or rounding would build up
    return total(leaks) * weights.floor


@inlined
def _add_moves(weights: Weights, low: int, high: int, work: Workspace) -> None:
    """Add to `work.moves` the moves into the frames `low` to `high`, less their own weights."""
    size, after = len(weights.lanes), vectors(work.weighted_betas, weights.lanes)
    for i in range(0, size, len(weights.rows)):
        sums = 0.0
        for t in range(low, high):
            sums += outer(work.alphas, (t - 1) * size + i, weights.rows, after[np.uint64(t)])
        add_to(work.moves, i * size, sums)


@inlined
def _in_lanes(
    indices: GraphIndices, scores: ndarray, n_frames: int, spare: ndarray, lanes: tuple[int, ...]
) -> ndarray:
    """A sequence's scores with a lane for each state [T,P]: themselves, or a copy in `spare`."""
    if indices.in_order:
        return scores
    for t in range(n_frames):
        vectors(spare, lanes)[t] = -np.inf
        for i in range(len(indices.column)):
            spare[t, i] = scores[t, indices.column[i]]
    return spare


@inlined
def _top(scores: Any) -> float:
    """The best score, or NaN if any is."""
    return np.nan if math.isnan(total(scores)) else largest(scores)


@inlined
def _product(weights: Weights, values: ndarray, t: int, matrix: ndarray) -> Any:
    """`values[t] @ matrix`, as several sums that do not wait for each other."""
    lanes, rows = weights.lanes, weights.rows
    sums = spread(values, t * len(lanes), rows, lanes) * tile_at(matrix, 0, rows, lanes)
    for i in range(len(rows), len(lanes), len(rows)):
        part = tile_at(matrix, i * len(lanes), rows, lanes)
        sums += spread(values, t * len(lanes) + i, rows, lanes) * part
    return sum_of_rows(sums, lanes)
