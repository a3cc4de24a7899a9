"""The recursion of `tensor.backend` over any graph, compiled.

Sums are first tried on scaled float64 probabilities, which need no exponential per arc. The sweep
adds FLOOR to every state, more than underflow can have taken, so its total is an upper bound. The
walk hands probability to real arcs only, so what arrives at the end gives a lower bound. If the
two differ by more than TOLERANCE, the sequence is done again in log space.

Sequences that share a graph can go through together, one in each lane of a vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.compiled import inlined, lean_kernel, subroutine
from seqmodels.ops.cpu.lanes import LANES, NARROW, exp, largest, log, maximum, vectors

SCALED, LOG, BEST = range(3)
FLOOR = 1e-290
LEAST = 1e-300  # a lane whose sequence has just ended has betas of 0, and must not divide by them
TOLERANCE = 1e-9
NEGLIGIBLE = 1e-20  # the walk drops a state with a lower posterior; the bound counts the loss
LOWEST = -1e300  # a maximum that starts here is finite, and can be subtracted from minus infinity
ONE, TWO = np.uint64(1), np.uint64(2)  # unsigned indices need no test for counting from the end


class Graphs(NamedTuple):
    """A GraphBatch as arrays."""

    source: ndarray
    destination: ndarray
    column: ndarray
    weight: ndarray
    start: ndarray
    final: ndarray
    first_arc: ndarray
    first_state: ndarray
    graph_of: ndarray


class Arcs(NamedTuple):
    """Memory for one graph, with its arcs sorted by source."""

    first: ndarray  # [S+2] where each state's arcs begin
    original: ndarray  # [A] the arc's index in its Graph
    destination: ndarray  # [A]
    slot: ndarray  # [A] the place of its column in `used`
    weight: ndarray  # [2,A] scaled, and log
    used: ndarray  # [C] the columns that the graph reads
    slot_of: ndarray  # [U] one more than a column's slot; all 0 between calls


class Trellis(NamedTuple):
    """Memory for a segment of W sequences, with the lanes interleaved along each last axis."""

    lanes: tuple[int, ...]
    betas: ndarray  # [span+1,S*W]
    emissions: ndarray  # [span,C*W], rounded up to whole vectors; scaled or log
    norms: ndarray  # [span,W]
    occupancy: ndarray  # [2,S*W] state posteriors before and after a frame
    taken: ndarray  # [C*W] a frame's column posteriors; all 0 between frames
    counts: ndarray  # [A*W]
    shares: ndarray  # [A*W] of a state's arcs, in log space
    sums: ndarray  # [2,W] the log of the scale taken out, and the probability that arrived


class Results(NamedTuple):
    """Those with no frames, or no arcs, are not wanted."""

    totals: ndarray  # [B]
    columns: ndarray  # [B,T,U], which the kernels clear
    states: ndarray  # [B,T,S]
    counts: ndarray  # [B,A]
    paths: ndarray  # [B,T]


@lean_kernel
def recurse(
    graphs: Graphs,
    scores: ndarray,
    lengths: ndarray,
    groups: ndarray,
    best: bool,
    arcs: Arcs,
    trellis: Trellis,
    checkpoints: ndarray,
    results: Results,
) -> None:
    """Fill in the results of `groups` [n,W]. A row shares a graph, and starts with its longest."""
    span, width, betas = len(trellis.norms), len(trellis.lanes), trellis.betas
    loaded, n_used, scale = -1, 0, 0.0
    for row in range(len(groups)):
        group = groups[row]
        g, n_frames = graphs.graph_of[group[0]], lengths[group[0]]
        start = graphs.start[graphs.first_state[g] : graphs.first_state[g + 1]]
        final = graphs.final[graphs.first_state[g] : graphs.first_state[g + 1]]
        if g != loaded:
            n_used, scale = _load(graphs, g, arcs)
            loaded = g
        n_segments = max(1, (n_frames + span - 1) // span)
        for b in group:
            clear(results.columns[b])
        mode = BEST if best else SCALED
        while True:
            # Segments from the last to the first, and then forward again with the walk.
            for step in range(1 - n_segments, n_segments):
                segment = abs(step)
                low = segment * span
                high = min(low + span, n_frames)
                for i in range(len(start) * width):
                    betas[high - low, i] = checkpoints[segment + 1, i] if high < n_frames else 0
                _sweep(mode, scores, lengths, group, low, high, final, n_used, scale, arcs, trellis)
                for i in range(len(start) * width):
                    checkpoints[segment, i] = betas[0, i]
                if step == 0:
                    _enter(mode, start, group, trellis, results.totals)
                if step >= 0 and best:
                    _trace(scores, lengths, group, low, high, arcs, trellis, results)
                elif step >= 0:
                    _walk(
                        mode, lengths, group, low, high, len(start), n_used, arcs, trellis, results
                    )
            certain = True
            for lane in range(width):
                certain &= trellis.sums[1, lane] > 1 - TOLERANCE
            if certain or mode != SCALED:
                break
            mode = LOG


@inlined
def clear(array: ndarray) -> None:
    """In the kernel, where it is spread over the threads and warms the cache."""
    flat = vectors(array, (0,))
    for i in range(len(flat)):
        flat[i] = 0


@subroutine
def _load(graphs: Graphs, g: int, arcs: Arcs) -> tuple[int, float]:
    """Sort graph g into `arcs`. Returns the number of columns used and the weights' log scale."""
    first, original, destination, slot, weight, used, slot_of = arcs
    low, high = graphs.first_arc[g], graphs.first_arc[g + 1]
    n_used, scale = 0, LOWEST
    for s in range(len(first)):
        first[s] = 0
    for a in range(low, high):
        first[graphs.source[a] + 2] += 1
        scale = maximum(graphs.weight[a], scale)
    for s in range(1, len(first)):
        first[s] += first[s - 1]
    for a in range(low, high):
        column, after = graphs.column[a], graphs.source[a] + 1
        if slot_of[column] == 0:
            used[n_used] = column
            n_used += 1
            slot_of[column] = n_used
        place = first[after]
        first[after] = place + 1
        original[place], destination[place] = a - low, graphs.destination[a]
        slot[place], weight[LOG, place] = slot_of[column] - 1, graphs.weight[a] - scale
    for a in range(high - low):
        weight[SCALED, a] = exp(weight[LOG, a])
    for c in range(n_used):
        slot_of[used[c]] = 0
    return n_used, scale


