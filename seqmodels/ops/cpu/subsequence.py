"""Subsequence dynamic time warping: the match may begin and end anywhere in a long series."""

import math

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import noalloc_kernel
from seqmodels.ops.cpu.dtw import Rules
from seqmodels.ops.dtw import STEPS, Warping


def best_match(query: Array, series: Array, warping: Warping) -> tuple[float, int, int]:
    """Find the segment of `series` `[S, D]` with the lowest DTW cost against `query` `[T, D]`.

    Returns `(cost, start, end)`, for `series[start:end]`. Memory does not grow with the series. The
    band is ignored. For the cosine distance, the caller must scale frames to norm `sqrt(1/2)`.
    """
    rules = Rules.of(warping.distance, STEPS[warping.steps], warping.penalty, math.inf)
    costs, starts = np.full((4, len(query)), np.inf), np.zeros((3, len(query)), np.int64)
    query, series = np.ascontiguousarray(query.T, float), np.ascontiguousarray(series, float)
    return _search(query, series, rules, costs, starts)


@noalloc_kernel
def _search(
    query: Array, series: Array, rules: Rules, costs: Array, starts: Array
) -> tuple[float, int, int]:
    """Return the cost, start and end of the best subsequence DTW match of `query` in `series`.

    `query` is transposed, `[D, T]`, and `series` is `[S, D]`. `costs` `[4, T]` is a buffer for the
    last three columns of accumulated costs and one of distances. `starts` `[3, T]` has the frame
    of the series at which each cell's path began.
    """
    manhattan, root, skips, diagonal_weight, penalty, _ = rules
    best, distances = (math.inf, 0, 0), costs[3]
    for j in range(len(series)):
        for i in range(len(distances)):
            distances[i] = 0.0
        for d in range(len(query)):
            value, row = series[j, d], query[d]
            for i in range(len(distances)):
                difference = row[i] - value
                distances[i] += abs(difference) if manhattan else difference * difference
        for i in range(len(distances) if root else 0):
            distances[i] = math.sqrt(distances[i])
        current, previous, older = j % 3, (j + 2) % 3, (j + 1) % 3
        for i in range(len(distances)):
            # Before the query's first frame, a path may begin here at no cost.
            cost, start = (costs[previous, i - 1], starts[previous, i - 1]) if i else (0.0, j)
            costs[current, i], starts[current, i] = cost + diagonal_weight * distances[i], start
            for column, before in (current, i - 1), (older, i - 1) if skips else (previous, i):
                off_diagonal = costs[column, before] + distances[i] + penalty
                if before >= 0 and off_diagonal < costs[current, i]:
                    costs[current, i], starts[current, i] = off_diagonal, starts[column, before]
        if costs[current, -1] < best[0]:
            best = (costs[current, -1], starts[current, -1], j + 1)
    return best
