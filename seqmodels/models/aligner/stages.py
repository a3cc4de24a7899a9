"""Training on long recordings, which a stage's `cut` function segments into sentence-length clips.

Before there is a model, the transcript is spread uniformly over the speech, and each clip may begin
and end at any word near its estimated position. That position is most certain near the ends of a
recording, so those clips are learned from first. Later stages segment the recordings with the
model.
"""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from seqmodels.aligner.pauses import STEP, Quiet, ShortenedAudio
from seqmodels.aligner.pipeline import Aligner, Recording
from seqmodels.aligner.text_normalisation import Token
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.progress import task
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.features.clips import Clip
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.stage import Stage, Supervision

log = logging.getLogger(__name__)

LONG, EVEN_CLIP = 40.0, 15.0  # seconds: longer recordings are cut, at first into clips this long
STRICTNESSES = (1.0, 2.0, 4.0)  # factors on the filler model's cost, tried in turn
MIN_WORDS_FOUND = 0.5  # the fraction of the words at which no higher strictness is tried
DRIFT = 0.6  # a uniform spread over n words is wrong by about DRIFT * sqrt(n) words
TEXT_MARGIN = 2.5  # standard deviations by which a clip's text extends on each side


@dataclass(frozen=True)
class ApproximateUtterance(Utterance):
    """A clip of a long recording whose first and last words are known only approximately.

    Attributes:
        positions: The estimated positions in `words` at which the audio begins and ends.
        deviations: The standard deviations of those two estimates, in words; 0 means exact.
    """

    positions: tuple[float, float] = (0.0, 0.0)
    deviations: tuple[float, float] = (0.0, 0.0)


def segment_uniformly(recogniser: Recogniser, corpus: Corpus) -> Corpus:
    """Cut recordings of over 40 s into equal clips, and spread each transcript uniformly over them.

    No acoustic model is needed. Each clip's text extends beyond its estimated range, so train on
    the result with the supervision `approximate_transcripts`.

    Args:
        recogniser: The recogniser to be trained, which supplies pronunciations.
        corpus: The corpus to segment.

    Returns:
        The corpus, with clips of about 15 s in place of the long recordings.
    """
    aligner, (long, short) = Aligner(recogniser), _split_by_length(corpus)
    for utterance, tokens in zip(long, aligner.tokens(long), strict=True):
        try:
            short += _uniform_clips(utterance, tokens, aligner)
        except AudioError:  # training reports the unreadable file
            short.append(utterance)
    return replace(corpus, utterances=short)


def segment_with_model(recogniser: Recogniser, corpus: Corpus) -> Corpus:
    """Cut recordings of over 40 s into clips, by aligning their transcripts with the current model.

    Pieces whose text the model does not find in full are left out. A model early in training
    mistakes much of the transcribed speech for other speech, so if fewer than half of the words are
    found, the alignment is repeated with a higher cost for the filler model.

    Args:
        recogniser: The recogniser that aligns the recordings.
        corpus: The corpus to segment.

    Returns:
        The corpus, with the clips in place of the long recordings.

    Raises:
        SeqmodelsError: If no utterance is left.
    """
    long, short = _split_by_length(corpus)
    for strictness in STRICTNESSES:
        aligner, pieces, seconds = Aligner(recogniser, strictness), list[Utterance](), 0.0
        texts, failures = aligner.tokens(long), list[AudioError]()
        with task("cutting long recordings"):
            for batch in aligner.cut(list(map(Clip, long)), texts):
                for recording in batch.values():
                    pieces += _matched_pieces(recording)
                    seconds += recording.duration
                    failures += filter(None, [recording.failure])
        if sum(len(piece.words) for piece in pieces) >= MIN_WORDS_FOUND * sum(map(len, texts)):
            break
    for error in failures:
        log.warning("%s: %s: %s; left out", error.path, error.status, error.cause)
    if long:
        kept = sum((piece.end or 0) - (piece.start or 0) for piece in pieces)
        message = "Cut %d long recordings into %d clips, which cover %.0f%% of their duration"
        log.info(message, len(long), len(pieces), 100 * kept / (seconds or 1))
    if not (utterances := short + pieces):
        raise SeqmodelsError(
            "the model finds no part of the transcripts in the recordings. Check that they belong "
            "together, add more speech, or give a start and an end for some sentences"
        )
    return replace(corpus, utterances=utterances)


