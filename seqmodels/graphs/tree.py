"""Phonetic decision trees, which tie the HMM states of context-dependent phones.

Each untied state is a root. A node tests whether a neighbour is in a set of units, the unit's
position in its word, or its stress, so a triphone that was unseen in training still reaches a leaf.
The sets come from acoustic clustering of the units. Splits maximise the likelihood under one
diagonal Gaussian for each leaf, as in Young, Odell and Woodland (1994).

Moments are rows `[1 + 2D]` of a frame count, the sum of the frames and the sum of their squares.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqmodels.base.serialisation import Serialisable
from seqmodels.base.threads import single_threaded_numpy

LEAF = -1


@dataclass(frozen=True, eq=False)
class ContextTree(Serialisable):
    """Phonetic decision trees that map a monophone state and its context to a tied state (pdf-id).

    Attributes:
        questions: Sets of units (phones), as booleans `[Q, units]`. In a question about word
            position, the first four entries stand for the four positions.
        nodes: Rows `[N, 4]` of (side, question, yes node, no node), or (`LEAF`, pdf-id, 0, 0).
            `side` indexes a context (left, right, position, unit). The roots come first.
    """

    questions: np.ndarray
    nodes: np.ndarray

    @classmethod
    def numbered(cls, questions: np.ndarray, nodes: list[list[int]]) -> "ContextTree":
        """Build a decision tree from its nodes, and assign consecutive pdf-ids to the leaves."""
        table = np.array(nodes)
        leaves = table[:, 0] == LEAF
        table[leaves, 1] = np.arange(leaves.sum())
        return cls(questions, table)

    @property
    def n_leaves(self) -> int:
        return int((self.nodes[:, 0] == LEAF).sum())

    def leaves(self, roots: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        """Return the tied states (pdf-ids) `[N]` of the monophone states `roots` `[N]` in context.

        Each row of `contexts` `[N, 4]` is (left phone, right phone, word position, phone).
        """
        nodes, rows = roots.copy(), np.arange(len(roots))
        while len(rows := rows[self.nodes[nodes[rows], 0] != LEAF]):
            side, question, yes, no = self.nodes[nodes[rows]].T
            nodes[rows] = np.where(self.questions[question, contexts[rows, side]], yes, no)
        return self.nodes[nodes, 1]

    @cached_property
    def roots_of_leaves(self) -> np.ndarray:
        """The monophone state `[U]` at the root of the tree of each tied state (pdf-id)."""
        roots = np.arange(len(self.nodes))
        for node in np.flatnonzero(self.nodes[:, 0] != LEAF):  # children come after their parents
            roots[self.nodes[node, 2:]] = roots[node]
        return roots[self.nodes[:, 0] == LEAF]


def log_likelihood(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each set of frames under the diagonal Gaussian fitted to it.

    `moments` `[..., 1 + 2D]` has each set's count, sum and sum of squares, and `floor` `[D]` is the
    variance floor. A constant for each frame is omitted.
    """
    frames = moments[..., :1]
    mean, square = np.split(moments[..., 1:] / np.maximum(frames, 1e-9), 2, axis=-1)
    return -0.5 * frames[..., 0] * np.log(np.maximum(square - mean**2, floor)).sum(-1)


def cluster_units(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Cluster phones bottom-up by likelihood, and return the clusters as decision-tree questions.

    `moments` `[phones, 1 + 2D]` has each phone's frame count, sum and sum of squares, and `floor`
    is the variance floor. The result is booleans `[Q, phones]`: each single phone, then the set
    formed by each merge.
    """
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


@single_threaded_numpy()
def grow_tree(
    contexts: np.ndarray,
    moments: np.ndarray,
    questions: np.ndarray,
    n_roots: int,
    max_leaves: int,
    min_frames: float,
    floor: np.ndarray,
) -> ContextTree:
    """Grow state-tying trees by repeatedly making the split with the largest gain in likelihood.

    Args:
        contexts: Rows `[N, 5]` of (untied state, left unit, right unit, word position, unit).
        moments: The frame statistics `[N, 1 + 2D]` of each row.
        questions: The candidate sets of units, as booleans `[Q, units]`.
        n_roots: The number of untied states.
        max_leaves: The number of leaves at which to stop.
        min_frames: The fewest frames that each side of a split must have.
        floor: The variance floor `[D]`.
    """
    nodes = [[LEAF, 0, 0, 0] for _ in range(n_roots)]
    candidates: list[tuple[float, int, int, int, np.ndarray, np.ndarray]] = []

    def consider(node: int, rows: np.ndarray) -> None:
        answers = questions[:, contexts[rows, 1:].T].swapaxes(0, 1)
        answers = answers.reshape(len(answers) * len(questions), len(rows))
        own = moments[rows]
        whole, n_yes = own.sum(0), answers @ own[:, 0]
        allowed = np.flatnonzero(np.minimum(n_yes, whole[0] - n_yes) >= min_frames)
        if not len(allowed):
            return
        yes = answers[allowed].astype(np.float64) @ own
        gain = log_likelihood(yes, floor) + log_likelihood(whole - yes, floor)
        side, question = divmod(int(allowed[gain.argmax()]), len(questions))
        best = gain.max() - log_likelihood(whole, floor)
        if best > 0:
            chosen = answers[allowed[gain.argmax()]]
            heapq.heappush(candidates, (-best, node, side, question, rows[chosen], rows[~chosen]))

    for root in range(n_roots):
        consider(root, np.flatnonzero(contexts[:, 0] == root))
    for _ in range(max_leaves - n_roots):
        if not candidates:
            break
        _, node, side, question, *children = heapq.heappop(candidates)
        nodes[node] = [side, question, len(nodes), len(nodes) + 1]
        for rows in children:
            nodes.append([LEAF, 0, 0, 0])
            consider(len(nodes) - 1, rows)
    return ContextTree.numbered(questions, nodes)
