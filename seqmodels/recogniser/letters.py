"""A recogniser on a CTC model of letters, which can say words that no lexicon holds."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.text.words import fold_word
from seqmodels.decoding.search.graph_search import Weights
from seqmodels.decoding.search.greedy import Greedy
from seqmodels.decoding.transcript import Alignment, Transcript, word_spans
from seqmodels.features.clips import ClipSet
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.grammar import Grammar, LanguageModel, WordLoop
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import UNKNOWN
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.open_vocabulary import with_unknown
from seqmodels.objectives.ctc import ctc_loss
from seqmodels.ops.batch import GraphBatch
from seqmodels.recogniser.batched import Sentences
from seqmodels.recogniser.recogniser import Recogniser

ANY_WORDS = WordLoop((UNKNOWN,))
MARGIN = 10  # frames on each side of a word in which a rival spelling may have more letters


class LetterRecogniser(Recogniser):
    """With the grammar ANY_WORDS it decodes greedily. With a language model, a word may also be
    spelled out, and `unknown_rate` is the unigram probability of that; 0 forbids it."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        grammar: Grammar,
        weights: Weights,
        min_fit: float = -np.inf,
        rescorer: NGram | None = None,
        unknown_rate: float = 0.0,
    ) -> None:
        super().__init__(model, lexicon, grammar, weights, min_fit=min_fit, rescorer=rescorer)
        self.unknown_rate = unknown_rate

    def with_grammar(
        self,
        words: Iterable[str] | None = None,
        phrases: Iterable[str] | None = None,
        language_model: str | os.PathLike | NGram | None = None,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        garbage: bool = False,
        **weights: Any,
    ) -> Recogniser:
        """As for any recogniser. `unknown_rate` may be set too."""
        rate = weights.pop("unknown_rate", self.unknown_rate)
        if not (isinstance(rate, int | float) and 0 <= rate <= 1):
            raise SeqmodelsError(f"expected an unknown_rate from 0 to 1, got {rate!r}")
        if garbage and self._is_greedy and words is phrases is language_model is None:
            raise SeqmodelsError("garbage needs words, phrases or a language model to stand beside")
        other = super().with_grammar(words, phrases, language_model, lexicon, garbage, **weights)
        assert isinstance(other, LetterRecogniser)
        other.unknown_rate = rate
        is_new = other.grammar is not self.grammar or rate != self.unknown_rate
        if is_new and isinstance(other.grammar, LanguageModel):
            other.grammar = LanguageModel(other._with_unknown(other.grammar.ngram))
            other.rescorer = other.rescorer and other._with_unknown(other.rescorer)
        return other

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> Recogniser:
        other = super().with_rescoring(language_model)
        other.rescorer = other.rescorer and self._with_unknown(other.rescorer)
        return other

    @property
    def _is_greedy(self) -> bool:
        return isinstance(self.grammar, WordLoop) and self.grammar.words == ANY_WORDS.words

    @property
    def _spells(self) -> bool:
        """The garbage model, if it has been asked for, takes unknown words instead."""
        is_open = self.unknown_rate > 0 and UNKNOWN not in self.lexicon
        return is_open and isinstance(self.grammar, LanguageModel)

    @property
    def _topology(self) -> CTC:
        assert isinstance(self.model.topology, CTC)
        return self.model.topology

    def _with_unknown(self, ngram: NGram) -> NGram:
        return with_unknown(ngram, self.unknown_rate) if self._spells else ngram

    def _search(self, model: AcousticModel, weights: Weights) -> Any:
        if self._is_greedy:
            return Greedy(self._topology)
        return self._searches.get(
            model.topology, self.grammar, self.lexicon, self.habits, weights.lm_weight, self._spells
        )

    def _competition(self, sentences: Sentences) -> tuple[GraphBatch, GraphBatch]:
        if not self._is_greedy:
            return super()._competition(sentences)
        return self._graphs(sentences), GraphBatch.of([self._grammar_graph()] * len(sentences))

    def _read(
        self, path: Alignment, speech: ClipSet, item: int, words: Sequence[str]
    ) -> Transcript:
        """A word that was spelled out gets its letters as its text."""
        result, topology = super()._read(path, speech, item, words), self._topology
        spans, units = word_spans(path.labels, topology), topology.read_labels(path.labels)[0]
        found, scores = list(result.words), None
        for place, (word, first, end) in enumerate(spans):
            frames = first + np.flatnonzero(units[first:end] >= len(FILLERS))
            if words[word] != UNKNOWN or not len(frames):
                continue
            if scores is None:
                with torch.no_grad():
                    features = speech.features([item], self.model.front_end)[0][0]
                    scores = torch.cat(list(self.model.chunked_scores(features))).cpu()
            before = spans[place - 1][2] if place else 0
            after = spans[place + 1][1] if place + 1 < len(spans) else len(scores)
            low, high = max(before, first - MARGIN), min(after, end + MARGIN)
            inside = slice(first - low, end - low)
            chance = _spelling_posterior(scores[low:high], inside, path.columns[frames], topology)
            text, own = "".join(topology.units[unit] for unit in units[frames]), found[place]
            chance *= 1.0 if own.confidence is None else own.confidence
            found[place] = replace(own, text=fold_word(text), confidence=chance)
        return replace(result, words=tuple(found))


def _spelling_posterior(scores: Tensor, inside: slice, columns: np.ndarray, topology: CTC) -> float:
    """The chance that the frames [T,U] say just these columns. Outside the word's own frames, a
    separator counts as a blank."""
    merged = scores.clone()
    if topology.separator is not None:
        merged[:, topology.blank] = scores[:, [topology.blank, topology.separator]].logsumexp(1)
        merged[inside] = scores[inside]
    loss = ctc_loss(merged[None], [len(merged)], [columns], topology.blank)
    return min(1.0, float((-loss).exp()))
