"""What an HMM on arrays asks of its emission, beyond scores and EM.

Each method has a default, or says that the emission lacks it. So a new distribution is one class,
and nothing else needs to know its type.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table, reorder_states


class Outlook(NamedTuple):
    """What is known before H more frames, over a graph of S states."""

    belief: Array  # [S], the states' probabilities now
    steps: Iterable[Array]  # H matrices [S,S] of the probabilities of moves
    columns: Array  # [S], the column that each state reads
    past: Array  # [t,D], the frames so far
    regressors: Array  # [H,E]


class OnArrays:
    n_columns: int
    n_regressors = 0  # values that follow each frame's features, and are given, not scored
    accepts_gaps = False  # whether `forward` and `statistics` take NaN for a missing value
    takes_symbols = False  # whether a frame is one symbol, and the width is that of an alphabet
    takes_labels = False  # whether values may come as letters or categories

    def tables(self) -> dict[str, Table]:
        """The parameters by name, in an order in which they can be written."""
        return {}

    def n_past_frames(self) -> int:
        """How many earlier frames a score depends on."""
        return max(getattr(self, "lags", ()), default=0)

    def with_gaps(self) -> Any:
        """This emission, or one with its parameters, that takes NaN for a missing value."""
        if not self.accepts_gaps:
            raise SeqmodelsError(
                f"the sequences have missing values (NaN), which the {type(self).__name__} "
                "emission cannot score; fill them in, or cut the sequences at the gaps"
            )
        return self

    def labelled_columns(self, n_features: int) -> list[int]:
        """The features whose values may come as letters or categories."""
        return list(range(n_features)) if self.takes_labels else []

    def location_parameters(self) -> list[Tensor]:
        """The parameters [N,...] that tell states apart. With none, `fit` seeks no start."""
        return []

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        """Take floors and first values from all frames [N,D+E]. The caller restores `kept`."""

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        """Frames [N,D+E] as points [N,K] that are near each other if their states are likely to
        be the same. NaN marks a gap."""
        return frames

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array | None:
        """Terms [N,K] whose local averages tell states apart, if the points' own are not enough."""
        return None

    def posteriors_of_guess(self, columns: Tensor) -> Tensor:
        """The weights [N,U] for the first M-step, from a guess at each frame's column [N]."""
        weights = columns.new_zeros((len(columns), self.n_columns), dtype=torch.float64)
        return weights.scatter_(1, columns[:, None], 1)

    def finish_start(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Do what that M-step cannot, such as moving a mixture's components apart."""

    def collapsed_states(self) -> list[int]:
        """The states whose spread is at its floor, where the likelihood has no maximum."""
        return []

    def statistics_of(self, other: Any) -> dict[str, Tensor]:
        """What one frame a state, drawn from `other`, is expected to add."""
        self._lacks("statistics_of")

    def split(self, targets: Tensor) -> None:
        """Grow each state to `targets` [U] components."""
        raise SeqmodelsError(f"only Gaussians can be split, got {type(self).__name__}")

    def reorder(self, order: list[int]) -> None:
        """Give state `i` the parameters that state `order[i]` had."""
        reorder_states(self.tables() or self._lacks("reorder"), order)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        """Frames [T,D], or symbols [T], for the states [T]."""
        self._lacks("sample")

    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        """`sample` for frames that follow `past` [t,D], under `regressors` [T,E]."""
        return self.sample(states, rng)

    def expected(self) -> Tensor:
        """Each state's mean frame [U,D], or its symbols' probabilities [U,V]."""
        self._lacks("expected")

    def mean_under(self, weights: Tensor) -> Tensor:
        """The mean frame [...,D] if the states have these probabilities [...,U]."""
        means = self.expected()
        return weights.to(means) @ means

    def forecast_frames(self, outlook: Outlook, weights: Array) -> Array:
        """The means [H,D] of the next frames, whose columns have these probabilities [H,U]."""
        return self.mean_under(torch.from_numpy(weights)).numpy(force=True)

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Each frame's mean [B,T,D], given those before it and its states' `weights` [B,T,U]."""
        return self.mean_under(weights)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """The probabilities [B,T,D,2] of a value below, and above, each one of `x`, given the same.

        Each has half the probability of the value itself. They are NaN for a gap.
        """
        self._lacks("tail_probabilities")

    def _lacks(self, method: str) -> NoReturn:
        raise SeqmodelsError(f"this needs a method `{method}`, which {type(self).__name__} lacks")
