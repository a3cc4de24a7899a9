"""A grammar compiled into a decoding graph, and the choice between exact and beam search on it."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from seqmodels.base.memory import batch_frames
from seqmodels.base.progress import task
from seqmodels.base.threads import map_in_threads
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search.exact import ExactSearch
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.search.widening import beam_problem, widening_lattice, widening_search
from seqmodels.decoding.transcript import Alignment, Paths
from seqmodels.graphs.grammar import Grammar, LanguageModel, is_large, is_small
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import (
    GARBAGE_WORD,
    UNKNOWN,
    Variants,
    expand_words,
    pronounce,
)
from seqmodels.graphs.minimisation import minimise
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import (
    PronunciationProbs,
    pronunciations_of,
    weighted_variants,
)
from seqmodels.graphs.topology import Topology
from seqmodels.ops.backends import backend_for
from seqmodels.ops.graph import NONE, Graph

if TYPE_CHECKING:
    from seqmodels.decoding.search.beam import Problem
    from seqmodels.decoding.search.lexicon_tree import LexiconTree

MAX_EXACT_UNIT_ARCS = 5000  # for exact search, before units are expanded into states
MAX_EXACT_ARCS = 200_000  # after expansion; DTW templates make a large graph of a small grammar
MAX_EXACT_FRAMES = 6000  # a longer clip is scored in chunks and decoded by beam search
MAX_SCORES = 8_000_000  # frames times columns in one batch


class Search:
    """A grammar compiled into a decoding graph, which can be searched for the best word sequences.

    A small grammar becomes a static graph that includes its word probabilities. A large n-gram
    becomes a `LexiconTree`, and its probabilities are applied during the beam search.

    Args:
        topology: The HMM or CTC topology that expands units into states.
        grammar: The word sequences that may be recognised.
        lexicon: The pronunciations. A word that the lexicon lacks cannot be recognised.
        probs: Pronunciation probabilities, which only a lexicon tree uses.
        scale: The acoustic scale, which also applies to the garbage model's cost.
        open_vocabulary: Whether an n-gram's `<unk>` may be any sequence of letters.
        base: A search whose lexicon tree may be extended, which is faster than compiling one. It
            has the same arguments, except that its words are only the first of this grammar's.
    """

    def __init__(
        self,
        topology: Topology,
        grammar: Grammar,
        lexicon: Lexicon,
        probs: PronunciationProbs | None,
        scale: float,
        open_vocabulary: bool,
        base: Search | None = None,
    ) -> None:
        self.lexicon, self.exact, self._has_garbage = lexicon, False, False
        self.lm: NGram | None = None
        self.tree: LexiconTree | None = None
        self.lm_lookahead: Any = None
        self.acoustic_lookahead: Any = None
        with task("compiling the search"):
            if isinstance(grammar, LanguageModel) and (open_vocabulary or not is_small(grammar)):
                self.lm = grammar.ngram
                sources = topology, self.lm, lexicon, probs, scale
                extended = base._extended_tree(*sources) if base else None
                self.tree = extended or _compile_tree(*sources, open_vocabulary)
                self.graph, self.lm_lookahead = self.tree.graph, self.tree.lm_lookahead
                self.acoustic_lookahead = self.tree.acoustic_lookahead
            else:
                variants = _variants(grammar.words, lexicon, topology)
                units = expand_words(grammar.acceptor(), variants, topology.silence)
                self.graph = topology.compile(units, scale)
                if len(units.arcs) <= MAX_EXACT_UNIT_ARCS:
                    self.graph = minimise(self.graph)
                    self.exact = self.graph.n_arcs <= MAX_EXACT_ARCS
                self._has_garbage = GARBAGE_WORD in variants
        self.arc_words = topology.read_labels(self.graph.label)[1].astype(np.int32)
        self._viterbi = ExactSearch(topology, self.graph, self.arc_words)
        self._rescorer_ids = WeakKeyDictionary[NGram, np.ndarray]()

    def penalised(self, penalty: float) -> Graph:
        """Return the decoding graph with a word insertion penalty applied to each word."""
        return self._viterbi.penalised(penalty)

    def problem(self, model: AcousticModel) -> Problem:
        """Return the graph, n-gram and look-ahead tables for a beam search with a model."""
        return beam_problem(model, self.graph, self.arc_words)._replace(
            lm=self.lm, lm_lookahead=self.lm_lookahead, acoustic_lookahead=self.acoustic_lookahead
        )

    def paths(
        self,
        model: AcousticModel,
        features: Tensor,
        lengths: Tensor,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
        rescorer: NGram | None = None,
        scores: Scores | None = None,
    ) -> Paths:
        """Decode features `[B, T, D]`, and return paths indexed by setting, clip and n-best rank.

        Each of `settings` is an LM weight, insertion penalty and beam. The search is exact for the
        single best path of short clips in a small graph. Otherwise it is a beam search. To try
        several settings, or to rescore with the n-gram `rescorer`, a lattice is generated with the
        first setting and then searched with each. `scores`, if given, replace the model's.
        """
        if scores is None and features.shape[1] <= MAX_EXACT_FRAMES:
            scores = model(features, lengths)
        # Exact confidences sum over paths, and the garbage model's many paths would outweigh words.
        needs_lattice = n_best != 1 or rescorer or (confidences and self._has_garbage)
        if scores is not None and self.exact and not needs_lattice:
            return [self._viterbi.paths(model, scores, w, confidences) for w in settings]
        # A small graph can afford a beam so wide that it seldom loses the best path.
        settings = [replace(w, beam=2 * w.beam) if self.exact else w for w in settings]
        full = self.problem(model)
        done: dict[int, list] = {}
        if scores is not None and backend_for(scores.values.device) == "triton":
            from seqmodels.decoding.search.on_device import device_paths  # slow to import

            rescored = partial(self._with_rescorer, rescorer=rescorer)
            options = n_best, confidences, rescored if rescorer or len(settings) > 1 else None
            done = device_paths(full, scores.values, scores.lengths, settings, *options)
        sizes = lengths.tolist()  # on a GPU this waits for the scores, so any thread may read them

        def paths_of(row: int) -> list[list[Alignment]]:
            def chunks() -> Iterable[Tensor]:
                if scores is None:
                    return _tracked_scores(model, features[row, : sizes[row]])
                return [scores.values[row, : int(scores.lengths[row])]]

            lattice = None
            if rescorer or (len(settings) > 1 and scores is not None):
                lattice = widening_lattice(full, chunks, settings[0])
            problem = self._with_rescorer(lattice, rescorer) if lattice else full
            return [widening_search(problem, chunks, w, n_best, confidences) for w in settings]

        rows = [row for row in range(len(sizes)) if row not in done]
        done.update(zip(rows, map_in_threads(paths_of, rows), strict=True))
        return [[done[row][n] for row in range(len(sizes))] for n in range(len(settings))]

    def _extended_tree(
        self,
        topology: Topology,
        lm: NGram,
        lexicon: Lexicon,
        probs: PronunciationProbs | None,
        scale: float,
    ) -> LexiconTree | None:
        """Return the lexicon tree with the words and pronunciations that it lacks, if possible."""
        if not (self.tree and self.lm):
            return None
        n_old = len(self.lm.words)
        changed = {
            number: word
            for number, word in enumerate(lm.words)
            if number >= n_old or lexicon.get(word) is not self.lexicon.get(word)
        }
        pairs = zip(changed.items(), _variants([*changed.values()], lexicon, topology), strict=True)
        new = {p for (n, word), own in pairs for p in weighted_variants(word, n, own, probs)}
        old = {entry for entry in self.tree.pronunciations if entry.word in changed}
        return self.tree.extended(topology, lm, list(new - old), scale) if old <= new else None

    def _with_rescorer(self, lattice: Problem, rescorer: NGram | None) -> Problem:
        """Prepare a lattice for rescoring: swap in the n-gram `rescorer`, and renumber the words.

        A word that `rescorer` lacks counts as its `<unk>`, and is forbidden if it has none. Without
        a `rescorer`, the lattice is returned unchanged.
        """
        if not (rescorer and self.lm):
            return lattice
        if rescorer not in self._rescorer_ids:
            ids = {word: index for index, word in enumerate(rescorer.words)}
            mapped = (ids.get(word, ids.get(UNKNOWN, NONE)) for word in self.lm.words)
            self._rescorer_ids[rescorer] = np.array([*mapped, NONE], np.int32)  # NONE stays NONE
        words = self._rescorer_ids[rescorer][lattice.arc_words]
        forbidden = np.where((lattice.arc_words != NONE) & (words == NONE), -np.inf, 0)
        graph = replace(lattice.graph, weight=lattice.graph.weight + forbidden)
        return lattice._replace(graph=graph, arc_words=words, lm=rescorer)


def _compile_tree(
    topology: Topology,
    lm: NGram,
    lexicon: Lexicon,
    probs: PronunciationProbs | None,
    scale: float,
    open_vocabulary: bool,
) -> LexiconTree:
    from seqmodels.decoding.search.lexicon_tree import LexiconTree  # slow to import
    from seqmodels.decoding.search.tree_cache import cached_tree

    def make() -> LexiconTree:
        entries = pronunciations_of(lm.words, _variants(lm.words, lexicon, topology), probs)
        return LexiconTree.of(topology, lm, entries, scale, open_vocabulary)

    return cached_tree(make, topology, lm, lexicon, probs, scale, open_vocabulary)


def _variants(words: Sequence[str], lexicon: Lexicon, topology: Topology) -> list[Variants]:
    known = pronounce(words, lexicon, topology.units, guess=False)
    return [known.get(word, ()) for word in words]


def _tracked_scores(model: AcousticModel, features: Tensor) -> Iterator[Tensor]:
    """Yield a long clip's scores in chunks, and report the share that has been searched."""
    with task("searching a long recording", model.n_frames(len(features))) as advance:
        for chunk in model.chunked_scores(features):
            yield chunk
            advance(len(chunk))


