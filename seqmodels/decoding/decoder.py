"""Speaker adaptation, recognition and forced alignment of whole sets of clips."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.base.memory import split_on_out_of_memory
from seqmodels.base.progress import task
from seqmodels.base.serialisation import Serialisable
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.core.model import Scores
from seqmodels.data.text.words import own_spellings
from seqmodels.decoding.adaptation.batch_norm import estimate_batch_norm
from seqmodels.decoding.adaptation.fmllr import FMLLR
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.decoding.search.forward_rescoring import CANDIDATES, ForwardChoice
from seqmodels.decoding.search.graph_search import (
    FOR_LARGE,
    MAX_EXACT_FRAMES,
    Paths,
    SearchCache,
    Weights,
    frames_per_batch,
)
from seqmodels.decoding.transcript import CUT_OFF, Alignment, Transcript, bad_fit, read_path
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.clips import Audio, ClipSet
from seqmodels.features.npy import NpyFiles, as_npy
from seqmodels.graphs.grammar import Grammar, LanguageModel, is_large
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import Variants, pronounce
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.ops.graph import Graph

FIRST_PASS_BEAM = 0.7  # of a large grammar's beam; a transform needs only most frames to be right


class Decoder(nn.Module, Serialisable):
    """An acoustic model, a lexicon and a grammar, with the operations on a whole `ClipSet`.

    `Recogniser` adds the public interface.
    """

    # `spellings`, after the lexicon that they were taken from and its size at the time.
    _spellings: tuple[Lexicon, int, dict[str, str]] = ({}, 0, {})

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        grammar: Grammar,
        weights: Weights = Weights(),  # noqa: B008  (frozen)
        adaptation: FMLLR | None = None,
        min_fit: float = -np.inf,
        habits: PronunciationProbs | None = None,
        rescorer: NGram | None = None,
        dynamics: GaussianMixture | None = None,
    ) -> None:
        super().__init__()
        self.habits, self.rescorer = habits, rescorer
        self.dynamics = dynamics and dynamics.requires_grad_(False)
        self.model, self.lexicon, self.grammar = model, lexicon, grammar
        self.weights, self.adaptation, self.min_fit = weights, adaptation, min_fit
        if adaptation and adaptation.model.topology.is_like(model.topology):
            adaptation.model.topology = model.topology  # so that they share compiled graphs
        self.history: dict[str, Any] = {}  # of its training; `load` and `save` pass it on
        self._searches = SearchCache()

    @property
    def spellings(self) -> dict[str, str]:
        """The lexicon's own, which win over our normalising of a text."""
        if self._spellings[0] is not self.lexicon or self._spellings[1] != len(self.lexicon):
            self._spellings = self.lexicon, len(self.lexicon), own_spellings(self.lexicon)
        return self._spellings[2]

    @property
    def sample_rate(self) -> int:
        return self.model.front_end.analysis.sample_rate

    @property
    def models(self) -> list[AcousticModel]:
        """Those whose scores decide the words."""
        return [self.model]

    @property
    def takes_audio(self) -> bool:
        """Whether its clips are audio, and not a user's own features."""
        return not isinstance(self.model.front_end.analysis, NpyFiles)

    def as_clips(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        speakers: Iterable[str | None] | None = None,
    ) -> ClipSet:
        return ClipSet.of(clips if self.takes_audio else map(as_npy, clips), sample_rate, speakers)

    def one_clip(self, audio: Audio, sample_rate: int | None) -> ClipSet:
        """The clip as adapted speech. Raises `AudioError` if it has no frames."""
        speech = self.adapt(self.as_clips([audio], sample_rate))
        for error in speech.scan(self.model.front_end.analysis).failures.values():
            raise error
        return speech

    def with_weights(self, **weights: Any) -> Self:
        """The same recogniser with other fields of `Weights`."""
        if unknown := sorted(weights.keys() - vars(self.weights).keys()):
            raise SeqmodelsError(f"this model has no setting {format_list(unknown)}")
        other = shallow_copy(self)
        other.weights = replace(self.weights, **weights)
        return other

    def variants(self, words: Iterable[str]) -> dict[str, Variants]:
        return pronounce(sorted(set(words)), self.lexicon, self.model.topology.units)

    def adapt(
        self,
        speech: ClipSet,
        transcripts: Sequence[Sequence[str]] | None = None,
        share: slice = slice(None),
    ) -> ClipSet:
        """The speech with the transforms of a `share` of its speakers, from a first recognition
        unless the `transcripts` are known."""
        if self.adaptation is None:
            if transcripts is not None:
                return speech
            return speech.with_adaptations(estimate_batch_norm(self.model, speech, share))
        adaptation = self.adaptation.placed_for(speech)
        model, weights = adaptation.model, Weights(beam=self.weights.beam)
        if is_large(self.grammar):
            # Weights that were chosen after MMI, or for another kind of score, do not suit it.
            is_alike = isinstance(self.model.emission, GaussianMixture)
            beam = (self.weights if is_alike else FOR_LARGE).beam
            weights = replace(FOR_LARGE, beam=FIRST_PASS_BEAM * beam)
        variants = self.variants(word for words in transcripts or () for word in words)

        def find_paths(adapted: ClipSet, items: list[int]) -> Iterable[tuple[int, Alignment]]:
            if transcripts is not None:
                known = {item: transcripts[item] for item in items}
                return transcript_paths(
                    model, adapted, known, variants, weights, pruned=True
                ).items()
            found = self._paths(model, adapted, [weights], items)
            return ((item, paths[0]) for item, (paths,) in found if paths)

        speakers = dict(list(adaptation.speakers(speech).items())[share])
        return speech.with_adaptations(
            *adaptation.estimate(speech, speakers, find_paths, transcripts is not None)
        )

    def recognise(
        self, speech: ClipSet, n_best: int = 1, confidences: bool = False
    ) -> list[Transcript]:
        return self.recognise_with(speech, [self.weights], n_best, confidences)[0]

    def recognise_with(
        self,
        speech: ClipSet,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[Transcript]]:
        """For each of the settings, a transcript of each clip. Frames are scored only once."""
        results = [self._failures(speech, "any sentence of the grammar") for _ in settings]
        for item, by_setting in self._paths(
            self.model, speech, settings, None, n_best, confidences
        ):
            for transcripts, paths in zip(results, by_setting, strict=True):
                if paths:
                    best, *others = (self._read(p, speech, item, self.grammar.words) for p in paths)
                    transcripts[item] = replace(best, alternatives=tuple(others))
        return self._without_noises(speech, results)

    def align_words(
        self, speech: ClipSet, transcripts: Sequence[Sequence[str]], measure_fit: bool = True
    ) -> list[Transcript]:
        """Forced alignment of each clip to exactly these words.

        Without `measure_fit`, scores are path scores and nothing is flagged.
        """
        results = self._failures(speech, "its transcript")
        variants = self.variants(word for words in transcripts for word in words)
        known = dict(enumerate(transcripts))
        paths = transcript_paths(self.model, speech, known, variants, self.weights, measure_fit)
        for item, path in paths.items():
            results[item] = self._read(path, speech, item, transcripts[item])
            if measure_fit and path.score < self.min_fit:
                problem = bad_fit(path.score, self.min_fit)
                results[item] = replace(results[item], status="mismatch", problem=problem)
        return results

    def _clip_scores(self, audio: Audio, sample_rate: int | None) -> Scores:
        return self.model(*self.one_clip(audio, sample_rate).features([0], self.model.front_end))

    def _grammar_graph(self) -> Graph:
        return self._search(self.model, self.weights).penalised(self.weights.penalty)

    def _search(self, model: AcousticModel, weights: Weights) -> Any:
        return self._searches.get(
            model.topology, self.grammar, self.lexicon, self.habits, weights.lm_weight
        )

    @torch.no_grad()
    def _paths(
        self,
        model: AcousticModel,
        speech: ClipSet,
        settings: Sequence[Weights],
        items: list[int] | None,
        n_best: int = 1,
        confidences: bool = False,
    ) -> Iterator[tuple[int, tuple[list[Alignment], ...]]]:
        search = self._search(model, settings[0])
        rescorer = self.rescorer if model is self.model else None
        analysis, size = model.front_end.analysis, frames_per_batch(model)
        grammar = LanguageModel(rescorer) if rescorer else self.grammar
        by_sums = ForwardChoice(self.grammar.words, grammar, self.variants, settings, n_best)

        def paths_of(model: AcousticModel, group: list[int]) -> Paths:
            features, lengths = speech.features(group, model.front_end)
            wanted = max(n_best, CANDIDATES) if settings[0].forward else n_best
            found = search.paths(model, features, lengths, settings, wanted, confidences, rescorer)
            return by_sums.among(found, model, features, lengths) if settings[0].forward else found

        items = list(range(len(speech))) if items is None else items
        with task("decoding", len(items)) as advance:
            for adapted, clips in speech.adapted_models(model, items):
                groups = speech.groups(analysis, clips, size, longest=MAX_EXACT_FRAMES)
                for group, found in split_on_out_of_memory(partial(paths_of, adapted), groups):
                    advance(len(group))
                    yield from zip(group, zip(*found, strict=True), strict=True)

    def _read(
        self, path: Alignment, speech: ClipSet, item: int, words: Sequence[str]
    ) -> Transcript:
        clock = FrameTimes.of(self.model, speech, item)
        duration = float(speech.scan(self.model.front_end.analysis).durations[item])
        result = read_path(path, self.model.topology, words, clock.hop, clock.offset, duration)
        if self.takes_audio and speech.is_truncated(item):
            return replace(result, status="truncated", problem=CUT_OFF)
        return result

    def _without_noises(
        self, speech: ClipSet, results: list[list[Transcript]]
    ) -> list[list[Transcript]]:
        """Normalising makes a steady noise as loud as speech, and some word fits it best."""
        problem = "the recording is a steady sound, with no speech in it"
        for item in range(len(speech)):
            if speech.is_steady(item, self.model.front_end.analysis):
                for own in results:
                    own[item] = Transcript(duration=own[item].duration, score=0.0, problem=problem)
        return results

    def _failures(self, speech: ClipSet, expected: str) -> list[Transcript]:
        """What each clip's result is if no path is found for it."""
        survey = speech.scan(self.model.front_end.analysis)
        results = []
        for item, duration in enumerate(survey.durations.tolist()):
            status, problem = "too_short", f"{duration:.2f} s is too short for {expected}"
            if error := survey.failures.get(item):
                status, problem = error.status, error.cause
            elif duration > 30:
                status, problem = "no_path", f"even a wide beam found no path for {expected}"
            results.append(Transcript(duration=duration, status=status, problem=problem))
        return results

    def extra_repr(self) -> str:
        grammar = f"{type(self.grammar).__name__} of {len(self.grammar.words)} words"
        topology = self.model.topology
        return (
            f"{grammar}, {len(topology.units)} units, {topology.n_columns} states, {self.weights}"
        )
