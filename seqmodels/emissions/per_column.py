"""A distribution of its own for each feature. Given the state, the features are independent."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import once_per_batch
from seqmodels.emissions.tables import Table


class PerColumn(Emission):
    """`parts[d]` scores feature `d`. Its tables begin with `names[d]`, as in `step_means`."""

    def __init__(self, parts: Sequence[Emission], names: Sequence[str]) -> None:
        super().__init__()
        self.parts: Sequence[Emission] = nn.ModuleList(parts)  # type: ignore[assignment]
        self.names, self.n_columns = list(names), parts[0].n_columns

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        first, *others = (part(own, lengths, active) for part, own in self._pairs(x, lengths))
        return sum(others, first)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return _joined(
            [p.statistics(own, lengths, posteriors) for p, own in self._pairs(x, lengths)]
        )

    def statistics_of(self, other: Self) -> Statistics:
        return _joined([a.statistics_of(b) for a, b in zip(self.parts, other.parts, strict=True)])

    def update(self, statistics: Statistics) -> None:
        for d, part in enumerate(self.parts):
            own = {k: sums for k, sums in statistics.items() if k.startswith(f"{d}.")}
            part.update({name.partition(".")[2]: sums for name, sums in own.items()})

    def tables(self) -> dict[str, Table]:
        return {
            f"{column}_{name}": table
            for column, part in zip(self.names, self.parts, strict=True)
            for name, table in part.tables().items()
        }

    def with_gaps(self) -> Emission:
        return PerColumn([part.with_gaps() for part in self.parts], self.names)

    def labelled_columns(self, n_features: int) -> list[int]:
        return [d for d, part in enumerate(self.parts) if part.takes_labels]

    def location_parameters(self) -> list[Tensor]:
        return [value for part in self.parts for value in part.location_parameters()]

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        for part, own in zip(self.parts, frames.split(1, 1), strict=True):
            part.start_for(own, kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.hstack(
            [p.points_to_cluster(frames[:, [d]], rng) for d, p in enumerate(self.parts)]
        )

    def posteriors_of_guess(self, columns: Tensor) -> Tensor:
        """A little soft, so that no state begins without some value of a discrete feature."""
        return 0.98 * super().posteriors_of_guess(columns) + 0.02 / self.n_columns

    def finish_start(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        for d, part in enumerate(self.parts):
            part.finish_start(frames[:, [d]], states, rng)

    def collapsed_states(self) -> list[int]:
        return sorted({state for part in self.parts for state in part.collapsed_states()})

    def reorder(self, order: list[int]) -> None:
        for part in self.parts:
            part.reorder(order)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return np.column_stack([part.sample(states, rng) for part in self.parts]).astype(float)

    def mean_under(self, weights: Tensor) -> Tensor:
        """A column of symbols gets the likeliest one."""
        means = [(part.mean_under(weights), part.takes_symbols) for part in self.parts]
        return torch.cat([m.argmax(-1, True).to(m) if symbols else m for m, symbols in means], -1)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        pairs = self._pairs(x, lengths)
        return torch.cat([part.tail_probabilities(own, lengths, weights) for part, own in pairs], 2)

    def _pairs(self, x: Tensor, lengths: Tensor) -> Iterator[tuple[Emission, Tensor]]:
        return zip(self.parts, self._columns(x, lengths), strict=True)

    @once_per_batch
    def _columns(self, x: Tensor, lengths: Tensor) -> list[Tensor]:
        if x.shape[2] != len(self.parts):
            raise SeqmodelsError(f"expected {len(self.parts)} features a frame, got {x.shape[2]}")
        return [column.contiguous() for column in x.split(1, 2)]


def _joined(each: list[Statistics]) -> Statistics:
    return {f"{d}.{name}": sums for d, own in enumerate(each) for name, sums in own.items()}
