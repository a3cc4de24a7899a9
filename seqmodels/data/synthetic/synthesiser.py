"""A small parallel formant synthesiser: control tracks to sound.

Glottal pulses and hiss each pass through resonators that follow the formant tracks. For a given
voice, the spectral envelope at any moment depends on the tracks at that moment and on nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.synthetic.articulation import TRACK_RATE, articulate
from seqmodels.data.utterance import Segment

SOURCE_RANGE = 30.0  # a source's gain is about exponential in its track, over this ratio
BLOCK = 256  # grains filtered at a time


@dataclass(frozen=True)
class Voice:
    """A speaker and the room."""

    pitch: float = 120.0  # Hz
    formant_scale: float = 1.0  # above 1 for a short vocal tract
    rate: float = 1.0  # above 1 for a fast talker
    brightness: float = 1.0  # the gain of each voiced formant over the one below it
    snr: float = 35.0  # dB, over white background noise

    def __post_init__(self) -> None:
        if not min(self.pitch, self.formant_scale, self.rate, self.brightness) > 0:
            raise SeqmodelsError(f"all of a voice's values but snr must be positive: {self}")

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Voice":
        smallness = rng.random()
        return cls(
            pitch=95 * 2**smallness * rng.lognormal(0, 0.08),
            formant_scale=0.93 + 0.16 * smallness + rng.normal(0, 0.015),
            rate=rng.uniform(0.8, 1.25),
            brightness=rng.uniform(0.8, 1.2),
            snr=rng.uniform(25, 40),
        )


class Speech(NamedTuple):
    """Samples [N], times in seconds, and the control tracks [T, len(TRACK_NAMES)] behind them."""

    samples: np.ndarray
    words: tuple[Segment, ...]
    phones: tuple[Segment, ...]
    tracks: np.ndarray


def speak(
    words: str | Sequence[str], voice: Voice | None = None, sample_rate: int = 8000, seed: int = 0
) -> Speech:
    """Say a string of English digits. Each seed gives another rendition."""
    voice, rng = voice or Voice(), np.random.default_rng(seed)
    score = articulate(words.split() if isinstance(words, str) else words, voice.rate, rng)
    return Speech(render(score.tracks, voice, sample_rate, rng), *score)


def render(
    tracks: np.ndarray, voice: Voice, sample_rate: int, rng: np.random.Generator
) -> np.ndarray:
    """Float32 samples, within [-1, 1], that last as long as the tracks."""
    if sample_rate < 8000:
        raise SeqmodelsError(f"the synthesiser needs at least 8000 Hz, not {sample_rate}")
    count = round(len(tracks) * sample_rate / TRACK_RATE)
    track_times = (np.arange(len(tracks)) + 0.5) * sample_rate / TRACK_RATE

    def follow(track: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.interp(times, track_times, track)

    voicing, frication = (
        (SOURCE_RANGE ** follow(track, np.arange(count)) - 1) / (SOURCE_RANGE - 1)
        for track in tracks.T[3:]
    )
    pulses = voicing * _pulses(count, voice.pitch, sample_rate, rng)
    hiss = frication * rng.standard_normal(count)

    # Overlapping grains of the sources are filtered by the tract's shape at their centres.
    hop = sample_rate // TRACK_RATE
    n_grains, n_fft = count // hop + 2, 5 * hop
    centres = hop * np.arange(n_grains)
    formants = voice.formant_scale * np.stack([follow(track, centres) for track in tracks.T[:3]])
    sources = np.pad(np.stack([pulses, hiss]), ((0, 0), (hop, 2 * hop)))
    grains = sliding_window_view(sources, 2 * hop, 1)[:, ::hop]
    taper, hertz = np.hanning(2 * hop + 1)[:-1], np.fft.rfftfreq(n_fft, 1 / sample_rate)
    sound = np.zeros(n_grains * hop + n_fft)
    for first in range(0, n_grains, BLOCK):
        block = slice(first, first + BLOCK)
        spectra = np.fft.rfft(grains[:, block] * taper, n_fft)
        filtered = np.fft.irfft((spectra * _tract(formants[:, block], voice, hertz)).sum(0), n_fft)
        for start, grain in zip(centres[block], filtered, strict=True):
            sound[start : start + n_fft] += grain
    sound = sound[hop : hop + count]

    background = (sound.std() or 1.0) * 10 ** (-voice.snr / 20) * rng.lognormal(0, 0.2)
    sound += background * rng.standard_normal(count)
    return (sound * rng.uniform(0.3, 0.8) / np.abs(sound).max()).astype(np.float32)


def _pulses(count: int, pitch: float, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
    """A flat spectrum of equal harmonics, at a pitch that falls and wavers."""
    seconds = np.arange(count) / sample_rate
    waver = 0.04 * np.sin(2 * np.pi * (rng.uniform(1, 3) * seconds + rng.random()))
    hertz = pitch * rng.lognormal(0, 0.05) * (np.linspace(1.1, 0.9, count) + waver)
    turn = (np.cumsum(hertz) / sample_rate + 0.5) % 1 - 0.5
    room = np.maximum(sample_rate / 2 / hertz, 2)
    whole = np.floor(room) - 1
    # A sum of cosines in closed form, and one more that fades out as it nears Nyquist.
    comb = (2 * whole + 1) * np.sinc((2 * whole + 1) * turn) / np.sinc(turn) - 1
    comb += 2 * (room % 1) * np.cos(2 * np.pi * (whole + 1) * turn)
    return comb / np.sqrt(2 * room)


def _tract(formants: np.ndarray, voice: Voice, hertz: np.ndarray) -> np.ndarray:
    """[2, grains, bins]: the responses to pulses and to hiss, for formants [3, grains]."""
    f1, f2, f3 = formants[:, :, None]
    f4, bright = 3500 * voice.formant_scale, voice.brightness

    def peak(centre: np.ndarray | float, width: float) -> np.ndarray:
        return 1j * width * hertz / (centre**2 - hertz**2 + 1j * width * hertz)

    # Neighbours have opposite signs, or they would cancel between their peaks.
    voiced = peak(f1, 90) - 0.5 * bright * peak(f2, 110) + 0.3 * bright**2 * peak(f3, 150)
    voiced -= 0.08 * bright**3 * peak(f4, 250)
    fricative = 0.08 * peak(f2, 200) - 0.14 * peak(f3, 250) + 0.16 * peak(f3 + 800, 900)
    return np.stack([voiced, fricative])
