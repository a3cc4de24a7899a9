"""Numba kernels for the scores and moments of small Gaussian models, with no states skipped.

Both are matrix products, computed a few rows at a time so that the sums stay in registers. The
batch is divided into numbered blocks of up to BLOCK frames, and each thread processes a range.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.cpu.simd import LANES, NARROW, WIDE, as_double, exp, log, maximum, vectors
from seqmodels.ops.cpu.tiles import add_to, outer, rows_that_fit, sum_of_rows, tile_at

BLOCK = 128  # frames
GROUP = 4  # frames, or features, whose sums are in registers together
AHEAD = 4  # groups of frames that are fetched before they are needed
TILE = tuple(range(WIDE))
PAIR = tuple(range(2 * NARROW))
PRODUCTS = rows_that_fit(len(PAIR), NARROW)  # rows of a table that are summed together


@noalloc_kernel
def pack_diagonal(weight_logits: Array, means: Array, log_variances: Array, table: Array) -> None:
    """Pack diagonal mixtures into `table` `[M, V, 2 * D + 1, 8]`, as V SIMD vectors of 8 states.

    The third axis has each feature's mean and inverse standard deviation, then the log weight plus
    log normalising constant. The last axis of `log_variances` may have size 1.
    """
    n_states, n_components, n_features = means.shape
    for u in range(table.shape[1] * NARROW):
        v, lane, top, mass = u // NARROW, u % NARROW, -np.inf, 0.0
        for m in range(n_components if u < n_states else 0):
            top = max(top, weight_logits[u, m])
        for m in range(n_components if u < n_states else 0):
            mass += math.exp(weight_logits[u, m] - top)
        for m in range(n_components):
            volume = n_features * math.log(2 * math.pi)
            for d in range(n_features):
                log_variance = log_variances[min(u, n_states - 1), m, d % log_variances.shape[2]]
                table[m, v, 2 * d, lane] = means[min(u, n_states - 1), m, d]
                table[m, v, 2 * d + 1, lane] = math.exp(-0.5 * log_variance)
                volume += log_variance
            weight = weight_logits[u, m] - top - math.log(mass) if u < n_states else 0.0
            table[m, v, 2 * n_features, lane] = weight - 0.5 * volume


@noalloc_kernel
def diagonal_scores(
    x: Array, lengths: Array, begin: int, end: int, table: Array, parts: Array, scores: Array
) -> None:
    """Write diagonal mixtures' log densities into `scores` `[B, T, U]` for a range of frame blocks.

    `table` comes from `pack_diagonal`. `parts` `[M + 1, BLOCK, 8]` is scratch.
    """
    n_states = scores.shape[2]
    for block in range(begin, end):
        b, low, high = _frames_of(block, lengths, x.shape[1])
        output = scores[b, low : low + BLOCK]
        _clear(output[high - low :])
        for v in range(table.shape[1] if high > low else 0):
            frames, buffer = x[b, low:high], vectors(parts[0], LANES)
            is_whole = n_states % NARROW == 0
            out, step = (vectors(output, LANES)[v:], table.shape[1]) if is_whole else (buffer, 1)
            if len(table) == 1:
                _gaussian_scores(frames, table[0, v], out, step)
            else:
                _component_scores(frames, table, v, parts)
                for t in range(high - low):
                    peak, mass = _exponentiate(parts, t)
                    out[np.uint64(t * step)] = peak + log(mass)
            for lane in range(0 if is_whole else min(NARROW, n_states - v * NARROW)):
                for t in range(high - low):
                    output[t, np.uint64(v * NARROW + lane)] = parts[0, t, lane]


@noalloc_kernel
def diagonal_moments(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    table: Array,
    parts: Array,
    posteriors: Array,
    moments: Array,
) -> None:
    """Accumulate diagonal mixtures' weighted moments for a range of frame blocks.

    `moments` is `[M, V, 2 * W + 1, 8]`, where W is D padded to a multiple of GROUP. Its third axis
    has each feature's sum of residuals and of their squares, then the count. Summing residuals
    instead of frames avoids cancellation.
    """
    n_states, n_components = posteriors.shape[2], len(table)
    weights = vectors(parts[n_components], LANES)
    for block in range(begin, end):
        b, low, high = _frames_of(block, lengths, x.shape[1])
        frames, gamma = x[b, low:high], posteriors[b, low:high]
        for v in range(table.shape[1]):
            if n_states % NARROW == 0:
                for t in range(len(frames)):
                    prefetch(gamma, gamma.size + (v * len(frames) + t) * NARROW)
                    weights[t] = vectors(gamma, LANES)[np.uint64(t * table.shape[1] + v)]
            else:
                _clear(parts[n_components, : len(frames)])
                for lane in range(min(NARROW, n_states - v * NARROW)):
                    for t in range(len(frames)):
                        parts[n_components, t, lane] = gamma[t, np.uint64(v * NARROW + lane)]
            if n_components > 1:
                _component_scores(frames, table, v, parts)
                for t in range(len(frames)):
                    share = weights[t] / maximum(_exponentiate(parts, t)[1], 1.0)
                    for m in range(n_components):
                        vectors(parts[m], LANES)[t] *= share
            for m in range(n_components):
                _add_moments(
                    frames, parts[m if n_components > 1 else 1], table[m, v], moments[m, v]
                )


@noalloc_kernel
def update_diagonal(
    counts: Array,
    sums: Array,
    squares: Array,
    no_data: float,
    floor: Array,
    learns_means: bool,
    learns_variances: bool,
    weight_logits: Array,
    means: Array,
    log_variances: Array,
) -> None:
    """Update diagonal means and floored log variances in place: the M-step.

    For the G components in use, `counts` is `[G]`, and the residuals' `sums` and `squares` are
    flattened to `[G * D]`. A component whose count is at most `no_data` is left unchanged.
    """
    g, n_features = 0, len(floor)
    for u in range(means.shape[0]):
        for m in range(means.shape[1]):
            if weight_logits[u, m] > -np.inf and g < len(counts):
                for d in range(n_features if counts[g] > no_data else 0):
                    shift = sums[g * n_features + d] / counts[g] * learns_means
                    means[u, m, d] += shift
                    if learns_variances:
                        variance = squares[g * n_features + d] / counts[g] - shift * shift
                        log_variances[u, m, d] = math.log(max(variance, floor[d]))
                g += 1


@noalloc_kernel
def full_scores(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    centre: Array,
    lags: Array,
    constants: Array,
    maps: Array,
    group: tuple[int, ...],
    rows: Array,
    tile: Array,
    scores: Array,
) -> None:
    """Write full-covariance log densities into `scores` `[B, T, U]` for a range of frame blocks.

    `maps` `[U, M, G, K, F]` turn a row `[1, predictors, frame]` into each component's whitened
    residual, in G groups of F = `len(group)` features. They are triangular, so each group uses F
    more inputs than the last. `rows` and `tile` `[K + M, WIDE]` are scratch.
    """
    n_states, n_components, n_groups, width, _ = maps.shape
    values, parts = vectors(tile, TILE), vectors(tile[width:], TILE)
    for block in range(begin, end):
        b, low, high = _frames_of(block, lengths, x.shape[1])
        _clear(scores[b, high : low + BLOCK])
        _load_rows(x[b], low, high, centre, lags, rows)
        for first in range(0, high - low, WIDE):
            n_frames = min(WIDE, high - low - first)
            for t in range(n_frames):
                for k in range(width):
                    tile[k, t] = rows[np.uint64(first + t), k]
            for u in range(n_states):
                peak = -np.inf
                for m in range(n_components):
                    distance = 0.0
                    for g in range(n_groups):
                        matrix, white = maps[u, m, g], 0.0
                        for k in range(width - (n_groups - 1 - g) * len(group)):
                            white += outer(matrix, k * len(group), group, values[k])
                        distance += sum_of_rows(white * white, TILE)
                    parts[m] = constants[u, m] - 0.5 * distance
                    peak = maximum(peak, parts[m])
                if n_components > 1:
                    mass = 0.0
                    for m in range(n_components):
                        mass += exp(parts[m] - peak)
                    parts[0] = peak + log(mass)
                for t in range(n_frames):
                    scores[b, np.uint64(low + first + t), u] = tile[width, t]


@noalloc_kernel
def full_moments(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    centre: Array,
    lags: Array,
    negligible: float,
    rows: Array,
    heavy: Array,
    shares: Array,
    weights: Array,
    products: Array,
) -> None:
    """Accumulate G Gaussians' second moments of `[1, predictors, frame]` under `weights`.

    `weights` is `[B, T, G]`. `products` `[G, V, W, 16]` stores each matrix's lower triangle as V
    strips of 16 columns, and a final strip of 8 uses half its space. Frames whose weight is at most
    `negligible` are skipped. `heavy` and `shares` `[BLOCK + 1]` are scratch for the remaining
    frames' offsets in the scratch array `rows`, and their weights.
    """
    width = rows.shape[1]
    for block in range(begin, end):
        b, low, high = _frames_of(block, lengths, x.shape[1])
        gamma = weights[b, low:high]
        _load_rows(x[b], low, high, centre, lags, rows)
        for g in range(len(products)):
            n = np.uint64(0)
            for t in range(high - low):
                heavy[n], shares[n] = t * width, gamma[t, g]
                n += np.uint64(gamma[t, g] > negligible)
            for first in range(0, width if n else 0, len(PAIR)):
                strip = products[g, first // len(PAIR)]
                if first + NARROW < width:
                    _add_strip(rows, heavy[:n], shares, first, PAIR, strip)
                else:
                    _add_strip(rows, heavy[:n], shares, first, LANES, strip)


@inlined
def _add_strip(
    rows: Array, places: Array, shares: Array, first: int, lanes: tuple[int, ...], strip: Array
) -> None:
    """Accumulate one strip of weighted outer products, for `len(lanes)` columns from `first` on.

    Each of these columns is multiplied by every column of `rows` from `first` on. `places` are
    the flat offsets of the rows to include, and `shares` their weights.
    """
    for i in range(first, rows.shape[1], len(PRODUCTS)):
        sums = 0.0
        for n in range(len(places)):
            weighted = shares[n] * tile_at(rows, places[n] + first, (0,), lanes)
            sums += outer(rows, places[n] + i, PRODUCTS, weighted)
        add_to(strip, i * len(lanes), sums)


@inlined
def _frames_of(block: int, lengths: Array, n_frames: int) -> tuple[int, int, int]:
    """Return a block's sequence index, and the start and end of its frames, excluding padding."""
    per_sequence = (n_frames + BLOCK - 1) // BLOCK
    b, low = block // per_sequence, block % per_sequence * BLOCK
    return b, low, max(low, min(low + BLOCK, lengths[b], n_frames))


