"""K-means clustering, with greedy k-means++ seeding (Arthur and Vassilvitskii, 2007)."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

UNLABELLED = -1
POINTS_PER_CENTRE = 100  # `cluster_centres` subsamples to this many; more add little accuracy


def k_means(
    points: Array, k: int, rng: np.random.Generator, labels: Array | None = None, n_passes: int = 20
) -> Array:
    """Cluster points by k-means, and return each point's cluster index `[N]`.

    Args:
        points: The points, `[N, D]`.
        k: The number of clusters.
        rng: The random generator for seeding, which picks each centre as the best of four
            k-means++ candidates.
        labels: Optional known clusters `[N]`, with `UNLABELLED` for the unknown. Labelled points
            keep their clusters, and their means are the initial centres of those clusters.
        n_passes: The maximum number of iterations. They stop when at most 0.5% of the points move.
    """
    norms = np.einsum("nd,nd->n", points, points)
    labels = np.full(len(points), UNLABELLED) if labels is None else labels
    known, centres = labels != UNLABELLED, np.zeros((k, points.shape[1]), points.dtype)
    nearest = np.full(len(points), 4 * norms.max() + 1e-9)
    for cluster in np.argsort(np.bincount(labels[known], minlength=k) == 0, kind="stable"):
        if len(members := points[labels == cluster]):
            seeds = members.mean(0, keepdims=True)
        else:
            cumulative = nearest.cumsum()
            seeds = points[cumulative.searchsorted(rng.random(4) * cumulative[-1])]
        distances = (norms - 2 * seeds @ points.T + (seeds**2).sum(1)[:, None]).clip(0, nearest)
        best = distances.sum(1).argmin()
        centres[cluster], nearest = seeds[best], distances[best]
    clusters = labels
    for _ in range(n_passes):
        closest = (points @ centres.T - 0.5 * (centres**2).sum(1)).argmax(1)
        previous, clusters = clusters, np.where(known, labels, closest)
        if np.count_nonzero(previous != clusters) <= len(points) // 200:
            break
        members = (clusters == np.arange(k)[:, None]).astype(points.dtype)
        sizes = members.sum(1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / sizes.clip(1), centres)
    return clusters


def standardised(values: Array) -> Array:
    """Scale each column of `values` `[N, D]` to mean 0 and variance 1.

    NaN entries are left out of the statistics and become 0, as do constant columns.
    """
    known = ~np.isnan(values)
    counts = known.sum(0).clip(1)
    values = np.where(known, values - np.where(known, values, 0).sum(0) / counts, 0)
    return values / np.sqrt((values**2).sum(0) / counts).clip(1e-100)


def cluster_centres(points: Tensor, count: int, seed: int = 0) -> Tensor:
    """Return at most `count` k-means centres `[K, D]` of a random sample of `points` `[N, D]`."""
    rng = np.random.default_rng(seed)
    points = points[rng.permutation(len(points))[: count * POINTS_PER_CENTRE]]
    clusters = k_means(points.double().numpy(force=True), count, rng)
    used, rows = torch.from_numpy(clusters).to(points.device).unique(return_inverse=True)
    centres = points.new_zeros(len(used), points.shape[1])
    rows = rows[:, None].expand_as(points)
    return centres.scatter_reduce(0, rows, points, "mean", include_self=False)
