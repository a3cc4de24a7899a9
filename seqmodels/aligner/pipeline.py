"""From recordings and typed text to timed words and phones.

1. The text becomes tokens with their readings (`typed.py`), and long pauses go (`pauses.py`).
2. A quick pass cuts the recording into pieces (`cutting.py`).
3. Each speaker is adapted to, on the pieces whose text is surely right.
4. Each piece is aligned, and its wrong stretches are flagged (`piece_alignment.py`).
5. Boundaries are moved to where the sound changes (`boundaries.py`).
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, islice

import numpy as np

from seqmodels.aligner.boundaries import Sharpener
from seqmodels.aligner.clip_scores import FillerScorer
from seqmodels.aligner.pauses import ShortenedSound
from seqmodels.aligner.piece_alignment import PieceAlignment, Word, align_piece
from seqmodels.aligner.segmentation import Piece, pieces_of, with_single_gaussians
from seqmodels.aligner.text_normalisation import TextReader, Token
from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import AudioError
from seqmodels.base.progress import Advance, task, unreported
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.corpora.speaker_channels import on_own_channels
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.alignment import shortfall
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.transcript import CUT_OFF, Flag, Span, Transcript, bad_fit
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.features.source import FrameSource

BATCH_SECONDS = 1200  # of audio in memory; up to thrice that, to keep a speaker's clips together
READING, CUTTING, ALIGNING = 0.3, 0.2, 0.5  # shares of a clip's work
FEWEST_SURE = 1 / 3  # of a speaker's speech; with less, all of it serves to adapt
LONGEST_UNSURE = 60  # seconds, of a piece that is then adapted to
RARE_DOUBTS = 0.02  # of the words; a right text of some length has a few that sound odd


@dataclass
class Recording:
    """A clip on its way through the steps. Its times are those of the shortened sound."""

    clip: Clip
    tokens: list[Token]
    sound: ShortenedSound
    duration: float
    is_truncated: bool
    pieces: list[Piece] = field(default_factory=list)
    alignments: dict[Piece, PieceAlignment] = field(default_factory=dict)
    channels: dict[str, int] = field(default_factory=dict)  # of the speakers that its text names
    failure: AudioError | None = None

    def speaker_of(self, piece: Piece) -> str | None:
        """Who the text says speaks in all of a piece."""
        names = {self.tokens[place].speaker for place in piece.tokens}
        return names.pop() if len(names) == 1 else None


class _Pieces(ClipSet):
    """All of them are normalised together, but only the `trusted` ones are adapted to."""

    trusted: set[int] | None = None

    def by_speaker(self, analysis: FrameSource) -> dict[Hashable, list[int]]:
        return {
            speaker: [item for item in items if self.trusted is None or item in self.trusted]
            for speaker, items in super().by_speaker(analysis).items()
        }


class Aligner:
    """`strictness` multiplies the cost of being off the text."""

    def __init__(self, recogniser: Decoder, strictness: float = 1.0) -> None:
        self.recogniser, self.rate = recogniser, recogniser.sample_rate
        self.vocabulary = Vocabulary(recogniser.lexicon, recogniser.model.topology.units)
        self._reader = TextReader(self.vocabulary, recogniser.spellings)
        self._scorer = FillerScorer.of(recogniser)
        self._scorer.filler_cost *= strictness
        self._quick_scorer = with_single_gaussians(self._scorer)
        self._sharpener = Sharpener(self.rate)

    def tokens(self, utterances: Iterable[Utterance]) -> list[list[Token]]:
        """Each one's text as it was typed, unless its words have been changed since."""
        return self._reader.read(map(self._text_of, utterances))

    def _text_of(self, utterance: Utterance) -> str:
        text, spellings = utterance.text or "", self.recogniser.spellings
        is_current = utterance.words in (split_words(text), split_words(text, spellings))
        return text if is_current else " ".join(utterance.words)

    def align(
        self, clips: Sequence[Clip], texts: Sequence[list[Token]], advance: Advance = unreported
    ) -> list[Transcript]:
        """Each clip's alignment to its tokens. `advance` is told of the work done, in clips."""
        if not self.recogniser.takes_audio:
            return self._forced(clips, texts)
        results: dict[int, Transcript] = {}
        for batch in self.cut(clips, texts, advance):
            self._align_pieces([own for own in batch.values() if not own.failure], advance)
            results |= {item: self._transcript(own) for item, own in batch.items()}
        return [results[item] for item in range(len(clips))]

    def _forced(self, clips: Sequence[Clip], texts: Sequence[list[Token]]) -> list[Transcript]:
        """A user's features have no samples to cut or to sharpen by, so all the text is forced."""
        said = [[word for token in own for word in token.readings[0]] for own in texts]
        recogniser = self._with_needed_words()
        results = recogniser.align_words(recogniser.adapt(ClipSet(clips), said), said)
        return [replace(result, typed=result.words) for result in results]

    def _with_needed_words(self) -> Decoder:
        """The recogniser, with the pronunciations that the texts have needed."""
        recogniser = shallow_copy(self.recogniser)
        recogniser.lexicon = self.vocabulary.entries
        return recogniser

    def cut(
        self, clips: Sequence[Clip], texts: Sequence[list[Token]], advance: Advance = unreported
    ) -> Iterator[dict[int, Recording]]:
        """The clips with their pieces, by their places, in batches that fit in memory."""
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
                    self._cut([own for own in batch.values() if not own.failure], advance)
                    yield batch
                    batch, seconds = {}, 0.0

    def _read(self, clip: Clip, tokens: list[Token]) -> Recording:
        try:
            samples = self._samples(clip, clip.utterance.channel)
            is_truncated = clip.is_truncated()
        except AudioError as error:
            empty = ShortenedSound(np.zeros(0), self.rate)
            return Recording(clip, tokens, empty, duration=0, is_truncated=False, failure=error)
        sound = ShortenedSound(samples, self.rate)
        return Recording(clip, tokens, sound, len(samples) / self.rate, is_truncated)

    def _samples(self, clip: Clip, channel: int | None) -> np.ndarray:
        if clip.samples:
            return resample(*clip.samples, self.rate)
        with clip.file() as path:
            return read_audio(path, self.rate, clip.utterance.start, clip.utterance.end, channel)[0]

    def _cut(self, recordings: list[Recording], advance: Advance) -> None:
        speech = ClipSet(replace(r.clip, samples=(r.sound.samples, self.rate)) for r in recordings)
        quiet = [own.sound.quiet_at for own in recordings]
        with task("finding the text", len(recordings)) as report:
            for scores in self._quick_scorer.scores(speech, quiet):
                own = recordings[scores.item]
                length = len(own.sound.samples) / self.rate
                scores.report = lambda share: (report(share), advance(CUTTING * share))
                own.pieces = pieces_of(scores, own.tokens, self.vocabulary, length)
        failures = speech.scan(self._quick_scorer.model.front_end.analysis).failures
        for item, own in enumerate(recordings):
            if not own.pieces:
                own.failure = failures.get(item) or _too_short(own)
                advance(1 - READING)

    def _align_pieces(self, recordings: list[Recording], advance: Advance) -> None:
        pieces = [(own, piece) for own in recordings for piece in own.pieces]
        clips = [clip for own in recordings for clip in self._clips_of(own)]
        quiet = [partial(own.sound.quiet_at, since=piece.start) for own, piece in pieces]
        speech = self._adapted(_Pieces(clips), [piece for _, piece in pieces])
        with task("aligning", len(pieces)) as report:
            for scores in self._scorer.scores(speech, quiet):
                own, piece = pieces[scores.item]
                if found := align_piece(scores, piece, own.tokens, self.vocabulary):
                    own.alignments[piece] = self._sharpened(found, clips[scores.item])
                report(1)
                advance(ALIGNING / len(own.pieces))

    def _sharpened(self, alignment: PieceAlignment, clip: Clip) -> PieceAlignment:
        assert clip.samples is not None
        rough = [phone for word in alignment.words for phone in word.phones]
        phones = iter(self._sharpener(rough, clip.samples[0]))
        words = [w._replace(phones=tuple(islice(phones, len(w.phones)))) for w in alignment.words]
        return alignment._replace(words=words)

    def _clips_of(self, recording: Recording) -> Iterator[Clip]:
        """A clip for each piece, under the name of its speaker and on their own channel."""
        whole, samples = recording.clip.utterance, recording.sound.samples
        names = list(map(recording.speaker_of, recording.pieces))
        recording.channels = _channels(recording, names)
        sounds: dict[int | None, np.ndarray] = {None: samples}  # by channel
        for piece, name in zip(recording.pieces, names, strict=True):
            if (channel := recording.channels.get(name or "")) not in sounds:
                sounds[channel] = recording.sound.like(self._samples(recording.clip, channel))
            first, end = (round(time * self.rate) for time in (piece.start, piece.end))
            said = tuple(
                word
                for token in recording.tokens[piece.tokens.start : piece.tokens.stop]
                if token.is_speech
                for word in token.readings[0]
            )
            utterance = replace(whole, words=piece.words or said)
            if name is not None:
                utterance = replace(utterance, speaker=name, session=whole.id)
            yield replace(
                recording.clip, utterance=utterance, samples=(sounds[channel][first:end], self.rate)
            )

    def _adapted(self, speech: _Pieces, pieces: list[Piece]) -> ClipSet:
        if self.recogniser.adaptation is None:
            return speech
        analysis, chosen = self.recogniser.model.front_end.analysis, []
        lengths = speech.scan(analysis).lengths
        for items in speech.by_speaker(analysis).values():
            sure = [item for item in items if pieces[item].words]
            is_enough = lengths[sure].sum() >= FEWEST_SURE * lengths[items].sum()
            short = [item for item in items if pieces[item].duration < LONGEST_UNSURE]
            short = [item for item in short if pieces[item].tokens]  # or speech adapts to silence
            chosen += sure if is_enough else sorted({*sure, *short})
        speech.trusted = set(chosen)
        return self._with_needed_words().adapt(speech, speech.transcripts)

    def _transcript(self, recording: Recording) -> Transcript:
        if recording.failure or not recording.alignments:
            failure = recording.failure or _too_short(recording)
            return Transcript((), (), recording.duration, -np.inf, failure.status, failure.cause)
        words, flags = _gathered(recording)
        alignments = filter(None, map(recording.alignments.get, recording.pieces))
        gaps = np.concatenate([alignment.gaps for alignment in alignments])
        score, limit = -shortfall(gaps) if len(gaps) else 0.0, self.recogniser.min_fit
        status, problem = "mismatch", ""
        if recording.is_truncated:
            status, problem = "truncated", CUT_OFF
        elif recording.sound.is_flat:
            problem = "the recording is a steady sound, with no speech in it"
        elif score < limit:
            problem = bad_fit(score, limit)
        elif flags and not _are_rare_doubts(flags, len(words)):
            kinds = Counter(flag.kind for flag in flags)
            problem = "flagged: " + ", ".join(f"{n} {kind}" for kind, n in kinds.items())
        tokens = recording.tokens
        return Transcript(
            tuple(_span(word.text, [word]) for word in words),
            tuple(phone for word in words for phone in word.phones),
            recording.duration,
            score,
            status if problem else "ok",
            problem,
            typed=tuple(
                _span(tokens[token].typed, list(own))
                for token, own in groupby(words, lambda word: word.token)
            ),
            turns=tuple(
                _span(name, list(own))
                for name, own in groupby(words, lambda word: tokens[word.token].speaker)
                if name is not None
            ),
            channels=tuple(recording.channels.items()),
            flags=tuple(flags),
        )


