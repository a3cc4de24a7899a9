"""Reduction of a `Graph` by merging equivalent states, which preserves the weights of paths."""

from dataclasses import replace

import numpy as np

from seqmodels.ops.graph import NONE, Graph


def minimise(graph: Graph) -> Graph:
    """Return an equivalent graph in which states with equal suffixes, then prefixes, are merged.

    Tied triphones make many contexts equivalent, so this shrinks a word loop several times over.
    """
    return _reversed(_merge_equivalent(_reversed(_merge_equivalent(graph))))


def _reversed(graph: Graph) -> Graph:
    flipped = replace(graph, source=graph.destination, destination=graph.source)
    return replace(flipped, start=graph.final, final=graph.start)


def _hash(*arrays: np.ndarray) -> np.ndarray:
    """Combine equally long arrays, element by element, into 64-bit hashes."""
    mixed = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        bits = array.view(np.uint64) if array.itemsize == 8 else array.astype(np.uint64)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed + bits + np.uint64(1)) * np.uint64(multiplier)
            mixed ^= mixed >> np.uint64(29)
    return mixed


def _merge_equivalent(graph: Graph) -> Graph:
    """Merge the states whose outgoing paths are equal, by partition refinement on 64-bit hashes."""
    arcs = _hash(graph.column, graph.transition, graph.label, graph.weight)
    signature, n_classes = _hash(graph.final), 0
    while n_classes < (n_classes := len(np.unique(signature))):
        outgoing = np.zeros_like(signature)
        np.add.at(outgoing, graph.source, _hash(arcs, signature[graph.destination]))
        signature = _hash(signature, outgoing)
    return _merge_states(graph, signature)


def merge_prefixes(graph: Graph, depth: int) -> Graph:
    """Merge states that have the same incoming arcs, in `depth` passes: a fast, partial `minimise`.

    The copies of a unit for its many right contexts become a prefix tree, which a search enters
    only once.
    """
    graph = _reversed(graph)
    for _ in range(depth):
        target = np.where(graph.source == graph.destination, NONE, graph.destination)
        arcs = _hash(graph.column, graph.transition, graph.label, graph.weight, target)
        outgoing = _hash(graph.final)
        np.add.at(outgoing, graph.source, arcs)
        graph = _merge_states(graph, outgoing)
    return _reversed(graph)


def _merge_states(graph: Graph, signature: np.ndarray) -> Graph:
    """Merge states with the same `signature` `[S]`, keeping the first one's outgoing arcs."""
    _, first, merged = np.unique(signature, return_index=True, return_inverse=True)
    # Number the classes in the order of their first states, which keeps neighbours close.
    kept = np.sort(first)
    merged = np.searchsorted(kept, first[merged]).astype(np.int32)
    keep = kept[merged[graph.source]] == graph.source
    start = np.full(len(kept), -np.inf)
    np.logaddexp.at(start, merged, graph.start)
    source, destination = merged[graph.source[keep]], merged[graph.destination[keep]]
    copied = graph.column[keep], graph.weight[keep], graph.transition[keep], graph.label[keep]
    return Graph(source, destination, *copied, start, graph.final[kept])
