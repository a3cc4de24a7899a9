"""Speaker adaptation, recognition and forced alignment of whole sets of clips."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.copies import shallow_copy
from seqmodels.base.devices import to_device
from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.base.memory import split_on_out_of_memory
from seqmodels.base.progress import task
from seqmodels.base.serialisation import Serialisable
from seqmodels.base.threads import map_in_threads
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.core.model import Scores
from seqmodels.core.score_stream import why_not_streamable
from seqmodels.data.text.words import lexicon_spellings
from seqmodels.decoding.adaptation import first_pass
from seqmodels.decoding.adaptation.batch_norm import estimate_batch_norm
from seqmodels.decoding.adaptation.fmllr import EARLY_FRAMES, FMLLR
from seqmodels.decoding.adaptation.mean_offsets import MeanOffsets
from seqmodels.decoding.alignment import transcript_paths
from seqmodels.decoding.calibration import Calibration
from seqmodels.decoding.search.forward_rescoring import CANDIDATES, ForwardRescorer
from seqmodels.decoding.search.graph_search import MAX_EXACT_FRAMES, SearchCache, frames_per_batch
from seqmodels.decoding.search.weights import LARGE_GRAMMAR_WEIGHTS, Weights
from seqmodels.decoding.transcript import (
    TRUNCATED_MESSAGE,
    Alignment,
    Paths,
    Transcript,
    mismatch_message,
    path_to_transcript,
)
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Audio
from seqmodels.features.npy import NpyFiles, as_npy
from seqmodels.graphs.grammar import Grammar, LanguageModel, is_large
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_expansion import Variants, pronounce
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.ops.graph import Graph


class Decoder(nn.Module, Serialisable):
    """The internal base class of `Recogniser`, which adapts, decodes and aligns a whole `ClipSet`.

    It combines an acoustic model, a lexicon and a grammar. `Recogniser` describes the constructor's
    arguments and adds the public interface.
    """

    # The cache of `spellings`: the lexicon that it came from, that lexicon's size, and the result.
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
        calibration: Calibration | None = None,
        aligner: "Callable[[], Decoder] | None" = None,
    ) -> None:
        super().__init__()
        self.habits, self.rescorer, self.calibration = habits, rescorer, calibration
        self.aligner = aligner
        self.dynamics = dynamics and dynamics.requires_grad_(False)
        self.model, self.lexicon, self.grammar = model, lexicon, grammar
        self.weights, self.adaptation, self.min_fit = weights, adaptation, min_fit
        if adaptation and adaptation.model.topology.has_same_states(model.topology):
            adaptation.model.topology = model.topology  # so that they share compiled graphs
        self.history: dict[str, Any] = {}  # the training record, which is kept in checkpoints
        self._searches = SearchCache()

    @property
    def spellings(self) -> dict[str, str]:
        """A map to the lexicon's spellings, such as `mr.`, which text normalisation must preserve.

        The keys are those spellings, and their normalised forms (`mr`) unless those are words too.
        """
        if self._spellings[0] is not self.lexicon or self._spellings[1] != len(self.lexicon):
            self._spellings = self.lexicon, len(self.lexicon), lexicon_spellings(self.lexicon)
        return self._spellings[2]

    @property
    def sample_rate(self) -> int:
        """The sample rate that the model works at, in Hz."""
        return self.model.front_end.analysis.sample_rate

    @property
    def models(self) -> list[AcousticModel]:
        """The acoustic models that score frames in recognition: several in a system combination."""
        return [self.model]

    @property
    def takes_audio(self) -> bool:
        """Whether the model's input is audio, as opposed to precomputed `.npy` features."""
        return not isinstance(self.model.front_end.analysis, NpyFiles)

    @property
    def _open_vocabulary(self) -> bool:
        """Whether the search may spell out words that are not in the language model."""
        return False

    @property
    def is_causal(self) -> bool:
        """Whether the model can stream as it is, with no statistics of a whole clip or speaker."""
        model = self.model
        adapts_encoder = model.encoder is not None and model.encoder.speaker_share
        adapts = self.adaptation is not None or adapts_encoder
        return model.front_end.is_causal and not adapts and not why_not_streamable(model)

    def as_clips(
        self,
        clips: Iterable[Audio],
        sample_rate: int | None = None,
        speakers: Iterable[str | None] | None = None,
    ) -> ClipSet:
        """Wrap audio files or arrays (or features, for a model of `.npy` files) in a `ClipSet`."""
        return ClipSet.of(clips if self.takes_audio else map(as_npy, clips), sample_rate, speakers)

    def one_clip(self, audio: Audio, sample_rate: int | None) -> ClipSet:
        """Return a speaker-adapted `ClipSet` of one recording; raise `AudioError` if unusable."""
        speech = self.adapt(self.as_clips([audio], sample_rate))
        for error in speech.scan(self.model.front_end.analysis).failures.values():
            raise error
        return speech

    def with_weights(self, **weights: Any) -> Self:
        """Return a shallow copy with new values of some of the fields of `Weights`."""
        if unknown := sorted(weights.keys() - vars(self.weights).keys()):
            raise SeqmodelsError(f"this model has no setting {format_list(unknown)}")
        other = shallow_copy(self)
        other.weights = replace(self.weights, **weights)
        return other

    def for_alignment(self) -> "Decoder":
        """Return the recogniser whose acoustic model `align` uses.

        Returns:
            This recogniser if it has no `aligner`, and otherwise that one, with this one's lexicon
            and grammar. For `english`, it is a GMM-HMM.
        """
        if self.aligner is None:
            return self
        other = shallow_copy(self.aligner()).to(self.model.front_end.mean.device)
        other.lexicon, other.grammar = self.lexicon, self.grammar
        return other

    def variants(self, words: Iterable[str]) -> dict[str, Variants]:
        """Return each word's pronunciations as unit ids, omitting words that cannot be pronounced.

        A word that the lexicon lacks is looked up in CMUdict, or spelled with the model's units.
        """
        return pronounce(sorted(set(words)), self.lexicon, self.model.topology.units)

    def adapt(
        self,
        speech: ClipSet,
        transcripts: Sequence[Sequence[str]] | None = None,
        share: slice = slice(None),
    ) -> ClipSet:
        """Estimate speaker adaptation, and return the clips with the result attached.

        A decoder that has an fMLLR model estimates feature transforms. Any other adapts the
        encoder's batch-norm statistics, if it has any, and only when no transcripts are given.

        Args:
            speech: The clips to adapt to.
            transcripts: The words of each clip. Without them, fMLLR uses a first recognition pass.
            share: The slice of the speakers to process, for distributed runs. By default, all.
        """
        if self.adaptation is None:
            if transcripts is not None:
                return speech
            return speech.with_adaptations(estimate_batch_norm(self.model, speech, share))
        adaptation = self.adaptation.placed_for(speech)
        model, has_large_grammar = adaptation.model, is_large(self.grammar)
        # Weights tuned after MMI, or for other kinds of score, do not suit the fMLLR model.
        weights = LARGE_GRAMMAR_WEIGHTS if has_large_grammar else Weights(beam=self.weights.beam)
        variants = self.variants(word for words in transcripts or () for word in words)
        searched, search_weights, early_frames = model, weights, EARLY_FRAMES
        if is_rough := has_large_grammar and transcripts is None:
            searched, search_weights = first_pass.RoughModel(model), first_pass.WEIGHTS
            early_frames = first_pass.EARLY_FRAMES

        def find_columns(adapted: ClipSet, items: list[int]) -> dict[int, np.ndarray]:
            if transcripts is not None:
                known = {item: transcripts[item] for item in items}
                aligned = transcript_paths(model, adapted, known, variants, weights, pruned=True)
                return {item: path.columns for item, path in aligned.items()}
            found = self._paths(searched, adapted, [search_weights], items)
            columns = {item: paths[0].columns for item, (paths,) in found if paths}
            return first_pass.realigned(model, adapted, columns) if is_rough else columns

        speakers = dict(list(adaptation.speakers(speech).items())[share])
        words_known = transcripts is not None
        estimates = adaptation.estimate(speech, speakers, find_columns, words_known, early_frames)
        return speech.with_adaptations(*estimates)

    def recognise(
        self, speech: ClipSet, n_best: int = 1, confidences: bool = False
    ) -> list[Transcript]:
        """Recognise each clip, with the LM weight, insertion penalty and beam in `self.weights`.

        For speaker adaptation, pass the clips through `adapt` first.
        """
        return self.recognise_with(speech, [self.weights], n_best, confidences)[0]

    def recognise_with(
        self,
        speech: ClipSet,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[Transcript]]:
        """Decode the clips under several `settings` of LM weight, insertion penalty and beam.

        The acoustic scores are computed once. Returns one list for each setting, with a transcript
        for each clip. A clip that cannot be decoded gets an empty one whose `status` says why.
        """
        results = [self._failure_results(speech, "any sentence of the grammar") for _ in settings]
        decoded = self._paths(self.model, speech, settings, range(len(speech)), n_best, confidences)
        words = self.grammar.words
        for item, by_setting in decoded:
            for transcripts, paths in zip(results, by_setting, strict=True):
                if paths:
                    best, *others = (self._to_transcript(p, speech, item, words) for p in paths)
                    transcripts[item] = replace(best, alternatives=tuple(others))
        return self._reject_noise(speech, results)

    def align_words(
        self, speech: ClipSet, transcripts: Sequence[Sequence[str]], measure_fit: bool = True
    ) -> list[Transcript]:
        """Force-align each clip to exactly the given words, and return the timed transcripts.

        With `measure_fit`, each score measures how well the words fit, in nats per frame, and a
        score below `min_fit` gives the status "mismatch". Without it, the score is the path's log
        score, and no clip is marked as a mismatch.
        """
        results = self._failure_results(speech, "its transcript")
        variants = self.variants(word for words in transcripts for word in words)
        known = dict(enumerate(transcripts))
        paths = transcript_paths(self.model, speech, known, variants, self.weights, measure_fit)
        for item, path in paths.items():
            results[item] = self._to_transcript(path, speech, item, transcripts[item])
            if measure_fit and path.score < self.min_fit:
                problem = mismatch_message(path.score, self.min_fit)
                results[item] = replace(results[item], status="mismatch", problem=problem)
        return results

    def _clip_scores(self, audio: Audio, sample_rate: int | None) -> Scores:
        """Return one recording's acoustic log scores `[1, T, U]`, after speaker adaptation."""
        return self.model(*self.one_clip(audio, sample_rate).features([0], self.model.front_end))

    def _grammar_graph(self) -> Graph:
        """Return the compiled decoding graph, including the word insertion penalty."""
        return self._search(self.model, self.weights).penalised(self.weights.penalty)

    def _search(self, model: AcousticModel, weights: Weights) -> Any:
        """Return the decoder's grammar and lexicon compiled for searching with `model`, cached."""
        sources = model.topology, self.grammar, self.lexicon, self.habits
        return self._searches.get(*sources, weights.lm_weight, self._open_vocabulary)

    @torch.no_grad()
    def _paths(
        self,
        model: AcousticModel,
        speech: ClipSet,
        settings: Sequence[Weights],
        items: Sequence[int],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[tuple[int, tuple[list[Alignment], ...]]]:
        """Decode the clips at the indices `items` in batches, with each speaker's adapted model.

        Returns each clip's index, and its list of up to `n_best` paths for each of the `settings`.
        """
        search = self._search(model, settings[0])
        rescorer = self.rescorer if model is self.model else None
        analysis, size = model.front_end.analysis, frames_per_batch(model)
        grammar = LanguageModel(rescorer) if rescorer else self.grammar
        by_sum = ForwardRescorer(self.grammar.words, grammar, self.variants, settings, n_best)
        # Mean offsets give each clip its own model, but exact search is much faster on a batch.
        has_offsets = any(isinstance(adaptation, MeanOffsets) for adaptation in speech.adaptations)
        joins_clips = has_offsets and search.exact and not settings[0].forward

        def paths_of(model: AcousticModel, group: list[int]) -> Paths:
            features, lengths = speech.features(group, model.front_end)
            if joins_clips and len(group) > 1:
                scores = _adapted_scores(model, speech, group, features, lengths)
                options = settings, n_best, confidences, rescorer
                return search.paths(model, features, lengths, *options, scores)
            if joins_clips:
                ((model, _),) = speech.adapted_models(model, group)
            wanted = max(n_best, CANDIDATES) if settings[0].forward else n_best
            found = search.paths(model, features, lengths, settings, wanted, confidences, rescorer)
            return by_sum.rerank(found, model, features, lengths) if settings[0].forward else found

        def decode(batch: tuple[AcousticModel, list[int]]) -> list[tuple[int, Any]]:
            by_clip: list[tuple[int, Any]] = []
            for group, found in split_on_out_of_memory(partial(paths_of, batch[0]), batch[1:]):
                by_clip += zip(group, zip(*found, strict=True), strict=True)
                advance(len(group))
            return by_clip

        by_model = [(model, list(items))] if joins_clips else speech.adapted_models(model, items)
        batches = (
            (adapted, group)
            for adapted, clips in by_model
            for group in speech.groups(analysis, clips, size, longest=MAX_EXACT_FRAMES)
        )
        with task("decoding", len(items)) as advance:
            return list(chain(*map_in_threads(decode, batches, model.batches_at_once)))

    def _to_transcript(
        self, path: Alignment, speech: ClipSet, item: int, words: Sequence[str]
    ) -> Transcript:
        """Convert a clip's path to timed words and phones. The path's word ids index `words`."""
        offset, hop, _ = FrameTimes.of(self.model, speech, item)
        duration = float(speech.scan(self.model.front_end.analysis).durations[item])
        result = path_to_transcript(path, self.model.topology, words, hop, offset, duration)
        result = self.calibration(result) if self.calibration else result
        if self.takes_audio and speech.is_truncated(item):
            return replace(result, status="truncated", problem=TRUNCATED_MESSAGE)
        return result

    def _reject_noise(
        self, speech: ClipSet, results: list[list[Transcript]]
    ) -> list[list[Transcript]]:
        """Replace, in place, the transcripts of clips that are only steady noise by empty ones.

        Feature normalisation makes such noise as loud as speech, so some word would be recognised
        in it.
        """
        problem = "the recording is a steady sound, with no speech in it"
        for item in range(len(speech)):
            if speech.is_stationary(item, self.model.front_end.analysis):
                for row in results:
                    row[item] = Transcript(duration=row[item].duration, score=0.0, problem=problem)
        return results

    def _failure_results(self, speech: ClipSet, expected: str) -> list[Transcript]:
        """Return, for each clip, the failed transcript to report if the search finds no path.

        `expected` describes what was searched for, and appears in the message.
        """
        scan = speech.scan(self.model.front_end.analysis)
        results = []
        for item, duration in enumerate(scan.durations.tolist()):
            status, problem = "too_short", f"{duration:.2f} s is too short for {expected}"
            if error := scan.failures.get(item):
                status, problem = error.status, error.cause
            elif duration > 30:
                status, problem = "no_path", f"even a wide beam found no path for {expected}"
            results.append(Transcript(duration=duration, status=status, problem=problem))
        return results

    def extra_repr(self) -> str:
        grammar = f"{type(self.grammar).__name__} of {len(self.grammar.words)} words"
        n_units, n_states = len(self.model.topology.units), self.model.topology.n_columns
        return f"{grammar}, {n_units} units, {n_states} states, {self.weights}"


def _adapted_scores(
    model: AcousticModel, speech: ClipSet, items: list[int], features: Tensor, lengths: Tensor
) -> Scores:
    """Score a batch of clips, each with its own adapted copy of a model."""
    sizes, by_item = speech.scan(model.front_end.analysis).lengths, dict[int, tuple]()
    for adapted, clips in speech.adapted_models(model, items):
        rows = to_device(torch.tensor([items.index(item) for item in clips]), features.device)
        scores = adapted(features[rows, : sizes[clips].max()], lengths[rows])
        parts = zip(scores.values, scores.lengths, scores.offsets, strict=True)
        by_item.update(zip(clips, parts, strict=True))
    values, n_frames, offsets = zip(*(by_item[item] for item in items), strict=True)
    padded = nn.utils.rnn.pad_sequence(list(values), batch_first=True)
    return Scores(padded, torch.stack(n_frames), model.hop, torch.stack(offsets))
