"""A small parallel formant synthesiser, which turns formant and source-level tracks into audio.

Glottal pulses and frication noise each pass through resonators that follow the formant tracks.
For a given voice, the spectral envelope at any time depends only on the tracks at that time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.synthetic.articulation import TRACK_RATE, articulate
from seqmodels.data.utterance import Segment

SOURCE_RANGE = 30.0  # a source's gain is (SOURCE_RANGE ** track - 1) / (SOURCE_RANGE - 1)
BLOCK = 256  # frames filtered at a time


@dataclass(frozen=True)
class Voice:
    """The speaker characteristics and background noise level of synthetic speech.

    Args:
        pitch: The mean fundamental frequency in Hz. Default 120.
        formant_scale: The factor on all formant frequencies, above 1 for a short vocal tract.
            Default 1.
        rate: The relative speaking rate, above 1 for a fast talker. Default 1.
        brightness: A factor on the gain of each voiced formant relative to the one below it.
            Default 1.
        snr: The ratio of the speech to white background noise, in dB. Default 35.
    """

    pitch: float = 120.0
    formant_scale: float = 1.0
    rate: float = 1.0
    brightness: float = 1.0
    snr: float = 35.0

    def __post_init__(self) -> None:
        if not min(self.pitch, self.formant_scale, self.rate, self.brightness) > 0:
            raise SeqmodelsError(f"all of a voice's values but snr must be positive: {self}")

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Voice":
        """Sample a voice, with correlated pitch (about 95 to 190 Hz) and formant scale."""
        smallness = rng.random()
        return cls(
            pitch=95 * 2**smallness * rng.lognormal(0, 0.08),
            formant_scale=0.93 + 0.16 * smallness + rng.normal(0, 0.015),
            rate=rng.uniform(0.8, 1.25),
            brightness=rng.uniform(0.8, 1.2),
            snr=rng.uniform(25, 40),
        )


class Speech(NamedTuple):
    """A synthesised utterance with its true alignment and the synthesiser's controls.

    Attributes:
        samples: The float32 samples `[N]`.
        words: The words, with times in seconds. Pauses have no segment.
        phones: The phones, with times in seconds.
        tracks: F1, F2 and F3 in Hz, and the voicing and frication levels, `[T, 5]` at 100 frames
            a second.
        sample_rate: The sample rate of `samples` in Hz.
    """

    samples: np.ndarray
    words: tuple[Segment, ...]
    phones: tuple[Segment, ...]
    tracks: np.ndarray
    sample_rate: int


def speak(
    words: str | Sequence[str], voice: Voice | None = None, sample_rate: int = 8000, seed: int = 0
) -> Speech:
    """Synthesise a sequence of English digits, with CMUdict's phones.

    Args:
        words: Words from "zero" to "nine", as a sequence or separated by spaces.
        voice: The speaker and noise level. By default `Voice()`.
        sample_rate: The sample rate in Hz, at least 8000. Default 8000.
        seed: The random seed. Each seed gives a different rendition. Default 0.

    Returns:
        A named tuple of the float32 `samples` `[N]`, the `words` and `phones` with their times in
        seconds, the control `tracks` `[T, 5]` (three formants, voicing and frication) at 100
        frames a second, and the `sample_rate` in Hz.

    Examples:
        >>> from seqmodels.data.synthetic import Voice, speak
        >>> speech = speak("four two", Voice(pitch=190))
        >>> [phone.text for phone in speech.phones]
        ['F', 'AO', 'R', 'T', 'UW']
        >>> speech.sample_rate
        8000
    """
    voice, rng = voice or Voice(), np.random.default_rng(seed)
    timing = articulate(words.split() if isinstance(words, str) else words, voice.rate, rng)
    return Speech(render(timing.tracks, voice, sample_rate, rng), *timing, sample_rate)


def render(
    tracks: np.ndarray, voice: Voice, sample_rate: int, rng: np.random.Generator
) -> np.ndarray:
    """Synthesise float32 samples in `[-1, 1]` from formant and source-level tracks.

    `tracks` `[T, 5]` are F1, F2, F3, voicing and frication at 100 frames a second.
    """
    if sample_rate < 8000:
        raise SeqmodelsError(f"the synthesiser needs at least 8000 Hz, not {sample_rate}")
    count = round(len(tracks) * sample_rate / TRACK_RATE)
    track_times = (np.arange(len(tracks)) + 0.5) * sample_rate / TRACK_RATE

    def follow(track: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.interp(times, track_times, track)

    levels = (follow(track, np.arange(count)) for track in tracks.T[3:])
    voicing, frication = ((SOURCE_RANGE**level - 1) / (SOURCE_RANGE - 1) for level in levels)
    pulses = voicing * _glottal_pulses(count, voice.pitch, sample_rate, rng)
    noise = frication * rng.standard_normal(count)

    # Overlap-add: each windowed frame is filtered by the vocal tract response at its centre.
    hop = sample_rate // TRACK_RATE
    n_frames, n_fft = count // hop + 2, 5 * hop
    centres = hop * np.arange(n_frames)
    formants = voice.formant_scale * np.stack([follow(track, centres) for track in tracks.T[:3]])
    sources = np.pad(np.stack([pulses, noise]), ((0, 0), (hop, 2 * hop)))
    frames = sliding_window_view(sources, 2 * hop, 1)[:, ::hop]
    taper, hertz = np.hanning(2 * hop + 1)[:-1], np.fft.rfftfreq(n_fft, 1 / sample_rate)
    sound = np.zeros(n_frames * hop + n_fft)
    for first in range(0, n_frames, BLOCK):
        block = slice(first, first + BLOCK)
        spectra = np.fft.rfft(frames[:, block] * taper, n_fft)
        response = _tract_response(formants[:, block], voice, hertz)
        filtered = np.fft.irfft((spectra * response).sum(0), n_fft)
        for start, frame in zip(centres[block], filtered, strict=True):
            sound[start : start + n_fft] += frame
    sound = sound[hop : hop + count]

    background = (sound.std() or 1.0) * 10 ** (-voice.snr / 20) * rng.lognormal(0, 0.2)
    sound += background * rng.standard_normal(count)
    return (sound * rng.uniform(0.3, 0.8) / np.abs(sound).max()).astype(np.float32)


def _glottal_pulses(
    count: int, pitch: float, sample_rate: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` samples of a band-limited pulse train whose pitch declines and fluctuates."""
    seconds = np.arange(count) / sample_rate
    vibrato = 0.04 * np.sin(2 * np.pi * (rng.uniform(1, 3) * seconds + rng.random()))
    hertz = pitch * rng.lognormal(0, 0.05) * (np.linspace(1.1, 0.9, count) + vibrato)
    phase = (np.cumsum(hertz) / sample_rate + 0.5) % 1 - 0.5
    harmonics = np.maximum(sample_rate / 2 / hertz, 2)
    whole = np.floor(harmonics) - 1
    # A sum of equal harmonics in closed form, and one more that fades out near Nyquist.
    comb = (2 * whole + 1) * np.sinc((2 * whole + 1) * phase) / np.sinc(phase) - 1
    comb += 2 * (harmonics % 1) * np.cos(2 * np.pi * (whole + 1) * phase)
    return comb / np.sqrt(2 * harmonics)


def _tract_response(formants: np.ndarray, voice: Voice, hertz: np.ndarray) -> np.ndarray:
    """Return the frequency responses `[2, T, bins]` for the voiced and the frication source.

    `formants` `[3, T]` and the bins' frequencies `hertz` `[bins]` are in Hz.
    """
    f1, f2, f3 = formants[:, :, None]
    f4, bright = 3500 * voice.formant_scale, voice.brightness

    def peak(centre: np.ndarray | float, width: float) -> np.ndarray:
        return 1j * width * hertz / (centre**2 - hertz**2 + 1j * width * hertz)

    # Adjacent resonators have opposite signs, so that they do not cancel between their peaks.
    voiced = peak(f1, 90) - 0.5 * bright * peak(f2, 110) + 0.3 * bright**2 * peak(f3, 150)
    voiced -= 0.08 * bright**3 * peak(f4, 250)
    fricative = 0.08 * peak(f2, 200) - 0.14 * peak(f3, 250) + 0.16 * peak(f3 + 800, 900)
    return np.stack([voiced, fricative])
