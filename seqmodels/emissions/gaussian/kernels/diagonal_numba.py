"""Compiled scores and moments of diagonal Gaussian mixtures, with or without lags."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import inlined, lean_kernel
from seqmodels.ops.cpu.lanes import (
    LANES,
    NARROW,
    WIDE,
    as_double,
    exp,
    largest,
    log,
    magnitude,
    maximum,
    total,
    vectors,
)

TILE = tuple(range(WIDE))


class Frames(NamedTuple):
    x: Array  # [B*T,D]
    rows: Array  # [N], the real frames
    n_frames: int  # T
    centre: Array  # [D]
    lags: Array  # [K], the first 0


class Mixtures(NamedTuple):
    """The G live components in order of state. W is D rounded up to whole vectors, with zeros."""

    first: Array  # [U+1], where each state's components begin
    owners: Array  # [G], each one's set of coefficients
    constants: Array  # [G]
    means: Array  # [G,W]
    scales: Array  # [G,W]
    coefficients: Array  # [C,K-1,W]


class Moments(NamedTuple):
    counts: Array  # [G]
    sums: Array  # [G,K,W]
    products: Array  # [G,K or 1,K,W]
    frame_gradients: Array  # [B*T,W], the weighted scores' gradient in x; empty if it is not wanted


@lean_kernel
def score_tiles(
    frames: Frames, mixtures: Mixtures, tiles: Array, active: Array, scratch: Array, scores: Array
) -> None:
    """Write `scores` [B*T,U] for each tile, `rows[tiles[i] : tiles[i + 1]]`, of up to WIDE frames.

    This is a matrix product of frames by components, one frame in each lane. A tile stays in the
    first cache. Squaring the whitened residual costs what multiplying by [x, x*x] does, and its
    terms do not cancel. Here `means` are times their scales. `scratch` is [(K+1)*D + M, WIDE].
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
                for lane in range(len(rows)):
                    scores[np.uint64(rows[lane]), u] = spare[0, lane]


@inlined
def load_lane(frames: Frames, row: int, lane: int, scratch: Array) -> None:
    """Put a frame and its lags, about the centre, into one lane of the tile."""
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
    """Leave a state's scores in row (K+1)*D of the tile.

    `owner`, which it also returns, is the set of coefficients whose residuals the tile holds.
    """
    first, owners, constants, means, scales, coefficients = mixtures
    n_features, n_values = frames.x.shape[1], len(frames.lags)
    values, parts = vectors(scratch, lanes), vectors(scratch[(n_values + 1) * n_features :], lanes)
    unexplained = vectors(scratch[n_values * n_features :], lanes) if n_values > 1 else values
    peak, count = -np.inf, first[u + 1] - first[u]
    for m in range(count):
        g = np.uint64(first[u] + m)
        if n_values > 1 and owners[g] != owner:
            owner = owners[g]
            for k in range(1, n_values):
                past, factors = values[k * n_features :], coefficients[owner, k - 1]
                before = values if k == 1 else unexplained
                for d in range(n_features):
                    unexplained[d] = before[d] - factors[d] * past[d]
        distance = 0.0
        for d in range(n_features):
            white = unexplained[d] * scales[g, d] - means[g, d]
            distance += white * white
        parts[m] = constants[g] - 0.5 * distance
        peak = maximum(peak, parts[m])
    if count > 1:
        mass = 0.0
        for m in range(count):
            mass += exp(parts[m] - peak)
        peak += log(mass)
    parts[0] = peak
    return owner


@lean_kernel
def add_moments(
    frames: Frames,
    mixtures: Mixtures,
    weights: Array,
    columns: Array,
    negligible: float,
    scratch: Array,
    shares: Array,
    heavy: Array,
    moments: Moments,
) -> None:
    """Add to `moments` under `weights` [B*T,U], which may have either sign.

    If `columns` [B*T,K] is not empty, the weights [B*T,K] are those of the states that it names.
    A state or component is skipped where its weight is `negligible` beside the frame's largest.
    `scratch` is [K+1,W], `heavy` [U+1], and `shares` [M] rounded up to whole vectors.
    """
    x, rows, n_frames, centre, lags = frames
    first, owners, constants, means, scales, coefficients = mixtures
    n_values, frame = len(lags), vectors(scratch[0], LANES)
    unexplained = vectors(scratch[n_values], LANES) if n_values > 1 else frame
    for row in rows:
        n_heavy, least = _find_heavy(weights[row], negligible, heavy)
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
                        white = (unexplained[d] - mean[d]) * scale[d]
                        distance += white * white
                    shares[m] = constants[g] - 0.5 * total(distance)
                weight /= _exponentiate(shares, count)
            for m in range(count):
                g = np.uint64(begin + m)
                if abs(weight * shares[m]) > least:
                    if n_values > 1 and owners[g] != owner:
                        owner = _subtract_prediction(scratch, coefficients, owners[g])
                    _add(
                        frames, mixtures, row, g, weight * shares[m], unexplained, scratch, moments
                    )


