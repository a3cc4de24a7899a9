"""Reading of an audio file, or a segment of it, as mono floating-point samples.

The format is detected from the content. libsndfile decodes the file directly where it can.
Other formats and files of concatenated streams are first converted to a cached FLAC copy.
"""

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
from seqmodels.data.audio.concatenated import find_stream_offsets
from seqmodels.data.audio.decoded_cache import cached_flac_copy
from seqmodels.data.audio.ffmpeg import decode_to_flac, detect_ffmpeg_format
from seqmodels.data.audio.headers import PatchedFile, inspect_header
from seqmodels.data.audio.resampling import resample_blocks
from seqmodels.data.audio.sound_file import SequentialSoundFile

log = logging.getLogger(__name__)

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".nist"}
    | {".aif", ".aiff", ".aifc", ".au", ".caf", ".w64", ".rf64"}
    | {".m4a", ".aac", ".wma", ".webm", ".mka", ".amr", ".ac3", ".wv", ".ape", ".spx"}  # by ffmpeg
)
MAX_HOURS = 6  # the most that is read at once; a longer file can be read in segments
SAMPLE_RATES = (1_000, 384_000)  # the lowest and highest, in Hz
RAW_PCM_ADVICE = (
    ". Bytes must be a whole audio file; pass raw PCM as an array, such as "
    "np.frombuffer(data, np.int16), with its sample_rate"
)


@dataclass(frozen=True)
class AudioInfo:
    """The basic properties of an audio file.

    Attributes:
        sample_rate: The sample rate in Hz.
        duration: The duration in seconds of the samples that are actually present.
        channels: The number of channels.
        truncated: Whether the file ends before its header says that it should.
    """

    sample_rate: int
    duration: float
    channels: int
    truncated: bool


def audio_info(path: str | Path) -> AudioInfo:
    """Return an audio file's sample rate, duration and number of channels, without loading it.

    The formats are those of `read_audio`. A FLAC or MP3 file whose header gives a wrong length is
    decoded to count its samples. A format that needs `ffmpeg` is converted once, into the cache.

    Args:
        path: The audio file.

    Returns:
        An object with the `sample_rate` in Hz, the `duration` in seconds of the samples that are
        present, the number of `channels`, and `truncated`, which is True if the file ends before
        its header says that it should.

    Raises:
        AudioError: If the file is missing, unreadable or of zero size. Its `status` says which.

    Examples:
        >>> from seqmodels.data.audio import audio_info
        >>> info = audio_info("clip.wav")
        >>> info.sample_rate, info.channels, info.truncated
        (8000, 1, False)
    """
    with _open(path) as sound:
        rate, frames, channels = sound.samplerate, sound.frames, sound.channels
        if sound.format not in ("FLAC", "MP3") or sound.can_decode(frames):
            return AudioInfo(rate, frames / rate, channels, sound.truncated)
    with _open(path) as sound:
        frames = sum(len(block) for block in sound.read_blocks(0, frames))
        return AudioInfo(rate, frames / rate, channels, sound.truncated)


