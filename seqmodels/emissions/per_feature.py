"""An emission with a separate distribution for each feature, independent given the state."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.array_interface import ForecastInputs
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.tables import Table


class PerFeature(Emission):
    """A product of emissions, each of one feature, or of several if it counts their outcomes.

    Any regressors follow the features, and every emission receives them all.

    Args:
        parts: The emissions, in the order of the features that they score.
        names: The features' names. That of each part's first feature prefixes its parameter names,
            as in `step_means`.

    Attributes:
        spans: The slice of the features that each part scores.
    """

    def __init__(self, parts: Sequence[Emission], names: Sequence[str]) -> None:
        super().__init__()
        self.parts: Sequence[Emission] = nn.ModuleList(parts)  # type: ignore[assignment]
        self.names, self.n_columns = list(names), parts[0].n_columns
        self.n_regressors = parts[0].n_regressors
        widths: Any = (part.n_features if part.has_totals else 1 for part in parts)
        self.spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    def part_of(self, d: int) -> tuple[Any, slice]:
        """Return the emission that scores feature `d`, and the slice of all its features."""
        return next(pair for pair in zip(self.parts, self.spans, strict=True) if d < pair[1].stop)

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
        return self._prefixed([part.tables() for part in self.parts])

    def derived_tables(self) -> dict[str, Table]:
        return self._prefixed([part.derived_tables() for part in self.parts])

    def with_gaps(self) -> Emission:
        return PerFeature([part.with_gaps() for part in self.parts], self.names)

    def labelled_columns(self, n_features: int) -> list[int]:
        return [d for d in range(len(self.names)) if self.part_of(d)[0].takes_labels]

    def with_totals(self, totals: Tensor) -> Any:
        if not any(part.has_totals for part in self.parts):
            return super().with_totals(totals)
        parts, view = [p.with_totals(totals) if p.has_totals else p for p in self.parts], copy(self)
        vars(view)["_modules"] = {"parts": nn.ModuleList(parts)}
        return view

    def location_parameters(self) -> list[Tensor]:
        return [value for part in self.parts for value in part.location_parameters()]

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        for d, part in enumerate(self.parts):
            part.initialise_from_frames(frames[:, self._inputs(d)], kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        parts = enumerate(self.parts)
        return np.hstack([p.points_to_cluster(frames[:, self._inputs(d)], rng) for d, p in parts])

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array | None:
        parts = enumerate(self.parts)
        moments: Any = [p.moments_to_cluster(frames[:, self._inputs(d)], lengths) for d, p in parts]
        return np.hstack(moments) if self.n_regressors else None

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        """Convert initial states `[N]` into slightly smoothed one-hot posteriors `[N, U]`.

        Smoothing keeps every value of a discrete feature possible in every state.
        """
        return 0.98 * super().initial_posteriors(columns) + 0.02 / self.n_columns

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        for d, part in enumerate(self.parts):
            part.finish_initialisation(frames[:, self._inputs(d)], states, rng)

    def collapsed_states(self) -> list[int]:
        return sorted({state for part in self.parts for state in part.collapsed_states()})

    def reorder(self, order: list[int]) -> None:
        for part in self.parts:
            part.reorder(order)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return np.column_stack([part.sample(states, rng) for part in self.parts]).astype(float)

    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        drawn = [part.sample_after(past, states, regressors, rng) for part in self.parts]
        return np.column_stack(drawn).astype(float)

    def forecast_frames(self, outlook: ForecastInputs, weights: Array) -> Array:
        means = [torch.from_numpy(part.forecast_frames(outlook, weights)) for part in self.parts]
        return self._joined(means).numpy()

    def forecast_cdf(self, weights: Array, regressors: Array) -> Callable[[Array], Array]:
        cdfs = [part.forecast_cdf(weights, regressors) for part in self.parts]
        return lambda x: np.dstack(
            [cdf(x[..., span]) for cdf, span in zip(cdfs, self.spans, strict=True)]
        )

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        pairs = self._pairs(x, lengths)
        return self._joined([part.fitted_frames(v, lengths, weights) for part, v in pairs])

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        tails = [p.tail_probabilities(v, lengths, weights) for p, v in self._pairs(x, lengths)]
        return torch.cat(tails, 2)

    def _joined(self, means: list[Tensor]) -> Tensor:
        """Join the features' means. A categorical feature gets its most probable symbol."""
        pairs = zip(means, self.parts, strict=True)
        return torch.cat([m.argmax(-1, True).to(m) if p.takes_symbols else m for m, p in pairs], -1)

    def _prefixed(self, tables: list[dict[str, Table]]) -> dict[str, Table]:
        pairs = zip((self.names[span.start] for span in self.spans), tables, strict=True)
        return {f"{column}_{name}": v for column, named in pairs for name, v in named.items()}

    def _inputs(self, d: int) -> list[int]:
        """Return the indices in a frame of the features of `parts[d]` and of the regressors."""
        width = len(self.names)
        return [*range(width)[self.spans[d]], *range(width, width + self.n_regressors)]

    @once_per_batch
    def _pairs(self, x: Tensor, lengths: Tensor) -> list[tuple[Emission, Tensor]]:
        """Pair each part with its own features and the regressors, from `[B, T, D + E]`."""
        if x.shape[2] != (width := len(self.names) + self.n_regressors):
            raise SeqmodelsError(f"expected {width} features a frame, got {x.shape[2]}")
        return [(part, x[..., self._inputs(d)]) for d, part in enumerate(self.parts)]


def _merge(parts: list[Statistics]) -> Statistics:
    """Merge the features' statistics into one dictionary, with keys such as "0.sums"."""
    return {f"{d}.{name}": sums for d, part in enumerate(parts) for name, sums in part.items()}
