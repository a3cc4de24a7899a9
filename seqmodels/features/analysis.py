"""What every short-time analysis shares: samples to frames to power spectra."""

from abc import abstractmethod
from functools import cached_property
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.features.array_api import (
    Array,
    as_array_like,
    as_float64,
    as_numpy,
    library_of,
    windows,
)
from seqmodels.features.level import digital_silences, speech_level
from seqmodels.features.source import Frames, FrameSource

BLOCK = 256  # frames transformed at a time
FLOOR = 1e-9  # white noise 90 dB below the speech is added to every spectrum
QUIETEST = 0.05  # this share of a clip's frames shows its background
LOUDEST_FILL = 1e-3  # a clip with no pause has speech there, so fill at least 30 dB down


class Analysis(FrameSource):
    """Samples in, features out, whatever the clip's gain and DC offset. Feature 0 is the energy.

    A subclass names the linear measurements that it takes of each power spectrum (`weights`), and
    turns them into features. An analysis does not change once it is built.
    """

    def __init__(
        self, sample_rate: int, n_features: int, window: float, hop: float, pre_emphasis: float
    ) -> None:
        if not (window * sample_rate >= 16 and hop * sample_rate >= 1):
            raise SeqmodelsError(
                f"a window of {window} s and a hop of {hop} s are too short at {sample_rate} Hz"
            )
        self.sample_rate, self.n_features = sample_rate, n_features
        self.window, self.hop, self.pre_emphasis = window, hop, pre_emphasis
        self.window_length = round(window * sample_rate)
        self.n_fft = 1 << (self.window_length - 1).bit_length()

    @abstractmethod
    def weights(self) -> np.ndarray:
        """[n_fft / 2 + 1, K]: a filter bank, or any other linear map of a power spectrum."""

    @abstractmethod
    def features(self, measurements: Array) -> Array:
        """[T,K] for a whole clip, whose speech has power 1, to [T, n_features]."""

    def taper(self) -> np.ndarray:
        """[window_length]: the window's shape."""
        return np.hamming(self.window_length)

    @property
    def frequencies(self) -> np.ndarray:
        """Of the power spectrum's bins, in Hz."""
        return np.fft.rfftfreq(self.n_fft, 1 / self.sample_rate)

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        self._check(samples, source)
        level = speech_level(samples, self.sample_rate)
        if level == 0:
            raise AudioError(source, "holds only digital silence", "silent")
        gaps = digital_silences(as_numpy(samples), self.sample_rate, float(as_numpy(level)))
        first, last = 0, len(samples)
        if len(gaps) and gaps[0, 0] == first:
            first, gaps = int(gaps[0, 1]), gaps[1:]
        if len(gaps) and gaps[-1, 1] == last:
            last, gaps = int(gaps[-1, 0]), gaps[:-1]
        if last - first < self.window_length:
            raise AudioError(source, "holds only digital silence and a click", "silent")
        if last - first < len(samples):  # again, so that padding has no say in it
            level = speech_level(samples[first:last], self.sample_rate) or level
        measurements = self._measure(samples[first:last], level, gaps - first)
        offset, duration = first / self.sample_rate, len(samples) / self.sample_rate
        return Frames(self.features(measurements), offset, duration)

    def _measure(self, samples: Array, level: Array, gaps: np.ndarray) -> Array:
        """[T,K], with the clip's own background in the `gaps` [n,2] of digital silence."""
        xp, step = library_of(samples), self.hop * self.sample_rate
        count = max(1, int(len(samples) / step + 0.5))
        # Each start is rounded alone, so a hop that is no whole number of samples cannot drift.
        starts = np.floor((np.arange(count) + 0.5) * step - self.window_length / 2 + 0.5)
        starts, weights = starts.astype(np.int64), as_array_like(self._weights, samples)
        measurements = as_array_like(np.empty((count, weights.shape[1])), samples)
        power = as_array_like(np.empty(count), samples)
        for first in range(0, count, BLOCK):
            block = slice(first, first + BLOCK)
            frames = self._cut(samples, starts[block]) / level
            power[block] = xp.einsum("tn,tn->t", frames, frames) / self.window_length
            measurements[block] = self._spectra(frames) @ weights
        if len(gaps):
            silent = _overlap(gaps, starts, self.window_length)
            live = np.flatnonzero(silent == silent.min())
            quiet = live[np.argsort(as_numpy(power)[live])]
            quiet = quiet[: min(1 + int(QUIETEST * len(live)), BLOCK)]
            frames = xp.concatenate([self._cut(samples, starts[[t]]) for t in quiet]) / level
            background = self._spectra(frames).mean(0)
            background = background * LOUDEST_FILL / max(power[quiet].mean(), LOUDEST_FILL)
            pause = (as_array_like(self._flutter(), samples) * background) @ weights
            filled = np.flatnonzero(silent)
            shares = as_array_like(silent[filled, None], samples)
            measurements[filled] += shares * pause[filled % len(pause)]
        measurements += as_array_like(self._floor, samples)
        return measurements

    def _cut(self, samples: Array, starts: np.ndarray) -> Array:
        """Windows [t, window_length] at rising `starts`, less their means; ends are mirrored."""
        positions = np.arange(starts[0], starts[-1] + self.window_length)
        positions = np.maximum(positions, -1 - positions)
        positions = np.maximum(np.minimum(positions, 2 * len(samples) - 1 - positions), 0)
        frames = windows(as_float64(samples[positions]), starts - starts[0], self.window_length)
        frames -= frames.mean(1)[:, None]
        return frames

    def _spectra(self, frames: Array) -> Array:
        """Power spectra [t, n_fft / 2 + 1] of the frames after pre-emphasis."""
        xp = library_of(frames)
        emphasised = xp.concatenate([frames[:, :1], frames[:, :-1]], 1)
        emphasised *= -self.pre_emphasis
        emphasised += frames
        emphasised *= as_array_like(self._taper, frames)
        spectra = xp.fft.rfft(emphasised, self.n_fft)
        return spectra.real**2 + spectra.imag**2

    def _flutter(self) -> np.ndarray:
        """Spectra [BLOCK, bins] of white noise, with mean 1: no real pause is constant."""
        step = round(self.hop * self.sample_rate)
        noise = np.random.default_rng(0).standard_normal(BLOCK * step + self.window_length)
        spectra = self._spectra(windows(noise, step * np.arange(BLOCK), self.window_length))
        return spectra / spectra.mean(0)

    @cached_property
    def _taper(self) -> np.ndarray:
        """Scaled so that white noise of power 1 has power 1 in every bin."""
        taper = self.taper()
        return taper / np.linalg.norm(taper)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.weights().astype(np.float64)

    @cached_property
    def _floor(self) -> np.ndarray:
        delay = np.exp(-2j * np.pi * self.frequencies / self.sample_rate)
        return FLOOR * np.abs(1 - self.pre_emphasis * delay) ** 2 @ self._weights


def _overlap(gaps: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """[T]: the share of each window that lies in the gaps [n,2]."""
    sizes = gaps[:, 1] - gaps[:, 0]
    totals = np.cumsum(sizes)
    edges, before = gaps.ravel(), np.stack([totals - sizes, totals], 1).ravel()
    return (np.interp(starts + length, edges, before) - np.interp(starts, edges, before)) / length


def sine_lifter(n_features: int, length: float) -> np.ndarray:
    """Weights [n_features] that even out the cepstra's sizes; a length of 0 leaves them alone."""
    if not length:
        return np.ones(n_features)
    return 1 + length / 2 * np.sin(np.pi * np.arange(n_features) / length)
