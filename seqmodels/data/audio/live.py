"""Audio that is read as it arrives: from a pipe, or from a microphone."""

import io
import logging
import queue
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import soundfile

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.audio.headers import PLACEHOLDER

log = logging.getLogger(__name__)

SOURCE = "standard input"
READ_BYTES, MAX_HEADER_BYTES = 1 << 16, 1 << 20
SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
SAMPLE_BYTES |= {"FLOAT": 4, "DOUBLE": 8}
CONTAINERS = (b"fLaC", b"OggS", b"ID3", b"FORM", b".snd", b"caff", b"NIST", b"RF64")
BLOCK_SECONDS, BACKLOG_SECONDS = 0.03, 60  # of a microphone's blocks, and of those that may wait


class LiveAudio(NamedTuple):
    """A signal's sample rate, and its float32 chunks `[n, channels]`, which wait for the audio."""

    sample_rate: int
    chunks: Iterator[np.ndarray]


def read_pipe(pipe: io.BufferedIOBase, sample_rate: int | None) -> LiveAudio:
    """Start to read a WAV stream, or raw 16-bit little-endian mono PCM at `sample_rate`.

    A recorder cannot know the length, so a WAV header's is ignored if it is 0 or a placeholder.

    Raises:
        AudioError: If the input is empty or in another format.
    """
    if not (start := pipe.read(12)):
        raise AudioError(SOURCE, "contains no samples", "empty")
    if start.startswith(b"RIFF"):
        header, n_bytes = _read_wav_header(pipe, start)
        try:
            info = soundfile.info(io.BytesIO(header))
        except soundfile.SoundFileError as error:
            raise AudioError(SOURCE, "has a damaged WAV header") from error
        if info.subtype not in SAMPLE_BYTES:
            raise AudioError(SOURCE, f"is compressed ({info.subtype}); pass it as a file")
        if sample_rate not in (None, info.samplerate):
            raise AudioError(SOURCE, f"is WAV at {info.samplerate} Hz; leave out --rate")
        limit = n_bytes if 0 < n_bytes < PLACEHOLDER else None
        layout = info.samplerate, info.channels, info.subtype
        return LiveAudio(info.samplerate, _chunks(pipe, b"", limit, *layout))
    if start.startswith(CONTAINERS):
        raise AudioError(SOURCE, "is neither WAV nor raw PCM; pass it as a file, or convert it")
    if sample_rate is None:
        raise AudioError(SOURCE, "is not WAV; for raw 16-bit mono PCM, give its rate with --rate")
    return LiveAudio(sample_rate, _chunks(pipe, start, None, sample_rate, 1, "PCM_16"))


def _read_wav_header(pipe: io.BufferedIOBase, header: bytes) -> tuple[bytes, int]:
    """Read on to a WAV's first sample; return the whole header and the declared bytes of audio."""
    while len(chunk := pipe.read(8)) == 8:
        length = int.from_bytes(chunk[4:], "little")
        if chunk[:4] == b"data":
            return header + chunk, length
        if len(header) + length > MAX_HEADER_BYTES:
            break
        header += chunk + pipe.read(length + length % 2)
    raise AudioError(SOURCE, "has a damaged WAV header")


def _chunks(
    pipe: io.BufferedIOBase, data: bytes, limit: int | None, rate: int, channels: int, subtype: str
) -> Iterator[np.ndarray]:
    """Decode `data` and then whatever the pipe has ready, up to `limit` bytes in all."""
    layout = {"samplerate": rate, "channels": channels, "subtype": subtype, "endian": "LITTLE"}
    size = channels * SAMPLE_BYTES[subtype]
    while True:
        if whole := len(data) // size * size:
            block, data = io.BytesIO(data[:whole]), data[whole:]
            yield soundfile.read(block, dtype="float32", always_2d=True, format="RAW", **layout)[0]
        if not (more := pipe.read1(READ_BYTES if limit is None else min(READ_BYTES, limit))):
            return
        data, limit = data + more, None if limit is None else limit - len(more)


def open_microphone(name: str | None) -> LiveAudio:
    """Open a microphone at its own sample rate. It records from the first request for a chunk.

    `name` is a device's number or a part of its name, or None for the system's default.

    Raises:
        SeqmodelsError: If sounddevice or PortAudio is not installed, or there is no such device.
    """
    try:
        import sounddevice
    except ImportError as error:
        remedy = 'pip install "seqmodels[microphone]"'
        raise SeqmodelsError(f"the microphone needs sounddevice: {remedy}") from error
    except OSError as error:
        remedy = "install it with your system's package manager (libportaudio2 on Debian)"
        raise SeqmodelsError(f"the microphone needs PortAudio: {remedy}") from error
    waiting = queue.Queue[np.ndarray](round(BACKLOG_SECONDS / BLOCK_SECONDS))
    losses: set[str] = set()

    def receive(block: np.ndarray, n_frames: int, time: Any, status: Any) -> None:
        if status.input_overflow or waiting.full():
            losses.add("some audio was lost, because recognition did not keep up")
        if not waiting.full():
            waiting.put(block.copy())

    def chunks() -> Iterator[np.ndarray]:
        with recorder:
            while recorder.active or not waiting.empty():
                while losses:
                    log.warning(losses.pop())
                try:
                    yield waiting.get(timeout=0.5)
                except queue.Empty:
                    continue
        raise SeqmodelsError("the microphone has stopped")

    device = int(name) if name and name.isdecimal() else name
    try:
        rate = round(sounddevice.query_devices(device, "input")["default_samplerate"])
        layout = {"samplerate": rate, "blocksize": round(BLOCK_SECONDS * rate), "channels": 1}
        recorder = sounddevice.InputStream(
            device=device, dtype="float32", callback=receive, **layout
        )
    except (sounddevice.PortAudioError, ValueError) as error:
        remedy = "python -m sounddevice lists the devices for --microphone"
        raise SeqmodelsError(f"cannot open the microphone ({error}); {remedy}") from error
    return LiveAudio(rate, chunks())
