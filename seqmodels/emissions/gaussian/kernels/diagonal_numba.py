"""Numba kernels for the scores and moments of diagonal Gaussian mixtures, with optional lags.

K is 1 plus the number of lags. A tile is a group of frames, one in each SIMD lane.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.cpu.simd import (
    LANES,
    NARROW,
    TILE,
    absolute,
    as_double,
    exp,
    log,
    maximum,
    reduce_max,
    reduce_sum,
    vectors,
)


class Frames(NamedTuple):
    """A flattened batch of frames, with the AR lags and the global mean to subtract from them."""

    x: Array  # [B*T,D]
    rows: Array  # [N], indices of the frames that are not padding
    n_frames: int  # T
    centre: Array  # [D]
    lags: Array  # [K], the first 0


class Mixtures(NamedTuple):
    """The G mixture components in use, sorted by state.

    W is the number of features, zero-padded to whole SIMD vectors.
    """

    first: Array  # [U+1], where each state's components begin
    owners: Array  # [G], each component's index into `coefficients`
    constants: Array  # [G]
    means: Array  # [G,W]
    scales: Array  # [G,W]
    coefficients: Array  # [C,K-1,W]


class Moments(NamedTuple):
    """The accumulators for each component's weighted moments of residuals and lagged frames."""

    counts: Array  # [G]
    sums: Array  # [G,K,W]
    products: Array  # [G,K or 1,K,W]
    frame_gradients: Array  # [B*T,W], the weighted scores' gradient in x; empty if it is not wanted


@noalloc_kernel
def score_tiles(
    frames: Frames, mixtures: Mixtures, tiles: Array, active: Array, scratch: Array, scores: Array
) -> None:
    """Write log densities into `scores` `[B * T, U]`, one tile of up to WIDE frames at a time.

    Tile i is the frames `rows[tiles[i] : tiles[i + 1]]`, one per SIMD lane, and fits in the L1
    cache. Squaring the whitened residual costs the same as a product with `[x, x * x]`, and avoids
    cancellation. The means must be premultiplied by their scales. An empty `active` selects all
    states. `scratch` is `[(K + 1) * D + M, WIDE]`.
    """
    spare = scratch[(len(frames.lags) + 1) * frames.x.shape[1] :]
    for tile in range(len(tiles) - 1):
        rows = frames.rows[tiles[tile] : tiles[tile + 1]]
        for lane in range(len(rows)):
            load_lane(frames, rows[lane], lane, scratch)
        sequence, owner = rows[0] // frames.n_frames, -1
        for u in range(len(mixtures.first) - 1):
            if len(active) == 0 or active[sequence, u]:
                owner = score_state(frames, mixtures, u, owner, scratch, TILE)
                for lane in range(2 * (u % 16), min(2 * (u % 16) + 2, len(rows))):
                    prefetch(scores, rows[lane] * scores.shape[1] + u + 32)  # a later cache line
                for lane in range(len(rows)):
                    scores[np.uint64(rows[lane]), u] = spare[0, lane]


@inlined
def load_lane(frames: Frames, row: int, lane: int, scratch: Array) -> None:
    """Copy frame `row` and its lagged frames, minus the global mean, to a lane of `scratch`."""
    x, _, n_frames, centre, lags = frames
    for k in range(len(lags)):
        frame = x[row - lags[k]] if k == 0 or row % n_frames >= lags[k] else centre
        lagged = scratch[k * len(centre) :]
        for d in range(len(centre)):
            lagged[d, lane] = frame[d] - centre[d]


