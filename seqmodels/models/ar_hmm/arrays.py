"""An autoregressive hidden Markov model on your own arrays. In state s,

    x[t] = intercepts[s] + sum_i coefficients[s,i] * x[t - lag[i]] + gains[s] @ u[t] + noise[s]

where u are outside regressors.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from seqmodels.data.arrays import Sequences, as_sequences
from seqmodels.emissions.base import Emission
from seqmodels.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.models.ar_hmm import Autoregressive, GivenFirst, checked_lags
from seqmodels.models.ar_hmm.vector import VectorAutoregressive
from seqmodels.models.hmm.arrays import HMM

FAR = 4  # typical steps from the mean, beyond which a first frame would be an outlier


class ARHMM(HMM):
    """`order` is the number of lags, or the lags themselves. Missing values are refused.

    With `lag_matrices="diag"` a feature depends on its own past alone, and `sharing` says whether
    each "component", each "state" or "all" have one set of coefficients. "full" is the default with
    a full covariance or regressors, which need it; each component then has its own matrices.
    `ridge` pulls coefficients toward zero, as that many frames without dynamics would.

    The training data's mean stands in for the frames before a sequence starts; zero does if the
    intercepts were set before any fit. With `given_first`, the first frame does, and is not scored.
    None lets the first fit decide: True if the sequences start many steps away from their mean.
    """

    def __init__(
        self,
        n_states: int,
        order: int | Sequence[int] = 1,
        n_features: int | None = None,
        n_components: int = 1,
        covariance: str = "diag",
        lag_matrices: str | None = None,
        n_regressors: int = 0,
        sharing: str = "component",
        ridge: float = 0.0,
        given_first: bool | None = None,
        max_duration: int | None = None,
        variance_floor: float = 1e-6,
        seed: int = 0,
    ) -> None:
        if not isinstance(order, Sequence):
            check_counts(order=order)
        if n_features is not None:
            check_counts(n_features=n_features)
        if n_regressors < 0 or ridge < 0:
            raise SeqmodelsError(
                f"expected n_regressors and ridge from 0 up, got {n_regressors} and {ridge}"
            )
        needs_full = covariance == "full" or n_regressors > 0
        self._full = lag_matrices == "full" or needs_full
        if lag_matrices is not None:
            check_choice(
                "lag_matrices", lag_matrices, ("full",) if needs_full else ("diag", "full")
            )
        check_choice(
            "sharing", sharing, ("component",) if self._full else ("component", "state", "all")
        )
        super().__init__(
            n_states, None, "gaussian", n_components, covariance,
            max_duration=max_duration, variance_floor=variance_floor, seed=seed,
        )  # fmt: skip
        self.lags = checked_lags(order if isinstance(order, Sequence) else range(1, order + 1))
        self.order = self.lags if isinstance(order, Sequence) else order
        self.lag_matrices, self.n_regressors = lag_matrices, n_regressors
        self.sharing, self.ridge, self.given_first = sharing, ridge, given_first
        if n_features:
            self._build(n_features)

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        if self.given_first is None and self._is_blank():
            self.given_first = _wanders(as_sequences(x, lengths, missing=True))
        return super().prepare(x, lengths)

    def conditioned(self, emission: Any) -> Emission:
        return GivenFirst(emission) if self.given_first else emission

    def _new_emission(self, width: int) -> Emission:
        shape = (self.n_states, width, self.n_components)
        if self._full:
            return VectorAutoregressive(
                *shape, self.covariance, self.variance_floor,
                lags=self.lags, n_regressors=self.n_regressors, ridge=self.ridge,
            )  # fmt: skip
        return Autoregressive(
            *shape, self.variance_floor, lags=self.lags, sharing=self.sharing, ridge=self.ridge
        )


def _wanders(data: Sequences) -> bool:
    frames, lengths = data.frames.numpy(force=True), data.lengths.numpy()
    firsts = lengths.cumsum() - lengths
    steps = np.delete(np.diff(frames, axis=0), firsts[1:] - 1, axis=0)
    if not len(steps):
        return False
    offsets = frames[firsts] - frames.mean(0, dtype=float)
    return bool(((offsets**2).mean(0) > FAR**2 * (steps**2).mean(0))[steps.any(0)].any())
