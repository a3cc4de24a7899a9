"""The recursion for fully connected models, compiled, with a state in each lane of one vector.

There are N states, padded to P, and the arcs into a state all read one column. A frame is then one
product of a vector and the transition matrix. Sums are scaled and bounded as in `sparse_kernels`,
but in the scores' own precision. The caller gives those kernels the sequences that stay `doubtful`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.compiled import inlined, lean_kernel
from seqmodels.ops.lanes import exp, largest, leader, maximum, total, vectors
from seqmodels.ops.sparse_kernels import Results

BLOCK = 128  # frames whose transition counts are summed before they go to float64


class Model(NamedTuple):
    """Weights are at most 1: probabilities for `sum_paths`, and their logs for `best_paths`."""

    lanes: tuple[int, ...]  # P of them
    state: ndarray  # [N] its number in the Graph
    column: ndarray  # [N]
    in_order: bool  # whether state i reads column i, for all P
    entry: ndarray  # [P] of being in each state after the first frame
    matrix: ndarray  # [P,P] from row to column
    transposed: ndarray  # [P,P]
    final: ndarray  # [P]
    end_scale: float  # the log of what was taken out of `entry` and `final`
    scale: float  # and out of `matrix`


class Shares(NamedTuple):
    """How each of the Graph's A arcs takes part in the model."""

    source: ndarray
    destination: ndarray
    first: ndarray  # its share of its destination's `entry`
    later: ndarray  # its part of `matrix`


@lean_kernel
def sum_paths(
    model: Model,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    shares: Shares,
    floor: float,
    tolerance: float,
    trellis: ndarray,
    scratch: ndarray,
    counts: ndarray,
    doubtful: ndarray,
) -> None:
    """Room: `trellis` [2,T,P], `scratch` [4,P] and float64 `counts` [P,P]."""
    lanes, size = model.lanes, len(model.lanes)
    ahead, ratios = trellis[0], trellis[1]
    aheads, futures, rows = vectors(ahead, lanes), vectors(ratios, lanes), vectors(scratch, lanes)
    for b in sequences:
        last = lengths[b] - 1
        if last < 0:
            continue
        shift = model.end_scale + last * model.scale
        for t in range(last + 1):  # apart from the sweep, since these do not wait for each other
            frame, top = _frame(model, scores, b, t, ahead)
            aheads[t] = exp(frame - top)
            shift += top

        # The weight from each state to the end: `futures` after frame t, `aheads` with its score.
        aheads[last] *= vectors(model.final, lanes)[0]
        scale = 1.0
        for t in range(last, 0, -1):
            futures[t - 1] = future = _product(ahead, t, model.transposed, lanes) + floor
            norm = total(future)
            aheads[t - 1] *= future / norm
            scale *= norm
            if not 1e-15 < scale < 1e15:  # a logarithm for every frame would be slow
                shift, scale = shift + math.log(scale), 1.0
        here = vectors(model.entry, lanes)[0] * aheads[0]
        whole = total(here) + floor
        results.totals[b] = shift + math.log(scale) + math.log(whole)

        rows[0] = here = here / whole
        leaks = 0.0
        for t in range(last + 1):
            _write(model, here, b, t, scratch, results)
            if t < last:
                futures[t] = ratio = here / futures[t]
                leaks += ratio
                here = _product(ratios, t, model.matrix, lanes) * aheads[t + 1]
                if t % 16 == 0:  # often enough that rounding does not build up
                    here /= total(here)
        doubtful[b] = not (total(leaks) + 1 / whole) * floor < tolerance

        if results.counts.shape[1]:
            for i in range(size):
                for j in range(size):
                    counts[i, j] = 0.0
            for low in range(0, last, BLOCK):
                _add_pairs(ratios, ahead, low, min(low + BLOCK, last), lanes, scratch, counts)
            for a in range(len(shares.source)):
                i, j = shares.source[a], shares.destination[a]
                first, later = shares.first[a] * scratch[0, j], shares.later[a] * counts[i, j]
                results.counts[b, a] = first + later


