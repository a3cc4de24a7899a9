"""Recognition of one stream of frames, as a transcript for each utterance that a pause ends."""

import math
from dataclasses import replace

import numpy as np
import torch

from seqmodels.base.progress import ProgressCallback, task
from seqmodels.core.score_stream import Piece, look_ahead
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.search.endpointing import Endpointer, Span
from seqmodels.decoding.transcript import TRUNCATED_MESSAGE, Transcript, path_to_transcript
from seqmodels.features.causal import ACTIVITY_RATIO, CausalAnalysis
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.excerpt import Excerpt
from seqmodels.features.frame_source import Frames
from seqmodels.graphs.grammar import Phrases, is_large

# Audio is taken for noise once its loudness has stayed within this many nats (3.5 dB) for this
# many seconds. Speech states then score below silence by NOISE_COST scaled nats a second.
STEADY_RANGE, STEADY_SECONDS, NOISE_COST = 0.8, 0.5, 30.0


class UtteranceDecoder:
    """The state of a causal recogniser's search over one stream of frames.

    With a large n-gram, the search that finds the end points also gives the words. Any other
    grammar, and any rescoring, decodes each finished utterance again as a clip. That is exact for
    a small grammar, and rejects speech that matches no phrase.

    Attributes:
        search: The end-pointing search.
    """

    def __init__(self, decoder: Decoder, confidences: bool = True) -> None:
        model, weights = decoder.model, decoder.weights
        compiled = decoder._search(model, weights)
        self._decoder, self._confidences = decoder, confidences
        self._words = decoder.grammar.words
        self._in_one_pass = is_large(decoder.grammar) and not (decoder.rescorer or weights.forward)
        problem = compiled.problem(model)._replace(
            scale=1 / weights.lm_weight, penalty=weights.penalty
        )
        pruning = weights.beam * (2 if compiled.exact else 1), weights.max_active
        timing, from_lattice = (model.hop, look_ahead(model)), confidences and self._in_one_pass
        self.search = Endpointer(problem, model.topology, *pruning, *timing, from_lattice)

        front_end, self._stride = model.front_end, round(model.hop / model.input_hop)
        self._frames = np.zeros((0, front_end.analysis.n_features), np.float32)
        self._features = front_end.mean.new_zeros(0, front_end.n_features)
        assert isinstance(front_end.analysis, CausalAnalysis)
        self._analysis, self._n_dropped, self._n_scored = front_end.analysis, 0, 0
        self._n_steady = max(2, round(STEADY_SECONDS / model.input_hop))
        self._n_ahead = int(look_ahead(model) / model.input_hop)

    def push(self, piece: Piece) -> list[Transcript]:
        """Take the next frames, and return the transcripts of the utterances that end in them."""
        self._frames = np.concatenate([self._frames, piece.frames])
        self._features = torch.cat([self._features, piece.features])
        hop, spans = self._decoder.model.hop, self.search.push(self._without_noise(piece.scores))
        ends = [*(span.first for span in spans), self.search.first][1:]
        found = [self._final(span, hop * end) for span, end in zip(spans, ends, strict=True)]
        if (n_old := self._stride * self.search.first - self._n_steady - self._n_dropped) > 0:
            self._frames, self._features = self._frames[n_old:], self._features[n_old:]
            self._n_dropped += n_old
        return [transcript for transcript in found if transcript]

    def finish(self, duration: float) -> list[Transcript]:
        """End the stream after `duration` seconds, and return its last transcript if it has one."""
        last = self._final(self.search.finish(), duration)
        return [last] if last else []

    def partial(self, duration: float) -> Transcript:
        """Return the best words so far of the utterance in progress, at `duration` seconds."""
        model, (first, path) = self._decoder.model, self.search.partial()
        times = model.hop, first * model.hop + model.delay, duration
        return path_to_transcript(path, model.topology, self._words, *times)

    def _without_noise(self, scores: np.ndarray) -> np.ndarray:
        """Return the next scores `[t, U]`, changed so that silence wins where the audio is steady.

        A model may score an unfamiliar noise as an endless "s", and no utterance would end.
        """
        model, first = self._decoder.model, self._n_scored
        silence = list(model.topology.silence_columns)
        self._n_scored += len(scores)
        if not (silence and len(scores)):
            return scores
        ends = self._stride * np.arange(first + 1, self._n_scored + 1) + self._n_ahead
        rows = (ends - self._n_dropped).clip(max=len(self._frames))[:, None]
        rows = rows - np.arange(1, self._n_steady + 1)
        loudness = self._analysis.loudness(self._frames[rows.clip(min=0)])
        is_steady = (np.ptp(loudness, 1) < STEADY_RANGE) & (rows[:, -1] >= 0)
        margin = NOISE_COST * model.hop * self._decoder.weights.lm_weight
        excess = scores.max(1) - scores[:, silence].max(1) + margin
        changed = scores - np.where(is_steady, excess, 0)[:, None].astype(scores.dtype)
        changed[:, silence] = scores[:, silence]
        return changed

    def _final(self, span: Span, seconds: float) -> Transcript | None:
        """Return the transcript of an utterance that ends at `seconds`; None if it has no words."""
        decoder, model, hop = self._decoder, self._decoder.model, self._decoder.model.input_hop
        first, end = self._stride * span.first, round(seconds / hop)
        rows = slice(first - self._n_dropped, end - self._n_dropped)
        if not model.topology.read_labels(span.path.labels)[2].any():
            return None
        loudness = self._analysis.loudness(self._frames[rows])
        if len(loudness) >= self._n_steady and np.ptp(loudness) < math.log(ACTIVITY_RATIO):
            return None  # noise at the start of the stream, before it could be known as steady
        frames = Frames(self._frames[rows], first * hop, round(seconds, 6))
        speech = Excerpt(frames, self._features[rows], decoder.sample_rate)
        if not self._in_one_pass:
            (result,) = decoder.recognise(speech, confidences=self._confidences)
            if not result.failed or isinstance(decoder.grammar, Phrases):
                return result if result.words or result.alternatives else None
        return decoder._to_transcript(span.path, speech, 0, self._words)