@inlined
def _find_heavy(weights: Array, negligible: float, heavy: Array) -> tuple[np.int64, float]:
    """List the states that count. Returns how many, and the weight that they exceed."""
    chunks, peaks = vectors(weights, LANES), 0.0
    for c in range(len(chunks)):
        peaks = maximum(magnitude(chunks[c]), peaks)
    least, n_heavy = largest(peaks), np.uint64(0)
    for u in range(len(chunks) * NARROW, len(weights)):
        least = maximum(abs(weights[u]), least)
    least *= negligible
    for c in range(len(chunks) + 1):
        if c == len(chunks) or largest(magnitude(chunks[c])) > least:
            for u in range(c * NARROW, min((c + 1) * NARROW, len(weights))):
                heavy[n_heavy] = u
                n_heavy += np.uint64(abs(weights[np.uint64(u)]) > least)
    return np.int64(n_heavy), least


@inlined
def _subtract_prediction(values: Array, coefficients: Array, owner: int) -> int:
    """The last of `values` [K+1,W] becomes the first, less what the others predict."""
    result = vectors(values[-1], LANES)
    for k in range(1, len(values) - 1):
        before, past = vectors(values[0], LANES) if k == 1 else result, vectors(values[k], LANES)
        factors = vectors(coefficients[owner, k - 1], LANES)
        for d in range(len(result)):
            result[d] = before[d] - factors[d] * past[d]
    return owner


@inlined
def _exponentiate(scores: Array, count: int) -> float:
    """The first `count` scores become ratios to their best. Returns the sum of those."""
    peak, mass, size = scores[0], 0.0, (count + NARROW - 1) // NARROW
    for m in range(count):
        peak = maximum(scores[m], peak)
    for m in range(count, size * NARROW):
        scores[np.uint64(m)] = -np.inf
    chunks = vectors(scores, LANES)
    for c in range(size):
        chunks[c] = exp(chunks[c] - peak)
        mass += chunks[c]
    return total(mass)


@inlined
def _add(
    frames: Frames,
    mixtures: Mixtures,
    row: int,
    g: int,
    weight: float,
    unexplained: Array,
    values: Array,
    moments: Moments,
) -> None:
    """One frame's terms for component g. Value 0 is the residual, and the others the lags."""
    n_values, n_rows = len(frames.lags), moments.products.shape[1]
    mean, step = vectors(mixtures.means[g], LANES), len(unexplained)
    sums, products = vectors(moments.sums[g], LANES), vectors(moments.products[g], LANES)
    moments.counts[g] += weight
    for d in range(step):
        residual = as_double(unexplained[d] - mean[d])
        sums[d] += weight * residual
        products[d] += weight * residual * residual
    for j in range(1, n_values):
        past, own_sums, crossed = vectors(values[j], LANES), sums[j * step :], products[j * step :]
        for d in range(step):
            weighted = weight * as_double(past[d])
            own_sums[d] += weighted
            crossed[d] += weighted * as_double(unexplained[d] - mean[d])
        for k in range(j, n_rows):  # the caller mirrors this triangle
            other, both = vectors(values[k], LANES), products[(j * n_values + k) * step :]
            for d in range(step):
                both[d] += weight * as_double(past[d]) * as_double(other[d])
    for k in range(n_values if len(moments.frame_gradients) else 0):
        if k == 0 or row % frames.n_frames >= frames.lags[k]:
            frame_gradients = vectors(moments.frame_gradients[row - frames.lags[k]], LANES)
            scale = vectors(mixtures.scales[g], LANES)
            for d in range(step):
                slope = (unexplained[d] - mean[d]) * scale[d] * scale[d] * weight
                if k:
                    frame_gradients[d] += (
                        slope * vectors(mixtures.coefficients[mixtures.owners[g], k - 1], LANES)[d]
                    )
                else:
                    frame_gradients[d] -= slope
