"""Data augmentation in the feature domain, drawn anew for every training batch.

Changing features instead of waveforms is cheap on any device. The masks are those of SpecAugment
(Park and others, 2019).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import Finite, NonNegative, NonNegativeInt, Positive, Proportion
from seqmodels.base.devices import to_device
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.mfcc import MFCC

NATS_PER_DECIBEL = math.log(10) / 10
NOISE_LOG_STD = 0.5  # the standard deviation of a band's log energy in stationary noise
NOISE_COLOUR = 6.0  # dB; the scale of the noise's random spectral shape


@dataclass(eq=False)
class Perturbation:
    """Random augmentation of features: speed, frequency warping, gain, noise and SpecAugment masks.

    Frequency changes, `volume`, `colour` and noise apply only to the static features of a
    `FilterBank`. The other changes apply to any features. A value of 0 disables each.

    Args:
        speed: Each batch is sped up or slowed down by a factor of up to `1 + speed`, which scales
            its frequencies too.
        warp: Each clip's frequencies are also scaled up or down by a factor of up to `1 + warp`, as
            in vocal tract length perturbation.
        volume: The largest change of gain in dB, in either direction.
        colour: The largest amplitude in dB of each of three cosine ripples across the spectrum.
        noisy: The fraction of the clips that get stationary noise.
        snr: The lowest and highest signal-to-noise ratio of that noise, in dB.
        band_masks: The number of frequency masks in each clip.
        band_width: The widest frequency mask, as a fraction of the features.
        hidden: The approximate fraction of the frames that time masks cover.
        hidden_seconds: The longest time mask in seconds. No mask exceeds a quarter of its axis.
        affine: Each clip's frames of D features get a random affine transform near the identity,
            like an error in fMLLR. This is the standard deviation of its biases, and `sqrt(D)`
            times that of its matrix's entries.
        jitter: The standard deviation of Gaussian noise that is added to every feature.
    """

    speed: Proportion = 0.1
    warp: Proportion = 0.07
    volume: NonNegative = 3.0
    colour: NonNegative = 2.0
    noisy: Proportion = 0.2
    snr: tuple[Finite, Finite] = (10.0, 30.0)
    band_masks: NonNegativeInt = 2
    band_width: Proportion = 0.2
    hidden: Proportion = 0.12
    hidden_seconds: Positive = 0.15
    affine: NonNegative = 0.0
    jitter: NonNegative = 0.0

    def draw_speed(self, random: np.random.Generator) -> float:
        """Draw a speed factor, log-uniformly between `1 / (1 + speed)` and `1 + speed`."""
        return (1 + self.speed) ** random.uniform(-1, 1)

    def __call__(
        self,
        x: Tensor,
        lengths: Tensor,
        front_end: FrontEnd,
        speed: float,
        random: np.random.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Augment features `[B, T, D]`, giving about `T / speed` frames and new lengths."""
        analysis, n_frames = front_end.analysis, math.ceil(x.shape[1] / speed)
        x = at_speed(x, speed, n_frames)
        lengths = (lengths / speed).round().long().clamp(max=n_frames).maximum(lengths.sign())
        is_filter_bank = isinstance(analysis, FilterBank) and not isinstance(analysis, MFCC)
        if is_filter_bank and front_end.streams == ("static",):
            assert isinstance(analysis, FilterBank)
            x = self._with_noise(x, lengths, front_end.variance.sqrt(), random)
            x = x @ _like(x, self._warps(len(x), analysis.centres, speed, random))
            gains = self.volume * random.uniform(-1, 1, (len(x), 1, 1))
            ripples = _ripples(random.uniform(-1, 1, (len(x), 1, 3)), x.shape[2])
            gains = gains + self.colour * ripples
            x = x + _like(x, NATS_PER_DECIBEL * gains) * front_end.variance.rsqrt()
        if self.affine:
            draws = _like(x, random.normal(0, self.affine, (len(x), 1 + x.shape[2], x.shape[2])))
            x = x + draws[:, :1] + x @ draws[:, 1:] / math.sqrt(x.shape[2])
        if self.jitter:
            x = x + self.jitter * _like(x, random.standard_normal(x.shape, np.float32))
        widest = self.band_width * x.shape[2]
        bands = _random_masks(random, x.shape[2], np.full(len(x), self.band_masks), widest)
        longest = self.hidden_seconds / analysis.hop
        counts = np.floor(2 * self.hidden * n_frames / longest + random.random(len(x)))
        times = _random_masks(random, n_frames, counts.astype(int), longest)
        return x * _like(x, bands[:, None]) * _like(x, times[..., None]), lengths

    def _warps(
        self, n_clips: int, centres: np.ndarray, speed: float, random: np.random.Generator
    ) -> np.ndarray:
        """Draw a random VTLP matrix `[B, D, D]` per clip, to warp mel bands at `centres` Hz."""
        factors = speed * (1 + self.warp) ** random.uniform(-1, 1, (n_clips, 1, 1))
        bands = np.arange(len(centres))
        return (1 - abs(bands[:, None] - np.interp(centres / factors, centres, bands))).clip(0)

    def _with_noise(
        self, x: Tensor, lengths: Tensor, spread: Tensor, random: np.random.Generator
    ) -> Tensor:
        """Add stationary noise to randomly chosen clips of normalised log mel energies `[B, T, D]`.

        `spread` `[D]` is each band's standard deviation before normalisation, and speech is assumed
        to be that far above the band's mean. A noisy clip is rescaled to the clean clip's means and
        variances, as normalisation would do.
        """
        if not len(rows := np.flatnonzero(random.random(len(x)) < self.noisy)):
            return x
        shape = _ripples(random.normal(0, NOISE_COLOUR / 2, (len(rows), 1, 3)), x.shape[2])
        snr = random.uniform(min(self.snr), max(self.snr), (len(rows), 1, 1))
        level = NATS_PER_DECIBEL * (shape - snr)
        fluctuation = random.standard_normal((len(rows), x.shape[1], x.shape[2]), np.float32)
        chosen = to_device(torch.from_numpy(rows), x.device)
        clean, sizes = x[chosen], lengths[chosen, None, None]
        noise = spread + _like(x, level + NOISE_LOG_STD * fluctuation)
        noisy = torch.logaddexp(clean * spread, noise)
        shares = (torch.arange(x.shape[1], device=x.device)[:, None] < sizes) / sizes.clamp(min=1)

        def moments(values: Tensor) -> tuple[Tensor, Tensor]:
            mean = (shares * values).sum(1, keepdim=True)
            return mean, ((shares * (values - mean) ** 2).sum(1, keepdim=True) + 1e-3).sqrt()

        (mean, size), (noisy_mean, noisy_size) = moments(clean), moments(noisy)
        return x.index_copy(0, chosen, mean + (noisy - noisy_mean) * (size / noisy_size))


