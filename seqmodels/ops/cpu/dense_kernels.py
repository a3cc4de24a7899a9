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

BLOCK = 128  # frames whose statistics are summed before they go to float64
PAIR_BYTES = 128  # two sums of a longer row would not stay in registers


class Model(NamedTuple):
    """Weights are at most 1: probabilities for sums, and their logs for best paths."""

    lanes: tuple[int, ...]  # P of them
    entry: ndarray  # [P] of being in each state after the first frame
    matrix: ndarray  # [P,P] from row to column
    transposed: ndarray  # [P,P]
    final: ndarray  # [P]
    floor: float
    tolerance: float


class Room(NamedTuple):
    """One thread's memory."""

    ahead: ndarray  # [T,P] frame t's scores; then the weight of frame t and all that follows
    futures: ndarray  # [T,P] the weight of all that follows; then a state's posterior over that
    block: ndarray  # [BLOCK+1,P] posteriors, and last those of the next block's first frame
    pair: ndarray  # [2,P]
    moves: ndarray  # [P,P] float64 expected moves, over their probabilities


class Places(NamedTuple):
    """Where the model's N states and A arcs are in the Graph."""

    in_order: bool  # whether state i reads column i, for all P
    state: ndarray  # [N]
    column: ndarray  # [N]
    source: ndarray  # [A]
    destination: ndarray  # [A]


@subroutine
def sweep(model: Model, room: Room, n_frames: int) -> tuple[float, float]:
    """From the scores in `room.ahead`: the log total, and what has leaked so far."""
    lanes, shift, scale = model.lanes, 0.0, 1.0
    aheads, futures = vectors(room.ahead, lanes), vectors(room.futures, lanes)
    for t in range(n_frames):  # apart from the next loop, since these do not wait for each other
        top = _top(aheads[t])
        aheads[t] = exp(aheads[t] - top)
        shift += top
    aheads[n_frames - 1] *= vectors(model.final, lanes)[0]
    for t in range(n_frames - 1, 0, -1):
        futures[t - 1] = future = _product(room.ahead, t, model.transposed, lanes) + model.floor
        norm = total(future)
        aheads[t - 1] *= future / norm
        scale *= norm
        if not 1e-15 < scale < 1e15:  # a logarithm for every frame would be slow
            shift, scale = shift + math.log(scale), 1.0
    first = vectors(model.entry, lanes)[0] * aheads[0]
    whole = total(first) + model.floor
    vectors(room.block, lanes)[BLOCK] = first / whole
    return shift + math.log(scale) + math.log(whole), model.floor / whole


@subroutine
def walk(model: Model, room: Room, low: int, n_frames: int) -> float:
    """Fill `room.block` from frame `low`, and add to `room.moves`. Returns what has leaked."""
    lanes, last = model.lanes, min(low + BLOCK, n_frames - 1)
    aheads, ratios = room.ahead[low + 1 : last + 1], room.futures[low:last]
    block, pair = vectors(room.block, lanes), vectors(room.pair, lanes)
    block[0] = here = block[BLOCK] / total(block[BLOCK])  # or rounding would build up
    leaks = 0.0
    for t in range(len(ratios)):
        vectors(ratios, lanes)[t] = ratio = here / vectors(ratios, lanes)[t]
        block[t + 1] = here = _product(ratios, t, model.matrix, lanes) * vectors(aheads, lanes)[t]
        leaks += ratio
    for i in range(0, len(lanes), 2):
        if len(lanes) * ratios.itemsize <= PAIR_BYTES:
            even = odd = 0.0
            for t in range(len(ratios)):
                even += ratios[t, i] * vectors(aheads, lanes)[t]
                odd += ratios[t, i + 1] * vectors(aheads, lanes)[t]
            pair[0], pair[1] = even, odd
        else:
            for k in range(2):
                one = 0.0
                for t in range(len(ratios)):
                    one += ratios[t, i + k] * vectors(aheads, lanes)[t]
                pair[k] = one
        for j in range(len(lanes)):
            room.moves[i, j] += room.pair[0, j]
            room.moves[i + 1, j] += room.pair[1, j]
    return total(leaks) * model.floor


