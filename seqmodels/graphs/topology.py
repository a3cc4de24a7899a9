"""From a graph of units to a graph of states, in which every arc consumes a frame."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from seqmodels.base.serialisation import Serialisable
from seqmodels.graphs.acceptor import (
    BEGINS,
    FILLERS,
    GARBAGE,
    PAUSE,
    SILENCE,
    Acceptor,
    contexts_of,
)
from seqmodels.graphs.builder import Arcs, check_size, garbage_arcs, graph_of
from seqmodels.graphs.context import UnitArcs
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph

SILENCE_STATES = 3


class Topology(Serialisable):
    """Lays out each unit as states. The arc that takes a unit's first frame carries a label."""

    units: tuple[str, ...]  # starts with FILLERS
    n_columns: int
    silence: bool  # whether silence may come before, between and after words
    silence_columns: tuple[int, ...] = ()  # those that score nothing else
    has_right_context = True  # False only where no column can depend on the next unit
    tree: ContextTree | None = None  # which ties states in context

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """`scale` is the factor on the frame scores, which the garbage model's cost must share."""
        raise NotImplementedError

    @property
    def unit_of_column(self) -> np.ndarray:
        """The unit [U] that each column is a state of. One that has none stands for itself."""
        return np.arange(self.n_columns)

    @property
    def root_of_column(self) -> np.ndarray:
        """The untied state [U] that each column comes from. Without a tree, that is itself."""
        return self.tree.roots_of_leaves if self.tree else np.arange(self.n_columns)

    def is_like(self, other: Topology) -> bool:
        """Whether it is known to lay out the same states."""
        return other is self

    def __deepcopy__(self, memo: dict) -> Topology:
        """A topology never changes, so copies of a model share it and its compiled graphs."""
        return self

    def label(self, arc: Any) -> Any:
        """Of an `Arc`, or of all `UnitArcs`."""
        return ((arc.word + 1) * 2 + (arc.position & BEGINS)) * len(self.units) + arc.symbol

    def units_along(self, labels: np.ndarray) -> np.ndarray:
        """A path's labels [T] to the unit that each frame belongs to."""
        entered = self.read_labels(labels)[0]
        return np.append(SILENCE, entered[entered != NONE])[np.cumsum(entered != NONE)]

    def with_words(self, labels: np.ndarray, words: np.ndarray) -> np.ndarray:
        """The same labels, naming other words."""
        return labels + (words - self.read_labels(labels)[1]) * 2 * len(self.units)

    def read_labels(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit, the word and whether a word begins; NONE, NONE and False for no label."""
        marks, unit = np.divmod(labels, len(self.units))
        labelled = labels != NONE
        word = np.where(labelled, marks // 2 - 1, NONE)
        return np.where(labelled, unit, NONE), word, labelled & (marks % 2 == 1)


class LeftToRight(Topology):
    """A chain of states for each unit. After its frame a state stays or leaves.

    Column `c` has the learned transitions `2c` (stay) and `2c + 1` (leave). The short pause is
    silence's middle state. With a `tree`, a state's column depends on the neighbouring units,
    and on the unit's place in its word.

    `bases` [units] names the unit whose states each one shares, as the stresses of a vowel do. Only
    the tree tells those apart, and to their neighbours they are alike.
    """

    def __init__(
        self,
        units: Sequence[str],
        n_states: int,
        silence: bool = True,
        tree: ContextTree | None = None,
        bases: Sequence[int] | None = None,
    ) -> None:
        self.units, self.n_states, self.silence, self.tree = tuple(units), n_states, silence, tree
        self.bases = tuple(range(len(units)) if bases is None else bases)
        sizes = [SILENCE_STATES, 0, 0] + [n_states] * (len(units) - len(FILLERS))
        sizes = [
            size * (base == unit)
            for unit, (size, base) in enumerate(zip(sizes, self.bases, strict=True))
        ]
        own = [tuple(range(end - n, end)) for n, end in zip(sizes, accumulate(sizes), strict=True)]
        self.untied = [own[base] for base in self.bases]
        self.untied[PAUSE] = (self.untied[SILENCE][1],)
        self.n_columns = tree.n_leaves if tree else sum(sizes)
        self.heard_as = contexts_of(self.bases)
        self.silence_columns = self.columns(SILENCE, SILENCE, SILENCE, 0)

    def is_like(self, other: Topology) -> bool:
        if not (isinstance(other, LeftToRight) and type(other) is type(self)):
            return False
        return all(map(np.array_equal, self._layout(), other._layout()))

    def _layout(self) -> list[Any]:
        tree = (self.tree.nodes, self.tree.questions) if self.tree else (None, None)
        return [self.units, self.n_states, self.silence, self.bases, *tree]

    @property
    def first_roots(self) -> np.ndarray:
        """Each unit's first untied state; NONE for garbage, which has none."""
        return np.array([roots[0] if roots else NONE for roots in self.untied])

    @property
    def transition_groups(self) -> np.ndarray:
        return np.arange(2 * self.n_columns) // 2

    @property
    def unit_of_column(self) -> np.ndarray:
        """The base unit [U] that each column is a state of."""
        bases = (unit for unit, base in enumerate(self.bases) if unit == base != PAUSE)
        of_roots = np.array([unit for unit in bases for _ in self.untied[unit]])
        return of_roots[self.root_of_column]

    def columns(self, left: int, unit: int, right: int, position: int) -> tuple[int, ...]:
        roots = np.array(self.untied[unit], np.int64)
        context = [self.heard_as[left], self.heard_as[right], position, unit]
        found = self.tree.leaves(roots, np.tile(context, (len(roots), 1))) if self.tree else roots
        return tuple(found.tolist())

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """Chains are laid out from their ends, so that those that end alike are shared."""
        check_size(len(graph.arcs))
        arcs = UnitArcs.of(graph).in_context(self.heard_as) if self.tree else UnitArcs.of(graph)
        labels, n_states, pieces = self.label(arcs), len(arcs.start), list[Arcs]()
        sizes = np.array([len(roots) for roots in self.untied])[arcs.symbol]
        following = arcs.destination.copy()
        for rows, columns in self._columns_from_the_end(arcs, sizes):
            keys, own = np.unique(following[rows] * self.n_columns + columns, return_inverse=True)
            states = n_states + np.arange(len(keys))
            nexts, shared = np.divmod(keys, self.n_columns)
            pieces += _frame_arcs(Arcs(states, states, shared), nexts)
            first = sizes[rows] == 1
            ways = rows[first]
            entering = Arcs(
                arcs.source[ways],
                states[own[first]],
                columns[first],
                arcs.weight[ways],
                NONE,
                labels[ways],
            )
            pieces += _frame_arcs(entering, following[ways])
            following[rows], n_states = states[own], n_states + len(keys)
            sizes[rows] -= 1
        if len(ways := np.flatnonzero(arcs.symbol == GARBAGE)):
            unknown = Arcs(
                arcs.source[ways], arcs.destination[ways], 0, arcs.weight[ways], NONE, labels[ways]
            )
            more, n_added = garbage_arcs(unknown, self.n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        return graph_of(pieces, arcs.start, arcs.final, n_states)

    def _columns_from_the_end(
        self, arcs: UnitArcs, sizes: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the units' last states, then those before: the arcs that have one, and its column."""
        rows = [np.flatnonzero(sizes > depth) for depth in range(sizes.max(initial=0))]
        if not rows:
            return []
        last_roots = self.first_roots[arcs.symbol] + sizes - 1
        columns = np.concatenate([last_roots[own] - depth for depth, own in enumerate(rows)])
        if self.tree:
            columns = self.tree.leaves(columns, arcs.contexts[np.concatenate(rows)])
        return list(zip(rows, np.split(columns, np.cumsum([len(r) for r in rows])), strict=False))


def _frame_arcs(staying: Arcs, following: np.ndarray) -> list[Arcs]:
    """Spend a frame in a column, then stay in its state or leave it."""
    return [
        staying._replace(transition=2 * staying.column),
        staying._replace(transition=2 * staying.column + 1, destination=following),
    ]
