"""Checks of an HMM's fit: one-step predictions, pseudo-residuals and warnings of degeneracy.

Pseudo-residuals follow Zucchini and MacDonald, "Hidden Markov models for time series".
"""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.initialisation.restarts import has_equal_states
from seqmodels.arrays.input.observations import Observations

log = logging.getLogger(__name__)


class Diagnostics(BaseHMM):
    """The methods of `HMM` that check how well it fits the data."""

    def residuals(
        self,
        x: Any,
        lengths: Any = None,
        *,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute forecast pseudo-residuals.

        Each value's cumulative probability under its forecast from the preceding frames is
        converted to a standard normal quantile. A discrete value counts half of its own
        probability. Under the right model each feature's residuals are independent, and standard
        normal if the values are continuous.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            Residuals `[T, D]` for each sequence, in the form of `x`; NaN on padding and for values
            that are not scored, and for an angle of pi.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(1).set(means=[10], variances=[4])
            >>> model.residuals([8.0, 14.0])[:, 0].round(decimals=3).tolist()
            [-1.0, 2.0]
        """
        obs = Observations.of(
            self, x, lengths, None, regressors, covariates, times, start_covariates
        )
        return self._format_frames(obs.data, pseudo_residuals_of(obs), "feature", torch.nan)

    def fitted(
        self,
        x: Any,
        lengths: Any = None,
        *,
        smoothed: bool = False,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute fitted values: the mean of each frame given the frames before it.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            smoothed: Whether to weight the states by their probabilities given the whole sequence,
                rather than given the preceding frames.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            Means `[T, D]`, or probabilities of symbols `[T, V]`, for each sequence, in the form of
            `x`; NaN on padding.
        """
        obs = Observations.of(
            self, x, lengths, None, regressors, covariates, times, start_covariates
        )
        weights = obs.column_posteriors() if smoothed else _predicted_columns(obs)
        means = _apply_with_weights(obs, obs.emission.fitted_frames, weights)
        return self._format_frames(obs.data, means, self._observation_axis(), torch.nan)

    @torch.no_grad()
    def _check_fit(self, obs: Observations) -> None:
        """Log a warning for collapsed variances, too many parameters, or identical states."""
        emission = self.emission
        n_values = obs.n_scored(self._n_presample_frames, emission.n_regressors)[1]
        if states := emission.collapsed_states():
            log.warning(
                "the variance of states %s has collapsed to its floor, as it does on tied values "
                "or on outliers, so the likelihood means little; mark any codes for missing values "
                'as NaN, or use fewer states, emission="student_t" or a prior',
                states,
            )
        parameters = list(emission.parameters())
        # Counting the free parameters is slow, so try a cheap upper bound first.
        at_most = sum(map(Tensor.numel, parameters)) + 2 * self.transitions.logits.numel()
        may_be_too_many = at_most > n_values or self.n_covariates or self.max_duration
        if may_be_too_many and self.n_parameters > n_values:
            log.warning(
                "%d parameters cannot be estimated from %d values; use fewer states, or more data",
                self.n_parameters,
                n_values,
            )
        has_places = emission.location_parameters()
        if has_places and has_equal_states(parameters, self.n_states, np.float32):
            log.warning(
                "some states have the same emission, since it is frozen or the data do not "
                "separate them; use fewer states"
            )


def pseudo_residuals_of(obs: Observations) -> Tensor:
    """Return the forecast pseudo-residuals `[F, D]` of all F frames."""
    tails = _apply_with_weights(obs, obs.emission.tail_probabilities, _predicted_columns(obs))
    below, above = tails.double().clamp_min(1e-300).unbind(2)
    quantiles = torch.special.ndtri(below.minimum(above))  # the smaller tail is more precise
    return quantiles.where(below < above, -quantiles).to(obs.data.frames)


@torch.no_grad()
def _predicted_columns(obs: Observations) -> Tensor:
    """Return P(output distribution at t | frames before t), `[F, U]`, for all F frames.

    There is one distribution per state, unless the emission also depends on past states.
    """
    chain, like = obs.transitions, obs.data.frames
    pairs = zip(obs.graph_scores(), obs.graph_scores(emitted=False), strict=True)
    probs = torch.from_numpy(np.concatenate([chain.filter().predict(*pair) for pair in pairs]))
    weights = probs.new_zeros(len(probs), chain.n_columns)
    return weights.index_add_(1, torch.from_numpy(chain.emission_columns), probs).to(like)


def _apply_with_weights(obs: Observations, method: Any, weights: Tensor) -> Tensor:
    """Call an emission's `method(x, lengths, weights)` on every batch, and join the results.

    `weights` `[F, U]` are the probabilities of its U output distributions at all F frames.
    """
    padded = iter([group.data.pad(weights[group.rows]) for group in obs.groups])

    return obs.per_frame(lambda batch: method(batch.features, batch.lengths, next(padded)))
