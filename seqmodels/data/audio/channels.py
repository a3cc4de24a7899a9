"""What channels have in common, and how to mix them without losing the speech in any."""

from collections.abc import Iterable

import numpy as np

from seqmodels.data.audio.resampling import BLOCK

DEAD = 0.1  # a channel whose swing is below this share of the widest is left out
EXCERPT, MAX_DELAY = 1 << 17, 1024  # samples
SHARP_PEAK = 8  # times the root mean square


def to_mono(samples: np.ndarray) -> np.ndarray:
    """[N, channels] to float32 [N], mixed as a file's channels are."""
    samples = np.asarray(samples, np.float32)
    blocks = (samples[first : first + BLOCK] for first in range(0, len(samples), BLOCK))
    return samples @ mixing_weights(blocks, samples.shape[1])


def mixing_weights(blocks: Iterable[np.ndarray], n_channels: int) -> np.ndarray:
    """A mean of the live channels, with those that would cancel the widest one turned over."""
    swing, products = np.zeros(n_channels), np.zeros((n_channels, n_channels))
    for block in blocks:
        channels = block.T.astype(np.float64, order="C")
        channels -= channels.mean(1, keepdims=True)
        swing = np.maximum(swing, np.ptp(channels, axis=1))
        products += channels @ channels.T
    live = ~(swing < DEAD * swing.max())
    return (np.where(products[swing.argmax()] < 0, -1, 1) * live / live.sum()).astype(np.float32)


def are_one_sound(samples: np.ndarray) -> bool:
    """Whether the live channels of [N, channels] could be one sound at several microphones.

    Two such channels have a sharp peak in their whitened cross-correlation (Knapp and Carter).
    """
    swing = np.ptp(samples, axis=0)
    padding = (samples[::-1, swing > 0] != 0).argmax(0)
    if len(padding) and np.ptp(padding) > MAX_DELAY:
        return False
    loudest = int(np.abs(samples[:, swing.argmax()]).argmax())
    excerpt = samples[max(0, loudest - EXCERPT // 2) :][:EXCERPT, swing >= DEAD * swing.max()]
    if excerpt.shape[1] < 2 or len(excerpt) < MAX_DELAY or not swing.max() > 0:
        return True
    tapered = (excerpt - excerpt.mean(0)) * np.hanning(len(excerpt))[:, None]
    spectra = np.fft.rfft(tapered, 2 * len(excerpt), axis=0)
    cross = spectra[:, 1:] * spectra[:, :1].conj()
    size = np.abs(cross)
    by_delay = np.fft.irfft(cross / (size + 0.01 * size.mean(0) + 1e-30), axis=0)
    near = np.abs(np.concatenate([by_delay[:MAX_DELAY], by_delay[-MAX_DELAY:]]))
    return bool(np.all(near.max(0) > SHARP_PEAK * np.sqrt(np.mean(near**2, 0))))
