"""The best words for frame scores: exactly on a small grammar's graph, by beam search otherwise.

A path scores (frame scores + learned transitions) / lm_weight + log P(words) - penalty per word.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import batch_frames
from seqmodels.base.progress import task
from seqmodels.base.serialisation import Serialisable
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.graphs.builder import minimise, share_beginnings
from seqmodels.graphs.grammar import Grammar, LanguageModel, is_small
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import (
    ANY_SPEECH,
    UNKNOWN,
    Pronunciation,
    Variants,
    pronounce,
    spell,
    spell_as_tree,
)
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.open_vocabulary import add_letter_loop
from seqmodels.graphs.pronunciation_probs import PronunciationProbs, pronunciations_of
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

if TYPE_CHECKING:  # their kernels load only when a beam search runs
    from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
    from seqmodels.decoding.search.beam import Problem
    from seqmodels.decoding.search.lm_lookahead import LookAhead

Chunks = Callable[[], Iterable[Tensor]]  # gives a clip's scores in consecutive pieces [t,U]
Paths = list[list[list[Alignment]]]  # for each setting of the weights and each clip, the best first

WIDENINGS = (1, 4, np.inf)
LATTICE_BEAM = 60.0
SHARED_STATES = 3  # of a unit's beginning, among its right contexts
MAX_EXACT_UNIT_ARCS = 5000
MAX_EXACT_ARCS = 200_000  # templates make a large graph of a small grammar
MAX_EXACT_FRAMES = 6000
MAX_SCORES = 8_000_000  # frames times columns in one batch


@dataclass(frozen=True)
class Weights(Serialisable):
    lm_weight: float = 12.0
    penalty: float = 0.0
    beam: float = 16.0
    forward: bool = False  # whether the words' forward probability chooses, and not their best path

    def __post_init__(self) -> None:
        numbers = all(isinstance(value, int | float) for value in vars(self).values())
        if not (numbers and 0 < self.lm_weight < np.inf and self.beam > 0):
            raise SeqmodelsError(f"expected numbers, with lm_weight and beam above 0, got {self}")


FOR_LARGE = Weights(lm_weight=20.0, penalty=1.0, beam=14.0)  # where a large grammar's tuning starts


class LexiconTree(NamedTuple):
    """A loop over a large vocabulary, whose weights an n-gram gives during the search."""

    graph: Graph
    look: LookAhead
    sketch: LookaheadGraph

    @classmethod
    def of(
        cls,
        topology: Topology,
        lm: NGram,
        pronunciations: list[Pronunciation],
        scale: float,
        spells: bool = False,
    ) -> LexiconTree:
        """If it `spells`, the n-gram's `<unk>` may be any letters."""
        from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
        from seqmodels.decoding.search.lm_lookahead import LookAhead

        words = np.array([own.word for own in pronunciations], np.int64)
        tree = spell_as_tree(pronunciations, topology.silence, 1 + topology.has_right_context)
        if spells:
            add_letter_loop(tree, topology.units, (own.units for own in pronunciations), len(words))
            words = np.append(words, lm.words.index(UNKNOWN))
        graph = share_beginnings(topology.compile(tree, scale), SHARED_STATES)
        ranks = topology.read_labels(graph.label)[1]
        labels = topology.with_words(graph.label, np.append(words, NONE)[ranks])
        look = LookAhead.of(graph, ranks, words, lm)
        sketch = LookaheadGraph.of(graph, topology.unit_of_column)
        return cls(replace(graph, label=labels), look, sketch)


