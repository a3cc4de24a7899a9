"""Totals and column posteriors on a shared graph's bundles, for eight sequences at a time.

It works on scaled float32 probabilities, with the two bounds of `sparse_kernels`: the sweep adds
FLOOR to every state, and the walk measures what arrives along real arcs. A sequence whose bounds
differ is left to that exact kernel.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.bundles import Bundles, bundles_of
from seqmodels.ops.cpu.compiled import denormals_flushed, in_threads, inlined, lean_kernel, scratch
from seqmodels.ops.cpu.lanes import LANES, NARROW, exp, fill, maximum, vectors
from seqmodels.ops.cpu.sparse_kernels import ONE, TWO, Results

FLOOR = np.float32(1e-30)
TOLERANCE = 2e-4
MAX_TRELLIS_BYTES = 1 << 29  # of a thread; the exact kernel can take a longer clip in segments


def fill_columns(
    results: Results, graphs: GraphBatch, weights: ndarray, scores: ndarray, lengths: ndarray
) -> ndarray:
    """Write totals and columns. Returns the sequences that are still to do."""
    bundles, (_, n_frames, n_columns) = bundles_of(graphs), scores.shape
    n_states, order = graphs.max_states, np.argsort(-lengths, kind="stable")
    parts = weights, graphs.start.numpy()[bundles.state], graphs.final.numpy()[bundles.state]
    scales = [part.max() for part in parts]
    if 4 * NARROW * n_states * n_frames > MAX_TRELLIS_BYTES or not np.isfinite(scales).all():
        return order
    weight, start, final = (
        np.exp(part - scale).astype(np.float32) for part, scale in zip(parts, scales, strict=True)
    )
    graph = bundles, weight[bundles.arc_in], weight[bundles.arc_out], start, final
    groups = np.append(order, order[-1:].repeat(-len(order) % NARROW)).reshape(-1, NARROW)
    arrived = np.zeros(len(order))

    def work(thread: int, n_threads: int) -> None:
        shapes = {
            "shared betas": (n_frames + 1, n_states),
            "shared emissions": (n_frames + 1, n_columns),
            "shared norms": (n_frames + 1, 2),
            "shared alphas": (2, max(n_states, len(bundles.column))),
        }
        memory = [scratch(name, (a, b * NARROW), np.float32) for name, (a, b) in shapes.items()]
        with denormals_flushed():
            for group in groups[thread::n_threads]:
                _recurse(*graph, scores, lengths, group, *memory, results, arrived)

    in_threads(work, len(groups))
    results.totals[:] += scales[0] * lengths + scales[1] + scales[2]
    return np.flatnonzero(~(abs(arrived - 1) < TOLERANCE))


@lean_kernel
def _recurse(
    bundles: Bundles,
    weight_in: ndarray,
    weight_out: ndarray,
    start: ndarray,
    final: ndarray,
    scores: ndarray,
    lengths: ndarray,
    group: ndarray,
    betas: ndarray,
    emissions: ndarray,
    norms: ndarray,
    alphas: ndarray,
    results: Results,
    arrived: ndarray,
) -> None:
    """`group` [8] starts with its longest. `norms` holds each frame's scale, and its top score."""
    n_frames, n_states, n_columns = lengths[group[0]], len(start), scores.shape[2]
    zero, onward = fill(vectors(betas, LANES)[0], 0), vectors(alphas[0], LANES)
    for t in range(n_frames, -1, -1):
        now, norm = vectors(betas[t], LANES), vectors(norms[t], LANES)
        if t < n_frames:
            emitted, after = vectors(emissions[t], LANES), vectors(betas[t + 1], LANES)
            for lane in range(NARROW):
                row, inside = scores[group[lane], t], t < lengths[group[lane]]
                for c in range(n_columns):
                    emissions[t, c * NARROW + lane] = row[c] if inside else -np.inf
            top, broken = fill(zero, -1e30), zero
            for c in range(n_columns):
                top = maximum(emitted[c], top)
                broken += maximum(zero, emitted[c]) * zero  # NaN, if any score is
            for c in range(n_columns):
                emitted[c] = exp(emitted[c] - top)
            # The betas are stored as they come. Their scale goes into the frame's emissions.
            scale = vectors(norms[t + 1], LANES)[0]
            for c in range(n_columns):
                emitted[c] *= scale
            for k in range(len(bundles.column)):
                onward[k] = emitted[bundles.column[k]] * after[bundles.destination[k]]
            whole = zero
            for s in range(n_states):
                beta = _row_sum(bundles.first_out, s, bundles.bundle, weight_out, onward) + FLOOR
                now[s] = beta
                whole += beta
            norm[0], norm[1] = fill(zero, 1) / whole, top + broken
        for lane in range(NARROW):
            if t == lengths[group[lane]] or t == n_frames:
                for s in range(n_states):
                    betas[t, s * NARROW + lane] = final[s] + FLOOR
                norms[t, lane] = 1

    # Alphas are scaled so that alpha times beta is a posterior.
    now, after, entry = vectors(alphas[0], LANES), vectors(alphas[1], LANES), zero
    for s in range(n_states):
        entry += start[s] * vectors(betas[0], LANES)[s]
    for s in range(n_states):
        now[s] = start[s] / entry
    taken = vectors(emissions[n_frames], LANES)
    taken[0] = entry
    for lane in range(NARROW):
        total = np.log(np.float64(emissions[n_frames, lane]))
        for t in range(lengths[group[lane]]):
            total += np.float64(norms[t, NARROW + lane]) - np.log(np.float64(norms[t + 1, lane]))
        results.totals[group[lane]] = total
    for t in range(n_frames):
        emitted, beta = vectors(emissions[t], LANES), vectors(betas[t + 1], LANES)
        for s in range(n_states):
            after[s] = zero
        for c in range(n_columns):
            taken[c] = zero
        for k in range(len(bundles.column)):
            column, state = bundles.column[k], bundles.destination[k]
            alpha = _row_sum(bundles.first_in, k, bundles.source, weight_in, now) * emitted[column]
            after[state] += alpha
            taken[column] += alpha * beta[state]
        now, after = after, now
        for lane in range(NARROW):
            b = group[lane]
            if t < lengths[b]:
                for c in range(n_columns):
                    results.columns[b, t, c] = emissions[n_frames, c * NARROW + lane]
            if t + 1 == lengths[b] and results.totals[b] > -np.inf:
                arrived[b] = 0
                for s in range(n_states):
                    arrived[b] += alphas[(t + 1) % 2, s * NARROW + lane] * final[s]
    for b in group:
        for t in range(lengths[b], scores.shape[1]):
            for c in range(n_columns):
                results.columns[b, t, c] = 0


@inlined
def _row_sum(first: ndarray, row: int, other: ndarray, weight: ndarray, values: ndarray) -> Any:
    """In two sums, since each addition waits for the one before."""
    a, end = np.uint64(first[row]), np.uint64(first[row + 1])
    even = odd = fill(values[0], 0)
    while a + ONE < end:
        even += weight[a] * values[other[a]]
        odd += weight[a + ONE] * values[other[a + ONE]]
        a += TWO
    if a < end:
        even += weight[a] * values[other[a]]
    return even + odd
