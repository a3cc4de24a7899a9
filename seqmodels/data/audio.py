"""The one audio reader: any container that libsndfile knows, found by content, as mono floats."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from seqmodels.data.resampling import resample
from seqmodels.errors import AudioError

__all__ = ["AudioInfo", "audio_info", "read_audio", "resample"]


@dataclass(frozen=True)
class AudioInfo:
    sample_rate: int
    duration: float
    channels: int


def _open(path: str | Path) -> soundfile.SoundFile:
    if not os.path.exists(path):
        raise AudioError(path, "no such file", "missing")
    try:
        return soundfile.SoundFile(path)
    except soundfile.LibsndfileError as error:
        raise AudioError(path, error.error_string) from error


def audio_info(path: str | Path) -> AudioInfo:
    with _open(path) as sound:
        return AudioInfo(sound.samplerate, sound.frames / sound.samplerate, sound.channels)


def read_audio(
    path: str | Path,
    sample_rate: int | None = None,
    start: float | None = None,
    end: float | None = None,
) -> tuple[np.ndarray, int]:
    with _open(path) as sound:
        rate = sound.samplerate
        first = min(round((start or 0) * rate), sound.frames)
        sound.seek(first)
        count = -1 if end is None else max(round(end * rate) - first, 0)
        samples = sound.read(count, "float32", always_2d=True).mean(1)
    return resample(samples, rate, sample_rate or rate), sample_rate or rate
