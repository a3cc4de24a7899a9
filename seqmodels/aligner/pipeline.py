"""The forced aligner, which turns recordings and transcripts into timed words and phones.

1. The transcript is normalised into tokens (written words) with their possible spoken forms
   (`text_normalisation.py`), and long pauses are shortened (`pauses.py`).
2. A fast first decoding pass cuts each recording and its transcript into matching pieces of a few
   seconds (`segmentation.py`).
3. The model is adapted to each speaker, on the pieces where that pass found exactly the transcript.
4. Each piece is aligned, and transcript errors are flagged (`forced_alignment.py`).
5. The phone boundaries are moved to nearby acoustic changes (`boundaries.py`).
6. Utterances whose given times may cut their speech are realigned in context (`passages.py`).

A model of IPA is given a language (`language.py`). It tells right words from wrong ones less
clearly than a model of one language does, so it gets more help. The first pass uses the whole model
and a sliding mean, and cuts at every long pause. Without a stated speaker, each piece is normalised
and adapted alone. Whole phrases are also tested for their fit.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, groupby, islice

import numpy as np

from seqmodels.aligner.boundaries import BoundaryRefiner
from seqmodels.aligner.confidence import with_confidences
from seqmodels.aligner.filler_scores import FillerScorer, score_clips
from seqmodels.aligner.forced_alignment import (
    Fault,
    PieceAlignment,
    Word,
    align_piece,
    with_poor_phrases,
)
from seqmodels.aligner.language import Language, LanguageVocabulary, language_for, with_topology
from seqmodels.aligner.numerals import Numerals
from seqmodels.aligner.passages import MARGIN, WIDE_MARGIN, find_passages
from seqmodels.aligner.pauses import ShortenedAudio
from seqmodels.aligner.segmentation import (
    Piece,
    SlidingMeanClips,
    split_into_pieces,
    with_single_gaussians,
)
from seqmodels.aligner.text_normalisation import TextNormaliser, Token, is_marker
from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.progress import ProgressCallback, ignore_progress, task, tracked
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.corpora.speaker_channels import assign_speaker_channels
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.alignment import worst_window_gap
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.transcript import (
    TRUNCATED_MESSAGE,
    Flag,
    Transcript,
    mismatch_message,
)
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.clip_set import ClipSet, recorded_rate
from seqmodels.features.clips import Clip
from seqmodels.features.frame_source import FrameSource
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.objectives.base import Batch
from seqmodels.objectives.map import MAP
from seqmodels.ops.batch import GraphBatch

BATCH_SECONDS = 1200  # of audio per batch; up to three times that keeps a speaker's clips together
READING, CUTTING, ALIGNING = 0.3, 0.2, 0.5  # fractions of a clip's work, for progress reports
MIN_VERIFIED_SHARE = 1 / 3  # of a speaker's speech; with less, adapt on unverified pieces too
MAX_UNVERIFIED_SECONDS = 60  # the longest unverified piece that is used for adaptation
ADAPTATION_ROUNDS = 2  # of MAP estimation; the second also learns from what the first made match
MAX_DOUBTFUL_SHARE = 0.02  # of the words; even a correct transcript has a few that fit badly
FIGURE_WEIGHT = 10  # how many words a doubtful number in figures counts as, in that share
NUMBERS = (*range(21), *range(30, 101, 10), 1000, 1_000_000)  # their words are checked as rivals

Texts = Sequence[list[Token]]  # each clip's normalised transcript


@dataclass
class Recording:
    """The aligner's working state for one clip. Times refer to the audio with shortened pauses.

    Attributes:
        clip: The input clip.
        tokens: The transcript's written words, with their possible spoken forms.
        sound: The audio with its long pauses shortened.
        duration: The original duration in seconds.
        is_truncated: Whether the audio file is truncated.
        pieces: The short stretches of audio, each with its text, that a first decoding pass found.
        alignments: The alignment of each piece that could be aligned.
        channels: The channel of each speaker that the transcript names, where it is known.
        failure: The error that prevents alignment, if any.
    """

    clip: Clip
    tokens: list[Token]
    sound: ShortenedAudio
    duration: float
    is_truncated: bool
    pieces: list[Piece] = field(default_factory=list)
    alignments: dict[Piece, PieceAlignment] = field(default_factory=dict)
    channels: dict[str, int] = field(default_factory=dict)
    failure: AudioError | None = None

    def speaker_of(self, piece: Piece) -> str | None:
        """Return a piece's speaker as labelled in the transcript, or None unless there is one."""
        names = {self.tokens[i].speaker for i in piece.tokens}
        return names.pop() if len(names) == 1 else None


