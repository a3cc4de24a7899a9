"""Beam search through a graph, asking an n-gram about each word as it goes."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.decoding.lattice import Lattice
from seqmodels.decoding.tokens import ARC, TOKEN, Automaton, advance
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph

BEAM = 16.0
MAX_ACTIVE = 7000
CONFIDENCE_WIDTH = 7.0  # a rival further behind has under a thousandth of the posterior


class Hypothesis(NamedTuple):
    arcs: np.ndarray  # [T] indices into the graph's arrays
    score: float
    confidences: np.ndarray | None  # one for each word arc on the path


def beam_search(
    graph: Graph,
    arc_words: np.ndarray,
    scores: Iterable[np.ndarray],
    transitions: np.ndarray,
    lm: NGram | None = None,
    beam: float = BEAM,
    max_active: int = MAX_ACTIVE,
    n_best: int = 1,
    confidences: bool = False,
) -> list[Hypothesis]:
    """The best path of each of the `n_best` best word sequences, best first.

    `arc_words` [A] holds an index into `lm.words` (with no `lm`, any word id) on one arc of each
    word, and NONE elsewhere. `scores` are consecutive chunks [t,U], and `transitions` [K] are log
    weights; both are already scaled, since the n-gram counts with weight 1.

    Each frame keeps at most `max_active` tokens, those within `beam` of its best, and alternatives
    further than `beam` behind the best path are dropped. With both wide the result is exact.
    Every path returned ends in a final state; if none survives, the list is empty.
    """
    if not (beam > 0 and max_active >= 1 and n_best >= 1):
        raise SeqmodelsError(
            f"beam, max_active and n_best must be positive, got {beam}, {max_active} and {n_best}"
        )
    index = _INDICES.get(graph) or _INDICES.setdefault(graph, _ArcIndex(graph))
    index.check(arc_words, transitions, lm)
    asked = arc_words[index.order] if lm else np.full(graph.n_arcs, NONE, np.int32)
    weights = np.append(np.asarray(transitions, np.float64), 0.0)
    network = (index.first_arc, index.arcs, asked.astype(np.int32, copy=False), weights)
    automaton = _automaton(lm)

    tokens = np.zeros(len(index.starts), TOKEN)
    tokens["state"], tokens["score"] = index.starts, graph.start[index.starts]
    tokens["history"] = lm.start_state if lm else 0
    width = beam if n_best > 1 else CONFIDENCE_WIDTH if confidences else 0
    lattice = Lattice(len(tokens), float(width))
    limits = (float(beam), int(min(max_active, 2**31)), lattice.width)
    for chunk in scores:
        left = index.checked_scores(chunk)
        while len(left):
            room = lattice.buffer[lattice.n_links :]
            tokens, n_frames, n_links, n_nodes, needed = advance(
                network, automaton, left, tokens, room, lattice.n_frames, lattice.n_nodes, *limits
            )
            if len(tokens) == 0:
                return []
            lattice.n_frames += n_frames
            lattice.n_links += n_links
            lattice.n_nodes += n_nodes
            if needed:
                lattice.make_room(needed, len(tokens))
            left = left[n_frames:]

    totals = _final_scores(tokens, graph, lm)
    best = float(totals.max(initial=-np.inf))
    if best == -np.inf:
        return []
    lattice.close(best - totals)
    return [
        Hypothesis(
            arcs, best - slack, lattice.confidences(arc_words, arcs) if confidences else None
        )
        for arcs, slack in lattice.best_paths(arc_words, n_best)
    ]


class _ArcIndex:
    """A graph's arcs by source state. The kernels check no bounds, so this does."""

    def __init__(self, graph: Graph) -> None:
        self.order = np.argsort(graph.source, kind="stable")
        self.first_arc = np.searchsorted(graph.source[self.order], np.arange(graph.n_states + 1))
        self.arcs = np.empty(graph.n_arcs, ARC)
        self.arcs["id"] = self.order
        for field in ("weight", "destination", "column", "transition"):
            self.arcs[field] = getattr(graph, field)[self.order]
        self.starts = np.flatnonzero(graph.start > -np.inf)
        self.n_columns = graph.column.max(initial=NONE) + 1
        self.n_transitions = graph.transition.max(initial=NONE) + 1

    def check(self, arc_words: np.ndarray, transitions: np.ndarray, lm: NGram | None) -> None:
        if arc_words.shape != self.arcs.shape:
            raise SeqmodelsError(f"expected {len(self.arcs)} arc words, got {arc_words.shape}")
        if len(transitions) < self.n_transitions:
            raise SeqmodelsError(
                f"expected {self.n_transitions} transitions, got {len(transitions)}"
            )
        if lm and arc_words.max(initial=NONE) >= len(lm.words):
            raise SeqmodelsError(
                f"an arc has word {arc_words.max()}, but the n-gram has {len(lm.words)} words"
            )

    def checked_scores(self, chunk: np.ndarray) -> np.ndarray:
        scores = np.ascontiguousarray(chunk, np.float64)
        if scores.ndim != 2 or scores.shape[1] < self.n_columns:
            raise SeqmodelsError(
                f"expected chunks of scores [frames, {self.n_columns}], got {scores.shape}"
            )
        return scores


_INDICES: WeakKeyDictionary[Graph, _ArcIndex] = WeakKeyDictionary()


def _automaton(lm: NGram | None) -> Automaton:
    if lm is None:  # never read, but of the same types, so that one compiled kernel serves both
        numbers, weights = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return numbers, numbers, weights, numbers, weights, numbers
    arcs = (lm.first_arc, lm.arc_token, lm.arc_weight, lm.arc_state)
    return (*arcs, lm.backoff_weight, lm.backoff_state)


def _final_scores(tokens: np.ndarray, graph: Graph, lm: NGram | None) -> np.ndarray:
    totals = tokens["score"] + graph.final[tokens["state"]]
    if lm:
        ending = totals > -np.inf
        histories, inverse = np.unique(tokens["history"][ending], return_inverse=True)
        totals[ending] += np.array([lm.end(history) for history in histories])[inverse]
    return totals
