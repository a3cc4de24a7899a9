"""Random changes to a batch of features, drawn afresh whenever a network trains on it.

They are made to features and not to samples, so that they cost little, on any device. The masks
are SpecAugment's (Park and others, 2019).
"""

import math

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import Finite, NonNegative, NonNegativeInt, Positive, Proportion
from seqmodels.base.devices import to_device
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.front_end import FrontEnd

NATS_PER_DECIBEL = math.log(10) / 10
NOISE_FLUTTER = 0.5  # the spread of a band's log energy in steady noise
NOISE_COLOUR = 6.0  # dB, the spread of its spectrum's shape


class Perturbation:
    """`speed`, `warp`, `volume` and `colour` are the largest changes, in either direction.

    - `speed`: the share by which a batch is played faster, so that its frequencies rise too.
    - `warp`: the share by which each clip's frequencies rise besides, as in another voice.
    - `volume` and `colour`: dB, for the whole spectrum and for each of three slow ripples in it.
    - `noisy`: the share of the clips that get steady noise, at a ratio in dB within `snr`.
    - `band_masks` stretches of features are hidden, each of at most `band_width` of them.
    - `hidden` of the time is hidden, in stretches of at most `hidden_seconds`.

    Frequencies, volume and noise need a `FilterBank`'s static features. Others get the rest.
    """

    def __init__(
        self,
        speed: Proportion = 0.1,
        warp: Proportion = 0.07,
        volume: NonNegative = 3.0,
        colour: NonNegative = 2.0,
        noisy: Proportion = 0.2,
        snr: tuple[Finite, Finite] = (10.0, 30.0),
        band_masks: NonNegativeInt = 2,
        band_width: Proportion = 0.2,
        hidden: Proportion = 0.12,
        hidden_seconds: Positive = 0.15,
    ) -> None:
        self.speed, self.warp, self.volume, self.colour = speed, warp, volume, colour
        self.noisy, self.snr = noisy, snr
        self.band_masks, self.band_width = band_masks, band_width
        self.hidden, self.hidden_seconds = hidden, hidden_seconds

    def drawn_speed(self, random: np.random.Generator) -> float:
        return (1 + self.speed) ** random.uniform(-1, 1)

    def __call__(
        self,
        x: Tensor,
        lengths: Tensor,
        front_end: FrontEnd,
        speed: float,
        random: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Features [B,T,D] and lengths [B] to about T / `speed` frames, and their lengths."""
        analysis, n_frames = front_end.analysis, math.ceil(x.shape[1] / speed)
        x = at_speed(x, speed, n_frames)
        lengths = (lengths / speed).round().long().clamp(max=n_frames).maximum(lengths.sign())
        if type(analysis) is FilterBank and front_end.streams == ("static",):
            x = self._with_noise(x, lengths, front_end.variance.sqrt(), random)
            x = x @ _like(x, self._warps(len(x), analysis.centres, speed, random))
            gains = self.volume * random.uniform(-1, 1, (len(x), 1, 1))
            ripples = _ripples(random.uniform(-1, 1, (len(x), 1, 3)), x.shape[2])
            gains = gains + self.colour * ripples
            x = x + _like(x, NATS_PER_DECIBEL * gains) * front_end.variance.rsqrt()
        widest = self.band_width * x.shape[2]
        bands = _shown(random, len(x), x.shape[2], np.full(len(x), self.band_masks), widest)
        longest = self.hidden_seconds / analysis.hop
        counts = np.floor(2 * self.hidden * n_frames / longest + random.random(len(x)))
        times = _shown(random, len(x), n_frames, counts.astype(int), longest)
        return x * _like(x, bands[:, None]) * _like(x, times[..., None]), lengths

    def _warps(
        self, n_clips: int, centres: np.ndarray, speed: float, random: np.random.Generator
    ) -> np.ndarray:
        """Matrices [B,D,D] that read each band between those at its frequency over a factor."""
        factors = speed * (1 + self.warp) ** random.uniform(-1, 1, (n_clips, 1, 1))
        bands = np.arange(len(centres))
        return (1 - abs(bands[:, None] - np.interp(centres / factors, centres, bands))).clip(0)

    def _with_noise(
        self, x: Tensor, lengths: Tensor, spread: Tensor, random: np.random.Generator
    ) -> Tensor:
        """Speech is taken to lie one `spread` [D] above a band's mean. The noisy clip gets the
        clean one's means and variances back, as it would from normalisation."""
        if not len(rows := np.flatnonzero(random.random(len(x)) < self.noisy)):
            return x
        shape = _ripples(random.normal(0, NOISE_COLOUR / 2, (len(rows), 1, 3)), x.shape[2])
        snr = random.uniform(min(self.snr), max(self.snr), (len(rows), 1, 1))
        level = NATS_PER_DECIBEL * (shape - snr)
        flutter = random.standard_normal((len(rows), x.shape[1], x.shape[2]), np.float32)
        chosen = to_device(torch.from_numpy(rows), x.device)
        clean, sizes = x[chosen], lengths[chosen, None, None]
        noisy = torch.logaddexp(clean * spread, spread + _like(x, level + NOISE_FLUTTER * flutter))
        shares = (torch.arange(x.shape[1], device=x.device)[:, None] < sizes) / sizes.clamp(min=1)

        def moments(values: Tensor) -> tuple[Tensor, Tensor]:
            mean = (shares * values).sum(1, keepdim=True)
            return mean, ((shares * (values - mean) ** 2).sum(1, keepdim=True) + 1e-3).sqrt()

        (mean, size), (noisy_mean, noisy_size) = moments(clean), moments(noisy)
        return x.index_copy(0, chosen, mean + (noisy - noisy_mean) * (size / noisy_size))


def at_speed(values: Tensor, speed: float, n_frames: int) -> Tensor:
    """[B,T,...] to [B,n_frames,...]. Frames are dropped or repeated: blends would be smoother than
    any real speech."""
    times = (torch.arange(n_frames, device=values.device) + 0.5) * speed
    return values.index_select(1, times.long().clamp(max=values.shape[1] - 1))


def _ripples(sizes: np.ndarray, n_bands: int) -> np.ndarray:
    """The sizes [...,K] of the first cosines across the bands, to their sum [...,D]."""
    places = (np.arange(n_bands) + 0.5) / n_bands
    return sizes @ np.cos(np.pi * np.arange(1, sizes.shape[-1] + 1)[:, None] * places)


def _shown(
    random: np.random.Generator, n_clips: int, size: int, counts: np.ndarray, widest: float
) -> np.ndarray:
    """False [B,size] in each clip's count of random stretches."""
    shown, rows = np.ones((n_clips, size), bool), np.arange(n_clips).repeat(counts)
    widths = np.round(random.uniform(0, min(widest, size / 4), len(rows))).astype(int)
    for row, first, width in zip(rows, random.integers(size - widths + 1), widths, strict=True):
        shown[row, first : first + width] = False
    return shown


def _like(x: Tensor, values: np.ndarray) -> Tensor:
    return to_device(torch.from_numpy(values).to(x.dtype), x.device)