def approximate_transcripts(stage: Stage) -> Supervision:
    """Build the supervision for clips whose first and last words are known only approximately.

    Each clip gets the graph of its transcript. For a clip that `segment_uniformly` has cut, a path
    may start and end at any word boundary, with a Gaussian penalty on the distance from the
    estimated position.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.

    Returns:
        A function from a split's name and clip indices to a batch with transcript graphs.
    """
    model, variants = stage.model, stage.data.variants(stage.recogniser)

    def graph_of(utterance: Utterance) -> Graph:
        graph = model.transcript_graph(utterance.words, variants)
        if not isinstance(utterance, ApproximateUtterance):
            return graph
        _, words, begins = model.topology.read_labels(graph.label)
        states, positions = graph.source[begins], words[begins]
        start, final = graph.start.copy(), graph.final.copy()
        edges = (0, len(utterance.words))
        priors = zip((start, final), utterance.positions, utterance.deviations, edges, strict=True)
        for weights, mean, deviation, edge in priors:
            if deviation:
                weights -= 0.5 * ((edge - mean) / deviation) ** 2
                weights[states] = -0.5 * ((positions - mean) / deviation) ** 2
        return replace(graph, start=start, final=final)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        graphs = GraphBatch.of([graph_of(speech.clips[item].utterance) for item in items])
        return Batch(*speech.features(items, model.front_end), graphs, items=tuple(items))

    return supervise


def _split_by_length(corpus: Corpus) -> tuple[list[Utterance], list[Utterance]]:
    """Return the utterances longer than `LONG` seconds, and the rest, including unreadable ones.

    The long ones get back their written text, whose speakers and readings the aligner needs.
    """
    long, short = list[Utterance](), list[Utterance]()
    for utterance in corpus.utterances:
        try:
            end = utterance.end or audio_info(utterance.audio).duration
        except AudioError:
            end = 0
        if end - (utterance.start or 0) <= LONG:
            short.append(utterance)
        elif utterance.text is None:
            long.append(utterance)
        else:
            long.append(replace(utterance, words=split_words(utterance.text)))
    return long, short


def _uniform_clips(whole: Utterance, tokens: list[Token], aligner: Aligner) -> Iterator[Utterance]:
    """Cut a long recording into equal clips, and estimate the range of words in each.

    The transcript's phones are assumed to be spoken at a constant rate outside the pauses.
    """
    samples, rate = read_audio(whole.audio, aligner.rate, whole.start, whole.end, whole.channel)
    sound, variants = ShortenedAudio(samples, rate), aligner.vocabulary.variants
    words = [word for token in tokens if token.is_speech for word in token.readings[0]]
    sizes = [len(variants[word][0]) if word in variants else len(word) for word in words]
    seconds = len(sound.samples) / rate
    steps = np.arange(0, seconds + STEP, STEP)
    speech_steps = np.cumsum(sound.quiet_at(steps) == Quiet.NOT)
    times = np.linspace(0, seconds, 1 + math.ceil(seconds / EVEN_CLIP))
    phones = np.interp(times, steps, speech_steps) / max(1, speech_steps[-1]) * sum(sizes)
    positions = np.interp(phones, np.cumsum([0, *sizes]), np.arange(len(words) + 1))
    deviations = 1 + DRIFT * np.sqrt(positions * (len(words) - positions) / max(1, len(words)))
    positions[0], positions[-1], deviations[0], deviations[-1] = 0, len(words), 0, 0
    for n in range(len(times) - 1):
        low = max(0, math.floor(positions[n] - TEXT_MARGIN * deviations[n]))
        high = math.ceil(positions[n + 1] + TEXT_MARGIN * deviations[n + 1])
        if clip := _excerpt(whole, sound, n, times[n : n + 2], tuple(words[low:high])):
            means, spreads = tuple(positions[n : n + 2] - low), tuple(deviations[n : n + 2])
            yield ApproximateUtterance(**vars(clip), positions=means, deviations=spreads)


def _matched_pieces(recording: Recording) -> Iterator[Utterance]:
    """Yield an utterance for each segment of a long recording that was aligned to some words."""
    whole = recording.clip.utterance
    for number, piece in enumerate(recording.pieces):
        span = piece.start, piece.end
        if piece.words and (clip := _excerpt(whole, recording.sound, number, span, piece.words)):
            name = recording.speaker_of(piece)
            yield clip if name is None else replace(clip, speaker=name, session=whole.id)


def _excerpt(
    whole: Utterance, sound: ShortenedAudio, number: int, span: Iterable, words: tuple[str, ...]
) -> Utterance | None:
    """Return a part of a recording as an utterance, or None if it lasts over `LONG` seconds.

    `span` is the start and end time in `sound`, the recording with its long pauses shortened. If
    the recording has no speaker, its id is used as the speaker.
    """
    start, end = ((whole.start or 0) + sound.original(float(time)) for time in span)
    name, speaker = f"{whole.id}-{number:05d}", whole.speaker or whole.id
    clip = replace(whole, id=name, words=words, speaker=speaker, start=start, end=end, phones=None)
    return replace(clip, text=None) if end - start <= LONG else None
