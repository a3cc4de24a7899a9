"""Collects arcs between named states into a Graph, and makes a Graph smaller."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from seqmodels.errors import SeqmodelsError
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
            raise SeqmodelsError(
                f"the graph would have more than {MAX_ARCS:,} arcs; "
                "use a smaller vocabulary or a shorter transcript"
            )
        self._arcs += (source, destination, column, transition, label)
        self._weights.append(weight)

    def any_frames(
        self, source: int, end: int, columns: Iterable[int], cost: float, weight: float, label: int
    ) -> None:
        """The garbage model: three or more frames, each in any of the columns at a cost.

        The first frame is scored as column 0, silence, so that each way in needs one arc.
        """
        is_new = ("garbage", 0, end) not in self.states
        entry, inside = (self.state(("garbage", place, end)) for place in range(2))
        self.arc(source, entry, 0, NONE, weight - cost, label)
        for column in columns if is_new else ():
            for step in ((entry, inside), (inside, inside), (inside, end)):
                self.arc(step[0], step[1], column, NONE, -cost)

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
