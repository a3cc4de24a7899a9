"""Energy-based pause detection, and shortening of the long pauses in a recording.

Long silences would otherwise slow the alignment and bias the speaker's feature mean and variance.
"""

from enum import IntEnum

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from seqmodels.data.audio.resampling import split_into_blocks

STEP = 0.01  # seconds
SMOOTHING = 5  # steps
PAUSE, MIN_FAINT = 61, 21  # the fewest steps in a pause, and in a faint stretch
LONG_PAUSE, NEARBY = 151, 401  # steps; the background level is the lowest one nearby
EDGE = 8  # steps at each end of a pause that may still be speech
KEPT = 30  # steps kept at each end of a shortened pause
STEADY, FLAT = 8.0, 3.0  # the largest dB range in a steady pause, and in a speechless recording
# The margins below the speech level, in dB, of a steady pause, a faint sound and any pause.
BELOW, FAINT, FAR_BELOW = 15.0, 25.0, 55.0
ABOVE_BACKGROUND = 15.0  # dB; a louder steady sound is a pause only if it is long
LOW_RATE, STEADY_LOW = 2000, 6.0  # Hz; a pause's largest dB range at that sample rate
BLOCK = 1 << 12  # steps measured at a time


class Quiet(IntEnum):
    """The energy class of a moment of audio: not quiet, faint, or part of a pause."""

    NOT = 0
    FAINT = 1  # a breath, a rustle, or a distant voice
    PAUSE = 2


class ShortenedAudio:
    """A mono recording from which the middle of every long pause has been removed.

    Attributes:
        samples: The remaining samples `[N]`.
        is_flat: Whether the energy is nearly constant throughout, so that there is no speech.
    """

    def __init__(self, samples: np.ndarray, rate: int) -> None:
        step = round(STEP * rate)
        self._step, self._seconds, loudness = step, step / rate, _log_energy(samples, step)
        level = np.sort(loudness)[-1 - min(len(loudness) // 10, max(20, len(loudness) // 500))]
        high = maximum_filter1d(loudness, PAUSE)
        # Soft voiced speech, such as "are only", can be as steady as a pause for a short time.
        is_background = high < minimum_filter1d(loudness, NEARBY) + ABOVE_BACKGROUND
        is_long = maximum_filter1d(_is_steady(loudness, LONG_PAUSE), LONG_PAUSE)
        is_steady = _is_steady(loudness, PAUSE) & (is_background | is_long)
        # Hiss can hide a voice from `loudness`, which stresses high frequencies.
        low_band = _log_energy(samples, step, max(1, rate // LOW_RATE))
        is_steady &= _is_steady(low_band, PAUSE, STEADY_LOW)
        middles = (is_steady & (high < level - BELOW)) | (high < level - FAR_BELOW)
        is_faint = maximum_filter1d(loudness, MIN_FAINT) < level - FAINT
        quiet = np.where(maximum_filter1d(middles, PAUSE - 2 * EDGE), Quiet.PAUSE, is_faint)
        edges = np.diff(maximum_filter1d(middles, PAUSE), prepend=False, append=False)
        pauses = np.flatnonzero(edges).reshape(-1, 2)
        self._cuts = (pauses + (KEPT, -KEPT))[pauses[:, 1] - pauses[:, 0] > 3 * KEPT]
        self._removed = np.append(0, np.cumsum(self._cuts[:, 1] - self._cuts[:, 0]))
        self._joins = (self._cuts[:, 0] - self._removed[:-1]) * self._seconds
        self._quiet, self.samples = _remove_ranges(quiet, self._cuts), self.shorten(samples)
        self.is_flat = bool(len(loudness) > PAUSE and level - np.quantile(loudness, 0.02) < FLAT)

    def shorten(self, samples: np.ndarray) -> np.ndarray:
        """Cut the pauses that were removed from this audio out of another channel `[N]` as well."""
        return _remove_ranges(samples, self._cuts * self._step)

    def quiet_at(self, seconds: np.ndarray, since: float = 0.0) -> np.ndarray:
        """Return the energy class (not quiet, faint or pause) at each time `since + seconds` `[T]`.

        The times are in the audio from which long pauses have been removed.
        """
        steps = ((since + seconds) / self._seconds).astype(int)
        return self._quiet[steps.clip(0, len(self._quiet) - 1)]

    def original(self, seconds: float) -> float:
        """Convert a time in the audio without its long pauses to one in the original recording."""
        removed = int(self._removed[self._joins.searchsorted(seconds)])
        return round(seconds + removed * self._seconds, 6)


def _is_steady(loudness: np.ndarray, width: int, limit: float = STEADY) -> np.ndarray:
    """Return whether the level `[T]` spans under `limit` dB in each window of `width` steps."""
    return maximum_filter1d(loudness, width) - minimum_filter1d(loudness, width) < limit


def _remove_ranges(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return `values` without the sorted, half-open index ranges `cuts` `[n, 2]`."""
    return np.concatenate(np.split(values, cuts.ravel())[::2]) if len(cuts) else values


def _log_energy(samples: np.ndarray, step: int, decimation: int = 1) -> np.ndarray:
    """Return the smoothed energy in dB of each `step` samples, differenced to suppress rumble.

    Each `decimation` samples are first averaged, which removes high frequencies.
    Empty, silent or non-finite audio gives a single zero. Feature extraction reports it later.
    """
    rows = samples[: len(samples) // step * step].reshape(-1, step)
    runs = rows[:, : step // decimation * decimation].reshape(-1, step // decimation, decimation)
    blocks = (block.mean(2) for block in split_into_blocks(runs, BLOCK))
    with np.errstate(invalid="ignore", over="ignore"):
        power = np.concatenate([[], *(np.diff(b).var(1, dtype=np.float64) for b in blocks)])
    if not 0 < (peak := power.max(initial=0)) < np.inf:
        return np.zeros(1)
    return 10 * np.log10(np.maximum(uniform_filter1d(power, SMOOTHING), 0) + 1e-10 * peak)