class _PieceClips(ClipSet):
    """A set of clips that all count in feature normalisation, but not all in speaker adaptation.

    `trusted` has the indices of the clips to adapt on. None means all of them.
    """

    trusted: set[int] | None = None

    def by_speaker(self, analysis: FrameSource) -> dict[Hashable, list[int]]:
        return {
            speaker: [item for item in items if self.trusted is None or item in self.trusted]
            for speaker, items in super().by_speaker(analysis).items()
        }


class Aligner:
    """A forced aligner for long recordings and transcripts that may contain errors.

    Args:
        recogniser: The trained recogniser whose acoustic model and lexicon are used.
        strictness: A factor on the per-frame cost of leaving audio unmatched. Higher values keep
            the alignment closer to the transcript.
        language: The transcripts' language, for a model of IPA such as `multilingual`.
    """

    def __init__(
        self, recogniser: Decoder, strictness: float = 1.0, language: Language | str | None = None
    ) -> None:
        recogniser = recogniser.for_alignment()
        self.rate, self._strictness = recogniser.sample_rate, strictness
        topology, self.language = recogniser.model.topology, language_for(recogniser, language)
        self._use(recogniser)
        self.vocabulary: Vocabulary
        if self.language and isinstance(topology, IpaTopology):
            self.vocabulary = LanguageVocabulary(self.language, topology, recogniser.lexicon)
            self._normaliser = self.vocabulary.normaliser()
        else:
            self.vocabulary = Vocabulary(recogniser.lexicon, topology.units)
            self._normaliser = TextNormaliser(self.vocabulary, recogniser.spellings)
        units, lexicon = self.vocabulary.units, self.vocabulary.lexicon
        words = {u for u in units if is_marker(u) or (len(u) > 1 and (u,) in lexicon.get(u, ()))}
        self._refiner = BoundaryRefiner(self.rate, words)

    def _use(self, recogniser: Decoder) -> None:
        """Score frames with this recogniser's acoustic model from now on."""
        self.recogniser, self._scorer = recogniser, FillerScorer.of(recogniser)
        self._scorer.filler_cost *= self._strictness
        self._first_pass_scorer = (
            self._scorer if self.language else with_single_gaussians(self._scorer)
        )

    @cached_property
    def _numbers(self) -> list[str]:
        """The number words of the lexicon's language, which a transcript may have confused."""
        if self.language:  # pronunciations by rule are too rough to tell numbers apart
            return []
        numerals = Numerals.for_lexicon(self.vocabulary)
        readings = (r for n in NUMBERS for r in numerals.readings(str(n))) if numerals else ()
        words = {word for reading in readings for word in reading if word in self.vocabulary}
        self.vocabulary.look_up(words)
        return sorted(words & self.vocabulary.variants.keys())

    def tokens(self, utterances: Iterable[Utterance]) -> list[list[Token]]:
        """Normalise each utterance's transcript into tokens with their possible spoken forms.

        The original `text` is used, unless the utterance's `words` have been changed from it.
        """
        texts = self._normaliser.read(map(self._text_of, utterances))
        if isinstance(self.vocabulary, LanguageVocabulary) and self.vocabulary.topology:
            self.vocabulary.check_coverage(texts)
            self._use(with_topology(self.recogniser, self.vocabulary.topology))
        return texts

    def _text_of(self, utterance: Utterance) -> str:
        text, spellings = utterance.text or "", self.recogniser.spellings
        is_current = utterance.words in (split_words(text), split_words(text, spellings))
        return text if is_current else " ".join(utterance.words)

    def align(
        self, clips: Sequence[Clip], texts: Texts, advance: ProgressCallback = ignore_progress
    ) -> list[Transcript]:
        """Align each clip to its transcript, and return each clip's timed words and phones.

        `texts` are the normalised transcripts from `Aligner.tokens`. `advance` is called with each
        increment of progress, measured in clips.

        An utterance's `start` and `end` are approximate. Its words are timed from its `start`, so
        one that was spoken earlier has a negative time.
        """
        if not self.recogniser.takes_audio:
            return self._align_features(clips, texts)
        results: dict[int, Transcript] = {}
        for item, rec in self._aligned(clips, texts, advance):
            results[item] = self._transcript(rec, _merge_pieces(rec), rec.tokens, rec.duration)
        for margin in (MARGIN, WIDE_MARGIN):
            passages = find_passages(clips, texts, results, margin)
            for n, rec in self._aligned([p.clip for p in passages], [p.tokens for p in passages]):
                for cue, part in passages[n].split(_merge_pieces(rec)):
                    duration = max(cue.result.duration, part.words[-1].phones[-1].end)
                    if cue.prefers(result := self._transcript(rec, part, cue.tokens, duration)):
                        results[cue.item] = result
        return [results[item] for item in range(len(clips))]

    def adapt(self, clips: Sequence[Clip], texts: Texts) -> None:
        """Adapt the Gaussians' means to a corpus by MAP estimation, for all later alignments.

        Each round learns from the pieces that the model so far finds to match their text. The
        recogniser that was given to the constructor does not change.

        Raises:
            SeqmodelsError: If the model is not a GMM-HMM of audio.
        """
        model = self.recogniser.model
        if type(model.emission) is not GaussianMixture or not self.recogniser.takes_audio:
            raise SeqmodelsError("only a model of Gaussian mixtures can adapt to a corpus's audio")
        for _ in tracked("adapting to the corpus", range(ADAPTATION_ROUNDS)):
            objective, adapted = MAP(), shallow_copy(self.recogniser)
            for batch in self.cut(clips, texts):
                self._accumulate(objective, [rec for rec in batch.values() if not rec.failure])
            adapted.model = shallow_copy(adapted.model)
            adapted.model.emission = deepcopy(adapted.model.emission)
            objective.close_epoch(adapted.model)
            self._use(adapted)

    def _accumulate(self, objective: MAP, recordings: list[Recording]) -> None:
        """Add the statistics of the recordings' verified pieces, after speaker adaptation."""
        pieces, model = [piece for rec in recordings for piece in rec.pieces], self.recogniser.model
        speech = _PieceClips(clip for rec in recordings for clip in self._clips_of(rec))
        adapted, sentences = self._adapt(speech, pieces), speech.transcripts
        verified = [
            n for n, p in enumerate(pieces) if p.words and p.duration < MAX_UNVERIFIED_SECONDS
        ]
        for items in adapted.groups(model.front_end.analysis, verified):
            graphs = [model.transcript_graph(sentences[n], self.vocabulary.variants) for n in items]
            features, lengths = adapted.features(items, model.front_end)
            objective.step(
                model, Batch(features, lengths, GraphBatch.of(graphs).to(features.device))
            )

    def _aligned(
        self, clips: Sequence[Clip], texts: Texts, advance: ProgressCallback = ignore_progress
    ) -> Iterator[tuple[int, Recording]]:
        """Yield each clip's index, and its recording with the `alignments` of its pieces."""
        for batch in self.cut(clips, texts, advance):
            self._align_pieces([rec for rec in batch.values() if not rec.failure], advance)
            yield from batch.items()

    def _align_features(self, clips: Sequence[Clip], texts: Texts) -> list[Transcript]:
        """Force-align clips that are feature matrices, not audio, to their whole transcripts.

        Cutting long clips and refining phone boundaries need audio samples, so they are skipped.
        """
        words = [[word for token in text for word in token.readings[0]] for text in texts]
        recogniser = self._with_transcript_lexicon()
        results = recogniser.align_words(recogniser.adapt(ClipSet(clips), words), words)
        return [replace(result, typed=result.words) for result in results]

    def _with_transcript_lexicon(self) -> Decoder:
        """Return a copy of the recogniser whose lexicon covers the words of the texts to align."""
        recogniser = shallow_copy(self.recogniser)
        recogniser.lexicon = self.vocabulary.entries
        return recogniser

    def cut(
        self, clips: Sequence[Clip], texts: Texts, advance: ProgressCallback = ignore_progress
    ) -> Iterator[dict[int, Recording]]:
        """Read the clips, and cut audio and text into short matching pieces by a fast decoding.

        The results are yielded in batches that fit in memory. A batch maps indices in `clips` to
        recordings with their `pieces`, and keeps a speaker's clips together where it can.
        """
        speakers = defaultdict(list)
        for item, clip in enumerate(clips):
            speakers[clip.speaker].append(item)
        batch, seconds = dict[int, Recording](), 0.0
        for number, items in enumerate(speakers.values(), 1):
            for item in items:
                with task("reading audio"):
                    batch[item] = self._read(clips[item], texts[item])
                advance(1 if batch[item].failure else READING)
                seconds += batch[item].duration
                is_full = seconds >= BATCH_SECONDS * (1 if item == items[-1] else 3)
                if is_full or (item == items[-1] and number == len(speakers)):
                    self._cut([rec for rec in batch.values() if not rec.failure], advance)
                    yield batch
                    batch, seconds = {}, 0.0

    def _read(self, clip: Clip, tokens: list[Token]) -> Recording:
        """Load a clip's audio and shorten its pauses. A read error is stored, not raised."""
        try:
            samples = self._samples(clip, clip.utterance.channel)
            is_truncated = clip.is_truncated()
            clip = replace(clip, source_rate=recorded_rate(clip))
        except AudioError as error:
            empty = ShortenedAudio(np.zeros(0), self.rate)
            return Recording(clip, tokens, empty, duration=0, is_truncated=False, failure=error)
        sound = ShortenedAudio(samples, self.rate)
        return Recording(clip, tokens, sound, len(samples) / self.rate, is_truncated)

    def _samples(self, clip: Clip, channel: int | None) -> np.ndarray:
        if clip.samples:
            return resample(*clip.samples, self.rate)
        with clip.file() as path:
            return read_audio(path, self.rate, clip.utterance.start, clip.utterance.end, channel)[0]

    def _cut(self, recordings: list[Recording], advance: ProgressCallback) -> None:
        """Cut each recording and its text into short matching `pieces`, or set its `failure`."""
        kind = SlidingMeanClips if self.language else ClipSet
        speech = kind(replace(r.clip, samples=(r.sound.samples, self.rate)) for r in recordings)
        quiet = [rec.sound.quiet_at for rec in recordings]
        with task("finding the text", len(recordings)) as report:
            for item, scores in score_clips(self._first_pass_scorer, speech, quiet):
                rec = recordings[item]
                length = len(rec.sound.samples) / self.rate
                scores.report = lambda share: (report(share), advance(CUTTING * share))
                rec.pieces = split_into_pieces(
                    scores, rec.tokens, self.vocabulary, length, by_sentence=bool(self.language)
                )
        failures = speech.scan(self._first_pass_scorer.model.front_end.analysis).failures
        for item, rec in enumerate(recordings):
            if not rec.pieces:
                rec.failure = failures.get(item) or _too_short_error(rec)
                advance(1 - READING)

    def _align_pieces(self, recordings: list[Recording], advance: ProgressCallback) -> None:
        """Adapt the model to the speakers, and align each recording's `pieces` to their text."""
        pieces = [(rec, piece) for rec in recordings for piece in rec.pieces]
        clips = [clip for rec in recordings for clip in self._clips_of(rec)]
        quiet = [partial(rec.sound.quiet_at, since=piece.start) for rec, piece in pieces]
        speech = self._adapt(_PieceClips(clips), [piece for _, piece in pieces])
        with task("aligning", len(pieces)) as report:
            for item, scores in score_clips(self._scorer, speech, quiet):
                rec, piece = pieces[item]
                if found := align_piece(scores, piece, rec.tokens, self.vocabulary, self._numbers):
                    if self.language:
                        found = with_poor_phrases(found, self.recogniser.min_fit)
                    rec.alignments[piece] = self._refine_boundaries(found, clips[item])
                report(1)
                advance(ALIGNING / len(rec.pieces))

    def _refine_boundaries(self, alignment: PieceAlignment, clip: Clip) -> PieceAlignment:
        assert clip.samples is not None
        phones = iter(self._refiner([word.phones for word in alignment.words], clip.samples[0]))
        words = [w._replace(phones=tuple(islice(phones, len(w.phones)))) for w in alignment.words]
        return alignment._replace(words=words)

    def _clips_of(self, recording: Recording) -> Iterator[Clip]:
        """Yield the audio, words and speaker of each piece into which a recording was cut.

        A speaker who has an audio channel of their own is read from it. This also sets
        `recording.channels`.
        """
        whole, samples = recording.clip.utterance, recording.sound.samples
        names = list(map(recording.speaker_of, recording.pieces))
        recording.channels = _speaker_channels(recording, names)
        sounds: dict[int | None, np.ndarray] = {None: samples}  # by channel
        for number, (piece, name) in enumerate(zip(recording.pieces, names, strict=True)):
            if (channel := recording.channels.get(name or "")) not in sounds:
                sounds[channel] = recording.sound.shorten(self._samples(recording.clip, channel))
            first, end = (round(time * self.rate) for time in (piece.start, piece.end))
            tokens = recording.tokens[piece.tokens.start : piece.tokens.stop]
            words = tuple(word for token in tokens if token.is_speech for word in token.readings[0])
            utterance = replace(whole, words=piece.words or words)
            if name is not None:
                utterance = replace(utterance, speaker=name, session=whole.id)
            elif self.language and number:  # with no stated speaker, each piece is then its own
                utterance = replace(utterance, id=f"{whole.id} {number}")
            audio = sounds[channel][first:end], self.rate
            yield replace(recording.clip, utterance=utterance, samples=audio)

    def _adapt(self, speech: _PieceClips, pieces: list[Piece]) -> ClipSet:
        """Return the clips with speaker adaptation, estimated on those with a verified transcript.

        Each clip is one of `pieces`, and is verified if the first decoding pass found exactly its
        words. If too little of a speaker's speech is, short unverified pieces are used as well,
        except those with no text, whose speech would be aligned to silence.
        """
        if self.recogniser.adaptation is None:
            return speech
        analysis, chosen = self.recogniser.model.front_end.analysis, []
        lengths = speech.scan(analysis).lengths
        for items in speech.by_speaker(analysis).values():
            verified = [item for item in items if pieces[item].words]
            is_enough = lengths[verified].sum() >= MIN_VERIFIED_SHARE * lengths[items].sum()
            short = [item for item in items if pieces[item].duration < MAX_UNVERIFIED_SECONDS]
            short = [item for item in short if pieces[item].tokens]
            chosen += verified if is_enough else sorted({*verified, *short})
        speech.trusted = set(chosen)
        return self._with_transcript_lexicon().adapt(speech, speech.transcripts)

    def _transcript(
        self, recording: Recording, alignment: PieceAlignment, tokens: list[Token], duration: float
    ) -> Transcript:
        """Turn an alignment of `tokens` in a recording into a result with a score and status."""
        if not recording.alignments:
            failure = recording.failure or _too_short_error(recording)
            return Transcript((), (), duration, -np.inf, failure.status, failure.cause)
        words, faults, gaps, times = alignment
        flags = [Flag(*f[:3], " ".join(tokens[i].typed for i in f.tokens)) for f in faults]
        score, limit = -worst_window_gap(gaps) if len(gaps) else 0.0, self.recogniser.min_fit
        status, problem = "mismatch", ""
        if recording.is_truncated:
            status, problem = "truncated", TRUNCATED_MESSAGE
        elif recording.sound.is_flat:
            problem = "the recording is a steady sound, with no speech in it"
        elif score < limit:
            problem = mismatch_message(score, limit)
        elif flags and not _has_only_few_doubtful_words(flags, len(words)):
            kinds = Counter(flag.kind for flag in flags)
            problem = "flagged: " + ", ".join(f"{n} {kind}" for kind, n in kinds.items())
        by_token = groupby(words, lambda word: word.token)
        by_speaker = groupby(words, lambda word: tokens[word.token].speaker)
        result = Transcript(
            tuple(_span(word.text, [word]) for word in words),
            tuple(phone for word in words for phone in word.phones),
            duration,
            score,
            status if problem else "ok",
            problem,
            typed=tuple(_span(tokens[token].typed, list(group)) for token, group in by_token),
            turns=tuple(_span(name, list(group)) for name, group in by_speaker if name is not None),
            channels=tuple(recording.channels.items()),
            flags=tuple(flags),
        )
        return with_confidences(result, gaps, times, self._scorer.filler_cost)


