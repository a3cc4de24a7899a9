"""Numba kernels for the scores and moments of small Gaussian models, with no states skipped.

Both are matrix products, computed a few rows at a time so that the sums stay in registers. The
batch's frames are numbered consecutively, padding included, and each thread processes a range.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import inlined, noalloc_kernel, subroutine
from seqmodels.ops.cpu.prefetch import prefetch
from seqmodels.ops.cpu.simd import LANES, NARROW, TILE, WIDE, exp, fill, log, maximum, vectors
from seqmodels.ops.cpu.sparse_kernels import clear
from seqmodels.ops.cpu.tiles import (
    add_products,
    add_to,
    broadcast_padded,
    broadcast_rows,
    outer,
    repeat_row,
    rows_that_fit,
    sum_of_columns,
    sum_of_rows,
    tile_at,
)

BLOCK = 128  # frames
GROUP = 4  # the most frames, or features, whose sums are in registers together
AHEAD = 4  # groups of frames that are fetched before they are needed
# The full-covariance kernels keep three tiles of sums, enough to hide a multiply-add's latency.
SCORED = 3 * NARROW  # frames that are scored together
WHITENED = rows_that_fit(2 * NARROW, GROUP)  # features that are whitened together
SUMMED = rows_that_fit(NARROW, NARROW)  # frames in a SIMD register of second moments
COLUMNS = tuple(range(4))  # of second moments that are summed together


@noalloc_kernel
def pack_diagonal(weight_logits: Array, means: Array, log_variances: Array, table: Array) -> None:
    """Pack diagonal mixtures into `table` `[M, V, 2 * W + 1, 8]`, as V SIMD vectors of 8 states.

    W is D padded to a multiple of GROUP. The third axis has the means, the inverse standard
    deviations, and the log weight plus log normalising constant. The last axis of `log_variances`
    may have size 1.
    """
    (n_states, n_components, n_features), width = means.shape, table.shape[2] // 2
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
                table[m, v, d, lane] = means[min(u, n_states - 1), m, d]
                table[m, v, width + d, lane] = math.exp(-0.5 * log_variance)
                volume += log_variance
            weight = weight_logits[u, m] - top - math.log(mass) if u < n_states else 0.0
            table[m, v, 2 * width, lane] = weight - 0.5 * volume


@noalloc_kernel
def diagonal_scores(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    table: Array,
    parts: Array,
    mixed: int | None,
    scores: Array,
) -> None:
    """Write diagonal mixtures' log densities into `scores` `[B, T, U]` for a range of frames.

    `table` comes from `pack_diagonal`. `parts` `[M + 1, BLOCK, 8]` is scratch. `mixed` is M, or
    None if that is 1, in which case Numba does not compile the code for mixtures.
    """
    n_states, n_vectors = scores.shape[2], table.shape[1]
    is_whole, buffer = n_states % NARROW == 0, vectors(parts[0], LANES)
    while begin < end:
        b, low, high, begin = _next_block(begin, end, lengths, x.shape[1])
        frames, output = x[b, low:high], scores[b, low : begin - b * x.shape[1]]
        clear(output[len(frames) :])
        if len(frames) == 0:
            continue
        for v in range(n_vectors):
            out = vectors(output, LANES)[v:]
            if mixed is None:
                target, step = (out, n_vectors) if is_whole else (buffer, 1)
                _gaussian_scores(frames, table[0, v], target, step)
            else:
                _component_scores(frames, table, v, parts)
                for i in range(_n_tiles(frames)):
                    peak, mass = _exponentiate(parts, i)
                    vectors(parts, TILE)[i] = peak + log(mass)
                if is_whole:
                    for t in range(len(frames)):
                        out[np.uint64(t * n_vectors)] = buffer[t]
            if not is_whole:
                for lane in range(min(NARROW, n_states - v * NARROW)):
                    for t in range(len(frames)):
                        output[t, np.uint64(v * NARROW + lane)] = parts[0, t, lane]


@noalloc_kernel
def diagonal_moments(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    table: Array,
    parts: Array,
    mixed: int | None,
    features: tuple[int, ...],
    posteriors: Array,
    moments: Array,
) -> None:
    """Accumulate diagonal mixtures' weighted moments for a range of frames.

    `moments` has the shape of `table`. Its third axis has the sums of residuals, those of their
    squares, and the count. Summing residuals instead of frames avoids cancellation. The sums of
    `len(features)` features fit in registers. The other arguments are as in `diagonal_scores`.
    """
    n_states, n_components = posteriors.shape[2], len(table)
    weights = vectors(parts[n_components], LANES)
    while begin < end:
        b, low, high, begin = _next_block(begin, end, lengths, x.shape[1])
        frames, gamma = x[b, low:high], posteriors[b, low:high]
        if len(frames) == 0:
            continue
        for v in range(table.shape[1]):
            if n_states % NARROW == 0:
                for t in range(len(frames)):
                    prefetch(gamma, gamma.size + (v * len(frames) + t) * NARROW)
                    weights[t] = vectors(gamma, LANES)[np.uint64(t * table.shape[1] + v)]
            else:
                clear(parts[n_components, : len(frames)])
                for lane in range(min(NARROW, n_states - v * NARROW)):
                    for t in range(len(frames)):
                        parts[n_components, t, lane] = gamma[t, np.uint64(v * NARROW + lane)]
            if mixed is not None:
                _component_scores(frames, table, v, parts)
                for i in range(_n_tiles(frames)):
                    mass = maximum(_exponentiate(parts, i)[1], 1.0)
                    share = vectors(parts[n_components], TILE)[i] / mass
                    for m in range(mixed):
                        vectors(parts[m], TILE)[i] *= share
            for m in range(n_components):
                shares = parts[m if n_components > 1 else 1]
                _add_moments(frames, shares, table[m, v], features, moments[m, v])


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
    tile: Array,
    places: Array,
    scores: Array,
) -> None:
    """Write the full-covariance log densities of a range of N frames into `scores` `[N, U]`.

    If `scores` is `[N, U * M]` instead, it gets each component's posterior given its state.

    `maps` `[U, M, G, K, F]` turn a row `[1, predictors, frame]` into each component's whitened
    residual over the root of 2, in G groups of F = `len(WHITENED)` features. They are triangular,
    so each group uses F more inputs than the last. `tile` `[K + U * M, SCORED]` and `places`
    `[SCORED]` are scratch. A row of `tile` is three SIMD vectors, hence the factors of 3.
    """
    (n_states, n_components, n_groups, width, _), size = maps.shape, len(WHITENED)
    by_component = scores.shape[1] > n_states
    values, parts = vectors(tile, LANES), vectors(tile[width:], LANES)
    done = 0
    while begin + done < end:
        first = done
        n_frames, done = _load_tile(x, lengths, begin, end, done, centre, lags, tile, places)
        if n_frames < done - first:  # some are padding
            clear(scores[first:done])
        if n_frames == 0:
            continue
        for u in range(n_states):
            own = parts[3 * u * n_components :]
            for m in range(n_components):
                own[3 * m] = own[3 * m + 1] = own[3 * m + 2] = constants[u, m]
                for g in range(n_groups):
                    matrix = maps[u, m, g]
                    a = b = c = broadcast_rows(matrix, 0, WHITENED, LANES)  # times the row of ones
                    for k in range(1, width - (n_groups - 1 - g) * size):
                        a += outer(matrix, k * size, WHITENED, values[np.uint64(3 * k)])
                        b += outer(matrix, k * size, WHITENED, values[np.uint64(3 * k + 1)])
                        c += outer(matrix, k * size, WHITENED, values[np.uint64(3 * k + 2)])
                    own[3 * m] -= sum_of_rows(a * a, LANES)
                    own[3 * m + 1] -= sum_of_rows(b * b, LANES)
                    own[3 * m + 2] -= sum_of_rows(c * c, LANES)
            if n_components == 1:
                continue
            for i in range(3):
                peak, mass = -np.inf, 0.0
                for m in range(n_components):
                    peak = maximum(peak, own[3 * m + i])
                for m in range(n_components):
                    own[3 * m + i] = ratio = exp(own[3 * m + i] - peak)
                    mass += ratio
                if by_component:
                    for m in range(n_components):
                        own[3 * m + i] /= maximum(mass, 1.0)
                else:
                    own[i] = peak + log(mass)
        for u in range(scores.shape[1]):
            found = tile[width + (u if by_component else u * n_components)]
            for t in range(n_frames):
                scores[places[t], u] = found[t]


@noalloc_kernel
def full_moments(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    centre: Array,
    lags: Array,
    negligible: float,
    tile: Array,
    weighted: Array,
    places: Array,
    weights: Array,
    products: Array,
) -> None:
    """Accumulate G Gaussians' second moments of `[1, predictors, frame]` over a range of frames.

    `weights` is `[end - begin, G]`. `products` `[G, K, W]` gets at least the lower triangles, where
    W is K padded to whole groups of COLUMNS. In each block of L frames, a Gaussian skips those
    before its first and after its last weight above `negligible`. `tile` `[W, L]`, which must be
    finite, `weighted` `[4, L]` and `places` `[L]` are scratch.
    """
    n_rows, size, lanes = products.shape[1], len(places), len(SUMMED)
    gamma, shares = weighted[3], vectors(weighted[3], SUMMED)
    p, q, r = vectors(weighted, SUMMED), vectors(weighted[1], SUMMED), vectors(weighted[2], SUMMED)
    zeros = fill(tile_at(tile, 0, COLUMNS, SUMMED), 0.0)
    done = 0
    while begin + done < end:
        n_frames, done = _load_tile(x, lengths, begin, end, done, centre, lags, tile, places)
        clear(gamma[n_frames:])
        for g in range(len(products)):
            for t in range(n_frames):
                gamma[t] = weights[places[t], g]
            first, last = 0, n_frames
            while first < last and not gamma[first] > negligible:
                first += 1
            while first < last and not gamma[last - 1] > negligible:
                last -= 1
            if first == last:
                continue
            low, high = np.uint64(first // lanes), np.uint64((last + lanes - 1) // lanes)
            for i in range(n_rows - 1, -1, -3):  # rows i, i - 1 and i - 2
                for k in range(min(3, i + 1)):
                    source, target = vectors(tile[i - k], SUMMED), vectors(weighted[k], SUMMED)
                    for v in range(low, high):
                        target[v] = shares[v] * source[v]
                for j in range(0, i + 1, len(COLUMNS)):
                    sums = zeros, zeros, zeros
                    for v in range(low, high):
                        offset = j * size + np.int64(v) * lanes
                        sums = add_products(sums, tile, offset, size, (p[v], q[v], r[v]))
                    add_to(products[g, i], j, sum_of_columns(sums[0], COLUMNS))
                    if i > 0:
                        add_to(products[g, i - 1], j, sum_of_columns(sums[1], COLUMNS))
                    if i > 1:
                        add_to(products[g, i - 2], j, sum_of_columns(sums[2], COLUMNS))


@inlined
def _next_block(begin: int, end: int, lengths: Array, n_frames: int) -> tuple[int, int, int, int]:
    """Find the next block of frames from `begin`: up to BLOCK of them, all in one sequence.

    Returns that sequence, the block's first and end times without padding, and the next `begin`.
    """
    b, low = begin // n_frames, begin % n_frames
    size = min(BLOCK, end - begin, n_frames - low)
    return b, low, max(low, min(low + size, lengths[b])), begin + size


@inlined
def _n_tiles(frames: Array) -> int:
    """Return how many wide SIMD vectors hold a narrow one for each frame."""
    return (len(frames) * NARROW + WIDE - 1) // WIDE


@subroutine
def _load_tile(
    x: Array,
    lengths: Array,
    begin: int,
    end: int,
    done: int,
    centre: Array,
    lags: Array,
    tile: Array,
    places: Array,
) -> tuple[int, int]:
    """Fill the columns of `tile` with `[1, lagged frames, regressors, frame]`, skipping padding.

    It continues after the first `done` frames of the range. Frames are centred, and those before
    the start of a sequence are 0. `places` gets each column's place in the range. Returns the
    number of columns, and the next `done`.
    """
    n, n_features, n_frames = 0, len(centre), x.shape[1]
    while begin + done < end and n < len(places):
        b, low = (begin + done) // n_frames, (begin + done) % n_frames
        count = min(len(places) - n, end - begin - done, min(lengths[b], n_frames) - low)
        if count <= 0:
            done = min(end, (b + 1) * n_frames) - begin
            continue
        for t in range(count):
            tile[0, np.uint64(n + t)], places[np.uint64(n + t)] = 1.0, done + t
        for ahead in range(count * x.shape[2], 2 * count * x.shape[2], NARROW):
            prefetch(x[b, low:], ahead)
        k = 1
        for i in range(len(lags) + 2):
            lag = lags[i] if i < len(lags) else 0
            n_before, is_input = max(0, min(lag - low, count)), i == len(lags)
            frames = x[b, max(0, low - lag) :]
            for d in range(n_features if is_input else 0, x.shape[2] if is_input else n_features):
                origin, row, k = 0.0 if is_input else centre[d], tile[k, n:], k + 1
                clear(row[:n_before])
                row = row[n_before:]
                for t in range(count - n_before):
                    row[t] = np.float64(frames[t, np.uint64(d)]) - origin
        n, done = n + count, done + count
    return n, done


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
            mean, scale = packed[i], packed[np.uint64(len(packed) // 2 + i)]
            prefetch(p, GROUP * (AHEAD * x.shape[1] + i))
            a += _square((p[i] - mean) * scale)
            b += _square((q[i] - mean) * scale)
            c += _square((r[i] - mean) * scale)
            d += _square((s[i] - mean) * scale)
        peak = packed[len(packed) - 1]
        out[np.uint64(t * step)], out[np.uint64(t1 * step)] = peak - 0.5 * a, peak - 0.5 * b
        out[np.uint64(t2 * step)], out[np.uint64(t3 * step)] = peak - 0.5 * c, peak - 0.5 * d


@inlined
def _exponentiate(parts: Array, i: int) -> tuple[Any, Any]:
    """Replace the components' scores in wide SIMD vector `i` by exp(score - their maximum).

    Returns the maximum and the sum. A wide vector has several frames, which hides `exp`'s latency.
    """
    each, step, peak, mass = vectors(parts, TILE)[i:], BLOCK * NARROW // WIDE, -np.inf, 0.0
    for m in range(len(parts) - 1):
        peak = maximum(peak, each[m * step])
    for m in range(len(parts) - 1):
        each[m * step] = ratio = exp(each[m * step] - peak)
        mass += ratio
    return peak, mass


@inlined
def _add_moments(
    x: Array, shares: Array, table: Array, features: tuple[int, ...], moments: Array
) -> None:
    """Accumulate the count, residual sums and squares of frames `[T, D]` for 8 packed Gaussians."""
    weights, width, even, odd = vectors(shares, LANES), len(table) // 2, 0.0, 0.0
    for t in range(len(x)):
        even, odd = odd, even + weights[t]  # two sums, so that each need not wait for the last
    add_to(moments, 2 * width * NARROW, even + odd)
    for i in range(0, x.shape[1], len(features)):
        means, sums, squares = tile_at(table, i * NARROW, features, LANES), 0.0, 0.0
        for t in range(len(x)):
            prefetch(x, x.size + i * len(x) + len(features) * t)  # the next block of frames
            residuals = broadcast_padded(x[t], i, features, LANES) - means
            weighted = repeat_row(weights[t], features) * residuals
            sums, squares = sums + weighted, squares + weighted * residuals
        add_to(moments, i * NARROW, sums)
        add_to(moments, (width + i) * NARROW, squares)


@inlined
def _square(value: Any) -> Any:
    return value * value
