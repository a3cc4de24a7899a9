"""Likelihoods and state estimates for `HMM`: forward-backward, Viterbi and filtering."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import output
from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.online import OnlineFilter
from seqmodels.ops.graph import NONE


class Inference(BaseHMM):
    """The methods of `HMM` that compute likelihoods and infer the hidden states."""

    def log_prob(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute each sequence's log-likelihood by the forward algorithm.

        Calling the model, as `model(x)`, does the same. If `x`, the regressors or the covariates
        are tensors, the result is twice differentiable in them and in the parameters. With NumPy or
        pandas input no gradients are recorded, so the result converts directly to NumPy; pass a
        tensor to call `backward`.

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
            Log-likelihoods `[B]` in nats, or a scalar for a single sequence; minus infinity if the
            transitions or labels allow no path. With `labels`, the joint log probability of the
            frames and the labels. With `output="pandas"` and no tensor input, a Series by subject
            or a float.

        Raises:
            SeqmodelsError: If a frame has zero probability in every state, or needs a move that
                `allowed` or continuous time forbids. Tensor input on a GPU gives minus infinity
                instead, since the check would wait for the device.

        Examples:
            >>> from seqmodels import HMM
            >>> coin = HMM(1, emission="bernoulli").set(probabilities=[0.5])
            >>> round(coin.log_prob([0, 1, 1]).exp().item(), 3)
            0.125
        """
        inputs = regressors, covariates, times, start_covariates
        is_tensor = any(map(_contains_tensors, (x, *inputs)))
        with torch.set_grad_enabled(torch.is_grad_enabled() and is_tensor):
            obs = Observations.of(self, x, lengths, labels, *inputs)
            obs.checks_values = not is_tensor or obs.data.frames.is_cpu  # a check waits for a GPU
            totals = obs.log_likelihoods()
        if not is_tensor and self._returns_pandas():
            return output.per_sequence(obs.data, totals, "log_prob")
        return obs.data.per_sequence(totals)

    forward = log_prob

    def posteriors(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute the smoothed state probabilities, P(state at t | the whole sequence).

        If an input tensor requires gradients, they flow to it and to the model's parameters.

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
            Probabilities `[T, N]` for each sequence, in the form of `x`; 0 on padding.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(2).set(means=[0, 4], variances=[1, 1])
            >>> model.posteriors([0.0, 2.0, 4.0])[:, 1].round(decimals=2).tolist()
            [0.0, 0.5, 1.0]
        """
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        gradients = any(
            v.requires_grad for v in (obs.data.frames, covariates) if torch.is_tensor(v)
        )
        return self._format_frames(obs.data, obs.posteriors(gradients), "state")

    def viterbi(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Find the most likely state sequence by the Viterbi algorithm.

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
            States `[T]` for each sequence, in the form of `x`; -1 on padding and throughout an
            impossible sequence.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(2).set(means=[0, 4], variances=[1, 1])
            >>> model.viterbi([0.1, -0.3, 4.2, 3.8])
            tensor([0, 0, 1, 1])
        """
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        return self._format_frames(obs.data, obs.best_states(), "state", NONE)

    def filter(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute the filtered state probabilities, P(state at t | frames up to and including t).

        This runs on the CPU whatever the model's device. For a model with end probabilities
        (`ends=True`), it does not assume that the sequence stops at its last frame.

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
            Probabilities `[T, N]` for each sequence, in the form of `x`; 0 on padding.
        """
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        log_probs = [self.transitions.filter().advance(scores) for scores in obs.graph_scores()]
        probs = self.transitions.sum_by_state(np.exp(np.concatenate(log_probs)))
        obs.check_possible(lambda: ~probs.any(1))
        return self._format_frames(obs.data, self._to_tensor(probs), "state")

    def group_posteriors(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Compute the probability that each sequence belongs to each of the `n_groups` groups.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            lengths: The length `[B]` of each sequence, if `x` is padded or concatenated.
            labels: Known states `[T]`, as in `posteriors`.
            regressors: The emission's regressors, as in `posteriors`.
            covariates: Covariates of the transitions, as in `posteriors`.
            times: In continuous time, the rows' times `[T]` in the form of `x`, or a column's name.
            start_covariates: Covariates `[B, S]` of the initial state, or names of columns of `x`.

        Returns:
            Probabilities `[B, G]`, or `[G]` for a single sequence; 0 for an impossible one. With
            `output="pandas"`, a DataFrame by subject, or a Series.

        Examples:
            >>> from seqmodels import MarkovChain
            >>> steady, restless = [[0.9, 0.1], [0.1, 0.9]], [[0.1, 0.9], [0.9, 0.1]]
            >>> model = MarkovChain(2, n_groups=2).set(transition_matrix=[steady, restless])
            >>> model.group_posteriors([0, 0]).round(decimals=2).tolist()
            [0.9, 0.1]
        """
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        probs = obs.group_posteriors()
        if self._returns_pandas():
            return output.per_sequence(obs.data, probs, output.range_index("group", self.n_groups))
        return obs.data.per_sequence(probs)

    def online(self) -> OnlineFilter:
        """Create a filter that processes one sequence frame by frame, in constant memory.

        Create a new one for each sequence, and after the model changes.

        Returns:
            An object whose `update(frame, regressors, covariates, times, start_covariates)` returns
            the filtered state probabilities `[N]`, and whose `log_prob` is the log-likelihood of
            the frames so far. All arguments but `frame` are optional.

        Examples:
            >>> from seqmodels import HMM
            >>> live = HMM(2).set(means=[0, 4], variances=[1, 1]).online()
            >>> [int(live.update(frame).argmax()) for frame in (0.1, 4.2)]
            [0, 1]
        """
        return OnlineFilter(self)


def _contains_tensors(x: Any) -> bool:
    """Return whether `x` is a tensor or `Sequences`, or a list or dict whose first item is one."""
    if isinstance(x, Mapping):
        x = list(x.values())
    return isinstance(x[0] if isinstance(x, list | tuple) and len(x) else x, Tensor | Sequences)
