"""The joining of a small lexicon tree to a large one that is already compiled into HMM states.

Both graphs loop over words. How a word starts depends only on the unit before it, so a word
boundary is identified by the units on its two sides. At each boundary, either graph gets copies of
the arcs that start the other's words there. Cross-word contexts are kept, and every path has the
score that it would have if all the words were compiled together.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmodels.graphs.acceptor import BEGINS, ENDS, Acceptor, Arc
from seqmodels.graphs.builder import Arcs, assemble_graph
from seqmodels.graphs.context import find_pairs
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph


class EdgeUnits(NamedTuple):
    """The units with which the words of a lexicon tree begin, and those with which they end."""

    first: frozenset[int]
    last: frozenset[int]

    @classmethod
    def of(cls, tree: Acceptor) -> "EdgeUnits":
        sides = BEGINS, ENDS
        return cls(*(frozenset(a.symbol for a in tree.arcs if a.position & s) for s in sides))

    def cover(self, other: "EdgeUnits", topology: Topology) -> bool:
        """Return whether these units give every context at a word boundary that the others do."""
        contexts = _contexts(topology)
        pairs = zip(self, other, strict=True)
        return all(set(contexts[list(b)]) <= set(contexts[list(a)]) for a, b in pairs)


class _Boundaries(NamedTuple):
    """The N arcs that start a word in a graph, sorted by the units on both sides of the boundary.

    Attributes:
        keys: A number for each arc's pair of context units, `[N]`.
        arcs: The index of each arc in the graph, `[N]`.
        sources: The state that each arc leaves, `[N]`.
    """

    keys: np.ndarray
    arcs: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, graph: Graph, topology: Topology) -> "_Boundaries":
        labelled = np.flatnonzero(graph.label != NONE)
        units, _, begins = topology.read_labels(graph.label[labelled])
        units = _contexts(topology)[units]
        # Carry each unit forward to the states after it. A state that follows several units is
        # indifferent to them, and the highest stands for all.
        before, total = np.zeros(graph.n_states, np.int64), NONE
        np.maximum.at(before, graph.destination[labelled], units)
        inside = (graph.label == NONE) & (graph.source != graph.destination)
        source, destination = graph.source[inside], graph.destination[inside]
        while total < (total := before.sum()):
            np.maximum.at(before, destination, before[source])
        arcs = labelled[begins]
        keys = before[graph.source[arcs]] * len(topology.units) + units[begins]
        order = np.argsort(keys, kind="stable")
        return cls(keys[order], arcs[order], graph.source[arcs[order]])

    def select(self, chosen: np.ndarray) -> "_Boundaries":
        return _Boundaries(*(field[chosen] for field in self))

    def join(self, other: "_Boundaries", n_arcs: int) -> tuple[np.ndarray, np.ndarray]:
        """Pair each of these source states with the other graph's arcs at the same boundary.

        `n_arcs` is the size of the other graph. Returns parallel arrays of states and of arcs.
        """
        # Several states may share a boundary, and then they have equal arcs.
        other = other.select(other.sources == other.sources[other.keys.searchsorted(other.keys)])
        size = self.sources.max(initial=0) + 1
        keys, states = np.divmod(np.unique(self.keys * size + self.sources), size)
        places, arcs = find_pairs(other.keys * n_arcs + other.arcs, keys, n_arcs)
        return states[places], arcs


def graft(base: Graph, edges: EdgeUnits, tree: Acceptor, topology: Topology, scale: float) -> Graph:
    """Return a compiled lexicon tree with the words of another, uncompiled `tree` added.

    `edges` belong to `base`, and must cover those of `tree`. `scale` is the acoustic scale.
    """
    # Placeholder words give the branch a state for every context that the base has.
    ((root,), placeholder) = tree.final, 1 + max(arc.word for arc in tree.arcs)
    entering = (Arc("before", root, unit, position=ENDS) for unit in sorted(edges.last))
    leaving = (Arc(root, "after", unit, 0.0, placeholder, BEGINS) for unit in sorted(edges.first))
    start, final = tree.start | {"before": 0.0}, tree.final | {"after": 0.0}
    branch = topology.compile(Acceptor([*tree.arcs, *entering, *leaving], start, final), scale)
    is_real = topology.read_labels(branch.label)[1] != placeholder

    old, new = _Boundaries.of(base, topology), _Boundaries.of(branch, topology)
    from_base, into_branch = old.join(new.select(is_real[new.arcs]), branch.n_arcs)
    kept = _reachable(branch, branch.destination[into_branch], is_real)
    from_branch, into_base = new.select(kept[new.sources]).join(old, base.n_arcs)

    numbers = (base.n_states + kept.cumsum() - 1).astype(np.int32)
    inside = np.flatnonzero(is_real & kept[branch.source])
    branch = replace(branch, source=numbers[branch.source], destination=numbers[branch.destination])
    pieces = [
        _copy_arcs(base, slice(None), base.source),
        _copy_arcs(branch, inside, branch.source[inside]),
        _copy_arcs(branch, into_branch, from_base),
        _copy_arcs(base, into_base, numbers[from_branch]),
    ]
    starts = np.append(base.start, np.full(kept.sum(), -np.inf))
    return assemble_graph(pieces, starts, np.append(base.final, branch.final[kept]), len(starts))


def _contexts(topology: Topology) -> np.ndarray:
    """Return the unit that represents each unit as a context."""
    return topology.context_units if topology.tree else np.arange(len(topology.units))


def _reachable(graph: Graph, states: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return whether each state `[S]` can be reached from `states` along `allowed` arcs `[A]`."""
    reached, count = np.zeros(graph.n_states, bool), 0
    reached[states] = True
    while count < (count := reached.sum()):
        reached[graph.destination[allowed & reached[graph.source]]] = True
    return reached


def _copy_arcs(graph: Graph, arcs: np.ndarray | slice, sources: np.ndarray) -> Arcs:
    """Return copies of some of a graph's arcs that leave `sources` instead."""
    fields = graph.destination, graph.column, graph.weight, graph.transition, graph.label
    return Arcs(sources, *(field[arcs] for field in fields))
