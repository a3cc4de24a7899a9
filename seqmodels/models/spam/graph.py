"""SPAM's topology: avents (phone onsets), with chains of non-transitional states between them.

A chain counts the frames since the previous avent. With the bin boundaries (4, 7) it is

    1 -> 2 -> 3 -> 4 -> 5 -> 6 -> 7 or more (a loop)
    short          medium         long

Each state has a non-transitional arc to the next state, and an arc for each avent that may follow.
All of them are scored with the state's own duration bin. An avent leads to state 1 of the chain for
its class.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqmodels.graphs import acceptor
from seqmodels.graphs.acceptor import FILLERS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc, State
from seqmodels.graphs.builder import GraphBuilder
from seqmodels.graphs.context import with_left_context
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

NO_AVENT = 0  # the non-transitional class
ANY = NONE  # the left unit of a back-off avent


class Avents(Topology):
    """SPAM's topology, whose paths score the first frame of each phone as an avent (an onset).

    All other frames are scored as non-transitional. A condition is a pair of the previous avent's
    class and the duration bin of the time since it. Each condition has a score column for every
    avent.

    Args:
        units: The names of the units, starting with `FILLERS`.
        pairs: The (left unit, unit) index pairs that have an avent of their own.
        boundaries: The number of frames at which each duration bin but the first begins. By default
            there is one bin.
        classes: The class of each entry of `avents`; entry 0 is the class of the start of an
            utterance. By default there is one class.
        silence: Whether silence may occur before, between and after words. Default True.
        ties: For tied avents, the index of the avent of each left unit, unit and position in the
            word, `[units, units, 4]`. Each of `pairs` is then only the name of an avent. By default
            no avents are tied.

    Attributes:
        avents: The (left unit, unit) of each avent: first a placeholder for "no avent", then
            `pairs`, and then a back-off `(ANY, unit)` for each unit, which serves all its other
            left contexts.
        onsets: The units that have a back-off avent: silence, and all that are not fillers.
        longest: The duration at which the last bin begins, and so the length of a chain of states.

    Examples:
        >>> from seqmodels.graphs.acceptor import FILLERS
        >>> from seqmodels.models.spam.graph import Avents
        >>> topology = Avents([*FILLERS, "T", "UW"], pairs=[(3, 4)], boundaries=[4, 7])
        >>> topology.names[:2], topology.n_bins
        (['none', 'T>UW'], 3)
    """

    is_peaky = True
    has_right_context = False

    def __init__(
        self,
        units: Sequence[str],
        pairs: Sequence[tuple[int, int]],
        boundaries: Sequence[int] = (),
        classes: Sequence[int] | None = None,
        silence: bool = True,
        ties: np.ndarray | None = None,
    ) -> None:
        self.units, self.pairs, self.silence, self.ties = tuple(units), tuple(pairs), silence, ties
        self.onsets = (SILENCE, *range(len(FILLERS), len(units)))
        self.avents = ((ANY, ANY), *self.pairs, *((ANY, unit) for unit in self.onsets))
        self._numbers = {pair: number for number, pair in enumerate(self.avents)}
        self.boundaries = tuple(boundaries)
        self.classes = (0,) * len(self.avents) if classes is None else tuple(classes)
        self.longest = max(self.boundaries, default=1)
        self.n_bins, self.n_classes = len(self.boundaries) + 1, max(self.classes) + 1
        self.n_columns = self.n_classes * self.n_bins * len(self.avents)

    def avent(self, left: int, unit: int, position: int = 0) -> int:
        """Return the index of the onset of `unit` after `left`, or else after any unit.

        Only tied avents depend on `position`, the unit's place in its word as in `Arc`.
        """
        if self.ties is not None and left != ANY:
            return int(self.ties[left, unit, position])
        return self._numbers.get((left, unit)) or self._numbers[ANY, unit]

    @property
    def back_offs(self) -> np.ndarray:
        """For each phone onset `[K]`, the index of that phone's context-independent onset."""
        return np.array([self._numbers[ANY, unit] for _, unit in self.avents])

    @property
    def names(self) -> list[str]:
        """Each phone onset's name, such as "S>EH", or "*>EH" after any phone. Entry 0 is "none"."""
        named = [*self.units, "*"]
        return ["none", *(f"{named[left]}>{named[unit]}" for left, unit in self.avents[1:])]

    def column(self, previous_class: int, duration: int, avent: int) -> int:
        """Return the pdf-id of an onset that is `duration` frames after one of `previous_class`."""
        condition = previous_class * self.n_bins + bisect_right(self.boundaries, duration)
        return condition * len(self.avents) + avent

    def columns_along(self, avents: Sequence[int]) -> list[int]:
        """Return each frame's score column (pdf-id), given its phone onset's index or NO_AVENT.

        The column also encodes the previous onset's class and the binned time since it. The first
        frame is in the longest bin.
        """
        previous_class, duration, columns = self.classes[NO_AVENT], self.longest, []
        for avent in avents:
            columns.append(self.column(previous_class, duration, avent))
            duration += 1
            if avent != NO_AVENT:
                previous_class, duration = self.classes[avent], 1
        return columns

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """Expand an acceptor of phones into arcs for onsets, with frame counters between."""
        # An avent does not depend on the next unit, so junctions keep only their left context.
        leaving: dict[State, dict[Arc, None]] = defaultdict(dict)
        for left, arc in with_left_context(graph):
            if arc.symbol != PAUSE:  # a parallel silence arc has the same avent
                leaving[arc.source, left][arc] = None
        layout = _AventLayout(self, scale)
        start = {("start", state): weight for state, weight in graph.start.items()}
        for name in start:
            first = _Chain([(layout.builder.state(name), self.longest)], self.classes[NO_AVENT])
            for arc in leaving[name[1], SILENCE]:
                layout.begin_unit(first, SILENCE, arc)
        final: dict[State, float] = {}
        while layout.pending:
            junction, chain = layout.pending.pop()
            state, left = junction
            if state in graph.final:
                for _, duration in chain.states:
                    final[junction, chain.previous_class, duration] = graph.final[state]
            for arc in leaving[junction]:
                if not left == arc.symbol == SILENCE:  # one silence can already have any length
                    layout.begin_unit(chain, left, arc)
        return layout.builder.graph(start, final)


