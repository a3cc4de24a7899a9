"""Triton kernels for forward-backward and Viterbi, in log space and normalised at every frame.

Each program runs the recursion over one whole sequence in one direction. Its threads exchange
values through global memory, so a barrier separates one frame's writes from the next one's reads.

`trellis` `[directions, B, T + 1, S]` contains the betas, then any alphas. The graph tables are
those of `GraphBatch` and of `sparse.ArcLists`.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from seqmodels.ops.triton.launch import kernel

LOWEST = tl.constexpr(-3e38)  # a finite initial maximum, which can be subtracted from -inf
NO_WEIGHT = tl.constexpr(float("-inf"))

# Tile sizes. A hub is a state with many arcs, such as the junction of a word loop.
STATES, ARCS_PER_STATE = tl.constexpr(256), tl.constexpr(4)
HUBS, ARCS_PER_HUB, MIN_HUB_ARCS = tl.constexpr(16), tl.constexpr(64), tl.constexpr(13)


@triton.jit
def log_sums(
    begin, end, other, column, weight, row, top, frame,
    BEST: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """Return one recursion step for a tile of states: the logsumexp or max over their arcs.

    A state's arcs are `begin` to `end`. Each contributes `row[other] - top + weight`, plus
    `frame[column]` if `frame` is given. BEST selects the maximum.
    """
    dtype = row.dtype.element_ty
    peak, ratios = tl.full(begin.shape, NO_WEIGHT, dtype), tl.zeros(begin.shape, dtype)
    k, degree = 0, tl.max(end - begin, 0)
    while k < degree:
        a = begin[:, None] + k + tl.arange(0, WIDTH)[None, :]
        valid = a < end[:, None]
        value = tl.load(row + tl.load(other + a, valid, 0), valid, NO_WEIGHT) - top
        value += tl.load(weight + a, valid, 0)
        if frame is not None:
            value += tl.load(frame + tl.load(column + a, valid, 0), valid, 0)
        new_peak = tl.maximum(peak, tl.max(value, 1))
        if not BEST:
            base = tl.maximum(new_peak, LOWEST)
            ratios = ratios * tl.exp(peak - base) + tl.sum(tl.exp(value - base[:, None]), 1)
        peak = new_peak
        k += WIDTH
    if not BEST:
        peak += tl.log(ratios)
    return peak


@kernel
def sweep(
    first, other, column, weight, hubs, first_hub, ends, first_state, graph_of, scores, lengths,
    trellis, shifts, n_frames, n_columns, max_states, all_states, BEST: tl.constexpr,
):  # fmt: skip
    """Run the backward or forward recursion for one sequence, and store every frame in `trellis`.

    `ends` has the final weights, then the start weights. The summed log normalisers go in `shifts`
    `[directions, B]`. BEST selects Viterbi.
    """
    b, forward = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    g, length = tl.load(graph_of + b), tl.load(lengths + b)
    n_states = tl.load(first_state + g + 1) - tl.load(first_state + g)
    base = forward * all_states + tl.load(first_state + g)
    low_hub, end_hub = tl.load(first_hub + base), tl.load(first_hub + base + n_states)
    place = forward * tl.num_programs(0) + b
    dtype = trellis.dtype.element_ty
    direction, t = 2 * forward - 1, (1 - forward) * length
    row = trellis + (place * (n_frames + 1) + t) * max_states
    frame = scores + (b * n_frames + t + forward - 1) * n_columns
    low = 0
    while low < n_states:
        s = low + tl.arange(0, STATES)
        tl.store(row + s, tl.load(ends + base + s, s < n_states), s < n_states)
        low += STATES
    shift, top, step = tl.zeros((), tl.float64), tl.zeros((), dtype), 0
    while step < length:
        tl.debug_barrier()
        new_row, new_top, low = row + direction * max_states, tl.full((), LOWEST, dtype), 0
        while low < n_states:
            s = low + tl.arange(0, STATES)
            begin = tl.load(first + base + s, s < n_states, 0)
            end = tl.load(first + base + s + 1, s < n_states, 0)
            plain = (s < n_states) & (end - begin < MIN_HUB_ARCS)
            end = tl.where(plain, end, begin)
            sums = log_sums(
                begin, end, other, column, weight, row, top, frame, BEST, ARCS_PER_STATE
            )
            tl.store(new_row + s, sums, plain)
            new_top = tl.maximum(new_top, tl.max(sums, 0))
            low += STATES
        next_hub = low_hub
        while next_hub < end_hub:
            h = next_hub + tl.arange(0, HUBS)
            hub = tl.load(hubs + h, h < end_hub, 0)
            hub_begin = tl.load(first + hub, h < end_hub, 0)
            hub_end = tl.load(first + hub + 1, h < end_hub, 0)
            hub_sums = log_sums(
                hub_begin, hub_end, other, column, weight, row, top, frame, BEST, ARCS_PER_HUB
            )
            tl.store(new_row + hub - base, hub_sums, h < end_hub)
            new_top = tl.maximum(new_top, tl.max(hub_sums, 0))
            next_hub += HUBS
        shift += top.to(tl.float64)
        row, top = new_row, new_top
        frame += direction * n_columns
        step += 1
    tl.store(shifts + place, shift)


@triton.jit
def _paths_through(source, destination, column, weight, a, valid, inside, alpha, frame, beta):
    """Return the log weight of all paths through each arc `a` at some frames, `[FRAMES, ARCS]`.

    It is `alpha + weight + score + beta`, the arc's unnormalised log posterior.
    """
    used = inside[:, None] & valid[None, :]
    value = tl.load(alpha + tl.load(source + a, valid, 0)[None, :], used, NO_WEIGHT)
    value += tl.load(frame + tl.load(column + a, valid, 0)[None, :], used, 0)
    value += tl.load(beta + tl.load(destination + a, valid, 0)[None, :], used, 0)
    return value + tl.load(weight + a, valid, 0)[None, :]


@kernel
def add_posteriors(
    source, destination, column, weight, first_arc, graph_of, scores, lengths, trellis,
    columns, counts, visits, n_sequences, n_frames, n_columns, max_states, max_arcs,
    VISITS: tl.constexpr, FRAMES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Compute arc posteriors for a tile of one sequence's frames, from the alphas and betas.

    They are added to the column posteriors `columns` `[B, T, U]`, the arc counts `counts` `[B, A]`
    and, with VISITS, the state posteriors `visits` `[B, T, S]`.
    """
    place = tl.program_id(0).to(tl.int64)
    b, first_frame = place % n_sequences, place // n_sequences * FRAMES
    g, length = tl.load(graph_of + b), tl.load(lengths + b)
    if first_frame < length:
        begin, end = tl.load(first_arc + g), tl.load(first_arc + g + 1)
        t = first_frame + tl.arange(0, FRAMES)
        dtype = trellis.dtype.element_ty
        inside, rows = t < length, (b * n_frames + t)[:, None]
        beta = trellis + (b * (n_frames + 1) + t + 1)[:, None] * max_states
        alpha = trellis + ((n_sequences + b) * (n_frames + 1) + t)[:, None] * max_states
        frame = scores + rows * n_columns
        peak, mass, low = tl.full((FRAMES,), LOWEST, dtype), tl.zeros((FRAMES,), dtype), begin
        while low < end:
            a = low + tl.arange(0, ARCS)
            value = _paths_through(
                source, destination, column, weight, a, a < end, inside, alpha, frame, beta
            )
            new_peak = tl.maximum(peak, tl.max(value, 1))
            mass = mass * tl.exp(peak - new_peak) + tl.sum(tl.exp(value - new_peak[:, None]), 1)
            peak = new_peak
            low += ARCS
        low = begin
        while low < end:
            a = low + tl.arange(0, ARCS)
            value = _paths_through(
                source, destination, column, weight, a, a < end, inside, alpha, frame, beta
            )
            share = tl.exp(value - peak[:, None]) / tl.maximum(mass, 1.0)[:, None]
            count = tl.sum(share, 0).to(tl.float64)
            tl.atomic_add(counts + b * max_arcs + a - begin, count, count > 0, sem="relaxed")
            u = tl.load(column + a, a < end, 0)[None, :]
            tl.atomic_add(columns + rows * n_columns + u, share, share > 0, sem="relaxed")
            if VISITS:
                s = tl.load(destination + a, a < end, 0)[None, :]
                tl.atomic_add(visits + rows * max_states + s, share, share > 0, sem="relaxed")
            low += ARCS


