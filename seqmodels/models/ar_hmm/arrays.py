"""An autoregressive hidden Markov model on your own arrays. In state s,

    x[t] = intercepts[s] + sum_i coefficients[s,i] * x[t - lag[i]] + gains[s] @ u[t] + noise[s]

where u are outside regressors. With a switching mean it is the model of switching_mean.py.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.other_names import names_checked
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.emissions.base import Emission
from seqmodels.models.ar_hmm.dynamics import SHARING, checked_lags
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.ar_hmm.first_frames import Conditional, GivenFirst, stand_ins_mislead, wanders
from seqmodels.models.ar_hmm.switching_mean import SwitchingMean
from seqmodels.models.ar_hmm.vector import VectorAutoregressive
from seqmodels.models.hmm.arrays import HMM

log = logging.getLogger(__name__)

SWITCHING_MEAN_NEEDS = "a switching mean needs lags, one component and no regressors"


class ARHMM(HMM):
    """`order` is the number of lags, or the lags themselves. Order 0 is a switching regression.

    With `lag_matrices="diag"` a feature depends on its own past alone. "full" is the default with
    a full or tied covariance, regressors or a switching mean, which need it. `sharing` says whether
    each "component", each "state" or "all" have one set of coefficients and gains. `ridge` pulls
    them toward zero, as that many frames without dynamics would.

    With `conditional`, the first frames, as many as the longest lag, are given and not scored.
    Otherwise the training data's mean stands in for the frames before a sequence starts; zero does
    if the intercepts were set before any fit. With `given_first`, the first frame does, and is not
    scored. None lets the first fit decide: True if the sequences start many steps from their mean.

    The other arguments are those of `HMM`.
    """

    @names_checked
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
        conditional: bool = False,
        switching_mean: bool = False,
        stationary: bool = False,
        ends: bool = False,
        sticky: float = 0.0,
        n_covariates: int | None = None,
        output: str = "tensor",
    ) -> None:
        if isinstance(order, Sequence):
            self.lags = checked_lags(order)
        else:
            check_counts(order=1 if order == 0 else order)
            self.lags = tuple(range(1, order + 1))
        if n_regressors < 0 or ridge < 0:
            raise SeqmodelsError(
                f"expected n_regressors and ridge from 0 up, got {n_regressors} and {ridge}"
            )
        if switching_mean and (n_components != 1 or n_regressors or not self.lags):
            raise SeqmodelsError(SWITCHING_MEAN_NEEDS)
        if given_first and (conditional or not self.lags):
            raise SeqmodelsError("given_first is for a model with lags that is not conditional")
        check_choice("sharing", sharing, SHARING)
        self.order: int | Sequence[int] = self.lags if isinstance(order, Sequence) else order
        self.lag_matrices, self.covariance = lag_matrices, covariance
        self.n_regressors = n_regressors
        self.sharing, self.ridge, self.given_first = sharing, ridge, given_first
        self.conditional, self.switching_mean = conditional, switching_mean
        self._has_full_matrices()  # which refuses a `lag_matrices` that cannot be
        super().__init__(
            n_states, n_features, "gaussian", n_components, covariance,
            max_duration=max_duration, variance_floor=variance_floor, seed=seed,
            stationary=stationary, ends=ends, sticky=sticky, n_covariates=n_covariates,
            output=output,
        )  # fmt: skip

    @property
    def n_given_frames(self) -> int:
        return max(self.lags, default=0) if self.conditional else 0

    def conditioned(self, emission: Emission) -> Emission:
        if self.conditional:
            return Conditional(emission)
        return GivenFirst(emission) if self.given_first else emission

    def with_stand_ins(self, frames: np.ndarray) -> np.ndarray:
        return np.pad(frames, ((max(self.lags), 0), (0, 0)), "edge") if self.given_first else frames

    def _has_full_matrices(self) -> bool:
        is_correlated = self.covariance in ("full", "tied")
        needs_them = is_correlated or self.n_regressors > 0 or self.switching_mean or not self.lags
        if self.lag_matrices is not None:
            choices = ("full",) if needs_them else ("diag", "full")
            check_choice("lag_matrices", self.lag_matrices, choices)
        return needs_them or self.lag_matrices == "full"

    def _make_room_for(self, what: str, width: int) -> None:
        if what == "regressors" and not self.n_regressors and self.emission is None:
            if self.switching_mean:
                raise SeqmodelsError(SWITCHING_MEAN_NEEDS)
            self.n_regressors = width
        super()._make_room_for(what, width)

    def _adapt_to(self, data: Sequences, example: Emission) -> None:
        if self.given_first is None and self.lags and not self.conditional and self._is_blank():
            self.given_first = wanders(data)
        super()._adapt_to(data, example)

    def _new_chain(self, memory: int = 0) -> Chain:
        return super()._new_chain(max(self.lags) if self.switching_mean else memory)

    def _new_emission(self, width: int) -> Emission:
        shape, floor = (self.n_states, width), self.variance_floor
        dynamics: dict = {"lags": self.lags, "sharing": self.sharing, "ridge": self.ridge}
        if self.switching_mean:
            return SwitchingMean(*shape, self.covariance, floor, **dynamics)
        if self._has_full_matrices():
            dynamics["n_regressors"] = self.n_regressors
            return VectorAutoregressive(
                *shape, self.n_components, self.covariance, floor, **dynamics
            )
        return Autoregressive(
            *shape, self.n_components, floor, covariance=self.covariance, **dynamics
        )

    def _warn_of_a_doubtful_fit(self, seen: Observations) -> None:
        super()._warn_of_a_doubtful_fit(seen)
        data = replace(seen.data, frames=seen.data.frames[:, : self.n_features].detach())
        if self.conditional or not self.lags:
            return
        if stand_ins_mislead(data, self.emission.centre, self.lags, bool(self.given_first)):
            log.warning(
                "a sequence's first frames look like outliers, because their lags reach back "
                "before it; pass conditional=True to take them as given"
            )
