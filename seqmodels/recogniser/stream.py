"""`Stream`, which recognises audio as it arrives."""

import logging
import math

import numpy as np
from torch import Tensor

from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.weak_cache import weak_cache
from seqmodels.core.score_stream import ScoreStream, causal_form, why_not_streamable
from seqmodels.data.audio.channels import Downmixer
from seqmodels.data.audio.reader import check_samples
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.transcript import Transcript
from seqmodels.decoding.utterances import UtteranceDecoder

log = logging.getLogger(__name__)

MAX_CHANNELS = 16
LONGEST_PIECE = 5  # seconds that are scored at once, however much is fed
REMEDY = "transcribe whole files, or train model=streaming_hmm or model=streaming_neural"


class Stream:
    """The recognition of one live signal, utterance by utterance. Get one from `Recogniser.stream`.

    An utterance ends at a pause, or after 20 s. Times count from the start of the stream, and a
    transcript's `duration` is the time at which its utterance ended. Memory does not grow with the
    length of the stream.

    The streams of one recogniser share its model and graph, and may run on different threads.
    Each stream is for one thread at a time.

    Args:
        recogniser: The model, lexicon and grammar.
        sample_rate: The rate of the samples that will be fed, in Hz.
    """

    def __init__(self, recogniser: Decoder, sample_rate: int) -> None:
        if not (isinstance(sample_rate, int | float | np.number) and sample_rate % 1 == 0):
            raise SeqmodelsError(f"expected a sample rate in whole Hz, got {sample_rate!r}")
        check_samples(np.zeros(0), sample_rate)
        recogniser, self._rate = _causal_form(recogniser), int(sample_rate)
        self._hop, self._scorer = recogniser.model.hop, ScoreStream(recogniser.model, self._rate)
        self._decoder: UtteranceDecoder | None = UtteranceDecoder(recogniser)
        self._mixer = Downmixer()
        self._waiting: list[np.ndarray] = []
        self._n_samples = 0

    def feed(self, samples: np.ndarray | Tensor) -> list[Transcript]:
        """Take the next chunk of audio, of any length.

        Args:
            samples: Samples `[N]`, or `[N, channels]` to be mixed. They may be floats or
                integers, at any scale that stays the same. They are copied.

        Returns:
            The transcripts of the utterances that ended in this chunk; often none. An utterance
            without words gives none, unless its status is "no_match".

        Raises:
            SeqmodelsError: If the stream has finished, or the samples have another type or shape or
                are not finite. Such a chunk is ignored, and the stream can go on.
        """
        decoder, mono = self._open_decoder(), self._mixer.push(_checked(samples))
        if len(mono):
            self._waiting.append(mono)
            self._n_samples += len(mono)
        seconds = decoder.search.n_wanted * self._hop + self._scorer.look_ahead
        return (
            self._decode(final=False) if self._n_samples > math.ceil(seconds * self._rate) else []
        )

    @property
    def partial(self) -> Transcript:
        """The best words so far of the utterance in progress, which later audio may change.

        They have no confidences, and have not been checked against the phrases.
        """
        duration = self._n_samples / self._rate
        return self._decoder.partial(duration) if self._decoder else Transcript(duration=duration)

    def finish(self) -> list[Transcript]:
        """End the stream, and return the transcripts that `feed` has not returned.

        Raises:
            SeqmodelsError: If the stream has finished already.
        """
        decoder, found = self._open_decoder(), self._decode(final=True)
        self._decoder = None
        return found + decoder.finish(self._n_samples / self._rate)

    def _open_decoder(self) -> UtteranceDecoder:
        if self._decoder is None:
            raise SeqmodelsError("this stream has finished; call `stream` again for a new one")
        return self._decoder

    def _decode(self, final: bool) -> list[Transcript]:
        """Score and search the samples that are waiting."""
        samples, self._waiting = np.concatenate([np.zeros(0, np.float32), *self._waiting]), []
        decoder, size, found = self._open_decoder(), LONGEST_PIECE * self._rate, []
        for first in range(0, max(1, len(samples)), size):
            is_last = final and first + size >= len(samples)
            found += decoder.push(self._scorer.push(samples[first : first + size], is_last))
        return found


def _causal_form(recogniser: Decoder) -> Decoder:
    """Return the recogniser, or a copy without whatever needs a whole recording's statistics."""
    if len(recogniser.models) > 1:
        raise SeqmodelsError("a combination cannot stream; stream one of its `members`")
    if reason := why_not_streamable(recogniser.model):
        raise SeqmodelsError(f"this model cannot stream, because {reason}; {REMEDY}")
    if recogniser.is_causal:
        return recogniser
    _warn_once(recogniser.model)
    other = shallow_copy(recogniser)
    other.model, other.adaptation = causal_form(recogniser.model), None
    return other


@weak_cache(maxsize=1)
def _warn_once(model: object) -> None:
    log.warning(
        "this model was trained for whole recordings; a stream has only running statistics and no "
        "speaker adaptation, so it makes more errors"
    )


def _checked(samples: np.ndarray | Tensor) -> np.ndarray:
    """Return a float32 copy `[N, channels]` of a chunk of samples `[N]` or `[N, channels]`."""
    if isinstance(samples, bytes | bytearray | memoryview):
        raise SeqmodelsError('expected samples, got bytes; for PCM, use np.frombuffer(data, "<i2")')
    try:
        plain = samples.detach().cpu().float() if isinstance(samples, Tensor) else samples
        values = np.asarray(plain).astype(np.float32, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SeqmodelsError(f"expected an array of samples, got {samples!r:.60}") from error
    if not (values.ndim == 1 or (values.ndim == 2 and 1 <= values.shape[1] <= MAX_CHANNELS)):
        raise SeqmodelsError(f"expected samples of shape (N,) or (N, channels), got {values.shape}")
    if not np.isfinite(values).all():
        raise AudioError("the samples", "contains samples that are NaN or infinite")
    return values[:, None] if values.ndim == 1 else values
