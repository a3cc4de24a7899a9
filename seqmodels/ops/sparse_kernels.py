"""The recursion of `tensor_backend` over any graph, compiled, one sequence at a time.

Sums are first tried on scaled float64 probabilities, which need no exponential per arc. The sweep
adds FLOOR to every state, more than underflow can have taken, so its total is an upper bound. The
walk hands probability to real arcs only, so what arrives at the end gives a lower bound. If the
two differ by more than TOLERANCE, the sequence is done again in log space.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.compiled import kernel

FLOOR = 1e-290
TOLERANCE = 1e-9
NEGLIGIBLE = 1e-20  # the walk drops a state with a lower posterior; the bound counts the loss
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LN2 = math.log(2)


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


class Workspace(NamedTuple):
    """One thread's memory. Arcs are sorted by source; indices are unsigned, which is faster."""

    first: ndarray  # [S+2] where each state's arcs begin
    arc: ndarray  # [A] the arc's index in its Graph
    destination: ndarray  # [A]
    column: ndarray  # [A]
    slot: ndarray  # [A] the place of its column in `used`
    used: ndarray  # [C] the columns that the graph reads
    slot_of: ndarray  # [U] one more than a column's slot; all 0 between calls
    weight: ndarray  # [A] log
    factor: ndarray  # [A] scaled
    shares: ndarray  # [A] scratch for the walk in log space
    futures: ndarray  # [span+1,S] one segment
    checkpoints: ndarray  # [segments+1,S]
    emissions: ndarray  # [span,C] scaled
    norms: ndarray  # [span]
    here: ndarray  # [2,S] state posteriors before and after a frame
    taken: ndarray  # [C] one frame's column posteriors; all 0 between frames


@kernel
def exp(x: float) -> float:
    """For x <= 0. Unlike the C library's it vectorises; it gives 0 below the normal numbers."""
    power = np.floor(x * (1 / _LN2) + 0.5)
    rest, series = x - power * _LN2, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    bits = np.float64(power + (2.0**52 + 1023)).view(np.int64) << 52
    return 0.0 if x < -700 else series * np.int64(bits).view(np.float64)


@kernel
def _sort_arcs(graphs: Graphs, g: int, work: Workspace) -> None:
    low, high = graphs.first_arc[g], graphs.first_arc[g + 1]
    first = work.first
    for s in range(len(first)):
        first[s] = 0
    for a in range(low, high):
        first[graphs.source[a] + 2] += 1
    for s in range(1, len(first)):
        first[s] += first[s - 1]
    for a in range(low, high):
        place = first[graphs.source[a] + 1]
        first[graphs.source[a] + 1] += 1
        work.arc[place] = a - low
        work.destination[place] = graphs.destination[a]
        work.column[place] = graphs.column[a]
        work.weight[place] = graphs.weight[a]


@kernel
def _scale_arcs(n_arcs: int, work: Workspace) -> tuple[int, float]:
    """Fill `slot`, `used` and `factor`. Returns the number of slots and the factors' log scale."""
    n_used, top = 0, -1e300
    for a in range(n_arcs):
        column = work.column[a]
        if work.slot_of[column] == 0:
            work.used[n_used] = column
            n_used += 1
            work.slot_of[column] = n_used
        work.slot[a] = work.slot_of[column] - 1
        top = work.weight[a] if work.weight[a] > top else top
    for a in range(n_arcs):
        work.slot_of[work.column[a]] = 0
        work.factor[a] = exp(work.weight[a] - top)
    return n_used, top


@kernel
def _sweep_scaled(work: Workspace, scores: ndarray, n_states: int, n_used: int) -> float:
    """Fill a segment's futures from its last. Returns the log of the scale taken out."""
    first, destination, slot, factor = work.first, work.destination, work.slot, work.factor
    futures, emissions, used = work.futures, work.emissions, work.used
    shift = 0.0
    for back in range(len(scores)):
        t = np.uint64(len(scores) - 1 - back)
        after = t + np.uint64(1)
        top = -1e300
        for c in range(n_used):
            emissions[t, c] = score = scores[t, used[c]]
            top = score if score > top else top
        for c in range(n_used):
            emissions[t, c] = exp(emissions[t, c] - top)
        norm, a = 0.0, np.uint64(0)
        for s in range(n_states):
            future, end = FLOOR, first[s + 1]
            while a < end:
                future += factor[a] * emissions[t, slot[a]] * futures[after, destination[a]]
                a += np.uint64(1)
            futures[t, s] = future
            norm += future
        for s in range(n_states):
            futures[t, s] *= 1 / norm
        work.norms[t] = norm
        shift += top + math.log(norm)
    return shift


