"""Several recognisers as one, by scaled word likelihoods.

    score(words) = sum_m share[m] * log p_m(frames | words) / lm_weight + log P(words) - penalties

Every member scores every candidate by forced alignment, with its own features, frame rate, units
and speaker transforms. The candidates are the union of the members' n-best lists, or all of the
grammar's phrases if they are no more than one such list.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.alignment import Words, forced_paths
from seqmodels.decoding.search.graph_search import Weights
from seqmodels.decoding.transcript import Alignment, Transcript
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.clips import ClipSet
from seqmodels.graphs.grammar import Phrases
from seqmodels.graphs.ngram import NGram
from seqmodels.recogniser.recogniser import Recogniser


class Candidates(NamedTuple):
    """A clip's N candidates, each of which every member can align, unless it can align none."""

    words: list[Words]
    acoustic: np.ndarray  # [N,M] unscaled log-likelihoods; 0 for a member that can align none
    language: np.ndarray  # [N]
    aligner: int  # the first member that can align any; its `paths` give the times
    paths: list[Alignment]


@dataclass(eq=False)
class _MemberAdaptation(SpeakerAdaptation):
    """Carries the adaptation of a member other than the first. Only that member applies it."""

    member: int
    inner: SpeakerAdaptation


class Combination(Recogniser):
    """The first of the `members` also aligns, and gives the frame scores."""

    def __init__(
        self,
        members: Sequence[Recogniser],
        shares: Sequence[float],
        weights: Weights = Weights(),  # noqa: B008  (frozen)
        n_best: int = 10,
        min_fit: float = -np.inf,
    ) -> None:
        if len(members) < 2 or len(shares) != len(members) or n_best < 1:
            raise SeqmodelsError(
                "a combination needs two or more members, a share for each, and n_best of at least "
                f"1; got {len(members)} members, {len(shares)} shares and n_best={n_best}"
            )
        if any(isinstance(member, Combination) for member in members):
            raise SeqmodelsError("a combination cannot be a member; name its own members instead")
        first = members[0]
        super().__init__(
            first.model, first.lexicon, first.grammar, weights, first.adaptation, min_fit
        )
        self.members: Any = torch.nn.ModuleList(members)
        self.shares, self.n_best = tuple(map(float, shares)), n_best

    @property
    def models(self) -> list[AcousticModel]:
        return [member.model for member in self.members]

    def with_grammar(
        self,
        words: Iterable[str] | None = None,
        phrases: Iterable[str] | None = None,
        language_model: str | os.PathLike | NGram | None = None,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        garbage: bool = False,
        **weights: Any,
    ) -> Recogniser:
        # Each member reads them, and an iterator can be read only once.
        words, phrases = (list(v) if isinstance(v, Iterator) else v for v in (words, phrases))
        weighed: Any = self.with_weights(**weights)
        members = [
            member.with_grammar(words, phrases, language_model, lexicon, garbage)
            for member in weighed.members
        ]
        return Combination(members, self.shares, weighed.weights, self.n_best, self.min_fit)

    def with_weights(self, **weights: Any) -> Self:
        """A beam is for the members, who do the searching."""
        other = super().with_weights(**weights)
        if "beam" in weights:
            members = (member.with_weights(beam=weights["beam"]) for member in self.members)
            other.members = torch.nn.ModuleList(members)
        return other

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> Recogniser:
        raise SeqmodelsError("a combination has no lattices to rescore: use with_grammar")

    def adapt(
        self,
        speech: ClipSet,
        transcripts: Sequence[Sequence[str]] | None = None,
        share: slice = slice(None),
    ) -> ClipSet:
        """Adapt the first member, and the others too unless the transcripts are known."""
        found = list(self.members[0].adapt(speech, transcripts, share).adaptations)
        for number, member in enumerate(self.members[1:] if transcripts is None else (), 1):
            own = member.adapt(speech, None, share).adaptations
            found += [_MemberAdaptation(inner.by_speaker, number, inner) for inner in own]
        return speech.with_adaptations(*found)

    def recognise_with(
        self,
        speech: ClipSet,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[Transcript]]:
        if settings[0].forward:
            raise SeqmodelsError("a combination weighs its members' best paths; leave out forward")
        results = [self._failures(speech, "any sentence of the grammar") for _ in settings]
        for item, found in self.candidates(speech).items():
            for transcripts, weights in zip(results, settings, strict=True):
                transcripts[item] = self._choose(found, speech, item, weights, n_best, confidences)
        return self._without_noises(speech, results)

    def candidates(self, speech: ClipSet) -> dict[int, Candidates]:
        """For each clip that has any, from speech that `adapt` has seen."""
        views = [self._view(speech, number) for number in range(len(self.members))]
        proposed = self._proposals(views)
        aligned = [_align(m, view, proposed) for m, view in zip(self.members, views, strict=True)]
        found = {}
        for item, sentences in enumerate(proposed):
            by_member = {number: paths[item] for number, paths in enumerate(aligned) if paths[item]}
            # Where the members agree on no candidate, the last ones are left out.
            while by_member and not (kept := [w for w in sentences if _in_all(w, by_member)]):
                by_member.popitem()
            if by_member:
                acoustic = np.zeros((len(kept), len(self.members)))
                for number, paths in by_member.items():
                    lm_weight = self.members[number].weights.lm_weight
                    acoustic[:, number] = [paths[words].score * lm_weight for words in kept]
                language = np.array([self.grammar.log_probability(words) for words in kept])
                aligner = min(by_member)
                timed = [by_member[aligner][words] for words in kept]
                found[item] = Candidates(kept, acoustic, language, aligner, timed)
        return found

    def _view(self, speech: ClipSet, number: int) -> ClipSet:
        """The speech with one member's transforms, from the keys that `adapt` gave them."""
        if number == 0:
            return speech
        return speech.with_adaptations(
            *(
                replace(own.inner, by_speaker=own.by_speaker)
                for own in speech.adaptations
                if isinstance(own, _MemberAdaptation) and own.member == number
            )
        )

    def _proposals(self, views: Sequence[ClipSet]) -> list[list[Words]]:
        if isinstance(self.grammar, Phrases) and len(self.grammar.phrases) <= self.n_best:
            return [list(self.grammar.phrases)] * len(views[0])
        lists = [m.recognise(v, self.n_best) for m, v in zip(self.members, views, strict=True)]
        proposed = []
        for bests in zip(*lists, strict=True):
            every = (t for best in bests if not best.failed for t in (best, *best.alternatives))
            proposed.append(list(dict.fromkeys(tuple(w.text for w in t.words) for t in every)))
        return proposed

    def _choose(
        self,
        found: Candidates,
        speech: ClipSet,
        item: int,
        weights: Weights,
        n_best: int = 1,
        confidences: bool = False,
    ) -> Transcript:
        scores = found.acoustic @ self.shares / weights.lm_weight + found.language
        scores -= weights.penalty * np.array([len(words) for words in found.words])
        order, aligner = np.argsort(-scores, kind="stable"), self.members[found.aligner]
        ranked = [
            aligner._read(
                found.paths[n]._replace(score=scores[n].item()), speech, item, found.words[n]
            )
            for n in (order if confidences else order[:n_best])
        ]
        best, *others = (
            _with_confidences(t, ranked) if confidences else t for t in ranked[:n_best]
        )
        return replace(best, alternatives=tuple(others))


def _in_all(words: Words, by_member: dict[int, dict[Words, Alignment]]) -> bool:
    return all(words in paths for paths in by_member.values())


def _align(
    member: Recogniser, speech: ClipSet, proposed: Sequence[Sequence[Words]]
) -> list[dict[Words, Alignment]]:
    """Each clip's candidates that have a path, with it."""
    variants = member.variants(w for sentences in proposed for words in sentences for w in words)
    found: list[dict[Words, Alignment]] = [{} for _ in proposed]
    candidates = dict(enumerate(proposed))
    for item, words, path in forced_paths(
        member.model, speech, candidates, variants, member.weights
    ):
        found[item][words] = path
    return found


def _with_confidences(transcript: Transcript, ranked: Sequence[Transcript]) -> Transcript:
    """A word's confidence is the posterior of the candidates that have it over its middle."""
    chances = np.exp([other.score - ranked[0].score for other in ranked])
    words = []
    for word in transcript.words:
        middle = (word.start + word.end) / 2
        agree = [
            any(w.text == word.text and w.start <= middle <= w.end for w in other.words)
            for other in ranked
        ]
        words.append(replace(word, confidence=float(chances[agree].sum() / chances.sum())))
    return replace(transcript, words=tuple(words))
