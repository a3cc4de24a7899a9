"""SPAM's topology: avents, with chains of non-transitional frames between them.

With the boundaries (4, 7), the frames since the last avent count through

    1 -> 2 -> 3 -> 4 -> 5 -> 6 -> 7 or more (a loop)
    short          medium         long

Each state has a non-transitional arc to the next, and an arc for each avent that may come. Both
read the state's own bin. An avent leads to state 1 of the chain for its class.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import (
    FILLERS,
    GARBAGE,
    PAUSE,
    SILENCE,
    Acceptor,
    Arc,
    State,
    context_of,
)
from seqmodels.graphs.builder import GraphBuilder
from seqmodels.graphs.context import with_left_context
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

NO_AVENT = 0  # the non-transitional class
ANY = NONE  # as the left unit of a back-off avent


class Avents(Topology):
    """`avents` lists NO_AVENT, the (left unit, unit) `pairs`, and a back-off (ANY, unit) for each
    unit, which serves all other pairs.

    `classes` has each avent's class, and in NO_AVENT's place that of an utterance's start. A
    condition is a class and a duration bin, and each condition has a column for every avent.
    """

    def __init__(
        self,
        units: Sequence[str],
        pairs: Sequence[tuple[int, int]],
        boundaries: Sequence[int] = (),
        classes: Sequence[int] | None = None,
        silence: bool = True,
    ) -> None:
        self.units, self.pairs, self.silence = tuple(units), tuple(pairs), silence
        self.onsets = (SILENCE, *range(len(FILLERS), len(units)))
        self.avents = ((ANY, ANY), *self.pairs, *((ANY, unit) for unit in self.onsets))
        self._numbers = {pair: number for number, pair in enumerate(self.avents)}
        self.boundaries = tuple(boundaries)
        self.classes = (0,) * len(self.avents) if classes is None else tuple(classes)
        self.longest = max(self.boundaries, default=1)
        self.n_bins, self.n_classes = len(self.boundaries) + 1, max(self.classes) + 1
        self.n_columns = self.n_classes * self.n_bins * len(self.avents)

    def avent(self, left: int, unit: int) -> int:
        return self._numbers.get((left, unit)) or self._numbers[ANY, unit]

    @property
    def back_offs(self) -> np.ndarray:
        """[K]: the back-off that begins the same unit as each avent."""
        return np.array([self._numbers[ANY, unit] for _, unit in self.avents])

    @property
    def names(self) -> list[str]:
        """[K]: such as "S>EH", "*>EH" for a back-off, and "none"."""
        named = [*self.units, "*"]
        return ["none", *(f"{named[left]}>{named[unit]}" for left, unit in self.avents[1:])]

    def column(self, previous_class: int, duration: int, avent: int) -> int:
        condition = previous_class * self.n_bins + bisect_right(self.boundaries, duration)
        return condition * len(self.avents) + avent

    def columns_along(self, avents: Sequence[int]) -> list[int]:
        """Each frame's avent or NO_AVENT to its column. The start counts as long after one."""
        previous_class, duration, columns = self.classes[NO_AVENT], self.longest, []
        for avent in avents:
            columns.append(self.column(previous_class, duration, avent))
            duration += 1
            if avent != NO_AVENT:
                previous_class, duration = self.classes[avent], 1
        return columns

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        # An avent does not depend on the unit after it, so junctions forget theirs.
        leaving: dict[State, dict[Arc, None]] = defaultdict(dict)
        for left, arc in with_left_context(graph):
            if arc.symbol != PAUSE:  # silence is always there too, and has the same avent
                leaving[arc.source, left][arc] = None
        layout = _Layout(self, scale)
        start = {("start", state): weight for state, weight in graph.start.items()}
        for name in start:
            first = _Chain([(layout.builder.state(name), self.longest)], self.classes[NO_AVENT])
            for arc in leaving[name[1], SILENCE]:
                layout.begin_unit(first, SILENCE, arc)
        final: dict[State, float] = {}
        while layout.waiting:
            junction, chain = layout.waiting.pop()
            state, left = junction
            if state in graph.final:
                final |= {
                    (junction, chain.previous_class, d): graph.final[state] for _, d in chain.states
                }
            for arc in leaving[junction]:
                if not left == arc.symbol == SILENCE:  # one silence is as long as any two
                    layout.begin_unit(chain, left, arc)
        return layout.builder.graph(start, final)


class _Chain(NamedTuple):
    states: list[tuple[int, int]]  # each with its frames since the last avent
    previous_class: int


class _Layout:
    """Builds a junction's chain when it is first reached, and leaves it `waiting` for avents."""

    def __init__(self, topology: Avents, scale: float) -> None:
        self.topology, self.builder = topology, GraphBuilder()
        self.waiting: list[tuple[State, _Chain]] = []
        self._garbage_cost = scale * math.log(len(topology.onsets))
        self._garbage_ends: set[State] = set()

    def begin_unit(self, chain: _Chain, left: int, arc: Arc) -> None:
        end, label = (arc.destination, context_of(arc.symbol)), self.topology.label(arc)
        if arc.symbol == GARBAGE:
            self._garbage(chain, end, arc.weight, label)
        elif left == arc.symbol == SILENCE:  # an utterance that opens with silence
            self._step(chain, NO_AVENT, end, arc.weight, label)
        else:
            self._step(chain, self.topology.avent(left, arc.symbol), end, arc.weight, label)

    def _step(self, chain: _Chain, avent: int, end: State, weight: float, label: int) -> None:
        """From every state of the chain, spend a frame on `avent`."""
        duration = self.topology.longest if avent == NO_AVENT else 1
        target = self._state(end, self.topology.classes[avent], duration)
        for state, since in chain.states:
            column = self.topology.column(chain.previous_class, since, avent)
            self.builder.arc(state, target, column, NONE, weight, label)

    def _garbage(self, chain: _Chain, end: State, weight: float, label: int) -> None:
        """One or more onsets of any units, each at the cost of choosing it."""
        inside = (("garbage", end), SILENCE)
        for unit in self.topology.onsets:
            for target in (inside, end):
                avent = self.topology.avent(ANY, unit)
                self._step(chain, avent, target, weight - self._garbage_cost, label)
        if end not in self._garbage_ends:
            self._garbage_ends.add(end)
            for previous_class in sorted(set(self.topology.classes[-len(self.topology.onsets) :])):
                self._garbage(self._chain(inside, previous_class), end, 0.0, NONE)

    def _state(self, junction: State, previous_class: int, duration: int) -> int:
        if (junction, previous_class, duration) not in self.builder.states:
            chain = self._chain(junction, previous_class)
            self.waiting.append((junction, chain))
            for (state, since), (following, _) in zip(
                chain.states, [*chain.states[1:], chain.states[-1]], strict=True
            ):
                column = self.topology.column(previous_class, since, NO_AVENT)
                self.builder.arc(state, following, column)
        return self.builder.states[junction, previous_class, duration]

    def _chain(self, junction: State, previous_class: int) -> _Chain:
        durations = range(1, self.topology.longest + 1)
        states = [(self.builder.state((junction, previous_class, d)), d) for d in durations]
        return _Chain(states, previous_class)
