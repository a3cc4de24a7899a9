"""The one audio reader: any format of libsndfile or ffmpeg, found by content, as mono floats."""

import logging
import math
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import soundfile

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.audio.channels import mixing_weights
from seqmodels.data.audio.copies import plain_copy
from seqmodels.data.audio.foreign import decode, foreign_format
from seqmodels.data.audio.headers import MendedFile, inspect_header, mended
from seqmodels.data.audio.resampling import BLOCK, resample_blocks
from seqmodels.data.audio.streams import later_streams

log = logging.getLogger(__name__)

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".nist"}
    | {".aif", ".aiff", ".aifc", ".au", ".caf", ".w64", ".rf64"}
    | {".m4a", ".aac", ".wma", ".webm", ".mka", ".amr", ".ac3", ".wv", ".ape", ".spx"}  # ffmpeg's
)
MAX_HOURS = 6  # read in one piece; a longer file can be read in segments
SAMPLE_RATES = (1_000, 384_000)
LARGEST_SAMPLE = 1e15  # full scale is 1, or 2 ** 31 where integers were stored as floats
RUN_UP = 8192  # samples decoded ahead of a segment: an MP3 frame needs those before it
UNKNOWN_LENGTH = 2**63 - 1


@dataclass(frozen=True)
class AudioInfo:
    """`duration` counts the samples that are there, also in a file that is `truncated`."""

    sample_rate: int
    duration: float
    channels: int
    truncated: bool


def audio_info(path: str | Path) -> AudioInfo:
    """Decodes the file only if its header's length proves wrong."""
    with _open(path) as sound:
        rate, frames, channels = sound.samplerate, sound.frames, sound.channels
        if sound.format not in ("FLAC", "MP3") or sound.holds(frames):
            return AudioInfo(rate, frames / rate, channels, sound.truncated)
    with _open(path) as sound:
        frames = sum(len(block) for block in sound.span(0, frames))
        return AudioInfo(rate, frames / rate, channels, sound.truncated)


