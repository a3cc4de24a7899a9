"""Expansion of an acceptor of units so that each arc has a phonetic context (Kaldi's C).

Context crosses word boundaries. Optional silence and the ends of an utterance count as silence.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import SILENCE, Acceptor, Arc, State, context_of


class UnitArcs(NamedTuple):
    """An acceptor of units (phones or letters) as arrays over its A arcs and S numbered states.

    The first six fields `[A]` are those of `Arc`. `left` and `right` `[A]` are each arc's
    neighbouring units. `start` and `final` `[S]` are log weights, minus infinity for other states.
    """

    source: np.ndarray
    destination: np.ndarray
    symbol: np.ndarray
    word: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    left: np.ndarray
    right: np.ndarray
    start: np.ndarray
    final: np.ndarray

    @classmethod
    def of(cls, graph: Acceptor) -> "UnitArcs":
        """Convert an `Acceptor` to arrays, with every left and right context set to silence."""
        columns = zip(*graph.arcs, strict=True) if graph.arcs else [()] * 6
        sources, destinations, units, weights, words, positions = columns
        names = dict.fromkeys((*graph.start, *sources, *destinations, *graph.final))
        number = {name: place for place, name in enumerate(names)}.__getitem__
        fields = [*map(number, sources)], [*map(number, destinations)], units, words, positions
        ends = np.full((2, len(names)), -np.inf)
        for row, given in zip(ends, (graph.start, graph.final), strict=True):
            row[list(map(number, given))] = list(given.values())
        source, destination, unit, word, position = np.array(fields, np.int64)
        silence = np.full(len(source), SILENCE)
        weight = np.array(weights, np.float64)
        return cls(source, destination, unit, word, position, weight, silence, silence, *ends)

    @property
    def contexts(self) -> np.ndarray:
        """The rows `[A, 4]` of (left unit, right unit, word position, unit) for a `ContextTree`."""
        return np.stack([self.left, self.right, self.position, self.symbol], 1)

    def to_left_biphones(self, context_units: np.ndarray) -> "UnitArcs":
        """Expand the acceptor into left biphones, with a state for each (state, previous unit).

        `context_units` maps each unit to the unit that represents it as a context.
        """
        size, starts = len(context_units), np.flatnonzero(self.start > -np.inf)
        reached = self.destination * size + context_units[self.symbol]
        before = np.unique(np.append(reached, starts * size + SILENCE))
        arcs, left = find_pairs(before, self.source, size)
        source = np.searchsorted(before, self.source[arcs] * size + left)
        destination = np.searchsorted(before, reached[arcs])
        start = np.where(before % size == SILENCE, self.start[before // size], -np.inf)
        right, final = self.right[arcs], self.final[before // size]
        return UnitArcs(source, destination, *self._copied(arcs), left, right, start, final)

    def to_triphones(self, context_units: np.ndarray) -> "UnitArcs":
        """Expand the acceptor into triphones, with a state per (state, left unit, right unit).

        Each arc is copied for every left and right context that it can have. `context_units` maps
        each unit to the unit that represents it as a context.
        """
        size, as_context = len(context_units), context_units[self.symbol]
        starts, finals = (np.flatnonzero(ends > -np.inf) for ends in (self.start, self.final))
        before = np.unique(np.append(self.destination * size + as_context, starts * size + SILENCE))
        after = np.unique(np.append(self.source * size + as_context, finals * size + SILENCE))
        arcs, left = find_pairs(before, self.source, size)
        again, right = find_pairs(after, self.destination[arcs], size)
        arcs, left = arcs[again], left[again]
        opening, first_unit = find_pairs(after, starts, size)
        closing, last_unit = find_pairs(before, finals, size)
        junctions = [
            (self.source[arcs] * size + left) * size + as_context[arcs],
            (self.destination[arcs] * size + as_context[arcs]) * size + right,
            (starts[opening] * size + SILENCE) * size + first_unit,
            (finals[closing] * size + last_unit) * size + SILENCE,
        ]
        names, numbers = np.unique(np.concatenate(junctions), return_inverse=True)
        edges = np.cumsum([len(part) for part in junctions[:3]])
        source, destination, opens, closes = np.split(numbers, edges)
        start, final = np.full((2, len(names)), -np.inf)
        start[opens], final[closes] = self.start[starts[opening]], self.final[finals[closing]]
        return UnitArcs(source, destination, *self._copied(arcs), left, right, start, final)

    def _copied(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.symbol[arcs], self.word[arcs], self.position[arcs], self.weight[arcs]


def find_pairs(pairs: np.ndarray, states: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Look up all the (state, value) pairs of each of `states`, as in a database join.

    `pairs` is sorted, and encodes each pair as `state * size + value`. Returns two arrays with an
    entry for each match: the index into `states`, and the value.
    """
    first = np.searchsorted(pairs, states * size)
    counts = np.searchsorted(pairs, (states + 1) * size) - first
    places = np.arange(len(states)).repeat(counts)
    return places, pairs[np.arange(len(places)) + (first - counts.cumsum() + counts)[places]] % size


def with_left_context(graph: Acceptor) -> Iterator[tuple[int, Arc]]:
    """Return an iterator of (left context unit, arc), for each unit that can precede each arc."""
    before: dict[State, dict[int, None]] = defaultdict(dict)
    for state in graph.start:
        before[state][SILENCE] = None
    for arc in graph.arcs:
        before[arc.destination][context_of(arc.symbol)] = None
    return ((left, arc) for arc in graph.arcs for left in before[arc.source])