@inlined
def _clear(array: Array) -> None:
    flat = vectors(array, (0,))
    for i in range(len(flat)):
        flat[i] = 0


@subroutine
def _load_rows(x: Array, low: int, high: int, centre: Array, lags: Array, rows: Array) -> None:
    """Fill `rows` with `[1, lagged frames, regressors, frame]` for the times `low` to `high`.

    Frames are centred, and those before the start of the sequence are 0.
    """
    n_features = len(centre)
    for t in range(low, high):
        rows[t - low, 0], rest = 1.0, rows[t - low, 1:]
        for lag in lags:
            source = x[t - lag] if t >= lag else centre
            for d in range(n_features):
                rest[d] = np.float64(source[d]) - centre[d]
            rest = rest[n_features:]
        frame, regressors = x[t], x[t, n_features:]
        for e in range(len(regressors)):
            rest[e] = regressors[e]
        rest = rest[len(regressors) :]
        for d in range(n_features):
            rest[d] = np.float64(frame[d]) - centre[d]


@inlined
def _component_scores(x: Array, table: Array, v: int, parts: Array) -> None:
    """Write to `parts[m]` the log densities of frames `x` under component m of 8 states.

    They are the v-th group of 8 in `table`, the parameters as `pack_diagonal` lays them out.
    """
    for m in range(len(table)):
        _gaussian_scores(x, table[m, v], vectors(parts[m], LANES), 1)


