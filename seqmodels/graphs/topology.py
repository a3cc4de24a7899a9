"""From a graph of units to a graph of states, in which every arc consumes a frame."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate

import numpy as np

from seqmodels.graphs.acceptor import FILLERS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc, ContextGraph
from seqmodels.graphs.builder import GraphBuilder
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph
from seqmodels.parts import Part

SILENCE_STATES = 3


class Topology(Part):
    """Lays out each unit as states. The arc that takes a unit's first frame carries a label."""

    units: tuple[str, ...]  # starts with FILLERS
    n_columns: int
    silence: bool  # whether silence may come before, between and after words
    silence_columns: tuple[int, ...] = ()  # those that score nothing else

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """`scale` is the factor on the frame scores, which the garbage model's cost must share."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict) -> Topology:
        """A topology never changes, so copies of a model share it and its compiled graphs."""
        return self

    def label(self, arc: Arc) -> int:
        return ((arc.word + 1) * 2 + arc.begins_word) * len(self.units) + arc.symbol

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
    """

    def __init__(
        self,
        units: Sequence[str],
        n_states: int,
        silence: bool = True,
        tree: ContextTree | None = None,
    ) -> None:
        self.units, self.n_states, self.silence, self.tree = tuple(units), n_states, silence, tree
        sizes = [SILENCE_STATES, 0, 0] + [n_states] * (len(units) - len(FILLERS))
        self.untied = [
            tuple(range(end - size, end))
            for size, end in zip(sizes, accumulate(sizes), strict=True)
        ]
        self.untied[PAUSE] = (self.untied[SILENCE][1],)
        self.n_columns = tree.n_leaves if tree else sum(sizes)
        self._tied: dict[tuple[int, ...], tuple[int, ...]] = {}
        self.silence_columns = self.columns(SILENCE, SILENCE, SILENCE, 0)

    @property
    def transition_groups(self) -> np.ndarray:
        return np.arange(2 * self.n_columns) // 2

    def columns(self, left: int, unit: int, right: int, position: int) -> tuple[int, ...]:
        if self.tree is None:
            return self.untied[unit]
        key = (left, unit, right, position)
        if key not in self._tied:
            self._tied[key] = tuple(
                self.tree.leaf(root, left, right, position) for root in self.untied[unit]
            )
        return self._tied[key]

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        builder = GraphBuilder()
        junctions = ContextGraph(graph) if self.tree else graph
        arcs: Iterable[tuple[Hashable, Hashable, int, Arc, int]] = (
            junctions
            if isinstance(junctions, ContextGraph)
            else ((arc.source, arc.destination, SILENCE, arc, SILENCE) for arc in graph.arcs)
        )
        for source, destination, left, arc, right in arcs:
            begin, end = builder.state(source), builder.state(destination)
            if arc.symbol == GARBAGE:
                cost = scale * math.log(self.n_columns)
                builder.any_frames(
                    begin, end, range(self.n_columns), cost, arc.weight, self.label(arc)
                )
            else:
                columns = self.columns(left, arc.symbol, right, arc.position)
                _take_frame(builder, begin, columns, end, arc.weight, self.label(arc))
        return builder.graph(junctions.start, junctions.final)


def _take_frame(
    builder: GraphBuilder,
    source: int,
    columns: tuple[int, ...],
    end: int,
    weight: float = 0.0,
    label: int = NONE,
) -> None:
    """Spend a frame in the first of `columns`, then stay or leave. Equal chains are shared."""
    column, rest = columns[0], columns[1:]
    n_known = len(builder.states)
    staying = builder.state((columns, end))
    leaving = builder.state((rest, end)) if rest else end
    builder.arc(source, staying, column, 2 * column, weight, label)
    builder.arc(source, leaving, column, 2 * column + 1, weight, label)
    if staying >= n_known:
        _take_frame(builder, staying, columns, end)
    if leaving >= n_known:
        _take_frame(builder, leaving, rest, end)
