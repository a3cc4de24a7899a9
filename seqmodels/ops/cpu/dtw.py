"""Numba kernels for dynamic time warping, of given pairs or of all pairs of sequences."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.cpu.compiled import kernel, noalloc_kernel, run_in_threads, subroutine
from seqmodels.ops.cpu.simd import WIDE, absolute, aligned_empty, fill, maximum, reduce_max, vectors
from seqmodels.ops.tensor.dtw import Steps

Array = np.ndarray
ALL_LANES = tuple(range(WIDE))


class Rules(NamedTuple):
    """The settings of dynamic time warping, as plain values that a Numba kernel can use."""

    manhattan: bool  # whether to sum absolute differences, or else squared ones
    root: bool  # whether to take the square root of that sum
    skips: bool  # whether the third step is (1, 2), and not (0, 1)
    diagonal_weight: float
    penalty: float
    radius: float

    @classmethod
    def of(cls, distance: str, steps: Steps, penalty: float, radius: float) -> "Rules":
        """Build the rules from a frame distance's name, a step pattern, a penalty and a radius."""
        flags = distance == "manhattan", distance == "euclidean", steps[2][0] == 1
        return cls(*flags, float(steps[0][2]), float(penalty), radius)


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Run DTW, or soft-DTW if `gamma` > 0, on local costs `[B, T, S]` of true `sizes` `[B, 2]`.

    Returns the total costs `[B]`, and their gradient `[B, T, S]` with respect to the local costs,
    which is an empty tensor unless `gradient` is set.
    """
    values, shapes = costs.contiguous().numpy(force=True), sizes.tolist()
    totals = np.empty(len(values))
    usage = np.zeros(values.shape if gradient else (len(values), 0, 0), values.dtype)

    def work(thread: int, n_threads: int) -> None:
        for b in range(thread, len(values), n_threads):
            totals[b] = _align(values[b], *shapes[b], steps, float(penalty), float(gamma), usage[b])

    run_in_threads(work, len(values))
    return torch.from_numpy(totals).to(costs), torch.from_numpy(usage).to(costs)


@kernel
def _align(
    costs: Array, rows: int, columns: int, steps: Steps, penalty: float, gamma: float, usage: Array
) -> float:
    """Return the DTW or soft-DTW cost of one pair, from its local costs `[rows, columns]`.

    If `usage` is not empty, the gradient with respect to the local costs is written into it.
    """
    table, shares = np.empty((rows, columns)), np.empty(len(steps))
    table[0, 0] = steps[0][2] * costs[0, 0]
    for i in range(rows):
        for j in range(0 if i else 1, columns):
            table[i, j] = _cell_cost(table, costs[i, j], i, j, steps, penalty, gamma, shares)
    if len(usage) and table[-1, -1] < math.inf:
        flow = np.zeros((rows, columns))
        flow[-1, -1] = 1
        for i in range(rows - 1, -1, -1):
            for j in range(columns - 1, -1 if i else 0, -1):
                if flow[i, j] > 0:
                    _cell_cost(table, costs[i, j], i, j, steps, penalty, gamma, shares)
                    for k, (up, left, weight) in enumerate(steps):
                        if shares[k] > 0:
                            flow[i - up, j - left] += shares[k] * flow[i, j]
                            usage[i, j] += weight * shares[k] * flow[i, j]
        usage[0, 0] = steps[0][2] * flow[0, 0]
    return table[-1, -1]


@subroutine
def _cell_cost(
    table: Array,
    cost: float,
    i: int,
    j: int,
    steps: Steps,
    penalty: float,
    gamma: float,
    shares: Array,
) -> float:
    """Return the accumulated DTW cost of cell (i, j), from its predecessors in `table`.

    Writes each step's probability into `shares`. With `gamma` 0, the best step gets 1.
    """
    least, best = math.inf, 0
    for k in range(len(steps)):
        up, left, weight = steps[k]
        earlier = table[i - up, j - left] if i >= up and j >= left else math.inf
        shares[k] = earlier + weight * cost + (penalty if up != left else 0.0)
        if shares[k] < least:
            least, best = shares[k], k
    if gamma == 0 or least == math.inf:
        for k in range(len(steps)):
            shares[k] = k == best
        return least
    total = 0.0
    for k in range(len(steps)):
        shares[k] = 1.0 if k == best else math.exp((least - shares[k]) / gamma)
        total += shares[k]
    for k in range(len(steps)):
        shares[k] /= total
    return least - gamma * math.log(total)


def all_pairs(
    x: Sequence[Tensor], y: Sequence[Tensor], rules: Rules, prune: float, symmetric: bool
) -> Tensor:
    """Return the DTW costs `[N, M]` between each query in `x` and each template in `y`.

    Templates of similar length are processed together, one per SIMD lane, and frame distances are
    computed on the fly. A pair may be abandoned, with an infinite cost, once it exceeds `prune`
    times the query's best cost. With `symmetric`, `y` is `x` and only half is computed.
    """
    frames, lengths = (torch.cat(list(x)).numpy(force=True), np.array([len(s) for s in x]))
    spans = np.stack([lengths.cumsum() - lengths, lengths.cumsum()], 1)
    sizes, dtype = np.array([len(s) for s in y]), frames.dtype
    order, templates = (np.argsort(sizes, kind="stable"), [s.numpy(force=True) for s in y])
    costs, best_costs = np.full((len(x), len(y)), np.inf, dtype), np.full(len(x), np.inf)
    diagonal_weight, penalty = dtype.type(rules.diagonal_weight), dtype.type(rules.penalty)
    rules = rules._replace(diagonal_weight=diagonal_weight, penalty=penalty)

    def work(thread: int, n_threads: int) -> None:
        buffer = aligned_empty((4, lengths.max() + 1, WIDE), dtype)
        for first in range(0, len(y), WIDE):
            members = order[first : first + WIDE]
            block = aligned_empty((sizes[members[-1]], frames.shape[1], WIDE), dtype)
            block.fill(0)
            for lane, member in enumerate(members):
                block[: sizes[member], :, lane] = templates[member]
            queries = (order[first:] if symmetric else np.arange(len(x)))[thread::n_threads].copy()
            problem = frames, spans, queries, block, members, sizes
            _warp_block(*problem, buffer, costs, best_costs, rules, float(prune))

    run_in_threads(work, len(x))
    return torch.from_numpy(np.minimum(costs, costs.T) if symmetric else costs).to(x[0].device)


@noalloc_kernel
def _warp_block(
    frames: Array,  # [all frames, D]
    spans: Array,  # [N,2], each query's rows of `frames`
    queries: Array,
    block: Array,  # [S,D,WIDE]
    members: Array,  # the template in each lane
    sizes: Array,  # [M]
    buffer: Array,  # [4,T+1,WIDE] three columns of negated accumulated costs, one of distances
    costs: Array,  # [N,M]
    best_costs: Array,  # [N], each query's best cost so far
    rules: Rules,
    prune: float,
) -> None:
    """Compute the DTW costs of `queries` against a block of templates, one per SIMD lane.

    Writes them into `costs`, and updates each query's minimum in `best_costs`.
    """
    manhattan, root, skips, diagonal_weight, penalty, radius = rules
    table, templates = vectors(buffer, ALL_LANES), vectors(block, ALL_LANES)
    zero, unreachable = fill(table[0], 0), fill(table[0], -math.inf)
    height, n_features = buffer.shape[1], frames.shape[1]
    for query in queries:
        first, rows = spans[query, 0], spans[query, 1] - spans[query, 0]
        for place in range(3 * height):
            table[place] = unreachable
        limit, earlier_peak = prune * best_costs[query], unreachable
        for j in range(len(block)):
            low, high = rows, 0
            for member in members:
                top, bottom = _band(rows, sizes[member], j, radius)
                if top < bottom:
                    low, high = min(low, top), max(high, bottom)
            for i in range(low, high):
                distance = zero
                for d in range(n_features):
                    difference = templates[np.uint64(j * n_features + d)] - frames[first + i, d]
                    distance += absolute(difference) if manhattan else difference * difference
                table[3 * height + i] = distance
            if root:
                for i in range(low, high):
                    for lane in range(WIDE):
                        buffer[3, i, lane] = math.sqrt(buffer[3, i, lane])
            if radius < math.inf:
                for lane in range(len(members)):
                    top, bottom = _band(rows, sizes[members[lane]], j, radius)
                    for i in range(low, high):
                        if not top <= i < bottom:
                            buffer[3, i, lane] = math.inf

            current, previous, older = j % 3 * height, (j + 2) % 3 * height, (j + 1) % 3 * height
            score = peak = unreachable
            for i in range(rows):
                if low <= i < high:
                    distance = table[3 * height + i]
                    corner = table[previous + i] if i + j else zero
                    third = table[older + i] if skips else table[previous + i + 1]
                    off_diagonal = maximum(score, third) - (distance + penalty)
                    score = maximum(off_diagonal, corner - diagonal_weight * distance)
                else:
                    score = unreachable
                table[current + i + 1], peak = score, maximum(peak, score)
            for lane in range(len(members)):
                if sizes[members[lane]] == j + 1:
                    costs[query, members[lane]] = -buffer[j % 3, rows, lane]
                    best_costs[query] = min(best_costs[query], -buffer[j % 3, rows, lane])
            # Abandon early: no step skips two columns, and costs only grow. 1.001 covers rounding.
            if -reduce_max(maximum(peak, earlier_peak)) > limit * 1.001:
                break
            earlier_peak = peak


@subroutine
def _band(rows: int, columns: int, j: int, radius: float) -> tuple[int, int]:
    """Return the half-open range of rows in the Sakoe-Chiba band, in column `j` of a DTW matrix."""
    if radius == math.inf or columns == 1:
        return 0, rows
    reach = int(min(radius, rows) * max(rows - 1, columns - 1))
    top, bottom = -((reach - j * (rows - 1)) // (columns - 1)), j * (rows - 1) + reach
    return max(0, top), min(rows, bottom // (columns - 1) + 1)
