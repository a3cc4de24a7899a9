"""Detection of clips that contain only stationary sound, such as hiss or hum, and no speech."""

import numpy as np

SHORTEST = 1.0  # seconds; a shorter clip may be one vowel
SMOOTHING = 0.1  # seconds in the moving average
# Smoothing leaves about a fifth of the variance of stationary noise, with no outliers.
MAX_VARIANCE_RATIO, MAX_PEAK_RATIO = 0.3, 5.0
TOLERANCE = 0.01  # a squared log-spectral distance, for pure tones, which have no variance


def is_stationary(values: np.ndarray, hop: float) -> bool:
    """Return whether log-spectral frames `[T, C]`, `hop` seconds apart, are stationary.

    They are if their moving average over 0.1 s varies little, compared with the variation between
    adjacent frames, and has no outlier. A clip under a second is never called stationary.
    """
    if len(values) * hop < SHORTEST or (width := round(SMOOTHING / hop)) < 2:
        return False
    values = values[width // 2 : -width // 2]  # the windows at the ends are padded
    sums = values.cumsum(0, dtype=np.float64)
    means = (sums[width:] - sums[:-width]) / width
    distances = np.square(means - means.mean(0)).sum(1)
    frame_variance = np.diff(values, axis=0).var(0).sum() / 2
    is_even = distances.max() <= MAX_PEAK_RATIO * np.median(distances) + TOLERANCE
    return bool(is_even and distances.mean() <= MAX_VARIANCE_RATIO * frame_variance + TOLERANCE)
