"""Streaming sample-rate conversion with a polyphase, Blackman-windowed sinc filter.

torchaudio's resampler keeps the whole signal and a kernel of `up * down` taps in memory, which is
gigabytes for rates such as 44,101 Hz. This one works in blocks, with one short filter per phase.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import ceil, gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.base.errors import SeqmodelsError

BLOCK = 1 << 20  # samples
ZERO_CROSSINGS = 32  # of the sinc, on each side
CUT_OFF = 0.99  # as a fraction of the lower Nyquist frequency


def resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Resample `[N]` to float32 `[ceil(N * target_rate / source_rate)]`, with no filter delay."""
    if not all(rate >= 1 and rate % 1 == 0 for rate in (source_rate, target_rate)):
        given = f"{source_rate} and {target_rate}"
        raise SeqmodelsError(f"sample rates must be positive whole numbers, not {given}")
    samples = np.asarray(samples, np.float32)
    if source_rate == target_rate or not len(samples):
        return samples
    blocks = split_into_blocks(samples)
    return np.concatenate(list(resample_blocks(blocks, int(source_rate), int(target_rate))))


def split_into_blocks(values: np.ndarray, size: int = BLOCK) -> Iterator[np.ndarray]:
    """Yield consecutive slices of at most `size` rows of an array."""
    return (values[first : first + size] for first in range(0, len(values), size))


def resample_blocks(
    blocks: Iterable[np.ndarray], source_rate: int, target_rate: int
) -> Iterator[np.ndarray]:
    """Resample a mono signal that arrives as non-empty blocks of any size, and yield blocks."""
    if source_rate == target_rate:
        yield from blocks
        return
    common = gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    kernels = _polyphase_kernels(up, down)
    reach = kernels.shape[1] // 2
    pending = None
    for block in blocks:
        # Pad with the edge samples, since zeros would turn a DC offset into a click.
        pending = np.concatenate([block[:1].repeat(reach) if pending is None else pending, block])
        periods = (len(pending) - 2 * reach) // down
        if periods > 0:
            yield _apply_filter(pending, kernels, down, periods * up)
            pending = pending[periods * down :]
    if pending is not None:
        count = ceil((len(pending) - reach) * up / down)
        padded = np.concatenate([pending, pending[-1:].repeat(reach)])
        yield _apply_filter(padded, kernels, down, count)


def _apply_filter(padded: np.ndarray, kernels: np.ndarray, down: int, count: int) -> np.ndarray:
    """Compute `count` resampled values from a padded signal and polyphase filters `[up, taps]`."""
    up, taps = kernels.shape
    windows = sliding_window_view(padded, taps)
    result = np.empty(count, np.float32)
    for phase in range(min(up, count)):
        out = result[phase::up]
        inputs = windows[phase * down // up :: down][: len(out)]
        out[:] = np.einsum("nk,k->n", inputs, kernels[phase])
    return result


@lru_cache(maxsize=8)
def _polyphase_kernels(up: int, down: int) -> np.ndarray:
    """Return the low-pass filters `[up, taps]` for resampling by the ratio `up / down`.

    There is one filter for each fractional position of an output sample between input samples.
    """
    band = CUT_OFF * min(1.0, up / down)
    reach = ceil(ZERO_CROSSINGS / band)
    shifts = (np.arange(up) * down % up / up).astype(np.float32)
    distance = np.arange(-reach, reach + 1, dtype=np.float32) - shifts[:, None]
    angle = np.pi * distance / (reach + 1)
    kernels = np.sinc(band * distance) * (0.42 + 0.5 * np.cos(angle) + 0.08 * np.cos(2 * angle))
    return kernels / kernels.sum(1, keepdims=True)  # unit gain at DC
