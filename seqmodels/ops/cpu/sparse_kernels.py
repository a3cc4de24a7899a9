"""The Numba kernel for forward-backward and Viterbi on any graph; see `ops/tensor/backend.py`.

Forward-backward first uses scaled float64 probabilities, which need no exponential per arc. The
backward pass adds FLOOR to every beta, more than underflow can have removed, so its total is an
upper bound. The forward pass propagates posteriors along real arcs only, so the mass that reaches
the end gives a lower bound. If they differ by more than TOLERANCE, it is redone in log space.

Sequences that share a graph can be processed together, one per SIMD lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.cpu.simd import LANES, NARROW, exp, log, maximum, reduce_max, vectors

SCALED, LOG, VITERBI = range(3)  # the kernel's modes
FLOOR = 1e-290
MIN_DIVISOR = 1e-300  # avoids dividing by the zero betas of a lane whose sequence has ended
TOLERANCE = 1e-9
NEGLIGIBLE = 1e-20  # lower state posteriors are dropped, and count against the lower bound
LOWEST = -1e300  # a finite initial maximum, which can safely be subtracted from -inf
ONE, TWO = np.uint64(1), np.uint64(2)  # unsigned, to skip Numba's negative-index check


class Graphs(NamedTuple):
    """The tensors of a `GraphBatch` as NumPy arrays, for use in a Numba kernel."""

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
    """A buffer for one graph's A arcs, sorted by source state, and the C pdf-ids that they use."""

    first: ndarray  # [S+2] where each state's arcs begin
    original: ndarray  # [A] the arc's index in its Graph
    destination: ndarray  # [A]
    slot: ndarray  # [A] the index of the arc's column in `used`
    weight: ndarray  # [2,A] as scaled probabilities, and as their logs
    used: ndarray  # [C] the columns that the graph uses
    slot_of: ndarray  # [U] one more than a column's slot; all 0 between calls


class Trellis(NamedTuple):
    """Working memory for forward-backward on L frames of W sequences, one in each SIMD lane.

    The sequences are interleaved along the last axis of each array.
    """

    lanes: tuple[int, ...]
    betas: ndarray  # [L+1,S*W]
    emissions: ndarray  # [L,C*W], rounded up to whole vectors; scaled or log
    norms: ndarray  # [L,W]
    occupancy: ndarray  # [2,S*W] state posteriors before and after a frame
    column_mass: ndarray  # [C*W] a frame's column posteriors; all 0 between frames
    counts: ndarray  # [A*W]
    shares: ndarray  # [A*W] the relative weights of a state's arcs, in LOG mode
    sums: ndarray  # [2,W] the log scaling factor, and the posterior mass that reached the end


class Results(NamedTuple):
    """The outputs of forward-backward or Viterbi. An unwanted one has a second axis of size 0."""

    totals: ndarray  # [B]
    columns: ndarray  # [B,T,U], which the kernels clear
    states: ndarray  # [B,T,S]
    counts: ndarray  # [B,A]
    paths: ndarray  # [B,T]


