"""Construction of a `Graph` from single arcs or arrays, and of arcs that match any speech."""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import State
from seqmodels.ops.graph import NONE, Graph

MAX_ARCS = 10_000_000


class GraphBuilder:
    """A builder that collects arcs between named states into a `Graph`.

    Attributes:
        states: The index of each state so far, by name.

    Examples:
        The core of a `Topology.compile` with one looping state for each unit, where `arc` is an
        arc of the acceptor and `label` would be `self.label(arc)`:

        >>> from seqmodels.graphs.acceptor import Arc
        >>> from seqmodels.graphs.builder import GraphBuilder
        >>> builder, arc, label = GraphBuilder(), Arc("start", "end", symbol=3), 3
        >>> source, end = builder.state(arc.source), builder.state(arc.destination)
        >>> inside = builder.state(("inside", arc.symbol, arc.destination))
        >>> for target in (inside, end):
        ...     builder.arc(source, target, arc.symbol, weight=arc.weight, label=label)
        ...     builder.arc(inside, target, arc.symbol)
        >>> graph = builder.graph(start={"start": 0.0}, final={"end": 0.0})
        >>> graph.n_states, graph.n_arcs
        (3, 4)
    """

    def __init__(self) -> None:
        self.states: dict[Hashable, int] = {}
        self._arcs: list[int] = []  # source, destination, column, transition and label
        self._weights: list[float] = []

    def state(self, name: Hashable) -> int:
        """Return the index of a named state, adding the state if it is new.

        Args:
            name: Any hashable value, such as a state of an `Acceptor`.
        """
        return self.states.setdefault(name, len(self.states))

    def arc(
        self,
        source: int,
        destination: int,
        column: int,
        transition: int = NONE,
        weight: float = 0.0,
        label: int = NONE,
    ) -> None:
        """Add an arc, which consumes one frame.

        Args:
            source: The index of the state that the arc leaves, from `state`.
            destination: The index of the state that the arc enters.
            column: The column of the score matrix (pdf-id) that scores the frame.
            transition: The index of a learned log transition weight, or `NONE` (-1).
            weight: A fixed natural-log weight.
            label: The code from `Topology.label` for a phone or word that begins here, or `NONE`.
        """
        if len(self._weights) == MAX_ARCS:
            check_size(MAX_ARCS + 1)
        self._arcs += (source, destination, column, transition, label)
        self._weights.append(weight)

    def graph(self, start: Mapping[State, float], final: Mapping[State, float]) -> Graph:
        """Return the `Graph` of the arcs that have been added.

        Args:
            start: The log initial weight of each start state, by name.
            final: The log final weight of each final state, by name.
        """
        for name in (*start, *final):
            self.state(name)
        ends = np.full((2, len(self.states)), -np.inf)
        for row, weights in zip(ends, (start, final), strict=True):
            row[[self.states[name] for name in weights]] = list(weights.values())
        fields = np.array(self._arcs, np.int64).reshape(-1, 5).T
        source, destination, column, transition, label = fields
        arcs = Arcs(source, destination, column, self._weights, transition, label)
        return assemble_graph([arcs], ends[0], ends[1], len(self.states))


def check_size(n_arcs: int) -> None:
    """Raise a `SeqmodelsError` if a graph with this many arcs would exceed `MAX_ARCS`."""
    if n_arcs > MAX_ARCS:
        cause = f"the graph would have more than {MAX_ARCS:,} arcs"
        raise SeqmodelsError(f"{cause}; use fewer words or phrases, or a shorter transcript")


class Arcs(NamedTuple):
    """A group of `Graph` arcs as parallel arrays `[A]`. A scalar field applies to every arc."""

    source: Any
    destination: Any
    column: Any
    weight: Any = 0.0
    transition: Any = NONE
    label: Any = NONE


def assemble_graph(
    pieces: Sequence[Arcs], start: np.ndarray, final: np.ndarray, n_states: int
) -> Graph:
    """Concatenate groups of arcs into a `Graph` with `n_states` states.

    `start` and `final` are the initial and final log weights of states 0 to `len(start) - 1`. Any
    further states are neither initial nor final.
    """
    sizes = [len(piece.source) for piece in pieces]
    check_size(sum(sizes))
    types = (np.int32, np.int32, np.int32, np.float64, np.int32, np.int64)
    fields, ends = [np.empty(sum(sizes), kind) for kind in types], np.full((2, n_states), -np.inf)
    for piece, size, end in zip(pieces, sizes, accumulate(sizes), strict=True):
        for field, values in zip(fields, piece, strict=True):
            field[end - size : end] = values
    ends[:, : len(start)] = start, final
    return Graph(*fields, *ends)


def garbage_arcs(
    arcs: Arcs, n_columns: int, scale: float, first_state: int
) -> tuple[list[Arcs], int]:
    """Expand each of `arcs` into the garbage model, which matches any three or more frames.

    Each frame may use any of the `n_columns` pdf-ids, at a penalty of `scale * log(n_columns)`. The
    first frame always uses pdf-id 0 (silence), so that entering needs only one arc.

    Returns:
        The new arcs, and the number of new states, which are numbered from `first_state`.
    """
    cost = scale * math.log(n_columns)
    ends, end_index = np.unique(arcs.destination, return_inverse=True)
    check_size(3 * len(ends) * n_columns)
    entry = (first_state + 2 * np.arange(len(ends))).repeat(n_columns)
    steps = (entry, entry + 1), (entry + 1, entry + 1), (entry + 1, ends.repeat(n_columns))
    pieces = [Arcs(a, b, np.tile(np.arange(n_columns), len(ends)), -cost) for a, b in steps]
    inside, weight = first_state + 2 * end_index, arcs.weight - cost
    return [Arcs(arcs.source, inside, 0, weight, label=arcs.label), *pieces], 2 * len(ends)
