"""Time warping in compiled kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops.cpu.compiled import in_threads, kernel, lean_kernel, subroutine
from seqmodels.ops.cpu.lanes import WIDE, aligned_empty, fill, largest, magnitude, maximum, vectors
from seqmodels.ops.tensor.dtw import Steps

if TYPE_CHECKING:
    from seqmodels.ops.dtw import Warping

Array = np.ndarray
ALL_LANES = tuple(range(WIDE))


class _Rules(NamedTuple):
    """A `Warping` as the kernels take it."""

    manhattan: bool  # otherwise gaps are squared
    root: bool  # whether the distance is the root of their sum
    skips: bool  # whether the third step is (1, 2), and not (0, 1)
    diagonal_weight: float
    penalty: float
    radius: float
    prune: float


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Costs [B,T,S] and sizes [B,2] to totals [B] and, if asked for, their gradient [B,T,S]."""
    values, shapes = costs.contiguous().numpy(force=True), sizes.tolist()
    totals = np.empty(len(values))
    use = np.zeros(values.shape if gradient else (len(values), 0, 0), values.dtype)

    def work(thread: int, n_threads: int) -> None:
        for b in range(thread, len(values), n_threads):
            totals[b] = _align(values[b], *shapes[b], steps, float(penalty), float(gamma), use[b])

    in_threads(work, len(values))
    return torch.from_numpy(totals).to(costs), torch.from_numpy(use).to(costs)


@kernel
def _align(
    costs: Array, rows: int, columns: int, steps: Steps, penalty: float, gamma: float, use: Array
) -> float:
    table, ways = np.empty((rows, columns)), np.empty(len(steps))
    table[0, 0] = steps[0][2] * costs[0, 0]
    for i in range(rows):
        for j in range(0 if i else 1, columns):
            table[i, j] = _choose(table, costs[i, j], i, j, steps, penalty, gamma, ways)
    if len(use) and table[-1, -1] < math.inf:
        flow = np.zeros((rows, columns))
        flow[-1, -1] = 1
        for i in range(rows - 1, -1, -1):
            for j in range(columns - 1, -1 if i else 0, -1):
                if flow[i, j] > 0:
                    _choose(table, costs[i, j], i, j, steps, penalty, gamma, ways)
                    for k, (up, left, weight) in enumerate(steps):
                        if ways[k] > 0:
                            flow[i - up, j - left] += ways[k] * flow[i, j]
                            use[i, j] += weight * ways[k] * flow[i, j]
        use[0, 0] = steps[0][2] * flow[0, 0]
    return table[-1, -1]


@subroutine
def _choose(
    table: Array,
    cost: float,
    i: int,
    j: int,
    steps: Steps,
    penalty: float,
    gamma: float,
    ways: Array,
) -> float:
    """The value of cell (i, j). Leaves each step's share of it in `ways`."""
    least, best = math.inf, 0
    for k in range(len(steps)):
        up, left, weight = steps[k]
        earlier = table[i - up, j - left] if i >= up and j >= left else math.inf
        ways[k] = earlier + weight * cost + (penalty if up != left else 0.0)
        if ways[k] < least:
            least, best = ways[k], k
    if gamma == 0 or least == math.inf:
        for k in range(len(steps)):
            ways[k] = k == best
        return least
    total = 0.0
    for k in range(len(steps)):
        ways[k] = 1.0 if k == best else math.exp((least - ways[k]) / gamma)
        total += ways[k]
    for k in range(len(steps)):
        ways[k] /= total
    return least - gamma * math.log(total)