class Search:
    """A grammar compiled for a topology. `variants` has an entry for each of its words."""

    def __init__(
        self,
        topology: Topology,
        grammar: Grammar,
        variants: Sequence[Variants],
        scale: float,
        habits: PronunciationProbs | None = None,
        spells: bool = False,
    ) -> None:
        self.topology, self.exact = topology, False
        self.lm: NGram | None = None
        self.look: LookAhead | None = None
        self.sketch: LookaheadGraph | None = None
        with task("compiling the search"):
            if isinstance(grammar, LanguageModel) and (spells or not is_small(grammar)):
                spoken, self.lm = pronunciations_of(grammar.words, variants, habits), grammar.ngram
                self.graph, self.look, self.sketch = LexiconTree.of(
                    topology, self.lm, spoken, scale, spells
                )
            else:
                units = spell(grammar.acceptor(), variants, topology.silence)
                self.graph = topology.compile(units, scale)
                if len(units.arcs) <= MAX_EXACT_UNIT_ARCS:
                    self.graph = minimise(self.graph)
                    self.exact = self.graph.n_arcs <= MAX_EXACT_ARCS
        self.arc_words = topology.read_labels(self.graph.label)[1].astype(np.int32)
        self._has_garbage = ANY_SPEECH in variants
        self._penalised = {0.0: self.graph}

    def penalised(self, penalty: float) -> Graph:
        if penalty not in self._penalised:
            weight = self.graph.weight - penalty * (self.arc_words != NONE)
            self._penalised = {penalty: replace(self.graph, weight=weight)}
        return self._penalised[penalty]

    def paths(
        self,
        model: AcousticModel,
        features: Tensor,
        lengths: Tensor,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
        rescorer: NGram | None = None,
    ) -> Paths:
        """Up to `n_best` paths of each clip.

        A beam search runs once, with the first settings. The others, and a `rescorer` in place of
        the language model, choose among the word sequences of its lattice.
        """
        scores = model(features, lengths) if features.shape[1] <= MAX_EXACT_FRAMES else None
        # The garbage model has so many paths that their sum would outweigh any word.
        by_sums = not (confidences and self._has_garbage)
        if scores is not None and self.exact and n_best == 1 and by_sums and not rescorer:
            return [self._exactly(model, scores, weights, confidences) for weights in settings]
        # A small graph can afford a beam that seldom loses the exact result.
        settings = [replace(w, beam=2 * w.beam) if self.exact else w for w in settings]
        problem = beam_problem(model, self.graph, self.arc_words)._replace(
            lm=self.lm, look=self.look, sketch=self.sketch
        )
        found: Paths = [[] for _ in settings]
        for row, length in enumerate(lengths.tolist()):

            def chunks(row: int = row, length: int = length) -> Iterable[Tensor]:
                if scores is None:
                    return model.chunked_scores(features[row, :length])
                return [scores.values[row, : int(scores.lengths[row])]]

            own = problem
            if rescorer or (len(settings) > 1 and scores is not None):
                own = self._lattice(problem, chunks, settings[0], rescorer)
            for paths, weights in zip(found, settings, strict=True):
                paths.append(widening_search(own, chunks, weights, n_best, confidences))
        return found

    def _lattice(
        self, problem: Problem, chunks: Chunks, weights: Weights, rescorer: NGram | None
    ) -> Problem:
        from seqmodels.decoding.search.beam import lattice_of

        for widening in WIDENINGS:
            scores = (chunk.cpu().numpy() for chunk in chunks())
            if lattice := lattice_of(_weighed(problem, weights), scores, widening * weights.beam):
                break
        else:
            return problem
        if not (rescorer and self.lm):
            return lattice
        numbers = _renumbering(self.lm, rescorer)[lattice.arc_words]
        barred = np.where((lattice.arc_words != NONE) & (numbers == NONE), -np.inf, 0)
        graph = replace(lattice.graph, weight=lattice.graph.weight + barred)
        return lattice._replace(graph=graph, arc_words=numbers, lm=rescorer)

    def _exactly(
        self,
        model: AcousticModel,
        scores: Scores,
        weights: Weights,
        confidences: bool,
    ) -> list[list[Alignment]]:
        graph, scale = self.penalised(weights.penalty), 1 / weights.lm_weight
        best = model.best_path(scores, graph, scale)
        alignments = Alignment.of_batch(best, [graph] * len(best.score), scores.lengths)
        found = [[alignment] if alignment else [] for alignment in alignments]
        if confidences:
            marked, pairs = self._word_columns
            copies = scores.values[..., torch.from_numpy(pairs[0]).to(scores.values.device)]
            widened = replace(scores, values=torch.cat([scores.values, copies], 2))
            shares = model.posteriors(widened, replace(graph, column=marked), scale).columns
            beginnings = shares[..., scores.values.shape[2] :].cpu().numpy()
            for paths, clip in zip(found, beginnings, strict=True):
                paths[:] = [self._with_confidences(path, clip, pairs[1]) for path in paths]
        return found

    @cached_property
    def _word_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give word arcs columns of their own, so that column posteriors say when a word begins.

        Returns each arc's new column [A], and each added column's (old column, word) [2,N].
        """
        named = self.arc_words != NONE
        both = np.stack([self.graph.column[named], self.arc_words[named]])
        pairs, index = np.unique(both, axis=1, return_inverse=True)
        columns = self.graph.column.copy()
        columns[named] = self.topology.n_columns + index
        return columns, pairs

    def _with_confidences(
        self, path: Alignment, beginnings: np.ndarray, words: np.ndarray
    ) -> Alignment:
        """A word's confidence is the chance that it begins near where the path has it begin."""
        spans = word_spans(path.labels, self.topology)
        edges = [0, *((first + end) // 2 for _, first, end in spans[:-1]), len(path.labels)]
        chances = [
            min(1.0, beginnings[edges[place] : edges[place + 1], words == word].sum())
            for place, (word, _, _) in enumerate(spans)
        ]
        return path._replace(confidences=chances)


class SearchCache:
    """The compiled search graphs of one decoder. A deep copy or a pickle starts empty."""

    def __init__(self) -> None:
        # Decoding needs one graph, and the first pass of speaker adaptation may need another.
        self._compile = lru_cache(maxsize=2)(_compile_search)

    def __reduce__(self) -> tuple[type, tuple]:
        return SearchCache, ()

    def get(
        self,
        topology: Topology,
        grammar: Grammar,
        lexicon: Lexicon,
        habits: PronunciationProbs | None,
        lm_weight: float,
        spells: bool = False,
    ) -> Search:
        """Return the search for this grammar and topology, compiling it on first use."""
        # Only the garbage model's cost ties a compiled graph to the language-model weight.
        scale = 1 / lm_weight if UNKNOWN in lexicon else 1
        return self._compile(topology, grammar, _LexiconKey(lexicon), habits, scale, spells)


@dataclass(frozen=True, eq=False)
class _LexiconKey:
    """A lexicon as a key, by its identity."""

    lexicon: Lexicon

    def __hash__(self) -> int:
        return id(self.lexicon)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _LexiconKey) and other.lexicon is self.lexicon


def _compile_search(
    topology: Topology,
    grammar: Grammar,
    key: _LexiconKey,
    habits: PronunciationProbs | None,
    scale: float,
    spells: bool,
) -> Search:
    # Only what the lexicon holds is recognised; `with_grammar` has filled it.
    known = pronounce(grammar.words, key.lexicon, topology.units, guess=False)
    variants = [known.get(word, ()) for word in grammar.words]
    return Search(topology, grammar, variants, scale, habits, spells)


@lru_cache(maxsize=1)
def _renumbering(old: NGram, new: NGram) -> np.ndarray:
    """Each old word's number in the new model, or that of its `<unk>`; NONE stays NONE."""
    numbers = {word: number for number, word in enumerate(new.words)}
    unknown = numbers.get(UNKNOWN, NONE)
    return np.array([*(numbers.get(word, unknown) for word in old.words), NONE], np.int32)


def beam_problem(model: AcousticModel, graph: Graph, arc_words: np.ndarray) -> Problem:
    from seqmodels.decoding.search.beam import Problem

    return Problem(graph, arc_words, model.transitions().numpy(force=True))


def _weighed(problem: Problem, weights: Weights) -> Problem:
    return problem._replace(scale=1 / weights.lm_weight, penalty=weights.penalty)


def widening_search(
    problem: Problem, chunks: Chunks, weights: Weights, n_best: int = 1, confidences: bool = False
) -> list[Alignment]:
    """Beam search, tried again with wider beams if it loses the clip."""
    from seqmodels.decoding.search.beam import beam_search

    if problem.frames is not None:  # a lattice has no look-ahead, so its words' costs come at once
        weights = replace(weights, beam=LATTICE_BEAM)
    for widening in WIDENINGS:
        # The last try is limited only by the number of tokens, so it cannot keep every alternative.
        beam, wanted = widening * weights.beam, n_best if widening < np.inf else 1
        scores = (chunk.cpu().numpy() for chunk in chunks())
        weighed = _weighed(problem, weights)
        if found := beam_search(weighed, scores, beam, n_best=wanted, confidences=confidences):
            return [Alignment.along(problem.graph, *hypothesis) for hypothesis in found]
    return []


def frames_per_batch(model: AcousticModel) -> int:
    n_columns, device = model.topology.n_columns, model.front_end.mean.device
    return batch_frames(device, n_columns, min(MAX_EXACT_FRAMES, MAX_SCORES // n_columns))