@subroutine
def _gaussian_scores(x: Array, table: Array, out: Array, step: int) -> None:
    """Score frames `[T, D]` under 8 packed Gaussians, writing frame t to vector `out[t * step]`."""
    packed, last = vectors(table, LANES), len(x) - 1
    for t in range(0, len(x), GROUP):
        t1, t2, t3 = min(t + 1, last), min(t + 2, last), min(t + 3, last)
        p, q, r, s = x[t], x[t1], x[t2], x[t3]
        a = b = c = d = 0.0
        for i in range(x.shape[1]):
            mean, scale = packed[np.uint64(2 * i)], packed[np.uint64(2 * i + 1)]
            prefetch(p, GROUP * (AHEAD * x.shape[1] + i))
            a += _square((p[i] - mean) * scale)
            b += _square((q[i] - mean) * scale)
            c += _square((r[i] - mean) * scale)
            d += _square((s[i] - mean) * scale)
        peak = packed[len(packed) - 1]
        out[np.uint64(t * step)], out[np.uint64(t1 * step)] = peak - 0.5 * a, peak - 0.5 * b
        out[np.uint64(t2 * step)], out[np.uint64(t3 * step)] = peak - 0.5 * c, peak - 0.5 * d


@inlined
def _exponentiate(parts: Array, t: int) -> tuple[Any, Any]:
    """Replace frame t's component scores by exp(score - maximum), and return maximum and sum."""
    each, peak, mass = vectors(parts, LANES)[t:], -np.inf, 0.0
    for m in range(len(parts) - 1):
        peak = maximum(peak, each[m * BLOCK])
    for m in range(len(parts) - 1):
        each[m * BLOCK] = ratio = exp(each[m * BLOCK] - peak)
        mass += ratio
    return peak, mass


