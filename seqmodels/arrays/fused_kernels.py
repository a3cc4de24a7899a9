"""Gaussian scores, the dense recursion and moments in one kernel, with the states in lanes.

Scores and moments are matrix products, taken GROUP rows at a time so that the sums stay in
registers. Both are of residuals about a state's own mean, whose terms do not cancel.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from seqmodels.ops.cpu.compiled import inlined, lean_kernel
from seqmodels.ops.cpu.dense_kernels import BLOCK, Model, Room, best_states, sweep, walk
from seqmodels.ops.cpu.lanes import as_double, vectors
from seqmodels.ops.graph import NONE

GROUP = 4


class Gaussians(NamedTuple):
    """P states, and D features padded to W, a multiple of GROUP."""

    lanes: tuple[int, ...]  # a register's worth of states
    means: ndarray  # [W,P]
    scales: ndarray  # [W,P], one over the standard deviations
    constants: ndarray  # [P], the log of each density's peak


@lean_kernel
def add_statistics(
    model: Model,
    gaussians: Gaussians,
    x: ndarray,
    begins: ndarray,
    lengths: ndarray,
    room: Room,
    moments: ndarray,
) -> float:
    """Add to `room.moves` and `moments` [2,W+1,P]: the residuals' sums and squares, and last the
    counts of frames and of starts. Returns the log-likelihood, or NaN if too much has leaked."""
    level = 0.0
    for b in range(len(begins)):
        frames = x[begins[b] : begins[b] + lengths[b]]
        _score(gaussians, frames, room.ahead, len(model.lanes))
        own, leak = sweep(model, room, len(frames))
        for i in range(len(model.lanes)):
            moments[1, -1, i] += room.block[BLOCK, i]
        for low in range(0, len(frames), BLOCK):
            leak += walk(model, room, low, len(frames))
            _add_moments(
                gaussians, frames[low : low + BLOCK], room.block, moments, len(model.lanes)
            )
        if not leak < model.tolerance:
            return np.nan
        level += own
    return level


@lean_kernel
def decode(
    model: Model,
    gaussians: Gaussians,
    x: ndarray,
    begins: ndarray,
    lengths: ndarray,
    room: Room,
    states: ndarray,
) -> None:
    """Write the best state of each of these sequences' frames."""
    for b in range(len(begins)):
        begin, end = begins[b], begins[b] + lengths[b]
        _score(gaussians, x[begin:end], room.ahead, len(model.lanes))
        if not best_states(model, room.ahead, states[begin:end]) > -np.inf:
            for t in range(begin, end):
                states[t] = NONE


@lean_kernel
def add_column_moments(x: ndarray, sums: ndarray, squares: ndarray) -> None:
    """Of each column's distances from the first row."""
    for t in range(len(x)):
        for i in range(x.shape[1]):
            distance = np.float64(x[t, i]) - x[0, i]
            sums[i] += distance
            squares[i] += distance * distance


@inlined
def _score(gaussians: Gaussians, x: ndarray, scores: ndarray, size: int) -> None:
    """`scores` has spare rows for the last group."""
    lanes, last = gaussians.lanes, len(x) - 1
    means, scales = vectors(gaussians.means, lanes), vectors(gaussians.scales, lanes)
    out, step = vectors(scores, lanes), size // len(lanes)
    for t in range(0, len(x), GROUP):
        p, q, r, s = x[t], x[min(t + 1, last)], x[min(t + 2, last)], x[min(t + 3, last)]
        for k in range(step):
            a = b = c = d = 0.0
            for i in range(x.shape[1]):
                mean, scale = means[np.uint64(i * step + k)], scales[np.uint64(i * step + k)]
                a += _square((p[i] - mean) * scale)
                b += _square((q[i] - mean) * scale)
                c += _square((r[i] - mean) * scale)
                d += _square((s[i] - mean) * scale)
            peak, at = vectors(gaussians.constants, lanes)[k], t * step + k
            out[at], out[at + step] = peak - 0.5 * a, peak - 0.5 * b
            out[at + 2 * step], out[at + 3 * step] = peak - 0.5 * c, peak - 0.5 * d


@inlined
def _add_moments(
    gaussians: Gaussians, x: ndarray, posteriors: ndarray, moments: ndarray, size: int
) -> None:
    lanes, last = gaussians.lanes, x.shape[1] - 1
    means, weights = vectors(gaussians.means, lanes), vectors(posteriors, lanes)
    sums, squares, step = vectors(moments[0], lanes), vectors(moments[1], lanes), size // len(lanes)
    for k in range(step):
        count = 0.0
        for t in range(len(x)):
            count += weights[t * step + k]
        sums[len(sums) - step + k] += as_double(count)
        for i in range(0, x.shape[1], GROUP):
            p, q, r = (
                np.uint64(min(i + 1, last)),
                np.uint64(min(i + 2, last)),
                np.uint64(min(i + 3, last)),
            )
            at = i * step + k
            centres = means[at], means[at + step], means[at + 2 * step], means[at + 3 * step]
            a = b = c = d = aa = bb = cc = dd = 0.0
            for t in range(len(x)):
                weight = weights[np.uint64(t * step + k)]
                a, aa = _added(a, aa, weight, x[t, np.uint64(i)] - centres[0])
                b, bb = _added(b, bb, weight, x[t, p] - centres[1])
                c, cc = _added(c, cc, weight, x[t, q] - centres[2])
                d, dd = _added(d, dd, weight, x[t, r] - centres[3])
            for first, second in (a, aa), (b, bb), (c, cc), (d, dd):
                sums[at] += as_double(first)
                squares[at] += as_double(second)
                at += step


@inlined
def _square(value: Any) -> Any:
    return value * value


@inlined
def _added(first: Any, second: Any, weight: Any, residual: Any) -> tuple[Any, Any]:
    weighted = weight * residual
    return first + weighted, second + weighted * residual
