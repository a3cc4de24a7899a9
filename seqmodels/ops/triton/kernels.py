"""The recursion as Triton kernels, in log space, normalised at every frame.

A program sweeps one whole sequence. Its lanes exchange a frame's values through global memory, so
a barrier stands between the writes of one frame and the reads of the next.

Graph tables are [G,...], with the arcs sorted by the state that `first` [G,S+1] indexes.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

LOWEST = tl.constexpr(-3e38)  # a finite start for a maximum, to subtract from minus infinity
NO_WEIGHT = tl.constexpr(float("-inf"))


@triton.jit
def sweep(
    first, other, column, weight, ends, graph_of, scores, lengths, trellis, shifts,
    n_frames, n_columns, n_states, n_arcs,
    FORWARD: tl.constexpr, BEST: tl.constexpr, STATES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Fill `trellis` [B,T+1,S] from `ends` [G,S], and `shifts` [B] with what was taken out.

    Forward, arcs are sorted by destination and `other` is their source; backward, the reverse.
    """
    b = tl.program_id(0).to(tl.int64)
    g, length = tl.load(graph_of + b), tl.load(lengths + b)
    first += g * (n_states + 1)
    trellis += b * (n_frames + 1) * n_states
    dtype = trellis.dtype.element_ty
    row = trellis if FORWARD else trellis + length * n_states
    low = 0
    while low < n_states:
        s = low + tl.arange(0, STATES)
        tl.store(row + s, tl.load(ends + g * n_states + s, s < n_states), s < n_states)
        low += STATES
    shift, top, step = tl.zeros((), tl.float64), tl.zeros((), dtype), 0
    while step < length:
        tl.debug_barrier()
        t = step if FORWARD else length - 1 - step
        frame = scores + (b * n_frames + t) * n_columns
        new_row = row + n_states if FORWARD else row - n_states
        new_top, low = tl.full((), LOWEST, dtype), 0
        while low < n_states:
            s = low + tl.arange(0, STATES)
            begin, end = (
                tl.load(first + s, s < n_states, 0),
                tl.load(first + s + 1, s < n_states, 0),
            )
            peak, ratios = tl.full((STATES,), NO_WEIGHT, dtype), tl.zeros((STATES,), dtype)
            k, degree = 0, tl.max(end - begin, 0)
            while k < degree:
                a = begin[:, None] + k + tl.arange(0, ARCS)[None, :]
                real = a < end[:, None]
                at = g * n_arcs + a
                value = tl.load(row + tl.load(other + at, real, 0), real, NO_WEIGHT) - top
                value += tl.load(weight + at, real, 0)
                value += tl.load(frame + tl.load(column + at, real, 0), real, 0)
                new_peak = tl.maximum(peak, tl.max(value, 1))
                if not BEST:
                    base = tl.maximum(new_peak, LOWEST)
                    ratios = ratios * tl.exp(peak - base) + tl.sum(tl.exp(value - base[:, None]), 1)
                peak = new_peak
                k += ARCS
            if not BEST:
                peak += tl.log(ratios)
            tl.store(new_row + s, peak, s < n_states)
            new_top = tl.maximum(new_top, tl.max(peak, 0))
            low += STATES
        shift += top.to(tl.float64)
        row, top = new_row, new_top
        step += 1
    tl.store(shifts + b, shift)


@triton.jit
def _paths_through(source, destination, column, weight, at, real, alpha, frame, beta):
    value = tl.load(alpha + tl.load(source + at, real, 0), real, NO_WEIGHT)
    value += tl.load(weight + at, real, 0) + tl.load(frame + tl.load(column + at, real, 0), real, 0)
    return value + tl.load(beta + tl.load(destination + at, real, 0), real, 0)


@triton.jit
def occupy(
    source, destination, column, weight, graph_of, scores, lengths, alphas, betas,
    columns, counts, visits, n_frames, n_columns, n_states, n_arcs,
    VISITS: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Add one frame's posteriors to `columns` [B,T,U], `counts` [B,A] and `visits` [B,T,S]."""
    place = tl.program_id(0).to(tl.int64)
    b, t = place // n_frames, place % n_frames
    if t < tl.load(lengths + b):
        offset, frame = tl.load(graph_of + b) * n_arcs, scores + place * n_columns
        alpha, beta = alphas + (place + b) * n_states, betas + (place + b + 1) * n_states
        dtype = alphas.dtype.element_ty
        peak, whole, low = tl.full((), LOWEST, dtype), tl.zeros((), dtype), 0
        while low < n_arcs:
            a = low + tl.arange(0, ARCS)
            value = _paths_through(
                source, destination, column, weight, offset + a, a < n_arcs, alpha, frame, beta
            )
            new_peak = tl.maximum(peak, tl.max(value, 0))
            whole = whole * tl.exp(peak - new_peak) + tl.sum(tl.exp(value - new_peak), 0)
            peak = new_peak
            low += ARCS
        low = 0
        while low < n_arcs:
            a = low + tl.arange(0, ARCS)
            value = _paths_through(
                source, destination, column, weight, offset + a, a < n_arcs, alpha, frame, beta
            )
            share = tl.exp(value - peak) / tl.maximum(whole, 1.0)
            used = share > 0
            tl.atomic_add(counts + b * n_arcs + a, share.to(tl.float64), used, sem="relaxed")
            u = tl.load(column + offset + a, used, 0)
            tl.atomic_add(columns + place * n_columns + u, share, used, sem="relaxed")
            if VISITS:
                s = tl.load(destination + offset + a, used, 0)
                tl.atomic_add(visits + place * n_states + s, share, used, sem="relaxed")
            low += ARCS


@triton.jit
def trace(
    first, destination, column, weight, original, graph_of, scores, lengths, betas, starts,
    paths, n_frames, n_columns, n_states, n_arcs, ARCS: tl.constexpr,
):  # fmt: skip
    """Follow the best `betas` from the states `starts` [B], and fill `paths` [B,T]."""
    b = tl.program_id(0).to(tl.int64)
    g, length, state = tl.load(graph_of + b), tl.load(lengths + b), tl.load(starts + b)
    first += g * (n_states + 1)
    t = 0
    while t < length:
        frame = scores + (b * n_frames + t) * n_columns
        beta = betas + (b * (n_frames + 1) + t + 1) * n_states
        low, end = tl.load(first + state), tl.load(first + state + 1)
        peak, best = tl.full((), NO_WEIGHT, betas.dtype.element_ty), g * n_arcs
        while low < end:
            a = low + tl.arange(0, ARCS)
            at, real = g * n_arcs + a, a < end
            value = tl.load(beta + tl.load(destination + at, real, 0), real, NO_WEIGHT)
            value += tl.load(weight + at, real, 0)
            value += tl.load(frame + tl.load(column + at, real, 0), real, 0)
            top = tl.max(value, 0)
            best = tl.where(top > peak, g * n_arcs + low + tl.argmax(value, 0), best)
            peak = tl.maximum(peak, top)
            low += ARCS
        tl.store(paths + b * n_frames + t, tl.load(original + best))
        state = tl.load(destination + best).to(tl.int64)
        t += 1
