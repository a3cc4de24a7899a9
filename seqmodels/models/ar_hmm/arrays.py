"""An autoregressive hidden Markov model for arrays and DataFrames. In state s,

    x[t] = intercepts[s] + sum_i coefficients[s,i] @ x[t - lag[i]] + gains[s] @ u[t] + noise[s]

where u are exogenous regressors. Hamilton's switching-mean form is in switching_mean.py.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.emissions.base import Emission
from seqmodels.models.ar_hmm import initial_conditions as initial
from seqmodels.models.ar_hmm.dynamics import checked_lags
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.ar_hmm.switching_mean import SwitchingMean
from seqmodels.models.ar_hmm.vector import VectorAutoregressive
from seqmodels.models.hmm.arrays import HMM

log = logging.getLogger(__name__)

SWITCHING_MEAN_NEEDS = "a switching mean needs lags, one component and no regressors"


class ARHMM(HMM):
    """An autoregressive HMM, also known as a Markov-switching autoregression or regression.

    In state s, with exogenous regressors u and Gaussian noise,

        x[t] = intercepts[s] + sum_i coefficients[s,i] @ x[t - lag[i]] + gains[s] @ u[t] + noise[s]

    It has the methods and accepts the input forms of `HMM`. Lags never cross sequences, so
    `conditional` and `given_first` say how the first frames are treated; by default the first
    fit chooses. A value is not scored if it is NaN or if its prediction needs a value that is.

    Args:
        n_states: The number of hidden states (statsmodels' `k_regimes`).
        order: The number of lags, or the lags themselves, such as `[1, 7]`. Order 0 gives a
            switching regression.
        n_features: The number of values in a frame. By default it is read from the first data or
            from the parameters given to `set`.
        n_components: The number of mixture components in each state.
        covariance: The form of the noise covariance: "diag", "full", "spherical", or "tied" for one
            matrix shared by all states (statsmodels' `switching_variance=False`).
        lag_matrices: "diag" if each feature depends only on its own past, or "full" for a vector
            autoregression. "full" is the default, and the only choice, with a full or tied
            covariance, regressors, a switching mean or order 0. Otherwise the default is "diag".
        n_regressors: The number of regressors, which every method takes as `regressors`. With 0 it
            is read from the first `fit`, unless parameters were set or frozen before it.
        sharing: Whether there is one set of coefficients and gains for each "component", for each
            "state", or for "all" (statsmodels' `switching_ar=False`).
        ridge: Shrinks the coefficients and gains toward zero, as would this many frames without
            dynamics.
        given_first: If True, the first frame is not scored, and is repeated in place of the frames
            before the sequence. If False, all frames are scored, and the training data's mean is
            used instead (zero if the intercepts were set before any fit). None lets the first fit
            choose True if sequences start more than four typical frame-to-frame changes from their
            mean, as a random walk does, or if that mean would inflate the noise variance. If the
            first frame would inflate it too, as with a seasonal lag, it sets `conditional`.
        max_duration: If given, each state has a learned distribution of durations, explicit up to
            this many frames; see `HMM`. It cannot be combined with a switching mean.
        variance_floor: The smallest allowed variance, as a fraction of a robust estimate of the
            variance of one regression's residuals.
        seed: Seeds initialisation and sampling. Global random state is never used.
        conditional: Whether to condition on the first p frames, where p is the longest lag. They
            have states but are not scored. This is the usual likelihood in econometrics. To compare
            orders, score the same frames.
        switching_mean: Whether to use Hamilton's (1989) form, in which each lagged frame is
            measured from the mean of its own state. Running time grows as `n_states ** (p + 2)`. It
            allows no regressors or mixtures.
        stationary: Whether the initial distribution is the transition matrix's stationary
            distribution, rather than a free parameter.
        ends: Whether each state has a probability of ending the sequence, in the parameter `end`.
        sticky: A pseudo-count that is added to each state's count of self-transitions.
        n_covariates: The number of covariates of the transitions; see `HMM`. By default it is read
            from the first `fit` that is given covariates.
        output: "tensor", or "pandas" for results with the data's index.
        n_start_covariates: The number of covariates of the initial state; see `HMM`.
        allowed: A mask `[N, N]` of the possible moves; see `HMM`.
        durations: "poisson" or "negative_binomial", for the lengths of visits; see `HMM`.
        n_groups: The number of latent groups of sequences, each with its own chain; see `HMM`.

    Attributes:
        intercepts: `[N, D]`, for N states and D features. A switching mean has `means` instead.
        coefficients: `[N, L, D]` for L diagonal lag matrices, or `[N, L, D, D]` for full ones.
            Shared coefficients and gains lack the axes that they are shared over.
        gains: The coefficients `[N, D, E]` of the E regressors.

    Examples:
        >>> from seqmodels import ARHMM
        >>> truth = ARHMM(1).set(coefficients=[0.8], intercepts=[0], variances=[1])
        >>> model = ARHMM(1, order=1, conditional=True).fit(truth.sample(2000).frames)
        >>> round(model.coefficients.item(), 1)
        0.8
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
        conditional: bool = False,
        switching_mean: bool = False,
        stationary: bool = False,
        ends: bool = False,
        sticky: float = 0.0,
        n_covariates: int | None = None,
        output: str = "tensor",
        n_start_covariates: int | None = None,
        allowed: Any = None,
        durations: str | None = None,
        n_groups: int = 1,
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
        self.order: int | Sequence[int] = self.lags if isinstance(order, Sequence) else order
        self.lag_matrices, self.covariance, self.ridge = lag_matrices, covariance, ridge
        self.n_regressors, self.sharing, self.given_first = n_regressors, sharing, given_first
        self.conditional, self.switching_mean = conditional, switching_mean
        self._has_full_matrices()  # validates `lag_matrices`
        super().__init__(
            n_states, n_features, "gaussian", n_components, covariance,
            max_duration=max_duration, variance_floor=variance_floor, seed=seed,
            stationary=stationary, ends=ends, sticky=sticky, n_covariates=n_covariates,
            output=output, n_start_covariates=n_start_covariates, allowed=allowed,
            durations=durations, n_groups=n_groups,
            n_regressors=n_regressors, sharing=sharing,
        )  # fmt: skip

    @property
    def _n_presample_frames(self) -> int:
        return max(self.lags, default=0) if self.conditional else 0

    def _conditional_emission(self, emission: Emission) -> Emission:
        if self.conditional:
            return initial.Conditional(emission)
        return initial.GivenFirst(emission) if self.given_first else emission

    def _with_presample(self, frames: np.ndarray) -> np.ndarray:
        return np.pad(frames, ((max(self.lags), 0), (0, 0)), "edge") if self.given_first else frames

    def _has_full_matrices(self) -> bool:
        """Return whether the lag matrices are full, and raise if `lag_matrices` is not allowed."""
        is_correlated = self.covariance in ("full", "tied")
        required = is_correlated or self.n_regressors > 0 or self.switching_mean or not self.lags
        if self.lag_matrices is not None:
            choices = ("full",) if required else ("diag", "full")
            check_choice("lag_matrices", self.lag_matrices, choices)
        return required or self.lag_matrices == "full"

    def _add_inputs(self, what: str, width: int) -> None:
        if what == "regressors" and not self.n_regressors and self.emission is None:
            if self.switching_mean:
                raise SeqmodelsError(SWITCHING_MEAN_NEEDS)
            self.n_regressors = width
        if what != "regressors":
            super()._add_inputs(what, width)

    def _adapt_to(self, data: Sequences, example: Emission) -> None:
        if self._is_untrained():
            self._choose_initial_conditions(data, initial.feature_means(data))
        super()._adapt_to(data, example)

    def _training_observations(self, *inputs: Any) -> Observations:
        obs = super()._training_observations(*inputs)
        if self.given_first is not None or self.conditional or not self.lags:
            return obs
        data = self._features(obs)
        is_centred = "intercepts" in self.given  # so the fit keeps the emission's centre
        centre = self.emission.centre if is_centred else initial.feature_means(data)
        self._choose_initial_conditions(data, centre)
        return super()._training_observations(*inputs)

    def _choose_initial_conditions(self, data: Sequences, centre: Tensor) -> None:
        """Condition on no frame, the first, or the first p: the fewest that leave the noise
        variance undistorted. Otherwise `centre` `[D]` stands for the frames before a sequence.
        """
        if self.given_first is not None or self.conditional or not self.lags:
            return
        inflates = partial(initial.first_frames_inflate_variance, data, centre, self.lags)
        needs_first = initial.starts_far_from_mean(data) or inflates(given_first=False)
        self.conditional = needs_first and inflates(given_first=True)
        self.given_first = needs_first and not self.conditional

    def _features(self, obs: Observations) -> Sequences:
        return replace(obs.data, frames=obs.data.frames[:, : self.n_features].detach())

    def _chain_options(self) -> ChainOptions:
        return (
            super()._chain_options()._replace(memory=max(self.lags) if self.switching_mean else 0)
        )

    def _new_emission(self, width: int) -> Emission:
        shared = "covariance", "variance_floor", "lags", "sharing", "ridge"
        options = {name: getattr(self, name) for name in shared}
        if self.switching_mean:
            return SwitchingMean(self.n_states, width, **options)
        shape = self.n_states, width, self.n_components
        if self._has_full_matrices():
            return VectorAutoregressive(*shape, n_regressors=self.n_regressors, **options)
        return Autoregressive(*shape, **options)

    def _check_fit(self, obs: Observations) -> None:
        super()._check_fit(obs)
        if self.conditional or not self.lags:
            return
        centre, given_first = self.emission.centre, bool(self.given_first)
        if initial.first_frames_inflate_variance(
            self._features(obs), centre, self.lags, given_first
        ):
            log.warning(
                "a sequence's first frames look like outliers, because their lags reach back "
                "before it; pass conditional=True to take them as given"
            )
