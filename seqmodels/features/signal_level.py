"""Measurement of a clip's speech level, and detection of digital silence."""

import numpy as np

from seqmodels.features.array_api import Array, as_float64, as_numpy, library_of

BLOCK = 1 << 18  # samples examined at a time
SEGMENT_SECONDS = 0.01  # the segment for measuring power, and the shortest digital silence
CLICK_SEGMENTS = 4  # this many of the loudest segments may be clicks
SILENCE_STEP = 1e-4  # 80 dB below the speech level


def speech_level(samples: Array, sample_rate: int) -> Array:
    """Return the root mean square amplitude of a clip's loud parts, or 0 for a constant signal.

    Each 10 ms segment is weighted by its own power, so pauses and the clip's length have little
    effect. The loudest few segments are capped, so that a click does not set the level.
    """
    length = min(round(SEGMENT_SECONDS * sample_rate), len(samples))
    segments = samples[: len(samples) // length * length].reshape(-1, length)
    xp, step = library_of(samples), BLOCK // length
    blocks = (as_float64(segments[i : i + step]) for i in range(0, len(segments), step))
    power = xp.concatenate([((block - block.mean(1)[:, None]) ** 2).mean(1) for block in blocks])
    if not (n_nonzero := int(np.count_nonzero(as_numpy(power)))):
        return power.sum()
    cap = power[np.argsort(as_numpy(power))[-1 - min(CLICK_SEGMENTS, n_nonzero // 2)]]
    power = xp.minimum(power, cap)
    return (power @ power / power.sum()) ** 0.5


def digital_silences(samples: np.ndarray, sample_rate: int, level: float) -> np.ndarray:
    """Return the (start, stop) sample indices `[n, 2]` of each run of digital silence.

    A run lasts at least 10 ms, and every step between its samples is 80 dB or more below `level`.
    """
    turns, was_still = [], False
    for first in range(0, len(samples) - 1, BLOCK):
        steps = np.abs(np.diff(samples[first : first + BLOCK + 1]))
        still = np.concatenate([[was_still], steps <= SILENCE_STEP * level])
        turns.append(first + np.flatnonzero(still[1:] != still[:-1]))
        was_still = still[-1]
    if was_still:
        turns.append(np.array([len(samples) - 1]))
    runs = np.concatenate(turns).reshape(-1, 2) + (0, 1)
    return runs[runs[:, 1] - runs[:, 0] >= round(SEGMENT_SECONDS * sample_rate)]
