"""Pauses, found from the samples alone, and a recording with its long ones cut short.

Minutes of a quiet room would otherwise cost time, and weigh on the speaker's mean and variance.
"""

from enum import IntEnum

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

STEP = 0.01  # seconds
# In steps.
SMOOTHING = 5
PAUSE, LULL = 61, 21  # the shortest pause, and the shortest faint stretch
EDGE = 8  # at each end of a pause, which may yet be speech
KEPT = 30  # at each end of a pause that is cut short
# In dB: the range of a steady sound, and that of a recording that holds nothing else.
STEADY, FLAT = 8.0, 3.0
# In dB below the speech: a steady pause, a faint sound, and a pause of any kind.
BELOW, FAINT, FAR_BELOW = 15.0, 25.0, 55.0
BLOCK = 1 << 12  # steps measured at a time


class Quiet(IntEnum):
    NOT = 0
    FAINT = 1  # a breath, a rustle, or a distant voice
    PAUSE = 2


class ShortenedSound:
    """`samples` are what is left. Times are in those, but for what `original` gives."""

    def __init__(self, samples: np.ndarray, rate: int) -> None:
        step = round(STEP * rate)
        self._step, self._seconds, loudness = step, step / rate, _loudness(samples, step)
        level = np.sort(loudness)[-1 - min(len(loudness) // 10, max(20, len(loudness) // 500))]
        high, low = maximum_filter1d(loudness, PAUSE), minimum_filter1d(loudness, PAUSE)
        middles = ((high - low < STEADY) & (high < level - BELOW)) | (high < level - FAR_BELOW)
        is_faint = maximum_filter1d(loudness, LULL) < level - FAINT
        quiet = np.where(maximum_filter1d(middles, PAUSE - 2 * EDGE), Quiet.PAUSE, is_faint)
        edges = np.diff(maximum_filter1d(middles, PAUSE), prepend=False, append=False)
        pauses = np.flatnonzero(edges).reshape(-1, 2)
        self._cuts = (pauses + (KEPT, -KEPT))[pauses[:, 1] - pauses[:, 0] > 3 * KEPT]
        self._removed = np.append(0, np.cumsum(self._cuts[:, 1] - self._cuts[:, 0]))
        self._joins = (self._cuts[:, 0] - self._removed[:-1]) * self._seconds
        self._quiet, self.samples = _without(quiet, self._cuts), self.like(samples)
        self.is_flat = bool(len(loudness) > PAUSE and level - np.quantile(loudness, 0.02) < FLAT)

    def like(self, samples: np.ndarray) -> np.ndarray:
        """Any channel of the original, shortened in this way."""
        return _without(samples, self._cuts * self._step)

    def quiet_at(self, seconds: np.ndarray, since: float = 0.0) -> np.ndarray:
        steps = ((since + seconds) / self._seconds).astype(int)
        return self._quiet[steps.clip(0, len(self._quiet) - 1)]

    def original(self, seconds: float) -> float:
        removed = int(self._removed[self._joins.searchsorted(seconds)])
        return round(seconds + removed * self._seconds, 6)


def _without(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.concatenate(np.split(values, cuts.ravel())[::2]) if len(cuts) else values


def _loudness(samples: np.ndarray, step: int) -> np.ndarray:
    """In dB for each step, of the samples' differences, in which a rumble is faint.

    Samples that cannot be measured give one step; their analysis will say what is wrong.
    """
    rows = samples[: len(samples) // step * step].reshape(-1, step)
    blocks = (rows[first : first + BLOCK] for first in range(0, len(rows), BLOCK))
    with np.errstate(invalid="ignore", over="ignore"):
        power = np.concatenate([[], *(np.diff(b).var(1, dtype=np.float64) for b in blocks)])
    if not 0 < (peak := power.max(initial=0)) < np.inf:
        return np.zeros(1)
    return 10 * np.log10(np.maximum(uniform_filter1d(power, SMOOTHING), 0) + 1e-10 * peak)