def align_clip(
    recogniser: Decoder, clip: Clip, text: str, language: Language | str | None = None
) -> Transcript:
    """Align one clip to a transcript, and return its timed words and phones."""
    aligner = Aligner(recogniser, language=language)
    utterance = replace(clip.utterance, words=split_words(text), text=text)
    return aligner.align([clip], aligner.tokens([utterance]))[0]


def _merge_pieces(recording: Recording) -> PieceAlignment:
    """Join the alignments of a recording's pieces into one, in the recording's original times.

    Each piece was aligned in its own times, in audio from which long pauses had been removed.
    """
    parts = [PieceAlignment([], [])]
    for piece in recording.pieces:
        lost = PieceAlignment(
            [], [Fault("not_spoken", 0, piece.duration, range(len(piece.tokens)))]
        )

        def original(time: float, piece: Piece = piece) -> float:
            return recording.sound.original(min(piece.start + max(time, 0), piece.end))

        parts.append(recording.alignments.get(piece, lost).moved(original, piece.tokens.start))
    words, faults, gaps, times = zip(*parts, strict=True)
    return PieceAlignment([*chain(*words)], [*chain(*faults)], np.hstack(gaps), np.hstack(times))


def _has_only_few_doubtful_words(flags: list[Flag], n_words: int) -> bool:
    """Return whether the only transcript errors are a few badly fitting ("doubtful") words."""
    doubted = (word for flag in flags for word in flag.text.split())
    n_doubted = sum(FIGURE_WEIGHT if any(map(str.isdigit, word)) else 1 for word in doubted)
    kinds = {flag.kind for flag in flags}
    return kinds == {"doubtful"} and n_doubted < MAX_DOUBTFUL_SHARE * n_words


def _span(text: str, words: list[Word]) -> Segment:
    """Return a segment labelled `text` from the start of the first word to the end of the last."""
    return Segment(text, words[0].phones[0].start, words[-1].phones[-1].end)


def _speaker_channels(recording: Recording, names: list[str | None]) -> dict[str, int]:
    """Return the audio channel of each speaker named in a transcript, or {} if that is unclear.

    `names` gives the speaker of each of the pieces into which the recording was cut.
    """
    clip, whole = recording.clip, recording.clip.utterance
    if clip.samples or whole.channel is not None or not any(names):
        return {}
    since, original = whole.start or 0.0, recording.sound.original
    spans = [(since + original(p.start), since + original(p.end)) for p in recording.pieces]
    with clip.file() as path:
        turns = [Utterance("", path, (), n, None, *s) for s, n in zip(spans, names, strict=True)]
        found = assign_speaker_channels([turn for turn in turns if turn.speaker is not None])
    return {str(turn.speaker): turn.channel for turn in found if turn.channel is not None}


def _too_short_error(recording: Recording) -> AudioError:
    cause = f"{recording.duration:.2f} s is too short for its transcript"
    return AudioError(recording.clip.utterance.audio, cause, "too_short")