def read_audio(
    path: str | Path,
    sample_rate: int | None = None,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """Mono float32 samples [N] from `start` to `end` seconds, and their rate.

    They are resampled if `sample_rate` is given. The channels are mixed, unless one is chosen; the
    first is 0. A truncated file gives what is left of it, with a warning. One that gives nothing
    raises an `AudioError` with a status.
    """
    if sample_rate is not None and not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        raise SeqmodelsError(f"cannot resample to {_rate_refusal(sample_rate)}")
    with _open(path) as sound:
        rate, target = sound.samplerate, int(sample_rate or sound.samplerate)
        first, last = _bounds(sound, start, end)
        weights = np.ones(1, np.float32)
        if channel is not None:
            if not 0 <= channel < sound.channels:
                cause = f"has no channel {channel}, only {sound.channels} counted from 0"
                raise AudioError(path, cause)
            weights = np.eye(sound.channels, dtype=np.float32)[channel]
        elif sound.channels > 1:
            with _open(path) as preview:
                weights = mixing_weights(preview.span(first, last), sound.channels)
        blocks = (block.dot(weights) for block in sound.span(first, last))
        samples = bytearray()  # grows in place; joining blocks would need twice the room
        for block in resample_blocks(blocks, rate, target):
            samples += block.data
        if not samples:
            where = "" if start is None and end is None else " in this segment"
            cut = " (it is truncated)" if sound.truncated else ""
            raise AudioError(path, f"holds no samples{where}{cut}", "empty")
        if sound.truncated:
            log.warning("%s: truncated; using the samples that are there", path)
    return np.frombuffer(samples, np.float32), target


@contextmanager
def as_file(content: bytes) -> Iterator[Path]:
    """A path at which these bytes of an audio file can be read."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "audio")).write_bytes(content)
        try:
            yield path
        except AudioError as error:
            raise AudioError("the audio", error.cause, error.status) from error


class _Sound(soundfile.SoundFile):
    """An open recording, to be read once from front to back."""

    def __init__(self, path: str | Path, source: MendedFile | int, truncated: bool) -> None:
        super().__init__(source)
        self.path, self.truncated = path, truncated
        self.length_declared = not isinstance(source, MendedFile) and self.frames != UNKNOWN_LENGTH

    def seekable(self) -> bool:
        """Else soundfile seeks after each read, which garbles MP3 and stops a streamed FLAC."""
        return False

    def holds(self, count: int) -> bool:
        try:
            return self.seek(count - 1) == count - 1 and len(self.read(1)) == 1
        except soundfile.LibsndfileError:
            return False

    def span(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Non-empty blocks [n, channels] of frames `first` to `last`, as far as they decode."""
        try:
            position = self.seek(first - RUN_UP) if RUN_UP < first < last else 0
        except soundfile.LibsndfileError:
            self.truncated |= self.length_declared
            return
        while max(position, first) < last:
            block = np.empty((min(BLOCK // self.channels, last - position), self.channels), "f4")
            try:
                count = len(self.read(out=block))
            except soundfile.LibsndfileError:  # what came before the damage is in the block
                count = max(0, self.tell() - position)
            if len(kept := block[max(0, first - position) : count]):
                if not -LARGEST_SAMPLE < kept.min() <= kept.max() < LARGEST_SAMPLE:
                    raise AudioError(
                        self.path, "holds samples that are NaN or far beyond full scale"
                    )
                yield kept
            position += count
            if count < len(block):
                self.truncated |= self.length_declared
                return


@contextmanager
def _open(path: str | Path) -> Iterator[_Sound]:
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise AudioError(path, "no such file", "missing") from None
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from error
    if not stat.S_ISREG(status.st_mode):
        raise AudioError(path, "is a folder, pipe or device, not an audio file")
    if status.st_size == 0:
        raise AudioError(path, "is an empty file", "empty")
    try:
        readable, was_cut_off = _readable(path, status)
        with open(readable, "rb", buffering=0) as file, ExitStack() as stack:
            header = inspect_header(file, size := os.fstat(file.fileno()).st_size)
            file.seek(0)
            # Never by name: libsndfile would guess from the suffix, and look into `._` files.
            source = (
                stack.enter_context(mended(file, size, header))
                if header.head
                else os.dup(file.fileno())
            )
            sound = stack.enter_context(_Sound(path, source, header.truncated or was_cut_off))
            if not SAMPLE_RATES[0] <= sound.samplerate <= SAMPLE_RATES[1]:
                raise AudioError(path, f"has a sample rate of {_rate_refusal(sound.samplerate)}")
            yield sound
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from error
    except soundfile.LibsndfileError as error:
        cause = f"is damaged or not audio ({error.error_string.rstrip('.')})"
        raise AudioError(path, cause) from error


def _readable(path: str | Path, status: os.stat_result) -> tuple[str | Path, bool]:
    """The file itself, or a plain copy; and whether the copy is of a file that is cut off."""
    version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    name, later = _packaging(path, version)
    if later:
        return plain_copy(path, status, partial(_join, path, [0, *later, status.st_size]))
    if name:
        return plain_copy(path, status, partial(decode, path, name))
    return path, False


@lru_cache(maxsize=64)  # a long recording is opened for each of its segments
def _packaging(path: str | Path, version: tuple[int, ...]) -> tuple[str | None, list[int]]:
    with open(path, "rb", buffering=0) as file:
        return foreign_format(file), later_streams(file)


def _join(path: str | Path, places: list[int], flac: Path) -> bool:
    """Write the streams between these places as one, at the rate and channels of the first."""
    truncated, joined = False, None
    with open(path, "rb") as file, ExitStack() as stack:
        for number, (first, last) in enumerate(pairwise(places), 1):
            try:
                with as_file(file.read(last - first)) as part, _open(part) as sound:
                    if joined is None:
                        form = sound.samplerate, sound.channels, "PCM_24"
                        joined = stack.enter_context(soundfile.SoundFile(flac, "w", *form))
                    if (sound.samplerate, sound.channels) == (joined.samplerate, joined.channels):
                        blocks = sound.span(0, sound.frames)
                    else:
                        mono = read_audio(part, joined.samplerate)[0]
                        blocks = iter([mono[:, None].repeat(joined.channels, 1)])
                    for block in blocks:
                        joined.write(block)
                    truncated |= sound.truncated
            except AudioError as error:
                if joined is None or last < places[-1]:
                    cause = f"holds {len(places) - 1} streams, and number {number} {error.cause}"
                    raise AudioError(path, cause, error.status) from error
                truncated = True
    return truncated


def _bounds(sound: _Sound, start: float | None, end: float | None) -> tuple[int, int]:
    """The first frame to read, and one past the last."""
    rate, start, end = sound.samplerate, start or 0.0, math.inf if end is None else end
    if not 0 <= start <= end:
        raise AudioError(sound.path, f"holds no samples from {start} to {end} s", "empty")
    first, last = (round(min(seconds * rate, sound.frames)) for seconds in (start, end))
    if last - first > MAX_HOURS * 3600 * rate:
        hours = (min(end, audio_info(sound.path).duration) - start) / 3600  # the header may lie
        if hours > MAX_HOURS:
            cause = f"lasts {hours:.1f} hours, over the limit of {MAX_HOURS}; give it in segments"
            raise AudioError(sound.path, cause, "too_long")
    return first, last


def _rate_refusal(rate: int) -> str:
    return f"{rate} Hz, outside {SAMPLE_RATES[0]:,} to {SAMPLE_RATES[1]:,}"
