"""The topology of lattice-free MMI, in which one frame is enough for a unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import GARBAGE, SILENCE, Acceptor, contexts_of
from seqmodels.graphs.builder import Arcs, check_size, garbage_arcs, graph_of
from seqmodels.graphs.context import UnitArcs, pairs_of
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph


class OneFrame(Topology):
    """A unit reads one column in its first frame, and another in any later ones.

    `roots` [units] names the first of those two; the other is the next. With a `tree`, they are
    its roots, and a column also depends on the unit before. `bases` is as in `LeftToRight`. No
    transition has a weight: the network learns how long units last.
    """

    has_right_context = False

    def __init__(
        self,
        units: Sequence[str],
        silence: bool = True,
        tree: ContextTree | None = None,
        bases: Sequence[int] | None = None,
    ) -> None:
        self.units, self.silence, self.tree = tuple(units), silence, tree
        self.bases = tuple(range(len(units)) if bases is None else bases)
        self.heard_as = contexts_of(self.bases)
        self._owners, places = np.unique(self.heard_as, return_inverse=True)
        self.roots = 2 * places
        self.n_columns = tree.n_leaves if tree else 2 * len(self._owners)
        self.silence_columns = tuple(np.flatnonzero(self.unit_of_column == SILENCE).tolist())

    @property
    def unit_of_column(self) -> np.ndarray:
        return self._owners[self.root_of_column // 2]

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        check_size(len(graph.arcs))
        arcs = UnitArcs.of(graph).after_left(self.heard_as) if self.tree else UnitArcs.of(graph)
        first, later = self.roots[arcs.symbol], self.roots[arcs.symbol] + 1
        if self.tree:
            contexts = arcs.contexts
            first, later = (self.tree.leaves(roots, contexts) for roots in (first, later))
        held = np.where(arcs.symbol == GARBAGE, NONE, later)
        states = HeldStates.of(arcs, held, self.n_columns, np.flatnonzero(arcs.start > -np.inf))
        rows, sources = states.before(arcs)
        return states.graph(arcs, rows, sources, first, self.label(arcs), self.n_columns, scale)


class HeldStates(NamedTuple):
    """S states, each a junction of a graph of units and the column that the last unit holds.

    A state may read that column again, or take any arc out of its junction.
    """

    junction: np.ndarray  # [S], rising
    held: np.ndarray  # [S], or NONE
    entered: np.ndarray  # [A], the state that each arc of units leads to

    @classmethod
    def of(cls, arcs: UnitArcs, held: np.ndarray, n_columns: int, empty: np.ndarray) -> HeldStates:
        """`held` [A] is each arc's column. The junctions `empty` also have a state with none."""
        size = n_columns + 1
        keys = np.append(arcs.destination * size + held - NONE, empty * size)
        keys, states = np.unique(keys, return_inverse=True)
        return cls(keys // size, keys % size + NONE, states[: len(held)])

    def before(self, arcs: UnitArcs) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of an arc and a state that may take it."""
        size = len(self.junction)
        return pairs_of(self.junction * size + np.arange(size), arcs.source, size)

    def graph(
        self,
        arcs: UnitArcs,
        rows: np.ndarray,
        sources: np.ndarray,
        columns: np.ndarray,
        labels: np.ndarray,
        n_columns: int,
        scale: float,
        others: Sequence[Arcs] = (),
    ) -> Graph:
        """The states `sources` take the arcs `rows`, whose first frames read `columns` [A].

        `others` are added as they are.
        """

        def taking(chosen: np.ndarray) -> Arcs:
            own = rows[chosen]
            ends = sources[chosen], self.entered[own]
            return Arcs(*ends, columns[own], arcs.weight[own], label=labels[own])

        is_garbage, loops = arcs.symbol[rows] == GARBAGE, np.flatnonzero(self.held != NONE)
        pieces = [Arcs(loops, loops, self.held[loops]), taking(~is_garbage)]
        n_states = len(self.held)
        if is_garbage.any():
            more, n_added = garbage_arcs(taking(is_garbage), n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        start = np.where(self.held == NONE, arcs.start[self.junction], -np.inf)
        return graph_of([*pieces, *others], start, arcs.final[self.junction], n_states)
