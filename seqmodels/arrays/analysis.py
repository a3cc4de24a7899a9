"""Statistical summaries of a fitted HMM: information criteria, standard errors and dwell times."""

import math
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.chains.start import log_stationary
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.summary import Summary, summary_rows
from seqmodels.arrays.uncertainty import Estimate, estimate_errors
from seqmodels.emissions.batch_cache import fixed_batches


class StatisticalAnalysis(BaseHMM):
    """The methods of `HMM` for model selection, parameter uncertainty and long-run behaviour."""

    def aic(
        self,
        x: Any,
        lengths: Any = None,
        *,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> float:
        """Compute Akaike's information criterion, 2 * `n_parameters` - 2 * log-likelihood.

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
            The criterion for all sequences together. Lower is better.
        """
        obs = Observations.of(
            self, x, lengths, None, regressors, covariates, times, start_covariates
        )
        return self._criteria(obs)["aic"]

    def bic(
        self,
        x: Any,
        lengths: Any = None,
        *,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> float:
        """Compute the Bayesian information criterion, log(n) * `n_parameters` - 2 * log-likelihood.

        Here n counts the frames with at least one observed value, less the initial frames on which
        an `ARHMM` with `conditional=True` conditions.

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
            The criterion for all sequences together. Lower is better.

        Examples:
            >>> from seqmodels import HMM
            >>> counts = [1, 0, 2, 1, 1] * 6 + [19, 22, 18, 21, 20] * 6
            >>> models = [HMM(n, emission="poisson").fit(counts) for n in (1, 2, 3)]
            >>> min(models, key=lambda model: model.bic(counts)).n_states
            2
        """
        obs = Observations.of(
            self, x, lengths, None, regressors, covariates, times, start_covariates
        )
        return self._criteria(obs)["bic"]

    def standard_errors(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> dict[str, Tensor]:
        """Compute the parameters' standard errors from the observed information matrix.

        Pass the data that the model was fitted to. Priors are ignored. The cost is two gradients
        per free parameter, and the limit is 5,000 parameters.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            labels: Known states `[T]` in the form of `x`, with -1 or NaN where unknown, or the name
                of a column of `x`. Only paths that agree with them are counted.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            A dict with the names and shapes of `tables()`. With covariates it also has
            `transition_intercepts`, for the intercepts of the log odds, and with regressors,
            `intercepts` on the scale of a log or logit link. An entry is NaN if it is
            fixed, on a boundary (as a single series' `start` is) or not identified; the last also
            logs a warning.

        Raises:
            SeqmodelsError: If there are too many parameters, or a sequence has zero probability.

        Examples:
            >>> from seqmodels import HMM
            >>> x = [-1.0, 1.0] * 50
            >>> round(HMM(1).fit(x).standard_errors(x)["means"].item(), 3)
            0.1
        """
        estimates = self._estimates(
            x, lengths, labels, regressors, covariates, times, start_covariates
        )
        return {name: e.errors.to(self.transitions.logits) for name, e in estimates.items()}

    def intervals(
        self,
        x: Any,
        lengths: Any = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> dict[str, Tensor]:
        """Compute Wald confidence intervals for the parameters, from `standard_errors`.

        An interval is symmetric in the logit of a probability and in the log of a positive value,
        so it stays within the parameter's range. Pass the data that the model was fitted to.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            level: The confidence level, between 0 and 1.
            labels: Known states `[T]` in the form of `x`, with -1 or NaN where unknown, or the name
                of a column of `x`. Only paths that agree with them are counted.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            A dict like that of `standard_errors`, with a last axis of size 2 for the lower and
            upper bounds. They are NaN where the standard error is.
        """
        estimates = self._estimates(
            x, lengths, labels, regressors, covariates, times, start_covariates
        )
        return {k: e.interval(level).to(self.transitions.logits) for k, e in estimates.items()}

    def summary(
        self,
        x: Any,
        lengths: Any = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Summary:
        """Summarise the fit as a table of estimates, standard errors and confidence intervals.

        Pass the data that the model was fitted to.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            level: The confidence level of the intervals, between 0 and 1.
            labels: Known states `[T]` in the form of `x`, with -1 or NaN where unknown, or the name
                of a column of `x`. Only paths that agree with them are counted.
            regressors: Regressors `[T, E]` of the emission, in the form of `x`, or names of its
                columns (statsmodels' `exog`).
            covariates: Covariates `[T, C]` of the transitions, in the form of `x`, or names of its
                columns (statsmodels' `exog_tvtp`). Row t governs the transition into frame t.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            An object that prints as a table. Its attributes include `log_likelihood`, `aic`, `bic`,
            `n_frames`, `n_parameters`, and each state's share of the frames (`shares`) and mean
            `dwell_times`, at the mean covariates if there are any. Its `to_frame()` returns a
            DataFrame with one row per parameter.

        Examples:
            >>> from seqmodels import HMM
            >>> x = [9.0, 11.0] * 50
            >>> table = HMM(1).fit(x).summary(x).to_frame()
            >>> table.loc["means[0]"].round(2).to_dict()
            {'estimate': 10.0, 'standard_error': 0.1, 'low': 9.8, 'high': 10.2}
        """
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        estimates = self._estimates(
            x, lengths, labels, regressors, covariates, times, start_covariates
        )
        estimates = {k: v for k, v in estimates.items() if k not in self._unreported_tables()}
        typical = None if obs.covariates is None else obs.covariates.mean(0)
        dwell_times = self.transitions.average_over_groups(self.transitions.dwell_times(typical))
        return Summary(
            model=self._constructor_call(),
            level=level,
            rows=tuple(summary_rows(estimates, self._axis_labels(), level)),
            shares=tuple(obs.posteriors().mean(0).tolist()),
            dwell_times=tuple(dwell_times.tolist()),
            **self._criteria(obs),
        )

    @torch.no_grad()
    def transition_matrices(self, covariates: Any = None, intervals: Any = 1) -> Tensor:
        """Compute the transition matrix at each of the given values of the covariates.

        Args:
            covariates: Rows of covariates `[T, C]`, or a single row.
            intervals: In continuous time, the time that elapses: a number, or `[T]` of them.

        Returns:
            Transition matrices `[T, N, N]`, or `[N, N]` if neither argument has rows. With
            `n_groups`, an axis for the group comes before the last two.
        """
        return self.transitions.matrices(self._as_covariates(covariates), intervals)

    @torch.no_grad()
    def stationary_distribution(self, covariates: Any = None) -> Any:
        """Compute the long-run proportion of frames spent in each state.

        With `max_duration`, each state is weighted by its mean duration.

        Args:
            covariates: For a model with covariates, rows `[T, C]` at which to hold them constant.

        Returns:
            Proportions `[N]`, or `[T, N]` with covariates.

        Raises:
            SeqmodelsError: If the transition matrix has several stationary distributions.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(2).set(transition_matrix=[[0.9, 0.1], [0.3, 0.7]])
            >>> model.stationary_distribution().round(decimals=2).tolist()
            [0.75, 0.25]
        """
        shares = self._stationary_shares(self._as_covariates(covariates))
        return self._format_states(shares, covariates, "share")

    def dwell_times(self, covariates: Any = None) -> Any:
        """Compute the mean length of a visit to each state (the sojourn time), in frames.

        In continuous time, it is in the units of the times. With `n_groups`, an axis for the group
        comes before that of the states.

        Args:
            covariates: For a model with covariates, rows `[T, C]` at which to hold them constant.

        Returns:
            Mean lengths `[N]`, or `[T, N]` with covariates; infinite for a state that is never
            left.
        """
        times = self.transitions.dwell_times(self._as_covariates(covariates))
        return self._format_states(times, covariates, "frames")

    def _unreported_tables(self) -> tuple[str, ...]:
        """Return the names of the tables that are not parameters, which `summary` leaves out."""
        return ()

    def _stationary_shares(self, covariates: Tensor | None) -> Tensor:
        chain = self.transitions
        shares = log_stationary(chain.matrices(covariates).log()).softmax(-1)
        shares = shares * chain.durations.means()
        return shares / shares.sum(-1, keepdim=True)

    @torch.no_grad()
    def _criteria(self, obs: Observations) -> dict[str, Any]:
        """Return the log-likelihood, AIC, BIC, and the numbers of scored frames and free
        parameters.
        """
        log_likelihood, count = float(obs.log_likelihoods().sum()), self.n_parameters
        n_frames = obs.n_scored(self._n_presample_frames, self.emission.n_regressors)[0]
        return {
            "n_frames": n_frames,
            "n_parameters": count,
            "log_likelihood": log_likelihood,
            "aic": 2 * count - 2 * log_likelihood,
            "bic": math.log(max(1, n_frames)) * count - 2 * log_likelihood,
        }

    @torch.no_grad()
    def _estimates(self, *inputs: Any) -> dict[str, Estimate]:
        """Return each named parameter's values and standard errors, computed in float64.

        `inputs` are the arguments of `Observations.of` that follow the model.
        """
        model = deepcopy(self).double().eval()
        obs = Observations.of(model, *inputs)
        with fixed_batches():
            obs.groups  # noqa: B018 (cache the batches now, while gradients are off)
            tables = obs.frozen.with_projection(model._all_table_specs(), model._stored_tables)
            derived = obs.frozen.with_projection(model._derived_tables(), model._derived_tables)
            return estimate_errors(tables, derived, lambda: obs.log_likelihoods().sum())