@subroutine
def best_states(model: Model, ahead: ndarray, states: ndarray) -> float:
    """From the scores in `ahead`, fill `states` [T] and return their log weight."""
    lanes = model.lanes
    aheads, weights = vectors(ahead, lanes), vectors(model.entry, lanes)[0]
    matrix, transposed = vectors(model.matrix, lanes), vectors(model.transposed, lanes)
    shift, future = 0.0, vectors(model.final, lanes)[0]
    for t in range(len(states) - 1, -1, -1):
        top = _top(aheads[t])
        future, shift = future + (aheads[t] - top), shift + top
        if t % 16 == 0:  # often enough to keep the precision
            peak = largest(future)
            future, shift = future - peak, shift + peak
        aheads[t] = future
        even = odd = -np.inf
        for i in range(0, len(lanes), 2):
            even = maximum(ahead[t, i] + transposed[i], even)
            odd = maximum(ahead[t, i + 1] + transposed[i + 1], odd)
        future = maximum(even, odd)
    shift += largest(weights + aheads[0])
    for t in range(len(states)):
        states[t] = state = leader(weights + aheads[t])
        weights = matrix[state]
    return shift


@lean_kernel
def sum_paths(
    model: Model,
    places: Places,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    shares: ndarray,
    room: Room,
) -> None:
    """`shares` [2,A] is each arc's part of `matrix`, and its share of its destination's `entry`.

    The total of a sequence that leaks too much is NaN.
    """
    lanes, columns, states, counts = model.lanes, results.columns, results.states, results.counts
    for b in sequences:
        for t in range(lengths[b]):
            _read(places, scores[b, t], room.ahead, t, lanes)
        clear(columns[b])
        level, leak = sweep(model, room, lengths[b])
        for a in range(counts.shape[1]):
            counts[b, a] = shares[1, a] * room.block[BLOCK, places.destination[a]]
            room.moves[places.source[a], places.destination[a]] = 0.0
        for low in range(0, lengths[b], BLOCK):
            leak += walk(model, room, low, lengths[b])
            for t in range(low, min(low + BLOCK, lengths[b]) if columns.shape[1] else low):
                if places.in_order:
                    vectors(columns[b, t], lanes)[0] = vectors(room.block, lanes)[t - low]
                for i in range(0 if places.in_order else len(places.column)):
                    columns[b, t, places.column[i]] += room.block[t - low, i]
                for i in range(len(places.state) if states.shape[1] else 0):
                    states[b, t, places.state[i]] = room.block[t - low, i]
        for a in range(counts.shape[1]):
            counts[b, a] += shares[0, a] * room.moves[places.source[a], places.destination[a]]
        results.totals[b] = level if leak < model.tolerance else np.nan


@lean_kernel
def best_paths(
    model: Model,
    places: Places,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    results: Results,
    arcs: ndarray,
    room: Room,
) -> None:
    """`arcs` [P+1,P] names the arc between two states, and last the best arc to start with."""
    for b in sequences:
        path, state = results.paths[b, : lengths[b]], len(model.lanes)
        for t in range(len(path)):
            _read(places, scores[b, t], room.ahead, t, model.lanes)
        results.totals[b] = best_states(model, room.ahead, path)
        for t in range(len(path)):
            path[t], state = arcs[state, path[t]], path[t]


@inlined
def _read(places: Places, frame: ndarray, rows: ndarray, t: int, lanes: tuple[int, ...]) -> None:
    if places.in_order:
        vectors(rows, lanes)[t] = vectors(frame, lanes)[0]
    else:
        vectors(rows, lanes)[t] = -np.inf
        for i in range(len(places.column)):
            rows[t, i] = frame[places.column[i]]


@inlined
def _top(scores: Any) -> float:
    """The best score, or NaN if any is."""
    return np.nan if math.isnan(total(scores)) else largest(scores)


@inlined
def _product(rows: ndarray, t: int, matrix: ndarray, lanes: tuple[int, ...]) -> Any:
    """`rows[t] @ matrix`, as two sums that do not wait for each other."""
    even = odd = 0.0
    if len(lanes) * rows.itemsize > PAIR_BYTES:
        for i in range(len(lanes)):
            even += rows[t, i] * vectors(matrix, lanes)[i]
        return even
    for i in range(0, len(lanes), 2):
        even += rows[t, i] * vectors(matrix, lanes)[i]
        odd += rows[t, i + 1] * vectors(matrix, lanes)[i + 1]
    return even + odd
