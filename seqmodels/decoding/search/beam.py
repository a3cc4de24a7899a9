"""Time-synchronous Viterbi beam search, with an n-gram language model applied on the fly."""

from collections.abc import Iterable
from operator import is_
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
from seqmodels.decoding.search.lattice import Lattice
from seqmodels.decoding.search.lm_lookahead import ANY_WORD, LookAhead
from seqmodels.decoding.search.token_passing import ARC, TOKEN, Automaton, Limits, Network, advance
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph

BEAM = 16.0
MAX_ACTIVE = 7000
# For lexicon trees: a lone token could not leave a word if all successors cost more than the beam.
MIN_ACTIVE = 100
LATTICE_WIDTH = 6.0
CONFIDENCE_WIDTH = 7.0  # nats; a word further behind has under a thousandth of the posterior


class Hypothesis(NamedTuple):
    """One path that the beam search found, with its log score and optional word confidences."""

    arcs: np.ndarray  # [T] indices into the graph's arrays
    score: float
    confidences: np.ndarray | None  # one for each word arc on the path


class Problem(NamedTuple):
    """The graph, language model and weights for a beam search. The score of a path is

        scale * (frame scores + transitions) + arc weights + log P(words) - penalty * n_words

    Attributes:
        graph: The graph to search.
        arc_words: A word id on one arc of each word, and NONE on other arcs, `[A]`. With an `lm`,
            the ids index `lm.words`.
        transitions: The learned log transition weights, `[K]`.
        lm: An n-gram whose probabilities are added during the search.
        lm_lookahead: Tables for language-model look-ahead.
        scale: The acoustic scale.
        penalty: The word insertion penalty.
        frames: If the graph is a lattice, the frame that each arc consumes, `[A]`.
        acoustic_lookahead: The reduced graph for acoustic look-ahead.
    """

    graph: Graph
    arc_words: np.ndarray
    transitions: np.ndarray
    lm: NGram | None = None
    lm_lookahead: LookAhead | None = None
    scale: float = 1.0
    penalty: float = 0.0
    frames: np.ndarray | None = None
    acoustic_lookahead: LookaheadGraph | None = None


def beam_search(
    problem: Problem,
    scores: Iterable[np.ndarray],
    beam: float = BEAM,
    max_active: int = MAX_ACTIVE,
    n_best: int = 1,
    confidences: bool = False,
) -> list[Hypothesis]:
    """Find the best path of each of the `n_best` best word sequences by beam search.

    The result is exact if `beam` and `max_active` are large enough.

    Args:
        problem: The graph, language model and weights.
        scores: One clip's frame scores, in consecutive chunks `[t, U]`.
        beam: Tokens further than this below a frame's best are pruned, and so are alternatives
            further than this below the best path.
        max_active: The most tokens to keep at each frame.
        n_best: The most word sequences to return.
        confidences: Whether to compute a posterior for each word.

    Returns:
        Paths that end in a final state, best first. The list is empty if none survived pruning.
    """
    if not (beam > 0 and max_active >= 1 and n_best >= 1):
        given = f"{beam}, {max_active} and {n_best}"
        raise SeqmodelsError(f"beam, max_active and n_best must be positive, got {given}")
    width = beam if n_best > 1 else CONFIDENCE_WIDTH if confidences else 0
    limits = _limits(problem, beam, max_active, width, other_words_only=False)
    if not (found := _search(problem, scores, limits)):
        return []
    (lattice, best), words = found, problem.arc_words
    return [
        Hypothesis(arcs, best - slack, lattice.confidences(words, arcs) if confidences else None)
        for arcs, slack in lattice.best_paths(words, n_best)
    ]


def lattice_of(
    problem: Problem, scores: Iterable[np.ndarray], beam: float, width: float = LATTICE_WIDTH
) -> Problem | None:
    """Run a beam search, and return a copy of `problem` whose graph is the resulting lattice.

    The lattice contains the word sequences within `width` nats of the best. Searching it again,
    with other weights or another language model, is fast. Return None if no complete path survives.
    """
    limits = _limits(problem, beam, MAX_ACTIVE, width, other_words_only=True)
    if not (found := _search(problem, scores, limits)):
        return None
    small, links = found[0].as_graph(problem.graph)
    words, frames = problem.arc_words[links["arc"]], links["frame"]
    return problem._replace(
        graph=small, arc_words=words, lm_lookahead=None, frames=frames, acoustic_lookahead=None
    )


def _limits(
    problem: Problem, beam: float, max_active: int, width: float, other_words_only: bool
) -> Limits:
    fewest = min(MIN_ACTIVE, max_active) if problem.acoustic_lookahead else 0
    most = min(max_active, 2**31)
    return Limits(float(beam), int(fewest), int(most), float(width), other_words_only)


