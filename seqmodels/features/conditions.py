"""Additive noise and changes of tempo for waveforms, for robustness tests and data augmentation."""

import math
import os
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample

GENERATED_NOISES = ("car", "white")
GRAIN = 0.03  # seconds; the length of a WSOLA segment
LONGEST_PERIOD = 1 / 60  # seconds; the pitch period of a low voice


@dataclass(frozen=True)
class Condition:
    """A distortion of a clip before its analysis: a change of speed or rate, then additive noise.

    `apply(samples, sample_rate, seed=0)` returns the distorted samples. Both `speed` and `rate`
    divide the duration, and times in any results refer to the distorted clip.

    Args:
        noise: "white", "car" (synthetic rumble and engine hum, mostly below 500 Hz), or the path
            of an audio file, which is looped from a random point. None adds no noise.
        snr: The signal-to-noise ratio in dB over the whole clip, from -200 to 200.
        speed: The playback speed, from 0.25 to 4. Pitch and formants scale with it.
        rate: The speaking rate, from 0.25 to 4. Pitch and formants are preserved (WSOLA).

    Raises:
        SeqmodelsError: If a value is out of range, or the noise file does not exist.

    Examples:
        >>> import numpy as np
        >>> from seqmodels.features.conditions import Condition
        >>> samples = np.sin(0.2 * np.arange(8000))
        >>> Condition(noise="car", snr=10, rate=1.25).apply(samples, 8000).shape
        (6400,)
    """

    noise: str | Path | None = None
    snr: float = 10.0
    speed: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        for name, factor in (("speed", self.speed), ("rate", self.rate)):
            if not 0.25 <= factor <= 4:
                raise SeqmodelsError(f"{name} must be between 0.25 and 4.0, not {factor}")
        if not abs(self.snr) <= 200:
            raise SeqmodelsError(f"snr must be between -200 and 200 dB, not {self.snr}")
        if self.noise_file is not None and not os.path.isfile(self.noise_file):
            raise SeqmodelsError(f'noise must be "car", "white" or a file, not "{self.noise}"')

    @property
    def noise_file(self) -> str | Path | None:
        return None if self.noise in GENERATED_NOISES else self.noise

    def apply(self, samples: np.ndarray, sample_rate: int, seed: int = 0) -> np.ndarray:
        """Return the distorted samples, as float32 of length about `N / (speed * rate)`.

        Args:
            samples: The mono waveform `[N]`.
            sample_rate: Its sample rate in Hz.
            seed: The random seed of the noise.
        """
        samples = np.asarray(samples, np.float32)
        if len(samples) < 2:
            return samples
        speed = Fraction(self.speed).limit_denominator(200)
        samples = resample(samples, speed.numerator, speed.denominator)
        if self.rate != 1:
            samples = change_rate(samples, sample_rate, self.rate)
        if self.noise is None:
            return samples
        noise = self._draw_noise(len(samples), sample_rate, np.random.default_rng(seed))
        if (spread := noise.std(dtype=np.float64)) == 0:
            return samples
        gain = float(samples.std(dtype=np.float64) / spread / 10 ** (self.snr / 20))
        return samples + noise * gain

    def _draw_noise(self, count: int, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
        if self.noise_file is not None:
            status = os.stat(self.noise_file)
            loop = _recorded_noise(self.noise_file, sample_rate, status.st_ctime_ns, status.st_size)
        elif self.noise == "car":
            loop = _car_noise(sample_rate)
        else:
            return rng.standard_normal(count, np.float32)
        first = int(rng.integers(len(loop)))
        head = loop[first : first + count]
        return np.concatenate([head, np.resize(loop[:count], count - len(head))])


@lru_cache(maxsize=4)
def _recorded_noise(path: str | Path, sample_rate: int, *version: int) -> np.ndarray:
    """Read a noise file as zero-mean samples, and cache the result.

    `version` is only part of the cache key, so that a modified file is read again.
    """
    try:
        noise, _ = read_audio(path, sample_rate)
    except AudioError as error:  # an AudioError would be attributed to the utterance
        raise SeqmodelsError(f"cannot use the noise {error}") from error
    if np.ptp(noise) == 0:
        raise SeqmodelsError(f"cannot use the noise {path}: contains only digital silence")
    return noise - noise.mean()


@lru_cache(maxsize=4)
def _car_noise(sample_rate: int) -> np.ndarray:
    """Synthesise a seamless loop, 20 to 40 s long, of road rumble, engine hum and slow gusts."""
    rng = np.random.default_rng(0)
    count = 1 << (20 * sample_rate).bit_length()
    hertz = np.fft.rfftfreq(count, 1 / sample_rate)
    # The rumble falls by 12 dB an octave above 300 Hz, until the wind's 6 dB an octave takes over.
    power = 1 / (1 + (hertz / 300) ** 4) + 0.03 / (1 + (hertz / 500) ** 2)
    for harmonic in range(1, 5):  # four cylinders at 2,700 revolutions a minute
        power += 6 / harmonic**2 * np.exp(-(((hertz - 90 * harmonic) / 3) ** 2))
    power *= hertz**4 / (hertz**4 + 60.0**4)
    noise = np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.standard_normal(count)))
    gusts = np.fft.irfft((hertz < 1) * np.fft.rfft(rng.standard_normal(count)))
    return (noise * np.exp(0.15 * gusts / gusts.std())).astype(np.float32)


def change_rate(samples: np.ndarray, sample_rate: int, rate: float) -> np.ndarray:
    """Speed speech up by `rate` at the same pitch (waveform-similarity overlap-add, WSOLA).

    Segments overlap by half. Each is taken from near its nominal position in the input, at the
    shift that best continues the previous segment, so that pitch periods line up.
    """
    half = round(GRAIN * sample_rate / 2)
    slack = math.ceil(LONGEST_PERIOD * sample_rate / 2)
    count = max(1, round(len(samples) / rate))
    n_grains = math.ceil(count / half) + 1
    offset = samples.mean()
    margins = (half + slack, math.ceil((2 * rate + 3) * half) + slack)
    grains = sliding_window_view(np.pad(samples - offset, margins, "reflect"), 2 * half)
    taper = np.hanning(2 * half + 1)[:-1].astype(np.float32)
    result = np.zeros((n_grains + 1) * half, np.float32)
    continuation = slack
    for index in range(n_grains):
        earliest = round(index * half * rate)
        candidates = grains[earliest : earliest + 2 * slack + 1]
        match = np.einsum("kn,n->k", candidates, grains[continuation])
        size = np.sqrt(np.einsum("kn,kn->k", candidates, candidates))
        best = earliest + int(np.argmax(match / np.where(size > 0, size, 1)))
        result[index * half : (index + 2) * half] += taper * grains[best]
        continuation = best + half
    return result[half : half + count] + offset