@noalloc_kernel
def forward_backward(
    graphs: Graphs,
    scores: ndarray,
    lengths: ndarray,
    groups: ndarray,
    viterbi: bool,
    arcs: Arcs,
    trellis: Trellis,
    checkpoints: ndarray,
    results: Results,
) -> None:
    """Run forward-backward, or Viterbi if `viterbi` is set, and write into `results`.

    Each row of `groups` `[n, W]` lists W sequences that share a graph, the longest first, to run in
    parallel SIMD lanes. `checkpoints` stores the betas at the boundaries of trellis segments.
    """
    segment_frames, width, betas = len(trellis.norms), len(trellis.lanes), trellis.betas
    loaded, n_used, scale = -1, 0, 0.0
    for row in range(len(groups)):
        group = groups[row]
        g, n_frames = graphs.graph_of[group[0]], lengths[group[0]]
        start = graphs.start[graphs.first_state[g] : graphs.first_state[g + 1]]
        final = graphs.final[graphs.first_state[g] : graphs.first_state[g + 1]]
        if g != loaded:
            n_used, scale = _load_graph(graphs, g, arcs)
            loaded = g
        n_segments = max(1, (n_frames + segment_frames - 1) // segment_frames)
        for b in group:
            clear(results.columns[b])
        mode = VITERBI if viterbi else SCALED
        while True:
            # Visit the segments from last to first, then in order again with the forward pass.
            for step in range(1 - n_segments, n_segments):
                segment = abs(step)
                low = segment * segment_frames
                high = min(low + segment_frames, n_frames)
                for i in range(len(start) * width):
                    betas[high - low, i] = checkpoints[segment + 1, i] if high < n_frames else 0
                _backward(
                    mode, scores, lengths, group, low, high, final, n_used, scale, arcs, trellis
                )
                for i in range(len(start) * width):
                    checkpoints[segment, i] = betas[0, i]
                if step == 0:
                    _apply_start(mode, start, group, trellis, results.totals)
                if step >= 0 and viterbi:
                    _trace_path(scores, lengths, group, low, high, arcs, trellis, results)
                elif step >= 0:
                    _forward(
                        mode, lengths, group, low, high, len(start), n_used, arcs, trellis, results
                    )
            is_accurate = True
            for lane in range(width):
                is_accurate &= trellis.sums[1, lane] > 1 - TOLERANCE
            if is_accurate or mode != SCALED:
                break
            mode = LOG


@inlined
def clear(array: ndarray) -> None:
    """Zero a contiguous array. Doing so inside a kernel uses all threads and warms their caches."""
    flat = vectors(array, (0,))
    for i in range(len(flat)):
        flat[i] = 0


@subroutine
def _load_graph(graphs: Graphs, g: int, arcs: Arcs) -> tuple[int, float]:
    """Copy graph `g` into `arcs`, sorted by source state, with weights relative to the largest.

    Returns the number of score columns that it uses, and the largest log weight.
    """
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
        column, bucket = graphs.column[a], graphs.source[a] + 1
        if slot_of[column] == 0:
            used[n_used] = column
            n_used += 1
            slot_of[column] = n_used
        position = first[bucket]
        first[bucket] = position + 1
        original[position], destination[position] = a - low, graphs.destination[a]
        slot[position], weight[LOG, position] = slot_of[column] - 1, graphs.weight[a] - scale
    for a in range(high - low):
        weight[SCALED, a] = exp(weight[LOG, a])
    for c in range(n_used):
        slot_of[used[c]] = 0
    return n_used, scale


@subroutine
def _backward(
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
    """Compute the betas of frames `high` down to `low`, and accumulate their log scaling factors.

    `mode` selects scaled probabilities, log space or Viterbi.
    """
    lanes, width, end_scale = trellis.lanes, len(trellis.lanes), LOWEST
    for s in range(len(final)):
        end_scale = maximum(final[s], end_scale)
    for frame in range(high, low - 1, -1):
        t = frame - low
        if frame < high:
            flat = trellis.emissions[0 if mode == VITERBI else t]  # Viterbi keeps one row
            for lane in range(width):
                b, top, has_nan = group[lane], LOWEST, False
                row, inside = scores[b, frame], frame < lengths[b]
                for c in range(n_used):
                    score = row[arcs.used[c]] if inside else -np.inf
                    flat[c * width + lane] = score
                    top = maximum(score, top)
                    has_nan |= score != score
                trellis.norms[t, lane] = top
                trellis.sums[0, lane] += np.nan if has_nan else scale
            emissions, norms = vectors(flat, lanes), vectors(trellis.norms, lanes)
            before = vectors(trellis.betas[t, : len(final) * width], lanes)
            after, shift = vectors(trellis.betas[t + 1], lanes), norms[t]
            if mode == SCALED:
                for c in range((n_used * width + NARROW - 1) // NARROW):
                    vectors(flat, LANES)[c] = exp(vectors(flat, LANES)[c] - shift)
                norms[t] = _step_scaled(arcs, emissions, after, before)
                shift += log(norms[t])
            else:
                _step_viterbi(arcs, emissions, shift, after, before)
            for s in range(len(before) if mode == LOG else 0):
                if reduce_max(before[s]) > -np.inf:
                    shares = vectors(trellis.shares, lanes)
                    before[s] += log(_log_shares(s, arcs, emissions, after, shares))
            vectors(trellis.sums, lanes)[0] += shift
        for lane in range(width):
            if frame == lengths[group[lane]]:
                trellis.sums[0, lane] = end_scale
                for s in range(len(final)):
                    last = final[s] - end_scale
                    trellis.betas[t, s * width + lane] = exp(last) if mode == SCALED else last


@inlined
def _step_scaled(arcs: Arcs, emissions: ndarray, after: ndarray, before: ndarray) -> Any:
    """Compute one frame's betas `before` from `after`, normalise them, and return their old sum."""

    def term(a: Any) -> Any:
        return arcs.weight[SCALED, a] * emissions[arcs.slot[a]] * after[arcs.destination[a]]

    norm, a = 0.0, np.uint64(0)
    for s in range(len(before)):
        beta, end = FLOOR, arcs.first[s + 1]
        if end == a + TWO:  # unrolled, since most states have a self-loop and one exit
            beta, a = beta + term(a) + term(a + ONE), a + TWO
        while a < end:
            beta, a = beta + term(a), a + ONE
        before[s] = beta
        norm += beta
    inverse = 1.0 / norm
    for s in range(len(before)):
        before[s] *= inverse
    return norm


@inlined
def _step_viterbi(
    arcs: Arcs, emissions: ndarray, top: Any, after: ndarray, before: ndarray
) -> None:
    """Run one backward Viterbi step: compute the best scores `before` a frame from those `after`.

    The normaliser `top` is subtracted from them.
    """

    def term(a: Any) -> Any:
        return arcs.weight[LOG, a] + emissions[arcs.slot[a]] + after[arcs.destination[a]]

    a = np.uint64(0)
    for s in range(len(before)):
        peak, end = -np.inf, arcs.first[s + 1]
        if end == a + TWO:
            peak, a = maximum(term(a), term(a + ONE)), a + TWO
        while a < end:
            peak, a = maximum(term(a), peak), a + ONE
        before[s] = peak - top


@subroutine
def _log_shares(s: int, arcs: Arcs, emissions: ndarray, after: ndarray, shares: ndarray) -> float:
    """Write the weight of each arc leaving state `s`, relative to the best, and return their sum.

    A weight includes the arc's emission score and its destination's beta, which are given as logs.
    """
    peak, mass = LOWEST, 0.0
    for a in range(arcs.first[s], arcs.first[s + 1]):
        shares[a] = arcs.weight[LOG, a] + emissions[arcs.slot[a]] + after[arcs.destination[a]]
        peak = maximum(shares[a], peak)
    for a in range(arcs.first[s], arcs.first[s + 1]):
        shares[a] = exp(shares[a] - peak)
        mass += shares[a]
    return maximum(mass, 1.0)


@subroutine
def _apply_start(
    mode: int, start: ndarray, group: ndarray, trellis: Trellis, totals: ndarray
) -> None:
    """Combine a graph's start weights with the first frame's betas into log-likelihoods `totals`.

    The initial state posteriors, or for Viterbi the best start state, go in `trellis.occupancy[0]`.
    """
    width, occupancy = len(trellis.lanes), trellis.occupancy[0]
    for lane in range(width):
        peak, mass, state = LOWEST, 0.0, -1
        for s in range(len(start)):
            beta = trellis.betas[0, s * width + lane]
            entry = start[s] + (math.log(beta) if mode == SCALED else beta)
            occupancy[s * width + lane] = entry
            if entry > peak and not math.isnan(trellis.sums[0, lane]):
                peak, state = entry, s
        if mode == VITERBI:
            occupancy[lane], mass = state, 0.0 if state < 0 else 1.0
        else:
            for s in range(len(start)):
                mass += exp(occupancy[s * width + lane] - peak)
            for s in range(len(start)):
                i = s * width + lane
                occupancy[i] = exp(occupancy[i] - peak) / maximum(mass, 1.0)
        totals[group[lane]] = trellis.sums[0, lane] + peak + math.log(mass)
        trellis.sums[1, lane] = 0.0


@subroutine
def _forward(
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
    """Propagate state posteriors through frames `low` to `high`, using the stored betas.

    Writes the column posteriors, state posteriors and arc counts that `results` asks for.
    """
    first, original, destination, slot, weight, used, _ = arcs
    lanes, width = trellis.lanes, len(trellis.lanes)
    occupancy = vectors(trellis.occupancy[0], lanes)
    following = vectors(trellis.occupancy[1], lanes)
    column_mass, counts = vectors(trellis.column_mass, lanes), vectors(trellis.counts, lanes)
    shares, scaled = vectors(trellis.shares, lanes), mode == SCALED
    for a in range(first[n_states] if low == 0 else 0):
        counts[a] = 0.0
    for frame in range(low, high):
        t = frame - low
        emissions, norm = vectors(trellis.emissions[t], lanes), vectors(trellis.norms[t], lanes)[0]
        before, after = vectors(trellis.betas[t], lanes), vectors(trellis.betas[t + 1], lanes)
        for s in range(n_states):
            if not reduce_max(occupancy[s]) > NEGLIGIBLE:
                continue
            arc, end = np.uint64(first[s]), first[s + 1]
            mass = before[s] * norm if scaled else _log_shares(s, arcs, emissions, after, shares)
            ratio = occupancy[s] / maximum(mass, MIN_DIVISOR)
            while arc < end:
                c, d = slot[arc], destination[arc]
                part = weight[SCALED, arc] * emissions[c] * after[d] if scaled else shares[arc]
                following[d] += ratio * part
                column_mass[c] += ratio * part
                counts[arc] += ratio * part
                arc += ONE
        for s in range(n_states):
            occupancy[s], following[s] = following[s], 0.0
        for lane in range(width):
            b = group[lane]
            for s in range(n_states if results.states.shape[1] else 0):
                results.states[b, frame, s] = trellis.occupancy[0, s * width + lane]
            for c in range(n_used if results.columns.shape[1] else 0):
                posterior = trellis.column_mass[c * width + lane]
                results.columns[b, frame, used[c]] = posterior * (posterior > NEGLIGIBLE)
            for c in range(n_used if frame + 1 == lengths[b] else 0):
                trellis.sums[1, lane] += trellis.column_mass[c * width + lane]
        for c in range(n_used):
            column_mass[c] = 0.0
    for a in range(first[n_states] if results.counts.shape[1] else 0):
        for lane in range(width):
            results.counts[group[lane], original[a]] = trellis.counts[a * width + lane]


@subroutine
def _trace_path(
    scores: ndarray,
    lengths: ndarray,
    group: ndarray,
    low: int,
    high: int,
    arcs: Arcs,
    trellis: Trellis,
    results: Results,
) -> None:
    """Follow each sequence's best path through frames `low` to `high`, and record its arcs."""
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
