"""Clips of audio, and their creation from users' arguments: paths, bytes, open files or arrays."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from torch import Tensor

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.audio.channels import rows_to_mono, to_mono
from seqmodels.data.audio.reader import as_file, audio_info
from seqmodels.data.utterance import Utterance
from seqmodels.features.conditions import Condition

Audio = str | os.PathLike | np.ndarray | Tensor | bytes | BinaryIO


class Speaker(NamedTuple):
    """The key that groups clips for mean and variance normalisation and for speaker adaptation.

    Attributes:
        name: The speaker's name, or None if it is unknown.
        only_clip: The utterance's id if the name is None, so that the clip forms its own group.
        condition: The distortion that is applied to the audio, if any.
        session: The recording session, if known.
    """

    name: str | None
    only_clip: str | None
    condition: Condition | None
    session: str | None = None


@dataclass(frozen=True, eq=False)
class Clip:
    """An utterance whose features are to be extracted, with its audio in a file or in memory.

    Attributes:
        utterance: Its id, audio path, transcript and speaker.
        condition: Noise or a change of tempo to apply to the audio before feature extraction.
        alone: Whether to normalise and adapt to this clip by itself, ignoring its speaker.
        samples: Mono samples and their sample rate, to use instead of the file.
        content: The bytes of an audio file, to use instead of the path.
        source_rate: The sample rate of the original recording, if `samples` were resampled from it.
    """

    utterance: Utterance
    condition: Condition | None = None
    alone: bool = False
    samples: tuple[np.ndarray, int] | None = None
    content: bytes | None = None
    source_rate: int | None = None

    def file(self) -> AbstractContextManager[Path]:
        """Return a context manager for the audio's path; `content` gets a temporary file."""
        return nullcontext(self.utterance.audio) if self.content is None else as_file(self.content)

    def is_truncated(self) -> bool:
        """Return whether the (readable) audio file is shorter than its header states."""
        with self.file() as path:
            return not self.samples and audio_info(path).truncated

    @property
    def speaker(self) -> Speaker:
        name = None if self.alone else self.utterance.speaker
        only_clip = self.utterance.id if name is None else None
        return Speaker(name, only_clip, self.condition, self.utterance.session)


def as_clips(
    sounds: Iterable[Audio], sample_rate: int | None, speakers: Iterable[str | None] | None
) -> Iterator[Clip]:
    """Yield a `Clip` for each path, bytes object, open binary file or array of samples.

    Arrays `[N]` or `[N, channels]` need `sample_rate`, and are mixed to mono. `speakers` optionally
    names the speaker of each. A clip's utterance id is its index.
    """
    for number, (sound, speaker) in enumerate(zip(sounds, speakers or repeat(None), strict=False)):
        if isinstance(sound, str | os.PathLike):
            yield Clip(Utterance(str(number), Path(sound), (), speaker))
        elif isinstance(sound, bytes | bytearray | memoryview) or hasattr(sound, "read"):
            utterance = Utterance(str(number), Path("the audio"), (), speaker)
            yield Clip(utterance, content=_checked_content(_read_bytes(sound), sample_rate))
        elif sample_rate is None:
            raise SeqmodelsError("samples need their sample_rate")
        else:
            utterance = Utterance(str(number), Path("the samples"), (), speaker)
            yield Clip(utterance, samples=(_mono_samples(sound), sample_rate))


def _read_bytes(sound: Any) -> bytes:
    """Return the content of a bytes-like object, or of a binary file, rewound if possible."""
    if isinstance(sound, io.TextIOBase):
        raise SeqmodelsError('an audio file must be opened in binary mode: open(path, "rb")')
    if not hasattr(sound, "read"):
        return bytes(sound)
    with suppress(AttributeError, OSError):
        sound.seek(0)
    return bytes(sound.read())


def _checked_content(content: bytes, sample_rate: int | None) -> bytes:
    """Refuse raw PCM that happens to begin like an MP3 frame, and would be decoded as noise."""
    if sample_rate is not None and content.startswith(b"\xff"):
        with as_file(content) as path:
            if (found := audio_info(path).sample_rate) != sample_rate:
                raise AudioError(path, f"is not audio at {sample_rate} Hz, but MP3 at {found} Hz")
    return content


def _mono_samples(sound: Any) -> np.ndarray:
    """Convert samples to float32 mono `[N]`. Of two axes, the shorter is the channel axis."""
    try:
        plain = sound.detach().cpu().float() if isinstance(sound, Tensor) else sound
        samples = np.asarray(plain, np.float32)
    except (TypeError, ValueError) as error:
        cause = f"expected one clip, as a file or as samples, got a {type(sound).__name__}"
        raise SeqmodelsError(f"{cause} of other things; transcribe_all takes several") from error
    if samples.ndim not in (1, 2):
        expected = "samples of shape (N,) or (N, channels)"
        raise SeqmodelsError(f"expected {expected}, got {samples.shape}")
    if samples.ndim == 1:
        return samples
    return to_mono(samples) if len(samples) > samples.shape[1] else rows_to_mono(samples)