@kernel
def _sweep_log(work: Workspace, scores: ndarray, n_states: int, best: bool) -> float:
    """The same in log space, for all paths or for the best."""
    first, destination, column, weight = work.first, work.destination, work.column, work.weight
    futures = work.futures
    shift = 0.0
    for back in range(len(scores)):
        t = np.uint64(len(scores) - 1 - back)
        after = t + np.uint64(1)
        top, a = -1e300, np.uint64(0)
        for s in range(n_states):
            peak, begin, end = -np.inf, a, first[s + 1]
            while a < end:
                value = weight[a] + scores[t, column[a]] + futures[after, destination[a]]
                peak = peak if peak > value else value
                a += np.uint64(1)
            if not best and peak > -np.inf:
                ratios = 0.0
                while begin < end:
                    value = weight[begin] + scores[t, column[begin]]
                    ratios += exp(value + futures[after, destination[begin]] - peak)
                    begin += np.uint64(1)
                peak += math.log(ratios)
            futures[t, s] = peak
            top = peak if peak > top else top
        for s in range(n_states):
            futures[t, s] -= top
        shift += top
    return shift


@kernel
def _walk(
    work: Workspace,
    scores: ndarray,
    n_states: int,
    n_used: int,
    scaled: bool,
    columns: ndarray,
    counts: ndarray,
    visits: ndarray,
) -> None:
    """Carry `here[0]` through a segment. Empty `columns` and `visits` are not wanted."""
    first, destination, slot, factor = work.first, work.destination, work.slot, work.factor
    futures, emissions, here, taken = work.futures, work.emissions, work.here, work.taken
    arc, column, weight, shares = work.arc, work.column, work.weight, work.shares
    for t in range(len(scores)):
        for s in range(n_states):
            if not here[0, s] > NEGLIGIBLE:
                continue
            begin, end = first[s], first[s + 1]
            if scaled:
                whole = futures[t, s] * work.norms[t]
            else:
                peak, whole = -np.inf, 0.0
                for a in range(begin, end):
                    shares[a] = weight[a] + scores[t, column[a]] + futures[t + 1, destination[a]]
                    peak = shares[a] if shares[a] > peak else peak
                for a in range(begin, end):
                    shares[a] = exp(shares[a] - peak)
                    whole += shares[a]
            ratio = here[0, s] / whole
            for a in range(begin, end):
                if scaled:
                    share = factor[a] * emissions[t, slot[a]] * futures[t + 1, destination[a]]
                else:
                    share = shares[a]
                here[1, destination[a]] += share * ratio
                taken[slot[a]] += share * ratio
                counts[arc[a]] += share * ratio
        for s in range(n_states):
            here[0, s], here[1, s] = here[1, s], 0.0
        if len(visits):
            for s in range(n_states):
                visits[t, s] = here[0, s]
        for c in range(n_used):
            if len(columns):
                columns[t, work.used[c]] = taken[c] if taken[c] > NEGLIGIBLE else 0.0
            taken[c] = 0.0


@kernel
def _copy(source: ndarray, row: int, target: ndarray, target_row: int, n: int) -> None:
    """A slice assignment would take seconds to compile."""
    for i in range(n):
        target[target_row, i] = source[row, i]


