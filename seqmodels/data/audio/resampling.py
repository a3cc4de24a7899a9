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
FEW_PERIODS = 32  # below this, copying each output's inputs is faster than a loop over the phases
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
    """Resample a mono signal that arrives as blocks of any size, and yield blocks."""
    resampler = Resampler(source_rate, target_rate)
    yield from filter(len, map(resampler.push, blocks))
    if len(rest := resampler.push(np.zeros(0, np.float32), final=True)):
        yield rest


class Resampler:
    """A sample-rate converter for a mono signal that arrives in blocks of any size.

    Attributes:
        look_ahead: How far the input must run ahead of the output, in seconds.
    """

    def __init__(self, source_rate: int, target_rate: int) -> None:
        common = gcd(source_rate, target_rate)
        self._up, self._down = target_rate // common, source_rate // common
        self._kernels = _polyphase_kernels(self._up, self._down)
        self._reach = 0 if source_rate == target_rate else self._kernels.shape[1] // 2
        self.look_ahead = self._reach / source_rate
        self._pending = np.zeros(0, np.float32)  # padded input, from the start of a period
        self._done = 0  # outputs already returned from that period

    def push(self, block: np.ndarray, final: bool = False) -> np.ndarray:
        """Take samples `[N]`, and return the float32 output that they complete.

        With `final`, the signal ends here and all the remaining output is returned.
        """
        up, down, reach = self._up, self._down, self._reach
        if not reach:
            return block
        # Pad with the edge samples, since zeros would turn a DC offset into a click.
        before = self._pending if len(self._pending) else block[:1].repeat(reach)
        padded = np.concatenate([before, block])
        if final:
            padded = np.concatenate([padded, padded[-1:].repeat(reach)])
        end = max(self._done, -((2 * reach - len(padded)) * up // down))
        result = _apply_filter(padded, self._kernels, down, self._done, end)
        periods, self._done = divmod(end, up)
        self._pending = padded[periods * down :]
        return result


def _apply_filter(
    padded: np.ndarray, kernels: np.ndarray, down: int, first: int, end: int
) -> np.ndarray:
    """Compute outputs `first` to `end` of a padded signal, with polyphase filters `[up, taps]`."""
    (up, taps), result = kernels.shape, np.empty(end - first, np.float32)
    if first == end:
        return result
    windows = sliding_window_view(padded, taps)
    if len(result) < FEW_PERIODS * up:
        outputs = np.arange(first, end)
        for part in split_into_blocks(outputs, BLOCK // taps):
            inputs = windows[part * down // up]
            result[part - first] = np.einsum("nk,nk->n", inputs, kernels[part % up])
        return result
    for output in range(first, first + up):
        out = result[output - first :: up]
        inputs = windows[output * down // up :: down][: len(out)]
        out[:] = np.einsum("nk,k->n", inputs, kernels[output % up])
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
