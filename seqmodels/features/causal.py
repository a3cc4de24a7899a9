"""Causal spectral analyses, whose frames depend on no later audio and so can be streamed.

An ordinary `Analysis` scales a clip by the level of its speech, which takes the whole clip. These
use a running estimate of that level instead, as an automatic gain control does.
"""

from bisect import bisect_left, insort
from collections import deque
from functools import cached_property
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError
from seqmodels.features.analysis import BLOCK, Analysis
from seqmodels.features.array_api import Array, as_array_like, as_numpy, library_of
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.frame_source import Frames, FrameSource
from seqmodels.features.mfcc import MFCC

ACTIVITY_SECONDS = 0.5  # a frame is active if the power has varied within this time before it
ACTIVITY_RATIO = 5.0  # of the highest power to the lowest: 7 dB
MEMORY_SECONDS = 3.0  # of active frames, over which the level is measured
SETTLING_SECONDS = 1.0  # of active frames, after which ASSUMED_SNR has no effect
ASSUMED_SNR = 3000.0  # 35 dB; until there is speech, its level is guessed from the noise
PEAK_SHARE = 0.6  # the speech level, as a fraction of the typical peak power
SILENT_POWER, SILENT_SHARE = 1e-14, 1e-9  # of digital silence: absolute, and relative to the level
FILL_POWER, FILL_CORNER = 1e-4, 200.0  # noise that replaces it: -40 dB, falling above this in Hz


class CausalAnalysis(Analysis):
    """The base class of analyses that scale each frame by the level of the speech before it.

    Gradients treat the level as a constant.
    """

    def loudness(self, frames: Array) -> Array:
        """Return the mean log band energy `[...]` of frames `[..., C]`."""
        raise NotImplementedError

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        self._check(samples, source)
        if np.ptp(as_numpy(samples)) == 0:
            raise AudioError(source, "contains only digital silence", "silent")
        values = AnalysisStream(self).push(samples, final=True)
        return Frames(values, 0.0, len(samples) / self.sample_rate)

    @cached_property
    def _fill(self) -> np.ndarray:
        """The filter-bank outputs `[BLOCK, K]` of the noise that replaces digital silence."""
        shape = 1 / (1 + (self.frequencies / FILL_CORNER) ** 2)
        spectrum = FILL_POWER * shape / shape.mean() * self._emphasis
        return (self._noise_spectra() * spectrum) @ self._weights


class CausalFilterBank(CausalAnalysis, FilterBank):
    """Log mel filter-bank energies that can be streamed.

    Each frame is scaled by the level of the speech before it, so gain and DC offset do not affect
    the features. Digital silence is replaced by faint noise, and is not trimmed.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_bands: The number of triangular mel bands, which is the number of features.
        low: The lower edge of the lowest band in Hz.
        high: The upper edge of the highest band in Hz. None is the Nyquist frequency.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
        pre_emphasis: The coefficient `a` of the filter `x[n] - a * x[n - 1]`; 0 disables it.
    """

    def loudness(self, frames: Array) -> Array:
        return frames.mean(-1)


class CausalMFCC(CausalAnalysis, MFCC):
    """Mel-frequency cepstral coefficients that can be streamed.

    Each frame is scaled by the level of the speech before it, so gain and DC offset do not affect
    the features. Digital silence is replaced by faint noise, and is not trimmed.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_features: The number of cepstra, including c0. At most `n_bands`.
        n_bands: The number of triangular mel bands.
        low: The lower edge of the lowest band in Hz.
        high: The upper edge of the highest band in Hz. None is the Nyquist frequency.
        lifter: The length of the sinusoidal lifter that rescales the cepstra; 0 disables it.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
        pre_emphasis: The coefficient `a` of the filter `x[n] - a * x[n - 1]`; 0 disables it.
    """

    def loudness(self, frames: Array) -> Array:
        return frames[..., 0] / self.n_bands**0.5


CAUSAL_FORMS: dict[type[FrameSource], type[CausalAnalysis]] = {
    FilterBank: CausalFilterBank,
    MFCC: CausalMFCC,
}


