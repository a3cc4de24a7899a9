"""Optional emission methods for initialisation, sampling, forecasts and diagnostics.

They are used by `seqmodels.HMM`, which is fitted directly to NumPy arrays or DataFrames. Each
method has a default, or raises an error that says the emission lacks it. A new distribution is
therefore one class, and no other code needs to know its type.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table, reorder_states

if TYPE_CHECKING:
    from seqmodels.ops.cpu.frame_kernel import FrameKernel


class ForecastInputs(NamedTuple):
    """The inputs to a forecast of H frames by an HMM whose state graph has S states.

    Attributes:
        belief: The state probabilities `[S]` at the last observed frame.
        steps: The H transition matrices `[S, S]` of the forecast.
        columns: The index `[S]` of each state's output distribution (its pdf-id).
        past: The observed frames `[t, D]`.
        regressors: The exogenous regressors `[H, E]` of the forecast frames.
    """

    belief: Array
    steps: Iterable[Array]
    columns: Array
    past: Array
    regressors: Array


class ArrayInterface:
    """The optional methods of an emission for initialisation, sampling, forecasts and diagnostics.

    Attributes:
        n_regressors: The number E of exogenous values that follow each frame's D features. The
            density is conditional on them.
        accepts_gaps: Whether `forward` and `statistics` accept NaN as a missing value.
        takes_symbols: Whether a frame is one symbol, so that the constructor's second argument is
            the size of the alphabet instead of the number of features.
        takes_labels: Whether the input may be strings or categories instead of numbers.
        is_discrete: Whether the values are whole numbers, with a mass function for a density.
        has_totals: Whether the density is conditional on the sum of a frame's features.
        n_required_features: The number of features, if only one number is possible; otherwise 0.
        is_compiled: Whether, on a CPU, the work on each frame is done by Numba kernels.
    """

    n_columns: int
    n_regressors = 0
    accepts_gaps = False
    takes_symbols = False
    takes_labels = False
    is_discrete = False
    has_totals = False
    n_required_features = 0
    is_compiled = False

    def tables(self) -> dict[str, Table]:
        """Describe the parameters in their natural form, such as variances instead of their logs.

        An `HMM` uses these descriptions to read, set, freeze and print the parameters by name.

        Returns:
            A `Table` for each name, in an order in which they can be set. By default it is empty.
        """
        return {}

    def derived_tables(self) -> dict[str, Table]:
        """Return further named functions of the parameters for which to report standard errors."""
        return {}

    def frame_kernel(self, x: Tensor, lengths: Tensor) -> "FrameKernel | None":
        """Return compiled code for a batch's `forward` and `statistics`, or by default None.

        Inference does not use it for a subclass that overrides one of those two but not this.
        """
        return None

    def n_past_frames(self) -> int:
        """Return the longest lag: how many frames back a frame's score can depend."""
        return max(getattr(self, "lags", ()), default=0)

    def with_gaps(self) -> Any:
        """Return this emission, or a wrapper around it, that accepts NaN as a missing value."""
        if not self.accepts_gaps:
            raise SeqmodelsError(
                f"the sequences have missing values (NaN), which the {type(self).__name__} "
                "emission cannot score; fill them in, or cut the sequences at the gaps"
            )
        return self

    def with_totals(self, totals: Tensor) -> Any:
        """Return a copy that samples or forecasts T frames of counts with these `totals` `[T]`."""
        raise SeqmodelsError("totals are for a multinomial or binomial emission")

    def labelled_columns(self, n_features: int) -> list[int]:
        """Return the indices of the features that may be given as strings or categories."""
        return list(range(n_features)) if self.takes_labels else []

    def location_parameters(self) -> list[Tensor]:
        """Return the parameters, such as means, whose values distinguish the states.

        If there are none, `fit` skips initialisation and starts from the current parameters.
        """
        return []

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        """Set variance floors and initial parameters from all training frames `[N, D + E]`.

        `kept` lists the parameters that the caller will restore to their earlier values.
        """

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        """Transform frames `[N, D + E]` into points `[N, K]` for initialisation by clustering.

        Points should be close if their frames probably share a state. NaN marks a missing value.
        """
        return frames

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array | None:
        """Return per-frame features `[N, K]` whose moving averages k-means clusters into states.

        This is for initialising EM. None, the default, means that features derived from
        `points_to_cluster` are sufficient.
        """
        return None

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        """Convert the frames' initial states `[N]` to posteriors `[N, U]` for the first M-step."""
        weights = columns.new_zeros((len(columns), self.n_columns), dtype=torch.float64)
        return weights.scatter_(1, columns[:, None], 1)

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Adjust the parameters after the initial M-step, for example to separate components.

        `frames` `[N, D + E]` are the training frames, and `states` `[N]` their initial states.
        """

    def collapsed_states(self) -> list[int]:
        """Return the states whose variance is at its floor, where the likelihood has no maximum."""
        return []

    def prior_statistics(self, other: Any) -> dict[str, Tensor]:
        """Compute the expected sufficient statistics of one frame per state drawn from `other`.

        `other` is an emission of the same type and shape. MAP estimation adds a multiple of these
        statistics to the data's.
        """
        self._lacks("prior_statistics")

    def split(self, targets: Tensor) -> None:
        """Add mixture components by splitting existing ones, in place.

        Args:
            targets: The number of components `[U]` that each state should have.

        Raises:
            SeqmodelsError: Unless the emission is a Gaussian mixture or overrides this method.
        """
        raise SeqmodelsError(f"only Gaussians can be split, got {type(self).__name__}")

    def reorder(self, order: list[int]) -> None:
        """Permute the states in place: state `i` gets the parameters of state `order[i]`."""
        reorder_states(self.tables() or self._lacks("reorder"), order)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        """Draw one frame from the distribution of each given state.

        Args:
            states: State indices `[T]`.
            rng: The NumPy random generator to draw from.

        Returns:
            A NumPy array of frames `[T, D]`, or of symbols `[T]`.

        Raises:
            SeqmodelsError: If the subclass does not implement sampling.
        """
        self._lacks("sample")

    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw frames `[T, D]` for `states` `[T]` that continue the frames `past` `[t, D]`.

        `regressors` `[T, E]` are the exogenous inputs of the new frames.
        """
        return self.sample(states, rng)

    def sample_continuations(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw frames `[P, T, D]` as `sample_after` does, for each of P state paths `[P, T]`."""
        if self.n_past_frames():
            return np.stack([self.sample_after(past, path, regressors, rng) for path in states])
        frames = self.sample_after(past, states.ravel(), np.tile(regressors, (len(states), 1)), rng)
        return frames.reshape(*states.shape, -1)

    def expected(self) -> Tensor:
        """Compute the mean of each state's distribution, which `forecast` and `fitted` need.

        Returns:
            Mean frames `[U, D]`, or symbol probabilities `[U, V]` for an alphabet of V symbols.

        Raises:
            SeqmodelsError: If the subclass does not implement it.
        """
        self._lacks("expected")

    def weighted_mean(self, weights: Tensor) -> Tensor:
        """Compute the mean frame `[..., D]` under the state probabilities `weights` `[..., U]`."""
        means = self.expected()
        return weights.to(means) @ means

    def forecast_frames(self, outlook: ForecastInputs, weights: Array) -> Array:
        """Compute the means `[H, D]` of the next H frames from state probabilities `[H, U]`."""
        return self.weighted_mean(torch.from_numpy(weights)[:, None])[:, 0].numpy(force=True)

    def forecast_cdf(self: Any, weights: Array, regressors: Array) -> Callable[[Array], Array]:
        """Return the function from values `[Q, H, D]` to their cumulative probabilities.

        The H frames have the state probabilities `weights` `[H, U]` and the `regressors` `[H, E]`.
        The default suits continuous values that do not depend on past frames.
        """
        like = next(self.parameters())

        def cdf(x: Array) -> Array:
            frames = np.dstack([x, np.broadcast_to(regressors, (len(x), *regressors.shape))])
            lengths, mix = torch.full((len(x),), x.shape[1]), torch.tensor(weights).to(like)
            tails = self.tail_probabilities(
                torch.from_numpy(frames).to(like), lengths, mix.expand(len(x), -1, -1)
            )
            return tails[..., 0].numpy(force=True)

        return cdf

    def bin_probabilities(self: Any, edges: Array, weights: Array, regressors: Array) -> Array:
        """Return each feature's probability `[Q - 1, H, D]` of lying between successive `edges`.

        The other arguments are those of `forecast_cdf`.
        """
        values = np.multiply.outer(edges, np.ones((len(weights), self.n_features)))
        return np.diff(self.forecast_cdf(weights, regressors)(values), axis=0)

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Predict each frame's mean `[B, T, D]` from its past and state weights `[B, T, U]`."""
        return self.weighted_mean(weights)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Compute the probabilities `[B, T, D, 2]` of a value below, and above, each value of `x`.

        They are conditional on earlier frames, and averaged over states with `weights`
        `[B, T, U]`. Each tail includes half of any mass at the value itself. A missing value
        gives NaN.
        """
        self._lacks("tail_probabilities")

    def _lacks(self, method: str) -> NoReturn:
        """Raise the error for an optional method that this emission does not implement."""
        raise SeqmodelsError(f"this needs a method `{method}`, which {type(self).__name__} lacks")
