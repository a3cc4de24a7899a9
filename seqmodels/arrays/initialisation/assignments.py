"""Initial assignments of frames to HMM states, from which EM is started."""

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle

import numpy as np
from numpy import ndarray as Array

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.clustering import k_means, standardised
from seqmodels.emissions.base import Emission
from seqmodels.ops.graph import NONE

WINDOWS = (12, 4, 32)  # moving-average windows in frames, used in turn
OUTLIER_DISTANCE = 2  # from the central 90% of the values, in multiples of their range
LONG_DATA = 2**13  # frames, above which moving averages are subsampled


class InitialAssignments:
    """A generator of initial alignments for EM: a state for each frame, mostly by k-means.

    If the problem `is_large`, so that trying a candidate is expensive, a near-duplicate is skipped.
    """

    def __init__(
        self, obs: Observations, emission: Emission, rng: np.random.Generator, is_large: bool
    ) -> None:
        self.obs, self.emission, self.rng, self.is_large = obs, emission, rng, is_large
        self.frames = obs.data.frames.numpy(force=True).astype(float)
        self.lengths, chain = obs.data.lengths.numpy(), obs.transitions
        self.n_states = chain.n_states
        points = emission.points_to_cluster(self.frames, rng)
        clipped = points if emission.takes_symbols else _clip_outliers(points)
        self.points = standardised(clipped)
        self.with_outliers = None if clipped is points else standardised(points)
        unknown = np.full(len(self.points), NONE)
        self.labels = unknown if obs.labels is None else obs.labels.numpy(force=True)
        self.is_ordered = chain.is_ordered

    def __iter__(self) -> Iterator[Array]:
        """Yield candidate state assignments `[F]` endlessly, the most promising first.

        If some frames are labelled, the first gives each frame the label nearest in time. If the
        states are ordered, the next cuts each sequence into equal parts. Then come clusters of
        frames, which find states that differ in mean, and clusters of local moments, which find
        states that differ in variance, dynamics or symbol frequencies. Outliers are clipped in all
        but one candidate, which can give them a state of their own.
        """
        points, n, rng, labels = self.points, self.n_states, self.rng, self.labels
        if len(known := np.flatnonzero(labels != NONE)):
            middles = (known[1:] + known[:-1]) / 2
            yield labels[known[np.searchsorted(middles, np.arange(len(labels)))]]
        if self.is_ordered:
            parts = np.concatenate([np.arange(size) * n // size for size in self.lengths])
            yield np.where(labels == NONE, parts, labels)
        if not self.emission.takes_symbols:
            yield self.cluster(points, 1)
            if self.with_outliers is not None:
                yield self.cluster(self.with_outliers, 1)
            if not self.is_large:
                yield self.cluster(points, 1)
        for window in cycle(WINDOWS):
            if self.emission_moments is not None:
                yield self.cluster(self.emission_moments, window)
            yield self.cluster(self.moments, window)
            # One k-means pass on a random projection reaches optima that converged clusters miss.
            projected = points @ rng.normal(size=(points.shape[1],) * 2)
            yield self.cluster(projected, window // 8, n_passes=1)

    def random_assignments(self) -> Iterator[Array]:
        """Yield noisier state assignments `[F]` endlessly: blocks of frames in random states,
        alternating with unconverged k-means clusters.
        """
        size, labels = len(self.points), self.labels
        for window in cycle(WINDOWS):
            states = self.rng.integers(self.n_states, size=size).repeat(window)[:size]
            yield np.where(labels == NONE, states, labels)
            yield self.cluster(self.best_moments, window, n_passes=3)

    def cluster(self, values: Array, window: int, n_passes: int = 20) -> Array:
        """Assign each frame a state `[F]` by k-means on moving averages of `values` `[F, K]`.

        Labelled frames keep their labels. Long unlabelled data is subsampled, since neighbouring
        frames have nearly the same averages.
        """
        stride = max(1, window // 2) if len(values) > LONG_DATA and self.obs.labels is None else 1
        points = self.moving_average(values, window, stride)
        clusters = k_means(points, self.n_states, self.rng, self.labels[::stride], n_passes)
        nearest = (np.arange(len(values)) + stride // 2) // stride
        return clusters[nearest.clip(max=len(points) - 1)]

    @cached_property
    def moments(self) -> Array:
        """Per-frame features `[F, K]` whose moving averages reflect level, spread and rate of
        change.

        They are the standardised frames, their magnitudes, and the magnitudes of their differences.
        For symbols, they are only the encoded symbols.
        """
        if self.emission.takes_symbols:
            return self.points
        steps = np.diff(self.points, axis=0, prepend=self.points[:1])
        return np.hstack([self.points, standardised(np.abs(np.hstack([self.points, steps])))])

    @cached_property
    def emission_moments(self) -> Array | None:
        """Per-frame features `[F, K]` that the emission proposes for clustering, or None."""
        return self.emission.moments_to_cluster(self.frames, self.lengths)

    @property
    def best_moments(self) -> Array:
        """Per-frame features `[F, K]` for k-means: the emission's own, or else `self.moments`."""
        return self.moments if self.emission_moments is None else self.emission_moments

    def split_merge_proposals(self) -> Iterator[Array]:
        """Yield assignments `[F]` that merge the model's two most confused states and split
        another, trying the largest states first.
        """
        probs = self.obs.posteriors().numpy(force=True)
        sizes = probs.sum(0) + 1e-3
        overlap = np.tril(probs.T @ probs + 1e-3, -1) / np.minimum.outer(sizes, sizes)
        freed, merged = np.unravel_index(overlap.argmax(), overlap.shape)
        states = np.where(probs.argmax(1) == freed, merged, probs.argmax(1))
        points = self.moving_average(self.points, 2)
        for state in np.argsort(-np.bincount(states)):
            if state != merged and (members := states == state).any():
                proposal = states.copy()
                proposal[members] = np.where(k_means(points[members], 2, self.rng), freed, state)
                yield proposal

    @property
    def are_exchangeable(self) -> bool:
        """Whether states can be permuted: no frame is labelled and no transition is forbidden."""
        return self.obs.labels is None and not self.is_ordered

    def are_similar(self, first: Array, second: Array) -> bool:
        """Return whether two alignments of frames to states agree on over 95% of the frames.

        States may be renumbered, unless forbidden transitions give them an order.
        """
        n = self.n_states
        table = np.bincount(first * n + second, minlength=n * n).reshape(n, n)
        if self.is_ordered:
            return table.trace() > 0.95 * len(first)
        return min(table.max(0).sum(), table.max(1).sum()) > 0.95 * len(first)

    def moving_average(self, values: Array, window: int, stride: int = 1) -> Array:
        """Return centred moving averages of `values` `[F, K]` at every `stride`-th frame.

        A window never crosses a boundary between sequences.
        """
        if window < 2:
            return values
        rows, ends = np.arange(len(values)), self.lengths.cumsum().repeat(self.lengths)
        low = np.maximum(rows - window // 2, ends - self.lengths.repeat(self.lengths))
        high = np.minimum(rows + window // 2 + 1, ends)
        low, high = low[::stride], high[::stride]
        sums = np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])
        return (sums[high] - sums[low]) / (high - low)[:, None].astype(values.dtype)


def _clip_outliers(points: Array) -> Array:
    """Clip the far outliers of each column of `points` `[F, K]`; return `points` if it has none."""
    sample = points[:: 1 + len(points) // 1024]
    ranked, counts = np.sort(sample, 0), (~np.isnan(sample)).sum(0)  # NaN is sorted last
    low, high = np.take_along_axis(ranked, np.outer([0.05, 0.95], counts - 1).astype(int), 0)
    margin = np.where(high > low, OUTLIER_DISTANCE * (high - low), np.nan)
    outside = (points < low - margin) | (points > high + margin)
    return np.where(outside, points.clip(low, high), points) if outside.any() else points
