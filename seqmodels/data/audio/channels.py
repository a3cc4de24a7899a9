"""Downmixing of multi-channel audio, and tests of whether channels record the same source.

Channels are compared by generalised cross-correlation with the phase transform (GCC-PHAT;
Knapp and Carter, 1976).
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.audio.resampling import split_into_blocks

MIN_RELATIVE_POWER = 0.01  # of the loudest channel's power; a channel below it is nearly silent
EXCERPT, MAX_DELAY = 1 << 17, 1024  # samples
MIN_PEAK_TO_RMS = 8  # a GCC-PHAT peak above this indicates a common source
# The GCC-PHAT peak over its maximum. Two takes of a word by one speaker come close to this.
MIN_COHERENCE = 0.65
INVERTED_CORRELATION = -0.3  # unrelated channels stay above it, so their signs do not flicker
POWER_WINDOW = 256  # samples
STATIONARY_POWER = 0.35  # of a channel's peak power; steady line noise never falls below this


def to_mono(samples: np.ndarray) -> np.ndarray:
    """Downmix samples `[N, channels]` to float32 `[N]`, with `mixing_weights`."""
    samples = np.asarray(samples, np.float32)
    return samples @ mixing_weights(split_into_blocks(samples), samples.shape[1])


def rows_to_mono(rows: np.ndarray) -> np.ndarray:
    """Downmix channels-first audio `[channels, N]` to `[N]`.

    A batch of different clips has the same shape, so this raises `SeqmodelsError` unless the rows
    are clearly recordings of one source.
    """
    if (samples := rows.T).size and np.isfinite(samples).all():
        powers = _powers(samples)
        varying = samples[:, powers.min(0) < STATIONARY_POWER * powers.max(0)]
        if not have_common_source(samples) or _gcc_phat_peak(varying)[1] < MIN_COHERENCE:
            raise SeqmodelsError(
                f"the {len(rows)} rows contain different sounds, so they could be channels or "
                "clips. If they are one recording's channels, pass samples.T, of shape "
                "(N, channels). If they are separate clips, pass list(samples) to transcribe_all."
            )
    return to_mono(samples)


def mixing_weights(blocks: Iterable[np.ndarray], n_channels: int) -> np.ndarray:
    """Return downmix weights `[channels]` for audio given as blocks `[n, channels]`.

    Only a channel of faint, steady noise is left out, so a quiet speaker is kept. The sum is
    divided by the number of channels that are not nearly silent. A channel that is negatively
    correlated with the loudest one gets a negative weight, so that the two do not cancel.
    """
    products, peaks, n_samples = np.zeros((n_channels, n_channels)), np.zeros(n_channels), 0
    for block in blocks:
        channels = block.T.astype(np.float64, order="C")
        channels -= channels.mean(1, keepdims=True)
        products += channels @ channels.T
        peaks, n_samples = np.maximum(peaks, _powers(block).max(0)), n_samples + len(block)
    energies = products.diagonal()
    is_faint = energies < MIN_RELATIVE_POWER * energies.max()
    is_steady = STATIONARY_POWER * peaks * n_samples <= energies
    signs = np.where(products[energies.argmax()] < 0, -1, 1)
    return (signs * ~(is_faint & is_steady) / np.count_nonzero(~is_faint)).astype(np.float32)


class Downmixer:
    """The downmix of audio that arrives in chunks, with the same result for chunks of any size.

    A channel is subtracted, and not added, while it has been negatively correlated with the mix of
    those before it. Differences of samples are compared, so that a DC offset does not count.
    """

    def __init__(self) -> None:
        # For each channel but the first: the previous sample of the mix and of the channel, and the
        # sums so far of the squares of their differences and of the differences' product.
        self._previous = defaultdict[int, np.ndarray](lambda: np.zeros((1, 2)))
        self._sums = defaultdict[int, np.ndarray](lambda: np.zeros((1, 3)))

    def push(self, samples: np.ndarray) -> np.ndarray:
        """Return the next samples `[N, channels]` as float32 `[N]`."""
        mix = samples[:, 0].astype(np.float64)
        for number in range(1, samples.shape[1]):
            pairs = np.concatenate([self._previous[number], np.stack([mix, samples[:, number]], 1)])
            steps = np.diff(pairs, axis=0)
            terms = np.column_stack([steps**2, steps.prod(1)])
            sums = np.concatenate([self._sums[number], terms]).cumsum(0)
            self._previous[number], self._sums[number] = pairs[-1:], sums[-1:]
            is_inverted = sums[1:, 2] < INVERTED_CORRELATION * np.sqrt(sums[1:, :2].prod(1))
            mix += np.where(is_inverted, -1, 1) * samples[:, number]
        return (mix / samples.shape[1]).astype(np.float32)


def have_common_source(samples: np.ndarray) -> bool:
    """Return whether the channels of `[N, channels]` could be microphones recording one source.

    Such channels have a sharp peak in their phase-transform cross-correlation (GCC-PHAT). Nearly
    silent channels are ignored. Channels with very different amounts of trailing zero padding count
    as different sources.
    """
    ranges = np.ptp(samples, axis=0)
    padding = (samples[::-1, ranges > 0] != 0).argmax(0)
    if len(padding) and np.ptp(padding) > MAX_DELAY:
        return False
    # A percentile measures each channel's level, since a single click could set its peak.
    levels = np.percentile((samples - samples.mean(0)) ** 2, 99, axis=0)
    active = samples[:, levels >= MIN_RELATIVE_POWER * levels.max()]
    return _gcc_phat_peak(active)[0] > MIN_PEAK_TO_RMS


def _gcc_phat_peak(samples: np.ndarray) -> tuple[float, float]:
    """Measure the GCC-PHAT peak between the first channel of `[N, channels]` and each other one.

    Returns:
        The peak's ratio to the RMS of the cross-correlation, and its ratio to the highest
        possible peak, each minimised over channels. `(inf, 1)` if there is too little to compare.
    """
    ranges = np.ptp(samples, axis=0)
    if np.count_nonzero(ranges) < 2 or len(samples) < MAX_DELAY:
        return np.inf, 1.0
    loudest = int(np.abs(samples[:, ranges.argmax()]).argmax())
    excerpt = samples[max(0, loudest - EXCERPT // 2) :][:EXCERPT, ranges > 0]
    tapered = (excerpt - excerpt.mean(0)) * np.hanning(len(excerpt))[:, None]
    spectra = np.fft.rfft(tapered, 2 * len(excerpt), axis=0)
    cross = spectra[:, 1:] * spectra[:, :1].conj()
    size = np.abs(cross)
    whitened = cross / (size + 0.01 * size.mean(0) + 1e-30)
    by_delay = np.fft.irfft(whitened, axis=0)
    near = np.abs(np.concatenate([by_delay[:MAX_DELAY], by_delay[-MAX_DELAY:]]))
    scales = np.sqrt(np.mean(near**2, 0)), np.abs(whitened).mean(0)
    sharpness, coherence = (float(np.min(near.max(0) / (scale + 1e-30))) for scale in scales)
    return sharpness, coherence


def _powers(samples: np.ndarray) -> np.ndarray:
    """Return the short-time powers `[windows, channels]` of samples `[N, channels]`."""
    step = min(POWER_WINDOW, len(samples))
    return samples[: len(samples) // step * step].reshape(-1, step, samples.shape[1]).var(1)