def at_speed(values: Tensor, speed: float, n_frames: int) -> Tensor:
    """Change the tempo of `[B, T, ...]` to `[B, n_frames, ...]` by dropping or repeating frames.

    Interpolated frames would be smoother than real speech.
    """
    times = (torch.arange(n_frames, device=values.device) + 0.5) * speed
    return values.index_select(1, times.long().clamp(max=values.shape[1] - 1))


def _ripples(sizes: np.ndarray, n_bands: int) -> np.ndarray:
    """Return smooth spectral shapes `[..., n_bands]`: sums of K cosines with `sizes` `[..., K]`."""
    places = (np.arange(n_bands) + 0.5) / n_bands
    return sizes @ np.cos(np.pi * np.arange(1, sizes.shape[-1] + 1)[:, None] * places)


def _random_masks(
    random: np.random.Generator, size: int, counts: np.ndarray, widest: float
) -> np.ndarray:
    """Return booleans `[B, size]` that are False in `counts[i]` random spans of row `i`.

    A span is at most `widest` long, and at most a quarter of `size`.
    """
    keep, rows = np.ones((len(counts), size), bool), np.arange(len(counts)).repeat(counts)
    widths = np.round(random.uniform(0, min(widest, size / 4), len(rows))).astype(int)
    for row, first, width in zip(rows, random.integers(size - widths + 1), widths, strict=True):
        keep[row, first : first + width] = False
    return keep


def _like(x: Tensor, values: np.ndarray) -> Tensor:
    """Convert a NumPy array to a tensor with the dtype and device of `x`."""
    return to_device(torch.from_numpy(values).to(x.dtype), x.device)
