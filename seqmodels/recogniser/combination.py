"""System combination: several recognisers rescore a shared n-best list.

score = sum_m share[m] * log p_m(frames | words) / lm_weight + log P(words) - penalties
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.alignment import Words, forced_paths
from seqmodels.decoding.calibration import Calibration
from seqmodels.decoding.rejection import NO_MATCH
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment, Transcript
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.clip_set import ClipSet
from seqmodels.graphs.grammar import Phrases
from seqmodels.graphs.ngram import NGram
from seqmodels.recogniser.recogniser import HOTWORD_BOOST, Recogniser


class Candidates(NamedTuple):
    """One clip's N candidate word sequences, with their scores under M combined recognisers.

    Attributes:
        words: The candidates. Every member that takes part can align all of them.
        acoustic: Unscaled Viterbi log-likelihoods `[N, M]`, which are 0 for a member that takes no
            part.
        language: The grammar's log probabilities, `[N]`.
        aligner: The index of the first member that takes part.
        paths: That member's alignment of each candidate, which gives the word times.
    """

    words: list[Words]
    acoustic: np.ndarray
    language: np.ndarray
    aligner: int
    paths: list[Alignment]


@dataclass(eq=False)
class _MemberAdaptation(SpeakerAdaptation):
    """A wrapper that stores one combination member's speaker adaptation without applying it.

    It is used for all members but the first, and is unwrapped when that member scores the clips.
    """

    member: int
    inner: SpeakerAdaptation


class Combination(Recogniser):
    """A `Recogniser` that chooses words by a weighted sum of several recognisers' log-likelihoods.

        score = sum_m share[m] * log p_m(frames | words) / lm_weight + log P(words) - penalties

    The candidates are the union of the members' n-best lists, or all of the grammar's phrases if
    there are at most `n_best`. Every member scores every candidate by forced alignment, with its
    own features, frame rate, units and speaker adaptation. The first member supplies the grammar,
    and is used alone for `align`, frame scores and losses. `with_rescoring` and `forward=True` are
    not supported.

    Args:
        members: Two or more recognisers, none of which is itself a combination.
        shares: The weight of each member's log-likelihood.
        weights: The `lm_weight` and `penalty` of the combined score, 12 and 0 by default.
        n_best: The number of candidates that each member proposes, 10 by default.
        min_fit: An alignment with a lower score gets the status "mismatch". By default there is no
            such threshold.
        calibration: A map from words' posteriors to their confidences. None by default.
    """

    def __init__(
        self,
        members: Sequence[Recogniser],
        shares: Sequence[float],
        weights: Weights = Weights(),  # noqa: B008  (frozen)
        n_best: int = 10,
        min_fit: float = -np.inf,
        calibration: Calibration | None = None,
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
        self.habits, self.aligner, self.calibration = first.habits, first.aligner, calibration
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
        reject: bool | None = None,
        **weights: Any,
    ) -> Recogniser:
        """Return a copy in which every system has a new grammar; see `Recogniser.with_grammar`."""
        # Every member needs these, and an iterator can be consumed only once.
        words, phrases = (list(v) if isinstance(v, Iterator) else v for v in (words, phrases))
        reweighted: Any = self.with_weights(**weights)
        members = [
            member.with_grammar(words, phrases, language_model, lexicon, garbage, reject)
            for member in reweighted.members
        ]
        calibration = self.calibration if words is phrases is language_model is None else None
        settings = self.shares, reweighted.weights, self.n_best, self.min_fit
        return Combination(members, *settings, calibration)

    def with_hotwords(
        self,
        hotwords: Iterable[str],
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        boost: float = HOTWORD_BOOST,
    ) -> Recogniser:
        """Return a copy in which every system has hot words; see `Recogniser.with_hotwords`."""
        hotwords = list(hotwords) if isinstance(hotwords, Iterator) else hotwords
        members = [member.with_hotwords(hotwords, lexicon, boost) for member in self.members]
        settings = self.shares, self.weights, self.n_best, self.min_fit
        return Combination(members, *settings, self.calibration)

    def with_weights(self, **weights: Any) -> Self:
        """Return a copy with new decoding weights. The pruning also goes to each member."""
        other = super().with_weights(**weights)
        if pruning := {name: weights[name] for name in weights.keys() & {"beam", "max_active"}}:
            members = (member.with_weights(**pruning) for member in self.members)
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
        """Adapt each combined system to the speakers, or only the first if given `transcripts`."""
        found = list(self.members[0].adapt(speech, transcripts, share).adaptations)
        for number, member in enumerate(self.members[1:] if transcripts is None else (), 1):
            estimates = member.adapt(speech, None, share).adaptations
            found += [_MemberAdaptation(inner.by_speaker, number, inner) for inner in estimates]
        return speech.with_adaptations(*found)

    def recognise_with(
        self,
        speech: ClipSet,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[Transcript]]:
        """Return each clip's transcript under each set of decoding weights, by combined score."""
        if settings[0].forward:
            raise SeqmodelsError("a combination weighs its members' best paths; leave out forward")
        results = [self._failure_results(speech, "any sentence of the grammar") for _ in settings]
        for item, found in self.candidates(speech).items():
            for transcripts, weights in zip(results, settings, strict=True):
                transcripts[item] = self._choose(found, speech, item, weights, n_best, confidences)
        return self._check_phrases(speech, self._reject_noise(speech, results))

    def candidates(self, speech: ClipSet) -> dict[int, Candidates]:
        """Pool the combined systems' n-best lists, and score each entry with every system.

        `speech` has been through `adapt`. The result is keyed by clip index, and omits a clip if no
        system can align any of its candidates.
        """
        views = [self._view(speech, number) for number in range(len(self.members))]
        proposed = self._proposals(views)
        aligned = [_align(m, view, proposed) for m, view in zip(self.members, views, strict=True)]
        found = {}
        for item, sentences in enumerate(proposed):
            by_member = {number: paths[item] for number, paths in enumerate(aligned) if paths[item]}
            # If no candidate can be aligned by all members, drop members from the end.
            while by_member and not (common := set(sentences).intersection(*by_member.values())):
                by_member.popitem()
            if by_member:
                kept = [words for words in sentences if words in common]
                acoustic = np.zeros((len(kept), len(self.members)))
                for number, paths in by_member.items():
                    lm_weight = self.members[number].weights.lm_weight
                    acoustic[:, number] = [paths[words].score * lm_weight for words in kept]
                language = np.array([self.grammar.log_probability(words) for words in kept])
                aligner = min(by_member)
                timed = [by_member[aligner][words] for words in kept]
                found[item] = Candidates(kept, acoustic, language, aligner, timed)
        return found

    def _mismatches(self, speech: ClipSet, found: Mapping[int, Words]) -> set[int]:
        """Return the clips whose words the system with the largest share rejects."""
        number = int(np.argmax(self.shares))
        return self.members[number]._mismatches(self._view(speech, number), found)

    def _view(self, speech: ClipSet, number: int) -> ClipSet:
        """Return the clips with the speaker adaptation of the combined system `number`."""
        if number == 0:
            return speech
        wrapped = (a for a in speech.adaptations if isinstance(a, _MemberAdaptation))
        inner = (replace(a.inner, by_speaker=a.by_speaker) for a in wrapped if a.member == number)
        return speech.with_adaptations(*inner)

    def _proposals(self, views: Sequence[ClipSet]) -> list[list[Words]]:
        """Return each clip's candidate word sequences: the union of the members' n-best lists.

        A grammar of at most `n_best` phrases needs no decoding, and all its phrases are returned.
        """
        if isinstance(self.grammar, Phrases) and len(self.grammar.phrases) <= self.n_best:
            return [list(self.grammar.phrases)] * len(views[0])
        lists = [m.recognise(v, self.n_best) for m, v in zip(self.members, views, strict=True)]
        proposed = []
        for bests in zip(*lists, strict=True):
            # A phrase that one member rejects is among its alternatives.
            listed = (t for best in bests for t in (best, *best.alternatives))
            every = (t for t in listed if not t.failed and t.status != NO_MATCH)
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
        """Rank a clip's candidates by combined score, and return the best with its alternatives."""
        scores = found.acoustic @ self.shares / weights.lm_weight + found.language
        scores -= weights.penalty * np.array([len(words) for words in found.words])
        order, aligner = np.argsort(-scores, kind="stable"), self.members[found.aligner]
        ranked = []
        for n in order if confidences else order[:n_best]:
            path = found.paths[n]._replace(score=scores[n].item())
            ranked.append(aligner._to_transcript(path, speech, item, found.words[n]))
        top = ranked[:n_best]
        top = [_with_confidences(t, ranked) for t in top] if confidences else top
        best, *others = map(self.calibration, top) if self.calibration else top
        return replace(best, alternatives=tuple(others))


def _align(
    member: Recogniser, speech: ClipSet, proposed: Sequence[Sequence[Words]]
) -> list[dict[Words, Alignment]]:
    """Force-align each clip's candidates with one recogniser, and return paths by words."""
    variants = member.variants(w for sentences in proposed for words in sentences for w in words)
    found: list[dict[Words, Alignment]] = [{} for _ in proposed]
    paths = forced_paths(member.model, speech, dict(enumerate(proposed)), variants, member.weights)
    for item, words, path in paths:
        found[item][words] = path
    return found


def _with_confidences(transcript: Transcript, ranked: Sequence[Transcript]) -> Transcript:
    """Set each word's confidence from an n-best list, which must be sorted best first.

    The confidence is the total posterior of the entries that have the same word at the word's
    midpoint.
    """
    odds = np.exp([other.score - ranked[0].score for other in ranked])
    words = []
    for word in transcript.words:
        middle = (word.start + word.end) / 2
        agree = [
            any(w.text == word.text and w.start <= middle <= w.end for w in other.words)
            for other in ranked
        ]
        words.append(replace(word, confidence=float(odds[agree].sum() / odds.sum())))
    return replace(transcript, words=tuple(words))