class _Chain(NamedTuple):
    """The graph states that count the frames after a phone onset.

    Attributes:
        states: Pairs of a graph state and its number of frames since the onset.
        previous_class: The onset's broad class.
    """

    states: list[tuple[int, int]]
    previous_class: int


class _AventLayout:
    """A builder of SPAM's graph, in which chains of states count the frames between phone onsets.

    There is a chain for each junction (an acceptor state with its left unit) and class of onset,
    created when first reached. `pending` lists the chains that still need their outgoing onsets.
    """

    def __init__(self, topology: Avents, scale: float) -> None:
        self.topology, self.builder = topology, GraphBuilder()
        self.pending: list[tuple[State, _Chain]] = []
        self._garbage_cost = scale * math.log(len(topology.onsets))
        self._garbage_ends: set[State] = set()

    def begin_unit(self, chain: _Chain, left: int, arc: Arc) -> None:
        """Add the onset of acceptor arc `arc`'s phone, from each state of `chain`."""
        end, label = (arc.destination, acceptor.context_of(arc.symbol)), self.topology.label(arc)
        if arc.symbol == GARBAGE:
            self._add_garbage(chain, end, arc.weight, label)
        elif left == arc.symbol == SILENCE:  # an utterance that opens with silence
            self._add_arcs(chain, NO_AVENT, end, arc.weight, label)
        else:
            avent = self.topology.avent(left, arc.symbol, arc.position)
            self._add_arcs(chain, avent, end, arc.weight, label)

    def _add_arcs(self, chain: _Chain, avent: int, end: State, weight: float, label: int) -> None:
        """Add an arc for phone onset `avent` from each state of `chain` to the chain at `end`."""
        duration = self.topology.longest if avent == NO_AVENT else 1
        target = self._state(end, self.topology.classes[avent], duration)
        for state, elapsed in chain.states:
            column = self.topology.column(chain.previous_class, elapsed, avent)
            self.builder.arc(state, target, column, NONE, weight, label)

    def _add_garbage(self, chain: _Chain, end: State, weight: float, label: int) -> None:
        """Add a model of unknown words: one or more onsets of uniformly chosen phones."""
        inside = (("garbage", end), SILENCE)
        for unit in self.topology.onsets:
            avent = self.topology.avent(ANY, unit)
            for target in (inside, end):
                self._add_arcs(chain, avent, target, weight - self._garbage_cost, label)
        if end not in self._garbage_ends:
            self._garbage_ends.add(end)
            for previous_class in sorted(set(self.topology.classes[-len(self.topology.onsets) :])):
                self._add_garbage(self._chain(inside, previous_class), end, 0.0, NONE)

    def _state(self, junction: State, previous_class: int, duration: int) -> int:
        """Return the state `duration` frames after an onset, adding its chain if it is new."""
        if (junction, previous_class, duration) not in self.builder.states:
            chain = self._chain(junction, previous_class)
            self.pending.append((junction, chain))
            for (state, elapsed), (following, _) in pairwise([*chain.states, chain.states[-1]]):
                column = self.topology.column(previous_class, elapsed, NO_AVENT)
                self.builder.arc(state, following, column)
        return self.builder.states[junction, previous_class, duration]

    def _chain(self, junction: State, previous_class: int) -> _Chain:
        """Return the frame-counting states at `junction` for an onset class, adding no arcs."""
        durations = range(1, self.topology.longest + 1)
        states = [(self.builder.state((junction, previous_class, d)), d) for d in durations]
        return _Chain(states, previous_class)