def recognise_as_streams(decoder: Decoder, speech: ClipSet, confidences: bool) -> list[Transcript]:
    """Recognise each clip as a stream would, and join its utterances in one transcript."""
    results = decoder._failure_results(speech, "any sentence of the grammar")
    lengths = speech.scan(decoder.model.front_end.analysis).lengths
    with task("decoding", decoder.model.n_frames(int(lengths.sum()))) as advance:
        for item in np.flatnonzero(lengths).tolist():
            results[item] = result = _decode_as_stream(decoder, speech, item, confidences, advance)
            if speech.is_truncated(item):
                results[item] = replace(result, status="truncated", problem=TRUNCATED_MESSAGE)
    return decoder._reject_noise(speech, [results])[0]


@torch.no_grad()
def _decode_as_stream(
    decoder: Decoder, speech: ClipSet, item: int, confidences: bool, advance: ProgressCallback
) -> Transcript:
    model, stream, found = decoder.model, UtteranceDecoder(decoder, confidences), []
    frames, _, duration = speech.frames(item, model.front_end.analysis)
    features, first = speech.features([item], model.front_end)[0][0], 0
    end = math.ceil(look_ahead(model) / model.input_hop)  # frames arrive before their scores
    for scores in model.chunked_scores(features):
        end += round(len(scores) * model.hop / model.input_hop)
        rows, first = slice(first, end), end
        found += stream.push(Piece(frames[rows], features[rows], scores.cpu().numpy()))
        advance(len(scores))
    found += stream.finish(duration)
    whole = Transcript(duration=duration, score=sum((part.score for part in found), 0.0))
    words = tuple(word for part in found for word in part.words)
    return replace(whole, words=words, phones=tuple(p for part in found for p in part.phones))
