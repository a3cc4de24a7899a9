"""Log mel filter-bank energies (Kaldi's fbank features)."""

import numpy as np

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.analysis import Analysis
from seqmodels.features.array_api import Array, as_numpy, library_of


class FilterBank(Analysis):
    """Log mel filter-bank energies, the usual input of a neural network (`features=fbank`).

    Calling it on samples `[N]` returns `Frames`: `values` `[T, D]`, and the `offset` and `duration`
    in seconds. Frame `t` covers `offset + [t, t + 1) * hop`. Gain and DC offset do not affect the
    features. Digital silence is trimmed at the edges, and replaced by background noise elsewhere.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_bands: The number of triangular mel bands, which is the number of features.
        low: The lower edge of the lowest band in Hz.
        high: The upper edge of the highest band in Hz. None is the Nyquist frequency.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
        pre_emphasis: The coefficient `a` of the filter `x[n] - a * x[n - 1]`; 0 disables it.
    """

    def __init__(
        self,
        sample_rate: PositiveInt,
        n_bands: PositiveInt = 40,
        low: NonNegative = 20.0,
        high: Positive | None = None,
        window: Positive = 0.025,
        hop: Positive = 0.01,
        pre_emphasis: Proportion = 0.97,
    ) -> None:
        super().__init__(sample_rate, n_bands, window, hop, pre_emphasis)
        self.n_bands, self.low, self.high = n_bands, low, high
        if not 0 <= low < (high or sample_rate / 2) <= sample_rate / 2:
            bands = f"bands from {low} to {high} Hz"
            raise SeqmodelsError(f"{bands} do not fit between 0 and {sample_rate / 2:g} Hz")

    @property
    def centres(self) -> np.ndarray:
        """The centre frequency of each mel band, in Hz."""
        return self.frequencies @ self._weights / self._weights.sum(0)

    def taper(self) -> np.ndarray:
        return np.hanning(self.window_length) ** 0.85  # Kaldi's Povey window

    def weights(self) -> np.ndarray:
        from torchaudio.functional import melscale_fbanks

        high = self.high or self.sample_rate / 2
        bins = len(self.frequencies)
        bank = as_numpy(melscale_fbanks(bins, self.low, high, self.n_bands, self.sample_rate))
        if not bank.any(0).all():
            cause = f"some of {self.n_bands} mel bands are empty"
            raise SeqmodelsError(f"{cause}: use fewer, or a longer window")
        return bank

    def features(self, measurements: Array) -> Array:
        in_place = {"out": measurements} if isinstance(measurements, np.ndarray) else {}
        return library_of(measurements).log(measurements, **in_place)
