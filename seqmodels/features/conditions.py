"""Changes made to a clip before its analysis, to test robustness or to augment training data."""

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

GENERATED = ("car", "white")
FACTORS = (0.25, 4.0)  # the range of speeds and rates
GRAIN = 0.03  # seconds of speech moved as one piece when the rate changes
LONGEST_PERIOD = 1 / 60  # seconds, of a low voice


@dataclass(frozen=True)
class Condition:
    """Noise ("car", "white" or an audio file) at `snr` dB, after a change of tempo.

    `speed` plays the clip faster, which raises its pitch and formants. `rate` makes the speaker
    talk faster in the same voice. Both divide the duration.
    """

    noise: str | Path | None = None
    snr: float = 10.0
    speed: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        for name, factor in (("speed", self.speed), ("rate", self.rate)):
            if not FACTORS[0] <= factor <= FACTORS[1]:
                raise SeqmodelsError(
                    f"{name} must be between {FACTORS[0]} and {FACTORS[1]}, not {factor}"
                )
        if not abs(self.snr) <= 200:
            raise SeqmodelsError(f"snr must be between -200 and 200 dB, not {self.snr}")
        if self.noise_file is not None and not os.path.isfile(self.noise_file):
            raise SeqmodelsError(f'noise must be "car", "white" or a file, not "{self.noise}"')

    @property
    def noise_file(self) -> str | Path | None:
        return None if self.noise in GENERATED else self.noise

    def apply(self, samples: np.ndarray, sample_rate: int, seed: int = 0) -> np.ndarray:
        """The changed samples, float32 [about N / (speed * rate)]. The seed picks the noise."""
        samples = np.asarray(samples, np.float32)
        if len(samples) < 2:
            return samples
        speed = Fraction(self.speed).limit_denominator(200)
        samples = resample(samples, speed.numerator, speed.denominator)
        if self.rate != 1:
            samples = change_rate(samples, sample_rate, self.rate)
        if self.noise is None:
            return samples
        noise = self._draw(len(samples), sample_rate, np.random.default_rng(seed))
        if (spread := noise.std(dtype=np.float64)) == 0:
            return samples
        gain = float(samples.std(dtype=np.float64) / spread / 10 ** (self.snr / 20))
        return samples + noise * gain

    def _draw(self, count: int, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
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
    """`version` is unused but for the cache's key, so that a changed file is read again."""
    try:
        noise, _ = read_audio(path, sample_rate)
    except AudioError as error:  # it must not pass for the fault of one utterance
        raise SeqmodelsError(f"cannot use the noise {error}") from error
    if np.ptp(noise) == 0:
        raise SeqmodelsError(f"cannot use the noise {path}: holds only digital silence")
    return noise - noise.mean()


@lru_cache(maxsize=4)
def _car_noise(sample_rate: int) -> np.ndarray:
    """A seamless loop of about half a minute: road rumble, engine hum and slow gusts."""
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
    """Speech `rate` times as fast at the same pitch, by waveform-similarity overlap-add.

    Grains overlap by half. Each is taken from near its due place in the input, at the shift where
    it best continues the one before, so that pitch periods line up.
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
