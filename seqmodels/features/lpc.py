"""Linear prediction: the cepstra of the all-pole model that best fits each frame.

As in Rabiner and Juang, "Fundamentals of Speech Recognition" (1993), the front end of Saul and
Rahim's Markov processes on curves.
"""

import numpy as np

from seqmodels.errors import SeqmodelsError
from seqmodels.features.analysis import Analysis, sine_lifter


class LPCCepstra(Analysis):
    """The log energy and `n_features - 1` liftered cepstra.

    The default `order` is one pole for each kHz of the sample rate, and two more.
    """

    def __init__(
        self,
        sample_rate: int,
        n_features: int = 13,
        order: int | None = None,
        lifter: float = 12.0,
        window: float = 0.03,
        hop: float = 0.01,
        pre_emphasis: float = 0.95,
    ) -> None:
        super().__init__(sample_rate, n_features, window, hop, pre_emphasis)
        self.order = sample_rate // 1000 + 2 if order is None else order
        self.lifter = lifter
        if not 1 <= self.order < self.window_length:
            raise SeqmodelsError(f"the order must be 1 to {self.window_length - 1}, not {order}")
        # With room for the longest lag, the circular autocorrelation is the plain one.
        self.n_fft = 1 << (self.window_length + self.order - 1).bit_length()

    def weights(self) -> np.ndarray:
        return autocorrelation_weights(len(self.frequencies), self.order)

    def features(self, measurements: np.ndarray) -> np.ndarray:
        cepstra = all_pole_cepstra(measurements, self.n_features)
        cepstra[:, 0] = np.log(measurements[:, 0])
        return cepstra * sine_lifter(self.n_features, self.lifter)


def autocorrelation_weights(n_bins: int, order: int) -> np.ndarray:
    """[n_bins, order + 1]: from a power spectrum, 0 to Nyquist, to its first autocorrelations."""
    weights = np.cos(np.outer(np.linspace(0, np.pi, n_bins), np.arange(order + 1))) / (n_bins - 1)
    weights[[0, -1]] /= 2
    return weights


def all_pole_cepstra(autocorrelations: np.ndarray, n_cepstra: int) -> np.ndarray:
    """[T, order + 1] to [T, n_cepstra]. Cepstrum 0 is the log power of the prediction error."""
    predictor, error = _levinson(np.ascontiguousarray(autocorrelations.T))
    cepstra = np.zeros((n_cepstra, len(error)))
    cepstra[0] = np.log(error)
    cepstra[1 : len(predictor) + 1] = predictor[: n_cepstra - 1]
    for n in range(2, n_cepstra):
        lags = np.arange(1, min(n, len(predictor) + 1))
        cepstra[n] += (1 - lags / n) @ (cepstra[n - lags] * predictor[: len(lags)])
    return cepstra.T


def _levinson(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [order + 1, T], the `a` [order, T] of `x[n] ~ sum a[k] x[n-1-k]` and its error [T]."""
    predictor, error = np.zeros_like(r[1:]), r[0].copy()
    for k in range(len(predictor)):
        known = predictor[:k]
        reflection = (r[k + 1] - np.einsum("kt,kt->t", known, r[k:0:-1])) / error
        known -= reflection * known[::-1]
        predictor[k] = reflection
        error *= 1 - reflection**2
    return predictor, error