def align_clip(recogniser: Decoder, clip: Clip, text: str) -> Transcript:
    """What `Recogniser.align` returns."""
    aligner = Aligner(recogniser)
    utterance = replace(clip.utterance, words=split_words(text), text=text)
    return aligner.align([clip], aligner.tokens([utterance]))[0]


def _gathered(recording: Recording) -> tuple[list[Word], list[Flag]]:
    """The words and flags of all its pieces, in the times of the original sound."""
    words, flags = list[Word](), list[Flag]()
    for piece in recording.pieces:
        tokens = recording.tokens[piece.tokens.start : piece.tokens.stop]
        lost = Flag("not_spoken", 0, piece.duration, " ".join(t.typed for t in tokens))
        found = recording.alignments.get(piece, PieceAlignment([], [lost], np.zeros(0)))

        def moved(span: Span, piece: Piece = piece) -> Span:
            inside = (
                min(max(piece.start + t, piece.start), piece.end) for t in (span.start, span.end)
            )
            start, end = map(recording.sound.original, inside)
            return replace(span, start=start, end=end)

        flags += map(moved, found.flags)
        words += [
            Word(text, piece.tokens.start + token, tuple(map(moved, phones)))
            for text, token, phones in found.words
        ]
    return words, flags


def _are_rare_doubts(flags: list[Flag], n_words: int) -> bool:
    n_doubted = sum(len(flag.text.split()) for flag in flags)
    return {flag.kind for flag in flags} == {"doubtful"} and n_doubted < RARE_DOUBTS * n_words


def _span(text: str, words: list[Word]) -> Segment:
    return Segment(text, words[0].phones[0].start, words[-1].phones[-1].end)


def _channels(recording: Recording, names: list[str | None]) -> dict[str, int]:
    """Of the speakers that a text names, if each has a channel of the file."""
    clip, whole = recording.clip, recording.clip.utterance
    if clip.samples or whole.channel is not None or not any(names):
        return {}
    since, original = whole.start or 0.0, recording.sound.original
    spans = [(since + original(own.start), since + original(own.end)) for own in recording.pieces]
    with clip.file() as path:
        found = on_own_channels(
            [
                Utterance("", path, (), name, start=start, end=end)
                for (start, end), name in zip(spans, names, strict=True)
                if name is not None
            ]
        )
    return {str(turn.speaker): turn.channel for turn in found if turn.channel is not None}


def _too_short(recording: Recording) -> AudioError:
    cause = f"{recording.duration:.2f} s is too short for its transcript"
    return AudioError(recording.clip.utterance.audio, cause, "too_short")