class AnalysisStream:
    """The state of a causal analysis of one signal, which arrives in chunks of any size."""

    def __init__(self, analysis: CausalAnalysis) -> None:
        self.analysis, self._level = analysis, RunningLevel(analysis)
        self._samples: Array = ()
        self._n_dropped = self._n_frames = 0

    def push(self, samples: Array, final: bool = False) -> Array:
        """Take samples `[N]`, and return the float64 frames `[T, C]` that they complete.

        With `final`, the signal ends here and is mirrored to complete its last frames.
        """
        analysis, xp = self.analysis, library_of(samples)
        if len(self._samples):
            samples = xp.concatenate([self._samples, samples])
        n_samples = self._n_dropped + len(samples)
        count = analysis._count(n_samples) if n_samples >= analysis.window_length else 0
        starts = analysis._starts(np.arange(self._n_frames, count + 1)) - self._n_dropped
        is_whole = starts[:-1] + analysis.window_length <= len(samples)
        n_ready = len(is_whole) if final else int(is_whole.sum())
        blocks = [as_array_like(np.empty((0, analysis.n_features)), samples)]
        for first in range(0, n_ready, BLOCK):
            blocks.append(self._frames(samples, starts[first : min(first + BLOCK, n_ready)]))
        n_used = int(np.clip(starts[n_ready], 0, len(samples)))
        self._samples, self._n_dropped = samples[n_used:], self._n_dropped + n_used
        return xp.concatenate(blocks)

    def _frames(self, samples: Array, starts: np.ndarray) -> Array:
        analysis = self.analysis
        frames = analysis._frame(samples, starts)
        bands = analysis._spectra(frames) @ as_array_like(analysis._weights, frames)
        powers = np.square(as_numpy(frames)).mean(1).tolist(), as_numpy(bands).sum(1).tolist()
        levels = np.array(list(map(self._level.update, *powers)))[:, None]
        numbers = self._n_frames + np.arange(len(starts))
        added = analysis._floor + np.isinf(levels) * analysis._fill[numbers % BLOCK]
        self._n_frames += len(starts)
        scaled = bands / as_array_like(levels, bands) + as_array_like(added, bands)
        return analysis.features(scaled)


class RunningLevel:
    """A running estimate of the power of the speech in a signal, which holds through pauses.

    It is the median, over recent active frames, of the peak power shortly before each. Steady
    noise is not active, so it is never raised to the level of speech.
    """

    def __init__(self, analysis: Analysis) -> None:
        n_recent = max(2, round(ACTIVITY_SECONDS / analysis.hop))
        self._powers = deque[float](maxlen=n_recent)
        self._emphasised = deque[float](maxlen=n_recent)
        self._peaks = deque[float]()
        self._sorted_peaks: list[float] = []
        self._n_kept = max(1, round(MEMORY_SECONDS / analysis.hop))
        self._n_settling = SETTLING_SECONDS / analysis.hop
        self._n_overlapping = int(np.ceil(analysis.window / analysis.hop))
        self._n_to_skip, self._noise, self._level = 0, np.inf, 0.0

    def update(self, power: float, emphasised: float) -> float:
        """Return the level for the next frame, or infinity if that frame is digital silence.

        `power` is the frame's own. `emphasised` is its power after pre-emphasis, in any unit, which
        rumble does not disturb.
        """
        if power <= max(SILENT_POWER, SILENT_SHARE * self._level):
            self._n_to_skip = self._n_overlapping
            return np.inf
        if self._n_to_skip:  # the window is partly silent, and would pass for a very quiet noise
            self._n_to_skip -= 1
            return max(self._level, power) if self._level else ASSUMED_SNR * power
        self._powers.append(power)
        self._emphasised.append(emphasised)
        peak, low, peaks = max(self._powers), min(self._powers), self._sorted_peaks
        if max(self._emphasised) > ACTIVITY_RATIO * min(self._emphasised):
            self._peaks.append(peak)
            insort(peaks, peak)
            if len(peaks) > self._n_kept:
                del peaks[bisect_left(peaks, self._peaks.popleft())]
        elif low > ACTIVITY_RATIO * self._noise:
            self._noise = low
        self._noise = min(self._noise, low)
        level = PEAK_SHARE * max(peaks[len(peaks) // 2] if peaks else 0.0, peak / 2)
        doubt = max(0.0, 1 - len(peaks) / self._n_settling)
        self._level = level * max(1.0, ASSUMED_SNR * self._noise / level) ** doubt
        return self._level