def read_audio(
    path: str | Path,
    sample_rate: int | None = None,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """Read an audio file, or a segment of it, as mono samples.

    The format is detected from the content. WAV, FLAC, Ogg, Opus, MP3, AIFF, AU, CAF and
    uncompressed SPHERE are read directly. Others, such as M4A, WMA and WebM, need `ffmpeg` to be
    installed. A truncated file gives the samples that are present, with a warning.

    Args:
        path: The audio file.
        sample_rate: The rate to resample to, from 1,000 to 384,000 Hz. By default the file's
            own rate is kept.
        start: The start of the segment in seconds. By default the start of the file.
        end: The end of the segment in seconds. By default the end of the file. At most 6 hours
            can be read at once.
        channel: The channel to read, counted from 0. By default all channels are mixed, after
            correcting any inverted polarity.

    Returns:
        The float32 samples `[N]`, with a full scale of 1, and their sample rate in Hz.

    Raises:
        AudioError: If the file is missing, unreadable, empty or too long. Its `status` says
            which.

    Examples:
        >>> from seqmodels.data.audio import read_audio
        >>> samples, rate = read_audio("clip.wav", sample_rate=16000, end=0.25)
        >>> samples.shape, rate
        ((4000,), 16000)
    """
    if sample_rate is not None and not SAMPLE_RATES[0] <= sample_rate <= SAMPLE_RATES[1]:
        raise SeqmodelsError(f"cannot resample to {_describe_bad_rate(sample_rate)}")
    with _open(path) as sound:
        rate, target = sound.samplerate, int(sample_rate or sound.samplerate)
        first, last = _sample_range(sound, start, end)
        weights = np.ones(1, np.float32)
        if channel is not None:
            if not 0 <= channel < sound.channels:
                cause = f"has no channel {channel}, only {sound.channels} counted from 0"
                raise AudioError(path, cause)
            weights = np.eye(sound.channels, dtype=np.float32)[channel]
        elif sound.channels > 1:
            with _open(path) as preview:
                weights = mixing_weights(preview.read_blocks(first, last), sound.channels)
        # `dot` would wake OpenBLAS's threads, which then spin while the next block is decoded.
        blocks = (np.einsum("nc,c->n", block, weights) for block in sound.read_blocks(first, last))
        samples = bytearray()  # grows in place; concatenating would double the memory
        for block in resample_blocks(blocks, rate, target):
            samples += block.data
        if not samples:
            where = "" if start is None and end is None else " in this segment"
            cut = " (it is truncated)" if sound.truncated else ""
            raise AudioError(path, f"contains no samples{where}{cut}", "empty")
        if sound.truncated:
            log.warning("%s: truncated; using the samples that are there", path)
    return np.frombuffer(samples, np.float32), target


@contextmanager
def as_file(content: bytes) -> Iterator[Path]:
    """Write an encoded audio file's bytes to a temporary file, and yield that file's path.

    An `AudioError` raised in the block is re-raised without the temporary path in its message.
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "audio")).write_bytes(content)
        try:
            yield path
        except AudioError as error:
            advice = RAW_PCM_ADVICE if error.status == "unreadable" else ""
            raise AudioError("the audio", error.cause + advice, error.status) from error


def check_samples(samples: np.ndarray, rate: int) -> None:
    """Raise `AudioError` if samples `[N]` in memory have a rate or a length that a file may not."""
    if not SAMPLE_RATES[0] <= rate <= SAMPLE_RATES[1]:
        raise AudioError("the samples", f"has a sample rate of {_describe_bad_rate(rate)}")
    if (hours := len(samples) / rate / 3600) > MAX_HOURS:
        raise AudioError("the samples", _describe_excess(hours), "too_long")


@contextmanager
def _open(path: str | Path) -> Iterator[SequentialSoundFile]:
    """Open an audio file for decoding, repairing its header or converting it first if necessary.

    Every failure to open or read the file is raised as an `AudioError`.
    """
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
        readable, was_cut_off = _decodable_file(path, status)
        with open(readable, "rb", buffering=0) as file:
            header = inspect_header(file, size := os.fstat(file.fileno()).st_size)
            file.seek(0)
            # Given a name, libsndfile would guess from the suffix and consult `._` files.
            source = PatchedFile(file, size, header) if header.head else os.dup(file.fileno())
            with SequentialSoundFile(path, source, header.truncated or was_cut_off) as sound:
                if not SAMPLE_RATES[0] <= (rate := sound.samplerate) <= SAMPLE_RATES[1]:
                    raise AudioError(path, f"has a sample rate of {_describe_bad_rate(rate)}")
                yield sound
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from error
    except soundfile.LibsndfileError as error:
        cause = f"is damaged or not audio ({error.error_string.rstrip('.')})"
        raise AudioError(path, cause) from error


def _decodable_file(path: str | Path, status: os.stat_result) -> tuple[str | Path, bool]:
    """Return a path from which libsndfile can decode a recording: the original or a FLAC copy.

    The second result is True if a copy was made and the original proved to be truncated.
    """
    version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    name, offsets = _inspect_container(path, version)
    if offsets:
        boundaries = [0, *offsets, status.st_size]
        return cached_flac_copy(path, status, partial(_join_streams, path, boundaries))
    if name:
        return cached_flac_copy(path, status, partial(decode_to_flac, path, name))
    return path, False


@lru_cache(maxsize=64)  # a long recording is opened for each of its segments
def _inspect_container(path: str | Path, version: tuple[int, ...]) -> tuple[str | None, list[int]]:
    """Return a file's format name if it needs ffmpeg, and the offsets of any appended streams.

    `version` only serves as a cache key that changes when the file does.
    """
    with open(path, "rb", buffering=0) as file:
        return detect_ffmpeg_format(file), find_stream_offsets(file)


def _join_streams(path: str | Path, offsets: list[int], flac: Path) -> bool:
    """Decode a file's concatenated streams into one FLAC file; return whether any is truncated.

    `offsets` are the byte offsets of the streams' boundaries. All streams are converted to the
    sample rate and channel count of the first.
    """
    truncated, joined = False, None
    with open(path, "rb") as file, ExitStack() as stack:
        for number, (first, last) in enumerate(pairwise(offsets), 1):
            try:
                with as_file(file.read(last - first)) as part, _open(part) as sound:
                    if joined is None:
                        form = sound.samplerate, sound.channels, "PCM_24"
                        joined = stack.enter_context(soundfile.SoundFile(flac, "w", *form))
                    if (sound.samplerate, sound.channels) == (joined.samplerate, joined.channels):
                        blocks = sound.read_blocks(0, sound.frames)
                    else:
                        mono = read_audio(part, joined.samplerate)[0]
                        blocks = iter([mono[:, None].repeat(joined.channels, 1)])
                    for block in blocks:
                        joined.write(block)
                    truncated |= sound.truncated
            except AudioError as error:
                if joined is None or last < offsets[-1]:
                    cause = f"has {len(offsets) - 1} streams, and number {number} {error.cause}"
                    raise AudioError(path, cause, error.status) from error
                truncated = True
    return truncated


def _sample_range(
    sound: SequentialSoundFile, start: float | None, end: float | None
) -> tuple[int, int]:
    """Convert a segment's times in seconds to a half-open range of sample indices.

    Raises `AudioError` if the times are out of order or the segment exceeds `MAX_HOURS`.
    """
    rate, start, end = sound.samplerate, start or 0.0, math.inf if end is None else end
    if not 0 <= start <= end:
        raise AudioError(sound.path, f"contains no samples from {start} to {end} s", "empty")
    first, last = (round(min(seconds * rate, sound.frames)) for seconds in (start, end))
    if last - first > MAX_HOURS * 3600 * rate:
        hours = (min(end, audio_info(sound.path).duration) - start) / 3600  # headers can be wrong
        if hours > MAX_HOURS:
            raise AudioError(sound.path, _describe_excess(hours), "too_long")
    return first, last


def _describe_excess(hours: float) -> str:
    return f"lasts {hours:.1f} hours, over the limit of {MAX_HOURS}; give it in segments"


def _describe_bad_rate(rate: int) -> str:
    return f"{rate} Hz, outside {SAMPLE_RATES[0]:,} to {SAMPLE_RATES[1]:,}"
