"""How loud a clip is, and where it holds digital silence."""

import numpy as np

from seqmodels.features.array_api import Array, as_float64, as_numpy, library_of

BLOCK = 1 << 18  # samples examined at a time
STRETCH = 0.01  # seconds: the unit of loudness, and the shortest digital silence
CLICK = 4  # this many stretches may be louder than the speech without counting as such
STILL = 1e-4  # a step between samples this far below the level (80 dB) is no movement


def stretch_length(sample_rate: int) -> int:
    return round(STRETCH * sample_rate)


def speech_level(samples: Array, sample_rate: int) -> Array:
    """The root mean square of the clip's loudest parts; 0 if nothing moves.

    Each stretch counts in proportion to its own power, so that pauses and the clip's length
    do not matter.
    """
    length = min(stretch_length(sample_rate), len(samples))
    stretches = samples[: len(samples) // length * length].reshape(-1, length)
    xp, step = library_of(samples), BLOCK // length
    blocks = (as_float64(stretches[i : i + step]) for i in range(0, len(stretches), step))
    power = xp.concatenate([((block - block.mean(1)[:, None]) ** 2).mean(1) for block in blocks])
    if not (n_moving := int(np.count_nonzero(as_numpy(power)))):
        return power.sum()
    power = xp.minimum(power, power[np.argsort(as_numpy(power))[-1 - min(CLICK, n_moving // 2)]])
    return (power @ power / power.sum()) ** 0.5


def digital_silences(samples: np.ndarray, sample_rate: int, level: float) -> np.ndarray:
    """[n, 2]: where each run of unchanging samples starts and stops, as in a slice."""
    turns, was_still = [], False
    for first in range(0, len(samples) - 1, BLOCK):
        block = samples[first : first + BLOCK + 1]
        still = np.concatenate([[was_still], np.abs(block[1:] - block[:-1]) <= STILL * level])
        turns.append(first + np.flatnonzero(still[1:] != still[:-1]))
        was_still = still[-1]
    if was_still:
        turns.append(np.array([len(samples) - 1]))
    runs = np.concatenate(turns).reshape(-1, 2) + (0, 1)
    return runs[runs[:, 1] - runs[:, 0] >= stretch_length(sample_rate)]
