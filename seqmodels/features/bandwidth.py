"""Bandwidth extension of features, for audio whose sample rate is below the model's.

Resampled audio has an empty upper band, which moves its features far from any that the model was
trained on. Write such a frame as y = x + e, where x is the frame that full-band audio would give.
If x has mean m and covariance S, and the error e has the second moment R, then the linear minimum
mean squared error (Wiener) estimate of x is

    m + S (S + R)^-1 (y - m)

The mean and the variances are those of the model's training data. R and the correlations in S are
measured by analysing a synthetic signal with and without the band, so the method needs no training
and suits any spectral analysis. The error is not centred, so that the estimate does not depend on
how empty the band is.
"""

from functools import lru_cache

import numpy as np

from seqmodels.data.audio.resampling import resample
from seqmodels.features.analysis import Analysis

N_SOUNDS, SOUND_SECONDS = 200, 0.05  # in the synthetic signal
N_CEPSTRA, SPREAD = 20, 0.7  # a sound's log amplitude has cepstra of deviation SPREAD / index
TILT_CORNER = 500  # Hz; above it the average spectrum falls by 6 dB an octave, as in speech


def wiener_gain(analysis: Analysis, source_rate: int, variance: np.ndarray) -> np.ndarray:
    """Return the matrix G `[C, C]` with which `m + (y - m) @ G` estimates full-band frames.

    Args:
        analysis: The extractor of the frames.
        source_rate: The sample rate of the recording, which is below that of `analysis`.
        variance: The variance `[C]` of the features of the training data.
    """
    correlation, error = _measure_band_loss(analysis, source_rate)
    covariance = correlation * np.sqrt(np.outer(variance, variance))
    return np.linalg.lstsq(covariance + error, covariance)[0]


@lru_cache(maxsize=16)
def _measure_band_loss(analysis: Analysis, source_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the features' correlations and the second moment of their error, each `[C, C]`."""
    rate = analysis.sample_rate
    wide = _speech_like_noise(rate)
    narrow = resample(resample(wide, rate, source_rate), source_rate, rate)[: len(wide)]
    frames = analysis(wide).values.astype(np.float64)
    errors = analysis(narrow).values - frames
    return np.corrcoef(frames.T), errors.T @ errors / len(errors)


def _speech_like_noise(sample_rate: int) -> np.ndarray:
    """Return a fixed series of short noises `[N]`, each with a random smooth spectral envelope."""
    rng, length = np.random.default_rng(0), round(SOUND_SECONDS * sample_rate)
    hertz, orders = np.fft.rfftfreq(length, 1 / sample_rate), np.arange(N_CEPSTRA)
    mels = np.log1p(hertz / 700)
    cepstra = SPREAD * rng.standard_normal((N_SOUNDS, N_CEPSTRA)) / orders.clip(min=1)
    envelopes = np.exp(cepstra @ np.cos(np.pi * np.outer(orders, mels / mels[-1])))
    spectra = np.fft.rfft(rng.standard_normal((N_SOUNDS, length))) / (1 + hertz / TILT_CORNER)
    return np.fft.irfft(envelopes * spectra).ravel()
