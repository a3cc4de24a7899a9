"""Mel-frequency cepstra: the cosine transform of a mel filter bank's log energies."""

from functools import cached_property

import numpy as np

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.analysis import sine_lifter
from seqmodels.features.array_api import Array, as_array_like
from seqmodels.features.filter_bank import FilterBank


class MFCC(FilterBank):
    """`n_features` cepstra, c0 first, from `n_bands` between `low` and `high` (Nyquist) Hz."""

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

        cosines = create_dct(self.n_features, self.n_bands, "ortho").cpu().numpy()
        return cosines * sine_lifter(self.n_features, self.lifter)
