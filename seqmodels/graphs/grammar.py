"""Word-level grammars (Kaldi's G): a list of phrases, a word loop, or an n-gram language model.

Each has its `words`, an `acceptor` over their indices, and a sentence's `log_probability`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from seqmodels.base.serialisation import Serialisable
from seqmodels.graphs.acceptor import Acceptor, Arc
from seqmodels.graphs.ngram import NGram

# An n-gram with more word arcs than this is applied during the search instead of compiled.
MAX_COMPILED_WORD_ARCS = 1000


@dataclass(frozen=True, eq=False)
class Phrases(Serialisable):
    """A grammar that accepts exactly one of the listed word sequences, all equally likely.

    Attributes:
        phrases: The word sequences.
        typed: The text, as a user wrote it, of which each sequence is a reading. Empty by default.
        reject: Whether a recogniser gives no words for speech that matches none of the phrases. By
            default it chooses the nearest, as a test on a closed set needs.
    """

    phrases: tuple[tuple[str, ...], ...]
    typed: tuple[str, ...] = ()
    reject: bool = False

    @cached_property
    def typed_by_words(self) -> dict[tuple[str, ...], str]:
        """The written text of each word sequence, if it is known."""
        return dict(zip(self.phrases, self.typed, strict=False))

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(sorted({word for phrase in self.phrases for word in phrase}))

    def acceptor(self) -> Acceptor:
        index = {word: number for number, word in enumerate(self.words)}
        graph = Acceptor(start={(): -math.log(len(self.phrases))}, final={"end": 0.0})
        arcs: dict[Arc, None] = {}
        for phrase in self.phrases:
            if not phrase:
                graph.final[()] = 0.0
            for place, word in enumerate(phrase, 1):
                end = "end" if place == len(phrase) else phrase[:place]
                arcs[Arc(phrase[: place - 1], end, index[word])] = None
        graph.arcs = list(arcs)
        return graph

    def log_probability(self, sentence: Sequence[str]) -> float:
        return -math.log(len(self.phrases)) if tuple(sentence) in self.phrases else -math.inf


@dataclass(frozen=True, eq=False)
class WordLoop(Serialisable):
    """A grammar that accepts any sequence of the listed words, each word equally likely."""

    words: tuple[str, ...]

    @property
    def n_arcs(self) -> int:
        return len(self.words)

    def acceptor(self) -> Acceptor:
        weight = -math.log(len(self.words))
        arcs = [Arc(0, 0, word, weight) for word in range(len(self.words))]
        return Acceptor(arcs, {0: 0.0}, {0: 0.0})

    def log_probability(self, sentence: Sequence[str]) -> float:
        known = set(sentence) <= set(self.words)
        return -len(sentence) * math.log(len(self.words)) if known else -math.inf


@dataclass(frozen=True, eq=False)
class LanguageModel(Serialisable):
    """A grammar that weights word sequences with a back-off n-gram."""

    ngram: NGram

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(self.ngram.words)

    @property
    def n_arcs(self) -> int:
        return self.ngram.n_states * len(self.words)

    def log_probability(self, sentence: Sequence[str]) -> float:
        total, state = 0.0, self.ngram.start_state
        for word in sentence:
            if word not in self._index:
                return -math.inf
            weight, state = self.ngram.step(state, self._index[word])
            total += weight
        return total + self.ngram.end(state)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words)}

    def acceptor(self) -> Acceptor:
        """Return the n-gram as an acceptor with an arc for every word in every history.

        It has no back-off arcs, since those would give some sentences several paths.
        """
        graph = Acceptor(start={self.ngram.start_state: 0.0})
        states = [self.ngram.start_state]
        for state in states:
            graph.final[state] = self.ngram.end(state)
            for word in range(len(self.words)):
                weight, following = self.ngram.step(state, word)
                graph.arcs.append(Arc(state, following, word, weight))
                if following not in states:
                    states.append(following)
        return graph


Grammar = Phrases | WordLoop | LanguageModel


def is_small(grammar: Grammar) -> bool:
    """Return whether a grammar is a phrase list, or has at most 1,000 word arcs when expanded.

    Such a grammar is compiled into a static graph, for decoding or as an MMI denominator.
    """
    return isinstance(grammar, Phrases) or grammar.n_arcs <= MAX_COMPILED_WORD_ARCS


def is_large(grammar: Grammar) -> bool:
    """Return whether a grammar is an n-gram whose histories times words exceed 1,000.

    It is not compiled into a static graph, but applied during beam search over a lexicon tree.
    """
    return isinstance(grammar, LanguageModel) and not is_small(grammar)