@kernel
def sum_paths(
    graphs: Graphs,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    work: Workspace,
    totals: ndarray,
    columns: ndarray,
    counts: ndarray,
    visits: ndarray,
) -> None:
    """Fill in the totals and posteriors of `sequences`."""
    span, here, checkpoints = len(work.norms), work.here, work.checkpoints
    loaded, n_used, arc_scale = -1, 0, 0.0
    for b in sequences:
        g, n_frames = graphs.graph_of[b], lengths[b]
        n_arcs = graphs.first_arc[g + 1] - graphs.first_arc[g]
        start = graphs.start[graphs.first_state[g] : graphs.first_state[g + 1]]
        final = graphs.final[graphs.first_state[g] : graphs.first_state[g + 1]]
        n_states, n_segments = len(start), max(1, (n_frames + span - 1) // span)
        if g != loaded:
            _sort_arcs(graphs, g, work)
            n_used, arc_scale = _scale_arcs(n_arcs, work)
            loaded = g
        for attempt in range(2):
            scaled, total = attempt == 0, 0.0
            end_scale = _largest(final)
            for s in range(n_states):
                value = final[s] - end_scale
                checkpoints[n_segments, s] = exp(value) + FLOOR if scaled else value
            for a in range(n_arcs):
                counts[b, a] = 0.0
            # Segments from the last to the first, and then forward again with the walk.
            for step in range(1 - n_segments, n_segments):
                segment = abs(step)
                low, high = segment * span, min((segment + 1) * span, n_frames)
                frames = scores[b, low:high]
                _copy(checkpoints, segment + 1, work.futures, high - low, n_states)
                if scaled:
                    shift = _sweep_scaled(work, frames, n_states, n_used) + arc_scale * len(frames)
                else:
                    shift = _sweep_log(work, frames, n_states, scaled)
                if step <= 0:
                    _copy(work.futures, step * 0, checkpoints, segment, n_states)
                    total += shift
                if step == 0:
                    total += end_scale + _enter(start, work, scaled)
                if step >= 0:
                    _walk(
                        work,
                        frames,
                        n_states,
                        n_used,
                        scaled,
                        columns[b, low:high],
                        counts[b],
                        visits[b, low:high],
                    )
            totals[b], arrived = total, 0.0
            for s in range(n_states):
                arrived += here[0, s] * (1 - FLOOR / checkpoints[n_segments, s])
            if arrived > 1 - TOLERANCE or total != total:
                break


@kernel
def _largest(values: ndarray) -> float:
    """Finite even if no value is, so that it can be subtracted."""
    top = -1e300
    for value in values:
        top = value if value > top else top
    return top


@kernel
def _enter(start: ndarray, work: Workspace, scaled: bool) -> float:
    """Put the posteriors of the first state in `here[0]`. Returns the log of their normaliser."""
    here = work.here[0, : len(start)]
    for s in range(len(start)):
        here[s] = start[s] + (math.log(work.futures[0, s]) if scaled else work.futures[0, s])
    top, whole = _largest(here), 0.0
    for s in range(len(start)):
        here[s] = exp(here[s] - top)
        whole += here[s]
    for s in range(len(start)):
        here[s] /= whole if whole > 1 else 1.0
    return top + math.log(whole)


@kernel
def best_paths(
    graphs: Graphs,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    work: Workspace,
    totals: ndarray,
    paths: ndarray,
) -> None:
    """Fill in the best scores and paths of `sequences`."""
    span, futures, checkpoints, loaded = len(work.norms), work.futures, work.checkpoints, -1
    for b in sequences:
        g, n_frames = graphs.graph_of[b], lengths[b]
        base = graphs.first_state[g]
        n_states, n_segments = (
            graphs.first_state[g + 1] - base,
            max(1, (n_frames + span - 1) // span),
        )
        if g != loaded:
            _sort_arcs(graphs, g, work)
            loaded = g
        for s in range(n_states):
            checkpoints[n_segments, s] = graphs.final[base + s]
        total, state = 0.0, 0
        for step in range(1 - n_segments, n_segments):
            segment = abs(step)
            low, high = segment * span, min((segment + 1) * span, n_frames)
            _copy(checkpoints, segment + 1, futures, high - low, n_states)
            shift = _sweep_log(work, scores[b, low:high], n_states, n_segments > 0)
            if step <= 0:
                _copy(futures, step * 0, checkpoints, segment, n_states)
                total += shift
            if step < 0:
                continue
            if step == 0:
                peak = -np.inf
                for s in range(n_states):
                    if graphs.start[base + s] + futures[0, s] > peak:
                        peak, state = graphs.start[base + s] + futures[0, s], s
                totals[b] = total + peak
                if not totals[b] > -np.inf:
                    break
            for t in range(low, high):
                peak = -np.inf
                for a in range(work.first[state], work.first[state + 1]):
                    value = work.weight[a] + scores[b, t, work.column[a]]
                    value += futures[t + 1 - low, work.destination[a]]
                    if value > peak:
                        peak, paths[b, t], state = value, work.arc[a], work.destination[a]
