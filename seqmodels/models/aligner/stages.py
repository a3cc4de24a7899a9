"""Training on long recordings: a stage's `cut` turns them into clips of a sentence or so.

With no model yet, the text is spread evenly over the speech, and each clip may begin and end
anywhere near its share of it. Clips near a recording's ends have the least doubt and teach first.
Once there is a model, it cuts the recordings itself.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from seqmodels.aligner.pauses import STEP, Quiet, ShortenedSound
from seqmodels.aligner.pipeline import Aligner, Recording
from seqmodels.aligner.text_normalisation import Token
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.progress import task
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.features.clips import Clip
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.stage import Stage, Supervision

log = logging.getLogger(__name__)

LONG, EVEN_CLIP = 40.0, 15.0  # seconds
# A young model takes much of its own text for other speech. It is then held to it more firmly.
STRICTNESSES = (1.0, 2.0, 4.0)  # factors on the filler's cost, tried in turn
ENOUGH = 0.5  # the share of the words that must be found
DRIFT = 0.6  # an even spread is off by about this many words, times the root of their number
REACH = 2.5  # a clip's text goes this many times as far beyond its share


@dataclass(frozen=True)
class VagueUtterance(Utterance):
    """Its sound begins near word `first` and ends near word `last`, give or take `doubt` words."""

    first: float = 0.0
    last: float = 0.0
    doubt: tuple[float, float] = (0.0, 0.0)


def evenly(recogniser: Recogniser, corpus: Corpus) -> Corpus:
    """For a model that has learned nothing. Train on the result with `vague_transcripts`."""
    aligner, (long, short) = Aligner(recogniser), _parted(corpus)
    for utterance, tokens in zip(long, aligner.tokens(long), strict=True):
        try:
            short += _even_clips(utterance, tokens, aligner)
        except AudioError:  # training reports it
            short.append(utterance)
    return replace(corpus, utterances=short)


def by_model(recogniser: Recogniser, corpus: Corpus) -> Corpus:
    """Pieces whose text the model does not find whole are left out."""
    long, short = _parted(corpus)
    for strictness in STRICTNESSES:
        aligner, pieces, seconds = Aligner(recogniser, strictness), list[Utterance](), 0.0
        texts, failures = aligner.tokens(long), list[AudioError]()
        with task("cutting long recordings"):
            for batch in aligner.cut(list(map(Clip, long)), texts):
                pieces += (piece for own in batch.values() for piece in _sure_pieces(own))
                seconds += sum(own.duration for own in batch.values())
                failures += filter(None, (own.failure for own in batch.values()))
        if sum(len(piece.words) for piece in pieces) >= ENOUGH * sum(map(len, texts)):
            break
    for error in failures:
        log.warning("%s: %s: %s; left out", error.path, error.status, error.cause)
    if long:
        kept = sum((own.end or 0) - (own.start or 0) for own in pieces)
        message = "Cut %d long recordings into %d clips, which hold %.0f%% of their time"
        log.info(message, len(long), len(pieces), 100 * kept / (seconds or 1))
    if not (utterances := short + pieces):
        raise SeqmodelsError(
            "the model finds no part of the transcripts in the recordings. Check that they belong "
            "together, add more speech, or give a start and an end for some sentences"
        )
    return replace(corpus, utterances=utterances)


def vague_transcripts(stage: Stage) -> Supervision:
    """Each clip's transcript as a graph, which a `VagueUtterance` enters and leaves anywhere."""
    model, variants = stage.model, stage.data.variants(stage.recogniser)

    def graph_of(utterance: Utterance) -> Graph:
        graph = model.transcript_graph(utterance.words, variants)
        if not isinstance(utterance, VagueUtterance):
            return graph
        _, words, begins = model.topology.read_labels(graph.label)
        states, places = graph.source[begins], words[begins]
        start, final = graph.start.copy(), graph.final.copy()
        aims = utterance.first, utterance.last
        for ends, aim, doubt, edge in zip(
            (start, final), aims, utterance.doubt, (0, len(utterance.words)), strict=True
        ):
            if doubt:
                ends -= 0.5 * ((edge - aim) / doubt) ** 2
                ends[states] = -0.5 * ((places - aim) / doubt) ** 2
        return replace(graph, start=start, final=final)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        graphs = GraphBatch.of([graph_of(speech.clips[item].utterance) for item in items])
        return Batch(*speech.features(items, model.front_end), graphs, items=tuple(items))

    return supervise


def _parted(corpus: Corpus) -> tuple[list[Utterance], list[Utterance]]:
    """The long utterances, and the others."""
    long, short = list[Utterance](), list[Utterance]()
    for own in corpus.utterances:
        try:
            seconds = (own.end or audio_info(own.audio).duration) - (own.start or 0)
        except AudioError:
            seconds = 0
        (long if seconds > LONG else short).append(own)
    return long, short


def _even_clips(whole: Utterance, tokens: list[Token], aligner: Aligner) -> Iterator[Utterance]:
    samples, rate = read_audio(whole.audio, aligner.rate, whole.start, whole.end, whole.channel)
    sound, variants = ShortenedSound(samples, rate), aligner.vocabulary.variants
    words = [word for token in tokens if token.is_speech for word in token.readings[0]]
    sizes = [len(variants[word][0]) if word in variants else len(word) for word in words]
    seconds = len(sound.samples) / rate
    steps = np.arange(0, seconds + STEP, STEP)
    spoken = np.cumsum(sound.quiet_at(steps) == Quiet.NOT)
    times = np.linspace(0, seconds, 1 + math.ceil(seconds / EVEN_CLIP))
    phones = np.interp(times, steps, spoken) / max(1, spoken[-1]) * sum(sizes)
    places = np.interp(phones, np.cumsum([0, *sizes]), np.arange(len(words) + 1))
    doubts = 1 + DRIFT * np.sqrt(places * (len(words) - places) / max(1, len(words)))
    places[0], places[-1], doubts[0], doubts[-1] = 0, len(words), 0, 0
    for n in range(len(times) - 1):
        low = max(0, math.floor(places[n] - REACH * doubts[n]))
        high = math.ceil(places[n + 1] + REACH * doubts[n + 1])
        if clip := _part(whole, sound, n, times[n], times[n + 1], tuple(words[low:high])):
            first, last = places[n : n + 2] - low
            yield VagueUtterance(
                **vars(clip), first=first, last=last, doubt=(doubts[n], doubts[n + 1])
            )


def _sure_pieces(recording: Recording) -> Iterator[Utterance]:
    whole = recording.clip.utterance
    for number, piece in enumerate(recording.pieces):
        if not piece.words:
            continue
        if clip := _part(whole, recording.sound, number, piece.start, piece.end, piece.words):
            name = recording.speaker_of(piece)
            yield clip if name is None else replace(clip, speaker=name, session=whole.id)


def _part(
    whole: Utterance,
    sound: ShortenedSound,
    number: int,
    start: float,
    end: float,
    words: tuple[str, ...],
) -> Utterance | None:
    """None if it would be long all the same. A recording by nobody named is its own speaker."""
    start, end = ((whole.start or 0) + sound.original(float(time)) for time in (start, end))
    name, speaker = f"{whole.id}-{number:05d}", whole.speaker or whole.id
    clip = replace(whole, id=name, words=words, speaker=speaker, start=start, end=end, phones=None)
    return replace(clip, text=None) if end - start <= LONG else None
