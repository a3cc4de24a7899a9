"""Guesses at which state each frame is in."""

from collections.abc import Iterator
from functools import cached_property
from itertools import cycle

import numpy as np
from numpy import ndarray as Array

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.clustering import k_means, standardised
from seqmodels.emissions.base import Emission
from seqmodels.ops.graph import NONE

WINDOWS = (12, 4, 32)  # frames over which local moments are averaged, for successive guesses
LONG = 2**13  # frames


class Guesses:
    """Each guess is a state [N] for every frame. If trying one `is_costly`, fewer are alike."""

    def __init__(
        self, seen: Observations, emission: Emission, rng: np.random.Generator, is_costly: bool
    ) -> None:
        self.seen, self.emission, self.rng, self.is_costly = seen, emission, rng, is_costly
        self.frames = seen.data.frames.numpy(force=True).astype(float)
        self.lengths, chain = seen.data.lengths.numpy(), seen.transitions
        self.n_states = chain.n_states
        self.points = standardised(emission.points_to_cluster(self.frames, rng))
        # Zeros among the transitions give the states an order.
        self.is_ordered = not chain.max_duration and bool(chain.logits.isinf().any())

    def __iter__(self) -> Iterator[Array]:
        """Without end.

        Clusters of frames find states that differ in their means. Clusters of local moments find
        those that differ in spread, in dynamics or in how often a symbol comes. Before them come
        the nearest label in time, and equal parts of each sequence if the states have an order.
        """
        points, n, rng, given = self.points, self.n_states, self.rng, self.seen.labels
        labels = np.full(len(points), NONE) if given is None else given.numpy(force=True)
        if len(known := np.flatnonzero(labels != NONE)):
            middles = (known[1:] + known[:-1]) / 2
            yield labels[known[np.searchsorted(middles, np.arange(len(labels)))]]
        if self.is_ordered:
            parts = np.concatenate([np.arange(size) * n // size for size in self.lengths])
            yield np.where(labels == NONE, parts, labels)
        if not self.emission.takes_symbols:
            for _ in range(1 if self.is_costly else 2):
                yield self.clustered(points, 1, labels)
        for window in cycle(WINDOWS):
            if self.own_moments is not None:
                yield self.clustered(self.own_moments, window, labels)
            yield self.clustered(self.moments, window, labels)
            # Clusters along random directions, left rough, reach optima that the tidy ones miss.
            turned = points @ rng.normal(size=(points.shape[1],) * 2)
            yield self.clustered(turned, window // 8, labels, n_passes=1)

    def rough(self) -> Iterator[Array]:
        """Without end: stretches of several lengths in states drawn at random, and clusters."""
        size, given = len(self.points), self.seen.labels
        labels = np.full(size, NONE) if given is None else given.numpy(force=True)
        for window in cycle(WINDOWS):
            drawn = self.rng.integers(self.n_states, size=size).repeat(window)[:size]
            yield np.where(labels == NONE, drawn, labels)
            moments = self.moments if self.own_moments is None else self.own_moments
            yield self.clustered(moments, window, labels, n_passes=3)

    def clustered(self, values: Array, window: int, labels: Array, n_passes: int = 20) -> Array:
        """By moving averages. Neighbours in long data have nearly the same, and share a cluster."""
        stride = max(1, window // 2) if len(values) > LONG and self.seen.labels is None else 1
        points = self.smoothed(values, window, stride)
        clusters = k_means(points, self.n_states, self.rng, labels[::stride], n_passes)
        return clusters[
            ((np.arange(len(values)) + stride // 2) // stride).clip(max=len(points) - 1)
        ]

    @cached_property
    def moments(self) -> Array:
        if self.emission.takes_symbols:
            return self.points
        steps = np.diff(self.points, axis=0, prepend=self.points[:1])
        return np.hstack([self.points, standardised(np.abs(np.hstack([self.points, steps])))])

    @cached_property
    def own_moments(self) -> Array | None:
        return self.emission.moments_to_cluster(self.frames, self.lengths)

    def reshuffled(self) -> Iterator[Array]:
        """Guesses that merge the model's two most confused states, and split one of the others."""
        shares = self.seen.posteriors().numpy(force=True)
        sizes = shares.sum(0) + 1e-3
        overlap = np.tril(shares.T @ shares + 1e-3, -1) / np.minimum.outer(sizes, sizes)
        freed, merged = np.unravel_index(overlap.argmax(), overlap.shape)
        states = np.where(shares.argmax(1) == freed, merged, shares.argmax(1))
        points = self.smoothed(self.points, 2)
        for state in np.argsort(-np.bincount(states)):
            if state != merged and (own := states == state).any():
                guess = states.copy()
                guess[own] = np.where(k_means(points[own], 2, self.rng), freed, state)
                yield guess

    @property
    def can_rename(self) -> bool:
        """Whether any state may take another's frames."""
        return self.seen.labels is None and not self.is_ordered

    def alike(self, first: Array, second: Array) -> bool:
        """Whether two guesses agree on nearly every frame, whatever they call the states."""
        n = self.n_states
        table = np.bincount(first * n + second, minlength=n * n).reshape(n, n)
        if self.is_ordered:
            return table.trace() > 0.95 * len(first)
        return min(table.max(0).sum(), table.max(1).sum()) > 0.95 * len(first)

    def smoothed(self, values: Array, window: int, stride: int = 1) -> Array:
        """Moving averages that keep within each sequence, at one frame in `stride`."""
        if window < 2:
            return values
        rows, ends = np.arange(len(values)), self.lengths.cumsum().repeat(self.lengths)
        low = np.maximum(rows - window // 2, ends - self.lengths.repeat(self.lengths))
        high = np.minimum(rows + window // 2 + 1, ends)
        low, high = low[::stride], high[::stride]
        sums = np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])
        return (sums[high] - sums[low]) / (high - low)[:, None].astype(values.dtype)
