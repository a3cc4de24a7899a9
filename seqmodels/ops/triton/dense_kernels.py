"""Triton kernels for a fully connected graph of S states, whose transition matrix is in registers.

SIZE is S rounded up to a power of two. `ops/triton/dense.py` explains how the kernels are combined.

Synchronisation: no kernel reads memory that the same launch writes, and each value is written by
one program, so none can race. Launches on a stream run in order.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import triton.language as tl

from seqmodels.ops.triton.kernels import LOWEST, NO_WEIGHT
from seqmodels.ops.triton.launch import kernel


@kernel
def sweep_matrix(
    matrix, column_of, ends, scores, lengths, trellis, shifts,
    n_lanes, copies, n_frames, n_columns, n_states,
    BEST: tl.constexpr, STORE: tl.constexpr, SIZE: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Run LANES backward or forward recursions from their boundary values `ends`.

    `ends` is `[directions, n_lanes, S]`, and lane `n` uses the scores of sequence `n // copies`.
    With STORE, `trellis` `[directions, n_lanes, T + 1, S]` receives every frame, and otherwise it
    has no axis of time and receives the last one computed. The summed log normalisers go in
    `shifts` `[directions, n_lanes]`. BEST selects Viterbi.
    """
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    forward, s = tl.program_id(1).to(tl.int64), tl.arange(0, SIZE)
    b, place, is_state = lane // copies, forward * n_lanes + lane, s < n_states
    length, valid = tl.load(lengths + b, lane < n_lanes, 0), (lane < n_lanes)[:, None] & is_state
    cells = tl.where(
        forward == 1, s[None, :] * n_states + s[:, None], s[:, None] * n_states + s[None, :]
    )
    moves = tl.load(matrix + cells, is_state[:, None] & is_state[None, :], NO_WEIGHT)
    column = tl.load(column_of + s, is_state, -1)[None, :]  # -1 for a state that no arc enters
    direction, t = 2 * forward - 1, (1 - forward) * length
    frame = scores + (b * n_frames + t + forward - 1)[:, None] * n_columns + column
    values = tl.load(ends + place[:, None] * n_states + s, valid, NO_WEIGHT)
    if STORE:
        row = trellis + (place * (n_frames + 1) + t)[:, None] * n_states + s
        tl.store(row, values, valid)
    shift, step, longest = tl.zeros((LANES,), tl.float64), 0, tl.max(length, 0)
    emitted = tl.load(frame, (length > 0)[:, None] & (column >= 0), 0)
    while step < longest:
        # The next frame is requested a step early, which hides the latency of memory.
        frame += direction * n_columns
        upcoming = tl.load(frame, (step + 1 < length)[:, None] & (column >= 0), 0)
        top = tl.maximum(tl.max(values, 1), LOWEST)
        others = values - top[:, None] + tl.where(forward == 1, 0, emitted)
        arcs = moves[None, :, :] + others[:, None, :]
        new = tl.max(arcs, 2)
        if not BEST:
            new += tl.log(tl.sum(tl.exp(arcs - tl.maximum(new, LOWEST)[:, :, None]), 2))
        new += tl.where(forward == 1, emitted, 0)
        inside = step < length
        values, emitted = tl.where(inside[:, None], new, values), upcoming
        shift += tl.where(inside, top, 0).to(tl.float64)
        if STORE:
            row += direction * n_states
            tl.store(row, values, valid & inside[:, None])
        step += 1
    if not STORE:
        tl.store(trellis + place[:, None] * n_states + s, values, valid)
    tl.store(shifts + place, shift, lane < n_lanes)


@kernel
def join_chunks(
    transfers, ends, boundaries, shifts, n_chunks, n_states, BEST: tl.constexpr, SIZE: tl.constexpr
):
    """Run one sequence's backward or forward recursion with a whole chunk as each step.

    `transfers[b, c, j, i]` is the float64 log weight of crossing chunk `c` from state `i` to state
    `j`, and `ends` `[2, S]` has the final and the start weights. `boundaries`
    `[directions, B, C + 1, S]` receives the betas or alphas between the chunks, and `shifts`
    `[directions, B]` their summed log normalisers.
    """
    b, forward, s = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64), tl.arange(0, SIZE)
    place, is_state = forward * tl.num_programs(0) + b, s < n_states
    direction, c = 2 * forward - 1, (1 - forward) * n_chunks
    cells = tl.where(
        forward == 1, s[:, None] * n_states + s[None, :], s[None, :] * n_states + s[:, None]
    )
    cells += (b * n_chunks + c + forward - 1) * n_states * n_states
    is_pair = is_state[:, None] & is_state[None, :]
    row = boundaries + (place * (n_chunks + 1) + c) * n_states + s
    values = tl.load(ends + forward * n_states + s, is_state, NO_WEIGHT)
    tl.store(row, values, is_state)
    moves = tl.load(transfers + cells, is_pair, NO_WEIGHT)
    shift, step = tl.zeros((), tl.float64), 0
    while step < n_chunks:
        cells += direction * n_states * n_states
        upcoming = tl.load(transfers + cells, is_pair & (step + 1 < n_chunks), NO_WEIGHT)
        arcs = moves + values[None, :]
        values = tl.max(arcs, 1)
        if not BEST:
            values += tl.log(tl.sum(tl.exp(arcs - tl.maximum(values, LOWEST)[:, None]), 1))
        top = tl.maximum(tl.max(values, 0), LOWEST)
        values, moves = values - top, upcoming
        row += direction * n_states
        tl.store(row, values, is_state)
        shift += top
        step += 1
    tl.store(shifts + place, shift)


@kernel
def trace_chunks(transfers, betas, starts, states, n_chunks, n_states, SIZE: tl.constexpr):
    """Write the best path's state at each boundary between chunks to `states` `[B, C + 1]`.

    The path begins in `starts` `[B]`. `betas` are the Viterbi boundaries from `join_chunks`.
    """
    b, s = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    state, c = tl.load(starts + b), 0
    states += b * (n_chunks + 1)
    tl.store(states, state)
    while c < n_chunks:
        cells = ((b * n_chunks + c) * n_states + s) * n_states + state
        value = tl.load(transfers + cells, s < n_states, NO_WEIGHT)
        c += 1
        value += tl.load(betas + (b * (n_chunks + 1) + c) * n_states + s, s < n_states, 0)
        state = tl.minimum(tl.argmax(value, 0), n_states - 1).to(tl.int64)  # in range despite NaN
        tl.store(states + c, state)
