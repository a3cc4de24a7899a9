"""Simulation and forecasting for `HMM`. All of it runs on the CPU, whatever the model's device."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from seqmodels.arrays import output
from seqmodels.arrays.base import BaseHMM
from seqmodels.arrays.input.chain_inputs import future_inputs
from seqmodels.arrays.input.matching import has_rows, later_rows
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.input.side_data import aligned_values, check_width, unaligned_values
from seqmodels.arrays.input.times import moved_back
from seqmodels.arrays.quantiles import checked_levels, invert_cdf
from seqmodels.base.errors import SeqmodelsError, check_counts
from seqmodels.emissions.array_interface import ForecastInputs
from seqmodels.emissions.tables import as_table
from seqmodels.ops.filtering import ForwardFilter
from seqmodels.ops.graph import NONE

N_SIMULATIONS = 20_000  # of the future, for quantiles that have no closed form
N_ENTRY_TIMES = 128  # in each of two rounds, for an error under 1e-4 of the interval


class Sample(NamedTuple):
    """A sequence drawn from an HMM.

    Attributes:
        frames: The observations `[T, D]`, or symbols `[T]`.
        states: The hidden states `[T]`.
    """

    frames: Any
    states: Any


class TimedSample(Sample):
    """A `Sample` in continuous time, which also has the frames' `times` `[T]` as an attribute."""

    times: Any


class Forecast(NamedTuple):
    """An HMM's prediction of the next H frames.

    Attributes:
        frames: The expected frames `[H, D]`, or the probabilities of the symbols `[H, V]`.
        states: The state probabilities `[H, N]`.
    """

    frames: Any
    states: Any


