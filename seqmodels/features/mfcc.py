"""Mel-frequency cepstra: the cosine transform of a mel filter bank's log energies."""

from functools import cached_property

import numpy as np

from seqmodels.errors import SeqmodelsError
from seqmodels.features.analysis import Analysis, sine_lifter
from seqmodels.features.libraries import Array, beside, library_of
from seqmodels.settings import Count, NonNegative, Positive, Share


class MFCC(Analysis):
    """`n_features` cepstra, c0 first, from `n_bands` between `low` and `high` (Nyquist) Hz."""

    def __init__(
        self,
        sample_rate: Count,
        n_features: Count = 13,
        n_bands: Count = 23,
        low: NonNegative = 20.0,
        high: Positive | None = None,
        lifter: NonNegative = 22.0,
        window: Positive = 0.025,
        hop: Positive = 0.01,
        pre_emphasis: Share = 0.97,
    ) -> None:
        super().__init__(sample_rate, n_features, window, hop, pre_emphasis)
        self.n_bands, self.low, self.high, self.lifter = n_bands, low, high, lifter
        if not 1 <= n_features <= n_bands:
            raise SeqmodelsError(f"{n_bands} bands give 1 to {n_bands} cepstra, not {n_features}")
        if not 0 <= low < (high or sample_rate / 2) <= sample_rate / 2:
            raise SeqmodelsError(
                f"bands from {low} to {high} Hz do not fit between 0 and {sample_rate / 2:g} Hz"
            )

    def taper(self) -> np.ndarray:
        return np.hanning(self.window_length) ** 0.85  # Kaldi's window

    def weights(self) -> np.ndarray:
        from torchaudio.functional import melscale_fbanks

        high = self.high or self.sample_rate / 2
        bins = len(self.frequencies)
        bank = melscale_fbanks(bins, self.low, high, self.n_bands, self.sample_rate).cpu().numpy()
        if not bank.any(0).all():
            raise SeqmodelsError(
                f"some of {self.n_bands} mel bands are empty: use fewer, or a longer window"
            )
        return bank

    def features(self, measurements: Array) -> Array:
        in_place = {"out": measurements} if isinstance(measurements, np.ndarray) else {}
        return library_of(measurements).log(measurements, **in_place) @ beside(
            self._cosines, measurements
        )

    @cached_property
    def _cosines(self) -> np.ndarray:
        from torchaudio.functional import create_dct

        cosines = create_dct(self.n_features, self.n_bands, "ortho").cpu().numpy()
        return cosines * sine_lifter(self.n_features, self.lifter)
