"""The trained system: an acoustic model, a lexicon and a grammar."""

from __future__ import annotations

import io
import os
import pathlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.clock import Clock
from seqmodels.core.copies import shallow_copy, with_optional_child
from seqmodels.core.model import Scores
from seqmodels.data.text import split_words
from seqmodels.decoding import checkpoint
from seqmodels.decoding.adaptation import Adaptation
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.decoding.forward import CANDIDATES, ForwardChoice
from seqmodels.decoding.layer import SpeechLayer
from seqmodels.decoding.norms import by_norms, speakers_norms
from seqmodels.decoding.search import (
    FOR_LARGE,
    MAX_EXACT_FRAMES,
    Paths,
    Weights,
    compiled_search,
    frames_per_batch,
)
from seqmodels.decoding.shifts import ShiftKey, can_shift, shifted
from seqmodels.decoding.transcript import CUT_OFF, Alignment, Transcript, bad_fit, read_path
from seqmodels.decoding.vocabulary import swap_grammar
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import AudioError, SeqmodelsError, listed
from seqmodels.features import hub
from seqmodels.features.npy import NpyFiles, as_npy
from seqmodels.features.speech import Audio, Speech
from seqmodels.graphs.compiled_lm import language_model_in
from seqmodels.graphs.grammar import Grammar, LanguageModel, is_large
from seqmodels.graphs.habits import Habits
from seqmodels.graphs.lexicon import Lexicon, gather_lexicon, headword, read_lexicon
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.spelling import Variants, pronounce
from seqmodels.ops.graph import Graph
from seqmodels.ops.memory import halving
from seqmodels.parts import Part, locate
from seqmodels.progress import task

FIRST_PASS_BEAM = 0.7  # of a large grammar's beam; a transform needs only most frames to be right