@inlined
def score_state(
    frames: Frames, mixtures: Mixtures, u: int, owner: int, scratch: Array, lanes: tuple[int, ...]
) -> int:
    """Compute state `u`'s log density of the frames in `scratch`, one frame per SIMD lane.

    The result goes to row (K + 1) * D of `scratch`, for K - 1 lags and D features. `owner` is the
    index of the AR coefficients whose residuals are cached there, or -1. Return its new value.
    """
    first, owners, constants, means, scales, coefficients = mixtures
    n_features, n_values = frames.x.shape[1], len(frames.lags)
    values, parts = vectors(scratch, lanes), vectors(scratch[(n_values + 1) * n_features :], lanes)
    innovation = vectors(scratch[n_values * n_features :], lanes) if n_values > 1 else values
    peak, count = -np.inf, first[u + 1] - first[u]
    for m in range(count):
        g = np.uint64(first[u] + m)
        if n_values > 1 and owners[g] != owner:
            owner = owners[g]
            for k in range(1, n_values):
                past, factors = values[k * n_features :], coefficients[owner, k - 1]
                before = values if k == 1 else innovation
                for d in range(n_features):
                    innovation[d] = before[d] - factors[d] * past[d]
        even = odd = 0.0  # two sums, or each multiply-add would wait for the last
        for d in range(0, n_features - 1, 2):
            white = innovation[np.uint64(d)] * scales[g, np.uint64(d)] - means[g, np.uint64(d)]
            even += white * white
            e = np.uint64(d + 1)
            white = innovation[e] * scales[g, e] - means[g, e]
            odd += white * white
        if n_features % 2:
            e = np.uint64(n_features - 1)
            white = innovation[e] * scales[g, e] - means[g, e]
            even += white * white
        parts[m] = constants[g] - 0.5 * (even + odd)
        peak = maximum(peak, parts[m])
    if count > 1:
        mass = 0.0
        for m in range(count):
            mass += exp(parts[m] - peak)
        peak += log(mass)
    parts[0] = peak
    return owner


@noalloc_kernel
def add_moments(
    frames: Frames,
    mixtures: Mixtures,
    weights: Array,
    columns: Array,
    negligible: float,
    floor: float,
    scratch: Array,
    shares: Array,
    heavy: Array,
    moments: Moments,
) -> None:
    """Accumulate component moments under state `weights` `[B * T, U]`, which may be negative.

    If `columns` `[B * T, C]` is not empty, `weights` is `[B * T, C]` and refers to those states.
    A state or component is skipped if its weight is under `negligible` times the frame's largest,
    or under `floor`. The work arrays are `scratch` `[K + 1, W]`, `heavy` `[U + 1]`, and `shares`
    `[M]` padded to whole SIMD vectors.
    """
    x, rows, n_frames, centre, lags = frames
    first, owners, constants, means, scales, coefficients = mixtures
    n_values, frame = len(lags), vectors(scratch[0], LANES)
    innovation = vectors(scratch[n_values], LANES) if n_values > 1 else frame
    for row in rows:
        n_heavy, least = _find_heavy(weights[row], negligible, floor, heavy)
        for k in range(n_values):
            source = x[row - lags[k]] if k == 0 or row % n_frames >= lags[k] else centre
            for d in range(len(source)):
                scratch[k, d] = source[d] - centre[d]
        owner = -1
        for place in heavy[:n_heavy]:
            u = columns[row, place] if len(columns) else place
            begin, count, weight = first[u], first[u + 1] - first[u], float(weights[row, place])
            shares[0] = 1.0
            if count > 1:
                for m in range(count):
                    g = np.uint64(begin + m)
                    if n_values > 1 and owners[g] != owner:
                        owner = _subtract_prediction(scratch, coefficients, owners[g])
                    mean, scale = vectors(means[g], LANES), vectors(scales[g], LANES)
                    distance = 0.0
                    for d in range(len(frame)):
                        white = (innovation[d] - mean[d]) * scale[d]
                        distance += white * white
                    shares[m] = constants[g] - 0.5 * reduce_sum(distance)
                weight /= _exponentiate(shares, count)
            for m in range(count):
                g = np.uint64(begin + m)
                if abs(weight * shares[m]) > least:
                    if n_values > 1 and owners[g] != owner:
                        owner = _subtract_prediction(scratch, coefficients, owners[g])
                    _add(frames, mixtures, row, g, weight * shares[m], innovation, scratch, moments)


