"""Telling a clip that holds only a steady sound, such as hiss or hum, from one with speech."""

import numpy as np

SHORTEST = 1.0  # seconds; a shorter clip may be one vowel
SMOOTHING = 0.1  # seconds
# Averaging leaves about a fifth of a steady noise's variance, and no stretch stands out of it.
VARIANCE_LEFT, STANDING_OUT = 0.3, 5.0
UNCHANGED = 0.01  # a squared distance between log spectra; a pure tone does not even flutter


def is_steady(values: np.ndarray, hop: float) -> bool:
    """Of spectral frames [T,C]: whether they change only from one frame to the next."""
    if len(values) * hop < SHORTEST or (width := round(SMOOTHING / hop)) < 2:
        return False
    values = values[width // 2 : -width // 2]  # the windows at the ends are padded
    sums = values.cumsum(0, dtype=np.float64)
    means = (sums[width:] - sums[:-width]) / width
    distances = np.square(means - means.mean(0)).sum(1)
    flutter = np.diff(values, axis=0).var(0).sum() / 2
    is_even = distances.max() <= STANDING_OUT * np.median(distances) + UNCHANGED
    return bool(is_even and distances.mean() <= VARIANCE_LEFT * flutter + UNCHANGED)
