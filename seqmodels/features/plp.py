"""Perceptual linear prediction (Hermansky, 1990), with RASTA (Hermansky and Morgan, 1994).

    power spectrum -> critical bands -> RASTA -> equal loudness -> cube root -> all-pole cepstra

RASTA band-passes each band's trajectory, which removes whatever changes slowly. In the log domain
that is the channel. J-RASTA filters `ln(1 + J x)`, which is linear for weak bands, so it removes
steady added noise as well.
"""

from functools import cached_property
from math import ceil
from typing import Literal

import numpy as np

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt
from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.analysis import Analysis, sine_lifter
from seqmodels.features.array_api import Array, as_array_like, as_numpy, library_of
from seqmodels.features.lpc import all_pole_cepstra, autocorrelation_weights

POLE = 0.98  # of the RASTA filter, at 100 frames a second
BACKGROUND = 0.1  # the quantile of each band that is taken as its level before the clip


class PLP(Analysis):
    """Perceptual linear prediction cepstra with the log gain first, and optional RASTA filtering.

    Calling it on samples `[N]` returns `Frames`: `values` `[T, D]`, and the `offset` and `duration`
    in seconds. Frame `t` covers `offset + [t, t + 1) * hop`. Gain and DC offset do not affect the
    features. Digital silence is trimmed at the edges, and replaced by background noise elsewhere.

    The RASTA filter starts from each band's background level instead of the first frame, because
    many clips begin in speech.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        rasta: None for plain PLP, "log" for log-RASTA, which removes a fixed channel, or "j" for
            J-RASTA, which also suppresses stationary additive noise.
        order: The order of the all-pole model, which gives `order + 1` features. At most 16 at
            8 kHz, and 20 at 16 kHz.
        j: The J of J-RASTA, for speech scaled to power 1. By default, bands 40 dB or more below the
            speech are filtered linearly. J is the same for every clip, because adapting it to the
            noise level would shift the features of clean speech.
        lifter: The length of the sinusoidal lifter that rescales the cepstra; 0 disables it.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
    """

    def __init__(
        self,
        sample_rate: PositiveInt,
        rasta: Literal["log", "j"] | None = None,
        order: PositiveInt = 12,
        j: Positive = 1e4,
        lifter: NonNegative = 22.0,
        window: Positive = 0.025,
        hop: Positive = 0.01,
    ) -> None:
        super().__init__(sample_rate, order + 1, window, hop, pre_emphasis=0.0)
        self.rasta, self.order, self.j, self.lifter = rasta, order, j, lifter
        top = _bark(self.frequencies)[-1]
        self.centres = np.linspace(0, top, ceil(top) + 1)  # in Bark
        if rasta not in (None, "log", "j"):
            raise SeqmodelsError(f'rasta must be None, "log" or "j", not {rasta!r}')
        if not j > 0:
            raise SeqmodelsError(f"j must be positive, not {j}")
        if not 1 <= order <= (most := len(self.centres) - 1):
            raise SeqmodelsError(f"the order must be 1 to {most} at {sample_rate} Hz, not {order}")

    def weights(self) -> np.ndarray:
        # The bands at 0 and Nyquist would be half outside the spectrum; `features` fills them in.
        above = _bark(self.frequencies)[:, None] - self.centres[1:-1]
        masking = 10 ** np.minimum(0, np.minimum(above + 0.5, -2.5 * (above - 0.5)))
        return masking * ((above >= -2.5) & (above <= 1.3))

    def features(self, measurements: Array) -> Array:
        xp, bands = library_of(measurements), measurements
        if self.rasta == "j":
            # ln(1 + J x) is inverted by exp(y), which unlike the exact inverse stays positive.
            bands = 1 + self.j * bands * 2 / self.n_fft
        if self.rasta is not None:
            bands = xp.exp(rasta_filter(xp.log(bands), self.hop))
        loudness = (bands * as_array_like(self._equal_loudness, bands)) ** (1 / 3)
        loudness = xp.concatenate([loudness[:, :1], loudness, loudness[:, -1:]], 1)
        cosines = as_array_like(autocorrelation_weights(len(self.centres), self.order), bands)
        cepstra = all_pole_cepstra(loudness @ cosines, self.n_features)
        return cepstra * as_array_like(sine_lifter(self.n_features, self.lifter), bands)

    @cached_property
    def _equal_loudness(self) -> np.ndarray:
        """Hermansky's equal-loudness weight at the centre of each inner critical band."""
        w2 = (2 * np.pi * 600 * np.sinh(self.centres[1:-1] / 6)) ** 2
        return (w2 + 56.8e6) * w2**2 / ((w2 + 6.3e6) ** 2 * (w2 + 0.38e9))


def rasta_filter(trajectories: Array, hop: float) -> Array:
    """Apply the RASTA band-pass filter along time to band trajectories `[T, K]`.

        H(z) = 0.1 z^2 (2 + z^-1 - z^-3 - 2 z^-4) / (1 - pole z^-1)

    The filter starts as if each band had always been at its background level. Starting from the
    first frame would erase the first sound of a clip that is trimmed close to the speech.
    """
    xp, (n_frames, n_bands) = library_of(trajectories), trajectories.shape
    quiet = np.argsort(as_numpy(trajectories), 0)[int(BACKGROUND * n_frames)]
    past, last = trajectories[quiet, np.arange(n_bands)][None], trajectories[-1:]
    x = xp.concatenate([*[past] * 4, trajectories, last, last])
    y = 0.2 * (x[4:] - x[:-4]) + 0.1 * (x[3:-1] - x[1:-3])
    # The recursion y[t] += pole * y[t - 1], as a parallel prefix scan.
    pole, reach = POLE ** (hop / 0.01), 1
    while reach < len(y):
        y = xp.concatenate([y[:reach], y[reach:] + pole**reach * y[:-reach]])
        reach *= 2
    return y[2:]


def _bark(hertz: np.ndarray) -> np.ndarray:
    return 6 * np.arcsinh(hertz / 600)
