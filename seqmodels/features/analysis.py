"""The base class of short-time spectral analyses: framing, windowing and power spectra."""

from abc import abstractmethod
from functools import cached_property
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.features.array_api import Array, as_array_like, as_numpy, library_of, windows
from seqmodels.features.frame_source import Frames, FrameSource
from seqmodels.features.signal_level import digital_silences, speech_level

BLOCK = 256  # frames transformed at a time
FLOOR = 1e-9  # white noise 90 dB below the speech is added to every spectrum
BACKGROUND_SHARE = 0.05  # the quietest fraction of the frames, taken as background
MAX_FILL_POWER = 1e-3  # 30 dB below the speech, in case the quietest frames are speech


class Analysis(FrameSource):
    """A short-time spectral analysis, whose features do not depend on a clip's gain or DC offset.

    A subclass defines a linear map of each power spectrum (`weights`) and converts its outputs to
    features (`features`). An analysis must not be modified after construction.

    Each clip is scaled so that its speech has power 1, and spectra have a floor 90 dB below that.
    Digital silence is trimmed at the edges. Elsewhere it is filled with noise that has the spectrum
    of the clip's quietest frames, at least 30 dB below the speech.
    """

    clips_at_once = 8  # each may be hours of samples in memory

    def __init__(
        self, sample_rate: int, n_features: int, window: float, hop: float, pre_emphasis: float
    ) -> None:
        if not (window * sample_rate >= 16 and hop * sample_rate >= 1):
            settings = f"a window of {window} s and a hop of {hop} s"
            raise SeqmodelsError(f"{settings} are too short at {sample_rate} Hz")
        self.sample_rate, self.n_features = sample_rate, n_features
        self.window, self.hop, self.pre_emphasis = window, hop, pre_emphasis
        self.window_length = round(window * sample_rate)
        self.n_fft = 1 << (self.window_length - 1).bit_length()

    @abstractmethod
    def weights(self) -> np.ndarray:
        """Return the filter bank or other linear map `[n_fft / 2 + 1, K]` of power spectra."""

    @abstractmethod
    def features(self, measurements: Array) -> Array:
        """Convert a clip's filter-bank outputs `[T, K]` to features `[T, n_features]`.

        The inputs are power spectra times `weights()`, for audio scaled so that speech has power 1.
        """

    def taper(self) -> np.ndarray:
        """Return the window function `[window_length]`, by default a Hamming window."""
        return np.hamming(self.window_length)

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency of each bin of the power spectrum, in Hz."""
        return np.fft.rfftfreq(self.n_fft, 1 / self.sample_rate)

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        self._check(samples, source)
        level = speech_level(samples, self.sample_rate)
        if level == 0:
            raise AudioError(source, "contains only digital silence", "silent")
        gaps = digital_silences(as_numpy(samples), self.sample_rate, float(as_numpy(level)))
        first, last = 0, len(samples)
        if len(gaps) and gaps[0, 0] == first:
            first, gaps = int(gaps[0, 1]), gaps[1:]
        if len(gaps) and gaps[-1, 1] == last:
            last, gaps = int(gaps[-1, 0]), gaps[:-1]
        if last - first < self.window_length:
            raise AudioError(source, "contains only digital silence and a click", "silent")
        if last - first < len(samples):  # measure again without the silent edges
            level = speech_level(samples[first:last], self.sample_rate) or level
        measurements = self._measure(samples[first:last], level, gaps - first)
        offset, duration = first / self.sample_rate, len(samples) / self.sample_rate
        return Frames(self.features(measurements), offset, duration)

    def _measure(self, samples: Array, level: Array, gaps: np.ndarray) -> Array:
        """Return the power spectra of `samples / level`, multiplied by `weights()`, as `[T, K]`.

        `gaps` `[n, 2]` are sample ranges of digital silence, which are filled with background
        noise.
        """
        xp, count = library_of(samples), self._count(len(samples))
        starts, weights = self._starts(np.arange(count)), as_array_like(self._weights, samples)
        measurements = as_array_like(np.empty((count, weights.shape[1])), samples)
        power = as_array_like(np.empty(count), samples)
        for first in range(0, count, BLOCK):
            block = slice(first, first + BLOCK)
            frames = self._frame(samples, starts[block]) / level
            power[block] = xp.einsum("tn,tn->t", frames, frames) / self.window_length
            measurements[block] = self._spectra(frames) @ weights
        if len(gaps):
            silent = _overlap(gaps, starts, self.window_length)
            live = np.flatnonzero(silent == silent.min())
            quiet = live[np.argsort(as_numpy(power)[live])]
            quiet = quiet[: min(1 + int(BACKGROUND_SHARE * len(live)), BLOCK)]
            frames = xp.concatenate([self._frame(samples, starts[[t]]) for t in quiet]) / level
            background = self._spectra(frames).mean(0)
            background = background * MAX_FILL_POWER / max(power[quiet].mean(), MAX_FILL_POWER)
            pause = (as_array_like(self._noise_spectra(), samples) * background) @ weights
            filled = np.flatnonzero(silent)
            shares = as_array_like(silent[filled, None], samples)
            measurements[filled] += shares * pause[filled % len(pause)]
        measurements += as_array_like(self._floor, samples)
        return measurements

    def _count(self, n_samples: int) -> int:
        """Return the number of frames in a signal."""
        return max(1, int(n_samples / (self.hop * self.sample_rate) + 0.5))

    def _starts(self, frames: np.ndarray) -> np.ndarray:
        """Return the first sample `[T]` of the windows of the frames with these indices `[T]`."""
        # Each start is rounded separately, so that a hop of a fractional sample cannot drift.
        centres = (frames + 0.5) * (self.hop * self.sample_rate)
        return np.floor(centres - self.window_length / 2 + 0.5).astype(np.int64)

    def _frame(self, samples: Array, starts: np.ndarray) -> Array:
        """Extract zero-mean frames `[T, window_length]` at the ascending sample indices `starts`.

        The signal is mirrored beyond its ends.
        """
        positions = np.arange(starts[0], starts[-1] + self.window_length)
        positions = np.maximum(positions, -1 - positions)
        positions = np.maximum(np.minimum(positions, 2 * len(samples) - 1 - positions), 0)
        frames = windows(samples[positions], starts - starts[0], self.window_length)
        frames -= frames.mean(1)[:, None]
        return frames

    def _spectra(self, frames: Array) -> Array:
        """Pre-emphasise and window frames, and return their power spectra `[T, n_fft / 2 + 1]`."""
        xp = library_of(frames)
        emphasised = xp.concatenate([frames[:, :1], frames[:, :-1]], 1)
        emphasised *= -self.pre_emphasis
        emphasised += frames
        emphasised *= as_array_like(self._taper, frames)
        spectra = xp.fft.rfft(emphasised, self.n_fft)
        return spectra.real**2 + spectra.imag**2

    def _noise_spectra(self) -> np.ndarray:
        """Return fixed white-noise power spectra `[BLOCK, bins]` with mean 1 in each bin.

        They are used to replace runs of zero samples by noise that fluctuates as a real pause does.
        """
        step = round(self.hop * self.sample_rate)
        noise = np.random.default_rng(0).standard_normal(BLOCK * step + self.window_length)
        spectra = self._spectra(windows(noise, step * np.arange(BLOCK), self.window_length))
        return spectra / spectra.mean(0)

    @cached_property
    def _taper(self) -> np.ndarray:
        """The window function, scaled so that white noise of power 1 has power 1 in every bin."""
        taper = self.taper()
        return taper / np.linalg.norm(taper)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.weights().astype(np.float64)

    @cached_property
    def _floor(self) -> np.ndarray:
        """The filter-bank outputs `[K]` of white noise at -90 dB, which keep logarithms finite."""
        return FLOOR * self._emphasis @ self._weights

    @property
    def _emphasis(self) -> np.ndarray:
        """The power gain of pre-emphasis in each bin of the spectrum."""
        delay = np.exp(-2j * np.pi * self.frequencies / self.sample_rate)
        return np.abs(1 - self.pre_emphasis * delay) ** 2


def _overlap(gaps: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """Return the fraction `[T]` of each window that is inside the sample ranges `gaps` `[n, 2]`."""
    sizes = gaps[:, 1] - gaps[:, 0]
    totals = np.cumsum(sizes)
    edges, before = gaps.ravel(), np.stack([totals - sizes, totals], 1).ravel()
    return (np.interp(starts + length, edges, before) - np.interp(starts, edges, before)) / length


def sine_lifter(n_features: int, length: float) -> np.ndarray:
    """Return sinusoidal lifter weights `[n_features]` for cepstra, or ones if `length` is 0."""
    if not length:
        return np.ones(n_features)
    return 1 + length / 2 * np.sin(np.pi * np.arange(n_features) / length)
