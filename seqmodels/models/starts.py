"""First guesses at which state each frame is in, and parameters made from such a guess."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.data.arrays import Sequences
from seqmodels.emissions.discrete import Categorical
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.models.evidence import Evidence
from seqmodels.ops.graph import NONE

WINDOWS = (12, 4, 32)  # frames over which local moments are averaged, for successive guesses


def k_means(points: Array, k: int, rng: np.random.Generator, labels: Array | None = None) -> Array:
    """A cluster [N] for each of the points [N,D]. Points with `labels` other than NONE keep them.

    The centres are seeded far apart (greedy k-means++).
    """
    norms = np.einsum("nd,nd->n", points, points)
    labels = np.full(len(points), NONE) if labels is None else labels
    known, centres = labels != NONE, np.zeros((k, points.shape[1]))
    nearest = np.full(len(points), 4 * norms.max() + 1e-9)
    for cluster in np.argsort(np.bincount(labels[known], minlength=k) == 0, kind="stable"):
        if len(members := points[labels == cluster]):
            tries = members.mean(0, keepdims=True)
        else:
            reach = nearest.cumsum()
            tries = points[reach.searchsorted(rng.random(4) * reach[-1])]
        distances = (norms - 2 * tries @ points.T + (tries**2).sum(1)[:, None]).clip(0, nearest)
        best = distances.sum(1).argmin()
        centres[cluster], nearest = tries[best], distances[best]
    clusters = labels
    for _ in range(20):
        closest = (points @ centres.T - 0.5 * (centres**2).sum(1)).argmax(1)
        before, clusters = clusters, np.where(known, labels, closest)
        if np.count_nonzero(before != clusters) <= len(points) // 200:
            break
        members = (clusters == np.arange(k)[:, None]).astype(points.dtype)
        sizes = members.sum(1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / sizes.clip(1), centres)
    return clusters


def distinct_guesses(
    evidence: Evidence, emission: Any, n_starts: int, rng: np.random.Generator
) -> list[Array]:
    """The first `n_starts` guesses, less those that are much like an earlier one."""
    chain, labels, found = evidence.transitions, evidence.labels, list[Array]()
    ordered = not chain.max_duration and bool(chain.logits.isinf().any())
    known = None if labels is None else labels.numpy(force=True)
    for guess in islice(_guesses(emission, evidence.data, known, ordered, rng), n_starts):
        if not any(_alike(guess, other, chain.n_states, ordered) for other in found):
            found.append(guess)
    return found


def _guesses(
    emission: Any, data: Sequences, labels: Array | None, ordered: bool, rng: np.random.Generator
) -> Iterator[Array]:
    """States [N] for the frames, without end.

    Clusters of frames find states that differ in their means. Clusters of local moments find those
    that differ in spread, in dynamics or in how often a symbol comes. If the states are `ordered`
    by their transitions, the first guess cuts each sequence into equal parts.
    """
    n_states, frames = emission.n_columns, data.frames.numpy(force=True).astype(float)
    if ordered:
        parts = np.concatenate([np.arange(n) * n_states // n for n in data.lengths.tolist()])
        yield parts if labels is None else np.where(labels == NONE, parts, labels)
    if is_symbols := isinstance(emission, Categorical):
        codes = np.linalg.qr(rng.normal(size=(emission.n_symbols, min(emission.n_symbols, 32))))[0]
        points = moments = codes[np.nan_to_num(frames[:, 0]).astype(int) % len(codes)]
    else:
        points = _standardised(frames[:, : emission.n_features])
        steps = np.diff(points, axis=0, prepend=points[:1])
        moments = np.hstack([points, _standardised(np.abs(points)), _standardised(np.abs(steps))])
    while True:
        for window in WINDOWS:
            yield (
                k_means(points, n_states, rng, labels)
                if not is_symbols
                else _by_symbol(frames, n_states, rng, labels)
            )
            yield k_means(_smoothed(moments, window, data), n_states, rng, labels)


def _alike(first: Array, second: Array, n_states: int, ordered: bool) -> bool:
    """Whether two guesses agree on nearly every frame, once states that may be are renamed."""
    table = np.bincount(first * n_states + second, minlength=n_states**2).reshape(n_states, -1)
    agreed = table.trace() if ordered else min(table.max(0).sum(), table.max(1).sum())
    return agreed > 0.9 * len(first)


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
        mixture.means += 0.5 * noise * (0.5 * mixture.log_variances).exp()
        return
    known = np.where(np.isnan(frames), mixture.centre.numpy(force=True), frames)
    for state in np.unique(states):
        own = known[states == state]
        clusters = k_means(_standardised(own), mixture.n_components, rng)
        for component in np.unique(clusters):
            mixture.means[state, component] = torch.from_numpy(own[clusters == component].mean(0))


def _by_symbol(
    frames: Array, n_states: int, rng: np.random.Generator, labels: Array | None
) -> Array:
    symbols = np.unique(frames[:, 0], return_inverse=True)[1]
    states = rng.permutation(symbols.max() + 1)[symbols] % n_states
    return states if labels is None else np.where(labels == NONE, states, labels)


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
