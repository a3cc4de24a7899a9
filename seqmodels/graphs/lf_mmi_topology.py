"""The topology of lattice-free MMI (Kaldi's chain models), where a unit can last a single frame."""

from collections.abc import Sequence

import numpy as np

from seqmodels.graphs.acceptor import GARBAGE, SILENCE, Acceptor, contexts_of
from seqmodels.graphs.builder import Arcs, assemble_graph, check_size, garbage_arcs
from seqmodels.graphs.context import UnitArcs, find_pairs
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph


class OneFrame(Topology):
    """The lattice-free MMI topology: one pdf-id for a phone's first frame, one for later frames.

    There are no transition weights, so the network must learn the durations of phones.

    Args:
        units: The names of the phones or letters, after the three non-speech units in `FILLERS`.
        silence: Whether optional silence is allowed around words.
        tree: A decision tree that makes the pdf-ids depend on the previous unit (left biphones).
        bases: For each unit, the unit whose monophone states it shares. By default, itself.

    Attributes:
        roots: Each unit's monophone state for its first frame. That for later frames is one higher.
            Without a tree, these are the pdf-ids (score columns).
    """

    has_right_context = False
    is_graftable = True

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
        arcs = UnitArcs.of(graph)
        if self.tree:
            arcs = arcs.to_left_biphones(self.context_units)
        first, later = self.roots[arcs.symbol], self.roots[arcs.symbol] + 1
        if self.tree:
            contexts = arcs.contexts
            first, later = (self.tree.leaves(roots, contexts) for roots in (first, later))
        held = np.where(arcs.symbol == GARBAGE, NONE, later)
        states = SelfLoopStates(arcs, held, self.n_columns, np.flatnonzero(arcs.start > -np.inf))
        return states.graph(*states.before(), first, self.label(arcs), scale)


class SelfLoopStates:
    """The S states of a CTC or lattice-free MMI graph, where later frames of a phone self-loop.

    A state pairs a state of a phone acceptor with the pdf-id (score column) of the last phone's
    self-loop. From it, a path may repeat that pdf-id, or take any arc out of the acceptor's state.

    Args:
        arcs: The phone acceptor, with A arcs.
        held: The self-loop pdf-id `[A]` that follows each arc, or `NONE`.
        n_columns: The number of pdf-ids.
        empty: The acceptor's states that also get a graph state without a self-loop.

    Attributes:
        junction: The acceptor's state `[S]`, in ascending order.
        held: The self-loop pdf-id `[S]`, or `NONE` for no self-loop.
        entered: The state `[A]` that each arc of the acceptor leads to.
    """

    def __init__(self, arcs: UnitArcs, held: np.ndarray, n_columns: int, empty: np.ndarray) -> None:
        self.arcs, self.n_columns, size = arcs, n_columns, n_columns + 1
        keys = np.append(arcs.destination * size + held - NONE, empty * size)
        keys, states = np.unique(keys, return_inverse=True)
        self.junction, self.held = keys // size, keys % size + NONE
        self.entered = states[: len(held)]

    def before(self) -> tuple[np.ndarray, np.ndarray]:
        """Pair each arc of the phone acceptor with every graph state that it can leave from.

        Returns two parallel arrays: the arcs' indices, and the states'.
        """
        size = len(self.junction)
        return find_pairs(self.junction * size + np.arange(size), self.arcs.source, size)

    def graph(
        self,
        rows: np.ndarray,
        sources: np.ndarray,
        columns: np.ndarray,
        labels: np.ndarray,
        scale: float,
        others: Sequence[Arcs] = (),
    ) -> Graph:
        """Build the CTC or lattice-free MMI `Graph`, from self-loops and arcs that enter phones.

        Arc `rows[i]` of the phone acceptor is made to leave state `sources[i]`. `columns` (pdf-ids)
        and `labels` `[A]` belong to the first frame of each acceptor arc. Arcs of the garbage unit
        are expanded to match any speech, and the arcs in `others` are added unchanged.
        """

        arcs, n_states = self.arcs, len(self.held)

        def select(chosen: np.ndarray) -> Arcs:
            taken = rows[chosen]
            ends = sources[chosen], self.entered[taken]
            return Arcs(*ends, columns[taken], arcs.weight[taken], label=labels[taken])

        is_garbage, loops = arcs.symbol[rows] == GARBAGE, np.flatnonzero(self.held != NONE)
        pieces = [Arcs(loops, loops, self.held[loops]), select(~is_garbage)]
        if is_garbage.any():
            more, n_added = garbage_arcs(select(is_garbage), self.n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        start = np.where(self.held == NONE, arcs.start[self.junction], -np.inf)
        return assemble_graph([*pieces, *others], start, arcs.final[self.junction], n_states)
