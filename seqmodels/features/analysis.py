"""What every short-time analysis shares: samples to frames to power spectra."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.errors import AudioError, SeqmodelsError
from seqmodels.features.level import digital_silences, speech_level
from seqmodels.parts import Part

BLOCK = 256  # frames transformed at a time
FLOOR = 1e-9  # white noise 90 dB below the speech is added to every spectrum
QUIETEST = 0.05  # this share of a clip's frames shows its background
LOUDEST_FILL = 1e-3  # a clip with no pause has speech there, so fill at least 30 dB down


class Frames(NamedTuple):
    """Frame `t` of `values` [T,C] covers `offset + [t, t + 1) * hop` seconds of the clip."""

    values: np.ndarray
    offset: float
    duration: float


class Analysis(Part, ABC):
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
    def features(self, measurements: np.ndarray) -> np.ndarray:
        """[T,K] for a whole clip, whose speech has power 1, to [T, n_features]."""

    def taper(self) -> np.ndarray:
        """[window_length]: the window's shape."""
        return np.hamming(self.window_length)

    def __call__(self, samples: np.ndarray, source: str | Path = "audio") -> Frames:
        """Analyse samples [N] at `sample_rate`. Errors name the clip as `source`."""
        samples = np.asarray(samples, np.float32)
        if samples.ndim != 1:
            raise SeqmodelsError(f"expected samples of shape (N,), got {samples.shape}")
        duration = len(samples) / self.sample_rate
        self._check(samples, source)
        level = speech_level(samples, self.sample_rate)
        if level == 0:
            raise AudioError(source, "holds only digital silence", "silent")
        gaps = digital_silences(samples, self.sample_rate, level)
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
        values = self.features(measurements).astype(np.float32)
        return Frames(values, first / self.sample_rate, duration)

    @cached_property
    def fingerprint(self) -> str:
        """Text that differs between any two analyses with different results."""
        return f"{type(self).__module__}.{type(self).__qualname__}{self.settings()}"

    @property
    def frequencies(self) -> np.ndarray:
        """Of the power spectrum's bins, in Hz."""
        return np.fft.rfftfreq(self.n_fft, 1 / self.sample_rate)

    def _check(self, samples: np.ndarray, source: str | Path) -> None:
        if not len(samples):
            raise AudioError(source, "holds no samples", "empty")
        if len(samples) < self.window_length:
            cause = (
                f"lasts {1000 * len(samples) / self.sample_rate:.1f} ms, "
                f"less than one window of {1000 * self.window:g} ms"
            )
            raise AudioError(source, cause, "too_short")
        if not np.isfinite(float(samples.max()) - float(samples.min())):
            raise AudioError(source, "holds samples that are NaN or infinite")

    def _measure(self, samples: np.ndarray, level: float, gaps: np.ndarray) -> np.ndarray:
        """[T,K], with the clip's own background in the `gaps` [n,2] of digital silence."""
        step = self.hop * self.sample_rate
        count = max(1, int(len(samples) / step + 0.5))
        # Each start is rounded alone, so a hop that is no whole number of samples cannot drift.
        starts = np.floor((np.arange(count) + 0.5) * step - self.window_length / 2 + 0.5)
        starts = starts.astype(np.int64)
        measurements = np.empty((count, self._weights.shape[1]))
        power = np.empty(count)
        for first in range(0, count, BLOCK):
            block = slice(first, first + BLOCK)
            frames = self._cut(samples, starts[block]) / level
            power[block] = np.einsum("tn,tn->t", frames, frames) / self.window_length
            measurements[block] = self._spectra(frames) @ self._weights
        if len(gaps):
            silent = _overlap(gaps, starts, self.window_length)
            live = np.flatnonzero(silent == silent.min())
            quiet = live[np.argsort(power[live])[: min(1 + int(QUIETEST * len(live)), BLOCK)]]
            background = np.mean(
                [self._spectra(self._cut(samples, starts[[t]]) / level)[0] for t in quiet], 0
            )
            background *= LOUDEST_FILL / max(power[quiet].mean(), LOUDEST_FILL)
            pause = (self._flutter() * background) @ self._weights
            filled = np.flatnonzero(silent)
            measurements[filled] += silent[filled, None] * pause[filled % len(pause)]
        measurements += self._floor
        return measurements

    def _cut(self, samples: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Windows [t, window_length] at rising `starts`, less their means; ends are mirrored."""
        positions = np.arange(starts[0], starts[-1] + self.window_length)
        positions = np.maximum(positions, -1 - positions)
        positions = np.minimum(positions, 2 * len(samples) - 1 - positions)
        span = samples.take(positions, mode="clip").astype(np.float64)
        frames = sliding_window_view(span, self.window_length)[starts - starts[0]]
        frames -= frames.mean(1, keepdims=True)
        return frames

    def _spectra(self, frames: np.ndarray) -> np.ndarray:
        """Power spectra [t, n_fft / 2 + 1] of the frames after pre-emphasis."""
        emphasised = frames.copy()
        emphasised[:, 1:] -= self.pre_emphasis * frames[:, :-1]
        emphasised[:, 0] *= 1 - self.pre_emphasis
        emphasised *= self._taper
        spectra = np.fft.rfft(emphasised, self.n_fft)
        return spectra.real**2 + spectra.imag**2

    def _flutter(self) -> np.ndarray:
        """Spectra [BLOCK, bins] of white noise, with mean 1: no real pause is constant."""
        step = round(self.hop * self.sample_rate)
        noise = np.random.default_rng(0).standard_normal(BLOCK * step + self.window_length)
        spectra = self._spectra(sliding_window_view(noise, self.window_length)[::step][:BLOCK])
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