@inlined
def _add_moments(x: Array, shares: Array, table: Array, moments: Array) -> None:
    """Accumulate the count, residual sums and squares of frames `[T, D]` for 8 packed Gaussians."""
    packed, weights, sums = vectors(table, LANES), vectors(shares, LANES), vectors(moments, LANES)
    last, count = x.shape[1] - 1, 0.0
    for t in range(len(x)):
        count += weights[t]
    sums[len(sums) - 1] += as_double(count)
    for i in range(0, x.shape[1], GROUP):
        p, q, r = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        means = packed[2 * i], packed[2 * p], packed[2 * q], packed[2 * r]
        a = b = c = d = aa = bb = cc = dd = 0.0
        for t in range(len(x)):
            prefetch(x, x.size + i * len(x) + GROUP * t)  # the next block of frames
            a, aa = _added(a, aa, weights[t], x[t, np.uint64(i)] - means[0])
            b, bb = _added(b, bb, weights[t], x[t, np.uint64(p)] - means[1])
            c, cc = _added(c, cc, weights[t], x[t, np.uint64(q)] - means[2])
            d, dd = _added(d, dd, weights[t], x[t, np.uint64(r)] - means[3])
        at = 2 * i
        for one in a, aa, b, bb, c, cc, d, dd:
            sums[at] += as_double(one)
            at += 1


@inlined
def _square(value: Any) -> Any:
    return value * value


@inlined
def _added(first: Any, second: Any, weight: Any, residual: Any) -> tuple[Any, Any]:
    """Add a weighted residual to the running sum `first`, and its weighted square to `second`."""
    weighted = weight * residual
    return first + weighted, second + weighted * residual