@kernel
def trace_path(
    first, destination, column, weight, arc, first_state, first_arc, graph_of, scores, lengths,
    betas, starts, paths, n_frames, n_columns, max_states, ARCS: tl.constexpr,
):  # fmt: skip
    """Follow the Viterbi `betas` from states `starts` `[B]`, and write arcs to `paths` `[B, T]`."""
    b = tl.program_id(0).to(tl.int64)
    g, length, state = tl.load(graph_of + b), tl.load(lengths + b), tl.load(starts + b)
    first += tl.load(first_state + g)
    offset, t = tl.load(first_arc + g), 0
    while t < length:
        frame = scores + (b * n_frames + t) * n_columns
        beta = betas + (b * (n_frames + 1) + t + 1) * max_states
        low, end = tl.load(first + state), tl.load(first + state + 1)
        # NaN can lead to a state without arcs. The path then continues from the graph's first arc.
        peak, best = tl.full((), NO_WEIGHT, betas.dtype.element_ty), offset
        while low < end:
            a = low + tl.arange(0, ARCS)
            value = tl.load(beta + tl.load(destination + a, a < end, 0), a < end, NO_WEIGHT)
            value += tl.load(weight + a, a < end, 0)
            value += tl.load(frame + tl.load(column + a, a < end, 0), a < end, 0)
            top = tl.max(value, 0)
            best = tl.where(top > peak, tl.minimum(low + tl.argmax(value, 0), end - 1), best)
            peak = tl.maximum(peak, top)
            low += ARCS
        tl.store(paths + b * n_frames + t, tl.load(arc + best) - offset)
        state = tl.load(destination + best).to(tl.int64)
        t += 1
