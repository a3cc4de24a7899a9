"""Compiled scores and moments of diagonal Gaussian mixtures, with or without lags.

Arguments that both kernels take, with the G live components in order of state:

    x [B*T,D]; rows [N], the real frames; n_frames, which is T; centre [D]; lags [K], the first 0
    first [U+1], where each state's components begin; owners [G], each one's set of coefficients
    constants [G]; means [G,W]; scales [G,W]; coefficients [C,K-1,W]

W is D rounded up to whole narrow vectors, with zeros in the rest.
"""

# Numba's type hints give every intrinsic one more argument than its callers pass.
# mypy: disable-error-code="call-arg,var-annotated,arg-type"

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops import lanes
from seqmodels.ops.compiled import kernel
from seqmodels.ops.lanes import NARROW, WIDE, fill, load_narrow, load_wide, store


@kernel
def score_tiles(
    x: Array, rows: Array, n_frames: int, centre: Array, lags: Array,
    first: Array, owners: Array, constants: Array, means: Array, scales: Array, coefficients: Array,
    tiles: Array, active: Array, scratch: Array, scores: Array,
) -> None:  # fmt: skip
    """Write `scores` [B*T,U] for each tile, `rows[tiles[i] : tiles[i + 1]]`, of up to WIDE frames.

    This is a matrix product of frames by components, one frame in each lane. A tile stays in the
    first cache. Squaring the whitened residual costs what multiplying by [x, x*x] does, and its
    terms do not cancel. `scratch` is [(K+1)*D + M + 1, WIDE].
    """
    n_features, n_values = x.shape[1], len(lags)
    unexplained = n_values * n_features  # the rows of scratch for frames less their prediction
    partial = unexplained + n_features  # and those for one state's component scores
    for tile in range(len(tiles) - 1):
        begin, size = tiles[tile], tiles[tile + 1] - tiles[tile]
        for k in range(n_values):
            for i in range(size):
                row = np.uint64(rows[begin + i] - lags[k])
                if k == 0 or rows[begin + i] % n_frames >= lags[k]:
                    for d in range(n_features):
                        scratch[np.uint64(k * n_features + d), i] = x[row, d] - centre[d]
                else:
                    for d in range(n_features):
                        scratch[np.uint64(k * n_features + d), i] = 0
        sequence, owner, zero = rows[begin] // n_frames, -1, fill(load_wide(scratch, 0), 0)
        source = unexplained if n_values > 1 else 0
        for u in range(len(first) - 1):
            if len(active) and not active[sequence, u]:
                continue
            peak, count = fill(zero, -np.inf), first[u + 1] - first[u]
            for m in range(count):
                g = np.uint64(first[u] + m)
                if n_values > 1 and owners[g] != owner:
                    owner = owners[g]
                    for d in range(n_features):
                        value = load_wide(scratch, d * WIDE)
                        for k in range(n_values - 1):
                            past = load_wide(scratch, ((k + 1) * n_features + d) * WIDE)
                            value -= past * fill(zero, coefficients[np.uint64(owner), k, d])
                        store(scratch, (unexplained + d) * WIDE, value)
                distance = zero
                for d in range(n_features):
                    white = load_wide(scratch, (source + d) * WIDE) * fill(zero, scales[g, d])
                    white -= fill(zero, means[g, d])
                    distance += white * white
                score = fill(zero, constants[g]) - fill(zero, 0.5) * distance
                store(scratch, (partial + m) * WIDE, score)
                peak = lanes.maximum(peak, score)
            if count > 1:
                mass = zero
                for m in range(count):
                    mass += lanes.exp(load_wide(scratch, (partial + m) * WIDE) - peak)
                peak += lanes.log(mass)
            store(scratch, partial * WIDE, peak)
            for i in range(size):
                scores[np.uint64(rows[np.uint64(begin + i)]), u] = scratch[np.uint64(partial), i]


