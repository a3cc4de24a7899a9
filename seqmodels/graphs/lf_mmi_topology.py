"""The topology of lattice-free MMI (Kaldi's chain models), where a unit can last a single frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import GARBAGE, SILENCE, Acceptor, contexts_of
from seqmodels.graphs.builder import Arcs, assemble_graph, check_size, garbage_arcs
from seqmodels.graphs.context import UnitArcs, find_pairs
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph


class OneFrame(Topology):
    """The lattice-free MMI topology: one column for a unit's first frame, one for later frames.

    There are no transition weights, so the network must learn the durations of units.

    Args:
        units: The names of the units, starting with `FILLERS`.
        silence: Whether optional silence is allowed around words.
        tree: A decision tree that makes the columns depend on the previous unit (left biphones).
        bases: For each unit, the unit whose untied states it shares. By default, itself.

    Attributes:
        roots: Each unit's untied state for its first frame. That for later frames is one higher.
            Without a tree, these are the score columns.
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
        self.context_units = contexts_of(self.bases)
        self._owners, places = np.unique(self.context_units, return_inverse=True)
        self.roots = 2 * places
        self.n_columns = tree.n_leaves if tree else 2 * len(self._owners)
        self.silence_columns = tuple(np.flatnonzero(self.unit_of_column == SILENCE).tolist())

    @property
    def unit_of_column(self) -> np.ndarray:
        return self._owners[self.root_of_column // 2]

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        check_size(len(graph.arcs))
        arcs = (
            UnitArcs.of(graph).to_left_biphones(self.context_units)
            if self.tree
            else UnitArcs.of(graph)
        )
        first, later = self.roots[arcs.symbol], self.roots[arcs.symbol] + 1
        if self.tree:
            contexts = arcs.contexts
            first, later = (self.tree.leaves(roots, contexts) for roots in (first, later))
        held = np.where(arcs.symbol == GARBAGE, NONE, later)
        states = SelfLoopStates.of(arcs, held, self.n_columns, np.flatnonzero(arcs.start > -np.inf))
        rows, sources = states.before(arcs)
        return states.graph(arcs, rows, sources, first, self.label(arcs), self.n_columns, scale)


class SelfLoopStates(NamedTuple):
    """The S graph states of a topology in which a unit's later frames are a self-loop, as in CTC.

    A state pairs a state of the acceptor of units with the self-loop column of the last unit. From
    it, a path may repeat that column, or take any arc that leaves the acceptor's state.

    Attributes:
        junction: The acceptor's state `[S]`, in ascending order.
        held: The self-loop column `[S]`, or `NONE` for no self-loop.
        entered: The state `[A]` that each arc of the acceptor leads to.
    """

    junction: np.ndarray
    held: np.ndarray
    entered: np.ndarray

    @classmethod
    def of(
        cls, arcs: UnitArcs, held: np.ndarray, n_columns: int, empty: np.ndarray
    ) -> "SelfLoopStates":
        """Create a state for each distinct pair of arc destination and self-loop column `held`.

        The acceptor's states that are listed in `empty` also get a state without a self-loop.
        """
        size = n_columns + 1
        keys = np.append(arcs.destination * size + held - NONE, empty * size)
        keys, states = np.unique(keys, return_inverse=True)
        return cls(keys // size, keys % size + NONE, states[: len(held)])

    def before(self, arcs: UnitArcs) -> tuple[np.ndarray, np.ndarray]:
        """Return all pairs of an acceptor arc and a state it can leave, as two index arrays."""
        size = len(self.junction)
        return find_pairs(self.junction * size + np.arange(size), arcs.source, size)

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
        """Build the `Graph` of the self-loops, and of the acceptor arcs `rows` from `sources`.

        `rows` and `sources` are parallel arrays of acceptor arcs and of states. `columns` and
        `labels` `[A]` belong to the first frame of each acceptor arc. Garbage arcs are expanded
        into the garbage model, and the arcs in `others` are added unchanged.
        """

        def select(chosen: np.ndarray) -> Arcs:
            taken = rows[chosen]
            ends = sources[chosen], self.entered[taken]
            return Arcs(*ends, columns[taken], arcs.weight[taken], label=labels[taken])

        is_garbage, loops = arcs.symbol[rows] == GARBAGE, np.flatnonzero(self.held != NONE)
        pieces = [Arcs(loops, loops, self.held[loops]), select(~is_garbage)]
        n_states = len(self.held)
        if is_garbage.any():
            more, n_added = garbage_arcs(select(is_garbage), n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        start = np.where(self.held == NONE, arcs.start[self.junction], -np.inf)
        return assemble_graph([*pieces, *others], start, arcs.final[self.junction], n_states)
