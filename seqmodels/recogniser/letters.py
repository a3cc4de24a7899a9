"""A recogniser for character CTC models, which can spell out words that are in no lexicon."""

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
from seqmodels.decoding.search.greedy import GreedySearch
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment, Transcript, word_spans
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.grammar import Grammar, LanguageModel, WordLoop
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import UNKNOWN
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.open_vocabulary import with_unknown, zerogram
from seqmodels.objectives.ctc import ctc_loss
from seqmodels.ops.batch import GraphBatch
from seqmodels.recogniser.batched import Sentences
from seqmodels.recogniser.recogniser import HOTWORD_BOOST, Recogniser

ANY_WORDS = WordLoop((UNKNOWN,))
ZEROGRAM_WEIGHT = 2.0  # the `lm_weight` for hot words without a language model
MARGIN = 10  # frames on each side of a word that are included in the confidence of its spelling


class LetterRecogniser(Recogniser):
    """A `Recogniser` for a CTC model whose units are letters.

    With the unconstrained grammar `ANY_WORDS`, it decodes greedily. With a language model, it can
    also spell out words that the language model lacks. `unknown_rate` is the unigram probability of
    such a word, and 0 forbids them. `Recogniser` describes the other arguments.
    """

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
        reject: bool | None = None,
        **weights: Any,
    ) -> Recogniser:
        """Return a recogniser with a new grammar; see `Recogniser.with_grammar`.

        The keyword `unknown_rate`, from 0 to 1, sets the unigram probability of spelling out a word
        that the language model lacks.
        """
        rate = weights.pop("unknown_rate", self.unknown_rate)
        if not (isinstance(rate, int | float) and 0 <= rate <= 1):
            raise SeqmodelsError(f"expected an unknown_rate from 0 to 1, got {rate!r}")
        if garbage and self._is_greedy and words is phrases is language_model is None:
            raise SeqmodelsError("garbage needs words, phrases or a language model as well")
        other = super().with_grammar(
            words, phrases, language_model, lexicon, garbage, reject, **weights
        )
        assert isinstance(other, LetterRecogniser)
        other.unknown_rate = rate
        is_new = other.grammar is not self.grammar or rate != self.unknown_rate
        if is_new and isinstance(other.grammar, LanguageModel):
            other.grammar = LanguageModel(other._with_unknown(other.grammar.ngram))
            other.rescorer = other.rescorer and other._with_unknown(other.rescorer)
        return other

    def with_hotwords(
        self,
        hotwords: Iterable[str],
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        boost: float = HOTWORD_BOOST,
    ) -> Recogniser:
        """Return a recogniser with hot words; see `Recogniser.with_hotwords`.

        Without a grammar, a beam search replaces greedy decoding. It spells other words as freely.
        """
        base = self
        if self._is_greedy:
            base = self.with_weights(lm_weight=ZEROGRAM_WEIGHT, penalty=0.0)
            base.grammar = LanguageModel(zerogram())
        return Recogniser.with_hotwords(base, hotwords, lexicon, boost)

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> Recogniser:
        other = super().with_rescoring(language_model)
        other.rescorer = other.rescorer and self._with_unknown(other.rescorer)
        return other

    @property
    def _is_greedy(self) -> bool:
        return isinstance(self.grammar, WordLoop) and self.grammar.words == ANY_WORDS.words

    @property
    def _open_vocabulary(self) -> bool:
        """Whether unknown words may be spelled out, which needs an n-gram and no garbage model."""
        if not isinstance(self.grammar, LanguageModel) or UNKNOWN in self.lexicon:
            return False
        return self.unknown_rate > 0 or not self.grammar.ngram.order

    @property
    def _topology(self) -> CTC:
        assert isinstance(self.model.topology, CTC)
        return self.model.topology

    def _with_unknown(self, ngram: NGram) -> NGram:
        """Return the n-gram with `unknown_rate` as P(`<unk>`), if words may be spelled out."""
        has_rate = self._open_vocabulary and ngram.order
        return with_unknown(ngram, self.unknown_rate) if has_rate else ngram

    def _search(self, model: AcousticModel, weights: Weights) -> Any:
        return GreedySearch(self._topology) if self._is_greedy else super()._search(model, weights)

    def _mmi_graphs(self, sentences: Sentences) -> tuple[GraphBatch, GraphBatch]:
        if not self._is_greedy:
            return super()._mmi_graphs(sentences)
        return self._graphs(sentences), GraphBatch.of([self._grammar_graph()] * len(sentences))

    def _to_transcript(
        self, path: Alignment, speech: ClipSet, item: int, words: Sequence[str]
    ) -> Transcript:
        """Convert a path to a transcript, replacing each spelled-out `<unk>` by its letters.

        Such a word's confidence is multiplied by the CTC probability of its spelling.
        """
        result, topology = super()._to_transcript(path, speech, item, words), self._topology
        spans, units = word_spans(path.labels, topology), topology.read_labels(path.labels)[0]
        found, scores = list(result.words), None
        for index, (word, first, end) in enumerate(spans):
            frames = first + np.flatnonzero(units[first:end] >= len(FILLERS))
            if words[word] != UNKNOWN or not len(frames):
                continue
            if scores is None:
                with torch.no_grad():
                    features = speech.features([item], self.model.front_end)[0][0]
                    scores = torch.cat(list(self.model.chunked_scores(features))).cpu()
            before = spans[index - 1][2] if index else 0
            after = spans[index + 1][1] if index + 1 < len(spans) else len(scores)
            low, high = max(before, first - MARGIN), min(after, end + MARGIN)
            inside = slice(first - low, end - low)
            prob = _spelling_posterior(scores[low:high], inside, path.columns[frames], topology)
            text, segment = "".join(topology.units[unit] for unit in units[frames]), found[index]
            prob *= 1.0 if segment.confidence is None else segment.confidence
            found[index] = replace(segment, text=fold_word(text), confidence=prob)
        return replace(result, words=tuple(found))


def _spelling_posterior(scores: Tensor, inside: slice, columns: np.ndarray, topology: CTC) -> float:
    """Return the CTC probability that log scores `[T, U]` give exactly the tokens `columns`.

    Outside the word's own frames, which `inside` selects, a word separator counts as a blank.
    """
    merged = scores.clone()
    if topology.separator is not None:
        merged[:, topology.blank] = scores[:, [topology.blank, topology.separator]].logsumexp(1)
        merged[inside] = scores[inside]
    loss = ctc_loss(merged[None], [len(merged)], [columns], topology.blank)
    return min(1.0, float((-loss).exp()))
