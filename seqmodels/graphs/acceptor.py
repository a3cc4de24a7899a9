"""Graphs of words or of units, before states and frames come in."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from seqmodels.ops.graph import NONE

# Every unit inventory starts with these three.
SILENCE, PAUSE, GARBAGE = range(3)
FILLERS = ("<sil>", "<sp>", "<garbage>")

BEGINS, ENDS = 1, 2

State = Any  # anything hashable


class Arc(NamedTuple):
    source: State
    destination: State
    symbol: int
    weight: float = 0.0
    word: int = NONE  # in a graph of units, one arc of each word names it
    position: int = 0  # in its word: BEGINS, ENDS, both or neither

    @property
    def begins_word(self) -> bool:
        return bool(self.position & BEGINS)


@dataclass
class Acceptor:
    """Arcs over any hashable states, with log weights and no empty arcs."""

    arcs: list[Arc] = field(default_factory=list)
    start: dict[State, float] = field(default_factory=dict)
    final: dict[State, float] = field(default_factory=dict)


def context_of(unit: int) -> int:
    """To its neighbours, every filler is silence."""
    return SILENCE if unit < len(FILLERS) else unit


class ContextGraph:
    """A graph of units in which each arc knows the units before and after it.

    A junction is (state, unit before, unit after), so context crosses words and optional silence.
    The edges of an utterance count as silence.
    """

    def __init__(self, units: Acceptor) -> None:
        self._arcs = units.arcs
        self._before: dict[State, dict[int, None]] = defaultdict(dict)
        self._after: dict[State, dict[int, None]] = defaultdict(dict)
        for state in units.start:
            self._before[state][SILENCE] = None
        for state in units.final:
            self._after[state][SILENCE] = None
        for arc in units.arcs:
            self._after[arc.source][context_of(arc.symbol)] = None
            self._before[arc.destination][context_of(arc.symbol)] = None
        self.start: dict[State, float] = {
            (state, SILENCE, right): weight
            for state, weight in units.start.items()
            for right in self._after[state]
        }
        self.final: dict[State, float] = {
            (state, left, SILENCE): weight
            for state, weight in units.final.items()
            for left in self._before[state]
        }

    def __iter__(self) -> Iterator[tuple[State, State, int, Arc, int]]:
        """(source junction, destination junction, left unit, arc, right unit)"""
        for arc in self._arcs:
            unit = context_of(arc.symbol)
            for left in self._before[arc.source]:
                source = (arc.source, left, unit)
                for right in self._after[arc.destination]:
                    yield source, (arc.destination, unit, right), left, arc, right