@subroutine
def _sweep(
    mode: int,
    scores: ndarray,
    lengths: ndarray,
    group: ndarray,
    low: int,
    high: int,
    final: ndarray,
    n_used: int,
    scale: float,
    arcs: Arcs,
    trellis: Trellis,
) -> None:
    """Fill the betas of frames `low` to `high` from the last, and add up the scale taken out."""
    lanes, width, end_scale = trellis.lanes, len(trellis.lanes), LOWEST
    for s in range(len(final)):
        end_scale = maximum(final[s], end_scale)
    for frame in range(high, low - 1, -1):
        t = frame - low
        if frame < high:
            flat = trellis.emissions[0 if mode == BEST else t]  # `_trace` needs none kept
            for lane in range(width):
                b, top, broken = group[lane], LOWEST, False
                row, inside = scores[b, frame], frame < lengths[b]
                for c in range(n_used):
                    score = row[arcs.used[c]] if inside else -np.inf
                    flat[c * width + lane] = score
                    top = maximum(score, top)
                    broken |= score != score
                trellis.norms[t, lane] = top
                trellis.sums[0, lane] += np.nan if broken else scale
            emissions, norms = vectors(flat, lanes), vectors(trellis.norms, lanes)
            now = vectors(trellis.betas[t, : len(final) * width], lanes)
            after, shift = vectors(trellis.betas[t + 1], lanes), norms[t]
            if mode == SCALED:
                for c in range((n_used * width + NARROW - 1) // NARROW):
                    vectors(flat, LANES)[c] = exp(vectors(flat, LANES)[c] - shift)
                norms[t] = _step_scaled(arcs, emissions, after, now)
                shift += log(norms[t])
            else:
                _step_best(arcs, emissions, shift, after, now)
            for s in range(len(now) if mode == LOG else 0):
                if largest(now[s]) > -np.inf:
                    shares = vectors(trellis.shares, lanes)
                    now[s] += log(_log_shares(s, arcs, emissions, after, shares))
            vectors(trellis.sums, lanes)[0] += shift
        for lane in range(width):
            if frame == lengths[group[lane]]:
                trellis.sums[0, lane] = end_scale
                for s in range(len(final)):
                    last = final[s] - end_scale
                    trellis.betas[t, s * width + lane] = exp(last) if mode == SCALED else last


@inlined
def _step_scaled(arcs: Arcs, emissions: ndarray, after: ndarray, now: ndarray) -> Any:
    """Fill `now` so that it sums to 1. Returns what it summed to."""

    def term(a: Any) -> Any:
        return arcs.weight[SCALED, a] * emissions[arcs.slot[a]] * after[arcs.destination[a]]

    norm, a = 0.0, np.uint64(0)
    for s in range(len(now)):
        beta, end = FLOOR, arcs.first[s + 1]
        if end == a + TWO:  # most states stay or leave, and a loop costs more than two arcs
            beta, a = beta + term(a) + term(a + ONE), a + TWO
        while a < end:
            beta, a = beta + term(a), a + ONE
        now[s] = beta
        norm += beta
    inverse = 1.0 / norm
    for s in range(len(now)):
        now[s] *= inverse
    return norm


@inlined
def _step_best(arcs: Arcs, emissions: ndarray, top: Any, after: ndarray, now: ndarray) -> None:
    def term(a: Any) -> Any:
        return arcs.weight[LOG, a] + emissions[arcs.slot[a]] + after[arcs.destination[a]]

    a = np.uint64(0)
    for s in range(len(now)):
        peak, end = -np.inf, arcs.first[s + 1]
        if end == a + TWO:
            peak, a = maximum(term(a), term(a + ONE)), a + TWO
        while a < end:
            peak, a = maximum(term(a), peak), a + ONE
        now[s] = peak - top


@subroutine
def _log_shares(s: int, arcs: Arcs, emissions: ndarray, after: ndarray, shares: ndarray) -> float:
    """Write the weight of each of state s's arcs over that of its best. Returns their sum."""
    peak, whole = LOWEST, 0.0
    for a in range(arcs.first[s], arcs.first[s + 1]):
        shares[a] = arcs.weight[LOG, a] + emissions[arcs.slot[a]] + after[arcs.destination[a]]
        peak = maximum(shares[a], peak)
    for a in range(arcs.first[s], arcs.first[s + 1]):
        shares[a] = exp(shares[a] - peak)
        whole += shares[a]
    return maximum(whole, 1.0)


@subroutine
def _enter(mode: int, start: ndarray, group: ndarray, trellis: Trellis, totals: ndarray) -> None:
    """Write the totals. The first posteriors, or the best state, go in `occupancy[0]`."""
    width, occupancy = len(trellis.lanes), trellis.occupancy[0]
    for lane in range(width):
        peak, whole, state = LOWEST, 0.0, -1
        for s in range(len(start)):
            beta = trellis.betas[0, s * width + lane]
            occupancy[s * width + lane] = entry = start[s] + (
                math.log(beta) if mode == SCALED else beta
            )
            if entry > peak and not math.isnan(trellis.sums[0, lane]):
                peak, state = entry, s
        if mode == BEST:
            occupancy[lane], whole = state, 0.0 if state < 0 else 1.0
        else:
            for s in range(len(start)):
                whole += exp(occupancy[s * width + lane] - peak)
            for s in range(len(start)):
                occupancy[s * width + lane] = exp(occupancy[s * width + lane] - peak) / maximum(
                    whole, 1.0
                )
        totals[group[lane]] = trellis.sums[0, lane] + peak + math.log(whole)
        trellis.sums[1, lane] = 0.0


@subroutine
def _walk(
    mode: int,
    lengths: ndarray,
    group: ndarray,
    low: int,
    high: int,
    n_states: int,
    n_used: int,
    arcs: Arcs,
    trellis: Trellis,
    results: Results,
) -> None:
    """Carry the state posteriors through frames `low` to `high`."""
    first, original, destination, slot, weight, used, _ = arcs
    lanes, width = trellis.lanes, len(trellis.lanes)
    occupancy, following = (
        vectors(trellis.occupancy[0], lanes),
        vectors(trellis.occupancy[1], lanes),
    )
    taken, counts = vectors(trellis.taken, lanes), vectors(trellis.counts, lanes)
    shares, scaled = vectors(trellis.shares, lanes), mode == SCALED
    for a in range(first[n_states] if low == 0 else 0):
        counts[a] = 0.0
    for frame in range(low, high):
        t = frame - low
        emissions, norm = vectors(trellis.emissions[t], lanes), vectors(trellis.norms[t], lanes)[0]
        now, after = vectors(trellis.betas[t], lanes), vectors(trellis.betas[t + 1], lanes)
        for s in range(n_states):
            if not largest(occupancy[s]) > NEGLIGIBLE:
                continue
            arc, end = np.uint64(first[s]), first[s + 1]
            whole = now[s] * norm if scaled else _log_shares(s, arcs, emissions, after, shares)
            ratio = occupancy[s] / maximum(whole, LEAST)
            while arc < end:
                c, d = slot[arc], destination[arc]
                part = weight[SCALED, arc] * emissions[c] * after[d] if scaled else shares[arc]
                following[d] += ratio * part
                taken[c] += ratio * part
                counts[arc] += ratio * part
                arc += ONE
        for s in range(n_states):
            occupancy[s], following[s] = following[s], 0.0
        for lane in range(width):
            b = group[lane]
            for s in range(n_states if results.states.shape[1] else 0):
                results.states[b, frame, s] = trellis.occupancy[0, s * width + lane]
            for c in range(n_used if results.columns.shape[1] else 0):
                share_of_lane = trellis.taken[c * width + lane]
                results.columns[b, frame, used[c]] = share_of_lane * (share_of_lane > NEGLIGIBLE)
            for c in range(n_used if frame + 1 == lengths[b] else 0):
                trellis.sums[1, lane] += trellis.taken[c * width + lane]
        for c in range(n_used):
            taken[c] = 0.0
    for a in range(first[n_states] if results.counts.shape[1] else 0):
        for lane in range(width):
            results.counts[group[lane], original[a]] = trellis.counts[a * width + lane]


@subroutine
def _trace(
    scores: ndarray,
    lengths: ndarray,
    group: ndarray,
    low: int,
    high: int,
    arcs: Arcs,
    trellis: Trellis,
    results: Results,
) -> None:
    """Follow each lane's best path through frames `low` to `high`."""
    first, original, destination, slot, weight, used, _ = arcs
    width = len(trellis.lanes)
    for lane in range(width):
        b, state = group[lane], int(trellis.occupancy[0, lane])
        for frame in range(low, min(high, lengths[b]) if state >= 0 else low):
            peak = -np.inf
            for a in range(first[state], first[state + 1]):
                beta = trellis.betas[frame + 1 - low, destination[a] * width + lane]
                value = weight[LOG, a] + scores[b, frame, used[slot[a]]] + beta
                if value > peak:
                    peak, state = value, int(np.int64(destination[a]))
                    results.paths[b, frame] = original[a]
        trellis.occupancy[0, lane] = state
