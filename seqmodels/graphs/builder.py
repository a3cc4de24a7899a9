"""Collects arcs between named states into a Graph, and makes a Graph smaller."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import State
from seqmodels.ops.graph import NONE, Graph

MAX_ARCS = 10_000_000


class GraphBuilder:
    def __init__(self) -> None:
        self.states: dict[Hashable, int] = {}
        self._arcs: list[int] = []  # five numbers for each arc
        self._weights: list[float] = []

    def state(self, name: Hashable) -> int:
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
        if len(self._weights) == MAX_ARCS:
            check_size(MAX_ARCS + 1)
        self._arcs += (source, destination, column, transition, label)
        self._weights.append(weight)

    def graph(self, start: Mapping[State, float], final: Mapping[State, float]) -> Graph:
        for name in (*start, *final):
            self.state(name)
        ends = np.full((2, len(self.states)), -np.inf)
        for row, weights in zip(ends, (start, final), strict=True):
            row[[self.states[name] for name in weights]] = list(weights.values())
        *fields, label = np.array(self._arcs, dtype=np.int64).reshape(-1, 5).T
        source, destination, column, transition = (field.astype(np.int32) for field in fields)
        weight = np.array(self._weights, dtype=np.float64)
        return Graph(source, destination, column, weight, transition, label.copy(), *ends)


def check_size(n_arcs: int) -> None:
    if n_arcs > MAX_ARCS:
        raise SeqmodelsError(
            f"the graph would have more than {MAX_ARCS:,} arcs; "
            "use a smaller vocabulary or a shorter transcript"
        )


class Arcs(NamedTuple):
    """Many arcs at once. A number stands for itself in all of them."""

    source: Any
    destination: Any
    column: Any
    weight: Any = 0.0
    transition: Any = NONE
    label: Any = NONE


def graph_of(pieces: Sequence[Arcs], start: np.ndarray, final: np.ndarray, n_states: int) -> Graph:
    """No path starts or ends in the states beyond those of `start` and `final`."""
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
    ways: Arcs, n_columns: int, scale: float, first_state: int
) -> tuple[list[Arcs], int]:
    """The garbage model along each of the `ways`, and the number of states that it adds.

    It takes three or more frames, each in any column at the cost of choosing it, times `scale`. The
    first frame is scored as column 0, silence, so that each way in needs one arc.
    """
    cost = scale * math.log(n_columns)
    ends, own = np.unique(ways.destination, return_inverse=True)
    check_size(3 * len(ends) * n_columns)
    entry = (first_state + 2 * np.arange(len(ends))).repeat(n_columns)
    steps = (entry, entry + 1), (entry + 1, entry + 1), (entry + 1, ends.repeat(n_columns))
    pieces = [Arcs(a, b, np.tile(np.arange(n_columns), len(ends)), -cost) for a, b in steps]
    entering = Arcs(ways.source, first_state + 2 * own, 0, ways.weight - cost, NONE, ways.label)
    return [entering, *pieces], 2 * len(ends)


def minimise(graph: Graph) -> Graph:
    """Merge states with the same future, then those with the same past. Paths keep their weights.

    Tied triphones make many contexts alike, so this shrinks a word loop several times.
    """
    return _reversed(_merge_futures(_reversed(_merge_futures(graph))))


def _reversed(graph: Graph) -> Graph:
    return replace(
        graph,
        source=graph.destination,
        destination=graph.source,
        start=graph.final,
        final=graph.start,
    )


def _hash(*arrays: np.ndarray) -> np.ndarray:
    mixed = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        bits = array.view(np.uint64) if array.itemsize == 8 else array.astype(np.uint64)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed + bits + np.uint64(1)) * np.uint64(multiplier)
            mixed ^= mixed >> np.uint64(29)
    return mixed


def _merge_futures(graph: Graph) -> Graph:
    """Refine classes of states by a 64-bit hash of their arcs until no class splits."""
    arcs = _hash(graph.column, graph.transition, graph.label, graph.weight)
    signature, n_classes = _hash(graph.final), 0
    while n_classes < (n_classes := len(np.unique(signature))):
        outgoing = np.zeros_like(signature)
        np.add.at(outgoing, graph.source, _hash(arcs, signature[graph.destination]))
        signature = _hash(signature, outgoing)
    return _merged(graph, signature)


def share_beginnings(graph: Graph, depth: int) -> Graph:
    """A quicker part of `minimise`: merge states that the same arcs reach, `depth` times over.

    The states of a unit in its many right contexts then become a tree, which a search enters once.
    """
    graph = _reversed(graph)
    for _ in range(depth):
        target = np.where(graph.source == graph.destination, NONE, graph.destination)
        arcs = _hash(graph.column, graph.transition, graph.label, graph.weight, target)
        outgoing = _hash(graph.final)
        np.add.at(outgoing, graph.source, arcs)
        graph = _merged(graph, outgoing)
    return _reversed(graph)


def _merged(graph: Graph, signature: np.ndarray) -> Graph:
    """One state for each signature, with the arcs out of its first."""
    _, first, merged = np.unique(signature, return_index=True, return_inverse=True)
    # Number the classes in the order of their first states, which keeps neighbours close.
    kept = np.sort(first)
    merged = np.searchsorted(kept, first[merged]).astype(np.int32)
    keep = kept[merged[graph.source]] == graph.source
    start = np.full(len(kept), -np.inf)
    np.logaddexp.at(start, merged, graph.start)
    return Graph(
        merged[graph.source[keep]],
        merged[graph.destination[keep]],
        graph.column[keep],
        graph.weight[keep],
        graph.transition[keep],
        graph.label[keep],
        start,
        graph.final[kept],
    )