@kernel
def add_moments(
    x: Array, rows: Array, n_frames: int, centre: Array, lags: Array,
    first: Array, owners: Array, constants: Array, means: Array, scales: Array, coefficients: Array,
    weights: Array, negligible: float, scratch: Array, shares: Array, heavy: Array,
    counts: Array, sums: Array, products: Array, pull: Array,
) -> None:  # fmt: skip
    """Add to `counts` [G], `sums` [G,K,W] and `products` [G,K or 1,K,W], under `weights` [B*T,U].

    Weights may have either sign. A state or component is skipped where its weight is `negligible`
    beside the frame's largest. Unless it is empty, `pull` [B*T,W] gains the weighted scores'
    gradient in x. `scratch` is [K+1+M,W], `shares` [M] and `heavy` [U].
    """
    n_values, width, n_columns = len(lags), means.shape[1], weights.shape[1]
    whole = n_columns - n_columns % NARROW
    unexplained, residuals = n_values * width, (n_values + 1) * width  # places in scratch
    source, faint = unexplained if n_values > 1 else 0, np.log(negligible)
    zero = fill(load_narrow(scratch, 0), 0)
    for row in rows:
        peaks = zero
        for u in range(0, whole, NARROW):
            peaks = lanes.maximum(lanes.magnitude(load_narrow(weights, row * n_columns + u)), peaks)
        least = lanes.largest(peaks)
        for u in range(whole, n_columns):
            least = max(least, abs(weights[row, u]))
        least, n_heavy = least * negligible, 0
        for u in range(0, n_columns, NARROW):
            if u < whole:
                chunk = lanes.magnitude(load_narrow(weights, row * n_columns + u))
                if lanes.largest(chunk) <= least:
                    continue
            for v in range(u, min(u + NARROW, n_columns)):
                heavy[np.uint64(n_heavy)] = v
                n_heavy += abs(weights[np.uint64(row), np.uint64(v)]) > least
        for k in range(n_values):
            if k == 0 or row % n_frames >= lags[k]:
                for d in range(x.shape[1]):
                    scratch[k, d] = x[np.uint64(row - lags[k]), d] - centre[d]
            else:
                for d in range(width):
                    scratch[k, d] = 0
        owner = -1
        for i in range(n_heavy):
            u = heavy[i]
            begin, count, peak = first[u], first[u + 1] - first[u], -np.inf
            for m in range(count):
                g = begin + m
                if n_values > 1 and owners[g] != owner:
                    owner = owners[g]
                    for d in range(0, width, NARROW):
                        value = load_narrow(scratch, d)
                        for k in range(n_values - 1):
                            factor = load_narrow(
                                coefficients, (owner * (n_values - 1) + k) * width + d
                            )
                            value -= factor * load_narrow(scratch, (k + 1) * width + d)
                        store(scratch, unexplained + d, value)
                distance = zero
                for d in range(0, width, NARROW):
                    residual = load_narrow(scratch, source + d) - load_narrow(means, g * width + d)
                    store(scratch, residuals + m * width + d, residual)
                    white = residual * load_narrow(scales, g * width + d)
                    distance += white * white
                shares[m] = constants[g] - 0.5 * lanes.total(distance)
                peak = max(peak, shares[m])
            mass = 0.0
            for m in range(count):
                below = shares[m] - peak
                shares[m] = 1.0 if below == 0 else np.exp(below) if below > faint else 0.0
                mass += shares[m]
            for m in range(count):
                weight = weights[row, u] * shares[m] / mass
                if not abs(weight) > least:
                    continue
                g, here = begin + m, residuals + m * width
                counts[g] += weight
                for j in range(n_values):
                    for d in range(0, width, NARROW):
                        one = lanes.as_double(load_narrow(scratch, (j * width if j else here) + d))
                        one *= fill(one, weight)
                        at = (g * n_values + j) * width + d
                        store(sums, at, load_narrow(sums, at) + one)
                        for k in range(n_values if j < products.shape[1] else 0):
                            other = load_narrow(scratch, (k * width if k else here) + d)
                            at = ((g * products.shape[1] + j) * n_values + k) * width + d
                            store(
                                products,
                                at,
                                load_narrow(products, at) + one * lanes.as_double(other),
                            )
                for d in range(0, width if len(pull) else 0, NARROW):
                    scale = load_narrow(scales, g * width + d)
                    slope = load_narrow(scratch, here + d) * scale * scale * fill(zero, weight)
                    store(pull, row * width + d, load_narrow(pull, row * width + d) - slope)
                    for k in range(1, n_values):
                        if row % n_frames >= lags[k]:
                            at = (owners[g] * (n_values - 1) + k - 1) * width + d
                            echo = slope * load_narrow(coefficients, at)
                            at = (row - lags[k]) * width + d
                            store(pull, at, load_narrow(pull, at) + echo)
