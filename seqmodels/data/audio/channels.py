"""What channels have in common, and how to mix them without losing the speech in any."""

import logging
from collections.abc import Iterable

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio.resampling import BLOCK

log = logging.getLogger(__name__)

DEAD = 0.1  # a channel whose swing is below this share of the widest is left out
EXCERPT, MAX_DELAY = 1 << 17, 1024  # samples
SHARP_PEAK = 8  # times the root mean square
# The share of the spectrum that agrees on one delay. Two takes of a word by one voice come near it.
SURE_SHARE = 0.65
STEP = 256  # samples whose power is measured together
AUDIBLE, STEADY = 0.01, 0.35  # of a channel's greatest power; a steady one stays above that


def to_mono(samples: np.ndarray) -> np.ndarray:
    """[N, channels] to float32 [N], mixed as a file's channels are."""
    samples = np.asarray(samples, np.float32)
    blocks = (samples[first : first + BLOCK] for first in range(0, len(samples), BLOCK))
    return samples @ mixing_weights(blocks, samples.shape[1])


def rows_to_mono(rows: np.ndarray) -> np.ndarray:
    """[channels, N] to [N]. A batch of clips has this shape too, and must not pass for one."""
    if (samples := rows.T).size and np.isfinite(samples).all():
        cure = (
            "give a batch of clips to transcribe_all, or the channels of one clip as (N, channels)"
        )
        if not (are_one_sound(samples) or _is_call(samples)):
            raise SeqmodelsError(f"the {len(rows)} rows hold different sounds: {cure}")
        varying = samples[:, _powers(samples).min(0) < STEADY]  # not only a line's hiss
        if _likeness(varying)[1] < SURE_SHARE:
            log.warning("Mixing %d rows that may hold different sounds: %s", len(rows), cure)
    return to_mono(samples)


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
    return _likeness(samples[:, swing >= DEAD * swing.max()])[0] > SHARP_PEAK


def _likeness(samples: np.ndarray) -> tuple[float, float]:
    """The lowest of those peaks: over its surroundings, and as a share of the highest possible."""
    swing = np.ptp(samples, axis=0)
    if np.count_nonzero(swing) < 2 or len(samples) < MAX_DELAY:
        return np.inf, 1.0
    loudest = int(np.abs(samples[:, swing.argmax()]).argmax())
    excerpt = samples[max(0, loudest - EXCERPT // 2) :][:EXCERPT, swing > 0]
    tapered = (excerpt - excerpt.mean(0)) * np.hanning(len(excerpt))[:, None]
    spectra = np.fft.rfft(tapered, 2 * len(excerpt), axis=0)
    cross = spectra[:, 1:] * spectra[:, :1].conj()
    size = np.abs(cross)
    whitened = cross / (size + 0.01 * size.mean(0) + 1e-30)
    by_delay = np.fft.irfft(whitened, axis=0)
    near = np.abs(np.concatenate([by_delay[:MAX_DELAY], by_delay[-MAX_DELAY:]]))
    scales = np.sqrt(np.mean(near**2, 0)), np.abs(whitened).mean(0)
    sharpness, share = (float(np.min(near.max(0) / (scale + 1e-30))) for scale in scales)
    return sharpness, share


def _is_call(samples: np.ndarray) -> bool:
    """Two channels that mostly take turns. Stacked clips sound at once."""
    heard = _powers(samples) > AUDIBLE
    return samples.shape[1] == 2 and bool(2 * heard.all(1).sum() < heard.sum(0).min())


def _powers(samples: np.ndarray) -> np.ndarray:
    """Of each step of each channel, over that channel's greatest."""
    step = min(STEP, len(samples))
    powers = samples[: len(samples) // step * step].reshape(-1, step, samples.shape[1]).var(1)
    return powers / (powers.max(0) + 1e-30)
