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
        cost, start = diagonal_weight * distances[0], j
        if not skips and costs[last, 0] + distances[0] + penalty < cost:
            cost, start = costs[last, 0] + distances[0] + penalty, starts[last, 0]
        costs[now, 0], starts[now, 0] = cost, start
        for i in range(1, len(distances)):
            column, row_before = (older, i - 1) if skips else (last, i)
            if costs[column, row_before] < cost:
                cost, start = costs[column, row_before], starts[column, row_before]
            cost += distances[i] + penalty
            if (diagonal := costs[last, i - 1] + diagonal_weight * distances[i]) <= cost:
                cost, start = diagonal, starts[last, i - 1]
            costs[now, i], starts[now, i] = cost, start
        if cost < best[0]:
            best = (cost, start, j + 1)
    return best
