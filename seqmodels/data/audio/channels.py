"""Several channels to one, without losing the speech in any of them."""

from collections.abc import Iterable

import numpy as np

from seqmodels.data.audio.resampling import BLOCK

DEAD = 0.1  # a channel whose swing is below this share of the widest is left out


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
