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
from typing import NamedTuple

import numpy as np

from seqmodels.data.audio.resampling import resample
from seqmodels.features.analysis import Analysis

N_SOUNDS, SOUND_SECONDS = 1000, 0.05  # in the synthetic signal
N_CEPSTRA, SPREAD = 20, 0.7  # a sound's log amplitude has cepstra of deviation SPREAD / index
TILT_CORNER = 500  # Hz; above it the average spectrum falls by 6 dB an octave, as in speech
MIN_LOG_ODDS = 1.0  # nats by which the training mean must favour full-band over narrow-band audio


class _BandLoss(NamedTuple):
    """How the loss of the upper band changes the synthetic signal's features.

    Attributes:
        correlation: The correlations `[C, C]` of the full-band features.
        error: The second moment `[C, C]` of their change.
        midpoint: The point `[C]` halfway between the full-band and narrow-band means.
        discriminant: Fisher's linear discriminant `[C]`, which points to the full-band mean.
    """

    correlation: np.ndarray
    error: np.ndarray
    midpoint: np.ndarray
    discriminant: np.ndarray


def estimate_full_band(
    frames: np.ndarray, analysis: Analysis, source_rate: int, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Estimate the frames `[T, C]` that a narrow-band recording would give with its upper band.

    The frames are returned unchanged unless `mean` shows that the training data had that band. A
    model that was trained on upsampled audio expects it to be empty, and RASTA filters out the
    difference.

    Args:
        frames: The recording's unnormalised frames `[T, C]`.
        analysis: The extractor of the frames.
        source_rate: The sample rate of the recording, which is below that of `analysis`.
        mean: The mean `[C]` of the training data's frames.
        variance: Their variance `[C]`.
    """
    loss = _measure_band_loss(analysis, source_rate)
    if (mean - loss.midpoint) @ loss.discriminant < MIN_LOG_ODDS:
        return frames
    covariance = loss.correlation * np.sqrt(np.outer(variance, variance))
    gain = np.linalg.lstsq(covariance + loss.error, covariance)[0]
    return (mean + (frames - mean) @ gain).astype(frames.dtype)


@lru_cache(maxsize=16)
def _measure_band_loss(analysis: Analysis, source_rate: int) -> _BandLoss:
    rate = analysis.sample_rate
    wide = _speech_like_noise(rate)
    narrow = resample(resample(wide, rate, source_rate), source_rate, rate)[: len(wide)]
    frames = analysis(wide).values.astype(np.float64)
    errors = analysis(narrow).values - frames
    covariance, shift = np.atleast_2d(np.cov(frames.T)), errors.mean(0)
    deviations = np.sqrt(covariance.diagonal())
    return _BandLoss(
        covariance / np.outer(deviations, deviations),
        errors.T @ errors / len(errors),
        frames.mean(0) + shift / 2,
        np.linalg.lstsq(covariance, -shift)[0],
    )


def _speech_like_noise(sample_rate: int) -> np.ndarray:
    """Return a fixed series of short noises `[N]`, each with a random smooth spectral envelope."""
    rng, length = np.random.default_rng(0), round(SOUND_SECONDS * sample_rate)
    hertz, orders = np.fft.rfftfreq(length, 1 / sample_rate), np.arange(N_CEPSTRA)
    mels = np.log1p(hertz / 700)
    cepstra = SPREAD * rng.standard_normal((N_SOUNDS, N_CEPSTRA)) / orders.clip(min=1)
    envelopes = np.exp(cepstra @ np.cos(np.pi * np.outer(orders, mels / mels[-1])))
    spectra = np.fft.rfft(rng.standard_normal((N_SOUNDS, length))) / (1 + hertz / TILT_CORNER)
    return np.fft.irfft(envelopes * spectra).ravel()