class SearchCache:
    """A cache of the two decoding graphs that one recogniser has used most recently.

    Decoding needs one graph, and the first pass of speaker adaptation may need another. A deep
    copy or a pickle of the cache is empty.

    Args:
        base: For a recogniser with hot words, the cache, grammar and lexicon of the one without
            them. Its graphs are compiled once, and extended for each list of hot words.
    """

    def __init__(self, base: tuple[SearchCache, Grammar, Lexicon] | None = None) -> None:
        self._base = base
        self._searches: dict[tuple, Search] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return SearchCache, ()

    def get(
        self,
        topology: Topology,
        grammar: Grammar,
        lexicon: Lexicon,
        probs: PronunciationProbs | None,
        lm_weight: float,
        open_vocabulary: bool = False,
    ) -> Search:
        """Return the grammar and lexicon compiled into a `Search`, reusing a recent one if any."""
        # Only the garbage model's cost ties a compiled graph to the language-model weight.
        scale = 1 / lm_weight if UNKNOWN in lexicon else 1
        # A search keeps its lexicon alive, so no other lexicon can get the same id.
        key = topology, grammar, id(lexicon), probs, scale, open_vocabulary
        with self._lock:  # threads that start together compile the graph once
            if (search := self._searches.get(key)) is None:
                base = None
                if self._base and topology.is_graftable and _extends(grammar, self._base[1]):
                    cache, old_grammar, old_lexicon = self._base
                    base = cache.get(
                        topology, old_grammar, old_lexicon, probs, lm_weight, open_vocabulary
                    )
                search = Search(topology, grammar, lexicon, probs, scale, open_vocabulary, base)
            others = [entry for entry in self._searches.items() if entry[0] != key]
            self._searches = dict([*others[-1:], (key, search)])
        return search


def _extends(grammar: Grammar, base: Grammar) -> bool:
    """Return whether `base` is a large n-gram whose words are the first of `grammar`'s."""
    return is_large(base) and grammar.words[: len(base.words)] == base.words


def frames_per_batch(model: AcousticModel) -> int:
    """Return how many frames to decode in one batch, given the model's size and device."""
    n_columns, device = model.topology.n_columns, model.front_end.mean.device
    return batch_frames(device, n_columns, min(MAX_EXACT_FRAMES, MAX_SCORES // n_columns))