class Sampling(BaseHMM):
    """The methods of `HMM` that draw samples and forecast future frames."""

    def sample(
        self,
        n_frames: int,
        *,
        after: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
        totals: Any = None,
    ) -> Sample:
        """Simulate a new sequence, or a continuation of an observed one.

        Args:
            n_frames: The number of frames to draw. A model with `ends=True` may stop sooner.
            after: One observed sequence to continue. By default a new sequence is started.
            regressors: For a model with regressors, one row for each frame of `after` and then
                one for each new frame.
            covariates: Covariates of the transitions, with the same rows as `regressors`.
            times: In continuous time, the times of the new frames, preceded by those of `after`
                unless it has them in a column or its index.
            start_covariates: The sequence's covariates `[S]` of the initial state.
            totals: For a multinomial or binomial, the number of trials in each new frame, or one
                number for all. By default it is the median of the training data.

        Returns:
            A named tuple of the new `frames` `[n_frames, D]` (symbols: `[n_frames]`) and their
            `states` `[n_frames]`. With `output="pandas"`, symbols are shown as their labels, and
            the index continues that of `after` if it is evenly spaced. In continuous time it also
            has the attribute `times`: those asked for, except that the first frame in one of the
            `exact_states` is moved back to the time of entry.

        Examples:
            >>> from seqmodels import HMM
            >>> frames, states = HMM(2).set(means=[0, 4], variances=[1, 1]).sample(100)
            >>> frames.shape, states.shape
            (torch.Size([100, 1]), torch.Size([100]))
        """
        check_counts(n_frames=n_frames)
        future = _Continuation(
            self, after, n_frames, regressors, covariates, times, start_covariates, totals
        )
        frames, states = future.draw(self._rng)
        names = self._feature_names()
        if not self._returns_pandas():
            values = output.decode_numbers(self._to_tensor(frames), names.numeric_alphabets)
            sample = Sample(values, self._to_tensor(states))
        else:
            index = output.future_index(future.data, len(states), future.times)
            table = output.decode_labels(frames, index, names)
            sample = Sample(table, output.to_pandas(states, index, "state"))
        if not self.continuous_time:
            return sample
        timed = TimedSample(*sample)
        timed.times = future.times
        return timed

    def forecast(
        self,
        x: Any,
        n_frames: int = 1,
        *,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
        totals: Any = None,
    ) -> Forecast:
        """Compute the exact expected values and state probabilities of the frames after a sequence.

        With `ends`, the forecast assumes that the sequence continues. An angle's forecast is its
        mean direction. An `ARHMM` needs the frames that its lags refer to without missing values.

        Args:
            x: One observed sequence, `[T]` or `[T, D]`.
            n_frames: The forecast horizon, in frames.
            regressors: For a model with regressors, `[T + n_frames, E]`: past and future values.
            covariates: Covariates of the transitions, `[T + n_frames, C]`: past and future values.
            times: In continuous time, the times to forecast, preceded by those of `x` unless it has
                them in a column or its index.
            start_covariates: The sequence's covariates `[S]` of the initial state.
            totals: For a multinomial or binomial, the number of trials in each new frame, or one
                number for all. By default it is the median of the training data.

        Returns:
            A named tuple of the expected `frames` `[n_frames, D]` (for symbols, their probabilities
            `[n_frames, V]`, in the order of `symbols`) and the probabilities of the `states`
            `[n_frames, N]`. With `output="pandas"`, the index continues that of `x` if it is evenly
            spaced.

        Raises:
            SeqmodelsError: If `x` is several sequences, or has zero probability.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(2).set(transition_matrix=[[0.9, 0.1], [0.1, 0.9]], means=[0, 10])
            >>> model.forecast([0.0, 10.0], 2).frames[:, 0].round(decimals=1).tolist()
            [9.0, 8.2]
        """
        check_counts(n_frames=n_frames)
        future = _Continuation(
            self, x, n_frames, regressors, covariates, times, start_covariates, totals
        )
        frames, states = future.expected()
        frames = self._decode_predictions(torch.from_numpy(frames)).numpy()
        if not self._returns_pandas():
            return Forecast(self._to_tensor(frames), self._to_tensor(states))
        index = output.future_index(future.data, n_frames, future.times)
        titles = () if future.data is None else future.data.origin.display_names
        columns = self._column_index(self._observation_axis(), frames.shape[1], titles)
        probs = output.to_pandas(states, index, self._column_index("state", self.n_states))
        return Forecast(output.to_pandas(frames, index, columns), probs)

    def forecast_quantiles(
        self, x: Any, n_frames: int = 1, levels: Any = (0.05, 0.5, 0.95), **inputs: Any
    ) -> Any:
        """Compute quantiles of each value in the frames after a sequence.

        They allow for the uncertain states and the noise, but not for error in the parameters.
        They are exact, except for an `ARHMM` with lags or a custom emission, whose quantiles are
        those of 20,000 simulated futures. A discrete value's quantile is the least value whose
        cumulative probability reaches the level; labels that are not numbers are given as indices
        into `symbols`. Angles are measured within half a turn of their mean direction.

        Args:
            x: One observed sequence, `[T]` or `[T, D]`.
            n_frames: The forecast horizon, in frames.
            levels: Q probabilities between 0 and 1.
            **inputs: `regressors`, `covariates`, `times`, `start_covariates` and `totals`, as in
                `forecast`.

        Returns:
            Quantiles `[n_frames, D, Q]`. With `output="pandas"`, a DataFrame with a column for each
            feature and level.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(1, emission="poisson").set(rates=[10])
            >>> model.forecast_quantiles([9, 12], 1, [0.1, 0.5, 0.9]).tolist()
            [[[6.0, 10.0, 14.0]]]
        """
        levels = checked_levels(levels)
        return self._quantiles(x, n_frames, levels, levels.tolist(), inputs)

    def forecast_intervals(
        self, x: Any, n_frames: int = 1, level: float = 0.95, **inputs: Any
    ) -> Any:
        """Compute equal-tailed prediction intervals for the frames after a sequence.

        Their ends are quantiles, as `forecast_quantiles` describes.

        Args:
            x: One observed sequence, `[T]` or `[T, D]`.
            n_frames: The forecast horizon, in frames.
            level: The probability that a value is in its interval, or for a discrete value a lower
                bound on it.
            **inputs: `regressors`, `covariates`, `times`, `start_covariates` and `totals`, as in
                `forecast`.

        Returns:
            The lower and upper bounds, `[n_frames, D, 2]`. With `output="pandas"`, a DataFrame with
            the columns "low" and "high" for each feature.

        Examples:
            >>> from seqmodels import HMM
            >>> model = HMM(1).set(means=[10], variances=[1])
            >>> model.forecast_intervals([9.0]).round(decimals=2).tolist()
            [[[8.04, 11.96]]]
        """
        levels = (1 + checked_levels([level]) * [-1, 1]) / 2
        return self._quantiles(x, n_frames, levels, ["low", "high"], inputs)

    def sample_paths(
        self,
        x: Any,
        n_paths: int = 1,
        lengths: Any = None,
        *,
        labels: Any = None,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Any:
        """Draw state sequences from their posterior, by forward filtering and backward sampling.

        Args:
            x: One sequence, `[T]` or `[T, D]`, or several in any form that `HMM` lists.
            n_paths: The number of state sequences to draw for each sequence of `x`.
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
            States `[n_paths, T]` for each sequence, in the form of `x`; -1 on padding and
            throughout an impossible sequence. With `output="pandas"`, a DataFrame with one column
            per path.
        """
        check_counts(n_paths=n_paths)
        obs = Observations.of(
            self, x, lengths, labels, regressors, covariates, times, start_covariates
        )
        chain, drawn = self.transitions, []
        for scores in obs.graph_scores(ended=True):
            forward = chain.filter()
            paths = chain.state_of(chain.emission_columns[forward.draw(scores, n_paths, self._rng)])
            drawn.append(np.where(forward.total > -np.inf, paths.T, NONE))
        result = self._format_frames(obs.data, self._to_tensor(np.concatenate(drawn)), "path", NONE)
        if self._returns_pandas():
            return result
        if isinstance(result, dict):
            return {subject: paths.mT for subject, paths in result.items()}
        return [paths.mT for paths in result] if isinstance(result, list) else result.mT

    @torch.no_grad()
    def _quantiles(
        self, x: Any, n_frames: int, levels: Array, titles: list[Any], inputs: dict[str, Any]
    ) -> Any:
        """Return forecast quantiles `[H, D, Q]`, or a DataFrame that calls the levels `titles`."""
        check_counts(n_frames=n_frames)
        future = _Continuation(self, x, n_frames, **inputs)
        if self.family and not self.emission.n_past_frames():
            found = future.quantiles(levels, self.n_features or 1)
        else:
            draws = future.simulate(N_SIMULATIONS, np.random.default_rng(self.seed))
            found = np.quantile(draws, levels, 0, method="inverted_cdf").astype(float)
        values = self._to_tensor(found).flatten(0, 1)
        values = output.decode_numbers(values, self._feature_names().numeric_alphabets)
        values = values.unflatten(0, found.shape[:2]).permute(1, 2, 0)
        if not self._returns_pandas():
            return values
        given = () if future.data is None else future.data.origin.display_names
        features = self._column_index("feature", values.shape[1], given)
        columns = output.import_pandas().MultiIndex.from_product([features, titles])
        index = output.future_index(future.data, n_frames, future.times)
        return output.to_pandas(values.flatten(1).numpy(force=True), index, columns)


class _Continuation:
    """The predictive distribution of the `n_frames` frames that follow the sequence `x`.

    If `x` is None, they are the first frames of a new sequence. Regressors and covariates have one
    row for each frame of `x`, and then one for each new frame.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: BaseHMM,
        x: Any,
        n_frames: int,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
        totals: Any = None,
    ) -> None:
        self.emission, self.chain = model.require_emission(), model.transitions
        if totals is not None:
            self.emission = self.emission.with_totals(_checked_totals(totals, n_frames))
        self.data = None if x is None else model._as_sequences(x)
        if self.data is not None and len(self.data) != 1:
            raise SeqmodelsError(f"expected one sequence to continue, got {len(self.data)}")
        data, like = self.data and replace(self.data, form="single"), self.chain.logits
        n_past = 0 if data is None else int(data.row_counts[0])

        def split(values: Any, what: str, width: int) -> Any:
            """Validate regressors or covariates, and split them into past rows and future rows."""
            if values is None:
                check_width(what, width, None)
                return None, like.new_zeros(n_frames, 0)
            names, past = model.names.get(what), None
            if data is not None and has_rows(values, (data.origin.row_indexes or [None])[0]):
                past = aligned_values(None, None, data, values, what, names)
                values = later_rows(values, data.origin, what)
            n_matched = 0 if past is None else n_past
            rows = unaligned_values(values, what, names, missing=True) if len(values) else None
            frames = like.new_zeros(0, width) if rows is None else rows.frames.to(like)
            check_width(what, width, rows or past)
            future = frames[n_past - n_matched :]
            if len(future) != n_frames or future.isnan().any():
                raise SeqmodelsError(
                    f"expected {what} for {n_past} + {n_frames} frames, "
                    f"got {n_matched + int((~frames.isnan().any(1)).sum())}"
                )
            if data is not None and past is None:
                past = aligned_values(None, None, data, frames[:n_past], what)
            return past, future

        old_inputs, inputs = split(regressors, "regressors", self.emission.n_regressors)
        old_covariates, covariates = split(covariates, "covariates", self.chain.n_covariates)
        ahead = future_inputs(model, x, data, old_covariates, covariates, times, start_covariates)
        self.times, self.inputs = ahead.index, ahead.inputs
        self.regressors, self.past = inputs.numpy(force=True), np.empty((0, 0))
        self.filter, zeros = self.chain.filter(), like.new_zeros(n_frames, self.chain.n_columns)
        self.move_scores = self.chain.graph_scores(zeros, ahead.inputs).numpy(force=True)
        if self.data is not None:
            obs = Observations.of(
                model, self.data, None, None, old_inputs, old_covariates, *ahead.past
            )
            self.filter.advance(obs.graph_scores()[0])
            if self.filter.total == -np.inf:
                raise SeqmodelsError("the sequence to continue is impossible under this model")
            self.past = model._with_presample(self.data.frames.numpy(force=True))

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Sample the future frames and their states; fewer, if the model ends the sequence.

        In `times`, the first frame in one of the `exact_states` moves to the time of entry.
        """
        chain = self.chain
        if chain.ends:  # draw a path that never ends, and then the frame at which it stops
            ends = chain.end_logits.sigmoid().numpy(force=True)
            log_continue, belief = np.log1p(-ends), self.filter.belief
            weights = chain.durations.weights(chain.log_moves())
            self.filter = ForwardFilter(chain.graph, weights.numpy(force=True))
            per_state = len(belief[1:]) // chain.n_states
            self.filter.belief = belief + np.append(0, log_continue.repeat(per_state))
        arcs = self.filter.draw(self.move_scores, 1, rng)[0]
        columns = chain.emission_columns[arcs]
        for t in np.flatnonzero(np.isin(chain.state_of(columns), chain.options.exact_states))[:1]:
            assert self.inputs is not None
            delay = self._time_since_entry(self.inputs[t], arcs[t], rng.random())
            self.times = moved_back(self.times, t, delay)
        if chain.ends:
            stops = np.append(rng.random(len(columns)) < ends[chain.state_of(columns)], True)
            columns = columns[: stops.argmax() + 1]
        regressors = self.regressors[: len(columns)]
        frames = self.emission.sample_after(self.past, columns, regressors, rng)
        return frames, chain.state_of(columns)

    def expected(self) -> tuple[Array, Array]:
        """Return the exact mean `[H, D]` and state probabilities `[H, N]` of the H future frames,
        given that the sequence does not end.
        """
        outlook, weights, states = self._predicted()
        return self.emission.forecast_frames(outlook, weights), states

    def quantiles(self, levels: Array, n_features: int) -> Array:
        """Return exact quantiles `[Q, H, D]`, for an emission that has no lags."""
        cdf = self.emission.forecast_cdf(self._predicted()[1], self.regressors)
        return invert_cdf(cdf, levels, (len(self.regressors), n_features))

    def simulate(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` futures `[count, H, D]`, given that the sequence does not end."""
        columns = self.chain.emission_columns[self.filter.draw(self.move_scores, count, rng)]
        return self.emission.sample_continuations(self.past, columns, self.regressors, rng)

    @torch.no_grad()
    def _time_since_entry(self, inputs: torch.Tensor, arc: int, level: float) -> float:
        """Return how long before a frame, with the `inputs` `[I]`, an absorbing state was entered.

        The probability of the `arc` into it, as a function of the interval, is proportional to the
        distribution function of the time of entry. That is inverted at `level`.
        """
        interval = float(inputs[-1])
        low, high, target = 0.0, interval, None
        for _ in range(2):
            grid, rows = np.linspace(low, high, N_ENTRY_TIMES), inputs.repeat(N_ENTRY_TIMES, 1)
            rows[:, -1] = torch.from_numpy(grid)
            scores = self.chain.graph_scores(rows.new_zeros(len(rows), self.chain.n_columns), rows)
            probs = scores[:, arc].double().exp().numpy(force=True)
            if target is None and probs[0] > 0:  # the sequence began in that state
                return 0.0
            target = level * probs[-1] if target is None else target
            above = np.searchsorted(probs, target).clip(1, len(grid) - 1)
            low, high = grid[above - 1], grid[above]
        return interval - (low + high) / 2

    def _predicted(self) -> tuple[ForecastInputs, Array, Array]:
        """Return the inputs of the emission's forecast, and the probabilities of its output
        distributions `[H, U]` and of the states `[H, N]`.
        """
        chain, beliefs = self.chain, [np.exp(self.filter.belief)]
        if chain.n_inputs:
            steps = [self.filter.step_matrix(scores) for scores in self.move_scores]
        else:
            steps = [self.filter.step_matrix(self.move_scores[0])] * len(self.move_scores)
        for step in steps:
            beliefs.append((mass := beliefs[-1] @ step) / mass.sum())
        columns, ahead = np.zeros(len(beliefs[0]), int), np.array(beliefs[1:])
        columns[self.filter.destination] = chain.emission_columns[self.filter.column]
        weights = ahead[:, 1:].reshape(len(ahead), chain.n_columns, -1).sum(2)
        outlook = ForecastInputs(beliefs[0], steps, columns, self.past, self.regressors)
        return outlook, weights, chain.sum_by_state(ahead)


def _checked_totals(totals: Any, n_frames: int) -> torch.Tensor:
    """Return the number of trials `[n_frames]` in each frame, from one number or one a frame."""
    values = as_table("totals", totals).flatten()
    if len(values) not in (1, n_frames):
        raise SeqmodelsError(f"expected totals for the {n_frames} new frames, got {len(values)}")
    for row in (values != values.round().clamp(0, 2**53)).nonzero()[:1, 0].tolist():
        raise SeqmodelsError(
            f"expected totals as whole numbers from 0 up, got {values[row]:g} in new frame {row}"
        )
    return values.expand(n_frames)
