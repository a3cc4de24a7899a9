"""A graph of units in which each arc knows the units before and after it.

Context crosses words and optional silence. The edges of an utterance count as silence.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import SILENCE, Acceptor, Arc, State, context_of


class UnitArcs(NamedTuple):
    """An acceptor as arrays over its A arcs and S numbered states."""

    source: np.ndarray
    destination: np.ndarray
    symbol: np.ndarray
    word: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    left: np.ndarray
    right: np.ndarray
    start: np.ndarray  # [S]
    final: np.ndarray  # [S]

    @classmethod
    def of(cls, graph: Acceptor) -> "UnitArcs":
        """Without context: every neighbour is silence."""
        sources, destinations, units, weights, words, positions = (
            zip(*graph.arcs, strict=True) if graph.arcs else [()] * 6
        )
        names = dict.fromkeys((*graph.start, *sources, *destinations, *graph.final))
        number = {name: place for place, name in enumerate(names)}.__getitem__
        fields = (
            list(map(number, sources)),
            list(map(number, destinations)),
            units,
            words,
            positions,
        )
        ends = np.full((2, len(names)), -np.inf)
        for row, given in zip(ends, (graph.start, graph.final), strict=True):
            row[list(map(number, given))] = list(given.values())
        source, destination, unit, word, position = np.array(fields, np.int64)
        silence = np.full(len(source), SILENCE)
        weight = np.array(weights, np.float64)
        return cls(source, destination, unit, word, position, weight, silence, silence, *ends)

    @property
    def contexts(self) -> np.ndarray:
        """What a `ContextTree` asks about [A,4]: (left, right, position, unit)."""
        return np.stack([self.left, self.right, self.position, self.symbol], 1)

    def after_left(self, heard_as: np.ndarray) -> "UnitArcs":
        """`in_context` for the left side alone: a state for each (state, unit before)."""
        size, starts = len(heard_as), np.flatnonzero(self.start > -np.inf)
        reached = self.destination * size + heard_as[self.symbol]
        before = np.unique(np.append(reached, starts * size + SILENCE))
        arcs, left = pairs_of(before, self.source, size)
        source, destination = np.searchsorted(
            before, [self.source[arcs] * size + left, reached[arcs]]
        )
        unit, word, position, weight = (values[arcs] for values in self[2:6])
        start = np.where(before % size == SILENCE, self.start[before // size], -np.inf)
        right, final = self.right[arcs], self.final[before // size]
        return UnitArcs(
            source, destination, unit, word, position, weight, left, right, start, final
        )

    def in_context(self, heard_as: np.ndarray) -> "UnitArcs":
        """A state for each (state, unit before, unit after), and an arc for each such triple.

        `heard_as` [units] is what each unit is to its neighbours.
        """
        size, own = len(heard_as), heard_as[self.symbol]
        starts, finals = (np.flatnonzero(ends > -np.inf) for ends in (self.start, self.final))
        before = np.unique(np.append(self.destination * size + own, starts * size + SILENCE))
        after = np.unique(np.append(self.source * size + own, finals * size + SILENCE))
        arcs, left = pairs_of(before, self.source, size)
        again, right = pairs_of(after, self.destination[arcs], size)
        arcs, left = arcs[again], left[again]
        opening, first_unit = pairs_of(after, starts, size)
        closing, last_unit = pairs_of(before, finals, size)
        junctions = [
            (self.source[arcs] * size + left) * size + own[arcs],
            (self.destination[arcs] * size + own[arcs]) * size + right,
            (starts[opening] * size + SILENCE) * size + first_unit,
            (finals[closing] * size + last_unit) * size + SILENCE,
        ]
        names, numbers = np.unique(np.concatenate(junctions), return_inverse=True)
        source, destination, opens, closes = np.split(
            numbers, np.cumsum([len(j) for j in junctions[:3]])
        )
        start, final = np.full((2, len(names)), -np.inf)
        start[opens], final[closes] = self.start[starts[opening]], self.final[finals[closing]]
        unit, word, position, weight = (values[arcs] for values in self[2:6])
        return UnitArcs(
            source, destination, unit, word, position, weight, left, right, start, final
        )


def pairs_of(pairs: np.ndarray, states: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Find every pair of each of the `states`: that state's place in `states`, and the value.

    `pairs` are sorted, and each is a state times `size` plus a value.
    """
    first = np.searchsorted(pairs, states * size)
    counts = np.searchsorted(pairs, (states + 1) * size) - first
    places = np.arange(len(states)).repeat(counts)
    return places, pairs[np.arange(len(places)) + (first - counts.cumsum() + counts)[places]] % size


def with_left_context(graph: Acceptor) -> Iterator[tuple[int, Arc]]:
    """Each arc with each unit that may come before it, for topologies that look no further."""
    before: dict[State, dict[int, None]] = defaultdict(dict)
    for state in graph.start:
        before[state][SILENCE] = None
    for arc in graph.arcs:
        before[arc.destination][context_of(arc.symbol)] = None
    return ((left, arc) for arc in graph.arcs for left in before[arc.source])
