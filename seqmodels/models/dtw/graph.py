"""The topology of one-pass connected-word DTW, with a state for each template frame."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import GARBAGE, Acceptor
from seqmodels.graphs.builder import MAX_ARCS, Arcs, GraphBuilder, assemble_graph, garbage_arcs
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

OFF_DIAGONAL = 0  # the index of the only learned transition, the penalty of a step of 0 or 2

Exits = tuple[tuple[int, float], ...]  # the states that follow a unit, each with its log weight


class Templates(Topology):
    """A topology in which each frame of speech advances a unit's template by 0, 1 or 2 frames.

    Column 0 of the scores is silence, and the templates' frames follow in order.

    Args:
        units: The names of the units (words or phones), starting with the fillers.
        owners: The index of each template's unit.
        lengths: The number of frames in each template.
        silence: Whether silence may occur before, between and after words.
    """

    def __init__(
        self, units: Sequence[str], owners: np.ndarray, lengths: np.ndarray, silence: bool = True
    ) -> None:
        self.units, self.silence = tuple(units), silence
        self.owners, self.lengths = np.asarray(owners), np.asarray(lengths)
        self.n_columns = 1 + int(self.lengths.sum())
        self._unit = self.owners.repeat(self.lengths)
        self._is_last = np.isin(np.arange(1, self.n_columns), self.lengths.cumsum())

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """Expand an acceptor of words or phones into a graph with a state per template frame."""
        builder, garbage_rows = GraphBuilder(), []
        unit_arcs = defaultdict[tuple[int, int, int], dict[int, float]](dict)
        for arc in graph.arcs:
            begin, end = builder.state(arc.source), builder.state(arc.destination)
            if arc.symbol == GARBAGE:
                garbage_rows.append((begin, end, 0, arc.weight, NONE, self.label(arc)))
            elif arc.symbol < GARBAGE:
                _add_silence(builder, begin, end, arc.weight, self.label(arc))
            else:
                ends = unit_arcs[begin, arc.symbol, self.label(arc)]
                ends[end] = np.logaddexp(ends.get(end, -math.inf), arc.weight)

        # Arcs with the same unit and the same exits share one copy of the unit's templates.
        entries = defaultdict[tuple[int, Exits], list[tuple[int, float, int]]](list)
        for (begin, unit, label), ends in unit_arcs.items():
            if (best := max(ends.values())) > -math.inf:
                exits = tuple((end, weight - best) for end, weight in sorted(ends.items()))
                entries[unit, exits].append((begin, best, label))
        skeleton = builder.graph(graph.start, graph.final)
        pieces = [Arcs(*(vars(skeleton)[name] for name in Arcs._fields))]
        n_states, n_arcs = skeleton.n_states, skeleton.n_arcs
        if garbage_rows:
            garbage = Arcs(*map(np.array, zip(*garbage_rows, strict=True)))
            added, n_added = garbage_arcs(garbage, self.n_columns, scale, n_states)
            pieces, n_states = pieces + added, n_states + n_added
        for (unit, exits), begins in entries.items():
            pieces.append(self._template_arcs(unit, begins, exits, n_states))
            n_states += int(np.count_nonzero(self._unit == unit))
            if (n_arcs := n_arcs + len(pieces[-1].source)) > MAX_ARCS:
                raise SeqmodelsError(
                    f"the graph would have more than {MAX_ARCS:,} arcs; use fewer templates"
                )
        return assemble_graph(pieces, skeleton.start, skeleton.final, n_states)

    def _template_arcs(
        self, unit: int, begins: list[tuple[int, float, int]], exits: Exits, first_state: int
    ) -> Arcs:
        """Return the arcs into, through and out of one copy of a unit's templates.

        `begins` lists the (source state, log weight, label) of each way to enter the unit. The
        copy's states are numbered from `first_state`.
        """
        columns = 1 + np.flatnonzero(self._unit == unit)
        frames, is_last = np.arange(len(columns)), self._is_last[columns - 1]
        firsts = frames[np.roll(is_last, 1)]
        template = np.cumsum(np.roll(is_last, 1))
        # Each group is (source states, template frames entered, transition, weight, label).
        groups = [(begin, firsts, NONE, weight, label) for begin, weight, label in begins]
        for step in (1, 0, 2):
            entered = frames[step:][template[step:] == template[: len(frames[step:])]]
            penalty = NONE if step == 1 else OFF_DIAGONAL
            groups.append((first_state + entered - step, entered, penalty, 0.0, NONE))
        fields = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
        source, entered, transition, weight, label = map(np.concatenate, fields)
        # An arc into a template's last frame may also end the unit.
        ending = np.flatnonzero(is_last[entered])
        rows = np.concatenate([np.arange(len(source)), *[ending] * len(exits)])
        ends, exit_weights = (np.repeat(values, len(ending)) for values in zip(*exits, strict=True))
        destination, column = np.append(first_state + entered, ends), columns[entered[rows]]
        weight = weight[rows] + np.append(np.zeros(len(source)), exit_weights)
        return Arcs(source[rows], destination, column, weight, transition[rows], label[rows])


def _add_silence(builder: GraphBuilder, begin: int, end: int, weight: float, label: int) -> None:
    """Add arcs from state `begin` to state `end` that consume one or more frames of silence."""
    is_new, inside = ("silent", end) not in builder.states, builder.state(("silent", end))
    for destination in (inside, end):
        builder.arc(begin, destination, 0, NONE, weight, label)
        if is_new:
            builder.arc(inside, destination, 0)