def _search(
    problem: Problem, scores: Iterable[np.ndarray], limits: Limits
) -> tuple[Lattice, float] | None:
    """Run token-passing beam search over a clip, and return its lattice and best path score.

    Return None if no token reaches a final state.
    """
    graph, lm, index = problem.graph, problem.lm, _INDICES.get(problem.graph)
    sources = problem.arc_words, problem.lm_lookahead, problem.acoustic_lookahead
    if index is None or not all(map(is_, index.sources, sources)):
        index = _INDICES[graph] = _ArcIndex(graph, *sources)
    index.check(problem.transitions, lm)
    transitions = np.append(np.asarray(problem.transitions, np.float64) * problem.scale, 0.0)
    arcs = index.first_arc, index.arcs, index.ids
    lm_arrays = _automaton(lm), problem.lm_lookahead or LookAhead.none()
    network = Network(*arcs, transitions, *lm_arrays, float(problem.scale), float(problem.penalty))

    tokens = np.zeros(len(index.starts), TOKEN)
    tokens["state"], tokens["score"] = index.starts, graph.start[index.starts]
    tokens["history"] = lm.start_state if lm else 0
    lattice = Lattice(len(tokens), limits.width)
    for chunk in scores:
        rest = index.checked_scores(chunk)
        futures = np.zeros((len(rest), 1), np.float32)
        if problem.acoustic_lookahead:
            futures = problem.acoustic_lookahead.futures(rest, transitions, problem.scale)
        while len(rest):
            room = lattice.buffer[lattice.n_links :]
            tokens, n_frames, n_links, n_nodes, needed = advance(
                network, rest, futures, tokens, room, lattice.n_frames, lattice.n_nodes, limits
            )
            if len(tokens) == 0:
                return None
            lattice.n_frames += n_frames
            lattice.n_links += n_links
            lattice.n_nodes += n_nodes
            if needed:
                lattice.make_room(needed, len(tokens))
            rest, futures = rest[n_frames:], futures[n_frames:]

    totals = _final_scores(tokens, graph, lm)
    best = float(totals.max(initial=-np.inf))
    if best == -np.inf:
        return None
    lattice.close(best - totals)
    return lattice, best


class _ArcIndex:
    """A decoding graph's arcs, sorted by source state into arrays for the Numba beam search.

    That code does not check array bounds, so this class validates its inputs.
    """

    def __init__(
        self,
        graph: Graph,
        arc_words: np.ndarray,
        tables: LookAhead | None,
        reduced: LookaheadGraph | None,
    ) -> None:
        self.sources = arc_words, tables, reduced
        if arc_words.shape != (graph.n_arcs,):
            raise SeqmodelsError(f"expected {graph.n_arcs} arc words, got {arc_words.shape}")
        self.ids = order = np.argsort(graph.source, kind="stable").astype(np.int32)
        self.first_arc = np.searchsorted(graph.source[order], np.arange(graph.n_states + 1))
        self.arcs = np.empty(graph.n_arcs, ARC)
        self.arcs["word"] = arc_words[order]
        self.arcs["cluster"] = reduced.cluster_of[graph.destination[order]] if reduced else 0
        self.arcs["span"] = tables.span_of_arc[order] if tables else ANY_WORD
        for field in ("weight", "destination", "column", "transition"):
            self.arcs[field] = getattr(graph, field)[order]
        self.last_word = arc_words.max(initial=NONE)
        self.starts = np.flatnonzero(graph.start > -np.inf)
        self.n_columns = graph.column.max(initial=NONE) + 1
        self.n_transitions = graph.transition.max(initial=NONE) + 1

    def check(self, transitions: np.ndarray, lm: NGram | None) -> None:
        """Raise `SeqmodelsError` if an arc refers to a transition or a word that does not exist."""
        if len(transitions) < self.n_transitions:
            cause = f"expected {self.n_transitions} transitions"
            raise SeqmodelsError(f"{cause}, got {len(transitions)}")
        if lm and self.last_word >= len(lm.words):
            cause = f"an arc has word {self.last_word}"
            raise SeqmodelsError(f"{cause}, but the n-gram has {len(lm.words)} words")

    def checked_scores(self, chunk: np.ndarray) -> np.ndarray:
        """Return scores `[t, U]` as a contiguous float array, after checking their shape."""
        scores = np.ascontiguousarray(chunk, np.result_type(chunk, np.float32))
        if scores.ndim != 2 or scores.shape[1] < self.n_columns:
            expected = f"chunks of scores [frames, {self.n_columns}]"
            raise SeqmodelsError(f"expected {expected}, got {scores.shape}")
        return scores


_INDICES: WeakKeyDictionary[Graph, _ArcIndex] = WeakKeyDictionary()


def _automaton(lm: NGram | None) -> Automaton:
    """Return an n-gram's arc and back-off arrays for the Numba beam search; empty ones for None."""
    if lm is None:  # the same types as an n-gram's, so that one compiled kernel serves both
        numbers, weights = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return numbers, numbers, weights, numbers, weights, numbers
    arcs = (lm.first_arc, lm.arc_token, lm.arc_weight, lm.arc_state)
    return (*arcs, lm.backoff_weight, lm.backoff_state)


def _final_scores(tokens: np.ndarray, graph: Graph, lm: NGram | None) -> np.ndarray:
    """Return each token's score plus its final weight and the n-gram's end-of-sentence score."""
    totals = tokens["score"] + graph.final[tokens["state"]]
    if lm:
        ending = totals > -np.inf
        histories, inverse = np.unique(tokens["history"][ending], return_inverse=True)
        totals[ending] += np.array([lm.end(history) for history in histories])[inverse]
    return totals
