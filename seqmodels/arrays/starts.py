"""First guesses at which state each frame is in, and parameters made from such a guess."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.arrays.evidence import Evidence
from seqmodels.data.arrays import Sequences
from seqmodels.emissions.discrete import Categorical, Poisson
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.ops.clustering import k_means
from seqmodels.ops.graph import NONE

WINDOWS = (12, 4, 32)  # frames over which local moments are averaged, for successive guesses


def guesses(evidence: Evidence, emission: Any, rng: np.random.Generator) -> Iterator[Array]:
    """States [N] for the frames, without end.

    Clusters of frames find states that differ in their means. Clusters of local moments find those
    that differ in spread, in dynamics or in how often a symbol comes. Before them come the nearest
    label in time, and equal parts of each sequence if zeros among the transitions order the states.
    """
    data, n_states = evidence.data, emission.n_columns
    points = moments = _points(evidence, emission, rng)
    labels = (
        np.full(len(points), NONE) if evidence.labels is None else evidence.labels.numpy(force=True)
    )
    if len(known := np.flatnonzero(labels != NONE)):
        yield labels[known[np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(len(labels)))]]
    if _is_ordered(evidence):
        parts = np.concatenate([np.arange(n) * n_states // n for n in data.lengths.tolist()])
        yield np.where(labels == NONE, parts, labels)
    if not isinstance(emission, Categorical):
        yield k_means(points, n_states, rng, labels)
        yield k_means(points, n_states, rng, labels)
        steps = np.diff(points, axis=0, prepend=points[:1])
        moments = np.hstack([points, _standardised(np.abs(points)), _standardised(np.abs(steps))])
    for window in cycle(WINDOWS):
        yield k_means(_smoothed(moments, window, data), n_states, rng, labels)
        # Clusters along random directions, left rough, reach optima that the tidy ones miss.
        turned = points @ rng.normal(size=(points.shape[1],) * 2)
        yield k_means(_smoothed(turned, window // 8, data), n_states, rng, labels, n_passes=1)


def reshuffled(evidence: Evidence, emission: Any, rng: np.random.Generator) -> Iterator[Array]:
    """Guesses that merge the model's two most confused states, and split one of the others.

    This mends the commonest bad optimum: two states on one regime, and one state on two.
    """
    if emission.n_columns < 3 or evidence.labels is not None or _is_ordered(evidence):
        return
    shares = evidence.posteriors().numpy(force=True)
    overlap = np.tril(shares.T @ shares + 1e-3, -1) / np.minimum.outer(*[shares.sum(0) + 1e-3] * 2)
    freed, merged = np.unravel_index(overlap.argmax(), overlap.shape)
    states = np.where(shares.argmax(1) == freed, merged, shares.argmax(1))
    points = _smoothed(_points(evidence, emission, rng), 2, evidence.data)
    for state in np.argsort(-np.bincount(states)):
        if state != merged and (own := states == state).any():
            guess = states.copy()
            guess[own] = np.where(k_means(points[own], 2, rng), freed, state)
            yield guess


def alike(first: Array, second: Array, evidence: Evidence) -> bool:
    """Whether two guesses agree on nearly every frame, whatever they call the states."""
    n_states = evidence.transitions.n_states
    table = np.bincount(first * n_states + second, minlength=n_states**2).reshape(n_states, -1)
    if _is_ordered(evidence):
        return table.trace() > 0.95 * len(first)
    return min(table.max(0).sum(), table.max(1).sum()) > 0.95 * len(first)


def shares_of(states: Array, emission: Any) -> Tensor:
    """A guess as posteriors [N,U]. Symbols get soft ones, as EM is slow to leave a near zero."""
    softness = 0.2 if isinstance(emission, Categorical) else 0.0
    return torch.from_numpy(
        np.eye(emission.n_columns)[states] * (1 - softness) + softness / emission.n_columns
    )


@torch.no_grad()
def spread_components(
    mixture: GaussianMixture, frames: Array, states: Array, rng: np.random.Generator
) -> None:
    """Move each state's components, which are copies of one Gaussian, to clusters of its frames."""
    if not mixture.means.requires_grad:
        return
    if mixture.lags:  # its means belong to residuals, not to frames
        noise = torch.from_numpy(rng.normal(size=mixture.means.shape)).to(mixture.means)
        mixture.means.add_(0.5 * noise * (0.5 * mixture.log_variances).exp())
        return
    known = np.where(np.isnan(frames), mixture.centre.numpy(force=True), frames)
    for state in np.unique(states):
        own = known[states == state]
        clusters = k_means(_standardised(own), mixture.n_components, rng)
        for component in np.unique(clusters):
            mixture.means[state, component] = torch.from_numpy(own[clusters == component].mean(0))


def _points(evidence: Evidence, emission: Any, rng: np.random.Generator) -> Array:
    """The frames as points that distance can compare."""
    frames = evidence.data.frames[:, : emission.n_features].numpy(force=True).astype(float)
    if isinstance(emission, Categorical):
        codes = np.linalg.qr(rng.normal(size=(emission.n_symbols, min(emission.n_symbols, 32))))[0]
        return codes[np.nan_to_num(frames[:, 0]).astype(int) % len(codes)]
    # The root of a count has the same spread at any rate.
    return _standardised(np.abs(frames) ** 0.5 if isinstance(emission, Poisson) else frames)


def _is_ordered(evidence: Evidence) -> bool:
    chain = evidence.transitions
    return not chain.max_duration and bool(chain.logits.isinf().any())


def _standardised(values: Array) -> Array:
    """Each column with mean 0 and variance 1, and 0 in gaps and in constant columns."""
    known = ~np.isnan(values)
    counts = known.sum(0).clip(1)
    values = np.where(known, values - np.where(known, values, 0).sum(0) / counts, 0)
    return values / np.sqrt((values**2).sum(0) / counts).clip(1e-100)


def _smoothed(values: Array, window: int, data: Sequences) -> Array:
    """Moving averages that keep within each sequence."""
    lengths, rows = data.lengths.numpy(), np.arange(len(values))
    ends = lengths.cumsum().repeat(lengths)
    low = np.maximum(rows - window // 2, ends - lengths.repeat(lengths))
    high = np.minimum(rows + window // 2 + 1, ends)
    sums = np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])
    return (sums[high] - sums[low]) / (high - low)[:, None]
