"""Decision trees that tie the states of phones in context.

Each untied state is a root. A node asks whether a neighbour is in a set of units, where in its word
the unit stands, or how it is stressed, so a triphone never seen in training still reaches a leaf.
The sets come from clustering the units by their sound, and splits are chosen by the likelihood of
one diagonal Gaussian per leaf.
Moments are rows of [count, sum (D), sum of squares (D)].
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from seqmodels.base.serialisation import Serialisable

LEAF = -1


@dataclass(frozen=True, eq=False)
class ContextTree(Serialisable):
    questions: np.ndarray  # [Q, units] bool; the first four units double as the four positions
    # [N,4] of (side, question, yes, no), or (LEAF, column, 0, 0). The first nodes are the roots.
    nodes: np.ndarray

    @classmethod
    def numbered(cls, questions: np.ndarray, nodes: list[list[int]]) -> "ContextTree":
        """From nodes whose leaves have no columns yet."""
        table = np.array(nodes)
        leaves = table[:, 0] == LEAF
        table[leaves, 1] = np.arange(leaves.sum())
        return cls(questions, table)

    @property
    def n_leaves(self) -> int:
        return int((self.nodes[:, 0] == LEAF).sum())

    def leaves(self, roots: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        """The columns [N] of untied states [N], given rows of (left, right, position, unit)."""
        nodes, rows = roots.copy(), np.arange(len(roots))
        while len(rows := rows[self.nodes[nodes[rows], 0] != LEAF]):
            side, question, yes, no = self.nodes[nodes[rows]].T
            nodes[rows] = np.where(self.questions[question, contexts[rows, side]], yes, no)
        return self.nodes[nodes, 1]

    @cached_property
    def roots_of_leaves(self) -> np.ndarray:
        """The untied state [U] that each column comes from."""
        roots = np.arange(len(self.nodes))
        for node in np.flatnonzero(self.nodes[:, 0] != LEAF):  # children come after their parents
            roots[self.nodes[node, 2:]] = roots[node]
        return roots[self.nodes[:, 0] == LEAF]


def log_likelihood(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Of the frames behind each row under their own Gaussian, up to a constant per frame."""
    frames = moments[..., :1]
    mean, square = np.split(moments[..., 1:] / np.maximum(frames, 1e-9), 2, axis=-1)
    return -0.5 * frames[..., 0] * np.log(np.maximum(square - mean**2, floor)).sum(-1)


def cluster_units(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Moments [units, 1+2D] to sets [Q, units]: each unit, and each bottom-up merge."""
    sets = list(np.eye(len(moments), dtype=bool))
    members, pooled = np.array(sets), moments.copy()
    alive = moments[:, 0] > 0
    loss = np.full((len(moments), len(moments)), np.inf)

    def measure(unit: int) -> None:
        apart = log_likelihood(pooled, floor)
        merged = log_likelihood(pooled + pooled[unit], floor)
        loss[unit] = loss[:, unit] = np.where(alive, apart + apart[unit] - merged, np.inf)
        loss[unit, unit] = np.inf

    for unit in np.flatnonzero(alive):
        measure(int(unit))
    while alive.sum() > 2:
        keep, drop = divmod(int(loss.argmin()), len(loss))
        pooled[keep] += pooled[drop]
        members[keep] |= members[drop]
        alive[drop], loss[drop], loss[:, drop] = False, np.inf, np.inf
        sets.append(members[keep].copy())
        measure(keep)
    return np.array(sets)


def grow_tree(
    contexts: np.ndarray,
    moments: np.ndarray,
    questions: np.ndarray,
    n_roots: int,
    max_leaves: int,
    min_frames: float,
    floor: np.ndarray,
) -> ContextTree:
    """Split the best leaf first. `contexts` [N,5] holds each row's root, then its context."""
    nodes = [[LEAF, 0, 0, 0] for _ in range(n_roots)]
    candidates: list[tuple[float, int, int, int, int, np.ndarray, np.ndarray]] = []
    order = count()

    def consider(node: int, rows: np.ndarray) -> None:
        answers = questions[:, contexts[rows, 1:].T].swapaxes(0, 1)
        yes, whole = answers @ moments[rows], moments[rows].sum(0)
        gain = sum(log_likelihood(part, floor) for part in (yes, whole - yes))
        gain = np.where(np.minimum(yes[..., 0], whole[0] - yes[..., 0]) < min_frames, -np.inf, gain)
        side, question = divmod(int(gain.argmax()), len(questions))
        best = gain[side, question] - log_likelihood(whole, floor)
        if best > 0:
            chosen = answers[side, question]
            split = (node, side, question, rows[chosen], rows[~chosen])
            heapq.heappush(candidates, (-best, next(order), *split))

    for root in range(n_roots):
        consider(root, np.flatnonzero(contexts[:, 0] == root))
    for _ in range(max_leaves - n_roots):
        if not candidates:
            break
        _, _, node, side, question, *children = heapq.heappop(candidates)
        nodes[node] = [side, question, len(nodes), len(nodes) + 1]
        for rows in children:
            nodes.append([LEAF, 0, 0, 0])
            consider(len(nodes) - 1, rows)
    return ContextTree.numbered(questions, nodes)