@inlined
def _find_heavy(
    weights: Array, negligible: float, floor: float, heavy: Array
) -> tuple[np.int64, float]:
    """List in `heavy` the indices whose absolute weight exceeds a threshold.

    That is `negligible` times the largest, and at least `floor`. Return their number and it.
    """
    chunks, peaks = vectors(weights, LANES), 0.0
    for c in range(len(chunks)):
        peaks = maximum(absolute(chunks[c]), peaks)
    least, n_heavy = reduce_max(peaks), np.uint64(0)
    for u in range(len(chunks) * NARROW, len(weights)):
        least = maximum(abs(weights[u]), least)
    least = maximum(floor, least * negligible)
    for c in range(len(chunks) + 1):
        if c == len(chunks) or reduce_max(absolute(chunks[c])) > least:
            for u in range(c * NARROW, min((c + 1) * NARROW, len(weights))):
                heavy[n_heavy] = u
                n_heavy += np.uint64(abs(weights[np.uint64(u)]) > least)
    return np.int64(n_heavy), least


@inlined
def _subtract_prediction(values: Array, coefficients: Array, owner: int) -> int:
    """Write a frame's AR prediction error into the last row of `values`, and return `owner`.

    The first row of `values` `[K + 1, W]` is the frame, and the rows between are its lagged
    frames. `owner` selects the set of coefficients.
    """
    result = vectors(values[-1], LANES)
    for k in range(1, len(values) - 1):
        before, past = vectors(values[0], LANES) if k == 1 else result, vectors(values[k], LANES)
        factors = vectors(coefficients[owner, k - 1], LANES)
        for d in range(len(result)):
            result[d] = before[d] - factors[d] * past[d]
    return owner


@inlined
def _exponentiate(scores: Array, count: int) -> float:
    """Replace the first `count` scores by exp(score - maximum) in place, and return their sum."""
    peak, mass, size = scores[0], 0.0, (count + NARROW - 1) // NARROW
    for m in range(count):
        peak = maximum(scores[m], peak)
    for m in range(count, size * NARROW):
        scores[np.uint64(m)] = -np.inf
    chunks = vectors(scores, LANES)
    for c in range(size):
        chunks[c] = exp(chunks[c] - peak)
        mass += chunks[c]
    return reduce_sum(mass)


@inlined
def _add(
    frames: Frames,
    mixtures: Mixtures,
    row: int,
    g: int,
    weight: float,
    innovation: Array,
    values: Array,
    moments: Moments,
) -> None:
    """Add one frame's weighted terms to the moments of component `g`, and to any frame gradients.

    In the moments, index 0 is the residual and the later indices are the lagged frames.
    """
    n_values, n_rows = len(frames.lags), moments.products.shape[1]
    mean, step = vectors(mixtures.means[g], LANES), len(innovation)
    sums, products = vectors(moments.sums[g], LANES), vectors(moments.products[g], LANES)
    moments.counts[g] += weight
    for d in range(step):
        residual = as_double(innovation[d] - mean[d])
        sums[d] += weight * residual
        products[d] += weight * residual * residual
    for j in range(1, n_values):
        past, lag_sums, crossed = vectors(values[j], LANES), sums[j * step :], products[j * step :]
        for d in range(step):
            weighted = weight * as_double(past[d])
            lag_sums[d] += weighted
            crossed[d] += weighted * as_double(innovation[d] - mean[d])
        for k in range(j, n_rows):  # the caller mirrors this triangle
            other, both = vectors(values[k], LANES), products[(j * n_values + k) * step :]
            for d in range(step):
                both[d] += weight * as_double(past[d]) * as_double(other[d])
    for k in range(n_values if len(moments.frame_gradients) else 0):
        if k == 0 or row % frames.n_frames >= frames.lags[k]:
            frame_gradients = vectors(moments.frame_gradients[row - frames.lags[k]], LANES)
            scale = vectors(mixtures.scales[g], LANES)
            for d in range(step):
                slope = (innovation[d] - mean[d]) * scale[d] * scale[d] * weight
                if k:
                    frame_gradients[d] += (
                        slope * vectors(mixtures.coefficients[mixtures.owners[g], k - 1], LANES)[d]
                    )
                else:
                    frame_gradients[d] -= slope