class Recogniser(SpeechLayer, Part):
    """Called on a batch, it is a `SpeechLayer`. The methods here take one clip or a list of them.
    Audio is a file (its path or bytes, or open), or samples [N] or [N,channels] at `sample_rate`.
    A model that was trained on .npy features takes those instead, as files or as arrays [T,C].

    An alignment whose score is below `min_fit` gets the status "mismatch". A `rescorer` takes the
    place of the grammar's language model once a lattice has been found. `dynamics` is a second
    emission for the model's states, which generates frames and has no part in recognition.
    """

    habits: Habits | None = None  # for pickles of format 1, which have neither
    rescorer: NGram | None = None

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        grammar: Grammar,
        weights: Weights = Weights(),  # noqa: B008  (frozen)
        adaptation: Adaptation | None = None,
        min_fit: float = -np.inf,
        habits: Habits | None = None,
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_optional_child(state, "dynamics"))

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, n_best: int = 1
    ) -> Transcript:
        """One clip's words, with times and confidences. Raises `AudioError` if there are none."""
        return _checked(self.transcribe_all([audio], sample_rate, n_best=n_best)[0], audio)

    def transcribe_all(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        same_speaker: bool = False,
        n_best: int = 1,
    ) -> list[Transcript]:
        """A transcript for each clip. One that fails has a status, and the others go on."""
        if isinstance(clips, str | os.PathLike | bytes | io.IOBase):
            raise SeqmodelsError("expected a list of clips; `transcribe` takes one")
        speech = self.speech_of(clips, sample_rate, repeat("one") if same_speaker else None)
        return self.recognise(self.adapt(speech), n_best, confidences=True)

    def align(self, audio: Audio, text: str, sample_rate: int | None = None) -> Transcript:
        """The times of the words in `text`, as people type it, and of their phones."""
        align_clip = locate("seqmodels.aligner.pipeline.align_clip")  # it is built on this class
        clip = self.speech_of([audio], sample_rate).clips[0]
        return _checked(align_clip(self, clip, text), audio)

    def frame_scores(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """Each frame's log score in each state, [T,U], with gradients to the model."""
        return self._clip_scores(audio, sample_rate).values[0]

    @torch.no_grad()
    def frame_posteriors(
        self, audio: Audio, text: str | None = None, sample_rate: int | None = None
    ) -> Tensor:
        """Each frame's probability of each state, [T,U], under the grammar or given the `text`."""
        graph = self._grammar_graph() if text is None else self.transcript_graph(text)
        scores = self._clip_scores(audio, sample_rate)
        return self.model.posteriors(scores, graph, 1 / self.weights.lm_weight).columns[0]

    def transcript_graph(self, text: str) -> Graph:
        """The paths through the model's states that say `text`."""
        words = split_words(text, self.spellings)
        return self.model.transcript_graph(words, self.variants(words), 1 / self.weights.lm_weight)

    def with_grammar(
        self,
        words: Iterable[str] | None = None,
        phrases: Iterable[str] | None = None,
        language_model: str | os.PathLike | NGram | None = None,
        lexicon: str | os.PathLike | Mapping[str, str] | None = None,
        garbage: bool = False,
        **weights: Any,
    ) -> Recogniser:
        """The same model with a loop of `words`, a list of `phrases`, or an ARPA file or `NGram`.

        `lexicon` adds pronunciations: a file, or a mapping from a word to its spaced phones. With
        `garbage`, other speech is passed over. `lm_weight`, `penalty`, `beam` and `forward` may be
        set too.
        """
        other = self.with_weights(**weights)
        if isinstance(lexicon, Mapping):
            entries = [(headword(word), units.split()) for word, units in lexicon.items()]
            other.lexicon = {**self.lexicon, **gather_lexicon(entries, stress=True)}
        elif lexicon is not None:
            other.lexicon = {**self.lexicon, **read_lexicon(pathlib.Path(lexicon), stress=True)}
        other.grammar, other.lexicon = swap_grammar(
            self.grammar,
            other.lexicon,
            self.model.topology.units,
            words,
            phrases,
            language_model,
            garbage,
        )
        other.rescorer = self.rescorer if other.grammar is self.grammar else None
        return other

    def with_rescoring(self, language_model: str | os.PathLike | NGram) -> Recogniser:
        """The same recogniser, whose lattices a larger n-gram then chooses among."""
        if not is_large(self.grammar):
            raise SeqmodelsError("this grammar is small enough to replace: use with_grammar")
        if not isinstance(language_model, NGram):
            language_model = language_model_in(os.fspath(language_model), self.spellings)
        other = shallow_copy(self)
        other.rescorer = language_model
        return other

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint that `seqmodels.load` opens."""
        checkpoint.save(self, path, history=self.history)

    # What follows works on whole sets of clips, and is not part of the public surface.

    @property
    def models(self) -> list[AcousticModel]:
        """Those whose scores decide the words."""
        return [self.model]

    @property
    def takes_audio(self) -> bool:
        """Whether its clips are audio, and not a user's own features."""
        return not isinstance(self.model.front_end.analysis, NpyFiles)

    def speech_of(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        speakers: Iterable[str | None] | None = None,
    ) -> Speech:
        return Speech.of(clips if self.takes_audio else map(as_npy, clips), sample_rate, speakers)

    def one_clip(self, audio: Audio, sample_rate: int | None) -> Speech:
        """The clip as adapted speech. Raises `AudioError` if it has no frames."""
        speech = self.adapt(self.speech_of([audio], sample_rate))
        for error in speech.survey(self.model.front_end.analysis).failures.values():
            raise error
        return speech

    def with_weights(self, **weights: Any) -> Recogniser:
        """The same recogniser with other fields of `Weights`."""
        if unknown := sorted(weights.keys() - vars(self.weights).keys()):
            raise SeqmodelsError(f"this model has no setting {listed(unknown)}")
        other = shallow_copy(self)
        other.weights = replace(self.weights, **weights)
        return other

    def variants(self, words: Iterable[str]) -> dict[str, Variants]:
        return pronounce(sorted(set(words)), self.lexicon, self.model.topology.units)

    def adapt(
        self,
        speech: Speech,
        transcripts: Sequence[Sequence[str]] | None = None,
        share: slice = slice(None),
    ) -> Speech:
        """The speech with the transforms of a `share` of its speakers, from a first recognition
        unless the `transcripts` are known."""
        if self.adaptation is None:
            norms = speakers_norms(self.model, speech, share) if transcripts is None else {}
            return speech.with_transforms(norms) if norms else speech
        adaptation = self.adaptation.placed_for(speech)
        model, weights = adaptation.model, Weights(beam=self.weights.beam)
        if is_large(self.grammar):
            # Weights that were chosen after MMI, or for another kind of score, do not suit it.
            is_alike = isinstance(self.model.emission, GaussianMixture)
            beam = (self.weights if is_alike else FOR_LARGE).beam
            weights = replace(FOR_LARGE, beam=FIRST_PASS_BEAM * beam)
        variants = self.variants(word for words in transcripts or () for word in words)

        def find_paths(adapted: Speech, items: list[int]) -> Iterable[tuple[int, Alignment]]:
            if transcripts is not None:
                known = {item: transcripts[item] for item in items}
                return transcript_paths(
                    model, adapted, known, variants, weights, pruned=True
                ).items()
            found = self._paths(model, adapted, [weights], items)
            return ((item, paths[0]) for item, (paths,) in found if paths)

        speakers = dict(list(adaptation.speakers(speech).items())[share])
        return speech.with_transforms(
            adaptation.transforms(speech, speakers, find_paths, transcripts is not None)
        )

    def recognise(
        self, speech: Speech, n_best: int = 1, confidences: bool = False
    ) -> list[Transcript]:
        return self.recognise_with(speech, [self.weights], n_best, confidences)[0]

    def recognise_with(
        self,
        speech: Speech,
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
        self, speech: Speech, transcripts: Sequence[Sequence[str]], measure_fit: bool = True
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
        return compiled_search(
            model.topology, self.grammar, self.lexicon, self.habits, weights.lm_weight
        )

    @torch.no_grad()
    def _paths(
        self,
        model: AcousticModel,
        speech: Speech,
        settings: Sequence[Weights],
        items: list[int] | None,
        n_best: int = 1,
        confidences: bool = False,
    ) -> Iterator[tuple[int, tuple[list[Alignment], ...]]]:
        search = self._search(model, settings[0])
        rescorer = self.rescorer if model is self.model else None
        plain = self._shifting_model(speech) if model is self.model else None
        analysis, size = model.front_end.analysis, 1 if plain else frames_per_batch(model)
        grammar = LanguageModel(rescorer) if rescorer else self.grammar
        by_sums = ForwardChoice(self.grammar.words, grammar, self.variants, settings, n_best)

        def paths_of(model: AcousticModel, group: list[int]) -> Paths:
            features, lengths = speech.features(group, model.front_end)
            own = shifted(model, plain, speech, group[0]) if plain else model
            wanted = max(n_best, CANDIDATES) if settings[0].forward else n_best
            found = search.paths(own, features, lengths, settings, wanted, confidences, rescorer)
            return by_sums.among(found, own, features, lengths) if settings[0].forward else found

        with task("decoding", len(speech) if items is None else len(items)) as advance:
            for adapted, clips in by_norms(model, speech, items):
                groups = speech.groups(analysis, clips, size, longest=MAX_EXACT_FRAMES)
                for group, found in halving(partial(paths_of, adapted), groups):
                    advance(len(group))
                    yield from zip(group, zip(*found, strict=True), strict=True)

    def _shifting_model(self, speech: Speech) -> AcousticModel | None:
        """The model that has measured this speech's shifts, if it has any that ours can take."""
        if not (self.adaptation and any(isinstance(key, ShiftKey) for key in speech.transforms)):
            return None
        return self.adaptation.model if can_shift(self.model, self.adaptation.model) else None

    def _read(self, path: Alignment, speech: Speech, item: int, words: Sequence[str]) -> Transcript:
        clock = Clock.of(self.model, speech, item)
        duration = float(speech.survey(self.model.front_end.analysis).durations[item])
        result = read_path(path, self.model.topology, words, clock.hop, clock.offset, duration)
        if self.takes_audio and speech.is_truncated(item):
            return replace(result, status="truncated", problem=CUT_OFF)
        return result

    def _without_noises(
        self, speech: Speech, results: list[list[Transcript]]
    ) -> list[list[Transcript]]:
        """Normalising makes a steady noise as loud as speech, and some word fits it best."""
        problem = "the recording is a steady sound, with no speech in it"
        for item in range(len(speech)):
            if speech.is_steady(item, self.model.front_end.analysis):
                for own in results:
                    own[item] = Transcript(duration=own[item].duration, score=0.0, problem=problem)
        return results

    def _failures(self, speech: Speech, expected: str) -> list[Transcript]:
        """What each clip's result is if no path is found for it."""
        survey = speech.survey(self.model.front_end.analysis)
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


def _checked(transcript: Transcript, audio: Audio) -> Transcript:
    if transcript.failed:
        name = os.fspath(audio) if isinstance(audio, str | os.PathLike) else "the samples"
        raise AudioError(name, transcript.problem, transcript.status)
    return transcript


def load(path: str | os.PathLike, device: str = "cpu", trust: bool = False) -> Recogniser:
    """Open a checkpoint, or as "hf:NAME" a CTC model on the Hugging Face hub or in a folder.

    A checkpoint may build classes that are not ours only with `trust`. The hub's code never runs.
    """
    if isinstance(path, str) and path.startswith(hub.PREFIX) and not os.path.isfile(path):
        recogniser = locate("seqmodels.decoding.published.published_recogniser")(path)
    else:
        recogniser = checkpoint.restore(content := checkpoint.read(path), path, trust)
        if not isinstance(recogniser, Recogniser):
            raise SeqmodelsError(f"{path}: holds a {type(recogniser).__name__}, not a recogniser")
        recogniser.history = content.get("history", {})
    try:
        return recogniser.to(device).eval()
    except (AssertionError, RuntimeError) as error:
        raise SeqmodelsError(f'cannot use the device "{device}": {error}') from error
