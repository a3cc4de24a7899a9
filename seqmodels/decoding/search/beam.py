"""Time-synchronous Viterbi beam search, with an n-gram language model applied on the fly."""

import threading
from collections.abc import Iterable
from contextlib import nullcontext
from operator import is_
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
from seqmodels.decoding.search.lattice import Lattice
from seqmodels.decoding.search.lm_lookahead import ANY_WORD, LookAhead
from seqmodels.decoding.search.pruning import Limits
from seqmodels.decoding.search.token_passing import ARC, TOKEN, Automaton, Network, advance
from seqmodels.decoding.search.weights import MAX_ACTIVE
from seqmodels.graphs.ngram import NGram
from seqmodels.ops.graph import NONE, Graph

BEAM = 16.0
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


class BeamSearch:
    """A token-passing beam search over one utterance, which advances as frames arrive.

    Call `advance` with each chunk of scores, then `close`, and then `hypotheses`. Searches of one
    graph may run on different threads at once.

    Args:
        problem: The graph, language model and weights.
        beam: Tokens further than this below a frame's best are pruned.
        max_active: The most tokens to keep at each frame.
        width: The lattice keeps the paths within this many nats of the best.
        other_words_only: Whether the lattice omits worse paths with the same words as a better one.
        history: The n-gram state to start in. By default, that of the start of a sentence.

    Attributes:
        lattice: The paths so far.
        score: After `close`, the log score of the best path.
    """

    def __init__(
        self,
        problem: Problem,
        beam: float = BEAM,
        max_active: int = MAX_ACTIVE,
        width: float = 0.0,
        other_words_only: bool = False,
        history: int | None = None,
    ) -> None:
        graph, lm, index = problem.graph, problem.lm, _index_of(problem)
        index.check(problem.transitions, lm)
        self.problem, self._index, self.score = problem, index, -np.inf
        fewest = min(MIN_ACTIVE, max_active) if problem.acoustic_lookahead else 0
        most = min(max_active, 2**31)
        self._limits = Limits(float(beam), int(fewest), int(most), float(width), other_words_only)

        learned = np.asarray(problem.transitions[: index.n_transitions], np.float64)
        transitions = np.append(learned * problem.scale, 0.0)
        arcs = index.first_arc, index.arcs, index.ids
        lm_arrays = _automaton(lm), LookAhead.none()
        weights = float(problem.scale), float(problem.penalty)
        self._network = Network(*arcs, transitions, *lm_arrays, *weights)

        self._tokens = tokens = np.zeros(len(index.starts), TOKEN)
        tokens["state"], tokens["score"] = index.starts, graph.start[index.starts]
        if lm:
            tokens["history"] = lm.start_state if history is None else history
        self.lattice = Lattice(len(tokens), width)

    def advance(self, scores: np.ndarray, n_ahead: int = 0) -> bool:
        """Consume the next frames' scores `[t, U]`, and return whether any token survives.

        The last `n_ahead` rows serve only for acoustic look-ahead, and must be passed again.
        """
        problem, lattice, network = self.problem, self.lattice, self._network
        if problem.lm_lookahead:
            network = network._replace(lookahead=self._index.thread_lookahead())
        rest = self._index.checked_scores(scores)
        futures = np.zeros((len(rest), 1), np.float32)
        if problem.acoustic_lookahead:
            futures = problem.acoustic_lookahead.futures(rest, network.transitions, problem.scale)
        rest = rest[: len(rest) - n_ahead]
        while len(rest):
            room, position = lattice.buffer[lattice.n_links :], (lattice.n_frames, lattice.n_nodes)
            self._tokens, n_frames, n_links, n_nodes, needed = advance(
                network, rest, futures, self._tokens, room, *position, self._limits
            )
            if len(self._tokens) == 0:
                return False
            lattice.n_frames += n_frames
            lattice.n_links += n_links
            lattice.n_nodes += n_nodes
            if needed:
                lattice.make_room(needed, len(self._tokens))
            rest, futures = rest[n_frames:], futures[n_frames:]
        return True

    def partial_path(self) -> np.ndarray:
        """Return the arcs `[T]` of the best path so far, which may end in any state."""
        lattice, scores = self.lattice, self._tokens["score"]
        node = lattice.n_nodes - len(scores) + int(scores.argmax())
        return lattice.traceback(node)

    def final_cost(self) -> float:
        """Return how far the best token in a final state is below the best of all, in nats."""
        scores = self._tokens["score"] - self._tokens["future"]
        is_final = self.problem.graph.final[self._tokens["state"]] > -np.inf
        return float(scores.max() - scores[is_final].max(initial=-np.inf))

    def close(self, anywhere: bool = False) -> bool:
        """Finish the lattice, and return whether it has a path. If not, the search stays open.

        Paths end in a final state and at the end of a sentence, or with `anywhere`, as they are.
        """
        tokens, graph, lm = self._tokens, self.problem.graph, self.problem.lm
        totals = tokens["score"] if anywhere else _final_scores(tokens, graph, lm)
        self.score = float(totals.max(initial=-np.inf))
        if self.score > -np.inf:
            self.lattice.close(self.score - totals)
        return self.score > -np.inf

    def hypotheses(self, n_best: int = 1, confidences: bool = False) -> list[Hypothesis]:
        """Return the best path of each of the `n_best` best word sequences, after `close`."""
        lattice, words, best = self.lattice, self.problem.arc_words, self.score
        return [
            Hypothesis(arcs, best - gap, lattice.confidences(words, arcs) if confidences else None)
            for arcs, gap in lattice.best_paths(words, n_best)
        ]

    def lattice_problem(self) -> Problem:
        """Return a copy of the problem whose graph is the lattice, after `close`."""
        small, links = self.lattice.as_graph(self.problem.graph)
        words, frames = self.problem.arc_words[links["arc"]], links["frame"]
        return self.problem._replace(
            graph=small, arc_words=words, lm_lookahead=None, frames=frames, acoustic_lookahead=None
        )


