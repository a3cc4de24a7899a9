"""Time warping that may begin and end anywhere in the second sequence, compiled."""

import math

import numpy as np
from numpy import ndarray as Array

from seqmodels.ops.cpu.compiled import lean_kernel
from seqmodels.ops.dtw import STEPS, Warping


def best_match(query: Array, series: Array, warping: Warping) -> tuple[float, int, int]:
    """The least cost of warping `query` [T,D] to any `series[start:end]`, then those two.

    Memory does not grow with the series. For cosine distances, frames come from `half_unit`.
    """
    steps, n_frames = STEPS[warping.steps], len(query)
    return _search(
        np.ascontiguousarray(query.T, float),
        np.ascontiguousarray(series, float),
        warping.distance == "manhattan",
        warping.distance == "euclidean",
        steps[2][0] == 1,
        float(steps[0][2]),
        float(warping.penalty),
        np.full((4, n_frames), np.inf),
        np.zeros((3, n_frames), np.int64),
    )


@lean_kernel
def _search(
    query: Array,  # [D,T]
    series: Array,  # [S,D]
    manhattan: bool,
    root: bool,
    skips: bool,  # whether the third step is (1, 2), and not (0, 1)
    diagonal_weight: float,
    penalty: float,
    costs: Array,  # [4,T]: the table's last three columns, and one of distances
    starts: Array,  # [3,T]: the frame of the series at which each cell's path began
) -> tuple[float, int, int]:
    best, distances = (math.inf, 0, 0), costs[3]
    for j in range(len(series)):
        for i in range(len(distances)):
            distances[i] = 0.0
        for d in range(len(query)):
            value, row = series[j, d], query[d]
            for i in range(len(distances)):
                gap = row[i] - value
                distances[i] += abs(gap) if manhattan else gap * gap
        for i in range(len(distances) if root else 0):
            distances[i] = math.sqrt(distances[i])
        now, last, older = j % 3, (j + 2) % 3, (j + 1) % 3
        for i in range(len(distances)):
            # Before the query's first frame, a path may begin here at no cost.
            cost, start = (costs[last, i - 1], starts[last, i - 1]) if i else (0.0, j)
            costs[now, i], starts[now, i] = cost + diagonal_weight * distances[i], start
            for column, before in (now, i - 1), (older, i - 1) if skips else (last, i):
                aside = costs[column, before] + distances[i] + penalty
                if before >= 0 and aside < costs[now, i]:
                    costs[now, i], starts[now, i] = aside, starts[column, before]
        if costs[now, -1] < best[0]:
            best = (costs[now, -1], starts[now, -1], j + 1)
    return best
