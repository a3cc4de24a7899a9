"""Forward-backward for one large graph that a batch shares, such as LF-MMI's denominator.

Eight sequences run per SIMD vector, on scaled float32 probabilities and with the arcs grouped by
`ops/arc_groups.py`. It gives no state posteriors. To detect underflow, the backward pass adds FLOOR
to every beta, and the forward pass measures how much posterior mass reaches the end along real
arcs. If that is not within TOLERANCE of 1, the caller must recompute it.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from seqmodels.ops.arc_groups import ArcGroups, arc_groups_of
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.compiled import (
    denormals_flushed,
    inlined,
    noalloc_kernel,
    run_in_threads,
    scratch,
)
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.cpu.simd import LANES, NARROW, exp, fill, maximum, reduce_max, vectors
from seqmodels.ops.cpu.sparse_kernels import ONE, TWO, Results

FLOOR = np.float32(1e-30)
TOLERANCE = 2e-4
NEGLIGIBLE = 1e-9  # lower state posteriors may be dropped, and then count against TOLERANCE
MAX_TRELLIS_BYTES = 1 << 29  # per thread; the sparse kernel handles longer sequences in segments


def suits(wanted: tuple[str, ...], scores: ndarray) -> bool:
    """Return whether this kernel gives the `wanted` fields of `Results`, and is the faster one."""
    fills_lanes = len(scores) > 2 and set(wanted) <= {"columns", "counts"}
    return scores.dtype == np.float32 and (fills_lanes or wanted == ("columns",))


def fill_results(
    results: Results, graphs: GraphBatch, weights: ndarray, scores: ndarray, lengths: ndarray
) -> ndarray:
    """Run float32 forward-backward on a batch's one graph, and write into `results`.

    Returns the indices of the sequences that the caller must recompute with `sparse.fill`, because
    they underflowed or because the trellis is too large.
    """
    groups, (_, n_frames, n_columns) = arc_groups_of(graphs), scores.shape
    n_states, order = graphs.max_states, np.argsort(-lengths, kind="stable")
    parts = weights, graphs.start.numpy()[groups.state], graphs.final.numpy()[groups.state]
    scales = [part.max() for part in parts]
    if 4 * NARROW * n_states * n_frames > MAX_TRELLIS_BYTES or not np.isfinite(scales).all():
        return order
    weight, start, final = (
        np.exp(part - scale).astype(np.float32) for part, scale in zip(parts, scales, strict=True)
    )
    graph = groups, weight[groups.arc_in], weight[groups.arc_out], start, final
    lane_batches = np.append(order, order[-1:].repeat(-len(order) % NARROW)).reshape(-1, NARROW)
    final_mass = np.zeros(len(order))

    def work(thread: int, n_threads: int) -> None:
        shapes = {
            "shared betas": (n_frames + 1, n_states),
            "shared emissions": (n_frames + 1, n_columns),
            "shared norms": (n_frames + 1, 2),
            "shared alphas": (2, max(n_states, len(groups.column))),
            "shared counts": (1, results.counts.shape[1]),
        }
        memory = [scratch(name, (a, b * NARROW), np.float32) for name, (a, b) in shapes.items()]
        with denormals_flushed():
            for sequences in lane_batches[thread::n_threads]:
                _forward_backward(*graph, scores, lengths, sequences, *memory, results, final_mass)

    run_in_threads(work, len(lane_batches))
    results.totals[:] += scales[0] * lengths + scales[1] + scales[2]
    return np.flatnonzero(~(abs(final_mass - 1) < TOLERANCE))


@noalloc_kernel
def _forward_backward(
    groups: ArcGroups,
    weight_in: ndarray,
    weight_out: ndarray,
    start: ndarray,
    final: ndarray,
    scores: ndarray,
    lengths: ndarray,
    sequences: ndarray,
    betas: ndarray,
    emissions: ndarray,
    norms: ndarray,
    alphas: ndarray,
    counts: ndarray,
    results: Results,
    final_mass: ndarray,
) -> None:
    """Run scaled forward-backward on eight `sequences`, the longest first, one per SIMD lane.

    Writes totals and any wanted column posteriors and arc counts into `results`, and each
    sequence's posterior mass at its last frame into `final_mass`, which is 1 if nothing
    underflowed. `betas`, `emissions`, `norms` (each frame's scale and maximum score), `alphas` and
    `counts` are working memory.
    """
    n_frames, n_states, n_columns = lengths[sequences[0]], len(start), scores.shape[2]
    zero, group_betas = fill(vectors(betas, LANES)[0], 0), vectors(alphas[0], LANES)
    for t in range(n_frames, -1, -1):
        current, norm = vectors(betas[t], LANES), vectors(norms[t], LANES)
        if t < n_frames:
            emitted, following = vectors(emissions[t], LANES), vectors(betas[t + 1], LANES)
            for lane in range(NARROW):
                row, inside = scores[sequences[lane], t], t < lengths[sequences[lane]]
                for c in range(n_columns):
                    emissions[t, c * NARROW + lane] = row[c] if inside else -np.inf
            top, nan_flag = fill(zero, -1e30), zero
            for c in range(n_columns):
                top = maximum(emitted[c], top)
                nan_flag += maximum(zero, emitted[c]) * zero  # NaN, if any score is
            for c in range(n_columns):
                emitted[c] = exp(emitted[c] - top)
            # Betas are stored unnormalised. Their scale is folded into the frame's emissions.
            scale = vectors(norms[t + 1], LANES)[0]
            for c in range(n_columns):
                emitted[c] *= scale
            for k in range(len(groups.column)):
                group_betas[k] = emitted[groups.column[k]] * following[groups.destination[k]]
            beta_sum = zero
            for s in range(n_states):
                beta = _row_sum(groups.first_out, s, groups.group, weight_out, group_betas) + FLOOR
                current[s] = beta
                beta_sum += beta
            norm[0], norm[1] = fill(zero, 1) / beta_sum, top + nan_flag
        for lane in range(NARROW):
            if t == lengths[sequences[lane]] or t == n_frames:
                for s in range(n_states):
                    betas[t, s * NARROW + lane] = final[s] + FLOOR
                norms[t, lane] = 1

    # Alphas are scaled so that alpha times beta is a posterior.
    current, following, entry = vectors(alphas[0], LANES), vectors(alphas[1], LANES), zero
    for s in range(n_states):
        entry += start[s] * vectors(betas[0], LANES)[s]
    for s in range(n_states):
        current[s] = start[s] / entry
    posteriors = vectors(emissions[n_frames], LANES)
    posteriors[0] = entry
    for lane in range(NARROW):
        total = np.log(np.float64(emissions[n_frames, lane]))
        for t in range(lengths[sequences[lane]]):
            total += np.float64(norms[t, NARROW + lane]) - np.log(np.float64(norms[t + 1, lane]))
        results.totals[sequences[lane]] = total
    arc_counts = vectors(counts, LANES)
    for a in range(len(arc_counts)):
        arc_counts[a] = zero
    for t in range(n_frames):
        emitted, beta = vectors(emissions[t], LANES), vectors(betas[t + 1], LANES)
        for s in range(n_states):
            following[s] = zero
        for c in range(n_columns):
            posteriors[c] = zero
        if len(arc_counts):
            # Counting costs much more for each arc, so states that are improbable are skipped.
            for s in range(n_states):
                prefetch(betas, (t + 2) * betas.shape[1] + s * NARROW)
                if reduce_max(current[s] * vectors(betas[t], LANES)[s]) > NEGLIGIBLE:
                    for a in range(groups.first_out[s], groups.first_out[s + 1]):
                        group = groups.group[a]
                        column, state = groups.column[group], groups.destination[group]
                        alpha = current[s] * weight_out[a] * emitted[column]
                        following[state] += alpha
                        posteriors[column] += alpha * beta[state]
                        arc_counts[a] += alpha * beta[state]
        else:
            for k in range(len(groups.column)):
                column, state = groups.column[k], groups.destination[k]
                incoming = _row_sum(groups.first_in, k, groups.source, weight_in, current)
                alpha = incoming * emitted[column]
                following[state] += alpha
                posteriors[column] += alpha * beta[state]
        current, following = following, current
        for lane in range(NARROW):
            b = sequences[lane]
            if t < min(lengths[b], results.columns.shape[1]):
                for c in range(n_columns):
                    results.columns[b, t, c] = emissions[n_frames, c * NARROW + lane]
            if t + 1 == lengths[b] and results.totals[b] > -np.inf:
                final_mass[b] = 0
                for s in range(n_states):
                    final_mass[b] += alphas[(t + 1) % 2, s * NARROW + lane] * final[s]
    for lane, b in enumerate(sequences):
        for a in range(len(arc_counts)):
            results.counts[b, groups.arc_out[a]] = counts[0, a * NARROW + lane]
        for t in range(lengths[b], results.columns.shape[1]):
            for c in range(n_columns):
                results.columns[b, t, c] = 0


@inlined
def _row_sum(first: ndarray, row: int, other: ndarray, weight: ndarray, values: ndarray) -> Any:
    """Return the product of one row of a compressed sparse row matrix with `values`.

    `first` has the row offsets, `other` the column indices and `weight` the entries. Two partial
    sums hide the latency of addition.
    """
    a, end = np.uint64(first[row]), np.uint64(first[row + 1])
    even = odd = fill(values[0], 0)
    while a + ONE < end:
        even += weight[a] * values[other[a]]
        odd += weight[a + ONE] * values[other[a + ONE]]
        a += TWO
    if a < end:
        even += weight[a] * values[other[a]]
    return even + odd