def lattice_width(beam: float, n_best: int, confidences: bool) -> float:
    """Return the width of the lattice that an n-best list or word confidences need."""
    return beam if n_best > 1 else CONFIDENCE_WIDTH if confidences else 0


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
    search = BeamSearch(problem, beam, max_active, lattice_width(beam, n_best, confidences))
    if not (all(map(search.advance, scores)) and search.close()):
        return []
    return search.hypotheses(n_best, confidences)


def lattice_of(
    problem: Problem,
    scores: Iterable[np.ndarray],
    beam: float,
    width: float = LATTICE_WIDTH,
    max_active: int = MAX_ACTIVE,
) -> Problem | None:
    """Run a beam search, and return a copy of `problem` whose graph is the resulting lattice.

    The lattice contains the word sequences within `width` nats of the best. Searching it again,
    with other weights or another language model, is fast. Return None if no complete path survives.
    """
    search = BeamSearch(problem, beam, max_active, width, other_words_only=True)
    if not (all(map(search.advance, scores)) and search.close()):
        return None
    return search.lattice_problem()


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
        self.sources, self._tables = (arc_words, tables, reduced), tables
        self._of_thread = threading.local()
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
        self.arcs["transition"] %= self.n_transitions + 1  # NONE becomes the index after the last

    def check(self, transitions: np.ndarray, lm: NGram | None) -> None:
        """Raise `SeqmodelsError` if an arc refers to a transition or a word that does not exist."""
        if len(transitions) < self.n_transitions:
            cause = f"expected {self.n_transitions} transitions"
            raise SeqmodelsError(f"{cause}, got {len(transitions)}")
        if lm and self.last_word >= len(lm.words):
            cause = f"an arc has word {self.last_word}"
            raise SeqmodelsError(f"{cause}, but the n-gram has {len(lm.words)} words")

    def thread_lookahead(self) -> LookAhead:
        """Return the look-ahead tables with a cache that only the current thread writes to."""
        if not hasattr(self._of_thread, "tables"):
            assert self._tables
            self._of_thread.tables = self._tables._replace(cache=self._tables.cache.copy())
        return self._of_thread.tables

    def checked_scores(self, chunk: np.ndarray) -> np.ndarray:
        """Return scores `[t, U]` as a contiguous float array, after checking their shape."""
        scores = np.ascontiguousarray(chunk, np.result_type(chunk, np.float32))
        if scores.ndim != 2 or scores.shape[1] < self.n_columns:
            expected = f"chunks of scores [frames, {self.n_columns}]"
            raise SeqmodelsError(f"expected {expected}, got {scores.shape}")
        return scores


_INDICES, _INDEXING = WeakKeyDictionary[Graph, _ArcIndex](), threading.Lock()


def _index_of(problem: Problem) -> _ArcIndex:
    """Return the cached index of a problem's arcs. Threads that start together build it once."""
    sources = problem.arc_words, problem.lm_lookahead, problem.acoustic_lookahead
    with _INDEXING if problem.frames is None else nullcontext():  # no two share a lattice
        index = _INDICES.get(problem.graph)
        if index is None or not all(map(is_, index.sources, sources)):
            index = _INDICES[problem.graph] = _ArcIndex(problem.graph, *sources)
    return index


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
