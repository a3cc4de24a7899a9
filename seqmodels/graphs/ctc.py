"""CTC's topology, in which other libraries' aligners and losses can be compared with ours."""

import numpy as np

from seqmodels.ops.graph import NONE, Graph


def ctc_graph(tokens: np.ndarray) -> Graph:
    """The paths that say `tokens` [N], with the blank in column 0."""
    columns = np.zeros(2 * len(tokens) + 1, np.int32)
    columns[1::2] = tokens
    moves = [
        (state - step, state)
        for state, column in enumerate(columns)
        for step in range(min(state, 2) + 1)
        if step < 2 or column != columns[state - 2]
    ]
    (source, destination), none = np.array(moves, np.int32).T, np.full(len(moves), NONE)
    start, final = np.full((2, len(columns)), -np.inf)
    start[0] = final[-2:] = 0
    weight = np.zeros(len(moves))
    return Graph(source, destination, columns[destination], weight, none, none, start, final)
