"""Sample-rate conversion by a windowed sinc, block by block.

torchaudio's resampler holds the whole signal and a kernel of `up * down` taps, which is gigabytes
for rates such as 44,101 Hz. This one's memory grows with neither.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import ceil, gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqmodels.base.errors import SeqmodelsError

BLOCK = 1 << 20  # samples
ZERO_CROSSINGS = 32  # of the sinc, on each side
CUT_OFF = 0.99  # of the lower Nyquist frequency


def resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Samples [N] at another rate, as float32 [ceil(N * target / source)], with no delay."""
    if not all(rate >= 1 and rate % 1 == 0 for rate in (source_rate, target_rate)):
        raise SeqmodelsError(
            f"sample rates must be positive whole numbers, not {source_rate} and {target_rate}"
        )
    samples = np.asarray(samples, np.float32)
    if source_rate == target_rate or not len(samples):
        return samples
    blocks = (samples[first : first + BLOCK] for first in range(0, len(samples), BLOCK))
    return np.concatenate(list(resample_blocks(blocks, int(source_rate), int(target_rate))))


def resample_blocks(
    blocks: Iterable[np.ndarray], source_rate: int, target_rate: int
) -> Iterator[np.ndarray]:
    """`resample` for a signal that arrives in non-empty blocks of any size."""
    if source_rate == target_rate:
        yield from blocks
        return
    common = gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    kernels = _kernels(up, down)
    reach = kernels.shape[1] // 2
    pending = None
    for block in blocks:
        # The ends repeat: zeros would turn a DC offset into a click.
        pending = np.concatenate([block[:1].repeat(reach) if pending is None else pending, block])
        periods = (len(pending) - 2 * reach) // down
        if periods > 0:
            yield _filter(pending, kernels, down, periods * up)
            pending = pending[periods * down :]
    if pending is not None:
        count = ceil((len(pending) - reach) * up / down)
        yield _filter(np.concatenate([pending, pending[-1:].repeat(reach)]), kernels, down, count)


def _filter(padded: np.ndarray, kernels: np.ndarray, down: int, count: int) -> np.ndarray:
    up, taps = kernels.shape
    windows = sliding_window_view(padded, taps)
    result = np.empty(count, np.float32)
    for phase in range(min(up, count)):
        out = result[phase::up]
        out[:] = np.einsum(
            "nk,k->n", windows[phase * down // up :: down][: len(out)], kernels[phase]
        )
    return result


@lru_cache(maxsize=8)
def _kernels(up: int, down: int) -> np.ndarray:
    """[up, taps]: one filter for each position that an output sample can have between inputs."""
    band = CUT_OFF * min(1.0, up / down)
    reach = ceil(ZERO_CROSSINGS / band)
    shifts = (np.arange(up) * down % up / up).astype(np.float32)
    distance = np.arange(-reach, reach + 1, dtype=np.float32) - shifts[:, None]
    angle = np.pi * distance / (reach + 1)
    kernels = np.sinc(band * distance) * (0.42 + 0.5 * np.cos(angle) + 0.08 * np.cos(2 * angle))
    return kernels / kernels.sum(1, keepdims=True)  # a constant stays constant