def all_pairs(
    x: Sequence[Tensor],
    y: Sequence[Tensor],
    warping: Warping,
    steps: Steps,
    prune: float,
    mirror: bool,
) -> Tensor:
    """Costs [N,M]. Templates of like length share a vector, one in each lane, and distances are
    taken as the recursion needs them. With `mirror`, `y` is `x` and only half is computed."""
    frames, lengths = torch.cat(list(x)).numpy(force=True), np.array([len(one) for one in x])
    spans = np.stack([lengths.cumsum() - lengths, lengths.cumsum()], 1)
    sizes, dtype = np.array([len(one) for one in y]), frames.dtype
    order, templates = np.argsort(sizes, kind="stable"), [one.numpy(force=True) for one in y]
    found, least = np.full((len(x), len(y)), np.inf, dtype), np.full(len(x), np.inf)
    rules = _Rules(
        manhattan=warping.distance == "manhattan",
        root=warping.distance == "euclidean",
        skips=steps[2][0] == 1,
        diagonal_weight=dtype.type(steps[0][2]),
        penalty=dtype.type(warping.penalty),
        radius=warping.radius,
        prune=float(prune),
    )

    def work(thread: int, n_threads: int) -> None:
        columns_kept = aligned_empty((4, lengths.max() + 1, WIDE), dtype)
        for first in range(0, len(y), WIDE):
            members = order[first : first + WIDE]
            block = aligned_empty((sizes[members[-1]], frames.shape[1], WIDE), dtype)
            block.fill(0)
            for lane, member in enumerate(members):
                block[: sizes[member], :, lane] = templates[member]
            queries = (order[first:] if mirror else np.arange(len(x)))[thread::n_threads].copy()
            _warp_block(
                frames, spans, queries, block, members, sizes, columns_kept, found, least, rules
            )

    in_threads(work, len(x))
    return torch.from_numpy(np.minimum(found, found.T) if mirror else found).to(x[0].device)


@lean_kernel
def _warp_block(
    frames: Array,  # [all frames, D]
    spans: Array,  # [N,2], each query's rows of `frames`
    queries: Array,
    block: Array,  # [S,D,WIDE]
    members: Array,  # the template in each lane
    sizes: Array,  # [M]
    columns_kept: Array,  # [4,T+1,WIDE]: three columns of the table, negated, and one of distances
    found: Array,  # [N,M]
    least: Array,  # [N], each query's best cost so far
    rules: _Rules,
) -> None:
    manhattan, root, skips, diagonal_weight, penalty, radius, prune = rules
    table, templates = vectors(columns_kept, ALL_LANES), vectors(block, ALL_LANES)
    zero, never = fill(table[0], 0), fill(table[0], -math.inf)
    height, n_features = columns_kept.shape[1], frames.shape[1]
    for query in queries:
        first, rows = spans[query, 0], spans[query, 1] - spans[query, 0]
        for place in range(3 * height):
            table[place] = never
        limit, earlier_peak = prune * least[query], never
        for j in range(len(block)):
            low, high = rows, 0
            for member in members:
                top, bottom = _band(rows, sizes[member], j, radius)
                if top < bottom:
                    low, high = min(low, top), max(high, bottom)
            for i in range(low, high):
                distance = zero
                for d in range(n_features):
                    gap = templates[np.uint64(j * n_features + d)] - frames[first + i, d]
                    distance += magnitude(gap) if manhattan else gap * gap
                table[3 * height + i] = distance
            if root:
                for i in range(low, high):
                    for lane in range(WIDE):
                        columns_kept[3, i, lane] = math.sqrt(columns_kept[3, i, lane])
            if radius < math.inf:
                for lane in range(len(members)):
                    top, bottom = _band(rows, sizes[members[lane]], j, radius)
                    for i in range(low, high):
                        if not top <= i < bottom:
                            columns_kept[3, i, lane] = math.inf

            now, last, older = j % 3 * height, (j + 2) % 3 * height, (j + 1) % 3 * height
            score = peak = never
            for i in range(rows):
                if low <= i < high:
                    distance = table[3 * height + i]
                    corner = table[last + i] if i + j else zero
                    third = table[older + i] if skips else table[last + i + 1]
                    aside = maximum(score, third) - (distance + penalty)
                    score = maximum(aside, corner - diagonal_weight * distance)
                else:
                    score = never
                table[now + i + 1], peak = score, maximum(peak, score)
            for lane in range(len(members)):
                if sizes[members[lane]] == j + 1:
                    found[query, members[lane]] = -columns_kept[j % 3, rows, lane]
                    least[query] = min(least[query], -columns_kept[j % 3, rows, lane])
            # No step passes over two columns, and costs only grow. The margin covers rounding.
            if -largest(maximum(peak, earlier_peak)) > limit * 1.001:
                break
            earlier_peak = peak


@subroutine
def _band(rows: int, columns: int, j: int, radius: float) -> tuple[int, int]:
    """The range of rows that column j may use."""
    if radius == math.inf or columns == 1:
        return 0, rows
    reach = int(min(radius, rows) * max(rows - 1, columns - 1))
    top, bottom = -((reach - j * (rows - 1)) // (columns - 1)), j * (rows - 1) + reach
    return max(0, top), min(rows, bottom // (columns - 1) + 1)