@lean_kernel
def best_paths(
    model: Model,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    arcs: ndarray,
    ahead: ndarray,
) -> None:
    """`arcs` [P+1,P] names the best arc between states, and last the best first. `ahead` is [T,P]."""
    lanes = model.lanes
    aheads, matrix = vectors(ahead, lanes), vectors(model.matrix, lanes)
    transposed = vectors(model.transposed, lanes)
    for b in sequences:
        last = lengths[b] - 1
        if last < 0:
            continue
        shift, future = model.end_scale + last * model.scale, vectors(model.final, lanes)[0]
        for t in range(last, -1, -1):
            frame, top = _frame(model, scores, b, t, ahead)
            future += frame - top
            shift += top
            if t % 16 == 0:  # often enough to keep the precision
                peak = largest(future)
                future, shift = future - peak, shift + peak
            aheads[t] = future
            even = odd = -np.inf
            for i in range(0, len(lanes), 2):
                even = maximum(ahead[t, i] + transposed[i], even)
                odd = maximum(ahead[t, i + 1] + transposed[i + 1], odd)
            future = maximum(even, odd)
        results.totals[b] = shift + largest(vectors(model.entry, lanes)[0] + aheads[0])
        if abs(results.totals[b]) < np.inf:
            state, weights = len(lanes), vectors(model.entry, lanes)[0]
            for t in range(last + 1):
                after = leader(weights + aheads[t])
                results.paths[b, t], state, weights = arcs[state, after], after, matrix[after]


@inlined
def _frame(model: Model, scores: ndarray, b: int, t: int, room: ndarray) -> tuple[float, float]:
    """The states' scores, and the best of them, which is NaN if any is."""
    if model.in_order:
        frame = vectors(scores[b, t], model.lanes)[0]
    else:
        vectors(room, model.lanes)[t] = -np.inf
        for i in range(len(model.column)):
            room[t, i] = scores[b, t, model.column[i]]
        frame = vectors(room, model.lanes)[t]
    return frame, np.nan if math.isnan(total(frame)) else largest(frame)


@inlined
def _product(rows: ndarray, t: int, matrix: ndarray, lanes: tuple[int, ...]) -> float:
    """`rows[t] @ matrix`, as two sums that do not wait for each other."""
    even = odd = 0.0
    for i in range(0, len(lanes), 2):
        even += rows[t, i] * vectors(matrix, lanes)[i]
        odd += rows[t, i + 1] * vectors(matrix, lanes)[i + 1]
    return even + odd


@inlined
def _write(model: Model, here: float, b: int, t: int, scratch: ndarray, results: Results) -> None:
    vectors(scratch, model.lanes)[1] = here
    if results.columns.shape[1] and model.in_order:
        vectors(results.columns[b, t], model.lanes)[0] = here
    elif results.columns.shape[1]:
        for i in range(len(model.column)):
            results.columns[b, t, model.column[i]] += scratch[1, i]
    for i in range(len(model.state) if results.states.shape[1] else 0):
        results.states[b, t, model.state[i]] = scratch[1, i]


@inlined
def _add_pairs(
    ratios: ndarray,
    ahead: ndarray,
    low: int,
    high: int,
    lanes: tuple[int, ...],
    scratch: ndarray,
    counts: ndarray,
) -> None:
    """counts += ratios[low:high].T @ ahead[low + 1 : high + 1]"""
    for i in range(0, len(lanes), 2):
        even = odd = 0.0
        for t in range(np.uint64(low), np.uint64(high)):
            after = vectors(ahead, lanes)[t + np.uint64(1)]
            even += ratios[t, i] * after
            odd += ratios[t, i + 1] * after
        vectors(scratch, lanes)[2], vectors(scratch, lanes)[3] = even, odd
        for j in range(len(lanes)):
            counts[i, j] += scratch[2, j]
            counts[i + 1, j] += scratch[3, j]
