"""Mel-frequency cepstral coefficients: the cosine transform of log mel filter-bank energies."""

from functools import cached_property

import numpy as np

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.analysis import sine_lifter
from seqmodels.features.array_api import Array, as_array_like, as_numpy
from seqmodels.features.filter_bank import FilterBank


class MFCC(FilterBank):
    """Mel-frequency cepstral coefficients with c0 first, by Kaldi's steps but without dither.

    Calling it on samples `[N]` returns `Frames`: `values` `[T, D]`, and the `offset` and `duration`
    in seconds. Frame `t` covers `offset + [t, t + 1) * hop`. Gain and DC offset do not affect the
    features. Digital silence is trimmed at the edges, and replaced by background noise elsewhere.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_features: The number of cepstra, including c0. At most `n_bands`.
        n_bands: The number of triangular mel bands.
        low: The lower edge of the lowest band in Hz.
        high: The upper edge of the highest band in Hz. None is the Nyquist frequency.
        lifter: The length of the sinusoidal lifter that rescales the cepstra; 0 disables it.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
        pre_emphasis: The coefficient `a` of the filter `x[n] - a * x[n - 1]`; 0 disables it.

    Examples:
        >>> import numpy as np
        >>> from seqmodels.features.mfcc import MFCC
        >>> one_second = np.random.default_rng(0).standard_normal(16000)
        >>> MFCC(16000)(one_second).values.shape
        (100, 13)
    """

    def __init__(
        self,
        sample_rate: PositiveInt,
        n_features: PositiveInt = 13,
        n_bands: PositiveInt = 23,
        low: NonNegative = 20.0,
        high: Positive | None = None,
        lifter: NonNegative = 22.0,
        window: Positive = 0.025,
        hop: Positive = 0.01,
        pre_emphasis: Proportion = 0.97,
    ) -> None:
        super().__init__(sample_rate, n_bands, low, high, window, hop, pre_emphasis)
        self.n_features, self.lifter = n_features, lifter
        if not 1 <= n_features <= n_bands:
            raise SeqmodelsError(f"{n_bands} bands give 1 to {n_bands} cepstra, not {n_features}")

    def features(self, measurements: Array) -> Array:
        return super().features(measurements) @ as_array_like(self._cosines, measurements)

    @cached_property
    def _cosines(self) -> np.ndarray:
        from torchaudio.functional import create_dct

        cosines = as_numpy(create_dct(self.n_features, self.n_bands, "ortho"))
        return cosines * sine_lifter(self.n_features, self.lifter)
