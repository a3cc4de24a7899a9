"""Linear prediction cepstra: the cepstra of the all-pole model that best fits each frame.

After Rabiner and Juang, "Fundamentals of Speech Recognition" (1993). These are the features of Saul
and Rahim's Markov processes on curves.
"""

import numpy as np

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.analysis import Analysis, sine_lifter
from seqmodels.features.array_api import Array, as_array_like, library_of


class LPCCepstra(Analysis):
    """The log energy and liftered linear prediction (LPC) cepstra, by the autocorrelation method.

    Calling it on samples `[N]` returns `Frames`: `values` `[T, D]`, and the `offset` and `duration`
    in seconds. Frame `t` covers `offset + [t, t + 1) * hop`. Gain and DC offset do not affect the
    features. Digital silence is trimmed at the edges, and replaced by background noise elsewhere.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        n_features: The number of features: the log energy and `n_features - 1` cepstra.
        order: The number of poles, which must be less than the window's length in samples. None is
            the sample rate in kHz, plus 2.
        lifter: The length of the sinusoidal lifter that rescales the cepstra; 0 disables it.
        window: The length of the analysis window in seconds.
        hop: The frame shift in seconds.
        pre_emphasis: The coefficient `a` of the filter `x[n] - a * x[n - 1]`; 0 disables it.
    """

    def __init__(
        self,
        sample_rate: PositiveInt,
        n_features: PositiveInt = 13,
        order: PositiveInt | None = None,
        lifter: NonNegative = 12.0,
        window: Positive = 0.03,
        hop: Positive = 0.01,
        pre_emphasis: Proportion = 0.95,
    ) -> None:
        super().__init__(sample_rate, n_features, window, hop, pre_emphasis)
        self.order = sample_rate // 1000 + 2 if order is None else order
        self.lifter = lifter
        if not 1 <= self.order < self.window_length:
            raise SeqmodelsError(f"the order must be 1 to {self.window_length - 1}, not {order}")
        # Zero-pad by the longest lag, so that circular and linear autocorrelation are equal.
        self.n_fft = 1 << (self.window_length + self.order - 1).bit_length()

    def weights(self) -> np.ndarray:
        return autocorrelation_weights(len(self.frequencies), self.order)

    def features(self, measurements: Array) -> Array:
        cepstra = all_pole_cepstra(measurements, self.n_features)
        cepstra[:, 0] = library_of(cepstra).log(measurements[:, 0])
        return cepstra * as_array_like(sine_lifter(self.n_features, self.lifter), cepstra)


def autocorrelation_weights(n_bins: int, order: int) -> np.ndarray:
    """Return the matrix `[n_bins, order + 1]` that maps a power spectrum to autocorrelations.

    The spectrum runs from 0 to the Nyquist frequency, and the lags from 0 to `order`.
    """
    weights = np.cos(np.outer(np.linspace(0, np.pi, n_bins), np.arange(order + 1))) / (n_bins - 1)
    weights[[0, -1]] /= 2
    return weights


def all_pole_cepstra(autocorrelations: Array, n_cepstra: int) -> Array:
    """Convert autocorrelations `[T, order + 1]` to the all-pole model's cepstra `[T, n_cepstra]`.

    Cepstrum 0 is the log power of the prediction error.
    """
    xp = library_of(autocorrelations)
    predictor, error = _levinson(autocorrelations.T)
    newest_first = predictor[:0]
    for n in range(1, n_cepstra):
        reach = min(n - 1, len(predictor))
        weights = as_array_like(1 - np.arange(1, reach + 1) / n, error)
        cepstrum = weights @ (newest_first[:reach] * predictor[:reach])
        if n <= len(predictor):
            cepstrum = cepstrum + predictor[n - 1]
        newest_first = xp.concatenate([cepstrum[None], newest_first])
    return xp.concatenate([xp.log(error)[None], xp.flipud(newest_first)]).T


def _levinson(r: Array) -> tuple[Array, Array]:
    """Run the Levinson-Durbin recursion on autocorrelations `r` `[order + 1, T]`.

    Returns the coefficients `a` `[order, T]` of the predictor `x[n] ~ sum_k a[k] x[n - 1 - k]`, and
    the power of its error `[T]`.
    """
    xp, predictor, error = library_of(r), r[:0], r[0]
    for k in range(1, len(r)):
        backward = xp.flipud(predictor)
        reflection = (r[k] - xp.einsum("kt,kt->t", backward, r[1:k])) / error
        predictor = xp.concatenate([predictor - reflection * backward, reflection[None]])
        error = error * (1 - reflection**2)
    return predictor, error
