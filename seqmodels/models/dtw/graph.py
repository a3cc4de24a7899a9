"""The graph of one-pass connected-word DTW: a state for each frame of each template."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import GARBAGE, Acceptor
from seqmodels.graphs.builder import MAX_ARCS, Arcs, GraphBuilder, garbage_arcs, graph_of
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

OFF_DIAGONAL = 0  # the one learned transition: the penalty of a step of 0 or 2

Exits = tuple[tuple[int, float], ...]  # the states that follow a unit, each with its log weight


class Templates(Topology):
    """Each frame of speech moves on by 0, 1 or 2 frames of a template of its unit.

    Template `k` belongs to the unit `owners[k]` and has `lengths[k]` frames. Column 0 is silence,
    and the templates' frames follow in order.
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
        builder, ways = GraphBuilder(), defaultdict[tuple[int, int, int], dict[int, float]](dict)
        unknown = []
        for arc in graph.arcs:
            begin, end = builder.state(arc.source), builder.state(arc.destination)
            if arc.symbol == GARBAGE:
                unknown.append((begin, end, 0, arc.weight, NONE, self.label(arc)))
            elif arc.symbol < GARBAGE:
                _silence(builder, begin, end, arc.weight, self.label(arc))
            else:
                ends = ways[begin, arc.symbol, self.label(arc)]
                ends[end] = np.logaddexp(ends.get(end, -math.inf), arc.weight)

        # Arcs that say a unit on the way to the same states share one copy of its templates.
        entries = defaultdict[tuple[int, Exits], list[tuple[int, float, int]]](list)
        for (begin, unit, label), ends in ways.items():
            if (top := max(ends.values())) > -math.inf:
                exits = tuple((end, weight - top) for end, weight in sorted(ends.items()))
                entries[unit, exits].append((begin, top, label))
        whole = builder.graph(graph.start, graph.final)
        pieces, n_states = [Arcs(*(vars(whole)[name] for name in Arcs._fields))], whole.n_states
        if unknown:
            garbage = Arcs(*map(np.array, zip(*unknown, strict=True)))
            more, n_added = garbage_arcs(garbage, self.n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        n_arcs = whole.n_arcs
        for (unit, exits), begins in entries.items():
            pieces.append(self._arcs(unit, begins, exits, n_states))
            n_states += int(np.count_nonzero(self._unit == unit))
            if (n_arcs := n_arcs + len(pieces[-1].source)) > MAX_ARCS:
                raise SeqmodelsError(
                    f"the graph would have more than {MAX_ARCS:,} arcs; use fewer templates"
                )
        return graph_of(pieces, whole.start, whole.final, n_states)

    def _arcs(
        self, unit: int, begins: list[tuple[int, float, int]], exits: Exits, first_state: int
    ) -> Arcs:
        """The arcs through one copy of a unit's templates, whose states start at `first_state`."""
        columns = 1 + np.flatnonzero(self._unit == unit)
        frames, is_last = np.arange(len(columns)), self._is_last[columns - 1]
        firsts = frames[np.roll(is_last, 1)]
        template = np.cumsum(np.roll(is_last, 1))
        # (sources, frames reached, transition, weight, label)
        groups = [(begin, firsts, NONE, weight, label) for begin, weight, label in begins]
        for step in (1, 0, 2):
            reached = frames[step:][template[step:] == template[: len(frames[step:])]]
            toll = NONE if step == 1 else OFF_DIAGONAL
            groups.append((first_state + reached - step, reached, toll, 0.0, NONE))
        source, reached, transition, weight, label = (
            np.concatenate(field)
            for field in zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
        )
        # An arc into a template's last frame may also end the unit.
        ending = np.flatnonzero(is_last[reached])
        rows = np.concatenate([np.arange(len(source)), *[ending] * len(exits)])
        ends, tolls = (np.repeat(values, len(ending)) for values in zip(*exits, strict=True))
        return Arcs(
            source=source[rows],
            destination=np.append(first_state + reached, ends),
            column=columns[reached[rows]],
            weight=weight[rows] + np.append(np.zeros(len(source)), tolls),
            transition=transition[rows],
            label=label[rows],
        )


def _silence(builder: GraphBuilder, begin: int, end: int, weight: float, label: int) -> None:
    """One or more frames of column 0."""
    name: Hashable = ("silent", end)
    is_new, inside = name not in builder.states, builder.state(name)
    for destination in (inside, end):
        builder.arc(begin, destination, 0, NONE, weight, label)
        if is_new:
            builder.arc(inside, destination, 0)
