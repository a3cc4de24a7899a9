"""An emission with a separate distribution for each feature, independent given the state."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.tables import Table


class PerFeature(Emission):
    """A product of one-dimensional emissions, one for each feature.

    Args:
        parts: The emissions. `parts[d]` scores feature `d`.
        names: The features' names, which prefix the parameter names, as in `step_means`.
    """

    def __init__(self, parts: Sequence[Emission], names: Sequence[str]) -> None:
        super().__init__()
        self.parts: Sequence[Emission] = nn.ModuleList(parts)  # type: ignore[assignment]
        self.names, self.n_columns = list(names), parts[0].n_columns

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        first, *others = (part(values, lengths, active) for part, values in self._pairs(x, lengths))
        return sum(others, first)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return _merge([p.statistics(v, lengths, posteriors) for p, v in self._pairs(x, lengths)])

    def prior_statistics(self, other: Self) -> Statistics:
        return _merge([a.prior_statistics(b) for a, b in zip(self.parts, other.parts, strict=True)])

    def update(self, statistics: Statistics) -> None:
        for d, part in enumerate(self.parts):
            selected = {k: sums for k, sums in statistics.items() if k.startswith(f"{d}.")}
            part.update({name.partition(".")[2]: sums for name, sums in selected.items()})

    def tables(self) -> dict[str, Table]:
        return {
            f"{column}_{name}": table
            for column, part in zip(self.names, self.parts, strict=True)
            for name, table in part.tables().items()
        }

    def with_gaps(self) -> Emission:
        return PerFeature([part.with_gaps() for part in self.parts], self.names)

    def labelled_columns(self, n_features: int) -> list[int]:
        return [d for d, part in enumerate(self.parts) if part.takes_labels]

    def location_parameters(self) -> list[Tensor]:
        return [value for part in self.parts for value in part.location_parameters()]

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        for part, values in zip(self.parts, frames.split(1, 1), strict=True):
            part.initialise_from_frames(values, kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        points = [part.points_to_cluster(frames[:, [d]], rng) for d, part in enumerate(self.parts)]
        return np.hstack(points)

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        """Convert initial states `[N]` into slightly smoothed one-hot posteriors `[N, U]`.

        Smoothing keeps every value of a discrete feature possible in every state.
        """
        return 0.98 * super().initial_posteriors(columns) + 0.02 / self.n_columns

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        for d, part in enumerate(self.parts):
            part.finish_initialisation(frames[:, [d]], states, rng)

    def collapsed_states(self) -> list[int]:
        return sorted({state for part in self.parts for state in part.collapsed_states()})

    def reorder(self, order: list[int]) -> None:
        for part in self.parts:
            part.reorder(order)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return np.column_stack([part.sample(states, rng) for part in self.parts]).astype(float)

    def weighted_mean(self, weights: Tensor) -> Tensor:
        """Compute the mean frame `[..., D]` under state probabilities `[..., U]`.

        A categorical feature gets its most probable symbol instead of a mean.
        """
        means = [(part.weighted_mean(weights), part.takes_symbols) for part in self.parts]
        return torch.cat([m.argmax(-1, True).to(m) if symbols else m for m, symbols in means], -1)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        tails = [p.tail_probabilities(v, lengths, weights) for p, v in self._pairs(x, lengths)]
        return torch.cat(tails, 2)

    @once_per_batch
    def _pairs(self, x: Tensor, lengths: Tensor) -> list[tuple[Emission, Tensor]]:
        """Pair each feature's emission with that feature's values `[B, T, 1]` from `[B, T, D]`."""
        if x.shape[2] != len(self.parts):
            raise SeqmodelsError(f"expected {len(self.parts)} features a frame, got {x.shape[2]}")
        return list(zip(self.parts, map(Tensor.contiguous, x.split(1, 2)), strict=True))


def _merge(parts: list[Statistics]) -> Statistics:
    """Merge the features' statistics into one dictionary, with keys such as "0.sums"."""
    return {f"{d}.{name}": sums for d, part in enumerate(parts) for name, sums in part.items()}
